"""The matrix exponential of a generator, its integral and their adjoint, on plain arrays.

With a speed Λ no smaller than any exit rate, R = I + Q/Λ has no negative entry, and

    P(t) = Σ Poisson(n; Λt) Rⁿ        ∫P = Σ Pr[Poisson(Λt) > n] Rⁿ / Λ.

Nothing is subtracted, so tiny probabilities keep their relative accuracy. A long time is
halved until Λt ≤ REACH, and the result is doubled back. The powers of R are computed once
for all the times that share a generator.
"""

import math

import numpy as np
from numba.extending import register_jitable

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.batch import FEW_STATES, LANES, one_by_one, side_by_side

REACH = 2.0
# Terms beyond the longest path between two states: REACH^32 / 32! is below 1e-25.
SPARE_TERMS = 32
NEGLIGIBLE = 1e-17


@jit
def _add_product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out += a @ b, skipping the zeros of a."""
    size = len(a)
    for i in range(size):
        for k in range(size):
            factor = a[i, k]
            if factor != 0.0:
                for j in range(size):
                    out[i, j] += factor * b[k, j]


@jit
def _add_scaled(factor: float, a: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(a)):
        for j in range(len(a)):
            out[i, j] += factor * a[i, j]


@jit
def _assign(a: np.ndarray, out: np.ndarray) -> None:
    out.fill(0.0)
    _add_scaled(1.0, a, out)


@jit
def _speed(q: np.ndarray) -> tuple[float, bool]:
    """Λ (NaN if an entry is not finite), and whether every row sums to zero."""
    speed, closed = 0.0, True
    for i in range(len(q)):
        total = size = 0.0
        for j in range(len(q)):
            total += q[i, j]
            size += abs(q[i, j])
        if not math.isfinite(size):
            return np.nan, False
        speed = max(speed, abs(q[i, i]), size - abs(q[i, i]))
        closed = closed and abs(total) <= 2e-15 * size
    return (speed if speed > 0.0 else 1.0), closed


@jit
def _halvings(x: float) -> int:
    """How often Λt must be halved, or -1 if it is negative or not finite."""
    if not 0.0 <= x < np.inf:
        return -1
    return 0 if x <= REACH else math.ceil(math.log2(x / REACH))


@jit
def _fill_powers(
    q: np.ndarray, speed: float, x: float, powers: np.ndarray, work: np.ndarray
) -> int:
    """Fill powers[n] = Rⁿ until no entry of the series at Λt = x changes. Return how many."""
    size = len(q)
    for i in range(size):
        for j in range(size):
            powers[0, i, j] = 1.0 if i == j else 0.0
            powers[1, i, j] = powers[0, i, j] + q[i, j] / speed
            work[i, j] = powers[0, i, j] + x * abs(powers[1, i, j])
    weight = x
    for n in range(2, len(powers)):
        powers[n].fill(0.0)
        _add_product(powers[1], powers[n - 1], powers[n])
        weight *= x / n
        settled = True
        for i in range(size):
            for j in range(size):
                term = weight * abs(powers[n, i, j])
                work[i, j] += term
                settled = settled and term <= NEGLIGIBLE * work[i, j]
        # The weight must be small too: the adjoint needs terms in which Rⁿ itself is zero.
        if settled and weight <= NEGLIGIBLE * x:
            return n + 1
    return len(powers)


@jit
def poisson_weights(x: float, terms: int, at: np.ndarray, over: np.ndarray) -> None:
    """Fill at[n] = Poisson(n; x) and over[n] = Pr[Poisson(x) > n] / x, for n < terms."""
    at[0] = math.exp(-x)
    for n in range(1, terms):
        at[n] = at[n - 1] * x / n
    tail = 0.0
    for n in range(terms - 1, -1, -1):
        tail += at[n] / (n + 1)
        over[n] = tail


@jit
def _rescale_rows(a: np.ndarray, total: float) -> None:
    for i in range(len(a)):
        factor = total / a[i].sum()
        for j in range(len(a)):
            a[i, j] *= factor


@jit
def _square_up(
    powers: np.ndarray, weights: np.ndarray, step: float, closed: bool, ladder: np.ndarray
) -> None:
    """Fill ladder[s, 0] = P(2ˢ·step) and, if the ladder has room, ladder[s, 1] = its integral."""
    ladder.fill(0.0)
    integral = ladder.shape[1] == 2
    for n in range(len(powers)):
        _add_scaled(weights[0, n], powers[n], ladder[0, 0])
        if integral:
            _add_scaled(step * weights[1, n], powers[n], ladder[0, 1])
    for s in range(1, len(ladder)):
        _add_product(ladder[s - 1, 0], ladder[s - 1, 0], ladder[s, 0])
        if closed:
            # Squaring doubles any rounding error in a row's sum.
            _rescale_rows(ladder[s, 0], 1.0)
        if integral:
            _assign(ladder[s - 1, 1], ladder[s, 1])
            _add_product(ladder[s - 1, 0], ladder[s - 1, 1], ladder[s, 1])


@jit
def _square_up_adjoint(ladder: np.ndarray, bar: np.ndarray, work: np.ndarray) -> None:
    """Carry the transposed adjoints in ``bar`` from the ladder's top to its foot."""
    for s in range(len(ladder) - 2, -1, -1):
        work.fill(0.0)
        _add_product(ladder[s, 0], bar[0], work)
        _add_product(bar[0], ladder[s, 0], work)
        if len(bar) == 2:
            _add_product(ladder[s, 1], bar[1], work)
        _assign(work, bar[0])
        if len(bar) == 2:
            _assign(bar[1], work)
            _add_product(work, ladder[s, 0], bar[1])


