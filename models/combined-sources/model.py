"""The model of model.toml, written in PyMC. The data are simulated. Run it: python model.py"""

from itertools import permutations
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

import bayesdemog as bd

HERE = Path(__file__).parent
RECIPE = bd.read_recipe(HERE)  # for its states and data entries
STATES, MERGED = RECIPE.rates.states, bd.States(["Capital", "Provinces"], exits=["dead"])
BREAKS, TYPICAL = [*range(0, 80, 5), np.inf], np.log(0.05)
STANDARD = pd.read_csv(HERE / "standard.csv", index_col="age")["rate"]
COORDS = {
    "move": [f"{origin} → {destination}" for origin, destination in permutations(STATES.names, 2)],
    "origin": MERGED.names,
    "sex": ["female", "male"],
    "age": STANDARD.index,
}


def person_years() -> xr.DataArray:
    """The register's exposure by region, sex and age group."""
    table = pd.read_csv(HERE / "register-years.csv")
    age = table["age"].str.rstrip("+").astype(int)
    table["age"] = pd.cut(age, BREAKS, right=False, labels=COORDS["age"]).astype(str)
    years = table.groupby(["state", "sex", "age"])["count"].sum().to_xarray()
    return years.sel(sex=COORDS["sex"], age=COORDS["age"])


def merge(migration: TensorVariable, mortality: TensorVariable) -> dict[str, TensorVariable]:
    """The rates as the counts see them, with the sexes together and North and South as one."""
    years = person_years()
    move = {label: migration[row] for row, label in enumerate(COORDS["move"])}

    def average(**rates: TensorVariable) -> TensorVariable:
        """Over the sexes and the named regions, weighted by person-years."""
        events = sum(years.sel(state=region).values * rate for region, rate in rates.items())
        return events.sum(axis=0) / years.sel(state=list(rates)).sum(["state", "sex"]).values

    moves = [
        average(Capital=move["Capital → North"] + move["Capital → South"]),
        average(North=move["North → Capital"], South=move["South → Capital"]),
    ]
    deaths = [average(Capital=mortality), average(North=mortality, South=mortality)]
    dims = ("origin", "age")
    return {
        "moves": pm.Deterministic("merged_migration", pm.math.stack(moves), dims=dims),
        "dead": pm.Deterministic("merged_mortality", pm.math.stack(deaths), dims=dims),
    }


def build() -> pm.Model:
    register, census, panel, account = (
        bd.Likelihood(RECIPE.data[name], STATES, by=["sex", "age"], ages=BREAKS)
        for name in ("register", "census", "panel", "account")
    )
    counts = bd.Likelihood(RECIPE.data["counts"], MERGED, by="age", ages=BREAKS)
    male = np.isin(COORDS["sex"], "male")[:, None]
    young = np.isin(COORDS["age"], ["20-24", "25-29", "30-34"])

    with pm.Model(coords=COORDS) as model:
        moving = pm.Normal("moving", mu=TYPICAL, sigma=3, dims="move")
        moving_young = pm.Normal("moving_young", mu=0, sigma=3)
        moving_men = pm.Normal("moving_men", mu=0, sigma=3)
        migration = pm.Deterministic(
            "migration",
            pm.math.exp(moving[:, None, None] + moving_men * male + moving_young * young),
            dims=("move", "sex", "age"),
        )

        dying = pm.Normal("dying", mu=0, sigma=3)
        dying_men = pm.Normal("dying_men", mu=0, sigma=3)
        mortality = pm.Deterministic(
            "mortality",
            STANDARD.to_numpy() * pm.math.exp(dying + dying_men * male),
            dims=("sex", "age"),
        )

        log_fertility = pm.Normal("log_fertility", mu=TYPICAL, sigma=3)
        fertility = pm.Deterministic("fertility", pm.math.exp(log_fertility))

        # The register misses some moves.
        unreported = pm.Normal("unreported", mu=0, sigma=3)
        reported = pm.Deterministic(
            "reported", migration * pm.math.exp(unreported), dims=("move", "sex", "age")
        )

        rates = {"moves": migration, "dead": mortality, "births": fertility}
        register("register", rates | {"moves": reported})
        census("census", rates)
        counts("counts", merge(migration, mortality))
        panel("panel", rates)
        account("account", rates)
    return model


if __name__ == "__main__":
    # PyMC pairs NUTS with bd.AccountStep, which updates the account's counts.
    idata = pm.sample(model=build(), init="adapt_diag", random_seed=1)
    print(az.summary(idata, var_names=["moving", "moving_young", "moving_men", "unreported"]))
