"""A survey's design, and the variance that it gives to a weighted sum of people's scores.

With clusters drawn with replacement within strata, that variance is (Binder 1983)

    Σ over strata of n/(n − 1) × Σ over its n clusters of (t − t̄)(t − t̄)ᵀ,

where t is a cluster's total. With replicate weights it is c·Σ(tᵣ − t)(tᵣ − t)ᵀ over the replicates'
totals, where c is the method's constant.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import ndtr, stdtrit

from bayesdemog._utils.spec import labels, text
from bayesdemog.errors import InputError, choice, listing, plural, positive, warn
from bayesdemog.kind import RatesOf
from bayesdemog.tables.table import Table

if TYPE_CHECKING:
    from bayesdemog.kinds.histories.base import PersonLikelihood

# Each method's constant, for so many replicates.
METHODS: dict[str, Callable[[int], float]] = {
    "bootstrap": lambda count: 1 / count,
    "brr": lambda count: 1 / count,
    "jackknife": lambda count: (count - 1) / count,
    "sdr": lambda count: 4 / count,
}


class SurveyOptions(NamedTuple):
    """The arguments of those names."""

    weights: str | None = None
    strata: str | None = None
    clusters: str | None = None
    replicates: str | Sequence[str] | None = None
    replicate_method: str | float | None = None

    def checked(self, table: Table) -> "SurveyOptions":
        """With the replicates' columns listed, if only what precedes their numbers was given."""
        headers = [str(name) for name in table.frame]
        for key, column in zip(self._fields[:3], self, strict=False):
            if column is not None:
                choice(key, text(column) if np.isscalar(column) else "…", headers)
        if self.replicates is None:
            if self.replicate_method is not None:
                raise InputError("`replicate_method` needs `replicates`.")
            return self
        if self.weights is None or self.strata or self.clusters:
            raise InputError(
                "`replicates` need the full sample's `weights`. They take the place of `strata` "
                "and `clusters`, so leave those out."
            )
        columns = [choice("replicates", name, headers) for name in self._listed(headers)]
        if len(columns) < 2:
            raise InputError(f"replicates must name two or more columns of {table.name}.")
        if self.replicate_method is None:
            raise InputError(
                f"`replicates` need a `replicate_method`: {listing(METHODS)}, or the number by "
                "which the survey's guide multiplies their sum of squares."
            )
        if isinstance(self.replicate_method, str):
            choice("replicate_method", self.replicate_method, METHODS)
        else:
            positive("replicate_method", self.replicate_method)
        return self._replace(replicates=columns)

    def _listed(self, headers: list[str]) -> Sequence[str]:
        if isinstance(self.replicates, str):
            pattern = rf"{re.escape(self.replicates)}[ ._-]?\d+"
            return [k for k in headers if re.fullmatch(pattern, k) and k != self.weights]
        return labels("replicates", self.replicates)

    @property
    def columns(self) -> list[Any]:
        """All that they name."""
        return [*self[:3], *labels("replicates", self.replicates)]


@dataclass(frozen=True, eq=False)
class Survey:
    """How people were drawn. A *unit* is a cluster or, where there are none, a person."""

    description: str
    members: sparse.csr_array | np.ndarray  # (unit or replicate, person): its part in the total
    copies: np.ndarray  # of each unit
    stratum: np.ndarray | None  # of each unit, or None if the totals are not to be centred
    freedom: float  # the degrees of freedom of a variance

    @property
    def clustered(self) -> bool:
        return bool(np.isfinite(self.freedom))

    def root(self, scores: np.ndarray) -> np.ndarray:
        """R such that RᵀR is the variance of the sum of the scores, given over (person, score)."""
        each, copies = self.members @ scores / self.copies[:, None], self.copies
        if self.stratum is not None:
            sizes = np.bincount(self.stratum, copies)[self.stratum]
            totals = pd.DataFrame(each * copies[:, None]).groupby(self.stratum).transform("sum")
            each, copies = each - totals.to_numpy() / sizes[:, None], copies * sizes / (sizes - 1)
        return np.asarray(np.linalg.qr(each * np.sqrt(copies)[:, None], "r"))

    def widening(self, z: float = 1.96) -> float:
        """Student's quantile over the normal's ``z``, which allows for a variance that is rough."""
        return float(stdtrit(self.freedom, ndtr(z)) / z) if self.clustered else 1.0

    def of(self, kept: np.ndarray) -> "Survey":
        """For only some people's scores. The others' are zero, and their clusters still count."""
        members = self.members[:, np.flatnonzero(kept)]
        return Survey(self.description, members, self.copies, self.stratum, self.freedom)


