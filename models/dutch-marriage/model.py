"""The model of model.toml, with its rates written in plain PyMC. Run it: python model.py"""

from pathlib import Path

import numpy as np
import pymc as pm

import bayesdemog as bd

HERE = Path(__file__).parent
STATES = bd.States(
    ["single", "married", "widowed", "divorced"],
    moves={
        "single": ["married"],
        "married": ["widowed", "divorced"],
        "widowed": ["married"],
        "divorced": ["married"],
    },
    exits=["dead"],
)


def build() -> pm.Model:
    data = bd.Registration(HERE / "stocks.csv", HERE / "flows.csv", length=5)
    coords = {"move": [f"{a} → {b}" for a, b in STATES.pairs], "state": STATES.order}
    with pm.Model(coords=coords) as model:
        level = pm.Normal("level", np.log(0.05), 3, dims="move")
        rate = pm.Deterministic("rate", pm.math.exp(level), dims="move")
        # With one cohort, the cells are the moves, in the order of STATES.pairs.
        bd.add_data("register", data, STATES, lambda cells: rate)
        years = bd.ctmc.occupancy(bd.ctmc.generator(rate, STATES), 5.0)
        pm.Deterministic("years of a woman who starts single", years[0], dims="state")
    return model


if __name__ == "__main__":
    import arviz as az

    print(az.summary(pm.sample(model=build(), nuts_sampler="nutpie"), round_to=5))
