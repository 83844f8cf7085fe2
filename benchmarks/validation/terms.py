"""A small table of deaths for each term that has a learnt structure, with plausible priors."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesdemog as bd
from benchmarks.validation.design import Design
from tests.support import crossed

AGES = ["40-49", "50-59", "60-69", "70-79"]
AREAS = list("abcdefgh")
# A ring with a spur, a pair, and an island.
PAIRS = pd.DataFrame({"area": list("abcddf"), "neighbour": list("bcdaeg")})
# The default is half-t, and its rare large draws give more deaths than can be simulated.
SMALL = {"dist": "HalfNormal", "sigma": 0.1}


def deaths(terms: dict[str, Any], **levels: Any) -> bd.Model:
    """From 100 to 10,000 person-years in a cell, at rates around 0.02."""
    cells = crossed(**levels)
    years = np.random.default_rng(0).permutation(np.geomspace(100, 10_000, len(cells)))
    data = bd.Registration(flows=cells.assign(count=1), exposure=cells.assign(count=years))
    terms = {"level": bd.Fixed(mean=-4, sd=0.3)} | terms
    return bd.Model(bd.Rates(bd.States(exits=["dead"]), terms), {"data": data})


def design(name: str, term: Any, held: dict[str, Any] | None = None, **levels: Any) -> Design:
    """The terms that are ``held`` take over the parts whose own priors are too wide."""
    model = partial(deaths, (held or {}) | {"term": term}, **levels)
    return Design(f"term-{name}", model, settings={"draws": 300, "tune": 150}, replicates=60)


SEXES = {"sex": ["f", "m"], "time": range(6)}
BY_SEX = {"sex": bd.Fixed(by="sex", sd=0.2)}
TABLE = {"age": AGES, "time": range(5)}
LINES = {
    "age": bd.Fixed(by="age", sd=0.3),
    "trend": bd.Fixed(x="time", by="age", sd=0.05),
}
LONG = {"dist": "StudentT", "nu": 4, "sigma": SMALL}

DESIGNS = [
    design("drift", bd.Walk("time", drift=True, by="sex", prior=SMALL), BY_SEX, **SEXES),
    design("long-tails", bd.Walk("time", drift=True, by="sex", prior=LONG), BY_SEX, **SEXES),
    design("ar", bd.AR("time", order=2, prior=SMALL), time=range(12)),
    design("lee-carter", bd.LeeCarter(prior=SMALL, pattern_scale=0.2), **TABLE),
    design("svd", bd.SVD("denmark-mortality", 2, over="time", step_scale=0.1), **TABLE),
    design("spatial", bd.Spatial("area", PAIRS, scale=0.2), area=AREAS),
    design("surface", bd.Smooth(["age", "time"], prior=SMALL), LINES, **TABLE),
]
