"""What each row of a last-move table says happened inside the window, and how long ago.

The time since the last move is exact, or in bands.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, suggest
from bayesdemog.states import States, edges_of
from bayesdemog.tables.labels import age_label, parse_age
from bayesdemog.tables.table import Table

# Origins that are not states, as steps past the last state.
ABROAD, UNKNOWN, NONE, WITHIN = range(4)
LABELS = {"abroad": ABROAD, "unknown": UNKNOWN, "within": WITHIN}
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


class Answers(NamedTuple):
    """Each array but ``edges`` has an entry for each row of the table."""

    state: np.ndarray
    origin: np.ndarray  # of the last move, which is the state itself for a move within it
    moved: np.ndarray  # inside the window
    older: np.ndarray  # moved before the window
    edges: np.ndarray  # of the duration bands


def read_answers(
    table: Table,
    states: States,
    labels: Mapping[str, tuple[str, ...] | None],
    durations: ReportedDurations,
    ages: np.ndarray,
    counted: np.ndarray,
    window: float,
    recode: bool,
) -> Answers:
    """Read ``state`` and ``previous``, and refuse a row that contradicts itself or the states.

    ``ages`` has the bounds of each row's age, and ``counted`` marks the rows with people.
    """
    size, lower, upper = len(states.names), durations.lower, durations.upper
    state = table.codes("state", states.names, "a living state")
    origin = _origins(table, states, labels)
    beyond = lower >= window
    inside = (upper <= window) & ~beyond
    # A child who never moved may give the time since birth.
    too_recent = inside & counted & ~(upper > ages[:, 0])
    table.refuse(
        too_recent & (origin == size + NONE),
        "duration",
        "is inside the window, but `previous` is empty, which means no move. Write "
        '"unknown" for a mover whose origin is not stated.',
    )
    same = origin == state
    origin = np.where(same & ~(inside & (too_recent & same).any()), size + NONE, origin)
    origin = np.where(origin == size + WITHIN, state, origin)
    mover = origin != size + NONE
    if (same & mover).any() and not (counted & (~mover | beyond)).any():
        cause = "makes this a move within the state, and so nobody in the table has stayed put."
        table.refuse(same & too_recent, "duration", f"{cause} Leave it empty for no move.")

    edges = band_edges(table, durations, mover, window)
    if not recode:
        table.refuse(
            mover & beyond & np.isfinite(upper),
            "duration",
            f"is beyond the window of {window:g}. To count older moves as none, set recode = true.",
        )
    table.refuse(
        mover & ~beyond & (upper > window),
        "duration",
        f"lies on both sides of the window of {window:g}. End the window where a band ends.",
    )
    table.refuse(mover & counted & (lower >= ages[:, 1]), "duration", "is longer than the age.")
    _refuse_impossible(table, states, np.where(counted, origin, size + NONE), state)
    return Answers(state, origin, mover & ~beyond, mover & beyond, edges)


def allowed_moves(states: States) -> np.ndarray:
    """Whether each move is allowed, over (origin, destination), among the living states."""
    allowed = np.zeros((len(states.order),) * 2, dtype=bool)
    allowed[edges_of(states)] = True
    return allowed[: len(states.names), : len(states.names)]


def _origins(
    table: Table, states: States, labels: Mapping[str, tuple[str, ...] | None]
) -> np.ndarray:
    """Each row's ``previous``, as a state's number or as a step past the last state."""
    size = len(states.names)
    meaning = {"": size + NONE} | {name: k for k, name in enumerate(states.names)}
    for key, step in LABELS.items():
        for label in labels[key] or ():
            if label in meaning:
                raise InputError(f'{key}: "{label}" already means something else in `previous`.')
            meaning[label] = size + step
    usual = {key: size + step for key, step in LABELS.items()}
    usual |= {name.casefold(): size + ABROAD for name in states.arrivals}
    codes, written = pd.factorize(table.labels("previous", blank=True))
    origin = np.array([meaning.get(k, usual.get(k.casefold(), -1)) for k in written])[codes]
    if (origin < 0).any():
        hint = suggest(written[codes[np.argmax(origin < 0)]], states.names)
        advice = "If it is no state, list it under `abroad`, `unknown` or `within`."
        table.refuse(origin < 0, "previous", f"is not a state. {hint} {advice}")
    return origin


def _refuse_impossible(table: Table, states: States, origin: np.ndarray, state: np.ndarray) -> None:
    size, names = len(states.names), states.names
    possible = np.ones((size + WITHIN, size), dtype=bool)
    possible[:size] = allowed_moves(states) | np.eye(size, dtype=bool)
    possible[size + UNKNOWN] = allowed_moves(states).any(axis=0)
    possible[size + UNKNOWN, state[(origin == state) | (origin == size + ABROAD)]] = True
    for row in np.flatnonzero(~possible[origin, state])[:1]:
        source = f'from "{names[origin[row]]}" to' if origin[row] < size else "into"
        raise table.error(
            row,
            f'the states allow no move {source} "{names[state[row]]}". '
            "Add it to `moves`, or correct the row.",
        )
