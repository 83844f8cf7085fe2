"""The probability of each last move along one life line, and its adjoint, on plain arrays.

Let p(s) be the people in each state at time s, and h[j] the rate at which a stay in j ends, by any
move or by an exit. A last move from i to j at time s has the density p(s)[i]·Q[i, j]·(the chance of
staying in j from s until the census), as in Schmertmann (1999).

The line is cut into stretches on which the rates are constant. On one of length d, uniformization
with the rate bound Λ gives p(s) = Σ Poisson(n; Λs)·vₙ, with the iterates vₙ = p(0)·(I + Q/Λ)ⁿ. With
r = 1 − h/Λ, the integral over the stretch is then

    ∫ p(s)[i]·exp(−h[j]·(d − s)) ds = Σ vₙ[i]·cₙ[j],      cₙ = Poisson(n + 1; Λd)/Λ + r·cₙ₊₁.

No term is negative. Nearly every move is allowed as a rule, so the step is dense. Abroad is one
more origin, which always holds one person. Each life line is conditioned on survival.

The forward pass is :func:`new_pass`, :func:`propagate`, :func:`add_probabilities` and
:func:`exact_densities`. Their adjoints run in the reverse order.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.uniformization import (
    TIGHT,
    can_sum,
    poisson_weights,
    rate_bound,
    series_length,
)

# The rows of a group's ``parameters``, each over the states: the people at the start who may move,
# and those who never do; the arrivals from abroad in a unit of time; the rate of moving within.
MOBILE, STAYING, ARRIVING, WITHIN = range(4)
# Λd is at least this, so that a stretch in which nobody can move still takes in its arrivals.
LEAST_JUMPS = 1e-3

_ALLOCATING = TIGHT | {"allocates": True}


class Generators(NamedTuple):
    """The shared rates, or their adjoints.

    The last column of ``q`` has the rates of exit. :func:`propagate` writes a group's rates within
    states over its diagonal, and the group's arrivals into its last row.
    """

    q: np.ndarray  # (generator, state + 1, state + 1)
    leaving: np.ndarray  # (generator, state): the rate of all moves and exits from the state


class Points(NamedTuple):
    """A group's exact durations, in rising order. An origin past the last row of q is unknown."""

    duration: np.ndarray
    origin: np.ndarray
    state: np.ndarray
    density: np.ndarray  # or, on the way back, its adjoint


class LinePass(NamedTuple):
    """A line's stretches, earliest first, and what the forward pass leaves for the adjoint."""

    generator: np.ndarray  # (stretch)
    band: np.ndarray  # (stretch): the band of durations in which it lies
    near: np.ndarray  # (stretch): the time from its end until the census
    far: np.ndarray  # (stretch): the time from its start
    ending: np.ndarray  # (stretch, state): h
    bound: np.ndarray  # (stretch): Λ
    rows: np.ndarray  # (stretch + 1): where its terms start in the next three
    poisson: np.ndarray  # (term)
    v: np.ndarray  # (term, state + 1)
    c: np.ndarray  # (term, state): cₙ, times ``after`` at the stretch's end
    integral: np.ndarray  # (stretch, state + 1, state): Σ vₙ ⊗ cₙ
    # (stretch + 1, state): the chance of no move from the stretch's start until the census, times
    # the line's weight, over its survivors
    after: np.ndarray
    survival: np.ndarray  # (state + 1): of those who never move, and then the line's survivors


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
    ending, bound = np.empty((count, size)), np.empty(count)
    rows = np.zeros(count + 1, dtype=np.int64)
    for s in range(count):
        for j in range(size):
            ending[s, j] = rates.leaving[generator[s], j] + parameters[WITHIN, j]
        length = far[s] - near[s]
        bound[s] = max(rate_bound(ending[s]), LEAST_JUMPS / length)
        jumps += bound[s] * length
        # The prior puts someone in every state at the start, so an answer takes only one move.
        terms = series_length(bound[s] * length, 1) if can_sum(jumps, most_jumps) else 0
        rows[s + 1] = rows[s] + terms
    line = LinePass(
        generator,
        band,
        near,
        far,
        ending,
        bound,
        rows,
        np.empty(rows[count]),
        np.empty((rows[count], size + 1)),
        np.zeros((rows[count], size)),
        np.zeros((count, size + 1, size)),
        np.empty((count + 1, size)),
        np.zeros(size + 1),
    )
    return line, can_sum(jumps, most_jumps)


