"""Projecting stocks with changed attractions."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import as_list, text
from bayesdemog._utils.summary import summarise
from bayesdemog.ctmc.exponential import exponential
from bayesdemog.errors import InputError, choice, number, plural, positive, probability
from bayesdemog.estimation.estimate import tidy_labels
from bayesdemog.kind import bind, in_batches
from bayesdemog.kinds.stocks.classical import StocksEstimate, multipliers
from bayesdemog.kinds.stocks.cohorts import Cohorts
from bayesdemog.kinds.stocks.kernel import generators
from bayesdemog.kinds.stocks.likelihood import follow, matrices, paths_of
from bayesdemog.rates.design import Design
from bayesdemog.rates.known import offsets_of
from bayesdemog.rates.lifelines import Lifelines, Passage
from bayesdemog.rates.rates import Rates
from bayesdemog.tables.groups import age_labels
from bayesdemog.tables.table import first_rows, group_codes

if TYPE_CHECKING:
    from bayesdemog.kinds.stocks.data import Stocks


class Itinerary(NamedTuple):
    """The nodes of a projection. Each goes by the labels of ``source``, a node of the table."""

    source: np.ndarray
    times: np.ndarray
    parent: np.ndarray
    child: np.ndarray


def run(
    data: "Stocks", source: Any, attraction: Mapping[str, Any], to: Any, interval: float
) -> pd.DataFrame:
    """See :meth:`Stocks.scenario`."""
    probability("interval", interval)
    model: Any = getattr(source, "model", None)
    if isinstance(source, StocksEstimate):
        bound = data.validate(source._cohorts.states)
        if not bound._cohorts.labels.equals(source._cohorts.labels):
            raise InputError("the estimate comes from other stocks than these.")
    elif isinstance(source, Rates):
        bound = data.validate(source.states)
        bound._standard(source)
        design = bind(offsets_of(source), {"stocks": bound})
        draws = design.draw_prior(np.random.default_rng(0), 1, 1)
    elif hasattr(model, "_bound"):
        if model.composition or model.merged:
            raise InputError("With `composition` or `merged`, use `bd.project` on the fit.")
        bound, design, draws = (
            data.validate(model.rates.states),
            model._bound.design,
            source._sample.posterior,
        )
        fitted = [entry._cohorts for entry in model.data.values() if isinstance(entry, type(data))]
        if not any(bound._cohorts.labels.equals(cohorts.labels) for cohorts in fitted):
            raise InputError("the fit comes from other stocks than these.")
        bound.cells(design.grid)
    else:
        raise InputError("scenario takes a fit, a classical estimate from stocks, or Rates.")
    cohorts = bound._cohorts
    itinerary = itinerary_of(cohorts, to)
    given = cohorts, itinerary, leg_factors(cohorts, itinerary, attraction)
    if isinstance(source, StocksEstimate):
        matrices = from_estimate(*given, source)
    else:
        matrices = from_terms(*given, bound._likelihood.node_labels, design, draws)
    stocks = np.array([project(cohorts, itinerary, by_leg) for by_leg in matrices])
    stocks = stocks.reshape(1 if model is None else draws.sizes["chain"], -1, *stocks.shape[1:])
    return tabulate(cohorts, itinerary, stocks, None if model is None else interval)


def itinerary_of(cohorts: Cohorts, to: Sequence[float] | float | None) -> Itinerary:
    """The table's own nodes, or else the last stocks and their continuations."""
    nodes = np.arange(len(cohorts.times))
    if to is None:
        return Itinerary(nodes, cohorts.times, cohorts.parent, cohorts.child)
    times = np.array([cohorts.times.max(), *(number("to", time) for time in as_list(to))])
    if len(times) < 2 or (np.diff(times) <= 0).any():
        raise InputError(f"to must be rising times after the table's last, {times[0]:g}.")
    last = nodes[cohorts.times == times[0]]
    parent = np.arange(len(last) * (len(times) - 1))
    return Itinerary(np.tile(last, len(times)), times.repeat(len(last)), parent, parent + len(last))


def leg_factors(
    cohorts: Cohorts, itinerary: Itinerary, attraction: Mapping[str, Any]
) -> np.ndarray:
    """Each flow's multiplier on each leg."""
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
    return ages[itinerary.source] + (itinerary.times - cohorts.times[itinerary.source])[:, None]


