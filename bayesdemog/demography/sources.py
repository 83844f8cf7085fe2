"""Reading the rates of a fit, a forecast or a classical estimate into a ``Schedule``.

A fit's rates come from its terms, and are worked out only as they are read. An account or a
dispersion also gives each cell a rate of its own, drawn around the terms' value: see ``CellRates``.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.recording import NotKept
from bayesdemog._utils.spec import as_list, text, variable
from bayesdemog.binding.withheld import panels_of
from bayesdemog.demography import gompertz
from bayesdemog.demography.hidden_cohort import memory_draws
from bayesdemog.demography.schedule import Reader, Schedule, joined_reader, stored_reader
from bayesdemog.demography.set_aside import set_aside
from bayesdemog.demography.table_source import known_schedule
from bayesdemog.errors import InputError, choice, number, warn
from bayesdemog.estimation.estimate import Estimate, without_covariates
from bayesdemog.fit import Fit
from bayesdemog.kind import DataKind, Prevalence, Series
from bayesdemog.posterior.children import kinds_of_child
from bayesdemog.posterior.counts import Totals
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.posterior.own_rates import OwnRates
from bayesdemog.posterior.quantities.quantity import age_bounds
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import AXES
from bayesdemog.rates.predictor import Predictor
from bayesdemog.rates.reported import FLOW, held_at, nestings
from bayesdemog.states import States, flows_of, roles_of
from bayesdemog.tables.filters import matches
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import Table, count_cells

_STAYERS = "The model has stayers, so these results hold for the movers alone."


class CellRates(NamedTuple):
    """Some cells' own rates."""

    labels: pd.DataFrame
    flow: np.ndarray
    read: Reader


def from_fit(
    fit: Fit,
    at: Mapping[str, float | Sequence[float]],
    expected: bool,
    forecast: Forecast | None = None,
    ageing: bool = False,
) -> Schedule:
    """The rates that ``fit.rates()`` summarises, for each combination of the values in ``at``.

    With a ``forecast`` of rates, its periods follow the fit's. ``ageing`` is as for
    :func:`_of_terms`.
    """
    design, posterior, entries = fit._sample.model.design, fit._sample.posterior, fit.model.data
    merged = fit.model.merged or {}
    holders = [] if fit._sample.prior_only else [name for name in entries if name not in merged]
    cell_rates = _by_entry({name: entries[name].own_rates(name, posterior) for name in holders})
    if expected or at or len(entries) > 1:
        cell_rates = [own for own in cell_rates if not design.flows[own.flow[0]].in_generator]
    times = design.grid.breaks.get("time")
    now = None if times is None else float(times[-1])
    if forecast and forecast._terms:
        design, posterior = forecast._terms
    if holders and not (expected or at or len(entries) > 1):
        found = forecast._own if forecast else fit._sample.own
        cell_rates += [_drawn(own, design.grid.numeric) for own in found.values()]
        now = next((own.end for own in found.values()), None) if now is None else now

    states, sample = fit.model.rates.states, fit._sample
    schedule = _of_terms(states, design, posterior, entries, at, ageing, cell_rates)
    if holders:
        fitted = sample.model.design, sample.posterior, fit.settings["seed"]
        schedule = replace(schedule, prevalence=_prevalence(entries, *fitted))
    # The data's cells have their own periods, which are all alike.
    breaks = None if cell_rates else design.grid.breaks.get("time")
    about = {"independent": fit._sample.independent, **_about(fit, forecast)}
    if holders and not merged and fit.model.rates.states.format == "pool":
        about["population"] = partial(_populations, fit._totals)
    children = kinds_of_child(fit._sample.model.design, schedule.mothers or {})
    return replace(schedule, now=now, breaks=breaks, children=children, **about)


