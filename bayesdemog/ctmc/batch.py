"""Many transition matrices at once, where no gradient is wanted.

A = (Q + ΛI)·t has no negative entry, and P(t) = exp(−Λt)·exp(A). The time is halved until Λt ≤ 1.
The series of exp(A) is then summed as a polynomial in A⁴, in at most seven products (Paterson and
Stockmeyer 1973). Small matrices run side by side in the processor's lanes, and large ones use BLAS.
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit

FEW_STATES, LANES = 8, 64
DEGREE, MOST_HALVINGS = 20, 6
# The rest of the series must be this small beside every entry, however tiny.
TOLERANCE = 1e-13
TERM = 1 / np.cumprod(np.maximum(np.arange(DEGREE + 2.0), 1))

_INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner = jit(cache=False, fastmath={"contract", "reassoc"}, **_INNER)


@inner
def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray, size: int) -> None:
    """Matrices are flat, over (row, column, lane)."""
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


@inner
def _rest(x: float, degree: int) -> float:
    """The least entry beside which the terms past this degree are negligible, at Λt = x ≤ 1."""
    return 1.1 * x ** (degree + 1) * TERM[degree + 1] / TOLERANCE


@inner
def _series(work: np.ndarray, size: int, lanes: int, x: float) -> int:
    """From A in the first row of ``work``, leave exp(A) in the fifth. Return the degree."""
    a, second, third, fourth, total, spare = work[0], work[1], work[2], work[3], work[4], work[5]
    _product(a, a, second, size)
    _product(a, second, third, size)
    _product(second, second, fourth, size)
    degree = DEGREE
    while degree > 8 and lanes == 1:
        least, short = _rest(x, degree - 4), 0
        for e in range(len(a)):
            short += a[e] + second[e] / 2 + third[e] * TERM[3] <= least
        if short:
            break
        degree -= 4
    last = TERM[degree]
    for e in range(len(a)):
        spare[e] = last * fourth[e]
    for n in range(degree - 4, -1, -4):
        c1, c2, c3 = TERM[n + 1], TERM[n + 2], TERM[n + 3]
        for e in range(len(a)):
            total[e] = spare[e] + c3 * third[e] + c2 * second[e] + c1 * a[e]
        for i in range(size):
            for lane in range(lanes):
                total[np.uint64(i * (size + 1) * lanes + lane)] += TERM[n]
        if n:
            _product(total, fourth, spare, size)
    return degree


@inner
def _load(q: np.ndarray, t: float, a: np.ndarray) -> tuple[float, int]:
    """Write one matrix's A. Return its Λt and halvings, or NaN if the method does not suit it."""
    size, speed, suits = len(q), 0.0, t >= 0
    for i in range(size):
        speed = max(speed, -q[i, i])
    x, top = speed * t, 0
    while x > 1 and top < MOST_HALVINGS:
        x, t, top = x / 2, t / 2, top + 1
    for i in range(size):
        total, below = 0.0, 0
        for j in range(size):
            a[np.uint64(i * size + j)] = q[i, j] * t
            total += q[i, j]
            below += q[i, j] < 0
        a[np.uint64(i * (size + 1))] = max(q[i, i] + speed, 0.0) * t
        suits &= (below == (q[i, i] < 0)) & (total <= 1e-12 * speed)
    return (x, top) if suits and x <= 1 else (np.nan, 0)


@inner
def _finish(total: np.ndarray, x: float, degree: int) -> bool:
    """Turn one matrix's exp(A) into P, and say whether the series was long enough."""
    least, scale, short = _rest(x, degree), math.exp(-x), 0
    # If every path between two states is shorter than the series, a zero would stay zero.
    floor = 0.0 if len(total) <= degree**2 else -1.0
    for e in range(len(total)):
        short += (floor < total[e]) & (total[e] <= least)
        total[e] *= scale
    return short == 0 and x >= 0


@inner
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for e in range(len(source)):
        target[e] = source[e]


@jit(error_model="numpy")
def side_by_side(q: np.ndarray, t: np.ndarray, index: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Fill out[k] with P(t[k]) under q[index[k]], flat. Say for which k that succeeded."""
    size, done = q.shape[1], np.zeros(len(t), np.bool_)
    work, x, tops = np.zeros((6, size**2 * LANES)), np.zeros(LANES), np.zeros(LANES, np.int64)
    for first in range(0, len(t), LANES):
        width, highest, total, spare = min(LANES, len(t) - first), 0, work[4], work[5]
        for lane in range(width):
            k = first + lane
            x[lane], tops[lane] = _load(q[index[k]], t[k], work[0, lane::LANES])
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
    size, done = q.shape[1], np.zeros(len(t), np.bool_)
    work = np.zeros((6, size**2))
    for k in range(len(t)):
        total, spare = work[4], work[5]
        x, top = _load(q[index[k]], t[k], work[0])
        done[k] = x >= 0 and _finish(total, x, _series(work, size, np.int64(1), x))
        for _ in range(top):
            _product(total, total, spare, size)
            total, spare = spare, total
        _copy(total, out[k])
    return done
