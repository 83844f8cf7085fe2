"""Kronecker products of bases, applied one axis at a time and never written out.

A basis is over (level, coefficient). It is a matrix, None for the identity, or a
:class:`Complement`, which has too many levels for a matrix. The functions work on NumPy's arrays
and, given ``xp = pytensor.tensor``, on PyTensor's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

Array = TypeVar("Array", np.ndarray, "TensorVariable")

# Above this many levels, a matrix of contrasts would cost more than the likelihood.
MANY_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Complement:
    """An orthonormal basis for the vectors that are zero but at ``kept``, and ⟂ ``removed``.

    ``removed`` has k orthonormal columns over the kept levels. The block Householder reflection
    I − U·Uᵀ swaps them with the last k axes (Schreiber and Parlett, 1988), so its other columns are
    such a basis. Applying it takes O(n·k) operations for n levels.
    """

    levels: int
    kept: np.ndarray
    removed: np.ndarray

    @classmethod
    def sum_to_zero(cls, levels: int) -> "Complement":
        return cls(levels, np.arange(levels), np.full((levels, 1), levels**-0.5))

    @property
    def shape(self) -> tuple[int, int]:
        return self.levels, len(self.kept) - self.removed.shape[1]

    @cached_property
    def _normals(self) -> np.ndarray:
        """U, from the polar decomposition of the last k rows of ``removed``."""
        left, cosines, right = np.linalg.svd(self.removed[self.shape[1] :])
        normals = self.removed @ right.T
        normals[self.shape[1] :] += left
        return normals / np.sqrt(1 + cosines)

    def apply(self, values: Array, transpose: bool, power: int = 1, xp: ModuleType = np) -> Array:
        """As :func:`along_axis`."""
        normals, (levels, width) = self._normals, self.shape
        if transpose:
            values = values if len(self.kept) == levels else values[:, self.kept]
        else:
            values = _padded(values, normals.shape[1], xp)
        if normals.size and power == 1:
            values = values - xp.dot(xp.dot(values, normals), normals.T.copy())
        elif normals.size:
            spread = [((normals @ (normals.T * row @ normals)) * normals).sum(1) for row in values]
            values = values * (1 - 2 * (normals**2).sum(axis=1)) + np.array(spread)
        if transpose:
            return values[:, :width]
        if len(self.kept) == levels:
            return values
        places = np.full(levels, len(self.kept))
        places[self.kept] = np.arange(len(self.kept))
        return _padded(values, 1, xp)[:, places]


Basis = np.ndarray | Complement | None


def _padded(values: Array, count: int, xp: ModuleType) -> Array:
    return xp.concatenate([values, xp.zeros((values.shape[0], count))], axis=1) if count else values


def width(basis: Basis, levels: int) -> int:
    """The number of coefficients."""
    return levels if basis is None else basis.shape[1]


def cheapest(basis: np.ndarray | Complement) -> Basis:
    """An orthonormal basis for the same space, in the form that is quickest to apply."""
    levels, columns = basis.shape
    if levels == columns:
        return None
    if isinstance(basis, Complement) and levels <= MANY_LEVELS:
        return basis.apply(np.eye(columns), transpose=False).T.copy()
    return basis


def along_axis(
    basis: Basis, values: Array, transpose: bool = False, power: int = 1, xp: ModuleType = np
) -> Array:
    """From coefficients to levels in each row of a matrix, or with ``transpose`` the other way.

    ``power=2`` squares each entry of the basis.
    """
    if isinstance(basis, Complement):
        return basis.apply(values, transpose, power, xp)
    if basis is None:
        return values
    matrix = basis if transpose else basis.T
    matrix = matrix if power == 1 else matrix**power
    return values @ matrix if xp is np else xp.dot(values, matrix.copy())


def along_axes(
    bases: Sequence[Basis],
    levels: Sequence[int],
    values: Array,
    transpose: bool = False,
    power: int = 1,
    xp: ModuleType = np,
) -> Array:
    """The same for the product of ``bases``, whose axes have so many ``levels``.

    Each row of ``values`` is an array over those axes, flattened.
    """
    widths = list(map(width, bases, levels))
    sizes, targets = (list(levels), widths) if transpose else (widths, levels)
    for axis, basis in enumerate(bases):
        if basis is not None:
            after = int(np.prod(sizes[axis + 1 :]))
            rows = values.reshape((-1, sizes[axis], after)).swapaxes(1, 2)
            rows = along_axis(basis, rows.reshape((-1, sizes[axis])), transpose, power, xp)
            sizes[axis] = targets[axis]
            values = rows.reshape((-1, after, sizes[axis])).swapaxes(1, 2)
    return values.reshape((-1, int(np.prod(sizes))))
