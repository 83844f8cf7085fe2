"""Registers over time, from a simulator that shares no code with the package, and fits to them."""

import warnings

import numpy as np

import bayesdemog as bd
from tests.support import crossed

DYING = bd.States(exits=["dead"])
BEARING = bd.States(births=True, mothers={"sex": "female", "age": "15-44"})
MORTALITY = {"0": 0.004, "1-39": 0.0006, "40-59": 0.004, "60-74": 0.018, "75-89": 0.08, "90+": 0.28}
FERTILITY = {"15-24": 0.04, "25-34": 0.11, "35-44": 0.03}
SEXES, YEARS = ["female", "male"], range(2000, 2020)
BY_AGE = {"age": bd.Fixed(by=["sex", "age"])}
TREND = {"walk": bd.Walk("time"), "slope": bd.Fixed(x="time")}


def tables(schedule, years=YEARS, people=2e5, drift=-0.02, shock=0.015, seed=1):
    """Counts and person-years, where the log rates of all ages take one random walk."""
    rng, cells = np.random.default_rng(seed), crossed(sex=SEXES, age=schedule, time=years)
    walk = dict(zip(years, rng.normal(drift, shock, len(years)).cumsum(), strict=True))
    rates = cells["age"].map(schedule) * np.exp(cells["time"].map(walk))
    rates *= np.where(cells["sex"] == "male", *((1.4, 1) if "0" in schedule else (0.51, 0.49)))
    return cells.assign(count=rng.poisson(rates * people)), cells.assign(count=people)


def model_of(terms, flows, exposure, states=DYING):
    data = {"register": bd.Registration(flows=flows, exposure=exposure)}
    return bd.Model(bd.Rates(states, terms), data)


def fitted(model, draws=250):
    return model.fit(method="laplace", seed=1, draws=draws, progress=False)


def deaths_fit(terms=TREND, **options):
    return fitted(model_of(BY_AGE | terms, *tables(MORTALITY, **options)))


def births_fit(terms=None, by=("sex", "age"), **options):
    flows, exposure = tables(FERTILITY, **{"drift": 0, "shock": 0.03} | options)
    if "sex" not in by:
        flows = flows.groupby(["age", "time"], as_index=False)["count"].sum()
    terms = terms or {"walk": bd.Walk("time", on="births")}
    terms = {"age": bd.Fixed(by=by, on="births")} | terms
    return fitted(model_of(terms, flows, exposure, BEARING))


def quietly(fit, to, **options):
    with warnings.catch_warnings(action="ignore", category=bd.DataWarning):
        return fit.forecast(to, **options)


def at_birth(source, **options):
    return bd.life_table(source, **options).expectancy().where(age=0).sum("state")
