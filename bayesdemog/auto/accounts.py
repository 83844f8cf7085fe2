"""The rules for an account's flows by Lexis triangle, and for the size of its terms.

Its net flows have rules of their own, in ``net_flows``.
"""

from typing import Any

from bayesdemog._utils.spec import arguments
from bayesdemog.auto.families import Family
from bayesdemog.auto.tabulation import Tabulation
from bayesdemog.rates.terms import Fixed, Smooth, Term, Walk

# Mortality rises by this much in each year of age, from the age of ADULT.
GOMPERTZ_SLOPE, ADULT = 0.1, 30
NEWBORN = 2.0  # the log of the ratio of the first two triangles' death rates
LOOSER = 5  # so many times as wide are the priors, where a source can correct them
MANY_AGES = 30  # above which a curve that departs from the shared one is a spline
# The coefficients of such a spline for a classification or a state, and of a change in time.
CLASS_SIZE, STATE_SIZE, CHANGE_SIZE = 20, 10, 8


def lexis_terms(family: Family, table: Tabulation) -> dict[str, Term]:
    """How the death rates of a square's two triangles differ.

    Unless a source divides the deaths so, little but these priors says which cohort they left. An
    error in that is then taken for migration.
    """
    if family.role != "death" or family.counted or not all(map(table.size, ("age", "triangle"))):
        return {}
    ages, starts = table.ages, table.ages.lower * table.years

    def difference(age: object, triangle: str, mean: float, sd: float) -> Fixed:
        sd = round(sd * (LOOSER if table.counted_by_triangle else 1), 4)
        where = {"age": age, "triangle": triangle}
        return Fixed(mean=round(mean, 3), sd=sd, per="all", on=family.on, where=where)

    terms: dict[str, Term] = {}
    if starts[0] == 0:
        # Most infants who die do so in their first weeks, and so in the period of their birth.
        terms["newborn"] = difference(ages.labels[0], "lower", NEWBORN, 0.1)
    if adults := table.ages_between(ADULT, starts[-1]):
        # Those in an upper triangle are older by a third of the group's width.
        rise = GOMPERTZ_SLOPE * ages.width * table.years / 3
        terms["older"] = difference(adults, "upper", rise, rise / 10)
    if starts[-1] >= ADULT:
        # The open group's survivors are far older than its newcomers. Where mortality is low, the
        # log of their rates' ratio is about 1.2 at 65, 0.7 at 80, and 0.15 at 99.
        rise = max(0.03 * (104 - starts[-1]), 0.1)
        terms["oldest"] = difference(ages.labels[-1], "upper", rise, max(rise / 6, 0.1))
    return terms


def open_group_terms(family: Family, table: Tabulation) -> dict[str, Term]:
    """For the moves into a pool's states, which have no exposure to say how large a cell is.

    The open group's upper triangle holds every cohort that is past its first age. So it has more
    movers than the curve over age allows, and they grow in number with those cohorts. A count by
    cohort cannot see that triangle apart.
    """
    by_triangle = all(map(table.size, ("age", "triangle"))) and not table.counted_by_cohort
    if family.flows[0].role != "in" or not by_triangle:
        return {}
    cells: dict[str, Any] = {"per": "all", "on": family.on}
    cells["where"] = {"age": table.ages.labels[-1], "triangle": "upper"}
    terms: dict[str, Term] = {"oldest": Fixed(mean=1.5, sd=1.5, **cells)}
    if table.size("time"):
        terms["oldest_time"] = Walk("time", scale=0.1, **cells)
    return terms


def without_unseen_changes(terms: dict[str, Term], table: Tabulation) -> dict[str, Term]:
    """The terms, less any change over time in a pool that some period's sources cannot see."""

    def is_unseen(term: Term) -> bool:
        columns = {*term._dims, getattr(term, "smooth", None)}
        return term.along == "time" and not columns.isdisjoint(table.sometimes_uncounted)

    return {name: term for name, term in terms.items() if not is_unseen(term)}


def with_fewer_effects(terms: dict[str, Term], table: Tabulation) -> dict[str, Term]:
    """The terms, with short splines over age for all but the curve that the flows share.

    An account's sampler measures the curvature in every coefficient, and mixes badly once they are
    too many for a dense mass matrix. What a spline misses is left to the cells' own rates.

    A count by cohort is the sum of two neighbouring ages, so it cannot see a curve that zigzags.
    There a shared curve that could is a spline too.
    """
    count, kept = table.size("age"), dict(terms)
    for name, term in terms.items():
        given: dict[str, Any] = arguments(term)
        shared = {key: given[key] for key in ("by", "per", "on", "where") if key in given}
        if isinstance(term, Walk) and term.smooth == "age":
            given["size"] = max(4, min(count // 3, CHANGE_SIZE))
            kept[name] = Walk(**given)
        elif name == "age" and table.counted_by_cohort and getattr(term, "order", None) == 1:
            kept[name] = Smooth("age", size=max(4, 2 * count // 3), **shared)
        elif term.along == "age" and name != "age" and count > MANY_AGES:
            size = CLASS_SIZE if term.by else STATE_SIZE
            kept[name] = Smooth("age", size=size, scale=0.3, **shared)
    if count > MANY_AGES and "age_origin" in kept:
        kept.pop("age_pair", None)
    return kept
