"""Moving the log rates until the stocks have a given misfit, by Newton's method, on plain arrays.

The misfit g(η) of the log rates η is the log of each expected closing count over the observed one.
Given some directions D, combinations C and a target u, :func:`solve` finds the w for which
C·g(η + D·w) = u. With J the Jacobian of g and K = C·J·D, it also gives log |det K|, and what the
derivatives of both need. That of the log determinant in η is Σ H[o]·(D·K⁻¹·C)[:, o], over the
counts o with the Hessians H[o], and comes from a difference of J. A stretch of a life line bears on
only one closing stock, so one pass serves a state's count in every stock.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float1D, Float2D, Int1D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.exponential import add_product, matrices_and_adjoints
from bayesdemog.ctmc.generators import generators, generators_adjoint
from bayesdemog.ctmc.uniformization import (
    TIGHT,
    JumpMatrix,
    rate_bound,
    series,
    series_adjoint,
    series_length,
)

# Up to so many jumps, a series in one vector is quicker than squaring a matrix.
FEW_JUMPS, MOST_TERMS = 30.0, 80
MOST_STEPS = 60
CLOSE = 1e-5  # a step in the log rates that leaves an error of its square
DIFFERENCE = 1e-6


class Closings(NamedTuple):
    """The life lines that lead to some closing stocks. Flows are as ``generators`` takes them."""

    origin: Int1D
    destination: Int1D
    # For each line:
    stretches: Int1D  # where its own start, with one more entry
    opening: Float2D  # (line, counted state): its people
    # For each stretch:
    stock: Int1D
    generator: Int1D
    length: Float1D
    observed: Float2D  # (stock, counted state): the logs of the counts, or of their shares
    shares: bool


class _Room(NamedTuple):
    """What a line's forward pass leaves for its adjoint, by stretch."""

    terms: np.ndarray  # (stretch, term, state + 1), of which the first has the people at its start
    used: np.ndarray  # how many terms, or zero if it has too many jumps
    stay: np.ndarray  # (stretch, state + 1)
    fading: np.ndarray  # exp(−Λt)
    vectors: np.ndarray  # (5, state + 1), which are spare


@jit(inner=True)
def _room(data: Closings) -> _Room:
    count, size = len(data.length), data.opening.shape[1] + 1
    terms, stay = np.empty((count, MOST_TERMS, size)), np.empty((count, size))
    return _Room(terms, np.empty(count, np.int64), stay, np.empty(count), np.empty((5, size)))


@jit(inner=True, error_model="numpy")
def _by_squaring(
    rates: np.ndarray,
    data: Closings,
    s: int,
    before: np.ndarray,
    after: np.ndarray,
    bar: np.ndarray,
) -> None:
    """Fill ``after`` from ``before``. With room in ``bar``, take ``after`` back as an adjoint."""
    size = len(before)
    q = generators(rates[s : s + 1], data.origin, data.destination, size)
    cotangent = np.empty((1 if len(bar) else 0, size, size))
    for i in range(size * len(cotangent)):
        for j in range(size):
            cotangent[0, i, j] = before[i] * after[j]
    p, q_bar, _ = matrices_and_adjoints(
        q, data.length[s : s + 1].copy(), np.zeros(1, np.int64), np.bool_(False), cotangent
    )
    given = after.copy() if len(bar) else before
    for i in range(size):
        after[i] = 0.0
        for j in range(size):
            after[i] += given[j] * (p[0, i, j] if len(bar) else p[0, j, i])
    if len(bar):
        for m, value in enumerate(generators_adjoint(q_bar, data.origin, data.destination)[0]):
            bar[m] = value


