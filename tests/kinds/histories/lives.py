"""Lives simulated one by one, with true Weibull or gamma stays and gamma frailty.

No code of the package is used. A stay is drawn on the clock of its state's total rate, with a mean
of one, and rates may change at each birthday.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

OLDEST = 130


class Truth(NamedTuple):
    rates: dict  # by (origin, destination): a number, or a function of age in completed years
    shapes: dict = {}  # noqa: RUF012  by state: ("weibull" or "gamma", shape)
    frailty: float = 0.0  # its sd
    frail: tuple | None = None  # the destinations that it acts on, by default all
    classes: tuple = ()  # (share, multiplier) for each


def stay(truth, state, rng):
    family, shape = truth.shapes.get(state, ("gamma", 1))
    if family == "gamma":
        return rng.gamma(shape, 1 / shape)
    return rng.weibull(shape) / math.gamma(1 + 1 / shape)


def multiplier(truth, rng):
    if truth.classes:
        shares, values = zip(*truth.classes, strict=True)
        return rng.choice(values, p=shares)
    return rng.gamma(truth.frailty**-2, truth.frailty**2) if truth.frailty else 1.0


def live(truth, state, age, end, rng, factors=None):
    """The (age, state) at the start, which begins a stay, and at each move before ``end``.

    ``factors`` multiply the rates, by move.
    """
    own, life, left = multiplier(truth, rng), [(age, state)], stay(truth, state, rng)
    steady = not any(map(callable, truth.rates.values()))
    while moves := [move for move in truth.rates if move[0] == state]:
        rates = [
            (rate(math.floor(age)) if callable(rate := truth.rates[move]) else rate)
            * (own if truth.frail is None or move[1] in truth.frail else 1)
            * (factors or {}).get(move, 1)
            for move in moves
        ]
        until, total = end if steady else min(math.floor(age) + 1, end), sum(rates)
        if total * (until - age) < left:
            left, age = left - total * (until - age), until
            if age >= end:
                break
            continue
        age += left / total
        state = moves[np.searchsorted(np.cumsum(rates), rng.random() * total)][1]
        life.append((age, state))
        left = stay(truth, state, rng)
    return life


def state_at(life, age):
    return [state for since, state in life if since <= age][-1]


def seen(life, ages):
    """The (age, state) of each visit to the living, and then of a death before the last."""
    rows = [(age, state_at(life, age)) for age in ages if state_at(life, age) != "dead"]
    return rows + [row for row in life[-1:] if row[1] == "dead" and row[0] <= ages[-1]]


def panel(truth, people, rng, visits=6, gap=1.0, first="well", since=0, entry=(0, 0)):
    """People who begin a stay at age ``since``, and are first seen alive at an ``entry`` age."""
    rows, person = [], 0
    while person < people:
        gaps = gap * rng.uniform(0.5, 1.5, visits - 1)
        ages = rng.uniform(*entry) + np.append(0, gaps.cumsum())
        life = live(truth, first, since, ages[-1], rng)
        if state_at(life, ages[0]) != "dead":
            person += 1
            rows += [(person, *row) for row in seen(life, ages)]
    return pd.DataFrame(rows, columns=["person", "age", "state"])


def years_lived(truth, people, rng, first="well", since=0, start=0, to=OLDEST):
    """Over (person, state), from the age ``start`` on, for those who are alive then."""
    rows = []
    for _ in range(people):
        life, years = live(truth, first, since, to, rng), {}
        for (begun, state), (ended, _) in zip(life, [*life[1:], (to, "")], strict=True):
            years[state] = years.get(state, 0) + max(ended - max(begun, start), 0)
        if state_at(life, start) != "dead":
            rows.append(years)
    return pd.DataFrame(rows).fillna(0).drop(columns="dead", errors="ignore")