@jit
def _chain_times(index: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Link the times of each generator: first[g], then after[k], until -1."""
    first, after = np.full(count, -1), np.full(len(index), -1)
    for k in range(len(index) - 1, -1, -1):
        after[k] = first[index[k]]
        first[index[k]] = k
    return first, after


@jit
def sweep(
    q: np.ndarray, t: np.ndarray, index: np.ndarray, integral: bool, cotangent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """P(t[k]) under q[index[k]], or its integral, and the adjoints of q and t in the same pass.

    With an empty ``cotangent`` the adjoints are skipped. A negative time, or an input that is
    not finite, gives NaN. A double allows at most 1,023 halvings, which bounds the work.
    """
    size, layers, backward = q.shape[1], 2 if integral else 1, len(cotangent) > 0
    out = np.full((len(t), size, size), np.nan)
    q_bar, t_bar = np.zeros((len(q) if backward else 0, size, size)), np.full(len(t), np.nan)
    powers = np.empty((size + SPARE_TERMS, size, size))
    powers_bar = np.empty_like(powers)
    weights, work = np.empty((2, len(powers))), np.empty((size, size))
    ladder, bar = np.empty((1, layers, size, size)), np.empty((layers, size, size))
    first, after = _chain_times(index, len(q))

    for g in range(len(q)):
        if first[g] < 0:
            continue
        speed, closed = _speed(q[g])
        longest, k = 0.0, first[g]
        while k >= 0:
            if speed * t[k] > longest:
                longest = min(speed * t[k], REACH)
            k = after[k]
        terms = _fill_powers(q[g], speed, longest, powers, work)
        if backward:
            powers_bar.fill(0.0)

        k = first[g]
        while k >= 0:
            top = _halvings(speed * t[k])
            if top >= len(ladder):
                ladder = np.empty((top + 1, layers, size, size))
            if top >= 0:
                step = math.ldexp(t[k], -top)
                poisson_weights(speed * step, terms, weights[0], weights[1])
                _square_up(powers[:terms], weights, step, closed, ladder[: top + 1])
                _assign(ladder[top, layers - 1], out[k])
            if backward and top < 0:
                q_bar[g].fill(np.nan)
            elif backward:
                # d/dt of P is QP, and of the integral it is P.
                _assign(ladder[top, 0], work)
                if not integral:
                    work.fill(0.0)
                    _add_product(q[g], ladder[top, 0], work)
                bar.fill(0.0)
                t_bar[k] = 0.0
                for i in range(size):
                    for j in range(size):
                        t_bar[k] += cotangent[k, i, j] * work[i, j]
                        bar[layers - 1, j, i] = cotangent[k, i, j]
                _square_up_adjoint(ladder[: top + 1], bar, work)
                for n in range(1, terms):
                    _add_scaled(weights[0, n], bar[0], powers_bar[n])
                    if integral:
                        _add_scaled(step * weights[1, n], bar[1], powers_bar[n])
            k = after[k]

        if backward:
            # Rⁿ = R·Rⁿ⁻¹, backwards, on transposed adjoints.
            work.fill(0.0)
            for n in range(terms - 1, 0, -1):
                _add_product(powers[n - 1], powers_bar[n], work)
                _add_product(powers_bar[n], powers[1], powers_bar[n - 1])
            for i in range(size):
                for j in range(size):
                    q_bar[g, i, j] += work[j, i] / speed
    return out, q_bar, t_bar


@register_jitable
def matrices(q: np.ndarray, t: np.ndarray, index: np.ndarray, integral: bool) -> np.ndarray:
    """The first result of :func:`sweep`, by whichever way is quicker."""
    few, none = q.shape[1] <= FEW_STATES, np.empty((0, 0, 0))
    # The powers of a large generator are worth sharing among its times.
    if integral or len(t) < LANES or (not few and len(t) > 4 * len(q)):
        return sweep(q, t, index, integral, none)[0]
    out = np.empty((len(t), q.shape[1], q.shape[1]))
    flat = out.reshape(len(t), -1)
    done = side_by_side(q, t, index, flat) if few else one_by_one(q, t, index, flat)
    rest = np.flatnonzero(~done)
    if len(rest):
        fallback = sweep(q, t[rest], index[rest], integral, none)[0]
        _scatter(fallback, rest, out)
    return out


@jit
def _scatter(fallback: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(places)):
        _assign(fallback[k], out[places[k]])


def exponential(q: np.ndarray, t: np.ndarray | float, integral: bool = False) -> np.ndarray:
    """exp(Qt), or its integral from 0 to t. The batch shapes of ``q`` and ``t`` broadcast."""
    q = np.require(q, float, ["C", "W", "A", "E"])
    batch = q.shape[:-2]
    index, times = np.broadcast_arrays(np.arange(math.prod(batch)).reshape(batch), t)
    flat = q.reshape(-1, *q.shape[-2:])
    out = matrices(flat, times.astype(float).flatten(), index.flatten(), integral)
    return out.reshape(*index.shape, *q.shape[-2:])
