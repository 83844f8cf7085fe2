"""The chance of each last move along one life line, and its adjoint, on plain arrays.

On a stretch of length d with constant rates, take a speed Λ above every rate of leaving, and the
iterates vₙ = p·(I + Q/Λ)ⁿ. With h[j] the rate at which a stay in j ends, and r = 1 − h/Λ,

    ∫ p(s)[i]·exp(−h[j]·(d − s)) ds = Σ vₙ[i]·cₙ[j],      cₙ = Poisson(n + 1; Λd)/Λ + r·cₙ₊₁.

Times Q[i,j] and the chance of staying in j until the census, that is the chance of a last move
from i to j in this stretch. No term is negative. Each life line is conditioned on survival.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit

# A group's own parameters, each over the states.
MOBILE, STAYING, ARRIVING, WITHIN = range(4)
NEGLIGIBLE = 1e-14

_jit = jit(error_model="numpy", fastmath={"reassoc", "contract"})


class Generators(NamedTuple):
    q: np.ndarray  # its diagonal is moves within a state, and an extra last row is arrivals
    out: np.ndarray  # the rate of leaving each state
    loss: np.ndarray  # the part of that which is exits


class Points(NamedTuple):
    """A group's exact durations, in rising order. An origin past the last row of q is unknown."""

    duration: np.ndarray
    origin: np.ndarray
    state: np.ndarray
    density: np.ndarray  # or, on the way back, its adjoint


class Trail(NamedTuple):
    """A line's stretches, earliest first, and what the forward pass leaves for the adjoint."""

    generator: np.ndarray
    band: np.ndarray
    near: np.ndarray  # the durations at each stretch's ends
    far: np.ndarray
    speed: np.ndarray
    rows: np.ndarray  # where each stretch's terms start in the next three
    poisson: np.ndarray
    v: np.ndarray
    c: np.ndarray  # times the chance of no later move, and the line's weight among survivors
    integral: np.ndarray  # Σ vₙ ⊗ cₙ for each stretch
    after: np.ndarray  # that chance and weight, from each stretch's start, and from the census
    survival: np.ndarray  # of those who never move, and then of everyone


@_jit
def _terms(x: float) -> int:
    if x > 30.0:
        return int(x + 8.5 * math.sqrt(x) + 12.0)
    n, weight = 1, math.exp(-x)
    while n < x + 2.0 or weight > NEGLIGIBLE:
        n += 1
        weight *= x / n
    return n + 1


@_jit
def _poisson(x: float, terms: int, out: np.ndarray) -> None:
    """Where exp(−x) would underflow, start from the mode."""
    first = int(x) if x > 500.0 else 0
    out[first] = math.exp((first * math.log(x) - math.lgamma(first + 1.0) if first else 0.0) - x)
    for n in range(first + 1, terms):
        out[n] = out[n - 1] * (x / n)
    for n in range(first, 0, -1):
        out[n - 1] = out[n] * (n / x)


@_jit
def _add_left(v: np.ndarray, n: int, matrix: np.ndarray, out: np.ndarray) -> None:
    """out += v[n] @ matrix."""
    for i in range(matrix.shape[0]):
        factor = v[n, i]
        for j in range(matrix.shape[1]):
            out[j] += factor * matrix[i, j]


@_jit
def _add_right(matrix: np.ndarray, c: np.ndarray, n: int, out: np.ndarray, row: int) -> None:
    """out[row] += matrix @ c[n]."""
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * c[n, j]
        out[row, i] += total


@_jit
def _add_outer(
    v: np.ndarray, c: np.ndarray, start: int, stop: int, shift: int, out: np.ndarray
) -> None:
    """out += Σ v[n] ⊗ c[n + shift]."""
    for n in range(start, stop):
        right = c[n + shift]
        for i in range(out.shape[0]):
            factor = v[n, i]
            for j in range(out.shape[1]):
                out[i, j] += factor * right[j]


@_jit
def new_trail(
    rates: Generators,
    parameters: np.ndarray,
    generator: np.ndarray,
    band: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    fastest: float,
) -> tuple[Trail, bool]:
    """Room for a line, and whether its rates are slow enough to follow."""
    count, size, moves = len(generator), parameters.shape[1], 0.0
    speed, rows = np.zeros(count), np.zeros(count + 1, dtype=np.int64)
    for s in range(count):
        speed[s] = 1e-3 / (far[s] - near[s])
        for j in range(size):
            ending = rates.out[generator[s], j] + parameters[WITHIN, j]
            speed[s] = max(speed[s], ending) if math.isfinite(ending) else np.inf
        moves += speed[s] * (far[s] - near[s])
        rows[s + 1] = rows[s] + (_terms(speed[s] * (far[s] - near[s])) if moves < fastest else 0)
    terms = rows[count]
    poisson, v, c = np.zeros(terms), np.zeros((terms, size + 1)), np.zeros((terms, size))
    integral, after = np.zeros((count, size + 1, size)), np.zeros((count + 1, size))
    survival = np.zeros(size + 1)
    trail = Trail(generator, band, near, far, speed, rows, poisson, v, c, integral, after, survival)
    return trail, moves < fastest


