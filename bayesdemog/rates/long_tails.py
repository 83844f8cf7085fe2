"""A learnt term of another family, in the coefficients that it would have if it were normal.

Divided by their sds, those are c. The term's ``innovations`` divided by its sd are then y = G·c,
where G has orthonormal rows, and the true prior is the normal one times

    Π f(yᵢ)/φ(yᵢ),

for the family's density f and the normal's φ. So such a term is sampled, and factorised, with the
structure of a normal one.

The directions of y that the term's constraints remove need coefficients too. Those are *unseen*,
since no effect depends on them. So is the way in which a trend divides between its drift and its
mean step: if the drift has the share w of its variance, then the mean step is √(1 − w) times the
trend's c, plus √w times an unseen one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from bayesdemog.rates import kronecker
from bayesdemog.rates.coefficients import by_coefficient
from bayesdemog.rates.innovations import ROUNDING, Innovations
from bayesdemog.rates.subspaces import Effect, Subspace
from bayesdemog.rates.variances import SD, Scales, Values


class Piece(NamedTuple):
    """The columns of G for one subspace: orthonormal directions, times a gain."""

    directions: Subspace
    gain: Callable[[Values], Any] | None = None  # one, unless the piece is a trend's


class LongTails:
    """G, for the effect's subspaces in any rotation.

    Attributes
    ----------
    subspaces
        Those that were given, and then the ``unseen`` ones, which lie among the innovations.
    pieces
        By subspace, for those that make innovations.
    """

    def __init__(self, effect: Effect, subspaces: Sequence[Subspace]) -> None:
        self.effect, self.innovations = effect, Innovations(effect)
        steps = self.innovations.flat_shape[2]
        self.unseen = [space.with_along(None, steps) for space in effect.removed]
        if effect.steps and (spare := null_space(self.innovations.curve, ROUNDING)).size:
            self.unseen += [space.with_along(spare, steps) for space in effect.steps]
        self._twins: dict[Subspace, Subspace] = {}
        self.pieces = {space: Piece(space) for space in self.unseen}
        for subspace in filter(self.innovations.drive, subspaces):
            directions = self.innovations.directions(subspace)
            self.pieces[subspace] = Piece(directions)
            if subspace.drift:
                walking = Scales.of(SD, self.innovations.reach(subspace) ** 2)
                self.unseen.append(twin := replace(directions, prior=Scales.of(SD)))
                self._twins[subspace] = twin
                for space, part in ((subspace, walking), (twin, subspace.drift.variances)):
                    self.pieces[space] = Piece(directions, partial(_root_share, part, subspace))
        self.subspaces = [*subspaces, *self.unseen]
        ends = np.cumsum([0, *(subspace.size for subspace in self.subspaces)]).tolist()
        self._spans = dict(zip(self.subspaces, map(slice, ends, ends[1:]), strict=False))

    def standard(self, rows: Any, values: Values, xp: ModuleType = np) -> Any:
        """G times each row of c, at these values of the hyperparameters."""
        total = 0
        for subspace, (directions, gain) in self.pieces.items():
            part = rows[:, self._spans[subspace]]
            part = part * gain(by_coefficient(self.effect, directions, values)) if gain else part
            total = total + kronecker.along_axes(directions.bases, directions.levels, part, xp=xp)
        return total

    def transposed(self, rows: np.ndarray, values: Values) -> np.ndarray:
        """Gᵀ times each row of y."""
        found = np.zeros((len(rows), sum(subspace.size for subspace in self.subspaces)))
        for subspace, (directions, gain) in self.pieces.items():
            part = kronecker.along_axes(directions.bases, directions.levels, rows, transpose=True)
            part = part * gain(by_coefficient(self.effect, directions, values)) if gain else part
            found[:, self._spans[subspace]] = part
        return found

    def trends(self, values: Values) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """For each trend: where its coefficients lie, where its unseen ones do, and w."""
        for trend, twin in self._twins.items():
            assert trend.drift
            given = by_coefficient(self.effect, trend, values)
            share = _root_share(trend.drift.variances, trend, given) ** 2
            yield self._spans[trend], self._spans[twin], share


def _root_share(part: Scales, trend: Subspace, values: Values) -> Any:
    return part.sd(values) / trend.variances.sd(values)
