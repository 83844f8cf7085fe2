"""An account's dimensions: its periods, ages and classifications, as its sources imply them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdemog._utils.limits import OLDEST_YEARS
from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, choice, listing, suggest, warn
from bayesdemog.kinds.account.structure.source import Source
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.states import MOTHER, States, flows_of
from bayesdemog.tables.filters import matches
from bayesdemog.tables.labels import age_label, parse_age
from bayesdemog.tables.table import Table

MOST_CELLS, MOST_PERIODS = 20_000_000, 1000
SLACK = 1e-6  # of a period, within which a time or an age is on a break


@dataclass(frozen=True, eq=False)
class Shape:
    """The account's dimensions. Periods and age groups both have the width ``length``."""

    states: States
    start: float
    length: float
    periods: int
    ages: int  # the number of age groups, or zero
    classes: dict[str, np.ndarray]  # the levels of each classification
    births_by: tuple[str, ...]  # what is known of a birth's mother
    mother_ages: np.ndarray  # the age groups that bear children
    paper_exposure: bool  # whether a triangle's exposure is half the population at its date
    zeros: tuple[Mapping[str, Any], ...]  # the rules that name the structural zeros
    founded: float  # the start, or for a forecast the start of the account that it continues

    @property
    def dates(self) -> np.ndarray:
        return np.round(self.start + self.length * np.arange(self.periods + 1), ROUNDING)

    @property
    def age_breaks(self) -> np.ndarray:
        return np.append(np.round(self.length * np.arange(self.ages), ROUNDING), np.inf)

    @property
    def age_labels(self) -> np.ndarray:
        breaks = self.age_breaks
        return np.array(list(map(age_label, breaks, breaks[1:])), dtype=object)

    @property
    def people(self) -> dict[str, np.ndarray]:
        """The columns that divide people, apart from age."""
        return {"state": np.array(self.states.names, dtype=object), **self.classes}

    def mothers(self, column: str) -> np.ndarray:
        """Which of a column's levels bear children."""
        levels, given = self.people[column], self.states.mothers or {}
        if column not in given:
            return np.ones(len(levels), dtype=bool)
        return matches(column, levels, given[column], strict=True)

    def nests(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Whether ages start and end where the account's groups do."""
        steps = self.place(np.array([lower, np.where(np.isinf(upper), lower, upper)]))
        return ((steps % 1 == 0) & (steps < self.ages)).all(axis=0)

    def place(self, values: np.ndarray, origin: float = 0.0) -> np.ndarray:
        """Times or ages in periods, whole where they nearly are."""
        return in_steps(values - origin, self.length)


def in_steps(values: np.ndarray, length: float) -> np.ndarray:
    """``values / length``, made whole where only rounding keeps it from being so."""
    steps = values / length
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(steps - steps.round()) < SLACK, steps.round(), steps)


def used_rows(source: Source, start: float, end: float, length: float) -> np.ndarray:
    """The rows that have a count and lie in the account's time."""
    table, slack = source.table, SLACK * length
    first = table.numbers("time")
    last = first + (0 if source._at_dates else source.length or length)
    gaps = np.diff(np.unique(first))
    regular = len(gaps) and np.ptp(gaps) < slack and source.length is None
    if regular and not source._at_dates and gaps[0] < length - slack:
        raise InputError(
            f"{table.name}: its times are {text(gaps[0])} apart, but each row is read as one "
            f"period of {text(length)}. Give the source `length = {text(gaps[0])}`."
        )
    inside = (first > start - slack) & (last < end + slack)
    cause = f"starts a period that is only partly inside the account ({text(start)}–{text(end)})."
    table.refuse(~inside & (last > start + slack) & (first < end - slack), "time", cause)
    used = inside & ~np.isnan(table.ranges()[0])
    if not used.any():
        raise InputError(f"{table.name}: no count lies between {text(start)} and {text(end)}.")
    return used


def infer_dates(
    sources: Sequence[Source], start: float | None, end: float | None, length: float
) -> tuple[float, float]:
    """The first and last dates: those given, or else those of the population sources."""
    stocks = [source for source in sources if source.measures == "population"]
    if not stocks:
        raise InputError("no source measures the population, so nothing fixes its size.")
    if start is None:
        start = float(min(source.table.numbers("time").min() for source in stocks))
    if end is None:
        end = float(
            max(
                source.table.numbers("time").max() + source.mean * (source.length or length)
                for source in stocks
            )
        )
    periods = round((end - start) / length)
    if periods < 1 or abs((end - start) / length - periods) > SLACK:
        raise InputError(
            f"end must come a whole number of periods after start, but the account runs from "
            f"{text(start)} to {text(end)} in periods of {text(length)}."
        )
    return start, end


