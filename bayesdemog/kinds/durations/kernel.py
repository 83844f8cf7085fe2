"""The likelihood of stays under a parametric hazard, with its gradient, on plain arrays.

A stay's likelihood is a sum over nodes. Each node is a possible start, and so a range of
durations: Σ weight × (density of the start) × [S(shortest) − S(longest)].
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.kinds.histories.shares import softmax_adjoint, softmax_rows

# Each profile has a rate for each band; or one at each of two durations; or a single rate, with
# the last profile as the reference.
BANDS, GOMPERTZ, STAYERS = range(3)
OPEN, EXACT = -1, -2


class Stays(NamedTuple):
    form: np.ndarray  # one of the three, then the rates for each profile
    breaks: np.ndarray  # where each band starts; for Gompertz, the two durations
    spells: np.ndarray  # for each stay, and one more: first node, and profile
    weight: np.ndarray
    places: np.ndarray  # for each node: start's band or -1, shortest's band, longest's band
    nodes: np.ndarray  # for each node: weight, shortest, longest


@jit(error_model="numpy")
def _parameters(rates: np.ndarray, movers: float, stays: Stays) -> np.ndarray:
    """Three numbers for each profile and band, from which :func:`_at` gives the hazard."""
    form, width = stays.form[0], stays.form[1]
    table = np.zeros((len(rates) // width, width, 3))
    for g in range(len(table)):
        if form == BANDS:
            total = 0.0
            for b in range(width):
                table[g, b, 0], table[g, b, 1] = total, rates[g * width + b]
                table[g, b, 2] = stays.breaks[b]
                if b + 1 < width:
                    total += rates[g * width + b] * (stays.breaks[b + 1] - stays.breaks[b])
        elif form == GOMPERTZ:
            table[g, 0, 0] = rates[2 * g]
            table[g, 0, 1] = math.log(rates[2 * g + 1] / rates[2 * g]) / stays.breaks[1]
        else:
            table[g, 0, 0], table[g, 0, 1], table[g, 0, 2] = rates[g] / rates[-1], rates[-1], movers
    return table


@jit(error_model="numpy")
def _at(form: int, a: float, b: float, c: float, d: float) -> tuple[float, float, float, float]:
    """The cumulative hazard at duration d, and its derivatives in the three numbers."""
    if form == BANDS:
        return a + b * (d - c), 1.0, d - c, 0.0
    if form == GOMPERTZ:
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
    if form == BANDS:
        return math.log(b), 0.0, 1 / b, 0.0
    if form == GOMPERTZ:
        return math.log(a) + b * d, 1 / a, d, 0.0
    unmoved = math.exp(-b * d)
    left = max(1 - c + c * unmoved, 1e-300)
    value = math.log(a * b * c / left) - b * d
    return value, 1 / a, 1 / b - d * (1 - c) / left, 1 / c + (1 - unmoved) / left


@jit
def cumulative(
    rates: np.ndarray, movers: float, stays: Stays, points: np.ndarray, durations: np.ndarray
) -> np.ndarray:
    """The cumulative hazard at each (profile, band) of ``points`` and its duration."""
    table, out = _parameters(rates, movers, stays), np.empty(len(durations))
    for k in range(len(out)):
        g, b = points[k, 0], points[k, 1]
        out[k] = _at(stays.form[0], table[g, b, 0], table[g, b, 1], table[g, b, 2], durations[k])[0]
    return out


@jit(error_model="numpy")
def evaluate(
    rates: np.ndarray, logits: np.ndarray, base: np.ndarray, free: np.ndarray, stays: Stays
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each stay's value, and the gradient of their weighted sum in the rates and the logits.

    The first row of shares is over the start's bands, and the second starts with the movers.
    """
    shares, form, width = softmax_rows(base, free, logits), stays.form[0], stays.form[1]
    table, spells, places, nodes = (
        _parameters(rates, shares[1, 0], stays),
        stays[2],
        stays[4],
        stays[5],
    )
    bar, shares_bar = np.zeros(table.shape), np.zeros(shares.shape)
    values, most = np.empty(len(stays.weight)), 1
    for s in range(len(values)):
        most = max(most, spells[s + 1, 0] - spells[s, 0])
    # For each node: its exponent, its factor, then its log's derivatives at each end.
    work = np.empty((most, 8))

    for s in range(len(values)):
        first, count, g = spells[s, 0], spells[s + 1, 0] - spells[s, 0], spells[s, 1]
        top, total = -np.inf, 0.0
        for k in range(count):
            start, low, high = places[first + k, 0], places[first + k, 1], places[first + k, 2]
            a, b, c = table[g, low, 0], table[g, low, 1], table[g, low, 2]
            near = _at(form, a, b, c, nodes[first + k, 1])
            exponent, factor = (
                -near[0],
                nodes[first + k, 0] * (shares[0, start] if start >= 0 else 1),
            )
            far, pull, push = near, -1.0, 0.0
            if high == EXACT:
                far, push = _log_hazard(form, a, b, c, nodes[first + k, 1]), 1.0
                exponent += far[0]
            elif high != OPEN:
                a, b, c = table[g, high, 0], table[g, high, 1], table[g, high, 2]
                far = _at(form, a, b, c, nodes[first + k, 2])
                leaving = max(-math.expm1(near[0] - far[0]), 1e-300)
                factor, pull, push = factor * leaving, -1 / leaving, 1 / leaving - 1
            work[k, 0], work[k, 1], top = exponent, factor, max(top, exponent)
            work[k, 2], work[k, 3], work[k, 4] = pull * near[1], pull * near[2], pull * near[3]
            work[k, 5], work[k, 6], work[k, 7] = push * far[1], push * far[2], push * far[3]
        for k in range(count):
            work[k, 1] *= math.exp(work[k, 0] - top)
            total += work[k, 1]
        values[s] = top + math.log(total) if total > 0 else -np.inf
        for k in range(count):
            start, low, high = places[first + k, 0], places[first + k, 1], places[first + k, 2]
            share = stays.weight[s] * work[k, 1] / total
            if start >= 0:
                shares_bar[0, start] += share / shares[0, start]
            for j in range(3):
                bar[g, low, j] += share * work[k, 2 + j]
                bar[g, high if high >= 0 else low, j] += share * work[k, 5 + j]

    rates_bar = np.zeros(len(rates))
    for g in range(len(table)):
        if form == BANDS:
            later = 0.0
            for b in range(width - 1, -1, -1):
                span = stays.breaks[b + 1] - stays.breaks[b] if b + 1 < width else 0.0
                rates_bar[g * width + b] = bar[g, b, 1] + later * span
                later += bar[g, b, 0]
        elif form == GOMPERTZ:
            rates_bar[2 * g] = bar[g, 0, 0] - bar[g, 0, 1] / stays.breaks[1] / rates[2 * g]
            rates_bar[2 * g + 1] = bar[g, 0, 1] / stays.breaks[1] / rates[2 * g + 1]
        else:
            rates_bar[g] += bar[g, 0, 0] / rates[-1]
            rates_bar[-1] += bar[g, 0, 1] - bar[g, 0, 0] * table[g, 0, 0] / rates[-1]
            shares_bar[1, 0] += bar[g, 0, 2]
    return values, rates_bar, softmax_adjoint(shares, free, shares_bar)
