"""Everything about an account's model that is worked out before sampling."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog._utils.deferred import deferred
from bayesdemog._utils.spec import RAW, variable
from bayesdemog.errors import InputError, choice, flag
from bayesdemog.kinds.account.density.auxiliary import AuxiliaryPredictor
from bayesdemog.kinds.account.density.coverage import coverage_predictors
from bayesdemog.kinds.account.density.factors import LEAST_SD
from bayesdemog.kinds.account.density.feasible import valid_account
from bayesdemog.kinds.account.density.initial_estimate import InitialEstimate
from bayesdemog.kinds.account.density.slots import account_cells, placed, rate_slots
from bayesdemog.kinds.account.density.system import Component, System
from bayesdemog.kinds.account.structure.measure import Measurement, refuse_strays, row_sums
from bayesdemog.kinds.account.structure.network import Network
from bayesdemog.rates import priors
from bayesdemog.rates.grid import Cells, Grid, Span
from bayesdemog.rates.terms import Fixed, Smooth, Term, Walk
from bayesdemog.tables.table import Table, describe_cell

# The log-normal prior on each dispersion: the cv of cells' rates around the terms' value.
DISPERSION, DISPERSION_LOG_SD = 0.05, 1.2
LEAST_CV2 = 1e-10
USUAL_POPULATION = 1000.0
SPREAD_SIZE = 15  # the basis functions of a spread's curve over age
# Above this age a net flow is lost in the chance split of deaths between triangles. A spread that
# were free to fall there would not be identified, and would pin the counts as it neared zero.
SPREAD_LEVELS_OFF = 75
BALANCES = ("free", "shared")

Terms = Mapping[str, Term]


@dataclass(frozen=True, eq=False)
class AccountPlan:
    """An account's factors, with the terms for all that they need apart from the rates.

    Its links from the parameters to the factors use only arithmetic. So they serve both the
    PyMC graph, where the values are PyTensor variables, and the results, where they are draws.
    """

    network: Network
    system: System
    estimate: InitialEstimate
    spreads: Mapping[str, AuxiliaryPredictor]  # by net flow
    coverages: Mapping[str, AuxiliaryPredictor]  # by source, for those that are learnt
    population: AuxiliaryPredictor | None  # the mean of the paper's prior on every population
    weights: Mapping[str, np.ndarray]  # by net flow, for those that have them
    weight_tables: Mapping[str, Table]
    usual_spread: bool  # whether the spreads have the default terms
    shared_balance: bool  # whether a prior keeps any one state from balancing the net moves alone

    @cached_property
    def first_account(self) -> np.ndarray:
        """Valid counts near the initial estimate. It raises if the exact sources allow none."""
        return valid_account(self.estimate)

    def cells(self, grid: Grid) -> Cells:
        """Ask the terms for a rate for each edge of each component."""
        size = self.system.slot_count
        crude = deferred(size, lambda: self._crude_rates[0])
        information = deferred(size, lambda: self._crude_rates[1])
        frame, flow, spans = rate_slots(self.network, self.system.components, grid)
        return account_cells(grid, frame, flow, crude, information, spans)

    @cached_property
    def _crude_rates(self) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's predictor in the initial estimate, and its precision."""
        crude, information = [], []
        for component in self.system.components:
            counts = self.estimate.cells[component.edges]
            scale = component.scale * component.exposure_in(self.estimate.cells)
            if component.series.role == "net":
                crude.append(counts / scale)
                information.append((scale / self._crude_spread(component)) ** 2)
            else:
                crude.append(np.log((counts + 0.5) / scale))
                information.append(_information(counts + 0.1))
        return np.concatenate(crude), np.concatenate(information)

    def _crude_spread(self, net: Component) -> np.ndarray:
        """A net flow's scatter, up to what its spread's prior allows. Its terms take the rest."""
        name, scatter = net.series.name, self.estimate.spread(net)
        if self.usual_spread:
            return scatter
        with np.errstate(all="ignore"):
            return np.fmin(scatter, np.sqrt(self.net_variance(name, self.spreads[name].ceiling())))

    def with_spread(self, terms: Terms) -> "AccountPlan":
        """The plan with other terms for the spread of each net flow."""
        spreads = _spreads(self.estimate, terms, self.weights)
        return replace(self, spreads=spreads, usual_spread=False)

    def net_variance(self, net: str, spread: Any) -> Any:
        """The variance of a net flow's counts, given what its spread's terms predict."""
        return LEAST_SD**2 + spread**2 / self.weights.get(net, 1.0)


def counts_name(entry: str) -> str:
    """The PyMC variable that holds all of an account's edges, in one vector."""
    return variable(entry, "counts", RAW)


