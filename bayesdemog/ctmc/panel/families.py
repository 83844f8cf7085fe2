"""Families: one-step chains that differ only in their lengths, and so share one series.

Let v be the opening record, T the longest length, and u[i] the probability of the closing record
for someone who reaches the step's end in state i. A chain of length t has the likelihood

    exp(−Λt) · Σ aₙ·(t/T)ⁿ,        aₙ = v·(ΛRT)ⁿ·u / n!.

The coefficients cost one series for the whole family, and each chain only a polynomial.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.panel.arrays import (
    GRADIENT,
    STILL,
    VALUES,
    Panel,
    PanelAdjoints,
    PanelModel,
    jump_matrix,
)
from bayesdemog.ctmc.panel.records import observe_adjoint
from bayesdemog.ctmc.uniformization import (
    SAFE_EXPONENT,
    TIGHT,
    series,
    series_adjoint,
    series_length,
)

SMALLEST_FAMILY = 4
# The polynomials of this many chains are summed side by side.
CHUNK = 64


class _FamilyWork(NamedTuple):
    terms: np.ndarray  # (2, term, state): v·(ΛRT)ⁿ/n!, and its adjoint
    coefficients: np.ndarray  # (2, term): aₙ, and its adjoint
    chunk: np.ndarray  # (2, CHUNK)
    vectors: np.ndarray  # (3, state)


@jit(cache=False, inline="always")
def evaluate(
    panel: Panel,
    model: PanelModel,
    bar: PanelAdjoints,
    values: np.ndarray,
    pending: np.ndarray,
    wanted: int,
) -> None:
    """Write the ``values`` of the chains in large families, add to ``bar``, and tick them off.

    The terms grow as exp(Λt), so chains that are long enough to overflow stay ``pending``.
    """
    size = model.records.shape[1]
    room = series_length(SAFE_EXPONENT, size - 1)
    work = _FamilyWork(
        np.empty((2, room, size)), np.empty((2, room)), np.empty((2, CHUNK)), np.empty((3, size))
    )
    for family in range(len(panel.first_chain) - 1):
        first = end = panel.first_chain[family]
        last, k = panel.first_chain[family + 1], panel.first_step[first]
        if last - first < SMALLEST_FAMILY or panel.kind[k] & STILL:
            continue
        bound = model.bound[panel.generator[k]]
        while end < last and bound * panel.length[k + end - first] <= SAFE_EXPONENT:
            pending[end], end = False, end + 1
        if end > first:
            _family(panel, model, bar, first, values[first:end], work, wanted)


@jit(**TIGHT)
def _family(
    panel: Panel,
    model: PanelModel,
    bar: PanelAdjoints,
    first: int,
    values: np.ndarray,
    work: _FamilyWork,
    wanted: int,
) -> None:
    """The chains from ``first`` on, forward and back, as many as there are ``values``."""
    k, opening, size = panel.first_step[first], panel.opening[first], model.records.shape[1]
    g, lengths = panel.generator[k], panel.length[k : k + len(values)]
    jumps, count = (
        jump_matrix(panel, model, g),
        series_length(model.bound[g] * lengths[-1], size - 1),
    )
    terms, terms_bar = work.terms[0, :count], work.terms[1, :count]
    a, a_bar = work.coefficients[0], work.coefficients[1]
    u, u_bar, ones = work.vectors[0], work.vectors[1], work.vectors[2]

    for i in range(size):
        terms[0, i], u_bar[i], ones[i] = model.records[opening, i], 0.0, 1.0
    series(jumps, lengths[-1], terms)
    # The record's probability is linear in the vector that is reached, so u is its gradient. With
    # zeros for that vector, nothing is added to ``bar``.
    observe_adjoint(panel, model, bar, k, u_bar, ones, u)
    for n in range(count):
        a[n] = a_bar[n] = 0.0
        for i in range(size):
            a[n] += terms[n, i] * u[i]
    weight = model.weight[first:]
    _polynomials(a, a_bar, model.bound[g], size, lengths, weight, values, work.chunk, wanted)
    if not wanted & GRADIENT:
        return

    for i in range(size):
        for n in range(count):
            terms_bar[n, i] = a_bar[n] * u[i]
            u_bar[i] += a_bar[n] * terms[n, i]
    observe_adjoint(panel, model, bar, k, u_bar, ones, u)
    series_adjoint(jumps, jump_matrix(panel, bar, g), lengths[-1], terms, terms_bar, work.vectors)
    for i in range(size):
        bar.records[opening, i] += work.vectors[0, i]


@jit(**TIGHT)
def _polynomials(
    a: np.ndarray,
    a_bar: np.ndarray,
    bound: float,
    size: int,
    lengths: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    chunk: np.ndarray,
    wanted: int,
) -> None:
    """Write each chain's log-likelihood, by Horner's rule, and add to the coefficients' adjoint."""
    ratio, total = chunk[0], chunk[1]
    for start in range(0, len(lengths), CHUNK):
        width = min(CHUNK, len(lengths) - start)
        count = series_length(bound * lengths[start + width - 1], size - 1)
        for c in range(width):
            ratio[c], total[c] = lengths[start + c] / lengths[-1], 0.0
        for n in range(count - 1, -1, -1):
            coefficient = a[n]
            for c in range(width):
                total[c] = total[c] * ratio[c] + coefficient
        for c in range(width if wanted & VALUES else 0):
            values[start + c] = math.log(total[c]) - bound * lengths[start + c]
        if not wanted & GRADIENT:
            continue
        # Each total gives way to its adjoint, which is then multiplied by the ratio's powers.
        for c in range(width):
            total[c] = weight[start + c] / total[c] if weight[start + c] else 0.0
        for n in range(count):
            gathered = 0.0
            for c in range(width):
                gathered += total[c]
                total[c] *= ratio[c]
            a_bar[n] += gathered
