"""Steps with many jumps, whose matrices come from the general exponential, by squaring.

The work of a series grows as Λt, and that of squaring as log Λt. Squaring stays accurate at any Λt
only if the rows can be restored to a sum of one. So a move that would have been dated leads here to
one more state, which absorbs, and which the recursion does not read.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.exponential import matrices_and_adjoints
from bayesdemog.ctmc.generators import generators
from bayesdemog.ctmc.panel.arrays import STILL, Panel, PanelAdjoints, PanelModel

# Above this Λt, squaring is the cheaper.
LONG_STEP = 40.0


class LongSteps(NamedTuple):
    """The exponential's arguments and results. ``q`` has only the generators of long steps."""

    place: np.ndarray  # (step): its place among the long ones, or −1
    row: np.ndarray  # (generator): its place in q, or −1
    q: np.ndarray  # (row, state + 1, state + 1)
    length: np.ndarray  # (long step)
    q_row: np.ndarray  # (long step): its row of q
    matrices: np.ndarray  # (long step, (state + 1) × (state + 1)): P(t)
    matrices_bar: np.ndarray


@jit(cache=False, inline="always")
def exponentiate(panel: Panel, model: PanelModel, pending: np.ndarray) -> LongSteps:
    """Find the long steps of the ``pending`` chains, and work out their matrices all at once."""
    place, row = np.full(len(panel.length), -1), np.full(len(model.bound), -1)
    length, index = np.empty(len(place)), np.empty(len(place), dtype=np.int64)
    moves, size, count, rows = len(panel.origin), model.records.shape[1], 0, 0
    rates = np.empty((len(row), 2 * moves))  # of each move as an unseen one, and as a dated one
    for chain in range(len(pending)):
        for k in range(panel.first_step[chain], panel.first_step[chain + 1]):
            g, t = panel.generator[k], panel.length[k]
            if pending[chain] and model.bound[g] * t > LONG_STEP and not panel.kind[k] & STILL:
                if row[g] < 0:
                    for m in range(moves):
                        rates[rows, m] = model.jump[g, m]
                        rates[rows, moves + m] = model.rates[g, m] - model.jump[g, m]
                    row[g], rows = rows, rows + 1
                place[k], length[count], index[count], count = count, t, row[g], count + 1
    origin, destination = np.empty(2 * moves, dtype=np.int64), np.full(2 * moves, size)
    for m in range(moves):
        origin[m] = origin[moves + m] = panel.origin[m]
        destination[m] = panel.destination[m]
    q = generators(rates[:rows], origin, destination, size + 1)
    length, index, flat = length[:count], index[:count], (count, (size + 1) ** 2)
    matrices = matrices_and_adjoints(q, length, index, np.bool_(False), q[:0])[0]
    return LongSteps(place, row, q, length, index, matrices.reshape(flat), np.zeros(flat))


@jit(cache=False, inline="always")
def exponentiate_adjoint(panel: Panel, bar: PanelAdjoints, long: LongSteps) -> None:
    """Carry ``long.matrices_bar`` back to ``bar``."""
    cotangent = long.matrices_bar.reshape((len(long.length), *long.q.shape[1:]))
    q_bar = matrices_and_adjoints(long.q, long.length, long.q_row, np.bool_(False), cotangent)[1]
    for g in range(len(long.row)):
        if long.row[g] >= 0:
            for i in range(bar.stay.shape[1]):
                bar.stay[g, i] += q_bar[long.row[g], i, i]
            for m in range(len(panel.origin)):
                bar.jump[g, m] += q_bar[long.row[g], panel.origin[m], panel.destination[m]]
