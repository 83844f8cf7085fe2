"""A term's constrained prior: a mean, and a few subspaces with normal coefficients.

Each subspace is the Kronecker product of a basis over copies, one for each classification in
``by`` or ``smooth``, and one over ``along``:

    effects = mean + Σ σ·(B₁ ⊗ B₂ ⊗ … ⊗ Bₙ)·z,        z ~ Normal(0, I).

σ is known, or ``variances`` gives it from the term's hyperparameters. Where a term has another
family, ``innovations`` gives σ·z. The subspaces are orthogonal, but for a walk's trend and bridge.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from bayesdemog._utils.spec import variable
from bayesdemog.rates import kronecker
from bayesdemog.rates.kronecker import Array, Basis
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.terms import Fixed
from bayesdemog.rates.variances import SD, Scales, Values, Variances


class Drift(NamedTuple):
    """The drift in a subspace whose one coefficient over ``along`` is a walk's mean step."""

    variances: Scales  # the drift's own share of the subspace's
    reader: np.ndarray  # a path times this, over its positions, is that coefficient


@dataclass(frozen=True, eq=False)
class Subspace:
    """Effects that are normal coefficients times a Kronecker product of bases."""

    bases: tuple[Basis, ...]  # over copies, each of `by`, any `smooth`, and `along`
    levels: tuple[int, ...]  # the lengths of those axes
    prior: float | Variances  # the sd of each coefficient, or how that is learnt
    copies: np.ndarray | None  # the copies that the first basis picks, if it mixes none
    drift: Drift | None = None

    @property
    def sd(self) -> float | None:
        """That of each coefficient, or None if it is learnt."""
        return None if isinstance(self.prior, Variances) else self.prior

    @property
    def variances(self) -> Variances:
        return self.prior if isinstance(self.prior, Variances) else Scales(known=self.prior**2)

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
            (*self.bases[:-1], basis), (*self.levels[:-1], levels), self.prior, self.copies
        )

    def dual(self) -> "Subspace":
        """The subspace whose transposed bases give this one's coefficients back.

        A bridge's does so only once the term's trend has been taken away.
        """
        bases = [np.linalg.pinv(b).T.copy() if isinstance(b, np.ndarray) else b for b in self.bases]
        if self.drift:
            bases[-1] = self.drift.reader[:, None] / (self.drift.reader @ self.bases[-1])
        return replace(self, bases=tuple(bases))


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
    steps: tuple[Subspace, ...] = ()  # in which a further step of its curves lies
    removed: tuple[Subspace, ...] = ()  # what its constraints take from innovations, if it has any

    @property
    def factors(self) -> tuple["Effect", ...]:
        """The linear terms of which it is made. Only a ``bilinear`` one has any but itself."""
        return (self,)

    def combined(self, values: Mapping[str, Any]) -> Any:
        """Its effects, from its factors' by name. Each array ends in the shape of its layout."""
        return values[self.layout.name]

    def slopes(self, values: Mapping[str, np.ndarray]) -> list[sparse.csr_array]:
        """The derivative of that in each factor, over (flattened effect, the factor's)."""
        return [sparse.eye_array(self.layout.size, format="csr")]

    @property
    def learnt(self) -> list[Subspace]:
        """The subspaces whose variances are learnt."""
        return [subspace for subspace in self.subspaces if subspace.sd is None]

    @property
    def drifting(self) -> list[Subspace]:
        """The subspaces that have a drift."""
        return [subspace for subspace in self.subspaces if subspace.drift]

    @property
    def is_normal(self) -> bool:
        """Whether the coefficients are normal, whatever the family of a learnt sd."""
        term = self.layout.term
        return term._family is None or not (SD in self.hyperparameters or isinstance(term, Fixed))

    @cached_property
    def hyperparameters(self) -> dict[str, bool]:
        """Their names, and for each whether every copy learns its own.

        The copies of a curve do, if no constraint ties them together.
        """
        by_copy: dict[str, bool] = {}
        for subspace in self.learnt:
            separate = bool(self.layout.term.along) and subspace.copies is not None
            for name in subspace.variances.names:
                by_copy[name] = by_copy.get(name, True) and separate
        return by_copy

    @property
    def scale_by_copy(self) -> bool:
        """Whether each copy has its own ``NAME__sd``."""
        return self.hyperparameters.get(SD, False)

    def coords_of(self, name: str) -> dict[str, np.ndarray]:
        """The coordinates of a hyperparameter: the copies if each has one, and otherwise none."""
        return dict(list(self.layout.coords.items())[: int(self.hyperparameters[name])])

    def values_in(self, draws: xr.Dataset) -> dict[str, np.ndarray]:
        """The draws of each hyperparameter, over chain, draw and any copies."""
        return {
            name: draws[variable(self.layout.name, name)].transpose("chain", "draw", ...).values
            for name in self.hyperparameters
        }

    def values_for(self, subspace: Subspace, values: Values) -> dict[str, np.ndarray]:
        """Those of a subspace's hyperparameters, shaped to broadcast against its coefficients."""
        chosen = {}
        for name in subspace.variances.names:
            copies = subspace.copies if self.hyperparameters[name] else None
            chosen[name] = np.asarray(values[name])[..., copies][..., None, None]
        return chosen

    def draw(
        self, subspace: Subspace, values: Values, lead: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """A subspace's coefficients from their prior, over ``lead`` and its shape."""
        law = subspace.variances
        copies = subspace.shape[0] if law.axes < len(subspace.bases) else 1
        shape = (*lead, copies, subspace.size // copies // law.size, law.size)
        drawn = law.draw(self.values_for(subspace, values), shape, rng)
        return drawn.reshape(*lead, *subspace.shape)