def source_names(plan: AccountPlan, entry: str) -> list[str]:
    """The observed variables. The exact rows have a second one only beside noisy ones."""
    mixed = 0 < len(plan.system.noisy) < len(plan.system.observed)
    return [entry, variable(entry, "exact")][: 1 + mixed]


def make_plan(
    network: Network,
    measurements: list[Measurement],
    spread: Terms | None,
    weight_tables: Mapping[str, Table],
    population_prior: Terms | bool,
    balance: str | None = None,
) -> AccountPlan:
    """The plan for the arguments of an `Account`. Terms that do not suit its cells are refused."""
    has_prior = isinstance(population_prior, Mapping) or flag("population_prior", population_prior)
    system = System(network, measurements, has_prior)
    estimate, nets = InitialEstimate(system), {net.series.name: net for net in system.nets}
    if spread is not None and not nets:
        raise InputError("spread is for net flows, and the states have none.")
    if balance is not None and network.shape.states.format != "net":
        raise InputError('balance is for net moves, which need States(format="net").')
    weights = {
        name: net_weights(network, nets[choice("a key of weights", name, nets)], table)
        for name, table in weight_tables.items()
    }
    return AccountPlan(
        network,
        system,
        estimate,
        _spreads(estimate, spread, weights),
        coverage_predictors(estimate, measurements),
        _population(estimate, population_prior) if has_prior else None,
        weights,
        weight_tables,
        usual_spread=spread is None,
        shared_balance=balance == "shared",
    )


def _usual_terms(network: Network, curve: str, size: int | None) -> dict[str, Term]:
    """A level for each classification, and a smooth curve over age, whose name is ``curve``."""
    shape = network.shape
    by = [name for name, levels in shape.classes.items() if len(levels) > 1]
    terms: dict[str, Term] = {"level": Fixed(by=by)}
    if shape.ages > 1:
        terms[curve] = Smooth("age", size=size and max(4, min(size, shape.ages)), per="all")
    return terms


def _spreads(
    estimate: InitialEstimate, terms: Terms | None, weights: Mapping[str, np.ndarray]
) -> dict[str, AuxiliaryPredictor]:
    return {
        net.series.name: _spread(estimate, net, terms, weights.get(net.series.name, 1.0))
        for net in estimate.system.nets
    }


def _spread(
    estimate: InitialEstimate, net: Component, terms: Terms | None, weights: np.ndarray | float
) -> AuxiliaryPredictor:
    """The sd of a net flow's counts, at a weight of one."""
    network = estimate.system.network
    crude = deferred(len(net.edges), lambda: np.log(estimate.spread(net) * np.sqrt(weights)))
    return AuxiliaryPredictor(
        (net.series.name, "spread"),
        _usual_terms(network, "age", SPREAD_SIZE) if terms is None else terms,
        *spread_cells(network, net, terms is None),
        np.log(priors.PEOPLE_SCALE),
        (crude, np.full(len(crude), 2.0)),
    )


def _population(estimate: InitialEstimate, terms: Terms | bool) -> AuxiliaryPredictor:
    """The expected population of each cell at each date."""
    network, edges = estimate.system.network, estimate.system.stocks
    counts = deferred(len(edges), lambda: estimate.cells[edges] + 0.5)
    # A term called "age" would have the name of the population's own dimension in the draws.
    return AuxiliaryPredictor(
        ("population",),
        terms
        if isinstance(terms, Mapping)
        else _usual_terms(network, "curve", None) | {"trend": Walk("time")},
        *placed(network, network.series["population"], edges),
        np.log(USUAL_POPULATION),
        (
            deferred(len(edges), lambda: np.log(counts)),
            deferred(len(edges), lambda: _information(counts)),
        ),
    )


def _information(counts: np.ndarray) -> np.ndarray:
    """The precision of a log rate, from a negative binomial count at the usual dispersion."""
    return counts / (1 + counts * DISPERSION**2)


def spread_cells(
    network: Network, net: Component, usual: bool
) -> tuple[pd.DataFrame, dict[str, Span]]:
    """A net flow's labels and spans. Under the ``usual`` terms, the oldest ages count as one."""
    frame, spans = placed(network, net.series, net.edges)
    if usual and "age" in spans and (old := spans["age"][0] >= SPREAD_LEVELS_OFF).any():
        spans["age"][0][old], spans["age"][1][old] = spans["age"][0][old].min(), np.inf
    return frame, spans


def net_weights(network: Network, net: Component, table: Table, hold: bool = False) -> np.ndarray:
    """Each edge's weight, which divides its variance. ``hold`` keeps the last time's throughout."""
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