def _of_terms(
    states: States,
    design: Design,
    posterior: xr.Dataset,
    entries: Mapping[str, DataKind],
    at: Mapping[str, float | Sequence[float]],
    ageing: bool,
    cell_rates: list[CellRates],
) -> Schedule:
    """The terms' rates in some draws, but for the flows that have ``cell_rates``.

    For a result in which people are ``ageing``, a slope on age or duration is followed.
    """
    frame, flow = _cells_at(design, at)
    # A covariate that differs between cells follows from their labels, and divides nobody.
    varying = [
        name
        for name in design.grid.numeric
        if name in frame and name not in at and frame[name].nunique() > 1
    ]
    wanted = ~np.isin(flow, np.concatenate([[], *(np.unique(own.flow) for own in cell_rates)]))
    frame, flow = frame[wanted].reset_index(drop=True), flow[wanted]
    beginning = next(filter(None, (entry._beginning() for entry in entries.values())), None)
    labels, axis = (
        frame.drop(columns=varying),
        gompertz.axis_of(design, beginning, at) if ageing else None,
    )
    if axis:
        frame, labels, flow = gompertz.along(
            axis, design, posterior, beginning, frame, labels, flow
        )
    matrix = design.matrix(frame, flow)
    read = _by_batch(lambda batch: Predictor(matrix, posterior.isel(draw=batch)).rates)
    described = labels if len(labels) or not cell_rates else cell_rates[0].labels
    implied = implied_by_axes(described.drop(columns=list(at), errors="ignore"))
    for held in (k for k in AXES if k in design.grid.numeric and k in labels and k != axis):
        labels = without_axis(labels, held, quiet=held in at)
    # An entry that was saved without its records shows its stayers only in the draws.
    if any(
        entry._has_stayers() or variable(k, "stayers") in posterior for k, entry in entries.items()
    ):
        warn(_STAYERS)
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    schedule = _modelled(states, design.grid.unit, labels, flow, read, shape)
    memory = design.memory and memory_draws(design.memory, posterior, beginning)
    return replace(_with_cell_rates(schedule, cell_rates), implied=implied, memory=memory or None)


def _prevalence(
    entries: Mapping[str, DataKind], design: Design, draws: xr.Dataset, seed: int | None
) -> Callable[[], Prevalence]:
    """That of the first entry that has visits. Without a ``seed``, it has no uncertainty."""

    def fitted() -> Prevalence:
        name, panel = next(iter(panels_of(entries, "Prevalence from the data").items()))
        rng = None if seed is None else np.random.default_rng([seed, 8])
        return panel._prevalence(name, draws, partial(design.entry_rates, name=name), rng)

    return cache(fitted)


def _about(fit: Fit, forecast: Forecast | None) -> dict[str, Any]:
    """What every result inherits from a fit."""
    shown = fit.settings.get("progress", True)
    return {"approximate": fit.approximate, "shown": shown, "source": forecast or fit}


def _populations(*accounts: Totals) -> list[Series]:
    """Each entry's population, cell by cell, with a label "data" if there are several entries."""
    found = []
    for entries in accounts:
        for name, totals in entries.items():
            labels, values = next(iter(totals(None, in_full=True)))
            labels = labels.drop(columns="series")
            found.append(Series(labels.assign(data=name) if len(entries) > 1 else labels, values))
    return found


def _by_batch(reader: Callable[[slice], Callable[[np.ndarray], np.ndarray]]) -> Reader:
    """A reader that keeps what it needs for the batches of draws that were last asked for."""
    recent = lru_cache(2)(lambda *ends: reader(slice(*ends)))
    return lambda rows, batch: recent(batch.start, batch.stop, batch.step)(rows)


def _drawn(own: OwnRates, covariates: Sequence[str]) -> CellRates:
    """The rates under a dispersion. A covariate that follows from the labels divides nobody."""
    labels, flow = own.cells.labels, own.cells.flow
    for name in (name for name in covariates if name in labels):
        if count_cells(labels.drop(columns=name).assign(**{FLOW: flow})) == len(labels):
            labels = labels.drop(columns=name)
    return CellRates(labels, flow, _by_batch(own.reader))


