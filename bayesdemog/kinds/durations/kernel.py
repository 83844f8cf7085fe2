"""The log-likelihood of stays under a parametric hazard, with its gradient, on plain arrays.

A stay's likelihood is a sum over quadrature nodes. Each node is a possible start, and so a range of
durations. With H the cumulative hazard, S = exp(−H), and h the hazard, a node adds

    weight × (the share of starts in its band) × [S(shortest) − S(longest)].

The bracket is S(shortest) if the stay had not ended, and h·S there if its end is exact. Each
profile has three coefficients (a, b, c) in each band of duration d, which its rates give:

    form        H(d)                            a                    b             c
    BANDS       a + b·(d − c)                   H at c               the rate      the band's start
    GOMPERTZ    a·(exp(b·d) − 1) / b            the rate at 0        the slope
    STAYERS     −a·log(1 − c + c·exp(−b·d))     exp(xβ)              ρ             the movers' share

A profile has a rate for each band; or one at each of two durations; or the one rate ρ·exp(xβ), with
the last profile as the reference. ``x_bar`` is the gradient in x of the weighted log-likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float1D, Float2D, Float3D, Int1D, Int2D
from bayesdemog._kernels.jit import jit
from bayesdemog.kinds.histories.shares import softmax_adjoint, softmax_rows

BANDS, GOMPERTZ, STAYERS = range(3)
OPEN, EXACT = -1, -2  # in place of the longest duration's band: not ended, and ended at `shortest`


class Nodes(NamedTuple):
    """The quadrature nodes, stay after stay. Only the form ``BANDS`` has a band other than 0."""

    weight: Float1D  # over the width of its band of starts
    start_band: Int1D  # or −1 if the start is known
    shortest: Float1D
    shortest_band: Int1D
    longest: Float1D
    longest_band: Int1D  # or OPEN, or EXACT


class Stays(NamedTuple):
    """The distinct stays, and the form of their hazard."""

    form: int
    breaks: Float1D  # where each band starts; for GOMPERTZ, the two durations
    profile: Int1D  # of each stay
    first_node: Int1D  # of each stay, with one more entry where the last one's nodes end
    nodes: Nodes
    # As in `Shares`. Row 0 is over the bands of starts, and row 1 over (movers, stayers).
    base: Float2D
    free: Int2D


@jit(error_model="numpy")
def _coefficients(form: int, breaks: Float1D, rates: Float1D, movers: float) -> Float3D:
    """(a, b, c), over (profile, band, 3)."""
    width = len(breaks)
    table = np.zeros((len(rates) // width, width, 3))
    for g in range(len(table)):
        if form == BANDS:
            total = 0.0
            for b in range(width):
                table[g, b, 0], table[g, b, 1], table[g, b, 2] = (
                    total,
                    rates[g * width + b],
                    breaks[b],
                )
                if b + 1 < width:
                    total += rates[g * width + b] * (breaks[b + 1] - breaks[b])
        elif form == GOMPERTZ:
            table[g, 0, 0] = rates[2 * g]
            table[g, 0, 1] = math.log(rates[2 * g + 1] / rates[2 * g]) / breaks[1]
        else:
            table[g, 0, 0], table[g, 0, 1], table[g, 0, 2] = rates[g] / rates[-1], rates[-1], movers
    return table


@jit(error_model="numpy")
def _coefficients_adjoint(
    form: int, breaks: Float1D, rates: Float1D, table_bar: Float3D
) -> tuple[Float1D, float]:
    """The gradient in the rates and in the movers' share, from that in the coefficients."""
    width, rates_bar, movers_bar = len(breaks), np.zeros(len(rates)), 0.0
    for g in range(len(table_bar)):
        a_bar, b_bar = table_bar[g, 0, 0], table_bar[g, 0, 1]
        if form == BANDS:
            later = 0.0
            for b in range(width - 1, -1, -1):
                span = breaks[b + 1] - breaks[b] if b + 1 < width else 0.0
                rates_bar[g * width + b] = table_bar[g, b, 1] + later * span
                later += table_bar[g, b, 0]
        elif form == GOMPERTZ:
            rates_bar[2 * g] = a_bar - b_bar / breaks[1] / rates[2 * g]
            rates_bar[2 * g + 1] = b_bar / breaks[1] / rates[2 * g + 1]
        else:
            rates_bar[g] += a_bar / rates[-1]
            rates_bar[-1] += b_bar - a_bar * (rates[g] / rates[-1]) / rates[-1]
            movers_bar += table_bar[g, 0, 2]
    return rates_bar, movers_bar


@jit(error_model="numpy")
def _cumulative(
    form: int, a: float, b: float, c: float, d: float
) -> tuple[float, float, float, float]:
    """H(d), and its derivatives in a, b and c. That in a band's start is not needed, so is zero."""
    if form == BANDS:
        return a + b * (d - c), 1.0, d - c, 0.0
    if form == GOMPERTZ:
        # `mean` is (eˣ − 1) / x, and `slope` is its derivative.
        x = min(b * d, 300.0)
        if abs(x) < 1e-4:
            mean, slope = 1 + x / 2 + x * x / 6, 0.5 + x / 3 + x * x / 8
        else:
            mean = math.expm1(x) / x
            slope = (mean * (x - 1) + 1) / x
        return a * d * mean, d * mean, a * d * d * slope, 0.0
    unmoved = math.exp(-b * d)
    left = max(1 - c + c * unmoved, 1e-300)
    log = math.log(left)
    return -a * log, -log, a * c * d * unmoved / left, a * (1 - unmoved) / left


