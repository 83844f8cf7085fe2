"""Scaling some rates so that an indicator of them takes a given value, on every draw.

Each group and period has one factor k for all its ages, so the age pattern is kept. The secant
method finds log k from the log of the indicator, which is nearly a straight line in it. A step
that would leave the bracket halves it instead.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog._utils.summary import batches
from bayesdemog.binding.entries import warn_of
from bayesdemog.demography.births import bearing_years, summed_over_ages
from bayesdemog.demography.course import require_markov
from bayesdemog.demography.following import roles_in
from bayesdemog.demography.multistate import LifeTableCohort
from bayesdemog.demography.paths import Path, read_path
from bayesdemog.demography.schedule import Schedule, Surface
from bayesdemog.errors import InputError, listing, positive
from bayesdemog.posterior.children import children_in
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.table import Table, describe_cell, group_codes

Aim: TypeAlias = float | Mapping[float, float] | Mapping[int, float] | TableLike
TOLERANCE = 1e-7  # of the indicator's log
FARTHEST, MOST_STEPS = 30, 60  # of log k


class Group(NamedTuple):
    """The rates from which one value of an indicator is worked out in each period."""

    labels: dict[str, object]
    surfaces: list[Surface]
    scaled: np.ndarray  # a mask of the surfaces' flows that the factor multiplies
    # From each surface's rates over (draw, age, flow) to the indicator over draw.
    indicator: Callable[[list[np.ndarray]], np.ndarray]


def read_aim(key: str, given: Aim) -> Path | Table:
    """One path for every group, or a table of them."""
    if isinstance(given, Real | Mapping):
        return read_path(key, given, positive)
    table = read_tables({key: given})[key]
    warn_of(table)
    table.refuse(table.numbers("value") <= 0, "value", "must be above zero.")
    table.refuse_duplicates(table.frame.drop(columns="value"))
    return table


def aimed(schedule: Schedule, key: str, aim: Path | Table, chosen: np.ndarray) -> Schedule:
    """The schedule, with its ``chosen`` rates scaled until the indicator ``key`` meets the aim."""
    first = -np.inf if schedule.jump_off is None else schedule.jump_off
    rows = np.flatnonzero(~(schedule.period_starts < first))
    recent, mask = schedule.keep(rows), 1.0 * chosen[rows]
    marks = replace(recent, shape=(1, 1), read=lambda some, _: mask[None, None, some])
    groups = list(INDICATORS[key](recent))
    paths = _paths(aim, groups)
    owner, period = np.full((2, len(schedule.flow)), -1)
    for k, path in paths.items():
        for surface in groups[k].surfaces:
            own = rows[recent.rows_of(surface.flows[groups[k].scaled], surface.group)]
            own = own[chosen[own]]
            if (owner[own] >= 0).any():
                raise InputError(f"{key}: several groups share a rate, which only one can scale.")
            path.at(schedule, _starts(surface))
            owner[own], period[own] = k, surface.time_index(schedule.period_starts[own])
    if (owner < 0).all():
        raise InputError(f"{key}: `where` leaves none of the rates that it would scale.")
    factors = cache(lambda k: _factors(groups[k], paths[k], schedule, marks))

    def read(some: np.ndarray, batch: slice) -> np.ndarray:
        rates = schedule.read(some, batch).astype(float)
        for k in np.unique(owner[some][owner[some] >= 0]).tolist():
            places = np.flatnonzero(owner[some] == k)
            rates[..., places] *= factors(k)[:, batch][..., period[some[places]]]
        return rates

    return replace(schedule, read=read)


def _starts(surface: Surface) -> np.ndarray:
    return surface.times if len(surface.times) else np.full(1, np.nan)


def _paths(aim: Path | Table, groups: list[Group]) -> dict[int, Path]:
    """The path of each group that has one, by the group's position."""
    if isinstance(aim, Path):
        return dict.fromkeys(range(len(groups)), aim)
    columns = [name for name in aim.frame if name not in ("time", "value")]
    known = listing(["time", *groups[0].labels, "value"])
    strays = [name for name in columns if name not in groups[0].labels]
    aim.forbid(strays, f"is not one that the indicator varies by. The columns can be {known}.")
    labels = {name: aim.labels(name) for name in columns}
    times, values = aim.numbers("time") if "time" in aim else None, aim.numbers("value")
    paths, used = {}, np.zeros(len(aim), dtype=bool)
    for k, group in enumerate(groups):
        met = np.ones(len(aim), dtype=bool)
        for name in columns:
            met &= labels[name] == text(group.labels[name])
        if met.any():
            given = (
                values[met][0] if times is None else dict(zip(times[met], values[met], strict=True))
            )
            paths[k], used = read_path(aim.name, given, positive), used | met
    if not used.all():
        row = int(np.argmin(used))
        cell = describe_cell(aim.frame[columns].iloc[row])
        example = describe_cell(pd.Series(groups[0].labels)[columns])
        raise aim.error(row, f"the rates have no group with {cell}. They have {example}, say.")
    return paths


