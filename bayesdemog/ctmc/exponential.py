"""The matrix exponential of a generator, its integral and their adjoint, on plain arrays.

The method is uniformization, with scaling and squaring (Moler and Van Loan 2003). The time is
halved to a time h with Λh ≤ REACH, at which, with R = I + Q/Λ and S = ∫P,

    P(h) = Σ Poisson(n; Λh) Rⁿ        S(h) = Σ Pr[Poisson(Λh) > n] Rⁿ / Λ,

and the result is doubled back by P(2h) = P(h)·P(h) and S(2h) = S(h) + P(h)·S(h). The powers of R
are computed once for all the times that share a generator. Q may be any square matrix, such as one
with births. Tiny entries keep their relative accuracy if Q has no negative entry off its diagonal.

The kernels take ``q`` over (generator, state, state), times ``t``, and each time's generator in
``index``. They give a matrix for each time. :func:`exponential` is their form for NumPy code.
"""

import math

import numpy as np
from numba.extending import register_jitable

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.batch import FEW_STATES, LANES, one_by_one, side_by_side
from bayesdemog.ctmc.uniformization import (
    TIGHT,
    TOLERANCE,
    halvings,
    integral_weights,
    poisson_weights,
    rate_bound,
    series_length,
)

# A time is halved until Λt is at most this.
REACH = 2.0
# A row of R sums to at most this in absolute value. That of a true generator sums to one.
LARGEST_ROW = 3.0


@jit(**TIGHT)
def _add_scaled(factor: float, a: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(a)):
        for j in range(len(a)):
            out[i, j] += factor * a[i, j]


