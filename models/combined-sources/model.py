"""The model of model.toml, with its rates written in plain PyMC. The data are simulated."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import bayesdemog as bd

HERE = Path(__file__).parent
GRID = {"by": ["sex", "age"], "ages": [*range(0, 80, 5), np.inf]}
YOUNG = ["20-24", "25-29", "30-34"]


def build() -> pm.Model:
    recipe = bd.read_recipe(HERE)  # for its tables
    states, data = recipe.rates.states, recipe.data
    moves = pd.MultiIndex.from_tuples([pair for pair in states.pairs if pair[1] != "dead"])
    standard = pd.read_csv(HERE / "standard.csv", index_col="age")["rate"]
    years = pd.read_csv(HERE / "register-years.csv").rename(columns={"state": "origin"})
    years["age"] = standard.index[years["age"].str.rstrip("+").astype(int) // 5]

    with pm.Model() as model:
        moving = pm.Normal("moving", np.log(0.05), 3, shape=len(moves))
        fertility = pm.Normal("fertility", np.log(0.05), 3)
        names = "moving_young", "moving_men", "dying", "dying_men", "unreported"
        young, men, dying, dying_men, unreported = (pm.Normal(name, 0, 3) for name in names)

        def rates(cells: pd.DataFrame, bias: Any = 0.0) -> Any:
            male = (cells["sex"] == "male").to_numpy()
            move = moving[moves.get_indexer(cells.set_index(["origin", "destination"]).index)]
            move += men * male + young * cells["age"].isin(YOUNG).to_numpy() + bias
            death = np.log(standard.reindex(cells["age"], fill_value=1).to_numpy())
            death = death + dying + dying_men * male
            kind = cells["component"].to_numpy()
            logs = pm.math.where(kind == "dead", death, fertility)
            return pm.math.exp(pm.math.where(kind == "moves", move, logs))

        def averaged(cells: pd.DataFrame) -> Any:
            """Over the sexes and provinces that each cell holds, by their person-years."""
            fine = pd.DataFrame(states.pairs, columns=["origin", "destination"]).merge(years)
            fine["component"] = np.where(fine["destination"] == "dead", "dead", "moves")
            coarse = fine.replace({"North": "Provinces", "South": "Provinces"})
            at_risk = (
                coarse[coarse["component"] == "dead"].groupby(["origin", "age"])["count"].sum()
            )
            share = coarse["count"] / coarse.join(at_risk.rename("all"), ["origin", "age"])["all"]
            keys = ["origin", "destination", "age"]
            inside = (cells[keys].to_numpy()[:, None] == coarse[keys].to_numpy()).all(axis=2)
            return (inside * share.to_numpy()) @ rates(fine)

        bd.add_data("register", data["register"], states, partial(rates, bias=unreported), **GRID)
        for name in ("census", "panel", "account"):
            bd.add_data(name, data[name], states, rates, **GRID)
        two = bd.States(["Capital", "Provinces"], exits="dead")
        bd.add_data("counts", data["counts"], two, averaged, by="age", ages=GRID["ages"])
    return model


if __name__ == "__main__":
    import arviz as az

    print(az.summary(pm.sample(model=build()), var_names=["moving", "unreported"]))
