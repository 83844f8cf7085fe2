"""Projecting stocks with changed attractions, as in Schoen and Jonsson (2003).

Multiplying each state's attraction by c multiplies the rate from i to j by c[j] / c[i]. The
expected stocks are then carried forward leg by leg.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import in_batches
from bayesdemog._utils.spec import as_list, text
from bayesdemog._utils.summary import summarise
from bayesdemog.ctmc.exponential import exponential
from bayesdemog.errors import InputError, choice, number, plural, positive
from bayesdemog.estimation.estimate import tidy_labels
from bayesdemog.kinds.stocks.classical import StocksEstimate, linear_matrices, multipliers
from bayesdemog.kinds.stocks.cohorts import Cohorts, strata_of
from bayesdemog.kinds.stocks.likelihood import StocksLikelihood, follow, matrices, paths_of
from bayesdemog.rates.design import Design
from bayesdemog.rates.lifelines import Lifelines, Passage
from bayesdemog.tables.groups import age_labels
from bayesdemog.tables.table import first_rows

Attractions = Mapping[str, float | Sequence[float]]
Times = float | Sequence[float] | None


class Itinerary(NamedTuple):
    """The nodes and legs of a projection."""

    source: np.ndarray  # for each node, the node of the table whose labels it has
    times: np.ndarray
    parent: np.ndarray  # of each leg
    child: np.ndarray


def itinerary_of(cohorts: Cohorts, to: Times) -> Itinerary:
    """The table's nodes, or else the last stocks and their continuations up to each of ``to``."""
    nodes = np.arange(len(cohorts.times))
    if to is None:
        return Itinerary(nodes, cohorts.times, cohorts.parent, cohorts.child)
    times = np.array([cohorts.times.max(), *(number("to", time) for time in as_list(to))])
    if len(times) < 2 or (np.diff(times) <= 0).any():
        raise InputError(f"to must be rising times after the table's last, {times[0]:g}.")
    last = nodes[cohorts.times == times[0]]
    parent = np.arange(len(last) * (len(times) - 1))
    return Itinerary(np.tile(last, len(times)), times.repeat(len(last)), parent, parent + len(last))


def leg_factors(cohorts: Cohorts, itinerary: Itinerary, attraction: Attractions) -> np.ndarray:
    """What multiplies each rate, over (leg, flow)."""
    if not isinstance(attraction, Mapping):
        raise InputError('attraction must map states to multipliers: {"married": 1.2}.')
    ends, step = np.unique(itinerary.times[itinerary.child], return_inverse=True)
    names = cohorts.states.names
    log_k = np.zeros((len(ends), len(names)))
    for state, factors in attraction.items():
        place = names.index(choice("A state in `attraction`", text(state), names))
        values = [positive(f'The attraction of "{state}"', factor) for factor in as_list(factors)]
        if len(values) not in (1, len(ends)):
            raise InputError(
                f'The attraction of "{state}" needs one number, or one for each of '
                f"{plural(len(ends), 'step')}."
            )
        log_k[:, place] = np.log(values)
    return np.array([multipliers(cohorts, by_state) for by_state in log_k])[step]


def _ages(cohorts: Cohorts, itinerary: Itinerary, ages: np.ndarray) -> np.ndarray:
    """The ``ages`` of the table's nodes, moved on to the itinerary's times."""
    return ages[itinerary.source] + (itinerary.times - cohorts.times[itinerary.source])[:, None]


