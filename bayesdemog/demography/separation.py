"""Separation factors: ``ax``, the mean time lived in an age group by those who die in it.

With a group's width n and central rate m, the probability of dying in it is
q = n·m / (1 + (n − ax)·m) (Preston, Heuveline and Guillot 2001, chapter 3). The share of those
deaths that come in the first part u of the group is taken to be u^k, with k = ax / (n − ax),
whose mean is ax. That gives the textbook's lx and Lx at the breaks, and a curve between them.
"""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.demography.multistate import LifeTableCohort
from bayesdemog.demography.schedule import TABLE_TYPES, Schedule, Surface
from bayesdemog.errors import InputError, choice, listing
from bayesdemog.posterior.quantities.quantity import age_bounds
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.numbers import is_number
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.table import Table, as_text
from bayesdemog.tables.words import fold, is_total, may_be_total

# From the rates of all exits together to ax, both over (draw, time, age). NaN is a constant rate.
Factors: TypeAlias = Callable[[np.ndarray], np.ndarray]
# For each sex, straight lines in the infant death rate m0: (from this m0, intercept, slope).
Lines: TypeAlias = Mapping[str, list[tuple[float, float, float]]]

# Coale and Demeny's are as in Table 3.3 of Preston, Heuveline and Guillot (2001), and Andreev and
# Kingkade's (2015) as in the Human Mortality Database's methods protocol.
INFANTS: dict[str, Lines] = {
    "coale-demeny": {
        "female": [(0, 0.053, 2.800), (0.107, 0.350, 0)],
        "male": [(0, 0.045, 2.684), (0.107, 0.330, 0)],
    },
    "andreev-kingkade": {
        "female": [(0, 0.14903, -2.05527), (0.01724, 0.04667, 3.88089), (0.06891, 0.31411, 0)],
        "male": [(0, 0.14929, -1.99545), (0.0230, 0.02832, 3.26021), (0.08307, 0.29915, 0)],
    },
}
ONE_TO_FOUR: Lines = {
    "female": [(0, 1.522, -1.518), (0.107, 1.361, 0)],
    "male": [(0, 1.651, -2.816), (0.107, 1.352, 0)],
}
SEX_COLUMNS = ("sex", "gender", "sexe", "sexo", "sesso", "geschlecht")
SEXES = {
    "female": "f female females woman women girls femmes mujeres mulheres femmine weiblich frauen",
    "male": "m male males man men boys hommes hombres homens maschi männlich männer",
}


def read_factors(ax: str | TableLike, schedule: Schedule) -> Callable[[Surface], Factors]:
    """What gives each group's factors, from a rule's name or a table."""
    if len(schedule.names) > 1:
        raise InputError(
            "`ax` is for a table with one living state. It says when people die within an age "
            f"group, but not when they move between {listing(schedule.names, 3)}, and the time in "
            "each state depends on both. Use narrower age groups instead, or moves=False."
        )
    if isinstance(ax, str) and not Path(ax).suffix:
        return partial(_by_rule, choice("ax", ax, INFANTS))
    if not isinstance(ax, TABLE_TYPES):
        raise InputError(f'ax must be {listing(INFANTS)} or a table of "age" and "ax", not {ax!r}.')
    table = read_tables({"ax": ax})["ax"]
    table.require("age", "ax")
    unknown = [name for name in table.frame if name not in ("age", "ax", *schedule.labels)]
    table.forbid(unknown, "is not one that the rates vary by. Leave it out.")
    return partial(_from_table, table)


def _by_rule(rule: str, surface: Surface) -> Factors:
    """The factors for age 0 and any group 1-4, from the infant death rate and the group's sex."""
    schedule = surface.schedule
    if schedule.unit != "year":
        raise InputError(f'ax="{rule}" needs ages in years, but these are in {schedule.unit}s.')
    if surface.ages[:2].tolist() != [0, 1]:
        first = f"start with {age_label(*surface.ages[:2])}" if surface.aged else "have no ages"
        raise InputError(
            f'ax="{rule}" needs a rate for age 0 alone, but the rates{surface.within} {first}. '
            "Give `ax` as a table, or leave it out."
        )
    sexes = _sexes(surface)
    groups = [INFANTS[rule], *[ONE_TO_FOUR] * (surface.ages[2:3].tolist() == [5])]

    def factors(rates: np.ndarray) -> np.ndarray:
        ax = np.full(rates.shape, np.nan)
        for age, lines in enumerate(groups):
            ax[..., age] = np.mean([_on_lines(lines[sex], rates[..., 0]) for sex in sexes], 0)
        return ax

    return factors


def _on_lines(lines: list[tuple[float, float, float]], m0: np.ndarray) -> np.ndarray:
    """A piecewise-linear rule, at these infant death rates."""
    starts, intercepts, slopes = np.transpose(lines)
    line = np.searchsorted(starts, m0, side="right") - 1
    return intercepts[line] + slopes[line] * m0


