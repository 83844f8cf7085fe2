"""Whether the rates fit a register, and whether its likelihood suits them."""

import numpy as np
import pandas as pd
from scipy.special import digamma

from bayesdemog._utils.summary import batches
from bayesdemog.errors import listing, plural
from bayesdemog.kind import UNCHECKED, Finding
from bayesdemog.kinds import misfit
from bayesdemog.kinds.registration.censored import CensoredRegisterLikelihood
from bayesdemog.kinds.registration.drift import Drift
from bayesdemog.kinds.registration.exposure import ExposureLikelihood
from bayesdemog.kinds.registration.likelihood import RegisterLikelihood
from bayesdemog.kinds.registration.register import Register, child_columns
from bayesdemog.tables.censoring import mean_within
from bayesdemog.tables.table import group_codes

DRAWS, FEWEST_DRAWS, HELD = 200, 20, 10_000_000  # and the most rates to hold, over those draws
WIDEN = (
    "Add terms, or let the Dispersion reach those cells, with a `scale` or `prior` that allows "
    "more."
)
WITH_EXPOSURE = (
    "Add terms. Or add a Dispersion term, which needs `exposure` in place of stocks: "
    '`bd.classical(states, data).table("person-years")` estimates it.'
)
# A bias of this many standard errors takes a 95% interval's coverage down to 92%.
STEEP = 0.5
# A variance that is short by this share does the same. The test has a size of 0.1%.
TOGETHER, SURE = 0.25, 3.1
STEP = 1e-5  # in a log rate, for a central difference


