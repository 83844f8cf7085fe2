"""The model of model.toml, written in PyMC. Run it: python model.py"""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import bayesdemog as bd

HERE = Path(__file__).parent
STATES = bd.States(
    ["well", "mild", "severe"],
    moves={"well": ["mild"], "mild": ["well", "severe"], "severe": ["mild"]},
    exits=["dead"],
)


def build() -> pm.Model:
    # The disease is graded only at visits, but the date of a death is known.
    visits = bd.Likelihood(bd.Histories(HERE / "visits.csv", exact=["dead"]), STATES)

    with pm.Model(coords=visits.coords) as model:
        log_rate = pm.Normal("log_rate", mu=np.log(0.05), sigma=3, dims="move")
        rate = pm.Deterministic("rate", pm.math.exp(log_rate), dims="move")
        visits("visits", rate)
    return model


if __name__ == "__main__":
    idata = pm.sample(model=build(), nuts_sampler="nutpie", random_seed=1)
    print(az.summary(idata, var_names="rate"))
    print(bd.life_table(idata["posterior"]["visits__rates"], start="well").expectancy())
