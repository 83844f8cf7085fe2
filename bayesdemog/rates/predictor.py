"""The linear predictor η = X·β of some cells, for draws of the terms' effects β.

The design matrix X is sparse, with one entry in a row for each term that acts on the cell. Finding
a cell's effects from its labels costs far more than the product, so it is done once.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from bayesdemog._utils.summary import batches
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.subspaces import Effect

HELD = 8_000_000  # the numbers that a `Predictor` keeps at hand


def effect_draws(draws: xr.Dataset, layout: Layout) -> np.ndarray:
    """A term's draws, over chain, draw and the layout's shape."""
    return draws[layout.name].transpose("chain", "draw", *layout.coords).values


class DesignMatrix:
    """X for some cells. ``Design.matrix`` makes one.

    ``sparse`` is over (cell, column), and has a column only for an effect that some cell uses.
    Column j belongs to ``effects[term[j]]``, and is at ``place[j]`` in that term's flattened
    layout. ``is_net`` marks the cells whose terms add up to a rate, and not to its log.
    """

    def __init__(
        self, effects: Sequence[Effect], frame: pd.DataFrame, flow: np.ndarray, is_net: np.ndarray
    ) -> None:
        self.effects, self.is_net = effects, is_net
        places, entries = [np.empty(0, dtype=int)], []
        starts = np.zeros(len(flow) + 1, dtype=np.int32)
        for effect in effects:
            index, factor = effect.layout.locate(frame, flow)
            acts, used = factor != 0, np.zeros(effect.layout.size, dtype=bool)
            used[index[acts]] = True
            column = (used.cumsum() - 1 + sum(map(len, places))).astype(np.int32)
            entries.append((acts, column[index[acts]], factor[acts]))
            places.append(np.flatnonzero(used))
            starts[1:] += acts
        self.place = np.concatenate(places)
        self.term = np.repeat(np.arange(len(effects)), [len(each) for each in places[1:]])
        # Most terms act on few of the cells, so no array is over both.
        starts = starts.cumsum(dtype=np.int32)
        columns, factors, free = np.empty(starts[-1], np.int32), np.empty(starts[-1]), starts[:-1]
        for acts, column, factor in entries:
            columns[free[acts]], factors[free[acts]] = column, factor
            free = free + acts
        self.sparse = csr_array((factors, columns, starts), (len(flow), len(self.place)))

    def predictor(self, draws: xr.Dataset) -> np.ndarray:
        """η in every cell, over (chain, draw, cell). That suits few cells, or few draws."""
        lead = draws.sizes["chain"], draws.sizes["draw"]
        values = np.empty((len(self.place), *lead))
        self.read(self.arrays(draws), np.arange(len(values)), values)
        total = self.sparse @ values.reshape(len(values), lead[0] * lead[1])
        return np.ascontiguousarray(total.T).reshape(*lead, len(total))

    def rates(self, draws: xr.Dataset) -> np.ndarray:
        """The rates that :meth:`predictor` implies."""
        return _rates(self.predictor(draws), self.is_net)

    def combined(self, weights: csr_array) -> "DesignMatrix":
        """The matrix of weighted sums of η. ``weights`` is over (sum, cell)."""
        sums = copy(self)
        sums.sparse, sums.is_net = weights @ self.sparse, abs(weights) @ self.is_net > 0
        return sums

    def located(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """What ``Layout.locate`` gave for the k-th term."""
        start, stop = np.searchsorted(self.term, [k, k + 1])
        part, cells = self.sparse[:, start:stop].tocoo(), self.sparse.shape[0]
        index, factor = np.zeros(cells, dtype=int), np.zeros(cells)
        index[part.row], factor[part.row] = self.place[start + part.col], part.data
        return index, factor

    def most_sd(self, draws: xr.Dataset) -> np.ndarray:
        """A bound on the sd of η in each cell: the sd of a sum is at most the sum of the sds."""
        sds = []
        for array in self.arrays(draws):
            chains, count, *shape = array.shape
            mean, squares = array.mean(axis=(0, 1)), np.zeros(shape)
            for batch in batches(count, chains * mean.size):
                gaps = array[:, batch] - mean
                squares += np.einsum("ij...,ij...->...", gaps, gaps)
            sds.append(np.sqrt(squares / (chains * count)).ravel())
        return abs(self.sparse) @ self.by_column(sds)

    def by_column(self, by_term: Sequence[np.ndarray]) -> np.ndarray:
        """A value for each column, from one for each of each term's flattened effects."""
        starts = np.cumsum([0, *map(len, by_term)])
        return np.concatenate([np.empty(0), *by_term])[starts[self.term] + self.place]

    def arrays(self, draws: xr.Dataset) -> list[np.ndarray]:
        """Each term's draws, or its one known value, over chain, draw and its layout's shape."""
        return [
            effect_draws(draws, effect.layout)
            if effect.subspaces
            else effect.mean.reshape(1, 1, *effect.layout.shape)
            for effect in self.effects
        ]

    def read(self, arrays: Sequence[np.ndarray], columns: np.ndarray, out: np.ndarray) -> None:
        """Copy the effects of some columns, in rising order, to ``out[column, chain, draw]``."""
        ends = np.searchsorted(self.term[columns], np.arange(len(arrays) + 1))
        for array, start, stop in zip(arrays, ends[:-1], ends[1:], strict=True):
            if start < stop:
                at = np.unravel_index(self.place[columns[start:stop]], array.shape[2:])
                out[start:stop] = array[:, :, *at].transpose(2, 0, 1)


