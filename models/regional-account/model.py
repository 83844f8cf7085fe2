"""The model of model.toml, with its rates written in plain PyMC. The data are simulated."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import bayesdemog as bd

RECIPE = bd.read_recipe(Path(__file__).parent)  # for its states and sources
STATES, AGES, TYPICAL = RECIPE.rates.states, np.arange(18), np.log(0.05)


def curve(name: str, sd: float, size: int | None = None) -> Any:
    """A slope over age, and a penalised spline around it. Both average zero."""
    basis = bd.basis(bd.Smooth("age", size=size), AGES)
    scale = pm.HalfStudentT(f"{name}__sd", nu=3, sigma=1)
    bend = scale * basis @ pm.Normal(f"{name}_steps", shape=basis.shape[1])
    return pm.Normal(f"{name}_slope", 0, sd) * (AGES - AGES.mean()) / AGES.std() + bend


def rates(cells: pd.DataFrame) -> Any:
    kind = cells["component"].to_numpy()
    age = cells["age"].str.extract(r"(\d+)")[0].fillna("0").astype(int).to_numpy() // 5
    flow, flows = pd.factorize(cells.set_index(["component", "origin", "destination"]).index)
    counted = np.array([flow[0] == "immigration" for flow in flows])
    mean, sd = np.where(counted, np.log(100), TYPICAL), np.where(counted, 6, 3)
    logs = pm.Normal("level", mean, sd)[flow]

    logs += curve("mortality", 3, size=10)[age] * (kind == "dead")
    logs += curve("leaving", 3)[age] * np.isin(kind, ["moves", "emigration"])
    logs += curve("arriving", 6)[age] * (kind == "immigration")
    # One contrast between the sexes for deaths, and one for each region's births.
    place = pd.Index(["dead", *STATES.names]).get_indexer(cells["destination"])
    side = np.where(cells["sex"] == "male", 1, -1) * np.isin(kind, ["dead", "births"])
    return pm.math.exp(logs + pm.Normal("sex", 0, 3, shape=4)[place] * side / np.sqrt(2))


def build() -> pm.Model:
    with pm.Model() as model:
        bd.add_data("country", RECIPE.data["country"], STATES, rates, by=["sex", "age"])
    return model


if __name__ == "__main__":
    import arviz as az

    # PyMC pairs NUTS with bd.AccountStep.
    draws = pm.sample(model=build(), init="adapt_diag", random_seed=1)
    print(az.summary(draws, var_names=["country__register__coverage__level"]))
