"""The independent innovations of a term whose family is not normal.

Independent normal coefficients stay independent under any rotation, and those of no other family
do. So a long tail must belong to one effect, step or second difference, and not to a direction of
a basis. Such a term has an innovation xᵢ for each of those, and its effects are

    effects = mean + (P₁ ⊗ P₂ ⊗ C)·x,

summed over its subspaces. P₁ and P₂ project on the copies and contrasts that the term's constraints
leave it, and C adds up the steps of a curve. In terms of a subspace's bases that is
(B₁ ⊗ B₂ ⊗ B₃)·Qᵀ·x, where Q = B₁ ⊗ B₂ ⊗ V is orthonormal and C = B₃·Vᵀ. If x were normal, Qᵀ·x
would be the subspace's usual coefficients.

A level or a line that a learnt term leaves unpenalised stays normal. It has innovations too, so
that the term is a function of labelled variables that a fit keeps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import INNOVATIONS, variable
from bayesdemog.rates import bases
from bayesdemog.rates.families import Distribution
from bayesdemog.rates.subspaces import Effect, Subspace
from bayesdemog.rates.terms import Walk


@dataclass(frozen=True, eq=False)
class Innovations:
    """The innovations of an effect that is not normal. They are in the user's units."""

    effect: Effect
    unpenalised: bool = False  # whether these are the normal ones of a learnt term

    @property
    def name(self) -> str:
        return variable(self.effect.layout.name, *["unpenalised"] * self.unpenalised, INNOVATIONS)

    @property
    def hierarchical(self) -> bool:
        """Whether the term's learnt sd multiplies them."""
        return bool(self.effect.learnt) and not self.unpenalised

    @property
    def distribution(self) -> Distribution:
        """That of each innovation, before any learnt sd multiplies it."""
        if self.unpenalised:
            sd = next(space.sd for space in self.effect.subspaces if space.sd is not None)
            return Distribution("Normal", {"mu": 0.0, "sigma": sd})
        family = self.effect.layout.term._family
        assert family is not None
        return family

    def drive(self, subspace: Subspace) -> bool:
        """Whether they make one of the term's subspaces."""
        return (subspace.sd is None) == self.hierarchical

    @cached_property
    def _curve(self) -> np.ndarray:
        """C, over (position, innovation)."""
        layout = self.effect.layout
        positions = layout.positions()
        if not self.unpenalised:
            return bases.curve_by_step(layout.term, positions)
        lines = [bases.line(positions)] * bases.has_free_slope(layout.term)
        return np.hstack([np.ones((len(positions), 1)), *lines])

    @cached_property
    def coords(self) -> dict[str, np.ndarray]:
        """The term's dimensions, with a curve's steps in place of its positions.

        A walk's step has the label of the position that it leads to. A spline's second differences
        are numbered from one.
        """
        term, coords = self.effect.layout.term, dict(self.effect.layout.coords)
        if term.along:
            labels, count = coords.popitem()[1], self._curve.shape[1]
            if self.unpenalised:
                coords[variable(self.name, "shape")] = np.array(["level", "slope"])[:count]
            elif isinstance(term, Walk):
                coords[variable(self.name, term.along)] = labels[-count:]
            else:
                coords[variable(self.name, "knot")] = np.arange(1, count + 1).astype(str)
        return coords

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coords.values()))

    @property
    def flat_shape(self) -> tuple[int, int, int]:
        """The shape as (copies, by, steps)."""
        layout = self.effect.layout
        return *layout.flat_shape[:2], self.shape[-1] if layout.term.along else 1

    def directions(self, subspace: Subspace) -> Subspace:
        """Q, for one of the subspaces that the innovations drive, in any rotation."""
        if not isinstance(along := subspace.bases[-1], np.ndarray):
            return subspace
        steps = np.linalg.lstsq(along, self._curve)[0].T
        return subspace.with_along(steps, len(steps))

    def effects(self, values: np.ndarray) -> np.ndarray:
        """What innovations over (..., copies, by, steps) add to the effect's ``mean``."""
        centre = 0.0 if self.distribution.symmetric else self.distribution.median
        values = (values - centre) * self.effect.layout.spread
        parts = [
            subspace.expand(self.directions(subspace).expand(values, transpose=True))
            for subspace in filter(self.drive, self.effect.subspaces)
        ]
        return np.sum(parts, axis=0)

    def draws(self, posterior: xr.Dataset) -> np.ndarray:
        """Their draws, over chain, draw and :attr:`shape`."""
        return posterior[self.name].transpose("chain", "draw", *self.coords).values


def innovations_of(effect: Effect) -> list[Innovations]:
    """The sets of innovations that together make an effect that is not normal."""
    mixed = 0 < len(effect.learnt) < len(effect.subspaces)
    return [Innovations(effect), *[Innovations(effect, unpenalised=True)] * mixed]
