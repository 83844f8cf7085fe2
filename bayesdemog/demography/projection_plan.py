"""The population that a projection starts from, and how it is matched to the rates."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from bayesdemog._utils.spec import text
from bayesdemog._utils.summary import COLUMNS
from bayesdemog.binding.entries import warn_of
from bayesdemog.demography.births import Fertility, bearing_ages, fertilities
from bayesdemog.demography.schedule import Schedule, Surface
from bayesdemog.errors import InputError, listing, number
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.rates.reported import nestings
from bayesdemog.states import MOTHER, Flow
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.steps import with_parts
from bayesdemog.tables.table import RESERVED, first_rows, group_codes

OPEN_STEPS = 8  # in each period, for a population without ages that gains people


class Population(NamedTuple):
    """The base population of a projection. ``groups`` has a row of labels for each group."""

    groups: pd.DataFrame
    ages: np.ndarray | None  # the breaks of its age groups
    counts: np.ndarray  # over (group, age, state)
    time: float | None


def read_population(
    start: TableLike | Mapping[str, float] | float,
    schedule: Schedule,
    columns: Mapping[str, str] | None,
    whole: bool,
) -> Population:
    """Read a number, numbers by state, or a table, in which a cell with no row is empty."""
    if isinstance(start, Mapping):
        start = pd.DataFrame({"state": list(map(text, start)), "count": list(start.values())})
    elif isinstance(start, int | float):
        start = pd.DataFrame({"count": [number("start", start)]})
    table = read_tables({"start": start}, columns)["start"]
    table = with_parts(table, {"state": frozenset(schedule.names)})
    warn_of(table)
    table.forbid(["origin", "destination"], "is for flows, and the start is a stock.")
    counts = table.counts()
    if whole:
        table.refuse(counts % 1 != 0, "count", "is a fraction, but chance acts on whole people.")
    state = np.zeros(len(table), dtype=int)
    if "state" in table or len(schedule.names) > 1:
        state = table.codes("state", schedule.names, "a living state")
    time = None
    if "time" in table:
        times = table.numbers("time")
        table.refuse(times != times[0], "time", "is a second date. Keep the rows of one.")
        time = float(times[0])

    names = [name for name in table.extra_columns if name not in COLUMNS]
    names += ["cohort"] * ("cohort" in table and "age" not in table)
    keys = pd.DataFrame(
        {name: table.classification(name) for name in names}, index=range(len(table))
    )
    # A district brings its region along.
    for finer, coarser in nestings(schedule.labels, list(schedule.labels)):
        if finer in keys and coarser not in (*keys, *RESERVED):
            known = dict(zip(schedule.texts[finer], schedule.texts[coarser], strict=True))
            keys[coarser] = keys[finer].map(known).fillna("")
    group, age, edges = group_codes(keys), np.zeros(len(table), dtype=int), None
    cells = keys.assign(state=np.array(schedule.names)[state])
    if "age" in table:
        table.refuse_age_starts()
        lower, upper = table.ages()
        edges = np.union1d(lower, upper)
        age = np.searchsorted(edges, lower)
        table.refuse(edges[age + 1] != upper, "age", "overlaps another age group.")
        cells["age"] = list(map(age_label, lower, upper))
    table.refuse_duplicates(cells)
    shape = group.max() + 1, 1 if edges is None else len(edges) - 1, len(schedule.names)
    people = np.zeros(shape)
    people[group, age, state] = counts
    if not people.any():
        raise InputError(f"{table.name}: there is nobody in it.")
    return Population(keys.iloc[first_rows(group)].reset_index(drop=True), edges, people, time)


class Inflow(NamedTuple):
    """People who join a group from outside: arrivals, a net flow, or a number of births."""

    group: int
    surface: Surface
    flow: Flow
    state: int


class ProjectionPlan(NamedTuple):
    """Each group's rates, and the narrow age groups, whose ``width`` is also the time step."""

    schedule: Schedule
    moves: Sequence[Surface]  # for each group
    births: Sequence[Fertility]
    inflows: Sequence[Inflow]
    ages: np.ndarray  # where each narrow age group starts; the last is open
    bearing: np.ndarray  # the share of each that is of childbearing age
    width: float

    def families(self) -> list[np.ndarray]:
        """The sets of groups that births tie together, as they do the sexes of one area."""
        tied = np.eye(len(self.moves), dtype=bool)
        for fertility in self.births:
            tied[fertility.group] |= fertility.mothers.any(axis=(0, 2))
        count, family = connected_components(tied, directed=False)
        return [np.flatnonzero(family == k) for k in range(count)]

    def only(self, groups: np.ndarray) -> "ProjectionPlan":
        """The plan for some whole families."""
        place = {group: k for k, group in enumerate(groups.tolist())}
        births = [
            each._replace(group=place[each.group], mothers=each.mothers[:, groups])
            for each in self.births
            if each.group in place
        ]
        inflows = [
            each._replace(group=place[each.group]) for each in self.inflows if each.group in place
        ]
        return self._replace(moves=[self.moves[k] for k in place], births=births, inflows=inflows)


