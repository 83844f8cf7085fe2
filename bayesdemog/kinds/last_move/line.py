"""The probability of each last move along one life line, and its adjoint, on plain arrays.

Let p(s) be the people of one class in each hidden state at time s. A last move from i to j at time
s has the density p(s)[i]·Q[i, j]·(the chance of no move from j until the census), as in Schmertmann
(1999). That chance is exp(T·(the time left))·1. The matrix T has −h[j] on its diagonal, where h[j]
is the rate of leaving j in any way, and beside it the rate of advancing to a stay's next phase.

The line is cut into stretches on which the rates are constant. On one of length d, uniformization
with the rate bound Λ gives p(s) = Σ Poisson(n; Λs)·vₙ, with the iterates vₙ = p(0)·(I + Q/Λ)ⁿ. With
R = I + T/Λ, and the chances a of no move after the stretch, the integral over it is then

    ∫ p(s)[i]·(exp(T·(d − s))·a)[j] ds = Σ vₙ[i]·cₙ[j],      cₙ = Poisson(n + 1; Λd)·a/Λ + R·cₙ₊₁,

and Λ·c₋₁ has the chances of no move from its start. No term is negative. Nearly every move is
allowed as a rule, so the step is dense. Abroad is one more origin, which always holds one person.
Each life line is conditioned on survival, in all its classes together.

The forward pass is :func:`new_pass`, :func:`propagate`, :func:`add_probabilities` and
:func:`exact_densities`. Their adjoints run in the reverse order.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.uniformization import (
    INLINED,
    TIGHT,
    can_sum,
    poisson_weights,
    rate_bound,
    series_length,
)

# The rows of a class's ``parameters`` in one group, each over the hidden states: the people at the
# start, the arrivals from abroad in a unit of time, and the rate of moving within the state.
PRESENT, ARRIVING, WITHIN = range(3)
# Λd is at least this, so that a stretch in which nobody can move still takes in its arrivals.
LEAST_JUMPS = 1e-3

_ALLOCATING = TIGHT | {"allocates": True}


class Generators(NamedTuple):
    """The shared rates, or their adjoints.

    The last column of ``q`` has the rates of exit. :func:`propagate` writes a group's rates within
    states over its diagonal, and the group's arrivals into its last row.
    """

    q: np.ndarray  # (generator, state + 1, state + 1), without the advances
    leaving: np.ndarray  # (generator, state): the rate of all moves, advances and exits
    advance: np.ndarray  # (generator, state): the rate of passing to the next state, as a phase


class Points(NamedTuple):
    """A group's exact durations, in rising order. Each end is a range of hidden states."""

    duration: np.ndarray
    origins: np.ndarray  # (point, 2)
    states: np.ndarray  # (point, 2)
    density: np.ndarray  # or, on the way back, its adjoint


class LinePass(NamedTuple):
    """A line's stretches, earliest first, and what the forward pass leaves for the adjoint."""

    generator: np.ndarray  # (stretch)
    band: np.ndarray  # (stretch): the band of durations in which it lies
    near: np.ndarray  # (stretch): the time from its end until the census
    far: np.ndarray  # (stretch): the time from its start
    staying: np.ndarray  # (stretch, 2, state): the diagonal of R, and the entries beside it
    bound: np.ndarray  # (stretch): Λ
    rows: np.ndarray  # (stretch + 1): where its terms start in the next three
    poisson: np.ndarray  # (term)
    v: np.ndarray  # (term, state + 1)
    c: np.ndarray  # (term, state)
    integral: np.ndarray  # (stretch, state + 1, state): Σ vₙ ⊗ cₙ
    # (stretch + 1, state): the chance of no move from the stretch's start until the census, times
    # the line's weight, over its survivors
    after: np.ndarray


class LineAdjoint(NamedTuple):
    """Those of a ``LinePass``'s arrays."""

    staying: np.ndarray
    v: np.ndarray
    after: np.ndarray


