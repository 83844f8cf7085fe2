"""A table of the matrix series, for a generator that many steps share.

The terms Aₙ = (ΛRT)ⁿ/n! are worked out once, at the length T of the generator's longest step. For
any of its steps, exp(Λt)·P(t) = Σ Aₙ·(t/T)ⁿ is then a polynomial, summed by Horner's rule. That is
quicker than sparse steps when the states are few, since it runs along memory. Matrices are flat.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.panel.arrays import STILL, Panel, PanelAdjoints, PanelModel, jump_matrix
from bayesdemog.ctmc.panel.long_steps import LONG_STEP
from bayesdemog.ctmc.uniformization import INLINED, TIGHT, series, series_adjoint, series_length

# A table pays when there are few states, and enough steps for each of them.
MOST_STATES, STEPS_PER_STATE = 8, 4
MOST_NUMBERS = 4_000_000


class SeriesTable(NamedTuple):
    first_row: np.ndarray  # (generator): where its terms start, or −1 if it has none
    longest: np.ndarray  # (generator): T
    terms: np.ndarray  # (row, state × state)
    terms_bar: np.ndarray


@jit(cache=False, inline="always")
def new_table(panel: Panel, model: PanelModel, pending: np.ndarray) -> SeriesTable:
    """Room for the generators that many steps of the ``pending`` chains use, long steps aside."""
    size, count = model.records.shape[1], len(model.bound)
    uses, longest = np.zeros(count, dtype=np.int64), np.zeros(count)
    for chain in range(len(pending) if size <= MOST_STATES else 0):
        for k in range(panel.first_step[chain], panel.first_step[chain + 1]):
            g, t = panel.generator[k], panel.length[k]
            if pending[chain] and model.bound[g] * t <= LONG_STEP and not panel.kind[k] & STILL:
                uses[g], longest[g] = uses[g] + 1, max(longest[g], t)
    first_row, rows = np.full(count, -1), 0
    for g in range(count):
        if uses[g] >= STEPS_PER_STATE * size and rows * size * size < MOST_NUMBERS:
            first_row[g], rows = rows, rows + series_length(model.bound[g] * longest[g], size - 1)
    shape = rows, size * size
    return SeriesTable(first_row, longest, np.empty(shape), np.zeros(shape))


@jit(**TIGHT)
def tabulate(
    panel: Panel,
    model: PanelModel,
    bar: PanelAdjoints,
    table: SeriesTable,
    vectors: np.ndarray,
    backward: bool,
) -> None:
    """Fill the table or, going ``backward``, carry its adjoint to ``bar``.

    Row i of each Aₙ is a term of the series of a vector that starts in state i. ``vectors`` is room
    for two vectors over the states.
    """
    size = model.records.shape[1]
    for g in range(len(table.first_row)):
        first, t, jumps = table.first_row[g], table.longest[g], jump_matrix(panel, model, g)
        for i in range(size if first >= 0 else 0):
            end, left = first + series_length(model.bound[g] * t, size - 1), i * size
            terms = table.terms[first:end, left : left + size]
            if backward:
                terms_bar = table.terms_bar[first:end, left : left + size]
                series_adjoint(jumps, jump_matrix(panel, bar, g), t, terms, terms_bar, vectors)
            else:
                for j in range(size):
                    terms[0, j] = i == j
                series(jumps, t, terms)


@jit(**INLINED)
def look_up(table: SeriesTable, g: int, t: float, count: int, matrix: np.ndarray) -> None:
    """Fill ``matrix`` with exp(Λt)·P(t) under generator g, from ``count`` terms."""
    first, ratio = table.first_row[g], t / table.longest[g]
    for e in range(len(matrix)):
        matrix[e] = table.terms[np.uint32(first + count - 1), e]
    for n in range(first + count - 2, first - 1, -1):
        term = table.terms[np.uint32(n)]
        for e in range(len(matrix)):
            matrix[e] = matrix[e] * ratio + term[e]


@jit(**INLINED)
def look_up_adjoint(table: SeriesTable, g: int, t: float, count: int, bar: np.ndarray) -> None:
    """From the adjoint of that matrix, add to ``table.terms_bar``."""
    first, ratio, power = table.first_row[g], t / table.longest[g], 1.0
    for n in range(first, first + count):
        term_bar = table.terms_bar[np.uint32(n)]
        for e in range(len(bar)):
            term_bar[e] += bar[e] * power
        power *= ratio
