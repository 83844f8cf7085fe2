"""The terms whose sum is a log rate. They are specifications, which never change once made.

They know no data and no back end. ``bases`` and ``identify`` give each its prior.
"""

from collections.abc import Iterable, Mapping

from bayesdemog.rates.terms.age_patterns import SVD, LeeCarter
from bayesdemog.rates.terms.attraction import Attraction
from bayesdemog.rates.terms.base import Learnt, On, Term
from bayesdemog.rates.terms.covariates import Covariate, Home, MoveSlope
from bayesdemog.rates.terms.curves import AR, Process, Smooth, Walk
from bayesdemog.rates.terms.dispersion import Dispersion
from bayesdemog.rates.terms.levels import Fixed, Pooled, PooledWithLevel
from bayesdemog.rates.terms.mixtures import Classes, Frailty, Mixture
from bayesdemog.rates.terms.offset import Offset
from bayesdemog.rates.terms.spatial import Spatial

__all__ = [
    "AR",
    "SVD",
    "TERMS",
    "Attraction",
    "Classes",
    "Covariate",
    "Dispersion",
    "Fixed",
    "Frailty",
    "Home",
    "Learnt",
    "LeeCarter",
    "Mixture",
    "MoveSlope",
    "Offset",
    "On",
    "Pooled",
    "PooledWithLevel",
    "Process",
    "Smooth",
    "Spatial",
    "Term",
    "Walk",
    "columns_of",
    "with_effects",
]

TERMS: dict[str, type[Term]] = {
    term.kind: term
    for term in (
        *(Fixed, Pooled, Smooth, Walk, AR, Offset, Attraction, Dispersion),
        *(LeeCarter, SVD, Spatial, Frailty, Classes, Covariate, Home),
    )
}


def with_effects(terms: Mapping[str, Term]) -> dict[str, Term]:
    """The terms that have effects."""
    return {
        name: term for name, term in terms.items() if not isinstance(term, Dispersion | Mixture)
    }


def columns_of(terms: Iterable[Term]) -> list[str]:
    """The columns of the data that the terms read."""
    return [column for term in terms for column in term._columns]
