"""Simulated sources: an account drawn forward, and what each source would report of it.

A source's drawn counts are over (end, …, row). The first axis has the two ends of each count's
range, which are equal unless the source would censor it.
"""

from typing import Any

import numpy as np
import xarray as xr

from bayesdemog._utils.draws import over_draws
from bayesdemog._utils.spec import arguments, variable
from bayesdemog.errors import InputError
from bayesdemog.estimation.estimate import without_clashes
from bayesdemog.kind import REPLICATE_COLUMNS, RatesOf, Series
from bayesdemog.kinds.account.density.plan import DISPERSION, DISPERSION_LOG_SD, AccountPlan
from bayesdemog.kinds.account.results.kept import require_whole
from bayesdemog.kinds.account.results.labelled import LEAD, labelled_counts
from bayesdemog.kinds.account.results.sources import joined, parameter_draws, source_labels
from bayesdemog.kinds.account.simulation.simulate import Simulator, overdispersed_rates
from bayesdemog.kinds.account.structure.counting import report
from bayesdemog.kinds.account.structure.measure import Measurement
from bayesdemog.tables.censoring import middle
from bayesdemog.tables.words import fold


def simulate_sources(
    plan: AccountPlan, rates: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    """Each source's arguments, with its rows counted anew in an account drawn from ``rates``."""
    return _recounted(plan, _from_estimate(plan, Simulator(plan.system), rates, rng))


def draw_sources(
    name: str, plan: AccountPlan, rates: np.ndarray, rng: np.random.Generator
) -> tuple[dict[str, Any], xr.Dataset]:
    """The same with every unknown drawn from its prior; and those unknowns, with the account.

    The opening population has a flat prior, which cannot be drawn. It is the first account's.
    """
    if plan.population is not None:
        raise InputError("an account with a `population_prior` has no way to be drawn.")
    truth, opening = _from_prior(name, plan, rng), plan.first_account[plan.network.opening]
    counts, reports = _from_draws(name, plan, truth, opening, rates[None, None], rng)
    sources = _recounted(plan, [ends[:, 0, 0] for ends in reports])
    return sources, truth.merge(labelled_counts(name, plan.network, counts))


def replicate(
    name: str, plan: AccountPlan, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
) -> Series:
    """From each draw's opening population, a new account, and each source's count of it.

    Draws from the prior hold only the terms, so they take the rest from the initial estimate.
    """
    require_whole(name, draws)
    values = rates(draws)
    frames = [
        source_labels(source, without_clashes(rows.labels, REPLICATE_COLUMNS))
        .rename(columns={"source": "statistic"})
        .assign(observed=rows.counts)
        for source in _sources(plan)
        for rows in [source.allocation or source]
    ]
    if variable(name, "population") in draws:
        opening = draws[variable(name, "population")][..., 0].values
        reports = _from_draws(name, plan, draws, opening, values, rng)[1]
        return joined(frames, middle(*np.concatenate(reports, -1)))
    simulator = Simulator(plan.system)

    def make(place: tuple[int, ...]) -> np.ndarray:
        return middle(*np.concatenate(_from_estimate(plan, simulator, values[place], rng), -1))

    return joined(frames, over_draws(make, values.shape[:2], sum(map(len, frames))))


def _sources(plan: AccountPlan) -> list[Measurement]:
    """A measurement for each source: the one that knows its table, if it has two."""
    return [seen for seen, *_ in plan.system.observed if seen.whole]


def _recounted(plan: AccountPlan, reports: list[np.ndarray]) -> dict[str, Any]:
    """The arguments of each `Source`, with new counts in its table."""
    sources = {}
    for measurement, ends in zip(_sources(plan), reports, strict=True):
        rows, source = measurement.allocation or measurement, measurement.cells.source
        table = rows.table.with_counts(*(ends if measurement.signed else ends.clip(0)))
        unstated = {
            column: label
            for column, label in (source.unstated or {}).items()
            if fold(label) in map(fold, table.levels(column))
        }
        source = source._with(absent=None, unstated=unstated or None)
        sources[measurement.name] = arguments(source) | {"table": table.frame}
    return sources


def _from_prior(name: str, plan: AccountPlan, rng: np.random.Generator) -> xr.Dataset:
    """One draw of the spreads, coverages and dispersions."""
    truth = xr.Dataset(coords={"chain": [0], "draw": [0]})
    for predictor in (*plan.spreads.values(), *plan.coverages.values()):
        truth.update(predictor.design(name).draw_prior(rng, 1, 1))
    dispersed = [component.series.name for component in plan.system.counts] + [
        variable(measurement.name, "source")
        for measurement, *_ in plan.system.observed
        if measurement.source.model == "negative-binomial" and not measurement.source.cv
    ]
    for key in dispersed:
        cv = rng.lognormal(np.log(DISPERSION), DISPERSION_LOG_SD, (1, 1))
        truth[variable(name, key, "dispersion")] = LEAD, cv
    return truth


def _from_estimate(
    plan: AccountPlan, simulator: Simulator, rates: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Each source's counts at some rates. The other unknowns are those of the initial estimate."""
    spreads, reports = np.zeros(plan.system.slot_count), []
    for net in plan.system.nets:
        spreads[net.slots] = plan.estimate.spread(net)
    opening = plan.first_account[plan.network.opening]
    counts = simulator.run(opening[None], rates[None], spreads[None], rng)[0]
    for measurement in _sources(plan):
        cells, source = measurement.cells, measurement.cells.source
        coverage = plan.estimate.coverage[cells.name] if source._learnt else source._known_coverage
        cv2 = cells.cv**2 if source.cv else DISPERSION**2
        ends = report(measurement, cells.matrix @ counts, coverage, cv2, rng)
        reports.append(ends if measurement.signed else ends.clip(0))
    return reports


def _from_draws(
    name: str,
    plan: AccountPlan,
    draws: xr.Dataset,
    opening: np.ndarray,
    rates: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """An account for each draw, over (chain, draw, edge), and each source's counts of it.

    ``rates`` are the terms' values, over (chain, draw, slot).
    """
    system, lead, spreads = plan.system, rates.shape[:2], np.zeros(rates.shape)
    for net in system.nets:
        spread = plan.spreads[net.series.name].values(name, draws)
        spreads[..., net.slots] = spread / np.sqrt(plan.weights.get(net.series.name, 1.0))
    opening, rates, sds = (x.reshape(np.prod(lead), -1) for x in (opening, rates, spreads))
    rates = overdispersed_rates(name, system, rates, draws, rng)
    counts = Simulator(system).run(opening, rates, sds, rng).reshape(*lead, -1)
    reports = []
    for measurement in _sources(plan):
        true = (counts.reshape(len(rates), -1) @ measurement.cells.matrix.T).reshape(*lead, -1)
        given = parameter_draws(name, plan, measurement.cells, draws)
        true, coverage, cv2 = np.broadcast_arrays(true, *given)
        reports.append(report(measurement, true, coverage, cv2, rng))
    return counts, reports
