"""The model of model.toml in plain PyMC, on bd.ctmc. Run it: python model.py

The likelihood is the normal form, which the package's own approaches when counts are large.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import bayesdemog as bd

STATES = bd.States(
    ["single", "married", "divorced"],
    moves={"single": ["married"], "married": ["divorced"], "divorced": ["married"]},
)


def build() -> pm.Model:
    folder = Path(__file__).parent
    stocks = pd.read_csv(folder / "stocks.csv").pivot(index="age", columns="state", values="count")
    stocks = stocks[list(STATES.names)].astype(float)
    standard = pd.read_csv(folder / "standard.csv")
    standard = standard.pivot(index="age", columns=["origin", "destination"], values="rate")
    opening, closing = stocks.to_numpy()[:-1], stocks.to_numpy()[1:]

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
        rate = standard[STATES.pairs].to_numpy() * pt.exp(change)
        rate = pm.Deterministic("rate", rate, dims=("age", "move"))
        P = bd.ctmc.transition_matrix(bd.ctmc.generator(rate, STATES), np.diff(stocks.index))

        # The total is fixed, so two counts are free: the single, and the divorced given them.
        n, single, divorced = opening, P[:, :, 0], P[:, :, 2]
        mean, variance = (n * single).sum(axis=1), (n * single * (1 - single)).sum(axis=1)
        pm.Normal("single", mean, pt.sqrt(variance), observed=closing[:, 0], dims="age")
        slope = -(n * single * divorced).sum(axis=1) / variance
        mean = (n * divorced).sum(axis=1) + slope * (closing[:, 0] - mean)
        variance = (n * divorced * (1 - divorced)).sum(axis=1) - slope**2 * variance
        pm.Normal("divorced", mean, pt.sqrt(variance), observed=closing[:, 2], dims="age")
    return model


if __name__ == "__main__":
    draws = pm.sample(model=build(), nuts_sampler="nutpie", target_accept=0.9, random_seed=1)
    print(draws["posterior"]["rate"].median(["chain", "draw"]).to_pandas().round(5).to_string())