@jit(**_ALLOCATING)
def propagate(rates: Generators, parameters: np.ndarray, line: LinePass) -> None:
    """Carry the people forward to the census, and fill ``poisson``, ``v`` and ``survival``."""
    q, size, rows, v, survival = rates.q, parameters.shape[1], line.rows, line.v, line.survival
    p, following = parameters[MOBILE].copy(), np.zeros(size)
    for s, k in enumerate(line.generator):
        length, bound = line.far[s] - line.near[s], line.bound[s]
        poisson_weights(bound * length, line.poisson[rows[s] : rows[s + 1]])
        for j in range(size):
            q[k, j, j], q[k, size, j] = parameters[WITHIN, j], parameters[ARRIVING, j]
            following[j], p[j] = p[j], 0.0
            survival[j] -= q[k, j, size] * length
        for n in range(rows[s], rows[s + 1]):
            v[n, size], factor = 1.0, 1 / bound if n > rows[s] else 1.0
            for j in range(size):
                v[n, j] = following[j] * factor
                p[j] += line.poisson[n] * v[n, j]
                following[j] = v[n, j] * (bound - line.ending[s, j])
            if n + 1 < rows[s + 1]:
                _add_left(v[n], q[k], following)
    for j in range(size):
        survival[j] = math.exp(survival[j])
        survival[size] += p[j] + parameters[STAYING, j] * survival[j]


@jit(**TIGHT)
def add_probabilities(
    q: np.ndarray,
    parameters: np.ndarray,
    line: LinePass,
    weight: float,
    moved: np.ndarray,
    still: np.ndarray,
) -> None:
    """Fill ``c``, ``integral`` and ``after``, from the census backwards, and add the line's share.

    ``moved`` is over (band, origin, state), and ``still``, for no move, over the states.
    """
    size, rows, c, after = len(still), line.rows, line.c, line.after
    scale = weight / line.survival[size]
    after[-1].fill(scale)
    for s in range(len(line.generator) - 1, -1, -1):
        k, b, step, ending = line.generator[s], line.band[s], 1 / line.bound[s], line.ending[s]
        for j in range(size):
            after[s, j] = after[s + 1, j] * math.exp(-ending[j] * (line.far[s] - line.near[s]))
        for n in range(rows[s + 1] - 2, rows[s] - 1, -1):
            for j in range(size):
                c[n, j] = line.poisson[n + 1] * step * after[s + 1, j]
                c[n, j] += (1 - ending[j] * step) * c[n + 1, j]
        _add_outer(line.v[rows[s] : rows[s + 1] - 1], c[rows[s] :], line.integral[s])
        for i in range(size + 1):
            for j in range(size):
                moved[b, i, j] += q[k, i, j] * line.integral[s, i, j]
    for j in range(size):
        still[j] += parameters[MOBILE, j] * after[0, j]
        still[j] += parameters[STAYING, j] * line.survival[j] * scale


@jit(**_ALLOCATING)
def exact_densities(
    q: np.ndarray,
    line: LinePass,
    points: Points,
    q_bar: np.ndarray,
    v_bar: np.ndarray,
    stay_bar: np.ndarray,
) -> None:
    """Add the line's density at each exact duration or, unless ``v_bar`` is empty, its adjoints.

    ``stay_bar`` is over (stretch, 2, state): the derivatives in the log of ``after`` at the
    stretch's end, and in h.
    """
    v, size, point, weights = line.v, line.c.shape[1], 0, np.empty(len(line.v))
    for s in range(len(line.generator) - 1, -1, -1):
        k, first, terms = line.generator[s], line.rows[s], line.rows[s + 1] - line.rows[s]
        while point < len(points.duration) and points.duration[point] < line.far[s]:
            j, origin, duration = points.state[point], points.origin[point], points.duration[point]
            lag = duration - line.near[s]
            poisson_weights(line.bound[s] * (line.far[s] - duration), weights[:terms])
            stay = line.after[s + 1, j] * math.exp(-line.ending[s, j] * lag)
            for i in range(0 if origin > size else origin, min(origin, size) + 1):
                there = 0.0
                for n in range(terms):
                    there += weights[n] * v[first + n, i]
                if len(v_bar) == 0:
                    points.density[point] += there * q[k, i, j] * stay
                    continue
                pull = stay * points.density[point]
                for n in range(terms):
                    v_bar[first + n, i] += weights[n] * pull * q[k, i, j]
                q_bar[k, i, j] += there * pull
                stay_bar[s, 0, j] += there * pull * q[k, i, j]
                stay_bar[s, 1, j] -= there * pull * q[k, i, j] * lag
            point += 1


