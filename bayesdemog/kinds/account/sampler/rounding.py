"""Whole steps for a real-valued change of an account, which the opposite change takes back.

The edges off the lattice's tree are rounded, and all the others follow from those. Rounding each to
the nearest costs about 1/(24σ²) in log density, where σ is its sd, and thousands of small counts
make that too much. So `Smoothing` first spreads each such count x over the interval up to x + 1:

    q(u | x, θ) ∝ exp(g·u),

where g is about the slope of log π along that edge. The density π·q of the real number x + u then
has almost no jumps, and can be shifted or stretched at little cost. A count of zero is spread over
all numbers below 1, by an exponential tail, so that no move makes it negative. The move's ratio
gains the factor q(u′ | x′, θ′)/q(u | x, θ) and any Jacobian, and is exact whatever g is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesdemog.kinds.account.sampler.markov_basis import Lattice

STEEPEST = 3.0  # slope
# A change below this share of a count is rounded to the nearest, as suits a tightly held one.
SLIGHT = 0.005


class Proposal(NamedTuple):
    change: np.ndarray  # to all the edges
    hastings: Callable[[np.ndarray], float]  # the log of that factor, from the slopes afterwards


def nearest(lattice: Lattice, change: np.ndarray) -> np.ndarray:
    """The change to all the edges, with that to the edges off the tree rounded to the nearest."""
    return lattice.completed(np.rint(change))


class Smoothing:
    """For one lattice, and the ``typical`` value of each edge.

    Attributes
    ----------
    free
        Whether each edge off the tree ends where it is sent. Some instead take up what the others
        do to an exact sum.
    """

    def __init__(self, lattice: Lattice, typical: np.ndarray) -> None:
        self._lattice, edges = lattice, lattice.off_tree
        self._slight = SLIGHT * (np.abs(typical[edges]) + 1)
        probe = np.random.default_rng(0).integers(2**30, size=len(edges)).astype(float)
        self.free = lattice.completed(probe)[edges] == probe
        self._has_tail = self.free & (lattice.system.density.least[edges] == 0)

    def slopes(self, of_edges: np.ndarray) -> np.ndarray:
        """Each g, from the slopes of log π in the edges one by one. None is zero."""
        slopes = self._lattice.off_tree_slopes(of_edges)
        return np.copysign(np.abs(slopes).clip(1e-6, STEEPEST), slopes)

    def shifted(
        self, counts: np.ndarray, slopes: np.ndarray, change: np.ndarray, rng: np.random.Generator
    ) -> Proposal:
        """A ``change`` to the edges off the tree, which have these ``slopes`` before it."""
        spread = np.flatnonzero(np.abs(change) > self._slight)
        whole = np.rint(change)
        return self._mapped(counts, slopes, whole, spread, 1.0, change[spread], rng)

    def stretched(
        self,
        counts: np.ndarray,
        slopes: np.ndarray,
        places: np.ndarray,
        centres: np.ndarray,
        factors: np.ndarray,
        rng: np.random.Generator,
    ) -> Proposal:
        """The ``free`` edges at some places, taken so many times as far from their centres."""
        shifts = (1 - factors) * (centres + 0.5)
        return self._mapped(counts, slopes, np.zeros(len(slopes)), places, factors, shifts, rng)

    def _mapped(
        self,
        counts: np.ndarray,
        slopes: np.ndarray,
        whole: np.ndarray,
        spread: np.ndarray,
        factors: np.ndarray | float,
        shifts: np.ndarray,
        rng: np.random.Generator,
    ) -> Proposal:
        """The counts at the places ``spread`` go by a linear map, and the rest by ``whole``."""
        before, has_tail = counts[self._lattice.off_tree[spread]], self._has_tail[spread]
        slopes, chances, empty = slopes[spread], rng.random(len(spread)), has_tail & (before == 0)
        start = np.log1p(chances * np.expm1(slopes)) / slopes
        start[empty] = 1 + np.log1p(-chances[empty])
        end = start + (factors - 1) * (before + start) + shifts
        whole[spread] = steps = np.maximum(np.floor(end), np.where(has_tail, -before, -np.inf))
        known = np.log(factors).sum() - _log_q(start, slopes, empty)
        emptied = has_tail & (before + steps == 0)
        return Proposal(
            self._lattice.completed(whole),
            lambda later: known + _log_q(end - steps, later[spread], emptied),
        )


def _log_q(places: np.ndarray, slopes: np.ndarray, empty: np.ndarray) -> float:
    return np.where(empty, places - 1, slopes * places - np.log(np.expm1(slopes) / slopes)).sum()
