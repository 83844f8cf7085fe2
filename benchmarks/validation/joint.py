"""An account, a panel and a register that misses some departures, all with the same rates."""

from typing import Any

import numpy as np
import xarray as xr

import bayesdemog as bd
from benchmarks.validation.account import EXITS, SETTINGS, SHARP, STATES
from benchmarks.validation.design import Design
from tests.support import crossed


def model() -> bd.Model:
    years = crossed(sex=["female", "male"]).assign(count=20_000)
    flows = crossed(sex=["female", "male"], destination=EXITS).assign(count=100)
    visits = crossed(person=range(300), time=[2000, 2010, 2030]).assign(state="alive")
    unreported = bd.Fixed(on="left", per="all", source="register", mean=-0.2, sd=0.2)
    return bd.Model(
        bd.Rates(STATES, SHARP.terms() | {"unreported": unreported}),
        {
            "data": SHARP.model().data["data"],
            "register": bd.Registration(flows=flows, exposure=years),
            "panel": bd.Histories(visits, exact=["dead"]),
        },
    )


def simulate(model: bd.Model, terms: xr.Dataset, rng: np.random.Generator) -> Any:
    data, truth = SHARP.simulate(model, terms, rng)
    for name in ("register", "panel"):
        data[name] = model.data[name].simulate(
            model._bound.design.entry_rates(terms, name)[0, 0], rng
        )
    return data, truth


DESIGNS = [Design("joint", model, simulate, settings=SETTINGS)]
