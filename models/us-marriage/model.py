"""The model of model.toml, written in PyMC. Run it: python model.py"""

from pathlib import Path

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
    cohort = bd.Likelihood(bd.Stocks(HERE / "stocks.csv"), STATES, by="age")
    coords = cohort.coords | {"state": STATES.names}

    table = pd.read_csv(HERE / "standard.csv", dtype={"age": str})
    table["move"] = table["origin"] + " → " + table["destination"]
    standard = table.pivot(index="age", columns="move", values="rate")
    standard = standard.loc[coords["age"], coords["move"]]

    with pm.Model(coords=coords) as model:
        standard = pm.Data("standard", standard, dims=("age", "move"))
        attraction = pm.ZeroSumNormal("attraction", sigma=1, dims=("age", "state"))
        # The one change that attractions cannot give: divorce and remarriage moving together.
        turnover = pm.Normal("turnover", mu=0, sigma=0.5 / np.sqrt(2), dims="age")

        # A move gains the log attraction of its destination, and loses that of its origin.
        single, married, divorced = attraction[:, 0], attraction[:, 1], attraction[:, 2]
        marriage = married - single
        divorce = divorced - married + turnover
        remarriage = married - divorced + turnover
        change = pm.math.stack([marriage, divorce, remarriage], axis=1)
        rate = pm.Deterministic("rate", standard * pm.math.exp(change), dims=("age", "move"))
        cohort("cohort", rate)
    return model


if __name__ == "__main__":
    idata = pm.sample(model=build(), nuts_sampler="nutpie", target_accept=0.9, random_seed=1)
    print(idata["posterior"]["rate"].median(["chain", "draw"]).to_pandas().round(5).to_string())
