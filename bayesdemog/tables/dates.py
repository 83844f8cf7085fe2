"""Dates in their usual spellings, and labels of periods with their starts and lengths."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog.tables.words import fold

ORDERS = ("day-first", "month-first")
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size] for name in _NAMES.split() for size in (3, 4, 9)}
_YEAR_LAST = re.compile(r"^(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})\b")
# The parser would invent a missing century, and swap a month past 12 with the day.
_WHOLE = re.compile(
    r"\d{4}-(0[1-9]|1[0-2])|\d{4}[-/.](0?[1-9]|1[0-2])[-/.]\d.*"
    r"|[^:]*[a-z]{3}.*(?<!\d)\d{4}\b.*",
    re.IGNORECASE,
)
_SHAPE = re.compile(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,2}(\d\d)?([ tT].*)?")
_WORDED = re.compile(
    r"(?:\d+(?:st|nd|rd|th)?[-/. ]*)?([a-z]{3,9})[-/.,\d: ]*(?:[a-z]{2}[-,\d: ]*)?"
)
_SPAN = re.compile(r"(\d{4}) ?([-‐‑‒–—−/]|to) ?(\d{4}|\d\d)")
_PART = re.compile(r"(\d{4})[- ]?([aqkmshw])(\d\d?)|([qkmshw])(\d\d?)[- /](\d{4})")
_MONTH = re.compile(r"(\d{4})[-/](0[1-9]|1[0-2])")
_HALF_OPEN = re.compile(r"\[(\d{4})(?:\.0)?, ?(\d{4})(?:\.0)?\)")
_MARKED = re.compile(
    r"(\d{4}(?:[-/ ]?[qkmshw]?\d{1,4})?)(?: ?\*+| ?[¹²³†‡]\)?| ?[per]| ?\([per]\)|: .*| ?years?"
    r"| ?\(?(?:prov|prel|provisional|preliminary|vorläufig|revised)\.?\)?)",
    re.IGNORECASE,
)
_MONDAY = datetime.date(2001, 1, 1)
_PARTS = {"a": 1, "q": 4, "k": 4, "m": 12, "s": 2, "h": 2}


def looks_like_date(label: str) -> bool:
    """Also true of what a spreadsheet makes of an age group, such as "05-Sep" or "Oct-14"."""
    worded = _WORDED.fullmatch(label.lower())
    named = worded and worded[1] in _MONTHS and any(map(str.isdigit, label))
    return bool(named or _SHAPE.fullmatch(label))


def day_order(labels: Sequence[str]) -> tuple[str | None, str | None]:
    """The order that the dates prove. Failing that, a date that could be read both ways."""
    votes, doubtful = dict.fromkeys(ORDERS, 0), None
    for label in labels:
        if match := _YEAR_LAST.match(label):
            one, other = int(match[1]), int(match[2])
            if max(one, other) > 12:
                votes[ORDERS[other > 12]] += 1
            elif one != other:
                doubtful = doubtful or label
    return (max(votes, key=votes.__getitem__), None) if any(votes.values()) else (None, doubtful)


def parse_dates(labels: Sequence[str], style: str | None) -> np.ndarray:
    """Dates, with NaT for what is none. ``style`` is one of ``ORDERS``, or a strptime format.

    >>> parse_dates(["2003-12-31", "31.12.2003", "Dec 31, 2003"], "day-first").astype("M8[D]")
    array(['2003-12-31', '2003-12-31', '2003-12-31'], dtype='datetime64[D]')
    """
    if style is None or style in ORDERS:
        # With `dayfirst`, pandas 3 would also swap the day and the month of 2003-01-02.
        order = r"\3-\1-\2" if style == "month-first" else r"\3-\2-\1"
        labels, style = [_YEAR_LAST.sub(order, label) for label in labels], "mixed"
        labels = [label if _WHOLE.fullmatch(label) else "" for label in labels]
    dates = pd.to_datetime(pd.Series(labels, dtype=object), format=style, errors="coerce", utc=True)
    return dates.dt.tz_localize(None).to_numpy()


def decimal_years(dates: pd.Series) -> np.ndarray:
    """Months are twelfths. If every date ends a month, each means the end of that day.

    >>> decimal_years(pd.to_datetime(pd.Series(["2003-06-30", "2003-12-31"]))).tolist()
    [2003.5, 2004.0]
    """
    day = dates.dt.day - (0 if dates.dropna().dt.is_month_end.all() else 1)
    years = dates.dt.year + (dates.dt.month - 1 + day / dates.dt.days_in_month) / 12
    return years.to_numpy(dtype=float, na_value=np.nan)


class Period(NamedTuple):
    """When a period starts, in decimal years, and each length that its label allows."""

    start: float
    lengths: tuple[float, ...]  # "2001-2006" lasts five years, or six if it includes its last


def unmarked(label: str) -> str:
    """A time without the mark which says that its figures are preliminary.

    >>> unmarked("2023*"), unmarked("2023Q1 (p)"), unmarked("2023 (provisional and partial)")
    ('2023', '2023Q1', '2023 (provisional and partial)')
    """
    return match[1] if (match := _MARKED.fullmatch(label)) else label


def _week(year: int, week: int) -> Period | None:
    """ISO weeks are counted from a year that starts on a Monday, so that all are equally long."""
    try:
        days = (datetime.date.fromisocalendar(year, week, 1) - _MONDAY).days
    except ValueError:
        return None
    return Period(_MONDAY.year + days / 365.25, (7 / 365.25,))


def parse_period(label: str, months: bool = False) -> Period | None:
    """The period that a label names. With ``months``, "2011-12" is December 2011.

    >>> parse_period("2001-2006"), parse_period("2019/20"), parse_period("2020Q3").start
    (Period(start=2001.0, lengths=(5.0, 6.0)), Period(start=2019.0, lengths=(1.0,)), 2020.5)
    """
    label = fold(unmarked(label))
    if match := _HALF_OPEN.fullmatch(label):
        first, end = map(float, match.groups())
        return Period(first, (end - first,)) if end > first else None
    if months and (match := _MONTH.fullmatch(label)):
        return Period(int(match[1]) + (int(match[2]) - 1) / 12, (1 / 12,))
    if match := _PART.fullmatch(label):
        year, letter, part = match.group(1, 2, 3) if match[1] else match.group(6, 4, 5)
        if letter == "w":
            return _week(int(year), int(part))
        parts = _PARTS[letter]
        valid = 1 <= int(part) <= parts
        return Period(int(year) + (int(part) - 1) / parts, (1 / parts,)) if valid else None
    if not (match := _SPAN.fullmatch(label)):
        return None
    start, short = int(match[1]), len(match[3]) == 2
    width = (int(match[3]) - start) % 100 if short else int(match[3]) - start
    if not 0 < width <= (20 if short else 200):
        return None
    split_year = match[2] == "/" and width == 1
    return Period(float(start), (1.0,) if split_year else (float(width), width + 1.0))


def readings(labels: Sequence[str]) -> list[list[Period]]:
    """Each way to read all the labels as periods of one length. "2011-12" may have two."""
    ways = dict.fromkeys(
        tuple(filter(None, (parse_period(label, months) for label in labels)))
        for months in (False, True)
    )
    return [list(way) for way in ways if len(way) == len(labels) and common_lengths(way)]


def common_lengths(periods: Sequence[Period]) -> tuple[float, ...]:
    """The lengths that suit every period, and let none run into the next."""
    gap = np.diff(np.unique([period.start for period in periods])).min(initial=np.inf)
    shared = set.intersection(*(set(period.lengths) for period in periods))
    lengths = sorted(length for length in shared if length <= gap + 1e-9)
    return tuple([length for length in lengths if np.isclose(length, gap)] or lengths)