@jit(**TIGHT)
def _add_left(v: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """out += v @ matrix, for as many columns as ``out`` has."""
    for i in range(len(v)):
        factor = v[i]
        for j in range(len(out)):
            out[j] += factor * matrix[i, j]


@jit(**TIGHT)
def _add_right(matrix: np.ndarray, c: np.ndarray, out: np.ndarray) -> None:
    """out += matrix @ c, for as many columns as ``c`` has."""
    for i in range(len(out)):
        total = 0.0
        for j in range(len(c)):
            total += matrix[i, j] * c[j]
        out[i] += total


@jit(**TIGHT)
def _add_outer(v: np.ndarray, c: np.ndarray, out: np.ndarray) -> None:
    """out += Σ v[n] ⊗ c[n]."""
    for n in range(len(v)):
        for i in range(v.shape[1]):
            factor = v[n, i]
            for j in range(c.shape[1]):
                out[i, j] += factor * c[n, j]


@jit(**INLINED)
def _stay(staying: np.ndarray, c: np.ndarray, out: np.ndarray) -> None:
    """out = R @ c."""
    for j in range(len(out)):
        out[j] = staying[0, j] * c[j]
    for j in range(len(out) - 1):
        out[j] += staying[1, j] * c[j + 1]


@jit(**INLINED)
def _stay_adjoint(
    staying: np.ndarray, c: np.ndarray, out_bar: np.ndarray, bar: np.ndarray, c_bar: np.ndarray
) -> None:
    """The adjoint of :func:`_stay`. It adds to ``bar``, which is that of R, and to ``c_bar``."""
    for j in range(len(out_bar)):
        bar[0, j] += out_bar[j] * c[j]
        c_bar[j] += out_bar[j] * staying[0, j]
    for j in range(len(out_bar) - 1):
        bar[1, j] += out_bar[j] * c[j + 1]
        c_bar[j + 1] += out_bar[j] * staying[1, j]


@jit(**_ALLOCATING)
def new_pass(
    rates: Generators,
    parameters: np.ndarray,
    generator: np.ndarray,
    band: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    most_jumps: float,
) -> tuple[LinePass, bool]:
    """Room for a line, and whether its series can be summed: ΣΛd is at most ``most_jumps``."""
    count, size, jumps = len(generator), parameters.shape[1], 0.0
    staying, bound = np.empty((count, 2, size)), np.empty(count)
    rows = np.zeros(count + 1, dtype=np.int64)
    for s in range(count):
        for j in range(size):
            staying[s, 0, j] = rates.leaving[generator[s], j] + parameters[WITHIN, j]
        length = far[s] - near[s]
        bound[s] = max(rate_bound(staying[s, 0]), LEAST_JUMPS / length)
        for j in range(size):
            staying[s, 0, j] = 1 - staying[s, 0, j] / bound[s]
            staying[s, 1, j] = rates.advance[generator[s], j] / bound[s]
        jumps += bound[s] * length
        # The prior puts someone in every state at the start, so an answer takes only one move.
        terms = series_length(bound[s] * length, 1) if can_sum(jumps, most_jumps) else 0
        rows[s + 1] = rows[s] + terms
    line = LinePass(
        generator,
        band,
        near,
        far,
        staying,
        bound,
        rows,
        np.empty(rows[count]),
        np.empty((rows[count], size + 1)),
        np.zeros((rows[count], size)),
        np.zeros((count, size + 1, size)),
        np.empty((count + 1, size)),
    )
    return line, can_sum(jumps, most_jumps)


@jit(**_ALLOCATING)
def propagate(q: np.ndarray, parameters: np.ndarray, line: LinePass) -> float:
    """Carry the people forward to the census, fill ``poisson`` and ``v``, and count who lives."""
    size, rows, v = parameters.shape[1], line.rows, line.v
    p, moving = parameters[PRESENT].copy(), np.empty(size)
    for s, k in enumerate(line.generator):
        length, bound, staying = line.far[s] - line.near[s], line.bound[s], line.staying[s]
        poisson_weights(bound * length, line.poisson[rows[s] : rows[s + 1]])
        for j in range(size):
            q[k, j, j], q[k, size, j] = parameters[WITHIN, j], parameters[ARRIVING, j]
            v[rows[s], j], p[j] = p[j], 0.0
        for n in range(rows[s], rows[s + 1]):
            v[n, size] = 1.0
            for j in range(size):
                p[j] += line.poisson[n] * v[n, j]
            if n + 1 < rows[s + 1]:
                moving.fill(0.0)
                _add_left(v[n], q[k], moving)
                for j in range(size):
                    v[n + 1, j] = v[n, j] * staying[0, j] + moving[j] / bound
                for j in range(size - 1):
                    v[n + 1, j + 1] += v[n, j] * staying[1, j]
    return p.sum()


@jit(**TIGHT)
def add_probabilities(
    q: np.ndarray,
    parameters: np.ndarray,
    line: LinePass,
    scale: float,
    seen: np.ndarray,
    moved: np.ndarray,
    still: np.ndarray,
) -> None:
    """Fill ``c``, ``integral`` and ``after``, from the census backwards, and add the line's share.

    ``scale`` is the line's weight over its survivors. ``moved`` is over (band, origin, state), and
    ``still``, for no move, over the states. ``seen`` has the place in those of each row of q.
    """
    size, rows, c, after = parameters.shape[1], line.rows, line.c, line.after
    after[-1].fill(scale)
    for s in range(len(line.generator) - 1, -1, -1):
        k, b, bound = line.generator[s], line.band[s], line.bound[s]
        for n in range(rows[s + 1] - 2, rows[s] - 1, -1):
            _stay(line.staying[s], c[n + 1], c[n])
            for j in range(size):
                c[n, j] += line.poisson[n + 1] / bound * after[s + 1, j]
        _stay(line.staying[s], c[rows[s]], after[s])
        for j in range(size):
            after[s, j] = after[s, j] * bound + line.poisson[rows[s]] * after[s + 1, j]
        _add_outer(line.v[rows[s] : rows[s + 1] - 1], c[rows[s] :], line.integral[s])
        for i in range(size + 1):
            into = moved[b, seen[i]]
            for j in range(size):
                into[np.uint32(seen[j])] += q[k, i, j] * line.integral[s, i, j]
    for j in range(size):
        still[seen[j]] += parameters[PRESENT, j] * after[0, j]


@jit(**_ALLOCATING)
def exact_densities(
    q: np.ndarray, line: LinePass, points: Points, q_bar: np.ndarray, bar: LineAdjoint
) -> None:
    """Add the line's density at each exact duration or, unless ``bar`` is empty, its adjoints.

    The chances of no move after a moment of a stretch are a Poisson mixture of uₙ = Rⁿ·a.
    """
    v, size, point, back = line.v, line.c.shape[1], 0, len(bar.v) > 0
    before, since = np.empty(len(v)), np.empty(len(v))
    for s in range(len(line.generator) - 1, -1, -1):
        k, first, terms = line.generator[s], line.rows[s], line.rows[s + 1] - line.rows[s]
        u, u_bar = np.empty((terms, size)), np.zeros((terms, size))
        for j in range(size):
            u[0, j] = line.after[s + 1, j]
        for n in range(1, terms):
            _stay(line.staying[s], u[n - 1], u[n])
        while point < len(points.duration) and points.duration[point] < line.far[s]:
            duration = points.duration[point]
            poisson_weights(line.bound[s] * (line.far[s] - duration), before[:terms])
            poisson_weights(line.bound[s] * (duration - line.near[s]), since[:terms])
            for j in range(points.states[point, 0], points.states[point, 1]):
                stay = 0.0
                for n in range(terms):
                    stay += since[n] * u[n, j]
                for i in range(points.origins[point, 0], points.origins[point, 1]):
                    there = 0.0
                    for n in range(terms):
                        there += before[n] * v[first + n, i]
                    if not back:
                        points.density[point] += there * q[k, i, j] * stay
                        continue
                    q_bar[k, i, j] += there * stay * points.density[point]
                    pull = q[k, i, j] * points.density[point]
                    for n in range(terms):
                        bar.v[first + n, i] += before[n] * stay * pull
                        u_bar[n, j] += since[n] * there * pull
            point += 1
        if back:
            for n in range(terms - 1, 0, -1):
                _stay_adjoint(line.staying[s], u[n - 1], u_bar[n], bar.staying[s], u_bar[n - 1])
            for j in range(size):
                bar.after[s + 1, j] += u_bar[0, j]


@jit(**_ALLOCATING)
def probabilities_adjoint(
    q: np.ndarray,
    parameters: np.ndarray,
    line: LinePass,
    seen: np.ndarray,
    moved_bar: np.ndarray,
    still_bar: np.ndarray,
    q_bar: np.ndarray,
    bar: LineAdjoint,
    parameters_bar: np.ndarray,
) -> float:
    """Add the adjoints that come from ``moved`` and ``still``. Return that of the ``scale``."""
    size, rows, c = line.c.shape[1], line.rows, line.c
    integral_bar, c_bar = np.empty((size + 1, size)), np.empty((2, size))
    for j in range(size):
        parameters_bar[PRESENT, j] += still_bar[seen[j]] * line.after[0, j]
        bar.after[0, j] += still_bar[seen[j]] * parameters[PRESENT, j]
    for s, k in enumerate(line.generator):
        b, bound, earlier, own = line.band[s], line.bound[s], c_bar[0], c_bar[1]
        for i in range(size + 1):
            pulls = moved_bar[b, seen[i]]
            for j in range(size):
                integral_bar[i, j] = pulls[np.uint32(seen[j])] * q[k, i, j]
                q_bar[k, i, j] += pulls[np.uint32(seen[j])] * line.integral[s, i, j]
        for j in range(size):
            earlier[j] = bar.after[s, j] * bound
            bar.after[s + 1, j] += line.poisson[rows[s]] * bar.after[s, j]
        for n in range(rows[s], rows[s + 1] - 1):
            own.fill(0.0)
            _stay_adjoint(line.staying[s], c[n], earlier, bar.staying[s], own)
            _add_left(line.v[n], integral_bar, own)
            _add_right(integral_bar, c[n], bar.v[n])
            for j in range(size):
                bar.after[s + 1, j] += line.poisson[n + 1] / bound * own[j]
                earlier[j] = own[j]
    return bar.after[-1].sum()


@jit(**_ALLOCATING)
def propagate_adjoint(
    q: np.ndarray,
    line: LinePass,
    survivors_bar: float,
    bar: LineAdjoint,
    rates_bar: Generators,
    parameters_bar: np.ndarray,
) -> None:
    """Carry all of the line's adjoints back to the rates and the group's parameters."""
    size, rows, v, v_bar = line.c.shape[1], line.rows, line.v, bar.v
    p_bar, scaled = np.full(size, survivors_bar), np.empty((len(v), size))  # v_bar, over Λ
    for s in range(len(line.generator) - 1, -1, -1):
        k, bound, staying, staying_bar = (
            line.generator[s],
            line.bound[s],
            line.staying[s],
            bar.staying[s],
        )
        for n in range(rows[s + 1] - 1, rows[s] - 1, -1):
            if n + 1 < rows[s + 1]:
                _add_right(q[k], scaled[n + 1], v_bar[n])
                for j in range(size):
                    v_bar[n, j] += staying[0, j] * v_bar[n + 1, j]
                    staying_bar[0, j] += v[n, j] * v_bar[n + 1, j]
                for j in range(size - 1):
                    v_bar[n, j] += staying[1, j] * v_bar[n + 1, j + 1]
                    staying_bar[1, j] += v[n, j] * v_bar[n + 1, j + 1]
            for j in range(size):
                v_bar[n, j] += line.poisson[n] * p_bar[j]
                scaled[n, j] = v_bar[n, j] / bound
        _add_outer(v[rows[s] : rows[s + 1] - 1], scaled[rows[s] + 1 :], rates_bar.q[k])
        for j in range(size):
            p_bar[j] = v_bar[rows[s], j]
            rates_bar.leaving[k, j] -= staying_bar[0, j] / bound
            rates_bar.advance[k, j] += staying_bar[1, j] / bound
            parameters_bar[WITHIN, j] += rates_bar.q[k, j, j] - staying_bar[0, j] / bound
            parameters_bar[ARRIVING, j] += rates_bar.q[k, size, j]
            rates_bar.q[k, j, j] = rates_bar.q[k, size, j] = 0.0
    for j in range(size):
        parameters_bar[PRESENT, j] += p_bar[j]
