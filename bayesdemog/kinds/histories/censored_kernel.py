"""The likelihood of a table of transitions with censored cells, on plain arrays.

Its terms are each chain's log probability, then each group's −log P, and then the log probability
of each group's ranges. ``ctmc.count_ranges`` has the formula.
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog._kernels.packing import part
from bayesdemog.ctmc.count_ranges import multinomial_ranges
from bayesdemog.ctmc.forward_backward import Panel
from bayesdemog.kinds.histories import kernel

# The parts of the packed integers, and of the packed reals.
CELLS, CHAIN = range(2)
LOWER, UPPER, KNOWN = range(3)


@jit(error_model="numpy")
def all_terms(
    values: np.ndarray, weights: np.ndarray, integers: np.ndarray, reals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The terms from the chains' ``values``, and their weighted sum's derivatives in those."""
    cells, chain, known = part(integers, CELLS), part(integers, CHAIN), part(reals, KNOWN)
    terms, values_bar = np.empty(len(weights)), weights[: len(values)].copy()
    for k in range(len(values)):
        terms[k] = values[k]
    for g in range(len(known)):
        first, end = cells[g], cells[g + 1]
        p, p_bar = np.empty(end - first), np.empty(end - first)
        for c in range(len(p)):
            p[c] = math.exp(values[chain[first + c]])
        lower, upper = part(reals, LOWER)[first:end], part(reals, UPPER)[first:end]
        share, value, _ = multinomial_ranges(p, lower, upper, known[g], 0.0, p_bar)
        people, ranges = len(values) + g, len(values) + len(known) + g
        terms[people], terms[ranges] = -math.log(share), value
        for c in range(len(p)):
            values_bar[chain[first + c]] += p[c] * (
                weights[people] / share + weights[ranges] * p_bar[c]
            )
    return terms, values_bar


@jit(error_model="numpy")
def evaluate(
    rates: np.ndarray,
    logits: np.ndarray,
    base: np.ndarray,
    free: np.ndarray,
    members: np.ndarray,
    flags: np.ndarray,
    panel: Panel,
    integers: np.ndarray,
    reals: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood and its gradients. The panel comes with a weight for every term."""
    edges, steps, times, chains, weights, families = panel
    plain = Panel(edges, steps, times, chains, weights[: len(chains) - 1], families)
    values = kernel.evaluate(rates, logits, base, free, members, flags, plain, np.bool_(False))
    terms, values_bar = all_terms(values[0], weights, integers, reals)
    pulled = Panel(edges, steps, times, chains, values_bar, families)
    found = kernel.evaluate(rates, logits, base, free, members, flags, pulled, np.bool_(True))
    total = 0.0
    for k in range(len(terms)):
        if weights[k] != 0:
            total += weights[k] * terms[k]
    return total, found[1], found[2]
