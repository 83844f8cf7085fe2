"""Stays as arrays: read from their table, which may first be cut from the visits of histories.

A stay's start and end each lie in an interval (lower, upper], and equal ends are exact. Cutting
assumes that a gap between visits hides no return.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import labels
from bayesdemog.errors import InputError, plural, suggest, warn
from bayesdemog.kinds.histories.base import weight_scale
from bayesdemog.kinds.histories.steps import profiles_of
from bayesdemog.kinds.histories.survey import Survey, SurveyOptions, make_survey
from bayesdemog.kinds.histories.times import DECIMALS, in_unit, read_times, write_times
from bayesdemog.kinds.histories.visits import Visits, sorted_codes
from bayesdemog.tables.table import Table, as_text, first_rows

BOUNDS = ("start_lower", "start_upper", "end_lower", "end_upper")
BOUND_COLUMNS = (*BOUNDS, "start", "lower", "upper")  # all that a table may call them


@dataclass(frozen=True, eq=False)
class Spells:
    """The table's stays. ``bounds`` is over (bound, stay), in the order of ``BOUNDS``.

    A stay that has not ended has an infinite last bound. The other arrays, but for ``people``, have
    an entry for each stay.
    """

    table: Table
    bounds: np.ndarray
    entry: np.ndarray  # when it came under observation, or NaN if that was no later than its start
    dated: bool
    count: np.ndarray
    weight: np.ndarray  # the count, times any scaled survey weight
    person: np.ndarray  # position in `people`
    people: np.ndarray  # each person's label
    covariates: list[str]  # the further columns, apart from the bounds and those that options name
    survey: Survey | None

    def in_unit(self, unit: str) -> "Spells":
        """The same stays, with any dates put in the rates' unit."""
        scale = in_unit(self.dated, unit)
        return replace(self, bounds=self.bounds * scale, entry=self.entry * scale)

    @property
    def delayed(self) -> np.ndarray:
        return ~np.isnan(self.entry)

    @property
    def known(self) -> np.ndarray:
        """Whether each start is exact."""
        return self.bounds[0] == self.bounds[1]

    @property
    def ended(self) -> np.ndarray:
        return np.isfinite(self.bounds[3])

    @property
    def longest(self) -> np.ndarray:
        """The longest that each stay can have lasted while it was followed."""
        start, _, last_seen, end = self.bounds
        return np.round(np.maximum(np.where(self.ended, end, last_seen) - start, 0), DECIMALS)

    @property
    def typical(self) -> np.ndarray:
        """A rough length for each stay: from the middle of one interval to that of the other."""
        start, begun, last_seen, end = self.bounds
        middle = (last_seen + np.where(self.ended, end, last_seen) - start - begun) / 2
        return np.maximum(middle, self.longest / 3)

    def column(self, name: str, numeric: bool) -> np.ndarray:
        """A covariate's value for each stay. None may be missing."""
        missing = self.table.labels(name, blank=True) == ""
        if missing.any():
            k = int(missing.argmax())
            who = (
                f'person "{self.people[self.person[k]]}"' if "person" in self.table else "the stay"
            )
            more = f" ({plural(missing.sum() - 1, 'more row')} like this.)" * int(missing.sum() > 1)
            raise self.table.error(k, f'{who} has no "{name}". Fill it in, or leave it out.{more}')
        return self.table.numbers(name) if numeric else self.table.labels(name)

    def profiles(
        self, labelled: tuple[str, ...], numeric: tuple[str, ...] = ()
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The distinct combinations of some covariates, and which one each stay has."""
        columns = {name: self.column(name, name in numeric) for name in (*labelled, *numeric)}
        return profiles_of(columns, len(self.count))


def _opened(table: Table, column: str) -> Table:
    """An infinite upper end means the same as an empty one."""
    table.require(column)
    infinite = np.isin(as_text(table.frame[column]), ["inf", "Inf", "infinity", "Infinity"])
    return replace(table, frame=table.frame.assign(**{column: table.frame[column].mask(infinite)}))


def read_spells(table: Table, options: SurveyOptions, entry: str | None) -> Spells:
    """Read and check the four bounds. Rows with a count or weight of zero are left out."""
    if "state" in table and "time" in table and "end_upper" not in table:
        raise InputError(f"{table.name}: for a table of visits, name the `state` of the stays.")
    weights = options.weights
    counts = table.counts() if "count" in table else np.ones(len(table))
    survey = np.ones(len(table)) if weights is None else table.numbers(weights)
    if weights is not None:
        table.refuse(survey < 0, weights, "is negative.")
    kept = counts * survey > 0
    if not kept.any():
        raise InputError(f"{table.name}: every count or weight is zero.")
    table, counts, survey = table.keep(kept), counts[kept], survey[kept]

    short = "end_lower" not in table and "lower" in table
    ends = ("lower", "upper") if short else BOUNDS[2:]
    starts = BOUNDS[:2] if "start_lower" in table or "start_upper" in table else ("start",) * 2
    opened = _opened(table, ends[1])
    read = {name: read_times(opened, name, blank=True) for name in ends}
    if starts[0] in table or starts != ("start",) * 2:
        read |= {name: read_times(table, name) for name in starts}
    read |= {entry: read_times(table, entry, blank=True)} if entry else {}
    kinds = {times.dated for times in read.values() if not np.isnan(times.values).all()}
    if len(kinds) > 1:
        raise InputError(f"{table.name}: give all the bounds as numbers, or all as dates.")
    dated = True in kinds
    if dated and starts[0] not in read:
        raise InputError(f'{table.name}: with dates, give "start", or its lower and upper bounds.')
    zero = np.zeros(len(table))
    start, begun, last, end = (read[k].values if k in read else zero for k in (*starts, *ends))
    table.refuse(np.isnan(last) & np.isnan(end), ends[0], "")
    last, end = np.where(np.isnan(last), start, last), np.where(np.isnan(end), np.inf, end)
    table.refuse(begun < start, starts[1], f"is before {starts[0]}.")
    table.refuse(end < last, ends[1], f"is before {ends[0]}.")
    at_once = (end == start) & (begun == start) & (last == end)
    table.refuse((end <= start) & ~at_once, ends[1], "is not after the start of the stay.")
    entered = (
        np.where(read[entry].values > start, read[entry].values, np.nan) if entry else zero + np.nan
    )
    if entry:
        late = (entered >= end) | (entered > last) & np.isinf(end)
        table.refuse(late, entry, "is not before the end of the stay, or of its follow-up.")
        last = np.fmax(last, entered)
        if np.isnan(entered).all():
            warn(
                f'{table.name}: no "{entry}" is after the start of its stay, so it changes '
                "nothing. Give it on the scale of the ends, and not as the time since the start."
            )

    person, people = np.arange(len(table)), table.row_names().astype(str)
    if "person" in table:
        person, people = sorted_codes(table.labels("person"))
    bounds = np.array([start, np.minimum(begun, end), last, end])
    named = *BOUND_COLUMNS, entry, *options.columns
    covariates = [name for name in table.extra_columns if name not in named]
    first, stays = first_rows(person), np.bincount(person)

    def label_of(column: str) -> np.ndarray:
        values = table.labels(column)
        table.refuse(
            values != values[first][person], column, "differs from the person's other rows."
        )
        return values[first]

    def weight_of(column: str) -> np.ndarray:
        table.refuse(table.numbers(column) < 0, column, "is negative.")
        return np.bincount(person, table.numbers(column)) / stays

    design = make_survey(
        options, table.name, np.bincount(person, counts) / stays, label_of, weight_of
    )
    weight = counts * survey * weight_scale(counts, survey)
    return Spells(table, bounds, entered, dated, counts, weight, person, people, covariates, design)


def cut_stays(
    visits: Visits,
    sets: Mapping[str, Sequence[str]],
    stays: Sequence[str],
    from_first: bool,
    through: Mapping[str, Sequence[str]],
    censor: Sequence[str],
) -> Table:
    """A table with a row for each stay, and the covariates of the first visit in it.

    A stay is a run of visits in one of the states ``stays``. It starts in the gap before the run
    and ends in the gap after. A visit whose set includes such a state is passed over. The other
    arguments are those of ``Durations``.
    """
    present = set(visits.state)
    routes = [*through, *(name for ends in through.values() for name in labels("through", ends))]
    for key, names in (("state", stays), ("censor", censor), ("through", routes)):
        for name in set(names) - present:
            raise InputError(f'{key}: nobody is ever in "{name}". {suggest(name, sorted(present))}')
    if through and len(stays) > 1:
        raise InputError("`through` needs a single `state`.")
    vague = [name for name, members in sets.items() if set(labels(name, members)) & set(stays)]
    informative = ~np.isin(visits.state, vague)
    at_first, visits = visits.first[informative], visits.keep(informative)
    state, time, entry = visits.state, visits.time, visits.entry

    fresh = visits.first | entry | (state != np.roll(state, 1))
    first, last = np.flatnonzero(fresh), np.flatnonzero(np.roll(fresh, -1))
    wanted = np.isin(state[first], stays)
    open_already = visits.first[first] & ~entry[first] & ~(at_first[first] & from_first)
    lost = int((wanted & open_already).sum())
    first, last = first[wanted & ~open_already], last[wanted & ~open_already]
    start = np.where(entry[first] | visits.first[first], time[first], time[first - 1])
    bounds = [np.array([start, time[first], *_ends(visits, last, censor)])]

    gaps, passed = visits.opening, np.zeros(len(visits.opening), dtype=bool)
    for origin, destinations in through.items():
        passed |= (state[gaps] == origin) & np.isin(
            state[gaps + 1], labels("through", destinations)
        )
    gaps = gaps[passed]
    bounds.append(np.array([time[gaps], time[gaps + 1], *_ends(visits, gaps, ())]))

    advice = "If the first row marks the start of such a stay, say from_first=True."
    cause = f"{plural(lost, 'stay')} had begun before the first visit, so the start is not known"
    source = np.append(first, gaps)
    if len(source) == 0:
        raise InputError(f"{visits.table.name}: no stay is left, as {cause}. {advice}")
    if lost:
        warn(f"{visits.table.name}: {cause}. They are left out. {advice}")
    if not through and (start < time[first]).any():
        warn(
            f"{visits.table.name}: a stay that starts and ends between two visits is missed, so "
            "stays will seem too long. Where the visits imply such a stay, say so with `through`."
        )
    order = np.argsort(source, kind="stable")
    frame = visits.table.frame.iloc[visits.row[source[order]]]
    frame = frame.drop(columns=["time", "state"], errors="ignore")
    for name, values in zip(BOUNDS, np.hstack(bounds)[:, order], strict=True):
        frame[name] = write_times(values, visits.dated)
    if len(stays) > 1:
        frame["stay"] = state[source[order]]
    return replace(visits.table, frame=frame)


def _ends(visits: Visits, last: np.ndarray, censor: Sequence[str]) -> list[np.ndarray]:
    """The interval in which a stay ends, given the last visit before it does."""
    after = np.where(visits.last[last], last, last + 1)
    censored = visits.last[last] | np.isin(visits.state[after], censor)
    changed = visits.entry[after] & (visits.state[after] != visits.state[last])
    exact = np.where(censored, visits.complete[after], changed)
    return [
        visits.time[np.where(exact, after, last)],
        np.where(censored, np.nan, visits.time[after]),
    ]