def _cells_at(
    design: Design, at: Mapping[str, float | Sequence[float]]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The reported cells at each combination of these covariates, or labels that others imply."""
    frame, flow = design.report_cells()
    settable = coarser_columns(design, frame)
    points = {
        name: [text(x) if name in settable else number(f"at[{name!r}]", x) for x in as_list(values)]
        for name, values in at.items()
    }
    if not all(points.values()):
        raise InputError("at must give one or more values for each covariate.")
    parts = []
    for values in itertools.product(*points.values()):
        point: dict = dict(zip(points, values, strict=True))
        held = {name: choice(name, point.pop(name), frame[name]) for name in settable & set(at)}
        parts.append(held_at(frame, design.grid, point).assign(**held))
    return pd.concat(parts, ignore_index=True), np.tile(flow, len(parts))


def coarser_columns(design: Design, frame: pd.DataFrame) -> set[str]:
    """The classifications in which another is nested, as districts are in regions."""
    return {name for _, name in nestings(frame, [*design.grid.labelled, *design.grid.breaks])}


def implied_by_axes(labels: pd.DataFrame) -> dict[str, str]:
    """The classifications that follow from age or time, as an era does, each with its axis."""
    return {name: finer for finer, name in nestings(labels, list(labels)) if finer in AXES}


def from_forecast(
    forecast: Forecast,
    at: Mapping[str, float | Sequence[float]],
    expected: bool,
    past: bool,
    ageing: bool = False,
) -> Schedule:
    """A forecast's rates, after the fitted ones. An account's has those only with ``past``."""
    forecast._check_options(at, expected)
    if forecast._terms:
        schedule = from_fit(forecast.fit, at, expected, forecast, ageing)
        return replace(schedule, forecast_from=forecast._start, past_in="cohorts")
    design, sample = forecast._design, forecast._sample
    states, *others = (design.views[name].states for name in forecast._outlooks)
    if any(flows_of(other) != flows_of(states) for other in others):
        raise InputError("The forecast's accounts have different states, so they share no rates.")
    if past and sample.only_sums:
        raise NotKept(
            "That needs the cells' own rates in the fitted periods, but this fit kept only some "
            "sums. Fit again without `keep`."
        )
    series = {name: outlook.rates() for name, outlook in forecast._outlooks.items()}
    for name in series if past else ():
        fitted = sample.model.entries[name].own_rates(name, sample.posterior)
        series[name] = itertools.chain(fitted, series[name])
    shape = sample.posterior.sizes["chain"], sample.posterior.sizes["draw"]
    no_rows = pd.DataFrame(), np.empty(0, dtype=int), lambda rows, batch: np.empty(0)
    empty = _modelled(states, design.grid.unit, *no_rows, shape)
    schedule = _with_cell_rates(empty, _by_entry(series))
    if states.format == "pool":
        accounts = [forecast._totals, *[forecast.fit._totals] * past]
        schedule = replace(schedule, population=partial(_populations, *accounts))
    return replace(
        schedule, forecast_from=forecast._start, past_in="none", **_about(forecast.fit, forecast)
    )


def _modelled(
    states: States,
    unit: str,
    labels: pd.DataFrame,
    flow: np.ndarray,
    read: Reader,
    shape: tuple[int, int],
) -> Schedule:
    """The schedule of a model, which has draws, and a rate for every move that can happen."""
    return Schedule(
        states.names,
        states.exits,
        flows_of(states),
        labels,
        flow,
        read,
        shape,
        sampled=True,
        complete=True,
        unit=unit,
        mothers=states.mothers or {},
        roles=roles_of(states),
    )


def _by_entry(entries: Mapping[str, Iterable[tuple[int, Series]]]) -> list[CellRates]:
    """Every entry's stored cell rates, with a label "data" if several entries have some."""
    by_entry = {name: pairs for name, series in entries.items() if (pairs := set_aside(series))}

    def stored(name: str, flow: int, series: Series) -> CellRates:
        labels = series.labels.assign(data=name) if len(by_entry) > 1 else series.labels
        return CellRates(labels, np.full(len(labels), flow), stored_reader(series))

    return [stored(name, *pair) for name, pairs in by_entry.items() for pair in pairs]


def _with_cell_rates(terms: Schedule, cell_rates: list[CellRates]) -> Schedule:
    """Add the rates that cells have of their own."""
    if not cell_rates:
        return terms
    parts = [CellRates(terms.labels, terms.flow, terms.read)] * bool(len(terms.flow)) + cell_rates
    sizes = [len(part.flow) for part in parts]
    read = joined_reader([part.read for part in parts], sizes, terms.shape)
    labels = pd.concat([part.labels for part in parts], ignore_index=True).astype(object).fillna("")
    flow, mothers = (
        np.concatenate([part.flow for part in parts]),
        _in_whole_groups(terms.mothers, labels),
    )
    return replace(terms, labels=labels, flow=flow, read=read, mothers=mothers)


def _in_whole_groups(
    mothers: Mapping[str, object] | None, labels: pd.DataFrame
) -> Mapping[str, object] | None:
    """The ages that an account took for a range of ``mothers``: whole groups, by their starts."""
    ages = (mothers or {}).get("age")
    if not (
        mothers and isinstance(ages, Mapping) and set(ages) <= {"from", "to"} and "age" in labels
    ):
        return mothers
    groups = np.array([label for label in labels["age"].unique() if label], dtype=object)
    taken = [age_bounds(label) for label in groups[matches("age", groups, ages, quiet=True)]]
    return {**mothers, "age": age_label(np.min(taken), np.max(taken))} if taken else mothers


def without_axis(labels: pd.DataFrame, axis: str, quiet: bool) -> pd.DataFrame:
    """With no breaks, age or time is a covariate, and nobody moves along it."""
    if not quiet and len(labels):
        warn(
            f"The rates are held at {axis} {labels[axis].iloc[0]:.4g} throughout, because {axis} "
            f"is a covariate. For rates that change with it, give `Rates({axis}s=)`."
        )
    return labels.rename(columns={axis: f"at_{axis}"})


def needs_terms(estimate: Estimate, ageing: bool) -> bool:
    """Whether an estimate's table of rates is too little for a result."""
    if (terms := estimate._terms) is None:
        return False
    grid = terms.design.grid
    sloped = ageing and (
        {"age", "duration"} & {*grid.numeric} - {*terms.at} or "duration" in grid.labelled
    )
    return bool(estimate._draws or terms.design.memory or sloped)


def from_maximum(
    estimate: Estimate, at: Mapping[str, float | Sequence[float]], ageing: bool
) -> Schedule:
    """The rates of an estimate's terms: at the maximum, or in the draws of ``with_intervals``."""
    terms, seed = estimate._terms, None
    assert terms is not None
    points = terms.point[None, None]
    if estimate._draws and terms.root is not None:
        count, seed = estimate._draws
        normals = np.random.default_rng(seed).standard_normal((1, count, terms.root.shape[1]))
        points = points + normals @ terms.root.T
    design, draws = terms.design, terms.labelled(points)
    schedule = _of_terms(terms.states, design, draws, terms.entries, {**terms.at, **at}, ageing, [])
    prevalence, breaks = (
        _prevalence(terms.entries, design, draws, seed),
        design.grid.breaks.get("time"),
    )
    return replace(
        schedule, sampled=seed is not None, independent=True, prevalence=prevalence, breaks=breaks
    )


def from_estimate(estimate: Estimate, closing: bool) -> Schedule:
    """A classical estimate's rates. One that is not finite becomes NaN."""
    frame = without_covariates(estimate.rates())
    if "age" in frame and frame["age"].dtype.kind == "f":
        frame = without_axis(frame, "age", quiet=False)
    if "stayers" in estimate.tables:
        warn(_STAYERS)
    rates = frame["rate"].to_numpy(dtype=float)
    rates = np.where(np.isfinite(rates), rates, np.nan)
    schedule = known_schedule(Table(frame, "the estimate"), rates, closing)
    if (mothers := estimate._mothers) is not None:
        together = dict.fromkeys(set(mothers) - set(frame), 1)
        schedule = replace(schedule, mothers=mothers, children=together)
    if estimate.method != "mle":
        return schedule
    if terms := estimate._terms:
        draws = terms.labelled(terms.point[None, None])
        if schedule.names == terms.states.names:
            schedule = replace(
                schedule, prevalence=_prevalence(terms.entries, terms.design, draws, None)
            )
    breaks = None if estimate._times is None or "time" not in frame else np.array(estimate._times)
    return replace(schedule, implied=implied_by_axes(schedule.labels), breaks=breaks)
