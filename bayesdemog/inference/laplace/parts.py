"""The latent field in parts, each a Kronecker product from coefficients to effects.

A part is one of a term's subspaces, or one copy of it. An axis that has a single coefficient is
multiplied into the design matrix, so a part's *effects* vary only on its other axes. So are the
B-splines over a ``smooth`` column, which are sparse, and far fewer than its levels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import compress
from types import ModuleType

import numpy as np
from scipy import sparse

from bayesdemog.inference.laplace.products import joined
from bayesdemog.rates import kronecker
from bayesdemog.rates.bases import profile_splines
from bayesdemog.rates.kronecker import Array, Basis
from bayesdemog.rates.subspaces import Effect, Subspace
from bayesdemog.rates.terms import Attraction

# A subspace with so few copies, each so large, has a part for each. They may prove independent.
FEW_COPIES, LARGE_COPY = 64, 50


@dataclass(frozen=True, eq=False)
class Part:
    """Effects = (B₁ ⊗ … ⊗ Bₙ)·coefficients."""

    places: np.ndarray  # of its coefficients among the model's parameters
    bases: tuple[Basis, ...]
    labels: tuple[np.ndarray, ...]  # of each axis's levels
    columns: tuple[str | None, ...]  # what each axis classifies by, if its basis is orthonormal
    own: bool = False  # whether these are a data entry's unknowns, and no term's

    @classmethod
    def plain(cls, places: np.ndarray) -> "Part":
        """Parameters that are their own effects."""
        return cls(places, (None,), (places,), (None,), own=True)

    @property
    def levels(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(map(kronecker.width, self.bases, self.levels))

    @property
    def n_effects(self) -> int:
        return int(np.prod(self.levels))

    def apply(self, rows: Array, transpose: bool = False, xp: ModuleType = np) -> Array:
        return kronecker.along_axes(self.bases, self.levels, rows, transpose, xp=xp)


def apply_parts(
    parts: Sequence[Part], rows: Array, transpose: bool = False, xp: ModuleType = np
) -> Array:
    """From the parts' coefficients, side by side, to their effects, or the transpose of that."""
    ends = np.cumsum([0, *(part.n_effects if transpose else len(part.places) for part in parts)])
    spans = zip(parts, ends.tolist(), ends[1:].tolist(), strict=False)
    return joined([part.apply(rows[:, a:b], transpose, xp) for part, a, b in spans], xp)


def parts_of(
    effect: Effect, subspaces: Sequence[Subspace], places: np.ndarray
) -> Iterator[tuple[Part, sparse.csr_array]]:
    """A term's parts, each with the matrix from its effects to the term's flattened ones."""
    layout, term = effect.layout, effect.layout.term
    labels = [np.array(layout.copies, dtype=object), *(layout.levels[dim] for dim in term.by)]
    labels += [np.arange(size) for size in layout.axes[len(labels) :]]
    ends = np.cumsum([subspace.size for subspace in subspaces], dtype=int)
    for subspace, whole in zip(subspaces, np.split(places, ends), strict=False):
        firsts, copies = [subspace.bases[0]], subspace.copies
        oblique = isinstance(term, Attraction) and isinstance(firsts[0], np.ndarray)
        columns = [None if oblique else f"per {term.per}", *term.by, None, None][: len(labels)]
        if copies is not None and len(copies) <= min(FEW_COPIES, len(whole) / LARGE_COPY):
            firsts = [np.eye(len(layout.copies), 1, -copy) for copy in copies]
        for first, chosen in zip(firsts, np.split(whole, len(firsts)), strict=True):
            bases = [first, *subspace.bases[1:]]
            varied = [kronecker.width(*axis) > 1 for axis in zip(bases, layout.axes, strict=True)]
            factors = [
                sparse.eye_array(size)
                if varies
                else sparse.csr_array(kronecker.along_axis(basis, np.ones((1, 1))).T)
                for basis, size, varies in zip(bases, layout.axes, varied, strict=True)
            ]
            levels = list(labels)
            if term.smooth and varied[-2]:
                splines = profile_splines(term, layout.positions(term.smooth))
                if splines.shape[1] < splines.shape[0]:
                    factors[-2], levels[-2] = splines, np.arange(splines.shape[1])
                    bases[-2] = np.linalg.lstsq(splines.toarray(), np.asarray(bases[-2]))[0]
            part = Part(
                chosen,
                tuple(compress(bases, varied)),
                tuple(compress(levels, varied)),
                tuple(compress(columns, varied)),
            )
            yield part, reduce(lambda left, right: sparse.kron(left, right, "csr"), factors)
