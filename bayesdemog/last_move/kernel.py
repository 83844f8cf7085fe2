"""The log-likelihood of the answers to a last-move question and its gradient, on plain arrays.

With S states, an origin is a state, or S (abroad), S + 1 (not stated) or S + 2 (no move).
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.packing import part
from bayesdemog.last_move import line
from bayesdemog.last_move.line import Generators, Points

# The parts of the packed integers, and of the packed reals.
SIZES, ORIGIN, DESTINATION, LINES, STRETCHES, GENERATOR, BAND = range(7)
CELLS, CELL_BAND, CELL_FROM, CELL_TO, POINTS, POINT_FROM, POINT_TO = range(7, 14)
WEIGHT, NEAR, FAR, CELL_COUNT, CELL_SHARE, POINT_COUNT, POINT_AT, PEOPLE, FASTEST = range(9)

_jit = jit(error_model="numpy")


@_jit
def _rising(a: float, n: float) -> tuple[float, float]:
    """log Γ(a + n) − log Γ(a), and its derivative in a. Both stay accurate for a huge a."""
    value = slope = 0.0
    while a < 12.0:
        value -= math.log1p(n / a)
        slope += n / (a * (a + n))
        a += 1.0
    ratio, u, v = math.log1p(n / a), 1.0 / a, 1.0 / (a + n)
    value += (a - 0.5) * ratio + n * math.log(a + n) - n
    value += (v - u) / 12 - (v**3 - u**3) / 360 + (v**5 - u**5) / 1260
    slope += ratio + n * u * v / 2 - (v * v - u * u) / 12 + (v**4 - u**4) / 120
    return value, slope - (v**6 - u**6) / 252


@_jit
def _score(n: float, p: float, concentration: float) -> tuple[float, float, float]:
    """One cell's term, and its derivatives in p and in the concentration (zero for none)."""
    if not p > 1e-300:
        return -np.inf, 0.0, 0.0
    if concentration == 0.0:
        return n * math.log(p), n / p, 0.0
    value, slope = _rising(concentration * p, n)
    return value, slope * concentration, slope * p


@_jit
def _observe(
    g: int,
    integers: np.ndarray,
    reals: np.ndarray,
    excess: float,
    moved: np.ndarray,
    still: np.ndarray,
    moved_bar: np.ndarray,
    still_bar: np.ndarray,
) -> tuple[float, float]:
    """A group's log-likelihood from its cells, and the derivative in the excess variance."""
    cells, band = part(integers, CELLS), part(integers, CELL_BAND)
    source, target = part(integers, CELL_FROM), part(integers, CELL_TO)
    count, share, people = part(reals, CELL_COUNT), part(reals, CELL_SHARE), part(reals, PEOPLE)[g]
    bands, size = len(moved), len(still)
    concentration = people / excess if excess > 0.0 else 0.0
    total = pull = 0.0
    if concentration > 0.0:
        if not concentration < np.inf:
            return -np.inf, 0.0
        value, slope = _rising(concentration, people)
        total, pull = -value, -slope
    for k in range(cells[g], cells[g + 1]):
        j = target[k]
        if source[k] == size + 2:
            value, slope, own = _score(count[k], still[j], concentration)
            still_bar[j] += slope
        else:
            b0, b1 = (0, bands) if band[k] == bands else (band[k], band[k] + 1)
            i0, i1 = (0, size + 1) if source[k] > size else (source[k], source[k] + 1)
            p = 0.0
            for b in range(b0, b1):
                for i in range(i0, i1):
                    p += moved[b, i, j]
            value, slope, own = _score(count[k], share[k] * p, concentration)
            for b in range(b0, b1):
                for i in range(i0, i1):
                    moved_bar[b, i, j] += slope * share[k]
        total += value
        pull += own
    return total, -pull * concentration / excess if excess > 0.0 else 0.0


@_jit
def _no_rates(count: int, size: int) -> Generators:
    return Generators(
        np.zeros((count, size + 1, size)), np.zeros((count, size)), np.zeros((count, size))
    )


