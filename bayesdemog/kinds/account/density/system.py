"""Assembling an account's density: the system model of each component, and each source."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesdemog._kernels.arrays import conform
from bayesdemog.kinds.account.density.factors import (
    BINOMIAL,
    COUNT,
    LEAST_EXPOSURE,
    MIXTURE,
    NET,
    NORMAL,
    POISSON,
    ROUNDED,
    SHARE,
    TOTAL,
    Density,
)
from bayesdemog.kinds.account.structure.measure import Measurement
from bayesdemog.kinds.account.structure.network import CountSeries, Network, selection

LIMIT = 2**31 - 1  # counts are kept in 32 bits
# Among so few states the pool's limits often bind, so each is a cell, to which a step is cut.
FEW_STATES = 4
_KINDS = {
    "normal": NORMAL,
    "student-t": NORMAL,
    "poisson": POISSON,
    "negative-binomial": POISSON,
    "binomial": BINOMIAL,
    "poisson-binomial": MIXTURE,
    "rounded": ROUNDED,
}


class Component(NamedTuple):
    """The system model of one series of flows. Each of its edges has a rate."""

    series: CountSeries
    edges: np.ndarray  # those that are no structural zeros
    slots: slice  # of their rates
    exposure: np.ndarray  # the cell that each edge's rate multiplies
    scale: float  # from a rate to a factor's parameter
    group: np.ndarray | None  # for births, each edge's group of mothers

    @property
    def rows(self) -> np.ndarray:
        """The edges' positions within the series."""
        return self.edges - self.series.first

    def exposure_in(self, cells: np.ndarray) -> np.ndarray:
        """Each edge's exposure, with its floor, from cells over (..., cell)."""
        return np.maximum(cells[..., self.exposure], LEAST_EXPOSURE)


class ObservedSource(NamedTuple):
    """The data model of one source. An exact source has bounds and no factors."""

    measurement: Measurement
    cells: np.ndarray  # that hold its rows' true counts
    least: np.ndarray  # the bounds that its rows put on those cells
    most: np.ndarray
    factors: slice


def _leaves(network: Network, series: CountSeries) -> bool:
    """Whether a series takes people out of a cell, at a rate for each person there."""
    return series.role in ("move", "exit", "out") and not network.flows[series.flows[0]].counted


