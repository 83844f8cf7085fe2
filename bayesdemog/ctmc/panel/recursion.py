"""The scaled forward-backward algorithm (Rabiner 1989), one chain at a time.

The forward pass holds the probability of each state given the records so far, v. For each step it

1. carries v to the step's end, v·P(t);
2. weights that by the step's record;
3. divides it by its sum, which is the record's probability given the earlier ones.

The logs of those sums add up to the log-likelihood. The backward pass is the adjoint of the same
three stages, from the last step to the first.

As a rule, v·P(t) = exp(−Λt)·Σ v·(ΛRt)ⁿ/n! is summed on the vector itself, which costs one pass over
the allowed moves for each term. The factor exp(−Λt) goes straight into the log-likelihood. The
whole matrix P(t) is formed only where that is cheaper: see ``lookup`` and ``long_steps``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.panel import long_steps, lookup
from bayesdemog.ctmc.panel.arrays import STILL, Panel, PanelAdjoints, PanelModel, jump_matrix
from bayesdemog.ctmc.panel.records import observe, observe_adjoint
from bayesdemog.ctmc.uniformization import INLINED, TIGHT, series, series_adjoint, series_length

# A record that is less likely than this is impossible, since its reciprocal could overflow.
LEAST_PROBABILITY = 1e-300
# The steps' sums are multiplied together while they stay within this factor of one, to save logs.
SAFE_PRODUCT = 1e100
# A step with no record is left unscaled, until such steps' Λt add up to this.
MOST_UNSCALED = 100.0
# A step's v·P(t) is v itself, or comes from a matrix, the table's sums or terms, or its own series.
# One that is crossed is whole and unscaled, among so few states that its loops are written out.
KEPT, LONG, WHOLE, LOOKED_UP, SUMMED, CROSSED = range(6)
FEW_STATES = 4


class _ForwardPass(NamedTuple):
    """What the forward pass over one chain leaves for the backward pass, for each of its steps."""

    ways: np.ndarray  # (step)
    v: np.ndarray  # (step, state), with one more step for the last v
    terms: np.ndarray  # (step, term, state): of the series, if it was summed
    counts: np.ndarray  # (step): the number of those terms, or else of the allowed states
    allowed: np.ndarray  # (step, state): as `lookup.allowed_states` lists them
    powers: np.ndarray  # (step, term)
    entries: np.ndarray  # (step, state × state): those that were looked up, in their order
    reached: np.ndarray  # (step, state): the vector at the step's end, before its record
    scales: np.ndarray  # (step): one over the record's probability, or zero if it is unscaled


@jit(cache=False, inline="always")
def evaluate(
    panel: Panel,
    model: PanelModel,
    bar: PanelAdjoints,
    values: np.ndarray,
    pending: np.ndarray,
    backward: bool,
) -> None:
    """Write the ``values`` of the chains that are still ``pending``, and add to ``bar``."""
    size, steps = model.records.shape[1], 0
    for chain in range(len(pending)):
        if pending[chain]:
            steps = max(steps, panel.first_step[chain + 1] - panel.first_step[chain])
    if steps == 0:
        return
    room = series_length(long_steps.LONG_STEP, size - 1) + lookup.WIDTH
    kept = _ForwardPass(
        np.empty(steps, dtype=np.int64),
        np.empty((steps + 1, size)),
        np.empty((steps + 1, room, size)),
        np.empty(steps, dtype=np.int64),
        np.empty((steps, size), dtype=np.uint32),
        np.empty((steps, room)),
        np.empty((steps, size * size)),
        np.empty((steps, size)),
        np.empty(steps),
    )
    table, vectors = lookup.new_table(panel, model, pending), np.empty((3, size))
    lookup.tabulate(panel, model, bar, table, kept.terms, vectors, np.bool_(False))
    long = long_steps.exponentiate(panel, model, pending)
    _chains(panel, model, bar, values, pending, backward, table, long, kept, vectors)
    if backward:
        lookup.tabulate(panel, model, bar, table, kept.terms, vectors, np.bool_(True))
        long_steps.exponentiate_adjoint(panel, bar, long)


@jit(**TIGHT)
def _chains(
    panel: Panel,
    model: PanelModel,
    bar: PanelAdjoints,
    values: np.ndarray,
    pending: np.ndarray,
    backward: bool,
    table: lookup.SeriesTable,
    long: long_steps.LongSteps,
    kept: _ForwardPass,
    vectors: np.ndarray,
) -> None:
    """The loop is here, since passing all these arrays can take longer than a short chain does."""
    for chain in range(len(pending)):
        if pending[chain]:
            values[chain] = _forward(panel, model, chain, table, long, kept)
            if backward and values[chain] > -np.inf:
                _backward(panel, model, bar, chain, table, long, kept, vectors)


@jit(**INLINED)
def _way(
    panel: Panel,
    model: PanelModel,
    k: int,
    s: int,
    table: lookup.SeriesTable,
    long: long_steps.LongSteps,
    kept: _ForwardPass,
) -> int:
    """The cheapest for step k, which is step s of its chain."""
    g, size = panel.generator[k], model.records.shape[1]
    if panel.kind[k] & STILL:
        return KEPT
    if long.place[k] >= 0:
        return LONG
    if table.first_row[g] < 0:
        return SUMMED
    if panel.length[k] == table.longest[g]:
        return WHOLE
    kept.counts[s], held = lookup.allowed_states(panel, model, k, kept.allowed[s]), 0
    for i in range(size):
        held += kept.v[s, i] != 0
    few = held * kept.counts[s] <= 2 * lookup.WIDTH * (size + len(panel.origin))
    return LOOKED_UP if few else SUMMED


@jit(**INLINED)
def _forward(
    panel: Panel,
    model: PanelModel,
    chain: int,
    table: lookup.SeriesTable,
    long: long_steps.LongSteps,
    kept: _ForwardPass,
) -> float:
    """One chain's log-likelihood."""
    first, size, value, product = panel.first_step[chain], model.records.shape[1], 0.0, 1.0
    unscaled = 0.0
    for i in range(size):
        kept.v[0, i] = model.records[panel.opening[chain], i]
    for s in range(panel.first_step[chain + 1] - first):
        k, v, following = first + s, kept.v[s], kept.v[s + 1]
        g, t = panel.generator[k], panel.length[k]
        x, row = model.bound[g] * t, table.first_row[g]
        unrecorded = panel.record[k] < 0 and unscaled + x < MOST_UNSCALED
        if (
            unrecorded
            and size <= FEW_STATES
            and row >= 0
            and t == table.longest[g]
            and not panel.kind[k]
        ):
            kept.ways[s], value, unscaled = CROSSED, value - x, unscaled + x
            _cross(kept.v, s, table.sums, row)
            continue
        kept.ways[s] = way = _way(panel, model, k, s, table, long, kept)
        passes = unrecorded and way >= WHOLE
        reached, unscaled = (following, unscaled + x) if passes else (kept.reached[s], 0.0)

        if way == WHOLE:
            value -= x
            _times_matrix(v, table.sums[row:], size, reached)
        elif way == LOOKED_UP:
            value -= x
            powers, done = kept.powers[s, : table.counts[g]], 0
            lookup.fill_powers(t / table.longest[g], powers)
            reached.fill(0.0)
            for i in range(size):
                for place in range(kept.counts[s] if v[i] != 0 else 0):
                    j = kept.allowed[s, place]
                    kept.entries[s, done] = entry = lookup.look_up(
                        table, row + i * size + j, powers
                    )
                    reached[j], done = reached[j] + v[i] * entry, done + 1
        elif way == SUMMED:
            value -= x
            kept.counts[s] = count = series_length(x, size - 1)
            for i in range(size):
                kept.terms[s, 0, i], reached[i] = v[i], 0.0
            series(jump_matrix(panel, model, g), t, kept.terms[s, :count])
            for n in range(count):
                for i in range(size):
                    reached[i] += kept.terms[s, n, i]
        elif way == LONG:
            _times_matrix(v, long.matrices[long.place[k]], size + 1, reached)
        else:
            # One state holds all of v, and is kept with probability exp(−exit rate·t).
            for i in range(size):
                reached[i] = v[i]
                value -= model.exits[g, i] * t if v[i] > 0 else 0.0

        if passes:
            kept.scales[s] = 0.0
            continue
        probability = observe(panel, model, k, reached, following)
        if not probability > LEAST_PROBABILITY:
            return -np.inf
        if 1 / SAFE_PRODUCT < product * probability < SAFE_PRODUCT:
            product *= probability
        else:
            value += math.log(probability)
        kept.scales[s] = scale = 1 / probability
        for i in range(size):
            following[i] *= scale
    return value + math.log(product)


