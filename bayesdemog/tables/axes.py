"""Reading the columns of ages and times."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.errors import listing
from bayesdemog.tables import dates
from bayesdemog.tables.labels import age_label, open_starts, parse_age
from bayesdemog.tables.problems import flagged
from bayesdemog.tables.table import BOUNDS, Table, distinct, map_labels, to_numbers
from bayesdemog.tables.words import is_unknown

ENDLESS = ("", "inf", "infinity")  # among dates, these stand for a bound that is open
_PACKED = re.compile(r"(%[YGmdqV]\.?)+")
_PERIODS = {"%q": "Q", "%V": "W"}  # formats of packed quarters and weeks, with a label's letter
_YEAR, _MONTH = r"(1[6-9]|2[01])\d\d", r"(0[1-9]|1[0-2])"
# What each packed form holds, the format that reads it, and what every time must look like.
_FORMS = (
    ("dates", "%Y%m%d", rf"{_YEAR}{_MONTH}(0[1-9]|[12]\d|3[01])"),
    ("months", "%Y%m", rf"{_YEAR}{_MONTH}"),
    ("weeks", "%G%V", rf"{_YEAR}(0[1-9]|[1-4]\d|5[0-3])"),
    ("quarters", "%Y%q", rf"{_YEAR}[1-4]"),
    ("quarters", "%Y.%q", rf"{_YEAR}\.[1-4]"),
    ("months", "%Y.%m", rf"{_YEAR}\.(0[1-9]|1[12]?)"),
)
_DAY_OR_MONTH = (
    "could have the day or the month first. Say which, with "
    'dates = "day-first" or dates = "month-first".'
)


def _worded(levels: np.ndarray) -> np.ndarray:
    """A mask of the labels that are neither plain numbers nor empty."""
    return np.isnan(to_numbers(levels)) & (levels != "")


def read_ages(table: Table) -> Table:
    """Give each age group its plain label. A record's age is checked only if a term uses it."""
    if "age" not in table or table.frame["age"].dtype.kind in "iuf":
        return table
    codes, levels = distinct(table.frame["age"])
    labels, bad = levels.copy(), np.zeros(len(levels), dtype=bool)
    for k in np.flatnonzero(_worded(levels)):
        if bounds := parse_age(levels[k]):
            labels[k] = age_label(*bounds)
        elif open_starts(levels[k]) is None and not is_unknown(levels[k]):
            bad[k] = table.counted or dates.looks_like_date(levels[k])
    table = flagged(table, bad[codes], "age", _why_no_age)
    changed = [f'"{old}" as {new}' for old, new in zip(levels, labels, strict=True) if old != new]
    if changed:
        shown = dict.fromkeys([*changed[:2], changed[-1]])
        table = table.assign("age", labels[codes]).noted(f"ages are read: {', '.join(shown)}")
    cut = [label for label in levels if re.fullmatch(r"\(.*[05](\.0)?\]", label)]
    if len(cut) > 1 and len(cut) == sum(bool(re.fullmatch(r".*\d\]", label)) for label in levels):
        table = table.doubted(
            f'{table.name}: age "{cut[-1]}" is read as the completed years '
            f"{labels[levels == cut[-1]][0]}. If exact ages were cut, cut them with right=False."
        )
    return table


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
    bounds = np.array([parse_age(label) or (np.nan, np.nan) for label in levels]).reshape(-1, 2)
    return bounds[codes, 0], bounds[codes, 1]


def with_spans_in_years(table: Table) -> Table:
    """A timedelta is held in years, until the rates give their unit."""
    for name in filter(table.__contains__, ("time", "age", "duration", *BOUNDS)):
        if table.frame[name].dtype.kind == "m":
            years = table.frame[name] / pd.Timedelta(days=365.25)
            table = table.assign(name, years.to_numpy(dtype=float, na_value=np.nan))
            table = replace(table, in_years=(*table.in_years, name))
            table = table.noted(f"{name} is a span of time, and is read in the rates' unit")
    return table


def packed_form(times: np.ndarray) -> tuple[str, str] | None:
    """What some distinct times seem to pack into one number, and the ``dates`` to read them so.

    >>> packed_form(np.array([202012, 202101])), packed_form(np.array([2020.25, 2020.5]))
    (('months', '%Y%m'), None)
    """
    # Whole years apart, as 2020.1 and 2021.1 are, decimal years and months give the same gaps.
    if len(times) == 0 or (times[0] < 10_000 and np.ptp(np.round(times % 1, 6)) == 0):
        return None
    for what, style, form in _FORMS:
        if all(re.fullmatch(form, text(time)) for time in times):
            return what, style
    return None


def _unpacked(table: Table, name: str, style: str) -> Table:
    """Times that are one number, such as 202001, as text that says what they are."""
    codes, levels = distinct(table.frame[name])
    labels = pd.Series(levels, dtype=object)
    if style == "%Y.%m" and labels.str.fullmatch(r"\d{4}\.0\d").any():
        labels = labels.str.replace(r"\.1$", ".10", regex=True)  # a number drops its last 0
    if letter := _PERIODS.get(style[-2:]):
        labels = labels.str.replace(r"^(\d{4})\.?(\d\d?)$", rf"\1{letter}\2", regex=True)
    return table.assign(name, labels.to_numpy(dtype=object)[codes])


