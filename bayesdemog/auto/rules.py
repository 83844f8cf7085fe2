"""A family's terms, from its role and its tabulation.

The log rate is taken apart as in an analysis of variance: a level, curves over age and time, an
effect of each factor, and the interactions of pairs of those. Every interaction has a learnt sd, so
one that the data do not need shrinks away, and a small area keeps the nation's pattern.
"""

from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import numpy as np

from bayesdemog.auto import accounts, net_flows
from bayesdemog.auto.factors import Factor, Factors, cell_count, factors_of, finest_columns
from bayesdemog.auto.families import Family
from bayesdemog.auto.tabulation import Tabulation
from bayesdemog.rates.terms import Attraction, Dispersion, Fixed, Pooled, Smooth, Term, Walk
from bayesdemog.states import MOTHER
from bayesdemog.tables.filters import OLDEST
from bayesdemog.tables.labels import leading_number

Named = Iterator[tuple[str, Term]]

CURVE = 4  # the fewest age groups that have a shape to smooth
TREND = 4  # and periods that have a drift
FEW_FLOWS, PEOPLE_SPLINE = 3, 8  # the levels that are too few to pool, and the size of a spline
SEASONS = 0.9  # years: shorter periods rise and fall with the seasons, which is no momentum
INFANCY = 5  # years: a first age group that is no wider is ruled by its infants
# The most effects of an interaction, and of one that is by pair of states or by cell.
MOST_EFFECTS, MOST_FINE_EFFECTS = 50_000, 5_000
# Prior scales of the learnt sds. A walk's are for a step of one year.
SIZE_SCALE, INTERACTION_SCALE, AGE_STEP = 2.0, 0.2, 0.05
YEARLY_STEP = {"death": 0.03, "birth": 0.05, "migration": 0.15, "other": 0.1}
INFANT_DRIFT = 0.03  # the prior sd of how much faster infants' mortality falls in a year
# What a year leaves of a shock to migration, and of a rise or fall in fertility.
SHOCK_LEFT, MOMENTUM = 0.8, 0.5


def terms_for(family: Family, table: Tabulation) -> dict[str, Term]:
    """By the last part of their names."""
    if family.is_net:
        return net_flows.net_terms(family, table)
    terms = dict(_Rules(family, table).terms())
    if not table.in_account:
        return terms
    return accounts.without_unseen_changes(accounts.with_fewer_effects(terms, table), table)


