"""The verdict on stocks: whether the rates fit and are identified, and the likelihood suits."""

import numpy as np
import xarray as xr

from bayesdemog._utils.draws import some_draws, thinned
from bayesdemog.errors import listing, plural
from bayesdemog.kind import UNCHECKED, Finding, Misfit, RatesOf
from bayesdemog.kinds import misfit
from bayesdemog.kinds.population import NO_SCORES
from bayesdemog.kinds.stocks import kernel
from bayesdemog.kinds.stocks.likelihood import NO_START, StocksLikelihood
from bayesdemog.kinds.stocks.simulate import simulate_counts
from bayesdemog.rates.design import Design
from bayesdemog.tables.table import describe_cell

# A rate is not identified if, with this sd on every direction that the terms allow, the stocks
# leave its log an sd above UNIDENTIFIED.
VAGUE, UNIDENTIFIED = 10.0, 1.0
# Beside other data, it must also have a posterior sd above this.
UNSETTLED = 0.15
# Nothing fixes its level if the terms' own prior leaves its log an sd above this too.
VAGUE_LEFT = 1.0
MOST_SPANNED, PRIOR_DRAWS = 3000, 400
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
        factors = np.ones((len(families), len(values)))
        own = likelihood.selection.own
        factors[:, :own] = np.exp(CURVE_STEP * np.array([np.resize(k, own) for k in families]))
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
    # A score is no count, so only how far out it lies is known.
    sums = tuple(each._replace(observed=np.nan, expected=np.nan) for each in worst.beyond)
    return [Misfit.of(text, f'changes of the stocks in "{name}"', sums)]