def _factors(group: Group, path: Path, schedule: Schedule, marks: Schedule) -> np.ndarray:
    """A group's k, over (chain, draw, period). ``marks`` has a one for each chosen rate."""
    starts, (chains, draws) = _starts(group.surfaces[0]), schedule.shape
    kept, added = path.at(schedule, starts)
    masks = [
        Surface(marks, each.flows, each.group).values(slice(None))[0] * group.scaled
        for each in group.surfaces
    ]
    factors = np.ones((chains, draws, len(starts)))
    for batch in batches(draws, chains * sum(each.width for each in group.surfaces), 4_000_000):
        rates = [surface.values(batch) for surface in group.surfaces]
        before = group.indicator([each[:, 0] for each in rates]) if kept.any() else 0.0
        for period in np.flatnonzero(np.isfinite(added)):
            if any(mask[period].any() for mask in masks):
                free = [
                    each[:, period] * mask[period] for each, mask in zip(rates, masks, strict=True)
                ]
                held = [each[:, period] - part for each, part in zip(rates, free, strict=True)]
                found = _solved(group.indicator, held, free, kept[period] * before + added[period])
                if np.isnan(found).any():
                    where = describe_cell(pd.Series({**group.labels, "time": starts[period]}))
                    raise InputError(
                        f"{path.subject}: no factor on these rates meets the aim for {where}. "
                        "Give a nearer aim, or let `where` take in more ages."
                    )
                factors[:, batch, period] = found.reshape(chains, -1)
    return factors


def _solved(
    indicator: Callable[[list[np.ndarray]], np.ndarray],
    held: list[np.ndarray],
    free: list[np.ndarray],
    aim: np.ndarray | float,
) -> np.ndarray:
    """For each draw, the k at which ``held + k·free`` meets the aim, or NaN if there is none."""

    def gap(log: np.ndarray) -> np.ndarray:
        k = np.exp(log)[:, None, None]
        return np.log(indicator([a + k * b for a, b in zip(held, free, strict=True)]) / aim)

    low, last, log, high = np.outer([-FARTHEST, 0, 0.1, FARTHEST], np.ones(len(free[0])))
    with np.errstate(all="ignore"):
        before, now = gap(last), gap(log)
        rising = now > before
        for _ in range(MOST_STEPS):
            if (met := np.abs(now) < TOLERANCE).all():
                break
            beyond = (now > 0) == rising
            low, high = np.where(beyond, low, log), np.where(beyond, log, high)
            secant = log - now * (log - last) / (now - before)
            step = np.where((low < secant) & (secant < high), secant, (low + high) / 2)
            last, before, log = log, now, np.where(met, log, step)
            now = gap(log)
    return np.where(np.abs(now) < TOLERANCE, np.exp(log), np.nan)