@jit(**_ALLOCATING)
def moved_adjoint(
    q: np.ndarray,
    line: LinePass,
    moved_bar: np.ndarray,
    q_bar: np.ndarray,
    v_bar: np.ndarray,
    stay_bar: np.ndarray,
) -> None:
    """Add the adjoints that come from ``moved``, to the arrays of :func:`exact_densities`."""
    size, rows, c = line.c.shape[1], line.rows, line.c
    integral_bar, c_bar, slope = np.empty((size + 1, size)), np.empty(size), np.empty(size)
    for s, k in enumerate(line.generator):
        b, step = line.band[s], 1.0 / line.bound[s]
        for i in range(size + 1):
            for j in range(size):
                integral_bar[i, j] = moved_bar[b, i, j] * q[k, i, j]
                q_bar[k, i, j] += moved_bar[b, i, j] * line.integral[s, i, j]
        slope.fill(0.0)
        for n in range(rows[s + 1] - 2, rows[s] - 1, -1):
            c_bar.fill(0.0)
            _add_left(line.v[n], integral_bar, c_bar)
            _add_right(integral_bar, c[n], v_bar[n])
            for j in range(size):
                # The derivative of cₙ in r follows the same recursion.
                slope[j] = c[n + 1, j] + (1 - line.ending[s, j] * step) * slope[j]
                stay_bar[s, 0, j] += c_bar[j] * c[n, j]
                stay_bar[s, 1, j] -= c_bar[j] * slope[j] * step


@jit(**_ALLOCATING)
def propagate_adjoint(
    q: np.ndarray,
    parameters: np.ndarray,
    line: LinePass,
    still_bar: np.ndarray,
    v_bar: np.ndarray,
    stay_bar: np.ndarray,
    bar: Generators,
    parameters_bar: np.ndarray,
) -> None:
    """Carry all of the line's adjoints back to the rates and the group's parameters."""
    size, rows, v, survival = len(still_bar), line.rows, line.v, line.survival
    survivors_bar, p_bar, staying_bar = 0.0, np.empty(size), np.empty(size)
    for j in range(size):
        # Staying in j through a stretch is part of every earlier last move, and of none.
        parameters_bar[MOBILE, j] += still_bar[j] * line.after[0, j]
        earlier = still_bar[j] * line.after[0, j] * parameters[MOBILE, j]
        for s in range(len(line.generator)):
            stay_bar[s, 1, j] -= (line.far[s] - line.near[s]) * earlier
            earlier += stay_bar[s, 0, j]
        staying_bar[j] = still_bar[j] * line.after[-1, j] * survival[j]
        survivors_bar -= (earlier + staying_bar[j] * parameters[STAYING, j]) / survival[size]
    for j in range(size):
        p_bar[j] = survivors_bar
        staying_bar[j] += survivors_bar * survival[j]
        parameters_bar[STAYING, j] += staying_bar[j]

    scaled = np.empty((len(v), size))  # the adjoint of vₙ, over Λ
    for s in range(len(line.generator) - 1, -1, -1):
        k, step, h_bar = line.generator[s], 1.0 / line.bound[s], stay_bar[s, 1]
        for n in range(rows[s + 1] - 1, rows[s] - 1, -1):
            if n + 1 < rows[s + 1]:
                _add_right(q[k], scaled[n + 1], v_bar[n])
                for j in range(size):
                    v_bar[n, j] += (line.bound[s] - line.ending[s, j]) * scaled[n + 1, j]
                    h_bar[j] -= v[n, j] * scaled[n + 1, j]
            for j in range(size):
                v_bar[n, j] += line.poisson[n] * p_bar[j]
                scaled[n, j] = v_bar[n, j] * step
        _add_outer(v[rows[s] : rows[s + 1] - 1], scaled[rows[s] + 1 :], bar.q[k])
        for j in range(size):
            p_bar[j] = v_bar[rows[s], j]
            bar.leaving[k, j] += h_bar[j]
            length = line.far[s] - line.near[s]
            bar.q[k, j, size] -= length * staying_bar[j] * parameters[STAYING, j]
            parameters_bar[WITHIN, j] += h_bar[j] + bar.q[k, j, j]
            parameters_bar[ARRIVING, j] += bar.q[k, size, j]
            bar.q[k, j, j] = bar.q[k, size, j] = 0.0
    for j in range(size):
        parameters_bar[MOBILE, j] += p_bar[j]
