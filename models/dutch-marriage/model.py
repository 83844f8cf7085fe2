"""The model of model.toml, written in PyMC. Run it: python model.py"""

from pathlib import Path

import arviz as az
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
    register = bd.Likelihood(data, STATES)

    with pm.Model(coords=register.coords) as model:
        log_rate = pm.Normal("log_rate", mu=np.log(0.05), sigma=3, dims="move")
        rate = pm.Deterministic("rate", pm.math.exp(log_rate), dims="move")
        register("register", rate)
    return model


if __name__ == "__main__":
    idata = pm.sample(model=build(), nuts_sampler="nutpie", random_seed=1)
    print(az.summary(idata, var_names="rate", round_to=5))
    life = bd.life_table(idata["posterior"]["register__rates"], start="single", to=5)
    print(life.expectancy())