def _sexes(surface: Surface) -> list[str]:
    """The group's sex, or both."""
    name = next((name for name in surface.group if fold(name) in SEX_COLUMNS), None)
    if name is None:
        return list(SEXES)
    label = text(surface.group[name])
    sexes = [sex for sex, words in SEXES.items() if fold(label) in words.split()]
    # Beside "H", for hombres or homens, "M" is for women.
    if fold(label) == "m" and "h" in map(fold, set(surface.schedule.texts[name])):
        return ["female"]
    if not (sexes or is_total(label) or may_be_total(label)):
        surface.schedule.warn(
            f'`ax`: {name} "{label}" is not known as "female" or "male", so it gets the mean of '
            "the rules for the two. Relabel it, or give `ax` as a table."
        )
    return sexes or list(SEXES)


def _from_table(table: Table, surface: Surface) -> Factors:
    """The factors that a table gives for a surface's group, checked against its age groups."""
    for name in set(table.frame) & set(surface.group):
        table = table.keep(np.isin(as_text(table.frame[name]), ["", text(surface.group[name])]))
    if not len(table):
        raise InputError(f"{table.name}: no row gives ax{surface.within}.")
    ax, ages = table.numbers("ax", blank=True), table.labels("age")
    lower, upper = np.array([age_bounds(age) for age in ages]).T
    table.refuse(np.isnan(lower), "age", 'is not an age such as "7", "5-9" or "99+".')
    group = surface.age_index(lower)
    start, end = surface.ages[group], surface.ages[group + 1]
    # A plain number is a lower bound, unless it may be the first year alone of a wider group.
    bound = np.array([is_number(age) for age in ages]) & ((lower > 0) | np.isin(end, lower))
    used = ~np.isnan(ax) & (upper > surface.ages[0]) & (lower < surface.ages[-1])
    cause = f"is not one of the age groups of the rates{surface.within}."
    table.refuse(used & ((lower != start) | ((upper != end) & ~bound)), "age", cause)
    used &= np.isfinite(end)
    cause = "must lie between zero and the width of its age group."
    table.refuse(used & ((ax <= 0) | (ax >= end - start)), "ax", cause)

    times = table.numbers("time", blank=True) if "time" in table else np.full(len(table), np.nan)
    periods = surface.times if len(surface.times) else np.full(1, np.nan)
    period, row = np.nonzero(used & ((times == periods[:, None]) | np.isnan(times)))
    twice = row[pd.DataFrame({"period": period, "age": group[row]}).duplicated()]
    table.refuse(np.isin(range(len(table)), twice), "age", f"has two rows{surface.within}.")
    by_cell = np.full(surface.shape[:2], np.nan)
    by_cell[period, group[row]] = ax[row]
    return lambda rates: np.broadcast_to(by_cell, rates.shape)


class SeparatedCohort(LifeTableCohort):
    """A cohort with one living state, in some of whose pieces l(u) = 1 − q·u^k across the group.

    ``constant`` is the same cohort under constant rates. ``ax`` is over (draw, piece), and is NaN
    where the rate stays constant. It is that of each piece's age ``group``, of which the piece may
    be only a part. Each cause of exit keeps its share of the rate throughout a piece.
    """

    _constant = False

    def __init__(
        self, constant: LifeTableCohort, surface: Surface, ax: np.ndarray, group: np.ndarray
    ) -> None:
        rates, edges = constant.rates.sum(axis=-1), constant.edges
        start, width = surface.ages[group], np.diff(surface.ages)[group]
        ax = np.where(edges[:-1] < surface.ages[-1], ax, np.nan)
        if (impossible := ax * rates >= 1).any():
            age = group[impossible.any(axis=0).argmax()]
            surface.schedule.warn(
                f"At age {age_label(*surface.ages[age : age + 2])}{surface.within}, ax times the "
                "rate is one or more, so that more than everybody would die. Wherever that is so, "
                "the rate is taken as constant.",
                "impossible ax",
            )
        ax = np.where(impossible | (rates == 0), np.nan, ax)
        q, k = width * rates / (1 + (width - ax) * rates), ax / (width - ax)
        low, high = (edges[:-1] - start) / width, (edges[1:] - start) / width
        alive, integral = 1 - q * low**k, (high ** (k + 1) - low ** (k + 1)) / (k + 1)
        # For one person at the start of each piece: the probability of dying in it, the time lived
        # in it, and the mean age at death times that probability.
        dying = q * (high**k - low**k) / alive
        years = width * (high - low - q * integral) / alive
        self._age_at_death = start * dying + width * q * k * integral / alive

        self._given = ~np.isnan(dying)
        central = np.where(self._given, dying / years / rates, 1)
        ends = constant.origin, constant.destination
        super().__init__(constant.rates * central[..., None], ends, edges, constant.start)
        self.matrices[self._given] = 1 - dying[self._given, None, None]
        self._sojourns[self._given] = years[self._given, None, None]

    def until_entering(self, state: int) -> LifeTableCohort:
        """Nobody enters the one state, and to enter an exit is to be dropped already."""
        return self

    def discounted(self, force: float) -> LifeTableCohort:
        raise InputError("A discount needs rates that are constant in each group. Leave out `ax`.")

    def _years_by_age(self) -> np.ndarray:
        totals = self.survivors[:, :-1, 0] * self._age_at_death / self.rates.sum(axis=-1)
        return np.where(self._given[..., None], totals[..., None], super()._years_by_age())