@_jit
def propagate(rates: Generators, parameters: np.ndarray, trail: Trail) -> None:
    """Fill the iterates and the survival, and put the group's own rates into q."""
    (q, out, loss), size = rates, parameters.shape[1]
    speed, rows, poisson, v, survival = (
        trail.speed,
        trail.rows,
        trail.poisson,
        trail.v,
        trail.survival,
    )
    p, following = parameters[MOBILE].copy(), np.zeros(size)
    for s, k in enumerate(trail.generator):
        length, step = trail.far[s] - trail.near[s], 1.0 / speed[s]
        _poisson(speed[s] * length, rows[s + 1] - rows[s], poisson[rows[s] :])
        for j in range(size):
            q[k, j, j], q[k, size, j] = parameters[WITHIN, j], parameters[ARRIVING, j]
            v[rows[s], j], p[j] = p[j], 0.0
            survival[j] -= loss[k, j] * length
        for n in range(rows[s], rows[s + 1]):
            v[n, size] = 1.0
            for j in range(size):
                p[j] += poisson[n] * v[n, j]
                following[j] = v[n, j] * (speed[s] - out[k, j] - parameters[WITHIN, j])
            if n + 1 < rows[s + 1]:
                _add_left(v, n, q[k], following)
                for j in range(size):
                    v[n + 1, j] = following[j] * step
    for j in range(size):
        survival[j] = math.exp(survival[j])
        survival[size] += p[j] + parameters[STAYING, j] * survival[j]


@_jit
def collect(
    rates: Generators,
    parameters: np.ndarray,
    trail: Trail,
    weight: float,
    moved: np.ndarray,
    still: np.ndarray,
) -> None:
    """Add the line's chances of each last move, and of none, from the census backwards."""
    q, size, rows, c, after = rates.q, parameters.shape[1], trail.rows, trail.c, trail.after
    scale, r = weight / trail.survival[size], np.zeros(size)
    after[-1].fill(scale)
    for s in range(len(trail.generator) - 1, -1, -1):
        k, b, step, integral = (
            trail.generator[s],
            trail.band[s],
            1 / trail.speed[s],
            trail.integral[s],
        )
        for j in range(size):
            ending = rates.out[k, j] + parameters[WITHIN, j]
            r[j] = 1.0 - ending * step
            after[s, j] = after[s + 1, j] * math.exp(-ending * (trail.far[s] - trail.near[s]))
        for n in range(rows[s + 1] - 2, rows[s] - 1, -1):
            for j in range(size):
                c[n, j] = trail.poisson[n + 1] * step * after[s + 1, j] + r[j] * c[n + 1, j]
        _add_outer(trail.v, c, rows[s], rows[s + 1] - 1, 0, integral)
        for i in range(size + 1):
            for j in range(size):
                moved[b, i, j] += q[k, i, j] * integral[i, j]
    for j in range(size):
        still[j] += (
            parameters[MOBILE, j] * after[0, j] + parameters[STAYING, j] * trail.survival[j] * scale
        )


@_jit
def visit_points(
    rates: Generators,
    parameters: np.ndarray,
    trail: Trail,
    points: Points,
    q_bar: np.ndarray,
    v_bar: np.ndarray,
    stay_bar: np.ndarray,
) -> None:
    """Add the line's density at each exact duration or, given room in ``v_bar``, its adjoints.

    ``stay_bar`` has, for each stretch, the derivatives in the log of ``after`` and in h.
    """
    q, v, size, point = rates.q, trail.v, parameters.shape[1], 0
    weights = np.zeros(len(v))
    for s in range(len(trail.generator) - 1, -1, -1):
        k, first, terms = trail.generator[s], trail.rows[s], trail.rows[s + 1] - trail.rows[s]
        while point < len(points.duration) and points.duration[point] < trail.far[s]:
            j, origin = points.state[point], points.origin[point]
            lag = points.duration[point] - trail.near[s]
            _poisson(trail.speed[s] * (trail.far[s] - points.duration[point]), terms, weights)
            stay = trail.after[s + 1, j] * math.exp(
                -(rates.out[k, j] + parameters[WITHIN, j]) * lag
            )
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


