"""Many transition matrices at once, where no gradient is wanted.

This is uniformization with the series rearranged. A = (Q + ΛI)·t has no negative entry, and
P(t) = exp(−Λt)·exp(A). The time is halved until Λt ≤ 1. The series of exp(A) is then summed as a
polynomial in A⁴, in at most seven products (Paterson and Stockmeyer 1973), and squared back up.
Small matrices run side by side in the processor's vector lanes, and large ones use BLAS.

The polynomial has a fixed degree, so each result is checked against the tolerance afterwards. One
that fails, or needs many halvings, or is not a generator's, is left to the general kernel in
``exponential``.
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.uniformization import TIGHT, TOLERANCE, halvings, rate_bound

FEW_STATES, LANES = 8, 64
DEGREE, MOST_HALVINGS = 20, 6
INVERSE_FACTORIAL = 1 / np.cumprod(np.maximum(np.arange(DEGREE + 2.0), 1))
WITH_BLAS = TIGHT | {"allocates": True}


@jit(**WITH_BLAS)
def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray, size: int) -> None:
    """out = a @ b. Matrices are flat, over (row, column, lane). A large one has a single lane."""
    if size > FEW_STATES:
        np.dot(a.reshape(size, size), b.reshape(size, size), out.reshape(size, size))
        return
    for i in range(size):
        for j in range(size):
            here = np.uint64((i * size + j) * LANES)
            for lane in range(LANES):
                out[here + np.uint64(lane)] = 0.0
            for k in range(size):
                left, right = np.uint64((i * size + k) * LANES), np.uint64((k * size + j) * LANES)
                for lane in range(LANES):
                    offset = np.uint64(lane)
                    out[here + offset] += a[left + offset] * b[right + offset]


@jit(**TIGHT)
def _least_entry(x: float, degree: int) -> float:
    """The least entry beside which the terms past this degree are negligible, at Λt = x ≤ 1."""
    return 1.1 * x ** (degree + 1) * INVERSE_FACTORIAL[degree + 1] / TOLERANCE


@jit(**WITH_BLAS)
def _series(work: np.ndarray, size: int, lanes: int, x: float) -> int:
    """From A in the first row of ``work``, leave exp(A) in the fifth. Return the degree."""
    a, second, third, fourth, total, spare = work[0], work[1], work[2], work[3], work[4], work[5]
    _product(a, a, second, size)
    _product(a, second, third, size)
    _product(second, second, fourth, size)
    degree = DEGREE
    while degree > 8 and lanes == 1:
        least, short = _least_entry(x, degree - 4), 0
        for e in range(len(a)):
            short += a[e] + second[e] / 2 + third[e] * INVERSE_FACTORIAL[3] <= least
        if short:
            break
        degree -= 4
    last = INVERSE_FACTORIAL[degree]
    for e in range(len(a)):
        spare[e] = last * fourth[e]
    for n in range(degree - 4, -1, -4):
        c1, c2, c3 = INVERSE_FACTORIAL[n + 1], INVERSE_FACTORIAL[n + 2], INVERSE_FACTORIAL[n + 3]
        for e in range(len(a)):
            total[e] = spare[e] + c3 * third[e] + c2 * second[e] + c1 * a[e]
        for i in range(size):
            for lane in range(lanes):
                total[np.uint64(i * (size + 1) * lanes + lane)] += INVERSE_FACTORIAL[n]
        if n:
            _product(total, fourth, spare, size)
    return degree


@jit(**TIGHT)
def _load(q: np.ndarray, size: int, t: float, a: np.ndarray) -> tuple[float, int]:
    """Write one flat generator's A. Return its Λt and halvings, or NaN if it does not suit."""
    bound = rate_bound(q[:: size + 1])
    top = halvings(bound * t, 1.0)
    if not (0 <= top <= MOST_HALVINGS and t >= 0):
        return np.nan, 0
    t, suits = t / (1 << top), True
    for i in range(size):
        total, negative, diagonal = 0.0, 0, np.uint64(i * (size + 1))
        for j in range(size):
            e = np.uint64(i * size + j)
            a[e], total, negative = q[e] * t, total + q[e], negative + (q[e] < 0)
        a[diagonal] = (q[diagonal] + bound) * t
        suits &= (negative == (q[diagonal] < 0)) & (total <= 1e-12 * bound)
    return (bound * t, top) if suits else (np.nan, 0)


@jit(**TIGHT)
def _finish(total: np.ndarray, x: float, degree: int) -> bool:
    """Turn one matrix's exp(A) into P, and say whether the series was long enough."""
    least, scale, short = _least_entry(x, degree), math.exp(-x), 0
    # If every path between two states is shorter than the series, a zero would stay zero.
    floor = 0.0 if len(total) <= degree**2 else -1.0
    for e in range(len(total)):
        short += (floor < total[e]) & (total[e] <= least)
        total[e] *= scale
    return short == 0 and x >= 0


@jit(**TIGHT)
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for e in range(len(source)):
        target[e] = source[e]


@jit(error_model="numpy")
def side_by_side(q: np.ndarray, t: np.ndarray, index: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Fill out[k] with P(t[k]) under q[index[k]], flat. Return for which k that succeeded."""
    size, flat, done = q.shape[1], q.reshape(len(q), -1), np.zeros(len(t), np.bool_)
    work, x, tops = np.zeros((6, size**2 * LANES)), np.zeros(LANES), np.zeros(LANES, np.int64)
    for first in range(0, len(t), LANES):
        width, highest, total, spare = min(LANES, len(t) - first), 0, work[4], work[5]
        for lane in range(width):
            k = first + lane
            x[lane], tops[lane] = _load(flat[index[k]], size, t[k], work[0, lane::LANES])
            highest = max(highest, tops[lane])
        degree = _series(work, size, np.int64(LANES), 1.0)
        for lane in range(width):
            done[first + lane] = _finish(total[lane::LANES], x[lane], degree)
        for turn in range(highest + 1):
            for lane in range(width):
                if tops[lane] == turn:
                    _copy(total[lane::LANES], out[first + lane])
            if turn < highest:
                _product(total, total, spare, size)
                total, spare = spare, total
    return done


@jit(error_model="numpy")
def one_by_one(q: np.ndarray, t: np.ndarray, index: np.ndarray, out: np.ndarray) -> np.ndarray:
    """The same, for more than a few states."""
    size, flat, done = q.shape[1], q.reshape(len(q), -1), np.zeros(len(t), np.bool_)
    work = np.zeros((6, size**2))
    for k in range(len(t)):
        total, spare = work[4], work[5]
        x, top = _load(flat[index[k]], size, t[k], work[0])
        done[k] = x >= 0 and _finish(total, x, _series(work, size, np.int64(1), x))
        for _ in range(top):
            _product(total, total, spare, size)
            total, spare = spare, total
        _copy(total, out[k])
    return done
