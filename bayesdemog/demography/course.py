"""A life line across one group's Lexis surface, cut where it meets a break of age or of time."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesdemog._utils.progress import tracked
from bayesdemog._utils.spec import as_list, text
from bayesdemog.demography.hidden_cohort import HiddenCohort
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
            'not. See table("survival"), or the life table of a fit.'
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


def of_batch(values: np.ndarray, batch: slice, axes: int = 1) -> np.ndarray:
    """Some draws with the chains end to end, unless the values have only their own ``axes``."""
    return values if values.ndim == axes else values[:, batch].reshape(-1, *values.shape[2:])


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
        self._breaks, self._cells = breaks, self._cells_of(self.edges)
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

    def _cells_of(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = edges[:-1] + np.minimum(np.diff(edges), 1) / 2
        return self.surface.time_index(inside + (self._born or 0)), self.surface.age_index(inside)

    @property
    def middles(self) -> np.ndarray:
        """An age for each piece. That of an open one is as far in as the one before is wide."""
        widths = np.diff(self.edges)
        if np.isinf(widths[-1]):
            widths[-1] = 2 * widths[-2] if len(widths) > 1 else 0
        return self.edges[:-1] + widths / 2

    def with_ages(self, more: Iterable[float]) -> "Course":
        """The same course, with rows at any of these ages that it passes through."""
        inside = [age for age in more if self.ages[0] < age < self.ages[-1]]
        return Course(self.surface, np.union1d(self.ages, inside), self._born, self._ax)

    def each_draw(
        self, start: np.ndarray, compute: Callable[[LifeTableCohort], np.ndarray]
    ) -> np.ndarray:
        """A function of the cohort, over (chain, draw, cell). See :meth:`cohort`."""
        return self.each_batch(start, lambda cohort, _: compute(cohort))

    def each_batch(
        self, start: np.ndarray, compute: Callable[[LifeTableCohort, slice], np.ndarray]
    ) -> np.ndarray:
        """The same for a function that is also told which draws those are."""
        return self.surface.each_batch(
            lambda rates, batch: with_infinities(compute(self.cohort(start, rates, batch), batch)),
            self.width,
        )

    @property
    def width(self) -> int:
        """About how many numbers a cohort holds for each draw."""
        schedule = self.surface.schedule
        sizes = len(schedule.names) * len(schedule.names + schedule.exits)
        if schedule.memory:
            sizes = schedule.chain.classes * len(schedule.chain.state) ** 2
        return 2 * len(self.edges) * sizes

    def cohort(self, start: np.ndarray, rates: np.ndarray, batch: slice) -> LifeTableCohort:
        """For a batch of the surface's values. ``start`` is by state, or (chain, draw, state)."""
        surface, schedule, start = self.surface, self.surface.schedule, of_batch(start, batch)
        by_cell = np.moveaxis(rates, 0, -1)
        pieces = schedule.in_pairs(np.moveaxis(by_cell[self._cells], -1, 0))
        cohort = LifeTableCohort(pieces, schedule.ends, self.edges, start)
        if schedule.memory:
            mixture = schedule.memory.of_batch(schedule.chain, len(schedule.names), batch)
            since, first = schedule.memory.since, self.edges[0]
            if since is not None and since < first and surface.aged:
                edges = np.union1d(
                    [since, first], self._breaks[(self._breaks > since) & (self._breaks < first)]
                )
                lead = np.moveaxis(by_cell[self._cells_of(edges)], -1, 0)
                within = mixture.selected(lead, edges, schedule.memory.initial(schedule.names))[
                    :, -1
                ]
            else:
                within = mixture.unselected
            return HiddenCohort(cohort, mixture, mixture.starting(within, schedule.memory.new_stay))
        if self._ax is not None:
            ax = self._ax(rates.sum(axis=-1))[:, *self._cells]
            return SeparatedCohort(cohort, surface, ax, self._cells[1])
        return cohort

    def by_row(self, pieces: np.ndarray) -> np.ndarray:
        """Sum an array over (draw, piece, ...) between the ages."""
        return np.add.reduceat(pieces, self.marks[:-1], axis=1)
