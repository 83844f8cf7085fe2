"""Whether the rates fit a register, and whether its likelihood suits them."""

import numpy as np
import pandas as pd

from bayesdemog.errors import plural
from bayesdemog.kind import UNCHECKED, Finding
from bayesdemog.kinds import misfit
from bayesdemog.kinds.registration.censored import CensoredRegisterLikelihood
from bayesdemog.kinds.registration.drift import Drift
from bayesdemog.kinds.registration.likelihood import RegisterLikelihood
from bayesdemog.kinds.registration.register import Register
from bayesdemog.tables.censoring import mean_within

DRAWS = 200
# A bias of this many standard errors takes a 95% interval's coverage down to 92%.
STEEP = 0.5
STEP = 1e-5  # in a log rate, for a central difference


def fit(
    likelihood: RegisterLikelihood | CensoredRegisterLikelihood,
    name: str,
    rates: np.ndarray,
    pointwise: np.ndarray,
    free_values: int,
) -> list[Finding]:
    """The test of the deviance, and that of the residuals by classification.

    ``rates`` is over (draw, group, modelled flow), and ``pointwise`` is each group's mean
    log-likelihood. ``free_values`` counts the effects that no other data and no learnt scale hold.
    If they make a saturated model, a good fit shows nothing, and the finding says so.
    """
    register = likelihood.register
    counted = register.reported & (register.by_origin(likelihood.exposure, register.length) > 0)
    few = rates[:: max(1, len(rates) // misfit.DRAWS)]
    findings = [
        _dispersion(register, name, 2 * (likelihood.saturated - pointwise), counted.sum()),
        misfit.by_classification(name, _residuals(likelihood, few), "events"),
    ]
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


def _dispersion(register: Register, name: str, deviance: np.ndarray, cells: int) -> Finding:
    """Whether the groups' deviances add up to more than chance allows for so many counts."""
    summary = f"deviance {deviance.sum():,.1f} on {plural(cells, 'count')}"
    if cells == 0 or deviance.sum() <= misfit.deviance_limit(cells, register.censoring is not None):
        return Finding("fit", True, f'The rates fit "{name}" ({summary}).')
    text = (
        f'The counts in "{name}" vary more than the terms allow ({summary}), most of all'
        f"{register.within(int(deviance.argmax())) or ' between moves'}. The intervals "
        "are too narrow. Add terms, or a Pooled term by every classification."
    )
    return Finding("fit", False, text)


def _residuals(
    likelihood: RegisterLikelihood | CensoredRegisterLikelihood, rates: np.ndarray
) -> misfit.Residuals:
    """A count less its rate times the person-years has the variance of a Poisson count.

    With stocks, the person-years to expect follow from the likelihood's slope in the exit rate:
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
    for state in np.unique(register.origin) if register.followed else ():
        outward = np.flatnonzero(register.origin == state)
        factor = np.exp(STEP * reported * np.isin(np.arange(rates.shape[2]), outward))
        slope = likelihood.pointwise(rates * factor) - likelihood.pointwise(rates / factor)
        leavers = (counts[:, outward].sum(axis=1) - slope / (2 * STEP)).clip(0)
        shares = (rates * reported)[..., outward]
        expected[..., outward] = (
            leavers[..., None] * shares / shares.sum(axis=-1, keepdims=True).clip(1e-300)
        )
    group, column = np.indices(rates.shape[1:]).reshape(2, -1)
    sides = register.sides[register.modelled[column]]
    labels = pd.DataFrame(sides, columns=misfit.SIDES, dtype=object)
    labels = labels.join(register.groups.iloc[group].reset_index(drop=True))
    mean = expected.mean(axis=0).ravel()
    base = register.censoring.base if register.censoring else 1
    rounding = np.minimum((base**2 - 1) / 6, (base - 1) * mean)
    return misfit.Residuals(labels, counts.ravel(), mean, mean + rounding)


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
