"""The independent innovations of a term whose family is not normal.

Independent normal coefficients stay independent under any rotation, and those of no other family
do. So a long tail must belong to one effect, step or second difference, and not to a direction of
a basis. Such a term has an innovation xᵢ for each of those, and its effects are

    effects = mean + (P₁ ⊗ P₂ ⊗ C)·x,

summed over its subspaces. P₁ and P₂ project on the copies and contrasts that the term's constraints
leave it, and C adds up the steps of a curve. In terms of a subspace's bases that is
(B₁ ⊗ B₂ ⊗ B₃)·Qᵀ·x, where Q = B₁ ⊗ B₂ ⊗ V is orthonormal and C = B₃·Vᵀ. If x were normal, Qᵀ·x
would be the subspace's usual coefficients.

A level or a line that a learnt term leaves unpenalised stays normal, and so does a drift. Those
have innovations too, so that the term is a function of labelled variables that a fit keeps. That is
its form in ``Model.to_pymc``. The package's samplers take a learnt term in that of ``long_tails``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import INNOVATIONS, variable
from bayesdemog.rates import bases
from bayesdemog.rates.families import Distribution
from bayesdemog.rates.subspaces import Effect, Subspace
from bayesdemog.rates.terms import Walk
from bayesdemog.rates.variances import DRIFT, SD, Values

UNPENALISED = "unpenalised"
ROUNDING = 1e-10  # a singular value of C that is smaller, as a share of the largest, is zero


@dataclass(frozen=True, eq=False)
class Innovations:
    """The innovations of an effect that is not normal.

    They are in the user's units, but for a drift's, which are standard normal.
    """

    effect: Effect
    sort: str = ""  # or, for the normal ones of a learnt term, `UNPENALISED` or `DRIFT`

    @property
    def name(self) -> str:
        return variable(*filter(None, (self.effect.layout.name, self.sort, INNOVATIONS)))

    @property
    def hierarchical(self) -> bool:
        """Whether the term's learnt sd multiplies them."""
        return bool(self.effect.learnt) and not self.sort

    @property
    def distribution(self) -> Distribution:
        """That of each innovation, before any learnt sd multiplies it."""
        if self.sort:
            sd = 1.0 if self.sort == DRIFT else next(filter(self.drive, self.effect.subspaces)).sd
            return Distribution("Normal", {"mu": 0.0, "sigma": sd or 1.0})
        family = self.effect.layout.term._family
        assert family is not None
        return family

    def drive(self, subspace: Subspace) -> bool:
        """Whether they go into one of the term's subspaces. A trend has a drift and a mean step."""
        if self.sort == DRIFT:
            return subspace.drift is not None
        if self.hierarchical:
            return SD in subspace.variances.names
        return subspace.sd is not None and subspace.drift is None

    @cached_property
    def curve(self) -> np.ndarray:
        """C, over (position, innovation)."""
        layout = self.effect.layout
        positions = layout.positions()
        if self.sort == DRIFT:
            return bases.steady_steps(positions)
        if not self.sort:
            return bases.curve_by_step(layout.term, positions)
        lines = [bases.line(positions)] * bases.has_free_slope(layout.term)
        return np.hstack([np.ones((len(positions), 1)), *lines])

    @cached_property
    def inverse(self) -> np.ndarray:
        """The pseudo-inverse of C, which takes a curve to its steps."""
        return np.linalg.pinv(self.curve, ROUNDING)

    @cached_property
    def coords(self) -> dict[str, np.ndarray]:
        """The term's dimensions, with a curve's steps in place of its positions.

        A walk's step has the label of the position that it leads to. A spline's second differences
        are numbered from one.
        """
        term, coords = self.effect.layout.term, dict(self.effect.layout.coords)
        if term.along:
            labels, count = coords.popitem()[1], self.curve.shape[1]
            if self.sort == UNPENALISED:
                coords[variable(self.name, "shape")] = np.array(["level", "slope"])[:count]
            elif not isinstance(term, Walk):
                coords[variable(self.name, "knot")] = np.arange(1, count + 1).astype(str)
            elif not self.sort:
                coords[variable(self.name, term.along)] = labels[-count:]
        return coords

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coords.values()))

    @property
    def flat_shape(self) -> tuple[int, int, int]:
        """The shape as (copies, by, steps)."""
        layout = self.effect.layout
        return *layout.flat_shape[:2], self.curve.shape[1] if layout.term.along else 1

    def directions(self, subspace: Subspace) -> Subspace:
        """Q, for one of the subspaces that the innovations drive, in any rotation."""
        if not isinstance(along := subspace.bases[-1], np.ndarray):
            return subspace
        steps = self.inverse @ along * self.reach(subspace)
        return subspace.with_along(steps, len(steps))

    def reach(self, subspace: Subspace) -> float:
        """A coefficient for one unit along Q. That is one, unless it is a walk's mean step."""
        return (
            float(1 / np.linalg.norm(self.inverse @ subspace.bases[-1])) if subspace.drift else 1.0
        )

    def gain(self, subspace: Subspace, given: Values) -> Any:
        """The same, with a drift's sd at the ``given`` hyperparameters."""
        if self.sort == DRIFT and subspace.drift:
            return subspace.drift.variances.sd(given)
        return self.reach(subspace)

    def effects(self, values: np.ndarray, given: Values | None = None) -> np.ndarray:
        """What innovations over (..., copies, by, steps) add to the effect's ``mean``.

        Those of a drift need the ``given`` hyperparameters.
        """
        centre = 0.0 if self.distribution.symmetric else self.distribution.median
        values, parts = (values - centre) * self.effect.layout.spread, []
        for subspace in filter(self.drive, self.effect.subspaces):
            gain = self.gain(subspace, self.effect.values_for(subspace, given) if given else {})
            parts.append(
                subspace.expand(gain * self.directions(subspace).expand(values, transpose=True))
            )
        return np.sum(parts, axis=0)

    def draws(self, posterior: xr.Dataset) -> np.ndarray:
        """Their draws, over chain, draw and :attr:`shape`."""
        return posterior[self.name].transpose("chain", "draw", *self.coords).values


def innovations_of(effect: Effect) -> list[Innovations]:
    """The sets of innovations that together make an effect that is not normal."""
    sorts = ("", UNPENALISED, DRIFT) if effect.learnt else ("",)
    every = (Innovations(effect, sort) for sort in sorts)
    return [each for each in every if any(map(each.drive, effect.subspaces))]
