"""Forecasts from an origin within the data, and how well their intervals hold the later counts.

A refit keeps every cell of the data, and gives the later ones no weight. Its terms end at the
origin, as they would in a fit to the shorter table, and are then carried on as a forecast's are.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.summary import batches
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import InputError
from bayesdemog.kind import AccountHooks, DataKind, RatesOf, Units
from bayesdemog.posterior.forecast.periods import is_dated, starts_of
from bayesdemog.rates import priors
from bayesdemog.rates.design import Design, make_design
from bayesdemog.rates.extend import extend
from bayesdemog.rates.grid import ROUNDING, Cells
from bayesdemog.rates.reported import FLOW
from bayesdemog.tables.table import group_codes

MEASURES = ("coverage", "interval_score", "total_coverage", "total_interval_score")
REPLICATES, FEWEST_REPLICATES, MOST_NUMBERS, AT_ONCE = 2000, 500, 50_000_000, 5_000_000
OF_PERIODS = {"flows"}  # the statistics whose replicates start afresh in each period


def ahead(ends: np.ndarray, origin: float) -> np.ndarray:
    """The horizon of units that end at these times."""
    return (ends - origin).round(ROUNDING)


def until(model: BoundModel, origin: float) -> tuple[Design, str]:
    """The design with terms that end at the origin, or else the whole one.

    If that is because the terms cannot be carried on, the text says why.
    """
    design, units = model.design, list(map(_periodic_units, model.entries.values()))
    if not (np.isfinite(origin) and is_dated(design) and all(units)):
        return design, ""
    ends = np.concatenate([each.ends for each in units if each])
    last, breaks = np.max(ends[~(ahead(ends, origin) > 0)]), design.grid.breaks["time"]
    if np.isnan(last) or last > breaks[-2]:
        return design, ""
    breaks = breaks[: np.searchsorted(breaks, last.round(ROUNDING)) + 1]
    grid = replace(design.grid, breaks=design.grid.breaks | {"time": breaks})
    early = {name: ~_later(cells, breaks[-1]) for name, cells in design.cells.items()}
    terms = {name: effect.layout.term for name, effect in design.effects.items()}
    baseline = np.array([priors.baseline(flow, grid.unit) for flow in design.flows])
    try:
        seen = {name: _pieces(design.cells[name], rows) for name, rows in early.items()}
        effects = make_design(design.flows, terms, grid, seen, baseline, design.views).effects
        cells = {name: _standing_in(design.cells[name], rows) for name, rows in early.items()}
        shorter, rng = (
            replace(design, grid=grid, cells=cells, effects=effects),
            np.random.default_rng(0),
        )
        for name in design.cells:
            future_rates(model, shorter, name, shorter.draw_prior(rng, 1, 1), rng)
    except InputError as error:
        return design, str(error)
    return shorter, ""


def _periodic_units(entry: DataKind) -> Units | None:
    """An entry's units, unless its refit may need the rates of periods that it leaves out.

    An account's later counts are sampled in its refit, and a person's stay may span the origin.
    """
    units = None if entry.personal or isinstance(entry, AccountHooks) else entry.units()
    return None if units is None or units.noun == "person" else units


def _later(cells: Cells, date: float) -> np.ndarray:
    return (
        starts_of(cells.frame) >= date if "time" in cells.frame else np.zeros(len(cells.flow), bool)
    )


def _pieces(cells: Cells, rows: np.ndarray) -> Cells:
    """Some of the pieces, from which to lay out the terms."""
    parts = {key: getattr(cells, key)[rows] for key in ("frame", "flow", "slot", "weight")}
    return replace(cells, **parts, rows=None if cells.rows is None else cells.rows[rows])


def _standing_in(cells: Cells, early: np.ndarray) -> Cells:
    """The cells, in which each later piece has the labels of an early one that is like it.

    Their rates then count for nothing, but the likelihood can be worked out.
    """
    labels = cells.frame.select_dtypes(exclude="number").assign(**{FLOW: cells.flow})
    place = pd.Series(np.where(early, np.arange(len(early)), np.nan))
    for keys in (labels.drop(columns=["time", "cohort"], errors="ignore"), labels[[FLOW]]):
        place = place.fillna(place.groupby(group_codes(keys)).transform("max"))
    if place.isna().any():
        raise InputError("Some of its flows have no data before then.")
    frame = cells.frame.iloc[place.to_numpy(dtype=int)].reset_index(drop=True)
    known = np.bincount(cells.slot, ~early, len(cells.crude)) == 0
    return replace(cells, frame=frame, information=cells.information * known)


def future_rates(
    model: BoundModel, design: Design, name: str, draws: xr.Dataset, rng: np.random.Generator
) -> RatesOf:
    """An entry's rates in all its periods, for any of one chain's ``draws`` under ``design``."""
    if design is model.design:
        return model.rates_of(name)
    whole, later = extend(design, draws, name, model.design.grid, model.design.cells[name], rng)
    return lambda some: whole.entry_rates(later.sel(draw=some["draw"].values), name)


def interval_scores(
    replicates: np.ndarray, observed: np.ndarray, interval: float
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each count is in its interval, and the interval score (Gneiting and Raftery 2007).

    That is the interval's width, plus 2/α times the distance by which it misses, where
    α = 1 − ``interval``. ``replicates`` is over (draw, count).

    >>> interval_scores(np.arange(101.0)[:, None].repeat(2, axis=1), np.array([50, 100]), 0.5)
    (array([ True, False]), array([ 50., 150.]))
    """
    alpha = 1 - interval
    lower, upper = np.quantile(replicates, [alpha / 2, 1 - alpha / 2], 0, method="inverted_cdf")
    miss = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    return miss < 1e-6, upper - lower + 2 / alpha * miss


