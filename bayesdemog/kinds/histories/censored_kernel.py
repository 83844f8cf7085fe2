"""The likelihood of a table of transitions with censored cells, and its gradient, on plain arrays.

Each cell is a chain of the panel likelihood, which gives its probability p. A group of people who
share an origin has K in known cells, whose probabilities sum to P. Its log-likelihood is

    Σ count·log p, over the known cells  −  K·log P  +  log Pr(the ranges of the other cells).

``ctmc.count_ranges`` derives that. So the *observations*, each of which has a weight, are every
chain's log p, then every group's −log P, and then the log probability of every group's ranges.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float1D, Int1D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.count_ranges import multinomial_ranges
from bayesdemog.kinds.histories.kernel import PanelData, panel_log_likelihood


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
