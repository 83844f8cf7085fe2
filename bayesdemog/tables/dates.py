"""Dates in their usual spellings."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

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