class Predictor:
    """η on every draw, for a chunk of the cells at a time. The posterior is never copied whole.

    A result is over (chain, draw, cell), and each cell's draws lie together in memory, as
    ``summarise`` likes them. Neighbouring chunks share most of their effects, so those that were
    read last are kept in that layout too.
    """

    def __init__(self, matrix: DesignMatrix, draws: xr.Dataset) -> None:
        self.matrix, self._arrays = matrix, matrix.arrays(draws)
        self.lead = draws.sizes["chain"], draws.sizes["draw"]
        self._size = self.lead[0] * self.lead[1]
        room = min(len(matrix.place), HELD // max(1, self._size))
        self._held, self._filled = np.empty((room, *self.lead)), 0
        self._slot = np.full(len(matrix.place), -1, dtype=np.int32)

    def __call__(self, cells: slice | np.ndarray) -> np.ndarray:
        """η in these cells, given by their positions. The array is the caller's to change."""
        rows = self.matrix.sparse[cells]
        self._hold(rows.indices)
        count, held = rows.shape[0], self._held.reshape(len(self._held), self._size)
        parts = rows.data, self._slot[rows.indices], rows.indptr
        total = csr_array(parts, (count, len(held))) @ held
        return total.reshape(count, *self.lead).transpose(1, 2, 0)

    def rates(self, cells: slice | np.ndarray) -> np.ndarray:
        """The rates that η implies in these cells."""
        return _rates(self(cells), self.matrix.is_net[cells])

    def _hold(self, columns: np.ndarray) -> None:
        """Read the effects that are not at hand. If there is no room, start again from none."""
        missing = np.unique(columns[self._slot[columns] < 0])
        if self._filled + len(missing) > len(self._held):
            self._slot[:], self._filled, missing = -1, 0, np.unique(columns)
            if len(missing) > len(self._held):
                self._held = np.empty((len(missing), *self.lead))
        start, self._filled = self._filled, self._filled + len(missing)
        self.matrix.read(self._arrays, missing, self._held[start : self._filled])
        self._slot[missing] = np.arange(start, self._filled)


def _rates(total: np.ndarray, is_net: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(total, out=total, where=~is_net if is_net.any() else True)
