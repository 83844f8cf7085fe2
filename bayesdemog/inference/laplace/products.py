"""Products with constant matrices, for rows of draws in NumPy or for one row in PyTensor."""

from types import ModuleType

import numpy as np
from scipy import sparse

from bayesdemog.rates.kronecker import Array


def times(matrix: np.ndarray | sparse.csr_array, rows: Array, xp: ModuleType = np) -> Array:
    """The matrix times each row. An array over (block, row, column) is a block diagonal matrix."""
    if isinstance(matrix, sparse.sparray):
        if xp is np:
            return (matrix @ rows.T).T
        entries = matrix.tocoo()
        row, column = map(xp.as_tensor, entries.coords)
        return xp.zeros(matrix.shape[0])[row].inc(rows[0][column] * entries.data)[None]
    if matrix.ndim == 2:
        return rows @ matrix.T if xp is np else xp.dot(rows, matrix.T.copy())
    blocks, height, length = matrix.shape
    if xp is not np:
        return (rows.reshape((blocks, 1, length)) * matrix).sum(axis=2).reshape((1, -1))
    stacked = rows.reshape(len(rows), blocks, length).swapaxes(0, 1)
    stacked = stacked * matrix if length == height == 1 else stacked @ matrix.swapaxes(1, 2)
    return stacked.swapaxes(0, 1).reshape(len(rows), blocks * height)


def joined(parts: list[Array], xp: ModuleType = np) -> Array:
    """Rows laid side by side."""
    return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=1)


def squares(rows: Array) -> Array:
    """The sum of squares of each row."""
    return (rows * rows).sum(axis=1)