class System:
    """The cells, factors and bounds of an account. It does not change once it is made.

    Attributes
    ----------
    matrix
        Over (cell, edge). Times an account, it gives every cell but the constant.
    density
        The same structure with the factors and bounds, as arrays for the kernels.
    exposures
        The cell that holds each triangle's exposure.
    components, observed, noisy
        The system models, the sources, and the sources that are not exact. Factors are numbered
        in that order, with those of a population prior after the components'.
    stocks
        The population's edges that are no structural zeros.
    nets, counts
        The components that are net flows, and the others.
    """

    def __init__(
        self, network: Network, measurements: Sequence[Measurement], population_prior: bool = False
    ) -> None:
        self.network, self.n_edges = network, network.size
        self._sums = [
            sparse.eye_array(network.size),
            sparse.csr_array((1, self.n_edges)),
        ]
        self._factors: list[tuple[np.ndarray, ...]] = []
        self.cell_count, self.factor_count, self.slot_count = self.n_edges + 1, 0, 0
        self.exposures = self._cells(network.exposure)
        self.components = [
            part for part in map(self._component, network.components) if len(part.edges)
        ]
        self.nets = [part for part in self.components if part.series.role == "net"]
        self.counts = [part for part in self.components if part.series.role != "net"]
        # Those that take people from a cell, at a rate.
        self.leaving = [
            component for component in self.components if _leaves(network, component.series)
        ]
        population = network.series["population"].edges
        self.stocks = population[~network.structural_zeros[population]]
        self._add(COUNT, self.stocks[: None if population_prior else 0])
        self.observed = [self._observe(measurement) for measurement in measurements]
        self.noisy = [seen for seen in self.observed if seen.measurement.source.model != "exact"]
        few = len(self.pool[0]) <= FEW_STATES
        pooled = self._cells(self.pool_limits(np.arange(self.pool[0].size if few else 0)))

        self.matrix = sparse.vstack(self._sums, format="csr")
        self._sums.clear()
        least, most = np.full(self.cell_count, -np.inf), np.full(self.cell_count, np.inf)
        least[: self.n_edges] = np.where(network.signed & ~network.structural_zeros, -LIMIT, 0)
        most[: self.n_edges] = np.where(network.structural_zeros, 0, LIMIT)
        least[pooled] = 0
        self.natural = least.copy(), most.copy()  # the bounds before any source is read
        for observed in self.observed:
            np.maximum.at(least, observed.cells, observed.least)
            np.minimum.at(most, observed.cells, observed.most)
        # A sum of zero leaves each of its parts at zero.
        unsigned = abs(self.matrix) @ network.signed + (self.matrix < 0).sum(axis=1) == 0
        most[self.matrix[unsigned & (most == 0)].indices] = 0

        sums = self.matrix[self.n_edges :].tocsc()
        self.density = conform(
            Density._make(
                [
                    *map(np.concatenate, zip(*self._factors, strict=True)),
                    *(least, most, sums.indptr, sums.indices + self.n_edges, sums.data),
                    np.stack([network.tail, network.head], axis=1),
                    *(edges[: 0 if few else None] for edges in self.pool),
                ]
            )
        )
        self._factors.clear()

    def _cells(self, matrix: sparse.sparray) -> np.ndarray:
        """A cell for each row of a matrix. A row that picks one edge is that edge's cell."""
        matrix = sparse.csr_array(matrix)
        single = (np.diff(matrix.indptr) == 1) & (matrix.sum(axis=1) == 1)
        cells = self.cell_count + np.cumsum(~single) - 1
        cells[single] = matrix[single].indices
        self._sums.append(matrix[~single])
        self.cell_count += int((~single).sum())
        return cells

    def _add(
        self,
        kind: int,
        cell: np.ndarray,
        other: np.ndarray | None = None,
        constants: np.ndarray | float = 0.0,
    ) -> slice:
        """Add a factor of one kind for each of some cells. ``other`` defaults to the constant."""
        size = len(cell)
        other = np.full(size, self.n_edges) if other is None else other
        self._factors.append(
            (np.full(size, kind), cell, other, np.broadcast_to(constants, (size, 6)))
        )
        self.factor_count += size
        return slice(self.factor_count - size, self.factor_count)

    def _component(self, series: CountSeries) -> Component:
        """Add a series' factors.

        A count's mean is its rate × ``scale`` × its exposure cell. Exposures are in sixths of a
        period. A flow without exposure reads the constant, and its rate is a count per unit time.
        """
        network, h = self.network, self.network.shape.length
        real = ~network.structural_zeros[series.edges]
        edges, counted = series.edges[real], network.flows[series.flows[0]].counted
        slots = slice(self.slot_count, self.slot_count + len(edges))
        self.slot_count = slots.stop
        scale = h / (2 if "triangle" in series.axes else 1) if counted else h / 6
        exposure = np.where(counted, self.n_edges, self.exposures[network.home[edges] - 1])
        if series.role != "birth" or counted:
            kind, constants = (
                NET if series.role == "net" else COUNT,
                np.zeros((1, 1)),
            )
            if _leaves(network, series) and not network.shape.paper_exposure and len(edges):
                home = network.home[edges]
                constants = network.exposure[home - 1, network.onward[home]][:, None]
            self._add(kind, edges, exposure, constants)
            return Component(series, edges, slots, exposure, scale, None)
        # One gamma rate serves a group of mothers, so the sex ratio varies only by chance.
        group, mothers = network.mothers()
        used, group = np.unique(group[real], return_inverse=True)
        totals = self._cells(selection(group, len(used)).T @ selection(edges, self.n_edges))
        exposure = self._cells(sparse.csr_array(mothers)[used])
        self._add(COUNT, totals, exposure)
        if len(used) < len(edges):
            self._add(SHARE, edges, totals[group])
            self._add(TOTAL, totals)
        return Component(series, edges, slots, exposure[group], scale, group)

    def _observe(self, measurement: Measurement) -> ObservedSource:
        """Add a source's factors, and bound each row's true count to where its factor is not 0."""
        source, cells = measurement.source, self._cells(measurement.matrix)
        lower, size = measurement.lower, len(cells)
        least, most = np.full(size, -np.inf), np.full(size, np.inf)
        if source.model == "exact":
            return ObservedSource(measurement, cells, lower, measurement.upper, slice(0, 0))
        kind = _KINDS[source.model]
        if kind == ROUNDED:
            least, most = measurement.censoring.bounds()
        elif kind == BINOMIAL:
            least = lower + measurement.taken
        elif kind != NORMAL:
            # Nobody is counted where nobody is. One person gives at least the smallest weight.
            least[lower > 0] = measurement.matrix.data.min(initial=1) * (1 - 1e-9)
        constants = measurement.constants()
        return ObservedSource(
            measurement, cells, least, most, self._add(kind, cells, constants=constants)
        )

    @cached_property
    def pool(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges out to the pool and in from it, over (state, hub). Other formats have none."""
        network = self.network
        if "moves_out" not in network.series:
            return np.empty((0, 0), np.int32), np.empty((0, 0), np.int32)
        outs, ins = (
            series.edges.reshape(series.shape[0], -1).astype(np.int32)
            for series in (network.series["moves_out"], network.series["moves_in"])
        )
        return outs, ins

    def pool_room(self, counts: np.ndarray) -> np.ndarray:
        """The other states' outs less a state's ins, over (state, hub).

        Those who enter a state from the pool left another, so none of this may be negative.
        """
        outs, ins = (counts[edges].astype(float) for edges in self.pool)
        return outs.sum(axis=0) - outs - ins

    def pool_limits(self, places: np.ndarray) -> sparse.csr_array:
        """The rows, over edges, that give some places of the raveled `pool_room`.

        A row has an entry for each state, so among many states ask only for those that may bind.
        """
        outs, ins = self.pool
        state, hub = np.divmod(places, max(outs.shape[1], 1))
        edges = outs.T[hub]
        own = np.arange(len(outs)) == state[:, None]
        edges[own] = ins[state, hub]
        entries = (
            np.where(own, -1.0, 1.0).ravel(),
            (np.indices(own.shape)[0].ravel(), edges.ravel()),
        )
        return sparse.csr_array(entries, shape=(len(places), self.n_edges))

    @cached_property
    def readers(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors that read each cell, as the (indptr, indices) of a sparse matrix.

        Only a COUNT's value depends on its ``other`` cell.
        """
        density, size = self.density, self.cell_count
        other = np.where(density.kind == COUNT, density.other, -1)
        matrix = (selection(density.cell, size) + selection(other, size)).tocsc()
        return matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)

    def cells(self, counts: np.ndarray) -> np.ndarray:
        """Every cell, for accounts over (..., edge)."""
        cells = counts.reshape(-1, self.n_edges) @ self.matrix.T
        cells[:, self.n_edges] = 1
        return cells.reshape(*counts.shape[:-1], -1)
