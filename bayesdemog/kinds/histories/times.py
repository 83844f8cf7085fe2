"""Times that are numbers or dates. A date is held as years of 365.25 days since 1970."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog.rates.rates import YEARS
from bayesdemog.tables.table import Table, as_text

DAYS = 365.25
DECIMALS = 10  # so that 2003.1 − 2002.1 and 1.0 are one gap
LONGEST_LIFE = 125  # years
_EPOCH = pd.Timestamp("1970-01-01")
_DATE = re.compile(r"\d{4}[-/]\d")  # as fits of format 1 hold them


class Times(NamedTuple):
    values: np.ndarray
    dated: bool


def read_times(table: Table, column: str, blank: bool = False) -> Times:
    """A column of numbers or of ISO dates. With ``blank``, an empty cell is NaN and no error."""
    table.require(column)
    raw = table.frame[column]
    if raw.dtype.kind in "iufb":
        return Times(table.numbers(column, blank), False)
    if raw.dtype.kind == "M":
        dates, empty = pd.to_datetime(raw, utc=True), raw.isna().to_numpy()
    else:
        labels = as_text(raw)
        empty = labels == ""
        if not _DATE.match(labels[np.argmin(empty)]):
            return Times(table.numbers(column, blank), False)
        dates = pd.to_datetime(pd.Series(labels), format="ISO8601", errors="coerce", utc=True)
    values = ((dates.dt.tz_localize(None) - _EPOCH) / pd.Timedelta(days=DAYS)).to_numpy(float)
    table.refuse(np.isnan(values) & ~(empty & blank), column, "is not a date such as 2003-12-31.")
    return Times(values, True)


def write_times(values: np.ndarray, dated: bool) -> np.ndarray:
    """The inverse of :func:`read_times`. Dates are kept to the second."""
    if not dated:
        return values
    return (_EPOCH + pd.to_timedelta(np.round(values * DAYS * 86400), unit="s")).to_numpy()


def in_unit(dated: bool, unit: str) -> float:
    """The factor that puts a difference of times in the rates' unit. Numbers are in it already."""
    return 1 / YEARS[unit] if dated else 1.0


def round_step(span: float, most: int) -> float:
    """The smallest round width of which ``most`` cover a span."""
    widths = 10.0 ** np.floor(np.log10(span / most)) * np.array([1, 2, 2.5, 5, 10])
    return float(widths[widths * most >= span * (1 - 1e-12)][0])


def _new_years(years: np.ndarray) -> np.ndarray:
    starts = (years - 1970).astype(int).astype("datetime64[Y]")
    return starts.astype("datetime64[D]").astype(float) / DAYS


def from_calendar(years: np.ndarray) -> np.ndarray:
    """The dates that decimal years stand for: 2003 is 1 January 2003."""
    whole = np.arange(np.floor(years.min()), np.floor(years.max()) + 2)
    return np.interp(years, whole, _new_years(whole))


def to_calendar(values: np.ndarray) -> np.ndarray:
    """The decimal years of some dates: the inverse of :func:`from_calendar`."""
    whole = np.arange(np.floor(values.min()) - 1, np.floor(values.max()) + 3) + 1970
    return np.interp(values, _new_years(whole), whole)


def unit_doubt(name: str, longest: float, unit: str) -> str | None:
    """A message if somebody is followed for longer than anybody lives."""
    if longest * YEARS[unit] <= LONGEST_LIFE:
        return None
    return (
        f"The times in {name} look like days or another short unit, not {unit}s: one person is "
        f'followed for {longest:,.0f}. The priors and the labels assume unit="{unit}". If they '
        'are days, say Rates(unit="day").'
    )