@jit(**INLINED)
def _backward(
    panel: Panel,
    model: PanelModel,
    bar: PanelAdjoints,
    chain: int,
    table: lookup.SeriesTable,
    long: long_steps.LongSteps,
    kept: _ForwardPass,
    vectors: np.ndarray,
) -> None:
    """Add the adjoint of the last call to :func:`_forward`, times the chain's weight, to ``bar``.

    ``v_bar`` is the algorithm's scaled backward variable, times that weight. It is right only in
    the states that the person may be in, and no others bear on the gradient.
    """
    first, size, weight = panel.first_step[chain], model.records.shape[1], model.weight[chain]
    v_bar, reached_bar = vectors[0], vectors[2]
    v_bar.fill(weight)
    for s in range(panel.first_step[chain + 1] - first - 1, -1, -1):
        k, v, way = first + s, kept.v[s], kept.ways[s]
        g, t = panel.generator[k], panel.length[k]
        row = table.first_row[g]
        if way == CROSSED:
            _cross_adjoint(kept.v, s, table, row, v_bar)
            continue
        scale = kept.scales[s]
        if scale > 0:
            for i in range(size):
                v_bar[i] *= scale
            observe_adjoint(panel, model, bar, k, kept.reached[s], v_bar, reached_bar)
        else:
            for i in range(size):
                reached_bar[i] = v_bar[i]

        if way == WHOLE:
            sums, sums_bar = table.sums[row:], table.sums_bar[row:]
            _times_matrix_adjoint(v, sums, size, reached_bar, v_bar, sums_bar)
        elif way == LOOKED_UP:
            powers, done = kept.powers[s, : table.counts[g]], 0
            for i in range(size):
                total = 0.0
                for place in range(kept.counts[s] if v[i] != 0 else 0):
                    j = kept.allowed[s, place]
                    total, done = total + kept.entries[s, done] * reached_bar[j], done + 1
                    lookup.look_up_adjoint(table, row + i * size + j, powers, v[i] * reached_bar[j])
                v_bar[i] = total
        elif way == SUMMED:
            # Every term has the adjoint of their sum, vectors[2]. That of v comes in vectors[0].
            jumps, jumps_bar = jump_matrix(panel, model, g), jump_matrix(panel, bar, g)
            terms = kept.terms[s, : kept.counts[s]]
            series_adjoint(jumps, jumps_bar, t, terms, vectors[2:], vectors)
        elif way == LONG:
            matrix, matrix_bar = long.matrices[long.place[k]], long.matrices_bar[long.place[k]]
            _times_matrix_adjoint(v, matrix, size + 1, reached_bar, v_bar, matrix_bar)
        else:
            for i in range(size):
                v_bar[i] = reached_bar[i]
                bar.stay[g, i] += weight * t if v[i] > 0 else 0.0
    for i in range(size):
        bar.records[panel.opening[chain], i] += v_bar[i]