def infer_shape(
    states: States,
    sources: Sequence[Source],
    start: float,
    end: float,
    length: float,
    by: tuple[str, ...] | None,
    births_by: tuple[str, ...] | None,
    paper_exposure: bool,
    zeros: Sequence[Mapping[str, Any]],
) -> Shape:
    """The dimensions that the sources imply, where the account's settings do not give them."""
    stocks = [source for source in sources if source.measures == "population"]
    periods = round((end - start) / length)
    tables = [source.table.keep(used_rows(source, start, end, length)) for source in sources]
    # A level whose counts are all empty still holds people.
    times = [(source.table, source.table.numbers("time")) for source in stocks]
    counted = [table.keep((time >= start - SLACK) & (time <= end + SLACK)) for table, time in times]
    births = [
        table for source, table in zip(sources, tables, strict=True) if source.measures == "births"
    ]

    if by is None:
        by = tuple(dict.fromkeys(name for source in stocks for name in source._extra_columns))
        _check_columns(by, counted, sources)
    classes = {name: _levels(name, counted) for name in by}
    ages = _count_ages(tables, length)

    known = ["state", *classes, *(["age"] if ages else [])]
    for column in states.mothers or {}:
        choice("a key of mothers", column, known)
    if births_by is None:
        headers = {"age" if name == "age" else MOTHER + name: name for name in known}
        births_by = tuple(name for key, name in headers.items() if any(key in t for t in births))
    for column in births_by:
        choice("births_by", column, known)
    mother_ages = _mother_ages(states, births if "age" in births_by else None, ages, length)
    shape = Shape(
        states,
        start,
        length,
        periods,
        ages,
        classes,
        births_by,
        mother_ages,
        paper_exposure,
        tuple(zeros),
        founded=start,
    )
    check_size(shape)
    for rule in (states.mothers or {}, *zeros):
        bounds = parse_age(rule["age"]) if isinstance(rule.get("age"), str) else None
        if bounds and ages and (shape.place(np.array(bounds)[np.isfinite(bounds)]) % 1).any():
            key = "zeros" if "measures" in rule else "mothers"
            raise InputError(
                f'{key}: age "{rule["age"]}" does not nest in the account\'s ages '
                f"({listing(shape.age_labels, 3)})."
            )
    return shape


def check_size(shape: Shape) -> None:
    """Refuse an account that would not fit in memory, before any of it is built."""
    if shape.periods > MOST_PERIODS:
        end = shape.start + shape.periods * shape.length
        raise InputError(
            f"this account would have over {MOST_PERIODS:,} periods, from {text(shape.start)} "
            f"to {text(end)}. Check those dates."
        )
    cells = math.prod(map(len, shape.classes.values())) * max(2 * shape.ages, 1) * shape.periods
    if cells * (len(flows_of(shape.states)) + len(shape.states.names)) > MOST_CELLS:
        raise InputError(
            f"this account would have over {MOST_CELLS:,} cells ({shape.periods:,} periods, "
            f"{shape.ages:,} ages, and classifications {listing(shape.classes)}). "
            "Check its dates and `by`."
        )


def _check_columns(by: tuple[str, ...], counted: list[Table], sources: Sequence[Source]) -> None:
    """Without `by`, a table of part of the people could be taken for all of them."""
    for name in by:
        levels, lacking = _levels(name, counted), [table for table in counted if name not in table]
        if len(levels) == 1 and lacking:
            raise InputError(
                f'{lacking[0].name}, header row: it has no "{name}", and the only one in the other '
                f'tables is "{levels[0]}". If that is everyone, confirm it with `by`. Otherwise '
                "add rows for the rest."
            )
    for source in sources:
        known = {*by, *source._term_columns}
        if spare := [
            n for n in source._extra_columns if n not in known and not n.startswith(MOTHER)
        ]:
            warn(
                f"{source.table.name}: no population source is divided by {listing(spare)}, so "
                "each row is taken to count everyone. To confirm that, read the table with "
                f"`ignore = [{listing(spare)}]`."
            )


def _levels(name: str, tables: list[Table]) -> np.ndarray:
    """The levels of the source with the most. A slip in another is then named, and no new level."""
    levels = [list(dict.fromkeys(table.classification(name))) for table in tables if name in table]
    if not levels:
        headers = [column for table in tables for column in table.extra_columns]
        raise InputError(f'by: no population source has "{name}". {suggest(name, headers)}')
    return np.array(max(levels, key=len), dtype=object)


def _count_ages(tables: list[Table], length: float) -> int:
    """The number of age groups, or zero if no table has ages.

    The open group starts above every closed group, and no earlier than any open one.
    """
    ages, opens = 0, [t.ages()[0][np.isinf(t.ages()[1])] for t in tables if "age" in t]
    for table in (table for table in tables if "age" in table):
        lower, upper = table.ages()
        table.refuse(lower > OLDEST_YEARS * max(1, length), "age", "is older than anyone lives.")
        table.refuse_age_starts()
        steps = in_steps(np.stack([lower, np.where(np.isinf(upper), lower, upper)]), length)
        cause = (
            f"does not nest in the account, whose age groups, like its periods, are "
            f"{text(length)} wide. Sum the rows into such groups with `values`, or change "
            "`length`."
        )
        table.refuse((steps % 1 != 0).any(axis=0), "age", cause)
        last = int(upper.argmax())
        if np.isfinite(upper[last]) and any(lower[last] in starts for starts in opens):
            warn(
                f"{table.place(last)}: the last age is closed, but another source's is open from "
                f"{text(lower[last])}. Older people are unobserved here, unless you write "
                f'"{text(lower[last])}+".'
            )
        ages = max(ages, int(steps.max()) + 1)
    return ages


def _mother_ages(
    states: States, births: list[Table] | None, ages: int, length: float
) -> np.ndarray:
    """The age groups that bear children: those in ``mothers``, or else in the births tables."""
    lower, given = np.round(np.arange(max(ages, 1)) * length, ROUNDING), states.mothers or {}
    bounds = parse_age(given["age"]) if isinstance(given.get("age"), str) else None
    if "age" in given and bounds is None:
        starts, breaks = np.array(list(map(text, lower))), np.append(lower, np.inf)
        return np.flatnonzero(matches("age", starts, given["age"], breaks=breaks))
    if bounds is None and births is not None:
        spans = [np.concatenate(table.ages()) for table in births if "age" in table]
        if not spans:
            raise InputError('births_by has "age", so `mothers` needs ages, such as "15-49".')
        bounds = min(map(np.min, spans)), max(map(np.max, spans))
    chosen = (lower >= bounds[0]) & (lower < bounds[1]) if bounds else lower >= 0
    if not chosen.any():
        raise InputError("mothers names none of the account's ages.")
    return np.flatnonzero(chosen)
