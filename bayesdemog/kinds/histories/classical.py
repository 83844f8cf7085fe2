"""The maximum-likelihood estimate from histories, with its checks."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdemog.entries import bind_entries
from bayesdemog.errors import warn_each
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.kinds.histories import checks, identification, memory_checks, mle
from bayesdemog.kinds.histories.gap_lengths import by_gap
from bayesdemog.kinds.histories.paths import paths
from bayesdemog.rates.rates import Rates

if TYPE_CHECKING:
    from bayesdemog.kinds.histories.data import Histories


def maximum_likelihood(
    data: "Histories", rates: Rates, at: dict[str, float] | None = None, interval: float = 0.95
) -> Estimate:
    """The estimate of Kalbfleisch and Lawless (1985), as msm gives it, for validated ``data``.

    ``at`` has the covariates at which to show the rates.
    """
    z = mle.quantile(interval, data._checked.survey)
    entries, design = bind_entries(rates, {mle.ENTRY: data})
    likelihood = entries[mle.ENTRY]._bound
    problem, optimum = mle.maximise(design, likelihood)
    best = problem.split(optimum.point)
    ridge, (levels, shifts) = identification.Ridge(likelihood), problem.levels(optimum)
    if flat := ridge.sentence(np.isnan(optimum.error(levels))):
        # At the end of a ridge, the curvature alone would give some members an interval.
        optimum = optimum.unbounded(shifts[:, ridge.involved])
    warn_each(
        [*identification.design_doubts(likelihood), *memory_checks.doubts(likelihood, *best), flat]
    )
    tables: dict[str, pd.DataFrame | Callable[[], pd.DataFrame]] = {
        "rates": mle.rate_table(optimum, at, z),
        **mle.effect_tables(optimum, z),
        **mle.extra_tables(optimum, likelihood, z),
    }
    if "hidden" in entries[mle.ENTRY].tables():
        values = checks.hidden(likelihood, checks.changes_seen(likelihood), *best)
        tables["hidden"] = pd.DataFrame({"quantity": checks.HIDDEN, "value": values})
    if gaps := by_gap(likelihood, *best):
        tables["gaps"] = gaps[0].assign(trend_z=gaps[1])
    if not likelihood.visits.counted:
        tables["paths"] = partial(paths, likelihood, *(np.array([each]) for each in best))
    estimate = Estimate("mle", tables, optimum.value)
    estimate._terms = mle.fitted_terms(rates, entries[mle.ENTRY], likelihood, optimum, at)
    return estimate
