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


class _ForwardPass(NamedTuple):
    """What the forward pass over one chain leaves for the backward pass, for each of its steps."""

    terms: np.ndarray  # (step, term, state): term 0 is v, and one more step holds the last v
    counts: np.ndarray  # (step): the number of terms
    matrices: np.ndarray  # (step, state × state): the step's matrix, if it was looked up
    reached: np.ndarray  # (step, state): the vector at the step's end, before its record
    scales: np.ndarray  # (step): one over the record's probability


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
    table, vectors = lookup.new_table(panel, model, pending), np.empty((3, size))
    lookup.tabulate(panel, model, bar, table, vectors, np.bool_(False))
    long = long_steps.exponentiate(panel, model, pending)
    kept = _ForwardPass(
        np.empty((steps + 1, series_length(long_steps.LONG_STEP, size - 1), size)),
        np.empty(steps, dtype=np.int64),
        np.empty((steps, size * size)),
        np.empty((steps, size)),
        np.empty(steps),
    )
    for chain in range(len(pending)):
        if pending[chain]:
            values[chain] = _forward(panel, model, chain, table, long, kept)
            if backward and values[chain] > -np.inf:
                _backward(panel, model, bar, chain, table, long, kept, vectors)
    if backward:
        lookup.tabulate(panel, model, bar, table, vectors, np.bool_(True))
        long_steps.exponentiate_adjoint(panel, bar, long)


@jit(**TIGHT)
def _forward(
    panel: Panel,
    model: PanelModel,
    chain: int,
    table: lookup.SeriesTable,
    long: long_steps.LongSteps,
    kept: _ForwardPass,
) -> float:
    """One chain's log-likelihood."""
    first, size, value = panel.first_step[chain], model.records.shape[1], 0.0
    for i in range(size):
        kept.terms[0, 0, i] = model.records[panel.opening[chain], i]
    for s in range(panel.first_step[chain + 1] - first):
        k, v, reached, matrix = first + s, kept.terms[s, 0], kept.reached[s], kept.matrices[s]
        g, t = panel.generator[k], panel.length[k]
        x = model.bound[g] * t

        if panel.kind[k] & STILL:
            # One state holds all of v, and is kept with probability exp(−exit rate·t).
            for i in range(size):
                reached[i] = v[i]
                value -= model.exits[g, i] * t if v[i] > 0 else 0.0
        elif long.place[k] >= 0:
            _times_matrix(v, long.matrices[long.place[k]], size + 1, reached)
        else:
            value -= x
            kept.counts[s] = count = series_length(x, size - 1)
            if table.first_row[g] >= 0:
                lookup.look_up(table, g, t, count, matrix)
                _times_matrix(v, matrix, size, reached)
            else:
                series(jump_matrix(panel, model, g), t, kept.terms[s, :count])
                reached.fill(0.0)
                for n in range(count):
                    for i in range(size):
                        reached[i] += kept.terms[s, n, i]

        following = kept.terms[s + 1, 0]
        probability = observe(panel, model, k, reached, following)
        if not probability > LEAST_PROBABILITY:
            return -np.inf
        value += math.log(probability)
        kept.scales[s] = 1 / probability
        for i in range(size):
            following[i] *= kept.scales[s]
    return value


@jit(**TIGHT)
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

    ``v_bar`` is the algorithm's scaled backward variable, times that weight.
    """
    first, size, weight = panel.first_step[chain], model.records.shape[1], model.weight[chain]
    v_bar, reached_bar = vectors[0], vectors[2]
    v_bar.fill(weight)
    for s in range(panel.first_step[chain + 1] - first - 1, -1, -1):
        k, v, matrix, count = first + s, kept.terms[s, 0], kept.matrices[s], kept.counts[s]
        g, t = panel.generator[k], panel.length[k]
        for i in range(size):
            v_bar[i] *= kept.scales[s]
        observe_adjoint(panel, model, bar, k, kept.reached[s], v_bar, reached_bar)

        if panel.kind[k] & STILL:
            for i in range(size):
                v_bar[i] = reached_bar[i]
                bar.stay[g, i] += weight * t if v[i] > 0 else 0.0
        elif long.place[k] >= 0:
            matrix, matrix_bar = long.matrices[long.place[k]], long.matrices_bar[long.place[k]]
            _times_matrix_adjoint(v, matrix, size + 1, reached_bar, v_bar, matrix_bar)
        elif table.first_row[g] >= 0:
            _times_matrix_adjoint(v, matrix, size, reached_bar, v_bar, matrix)
            lookup.look_up_adjoint(table, g, t, count, matrix)
        else:
            # Every term has the adjoint of their sum, vectors[2]. That of v comes in vectors[0].
            jumps, jumps_bar = jump_matrix(panel, model, g), jump_matrix(panel, bar, g)
            series_adjoint(jumps, jumps_bar, t, kept.terms[s][:count], vectors[2:], vectors)
    for i in range(size):
        bar.records[panel.opening[chain], i] += v_bar[i]


@jit(**INLINED)
def _times_matrix(v: np.ndarray, matrix: np.ndarray, width: int, out: np.ndarray) -> None:
    """out = v @ matrix, for the first len(v) states of a flat matrix of this width."""
    for j in range(len(v)):
        out[j] = 0.0
    for i in range(len(v)):
        for j in range(len(v)):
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
    """Fill ``v_bar`` and ``matrix_bar``, which may be ``matrix`` itself."""
    for i in range(len(v)):
        total = 0.0
        for j in range(len(v)):
            e = np.uint32(i * width + j)
            total, matrix_bar[e] = total + matrix[e] * out_bar[j], v[i] * out_bar[j]
        v_bar[i] = total
