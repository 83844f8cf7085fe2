"""The model of model.toml, with its rates written in plain PyMC. Run it: python model.py"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import bayesdemog as bd

HERE = Path(__file__).parent
STATES = bd.States(
    exits=["dead"], births=True, mothers={"sex": "female", "age": "15-49"}, net=["migration"]
)
TYPICAL, PEOPLE = np.log(0.05), 1e6  # a log rate, and the prior sd of a net flow's effects
BANDS = {"child": (0, 18), "young": (19, 29), "middle": (30, 39), "older": (40, 59)}


def bend(name: str, term: Any, size: int, sd: Any, *copies: int) -> Any:
    """The penalised part of a spline or a walk."""
    basis = bd.basis(term, range(size))
    return sd * pm.Normal(f"{name}_steps", shape=(*copies, basis.shape[1])) @ basis.T


def spline(name: str, size: int, mean: float, sd: float, scale: Any) -> Any:
    """For each sex, a free level and slope over age, and a bend around them."""
    line = (np.arange(size) - np.arange(size).mean()) / np.arange(size).std()
    level = pm.Normal(f"{name}_level_by_sex", mean, sd, shape=(2, 1))
    slope = pm.Normal(f"{name}_slope", 0, sd, shape=(2, 1))
    return level + slope * line + bend(name, bd.Smooth("age"), size, scale, 2)


def rates(cells: pd.DataFrame) -> Any:
    kind, male = cells["component"].to_numpy(), (cells["sex"] == "male").to_numpy(int)
    age = cells["age"].str.rstrip("+").replace("", "0").astype(int).to_numpy()
    year, lower = cells["time"].to_numpy() - 2003, (cells["triangle"] == "lower").to_numpy()

    scale = pm.HalfStudentT("mortality_age__sd", nu=3, sigma=1)
    death = spline("mortality", 100, TYPICAL, 3, scale)[male, age]
    scale = pm.HalfStudentT("mortality_trend__sd", nu=3, sigma=0.25)
    death += bend("mortality_trend", bd.Walk("time"), 10, scale, 2)[male, year]
    scale = pm.HalfStudentT("old_trend__sd", nu=3, sigma=0.25)
    trend = pm.Normal("old_level", 0, 3) + bend("old_trend", bd.Walk("time"), 10, scale)
    death += trend[year] * (age >= 80)
    death += (age == 0) * (pm.Normal("infant", 0, 3) + lower * pm.Normal("newborn", 2, 0.1))
    birth = pm.Normal("fertility", TYPICAL, 3, shape=2)[male]

    scale = pm.LogNormal("migration_age__sd", np.log(30), 3)
    net = spline("migration", 75, 0, PEOPLE, scale)[male, age.clip(max=74)] * (age < 75)
    net += pm.Normal("migration_level", 0, PEOPLE)
    net += (age == 0) * pm.Normal("infant_migration", 0, PEOPLE)
    for band, (first, last) in BANDS.items():
        scale = pm.LogNormal(f"{band}_migration__sd", np.log(30), 3)
        trend = pm.Normal(f"{band}_level", 0, PEOPLE) + bend(band, bd.Walk("time"), 10, scale)
        net += trend[year] * ((age >= first) & (age <= last))
    logged = pm.math.exp(pm.math.where(kind == "dead", death, birth))
    return pm.math.where(kind == "migration", net, logged)


def build() -> pm.Model:
    sources = {
        "register": bd.Source(HERE / "population.csv", measures="population"),
        "deaths": bd.Source(HERE / "deaths.csv", measures="dead"),
        "births": bd.Source(HERE / "births.csv", measures="births"),
    }
    account = bd.Account(sources, start=2003, end=2013)
    with pm.Model() as model:
        bd.add_data("denmark", account, STATES, rates, by=["sex", "age", "time", "triangle"])
    return model


if __name__ == "__main__":
    # PyMC pairs NUTS with bd.AccountStep. The recipe rescales the terms, and is much faster.
    draws = pm.sample(model=build(), init="adapt_diag", random_seed=1)["posterior"]
    print(draws["denmark__migration"].mean(["chain", "draw"]).to_series().groupby(level=-1).sum())
