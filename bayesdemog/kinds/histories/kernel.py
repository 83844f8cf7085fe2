"""The panel log-likelihood and its gradient, from the rates and the logits, on plain arrays.

    logits → shares → each record's probability in each true state ┐
                                                             rates ┴→ each chain's log-likelihood

``ctmc.panel.forward_backward`` is the last arrow, and its reverse. This module has the other two.
The shares of S states are over (S + 1, S): the misclassification matrix E, and then a row π for the
state at the first visit. A record's probability in the true state i is

    e(i) = (Σⱼ E[i, j]·members[j] if it is noisy, or else members[i]) × (π[i] if it is initial).

``x_bar`` is the gradient in x of the weighted sum of the chains' log-likelihoods.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Bool1D, Float1D, Float2D, Int1D, Int2D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.count_ranges import multinomial_ranges
from bayesdemog.ctmc.panel.arrays import Panel
from bayesdemog.ctmc.panel.forward_backward import forward_backward
from bayesdemog.kinds.histories.shares import softmax_adjoint, softmax_rows


class PanelData(NamedTuple):
    """The distinct chains, and what turns the logits into the probabilities of their records."""

    panel: Panel
    # As in `Records`.
    members: Float2D  # (record, state): 1 for the states that its label covers
    noisy: Bool1D  # it may be wrong
    initial: Bool1D  # it carries the first state's probabilities
    # As in `Shares`.
    base: Float2D  # the known odds
    free: Int2D  # the row and column of each logit


@jit
def emission_matrix(members: Float2D, noisy: Bool1D, shares: Float2D) -> Float2D:
    """Each record's probability in each true state, over (record, state), without the factor π."""
    emission, size = members.copy(), members.shape[1]
    for r in range(len(members)):
        for i in range(size if noisy[r] else 0):
            emission[r, i] = (shares[i] * members[r]).sum()
    return emission


@jit
def panel_log_likelihood(
    rates: Float1D, logits: Float1D, data: PanelData, weights: Float1D, backward: bool
) -> tuple[Float1D, Float1D, Float1D, Float1D, Float1D]:
    """``rates`` is flat over (profile, move), and ``weights`` is over the chains. The results are

    - each chain's weight times its log-likelihood;
    - the gradient of their sum in the rates, and in the logits;
    - each chain's log-likelihood;
    - how often each move is expected to have been made, seen or not, given the visits.

    Without ``backward``, only the log-likelihoods are complete.
    """
    panel, members, noisy, initial, base, free = data
    shares, size = softmax_rows(base, free, logits), members.shape[1]
    emission = emission_matrix(members, noisy, shares)
    records = emission.copy()
    for r in range(len(records)):
        for i in range(size if initial[r] else 0):
            records[r, i] *= shares[size, i]

    values, rates_bar, records_bar, moves = forward_backward(
        rates.reshape(-1, len(panel.origin)), records, panel, weights, backward
    )

    # The product rule, back through π and then through E.
    shares_bar = np.zeros(shares.shape)
    for r in range(len(records)):
        for i in range(size):
            emission_bar = records_bar[r, i]
            if initial[r]:
                shares_bar[size, i] += records_bar[r, i] * emission[r, i]
                emission_bar *= shares[size, i]
            for j in range(size if noisy[r] else 0):
                shares_bar[i, j] += emission_bar * members[r, j]
    logits_bar = softmax_adjoint(shares, free, shares_bar)
    return weights * values, rates_bar.ravel(), logits_bar, values, moves


class CensoredPanelData(NamedTuple):
    """The table's chains, and the cells of each group whose counts are only ranges."""

    chains: PanelData
    # For each group.
    known: Float1D  # K
    first_cell: Int1D  # with one more entry, where the last group's cells end
    # For each of those cells, group after group.
    chain: Int1D
    lower: Float1D
    upper: Float1D


@jit(error_model="numpy")
def censored_log_likelihood(
    rates: Float1D, logits: Float1D, data: CensoredPanelData, weights: Float1D, backward: bool
) -> tuple[Float1D, Float1D, Float1D, Float1D]:
    """The weighted terms, their sum's gradient in the rates and the logits, and the bare terms.

    A first pass of the panel kernel gives each log p. By the chain rule, a second pass gives the
    gradient, with each chain weighted by the sum's derivative in its log p.

    Each cell is a chain of the panel likelihood, which gives its probability p. A group of people
    who share an origin has K in known cells, whose probabilities sum to P. Its log-likelihood is

        Σ count·log p, over the known cells  −  K·log P  +  log Pr(the ranges of the other cells).

    ``ctmc.count_ranges`` derives that. So the *observations*, each of which has a weight, are every
    chain's log p, then every group's −log P, and then the log probability of every group's ranges.
    """
    chains, known, first_cell, chain, lower, upper = data
    count = len(chains.panel.opening)
    log_p_bar = weights[:count].copy()
    results = panel_log_likelihood(rates, logits, chains, log_p_bar, np.bool_(False))
    values = np.concatenate((results[3], np.empty(2 * len(known))))
    for g in range(len(known)):
        first, end = first_cell[g], first_cell[g + 1]
        p, p_bar = np.exp(values[chain[first:end]]), np.empty(end - first)
        share, log_ranges, _ = multinomial_ranges(
            p, lower[first:end], upper[first:end], known[g], 0.0, p_bar
        )
        of_share, of_ranges = count + g, count + len(known) + g
        values[of_share], values[of_ranges] = -math.log(share), log_ranges
        for c in range(len(p)):
            slope = weights[of_share] / share + weights[of_ranges] * p_bar[c]
            log_p_bar[chain[first + c]] += p[c] * slope
    if backward:
        results = panel_log_likelihood(rates, logits, chains, log_p_bar, backward)
    # A cell that nobody can reach has no weight, and a value of −∞.
    return np.where(weights != 0, weights * values, 0.0), results[1], results[2], values