def make_plan(
    schedule: Schedule,
    people: Population,
    steps: int,
    length: float,
    births: bool,
    arrivals: bool,
    mothers: Mapping[str, object] | None,
) -> ProjectionPlan:
    """Match the groups to their rates, and choose narrow age groups for ``steps`` of ``length``."""
    if not len(schedule.moves):
        raise InputError("The rates have no moves or exits. A projection needs deaths as well.")
    roles = ["arrival", "net"] * bool(arrivals) + ["birth"] * bool(births)
    gained = {k: flow for k, flow in enumerate(schedule.flows) if flow.role in roles}
    born = np.flatnonzero([f.role == "birth" and not f.counted and births for f in schedule.flows])
    known = schedule.groups(np.array([*schedule.moves, *gained]), period=False)
    for name in (name for name in known if not name.startswith(MOTHER)):
        if name not in people.groups and known[name].nunique() > 1:
            raise InputError(
                f'The rates differ by "{name}", which the start lacks. Add that column, or '
                "choose one level with `where`."
            )
    if mothers is None and schedule.mothers is None and len(born) and people.groups.shape[1]:
        raise InputError(
            'Say who bears the children, as in mothers={"sex": "female"}. With mothers={}, each '
            "group bears its own."
        )
    mothers = (schedule.mothers if mothers is None else mothers) or {}
    groups = people.groups.to_dict("records") or [{}]
    moves = [Surface(schedule, schedule.moves, group) for group in groups]
    fertile = list(fertilities(schedule, born, people.groups, mothers)) if len(born) else []
    inflows = [inflow for k in gained if k not in born for inflow in _inflows(schedule, people, k)]
    lower, upper = bearing = bearing_ages(mothers) if fertile else (0, np.inf)

    gains = [fertility.surface for fertility in fertile] + [inflow.surface for inflow in inflows]
    # The last rates of a move hold at any greater age, but births and arrivals stop.
    changes = [surface.ages[:-1] for surface in moves if surface.aged] + [
        surface.ages for surface in gains if surface.aged
    ]
    changes += [np.array(bearing)] * (bearing != (0, np.inf))
    periods = [
        np.diff(surface.times).min() for surface in (*moves, *gains) if len(surface.times) > 1
    ]
    if people.ages is None:
        if changes:
            raise InputError('The rates differ by age, so the start needs an "age" column.')
        finest = min([length / (OPEN_STEPS if gains else 1), *periods])
        width = length / math.ceil(round(length / finest, ROUNDING))
        return ProjectionPlan(schedule, moves, fertile, inflows, np.zeros(1), np.ones(1), width)

    narrowest = min(
        [np.inf, *periods, *(np.diff(surface.ages).min() for surface in (*moves, *gains))]
    )
    width = _narrow_width(people.ages, length, narrowest)
    first = min(
        [people.ages[0], *(inflow.surface.ages[0] for inflow in inflows)] + [0.0] * bool(fertile)
    )
    entry = [inflow.surface.ages[np.isfinite(inflow.surface.ages)].max() for inflow in inflows]
    older = width * np.ceil(max(0, max(entry, default=0) - people.ages[-1]) / width)
    top = _open_age(people.ages, changes, steps * length + older)
    for surface in moves:
        if surface.ages[0] > first:
            raise InputError(
                f"The rates{surface.within} start at age {text(surface.ages[0])}, but the "
                f"population starts at age {text(first)}."
            )
        if surface.ages[-1] < max(top, people.ages[-1]):
            schedule.warn(
                f"The rates end at age {text(surface.ages[-1])}. The last ones are taken to hold."
            )
    ages = top - width * np.arange(math.ceil((top - first) / width - 1e-6), -1, -1)
    share = (np.minimum(ages + width, upper) - np.maximum(ages, lower)).clip(0) / width
    return ProjectionPlan(schedule, moves, fertile, inflows, ages.round(ROUNDING), share, width)


def _inflows(schedule: Schedule, people: Population, index: int) -> list[Inflow]:
    """One flow from outside, for each group that has rates of it."""
    flow, rows, only = schedule.flows[index], schedule.flow == index, np.array([index])
    needed = [name for name, column in people.groups.items() if column.nunique() > 1]
    needed += ["age"] * (people.ages is not None and flow.role != "birth")
    classified = [name for name, column in schedule.texts.items() if (column[rows] != "").any()]
    if flow.counted and rows.any() and (lacking := [n for n in needed if n not in classified]):
        raise InputError(
            f'"{flow.component}" is a number of people with no {listing(lacking)}, so it cannot '
            "be added to this start. Leave it out with arrivals=False or births=False."
        )
    return [
        Inflow(row, Surface(schedule, only, group), flow, schedule.names.index(flow.destination))
        for row, group in enumerate(people.groups.to_dict("records") or [{}])
        if len(schedule.rows_of(only, group))
    ]


def _narrow_width(ages: np.ndarray, length: float, narrowest: float) -> float:
    """A width that divides the step and the start's age groups, and shows the rates' detail."""
    sizes = [Fraction(size).limit_denominator(120) for size in (*ages[np.isfinite(ages)], length)]
    common = math.lcm(*(size.denominator for size in sizes))
    width = math.gcd(*(int(size * common) for size in sizes)) / common
    if not width or abs(length / width - round(length / width)) > 1e-6:
        raise InputError(f"length {length:g} does not fit the start's age groups.")
    return width / math.ceil(round(width / min(max(1, width / 5), narrowest), ROUNDING))


def _open_age(ages: np.ndarray, changes: list[np.ndarray], span: float) -> float:
    """Where the open group starts. Without one in the start, nobody reaches it."""
    last = float(max((breaks[np.isfinite(breaks)].max() for breaks in changes), default=0))
    if np.isfinite(ages[-1]):
        return float(ages[-1] + span)
    if last > ages[-2]:
        raise InputError(
            f"The start's open age group begins at {text(ages[-2])}, but the rates change up to "
            f"age {text(last)}. Split that group."
        )
    return float(ages[-2])