@jit(**TIGHT)
def add_product(factor: float, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out += factor · a @ b, for arrays of any layout. The zeros of ``a`` are skipped."""
    for i in range(out.shape[0]):
        for k in range(a.shape[1]):
            left = factor * a[i, k]
            if left != 0.0:
                for j in range(out.shape[1]):
                    out[i, j] += left * b[k, j]


@jit(**TIGHT)
def _assign(a: np.ndarray, out: np.ndarray) -> None:
    """Copy a matrix. A slice assignment would take far longer to compile, and to run."""
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = a[i, j]


@jit(**TIGHT)
def _square_up(squares: np.ndarray, closed: bool) -> None:
    """From squares[0], fill the rest. A generator is ``closed`` if its rows sum to zero.

    ``squares`` is over (doubling, layer, state, state). Layer 0 holds P(2ˢh), and layer 1, if there
    is one, its integral.
    """
    for s in range(1, len(squares)):
        half, whole = squares[s - 1, 0], squares[s, 0]
        whole.fill(0.0)
        add_product(1.0, half, half, whole)
        # Squaring doubles any rounding error in a row's sum, so a sum of one is restored.
        for i in range(len(whole) if closed else 0):
            factor = 1 / whole[i].sum()
            for j in range(len(whole)):
                whole[i, j] *= factor
        if squares.shape[1] == 2:
            _assign(squares[s - 1, 1], squares[s, 1])
            add_product(1.0, half, squares[s - 1, 1], squares[s, 1])


@jit(**TIGHT)
def _square_up_adjoint(squares: np.ndarray, bar: np.ndarray, spare: np.ndarray) -> None:
    """Turn the adjoint of squares[-1], in ``bar``, into that of squares[0].

    ``bar`` is over (layer, column, row): it is transposed, so that every product runs along rows.
    """
    for s in range(len(squares) - 2, -1, -1):
        spare.fill(0.0)
        add_product(1.0, squares[s, 0], bar[0], spare)
        add_product(1.0, bar[0], squares[s, 0], spare)
        if len(bar) == 2:
            add_product(1.0, squares[s, 1], bar[1], spare)
        _assign(spare, bar[0])
        if len(bar) == 2:
            _assign(bar[1], spare)
            add_product(1.0, spare, squares[s, 0], bar[1])


@jit(**TIGHT)
def _bound(q: np.ndarray, exits: np.ndarray) -> tuple[float, bool]:
    """A positive Λ for any matrix, and whether every row sums to zero. ``exits`` is overwritten."""
    closed = True
    for i in range(len(q)):
        total = size = 0.0
        for j in range(len(q)):
            total += q[i, j]
            size += abs(q[i, j])
        exits[i] = max(abs(q[i, i]), size - abs(q[i, i])) if math.isfinite(size) else np.inf
        closed = closed and abs(total) <= 2e-15 * size
    return rate_bound(exits) or 1.0, closed


@jit(**TIGHT)
def _fill_powers(
    q: np.ndarray, bound: float, x: float, powers: np.ndarray, sums: np.ndarray
) -> int:
    """Fill powers[n] = Rⁿ for the series at Λt = x, and return how many it needs.

    There is room for the longest path between two states. Most entries are reached far sooner, so
    the series ends once a term is within the tolerance of every entry's sum.
    """
    size = len(q)
    for i in range(size):
        for j in range(size):
            powers[0, i, j] = 1.0 if i == j else 0.0
            powers[1, i, j] = powers[0, i, j] + q[i, j] / bound
            sums[i, j] = powers[0, i, j] + x * abs(powers[1, i, j])
    # The adjoint needs terms in which Rⁿ itself is zero: those of a move, and of its derivative.
    weight, least = x, series_length(x, 2)
    for n in range(2, len(powers)):
        powers[n].fill(0.0)
        add_product(1.0, powers[1], powers[n - 1], powers[n])
        weight *= x / n
        settled = n + 1 >= least
        for i in range(size):
            for j in range(size):
                term = weight * abs(powers[n, i, j])
                sums[i, j] += term
                settled = settled and term <= TOLERANCE * sums[i, j]
        if settled:
            return n + 1
    return len(powers)


@jit(inner=True)
def _link_times(index: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Link the times of each generator: first[g], then after[k], until -1."""
    first, after = np.full(count, -1), np.full(len(index), -1)
    for k in range(len(index) - 1, -1, -1):
        after[k] = first[index[k]]
        first[index[k]] = k
    return first, after


@jit(error_model="numpy")
def matrices_and_adjoints(
    q: np.ndarray, t: np.ndarray, index: np.ndarray, integral: bool, cotangent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """P(t[k]) under q[index[k]], or its integral, and the adjoints of q and t in the same pass.

    ``cotangent`` is the adjoint of the first result. If it is empty, the other two are skipped.
    A negative time, or an input that is not finite, gives NaN for that time alone.
    """
    size, layers, backward = q.shape[1], 2 if integral else 1, len(cotangent) > 0
    out = np.full((len(t), size, size), np.nan)
    q_bar, t_bar = np.zeros((len(q) if backward else 0, size, size)), np.full(len(t), np.nan)
    powers = np.empty((series_length(LARGEST_ROW * REACH, size), size, size))
    powers_bar = np.empty_like(powers)
    weights, spare = np.empty((2, len(powers))), np.empty((size, size))
    squares, bar = np.empty((1, layers, size, size)), np.empty((layers, size, size))
    first, after = _link_times(index, len(q))

    for g in range(len(q)):
        if first[g] < 0:
            continue
        bound, closed = _bound(q[g], spare[0])
        longest, k = 0.0, first[g]
        while k >= 0:
            if bound * t[k] > longest:
                longest = min(bound * t[k], REACH)
            k = after[k]
        terms = _fill_powers(q[g], bound, longest, powers, spare)
        if backward:
            powers_bar[:terms].fill(0.0)

        k = first[g]
        while k >= 0:
            top = halvings(bound * t[k], REACH)
            if top >= len(squares):
                squares = np.empty((top + 1, layers, size, size))
            if top >= 0:
                short = math.ldexp(t[k], -top)
                poisson_weights(bound * short, weights[0, :terms])
                if integral:
                    integral_weights(weights[0, :terms], weights[1])
                squares[0].fill(0.0)
                for n in range(terms):
                    _add_scaled(weights[0, n], powers[n], squares[0, 0])
                    if integral:
                        _add_scaled(short * weights[1, n], powers[n], squares[0, 1])
                _square_up(squares[: top + 1], closed)
                _assign(squares[top, layers - 1], out[k])
            if backward and top < 0:
                q_bar[g].fill(np.nan)
            elif backward:
                # d/dt of P is QP, and of the integral it is P.
                _assign(squares[top, 0], spare)
                if not integral:
                    spare.fill(0.0)
                    add_product(1.0, q[g], squares[top, 0], spare)
                bar.fill(0.0)
                t_bar[k] = 0.0
                for i in range(size):
                    for j in range(size):
                        t_bar[k] += cotangent[k, i, j] * spare[i, j]
                        bar[layers - 1, j, i] = cotangent[k, i, j]
                _square_up_adjoint(squares[: top + 1], bar, spare)
                for n in range(1, terms):
                    _add_scaled(weights[0, n], bar[0], powers_bar[n])
                    if integral:
                        _add_scaled(short * weights[1, n], bar[1], powers_bar[n])
            k = after[k]

        if backward:
            # Rⁿ = R·Rⁿ⁻¹, backwards, on transposed adjoints.
            spare.fill(0.0)
            for n in range(terms - 1, 0, -1):
                add_product(1.0, powers[n - 1], powers_bar[n], spare)
                add_product(1.0, powers_bar[n], powers[1], powers_bar[n - 1])
            for i in range(size):
                for j in range(size):
                    q_bar[g, i, j] += spare[j, i] / bound
    return out, q_bar, t_bar


@register_jitable
def matrices(q: np.ndarray, t: np.ndarray, index: np.ndarray, integral: bool) -> np.ndarray:
    """The first result of :func:`matrices_and_adjoints`, by whichever way is quicker."""
    few, none = q.shape[1] <= FEW_STATES, np.empty((0, 0, 0))
    # The powers of a large generator are worth sharing among its times.
    if integral or len(t) < LANES or (not few and len(t) > 4 * len(q)):
        return matrices_and_adjoints(q, t, index, integral, none)[0]
    out = np.empty((len(t), q.shape[1], q.shape[1]))
    flat = out.reshape(len(t), -1)
    done = side_by_side(q, t, index, flat) if few else one_by_one(q, t, index, flat)
    rest = np.flatnonzero(~done)
    if len(rest):
        _scatter(matrices_and_adjoints(q, t[rest], index[rest], integral, none)[0], rest, out)
    return out


@jit
def _scatter(source: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(places)):
        _assign(source[k], out[places[k]])


def exponential(q: np.ndarray, t: np.ndarray | float, integral: bool = False) -> np.ndarray:
    """exp(Qt), or its integral from 0 to t. The batch shapes of ``q`` and ``t`` broadcast."""
    q = np.require(q, float, ["C", "W", "A", "E"])
    batch = q.shape[:-2]
    index, times = np.broadcast_arrays(np.arange(math.prod(batch)).reshape(batch), t)
    flat = q.reshape(-1, *q.shape[-2:])
    out = matrices(flat, times.astype(float).flatten(), index.flatten(), integral)
    return out.reshape(*index.shape, *q.shape[-2:])
