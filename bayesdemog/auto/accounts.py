"""The rules for what only an account holds: net flows, and the triangles of the Lexis diagram."""

from bayesdemog.auto.families import Family
from bayesdemog.auto.tabulation import Tabulation
from bayesdemog.rates.terms import Fixed, Term, Walk


def lexis_terms(family: Family, table: Tabulation) -> dict[str, Term]:
    """Most infants who die do so in their first weeks, and so in the period of their birth."""
    if family.role != "death" or "lower" not in table.levels.get("triangle", ()):
        return {}
    if not table.size("age") or table.ages.lower[0] > 0:
        return {}
    where = {"age": table.ages.labels[0], "triangle": "lower"}
    return {"newborn": Fixed(mean=2.0, sd=0.1, per="all", on=family.on, where=where)}


def net_terms(family: Family, table: Tabulation) -> dict[str, Term]:
    """A net flow's terms, which are in people."""
    return {axis: Walk(axis, on=family.on) for axis in ("age", "time") if table.size(axis)}
