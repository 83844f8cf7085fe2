"""What the sources count, as they stand, in groups of an account's cells. Nothing is solved.

A group's total is known if the rows of one source fill it, and none of those reaches outside it.
Otherwise it is NaN. Groups are given as an array over (state, classifications…, age, time).
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from bayesdemog.kinds.account.structure.areas import row_areas
from bayesdemog.kinds.account.structure.measure import Measurement
from bayesdemog.kinds.account.structure.network import Network
from bayesdemog.kinds.account.structure.shape import Shape
from bayesdemog.tables.words import is_sex


def area_column(shape: Shape) -> str | None:
    """What a user would call the areas: the column with the most levels, if it is not sex."""
    sizes = {
        name: len(levels)
        for name, levels in shape.people.items()
        if len(levels) > 1 and not all(map(is_sex, levels))
    }
    return max(sizes, key=sizes.__getitem__, default=None)


def trusted(measurements: Iterable[Measurement], measures: str) -> list[Measurement]:
    """A series' sources, exact ones first. Those of learnt coverage serve if there is no other."""
    sources = [
        each
        for each in measurements
        if each.source.measures == measures and each.whole and len(each.counts)
    ]
    known = [each for each in sources if not each.source._learnt]
    return sorted(known or sources, key=lambda each: each.source.model != "exact")


class Groups:
    """Cells grouped by a column's levels, by bands of age, and by spans of time.

    ``bands`` has each age group's band. ``spans`` has each period's or date's span, or -1.
    """

    def __init__(
        self, network: Network, column: str | None, spans: np.ndarray, bands: np.ndarray | int = 0
    ) -> None:
        self.network, self.column, people = network, column, network.shape.people
        sizes = [len(levels) if name == column else 1 for name, levels in people.items()]
        self.shape = math.prod(sizes), int(np.max(bands)) + 1, int(spans.max()) + 1
        areas = np.arange(self.shape[0], dtype=np.int32).reshape(*sizes, 1, 1)
        codes = (areas * self.shape[1] + np.reshape(bands, (-1, 1))) * self.shape[2] + spans
        every = (*network.nodes.shape[:-2], len(spans))
        self._codes = np.broadcast_to(np.where(spans < 0, -1, codes).astype(np.int32), every)

    def population(self, sources: Sequence[Measurement]) -> np.ndarray:
        """The people in each group, over (area, band, span)."""
        group, edges = np.full(self.network.size, -1, np.int32), self._edges("population")
        group[edges] = self._codes.ravel()
        return self._total(sources, edges, group)

    def gain(self, sources: Sequence[Measurement], measures: str) -> np.ndarray:
        """What a component adds to each group, over (area, band, span)."""
        network, edges = self.network, self._edges(measures)
        nodes = np.full(network.node_count, -1, np.int32)
        nodes[network.nodes] = self._codes[..., None, :]
        into, out = (np.full(network.size, -1, np.int32) for _ in range(2))
        into[edges], out[edges] = nodes[network.head[edges]], nodes[network.tail[edges]]
        gain = self._total(sources, edges, into) - self._total(sources, edges, out)
        if measures == "moves" and np.isnan(gain).any():
            gain = np.where(np.isnan(gain), self._total(sources, edges, into, out), gain)
        return gain

    def _edges(self, measures: str) -> np.ndarray:
        names = [measures, *["moves_in", "moves_out"] * (measures == "moves")]
        return np.concatenate([s.edges for k, s in self.network.series.items() if k in names])

    def _total(
        self,
        sources: Sequence[Measurement],
        edges: np.ndarray,
        plus: np.ndarray,
        minus: np.ndarray | None = None,
    ) -> np.ndarray:
        """The sum of the edges that ``plus`` puts in a group, less those that ``minus`` does."""
        size, real = math.prod(self.shape), ~self.network.structural_zeros
        sides = [side[edges][real[edges]] for side in (plus, minus) if side is not None]
        needed = np.bincount(np.concatenate(sides) + 1, minlength=size + 1)[1:]
        total = np.where(needed > 0, np.nan, 0.0)
        for source in sources:
            if not np.isnan(total).any():
                break
            cells, matrix = source.cells, source.cells.matrix
            entries = np.where(matrix.data == 1, plus[matrix.indices], -1)
            if minus is not None:
                entries = np.where(matrix.data == -1, minus[matrix.indices], entries)
            # The same rows, with a column for each of their entries.
            layout = np.ones(matrix.nnz), np.arange(matrix.nnz), matrix.indptr
            each = sparse.csr_array(layout, (matrix.shape[0], matrix.nnz))
            group = np.where(np.isfinite(cells.upper), row_areas(each, entries), -1) + 1
            counts = source.allocation.people if source.allocation else cells.counts
            if cells.source.model != "poisson-binomial":
                counts = counts / cells.source._known_coverage
            found, sums = (
                np.bincount(group, part, size + 1)[1:]
                for part in (each @ real[matrix.indices], counts)
            )
            total = np.where(np.isnan(total) & (found == needed), sums, total)
        return total.reshape(self.shape)
