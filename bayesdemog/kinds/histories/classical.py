"""The maximum-likelihood estimate from histories, with its checks."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdemog.errors import warn_each
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.kind import bind_entries
from bayesdemog.kinds.histories import checks, identification, mle
from bayesdemog.rates.rates import Rates

if TYPE_CHECKING:
    from bayesdemog.kinds.histories.data import Histories


def maximum_likelihood(
    data: "Histories", rates: Rates, at: dict[str, float] | None = None, interval: float = 0.95
) -> Estimate:
    """The estimate of Kalbfleisch and Lawless (1985), as msm gives it, for validated ``data``.

    ``at`` has the covariates at which to show the rates.
    """
    z, (entries, design) = mle.quantile(interval), bind_entries(rates, {mle.ENTRY: data})
    likelihood, counts = entries[mle.ENTRY]._bound, data._checked.counts
    problem, optimum = mle.maximise(design, likelihood, counts if data.weights else None)
    best = problem.split(optimum.point)
    ridge, (levels, shifts) = identification.Ridge(likelihood), problem.levels(optimum)
    if flat := ridge.sentence(np.isnan(optimum.error(levels))):
        # At the end of a ridge, the curvature alone would give some members an interval.
        optimum = optimum.unbounded(shifts[:, ridge.involved])
    warn_each([*identification.design_doubts(likelihood), flat])
    tables = {
        "rates": mle.rate_table(optimum, at, z),
        **mle.effect_tables(optimum, z),
        **mle.share_tables(optimum, likelihood.shares, z),
    }
    if "hidden" in entries[mle.ENTRY].tables():
        values = checks.hidden(likelihood, checks.changes_seen(likelihood), *best)
        tables["hidden"] = pd.DataFrame({"quantity": checks.HIDDEN, "value": values})
    if gaps := checks.by_gap(likelihood, best[0]):
        tables["gaps"] = gaps[0].assign(trend_z=gaps[1])
    return Estimate("mle", tables, optimum.value)
