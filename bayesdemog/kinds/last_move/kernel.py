"""The log-likelihood of the answers to a last-move question and its gradient, on plain arrays.

With S states, an origin is a state, or S (abroad), S + 1 (not stated) or S + 2 (no move).
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog._kernels.packing import part
from bayesdemog.ctmc.count_ranges import log_rising, multinomial_ranges
from bayesdemog.kinds.last_move import line
from bayesdemog.kinds.last_move.line import Generators, Points

# The parts of the packed integers, and of the packed reals.
SIZES, ORIGIN, DESTINATION, LINES, STRETCHES, GENERATOR, BAND = range(7)
CELLS, CELL_BAND, CELL_FROM, CELL_TO, POINTS, POINT_FROM, POINT_TO, CENSORED = range(7, 15)
WEIGHT, NEAR, FAR, CELL_COUNT, CELL_SHARE, POINT_COUNT, POINT_AT, PEOPLE, FASTEST = range(9)
# A group's last cells are the CENSORED ones. See ``ctmc.count_ranges`` for the KNOWN people.
CELL_LOWER, CELL_UPPER, KNOWN, RANGES_WEIGHT = range(9, 13)

_jit = jit(error_model="numpy")


@_jit
def _score(n: float, p: float, concentration: float) -> tuple[float, float, float]:
    """One cell's term, and its derivatives in p and in the concentration (zero for none)."""
    if not p > 1e-300:
        return -np.inf, 0.0, 0.0
    if concentration == 0.0:
        return n * math.log(p), n / p, 0.0
    value, slope = log_rising(concentration * p, n)
    return value, slope * concentration, slope * p


@_jit
def _covered(band: int, source: int, bands: int, size: int) -> tuple[int, int, int, int]:
    """The bands and the origins that a mover's answer covers, each as a start and an end."""
    b0, b1 = (0, bands) if band == bands else (band, band + 1)
    i0, i1 = (0, size + 1) if source > size else (source, source + 1)
    return b0, b1, i0, i1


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
    first, end = part(integers, CELLS)[g], part(integers, CELLS)[g + 1]
    band, source = part(integers, CELL_BAND)[first:end], part(integers, CELL_FROM)[first:end]
    target, count = part(integers, CELL_TO)[first:end], part(reals, CELL_COUNT)[first:end]
    share, people = part(reals, CELL_SHARE)[first:end], part(reals, PEOPLE)[g]
    bands, size, known = len(moved), len(still), end - first - part(integers, CENSORED)[g]
    concentration = people / excess if excess > 0.0 else 0.0
    if not concentration < np.inf:
        return -np.inf, 0.0

    p, p_bar = np.zeros(end - first), np.zeros(end - first)
    for k in range(len(p)):
        if source[k] == size + 2:
            p[k] = still[target[k]]
            continue
        b0, b1, i0, i1 = _covered(band[k], source[k], bands, size)
        for b in range(b0, b1):
            for i in range(i0, i1):
                p[k] += share[k] * moved[b, i, target[k]]

    total = pull = counted = 0.0
    for k in range(known):
        value, p_bar[k], by_concentration = _score(count[k], p[k], concentration)
        total, pull, counted = total + value, pull + by_concentration, counted + count[k]
    if known < len(p):
        lower = part(reals, CELL_LOWER)[first + known : end]
        upper = part(reals, CELL_UPPER)[first + known : end]
        reported, value, by_concentration = multinomial_ranges(
            p[known:], lower, upper, part(reals, KNOWN)[g], concentration, p_bar[known:]
        )
        weight = part(reals, RANGES_WEIGHT)[g]
        if weight > 0.0:
            total, pull = total + weight * value, pull + weight * by_concentration
        value, slope, by_concentration = _score(counted, reported, concentration)
        total, pull = total - value, pull - by_concentration
        for k in range(known, len(p)):
            p_bar[k] = weight * p_bar[k] + slope
    elif concentration > 0.0:
        value, slope = log_rising(concentration, people)
        total, pull = total - value, pull - slope

    for k in range(len(p)):
        if source[k] == size + 2:
            still_bar[target[k]] += p_bar[k]
            continue
        b0, b1, i0, i1 = _covered(band[k], source[k], bands, size)
        for b in range(b0, b1):
            for i in range(i0, i1):
                moved_bar[b, i, target[k]] += p_bar[k] * share[k]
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
        parameters = theta[at : at + 4 * size].reshape((4, size))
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
                rates, parameters, generator[s:t], band[s:t], near[s:t], far[s:t], fastest
            )
            if not slow:
                values[g] = -np.inf
                break
            line.propagate(rates, parameters, trail)
            line.collect(rates, parameters, trail, weight[k], moved, still)
            if b > a:
                line.visit_points(rates, parameters, trail, points, bar.q, trail.v[:0], bar.q[:0])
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
            parameters_bar = gradient[at : at + 4 * size].reshape((4, size))
            for trail in trails:
                v_bar, stay_bar = np.zeros(trail.v.shape), np.zeros((len(trail.speed), 2, size))
                if b > a:
                    line.visit_points(rates, parameters, trail, points, bar.q, v_bar, stay_bar)
                line.collect_adjoint(rates, parameters, trail, moved_bar, bar.q, v_bar, stay_bar)
                line.propagate_adjoint(
                    rates, parameters, trail, still_bar, v_bar, stay_bar, bar, parameters_bar
                )

    for k in range(count if backward else 0):
        for m in range(moves):
            i, j = origin[m], destination[m]
            gradient[k * moves + m] = bar.out[k, i] + (
                bar.q[k, i, j] if j < size else bar.loss[k, i]
            )
    return values, gradient, all_moved, all_still, densities