class _Rules:
    def __init__(self, family: Family, table: Tabulation) -> None:
        self.family, self.table = family, table
        self.factors: Factors = factors_of(family, table)
        self.whole = self.factors.whole
        # Records of people are too thin for the patterns of their groups to differ.
        self.departing = [*self.factors.sides, *([] if table.people else self.factors.columns)]

    def terms(self) -> Named:
        if self.table.net_changes:
            yield from self._attraction()
            return
        terms = [*self._levels(), *self._ages(), *self._times(), *self._durations()]
        terms += accounts.lexis_terms(self.family, self.table).items()
        terms += accounts.open_group_terms(self.family, self.table).items()
        yield from terms
        yield from self._scatter([term for _, term in terms])

    def _of(self, factor: Factor, **more: Any) -> dict[str, Any]:
        """The keywords of a term that has a copy for each of the factor's levels."""
        return {"by": factor.by, "per": factor.per, "on": self.family.on} | more

    def _affordable(self, factor: Factor, times: int = 1) -> bool:
        fine = "pair" in factor.names and factor.per == "move"
        return factor.size * times <= (MOST_FINE_EFFECTS if fine else MOST_EFFECTS)

    def _attraction(self) -> Named:
        """Stocks show which states gain, and not by which moves (Schoen and Jonsson, 2003)."""
        by = finest_columns(self.table, self.factors)
        if self.family.between_states and (by or self.table.has_standard):
            yield "attraction", Attraction(by=by, on=self.family.on)

    def _levels(self) -> Named:
        """A flow that gets no level here has one of its own, as it would without ``auto``."""
        factors, table = self.factors, self.table
        scale = SIZE_SCALE if self.family.counted else None
        if factors.sides and len(self.family.flows) > FEW_FLOWS * self.whole.size:
            yield "level", Fixed(**self._of(self.whole))
            for side in factors.sides:
                yield side.name, Pooled(scale=scale, **self._of(side))
        if factors.child:
            yield "sex_ratio", Fixed(by=factors.child.by, per="all", on=self.family.on)
        for column in factors.columns:
            of = self._of(column)
            yield column.name, Fixed(**of) if column.is_small else Pooled(scale=scale, **of)
        pairs = [*product(factors.sides, factors.columns)]
        pairs += [] if table.people else combinations(factors.columns, 2)
        for first, column in pairs:
            nested = {(first.name, column.name), (column.name, first.name)} & table.nested
            if not nested and self._affordable(both := factors.crossed(first, column)):
                # Most children share their mother's state or region, and hardly any do not.
                scale = SIZE_SCALE if column.name == MOTHER + first.name else INTERACTION_SCALE
                yield both.name, Pooled(scale=scale, **self._of(both))

    def _ages(self) -> Named:
        """Mortality and fertility bend smoothly, and migration leaps as the young leave home."""
        table, age = self.table, self.table.life_course
        if not (count := table.size(age)):
            return
        keywords = self._of(self.whole, where=self._within())
        starts = sorted(leading_number(label) or 0.0 for label in table.levels[age])
        scale = _step(AGE_STEP, np.median(np.diff(starts)) * table.years)
        if count < CURVE:
            yield age, Fixed(**self._of(self.whole, by=age, where=self._within()))
        elif table.people:
            yield age, Walk(age, drift=self.family.role != "migration", scale=scale, **keywords)
        else:
            yield age, Walk(age, order=1 if self.family.role == "migration" else 2, **keywords)
        for factor in self.departing:
            if self._affordable(factor, count):
                curves = Walk(age, scale=scale, **self._of(factor, where=self._within()))
                yield f"{age}_{factor.name}", curves
        if self._has_infants:
            yield "infants", Fixed(**self._of(self.whole), where=self._infants)

    def _within(self) -> dict[str, Any] | None:
        """The mothers' ages, if the model has others too."""
        ages, table = self.table.ages, self.table
        if self.family.role != "birth" or not table.size("age"):
            return None
        if ages.lower[0] > table.youngest or ages.upper[-1] < table.oldest:
            first, last = ages.lower[0], min(ages.upper[-1] - 1, OLDEST)
            return {"age": {"from": _short(first, 9), "to": _short(last, 9)}}
        return None

    @property
    def _has_infants(self) -> bool:
        ages = self.table.ages
        return bool(
            self.family.role == "death"
            and self.table.size("age") >= CURVE
            and ages.lower[0] == 0
            and ages.upper[0] * self.table.years <= INFANCY
        )

    @property
    def _infants(self) -> dict[str, Any]:
        return {"age": self.table.levels["age"][0]}

    def _times(self) -> Named:
        """Mortality drifts, fertility wanders as its ages shift, and migration comes in shocks."""
        table, role, count = self.table, self.family.role, self.table.size("time")
        if not count:
            return
        years = table.times.width * table.years
        step, apart = (_step(YEARLY_STEP[role] / share, years) for share in (1, 2))
        falls = role == "death" and count >= TREND
        damping = _damping(SHOCK_LEFT, years) if role == "migration" else None
        course: dict[str, Any] = {"drift": falls, "damping": damping}
        if role == "birth" and count >= TREND and years > SEASONS:
            course = {"order": 2, "damping": _damping(MOMENTUM, years)}
        yield "time", Walk("time", scale=step, **course, **self._of(self.whole))
        if self._has_infants and falls:
            infants = self._of(self.whole, where=self._infants)
            yield "infants_time", Fixed(x="time", sd=_short(INFANT_DRIFT * table.years), **infants)
        if table.people:
            return
        departing = list(self.departing)
        if table.size("age") >= CURVE:
            # The sexes' mortality has fallen at different ages.
            curves = (self.factors.sex if falls else None) or self.whole
            departing = [factor for factor in departing if factor is not curves]
            keywords = self._of(curves, where=self._within())
            yield "time_age", Walk("time", smooth="age", scale=apart, **course, **keywords)
        for factor in departing:
            if self._affordable(factor, count):
                drift = falls and factor.is_small
                walks = Walk("time", drift=drift, damping=damping, scale=apart, **self._of(factor))
                yield f"time_{factor.name}", walks

    def _durations(self) -> Named:
        if (count := self.table.size("duration")) >= CURVE:
            size = min(count, PEOPLE_SPLINE)
            yield "duration", Smooth("duration", size=size, **self._of(self.whole))
        elif count:
            yield "duration", Fixed(**self._of(self.whole, by="duration"))

    def _scatter(self, terms: list[Term]) -> Named:
        """What is left in each cell, unless some term has an effect for each already."""
        table, family = self.table, self.family
        finest, cells = finest_columns(table, self.factors), cell_count(family, table, self.factors)
        if not finest and (self.factors.sides or self.whole.per == "move"):
            return
        for term in terms:
            by_flow = len(set(map(term._copy_of, family.flows))) == len(family.flows)
            if by_flow and {*term._dims} >= {*finest} and not getattr(term, "smooth", None):
                return
        # The same mothers' boys and girls stray together, which a Dispersion cannot say.
        siblings = table.takes_dispersion and self.factors.child
        if (table.needs_scatter or siblings) and cells <= MOST_FINE_EFFECTS:
            where = self._within()
            yield "cells", Pooled(by=finest, scale=INTERACTION_SCALE, on=family.on, where=where)
        elif table.takes_dispersion:
            yield "cells", Dispersion(on=family.on)


def _step(yearly: float, years: float) -> float:
    """The scale for a step of so many years."""
    return _short(yearly * years**0.5)


def _damping(yearly: float, years: float) -> float:
    return _short(np.clip(yearly**years, 0.01, 0.999), 3)


def _short(number: float, figures: int = 2) -> float:
    """A number as a person would write it in a recipe."""
    rounded = float(f"{number:.{figures}g}")
    return int(rounded) if rounded.is_integer() else rounded
