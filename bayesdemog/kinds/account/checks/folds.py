"""Cross-validation of an account, whose unit is one row of a source.

Arrays over rows have every source's rows in turn. Those over units leave out each population
source's first date: the opening population has a flat prior, so its first count is conditioned on.
"""

import warnings
from dataclasses import replace

import numpy as np
import scipy
import xarray as xr

from bayesdemog._utils.draws import log_mean_exp
from bayesdemog.errors import DataWarning
from bayesdemog.kind import Units
from bayesdemog.kinds.account.checks.sources import check
from bayesdemog.kinds.account.density.initial_estimate import InitialEstimate
from bayesdemog.kinds.account.density.plan import AccountPlan
from bayesdemog.kinds.account.density.system import System
from bayesdemog.kinds.account.results.sources import log_likelihood, source_batches

# The share of the variance between draws that is moved into the kernel around each of them.
SMOOTHED = 0.3
LEAST_SD = 0.1
FAR = 1e12  # stands for the open end of a range


def _rows(plan: AccountPlan) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row is a unit, and the time at which it ends."""
    is_unit, ends = [], []
    for measurement, *_ in plan.system.observed:
        time = measurement.labels["time"].to_numpy(dtype=float)
        is_unit.append((time > time.min()) | (measurement.source.measures != "population"))
        ends.append(time + measurement.span)
    return np.concatenate(is_unit), np.concatenate(ends)


def units(plan: AccountPlan) -> Units:
    is_unit, ends = _rows(plan)
    return Units("source cell", np.ones(is_unit.sum()), ends[is_unit])


def pointwise(name: str, plan: AccountPlan, draws: xr.Dataset) -> np.ndarray:
    """The log-likelihood given the account, over (chain, draw, unit). It is NaN for exact rows."""
    noisy = np.concatenate(
        [
            np.full(len(rows.lower), rows.source.model != "exact")
            for rows, *_ in plan.system.observed
        ]
    )
    values = np.full((draws.sizes["chain"], draws.sizes["draw"], len(noisy)), np.nan, np.float32)
    if noisy.any():
        values[..., noisy] = log_likelihood(name, plan, draws)[name].values
    return values[..., _rows(plan)[0]]


def without(plan: AccountPlan, held: np.ndarray, after: float) -> AccountPlan:
    """The same terms and cells, without the ``held`` units, or other rows that end ``after``."""
    is_unit, ends = _rows(plan)
    kept, sources = ~(ends > after + 1e-9) | np.isinf(after), plan.system.observed
    kept[is_unit] = ~held
    parts = np.split(kept, np.cumsum([len(observed.cells) for observed in sources])[:-1])
    rows = {seen.name: part for (seen, *_), part in zip(sources, parts, strict=True)}
    left = [seen.only(rows[seen.name]) for seen, *_ in sources]
    system = System(plan.network, left, plan.population is not None)
    # Rows that share people already say which of the predictor's rows they read.
    shared = {each.name for each in left if each.thinning}
    coverages = {
        key: predictor if key in shared else replace(predictor, rows=np.flatnonzero(rows[key]))
        for key, predictor in plan.coverages.items()
    }
    fewer = replace(plan, system=system, estimate=InitialEstimate(system), coverages=coverages)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        check(fewer)
    return fewer


def predict(name: str, plan: AccountPlan, draws: xr.Dataset) -> np.ndarray:
    """Each unit's log predictive density, from the draws of a fold that left it out.

    That is the mean likelihood over the draws, where the source is vaguer than they are. A sharper
    source would hit few draws or none. There each draw is widened into a kernel, and all are
    shrunk towards their mean so that the mixture keeps its variance (Liu and West 2001).
    """
    sources, parts = plan.system.observed, []
    batches = [
        [source.moments() for source in batch]
        for _, batch in source_batches(name, plan, draws, sources)
    ]
    for (measurement, *_), *moments in zip(sources, *batches, strict=True):
        mean, noise = np.concatenate(moments, axis=2)
        source, centre, doubt = measurement.source, mean.mean((0, 1)), mean.var((0, 1))
        noise = noise * (source.model != "exact")
        lower, upper = measurement.floor.clip(-FAR), measurement.upper.clip(max=FAR)
        gap = np.abs((lower + upper) / 2 - centre - np.sqrt(1 - SMOOTHED) * (mean - centre))
        sd = np.sqrt(noise + SMOOTHED * doubt).clip(LEAST_SD)
        kernel = scipy.stats.t(source._df) if source.model == "student-t" else scipy.stats.norm
        # A count rounded to base 3 stands for three whole numbers.
        half = np.where(lower < upper, upper - lower + 1, measurement.censoring.base) / 2
        near, far = kernel.logsf((gap - half) / sd), kernel.logsf((gap + half) / sd)
        smoothed = log_mean_exp(near + np.log(-np.expm1(far - near)))
        parts.append(np.where(doubt >= noise.mean((0, 1)), smoothed, np.nan))
    smoothed = np.concatenate(parts)[_rows(plan)[0]]
    plain = log_mean_exp(np.nan_to_num(pointwise(name, plan, draws), neginf=-1e30))
    return np.where(np.isnan(smoothed), plain, smoothed)
