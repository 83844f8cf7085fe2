"""What a data entry says about the effects: AᵀW·A, in the Gauss-Newton form.

The entry's *quantities* are its distinct log rates, and its own unknowns that belong to one group
of those, such as a cohort's start. W is minus the Hessian of its log-likelihood in them, which has
a block for each group, and A is their derivative in the effects. A rate that is a mean over several
cells is not linear in the effects, and nor is a product of two factors. So A is worked out at each
new point, as W is.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.inference.laplace import colouring
from bayesdemog.inference.laplace.colouring import Gradient
from bayesdemog.inference.laplace.elimination import Reach
from bayesdemog.inference.pymc_model import GIVEN_RATES, build_entry
from bayesdemog.rates.predictor import DesignMatrix, effect_draws

if TYPE_CHECKING:
    from bayesdemog.inference.density import PosteriorDensity

# A group's quantities each cost two gradients. With more, an entry may give its own information.
MOST_MEASURED = 200


class Weights(Protocol):
    def matrix(self, positive: bool = False) -> sparse.csr_array: ...


class Information(NamedTuple):
    design: sparse.csr_array  # A
    weights: Weights  # W


def column_slopes(
    matrix: DesignMatrix, to_terms: Mapping[str, sparse.csr_array], values: Mapping[str, np.ndarray]
) -> sparse.csr_array:
    """The derivative of a design matrix's columns in the field's effects, at some factors."""
    rows = []
    for k, effect in enumerate(matrix.effects):
        slopes = sparse.hstack(effect.slopes(values), format="csr")[matrix.place[matrix.term == k]]
        factors = [to_terms[factor.layout.name] for factor in effect.factors]
        rows.append(slopes @ sparse.vstack(factors, format="csr") / effect.layout.spread)
    return sparse.vstack(rows, format="csr")


class EntryCurvature:
    """Finds an entry's groups, at the density's start, and then gives its information anywhere.

    ``to_terms`` has, for each linear term or factor, the matrix from the field's effects to its.
    ``places`` are those of the entry's own quantities among the model's parameters.
    """

    def __init__(
        self,
        model: BoundModel,
        name: str,
        density: "PosteriorDensity",
        to_terms: Mapping[str, sparse.csr_array],
        held: np.ndarray,
    ) -> None:
        self._cells, self._matrix = model.design.cells[name], model.design.entry_matrix(name)
        self._density, self._alone = density, density.sibling(*build_entry(model, name))
        keys = [key for key in self._alone.places if key != GIVEN_RATES]
        self._copied = np.concatenate([np.empty(0, int), *(density.places[key] for key in keys)])
        self._own = np.flatnonzero(~np.isin(self._copied, held))

        self._to_terms, effects = to_terms, self._matrix.effects
        self._factors = [factor.layout for effect in effects for factor in effect.factors]
        # A product's derivative has the same pattern everywhere, except where a factor is zero.
        self._pieces = self._derivative({each.name: np.ones(each.shape) for each in self._factors})
        rates, slots = self._slots(density.posterior(density.start[None, None]))
        # Slots that are one function of the effects move together. A known rate never moves.
        sums = slots @ np.random.default_rng(0).standard_normal(slots.shape[1])
        moving = np.flatnonzero(sums)
        _, first, distinct = np.unique(sums[moving].round(12), True, True)
        self._first, self._narrow = moving[first], np.empty(0, dtype=int)
        self._merged = sparse.csr_array(
            (np.ones(len(moving)), (moving, distinct)), (len(sums), len(first))
        )

        gradient = self._gradient(density.start, rates, self._merged)
        group = colouring.independent_groups(
            gradient, self._labellings(model), len(first), len(self._own)
        )
        self._own = self._own[group[len(first) :] != colouring.SHARED]
        self._group = pd.factorize(group[group != colouring.SHARED])[0]
        self.places = self._copied[self._own]
        # If the rates of a group outnumber the effects, those are the quantities instead.
        reached = np.flatnonzero(np.bincount(slots.indices))
        if len(reached) + len(self._own) < np.bincount(self._group).max(initial=0):
            self._narrow, self._group = reached, np.zeros(len(reached) + len(self._own), dtype=int)
        self._start, self._constraints = slots, None
        if not len(self._own) and np.bincount(self._group).max(initial=0) > MOST_MEASURED:
            self._constraints = model.entries[name]._constraints()

    def _derivative(self, values: Mapping[str, np.ndarray]) -> sparse.csr_array:
        """That of the cells' log rates in the field's effects, at these values of the factors."""
        return self._matrix.sparse @ column_slopes(self._matrix, self._to_terms, values)

    def _labellings(self, model: BoundModel) -> Iterator[np.ndarray]:
        """Ways to divide the distinct rates: each by itself, by origin, by each column, by flow."""
        piece = np.searchsorted(self._cells.slot, self._first)
        yield np.arange(len(piece))
        origins = np.array([flow.origin for flow in model.design.flows], dtype=object)
        yield pd.factorize(origins)[0][self._cells.flow[piece]]
        for _, column in self._cells.frame.items():
            yield pd.factorize(column, use_na_sentinel=False)[0][piece]
        yield self._cells.flow[piece]

    def _slots(self, draw: xr.Dataset) -> tuple[np.ndarray, sparse.csr_array]:
        """The entry's rates, and the derivative of their logs in the effects."""
        slot = self._cells.slot
        pieces = self._matrix.rates(draw)[0, 0].clip(1e-300) * self._cells.weight
        rates = np.bincount(slot, pieces, len(self._cells.crude))
        if len(slot) == len(rates):
            return rates, self._pieces
        shares = (pieces / rates[slot], (slot, np.arange(len(slot))))
        return rates, sparse.csr_array(shares, (len(rates), len(slot))) @ self._pieces

    def _gradient(self, point: np.ndarray, rates: np.ndarray, moves: sparse.csr_array) -> Gradient:
        """That of the log-likelihood in the quantities. ``moves`` takes those to the log rates."""
        count, pulls = moves.shape[1], moves.T.tocsr()

        def gradient(step: np.ndarray) -> np.ndarray:
            moved, own = rates * np.exp(moves @ step[:count]), point[self._copied]
            own[self._own] += step[count:]
            slopes = self._alone.logp(np.append(moved, own))[1]
            by_rate, by_own = np.split(slopes, [len(rates)])
            return np.append(pulls @ (by_rate * moved), by_own[self._own])

        return gradient

    def _design(self, slots: sparse.csr_array, own: sparse.csr_array) -> sparse.csr_array:
        rows = slots[self._first]
        if len(self._narrow):
            rows = sparse.eye_array(slots.shape[1], format="csr")[self._narrow]
        rows.resize(rows.shape[0], own.shape[1])
        return sparse.vstack([rows, own], format="csr")

    def reach(self, own: sparse.csr_array) -> Reach:
        """``own`` picks the entry's own quantities out of all the field's effects."""
        count = len(self._group)
        members = (np.ones(count), (self._group, np.arange(count)))
        sizes = np.bincount(self._group)
        design = abs(self._design(self._start, own))
        return Reach(sparse.csr_array(members, (len(sizes), count)) @ design, sizes)

    def at(self, point: np.ndarray, draw: xr.Dataset, own: sparse.csr_array) -> Information:
        """At a point, of which ``draw`` has the effects."""
        if factors := [each for each in self._factors if each.role]:
            self._pieces = self._derivative({k.name: effect_draws(draw, k)[0, 0] for k in factors})
        rates, slots = self._slots(draw)
        if self._constraints:
            design = self._constraints.information(rates) @ slots
            design.resize(count := design.shape[0], own.shape[1])
            ones = np.arange(count)[:, None], np.ones((count, 1, 1))
            return Information(design, colouring.BlockDiagonal([ones]))
        moves = slots[:, self._narrow] if len(self._narrow) else self._merged
        weights = colouring.negative_hessian(self._gradient(point, rates, moves), self._group)
        return Information(self._design(slots, own), weights)
