"""The curvature of an entry that states its own information, as an account does.

Such an entry may have millions of rates, and terms of its own for other things. So AᵀW·A is summed
a chunk of rates at a time, and only that sum is kept.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from bayesdemog.inference.laplace.elimination import Reach
from bayesdemog.inference.laplace.information import Information, column_slopes
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import Cells
from bayesdemog.rates.predictor import DesignMatrix, effect_draws

CHUNK = 500_000  # cells
SAMPLED = 50_000  # about so many cells show which effects are tied together


class Statement(NamedTuple):
    """An entry's information about the predictors of the cells that it asks some designs for."""

    cells: Sequence[tuple[Design, str]]
    weights: Callable[[np.ndarray], list[sparse.csr_array]]  # at a point, over (slot, slot)


class _Summed(NamedTuple):
    """Fisher's information, which is never negative."""

    total: sparse.csr_array

    def matrix(self, positive: bool = False) -> sparse.csr_array:
        return self.total


class StatedCurvature:
    """As ``information.EntryCurvature``. It has no unknowns but its terms."""

    places = np.empty(0, dtype=int)

    def __init__(
        self, statement: Statement, to_terms: Mapping[str, sparse.csr_array], start: np.ndarray
    ) -> None:
        self._weights, self._to_terms, self._start = statement.weights, to_terms, start
        self._cells = [
            (each.cells[name], each.entry_matrix(name)) for each, name in statement.cells
        ]
        effects = [effect for _, matrix in self._cells for effect in matrix.effects]
        self._factors = [factor.layout for effect in effects for factor in effect.factors]

    def reach(self, own: sparse.csr_array) -> Reach:
        """From a sample of the slots, which has each effect at least once."""
        ones, rows = {each.name: np.ones(each.shape) for each in self._factors}, []
        for (cells, matrix), weights in zip(self._cells, self._weights(self._start), strict=True):
            slots, count = _by_slot(cells, matrix, None), len(cells.crude)
            last = np.zeros(slots.shape[1], dtype=np.int32)
            last[slots.indices] = np.repeat(np.arange(count, dtype=np.int32), np.diff(slots.indptr))
            chosen = np.union1d(last, np.random.default_rng(0).permutation(count)[:SAMPLED])
            tied = (abs(weights[chosen]) + sparse.eye_array(count, format="csr")[chosen]) @ slots
            rows.append(abs(tied) @ abs(column_slopes(matrix, self._to_terms, ones)))
        effects = sparse.vstack(rows, format="csr")
        effects.resize(effects.shape[0], own.shape[1])
        return Reach(effects, np.ones(effects.shape[0], dtype=int))

    def at(self, point: np.ndarray, draw: xr.Dataset, own: sparse.csr_array) -> Information:
        values = {
            each.name: effect_draws(draw, each)[0, 0] if each.role else np.ones(each.shape)
            for each in self._factors
        }
        parts = []
        for (cells, matrix), weights in zip(self._cells, self._weights(point), strict=True):
            slots = _by_slot(cells, matrix, draw)
            chunks = [slice(k, k + CHUNK) for k in range(0, slots.shape[0], CHUNK)]
            between = sum(slots[chunk].T @ (weights[chunk] @ slots) for chunk in chunks)
            slopes = column_slopes(matrix, self._to_terms, values)
            parts.append(slopes.T @ between @ slopes)
        total = sparse.csr_array(sum(parts[1:], parts[0]))
        total.resize(own.shape[1], own.shape[1])
        return Information(sparse.eye_array(own.shape[1], format="csr"), _Summed(total))


def _by_slot(cells: Cells, matrix: DesignMatrix, draw: xr.Dataset | None) -> sparse.csr_array:
    """The derivative of each slot's predictor in the matrix's columns, or else only its pattern."""
    if len(cells.slot) == len(cells.crude):
        return matrix.sparse
    pieces = cells.weight
    if draw is not None:
        pieces = pieces * np.where(matrix.is_net, 1, matrix.rates(draw)[0, 0].clip(1e-300))
    shares = pieces / np.bincount(cells.slot, pieces)[cells.slot]
    return sparse.csr_array((shares, (cells.slot, np.arange(len(shares))))) @ matrix.sparse
