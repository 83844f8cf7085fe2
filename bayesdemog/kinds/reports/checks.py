"""The verdict on reports: whether they scatter round their means as their noise implies."""

from collections.abc import Mapping

import numpy as np
import scipy
import xarray as xr

from bayesdemog._utils.draws import some_draws
from bayesdemog._utils.spec import variable
from bayesdemog.errors import plural
from bayesdemog.kind import Finding, RatesOf
from bayesdemog.kinds import misfit
from bayesdemog.kinds.reports import kernel, noise
from bayesdemog.kinds.reports.likelihood import Means, ReportsLikelihood
from bayesdemog.tables.table import Table

DRAWS = 50
MOST_SCATTER = 0.4  # above this, the copula's normal scores are too far from normal


def findings(
    likelihood: ReportsLikelihood,
    tables: Mapping[str, Table],
    name: str,
    posterior: xr.Dataset,
    rates: RatesOf,
) -> list[Finding]:
    """On the sums of the reports' errors by each column, and on single reports that are far out."""

    def moments(means: Means) -> np.ndarray:
        flows, reports, variances = likelihood.arguments(means)
        flows = np.repeat(flows, np.diff(likelihood.data.first))
        given = zip(flows, reports, variances[likelihood.data.reporter], strict=True)
        a = np.array([kernel.spread(flow, mean, variances[0], own)[0] for flow, mean, own in given])
        shared = reports**2 * (variances[0] + 1 / flows) / (reports + a * reports**2 + kernel.WHOLE)
        return np.stack([reports, a, shared])

    mean, a, shared = likelihood.each_draw(name, some_draws(posterior, DRAWS), rates, moments).mean(
        axis=(0, 1)
    )
    readings, count = likelihood.readings, likelihood.data.counts
    law = scipy.stats.nbinom(1 / a, 1 / (1 + a * mean))
    below, above = law.cdf(count), law.sf(count - 1)
    tail = (np.minimum(below, above) - law.pmf(count) / 2).clip(1e-300, 0.5)
    scores = scipy.special.ndtri(tail) * np.where(below < above, 1, -1)
    # A flow's second report is judged by what its first does not explain.
    second = likelihood.data.first[:-1][np.diff(likelihood.data.first) == 2] + 1
    rho, errors = np.sqrt(shared[second] * shared[second - 1]), scores.copy()
    errors[second] = (scores[second] - rho * scores[second - 1]) / np.sqrt(1 - rho**2)
    labels = readings.reading_labels(readings.counted)
    residuals = misfit.Residuals(labels, count, mean, np.ones(len(count)), errors)
    advice = {"reporter": "If its way of counting changed, give those periods another class."}
    found = [misfit.by_classification(name, residuals, "reported moves", advice)]

    if (far := np.minimum(below, above) < misfit.FALSE_ALARM / 2 / len(count)).any():
        worst = int(np.minimum(below, above).argmin())
        side, row = readings.rows[["side", "row"]].iloc[readings.counted[worst]]
        text = (
            f'"{name}" has {plural(far.sum(), "report")} further out than any noise allows. The '
            f"furthest is at {tables[side].place(row)}: {count[worst]:,.0f}, where the rates imply "
            f"{mean[worst]:,.0f}. Check those, and empty any that are wrong, or give them a class "
            "of noise of their own."
        )
        found.append(Finding("fit", False, text))
    scatter = float(np.exp(posterior[variable(name, noise.SCATTER)].median()))
    if len(second) and scatter > MOST_SCATTER:
        text = (
            f'The true flows in "{name}" scatter by {scatter:.0%} round the terms. Above '
            f"{MOST_SCATTER:.0%}, the joint density of two reports is rough, and the intervals may "
            "be wrong. Add terms that follow the flows, such as Pooled() for each direction."
        )
        found.append(Finding("fit", False, text))
    return found
