"""The model of model.toml, written in PyMC. The data are simulated. Run it: python model.py"""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import bayesdemog as bd

HERE = Path(__file__).parent
STATES = bd.States(["country", "town", "city"])


def build() -> pm.Model:
    visits = bd.Likelihood(bd.Histories(HERE / "visits.csv"), STATES, by="tenure")
    owns = np.isin(visits.coords["tenure"], "owner")

    with pm.Model(coords=visits.coords) as model:
        level = pm.Normal("level", mu=np.log(0.05), sigma=3, dims="move")
        owner = pm.Normal("owner", mu=0, sigma=3)  # the log hazard ratio, common to all moves
        rate = pm.Deterministic(
            "rate", pm.math.exp(level[:, None] + owner * owns), dims=("move", "tenure")
        )
        visits("visits", rate)
    return model


if __name__ == "__main__":
    idata = pm.sample(model=build(), nuts_sampler="nutpie", random_seed=1)
    print(az.summary(idata, var_names=["owner", "rate"]))
