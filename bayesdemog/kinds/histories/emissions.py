"""Each record's probability in each true state, and the adjoint of that, on plain arrays.

The shares of S states are over (S + 1, S): the misclassification matrix E, and then a row π for the
state at the first visit. Each row is a multinomial logit, whose log odds may be linear in some
covariates. A record's probability in the true state i is

    e(i) = (Σⱼ E[i, j]·members[j] if it is noisy, or else members[i])
           × (π[i] if it is initial) × (the normal density of its outcome in i, if it has one).

The *unknowns* are the logits, then the slopes, then each living state's mean outcome, and then the
logs of their sds. Those for the outcome are in units of its ``spread``, from its ``centre``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Bool1D, Float1D, Float2D, Int1D, Int2D
from bayesdemog._kernels.jit import jit
from bayesdemog._kernels.vectors import dot
from bayesdemog.kinds.histories.shares import softmax_adjoint, softmax_rows

OUTCOME = -1  # in place of a logit, for a slope that shifts the outcome's mean in every state


class Emissions(NamedTuple):
    """The distinct records, and how the unknowns bear on them."""

    # For each record:
    members: Float2D  # (record, state): 1 for the states that its label covers
    noisy: Bool1D  # it may be wrong
    initial: Bool1D  # it carries the first state's probabilities
    outcome: Float1D  # or NaN
    row: Int1D  # of the covariates
    covariates: Float2D  # (row, covariate), standardised
    # As in `Shares`:
    base: Float2D
    free: Int2D
    slopes: Int2D  # (slope, 2): its logit or `OUTCOME`, and its covariate
    # Of the outcome:
    measured: int  # the number of living states, or zero if there is no outcome
    centre: float
    spread: float


@jit(error_model="numpy")
def predictors(
    emissions: Emissions, covariates: np.ndarray, unknowns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For rows of covariates: the shares, the outcome's mean in each living state, and its sds."""
    base, free, slopes, living = (
        emissions.base,
        emissions.free,
        emissions.slopes,
        emissions.measured,
    )
    shares = np.empty((len(covariates), base.shape[0], base.shape[1]))
    means, sds, first = (
        np.empty((len(covariates), living)),
        np.empty(living),
        len(free) + len(slopes),
    )
    for row in range(len(covariates)):
        logits, shift = unknowns[: len(free)].copy(), 0.0
        for k in range(len(slopes)):
            change = unknowns[len(free) + k] * covariates[row, slopes[k, 1]]
            if slopes[k, 0] == OUTCOME:
                shift += change
            else:
                logits[slopes[k, 0]] += change
        own = softmax_rows(base, free, logits)
        for i in range(base.shape[0]):
            for j in range(base.shape[1]):
                shares[row, i, j] = own[i, j]
        for i in range(living):
            means[row, i] = emissions.centre + emissions.spread * (unknowns[first + i] + shift)
    for i in range(living):
        sds[i] = emissions.spread * math.exp(unknowns[first + living + i])
    return shares, means, sds


@jit(error_model="numpy")
def record_chances(emissions: Emissions, unknowns: np.ndarray) -> np.ndarray:
    """e, over (record, state)."""
    shares, means, sds = predictors(emissions, emissions.covariates, unknowns)
    chances, size = emissions.members.copy(), emissions.members.shape[1]
    for r in range(len(chances)):
        row = emissions.row[r]
        for i in range(size):
            if emissions.noisy[r]:
                chances[r, i] = dot(emissions.members[r], shares[row, i])
            if emissions.initial[r]:
                chances[r, i] *= shares[row, size, i]
            if i < emissions.measured and not math.isnan(emissions.outcome[r]):
                z = (emissions.outcome[r] - means[row, i]) / sds[i]
                chances[r, i] *= math.exp(-z * z / 2) / (sds[i] * math.sqrt(2 * math.pi))
    return chances


@jit(error_model="numpy")
def record_chances_adjoint(
    emissions: Emissions, unknowns: np.ndarray, chances: np.ndarray, chances_bar: np.ndarray
) -> np.ndarray:
    """The gradient in the unknowns. Each factor's log has the adjoint e·ē."""
    shares, means, sds = predictors(emissions, emissions.covariates, unknowns)
    free, slopes, living = emissions.free, emissions.slopes, emissions.measured
    size, first = chances.shape[1], len(free) + len(slopes)
    shares_bar, shifts_bar = np.zeros(shares.shape), np.zeros(len(shares))
    unknowns_bar = np.zeros(len(unknowns))
    for r in range(len(chances)):
        row = emissions.row[r]
        for i in range(size):
            if not chances[r, i] > 0:
                continue
            log_bar = chances[r, i] * chances_bar[r, i]
            if emissions.noisy[r]:
                pulled = log_bar / dot(emissions.members[r], shares[row, i])
                for j in range(size):
                    shares_bar[row, i, j] += pulled * emissions.members[r, j]
            if emissions.initial[r]:
                shares_bar[row, size, i] += log_bar / shares[row, size, i]
            if i < living and not math.isnan(emissions.outcome[r]):
                z = (emissions.outcome[r] - means[row, i]) / sds[i]
                mean_bar = log_bar * z * emissions.spread / sds[i]
                unknowns_bar[first + i] += mean_bar
                unknowns_bar[first + living + i] += log_bar * (z * z - 1)
                shifts_bar[row] += mean_bar
    for row in range(len(shares)):
        logits_bar = softmax_adjoint(shares[row], free, shares_bar[row])
        for k in range(len(free)):
            unknowns_bar[k] += logits_bar[k]
        for k in range(len(slopes)):
            pulled = shifts_bar[row] if slopes[k, 0] == OUTCOME else logits_bar[slopes[k, 0]]
            unknowns_bar[len(free) + k] += pulled * emissions.covariates[row, slopes[k, 1]]
    return unknowns_bar