def _without_marks(table: Table) -> Table:
    """Times without the marks that say that their figures are preliminary."""
    if not table.holds_text("time"):
        return table
    codes, levels = distinct(table.frame["time"])
    labels = np.array([*map(dates.unmarked, levels)], dtype=object)
    if not (changed := labels != levels).any():
        return table
    note = f"time {listing(levels[changed], 3)} is read as {listing(labels[changed], 3)}"
    return table.assign("time", labels[codes]).noted(note)


def read_times(table: Table) -> Table:
    """Periods become their starts. Dates stay dates in records, and become years in counts."""
    table, style = _without_marks(table), table.notation.dates
    columns = [name for name in ("time", *BOUNDS) if name in table]
    packed_periods = (style or "").endswith(tuple(_PERIODS))
    if style and _PACKED.fullmatch(style):
        for name in (name for name in columns if table.frame[name].dtype.kind != "M"):
            table = _unpacked(table, name, style)
        style = None if packed_periods else style
    coded = {name: distinct(table.frame[name]) for name in filter(table.holds_text, columns)}
    worded = {name: levels[_worded(levels)] for name, (_, levels) in coded.items()}
    dated = [name for name in coded if _dated(table, style, coded[name][1], worded[name])]
    if dated and style is None:
        style, doubtful = dates.day_order([label for name in dated for label in worded[name]])
        for name in dated if doubtful else ():
            table = flagged(table, table.marked(name, doubtful.__eq__), name, _DAY_OR_MONTH)
        table = table.noted(*[f"dates are {style}"] * bool(style))
    for name, (codes, levels) in coded.items():
        if name in dated:
            values = dates.parse_dates(levels.tolist(), style)
            bad = np.isnat(values) & np.array([label.lower() not in ENDLESS for label in levels])
            table = flagged(table, bad[codes], name, _why_no_date).assign(name, values[codes])
        elif name != "time" and packed_periods:
            table = table.assign(name, map_labels(table.frame[name], _start_of))
        elif name == "time" and len(worded[name]):
            table = _read_periods(table, codes, levels)
    if table.counted and "time" in table and table.frame["time"].dtype.kind == "M":
        years = dates.decimal_years(table.frame["time"])
        first = str(table.frame["time"].iloc[0])[:10]
        table = table.assign("time", years).noted(
            f"dates are read as years: {first} as {years[0]:.7g}"
        )
    return table


def _start_of(label: str) -> str:
    return text(period.start) if (period := dates.parse_period(label)) else label


def _dated(table: Table, style: str | None, levels: np.ndarray, worded: np.ndarray) -> bool:
    """Whether a column of text holds dates: by its format, or by half of its first 200 labels."""
    if "%" in (style or ""):
        return True
    sample = [label for label in levels[:200] if label.lower() not in ENDLESS]
    # In records, "2003-05" is a month, and so a date.
    months = "person" in table and all(
        re.fullmatch(r"\d{4}-(0\d|1[0-2])", label) for label in sample
    )
    return bool(len(worded) and sample) and (
        (months and len(dates.readings(sample)) < 2)
        or 2 * sum(map(dates.looks_like_date, sample)) >= len(sample)
    )


def _why_no_date(label: str) -> str:
    if re.search(r"\d{4}", label) or not dates.looks_like_date(label):
        return "is not a date such as 2003-12-31."
    return 'has no century. Give the form of the dates, such as dates = "%d/%m/%y".'


def _read_periods(table: Table, codes: np.ndarray, levels: np.ndarray) -> Table:
    """Replace each period by its start, and keep the lengths that the labels allow."""
    worded = _worded(levels)
    named = np.array([bool(dates.parse_period(label, True)) for label in levels]) & worded
    if (worded & ~named).any():
        return flagged(table, (worded & ~named)[codes], "time", _why_no_time)
    readings, plain = dates.readings(levels[named].tolist()), ~named & (levels != "")
    if len(readings) != 1 or plain.any():
        cause = (
            "could be months or spans of years. Write them in full with `values`"
            if len(readings) > 1
            else "are periods that overlap or differ in length. Choose among them with `where`"
        )
        shown = listing([*levels[named][:4], *levels[plain][:2]])
        raise table.error(int(named[codes].argmax()), f"times {shown} {cause}.")
    starts = np.full(len(levels), np.nan)
    starts[named] = [period.start for period in readings[0]]
    note = f'a period is read as its start: "{levels[named][0]}" as {text(starts[named][0])}'
    table = replace(table, lengths=dates.common_lengths(readings[0]))
    return table.assign("time", starts[codes]).noted(note)


def _why_no_time(label: str) -> str:
    if re.fullmatch(r"\d{4}[-+]", label):
        return (
            "is one side of a change of territory. Leave out the other side with `where`, and "
            "give this one its year with `values`."
        )
    return "is not a number, a date or a period."