def _fertility_groups(schedule: Schedule) -> Iterator[Group]:
    """Those of ``total_fertility``: the mothers, whose children of every kind are summed."""
    known = list(dict.fromkeys(flow.component for flow in schedule.flows if not flow.counted))
    if "births" not in known and (len(known) != 1 or "death" in (schedule.roles or ())):
        raise InputError("total_fertility: these rates have no births for each woman.")
    event = "births" if "births" in known else known[0]
    flows = np.flatnonzero([flow.component == event for flow in schedule.flows])
    mothers = (schedule.mothers or {}) if event == "births" else {}
    frame = schedule.groups(flows, period=False)
    children, kinds = children_in([*frame, "state"], mothers, schedule.children)
    apart = len(flows) > 1 and "state" not in children
    for _, alike in frame.groupby(group_codes(frame.drop(columns=children, errors="ignore"))):
        for some in np.split(flows, len(flows) if apart else 1):
            records = alike.to_dict("records") or [{}]
            surfaces = [Surface(schedule, some, record) for record in records]
            widths = [kinds * bearing_years(each.ages, mothers) for each in surfaces]
            if not all(each.aged for each in surfaces):
                raise InputError(f'total_fertility: the rates of "{event}" have no ages.')
            flow = schedule.flows[some[0]]
            labels = {name: label for name, label in records[0].items() if name not in children}
            labels |= {"state": flow.origin or flow.destination} if apart else {}
            yield Group(labels, surfaces, np.ones(len(some), bool), partial(_births, event, widths))


def _births(event: str, widths: list[np.ndarray], rates: list[np.ndarray]) -> np.ndarray:
    pairs = zip(widths, rates, strict=True)
    return np.hstack([summed_over_ages(event, *pair) for pair in pairs]).sum(axis=1)


def _life_groups(schedule: Schedule) -> Iterator[Group]:
    """Life tables in which nobody migrates, and only a death ends a life.

    A cohort starts in the first state. If no moves are left, each state has a cohort of its own.
    """
    require_markov(schedule)
    if schedule.memory:
        raise InputError(f"An aim cannot allow for {schedule.memory.model.parts}. Use `scale`.")
    roles, flows = roles_in(schedule), schedule.flows
    dying = [k for k, flow in enumerate(flows) if flow.in_generator and roles[k] == "death"]
    dying = [k for k in dying if flows[k].role == "exit"]
    moving = [k for k, flow in enumerate(flows) if flow.in_generator and flow.role == "move"]
    moving = [k for k in moving if roles[k] != "migration"]
    if not dying:
        raise InputError(
            "life_expectancy: no exit is known to be a death. Say which are, as in "
            '`States(roles={"cancer": "death"})`, or in a table call it "dead".'
        )
    origins = list(dict.fromkeys(flows[k].origin for k in dying))
    cohorts = [schedule.names] if moving else [(origin,) for origin in origins]
    for states in cohorts:
        some = np.array([k for k in sorted(dying + moving) if flows[k].origin in states])
        place = {name: k for k, name in enumerate(states)}
        origin = np.array([place[flows[k].origin] for k in some])
        destination = np.array([place.get(flows[k].destination, len(states)) for k in some])
        for record in schedule.groups(some, period=False).to_dict("records") or [{}]:
            surface, ends = Surface(schedule, some, record), (origin, destination)
            labels = record | ({"state": states[0]} if len(cohorts) > 1 else {})
            years = partial(_years, ends, surface.ages, np.eye(len(states))[0])
            yield Group(labels, [surface], np.isin(some, dying), years)


def _years(
    ends: tuple[np.ndarray, np.ndarray],
    ages: np.ndarray,
    start: np.ndarray,
    rates: list[np.ndarray],
) -> np.ndarray:
    return LifeTableCohort(rates[0], ends, ages, start).expectancies[:, 0, 0].sum(axis=-1)


INDICATORS = {"total_fertility": _fertility_groups, "life_expectancy": _life_groups}
