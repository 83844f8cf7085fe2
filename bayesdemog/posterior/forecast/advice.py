"""The terms that a warning about a forecast advises, which depend on the flow's role.

Mortality has kept its trend for generations. Fertility and migration seldom do, so they are not
given a drift unasked. A term is advised under the name of the one that it replaces, which is also
how one that ``auto`` chose is replaced.
"""

import inspect
from collections.abc import Iterable
from contextlib import suppress

from bayesdemog._utils.spec import arguments
from bayesdemog.errors import InputError, listing
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.terms import Term, Walk

TRENDLESS = ("birth", "migration")
_STEADY = {
    "death": "for deaths, that is usually a Walk of order 1 with drift=True",
    "birth": "for births, that is usually a Walk of order 1 with no drift",
    "migration": "for migration, that is usually an AR term, which returns to its mean",
    "other": "a Walk of order 1 with no drift stays at its last level",
}


def steadier(layout: Layout, drift: bool) -> str:
    """A plain walk in place of a term that strays."""
    return _in_place(layout, _walk_like(layout.term, drift))


def with_drift(layout: Layout) -> str:
    """The same term with a drift if it can have one, and else a walk that has."""
    term = layout.term
    if "drift" in inspect.signature(type(term)).parameters:
        keywords = arguments(term)
        keywords["drift"] = True
        with suppress(InputError):
            return _in_place(layout, type(term)(**keywords))
    return _in_place(layout, _walk_like(term, drift=True))


def within_limits(names: Iterable[str], role: str) -> str:
    """For a forecast that these terms take past what can happen."""
    return (
        f"Give an earlier `to`, or make {listing(names)} steadier, under the same name: "
        f"{_STEADY[role]}."
    )


def _walk_like(term: Term, drift: bool) -> Walk:
    """A walk of order 1 over the same cells, with the same copies."""
    along = "cohort" if "cohort" in term._dims and "time" not in term._dims else "time"
    return Walk(
        along,
        drift=drift and along == "time",
        smooth=term.smooth,
        profile=term.profile,
        by=[name for name in term.by if name != along],
        per=term.per,
        on=term.on,
        where={name: rule for name, rule in (term.where or {}).items() if name != along},
    )


def _in_place(layout: Layout, term: Term) -> str:
    return f'use {{"{layout.name}": bd.{term!r}}} in its place'
