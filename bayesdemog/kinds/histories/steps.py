"""Cutting gaps at the breaks of the rate grid, into steps that each have one generator.

The rates are piecewise constant in age and calendar time, so a gap that is cut into steps of
lengths t₁ … tₖ has the transition matrix exp(Q₁t₁) ⋯ exp(Qₖtₖ). Other covariates keep the values
that they have at the visit that opens the gap.

A *profile* is one distinct combination of the columns that the terms read, age group and period
included. Each profile has one generator. The entry's rates are a flat array over (profile, move),
and a place in that array is a *slot*.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import within, within_memory
from bayesdemog.errors import InputError
from bayesdemog.kinds.histories.times import DECIMALS, from_calendar, in_unit, round_step
from bayesdemog.kinds.histories.visits import Visits, sorted_codes
from bayesdemog.rates.grid import AXES, ROUNDING, Axes, Cells, Grid
from bayesdemog.rates.rates import YEARS
from bayesdemog.tables.labels import parse_age
from bayesdemog.tables.table import first_rows

STEP_BYTES = 200  # held for each step, up to the likelihood's first gradient
MOST_AGE_GROUPS, MOST_PERIODS = 20, 10  # that `auto` cuts exact values into
CALENDAR, LEAST_YEARS = (1500, 2200), 5  # other times may count from each person's start


class Spans(NamedTuple):
    """Stretches of time, each with the covariates of a different visit, in the visits' order."""

    visit: np.ndarray
    offset: np.ndarray  # of its start from that visit, in the rates' unit
    length: np.ndarray


@dataclass(frozen=True, eq=False)
class Steps:
    """Steps in order of person and time. Each array has an entry for each step."""

    profiles: pd.DataFrame  # a row for each profile
    visit: np.ndarray  # the visit that opens the step's gap
    profile: np.ndarray
    length: np.ndarray  # in the rates' unit

    @property
    def opens(self) -> np.ndarray:
        """Whether each step is the first of its gap."""
        return np.diff(self.visit, prepend=-1) != 0

    @property
    def closes(self) -> np.ndarray:
        """Whether each step is the last of its gap."""
        return np.diff(self.visit, append=-1) != 0

    def of_spans(self, spans: np.ndarray) -> "Steps":
        """Those of some of the gaps or other spans, in the order given."""
        ends = np.append(np.flatnonzero(self.opens), len(self.visit))
        sizes = np.diff(ends)[spans]
        rows = np.repeat(ends[spans] - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())
        return Steps(self.profiles, self.visit[rows], self.profile[rows], self.length[rows])


def _age_groups(visits: Visits) -> tuple[np.ndarray, np.ndarray] | None:
    """The bounds of each row's age group, or None if the ages are exact."""
    table = visits.table
    if "age" not in table:
        return None
    if not visits.counted:
        if table.frame["age"].dtype.kind in "iuf":
            return None
        labels = pd.unique(table.labels("age", blank=True))
        worded = labels[np.isnan(pd.to_numeric(labels, errors="coerce").astype(float))]
        if not any(map(parse_age, worded)) or "" in worded:
            return None
    return table.ages()


def visit_axes(visits: Visits) -> Axes:
    """Age groups and the periods of a table of transitions bring breaks. Exact values do not."""
    breaks, oldest = {}, -np.inf
    if groups := _age_groups(visits):
        breaks["age"] = np.concatenate(groups)
        oldest = breaks["age"].max() + np.diff(visits.time)[visits.opening].max()
    if visits.counted and "time" in visits.table:
        breaks["time"] = visits.time
    return Axes(breaks, oldest)


def ages_at(visits: Visits, chosen: np.ndarray) -> np.ndarray:
    """The age at some visits: for a group, its middle."""
    if groups := _age_groups(visits):
        lower, upper = groups
        closed = np.isfinite(upper)
        last_width = (upper - lower)[closed][lower[closed].argmax()] if closed.any() else 1.0
        return np.where(closed, (lower + upper) / 2, lower + last_width / 2)[visits.row[chosen]]
    return visits.column("age", chosen, numeric=True)