@jit(inner=True, error_model="numpy")
def _closing(
    rates: np.ndarray, data: Closings, room: _Room, states: range, slopes: np.ndarray
) -> np.ndarray:
    """The expected counts over (stock, state), from ``rates`` over (stretch, flow).

    ``slopes`` is over (state, stretch, flow). For the ``states``, it is filled with the derivatives
    in the rates of that count in the stretch's stock.
    """
    origin, destination, size = data.origin, data.destination, data.opening.shape[1]
    terms, stay, closing = room.terms, room.stay, np.zeros(data.observed.shape)
    people, stay_bar, seed, running = (
        room.vectors[0],
        room.vectors[1],
        room.vectors[2:3],
        room.vectors[3:],
    )
    for line in range(len(data.opening)):
        first, end = data.stretches[line], data.stretches[line + 1]
        for i in range(size + 1):
            people[i] = data.opening[line, i] if i < size else 0.0
        for s in range(first, end):
            for i in range(size + 1):
                terms[s, 0, i], stay[s, i] = people[i], 0.0
            for m in range(len(origin)):
                stay[s, origin[m]] += rates[s, m]
            bound = rate_bound(stay[s])
            for i in range(size + 1):
                stay[s, i] = bound - stay[s, i]
            for m in range(len(origin)):
                stay[s, origin[m]] += rates[s, m] if origin[m] == destination[m] else 0.0
            jumps, room.used[s] = bound * data.length[s], 0
            if not jumps <= FEW_JUMPS:
                _by_squaring(rates, data, s, terms[s, 0, :size], people[:size], people[:0])
                continue
            room.used[s], room.fading[s] = (
                min(series_length(jumps, 1), MOST_TERMS),
                math.exp(-jumps),
            )
            matrix = JumpMatrix(origin, destination, rates[s], stay[s])
            series(matrix, data.length[s], terms[s, : room.used[s]])
            for i in range(size):
                for n in range(1, room.used[s]):
                    people[i] += terms[s, n, i]
                people[i] *= room.fading[s]
        for i in range(size):
            closing[data.stock[first], i] += people[i]

        for j in states:
            people.fill(0.0)
            people[j] = 1.0
            for s in range(end - 1, first - 1, -1):
                bar = slopes[j, s]
                if not room.used[s]:
                    _by_squaring(rates, data, s, terms[s, 0, :size], people[:size], bar)
                    continue
                bar.fill(0.0)
                for i in range(size + 1):
                    seed[0, i], stay_bar[i] = people[i] * room.fading[s], 0.0
                matrix = JumpMatrix(origin, destination, rates[s], stay[s])
                pulled = JumpMatrix(origin, destination, bar, stay_bar)
                own = terms[s, : room.used[s]]
                series_adjoint(matrix, pulled, data.length[s], own, seed, running)
                for i in range(size):
                    people[i] = running[0, i]
                for m in range(len(origin)):
                    bar[m] -= stay_bar[origin[m]] if origin[m] != destination[m] else 0.0
    return closing


@jit(inner=True, error_model="numpy")
def _misfit(
    rates: np.ndarray, data: Closings, room: _Room, states: range, slopes: np.ndarray
) -> np.ndarray:
    """As :func:`_closing`, for g in the log rates. A share's slopes need those of every count."""
    size = data.opening.shape[1]
    closing = _closing(rates, data, room, range(size) if data.shares else states, slopes)
    for s, stock in enumerate(data.stock):
        total = closing[stock].sum() if data.shares else 1.0
        for m in range(rates.shape[1]):
            of_total = 0.0
            for j in range(size if data.shares else 0):
                of_total += slopes[j, s, m] / total
            for j in states:
                slopes[j, s, m] = rates[s, m] * (
                    slopes[j, s, m] / (closing[stock, j] + 1e-300) - of_total
                )
    for stock in range(len(closing)):
        total = closing[stock].sum() if data.shares else 1.0
        for j in range(size):
            closing[stock, j] = (
                math.log(closing[stock, j] / total + 1e-300) - data.observed[stock, j]
            )
    return closing.ravel()


@jit(inner=True, error_model="numpy")
def _moved(rates: np.ndarray, change: np.ndarray, data: Closings) -> np.ndarray:
    """The rates over (stretch, flow), after a change in the log of each slot's."""
    flows = len(data.origin)
    moved = np.empty((len(data.length), flows))
    for s, k in enumerate(data.generator):
        for m in range(flows):
            moved[s, m] = rates[k * flows + m] * math.exp(change[k * flows + m])
    return moved


@jit(inner=True)
def _by_slot(slopes: np.ndarray, data: Closings, slots: int) -> np.ndarray:
    """J, over (stock and then state, slot)."""
    size, _, flows = slopes.shape
    jacobian = np.zeros((data.observed.size, slots))
    for j in range(size):
        for s, k in enumerate(data.generator):
            for m in range(flows):
                jacobian[data.stock[s] * size + j, k * flows + m] += slopes[j, s, m]
    return jacobian


@jit(error_model="numpy")
def linearise(rates: np.ndarray, data: Closings) -> tuple[np.ndarray, np.ndarray]:
    """g, and its slopes over (state, stretch, flow)."""
    size = data.opening.shape[1]
    slopes, own = (
        np.empty((size, len(data.length), len(data.origin))),
        _moved(rates, 0 * rates, data),
    )
    return _misfit(own, data, _room(data), range(size), slopes), slopes


@jit(**TIGHT)
def _eliminate(a: np.ndarray) -> float:
    """Gauss-Jordan, with pivoting, on a square matrix and its right-hand sides. Return log |det|.

    A library's solver would raise an error for a singular matrix, as no kernel may.
    """
    log_det = 0.0
    for k in range(len(a)):
        best = k
        for i in range(k + 1, len(a)):
            best = i if abs(a[i, k]) > abs(a[best, k]) else best
        pivot = a[best, k]
        log_det += math.log(abs(pivot))
        for j in range(k, a.shape[1]):
            a[best, j], a[k, j] = a[k, j], a[best, j] / pivot
        for i in range(len(a)):
            factor = a[i, k]
            if i != k and factor != 0.0:
                for j in range(k, a.shape[1]):
                    a[i, j] -= factor * a[k, j]
    return log_det


