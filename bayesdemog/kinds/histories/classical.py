"""The maximum-likelihood estimate from histories, with its checks."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdemog.errors import warn
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.kind import bind
from bayesdemog.kinds.histories import checks, identification, mle
from bayesdemog.rates.rates import Rates

if TYPE_CHECKING:
    from bayesdemog.kinds.histories.data import Histories


def maximum_likelihood(
    data: "Histories", rates: Rates, at: dict[str, float] | None = None, interval: float = 0.95
) -> Estimate:
    z, design = mle.quantile(interval), bind(rates, {mle.ENTRY: data})
    likelihood = data._likelihood
    problem, optimum = mle.maximise(design, likelihood, data._counts if data.weights else None)
    best = problem.split(optimum.point)
    ridge, (levels, shifts) = (
        identification.Ridge(likelihood, data._states),
        problem.levels(optimum),
    )
    flat = ridge.sentence(np.isnan(optimum.error(levels)))
    if flat:
        # At the end of a ridge, the curvature alone would give some members an interval.
        optimum = optimum.unbounded(shifts[:, ridge.involved])
    for doubt in filter(None, [*data._doubts(), flat]):
        warn(doubt)
    tables = {"rates": mle.rate_table(optimum, at, z), **mle.effect_tables(optimum, z)}
    tables |= mle.share_tables(optimum, likelihood.shares, z)
    if "hidden" in data.tables():
        values = checks.hidden(likelihood, checks.changes_seen(likelihood), *best)
        tables["hidden"] = pd.DataFrame({"quantity": checks.HIDDEN, "value": values})
    if gaps := checks.by_gap(likelihood, best[0], len(data._states.names)):
        tables["gaps"] = gaps[0].assign(trend_z=gaps[1])
    return Estimate("mle", tables, optimum.value)
