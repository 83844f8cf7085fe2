"""Panels with memory, measurements or covariates on the records, and stays that enter late."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayesdemog as bd
from benchmarks.validation.design import Design, around, by_move, independent, true_rates
from tests.kinds.histories import lives
from tests.kinds.histories.support import LEAVING
from tests.support import crossed

MOVES = {("well", "ill"): 0.3, ("well", "dead"): 0.04, ("ill", "well"): 0.5, ("ill", "dead"): 0.1}
PEOPLE = 30
SHORT = {"draws": 300, "tune": 150}


def states(**stays: str) -> bd.States:
    return bd.States(["well", "ill"], exits="dead", stays=stays)


def visits(truth: lives.Truth, rng: np.random.Generator, entry: float) -> bd.Histories:
    """People who begin a stay at age zero, and of whom those alive at ``entry`` are followed."""
    table = lives.panel(truth, PEOPLE, rng, visits=4, entry=(entry, entry))
    return bd.Histories(table, exact="dead", new_stay=True, since=0 if entry else None)


def truth_of(model: bd.Model, terms: xr.Dataset) -> lives.Truth:
    """The lives that one draw of the terms describes."""
    truth, draw = lives.Truth(by_move(true_rates(model, terms))), terms.isel(chain=0, draw=0)
    if "stays__shape" in draw:
        shapes = zip(model.rates.states.stays.items(), draw["stays__shape"].values, strict=True)
        return truth._replace(shapes={state: (family, shape) for (state, family), shape in shapes})
    if "mixing__sd" in draw:
        return truth._replace(frailty=float(draw["mixing__sd"]))
    classes = zip(draw["mixing__share"].values, draw["mixing__multiplier"].values.flat, strict=True)
    return truth._replace(classes=list(classes))


def remembering(name: str, states: bd.States, entry: float = 0, **terms: Any) -> Design:
    def model() -> bd.Model:
        data = visits(lives.Truth(MOVES), np.random.default_rng(0), entry)
        return bd.Model(bd.Rates(states, around(MOVES, 0.3) | terms), {"data": data})

    def simulator(model: bd.Model, terms: xr.Dataset, rng: np.random.Generator) -> Any:
        return {"data": visits(truth_of(model, terms), rng, entry)}, xr.Dataset()

    return Design(name, model, simulator, settings=SHORT)


def recorded(options: Mapping[str, Any]) -> bd.Model:
    """Forty people, most of whom start well, with a dose that bears on their records."""
    table = crossed(person=range(40), time=range(4))
    table["state"] = np.where(table["person"] % 4, "well", "ill")
    table["dose"] = table["person"] // 4 % 2 * 2.0
    if "outcome" in options:
        table = table.assign(score=np.where(table["state"] == "well", 1, -1) + np.sin(table.index))
        table["state"] = table["state"].where(table["time"] % 3 == 0)
    data = bd.Histories(table, exact="dead", **options)
    return bd.Model(bd.Rates(states(), around(MOVES, 0.3)), {"data": data})


def entering_late(rates: pd.DataFrame, rng: np.random.Generator) -> bd.Durations:
    """Stays that are seen every two years from a late entry, if they last that long."""
    early, late = np.resize(rates["rate"], 2)
    wait, entry = rng.standard_exponential(150), rng.uniform(0, 4, 150)
    length = np.where(wait < 2 * early, wait / early, 2 + (wait - 2 * early) / late)
    lower = entry + np.minimum((length - entry) // 2 * 2, 6)
    table = pd.DataFrame(
        {"entry": entry, "lower": lower, "upper": np.where(length < entry + 6, lower + 2, np.nan)}
    )
    return bd.Durations(table[length > entry], entry="entry", durations=[0, 2])


RECORDS = {
    "mistakes-by": {
        "misclassification": {"ill": ["well"]},
        "misclassification_by": "dose",
        "initial": {"well": 0.7, "ill": 0.3},
    },
    "first-state-by": {"misclassification": {"ill": {"well": 0.1}}, "initial_by": "dose"},
    "outcome": {"outcome": "score", "outcome_by": "dose", "outcome_scale": (0, 1)},
}
BANDED = {"level": bd.Fixed(mean=-2, sd=0.4), "band": bd.Fixed(by="duration", sd=0.4)}
DESIGNS = [
    replace(remembering("stays", states(well="gamma", ill="weibull")), replicates=600),
    remembering("frailty", states(), 2, mixing=bd.Frailty()),
    remembering("classes", states(), mixing=bd.Classes(2)),
    *(
        Design(name, partial(recorded, options), settings=SHORT)
        for name, options in RECORDS.items()
    ),
    independent("durations-entry", bd.Rates(LEAVING, BANDED), entering_late, settings=SHORT),
]
