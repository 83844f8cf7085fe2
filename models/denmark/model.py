"""The model of by-hand.toml, written in PyMC. Run it: python model.py

It is simpler than model.toml, whose terms are chosen automatically. For that one as a PyMC model,
call ``bd.read_recipe("model.toml").to_pymc()``.
"""

from pathlib import Path

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

import bayesdemog as bd

HERE = Path(__file__).parent
STATES = bd.States(
    exits=["dead"], births=True, mothers={"sex": "female", "age": "15-49"}, net=["migration"]
)
AGES, YEARS = np.arange(100), np.arange(2003, 2013)
TYPICAL, PEOPLE = np.log(0.05), 1e6  # a log rate, and the prior sd of a net flow's effects
BANDS = {"child": (0, 18), "young": (19, 29), "middle": (30, 39), "older": (40, 59)}


def penalised(name: str, basis: np.ndarray, sd: TensorVariable, *dims: str) -> TensorVariable:
    """The penalised part of a spline or a walk, with a copy for each level of ``dims``."""
    pm.modelcontext(None).add_coord(f"{name}_basis", range(basis.shape[1]))
    return sd * pm.Normal(f"{name}_weights", dims=(*dims, f"{name}_basis")) @ basis.T


def walk(name: str, sd: TensorVariable, *dims: str) -> TensorVariable:
    """A random walk over the years, which averages zero."""
    values = penalised(name, bd.basis(bd.Walk("time"), YEARS), sd, *dims)
    return pm.Deterministic(name, values, dims=(*dims, "time"))


def spline(name: str, sd: TensorVariable, mu: float, sigma: float, last: int) -> TensorVariable:
    """For each sex, a line over age and a spline around it. It is zero after the last age."""
    ages = AGES[: last + 1]
    level = pm.Normal(f"{name}_level", mu=mu, sigma=sigma, dims="sex")
    slope = pm.Normal(f"{name}_slope", mu=0, sigma=sigma, dims="sex")
    line = level[:, None] + slope[:, None] * (ages - ages.mean()) / ages.std()
    curve = line + penalised(name, bd.basis(bd.Smooth("age"), ages), sd, "sex")
    values = pm.math.concatenate([curve, np.zeros((2, len(AGES) - len(ages)))], axis=1)
    return pm.Deterministic(name, values, dims=("sex", "age"))


def mortality(lower: np.ndarray) -> TensorVariable:
    """Deaths for each person-year. ``lower`` marks the lower of the two Lexis triangles."""
    age = AGES[:, None]
    sd = pm.HalfStudentT("mortality_age__sd", nu=3, sigma=1)
    by_age = spline("mortality_age", sd, mu=TYPICAL, sigma=3, last=99)
    sd = pm.HalfStudentT("mortality_trend__sd", nu=3, sigma=0.25)
    trend = walk("mortality_trend", sd, "sex")
    # Mortality falls more slowly among the oldest.
    sd = pm.HalfStudentT("old_trend__sd", nu=3, sigma=0.25)
    old = pm.Normal("old_level", mu=0, sigma=3) + walk("old_trend", sd)
    infant = pm.Normal("infant", mu=0, sigma=3)
    square = by_age[:, :, None] + trend[:, None, :] + old * (age >= 80) + infant * (age == 0)

    # Most infants who die do so in the year of their birth, which only this prior says.
    newborn = pm.Normal("newborn", mu=2, sigma=0.1) * ((age == 0) & lower[:, None, None, None])
    dims = ("triangle", "sex", "age", "time")
    return pm.Deterministic("mortality", pm.math.exp(square + newborn), dims=dims)


def net_migration() -> TensorVariable:
    """Arrivals less departures, in people a year."""
    age = AGES[:, None]
    level = pm.Normal("migration_level", mu=0, sigma=PEOPLE)
    sd = pm.LogNormal("migration_age__sd", mu=np.log(30), sigma=3)
    by_age = spline("migration_age", sd, mu=0, sigma=PEOPLE, last=74)
    infant = pm.Normal("infant_migration", mu=0, sigma=PEOPLE)
    net = level + by_age[:, :, None] + infant * (age == 0)

    # A good year adds many more young adults than others, so each band has its own trend.
    for band, (first, last) in BANDS.items():
        sd = pm.LogNormal(f"{band}_migration__sd", mu=np.log(30), sigma=3)
        trend = pm.Normal(f"{band}_level", mu=0, sigma=PEOPLE) + walk(f"{band}_migration", sd)
        net += trend * ((first <= age) & (age <= last))
    return pm.Deterministic("migration", net, dims=("sex", "age", "time"))


def build() -> pm.Model:
    sources = {
        "register": bd.Source(HERE / "population.csv", measures="population"),
        "deaths": bd.Source(HERE / "deaths.csv", measures="dead"),
        "births": bd.Source(HERE / "births.csv", measures="births"),
    }
    account = bd.Account(sources, start=2003, end=2013)
    denmark = bd.Likelihood(account, STATES, by=["sex", "age", "time", "triangle"])

    with pm.Model(coords=denmark.coords) as model:
        log_fertility = pm.Normal("log_fertility", mu=TYPICAL, sigma=3, dims="sex")
        rates = {
            "dead": mortality(lower=np.isin(denmark.coords["triangle"], "lower")),
            "births": pm.Deterministic("fertility", pm.math.exp(log_fertility), dims="sex"),
            "migration": net_migration(),
        }
        denmark("denmark", rates)
    return model


if __name__ == "__main__":
    # PyMC pairs NUTS with bd.AccountStep. The recipe rescales the terms, and is much faster.
    idata = pm.sample(model=build(), init="adapt_diag", random_seed=1)
    migrants = idata["posterior"]["denmark__migration"].mean(["chain", "draw"])
    print(migrants.to_series().groupby(level=-1).sum())
