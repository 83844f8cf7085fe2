"""Drawing what a source would have counted in a known account."""

from typing import Any

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import arguments, variable
from bayesdemog.errors import InputError
from bayesdemog.estimation.estimate import without_clashes
from bayesdemog.kind import RatesOf, Series, over_draws
from bayesdemog.kinds.account.checks import verdicts
from bayesdemog.kinds.account.density.plan import DISPERSION, DISPERSION_LOG_SD, AccountPlan
from bayesdemog.kinds.account.results.labelled import LEAD, labelled_counts
from bayesdemog.kinds.account.simulation.simulate import Simulator, overdispersed_rates
from bayesdemog.kinds.account.structure.counting import publish
from bayesdemog.rates.result_names import OF_REPLICATES
from bayesdemog.tables.censoring import middle


def simulate_sources(
    plan: AccountPlan, rates: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    """Each source's arguments, with its rows counted anew in an account drawn from ``rates``."""
    return _recounted(plan, _from_estimate(plan, Simulator(plan.system), rates, rng))


def draw_sources(
    name: str, plan: AccountPlan, rates: np.ndarray, rng: np.random.Generator
) -> tuple[dict[str, Any], xr.Dataset]:
    """The same with every unknown drawn from its prior; and those unknowns, with the account.

    The opening population has a flat prior, which cannot be drawn. It is the rough account's.
    """
    if plan.population is not None:
        raise InputError("an account with a `population_prior` has no way to be drawn.")
    truth = _from_prior(name, plan, rng)
    counts = _accounts(name, plan, truth, _opening(plan)[None, None], rates[None, None], rng)
    seen = [ends[:, 0, 0] for ends in _observed(name, plan, truth, counts, rng)]
    return _recounted(plan, seen), truth.merge(labelled_counts(name, plan.network, counts))


def _recounted(plan: AccountPlan, counts: list[np.ndarray]) -> dict[str, Any]:
    """Here and below, a source's counts have a first axis for the two ends of their ranges."""
    sources = {}
    for measurement, seen in zip(
        (o.measurement for o in plan.system.observed), counts, strict=True
    ):
        table = measurement.table.with_counts(*(seen if measurement.signed else seen.clip(0))).frame
        sources[measurement.name] = arguments(measurement.source) | {"table": table}
    return sources


def _opening(plan: AccountPlan) -> np.ndarray:
    return plan.first_account[(plan.network.tail == 0) & (plan.network.home == 0)]


def _from_prior(name: str, plan: AccountPlan, rng: np.random.Generator) -> xr.Dataset:
    """One draw of the coverages, spreads and dispersions."""
    truth = xr.Dataset(coords={"chain": [0], "draw": [0]})
    for kind, predictors in (("spread", plan.spreads), ("coverage", plan.coverages)):
        for key, predictor in predictors.items():
            truth.update(predictor.design(variable(name, key, kind)).draw_prior(rng, 1, 1))
    system = plan.system
    scattered = [
        component.series.name for component in system.components if component.series.role != "net"
    ]
    for measurement in (seen.measurement for seen in system.observed):
        if measurement.source.model == "negative-binomial" and not measurement.source.cv:
            scattered.append(variable(measurement.name, "source"))
    for key in scattered:
        cv = rng.lognormal(np.log(DISPERSION), DISPERSION_LOG_SD, (1, 1))
        truth[variable(name, key, "dispersion")] = LEAD, cv
    return truth


def _from_estimate(
    plan: AccountPlan, simulator: Simulator, rates: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """The opening population, learnt coverage and spreads are those of the rough account."""
    system = plan.system
    spreads = np.zeros(system.slot_count)
    for net in (component for component in system.components if component.series.role == "net"):
        spreads[net.slots] = plan.estimate.spread(net.series.name)[net.edges - net.series.first]
    counts, published = simulator.run(_opening(plan)[None], rates[None], spreads[None], rng)[0], []
    for measurement in (seen.measurement for seen in system.observed):
        cv2 = measurement.cv**2 if measurement.source.cv else DISPERSION**2
        seen = np.array(
            publish(
                measurement,
                measurement.matrix @ counts,
                plan.estimate.coverage[measurement.name],
                cv2,
                rng,
            )
        )
        published.append(seen if measurement.signed else seen.clip(0))
    return published


def replicate(
    name: str, plan: AccountPlan, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
) -> Series:
    """From each draw's opening population, a new account, and each source's count of it."""
    system, simulator, values = plan.system, Simulator(plan.system), rates(draws)
    frames = [
        verdicts.source_labels(
            observed, without_clashes(observed.measurement.labels, OF_REPLICATES)
        )
        .rename(columns={"source": "statistic"})
        .assign(observed=observed.measurement.counts)
        for observed in system.observed
    ]
    shape, size = values.shape[:2], sum(map(len, frames))
    if variable(name, "population") not in draws:

        def make(place: tuple[int, ...]) -> np.ndarray:
            return middle(*np.concatenate(_from_estimate(plan, simulator, values[place], rng), -1))

        return verdicts.joined(frames, over_draws(make, shape, size))

    opening = draws[variable(name, "population")].values[..., 0]
    counts = _accounts(name, plan, draws, opening, values, rng)
    seen = np.concatenate(_observed(name, plan, draws, counts, rng), -1)
    return verdicts.joined(frames, middle(*seen))


def _accounts(
    name: str,
    plan: AccountPlan,
    draws: xr.Dataset,
    opening: np.ndarray,
    values: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """An account for each draw, over (chain, draw, edge). ``values`` are the terms' rates."""
    system, shape, cvs = plan.system, values.shape[:2], {}
    spreads: np.ndarray = np.zeros(values.shape)
    for component in system.components:
        key = component.series.name
        if key in plan.spreads:
            spread = plan.spreads[key].values(variable(name, key, "spread"), draws)
            spreads[..., component.slots] = spread / np.sqrt(plan.weights.get(key, 1.0))
        else:
            cvs[key] = draws[variable(name, key, "dispersion")].values.ravel()
    opening, values, spreads = (
        array.reshape(np.prod(shape), -1) for array in (opening, values, spreads)
    )
    values = overdispersed_rates(system.components, values, cvs, rng)
    return Simulator(system).run(opening, values, spreads, rng).reshape(*shape, -1)


def _observed(
    name: str, plan: AccountPlan, draws: xr.Dataset, counts: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    cells = plan.system.cells(counts)
    return [
        np.array(
            publish(
                observed.measurement,
                *verdicts.source_draws(name, plan, observed, draws, cells),
                rng,
            )
        )
        for observed in plan.system.observed
    ]