def _require_steady_ages(visits: Visits, ages: np.ndarray, gap: np.ndarray, unit: str) -> None:
    """For the age at the start of each gap. Ages in completed years may lag by up to one."""
    slip = (np.abs(np.diff(ages) - gap[:-1]) > 1.05 / YEARS[unit]) & (np.diff(visits.opening) == 1)
    if (bad := np.flatnonzero(slip)).size:
        k = bad[0]
        cause = (
            f"goes from age {ages[k]:g} to {ages[k + 1]:g} in a time of {gap[k]:g}. "
            f"Give the age at each visit, in {unit}s like the times."
        )
        visits.refuse(visits.opening[bad + 1], cause, pair=True)


def suitable_breaks(visits: Visits, unit: str) -> dict[str, list[float]]:
    """Round breaks for exact ages, and for times that are calendar years over some span."""
    breaks, opening = {}, visits.opening
    gap = np.diff(visits.time)[opening] * in_unit(visits.dated, unit)
    if "age" in visits.table and _age_groups(visits) is None:
        ages = visits.column("age", opening, numeric=True)
        edges = _round_breaks(ages.min(), (ages + gap).max(), MOST_AGE_GROUPS)
        breaks["age"] = [*edges[:-1], np.inf]
    first, last = visits.calendar.min(), visits.calendar.max()
    calendar = unit == "year" and CALENDAR[0] < first < last - LEAST_YEARS and last < CALENDAR[1]
    if calendar and not visits.counted:
        breaks["time"] = _round_breaks(first, last, MOST_PERIODS)
    return breaks


