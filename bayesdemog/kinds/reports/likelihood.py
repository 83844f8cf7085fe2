"""Reports laid over the rate grid, with the unknowns of their noise.

The entry's slots are each cell's true rate, then each reading's rate, which has its reporter's
coverage too, and then any that the selection needs.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln

from bayesdemog._kernels.arrays import conform, pointers
from bayesdemog._utils.draws import map_draws
from bayesdemog._utils.spec import variable
from bayesdemog.kind import RatesOf
from bayesdemog.kinds.population import NO_SCORES, Array, Lasting
from bayesdemog.kinds.reports import kernel, noise
from bayesdemog.kinds.reports.arrange import LABELS, READING, REPORTER, Readings
from bayesdemog.kinds.selection import Selection, Starts
from bayesdemog.rates.grid import Cells, Grid, Span
from bayesdemog.tables.table import first_rows, group_codes


class Means(NamedTuple):
    """At one draw."""

    flows: Array  # of every cell
    reports: Array  # of every reading
    variances: Array  # as the kernel takes them
    rates: Array  # all the entry's, from which those follow, with the memory's
    scores: Array


class ReportsLikelihood:
    """``labels`` has the columns that terms read, for each group.

    A draw's own unknowns are ``given`` by name, as in ``parameters``, with any ``memory``.
    """

    def __init__(
        self,
        readings: Readings,
        grid: Grid,
        labels: pd.DataFrame,
        select: Callable[[Starts, Cells], Selection],
    ) -> None:
        self.readings, rows = readings, readings.rows
        self.cell, self.size = rows["cell"].to_numpy(), len(readings.exposure)
        starts = Starts(labels, readings.ages, readings.times, readings.years)
        self.selection = select(starts, _cells(readings, grid, labels))
        self.cells, self.people = self.selection.cells, self.selection.people

        self.reporter = 1 + group_codes(rows[[REPORTER, "noise"]])
        self.reporters = rows.iloc[first_rows(self.reporter - 1)]
        self._class, classes = pd.factorize(self.reporters["noise"])
        names = self.reporters[REPORTER] + self.reporters["noise"].str.replace(
            r"^\w+", "", regex=True
        )
        self.parameters = noise.parameters(list(names), list(classes), self._class)
        self._stay, stays = pd.factorize(rows["min_stay"])
        self._stays = [Lasting(self.people, len(readings.groups), k) if k else None for k in stays]

    @cached_property
    def data(self) -> kernel.ReportedCounts:
        return self.data_for(self.readings.rows["count"].to_numpy()[self.readings.counted])

    def data_for(self, counts: np.ndarray) -> kernel.ReportedCounts:
        counted = self.readings.counted
        first = pointers(np.unique(self.cell[counted], return_counts=True)[1])
        return conform(
            kernel.ReportedCounts(first, counts, gammaln(counts + 1), self.reporter[counted])
        )

    def true_rates(self, rates: Array) -> Array:
        """Over (group, move)."""
        return rates[: self.size].reshape((len(self.readings.groups), -1))

    def means(self, rates: Array, given: Mapping[str, Array], xp: ModuleType = np) -> Means:
        exposure, people, scores = (
            self.readings.exposure,
            self.people,
            given.get("memory", NO_SCORES),
        )
        flows, reports = (
            rates[: self.size] * exposure,
            rates[self.size : self.selection.own] * exposure[self.cell],
        )
        if people.memory or any(self._stays):
            seen, within = self.true_rates(rates), self.selection.within(rates, scores, xp)
            hidden = people.rates(seen, scores, xp)
            each = [
                people.moves(within, hidden, stays, xp) / seen for stays in (None, *self._stays)
            ]
            factors = xp.concatenate(each).reshape((-1,))
            flows, reports = (
                flows * factors[: self.size],
                reports * factors[(1 + self._stay) * self.size + self.cell],
            )
        logs = xp.concatenate([given[noise.SCATTER][None], given[noise.NOISE]])
        return Means(flows, reports, xp.exp(2 * logs), rates, scores)

    def arguments(self, means: Means) -> tuple[Array, Array, Array]:
        """The kernel's parameters."""
        return (
            means.flows[self.readings.reported],
            means.reports[self.readings.counted],
            means.variances,
        )

    def pointwise(self, means: Means) -> np.ndarray:
        """The log probability of each reported cell."""
        return kernel.evaluate(
            *self.arguments(means), self.data, np.ones(len(self.data.first) - 1), False
        )[0]

    def draw_prior(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return noise.draw_prior(self._class, rng)

    def each_draw(
        self, name: str, draws: xr.Dataset, rates: RatesOf, function: Callable[[Means], np.ndarray]
    ) -> np.ndarray:
        """``function(means)``, over (chain, draw, ...).

        Draws of the prior lack the noise, which is then drawn too.
        """
        keys = [key for key in self.parameters if variable(name, key) in draws]
        rng = np.random.default_rng(0)

        def read(some: xr.Dataset) -> list[np.ndarray]:
            own = [some[variable(name, key)].transpose("chain", "draw", ...).values for key in keys]
            return [rates(some), self.people.memory.values(some), *own]

        def at_draw(values: np.ndarray, scores: np.ndarray, *own: np.ndarray) -> np.ndarray:
            given = dict(zip(keys, own, strict=True)) or self.draw_prior(rng)
            return function(self.means(values, given | {"memory": scores}))

        return map_draws(at_draw, draws, len(self.cells.slot), read)


def _cells(readings: Readings, grid: Grid, labels: pd.DataFrame) -> Cells:
    """Only the readings guide the sampler, each as if it had the usual noise."""
    rows, size, moves = readings.rows, len(readings.exposure), len(readings.states.pairs)
    cell = np.append(np.arange(size), rows["cell"])
    frame = labels.iloc[cell // moves].reset_index(drop=True)
    for name in LABELS:
        frame[name] = np.append(
            np.full(size, "true" if name == READING else "none"), rows[name]
        ).astype(object)
    counts = np.append(np.full(size, np.nan), rows["count"])
    crude = np.log((np.nan_to_num(counts) + 0.5) / readings.exposure[cell].clip(1e-9))
    information = np.nan_to_num(1 / (1 / (counts + 0.1) + 2 * noise.USUAL**2))
    spans: dict[str, Span] = {}
    if "age" in readings.groups:
        spans["age"] = readings.ages[cell // moves, 0], readings.ages[cell // moves, 1]
    if "time" in readings.groups:
        spans["time"] = (
            readings.times[cell // moves],
            readings.times[cell // moves] + readings.length,
        )
    return replace(grid.cells(frame, cell % moves, crude, information, spans), readings=True)