def scored_counts(
    model: BoundModel,
    name: str,
    draws: xr.Dataset,
    rates: RatesOf,
    span: tuple[float, float],
    interval: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each horizon within a span of time, how an entry's counts lie in their intervals.

    A row has the horizon, and then the number of counts, those inside, and the sum of their
    interval scores. The same three follow for the totals of each flow. There are no rows for data
    whose replicates do not start from each period's own people.
    """
    entry, labels = model.entries[name], pd.DataFrame()
    if units := _periodic_units(entry):
        with suppress(InputError):
            labels = entry.replicate(name, draws.isel(draw=[0]), rates, rng).labels
    if not (units and "time" in labels and set(labels["statistic"]) <= OF_PERIODS):
        return np.empty((0, 7))
    ends = np.unique(units.ends)
    end = ends[np.searchsorted(ends, starts_of(labels) + 10**-ROUNDING)]
    rows = np.flatnonzero((ahead(end, span[0]) > 0) & (ahead(end, span[1]) <= 0))
    count = int(np.clip(MOST_NUMBERS // len(labels), FEWEST_REPLICATES, REPLICATES))
    chosen = np.unique(np.linspace(0, draws.sizes["draw"] - 1, count).round().astype(int))
    parts = (
        entry.replicate(name, draws.isel(draw=chosen[batch]), rates, rng).values[0][:, rows]
        for batch in batches(len(chosen), len(labels), AT_ONCE)
    )
    # A draw whose rates are too high to simulate lies above any count.
    made = np.nan_to_num(np.vstack(list(parts)), copy=False, nan=1e15)
    labels, horizon, found = labels.iloc[rows], ahead(end[rows], span[0]), []
    for distance in np.unique(horizon):
        counts, replicates = labels[horizon == distance], made[:, horizon == distance]
        observed, flow = (
            counts["observed"].to_numpy(float),
            group_codes(counts[["origin", "destination"]]),
        )
        totals = pd.DataFrame(replicates.T).groupby(flow).sum().to_numpy().T
        row = [distance]
        for simulated, seen in ((replicates, observed), (totals, np.bincount(flow, observed))):
            inside, scores = interval_scores(simulated, seen, interval)
            row += [len(inside), inside.sum(), scores.sum()]
        found.append(row)
    return np.reshape(found, (-1, 7))


def measures(parts: list[np.ndarray], horizon: float | None) -> np.ndarray:
    """The ``MEASURES`` over some results of :func:`scored_counts`, at one horizon or at all."""
    rows = np.vstack([np.empty((0, 7)), *(part.reshape(-1, 7) for part in parts)])
    sums = rows[(rows[:, 0] == horizon) | (horizon is None), 1:].sum(axis=0).reshape(2, 3)
    with np.errstate(invalid="ignore"):
        return (sums[:, 1:] / sums[:, :1]).ravel()
