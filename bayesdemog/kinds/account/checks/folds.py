"""An account one source cell at a time: leaving some out, and predicting them."""

import copy
import warnings

import numpy as np
import scipy
import xarray as xr

from bayesdemog.errors import DataWarning
from bayesdemog.kind import Units, log_mean_exp
from bayesdemog.kinds.account.checks import verdicts
from bayesdemog.kinds.account.checks.sources import check
from bayesdemog.kinds.account.density.initial_estimate import InitialEstimate
from bayesdemog.kinds.account.density.plan import AccountPlan
from bayesdemog.kinds.account.density.system import ObservedSource, System
from bayesdemog.kinds.account.structure.source import DEFAULT_DF

# The share of the variance between draws that is moved into the kernel around each of them.
SMOOTHED = 0.3
LEAST_SD = 0.1
FAR = 1e12  # stands for the open end of a range


def _predicted(observed: ObservedSource) -> np.ndarray:
    """The opening population has a flat prior, so each source's first count of it is given."""
    time = observed.measurement.labels["time"].to_numpy(dtype=float)
    return (time > time.min()) | (observed.measurement.source.measures != "population")


def _unit_rows(plan: AccountPlan) -> np.ndarray:
    return np.concatenate([_predicted(observed) for observed in plan.system.observed])


def _ends(plan: AccountPlan) -> np.ndarray:
    sources = [observed.measurement for observed in plan.system.observed]
    return np.concatenate(
        [
            measurement.labels["time"].to_numpy(dtype=float) + measurement.span
            for measurement in sources
        ]
    )


def units(plan: AccountPlan) -> Units:
    ends = _ends(plan)[_unit_rows(plan)]
    return Units("source cell", np.ones(len(ends)), ends)


def _by_row(name: str, plan: AccountPlan, draws: xr.Dataset) -> np.ndarray:
    """Every row's log-likelihood given the account. An exact row has none."""
    noisy = [observed.measurement.source.model != "exact" for observed in plan.system.observed]
    noisy = np.repeat(noisy, [len(observed.cells) for observed in plan.system.observed])  # type: ignore[assignment]
    values = np.full((draws.sizes["chain"], draws.sizes["draw"], len(noisy)), np.nan, np.float32)
    for rows in verdicts.log_likelihood(name, plan, draws).values():
        values[..., noisy] = rows.values
    return values


def pointwise(name: str, plan: AccountPlan, draws: xr.Dataset) -> np.ndarray:
    return _by_row(name, plan, draws)[..., _unit_rows(plan)]


def without(
    plan: AccountPlan, held: np.ndarray, after: float, moves: tuple[str, ...]
) -> AccountPlan:
    """The same terms and cells, with fewer rows in the sources."""
    kept, observed = ~(_ends(plan) > after + 1e-9) | np.isinf(after), plan.system.observed
    kept[_unit_rows(plan)] = ~held
    ends = np.cumsum([len(source.cells) for source in observed])[:-1]
    rows = dict(
        zip((source.measurement.name for source in observed), np.split(kept, ends), strict=True)
    )
    left = [source.measurement for source in observed]
    fewer = copy.copy(plan)
    for key in ("first_account", "lattice"):
        vars(fewer).pop(key, None)
    left = [measurement.only(rows[measurement.name]) for measurement in left]
    fewer.system = System(plan.network, left, plan.population is not None)
    fewer.estimate, fewer.coverages = InitialEstimate(fewer.system), {}
    for key, predictor in plan.coverages.items():
        fewer.coverages[key] = copy.copy(predictor)
        fewer.coverages[key].rows = np.flatnonzero(rows[key])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        check(fewer, moves)
    return fewer


def predict(name: str, plan: AccountPlan, draws: xr.Dataset) -> np.ndarray:
    """The mean likelihood over the draws, where the source is vaguer than they are.

    A sharper source would hit few draws or none. There each draw is widened into a kernel, and
    all are pulled together so that the mixture keeps its variance.
    """
    sources = plan.system.observed
    batches = [seen for _, seen in verdicts.source_batches(name, plan, draws, sources)]
    parts = []
    for observed, *seen in zip(sources, *batches, strict=True):
        whole = verdicts.SourceDraws(
            *(np.concatenate(part, axis=1) for part in zip(*seen, strict=True))
        )
        mean, noise = verdicts.mean_and_variance(observed, whole)
        source, centre, doubt = observed.measurement.source, mean.mean((0, 1)), mean.var((0, 1))
        noise = noise * (source.model != "exact")
        lower, upper = (
            observed.measurement.floor.clip(-FAR),
            observed.measurement.upper.clip(max=FAR),
        )
        gap = np.abs((lower + upper) / 2 - centre - np.sqrt(1 - SMOOTHED) * (mean - centre))
        sd = np.sqrt(noise + SMOOTHED * doubt).clip(LEAST_SD)
        curve = (
            scipy.stats.t(source.df or DEFAULT_DF)
            if source.model == "student-t"
            else scipy.stats.norm
        )
        # A count rounded to base 3 stands for three whole numbers.
        half = np.where(lower < upper, upper - lower + 1, observed.measurement.censoring.base) / 2
        near, far = curve.logsf((gap - half) / sd), curve.logsf((gap + half) / sd)
        smoothed = log_mean_exp(near + np.log(-np.expm1(far - near)))
        parts.append(np.where(doubt >= noise.mean((0, 1)), smoothed, np.nan))
    smoothed = np.concatenate(parts)
    plain = log_mean_exp(np.nan_to_num(_by_row(name, plan, draws), neginf=-1e30))
    return np.where(np.isnan(smoothed), plain, smoothed)[_unit_rows(plan)]
