"""The latent field in parts, each a Kronecker product from coefficients to effects.

A part is one of a term's subspaces, or one copy of it. An axis that has a single coefficient is
multiplied into the design matrix, so a part's *effects* vary only on its other axes. So are the
B-splines over a ``smooth`` column, which are sparse, and far fewer than its levels, and the
components of some schedules.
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
from bayesdemog.rates.terms import SVD, Attraction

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
    effect: Effect, subspace: Subspace, places: np.ndarray, unseen: bool = False
) -> Iterator[tuple[Part, sparse.csr_array]]:
    """A subspace's parts, each with the matrix from its effects to its own flattened ones."""
    layout, term = effect.layout, effect.layout.term
    labels = [np.array(layout.copies, dtype=object), *(layout.levels[dim] for dim in term.by)]
    labels += [np.arange(size) for size in subspace.levels[len(labels) :]]
    firsts, copies = [subspace.bases[0]], subspace.copies
    oblique = isinstance(term, Attraction) and isinstance(firsts[0], np.ndarray)
    columns = [None if oblique else f"per {term.per}", *term.by, None, None][: len(labels)]
    if subspace.variances.axes:
        # Coefficients with different priors cannot be lifted to the levels that they mix.
        columns[-subspace.variances.axes] = None
    if copies is not None and len(copies) <= min(FEW_COPIES, len(places) / LARGE_COPY):
        firsts = [np.eye(len(layout.copies), 1, -copy) for copy in copies]
    spanning = {}  # by axis, a few columns that span its basis
    if term.smooth and subspace.widths[-2] > 1:
        positions = layout.positions(term.smooth)
        spanning[-2] = (
            subspace.bases[-2] if isinstance(term, SVD) else profile_splines(term, positions)
        )
    if unseen and copies is None and subspace.bases[-1] is None:
        # Once lifted, these combinations of copies would be the same as those that are seen.
        spanning[0], columns[0] = subspace.bases[0], None
    for first, chosen in zip(firsts, np.split(places, len(firsts)), strict=True):
        bases, levels = [first, *subspace.bases[1:]], list(labels)
        varied = [kronecker.width(*axis) > 1 for axis in zip(bases, subspace.levels, strict=True)]
        factors = [
            sparse.eye_array(size)
            if varies
            else sparse.csr_array(kronecker.along_axis(basis, np.ones((1, 1))).T)
            for basis, size, varies in zip(bases, subspace.levels, varied, strict=True)
        ]
        for axis, span in spanning.items():
            if span is not None and varied[axis] and span.shape[1] < span.shape[0]:
                factors[axis], levels[axis] = sparse.csr_array(span), np.arange(span.shape[1])
                bases[axis] = np.linalg.lstsq(factors[axis].toarray(), np.asarray(bases[axis]))[0]
        part = Part(
            chosen,
            tuple(compress(bases, varied)),
            tuple(compress(levels, varied)),
            tuple(compress(columns, varied)),
        )
        yield part, reduce(lambda left, right: sparse.kron(left, right, "csr"), factors)
