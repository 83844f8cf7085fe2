"""Reading a table of visits, or of transitions, into arrays sorted by person and time.

A *visit* is one row: a person, a time and a recorded state. A *gap* runs from a visit to the same
person's next. Nothing here needs the states or the rates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, plural
from bayesdemog.kinds.histories.times import DECIMALS, read_times, to_calendar, write_times
from bayesdemog.tables.table import Table, as_text

TIMINGS = ("", "visit", "entry", "complete")
UNSTATED = ""  # the label of a visit at which only an outcome shows which living state it is
_FLAGS = {"true": 1, "1": 1, "yes": 1, "false": 0, "0": 0, "no": 0, "": 0}


@dataclass(frozen=True, eq=False)
class Visits:
    """Visits in order of person, then time. Each array but ``people`` has an entry for each visit.

    ``entry`` and ``complete`` say how the gap that a visit closes was observed. With neither, only
    its two ends were seen. These are the observation types of Jackson (2011): 1 is neither, 2 is
    ``complete``, and 3 is ``entry`` alone.
    """

    table: Table
    people: np.ndarray  # each person's label
    row: np.ndarray  # position in the table
    person: np.ndarray  # position in `people`
    time: np.ndarray
    state: np.ndarray  # the label that was recorded
    entry: np.ndarray  # the state was entered at this very time
    complete: np.ndarray  # the gap before hides no move
    certain: np.ndarray  # the state is free of misclassification
    dated: bool = False  # the table's times are dates
    counted: bool = False  # it is a table of transitions, with a row for each pair of visits

    def __len__(self) -> int:
        return len(self.row)

    @cached_property
    def first(self) -> np.ndarray:
        """Whether each visit is its person's first."""
        return np.diff(self.person, prepend=-1) != 0

    @cached_property
    def last(self) -> np.ndarray:
        return np.roll(self.first, -1)

    @cached_property
    def opening(self) -> np.ndarray:
        """The visits that open a gap. The next visit closes it."""
        return np.flatnonzero(~self.last)

    @cached_property
    def turns(self) -> list[np.ndarray]:
        """Everybody's first gaps, then their second ones, and so on, as places in ``opening``."""
        return by_turn(self.person[self.opening])

    @cached_property
    def calendar(self) -> np.ndarray:
        """Each visit's calendar time, with dates as decimal years, or NaN if none is given."""
        if "time" not in self.table:
            return np.full(len(self), np.nan)
        return to_calendar(self.time) if self.dated else self.time

    def keep(self, kept: np.ndarray) -> "Visits":
        """The visits that a mask chooses, with their people numbered afresh."""
        used, person = np.unique(self.person[kept], return_inverse=True)
        names = ("row", "time", "state", "entry", "complete", "certain")
        arrays = {name: getattr(self, name)[kept] for name in names}
        return replace(self, people=self.people[used], person=person, **arrays)

    def refuse(self, bad: np.ndarray, cause: str, pair: bool = False) -> None:
        """Raise for the first of these visits. With ``pair``, name the visit before it too."""
        if len(bad) == 0:
            return
        visit, index = bad[0], self.table.frame.index
        rows = dict.fromkeys(index[self.row[visit - pair : visit + 1]])
        place = f"row{'s' * (len(rows) > 1)} {' and '.join(map(str, rows))}"
        who = "this group" if self.counted else f'person "{self.people[self.person[visit]]}"'
        more = f" ({plural(len(bad) - 1, 'more row')} like this.)" if len(bad) > 1 else ""
        raise InputError(f"{self.table.name}, {place}: {who} {cause}{more}")

    def column(self, name: str, visits: np.ndarray, numeric: bool) -> np.ndarray:
        """A column's values at some visits, none of which may be missing."""
        self.table.require(name)
        raw = self.table.frame[name]
        if numeric and raw.dtype.kind in "iufb":
            values = raw.to_numpy(dtype=float, na_value=np.nan)[self.row[visits]]
            labels = np.where(np.isnan(values), "", "inf")
        else:
            labels = as_text(raw)[self.row[visits]]
            values = pd.to_numeric(labels, errors="coerce").astype(float) if numeric else labels
        self.refuse(visits[labels == ""], f'has no "{name}". Fill it in, or leave the person out.')
        if numeric:
            bad = ~np.isfinite(values)
            cause = f'has {name} "{labels[np.argmax(bad)]}", which is not a number.'
            self.refuse(visits[bad], f"{cause} For labels, use `by` and not `x`.")
        return values

    def amounts(self, name: str, visits: np.ndarray) -> np.ndarray:
        """A column of weights or counts at some visits."""
        values = self.column(name, visits, numeric=True)
        self.refuse(visits[values < 0], f'has a negative "{name}".')
        return values

    def for_each_person(self, name: str, numeric: bool = True) -> np.ndarray:
        """A column of counts or of labels, which must be the same in all of a person's rows."""
        every = np.arange(len(self))
        values = self.amounts(name, every) if numeric else self.column(name, every, numeric)
        changed = np.flatnonzero(~self.first & (values != np.roll(values, 1)))
        self.refuse(changed, f'has two values of "{name}", which must not change.', pair=True)
        return values[self.first]


def by_turn(owner: np.ndarray) -> list[np.ndarray]:
    """For items in the order of their owners: the places of each one's first, second, and so on."""
    turn = np.arange(len(owner)) - np.searchsorted(owner, owner)
    return np.split(np.argsort(turn, kind="stable"), np.bincount(turn).cumsum())[:-1]


