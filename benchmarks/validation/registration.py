"""Registered moves. With stocks the likelihood is approximate, so each person is followed."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr

import bayesdemog as bd
from bayesdemog.kinds.registration.likelihood import RegisterLikelihood
from benchmarks.validation.design import Design, around, by_move, independent, true_rates
from tests.support import follow

ILLNESS = bd.States(["well", "ill"], exits=["dead"])
USUAL = {("well", "ill"): 1.0, ("well", "dead"): 0.1, ("ill", "well"): 0.2, ("ill", "dead"): 0.3}
# Few fall ill, and those who do leave within months.
HARD = {("well", "ill"): 0.15, ("well", "dead"): 0.8, ("ill", "well"): 1.5, ("ill", "dead"): 2.0}
AGES = ["60-64", "65-69", "70-74", "75+"]
TOWNS = pd.DataFrame(
    {
        "town": np.repeat(list("abcdefghijkl"), 2),
        "sex": ["female", "male"] * 12,
        "count": np.geomspace(5, 50_000, 24).round(),
    }
)


def _tables(stocks: Mapping[Any, int], flows: Mapping[Any, int], by: str) -> list[pd.DataFrame]:
    return [
        pd.DataFrame(
            [(*key, count) for key, count in table.items()], columns=[by, *columns, "count"]
        )
        for table, columns in ((stocks, ["state"]), (flows, ["origin", "destination"]))
    ]


def cohorts(
    sizes: list[tuple[int, int]], rates: pd.DataFrame, rng: np.random.Generator
) -> bd.Registration:
    """Closed cohorts, of so many well and so many ill, for one year."""
    moves, stocks, flows = by_move(rates), {}, Counter()
    for group, people in enumerate(sizes):
        flows.update({(group, *move): 0 for move in moves})
        for state, count in zip(ILLNESS.names, people, strict=True):
            stocks[group, state] = count
            for _ in range(count):
                spells = follow(rng, state, moves, 0, 1)
                flows.update((group, now, to) for now, _, to in spells if to)
    return bd.Registration(*_tables(stocks, flows, "group"), length=1)


def ageing(size: int, rates: pd.DataFrame, rng: np.random.Generator) -> bd.Registration:
    """Cohorts whose rates change as each person passes a break of age, and whom others join."""
    moves, stocks, flows = [by_move(rates, age=age) for age in AGES], {}, Counter()
    for k, age in enumerate(AGES[:-1]):
        well, ill, joining = size * 8 // 10, size // 10, size // 10
        stocks |= {(age, "well"): well, (age, "ill"): ill}
        flows.update({(age, *move): 0 for move in moves[k]} | {(age, "", "well"): joining})
        entrants = [("well", time) for time in rng.uniform(0, 5, joining)]
        for state, entry in [("well", 0)] * well + [("ill", 0)] * ill + entrants:
            birthday = max(rng.uniform(0, 5), entry)
            for lived, start, end in ((moves[k], entry, birthday), (moves[k + 1], birthday, 5)):
                spells = list(follow(rng, state, lived, start, end))
                flows.update((age, now, to) for now, _, to in spells if to)
                state = spells[-1][0]
    return bd.Registration(*_tables(stocks, flows, "age"), length=5)


def exposure_model() -> bd.Model:
    """From 2 to 1,000 person-years in each of six regions, whose rates are pooled."""
    years = pd.DataFrame({"region": list("abcdef"), "count": [2, 5, 10, 30, 100, 1000]})
    data = bd.Registration(flows=years.assign(count=1), exposure=years)
    terms = {"level": bd.Fixed(mean=-2.5, sd=0.5), "region": bd.Pooled(by="region", scale=0.3)}
    return bd.Model(bd.Rates(bd.States(exits=["dead"]), terms), {"data": data})


def _dispersed(counts: pd.DataFrame) -> bd.Registration:
    """From 5 to 50,000 person-years in each of 24 cells. Counts of 1 and 2 are suppressed."""
    marked = counts["count"].astype(object).mask(counts["count"].between(1, 2), "..C")
    flows = bd.read_table(counts.assign(count=marked), censored={"..C": [1, 2]})
    return bd.Registration(flows=flows, exposure=TOWNS)


def dispersion_model() -> bd.Model:
    terms = {"level": bd.Fixed(by="sex", mean=-2.5, sd=0.5), "cells": bd.Dispersion(scale=0.2)}
    data = _dispersed(TOWNS.assign(count=np.arange(len(TOWNS))))
    return bd.Model(bd.Rates(bd.States(exits=["dead"]), terms), {"data": data})


def scattered_deaths(model: bd.Model, terms: xr.Dataset, rng: np.random.Generator) -> Any:
    """Each cell is given a gamma rate of its own, and then a Poisson count."""
    rates, sd = TOWNS.merge(true_rates(model, terms), on="sex")["rate"], terms["cells__sd"].item()
    counts = rng.poisson(rng.gamma(sd**-2, rates * sd**2) * TOWNS["count"])
    return {"data": _dispersed(TOWNS.assign(count=counts))}, xr.Dataset()


def small_counts(fit: bd.Fit, terms: xr.Dataset) -> dict[str, bool]:
    moves = fit.model.data["data"]._checked.moves
    return {f"a count of {k}": bool((moves == k).any()) for k in (0, 1)}


def hard_cases(fit: bd.Fit, terms: xr.Dataset) -> dict[str, bool]:
    entry = fit.model.data["data"]
    register, exits = entry._checked, true_rates(fit.model, terms).groupby("origin")["rate"].sum()
    return small_counts(fit, terms) | {
        "an exit rate above 2/h": bool(exits.max() * register.length > 2),
        "an extinct cohort": bool((register.closing[:, :2].sum(axis=1) == 0).any()),
        "a state entered twice or less": bool(
            (register.counts @ register.entering).sum(0).min() < 3
        ),
        "the saddlepoint form": bool(entry._likelihood.hard.any()),
    }


def _occupancy(q: Any, size: int, halvings: int = 8) -> Any:
    """∫exp(Qs) from 0 to 1, in sums and products alone, so that no replicate needs compiling."""

    def product(a: Any, b: Any) -> Any:
        return (a[..., None] * b[..., None, :, :]).sum(axis=-2)

    one, step = np.eye(size), q / 2**halvings
    mean = one + step / 2 + product(step, step) / 6
    whole = one + product(step, mean)
    for _ in range(halvings):
        mean, whole = (mean + product(whole, mean)) / 2, product(whole, whole)
    return mean


@contextmanager
def independent_poissons() -> Iterator[None]:
    """Take each flow as Poisson, with mean its rate times the person-years that the rates imply."""

    def kernel(self: RegisterLikelihood, rates: Any, xp: Any) -> Any:
        register = self.register
        effect = register.leaving[:, :, None] * register.gains[: len(register.origin), None]
        q = (rates[..., None, None] * effect).sum(axis=-3)
        years = _occupancy(q * self.h, effect.shape[-1]) * self.h
        mean = rates * (register.people[:, :, None] * years).sum(axis=-2)[..., register.origin]
        return (self.counts * xp.log(mean + 1e-300) - mean).sum(-1)

    with patch.object(RegisterLikelihood, "kernel", kernel):
        yield


CLOSED = independent(
    "registration",
    bd.Rates(ILLNESS, around(USUAL, 0.4)),
    partial(cohorts, [(500, 50), (200, 20)]),
    notes=hard_cases,
)
DESIGNS = [
    CLOSED,
    independent(
        "registration-hard",
        bd.Rates(ILLNESS, around(HARD, 0.7)),
        partial(cohorts, [(1, 0), (2, 1), (12, 0)]),
        notes=hard_cases,
        settings={"tune": 200},
    ),
    independent(
        "registration-ages",
        bd.Rates(
            ILLNESS,
            around({move: rate / 5 for move, rate in USUAL.items()}, 0.4)
            | {"age": bd.Fixed(by="age", per="destination", sd=0.3)},
            ages=[60, 65, 70, 75, np.inf],
        ),
        partial(ageing, 500),
        settings={"draws": 1000},
    ),
    Design("registration-exposure", exposure_model, notes=small_counts),
    Design("registration-dispersion", dispersion_model, scattered_deaths, replicates=600),
    replace(
        CLOSED, name="registration-poisson", sabotage=independent_poissons, passes=False, notes=None
    ),
]
