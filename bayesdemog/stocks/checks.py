"""Whether the rates fit the stocks, and which rates the stocks can tell apart."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import chdtri

from bayesdemog.errors import listing, plural
from bayesdemog.kind import Finding, RatesOf, in_batches, thinned
from bayesdemog.spec import variable
from bayesdemog.states import flows_of
from bayesdemog.stocks.likelihood import Likelihood

# A rate is not identified if, with this sd on every direction that the terms allow, the stocks
# leave its log an sd above UNIDENTIFIED.
VAGUE, UNIDENTIFIED = 10.0, 1.0
# Beside other data, it must also have a posterior sd above this.
UNSETTLED = 0.15
STEP = 1e-5


def each_draw(
    likelihood: Likelihood, name: str, posterior: xr.Dataset, rates: RatesOf
) -> Iterator[tuple[tuple[int, int], np.ndarray, np.ndarray | None]]:
    """Each draw's place, its rates and, for samples, the shares at each cohort's start."""
    done, key = 0, variable(name, "start")
    for batch in in_batches(posterior, len(likelihood.lifelines) * len(likelihood.cohorts.flows)):
        values = rates(batch)
        start = batch[key].transpose("chain", "draw", ...).values if key in batch else None
        for chain, draw in np.ndindex(values.shape[:2]):
            own = None if start is None else start[chain, draw]
            yield (chain, done + draw), values[chain, draw], own
        done += values.shape[1]


def fit(likelihood: Likelihood, name: str, posterior: xr.Dataset, rates: RatesOf) -> Finding:
    cohorts = likelihood.cohorts
    draws = each_draw(likelihood, name, thinned(posterior), rates)
    deviance = np.mean([likelihood.pointwise(*draw)[1] for _, *draw in draws], axis=0)  # type: ignore[arg-type]
    tied = cohorts.shares_only or not (cohorts.leaks or cohorts.is_birth.any() or cohorts.cv.any())
    cells = len(deviance) * (cohorts.size - tied)
    summary = f"deviance {deviance.sum():,.1f} on {plural(cells, 'free count')}"
    # A small count's expected deviance is at most 1.16.
    if cells == 0 or deviance.sum() <= chdtri(1.16 * cells, 0.001):
        return Finding("fit", True, f'The rates fit "{name}" ({summary}).')
    text = (
        f'The stocks in "{name}" vary more than the terms allow ({summary}), most of all at '
        f"{cohorts.at(likelihood.observed[deviance.argmax()])}. The intervals are too narrow. Let "
        "the terms vary by age or time, or give a `cv`."
    )
    return Finding("fit", False, text)


def identification(
    likelihood: Likelihood, name: str, posterior: xr.Dataset, rates: RatesOf, alone: bool
) -> Finding:
    """The draws span what the terms allow. Within that, see what leaves the stocks unchanged.

    A variance ratio misses this: one equation in two rates can shrink the variance of both.
    """
    cohorts = likelihood.cohorts
    logs = np.log(rates(posterior))
    logs = logs.reshape(-1, logs.shape[-1])
    # Where a return flow is small, its opposite looks fixed. So look where it is large.
    centre = np.quantile(logs, 0.95, axis=0)
    sample = logs[:: max(1, len(logs) // (2 * len(centre) + 20))]
    _, values, span = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)
    span = span[values > max(1e-7 * values[0], 1e-9)]
    if len(span) >= len(np.unique(sample, axis=0)) - 1:
        span = np.eye(len(centre))[logs.std(axis=0) > 1e-9]

    mean, variance = likelihood.expected(np.exp(centre))
    slopes = np.zeros((len(span), mean.size))
    for k, direction in enumerate(span):
        moved = likelihood.expected(np.exp(centre + STEP * direction))[0]
        slopes[k] = ((moved - mean) / np.sqrt(variance + 1e-300)).ravel() / STEP
    information, axes = np.linalg.eigh(slopes @ slopes.T)
    # A direction that many cells share moves each of them only a little.
    leverage = (span**2).sum(axis=0).max(initial=1e-300)
    spread = (axes.T @ span) ** 2 / (information.clip(0) + leverage / VAGUE**2)[:, None]
    loose = np.sqrt(spread.sum(axis=0)) > UNIDENTIFIED
    if not alone:
        loose &= logs.std(axis=0) > UNSETTLED

    flows = np.array([flows_of(cohorts.states)[k].label for k in cohorts.flows])
    loose, varied = (own.reshape(-1, len(flows)) for own in (loose, logs.std(axis=0) > 1e-9))
    if not loose.any():
        whose = "identify the rates" if alone else "and the other data identify the rates"
        return Finding("identification", True, f'Given the terms, the stocks in "{name}" {whose}.')
    settled = varied.any(axis=0) & ~loose.any(axis=0)
    text = (
        f'The stocks in "{name}" show only net changes, so {loose.sum():,} of '
        f"{plural(varied.sum(), 'rate')} are not identified ({listing(flows[loose.any(axis=0)])}). "
        "Their level comes from the standard, if there is one, and from the prior."
    )
    if settled.any():
        text += f" The stocks do identify {listing(flows[settled])}."
    return Finding("identification", False, text)
