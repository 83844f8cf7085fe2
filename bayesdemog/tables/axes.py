"""Reading the columns of ages and times."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, listing
from bayesdemog.spec import text
from bayesdemog.tables import dates, periods
from bayesdemog.tables.labels import age_label, open_starts, parse_age
from bayesdemog.tables.problems import listed
from bayesdemog.tables.table import BOUNDS, Table, distinct, group_codes
from bayesdemog.tables.words import is_unknown

ENDLESS = ("", "inf", "infinity")


def _worded(levels: np.ndarray) -> np.ndarray:
    return np.isnan(pd.to_numeric(levels, errors="coerce").astype(float)) & (levels != "")


def read_ages(table: Table) -> tuple[Table, list[str]]:
    """Give each age group its plain label. A record's age is checked only if a term uses it."""
    if "age" not in table or table.frame["age"].dtype.kind in "iuf":
        return table, []
    codes, levels = distinct(table.frame["age"])
    labels, worded = levels.copy(), _worded(levels)
    bad = np.zeros(len(levels), dtype=bool)
    for k in np.flatnonzero(worded):
        if bounds := parse_age(levels[k]):
            labels[k] = age_label(*bounds)
        elif open_starts(levels[k]) is None and not is_unknown(levels[k]):
            bad[k] = table.counted or dates.looks_like_date(levels[k])
    problems = listed(table, bad[codes], "age", _why_no_age)
    changed = [f'"{old}" as {new}' for old, new in zip(levels, labels, strict=True) if old != new]
    if changed:
        shown = dict.fromkeys([*changed[:2], changed[-1]])
        table = table.assign("age", labels[codes]).noted(f"ages are read: {', '.join(shown)}")
    for label in labels[worded]:
        if (starts := open_starts(label)) is not None:
            table, more = _close_open_group(table, label, starts)
            problems += more
    return table, problems


def _why_no_age(label: str) -> str:
    if dates.looks_like_date(label):
        return (
            'is a date. A spreadsheet has probably made it from an age group such as "5-9". '
            "Format the column as text and enter the group again, or mend it with `values`."
        )
    return 'is not an age such as "7", "5-9" or "99+". Say what it is with `values`.'


