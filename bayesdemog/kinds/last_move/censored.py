"""The cells of a last-move table whose counts are censored or unreported."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.kinds.last_move.answers import Answers, ReportedDurations, allowed_moves
from bayesdemog.kinds.last_move.census import Census
from bayesdemog.states import States
from bayesdemog.tables.censoring import Censoring, warn_of_missing, whole_ranges

if TYPE_CHECKING:
    from bayesdemog.kinds.last_move.data import LastMove


def range_widths(
    data: "LastMove",
    states: States,
    answers: Answers,
    durations: ReportedDurations,
    ages: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """How many more people each row may have than its least. An impossible answer has none."""
    table, size, (state, origin, moved, older, _) = data.table, len(states.names), answers
    possible = np.ones((origin.max(initial=size) + 1, size), dtype=bool)
    possible[:size] = allowed_moves(states) | np.eye(size, dtype=bool)
    too_long = (moved | older) & (durations.lower >= ages[:, 1])
    width = np.where(possible[origin, state] & ~too_long, ends[1] - ends[0], 0)
    if not width.any():
        return width
    place = table.place(int(np.argmax(width > 0)))
    for applies, cause in (
        ("weight" in table, "rows with weights have no common scale. Give their counts"),
        (durations.form == "exact", "exact durations make no cells. Put the durations into bands"),
        (
            data.overdispersion and data.design_effect != 1,
            "`overdispersion` and a `design_effect` cannot both allow for that. Keep one",
        ),
    ):
        if applies:
            raise InputError(f"{place}: count is censored or missing, but {cause}.")
    warn_of_missing(table, width > 0)
    return width


def with_censoring(
    census: Census, data: "LastMove", width: np.ndarray, cell: np.ndarray, recent: np.ndarray
) -> Census:
    """From a census of each row's least count, one with ranges, and likely counts within them.

    A row's ``recent`` share is in its ``cell``, and the rest are with those who did not move.
    """
    table = data.table
    least = census.cells / census.scale[:, None]
    still = least.shape[1] - census.size + cell % census.size
    for row in np.flatnonzero(np.isinf(width) & (recent < 1))[:1]:
        raise table.error(
            row,
            "count is missing or has no upper limit, but the rates depend on those who did not "
            "move in the window. Give the count, or its range under `censored`.",
        )
    most, listed = least.copy(), np.zeros(least.shape, dtype=bool)
    for place, share in ((cell, recent), (still, 1 - recent)):
        rows = share > 0
        np.add.at(most, (census.group[rows], place[rows]), width[rows] * share[rows])
        listed[census.group[rows], place[rows]] = True
    ranged = most > least
    # A range is of the people in the sample, whose inflated count rounds into it.
    lower = np.ceil((least - 0.5) * data.fraction).clip(0)
    upper = np.maximum(np.floor((most + 0.5) * data.fraction), lower)
    # Zeros that stand for an impossible answer say nothing of what the office hides.
    listed &= ranged | (most > 0) | ranged.any(axis=0)
    censoring = Censoring(*np.where(ranged, (lower, upper), least * data.fraction), listed)  # type: ignore[call-arg]
    fewest, shown = whole_ranges(table)[0], listed[census.group, np.where(recent > 0, cell, still)]
    absent = int((~listed & listed.any(axis=0)).sum())
    Censoring(fewest, fewest + width, shown).warn_of_overlap(table.name, absent)
    likely = censoring.pooled_guess(censoring.shown.sum(axis=1, keepdims=True))
    notes = tuple(censoring.describe())
    census = replace(census, censoring=censoring, design_effect=data.design_effect, notes=notes)
    return census.with_cells(likely / data.design_effect)
