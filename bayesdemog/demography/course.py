"""A life line across one group's Lexis surface, cut where it meets a break of age or of time."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesdemog._utils.progress import tracked
from bayesdemog._utils.spec import as_list, text
from bayesdemog.demography.multistate import LifeTableCohort, with_infinities
from bayesdemog.demography.schedule import Schedule, Surface
from bayesdemog.demography.separation import Factors, SeparatedCohort
from bayesdemog.errors import InputError, choice, number
from bayesdemog.rates.grid import ROUNDING


def surfaces(schedule: Schedule, period: bool) -> tuple[pd.DataFrame, list[Surface]]:
    """A row of labels for each group, and each one's moves and exits.

    Unless each ``period`` is a group, a forecast's surfaces begin with the fitted periods.
    """
    schedule = schedule if period else schedule.with_past or schedule
    require_markov(schedule)
    if not len(schedule.moves):
        raise InputError("The rates have no moves or exits.")
    groups = schedule.groups(schedule.moves, period)
    if groups.empty and groups.shape[1]:
        raise InputError("No group has rates for all the moves: their labels do not match.")
    return groups, surfaces_of(schedule, schedule.moves, groups)


def surfaces_of(schedule: Schedule, flows: np.ndarray, groups: pd.DataFrame) -> list[Surface]:
    """The rates of some flows, for each row of ``groups``."""
    records = tracked(groups.to_dict("records") or [{}], "Finding the groups", shown=schedule.shown)
    return [Surface(schedule, flows, group) for group in records]


def require_markov(schedule: Schedule) -> None:
    if "duration" in schedule.labels:
        raise InputError(
            "These rates depend on the duration of a stay, and this result needs rates that do "
            'not. See table("survival").'
        )


def rising_numbers(key: str, argument: float | Sequence[float]) -> np.ndarray:
    """One number or several, which must rise."""
    values = np.array([number(key, value) for value in as_list(argument)]).round(ROUNDING)
    if not len(values) or (np.diff(values) <= 0).any():
        raise InputError(f"{key} must be a number, or rising numbers, not {argument!r}.")
    return values


def starting_shares(schedule: Schedule, start: str | Mapping[str, float]) -> np.ndarray:
    """The share who start in each living state."""
    people = np.zeros(len(schedule.names))
    for state, count in (start if isinstance(start, Mapping) else {start: 1}).items():
        place = schedule.names.index(choice("A state in `start`", text(state), schedule.names))
        people[place] = number(f'The start of "{state}"', count)
    if people.min() < 0 or not people.any():
        raise InputError("start must have somebody in it, and no negative number.")
    return people / people.sum()


class Course:
    """The pieces of constant rates that a cohort passes through between some exact ``ages``.

    A cohort ``born`` at a date follows a diagonal of the Lexis surface. With no date it is the
    synthetic cohort of one period. ``edges`` bound the pieces: they are the ``ages``, and every age
    between them at which the rates change. ``marks`` has the place of each age among the edges.
    """

    def __init__(
        self, surface: Surface, ages: np.ndarray, born: float | None, ax: Factors | None = None
    ) -> None:
        self.surface, self.ages, self._born, self._ax = surface, ages, born, ax
        if ages[0] < surface.ages[0]:
            raise InputError(
                f"The rates{surface.within} start at age {text(surface.ages[0])}, so they say "
                f"nothing of age {text(ages[0])}."
            )
        dates = surface.times - born if born is not None and len(surface.times) > 1 else np.empty(0)
        if len(dates) and ages[0] < dates[0].round(ROUNDING):
            raise InputError(
                f"The rates{surface.within} start in {text(surface.times[0])}, so they say "
                f"nothing of {text(ages[0] + surface.times[0] - dates[0])}."
            )
        breaks = np.append(surface.ages, dates).round(ROUNDING)
        self.edges = np.union1d(ages, breaks[(breaks > ages[0]) & (breaks < ages[-1])])
        self.marks = np.searchsorted(self.edges, ages)
        inside = self.edges[:-1] + np.minimum(np.diff(self.edges), 1) / 2
        self._cells = surface.time_index(inside + (born or 0)), surface.age_index(inside)
        # An open age group lasts for ever, so it outlives any rates that were estimated.
        last = self.edges[np.isfinite(self.edges)].max()
        if len(dates) and last + (born or 0) > surface.last_time + 10**-ROUNDING:
            surface.schedule.warn(
                f"The rates end in {text(surface.last_time)}. The last ones are taken to hold."
            )
        if surface.ages[-1] < ages[-1] < np.inf:
            surface.schedule.warn(
                f"The rates end at age {text(surface.ages[-1])}. The last ones are taken to hold."
            )

    def with_ages(self, more: Iterable[float]) -> "Course":
        """The same course, with rows at any of these ages that it passes through."""
        inside = [age for age in more if self.ages[0] < age < self.ages[-1]]
        return Course(self.surface, np.union1d(self.ages, inside), self._born, self._ax)

    def each_draw(
        self, start: np.ndarray, compute: Callable[[LifeTableCohort], np.ndarray]
    ) -> np.ndarray:
        """A function of the cohort whose radix by state is ``start``, over (chain, draw, cell)."""
        surface, schedule = self.surface, self.surface.schedule

        def follow(rates: np.ndarray) -> np.ndarray:
            pieces = np.moveaxis(np.moveaxis(rates, 0, -1)[self._cells], -1, 0)
            cohort = LifeTableCohort(schedule.in_pairs(pieces), schedule.ends, self.edges, start)
            if self._ax is not None:
                ax = self._ax(rates.sum(axis=-1))[:, *self._cells]
                cohort = SeparatedCohort(cohort, surface, ax, self._cells[1])
            return with_infinities(compute(cohort))

        states = len(schedule.names + schedule.exits)
        return surface.each_draw(follow, 2 * len(self.edges) * len(schedule.names) * states)

    def by_row(self, pieces: np.ndarray) -> np.ndarray:
        """Sum an array over (draw, piece, ...) between the ages."""
        return np.add.reduceat(pieces, self.marks[:-1], axis=1)
