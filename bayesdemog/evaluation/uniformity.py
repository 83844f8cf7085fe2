"""Whether ranks are uniform, by simultaneous bands on their ECDF (Säilynoja et al. 2022).

The band has the same binomial tail probability at every point. The chance that an ECDF stays
inside it is exact. ArviZ has this only under private names that differ between its generations.
"""

from functools import lru_cache

import numpy as np
from scipy.stats import binom, poisson

STEPS = 100
POINTS = np.arange(1, STEPS) / STEPS


def counts_below(ranks: np.ndarray) -> np.ndarray:
    """The ECDF at ``POINTS``, times the number of ranks."""
    return np.searchsorted(np.sort(ranks), POINTS)


def p_value(ranks: np.ndarray) -> float:
    """The level of the widest band that the ECDF leaves."""
    tail = tail_probabilities(len(ranks))[np.arange(len(POINTS)), counts_below(ranks)].min()
    return chance_of_leaving(len(ranks), float(tail))


@lru_cache(8)
def tail_probabilities(size: int) -> np.ndarray:
    """The smaller tail probability of each count, over (point, count)."""
    counts, points = np.arange(size + 1), POINTS[:, None]
    return np.minimum(binom.cdf(counts, size, points), binom.sf(counts - 1, size, points))


@lru_cache(4096)
def chance_of_leaving(size: int, tail: float) -> float:
    """That uniform ranks reach a count with this tail probability or less, at any point.

    They are a Poisson process, given its total. Adding up what leaves at each point, rather than
    what stays, keeps a tiny chance accurate.
    """
    counts = np.arange(size + 1)
    step = np.trim_zeros(poisson.pmf(counts, size / STEPS), "b")
    alive, left = np.ones(1), 0.0
    for tails, rest in zip(tail_probabilities(size), _completions(size), strict=True):
        alive = np.convolve(alive, step)[: size + 1]
        out = tails[: len(alive)] <= tail * (1 + 1e-9)
        left += alive[out] @ rest[: len(alive)][out]
        alive[out] = 0
    return min(float(left), 1.0)


@lru_cache(8)
def _completions(size: int) -> np.ndarray:
    """The chance of ending at ``size`` from each (point, count), over that from the start."""
    lacking = size - np.arange(size + 1)
    return poisson.pmf(lacking, size * (1 - POINTS[:, None])) / poisson.pmf(size, size)
