"""The model of model.toml, written in PyMC. Run it: python model.py"""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import bayesdemog as bd

HERE = Path(__file__).parent
STATES = bd.States(["Paraná", "São Paulo", "Rest of Brazil"])


def build() -> pm.Model:
    data = bd.LastMove(HERE / "last-moves.csv", window=10, time=1980, fraction=0.25)
    census = bd.Likelihood(data, STATES, by=["sex", "cohort"])

    with pm.Model(coords=census.coords) as model:
        log_rate = pm.Normal("log_rate", mu=np.log(0.05), sigma=3, dims=("sex", "cohort", "move"))
        rate = pm.Deterministic("rate", pm.math.exp(log_rate), dims=("sex", "cohort", "move"))
        # This also adds census__start, the shares of each group by region in 1970.
        census("census", rate)
    return model


if __name__ == "__main__":
    idata = pm.sample(model=build(), nuts_sampler="nutpie", random_seed=1)
    print(az.summary(idata, var_names="rate", coords={"cohort": ["1955-1959"]}, round_to=5))
