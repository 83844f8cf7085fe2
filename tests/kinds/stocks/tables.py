"""Small tables of stocks and standards, and plain reference calculations."""

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.support import ROOT

US = ROOT / "models" / "us-marriage"
MARITAL = bd.States(
    ["single", "married", "divorced"],
    moves={"single": "married", "married": "divorced", "divorced": "married"},
)
STANDARD = np.array([0.10, 0.035, 0.20])
TWO = bd.States(["a", "b"])


def stocks(states, counts, times=None, **columns):
    """A table from a row of counts for each time."""
    counts = np.asarray(counts)
    times = np.arange(len(counts)) if times is None else times
    size = counts.shape[1]
    table = {"state": np.tile(states.order[:size], len(counts)), "time": np.repeat(times, size)}
    return pd.DataFrame({**table, **columns, "count": counts.ravel()})


def rate_table(states, rates):
    return pd.DataFrame(states.pairs, columns=["origin", "destination"]).assign(rate=rates)


def with_standard(states, rates, **terms):
    return bd.Rates(states, {"standard": bd.Offset(rate_table(states, rates)), **terms})


def generator(states, rates):
    q = np.zeros((len(states.order),) * 2)
    for (origin, destination), rate in zip(states.pairs, rates, strict=True):
        q[states.order.index(origin), states.order.index(destination)] = rate
    return q - np.diag(q.sum(axis=1))


def exact_probability(opening, p, closing):
    """The chance of the closing stock, by adding one person at a time."""
    chance = np.zeros([m + 1 for m in closing])
    chance.flat[0] = 1
    for row in np.repeat(p[: len(opening)], opening, axis=0):
        padded = np.pad(chance, (1, 0))
        chance = sum(
            share * np.roll(padded, 1, axis)[(slice(1, None),) * chance.ndim]
            for axis, share in enumerate(row)
        )
    return chance.flat[-1]


def linear_life_table():
    """The 1995 rates by the paper's linear rule. All are single at 17, with the rates of 18."""
    rates = pd.read_csv(US / "published.csv")["rate_1995"].to_numpy().reshape(-1, 3)
    ages, counts = [*range(17, 30), *range(30, 60, 5)], [np.array([1e5, 0, 0])]
    for band_rates, length in zip([rates[0], *rates], np.diff(ages), strict=True):
        half = generator(MARITAL, band_rates) * length / 2
        counts.append(counts[-1] @ np.linalg.solve(np.eye(3) - half, np.eye(3) + half))
    return bd.Stocks(stocks(MARITAL, counts[1:], ages[1:]).rename(columns={"time": "age"}))
