"""The states that lie ahead of people who were not in the data, given their visits so far."""

from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import map_draws
from bayesdemog.errors import InputError, listing, warn, warn_each
from bayesdemog.kind import Series
from bayesdemog.kinds.histories.covariates import Covariate
from bayesdemog.kinds.histories.filtering import HiddenPanel, times
from bayesdemog.kinds.histories.layout import PanelLayout
from bayesdemog.kinds.histories.outcomes import FARTHEST
from bayesdemog.kinds.histories.records import Records, make_records
from bayesdemog.kinds.histories.steps import Spans, ages_at
from bayesdemog.kinds.histories.visits import Visits, clock_of, read_visits
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.tables.read import TableLike, read_tables

if TYPE_CHECKING:
    from bayesdemog.kinds.histories.data import Histories


def predict(
    data: "Histories",
    name: str,
    draws: xr.Dataset,
    design: Design,
    people: TableLike,
    spans: np.ndarray,
) -> Series:
    """A row for each person, span and state. ``data`` is the bound entry, whose options apply."""
    fitted, visits = data._bound, _read_people(data, people)
    _refuse_strangers(visits, design, fitted)
    records = make_records(visits, fitted.states, data, fitted.records.recording)
    _warn_of_initial(visits, records, data)
    last = np.flatnonzero(visits.last)
    ahead = [Spans(last, np.zeros(len(last)), np.full(len(last), span)) for span in spans]
    options = fitted.states, design.grid, fitted.memory, fitted.since, bool(data.new_stay)
    layout = PanelLayout(visits, records, *options, *ahead)
    _warn_if_beyond(layout, spans[-1])
    profiles, moves = layout.steps.profiles, len(fitted.states.pairs)
    frame = profiles.loc[profiles.index.repeat(moves)].reset_index(drop=True)
    matrix = design.matrix(frame, np.tile(np.arange(moves), len(profiles)))

    def chances(rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        panel = HiddenPanel(layout, rates, extras)
        now = panel.filtered(panel.gap_matrices(), panel.emitted)[last]
        cause = "has records that are all but impossible under this fit."
        visits.refuse(last[now.sum(axis=(1, 2)) < 0.5], cause)
        later = [times(now, panel.span_matrices(steps)).sum(axis=1) for steps in layout.further]
        return (np.stack(later, axis=1) @ panel.seen).ravel()

    def read(some: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        return matrix.rates(some), fitted.extras_in(name, some)

    levels = {"person": visits.people, "span": spans, "state": fitted.states.order}
    labels = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    return Series(labels.to_frame(index=False), map_draws(chances, draws, len(frame), read))


def _read_people(data: "Histories", people: TableLike) -> Visits:
    """Without `person`, each row is one. A person's only row needs no time."""
    grid, recording = data._bound.grid, data._bound.records.recording
    needed = [*grid.labelled, *grid.numeric, *grid.breaks]
    named = [each.column for covariates in recording.covariates.values() for each in covariates]
    named += filter(None, [data.timing, data.certain, data.outcome])
    table = read_tables({"people": people}, named=[*named, *needed])["people"]
    warn_each(table.upheld().doubts)
    if "person" not in table:
        if unread := [k for k in table.extra_columns if k not in (*named, *needed)]:
            warn(
                f'{table.name} has no column "person", so each row is one, and {listing(unread)} '
                "is not read. For your own headers, pass bd.read_table(people, columns=...)."
            )
        table = table.assign("person", np.arange(1, len(table) + 1))
    if data.outcome and data.outcome not in table:
        table = table.assign(data.outcome, np.full(len(table), np.nan))
    if lacking := [name for name in needed if name not in table]:
        raise InputError(f'{table.name}: the rates depend on "{lacking[0]}", so give that column.')
    if clock_of(table) not in table:
        table = table.assign("time", np.zeros(len(table)))
    timing, certain = (
        name if name and name in table else None for name in (data.timing, data.certain)
    )
    return read_visits(table, data.exact, data.complete, timing, certain, data.outcome)


def _refuse_strangers(visits: Visits, design: Design, fitted: PanelLayout) -> None:
    """Labels that the fit has not met, and measurements that are far from any that it has."""
    every, outcome = np.arange(len(visits)), fitted.records.recording.outcome
    for column in (name for name in design.grid.labelled if name not in design.grid.breaks):
        in_terms = (effect.layout.levels.get(column, ()) for effect in design.effects.values())
        met = dict.fromkeys(chain(fitted.steps.profiles[column], *in_terms))
        Covariate(column, tuple(met)).at_visits(visits, every)
    if outcome:
        values = visits.table.numbers(outcome.column, blank=True)[visits.row]
        far = np.abs(values - outcome.centre) > FARTHEST * outcome.spread
        visits.refuse(every[far], f'has a "{outcome.column}" far from all those of the fit.')


def _warn_of_initial(visits: Visits, records: Records, data: "Histories") -> None:
    allowed = records.shares.probabilities(records.shares.start)[-1] > 0
    stated = records.covered[visits.first]
    if data.initial and data.since is None and not (stated @ allowed).all():
        warn(
            "The fit's `initial` applies to each person's first row, so a first record that it "
            "rules out is taken as a mistake. Give their visits from the start."
        )


def _warn_if_beyond(layout: PanelLayout, span: float) -> None:
    visits, last = layout.visits, np.flatnonzero(layout.visits.last)
    for axis, edges in layout.grid.breaks.items():
        now = ages_at(visits, last) if axis == "age" else visits.calendar[last]
        if now.min() < edges[0] or round(now.max() + span, ROUNDING) > edges[-1]:
            warn(
                f"The rates cover {axis}s {edges[0]:g} to {edges[-1]:g}. The nearest ones are "
                "taken to hold beyond those."
            )
    if "age" in layout.grid.numeric:
        warn("Age is a covariate, so each person's rates are held at their last age. Give `ages`.")
