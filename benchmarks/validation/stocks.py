"""Stocks alone, counted from people who are followed one by one."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

import bayesdemog as bd
from bayesdemog._utils.draws import one_draw
from benchmarks.validation.design import Moves, around, by_move, independent, true_rates
from benchmarks.validation.registration import HARD, ILLNESS
from tests.kinds.stocks.tables import MARITAL, STANDARD, stocks, with_standard
from tests.support import follow

WAVES, UNEVEN = [0, 2, 4, 9], [0, 0.3, 1, 4]
MARRIAGE = bd.Rates(MARITAL, around(dict(zip(MARITAL.pairs, STANDARD, strict=True)), 0.4))


def count(
    states: bd.States,
    first: Sequence[int],
    times: Sequence[float],
    moves: Moves,
    rng: np.random.Generator,
) -> np.ndarray:
    """The living, over (time, state)."""
    people, counts = np.repeat(states.names, first).tolist(), [first]
    for start, end in pairwise(times):
        people = [list(follow(rng, state, moves, start, end))[-1][0] for state in people]
        counts.append([Counter(people)[name] for name in states.names])
    return np.array(counts)


def exact(
    states: bd.States,
    first: Sequence[int],
    times: Sequence[float],
    rates: pd.DataFrame,
    rng: np.random.Generator,
) -> bd.Stocks:
    return bd.Stocks(stocks(states, count(states, first, times, by_move(rates), rng), times))


def with_error(rates: pd.DataFrame, rng: np.random.Generator) -> bd.Stocks:
    """The first true stock varies widely, since the likelihood gives it a flat prior."""
    counts = count(
        MARITAL, rng.integers([500, 200, 50], [1000, 500, 200]), WAVES, by_move(rates), rng
    )
    counts = np.round(counts * rng.normal(1, 0.03, counts.shape))
    return bd.Stocks(stocks(MARITAL, counts, WAVES), cv=0.03)


def samples(rates: pd.DataFrame, rng: np.random.Generator) -> tuple[bd.Stocks, xr.Dataset]:
    """Each sample is of other people, followed from the first date to its own."""
    start, moves = rng.dirichlet([0.5] * 3), by_move(rates)
    counts = [count(MARITAL, rng.multinomial(200, start), [0, end], moves, rng)[1] for end in WAVES]
    truth = one_draw(start[None], {"data__first": ["time 0"], "data__state": MARITAL.names})
    entry = bd.Stocks(stocks(MARITAL, counts, WAVES), sampling="independent")
    return entry, xr.Dataset({"data__start": truth})


def hard_cases(fit: bd.Fit, terms: xr.Dataset) -> dict[str, bool]:
    counts = fit.model.data["data"]._cohorts.counts[1:]
    exits = true_rates(fit.model, terms).groupby("origin")["rate"].sum()
    return {f"a count of {k}": bool((counts == k).any()) for k in (0, 1)} | {
        "an exit rate above 2/h": bool(exits.max() * np.diff(UNEVEN).max() > 2),
        "an extinct cohort": bool(counts[-1].sum() == 0),
        "a state seen twice or less": bool(counts.sum(axis=0).min() < 3),
    }


DESIGNS = [
    independent(
        "stocks",
        with_standard(MARITAL, STANDARD, k=bd.Attraction(sd=0.3, deviation=0.3)),
        partial(exact, MARITAL, [700, 250, 50], WAVES),
    ),
    independent(
        "stocks-hard",
        bd.Rates(ILLNESS, around(HARD, 0.7)),
        partial(exact, ILLNESS, [15, 1], UNEVEN),
        notes=hard_cases,
    ),
    independent("stocks-cv", MARRIAGE, with_error),
    independent("stocks-samples", MARRIAGE, samples, replicates=600),
]
