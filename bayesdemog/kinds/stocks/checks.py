"""The verdict on stocks: whether the rates fit and are identified, and the likelihood suits."""

import numpy as np
import xarray as xr

from bayesdemog._utils.draws import some_draws, thinned
from bayesdemog.errors import listing, plural
from bayesdemog.kind import UNCHECKED, Finding, RatesOf
from bayesdemog.kinds import misfit
from bayesdemog.kinds.stocks import kernel
from bayesdemog.kinds.stocks.likelihood import NO_START, StocksLikelihood
from bayesdemog.kinds.stocks.simulate import simulate_counts
from bayesdemog.tables.table import describe_cell

# A rate is not identified if, with this sd on every direction that the terms allow, the stocks
# leave its log an sd above UNIDENTIFIED.
VAGUE, UNIDENTIFIED = 10.0, 1.0
# Beside other data, it must also have a posterior sd above this.
UNSETTLED = 0.15
STEP, CURVE_STEP = 1e-5, 1e-2  # in a log rate, for first and second differences
CUSHION = 10.0  # added to a score's variance, since that of a few rare moves has a long tail
FAMILY = "::moves"  # the column that says which moves a score is for
REPLICATES = 100
# A bias of this many standard errors takes a 95% interval's coverage down to 92%.
MOST_BIAS = 0.5
# Births to a person between two counts, beyond which their variance is much too large.
MOST_BIRTHS = 1.5


def fit(likelihood: StocksLikelihood, name: str, posterior: xr.Dataset, rates: RatesOf) -> Finding:
    """Whether the posterior mean of the deviance is within its limit for the free counts."""
    cohorts = likelihood.cohorts
    draws = likelihood.each_draw(name, thinned(posterior), rates, likelihood.pointwise)
    deviance = draws[:, :, 1].mean(axis=(0, 1))
    tied = cohorts.shares_only or not (cohorts.leaks or cohorts.is_birth.any() or cohorts.cv.any())
    cells = len(deviance) * (cohorts.size - tied)
    summary = f"deviance {deviance.sum():,.1f} on {plural(cells, 'free count')}"
    if cells == 0:
        return Finding("fit", True, f'{UNCHECKED}no count in "{name}" is free to misfit.')
    if deviance.sum() <= misfit.deviance_limit(cells):
        return Finding("fit", True, f'The rates fit "{name}" ({summary}).')
    text = (
        f'The stocks in "{name}" vary more than the terms allow ({summary}), most of all at '
        f"{cohorts.at(cohorts.observed[deviance.argmax()])}. The intervals are too narrow. Let "
        "the terms vary by age or time, or give a `cv`."
    )
    return Finding("fit", False, text)


def by_classification(
    likelihood: StocksLikelihood, name: str, posterior: xr.Dataset, rates: RatesOf
) -> list[Finding]:
    """Score tests, at each level of each column, for a factor on the moves into or out of a state.

    The score and its variance are central differences of each node's log-likelihood in the log of
    that factor. A stock's term is conditional on the stocks before it, so the scores are
    uncorrelated.
    """
    cohorts = likelihood.cohorts
    # A change is labelled by the stock from which it starts.
    leg = np.minimum(cohorts.legs[cohorts.observed], len(cohorts.parent) - 1)
    nodes = cohorts.labels.iloc[cohorts.parent[leg]].reset_index(drop=True)
    if not (nodes.nunique() > 1).any():
        return []
    families: dict[tuple[bool, ...], str] = {}
    for side, word in (("origin", "out of"), ("destination", "into")):
        ends = np.array([getattr(flow, side) for flow in cohorts.informed.values()])
        for state in filter(None, dict.fromkeys(ends)):
            families.setdefault(tuple(ends == state), f'{word} "{state}"')

    def differences(values: np.ndarray, *start: np.ndarray) -> np.ndarray:
        """Each node's slope and curvature, over (2, family, node)."""
        factors = np.exp(CURVE_STEP * np.array([np.resize(k, len(values)) for k in families]))
        up, down = (
            np.array([likelihood.pointwise(moved, *start)[0] for moved in values * factors**sign])
            for sign in (1, -1)
        )
        bend = np.abs(up + down - 2 * likelihood.pointwise(values, *start)[0])
        return np.stack([(up - down) / (2 * CURVE_STEP), bend / CURVE_STEP**2])

    few = some_draws(posterior, misfit.DRAWS)
    slopes, curvatures = likelihood.each_draw(name, few, rates, differences).mean(axis=(0, 1))
    family, node = np.indices(slopes.shape).reshape(2, -1)
    labels = nodes.iloc[node].assign(**{FAMILY: np.array([*families.values()])[family]})
    score, information = np.nan_to_num(slopes.ravel()), np.nan_to_num(curvatures.ravel())
    residuals = misfit.Residuals(labels, score, information, information, score)
    worst = misfit.furthest(residuals, [FAMILY], cushion=CUSHION)
    if abs(worst.z) <= misfit.limit(worst.among):
        by = ", ".join(nodes.columns[nodes.nunique() > 1])
        return [Finding("fit", True, f'The stocks in "{name}" change as the rates imply, by {by}.')]
    cell = worst.cell.drop(FAMILY)
    text = (
        f'The stocks in "{name}"{f" for ({describe_cell(cell)})" * bool(len(cell))} call for '
        f"{'more' if worst.z > 0 else 'fewer'} moves {worst.cell[FAMILY]} than the terms give, by "
        f"{abs(worst.z):.1f} standard deviations. {misfit.usual_advice(*cell.index)}"
    )
    return [Finding("fit", False, text)]


def identification(
    likelihood: StocksLikelihood, name: str, posterior: xr.Dataset, rates: RatesOf, alone: bool
) -> Finding:
    """Which rates can change, in a way that the terms allow, and leave the stocks as they are.

    The draws of the log rates span what the terms allow. Along each direction of that span, take
    the slopes J of the expected stocks, in their standard deviations. JJᵀ is the Fisher
    information, and with a vague prior it gives each log rate a standard deviation. The ratio of
    posterior to prior variance would miss this, since one equation in two rates can shrink the
    variance of both. ``alone`` says that the model has no other data.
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

    flows = np.array([flow.label for flow in cohorts.informed.values()])
    loose, varied = (mask.reshape(-1, len(flows)) for mask in (loose, logs.std(axis=0) > 1e-9))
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


def bias(likelihood: StocksLikelihood, rates: np.ndarray) -> np.ndarray:
    """The bias of each flow's level, in standard errors, at these rates.

    This is a parametric bootstrap of the Kalman filter's normal likelihood. The score of a right
    likelihood has mean zero at the true rates. So stocks are simulated from these rates, and the
    result is the mean of their scores over its standard deviation.
    """
    rng, slopes = np.random.default_rng(0), []
    for _ in range(REPLICATES):
        replicate = likelihood.data_for(simulate_counts(likelihood, rates, rng))
        gradient = kernel.evaluate(rates, NO_START, replicate, True)[1]
        slopes.append((gradient * rates).reshape(-1, len(likelihood.cohorts.flows)).sum(axis=0))
    return np.mean(slopes, axis=0) / (np.std(slopes, axis=0) + 1e-3)


def normality(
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