def _slopes(
    likelihood: StocksLikelihood, logs: np.ndarray, centre: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The span of draws of the log rates, and the expected stocks' slopes on it, in sds."""
    sample = logs[:: max(1, len(logs) // (2 * len(centre) + 20))]
    _, values, span = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)
    span = span[values > max(1e-7 * values[0], 1e-9)]
    if len(span) >= len(np.unique(sample, axis=0)) - 1:
        span = np.eye(len(centre))[logs.std(axis=0) > 1e-9]

    mean, variance = likelihood.expected(np.exp(centre), scores)
    slopes = np.zeros((len(span), mean.size))
    for k, direction in enumerate(span):
        moved = likelihood.expected(np.exp(centre + STEP * direction), scores)[0]
        slopes[k] = ((moved - mean) / np.sqrt(variance + 1e-300)).ravel() / STEP
    return span, slopes


def _loose(span: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Which rates can change, in a way that the terms allow, and leave the stocks as they are.

    With J the slopes, JJᵀ is the Fisher information, and with a vague prior it gives each log rate
    a standard deviation. The ratio of posterior to prior variance would miss this, since one
    equation in two rates can shrink the variance of both.
    """
    information, axes = np.linalg.eigh(slopes @ slopes.T)
    # A direction that many cells share moves each of them only a little.
    leverage = (span**2).sum(axis=0).max(initial=1e-300)
    spread = (axes.T @ span) ** 2 / (information.clip(0) + leverage / VAGUE**2)[:, None]
    return np.sqrt(spread.sum(axis=0)) > UNIDENTIFIED


def _net_changes(
    likelihood: StocksLikelihood, name: str, loose: np.ndarray, logs: np.ndarray
) -> tuple[str, str]:
    """A sentence on the ``loose`` rates, and one on any flows that have none."""
    flows, own = (
        np.array([f.label for f in likelihood.cohorts.informed.values()]),
        likelihood.selection.own,
    )
    loose, varied = (k[:own].reshape(-1, len(flows)) for k in (loose, logs.std(axis=0) > 1e-9))
    settled = varied.any(axis=0) & ~loose.any(axis=0)
    return (
        f'The stocks in "{name}" show only net changes, so {loose.sum():,} of '
        f"{plural(varied.sum(), 'rate')} are not identified ({listing(flows[loose.any(axis=0)])}).",
        f" The stocks do identify {listing(flows[settled])}." * bool(settled.any()),
    )


def identification(
    likelihood: StocksLikelihood, name: str, posterior: xr.Dataset, rates: RatesOf, alone: bool
) -> Finding:
    """The draws span what the terms allow. ``alone`` says that the model has no other data.

    Very many rates are judged by their posterior sds.
    """
    many = len(likelihood.cells.crude) > MOST_SPANNED
    logs = np.log(rates(some_draws(posterior, 200) if many else posterior))
    logs, scores = logs.reshape(-1, logs.shape[-1]), likelihood.memory.values(posterior)
    if many:
        loose = logs.std(axis=0) > UNIDENTIFIED
    else:
        # Where a return flow is small, its opposite looks fixed. So look where it is large.
        centre = np.quantile(logs, 0.95, axis=0)
        loose = _loose(*_slopes(likelihood, logs, centre, scores.mean(axis=(0, 1))))
    if not alone:
        loose &= logs.std(axis=0) > UNSETTLED
    if not loose[: likelihood.selection.own].any():
        whose = "identify the rates" if alone else "and the other data identify the rates"
        return Finding("identification", True, f'Given the terms, the stocks in "{name}" {whose}.')
    unsettled, settled = _net_changes(likelihood, name, loose, logs)
    source = "Their level comes from the standard, if there is one, and from the prior."
    return Finding("identification", False, f"{unsettled} {source}{settled}")


def before_sampling(likelihood: StocksLikelihood, name: str, design: Design) -> list[Finding]:
    """The same from draws of the prior, for stocks alone. It fails if that prior is vague too."""
    slots, advice = len(likelihood.cells.crude), "a standard as an Offset, or some counted flows"
    if slots > MOST_SPANNED:
        text = (
            f'"{name}" has too many rates to tell beforehand which are identified. Stocks show '
            f"only net changes, so the level of the flows needs {advice}."
        )
        return [Finding("identification", False, text)]
    prior = design.draw_prior(np.random.default_rng(0), 1, 2 * slots + PRIOR_DRAWS)
    with np.errstate(all="ignore"):
        logs = np.log(design.entry_rates(prior, name)[0]).clip(-700, 700)
    span, slopes = _slopes(likelihood, logs, np.median(logs, axis=0), likelihood.memory.prior.mean)
    if (
        not np.isfinite(slopes).all()
        or not (loose := _loose(span, slopes))[: likelihood.selection.own].any()
    ):
        return []
    # What is left of the prior's draws once the stocks are known, by linear regression.
    changes = logs - logs.mean(axis=0)
    stocks = changes @ span.T @ slopes
    gain = np.linalg.solve(
        stocks.T @ stocks + len(logs) * np.eye(stocks.shape[1]), stocks.T @ changes
    )
    vague = (np.median(np.abs(changes - stocks @ gain), axis=0) > 0.675 * VAGUE_LEFT)[loose].any()
    unsettled, settled = _net_changes(likelihood, name, loose, logs)
    source = (
        f"Nothing fixes their level, so it will be the prior's. Give {advice}."
        if vague
        else "Their level will come from the standard or the stated priors."
    )
    return [Finding("identification", not vague, f"{unsettled} {source}{settled}")]


def bias(
    likelihood: StocksLikelihood, rates: np.ndarray, scores: np.ndarray = NO_SCORES
) -> np.ndarray:
    """The bias of each flow's level, in standard errors, at these rates.

    This is a parametric bootstrap of the Kalman filter's normal likelihood. The score of a right
    likelihood has mean zero at the true rates. So stocks are simulated from these rates, and the
    result is the mean of their scores over its standard deviation.
    """
    rng, slopes, flows = np.random.default_rng(0), [], len(likelihood.cohorts.flows)
    function, parameters = likelihood.call(rates, NO_START, scores, np)
    given = [np.array(each, order="C") for each in parameters.values()]
    changes = given[0].reshape(-1, flows)
    if likelihood.memory:
        factors = np.ones((flows, len(rates)))
        factors[:, : likelihood.selection.own] += STEP * np.tile(
            np.eye(flows), len(likelihood.lifelines)
        )
        moved = [likelihood.call(rates * each, NO_START, scores, np)[1]["a"] for each in factors]
        changes = (np.array(moved) - given[0]).reshape(flows, -1).T / STEP
    for _ in range(REPLICATES):
        replicate = likelihood.data_for(simulate_counts(likelihood, rates, rng, None, scores))
        gradient = function(*given, replicate, True)[1]
        slopes.append((gradient.reshape(len(changes), -1) * changes).sum(axis=0))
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
        births = likelihood.lifelines.average(
            likelihood.own(centre).reshape(-1, len(cohorts.flows))
        )
        most = (births[:, cohorts.is_birth] * cohorts.lengths[:, None]).max()
        text = (
            f'In "{name}" a person has up to {most:.1f} births between two counts. Above '
            f"{MOST_BIRTHS}, the likelihood overstates their variance. Count more often."
        )
        return [Finding("fit", False, text)] if most > MOST_BIRTHS else []
    learnt = likelihood.own(np.ptp(draws, axis=0)).reshape(-1, len(cohorts.flows)).any(axis=0)
    z = (
        np.abs(bias(likelihood, centre, likelihood.memory.values(posterior).mean(axis=(0, 1))))
        * learnt
    )
    if not z.max() > MOST_BIAS:
        return []
    text = (
        f'The counts in "{name}" are too small, or their `cv` too large, for a normal likelihood: '
        f"it biases {cohorts.informed[cohorts.flows[z.argmax()]].label} by about "
        f"{z.max():.1f} standard errors. Add up the cohorts into fewer, larger ones."
    )
    return [Finding("fit", False, text)]
