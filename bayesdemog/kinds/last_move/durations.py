"""Reading the time since the last move: exact, or in bands."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.tables.labels import age_label, parse_age
from bayesdemog.tables.table import Table

_BELOW = re.compile(r"(?:(\d+(?:\.\d+)?)\s*to\s*)?<\s*(\d+(?:\.\d+)?)")


class ReportedDurations(NamedTuple):
    """Each row's duration is from ``lower`` and before ``upper``, or is NaN if not stated."""

    form: str  # "none", "banded" or "exact"
    lower: np.ndarray
    upper: np.ndarray


def parse_band(label: str) -> tuple[float, float] | None:
    """Whole numbers count completed years, as ages do.

    >>> parse_band("<1"), parse_band("6-9"), parse_band("0.5 to <2"), parse_band("10+")
    ((0.0, 1.0), (6.0, 10.0), (0.5, 2.0), (10.0, inf))
    """
    if match := _BELOW.fullmatch(label):
        lower, upper = float(match[1] or 0), float(match[2])
        return (lower, upper) if upper > lower else None
    band = parse_age(label)
    return band if band and (band[0].is_integer() or math.isinf(band[1])) else None


def band_label(lower: float, upper: float) -> str:
    return f"<{text(float(upper))}" if lower == 0 else age_label(lower, upper)


def read_durations(table: Table, exact: bool | None) -> ReportedDurations:
    """Numbers are exact if any is not whole, unless ``exact`` says otherwise."""
    if "duration" not in table:
        return ReportedDurations("none", *np.full((2, len(table)), np.nan))
    codes, labels = pd.factorize(table.labels("duration", blank=True))
    numbers = pd.to_numeric(np.asarray(labels, dtype=object), errors="coerce").astype(float)
    numbers[np.isinf(numbers)] = np.nan
    table.refuse(numbers[codes] < 0, "duration", "is negative.")
    if exact is None:
        exact = bool((numbers % 1 > 0).any())
    bounds = np.stack([numbers, numbers], axis=1)
    for k in np.flatnonzero(np.isnan(numbers) | (not exact)):
        bounds[k] = parse_band(labels[k]) or (np.nan, np.nan)
    lower, upper = bounds[codes].T
    cause = 'is not a duration such as "<1", "3", "6-9" or "10+". Leave it empty if not stated.'
    table.refuse(np.isnan(lower) & (labels != "")[codes], "duration", cause)
    if exact:
        cause = "is a band, but other durations are exact. Use one form throughout."
        table.refuse(np.isfinite(upper) & (upper > lower), "duration", cause)
    return ReportedDurations("exact" if exact else "banded", lower, upper)


def band_edges(
    table: Table, durations: ReportedDurations, moved: np.ndarray, window: float
) -> np.ndarray:
    """The edges of the bands that the movers' rows use, which must not overlap."""
    rows = np.flatnonzero(moved & (durations.upper > durations.lower))
    bounds = pd.DataFrame({"lower": durations.lower[rows], "upper": durations.upper[rows]}, rows)
    bounds = bounds.drop_duplicates().sort_values(["lower", "upper"])
    overlaps = np.flatnonzero(bounds["lower"].to_numpy()[1:] < bounds["upper"].to_numpy()[:-1])
    if len(overlaps):
        earlier, later = sorted(bounds.index[overlaps[0] : overlaps[0] + 2])
        labels = table.labels("duration", blank=True)
        raise table.error(
            later,
            f'duration "{labels[later]}" overlaps "{labels[earlier]}" in row '
            f'{table.frame.index[earlier]}. A band includes its last year: "1-4" ends at 5.',
        )
    edges = np.unique(bounds.to_numpy())
    return np.concatenate([[0.0], edges[(edges > 0) & (edges < window)], [window]])