@_jit
def collect_adjoint(
    rates: Generators,
    parameters: np.ndarray,
    trail: Trail,
    moved_bar: np.ndarray,
    q_bar: np.ndarray,
    v_bar: np.ndarray,
    stay_bar: np.ndarray,
) -> None:
    """Add the adjoints that come from the chances of last moves, as :func:`visit_points` does."""
    q, size, rows, c = rates.q, parameters.shape[1], trail.rows, trail.c
    pulled, c_bar, slope = np.zeros((size + 1, size)), np.zeros(size), np.zeros(size)
    for s, k in enumerate(trail.generator):
        b, step, integral = trail.band[s], 1.0 / trail.speed[s], trail.integral[s]
        for i in range(size + 1):
            for j in range(size):
                pulled[i, j] = moved_bar[b, i, j] * q[k, i, j]
                q_bar[k, i, j] += moved_bar[b, i, j] * integral[i, j]
        slope.fill(0.0)
        for n in range(rows[s + 1] - 2, rows[s] - 1, -1):
            c_bar.fill(0.0)
            _add_left(trail.v, n, pulled, c_bar)
            _add_right(pulled, c, n, v_bar, n)
            for j in range(size):
                # The derivative of cₙ in r follows the same recursion.
                slope[j] = (
                    c[n + 1, j] + (1 - (rates.out[k, j] + parameters[WITHIN, j]) * step) * slope[j]
                )
                stay_bar[s, 0, j] += c_bar[j] * c[n, j]
                stay_bar[s, 1, j] -= c_bar[j] * slope[j] * step


@_jit
def propagate_adjoint(
    rates: Generators,
    parameters: np.ndarray,
    trail: Trail,
    still_bar: np.ndarray,
    v_bar: np.ndarray,
    stay_bar: np.ndarray,
    bar: Generators,
    parameters_bar: np.ndarray,
) -> None:
    """Carry all of the line's adjoints back to the rates and the group's own parameters."""
    size, rows, v, survival = parameters.shape[1], trail.rows, trail.v, trail.survival
    alive_bar, p_bar, fixed_bar = 0.0, np.zeros(size), np.zeros(size)
    for j in range(size):
        # Staying in j through a stretch is part of every earlier last move, and of none.
        parameters_bar[MOBILE, j] += still_bar[j] * trail.after[0, j]
        earlier = still_bar[j] * trail.after[0, j] * parameters[MOBILE, j]
        for s in range(len(trail.generator)):
            stay_bar[s, 1, j] -= (trail.far[s] - trail.near[s]) * earlier
            earlier += stay_bar[s, 0, j]
        fixed_bar[j] = still_bar[j] * trail.after[-1, j] * survival[j]
        alive_bar -= (earlier + fixed_bar[j] * parameters[STAYING, j]) / survival[size]
    for j in range(size):
        p_bar[j] = alive_bar
        fixed_bar[j] += alive_bar * survival[j]
        parameters_bar[STAYING, j] += fixed_bar[j]

    scaled = np.zeros((len(v), size))
    for s in range(len(trail.generator) - 1, -1, -1):
        k, step, h_bar = trail.generator[s], 1.0 / trail.speed[s], stay_bar[s, 1]
        for n in range(rows[s + 1] - 1, rows[s] - 1, -1):
            if n + 1 < rows[s + 1]:
                _add_right(rates.q[k], scaled, n + 1, v_bar, n)
                for j in range(size):
                    rest = trail.speed[s] - rates.out[k, j] - parameters[WITHIN, j]
                    v_bar[n, j] += rest * scaled[n + 1, j]
                    h_bar[j] -= v[n, j] * scaled[n + 1, j]
            for j in range(size):
                v_bar[n, j] += trail.poisson[n] * p_bar[j]
                scaled[n, j] = v_bar[n, j] * step
        _add_outer(v, scaled, rows[s], rows[s + 1] - 1, 1, bar.q[k])
        for j in range(size):
            p_bar[j] = v_bar[rows[s], j]
            bar.out[k, j] += h_bar[j]
            bar.loss[k, j] -= (trail.far[s] - trail.near[s]) * fixed_bar[j] * parameters[STAYING, j]
            parameters_bar[WITHIN, j] += h_bar[j] + bar.q[k, j, j]
            parameters_bar[ARRIVING, j] += bar.q[k, size, j]
            bar.q[k, j, j] = bar.q[k, size, j] = 0.0
    for j in range(size):
        parameters_bar[MOBILE, j] += p_bar[j]
