"""Which of three models of moving do the five sources favour? Run it: python compare.py"""

from pathlib import Path
from typing import Any

import pandas as pd

import bayesdemog as bd


def rivals(model: bd.Model) -> dict[str, bd.Model]:
    """The recipe's model, which is the true one; one that is too simple; one that is too free."""
    terms = model.rates.terms
    flat = {name: term for name, term in terms.items() if name != "moving_young"}
    choices = {
        "young adults move more": terms,
        "no age pattern": flat,
        "a rate for each move and age": flat | {"moving": bd.Fixed(by="age", on="moves")},
    }
    return {
        name: bd.Model(
            bd.Rates(model.rates.states, data, ages=model.rates.ages),
            model.data,
            composition=model.composition,
            merged=model.merged,
        )
        for name, data in choices.items()
    }


def ranking(model: bd.Model, **settings: Any) -> pd.DataFrame:
    fits = {name: rival.fit(seed=1, **settings) for name, rival in rivals(model).items()}
    # Importance sampling fails for many of the account's cells, so those are refitted.
    return bd.compare(fits, folds=3, chains=2)


if __name__ == "__main__":
    table = ranking(bd.read_recipe(Path(__file__).parent), thin=2)
    print(table.round(2).to_string(index=False))
