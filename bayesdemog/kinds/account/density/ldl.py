"""The sparse factorisation L·D·Lᵀ of a saddle-point matrix, with solves for many columns at once.

SciPy has only an LU, which takes twice the memory, cannot pass over a repeated constraint, and
solves for a few columns little faster than for each alone. The factorisation here is the
up-looking one of Davis (2005), in an order of minimum degree that SciPy's SuperLU supplies.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from bayesdemog._kernels.jit import jit

# A pivot is kept this far from zero, as a share of the terms that were summed to make it.
FLOOR = 1e-14
LONG_ROW = 80  # entries, beyond which a row would slow the search for an order


class SymmetricFactor:
    """The factors of [[K, Cᵀ], [C, −V]], with K positive definite and V diagonal and not negative.

    ``signs`` is 1 for the rows of K and −1 for those of C, in any order. There is no pivoting.
    Instead, each row of C whose V is zero waits for all of its unknowns, so that its pivot is near
    zero only if it repeats other rows.
    """

    def __init__(self, matrix: sparse.csr_array, signs: np.ndarray) -> None:
        self._order = order = _elimination_order(matrix, (signs < 0) & (matrix.diagonal() == 0))
        lower = sparse.tril(matrix[order][:, order], format="csr")
        start, column = lower.indptr.astype(np.int64), lower.indices.astype(np.int32)
        self._factors = _factorise(start, column, lower.data, signs[order].astype(float))

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self._factors)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solutions, over (unknown, column)."""
        ordered, solution = right[self._order], np.empty(right.shape)
        if right.shape[1] < 4:
            for k in range(right.shape[1]):
                solution[self._order, k] = _solve_one(*self._factors, ordered[:, k].copy())
        else:
            solution[self._order] = _solve_many(*self._factors, np.ascontiguousarray(ordered))
        return solution


def _elimination_order(matrix: sparse.csr_array, waits: np.ndarray) -> np.ndarray:
    """The rows by minimum degree, with those that ``wait`` moved after all their neighbours."""
    size, lengths = matrix.shape[0], np.diff(matrix.indptr)
    pattern = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    place = np.full(size, float(size))
    place[waits] = -1
    if len(short := np.flatnonzero(lengths <= max(LONG_ROW, 4 * lengths.sum() / max(size, 1)))):
        graph = pattern[short][:, short] + sparse.diags_array(lengths[short] + 1.0)
        # Only the order is wanted, so the incomplete factorisation drops all that it can.
        place[short] = spilu(
            sparse.csc_array(graph),
            drop_tol=1,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        ).perm_c
    rows, columns = pattern[waits].nonzero()
    np.maximum.at(place, np.flatnonzero(waits)[rows], place[columns] + 0.5)
    return np.argsort(place, kind="stable").astype(np.int32)


@jit(error_model="numpy", nogil=True)
def _factorise(
    start: np.ndarray, column: np.ndarray, value: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """L by columns, as (start, row, value), and 1/D, from the rows of the lower triangle."""
    size = len(signs)
    parent, seen, first = np.full(size, -1), np.full(size, -1), np.zeros(size + 1, np.int64)
    for k in range(size):
        seen[k] = k
        for p in range(start[k], start[k + 1]):
            j = column[p]
            while seen[j] != k:
                if parent[j] < 0:
                    parent[j] = k
                first[j + 1] += 1
                seen[j] = k
                j = parent[j]
    first = np.cumsum(first)
    row, entry, inverse = np.empty(first[-1], np.uint32), np.empty(first[-1]), np.empty(size)
    filled, work, stack = first[:-1].copy(), np.zeros(size), np.empty(size, np.int64)
    seen[:] = -1
    for k in range(size):
        # Row k of L has the entries on the paths from those of the matrix up the elimination tree.
        top, seen[k] = size, k
        for p in range(start[k], start[k + 1]):
            j, length = column[p], 0
            work[j] += value[p]
            while seen[j] != k:
                stack[length], seen[j] = j, k
                j, length = parent[j], length + 1
            for q in range(length - 1, -1, -1):
                top -= 1
                stack[top] = stack[q]
        pivot, magnitude, work[k] = work[k], abs(work[k]), 0.0
        for q in range(top, size):
            j = stack[q]
            y, work[j] = work[j], 0.0
            for p in range(first[j], filled[j]):
                work[row[p]] -= entry[p] * y
            row[filled[j]], entry[filled[j]] = k, y * inverse[j]
            filled[j] += 1
            pivot -= y * y * inverse[j]
            magnitude += abs(y * y * inverse[j])
        inverse[k] = signs[k] / (abs(pivot) + FLOOR * magnitude) if magnitude > 0 else 0.0
    return first.astype(np.uint64), row, entry, inverse


@jit(error_model="numpy", nogil=True)
def _solve_one(
    first: np.ndarray, row: np.ndarray, entry: np.ndarray, inverse: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Solve in place, for one vector."""
    for j in range(len(x)):
        here = x[j]
        for p in range(first[j], first[j + 1]):
            x[row[p]] -= entry[p] * here
    for j in range(len(x) - 1, -1, -1):
        here = x[j] * inverse[j]
        for p in range(first[j], first[j + 1]):
            here -= entry[p] * x[row[p]]
        x[j] = here
    return x


@jit(error_model="numpy", nogil=True, fastmath={"contract"})
def _solve_many(
    first: np.ndarray, row: np.ndarray, entry: np.ndarray, inverse: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Solve in place, over (unknown, column). Rows that are still zero are passed over."""
    size, width = x.shape
    here = np.empty(width)
    for j in range(size):
        live = False
        for c in range(width):
            here[c] = x[j, c]
            live |= here[c] != 0
        if live:
            for p in range(first[j], first[j + 1]):
                i, weight = row[p], entry[p]
                for c in range(width):
                    x[i, c] -= weight * here[c]
    for j in range(size - 1, -1, -1):
        for c in range(width):
            here[c] = x[j, c] * inverse[j]
        for p in range(first[j], first[j + 1]):
            i, weight = row[p], entry[p]
            for c in range(width):
                here[c] -= weight * x[i, c]
        for c in range(width):
            x[j, c] = here[c]
    return x