def sorted_codes(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each label's code, and the distinct labels, with numbers first and in numerical order.

    The codes therefore do not depend on the order of the rows.
    """
    codes, levels = pd.factorize(labels)
    numbers = pd.to_numeric(levels, errors="coerce").astype(float)
    order = np.lexsort((levels.astype(str), numbers))
    return np.argsort(order)[codes], levels[order]


def clock_of(table: Table) -> str:
    """The column that dates the rows. Without a ``time``, age is the time scale."""
    return "age" if "age" in table and "time" not in table else "time"


def sides_of(table: Table) -> tuple[str, str]:
    """The columns for the earlier and the later state, in a table of transitions."""
    return ("previous", "state") if "previous" in table else ("origin", "destination")


def read_visits(
    table: Table,
    exact: Sequence[str],
    complete: bool,
    timing: str | None,
    certain: str | None,
    outcome: str | None = None,
) -> Visits:
    """Sort a table that has a row for each visit, and work out how each gap was observed.

    The other arguments are those of ``Histories``. A row's ``timing`` overrides ``exact`` and
    ``complete``. A dated entry, and both ends of a complete gap, are never misclassified. With an
    ``outcome``, a state may be ``UNSTATED``.
    """
    if "person" not in table and "origin" in table:
        raise InputError(f"{table.name}: a table of transitions needs the `length` of its period.")
    person, people = sorted_codes(table.labels("person"))
    if table.censored:
        table.counts()
    time, dated = read_times(table, clock_of(table), blank=True)
    row = np.lexsort((time, person))
    state, no = np.full(len(row), UNSTATED, dtype=object), np.zeros(len(row), dtype=bool)
    if "state" in table or outcome is None:
        state = table.labels("state", blank=True)[row]
    visits = Visits(table, people, row, person[row], time[row], state, no, no, no, dated)
    visits.refuse(np.flatnonzero(np.isnan(visits.time)), f"has no {clock_of(table)}.")
    cause = "has no state. Leave the row out, or give it the name of one of `sets`."
    visits.refuse(np.flatnonzero((state == UNSTATED) & (outcome is None)), cause)

    changed = state != np.roll(state, 1)
    tied = ~visits.first & (np.round(np.diff(visits.time, prepend=0), DECIMALS) == 0)
    if (clash := np.flatnonzero(tied & changed)).size:
        both = f'"{state[clash[0] - 1]}" and "{state[clash[0]]}"'
        visits.refuse(clash, f"is both {both} at one time.", pair=True)
    visits.refuse(np.flatnonzero(tied), "has two rows for one time. Keep one.", pair=True)

    kinds = np.full(len(row), "", dtype=object)
    if timing is not None:
        kinds = np.array(TIMINGS, dtype=object)[table.codes(timing, TIMINGS, "a timing")[row]]
    watched = ~visits.first & ((kinds == "complete") | (complete & (kinds == "")))
    listed = np.isin(state, exact) & (kinds == "") & ~visits.first
    entry = (kinds == "entry") | ((watched | listed) & changed)
    sure = entry | watched | np.roll(watched, -1)
    if certain is not None:
        flags = pd.Series(table.labels(certain, blank=True)).str.casefold().map(_FLAGS)
        table.refuse(flags.isna().to_numpy(), certain, "is not true or false.")
        sure |= flags.to_numpy()[row] == 1
    return replace(visits, entry=entry, complete=watched, certain=sure)


def read_counts(table: Table, length: float) -> Visits:
    """Each row of a table of transitions stands for people with two visits."""
    state = np.column_stack([table.labels(side) for side in sides_of(table)]).ravel()
    table.counts(blank=True, censored=True)
    table.require_length(length)
    for column in table.extra_columns:
        if not (table.labels(column, blank=True) == "").any():
            table.classification(column)
    start = table.numbers("time") if "time" in table else np.zeros(len(table))
    time = np.add.outer(start, [0, length]).ravel()
    row, no = np.repeat(np.arange(len(table)), 2), np.zeros(len(time), dtype=bool)
    people = table.row_names()
    return Visits(table, people, row, row, time, state, no, no, no, counted=True)


def moved_frame(visits: Visits, source: np.ndarray, time: np.ndarray, unit: float) -> pd.DataFrame:
    """The table's rows for the visits ``source``, moved on to later times, with ages to match.

    An exact age advances at the pace that it has over the visit's gap. Where that is unknown, it
    advances by ``unit`` for each unit of time.
    """
    frame = visits.table.frame.iloc[visits.row[source]].reset_index(drop=True)
    frame[clock_of(visits.table)] = write_times(time, visits.dated)
    if "age" in frame and "time" in frame:
        ages = pd.to_numeric(visits.table.frame["age"], errors="coerce").to_numpy(float)[visits.row]
        ends = np.where(visits.last[source], source - 1, source) + np.array([[0], [1]])
        with np.errstate(invalid="ignore", divide="ignore"):
            pace = np.diff(ages[ends], axis=0)[0] / np.diff(visits.time[ends], axis=0)[0]
        later = ages[source] + np.nan_to_num(pace, nan=unit) * (time - visits.time[source])
        if not np.isnan(ages[visits.opening]).any():
            frame["age"] = later
    return frame