def from_terms(
    cohorts: Cohorts,
    itinerary: Itinerary,
    factors: np.ndarray,
    labels: pd.DataFrame,
    design: Design,
    draws: xr.Dataset,
) -> Iterator[np.ndarray]:
    """Each draw's matrices. ``labels`` has the columns that terms read, for the table's nodes."""
    ages = _ages(cohorts, itinerary, cohorts.spread_ages())[itinerary.parent]
    starts, ends = itinerary.times[itinerary.parent], itinerary.times[itinerary.child]
    dates = np.where(cohorts.life_table, np.nan, starts)
    legs = zip(range(len(ages)), *ages.T, dates, ends - starts, strict=True)
    lifelines = Lifelines(design.grid, [Passage(*leg) for leg in legs], extend=True)
    paths = paths_of(follow(lifelines))
    frame = lifelines.frame(labels.iloc[itinerary.source[itinerary.parent]])
    leg = lifelines.passage[first_rows(lifelines.generator)]
    generator, flow = np.indices((len(frame), len(cohorts.flows))).reshape(2, -1)
    chains = (draws.isel(chain=[chain]) for chain in range(draws.sizes["chain"]))
    for batch in (batch for chain in chains for batch in in_batches(chain, len(flow))):
        rates = design.rates(batch, frame.iloc[generator], cohorts.flows[flow])
        if np.isnan(rates).any():
            raise InputError("the standard has no rates for some of the ages that are reached.")
        for draw in rates.reshape(-1, len(flow)):
            yield matrices(cohorts, draw * factors[leg].ravel(), paths)


def from_estimate(
    cohorts: Cohorts, itinerary: Itinerary, factors: np.ndarray, estimate: StocksEstimate
) -> Iterator[np.ndarray]:
    """Each leg takes the rates of the estimate's nearest: in time, and then in age."""
    classes = group_codes(cohorts.labels.drop(columns=["age", "time"], errors="ignore"))
    ages = np.nan_to_num(_ages(cohorts, itinerary, cohorts.ages)[:, 0])
    nearest = []
    for node in itinerary.parent:
        legs = np.flatnonzero(classes[cohorts.parent] == classes[itinerary.source[node]])
        apart = (
            np.abs(np.nan_to_num(cohorts.ages[cohorts.parent[legs], 0]) - ages[node]),
            np.abs(cohorts.times[cohorts.parent[legs]] - itinerary.times[node]),
        )
        nearest.append(legs[np.lexsort(apart)[0]])
    rates = estimate._by_leg[nearest]
    if np.isnan(rates).all(axis=1).any():
        raise InputError("the estimate has no rates for some of the stocks to be projected.")
    q = generators(
        np.nan_to_num(rates) * factors, cohorts.origin, cohorts.destination, cohorts.size + 1
    )
    lengths = itinerary.times[itinerary.child] - itinerary.times[itinerary.parent]
    if estimate._projection == "exponential":
        yield exponential(q, lengths)[:, :-1]
        return
    half, eye = q * lengths[:, None, None] / 2, np.eye(cohorts.size + 1)
    a = np.linalg.solve(eye - half, eye + half)[:, :-1]
    if a.min() < -1e-9:
        raise InputError(
            "the linear rule gives negative probabilities at these rates. Take shorter steps, or "
            'estimate with projection = "exponential".'
        )
    yield a


def project(cohorts: Cohorts, itinerary: Itinerary, a: np.ndarray) -> np.ndarray:
    """The expected stock at each node, from the table's stocks at the nodes that none leads to."""
    counts = cohorts.counts[itinerary.source].copy()
    counts[itinerary.child] = 0
    for leg, (parent, child) in enumerate(zip(itinerary.parent, itinerary.child, strict=True)):
        counts[child] += counts[parent] @ a[leg, :, :-1]
    return counts


def tabulate(
    cohorts: Cohorts, itinerary: Itinerary, draws: np.ndarray, interval: float | None
) -> pd.DataFrame:
    """``draws`` is over (chain, draw, node, state). With no ``interval``, there is only one."""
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
