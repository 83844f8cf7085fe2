"""Everything about one account that is worked out before sampling."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, choice, flag
from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.density.auxiliary import AuxiliaryPredictor
from bayesdemog.kinds.account.density.feasible import valid_account
from bayesdemog.kinds.account.density.initial_estimate import InitialEstimate
from bayesdemog.kinds.account.density.slots import account_cells, placed, rate_slots
from bayesdemog.kinds.account.density.system import Component, ObservedSource, System
from bayesdemog.kinds.account.sampler.markov_basis import Lattice
from bayesdemog.kinds.account.structure.measure import Measurement, refuse_strays, row_sums
from bayesdemog.kinds.account.structure.network import Network
from bayesdemog.rates import priors
from bayesdemog.rates.grid import Cells, Grid, Span
from bayesdemog.rates.terms import Fixed, Smooth, Term, Walk
from bayesdemog.tables.table import Table, describe_cell

# The log-normal prior on the cv of cells' own rates around the terms' value.
DISPERSION, DISPERSION_LOG_SD = 0.05, 1.2
LEAST_CV2 = 1e-10
USUAL_POPULATION = 1000.0
SPREAD_SIZE = 15
# Above this age a net flow is lost in the chance split of deaths between triangles. A spread that
# were free to fall there would not be identified, and would pin the counts as it neared zero.
SPREAD_LEVELS_OFF = 75

Terms = Mapping[str, Term]


class AccountPlan:
    def __init__(
        self,
        network: Network,
        measurements: list[Measurement],
        spread: Terms | None = None,
        weights: Mapping[str, Table] | None = None,
        population_prior: Terms | bool = False,
    ) -> None:
        if not isinstance(population_prior, Mapping):
            population_prior = flag("population_prior", population_prior)
        self.network, self.usual_spread = network, spread is None
        self.weight_tables = dict(weights or {})
        self.system = system = System(network, measurements, population_prior is not False)
        self.estimate = InitialEstimate(system)
        nets = {
            component.series.name: component
            for component in system.components
            if component.series.role == "net"
        }
        if spread is not None and not nets:
            raise InputError("spread is for net flows, and the states have none.")
        self.weights = {
            name: net_weights(network, nets[choice("a key of weights", name, nets)], table)
            for name, table in self.weight_tables.items()
        }
        self.spreads = {name: self._spread(net, spread) for name, net in nets.items()}
        self.coverages = {
            observed.measurement.name: self._coverage(observed)
            for observed in system.observed
            if observed.measurement.source._learnt
        }
        self.population = None
        if population_prior is not False:
            self.population = self._population(
                None if population_prior is True else population_prior
            )

    @cached_property
    def first_account(self) -> np.ndarray:
        return valid_account(self.estimate)

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.estimate)

    def _usual_terms(self, size: int | None) -> dict[str, Term]:
        shape = self.network.shape
        by = [name for name, levels in shape.classes.items() if len(levels) > 1]
        terms: dict[str, Term] = {"level": Fixed(by=by)}
        if shape.ages > 1:
            terms["age"] = Smooth("age", size=size and max(4, min(size, shape.ages)), per="all")
        return terms

    def _spread(self, net: Component, terms: Terms | None) -> AuxiliaryPredictor:
        name = net.series.name
        crude = self.estimate.spread(name)[net.edges - net.series.first]
        crude = np.log(crude * np.sqrt(self.weights.get(name, 1.0)))
        frame, spans = spread_cells(self.network, net, terms is None)
        terms = self._usual_terms(SPREAD_SIZE) if terms is None else terms
        approximation = crude, np.full(len(crude), 2.0)
        return AuxiliaryPredictor(
            "spread", terms, frame, spans, np.log(priors.PEOPLE_SCALE), approximation
        )

    def _population(self, terms: Terms | None) -> AuxiliaryPredictor:
        if terms is None:
            terms = self._usual_terms(None) | {"trend": Walk("time")}
        edges = self.system.stocks
        counts = self.estimate.cells[edges] + 0.5
        where = placed(self.network, self.network.series["population"], edges)
        approximation = np.log(counts), _information(counts)
        return AuxiliaryPredictor(
            "population", terms, *where, np.log(USUAL_POPULATION), approximation
        )

    def _coverage(self, observed: ObservedSource) -> AuxiliaryPredictor:
        measurement = observed.measurement
        source, time = measurement.source, measurement.labels["time"].to_numpy(dtype=float)
        # A count at a date stands until the source's next date.
        dates = np.unique(time)
        until = np.append(dates[1:], dates[-1] + np.diff(dates, prepend=dates[0] - 1)[-1])
        spans = {
            "time": (
                time,
                time + measurement.span
                if measurement.span
                else until[np.searchsorted(dates, time)],
            )
        }
        if "age" in measurement.labels:
            spans["age"] = measurement.table.ages()
        frame = measurement.labels.copy()
        terms = source.coverage if isinstance(source.coverage, dict) else {}
        for term in terms.values():
            for name in (*term._labelled, term.x):
                if name in measurement.table.extra_columns and name not in frame:
                    frame[name] = (
                        measurement.table.numbers(name)
                        if name == term.x
                        else measurement.table.labels(name)
                    )
        ratio = np.full(len(time), self.estimate.coverage[measurement.name])
        counts = np.abs(measurement.counts) + 0.5
        information = 1 / (1 / counts + measurement.cv**2 + (measurement.sd / counts) ** 2)
        if source.model == "binomial":
            ratio, information = ratio / (1 - ratio), information * (1 - ratio)
        try:
            return AuxiliaryPredictor(
                "coverage", terms, frame, spans, 0.0, (np.log(ratio), information)
            )
        except InputError as error:
            raise InputError(f'source "{measurement.name}": {error}') from None

    def cells(self, grid: Grid) -> Cells:
        """A rate for each cell of each component."""
        crude, information = [], []
        for component in self.system.components:
            counts = self.estimate.cells[component.edges]
            scale = component.scale * np.maximum(
                self.estimate.cells[component.exposure], factors.LEAST_EXPOSURE
            )
            if component.series.role == "net":
                spread = self.estimate.spread(component.series.name)[
                    component.edges - component.series.first
                ]
                crude.append(counts / scale)
                information.append((scale / spread) ** 2)
            else:
                crude.append(np.log((counts + 0.5) / scale))
                information.append(_information(counts + 0.1))
        frame, flow, spans = rate_slots(self.network, self.system.components)
        approximation = np.concatenate(crude), np.concatenate(information)
        return account_cells(grid, frame, flow, *approximation, spans)


def spread_cells(
    network: Network, net: Component, usual: bool
) -> tuple[pd.DataFrame, dict[str, Span]]:
    frame, spans = placed(network, net.series, net.edges)
    if usual and "age" in spans and (old := spans["age"][0] >= SPREAD_LEVELS_OFF).any():
        spans["age"][0][old], spans["age"][1][old] = spans["age"][0][old].min(), np.inf
    return frame, spans


def _information(counts: np.ndarray) -> np.ndarray:
    return counts / (1 + counts * DISPERSION**2)


def net_weights(network: Network, net: Component, table: Table, hold: bool = False) -> Any:
    """Each cell's weight, by which its variance is divided. ``hold`` keeps the last time's."""
    refuse_strays(table, "weight", net.series)
    weights = table.numbers("weight")
    table.refuse(weights <= 0, "weight", "must be above zero.")
    shape, frame = network.shape, table.frame
    if "time" not in table or hold:
        last = (
            frame[table.numbers("time") == table.numbers("time").max()]
            if "time" in table
            else frame
        )
        table, span = Table(last.assign(time=shape.start), table.name), shape.length * shape.periods
    else:
        time = table.numbers("time")
        table, span = table.keep((time >= shape.start) & (time < shape.dates[-1])), shape.length
    matrix, _ = row_sums(table, net.series.name, span, network)
    weights = (table.numbers("weight") @ matrix)[net.edges]
    if not weights.all():
        cell = net.series.frame().iloc[net.edges[weights.argmin()] - net.series.first]
        raise InputError(f"{table.name}: no row gives the weight for {describe_cell(cell)}.")
    return weights
