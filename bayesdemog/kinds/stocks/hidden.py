"""Cohorts of stocks under a model's memory.

A cohort's first stock is divided among the classes and phases as its ``Selection`` says. Each later
one is divided, within each state, as those who are expected to reach that state are. That is exact
for a cohort's first interval, and for large counts in the others. A child takes its parent's class.
"""

from types import ModuleType

import numpy as np

from bayesdemog._kernels.arrays import conform
from bayesdemog.ctmc.population import Legs
from bayesdemog.ctmc.products import Paths
from bayesdemog.kinds import moves
from bayesdemog.kinds.population import Array, leg_matrices
from bayesdemog.kinds.selection import Selection
from bayesdemog.kinds.stocks.cohorts import Cohorts


class HiddenCohorts:
    """A method takes all the entry's ``rates``, and those of its ``own`` generators."""

    def __init__(self, cohorts: Cohorts, paths: Paths, selection: Selection) -> None:
        self._cohorts, self._selection, people = cohorts, selection, selection.people
        chain, living = people.chain, len(cohorts.states.names)
        self._parents = np.arange(people.size * cohorts.is_birth.any())
        origin, destination = (
            np.append(end, self._parents) for end in (chain.origin, chain.destination)
        )
        self._legs = conform(Legs(origin, destination, len(chain.state), paths))
        self._descent = people.descent(cohorts.parent, cohorts.child, cohorts.counts[:, :living])
        # Over (hidden state, counted state and then the uncounted exits).
        self._join = np.eye(cohorts.size + 1)[cohorts.numbers(cohorts.states.order)[chain.state]]
        self._gone = np.diag(1.0 * (np.arange(cohorts.size + 1) >= living))

    def _rates(self, own: Array, scores: Array, xp: ModuleType) -> tuple[Array, Array]:
        """The hidden rates, and those of births over (generator, hidden state) if there are any."""
        people, table = self._selection.people, own.reshape((-1, len(self._cohorts.flows)))
        moving = len(people.states.pairs)
        births = table[:, moving + people.chain.state[self._parents]]
        return people.rates(table[:, :moving], scores, xp), births

    def _followed(
        self, rates: Array, own: Array, scores: Array, xp: ModuleType
    ) -> tuple[Array, Array]:
        """The hidden matrices, and the division at each leg's start."""
        people, (hidden, births) = self._selection.people, self._rates(own, scores, xp)
        if len(self._parents):
            hidden = xp.concatenate([hidden, births[None][np.zeros(people.classes, int)]], axis=2)
        matrices, roots = (
            leg_matrices(xp, hidden, self._legs),
            self._selection.within(rates, scores, xp),
        )
        reached = people.carried(matrices, roots, self._descent, xp)
        return matrices, people.within(reached[self._cohorts.parent])

    def matrices(self, rates: Array, own: Array, scores: Array, xp: ModuleType = np) -> Array:
        """The kernel's A, over (leg, state, state)."""
        people, (hidden, within) = self._selection.people, self._followed(rates, own, scores, xp)
        shape = people.classes, -1, people.size, self._join.shape[1]
        to_seen = (hidden[:, : people.size] @ self._join).reshape(shape)
        mixed = (to_seen * within.transpose(1, 0, 2)[..., None]).sum(axis=0)
        return self._join[: people.size].T @ mixed + self._gone

    def followed(
        self, rates: np.ndarray, own: np.ndarray, scores: np.ndarray
    ) -> tuple[np.ndarray, moves.Cohorts]:
        """The hidden rates, and each leg's people."""
        people, (hidden, births) = self._selection.people, self._rates(own, scores, np)
        opening = (self._descent.counts[self._cohorts.parent] @ people.seen.T)[:, None]
        if people.memory:
            opening = opening * self._followed(rates, own, scores, np)[1]
        return hidden, moves.Cohorts(
            self._legs.paths, opening, None, births if births.size else None
        )
