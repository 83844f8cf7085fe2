"""Whether the normal likelihood of the Kalman filter is good enough for these stocks.

The score of a right likelihood has mean zero at the true rates. So stocks are simulated from the
fitted rates, and the mean of their scores over its standard deviation is the bias in standard
errors: a parametric bootstrap.
"""

import numpy as np
import xarray as xr

from bayesdemog._utils.draws import some_draws
from bayesdemog.kind import Finding, RatesOf
from bayesdemog.kinds.stocks import kernel
from bayesdemog.kinds.stocks.likelihood import NO_START, StocksLikelihood
from bayesdemog.kinds.stocks.simulate import simulate_counts

REPLICATES = 100
# A bias of this many standard errors takes a 95% interval's coverage down to 92%.
MOST_BIAS = 0.5
# Births to a person between two counts, beyond which their variance is much too large.
MOST_BIRTHS = 1.5


def bias(likelihood: StocksLikelihood, rates: np.ndarray) -> np.ndarray:
    """The bias of each flow's level, in standard errors, at these rates."""
    rng, slopes = np.random.default_rng(0), []
    for _ in range(REPLICATES):
        replicate = likelihood.data_for(simulate_counts(likelihood, rates, rng))
        gradient = kernel.evaluate(rates, NO_START, replicate, True)[1]
        slopes.append((gradient * rates).reshape(-1, len(likelihood.cohorts.flows)).sum(axis=0))
    return np.mean(slopes, axis=0) / (np.std(slopes, axis=0) + 1e-3)


def findings(
    likelihood: StocksLikelihood, name: str, posterior: xr.Dataset, rates: RatesOf
) -> list[Finding]:
    """A failed finding if the normal form is used and is poor, and otherwise none."""
    if likelihood.data.scheme != kernel.FILTERED:
        return []
    cohorts, draws = likelihood.cohorts, rates(some_draws(posterior, 200))[0]
    centre = np.median(draws, axis=0)
    if cohorts.is_birth.any():
        births = likelihood.lifelines.average(centre.reshape(-1, len(cohorts.flows)))
        most = (births[:, cohorts.is_birth] * cohorts.lengths[:, None]).max()
        text = (
            f'In "{name}" a person has up to {most:.1f} births between two counts. Above '
            f"{MOST_BIRTHS}, the likelihood overstates their variance. Count more often."
        )
        return [Finding("fit", False, text)] if most > MOST_BIRTHS else []
    learnt = (np.ptp(draws, axis=0) > 0).reshape(-1, len(cohorts.flows)).any(axis=0)
    z = np.abs(bias(likelihood, centre)) * learnt
    if not z.max() > MOST_BIAS:
        return []
    text = (
        f'The counts in "{name}" are too small, or their `cv` too large, for a normal likelihood: '
        f"it biases {cohorts.informed[cohorts.flows[z.argmax()]].label} by about "
        f"{z.max():.1f} standard errors. Add up the cohorts into fewer, larger ones."
    )
    return [Finding("fit", False, text)]