def draws_for(cells: int) -> int:
    """How many draws of so many cells the checks hold."""
    return int(np.clip(HELD // cells, FEWEST_DRAWS, DRAWS))


def fit_of_events(
    likelihood: ExposureLikelihood, name: str, rates: np.ndarray, sds: np.ndarray, free_values: int
) -> list[Finding]:
    """The findings of :func:`_fit`, for rates over (draw, cell) and sds over (draw, sd)."""
    register, rate, sd = likelihood.register, rates.mean(axis=0), np.sqrt((sds**2).mean(axis=0))
    exposure = likelihood.exposure * register.reported.ravel()
    counted, mean, cv2 = exposure > 0, rate * exposure, sd[likelihood.places] ** 2
    counts = np.where(counted, likelihood.shown(rate, sd), 0)
    residuals = _labelled(register, counts, mean, cv2 if sd.any() else None)
    # A gamma's expected deviance, 2r·(log r − ψ(r)), passes a count's as its sd passes one.
    shape = 1 / sd.clip(1) ** 2
    worth = (shape * (np.log(shape) - digamma(shape)) / np.euler_gamma)[likelihood.places]
    deviance = likelihood.deviance(rates, sds)
    advice = WIDEN if sd.any() else "Add terms, or a Dispersion term."
    total = _deviance(register, name, deviance, counted.sum(), worth[counted].sum(), advice)
    findings = _fit(name, total, residuals, rates, counted, free_values)
    if sd.any() and register.of_births.any():
        findings += _siblings(register, name, (counts - mean) / (1 + cv2 * mean))
    return findings


def _siblings(register: Register, name: str, scores: np.ndarray) -> list[Finding]:
    """A failed finding if the boys and girls of the same mothers stray together.

    A dispersion scatters them independently. ``scores`` are the slopes of the cells' likelihoods in
    their log rates. The design effect is the variance of their sum when the children of the same
    mothers are one cluster, over that when they are apart.
    """
    groups, born = register.groups[register.of_births], register.born[register.modelled]
    child = [column for column in child_columns(register.states) if column in groups]
    scores = scores.reshape(len(register.groups), -1)[register.of_births][:, born]
    mothers = group_codes(groups.drop(columns=child))
    sums, squares = (pd.DataFrame(x).groupby(mothers).sum().to_numpy() for x in (scores, scores**2))
    shared, apart = sums**2 - squares, squares.sum()
    if shared.sum() <= max(TOGETHER * apart, SURE * np.sqrt((shared**2).sum())):
        return []
    text = (
        f'In "{name}", the births of each {" and ".join(child)} to the same mothers stray from the '
        "terms together, and a Dispersion takes them to stray apart. The terms' intervals should "
        f"be up to {np.sqrt(1 + shared.sum() / apart):.1f} times as wide. Read the births with "
        f"sum_over={child}"
    )
    by = [str(column) for column in groups if column not in child]
    return [Finding("fit", False, f'{text}, or add bd.Pooled(by={by}, on="births").')]


def fit_of_cohorts(
    likelihood: RegisterLikelihood | CensoredRegisterLikelihood,
    name: str,
    rates: np.ndarray,
    free_values: int,
) -> list[Finding]:
    """The same for rates over (draw, group, modelled flow)."""
    register, width = likelihood.register, rates[0].size * likelihood.exposure.shape[1]
    counted = register.reported & (register.by_origin(likelihood.exposure, register.length) > 0)
    sums = (likelihood.pointwise(rates[some]).sum(axis=0) for some in batches(len(rates), width))
    deviance = 2 * (likelihood.saturated - sum(sums) / len(rates))
    total = _deviance(register, name, deviance, counted.sum(), counted.sum(), WITH_EXPOSURE)
    residuals = _residuals(likelihood, rates[:: max(1, len(rates) // misfit.DRAWS)])
    return _fit(name, total, residuals, rates.reshape(len(rates), -1), counted.ravel(), free_values)


def _fit(
    name: str,
    deviance: Finding,
    residuals: misfit.Residuals,
    rates: np.ndarray,
    counted: np.ndarray,
    free_values: int,
) -> list[Finding]:
    """The test of the deviance, and that of the residuals by classification.

    ``free_values`` counts the effects that no other data and no learnt scale hold. If they make a
    saturated model of the ``counted`` cells, a good fit shows nothing, and the finding says so.
    """
    findings = [deviance, misfit.by_classification(name, residuals, "events")]
    saturated = free_values >= counted.sum() and _free(rates[:, counted])
    if saturated and all(finding.ok for finding in findings):
        text = (
            f'{UNCHECKED}the terms give each of the {plural(counted.sum(), "count")} in "{name}" '
            "a rate of its own, so they would fit any data."
        )
        return [Finding("fit", True, text)]
    return findings


def _free(rates: np.ndarray) -> bool:
    """Whether the draws vary in as many ways as there are rates, or as so few draws can."""
    logs = np.log(np.maximum(rates, 1e-300))
    logs -= logs.mean(axis=0)
    return np.linalg.matrix_rank(logs, 1e-5) >= min(len(logs) - 1, logs.shape[1])


def _deviance(
    register: Register, name: str, deviance: np.ndarray, cells: int, worth: float, advice: str
) -> Finding:
    """Whether the groups' deviances add up to more than chance allows for ``worth`` counts."""
    summary = f"deviance {deviance.sum():,.1f} on {plural(cells, 'count')}"
    if cells == 0 or deviance.sum() <= misfit.deviance_limit(worth, register.censoring is not None):
        return Finding("fit", True, f'The rates fit "{name}" ({summary}).')
    text = (
        f'The counts in "{name}" vary more than the terms allow ({summary}), most of all'
        f"{register.within(int(deviance.argmax())) or ' between moves'}. The intervals "
        f"are too narrow. {advice}"
    )
    return Finding("fit", False, text)


def _residuals(
    likelihood: RegisterLikelihood | CensoredRegisterLikelihood, rates: np.ndarray
) -> misfit.Residuals:
    """A count less its rate times the person-years has the variance of a Poisson count.

    The person-years to expect follow from the likelihood's slope in the exit rate:
    q·E[L | N] = leavers − ∂ log p / ∂ log q. A censored count is taken at its mean within its
    range.
    """
    register, counts = likelihood.register, likelihood.counts
    expected = rates * register.by_origin(likelihood.exposure, register.length)
    reported = register.reported
    if register.censoring is not None:
        ends = [
            end[:, register.modelled]
            for end in (register.censoring.lower, register.censoring.upper)
        ]
        counts = mean_within(expected.mean(axis=0), *ends) * reported
        expected *= reported
    for state in np.unique(register.origin):
        outward = np.flatnonzero(register.origin == state)
        factor = np.exp(STEP * reported * np.isin(np.arange(rates.shape[2]), outward))
        slope = likelihood.pointwise(rates * factor) - likelihood.pointwise(rates / factor)
        leavers = (counts[:, outward].sum(axis=1) - slope / (2 * STEP)).clip(0)
        shares = (rates * reported)[..., outward]
        expected[..., outward] = (
            leavers[..., None] * shares / shares.sum(axis=-1, keepdims=True).clip(1e-300)
        )
    return _labelled(register, counts.ravel(), expected.mean(axis=0).ravel())


def _labelled(
    register: Register, counts: np.ndarray, mean: np.ndarray, cv2: np.ndarray | None = None
) -> misfit.Residuals:
    """The cells' counts and means, with their labels and variances."""
    group, column = np.indices((len(register.groups), len(register.modelled))).reshape(2, -1)
    sides = register.sides[register.modelled[column]]
    labels = pd.DataFrame(sides, columns=misfit.SIDES, dtype=object)
    labels = labels.join(register.groups.iloc[group].reset_index(drop=True))
    base = register.censoring.base if register.censoring else 1
    rounding = np.minimum((base**2 - 1) / 6, (base - 1) * mean)
    return misfit.Residuals(labels, counts, mean, mean + rounding, cv2=cv2)


def strain(likelihood: CensoredRegisterLikelihood, name: str, rates: np.ndarray) -> list[Finding]:
    """A failed finding if the expansion is poor at the median of rates over (draw, group, flow)."""
    if not len(groups := likelihood.strained(np.median(rates, axis=0))):
        return []
    text = (
        f'In {plural(len(groups), "cohort")} of "{name}"{likelihood.register.within(groups[0])}, '
        "too many counts are censored or rounded to sum over them all, and for so few people the "
        "likelihood is a poor approximation. Give `exposure` in place of stocks, or join small "
        "cohorts."
    )
    return [Finding("fit", False, text)]


def steepness(drift: Drift, name: str, slots: np.ndarray) -> list[Finding]:
    """A failed finding if the drift's first-order correction leaves too large a bias."""
    register, (expected, error) = drift.register, drift.errors(slots)
    # Cohorts that share a term add up their errors.
    each, pooled = (
        np.abs(a) / np.sqrt(b + 1)
        for a, b in ((error, expected), (error.sum(axis=0), expected.sum(axis=0)))
    )
    z = np.maximum(each.max(axis=0), pooled)
    if not z.max() > STEEP:
        return []
    move = z.argmax()
    group = each[:, move].argmax()
    text = (
        f'The rates change too fast within a period of "{name}" for so many people. The '
        f"likelihood misplaces {register.flows[move].label}{register.within(group)} by about "
        f"{abs(error[group, move]) / expected[group, move]:.1%}, and that move by up to "
        f"{z[move]:.1f} standard errors. Give `exposure` or shorter periods, or let the "
        "terms vary by `cohort` in place of age and time."
    )
    return [Finding("fit", False, text)]


def unmentioned_components(register: Register, name: str) -> list[Finding]:
    """A register of only the moves, or only the deaths, is read as counting none of the other."""
    components = np.array([register.flows[k].component for k in register.modelled])
    mentioned = (register.counts_row[:, register.modelled] >= 0).any(axis=0)
    if not (absent := sorted(set(components) - set(components[mentioned]))):
        return []
    text = (
        f'"{name}" has no row for {listing(absent)}, so it says that there were none, which pulls '
        "those rates down. If other data count them among the same people, join the tables of "
        "flows into one entry. If this source did not record them, give them rows with no count."
    )
    return [Finding("fit", False, text)]
