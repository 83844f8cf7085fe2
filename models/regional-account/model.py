"""The model of model.toml, written in PyMC. The data are simulated. Run it: python model.py"""

from itertools import permutations
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

import bayesdemog as bd

RECIPE = bd.read_recipe(Path(__file__).parent)  # for its states and sources
STATES, AGES, TYPICAL = RECIPE.rates.states, np.arange(0, 90, 5), np.log(0.05)


def age_curve(name: str, sigma: float, size: int | None = None) -> TensorVariable:
    """A slope over age, and a penalised spline around it. Both average zero."""
    basis = bd.basis(bd.Smooth("age", size=size), AGES)
    pm.modelcontext(None).add_coord(f"{name}_basis", range(basis.shape[1]))
    slope = pm.Normal(f"{name}_slope", mu=0, sigma=sigma)
    sd = pm.HalfStudentT(f"{name}__sd", nu=3, sigma=1)
    weights = pm.Normal(f"{name}_weights", dims=f"{name}_basis")
    line = (AGES - AGES.mean()) / AGES.std()
    return pm.Deterministic(name, slope * line + sd * (basis @ weights), dims="age")


def build() -> pm.Model:
    country = bd.Likelihood(RECIPE.data["country"], STATES, by=["sex", "age"])
    regions = STATES.names
    coords = country.coords | {
        "move": [f"{origin} → {destination}" for origin, destination in permutations(regions, 2)],
        "origin": regions,
        "destination": regions,
    }

    with pm.Model(coords=coords) as model:
        # Moves and emigration share one age pattern.
        leaving = age_curve("leaving", sigma=3)
        level = pm.Normal("migration_level", mu=TYPICAL, sigma=3, dims="move")
        migration = pm.Deterministic(
            "migration", pm.math.exp(level[:, None] + leaving), dims=("move", "age")
        )
        level = pm.Normal("emigration_level", mu=TYPICAL, sigma=3, dims="origin")
        emigration = pm.Deterministic(
            "emigration", pm.math.exp(level[:, None] + leaving), dims=("origin", "age")
        )

        # Immigrants have no exposure, so their rate is in people a year.
        arriving = age_curve("arriving", sigma=6)
        level = pm.Normal("immigration_level", mu=np.log(100), sigma=6, dims="destination")
        immigration = pm.Deterministic(
            "immigration", pm.math.exp(level[:, None] + arriving), dims=("destination", "age")
        )

        dying = age_curve("mortality", sigma=3, size=10)
        level = pm.Normal("death_level", mu=TYPICAL, sigma=3, dims="origin")
        sex = pm.ZeroSumNormal("death_sex", sigma=3, dims="sex")
        death_rate = pm.Deterministic(
            "death_rate",
            pm.math.exp(level[:, None, None] + sex[:, None] + dying),
            dims=("origin", "sex", "age"),
        )

        # A birth's sex is the child's, and its destination is the region of birth.
        level = pm.Normal("birth_level", mu=TYPICAL, sigma=3, dims="destination")
        sex = pm.ZeroSumNormal("birth_sex", sigma=3, dims=("destination", "sex"))
        birth_rate = pm.Deterministic(
            "birth_rate", pm.math.exp(level[:, None] + sex), dims=("destination", "sex")
        )

        rates = {
            "moves": migration,
            "emigration": emigration,
            "immigration": immigration,
            "dead": death_rate,
            "births": birth_rate,
        }
        country("country", rates)
    return model


if __name__ == "__main__":
    # PyMC pairs NUTS with bd.AccountStep, which updates the account's counts.
    idata = pm.sample(model=build(), init="adapt_diag", random_seed=1)
    print(az.summary(idata, var_names=["country__register__coverage__level"]))
