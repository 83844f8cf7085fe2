"""A table of the matrix series, for a generator that many steps share.

The terms Aₙ = (ΛRT)ⁿ/n! are worked out once, at the length T of the generator's longest step. For
any of its steps, each entry of exp(Λt)·P(t) = Σ Aₙ·(t/T)ⁿ is then one dot product along memory.
Only those entries are worked out that lead from a state that the person may be in to one that the
step's record allows. A step of length T, such as a whole year of age, takes the sum of the terms.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.panel.arrays import (
    ENTRY,
    STILL,
    Panel,
    PanelAdjoints,
    PanelModel,
    jump_matrix,
)
from bayesdemog.ctmc.panel.long_steps import LONG_STEP
from bayesdemog.ctmc.uniformization import INLINED, TIGHT, series, series_adjoint, series_length

STEPS_PER_STATE = 2  # from which a table pays
MOST_ENTRIES = 100_000  # of all the generators' matrices
WIDTH = 4  # the terms that the processor multiplies at once


class SeriesTable(NamedTuple):
    """Its rows are the entries of each generator's flat matrix."""

    first_row: np.ndarray  # (generator): where its entries start, or −1 if it has none
    longest: np.ndarray  # (generator): T
    counts: np.ndarray  # (generator): of its terms, as a multiple of `WIDTH`
    terms: np.ndarray  # (row, term)
    terms_bar: np.ndarray
    sums: np.ndarray  # (row)
    sums_bar: np.ndarray


@jit(cache=False, inline="always")
def new_table(panel: Panel, model: PanelModel, pending: np.ndarray) -> SeriesTable:
    """Room for the generators that many steps of the ``pending`` chains use, long steps aside."""
    size, count = model.records.shape[1], len(model.bound)
    uses, longest = np.zeros(count, dtype=np.int64), np.zeros(count)
    for chain in range(len(pending)):
        for k in range(panel.first_step[chain], panel.first_step[chain + 1] * pending[chain]):
            g, t = panel.generator[k], panel.length[k]
            if model.bound[g] * t <= LONG_STEP and not panel.kind[k] & STILL:
                uses[g], longest[g] = uses[g] + 1, max(longest[g], t)
    first_row, counts, rows, most = np.full(count, -1), np.zeros(count, dtype=np.int64), 0, 0
    for g in range(count):
        if uses[g] >= STEPS_PER_STATE * size and rows + size * size <= MOST_ENTRIES:
            counts[g] = -(-series_length(model.bound[g] * longest[g], size - 1) // WIDTH) * WIDTH
            first_row[g], rows, most = rows, rows + size * size, max(most, counts[g])
    terms, terms_bar = np.empty((rows, most)), np.zeros((rows, most))
    return SeriesTable(first_row, longest, counts, terms, terms_bar, np.empty(rows), np.zeros(rows))


@jit(**TIGHT)
def tabulate(
    panel: Panel,
    model: PanelModel,
    bar: PanelAdjoints,
    table: SeriesTable,
    work: np.ndarray,
    vectors: np.ndarray,
    backward: bool,
) -> None:
    """Fill the table or, going ``backward``, carry its adjoint to ``bar``.

    Row i of each Aₙ is a term of the series of a vector that starts in state i. ``work`` is room
    for two such series, and ``vectors`` for two vectors over the states.
    """
    size = model.records.shape[1]
    for g in range(len(table.first_row)):
        t, jumps = table.longest[g], jump_matrix(panel, model, g)
        terms, terms_bar = work[0, : table.counts[g]], work[1, : table.counts[g]]
        for i in range(size if table.first_row[g] >= 0 else 0):
            first = table.first_row[g] + i * size
            if backward:
                for j in range(size):
                    for n in range(len(terms)):
                        terms[n, j] = table.terms[first + j, n]
                        terms_bar[n, j] = table.terms_bar[first + j, n] + table.sums_bar[first + j]
                series_adjoint(jumps, jump_matrix(panel, bar, g), t, terms, terms_bar, vectors)
                continue
            for j in range(size):
                terms[0, j] = i == j
            series(jumps, t, terms)
            for j in range(size):
                total = 0.0
                for n in range(len(terms)):
                    table.terms[first + j, n] = terms[n, j]
                    total += terms[n, j]
                table.sums[first + j] = total


@jit(**INLINED)
def allowed_states(panel: Panel, model: PanelModel, k: int, allowed: np.ndarray) -> int:
    """List the states in which step k can end, just before its record. Return their number."""
    record, count = panel.record[k], 0
    for j in range(model.records.shape[1]):
        allowed[count] = j
        if record < 0:
            count += 1
        elif panel.kind[k] & ENTRY:
            count += model.exits[panel.generator[k], j] != 0
        else:
            count += model.records[record, j] != 0
    return count


@jit(**INLINED)
def fill_powers(ratio: float, powers: np.ndarray) -> None:
    """(t/T)ⁿ, for a multiple of ``WIDTH`` terms."""
    square = ratio * ratio
    a, b, c, d, stride = 1.0, ratio, square, square * ratio, square * square
    for n in range(0, len(powers), WIDTH):
        powers[n], powers[n + 1], powers[n + 2], powers[n + 3] = a, b, c, d
        a, b, c, d = a * stride, b * stride, c * stride, d * stride


@jit(**INLINED)
def look_up(table: SeriesTable, row: int, powers: np.ndarray) -> float:
    """One entry of exp(Λt)·P(t)."""
    total = 0.0
    for n in range(len(powers)):
        total += table.terms[np.uint32(row), n] * powers[n]
    return total


@jit(**INLINED)
def look_up_adjoint(table: SeriesTable, row: int, powers: np.ndarray, entry_bar: float) -> None:
    """From the adjoint of that entry, add to ``table.terms_bar``."""
    for n in range(len(powers)):
        table.terms_bar[np.uint32(row), n] += entry_bar * powers[n]