def independent(counts: np.ndarray, description: str = "") -> Survey:
    """People who were each drawn by themselves. ``counts`` has how many share each record."""
    members = sparse.eye_array(len(counts), format="csr")
    return Survey(description, members, np.where(counts > 0, counts, 1.0), None, np.inf)


def _check_replicates(
    name: str, full: np.ndarray, changes: np.ndarray, members: np.ndarray
) -> None:
    """Under any method, replicates have about the full total, and count a person's square once."""
    if not 2 / 3 < (total := 1 + changes.sum(axis=1).mean() / full.sum()) < 3 / 2:
        raise InputError(
            f"{name}: the replicate weights add up to {total:.2g} times the full weights. If they "
            "are factors, multiply each by the full weight."
        )
    if not 1 / 3 < (counted := np.average((members**2).sum(axis=0), weights=full)) < 3:
        warn(
            f"{name}: with this `replicate_method`, the replicates give {counted:.2g} times the "
            "variance that they should for people who are independent. Check the survey's guide."
        )


def make_survey(
    options: SurveyOptions,
    name: str,
    counts: np.ndarray,
    label_of: Callable[[str], np.ndarray],
    weight_of: Callable[[str], np.ndarray],
) -> Survey | None:
    """The two functions give a column's value for each person. ``name`` is the table's."""
    weights, strata, clusters, replicates, method = options
    if weights and replicates:
        full = weight_of(weights)
        changes = np.array([weight_of(column) - full for column in replicates])
        constant = METHODS[method](len(changes)) if isinstance(method, str) else float(method or 1)
        members = np.sqrt(constant) * changes / np.where(full > 0, full, np.inf)
        _check_replicates(name, full * counts, changes * counts, members)
        description = plural(len(changes), "replicate weight")
        return Survey(description, members, np.ones(len(changes)), None, len(changes) - 1)
    if not (strata or clusters):
        return independent(counts, f'the weights "{weights}"') if weights else None

    stratum, names = pd.factorize(label_of(strata) if strata else np.full(len(counts), ""))
    unit, copies, noun = np.arange(len(counts)), counts.astype(float), "person"
    if clusters:
        # Surveys often number the clusters afresh in each stratum.
        unit = pd.factorize(pd.factorize(label_of(clusters))[0] * len(names) + stratum)[0]
        copies, noun = np.ones(unit.max() + 1), "cluster"
    members = sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit)))))
    home = np.zeros(len(copies), dtype=int)
    home[unit] = stratum
    sizes = np.bincount(home, copies)
    if (lonely := sizes <= 1).any():
        where = f'"{strata}" {listing(names[lonely])}' if strata else "the sample"
        raise InputError(
            f"{name}: {where} {'have' if lonely.sum() > 1 else 'has'} only one {noun}, so the "
            "variance there cannot be estimated. Join each such stratum to a similar one."
        )
    description = f"{sizes.sum():,.0f} {'clusters' if clusters else 'people'}"
    description += f" in {len(sizes):,} strata" * (len(sizes) > 1)
    used = copies > 0
    return Survey(description, members[used], copies[used], home[used], sizes.sum() - len(sizes))


class DesignScores:
    """A likelihood's curvature and its survey's variance, as ``kind.SurveyScores`` asks."""

    def __init__(self, likelihood: "PersonLikelihood", survey: Survey) -> None:
        self._likelihood, self._survey = likelihood, survey
        self.description, self.clustered = survey.description, survey.clustered

    def information(
        self, name: str, above: xr.Dataset, below: xr.Dataset, rates: RatesOf
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curvature is in the Gauss–Newton form, which is exact where log rates are linear."""
        likelihood, people, slots = (
            self._likelihood,
            len(self._likelihood.people),
            self._likelihood.slots,
        )

        def at(rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
            _, by_rate, by_extra = likelihood.gradient(rates, extras)
            by_person = likelihood.by_person @ likelihood.values(rates, extras)
            return np.concatenate([by_person, np.log(rates), extras, by_rate * rates, by_extra])

        ends = [likelihood.each_draw(name, draws, rates, at)[0] for draws in (above, below)]
        cuts = np.cumsum([people, slots + len(likelihood.start)])
        scores, steps, pulls = np.split(ends[0] - ends[1], cuts, axis=1)
        root, curvature = self._survey.root(scores.T) * self._survey.widening(), -steps @ pulls.T
        return (curvature + curvature.T) / 2, root.T @ root
