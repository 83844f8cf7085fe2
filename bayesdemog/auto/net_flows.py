"""The terms of an account's net flows, and of their spread.

A net flow's terms are in people, and the rules do not know how many live in an area. So no two
areas share a term or a scale: each learns its own.
"""

from collections.abc import Iterator
from itertools import product
from math import inf, prod
from typing import Any

from bayesdemog.auto.factors import classifications_of, is_sexes
from bayesdemog.auto.families import Family
from bayesdemog.auto.tabulation import Tabulation
from bayesdemog.rates.terms import Fixed, Smooth, Term, Walk

# From this age a net flow is lost in the chance split of deaths between triangles, and has only a
# level. A curve that was free to bend there would mix slowly.
SETTLED = 75
LEAVING_HOME = 15, 30  # the ages between which migration can leap from one year to the next
RETIRED = 65  # the age from which shocks are too small to model
CURVE = 4  # the fewest ages that have a curve
CURVE_SIZE, SHOCK_SIZE = 12, 8  # the most coefficients of the lasting curve, and of a shock's
MOST_AREAS = 12  # among the classifications, for each to have terms of its own
# This share of a shock outlasts its period, and a year then leaves the second share of that.
SHOCK_LASTING, SHOCK_LEFT = 0.75, 0.8
# Migration is calm for years and then leaps, so the years that are seen tend to understate its
# shocks. Their sd has a gamma prior, which keeps it from zero (Chung et al., 2013), if there are so
# many periods, and so many of them counted, that the data bound it from above.
MANY_PERIODS, MANY_COUNTED = 8, 6
SHOCK_SHAPE, HUGE_SHOCK = 2, 1000.0  # the scale is in people a year, for each year of age
# How much a shock moves people of each age, against young adults, whom their children follow.
MOBILITY = {0: 0.3, 12: 0.15, 16: 0.2, 22: 1, 30: 0.6, 45: 0.2, 65: 0.05}
LIFETIME = 80  # the years of age in a cell that has no age
# Bands of ages, and the prior mean of the log of their spread over that of children.
SPREAD_BY_AGE = {
    "youth": (15, 30, 0.7),
    "thirties": (30, 40, 0.3),
    "middle_age": (40, RETIRED, -0.3),
    "old_age": (RETIRED, inf, -1.0),
}
SPREAD_SD = 0.3


def net_terms(family: Family, table: Tabulation) -> dict[str, Term]:
    """An area is a state, or a level of the classifications other than sex."""
    sexes, areas = _sexes_and_areas(table)
    by = areas if table.size("age") else [*areas, *sexes]
    terms: dict[str, Term] = {"level": Fixed(by=by, on=family.on)}
    if prod(map(table.size, areas)) > MOST_AREAS:
        return terms | dict(_of_area(family, table, sexes, areas, {}))
    for labels in product(*(table.levels[name] for name in areas)):
        area = dict(zip(areas, labels, strict=True))
        for part, term in _of_area(family, table, sexes, [], area):
            terms["_".join([part, *labels])] = term
    return terms


def spread_terms(table: Tabulation) -> dict[str, Term]:
    """A level for each area, and steps over age that all share.

    Where the flow is nearly always zero, or is lost among the deaths, a free curve would fall
    without limit and pin the counts. The steps' priors hold it up.
    """
    sexes, areas = _sexes_and_areas(table)
    terms: dict[str, Term] = {"level": Fixed(by=areas)}
    if sexes:
        terms["sex"] = Fixed(by=sexes, sd=SPREAD_SD, per="all")
    for name, (youngest, oldest, mean) in SPREAD_BY_AGE.items():
        if ages := table.ages_between(youngest, oldest):
            terms[name] = Fixed(mean=mean, sd=SPREAD_SD, per="all", where={"age": ages})
    return terms


def _sexes_and_areas(table: Tabulation) -> tuple[list[str], list[str]]:
    columns = classifications_of(table)
    sexes = [name for name in columns if is_sexes(name, table.levels[name])]
    return sexes, [name for name in columns if name not in sexes]


def _of_area(
    family: Family, table: Tabulation, sexes: list[str], by: list[str], area: dict[str, str]
) -> Iterator[tuple[str, Term]]:
    """A lasting pattern over age, and shocks that hit many ages at once and then fade."""

    def at(ages: object) -> dict[str, Any]:
        return {"on": family.on, "where": area | ({"age": ages} if ages else {})}

    def below(age: float) -> tuple[int, dict[str, Any]]:
        ends = [end for end in table.ages.upper * table.years if end <= age]
        return len(ends), at(table.ages_between(0, ends[-1]) if ends else None)

    count, mobile = below(SETTLED)
    width = table.ages.width * table.years if count else LIFETIME
    if count >= CURVE:
        yield "age", Smooth("age", size=min(count, CURVE_SIZE), by=[*by, *sexes], **mobile)
    elif count:
        yield "age", Fixed(by=[*by, *sexes, "age"], **mobile)
    if width <= 1 and count >= LEAVING_HOME[1]:
        yield "infants", Fixed(by=by, **at(table.ages.labels[0]))
        if youth := table.ages_between(*LEAVING_HOME):
            yield "youth", Walk("age", by=[*by, *sexes], **at(youth))
    if periods := table.size("time"):
        count, working = below(RETIRED)
        left = SHOCK_LASTING * SHOCK_LEFT ** (table.times.width * table.years)
        shocks: dict[str, Any] = {"damping": max(round(left, 2), 0.01), "by": by}
        if count >= CURVE:
            shocks |= {"smooth": "age", "size": max(CURVE, min(count // 2, SHOCK_SIZE))}
            if family.role == "migration":
                shocks["profile"] = {round(k / table.years): v for k, v in MOBILITY.items()}
        if periods >= MANY_PERIODS and table.counted_periods >= MANY_COUNTED:
            rate = float(f"{1 / (HUGE_SHOCK * width * table.years):.2g}")
            shocks["prior"] = {"dist": "Gamma", "alpha": SHOCK_SHAPE, "beta": rate}
        yield "time", Walk("time", **shocks, **working)
