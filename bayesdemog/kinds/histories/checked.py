"""Histories checked against the states: who is kept, with what weight, and what was understood."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, listing, plural, warn, warn_each
from bayesdemog.kinds.histories.base import weight_scale
from bayesdemog.kinds.histories.records import Records, make_records
from bayesdemog.kinds.histories.survey import Survey, make_survey
from bayesdemog.kinds.histories.times import write_times
from bayesdemog.kinds.histories.transitions import Transitions, read_transitions, table_doubts
from bayesdemog.kinds.histories.visits import Visits
from bayesdemog.states import States
from bayesdemog.tables.table import YEARS, Table
from bayesdemog.tables.words import fold

if TYPE_CHECKING:
    from bayesdemog.kinds.histories.data import Histories


@dataclass(frozen=True, eq=False)
class CheckedHistories:
    """All that the likelihood needs of the data, apart from the rate grid.

    A "person" is one history, which several people may share.
    """

    states: States
    visits: Visits  # of those who are kept
    records: Records
    counts: np.ndarray  # how many people share each history
    weight: np.ndarray  # for each visit: that count, times any scaled weight of the gap it opens
    survey: Survey | None
    since: float | None
    new_stay: bool
    transitions: Transitions | None  # the table's cells, if any count is censored or missing
    covariates: list[str]  # the further columns that no option names
    notes: list[str]  # for `describe`
    doubts: list[str]  # about a table of transitions, for the verdict


def check_histories(data: "Histories", states: States) -> CheckedHistories:
    """Leave out those who add nothing, refuse what the states rule out, and warn of the rest."""
    table, visits, sets = data.table, data._all_visits, data.sets or {}
    if table.across and not visits.counted:
        # With a column for each wave, the dead are written as dead at every later one.
        again = ~visits.first & (visits.state == np.roll(visits.state, 1))
        visits = visits.keep(~(again & np.isin(visits.state, states.exits)))

    ones = np.ones(len(visits.people))
    by_gap = _gap_weights(visits, data.weights)
    weights = _person_means(visits, by_gap)
    if visits.counted and np.isnan(table.numbers("count", blank=True)).any():
        if data.weights or data.misclassification or np.isin(visits.state, list(sets)).any():
            _refuse_ranges(
                table,
                "each cell must be a plain count. Leave out `weights`, `sets` and "
                "`misclassification`",
            )
        transitions = read_transitions(table, states)
        counts = transitions.likely_counts()
        weightless = (counts == 0) & ~transitions.of_rows(transitions.censoring.ranged)
    else:
        transitions, counts = None, visits.for_each_person("count") if "count" in table else ones
        weightless = counts * weights == 0
    single = np.bincount(visits.person) == 1
    weightless &= ~single
    kept = ~single & ~weightless
    if not kept.any():
        raise InputError(f"{table.name}: nobody has two visits, so no move can be seen.")
    notes = _notes(visits, single, weightless)

    used = visits.keep(kept[visits.person])
    records = make_records(used, states, data)
    if transitions and "initial" in records.shares.shown and data.since is None:
        _refuse_ranges(
            table, "each origin must be certain. Leave out `misclassification` and `initial`"
        )
    doubts = table_doubts(visits, states, sets, data.weights) if visits.counted else []
    warn_each(doubts)
    named = data.timing, data.certain, data.outcome, *data._survey_options.columns
    survey = make_survey(
        data._survey_options,
        table.name,
        counts,
        partial(visits.for_each_person, numeric=False),
        lambda column: _person_means(visits, _gap_weights(visits, column)),
    )
    weight = by_gap * counts[visits.person] * weight_scale(counts[kept], weights[kept])
    return CheckedHistories(
        states=states,
        visits=used,
        records=records,
        counts=counts[kept],
        weight=weight[kept[visits.person]],
        survey=survey and survey.of(kept),
        since=data.since,
        new_stay=bool(data.new_stay),
        transitions=transitions,
        covariates=[name for name in table.extra_columns if name not in named],
        notes=notes,
        doubts=doubts,
    )


def _gap_weights(visits: Visits, column: str | None) -> np.ndarray:
    """For each visit, the weight of the gap that it opens. A last visit's is zero, and not read."""
    weights = np.zeros(len(visits))
    weights[visits.opening] = 1.0 if column is None else visits.amounts(column, visits.opening)
    return weights


def _person_means(visits: Visits, by_gap: np.ndarray) -> np.ndarray:
    return np.bincount(visits.person, by_gap) / (np.bincount(visits.person) - 1).clip(1)


def _refuse_ranges(table: Table, cause: str) -> NoReturn:
    row = int(np.isnan(table.numbers("count", blank=True)).argmax())
    raise table.error(row, f"count is censored or missing, and then {cause}.")


def _notes(visits: Visits, single: np.ndarray, weightless: np.ndarray) -> list[str]:
    """Lines on the time scale and on those who are left out. What may be a slip is warned of."""
    table, notes = visits.table, []
    if not visits.counted and "time" not in table:
        notes.append("there is no time column, so age is the time scale")
        if years := [name for name in table.extra_columns if fold(name) in YEARS]:
            warn(
                f'{table.name}: {notes[0]}. If "{years[0]}" is the time, give '
                f'columns = {{ time = "{years[0]}" }}, and if age is, {{ time = "age" }}.'
            )
    if single.any():
        who = listing(visits.people[single], 3)
        notes.append(f"left out, with one visit each: {single.sum():,} ({who})")
        warn(f"{table.name}: people with one visit add nothing; {notes[-1]}.")
    if weightless.any():
        notes.append(f"left out, with a count or weight of zero: {weightless.sum():,}")
    return notes


def describe_histories(data: "Histories", checked: CheckedHistories) -> list[str]:
    """What was understood of the people, their visits and the probabilities to estimate."""
    visits, summary, people = checked.visits, data.table.summary(), checked.counts.sum()
    lines = [f"{summary}; {people:,.10g} people"]
    if checked.transitions:
        lines = [
            f"{summary}; about {people:,.0f} people",
            *checked.transitions.censoring.describe(),
        ]
    if visits.counted:
        lines.append(f"transitions over a period of length {data.length:g}")
    else:
        gaps = np.diff(visits.time)[visits.opening]
        ends = write_times(np.array([visits.time.min(), visits.time.max()]), visits.dated)
        low, high = (str(end)[:10] if visits.dated else f"{end:g}" for end in ends)
        seen = pd.Series(visits.state).value_counts()
        lines += [
            f"times {low} to {high}; {plural(len(gaps), 'gap')}, of median length "
            f"{np.median(gaps):.3g}{' years' * visits.dated}; "
            f"{plural(visits.entry.sum(), 'exactly dated event')}",
            "rows by state: "
            + ", ".join(f"{state or 'not stated'} {rows:,}" for state, rows in seen.items()),
        ]
    if data.weights:
        worth = _person_means(visits, checked.weight).sum()
        lines.append(f'weights "{data.weights}": worth {worth:,.0f} people')
    if checked.survey and checked.survey.clustered:
        lines.append(f"survey design: {checked.survey.description}")
    if outcome := checked.records.recording.outcome:
        lines.append(f'outcome "{outcome.column}": normal in each living state')
    if names := checked.records.shares.names:
        lines.append(f"probabilities to estimate: {listing(names)}")
    return lines