@_jit
def evaluate(
    theta: np.ndarray, integers: np.ndarray, reals: np.ndarray, backward: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each group's log-likelihood, their sum's gradient, and the probabilities of the answers.

    ``theta`` holds the rates over (generator, move), the groups' own parameters, and the excess
    variance. The probabilities are over (group, band, origin, state) for those who moved, and
    over (group, state) for the rest; with ``backward``, they are the last group's only.
    The densities of the exact durations come last.
    A group whose rates are too fast to follow has the log-likelihood −∞.
    """
    sizes = part(integers, SIZES)
    size, bands, count, groups = sizes[0], sizes[1], sizes[2], sizes[3]
    origin, destination = part(integers, ORIGIN), part(integers, DESTINATION)
    lines, stretches = part(integers, LINES), part(integers, STRETCHES)
    generator, band = part(integers, GENERATOR), part(integers, BAND)
    weight, near, far = part(reals, WEIGHT), part(reals, NEAR), part(reals, FAR)
    moves, fastest = len(origin), part(reals, FASTEST)[0]
    rates, bar = _no_rates(count, size), _no_rates(count, size)
    for k in range(count):
        for m in range(moves):
            rates.out[k, origin[m]] += theta[k * moves + m]
            if destination[m] < size:
                rates.q[k, origin[m], destination[m]] = theta[k * moves + m]
            else:
                rates.loss[k, origin[m]] += theta[k * moves + m]

    values, gradient = np.zeros(groups), np.zeros(len(theta))
    all_moved = np.zeros((1 if backward else groups, bands, size + 1, size))
    all_still, densities = np.zeros((len(all_moved), size)), np.zeros(len(part(reals, POINT_AT)))
    for g in range(groups):
        at = count * moves + 4 * size * g
        own = theta[at : at + 4 * size].reshape((4, size))
        moved, still = all_moved[g % len(all_moved)], all_still[g % len(all_moved)]
        moved.fill(0.0)
        still.fill(0.0)
        a, b = part(integers, POINTS)[g], part(integers, POINTS)[g + 1]
        source, target = part(integers, POINT_FROM)[a:b], part(integers, POINT_TO)[a:b]
        points = Points(part(reals, POINT_AT)[a:b], source, target, np.zeros(b - a))

        trails = []
        for k in range(lines[g], lines[g + 1]):
            s, t = stretches[k], stretches[k + 1]
            trail, slow = line.new_trail(
                rates, own, generator[s:t], band[s:t], near[s:t], far[s:t], fastest
            )
            if not slow:
                values[g] = -np.inf
                break
            line.propagate(rates, own, trail)
            line.collect(rates, own, trail, weight[k], moved, still)
            if b > a:
                line.visit_points(rates, own, trail, points, bar.q, trail.v[:0], bar.q[:0])
            trails.append(trail)

        moved_bar, still_bar = np.zeros(moved.shape), np.zeros(size)
        value, pull = _observe(g, integers, reals, theta[-1], moved, still, moved_bar, still_bar)
        values[g] += value
        gradient[-1] += pull
        for k, people in enumerate(part(reals, POINT_COUNT)[a:b]):
            densities[a + k] = points.density[k]
            value, points.density[k], _ = _score(people, points.density[k], 0.0)
            values[g] += value
        if not values[g] > -np.inf:
            values[g] = -np.inf
        elif backward:
            own_bar = gradient[at : at + 4 * size].reshape((4, size))
            for trail in trails:
                v_bar, stay_bar = np.zeros(trail.v.shape), np.zeros((len(trail.speed), 2, size))
                if b > a:
                    line.visit_points(rates, own, trail, points, bar.q, v_bar, stay_bar)
                line.collect_adjoint(rates, own, trail, moved_bar, bar.q, v_bar, stay_bar)
                line.propagate_adjoint(rates, own, trail, still_bar, v_bar, stay_bar, bar, own_bar)

    for k in range(count if backward else 0):
        for m in range(moves):
            i, j = origin[m], destination[m]
            gradient[k * moves + m] = bar.out[k, i] + (
                bar.q[k, i, j] if j < size else bar.loss[k, i]
            )
    return values, gradient, all_moved, all_still, densities
