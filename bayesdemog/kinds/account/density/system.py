"""Assembling an account's density: the system model of each component, and each source."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.density.factors import Density
from bayesdemog.kinds.account.structure.measure import Measurement
from bayesdemog.kinds.account.structure.network import CountSeries, Network, selection
from bayesdemog.kinds.account.structure.source import DEFAULT_DF

LIMIT = 2**31 - 1  # counts are kept in 32 bits
_KINDS = {
    "normal": factors.NORMAL,
    "student-t": factors.NORMAL,
    "poisson": factors.POISSON,
    "negative-binomial": factors.POISSON,
    "binomial": factors.BINOMIAL,
    "poisson-binomial": factors.MIXTURE,
    "rounded": factors.ROUNDED,
}


class Component(NamedTuple):
    """The cells of a series that can be above zero, each of which has a rate."""

    series: CountSeries
    edges: np.ndarray
    slots: slice
    factors: slice  # one for each edge, or for each group of mothers
    exposure: np.ndarray  # the cell that each edge's rate multiplies
    scale: float  # from a rate to a factor's parameter
    group: np.ndarray | None  # for births, each edge's group of mothers
    shares: slice  # and the factors that share each group's births among the children's cells


class ObservedSource(NamedTuple):
    measurement: Measurement
    cells: np.ndarray
    least: np.ndarray  # the bounds that its rows put on those cells
    most: np.ndarray
    factors: slice


def _leaves(network: Network, series: CountSeries) -> bool:
    return series.role in ("move", "exit", "out") and not network.flows[series.flows[0]].counted


class System:
    """The factors and bounds of an account. ``matrix`` gives every cell but the constant."""

    def __init__(
        self, network: Network, measurements: Sequence[Measurement], population_prior: bool = False
    ) -> None:
        self.network, self.n_edges = network, network.size
        self._sums: list[Any] = [
            sparse.eye_array(network.size),
            sparse.csr_array((1, self.n_edges)),
        ]
        self._factors: list[tuple[np.ndarray, ...]] = []
        self.cell_count, self.factor_count, self.slot_count = self.n_edges + 1, 0, 0
        self.exposures = self._cells(network.exposure)
        self.components = [self._component(series) for series in network.components]
        self.components = [component for component in self.components if len(component.edges)]
        # Those that take people from a cell, at a rate.
        self.leaving = [
            component for component in self.components if _leaves(network, component.series)
        ]
        self.stocks = network.series["population"].edges
        self.stocks = self.stocks[~network.void[self.stocks]]
        self.population = self._add(factors.COUNT, self.stocks[: None if population_prior else 0])
        self.observed = [self._observe(measurement) for measurement in measurements]
        pooled = self._pool_limits()

        self.matrix = sparse.vstack(self._sums, format="csr")
        least, most = np.full(self.cell_count, -np.inf), np.full(self.cell_count, np.inf)
        least[: self.n_edges] = np.where(network.signed & ~network.void, -LIMIT, 0)
        most[: self.n_edges] = np.where(network.void, 0, LIMIT)
        least[pooled] = 0
        self.natural = least.copy(), most.copy()  # the bounds before any source is read
        for observed in self.observed:
            np.maximum.at(least, observed.cells, observed.least)
            np.minimum.at(most, observed.cells, observed.most)
        # A sum of zero leaves each of its parts at zero.
        unsigned = abs(self.matrix) @ network.signed + (self.matrix < 0).sum(axis=1) == 0
        most[self.matrix[unsigned & (most == 0)].indices] = 0

        forms = self.matrix[self.n_edges :].tocsc()
        kind, cell, other, given = map(np.concatenate, zip(*self._factors, strict=True))
        self.density = Density(
            kind,
            cell,
            other,
            given,
            least,
            most,
            forms.indptr.astype(np.int32),
            (forms.indices + self.n_edges).astype(np.int32),
            forms.data.astype(float),
            np.stack([network.tail, network.head], axis=1).astype(np.int32),
        )

    def _cells(self, matrix: Any) -> np.ndarray:
        """A cell for each row of a matrix. A row that picks one edge is that edge's cell."""
        matrix = sparse.csr_array(matrix)
        single = (np.diff(matrix.indptr) == 1) & (matrix.sum(axis=1) == 1)
        cells = self.cell_count + np.cumsum(~single) - 1
        cells[single] = matrix[single].indices
        self._sums.append(matrix[~single])
        self.cell_count += int((~single).sum())
        return cells

    def _add(self, kind: int, cell: np.ndarray, other: Any = None, given: Any = 0.0) -> slice:
        size = len(cell)
        other = np.broadcast_to(self.n_edges if other is None else other, size)
        ints = (column.astype(np.int32) for column in (np.full(size, kind), cell, other))
        self._factors.append((*ints, np.broadcast_to(given, (size, 6))))
        self.factor_count += size
        return slice(self.factor_count - size, self.factor_count)

    def _component(self, series: CountSeries) -> Component:
        network, h = self.network, self.network.shape.length
        real = ~network.void[series.edges]
        edges, counted = series.edges[real], network.flows[series.flows[0]].counted
        slots = slice(self.slot_count, self.slot_count + len(edges))
        self.slot_count = slots.stop
        scale = h / (2 if "triangle" in series.axes else 1) if counted else h / 6
        exposure = np.where(counted, self.n_edges, self.exposures[network.home[edges] - 1])
        if series.role != "birth" or counted:
            kind, given = factors.NET if series.role == "net" else factors.COUNT, np.zeros((1, 1))
            if _leaves(network, series) and not network.shape.paper_exposure and len(edges):
                home = network.home[edges]
                given = network.exposure[home - 1, network.onward[home]][:, None]
            added = self._add(kind, edges, exposure, given)
            return Component(series, edges, slots, added, exposure, scale, None, slice(0, 0))
        # One gamma rate serves a group of mothers, so the sex ratio varies only by chance.
        group, mothers = network.mothers()
        used, group = np.unique(group[real], return_inverse=True)
        totals = self._cells(selection(group, len(used)).T @ selection(edges, self.n_edges))
        exposure = self._cells(sparse.csr_array(mothers)[used])
        added = self._add(factors.COUNT, totals, exposure)
        if len(used) == len(edges):
            shares = slice(0, 0)
        else:
            shares = self._add(factors.SHARE, edges, totals[group])
            self._add(factors.TOTAL, totals)
        return Component(series, edges, slots, added, exposure[group], scale, group, shares)

    def _observe(self, measurement: Measurement) -> ObservedSource:
        source, cells = measurement.source, self._cells(measurement.matrix)
        lower, size = measurement.lower, len(cells)
        least, most = np.full(size, -np.inf), np.full(size, np.inf)
        if source.model == "exact":
            return ObservedSource(measurement, cells, lower, measurement.upper, slice(0, 0))
        kind = _KINDS[source.model]
        if kind == factors.ROUNDED:
            least, most = measurement.censoring.bounds()
        elif kind == factors.BINOMIAL:
            least = lower
        elif kind != factors.NORMAL:
            # Nobody is counted where nobody is. One person gives at least the smallest weight.
            least[lower > 0] = measurement.matrix.data.min(initial=1) * (1 - 1e-9)
        df = source.df or (DEFAULT_DF if source.model == "student-t" else np.inf)
        errors = measurement.sd, measurement.cv, np.full(size, df)
        given = np.stack([measurement.counts, *errors, measurement.floor, measurement.upper], 1)
        return ObservedSource(measurement, cells, least, most, self._add(kind, cells, given=given))

    def _pool_limits(self) -> np.ndarray:
        """Those who enter a state from the pool left another, so its ins ≤ the others' outs."""
        network = self.network
        if "moves_out" not in network.series:
            return np.empty(0, dtype=int)
        out, into = (network.series[name].edges for name in ("moves_out", "moves_in"))
        hubs = selection(network.head[out], network.node_count)
        out, into = selection(out, self.n_edges), selection(into, self.n_edges)
        return self._cells(hubs @ (hubs.T @ out) - out - into)

    @cached_property
    def readers(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors that read each cell, as (where each cell's start, the factors)."""
        density, size = self.density, self.cell_count
        other = np.where(density.kind == factors.COUNT, density.other, -1)
        matrix = (selection(density.cell, size) + selection(other, size)).tocsc()
        return matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)

    def cells(self, counts: np.ndarray) -> np.ndarray:
        """Every cell, for accounts over (..., edge)."""
        cells = counts.reshape(-1, self.n_edges) @ self.matrix.T
        cells[:, self.n_edges] = 1
        return cells.reshape(*counts.shape[:-1], -1)

    def residuals(self, curves: np.ndarray) -> Any:
        """The matrix from cells to each bell curve's x − ρ·other."""
        cell, other = (selection(cells, self.cell_count) for cells in self.density[1:3])
        return cell - sparse.diags_array(curves[:, 1]) @ other
