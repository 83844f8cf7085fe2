"""A term's constrained prior: a mean, and a few subspaces with independent normal coefficients.

Each subspace is the Kronecker product of a basis over copies, one for each classification in
``by``, and one over ``along``:

    effects = mean + Σ σ·(B₁ ⊗ B₂ ⊗ … ⊗ Bₙ)·z,        z ~ Normal(0, I).

Where a term has another family, ``innovations`` gives σ·z.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from bayesdemog.rates import kronecker
from bayesdemog.rates.kronecker import Array, Basis
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.terms import Fixed


@dataclass(frozen=True, eq=False)
class Subspace:
    """Effects that are independent normal coefficients times a Kronecker product of bases."""

    bases: tuple[Basis, ...]  # over copies, each of `by`, and `along`
    levels: tuple[int, ...]  # the lengths of those axes
    sd: float | None  # of each coefficient, or None if it is learnt
    copies: np.ndarray | None  # the copies that the first basis picks, if it mixes none

    @property
    def widths(self) -> tuple[int, ...]:
        """The number of coefficients on each axis."""
        return tuple(map(kronecker.width, self.bases, self.levels))

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the coefficients, as (copies, by, along)."""
        return _in_three(self.widths)

    @property
    def size(self) -> int:
        return int(np.prod(self.widths))

    @property
    def copy_index(self) -> np.ndarray:
        """The copy that each flattened coefficient belongs to, or zeros if copies are mixed."""
        copies = np.zeros(1, dtype=int) if self.copies is None else self.copies
        return np.repeat(copies, self.size // len(copies))

    def apply(self, values: Array, transpose: bool = False, xp: ModuleType = np) -> Array:
        """From a vector of coefficients to the flattened effects, or the transpose of that."""
        row = values.reshape((1, -1))
        return kronecker.along_axes(self.bases, self.levels, row, transpose, xp=xp).ravel()

    def expand(self, values: np.ndarray, power: int = 1, transpose: bool = False) -> np.ndarray:
        """The same for the last three axes of an array. ``power=2`` squares the bases' entries."""
        rows = values.reshape(-1, int(np.prod(values.shape[-3:])))
        rows = kronecker.along_axes(self.bases, self.levels, rows, transpose, power)
        return rows.reshape(
            *values.shape[:-3], *(self.shape if transpose else _in_three(self.levels))
        )

    def matrix(self) -> np.ndarray:
        """The Kronecker product written out, over (flattened effect, flattened coefficient)."""
        return kronecker.along_axes(self.bases, self.levels, np.eye(self.size)).T

    def with_along(self, basis: Basis, levels: int) -> "Subspace":
        """The same copies and contrasts, with another basis on the last axis."""
        return Subspace(
            (*self.bases[:-1], basis), (*self.levels[:-1], levels), self.sd, self.copies
        )


def _in_three(sizes: tuple[int, ...]) -> tuple[int, int, int]:
    return sizes[0], int(np.prod(sizes[1:-1])), sizes[-1]


@dataclass(frozen=True, eq=False)
class Effect:
    """A term's prior: ``mean``, over (copies, by, along), plus its subspaces.

    A slope is for one sd of its covariate. An offset has no subspace, and its ``mean`` is NaN
    where its table has no rate.
    """

    layout: Layout
    mean: np.ndarray
    subspaces: tuple[Subspace, ...]

    @property
    def learnt(self) -> list[Subspace]:
        """The subspaces that share the term's learnt standard deviation."""
        return [subspace for subspace in self.subspaces if subspace.sd is None]

    @property
    def is_normal(self) -> bool:
        """Whether the coefficients are normal, whatever the family of a learnt sd."""
        term = self.layout.term
        return term._family is None or not (self.learnt or isinstance(term, Fixed))

    @property
    def scale_by_copy(self) -> bool:
        """Whether each copy learns its own sd, as curves do if no constraint ties them together."""
        separate = all(subspace.copies is not None for subspace in self.learnt)
        return bool(self.layout.term.along) and separate
