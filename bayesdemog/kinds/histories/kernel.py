"""The panel log-likelihood and its gradient, from the rates and the extras, on plain arrays.

    extras → each record's probability in each hidden state ┐
     rates → each class's rates for the hidden moves        ┴→ each chain's log-likelihood

``emissions`` and ``ctmc.hidden`` are the first arrows, and ``ctmc.panel.forward_backward`` is the
last. With one class, each chain is an observation. With several, an observation is some chains of
one person, and has the likelihood Σ share × Π chains, over the classes. Its gradient is that of
each class's chains, weighted by the chance of that class given the observation.

``x_bar`` is the gradient in x of the weighted sum of the observations' log-likelihoods.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float1D, Int1D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.count_ranges import multinomial_ranges
from bayesdemog.ctmc.hidden import (
    HiddenChain,
    Traits,
    hidden_rates,
    hidden_rates_adjoint,
    traits_adjoint,
    traits_of,
)
from bayesdemog.ctmc.panel.arrays import GRADIENT, VALUES, Panel
from bayesdemog.ctmc.panel.forward_backward import forward_backward
from bayesdemog.ctmc.phases import EQUILIBRIUM
from bayesdemog.kinds.histories.emissions import Emissions, record_chances, record_chances_adjoint

# What a record says of the phase: nothing, that a stay begins, or that it is found part-way.
ANY_PHASE, NEW_STAY, PART_WAY = range(3)


class PanelData(NamedTuple):
    """The distinct chains over the hidden states, and what turns the parameters into theirs."""

    panel: Panel
    emissions: Emissions
    chain: HiddenChain
    scores: int  # how many of the extras, at their end, are the memory's
    profile: Int1D  # of each of the panel's generators
    direct: bool  # whether the panel's rates are just those that are given
    # For each of the panel's records:
    source: Int1D  # among the emissions'
    phase: Int1D
    # For each observation:
    first_chain: Int1D  # with one more entry, where the last one's `chains` end
    chains: Int1D


@jit(error_model="numpy")
def panel_log_likelihood(
    rates: Float1D, extras: Float1D, data: PanelData, weights: Float1D, backward: bool
) -> tuple[Float1D, Float1D, Float1D, Float1D, Float1D]:
    """``rates`` is flat over (profile, move), and ``weights`` is over the observations. It gives

    - each observation's weight times its log-likelihood;
    - the gradient of their sum in the rates, and in the extras;
    - each observation's log-likelihood;
    - for each rate, how often its move is expected to have been made, given the visits.

    Without ``backward``, only the log-likelihoods are complete.
    """
    chain, seen, own = (
        data.chain,
        rates.reshape(-1, len(data.chain.copy)),
        len(extras) - data.scores,
    )
    traits, chances = traits_of(chain, extras[own:]), record_chances(data.emissions, extras[:own])
    records = np.empty((len(data.source), len(chain.state)))
    for r in range(len(records)):
        for h in range(len(chain.state)):
            share = _phase_share(chain, traits, data.phase[r], h)
            records[r, h] = chances[data.source[r], chain.state[h]] * share

    bar = Traits(
        np.zeros(chain.classes), np.zeros(traits.multipliers.shape), np.zeros(traits.phases.shape)
    )
    if data.direct:
        values, rates_bar, records_bar, moves = forward_backward(
            seen, records, data.panel, weights, VALUES + GRADIENT * backward
        )
    else:
        values, rates_bar, records_bar, moves = _over_classes(
            seen, records, data, traits, bar, weights, backward
        )

    chances_bar, extras_bar = np.zeros(chances.shape), np.zeros(len(extras))
    if backward and len(extras):
        for r in range(len(records)):
            for h in range(len(chain.state)):
                source, i = data.source[r], chain.state[h]
                chances_bar[source, i] += records_bar[r, h] * _phase_share(
                    chain, traits, data.phase[r], h
                )
                if data.phase[r] == PART_WAY:
                    bar.phases[EQUILIBRIUM, h] += records_bar[r, h] * chances[source, i]
        own_bar = record_chances_adjoint(data.emissions, extras[:own], chances, chances_bar)
        scores_bar = traits_adjoint(chain, extras[own:], bar)
        for k in range(len(extras)):
            extras_bar[k] = own_bar[k] if k < own else scores_bar[k - own]
    # A weight may be negative, and an impossible history must not then give +∞.
    terms = np.empty(len(values))
    for k in range(len(terms)):
        terms[k] = weights[k] * values[k] if values[k] > -np.inf else -np.inf
    return terms, rates_bar.ravel(), extras_bar, values, moves.ravel()


@jit(cache=False, inline="always")
def _phase_share(chain: HiddenChain, traits: Traits, phase: int, h: int) -> float:
    if phase == PART_WAY:
        return traits.phases[EQUILIBRIUM, h]
    return 1.0 if phase == ANY_PHASE or chain.phase[h] == 0 else 0.0


@jit(error_model="numpy", inner=True)
def _over_classes(
    seen: np.ndarray,
    records: np.ndarray,
    data: PanelData,
    traits: Traits,
    bar: Traits,
    weights: np.ndarray,
    backward: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """As ``forward_backward``, for the observations and in the seen rates. It adds to ``bar``."""
    panel, chain, classes = data.panel, data.chain, data.chain.classes
    rows, rows_bar = (
        np.empty((len(data.profile), seen.shape[1])),
        np.zeros((len(data.profile), seen.shape[1])),
    )
    for g in range(len(rows)):
        for m in range(seen.shape[1]):
            rows[g, m] = seen[data.profile[g], m]
    values, by_class = np.empty(len(weights)), weights.reshape(1, -1)
    if classes > 1:
        by_chain, unweighted = np.empty((len(panel.opening), classes)), np.zeros(len(panel.opening))
        for c in range(classes):
            rates = hidden_rates(chain, traits, c, rows)
            logs = forward_backward(rates, records, panel, unweighted, np.int64(VALUES))[0]
            for k in range(len(logs)):
                by_chain[k, c] = logs[k]
        by_class = _mixed(data, traits.shares, by_chain, weights, values, bar.shares)

    seen_bar, moves, records_bar = (
        np.zeros(seen.shape),
        np.zeros(seen.shape),
        np.zeros(records.shape),
    )
    wanted = VALUES * (classes == 1) + GRADIENT * backward
    for c in range(classes if wanted else 0):
        rates = hidden_rates(chain, traits, c, rows)
        logs, rates_bar, own_bar, made = forward_backward(
            rates, records, panel, by_class[c], wanted
        )
        values = logs if classes == 1 else values
        hidden_rates_adjoint(chain, traits, c, rows, rates_bar, rows_bar, bar)
        for r in range(len(records)):
            for h in range(records.shape[1]):
                records_bar[r, h] += own_bar[r, h]
        for g in range(len(rows)):
            for k in range(len(chain.move)):
                if chain.move[k] >= 0:
                    moves[data.profile[g], chain.move[k]] += made[g, k]
    for g in range(len(rows)):
        for m in range(seen.shape[1]):
            seen_bar[data.profile[g], m] += rows_bar[g, m]
    return values, seen_bar, records_bar, moves


@jit(error_model="numpy", inner=True)
def _mixed(
    data: PanelData,
    shares: np.ndarray,
    logs: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    shares_bar: np.ndarray,
) -> np.ndarray:
    """From ``logs`` over (chain, class), fill ``values``. Their adjoint is over (class, chain)."""
    logs_bar, parts = np.zeros((len(shares), len(logs))), np.empty(len(shares))
    for k in range(len(values)):
        first, end, top, total = data.first_chain[k], data.first_chain[k + 1], -np.inf, 0.0
        parts.fill(0.0)
        for place in range(first, end):
            for c in range(len(parts)):
                parts[c] += logs[np.uint32(data.chains[np.uint32(place)]), c]
        for c in range(len(parts)):
            top = max(top, parts[c])
        for c in range(len(parts)):
            parts[c] = math.exp(parts[c] - top)
            total += shares[c] * parts[c]
        values[k] = top + math.log(total) if total > 0 else -np.inf
        if not total > 0:
            continue
        for c in range(len(parts)):
            pulled = weights[k] / total * parts[c]
            shares_bar[c], parts[c] = shares_bar[c] + pulled, pulled * shares[c]
        for place in range(first, end):
            for c in range(len(parts)):
                logs_bar[c, np.uint32(data.chains[np.uint32(place)])] += parts[c]
    return logs_bar


class RangedCells(NamedTuple):
    """The cells of each group whose counts are only ranges."""

    # For each group.
    known: Float1D  # K
    first_cell: Int1D  # with one more entry, where the last group's cells end
    # For each of those cells, group after group.
    chain: Int1D
    given: Int1D  # the lead-in on which it is conditional, or −1
    lower: Float1D
    upper: Float1D


class CensoredPanelData(NamedTuple):
    chains: PanelData
    cells: RangedCells


@jit(error_model="numpy")
def ranged_terms(
    log_p: Float1D, cells: RangedCells, weights: Float1D
) -> tuple[Float1D, Float1D, Float1D]:
    """The weighted terms, their sum's gradient in each cell's ``log_p``, and the bare terms.

    A group of people who share an origin has K in known cells, whose probabilities sum to P. Its
    log-likelihood is

        Σ count·log p, over the known cells  −  K·log P  +  log Pr(the ranges of the other cells).

    ``ctmc.count_ranges`` derives that. So the *observations*, each of which has a weight, are every
    log p, then every group's −log P, and then the log probability of every group's ranges.
    """
    (known, first_cell, chain, given, lower, upper), count = cells, len(log_p)
    values, log_p_bar = np.concatenate((log_p, np.empty(2 * len(known)))), weights[:count].copy()
    for g in range(len(known)):
        first, end = first_cell[g], first_cell[g + 1]
        p, p_bar = np.exp(values[chain[first:end]]), np.empty(end - first)
        if end > first and given[first] >= 0:
            p /= math.exp(values[given[first]])
        share, log_ranges, _ = multinomial_ranges(
            p, lower[first:end], upper[first:end], known[g], 0.0, p_bar
        )
        of_share, of_ranges = count + g, count + len(known) + g
        values[of_share], values[of_ranges] = -math.log(share), log_ranges
        for c in range(len(p)):
            slope = weights[of_share] / share + weights[of_ranges] * p_bar[c]
            log_p_bar[chain[first + c]] += p[c] * slope
            if given[first] >= 0:
                log_p_bar[given[first]] -= p[c] * slope
    # A cell that nobody can reach has no weight, and a value of −∞.
    return np.where(weights != 0, weights * values, 0.0), log_p_bar, values


@jit(error_model="numpy")
def censored_log_likelihood(
    rates: Float1D, extras: Float1D, data: CensoredPanelData, weights: Float1D, backward: bool
) -> tuple[Float1D, Float1D, Float1D, Float1D]:
    """As :func:`ranged_terms`, with the gradient in the rates and the extras.

    A first pass of the panel kernel gives each log p. By the chain rule, a second pass gives the
    gradient, with each observation weighted by the sum's derivative in its log p.
    """
    own = weights[: len(data.chains.first_chain) - 1].copy()
    results = panel_log_likelihood(rates, extras, data.chains, own, np.bool_(False))
    terms, log_p_bar, values = ranged_terms(results[3], data.cells, weights)
    if backward:
        results = panel_log_likelihood(rates, extras, data.chains, log_p_bar, backward)
    return terms, results[1], results[2], values
