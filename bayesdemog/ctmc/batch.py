"""Many transition matrices at once, where no gradient is wanted.

A = (Q + ΛI)·t has no negative entry, and P(t) = exp(−Λt)·exp(A). The time is halved until Λt ≤ 1.
The series of exp(A) is then summed as a polynomial in A⁴, which takes seven products (Paterson and
Stockmeyer 1973). Small matrices run side by side in the processor's lanes, and large ones use BLAS.
"""

import math

import numpy as np
from numba import njit

FEW_STATES, LANES = 8, 64
DEGREE, MOST_HALVINGS = 20, 6
# The rest of the series must be this small beside every entry, however tiny.
TOLERANCE = 1e-13
TERM = 1 / np.cumprod(np.maximum(np.arange(DEGREE + 2.0), 1))

inner = njit(
    error_model="numpy", fastmath={"contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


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
                    own = np.uint64(lane)
                    out[here + own] += a[left + own] * b[right + own]


@inner
def _series(work: np.ndarray, size: int, lanes: int) -> None:
    """From A in the first row of ``work``, leave exp(A) in the fifth."""
    a, second, third, fourth, total, spare = work[0], work[1], work[2], work[3], work[4], work[5]
    _product(a, a, second, size)
    _product(a, second, third, size)
    _product(second, second, fourth, size)
    for e in range(len(a)):
        spare[e] = TERM[DEGREE] * fourth[e]
    for n in range(DEGREE - 4, -1, -4):
        c1, c2, c3 = TERM[n + 1], TERM[n + 2], TERM[n + 3]
        for e in range(len(a)):
            total[e] = spare[e] + c3 * third[e] + c2 * second[e] + c1 * a[e]
        for i in range(size):
            for lane in range(lanes):
                total[np.uint64(i * (size + 1) * lanes + lane)] += TERM[n]
        if n:
            _product(total, fourth, spare, size)


@inner
def _load(q: np.ndarray, t: float, a: np.ndarray, lane: int, lanes: int) -> tuple[float, int]:
    """Write one lane's A. Return its Λt and halvings, or NaN if the method does not suit it."""
    size, speed, suits = len(q), 0.0, t >= 0
    for i in range(size):
        speed = max(speed, -q[i, i])
    x, top = speed * t, 0
    while x > 1 and top < MOST_HALVINGS:
        x, t, top = x / 2, t / 2, top + 1
    for i in range(size):
        total, below = 0.0, 0
        for j in range(size):
            a[np.uint64((i * size + j) * lanes + lane)] = q[i, j] * t
            total += q[i, j]
            below += q[i, j] < 0
        a[np.uint64(i * (size + 1) * lanes + lane)] = (q[i, i] + speed) * t
        suits &= (below == (q[i, i] < 0)) & (total <= 1e-12 * speed)
    return (x, top) if suits and x <= 1 else (np.nan, 0)


@njit(cache=True, error_model="numpy")
def transitions(q: np.ndarray, t: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """P(t[k]) under q[index[k]], and for each k whether it must be computed some other way."""
    size, count = q.shape[1], len(t)
    lanes, cells = LANES if size <= FEW_STATES else 1, size * size
    out, failed = np.empty((count, cells)), np.zeros(count, np.bool_)
    work, x, tops = np.zeros((6, cells * lanes)), np.zeros(lanes), np.zeros(lanes, np.int64)
    a, total, spare = work[0], work[4], work[5]
    for first in range(0, count, lanes):
        width, highest = min(lanes, count - first), 0
        for lane in range(width):
            k = first + lane
            x[lane], tops[lane] = _load(q[index[k]], t[k], a, lane, lanes)
            highest = max(highest, tops[lane])
        _series(work, size, lanes)
        for lane in range(width):
            least = 2 * x[lane] ** (DEGREE + 1) * TERM[DEGREE + 1] / TOLERANCE
            scale, doubts = math.exp(-x[lane]), 0
            for e in range(cells):
                place = np.uint64(e * lanes + lane)
                # With few states, a zero here is a zero in every later term.
                doubts += (total[place] <= least) & ((total[place] > 0) | (size > DEGREE))
                total[place] *= scale
            failed[first + lane] = doubts > 0 or not x[lane] >= 0
        for turn in range(highest + 1):
            for lane in range(width):
                for e in range(cells if tops[lane] == turn else 0):
                    out[first + lane, e] = total[np.uint64(e * lanes + lane)]
            if turn < highest:
                _product(total, total, spare, size)
                total, spare = spare, total
        total, spare = work[4], work[5]
    return out.reshape(count, size, size), failed
