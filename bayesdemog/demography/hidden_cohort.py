"""The life table of a model with memory: one table for each class, summed over the hidden states.

The first axis of every array is the draw. ``ctmc.hidden`` has the chain.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesdemog.ctmc.generators import generator
from bayesdemog.ctmc.hidden import HiddenChain, Traits, phase_shares, rate_maps, traits_over_draws
from bayesdemog.demography.multistate import LifeTableCohort
from bayesdemog.kind import Beginning
from bayesdemog.memory import Memory


class HiddenDraws:
    """A batch of draws of a hidden chain, among its first ``living`` seen states.

    A distribution *within* the states is over (draw, class, hidden state), and sums to one for each
    seen state. ``seen`` is the matrix over (hidden state, state) that sums the phases.
    """

    def __init__(self, chain: HiddenChain, living: int, traits: Traits, new_stay: bool) -> None:
        self.chain, self.maps = chain, rate_maps(chain, traits)
        self.seen = np.eye(living)[chain.state[chain.state < living]]
        self._phases = {
            new: phase_shares(chain, traits, new)[:, None, : len(self.seen)]
            for new in (False, True)
        }
        self.unselected = traits.shares[..., None] * self._phases[new_stay]

    def generators(self, rates: np.ndarray) -> np.ndarray:
        """Over (draw, class, piece, state, state), for seen rates over (draw, piece, move)."""
        return generator(
            rates[:, None] @ self.maps, self.chain.origin, self.chain.destination, len(self.seen)
        )

    def cohort(self, rates: np.ndarray, edges: np.ndarray, people: np.ndarray) -> LifeTableCohort:
        """That of the hidden states, whose first axis is over (draw, class)."""
        hidden = (rates[:, None] @ self.maps).reshape(-1, rates.shape[1], len(self.chain.move))
        ends = self.chain.origin, self.chain.destination
        return LifeTableCohort(hidden, ends, edges, people.reshape(len(hidden), -1))

    def by_class(self, values: np.ndarray) -> np.ndarray:
        """An array of such a cohort, over (draw, class, ...)."""
        return values.reshape(-1, self.chain.classes, *values.shape[1:])

    def within(self, cohort: LifeTableCohort, otherwise: np.ndarray) -> np.ndarray:
        """Over (draw, edge, class, hidden state). A state that nobody is in has ``otherwise``."""
        people = self.by_class(cohort.survivors).swapaxes(1, 2)
        totals = (people.sum(axis=2) @ self.seen @ self.seen.T)[:, :, None]
        return np.where(totals > 0, people / np.where(totals > 0, totals, 1), otherwise[:, None])

    def selected(self, rates: np.ndarray, edges: np.ndarray, initial: np.ndarray) -> np.ndarray:
        """The same, for people who are in the states ``initial`` at the first edge."""
        cohort = self.cohort(rates, edges, self.unselected * (self.seen @ initial))
        return self.within(cohort, self.unselected)

    def starting(self, within: np.ndarray, new_stay: bool | None) -> np.ndarray:
        """The same classes, with their stays just begun or part-way if that is asked for."""
        if new_stay is None or (not new_stay and within is not self.unselected):
            return within
        return (within @ self.seen @ self.seen.T) * self._phases[new_stay]


class MemoryDraws(NamedTuple):
    """A source's memory. ``scores`` is over (chain, draw, score)."""

    model: Memory
    scores: np.ndarray
    beginning: Beginning
    new_stay: bool | None = None  # as a result asks, in place of the beginning's

    @property
    def since(self) -> float | None:
        return self.beginning.since

    def initial(self, names: Sequence[str]) -> np.ndarray:
        return np.array([self.beginning.initial[name] for name in names])

    def of_batch(self, chain: HiddenChain, living: int, batch: slice) -> HiddenDraws:
        scores = self.scores[:, batch]
        traits = traits_over_draws(chain, scores.reshape(scores.shape[0] * scores.shape[1], -1))
        return HiddenDraws(chain, living, traits, self.beginning.new_stay)


def memory_draws(memory: Memory, draws: xr.Dataset, beginning: Beginning | None) -> MemoryDraws:
    assert beginning is not None  # only data that have one can inform a memory
    return MemoryDraws(memory, memory.values(draws), beginning)


class HiddenCohort(LifeTableCohort):
    """The cohort ``plain``, whose people start ``within`` their states so. ``inner`` follows them.

    Its moves and its rates are the seen ones. A status-based figure is the mean over those of the
    cohort who are then in that state.
    """

    def __init__(
        self,
        plain: LifeTableCohort,
        mixture: HiddenDraws,
        within: np.ndarray,
        inner: LifeTableCohort | None = None,
    ) -> None:
        super().__init__(plain.rates, (plain.origin, plain.destination), plain.edges, plain.start)
        self.mixture, self._within = mixture, within
        people = within * (plain.start @ mixture.seen.T)[..., None, :]
        self.inner = inner or mixture.cohort(plain.rates, plain.edges, people)
        self._of_moves = 1.0 * (mixture.chain.move[:, None] == np.arange(len(self.origin)))

    def _summed(self, values: np.ndarray, join: np.ndarray) -> np.ndarray:
        return self.mixture.by_class(values).sum(axis=1) @ join

    def until_entering(self, state: int) -> LifeTableCohort:
        inner, entering = self.inner, self._of_moves @ (self.destination == state) > 0
        ends = inner.origin, np.where(entering, inner.size, inner.destination)
        stopped = LifeTableCohort(inner.rates, ends, inner.edges, inner.start)
        return HiddenCohort(self, self.mixture, self._within, stopped)

    def discounted(self, force: float) -> LifeTableCohort:
        return HiddenCohort(self, self.mixture, self._within, self.inner.discounted(force))

    def transitions(self, size: int) -> np.ndarray:
        mixture, state = self.mixture, self.mixture.chain.state
        reached = mixture.by_class(self.inner.transitions(len(state))) @ np.eye(size)[state]
        return mixture.seen.T @ np.einsum("dch,dckhj->dkhj", self._within, reached)

    @cached_property
    def survivors(self) -> np.ndarray:
        return self._summed(self.inner.survivors, self.mixture.seen)

    @cached_property
    def person_years(self) -> np.ndarray:
        return self._summed(self.inner.person_years, self.mixture.seen)

    @cached_property
    def moves(self) -> np.ndarray:
        return self._summed(self.inner.moves, self._of_moves)

    @cached_property
    def age_totals(self) -> np.ndarray:
        return self._summed(self.inner.age_totals, self._of_moves)

    @cached_property
    def expectancies(self) -> np.ndarray:
        mixture = self.mixture
        ahead = mixture.by_class(self.inner.expectancies) @ mixture.seen
        within = mixture.within(self.inner, self._within)[:, :-1]
        return mixture.seen.T @ np.einsum("dkch,dckhj->dkhj", within, ahead)