@jit(**INLINED)
def _cross(v: np.ndarray, s: int, sums: np.ndarray, row: int) -> None:
    """v[s + 1] = v[s] @ the flat matrix from ``row`` on. Loops of fixed length are unrolled."""
    size = v.shape[1]
    for j in range(FEW_STATES):
        if j < size:
            total = 0.0
            for i in range(FEW_STATES):
                if i < size:
                    total += v[np.uint32(s), i] * sums[np.uint32(row + i * size + j)]
            v[np.uint32(s + 1), j] = total


@jit(**INLINED)
def _cross_adjoint(
    v: np.ndarray, s: int, table: lookup.SeriesTable, row: int, v_bar: np.ndarray
) -> None:
    """Carry ``v_bar`` back over that step, and add to the table's adjoint."""
    size = v.shape[1]
    after = v_bar[0], v_bar[1], v_bar[min(2, size - 1)], v_bar[size - 1]
    for i in range(FEW_STATES):
        if i < size:
            total, held = 0.0, v[np.uint32(s), i]
            for j in range(FEW_STATES):
                if j < size:
                    e = np.uint32(row + i * size + j)
                    total += table.sums[e] * after[j]
                    table.sums_bar[e] += held * after[j]
            v_bar[i] = total


@jit(**INLINED)
def _times_matrix(v: np.ndarray, matrix: np.ndarray, width: int, out: np.ndarray) -> None:
    """out = v @ matrix, for the first len(v) states of a flat matrix of this width."""
    for j in range(len(v)):
        out[j] = 0.0
    for i in range(len(v)):
        for j in range(len(v) if v[i] != 0 else 0):
            out[j] += v[i] * matrix[np.uint32(i * width + j)]


@jit(**INLINED)
def _times_matrix_adjoint(
    v: np.ndarray,
    matrix: np.ndarray,
    width: int,
    out_bar: np.ndarray,
    v_bar: np.ndarray,
    matrix_bar: np.ndarray,
) -> None:
    """Fill ``v_bar`` where v is not zero, and add to ``matrix_bar``."""
    for i in range(len(v)):
        total = 0.0
        for j in range(len(v) if v[i] != 0 else 0):
            e = np.uint32(i * width + j)
            total += matrix[e] * out_bar[j]
            matrix_bar[e] += v[i] * out_bar[j]
        v_bar[i] = total