def age_bounds(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """As ``Table.ages``, with NaN for a label that is no age."""
    codes, levels = distinct(table.frame["age"])
    bounds = np.array([parse_age(own) or (np.nan, np.nan) for own in levels]).reshape(-1, 2)
    return bounds[codes, 0], bounds[codes, 1]


def peers(table: Table, column: str) -> np.ndarray:
    """Number the sets of rows that differ only in one column."""
    others = [name for name in table.label_columns if name != column]
    return group_codes(table.frame[others]) if table.counted else np.zeros(len(table), dtype=int)


def _close_open_group(
    table: Table, label: str, starts: tuple[float, ...]
) -> tuple[Table, list[str]]:
    """An open group starts where the last closed one that has a count ends."""
    (lower, upper), group = age_bounds(table), peers(table, "age")
    rows = table.marked("age", label.__eq__)
    known = table.frame["count"].notna().to_numpy() if table.counted else np.ones(len(table), bool)
    closed = np.isfinite(upper) & (np.isin(upper, starts) if starts else known)
    start = np.full(group.max() + 1, -np.inf)
    np.maximum.at(start, group[closed], upper[closed])
    start = np.where(np.isinf(start) & bool(starts), start.max(), start)[group]
    lost = rows & np.isinf(start)
    cause = 'does not say where it starts. Give it a label such as "85+" with `values`.'
    if (lost & known).any():
        return table, listed(table, lost, "age", cause)
    labels = table.labels("age", blank=True)
    labels[rows & ~lost] = [age_label(own, np.inf) for own in start[rows & ~lost]]
    table = table.assign("age", labels)
    table = table.noted(f'age "{label}" is read as {listing(pd.unique(labels[rows & ~lost]))}')
    opened = np.isin(group, group[rows & ~lost])
    return table.keep(~lost & ~(opened & ~known & (lower >= start))), []


def read_times(table: Table) -> tuple[Table, list[str]]:
    """Periods become their starts. Dates stay dates in records, and become years in counts."""
    columns = [name for name in ("time", *BOUNDS) if name in table and table.holds_text(name)]
    coded = {name: distinct(table.frame[name]) for name in columns}
    worded = {name: levels[_worded(levels)] for name, (_, levels) in coded.items()}
    style, problems = table.notation.dates, []
    dated = [name for name in columns if _dated(table, coded[name][1], worded[name])]
    if dated and style is None:
        style, doubtful = dates.day_order([label for name in dated for label in worded[name]])
        for name in dated if doubtful else ():
            cause = (
                "could have the day or the month first. Say which, with "
                'dates = "day-first" or dates = "month-first".'
            )
            problems += listed(table, table.marked(name, doubtful.__eq__), name, cause)
        table = table.noted(*[f"dates are {style}"] * bool(style))
    for name, (codes, levels) in coded.items():
        if name in dated:
            values = dates.parse_dates(levels.tolist(), style)
            bad = np.isnat(values) & np.array([own.lower() not in ENDLESS for own in levels])
            problems += listed(table, bad[codes], name, _why_no_date)
            table = table.assign(name, values[codes])
        elif name == "time" and len(worded[name]):
            table, more = _read_periods(table, codes, levels)
            problems += more
    if table.counted and "time" in table and table.frame["time"].dtype.kind == "M":
        years = dates.decimal_years(table.frame["time"])
        first = str(table.frame["time"].iloc[0])[:10]
        table = table.assign("time", years).noted(
            f"dates are read as years: {first} as {years[0]:.7g}"
        )
    return table, problems


def _dated(table: Table, levels: np.ndarray, worded: np.ndarray) -> bool:
    if "%" in (table.notation.dates or ""):
        return True
    sample = [label for label in levels[:200] if label.lower() not in ENDLESS]
    # In records, "2003-05" is a month, and so a date.
    months = "person" in table and all(re.fullmatch(r"\d{4}-(0\d|1[0-2])", own) for own in sample)
    months = months and len(periods.readings(sample)) < 2 and len(sample) > 0
    return len(worded) > 0 and (
        months or 2 * sum(map(dates.looks_like_date, sample)) >= len(sample) > 0
    )


def _why_no_date(label: str) -> str:
    if re.search(r"\d{4}", label) or not dates.looks_like_date(label):
        return "is not a date such as 2003-12-31."
    return 'has no century. Give the form of the dates, such as dates = "%d/%m/%y".'


def _read_periods(table: Table, codes: np.ndarray, levels: np.ndarray) -> tuple[Table, list[str]]:
    worded = _worded(levels)
    named = np.array([bool(periods.parse_period(own, True)) for own in levels]) & worded
    if (worded & ~named).any():
        return table, listed(table, (worded & ~named)[codes], "time", _why_no_time)
    found = periods.readings(levels[named].tolist())
    plain = ~named & (levels != "")
    if len(found) != 1 or plain.any():
        cause = (
            "could be months or spans of years. Write them in full with `values`"
            if len(found) > 1
            else "are periods that overlap or differ in length. Choose among them with `where`"
        )
        shown = listing([*levels[named][:4], *levels[plain][:2]])
        raise InputError(f"{table.place(int(named[codes].argmax()))}: times {shown} {cause}.")
    starts = np.full(len(levels), np.nan)
    starts[named] = [own.start for own in found[0]]
    note = f'a period is read as its start: "{levels[named][0]}" as {text(starts[named][0])}'
    table = replace(table, lengths=periods.common_lengths(found[0]))
    return table.assign("time", starts[codes]).noted(note), []


def _why_no_time(label: str) -> str:
    if re.fullmatch(r"\d{4}[-+]", label):
        return (
            "is one side of a change of territory. Leave out the other side with `where`, and "
            "give this one its year with `values`."
        )
    return "is not a number, a date or a period."
