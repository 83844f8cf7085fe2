"""Drawing what a source would have counted in a known account."""

from typing import Any

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import arguments, variable
from bayesdemog.errors import InputError
from bayesdemog.estimation.estimate import given_way
from bayesdemog.kind import RatesOf, Series, over_draws
from bayesdemog.kinds.account.checks import verdicts
from bayesdemog.kinds.account.plan import DISPERSION, DISPERSION_LOG_SD, Plan
from bayesdemog.kinds.account.results import LEAD, labelled_counts
from bayesdemog.kinds.account.simulate import Simulator, scattered_rates
from bayesdemog.kinds.account.structure.counting import publish
from bayesdemog.rates.result_names import OF_REPLICATES
from bayesdemog.tables.censoring import middle


def simulate_sources(plan: Plan, rates: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """Each source's arguments, with its rows counted anew in an account drawn from ``rates``."""
    return _recounted(plan, _from_rough(plan, Simulator(plan.system), rates, rng))


def draw_sources(
    name: str, plan: Plan, rates: np.ndarray, rng: np.random.Generator
) -> tuple[dict[str, Any], xr.Dataset]:
    """The same with every unknown drawn from its prior; and those unknowns, with the account.

    The opening population has a flat prior, which cannot be drawn. It is the rough account's.
    """
    if plan.population is not None:
        raise InputError("an account with a `population_prior` has no way to be drawn.")
    truth = _from_prior(name, plan, rng)
    counts = _accounts(name, plan, truth, _opening(plan)[None, None], rates[None, None], rng)
    seen = [own[:, 0, 0] for own in _observed(name, plan, truth, counts, rng)]
    return _recounted(plan, seen), truth.merge(labelled_counts(name, plan.network, counts))


def _recounted(plan: Plan, counts: list[np.ndarray]) -> dict[str, Any]:
    """Here and below, a source's counts have a first axis for the two ends of their ranges."""
    found = {}
    for own, seen in zip((o.measurement for o in plan.system.observed), counts, strict=True):
        table = own.table.with_counts(*(seen if own.signed else seen.clip(0))).frame
        found[own.name] = arguments(own.source) | {"table": table}
    return found


def _opening(plan: Plan) -> np.ndarray:
    return plan.first_account[(plan.network.tail == 0) & (plan.network.home == 0)]


def _from_prior(name: str, plan: Plan, rng: np.random.Generator) -> xr.Dataset:
    """One draw of the coverages, spreads and dispersions."""
    truth = xr.Dataset(coords={"chain": [0], "draw": [0]})
    for kind, sides in (("spread", plan.spreads), ("coverage", plan.coverages)):
        for key, side in sides.items():
            truth.update(side.design(variable(name, key, kind)).draw_prior(rng, 1, 1))
    system = plan.system
    scattered = [own.series.name for own in system.components if own.series.role != "net"]
    for own in (seen.measurement for seen in system.observed):
        if own.source.model == "negative-binomial" and not own.source.cv:
            scattered.append(variable(own.name, "source"))
    for key in scattered:
        cv = rng.lognormal(np.log(DISPERSION), DISPERSION_LOG_SD, (1, 1))
        truth[variable(name, key, "dispersion")] = LEAD, cv
    return truth


def _from_rough(
    plan: Plan, simulator: Simulator, rates: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """The opening population, learnt coverage and spreads are those of the rough account."""
    system = plan.system
    spreads = np.zeros(system.slot_count)
    for net in (own for own in system.components if own.series.role == "net"):
        spreads[net.slots] = plan.rough.spread(net.series.name)[net.edges - net.series.first]
    counts, found = simulator.run(_opening(plan)[None], rates[None], spreads[None], rng)[0], []
    for own in (seen.measurement for seen in system.observed):
        cv2 = own.cv**2 if own.source.cv else DISPERSION**2
        seen = np.array(publish(own, own.matrix @ counts, plan.rough.coverage[own.name], cv2, rng))
        found.append(seen if own.signed else seen.clip(0))
    return found


def replicate(
    name: str, plan: Plan, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
) -> Series:
    """From each draw's opening population, a new account, and each source's count of it."""
    system, simulator, values = plan.system, Simulator(plan.system), rates(draws)
    frames = [
        verdicts.source_labels(own, given_way(own.measurement.labels, OF_REPLICATES))
        .rename(columns={"source": "statistic"})
        .assign(observed=own.measurement.counts)
        for own in system.observed
    ]
    shape, size = values.shape[:2], sum(map(len, frames))
    if variable(name, "population") not in draws:

        def make(place: tuple[int, ...]) -> np.ndarray:
            return middle(*np.concatenate(_from_rough(plan, simulator, values[place], rng), -1))

        return verdicts.joined(frames, over_draws(make, shape, size))

    opening = draws[variable(name, "population")].values[..., 0]
    counts = _accounts(name, plan, draws, opening, values, rng)
    seen = np.concatenate(_observed(name, plan, draws, counts, rng), -1)
    return verdicts.joined(frames, middle(*seen))


def _accounts(
    name: str,
    plan: Plan,
    draws: xr.Dataset,
    opening: np.ndarray,
    values: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """An account for each draw, over (chain, draw, edge). ``values`` are the terms' rates."""
    system, shape, cvs = plan.system, values.shape[:2], {}
    spreads: np.ndarray = np.zeros(values.shape)
    for own in system.components:
        key = own.series.name
        if key in plan.spreads:
            spread = plan.spreads[key].values(variable(name, key, "spread"), draws)
            spreads[..., own.slots] = spread / np.sqrt(plan.weights.get(key, 1.0))
        else:
            cvs[key] = draws[variable(name, key, "dispersion")].values.ravel()
    opening, values, spreads = (
        own.reshape(np.prod(shape), -1) for own in (opening, values, spreads)
    )
    values = scattered_rates(system.components, values, cvs, rng)
    return Simulator(system).run(opening, values, spreads, rng).reshape(*shape, -1)


def _observed(
    name: str, plan: Plan, draws: xr.Dataset, counts: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    cells = plan.system.cells(counts)
    return [
        np.array(publish(own.measurement, *verdicts.as_seen(name, plan, own, draws, cells), rng))
        for own in plan.system.observed
    ]