@jit(error_model="numpy")
def _log_hazard(
    form: int, a: float, b: float, c: float, d: float
) -> tuple[float, float, float, float]:
    """log h(d), and its derivatives in a, b and c."""
    if form == BANDS:
        return math.log(b), 0.0, 1 / b, 0.0
    if form == GOMPERTZ:
        return math.log(a) + b * d, 1 / a, d, 0.0
    unmoved = math.exp(-b * d)
    left = max(1 - c + c * unmoved, 1e-300)
    value = math.log(a * b * c / left) - b * d
    return value, 1 / a, 1 / b - d * (1 - c) / left, 1 / c + (1 - unmoved) / left


@jit
def cumulative_hazard(
    rates: Float1D, movers: float, stays: Stays, profile: Int1D, band: Int1D, durations: Float1D
) -> Float1D:
    """H at each of some durations, for the profile and in the band that go with it."""
    table, totals = _coefficients(stays.form, stays.breaks, rates, movers), np.empty(len(durations))
    for k in range(len(totals)):
        g, b = profile[k], band[k]
        totals[k] = _cumulative(
            stays.form, table[g, b, 0], table[g, b, 1], table[g, b, 2], durations[k]
        )[0]
    return totals


@jit(error_model="numpy")
def stays_log_likelihood(
    rates: Float1D, extras: Float1D, stays: Stays, weights: Float1D, backward: bool
) -> tuple[Float1D, Float1D, Float1D, Float1D, Float1D]:
    """``extras`` are the logits, and ``weights`` is over the stays. The results are

    - each stay's weight times its log-likelihood;
    - the gradient of their sum in the rates, and in the logits, complete only with ``backward``;
    - each stay's log-likelihood;
    - each node's part of its stay's likelihood, which is the chance of that start given the data.

    A node is held as factor × exp(exponent), and a stay's nodes are summed as in log-sum-exp. The
    stay's gradient is the mean, over those parts, of the gradients of its nodes' logs.
    """
    form, breaks, profile, first_node, nodes, base, free = stays
    node_weight, start_band, shortest, shortest_band, longest, longest_band = nodes
    shares = softmax_rows(base, free, extras)
    table = _coefficients(form, breaks, rates, shares[1, 0])
    table_bar, shares_bar = np.zeros(table.shape), np.zeros(shares.shape)
    values, parts = np.empty(len(weights)), np.empty(len(node_weight))
    # For each node of one stay. The slopes are of its log, in (a, b, c) at each of its two ends.
    most = np.diff(first_node).max()
    exponents, slopes = np.empty(most), np.empty((most, 6))

    for s in range(len(values)):
        g, top, total = profile[s], -np.inf, 0.0
        its_nodes = range(first_node[s], first_node[s + 1])
        for k, node in enumerate(its_nodes):
            start, low, high = start_band[node], shortest_band[node], longest_band[node]
            a, b, c = table[g, low, 0], table[g, low, 1], table[g, low, 2]
            near = _cumulative(form, a, b, c, shortest[node])
            exponent, factor = -near[0], node_weight[node] * (shares[0, start] if start >= 0 else 1)
            # The derivatives of the node's log in near[0] and in far[0].
            far, by_near, by_far = near, -1.0, 0.0
            if high == EXACT:
                far, by_far = _log_hazard(form, a, b, c, shortest[node]), 1.0
                exponent += far[0]
            elif high != OPEN:
                a, b, c = table[g, high, 0], table[g, high, 1], table[g, high, 2]
                far = _cumulative(form, a, b, c, longest[node])
                leaving = max(-math.expm1(near[0] - far[0]), 1e-300)
                factor, by_near, by_far = factor * leaving, -1 / leaving, 1 / leaving - 1
            exponents[k], parts[node], top = exponent, factor, max(top, exponent)
            for j in range(3):
                slopes[k, j], slopes[k, 3 + j] = by_near * near[1 + j], by_far * far[1 + j]
        for k, node in enumerate(its_nodes):
            parts[node] *= math.exp(exponents[k] - top)
            total += parts[node]
        values[s] = top + math.log(total) if total > 0 else -np.inf
        for k, node in enumerate(its_nodes):
            parts[node] /= total
            start, low, high = start_band[node], shortest_band[node], longest_band[node]
            node_bar = weights[s] * parts[node]
            if start >= 0:
                shares_bar[0, start] += node_bar / shares[0, start]
            for j in range(3 if backward else 0):
                table_bar[g, low, j] += node_bar * slopes[k, j]
                table_bar[g, high if high >= 0 else low, j] += node_bar * slopes[k, 3 + j]

    rates_bar, shares_bar[1, 0] = _coefficients_adjoint(form, breaks, rates, table_bar)
    return weights * values, rates_bar, softmax_adjoint(shares, free, shares_bar), values, parts