def from_terms(
    likelihood: StocksLikelihood,
    design: Design,
    draws: xr.Dataset,
    attraction: Attractions,
    to: Times,
    interval: float | None,
) -> pd.DataFrame:
    """The projection under each draw of the terms. With no ``interval``, there is only one."""
    cohorts, itinerary = likelihood.cohorts, itinerary_of(likelihood.cohorts, to)
    factors, stocks = leg_factors(cohorts, itinerary, attraction), []
    ages = _ages(cohorts, itinerary, cohorts.spread_ages())[itinerary.parent]
    starts, ends = itinerary.times[itinerary.parent], itinerary.times[itinerary.child]
    dates = np.where(cohorts.life_table, np.nan, starts)
    legs = zip(range(len(ages)), *ages.T, dates, ends - starts, strict=True)
    lifelines = Lifelines(design.grid, [Passage(*leg) for leg in legs], extend=True)
    paths = paths_of(follow(lifelines))
    frame = lifelines.frame(likelihood.node_labels.iloc[itinerary.source[itinerary.parent]])
    leg = lifelines.passage[first_rows(lifelines.generator)]
    generator, flow = np.indices((len(frame), len(cohorts.flows))).reshape(2, -1)
    chains = (draws.isel(chain=[chain]) for chain in range(draws.sizes["chain"]))
    for batch in (batch for chain in chains for batch in in_batches(chain, len(flow))):
        rates = design.rates(batch, frame.iloc[generator], cohorts.flows[flow])
        if np.isnan(rates).any():
            raise InputError("the standard has no rates for some of the ages that are reached.")
        for draw in rates.reshape(-1, len(flow)):
            a = matrices(cohorts, draw * factors[leg].ravel(), paths)
            stocks.append(project(cohorts, itinerary, a))
    by_chain = np.reshape(stocks, (draws.sizes["chain"], -1, *stocks[0].shape))
    return tabulate(cohorts, itinerary, by_chain, interval)


def from_estimate(
    cohorts: Cohorts, estimate: StocksEstimate, attraction: Attractions, to: Times
) -> pd.DataFrame:
    """Each leg takes the rates of the estimate's nearest: in time, and then in age."""
    itinerary, strata = itinerary_of(cohorts, to), strata_of(cohorts.labels)
    factors = leg_factors(cohorts, itinerary, attraction)
    ages = np.nan_to_num(_ages(cohorts, itinerary, cohorts.ages)[:, 0])
    nearest = []
    for node in itinerary.parent:
        legs = np.flatnonzero(strata[cohorts.parent] == strata[itinerary.source[node]])
        apart = (
            np.abs(np.nan_to_num(cohorts.ages[cohorts.parent[legs], 0]) - ages[node]),
            np.abs(cohorts.times[cohorts.parent[legs]] - itinerary.times[node]),
        )
        nearest.append(legs[np.lexsort(apart)[0]])
    rates = estimate._by_leg[nearest]
    if np.isnan(rates).all(axis=1).any():
        raise InputError("the estimate has no rates for some of the stocks to be projected.")
    rates = np.nan_to_num(rates) * factors
    lengths = itinerary.times[itinerary.child] - itinerary.times[itinerary.parent]
    if estimate._projection == "exponential":
        a = exponential(cohorts.generators(rates), lengths)[:, :-1]
    elif (a := linear_matrices(cohorts, rates, lengths)).min() < -1e-9:
        raise InputError(
            "the linear rule gives negative probabilities at these rates. Take shorter steps, or "
            'estimate with projection = "exponential".'
        )
    return tabulate(cohorts, itinerary, project(cohorts, itinerary, a)[None, None], None)


def project(cohorts: Cohorts, itinerary: Itinerary, a: np.ndarray) -> np.ndarray:
    """The expected stocks over (node, counted state), from the roots and each leg's matrix."""
    counts = cohorts.counts[itinerary.source].copy()
    counts[itinerary.child] = 0
    for leg, (parent, child) in enumerate(zip(itinerary.parent, itinerary.child, strict=True)):
        counts[child] += counts[parent] @ a[leg, :, :-1]
    return counts


def tabulate(
    cohorts: Cohorts, itinerary: Itinerary, draws: np.ndarray, interval: float | None
) -> pd.DataFrame:
    """A row for each stock, from ``draws`` over (chain, draw, node, counted state)."""
    labels = cohorts.labels.iloc[itinerary.source].reset_index(drop=True)
    if cohorts.life_table:
        labels["age"] = list(map(text, itinerary.times))
    else:
        labels["time"] = itinerary.times
        if "age" in labels:
            labels["age"] = age_labels(*_ages(cohorts, itinerary, cohorts.ages).T)
    node, state = np.indices(draws.shape[2:]).reshape(2, -1)
    table = tidy_labels(labels.iloc[node])
    table.insert(0, "state", np.array(cohorts.names)[state])
    if interval is None:
        return table.assign(count=draws.ravel())
    return pd.concat([table, summarise(draws.reshape(*draws.shape[:2], -1), interval)], axis=1)
