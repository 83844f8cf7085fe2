"""Labels of periods: when each starts, and how long it can be."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesdemog.tables.words import fold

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
