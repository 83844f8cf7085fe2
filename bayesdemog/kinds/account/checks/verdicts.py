"""Whether each source agrees with the account, by posterior predictive checks on its residuals.

A source fails if its residuals are too wide or lean one way, in all or in some group of its rows.
"""

import numpy as np
import xarray as xr
from scipy.special import chdtri

from bayesdemog.errors import plural
from bayesdemog.kind import Finding
from bayesdemog.kinds import misfit
from bayesdemog.kinds.account.density.plan import AccountPlan
from bayesdemog.kinds.account.results.sources import source_batches
from bayesdemog.kinds.account.structure.measure import Measurement
from bayesdemog.tables.table import describe_cell

MISFIT = 0.001  # the chance that a sound source's χ² is too high


def findings(name: str, plan: AccountPlan, draws: xr.Dataset) -> list[Finding]:
    """A finding for each noisy source, and one for the exact sources together."""
    sources = plan.system.noisy
    thinned = draws.isel(draw=slice(None, None, max(1, draws.sizes["draw"] // 100)))
    size = thinned.sizes["chain"] * thinned.sizes["draw"]
    # For each batch and source: its residuals, and the sums of its rows' means and variances.
    batches = [
        [(one.residuals().astype(np.float32), np.sum(one.moments(), axis=(1, 2))) for one in batch]
        for _, batch in source_batches(name, plan, thinned, sources)
    ]
    verdicts = []
    for (measurement, *_), *parts in zip(sources, *batches, strict=True):
        scores = np.concatenate([part[0] for part in parts], axis=1)
        margin = _furthest(measurement, scores, *np.sum([part[1] for part in parts], 0) / size)
        local = len(margin.cell) and abs(margin.z) > misfit.limit(margin.among * len(sources))
        verdicts.append(
            _margin_finding(measurement, margin) if local else _source_finding(measurement, scores)
        )
    if exact := len(plan.system.observed) - len(sources):
        text = f'Every draw of "{name}" matches its {plural(exact, "exact source")}.'
        verdicts.append(Finding("fit", True, text))
    return verdicts


def _furthest(
    measurement: Measurement, scores: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> misfit.Margin:
    """The level of a classification at which a source leans most.

    ``scores`` are its residuals over (chain, draw, row). The moments are means over the draws.
    """
    source = measurement.source
    drawn = mean + scores.mean(axis=(0, 1)) * np.sqrt(variance)
    counts = np.where(
        measurement.censoring.ranged, drawn.clip(measurement.floor), measurement.counts
    )
    residuals = misfit.Residuals(measurement.labels, counts, mean, variance)
    if source.model == "student-t":
        # The score of a Student-t's centre, scaled to variance one, is bounded.
        scores = scores * np.sqrt((source._df + 1) * (source._df + 3)) / (source._df + scores**2)
    if source.model in ("normal", "student-t", "rounded"):
        errors = scores.mean(axis=(0, 1), dtype=float)
        residuals = residuals._replace(variance=np.ones(len(mean)), errors=errors)
    return misfit.furthest(residuals)


def _margin_finding(measurement: Measurement, margin: misfit.Margin) -> Finding:
    return Finding(
        "fit",
        False,
        f'Source "{measurement.name}" has {margin.observed:,.0f} for '
        f"({describe_cell(margin.cell)}), where the account implies {margin.expected:,.0f}: "
        f"{abs(margin.z):.1f} standard deviations away. It or another source is off there. Check "
        "them, or let the `coverage` of the doubtful one be learnt, with terms that vary so.",
    )


def _source_finding(measurement: Measurement, scores: np.ndarray) -> Finding:
    """Under the data model, the scores of any one draw have mean zero and variance one."""
    source, size, centre = measurement.source, scores.shape[-1], scores.mean(axis=(0, 1))
    squares = scores.astype(float) ** 2
    if source.model == "student-t":
        squares = squares * (source._df + 1) / (source._df + squares)
    # Small counts have long tails, so no one row may decide the verdict on a large source.
    total = np.minimum(squares, 25).sum(axis=-1).mean()
    allowance = 1.0 if source.model in ("normal", "student-t") else 1.1
    lean = centre.sum() / np.sqrt(size)
    worst = int(np.abs(centre).argmax())
    text = (
        f'Source "{measurement.name}": the residuals of its {plural(size, "row")} have mean '
        f"{centre.mean():+.2f} and spread {np.sqrt(total / size):.2f}, where 0 and 1 are expected."
    )
    if total <= allowance * chdtri(size, MISFIT) and abs(lean) < 4:
        return Finding("fit", True, text)
    advice = "Let its `coverage` be learnt" if abs(lean) >= 4 else "Widen its errors"
    cell = describe_cell(measurement.labels.iloc[worst])
    text += (
        f" The worst is {measurement.table.place(worst)} ({cell}). {advice}, or check the others."
    )
    return Finding("fit", False, text)
