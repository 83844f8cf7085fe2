"""The model of model.toml, with its rates written in plain PyMC. Run it: python model.py"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import bayesdemog as bd

HERE = Path(__file__).parent
STATES = bd.States(
    ["single", "married", "divorced"],
    moves={"single": ["married"], "married": ["divorced"], "divorced": ["married"]},
)


def build() -> pm.Model:
    standard = pd.read_csv(HERE / "standard.csv", dtype={"age": str})
    standard = standard.pivot(index="age", columns=["origin", "destination"], values="rate")
    standard = standard[STATES.pairs]

    coords = {
        "age": standard.index,
        "move": [f"{origin} → {destination}" for origin, destination in STATES.pairs],
        "state": STATES.names,
    }
    with pm.Model(coords=coords) as model:
        log_k = pm.ZeroSumNormal("log_k", 1.0, dims=("age", "state"))
        # The one change that attractions cannot give: divorce and remarriage moving together.
        deviation = pm.Normal("deviation", 0, 0.5, dims="age")
        change = log_k[:, [1, 2, 1]] - log_k[:, [0, 1, 2]]
        change += deviation[:, None] * np.sqrt([0, 0.5, 0.5])
        rate = standard.to_numpy() * pm.math.exp(change)
        rate = pm.Deterministic("rate", rate, dims=("age", "move"))

        def rates(cells: pd.DataFrame) -> Any:
            move = standard.columns.get_indexer(cells.set_index(["origin", "destination"]).index)
            return rate[standard.index.get_indexer(cells["age"]), move]

        bd.add_data("cohort", bd.Stocks(HERE / "stocks.csv"), STATES, rates, by="age")
    return model


if __name__ == "__main__":
    draws = pm.sample(model=build(), nuts_sampler="nutpie", target_accept=0.9, random_seed=1)
    print(draws["posterior"]["rate"].median(["chain", "draw"]).to_pandas().round(5).to_string())