@jit(inner=True)
def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b, which is quick if ``a`` is mostly zeros."""
    out = np.zeros((len(a), b.shape[1]))
    add_product(1.0, a, b, out)
    return out


@jit(error_model="numpy")
def solve(
    rates: Float1D, directions: Float2D, target: Float1D, combinations: Float2D, data: Closings
) -> tuple[Float1D]:
    """w, log |det K|, its derivative in η, K⁻¹ and K⁻¹·C·J, one after another in a vector.

    ``directions`` is Dᵀ. If there is no solution, the log determinant is ∞ and the rest is zero.
    A step is damped by asinh, since the misfit grows as the exponential of a log rate.
    """
    (count, slots), size, room = directions.shape, data.opening.shape[1], _room(data)
    packed, by_slot = np.zeros(count + 1 + slots + count * (count + slots)), directions.T.copy()
    slopes = np.empty((size, len(data.length), len(data.origin)))
    w, step, system = np.zeros((1, count)), np.zeros(count), np.empty((count, count + 1))
    reach, packed[count] = np.array([np.abs(row).max() for row in directions]), np.inf
    last, settled = np.inf, False
    for _ in range(MOST_STEPS):
        own = _moved(rates, _product(w, directions)[0], data)
        gaps = (
            target
            - _product(combinations, _misfit(own, data, room, range(size), slopes).reshape(-1, 1))[
                :, 0
            ]
        )
        distance = math.sqrt((gaps**2).sum())
        if not distance < 2 * last + 1e-6:
            step /= 2
            w[0] -= step
            continue
        combined = _product(combinations, _by_slot(slopes, data, slots))
        k = _product(combined, by_slot)
        for i in range(count):
            system[i, count] = gaps[i]
            for j in range(count):
                system[i, j] = k[i, j]
        _eliminate(system)
        last, settled = distance, True
        for i in range(count):
            step[i] = math.asinh(system[i, count] * reach[i]) / reach[i]
            w[0, i] += step[i]
            settled = settled and abs(step[i] * reach[i]) < CLOSE
        if settled:
            break
    if not settled:
        return (packed,)

    both = np.hstack((k, np.eye(count)))
    log_det, inverse = _eliminate(both), both[:, count:].copy()
    along = _product(_product(inverse, combinations).T.copy(), directions)  # over (count, slot)
    bend, nearby, flows = np.zeros(slots), np.empty(slopes.shape), len(data.origin)
    for j in range(size):
        displaced, small = own.copy(), DIFFERENCE / (np.abs(along[j::size]).max() + 1e-300)
        for s, g in enumerate(data.generator):
            for m in range(flows):
                displaced[s, m] *= 1 + small * along[data.stock[s] * size + j, g * flows + m]
        _misfit(displaced, data, room, range(j, j + 1), nearby)
        for s, g in enumerate(data.generator):
            for m in range(flows):
                bend[g * flows + m] += (nearby[j, s, m] - slopes[j, s, m]) / small
    parts = w[0], np.full(1, log_det), bend, inverse.ravel(), _product(inverse, combined).ravel()
    found = np.concatenate(parts)
    return (found if np.isfinite(found).all() else packed,)


@jit
def solve_adjoint(
    rates: Float1D,
    directions: Float2D,
    target: Float1D,
    combinations: Float2D,
    data: Closings,
    packed_bar: Float1D,
) -> tuple[Float1D, Float2D, Float1D]:
    """Nothing: :func:`solution` carries the derivatives, so that none of the work is repeated."""
    return np.zeros(len(rates)), np.zeros(directions.shape), np.zeros(len(target))


@jit
def solution(
    rates: Float1D, directions: Float2D, target: Float1D, packed: Float1D
) -> tuple[Float1D]:
    """w and then log |det K|, as functions of the first three arguments."""
    return (packed[: len(target) + 1].copy(),)


@jit(error_model="numpy")
def solution_adjoint(
    rates: Float1D, directions: Float2D, target: Float1D, packed: Float1D, bar: Float1D
) -> tuple[Float1D, Float2D, Float1D, Float1D]:
    """By the implicit function theorem."""
    count, slots = directions.shape
    logs_bar, rest = bar[count] * packed[count + 1 : count + 1 + slots], packed[count + 1 + slots :]
    inverse, response = (
        rest[: count**2].reshape(count, count),
        rest[count**2 :].reshape(count, slots),
    )
    w_bar = (bar[:count] + _product(directions, logs_bar.reshape(-1, 1))[:, 0]).reshape(1, -1)
    logs_bar -= _product(w_bar, response)[0]
    directions_bar = bar[count] * response + np.outer(packed[:count], logs_bar)
    return logs_bar / rates, directions_bar, _product(w_bar, inverse)[0], np.zeros(len(packed))