def _round_breaks(low: float, high: float, most: int) -> list[float]:
    """Whole multiples of a round width, which cover a span in about so many groups."""
    width = np.ceil(round_step(high - low, most))
    return (width * np.arange(low // width, high // width + 2)).tolist()


def joint_codes(*codes: np.ndarray) -> np.ndarray:
    """Number the distinct rows of some columns of whole numbers, in lexicographic order."""
    total = np.zeros(len(codes[0]), dtype=np.int64)
    for code in codes if len(total) else ():
        code = code - code.min()
        if (int(total.max()) + 1) * (int(code.max()) + 1) >= 2**62:
            total = pd.factorize(total, sort=True)[0]
        total = total * (code.max() + 1) + code
    return pd.factorize(total, sort=True)[0]


def profiles_of(columns: dict[str, np.ndarray], rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct rows of some columns, and which one each row is."""
    codes = [
        sorted_codes(column)[0] if column.dtype == object else pd.factorize(column, sort=True)[0]
        for column in columns.values()
    ]
    profile = joint_codes(np.zeros(rows, dtype=int), *codes)
    first = first_rows(profile)
    frame = pd.DataFrame(
        {name: column[first] for name, column in columns.items()}, range(len(first))
    )
    return frame, profile


def make_steps(visits: Visits, grid: Grid, *further: Spans) -> list[Steps]:
    """The steps of the gaps, and then of any ``further`` spans, all with one set of profiles.

    Each is cut wherever it crosses a break in age or time. A gap must lie within the breaks. In a
    further span, the rates of the nearest group hold beyond them.
    """
    scale, gaps = in_unit(visits.dated, grid.unit), len(visits.opening)
    own = Spans(visits.opening, np.zeros(gaps), np.diff(visits.time)[visits.opening] * scale)
    opening, offset, gap = map(np.concatenate, zip(own, *further, strict=True))
    # For each span: the columns that are fixed for it, and where it starts on each axis.
    columns, starts = {}, {}
    for name in (*grid.labelled, *grid.numeric, *grid.breaks):
        if name == "duration" and name not in visits.table:
            raise InputError(
                "its rates cannot vary by `duration`. For stays that age, give States(stays=), or "
                "use bd.Durations."
            )
        if name in AXES and name in grid.labelled:
            raise InputError(f"its {name}s are exact, so give breaks with Rates({name}s=[...]).")
        if name == "age" and name in visits.table:
            starts[name] = ages_at(visits, opening) + offset
            if name in grid.breaks and _age_groups(visits) is None:
                _require_steady_ages(visits, starts[name][:gaps], own.length, grid.unit)
        elif name == "time" and name in visits.table:
            starts[name] = visits.time[opening] * scale + offset
        elif name in visits.table:
            columns[name] = visits.column(name, opening, name in grid.numeric)
    # An axis with no breaks is a covariate, held at its value as the gap opens.
    exact = starts | {"time": visits.calendar[opening]}
    columns |= {axis: exact[axis] for axis in AXES if axis in starts and axis not in grid.breaks}
    starts = {axis: start for axis, start in starts.items() if axis in grid.breaks}
    frame, profile = profiles_of(columns, len(opening))

    # Each step's span, and its place within it. A step is a whole span until an axis cuts it.
    gap_of, begin, end = np.arange(len(opening)), np.zeros(len(opening)), gap
    groups: dict[str, np.ndarray] = {}
    for axis, start in starts.items():
        edges = grid.breaks[axis]
        cause = f"is followed outside `{axis}s`, which covers only {edges[0]:g} to {edges[-1]:g}."
        if axis == "time" and visits.dated:
            edges = from_calendar(edges) * scale
        slack = 10.0**-ROUNDING
        outside = (start < edges[0] - slack) | (start + gap > edges[-1] + slack)
        visits.refuse(visits.opening[outside[:gaps]] + 1, cause, pair=True)
        start = start[gap_of]
        low = np.searchsorted(edges[1:-1], start + begin + slack, side="right")
        count = np.maximum(np.searchsorted(edges[1:-1], start + end - slack) - low, 0) + 1
        subject = f"cut at every {axis}, its {count.sum():,} steps"
        within_memory(STEP_BYTES * count.sum(), subject, f"Give wider `{axis}s`.")
        row = np.repeat(np.arange(len(gap_of)), count)
        turn = np.arange(len(row)) - np.repeat(np.cumsum(count) - count, count)
        group = low[row] + turn
        begin = np.where(turn == 0, begin[row], edges[group] - start[row])
        end = np.where(turn == count[row] - 1, end[row], edges[group + 1] - start[row])
        gap_of, groups = (
            gap_of[row],
            {name: codes[row] for name, codes in groups.items()} | {axis: group},
        )

    cut = joint_codes(profile[gap_of], *groups.values())
    first = first_rows(cut)
    frame = frame.iloc[profile[gap_of[first]]].reset_index(drop=True)
    for axis, group in groups.items():
        frame[axis] = grid.labels(axis)[group[first]]
    length = np.maximum(np.round(end - begin, DECIMALS), 10.0**-DECIMALS)
    ends = np.searchsorted(gap_of, np.cumsum([len(spans.visit) for spans in (own, *further)])[:-1])
    parts = (np.split(array, ends) for array in (opening[gap_of], cut, length))
    return [Steps(frame, *part) for part in zip(*parts, strict=True)]


def require_few_rates(profiles: int, each: int) -> None:
    """Refuse more rates than the limit, where ``each`` profile has so many."""
    advice = "Round the covariates, let the terms use fewer columns, or give wider groups."
    within("rate cells", profiles * each, f"its {profiles:,} combinations of values", advice)


def profile_cells(
    profiles: pd.DataFrame, crude: np.ndarray, information: np.ndarray, rows: np.ndarray
) -> Cells:
    """Ask for one rate for each profile and move, in that order.

    ``crude`` has a rough log rate for each move, and ``information`` its precision over
    (profile, move). ``rows`` has the number of observations of each profile.
    """
    count, moves = information.shape
    slot = np.arange(count * moves)
    frame = profiles.iloc[slot // moves].reset_index(drop=True)
    return Cells(
        frame,
        slot % moves,
        slot,
        np.ones(len(slot)),
        np.tile(crude, count),
        information.ravel(),
        np.repeat(rows, moves),
    )
