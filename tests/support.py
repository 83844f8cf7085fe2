"""Data and independent reference calculations that several test files share."""

import itertools
import os
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("BAYESDEMOG_SHARED", ROOT.parent / "shared"))
DUTCH = ROOT / "models" / "dutch-marriage"
MARITAL = bd.States(
    ["single", "married", "widowed", "divorced"],
    moves={
        "single": ["married"],
        "married": ["widowed", "divorced"],
        "widowed": ["married"],
        "divorced": ["married"],
    },
    exits=["dead"],
)


def dutch():
    return bd.Registration(DUTCH / "stocks.csv", DUTCH / "flows.csv", length=5)


def cohort(stocks, flows, length=1):
    """Registration data from {state: count} and {(origin, destination): count}."""
    return bd.Registration(
        pd.DataFrame(stocks.items(), columns=["state", "count"]),
        pd.DataFrame(
            [(*k, v) for k, v in flows.items()], columns=["origin", "destination", "count"]
        ),
        length=length,
    )


def crossed(**levels):
    return pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))


def follow(rng, state, rates, start, end):
    """One person's spells, as (state, time spent, next state or None). Rates is {(i, j): rate}."""
    while True:
        waits = {j: rng.exponential(1 / rate) for (i, j), rate in rates.items() if i == state}
        following = min(waits, key=waits.get, default=None)
        if following is None or start + waits[following] >= end:
            yield state, end - start, None
            return
        yield state, waits[following], following
        state, start = following, start + waits[following]


def exact_probability(stocks, flows, rates, nodes=28):
    """P(these counts in one unit of time), for each row of rates (in the order of ``flows``).

    The running counts form a pure-birth chain. Its Laplace transform follows by recursion, and
    is inverted along Talbot's contour.
    """
    angle = np.arange(1, nodes) * np.pi / nodes
    cot, radius = 1 / np.tan(angle), 2 * nodes / 5
    s = radius * np.append(1, angle * (cot + 1j))
    weight = np.exp(s) * np.append(0.5, 1 + 1j * (angle + (angle * cot - 1) * cot)) * radius / nodes

    moves, level = list(flows), {(0,) * len(flows): np.ones((len(rates), nodes), dtype=complex)}
    while True:
        following = {}
        for made, inflow in level.items():
            now = dict(stocks)
            for (i, j), count in zip(moves, made, strict=True):
                now[i], now[j] = now[i] - count, now.get(j, 0) + count
            hazards = rates * [now[i] for i, _ in moves]
            transform = inflow / (s + hazards.sum(axis=1, keepdims=True))
            if made == tuple(flows.values()):
                return np.maximum((transform @ weight).real, 0)
            for m, move in enumerate(moves):
                if made[m] < flows[move] and now[move[0]] > 0:
                    key = (*made[:m], made[m] + 1, *made[m + 1 :])
                    following[key] = following.get(key, 0) + transform * hazards[:, [m]]
        level = following
