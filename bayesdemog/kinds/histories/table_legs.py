"""A table of transitions as a few transition matrices, each of which serves many of its rows.

The panel kernel follows each row by itself. Among many states, where there are many rows for each
matrix, that repeats nearly all of the work.
"""

from types import ModuleType

import numpy as np

from bayesdemog._kernels.arrays import conform, pointers
from bayesdemog.ctmc.population import Legs
from bayesdemog.ctmc.products import Paths
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.steps import joint_codes
from bayesdemog.kinds.histories.visits import by_turn
from bayesdemog.kinds.population import Array, Population, leg_matrices

ROWS_FOR_A_LEG = 25  # from which the matrices are quicker


class TableLegs:
    """Rows with the same steps share a ``leg``, unless some codes keep them ``apart``."""

    def __init__(self, likelihood: PanelLikelihood, apart: np.ndarray | int = 0) -> None:
        self._likelihood, steps = likelihood, likelihood.steps
        self.people = Population(likelihood.memory, likelihood.states)
        row, length = steps.opens.cumsum() - 1, np.unique(steps.length, return_inverse=True)[1]
        self.leg = np.zeros(row[-1] + 1, dtype=int) + apart
        for step in by_turn(row):
            turn = np.zeros(len(self.leg), dtype=int)
            turn[row[step]] = 1 + joint_codes(steps.profile[step], length[step])
            self.leg = joint_codes(self.leg, turn)
        self.first = np.unique(self.leg, return_index=True)[1]
        steps, count = steps.of_spans(self.first), len(self.first)
        stretches = pointers(np.bincount(steps.opens.cumsum() - 1))
        self.paths = conform(
            Paths(np.arange(count + 1), stretches, steps.profile, np.ones(count), steps.length)
        )

    def log_chances(self, rates: Array, scores: Array, xp: ModuleType = np) -> Array:
        """Those of the likelihood's observations, if :func:`table_legs` gave these legs."""
        likelihood, people, chain = self._likelihood, self.people, self.people.chain
        hidden = people.rates(rates.reshape((-1, len(chain.copy))), scores, xp)
        matrices = leg_matrices(
            xp, hidden, conform(Legs(chain.origin, chain.destination, len(chain.state), self.paths))
        )
        if people.memory:
            within = people.unselected(scores, xp)
            if likelihood.checked.new_stay:
                within = people.arriving(np.ones((1, people.seen.shape[1])), scores, xp)[0]
            seen = np.eye(len(likelihood.states.order))[chain.state]
            to_seen = (matrices[:, : people.size] @ seen).reshape(
                (people.classes, -1, people.size, seen.shape[1])
            )
            matrices = people.seen.T @ (to_seen * within[:, None, :, None]).sum(axis=0)
        row = likelihood.parts.person[np.unique(likelihood.parts.observation, return_index=True)[1]]
        origin, destination = likelihood.records.known.reshape(-1, 2)[row].T
        return xp.log(matrices[self.leg[row], origin, destination] + 1e-300)


def table_legs(likelihood: PanelLikelihood) -> TableLegs | None:
    """For a table whose states are all certain, and whose people are not followed from an age."""
    known, living = likelihood.records.known, len(likelihood.states.names)
    if not likelihood.visits.counted or likelihood.since is not None or likelihood.parameters:
        return None
    if likelihood.records.indirect or known.min() < 0 or known[::2].max() >= living:
        return None
    legs = TableLegs(likelihood)
    return legs if len(legs.leg) >= ROWS_FOR_A_LEG * len(legs.first) else None
