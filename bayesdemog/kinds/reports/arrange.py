"""Checking the reports against the states and the person-years, and numbering them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import within
from bayesdemog.errors import InputError, choice, name_clash, plural, warn
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.states import States, edges_of
from bayesdemog.tables.groups import age_labels, classifications, refuse_overlapping_ages
from bayesdemog.tables.table import Table, as_text, describe_cell, first_rows, group_codes

if TYPE_CHECKING:
    from bayesdemog.kinds.reports.data import Reports

# For each table, the end of a move that reports it, and what that state is then called.
SIDES = {"sent": ("origin", "sender"), "received": ("destination", "receiver")}
LABELS = READING, REPORTER, CORRIDOR, COVERAGE = "reading", "reporter", "corridor", "coverage"
COMPLETE, PARTIAL = "complete", "partial"  # what a reading is


@dataclass(frozen=True, eq=False)
class Readings:
    """A *cell* is one move of one group, flat over (group, move). A *reading* is one report of it.

    ``rows`` has a row for each reading, in order of cell, with the ``LABELS`` and these columns:
    ``cell``; ``side`` and ``row``, which place it in its table; ``count``, which is NaN if it is
    only to be predicted; ``noise``, its class of that; and ``min_stay``, which may be zero.
    """

    states: States
    length: float  # of a period
    groups: pd.DataFrame
    group: np.ndarray  # of each row of the exposure
    ages: np.ndarray  # (group, 2), NaN if unknown
    times: np.ndarray
    years: np.ndarray  # (group, living state)
    rows: pd.DataFrame

    @cached_property
    def exposure(self) -> np.ndarray:
        """That of each cell."""
        return self.years[:, edges_of(self.states)[0]].ravel()

    @cached_property
    def counted(self) -> np.ndarray:
        """The readings that have a count."""
        return np.flatnonzero(self.rows["count"].notna())

    @cached_property
    def reported(self) -> np.ndarray:
        """The cells that have such a reading."""
        return np.unique(self.rows["cell"].to_numpy()[self.counted])

    def labels(self, cells: np.ndarray) -> pd.DataFrame:
        group, move = np.divmod(cells, len(self.states.pairs))
        ends = pd.DataFrame(
            np.array(self.states.pairs, object)[move], columns=["origin", "destination"]
        )
        return ends.join(self.groups.iloc[group].reset_index(drop=True))

    def reading_labels(self, readings: np.ndarray) -> pd.DataFrame:
        rows = self.rows.iloc[readings]
        return self.labels(rows["cell"].to_numpy()).assign(reporter=rows[REPORTER].to_numpy())


def group_columns(data: "Reports") -> list[str]:
    """The classifications, and then any age and time."""
    tables, people = data._tables.values(), data.exposure
    named = [k for k in (data.coverage_by, data.noise_by, data.min_stay) if isinstance(k, str)]
    by = classifications(people, data.by, named)
    by = [name for name in by if data.by is not None or all(name in table for table in tables)]
    axes = [axis for axis in ("age", "time") if any(axis in table for table in (people, *tables))]
    return list(dict.fromkeys([*by, *axes]))


def arrange(data: "Reports", states: States) -> Readings:
    """Every move of every group in the exposure has a cell, whether or not anybody reports it."""
    people, columns = data.exposure, group_columns(data)
    if all(destination in states.exits for _, destination in states.pairs):
        raise InputError("the states allow no move between them for a report to count.")
    for name in {*columns} & {*LABELS}:
        raise InputError(name_clash(name, "the terms of the reporters"))
    keys, state = _keys(people, columns), people.codes("state", states.names, "a living state")
    group, counts = group_codes(keys), people.counts()
    first = first_rows(group)
    groups, years = (
        keys.iloc[first].reset_index(drop=True),
        np.full((len(first), len(states.names)), np.nan),
    )
    within("rate cells", 3 * len(groups) * len(states.pairs), people.name, "Use fewer groups.")
    years[group[::-1], state[::-1]] = counts[::-1]
    cause = (
        "is not that of an earlier row for the same people. If a column tells them apart, give the "
        "reports that column too."
    )
    people.refuse(counts != years[group, state], "count", cause)
    for place, lacking in np.argwhere(np.isnan(years))[:1]:
        cell = describe_cell(pd.Series({"state": states.names[lacking], **groups.iloc[place]}))
        raise InputError(f"{people.name}: it has no row for {cell}.")

    ages, times = np.full((len(first), 2), np.nan), np.full(len(first), np.nan)
    if "age" in columns:
        refuse_overlapping_ages(people, keys.drop(columns="age"), *people.ages())
        people.refuse_age_starts()
        ages = np.column_stack(people.ages())[first]
    if "time" in columns:
        times = people.numbers("time").round(ROUNDING)[first]
    gaps = np.diff(np.unique(times[~np.isnan(times)]))
    length = data.length or (float(gaps.min().round(ROUNDING)) if len(gaps) else 1.0)
    sides = [_side(data, side, states, groups, years, length) for side in data._tables]
    rows = pd.concat(sides).sort_values("cell", kind="stable").reset_index(drop=True)
    return Readings(states, length, groups, group, ages, times, years, rows)


def _keys(table: Table, columns: list[str]) -> pd.DataFrame:
    table.require(*columns)
    table.forbid(["triangle", "duration", "person", "previous", "cohort"], "has no use here.")
    keys = pd.DataFrame(index=range(len(table)))
    for column in columns:
        if column == "age":
            keys[column] = age_labels(*table.ages())
        elif column == "time":
            keys[column] = as_text(pd.Series(table.numbers(column).round(ROUNDING)))
        else:
            keys[column] = table.classification(column)
    return keys


def _side(
    data: "Reports",
    side: str,
    states: States,
    groups: pd.DataFrame,
    years: np.ndarray,
    length: float,
) -> pd.DataFrame:
    """The rows of one table's reporters. A state that has no count at all there is none."""
    table, (end, role), names = (
        data._tables[side],
        SIDES[side],
        np.array(states.names, dtype=object),
    )
    ends = {key: table.codes(key, states.names, "a living state") for key, _ in SIDES.values()}
    counts, keys = table.counts(blank=True), _keys(table, list(groups))
    table.require_length(length)
    cells = keys.assign(**{key: names[codes] for key, codes in ends.items()})
    for column in table.extra_columns if (repeated := cells.duplicated()).any() else ():
        if not cells.assign(other=table.frame[column].to_numpy()).duplicated().any():
            cause = f'only "{column}" tells it from an earlier row, and another table lacks that.'
            advice = "Give every table the column, or read this one with `sum_over`."
            raise table.error(int(repeated.argmax()), f"{cause} {advice}")
    table.refuse_duplicates(cells)
    if np.isnan(counts).all():
        raise InputError(f"{table.name}: it has no counts.")
    places = np.full((len(names), len(states.order)), -1)
    places[edges_of(states)] = range(len(states.pairs))
    move = places[ends["origin"], ends["destination"]]
    cause = (
        "cannot be reached from that origin. Correct the row or, if it counts those who stayed, "
        "read the table with `bd.read_table(diagonal=False)`."
    )
    table.refuse((move < 0) & (counts > 0), "destination", cause)
    group = group_codes(pd.concat([groups, keys], ignore_index=True))[len(groups) :]
    kept = (move >= 0) & np.isin(ends[end], ends[end][~np.isnan(counts)])
    for row in np.flatnonzero(kept & (group >= len(groups)))[:1]:
        raise table.error(
            row, f"{data.exposure.name} has no row for {describe_cell(keys.iloc[row])}."
        )
    nobody = years[group.clip(max=len(groups) - 1), ends["origin"]] == 0
    table.refuse(kept & nobody & (counts > 0), "origin", "has no person-years from which to move.")
    kept &= ~nobody

    partners = (places[:, : len(names)] >= 0).sum(axis=int(end == "origin"))
    listed = pd.DataFrame({"state": ends[end], "group": group})[move >= 0]
    active = listed.assign(counted=~np.isnan(counts[move >= 0])).groupby(["state", "group"])[
        "counted"
    ]
    sizes = active.size()[active.any()]
    if absent := int((partners[sizes.index.get_level_values(0)] - sizes).sum()):
        warn(
            f"{table.name}: {plural(absent, 'move')} with no row, though the {role} reports others "
            "in that period. They are taken as not reported. If they are zeros, add their rows; if "
            "not, rows with an empty count say so."
        )

    complete = (data.complete or {}).get(side, ())
    for name in () if complete is True else complete:
        choice(
            f"complete: a {role} with counts in {table.name}",
            name,
            dict.fromkeys(names[ends[end][kept]]),
        )
    reporter = names[ends[end]] + f" as {role}"

    def classes(column: str | None) -> np.ndarray:
        if column is None:
            return np.full(len(table), side, dtype=object)
        labels = pd.Series(table.labels(column, blank=True))
        # A report that is only to be predicted may lack a class. It has its reporter's last.
        last = labels[~np.isnan(counts)].groupby(reporter[~np.isnan(counts)]).last()
        labels = labels.mask(np.isnan(counts) & (labels == ""), last.reindex(reporter).to_numpy())
        return f"{side}, " + labels.fillna("").replace("", "no class").to_numpy(object)

    stay = np.full(len(table), 0.0 if isinstance(data.min_stay, str) else data.min_stay or 0.0)
    if isinstance(data.min_stay, str):
        stay = table.numbers(data.min_stay, blank=True)
        table.refuse(~(stay >= 0) & ~np.isnan(counts), data.min_stay, "must be zero or more.")
    is_complete = np.isin(names[ends[end]], names if complete is True else complete)
    rows = {
        "cell": group * len(states.pairs) + move,
        "side": side,
        "row": range(len(table)),
        "count": counts,
        READING: np.where(is_complete, COMPLETE, PARTIAL),
        REPORTER: reporter,
        CORRIDOR: names[ends["origin"]] + " → " + names[ends["destination"]] + f", {side}",
        COVERAGE: classes(data.coverage_by),
        "noise": classes(data.noise_by),
        "min_stay": np.nan_to_num(stay),
    }
    return pd.DataFrame(rows)[kept]
