"""The log probability of counts whose own rates are gamma around a value, on plain arrays.

With the mean m, the squared coefficient of variation a, and r = 1/a, a count y is negative
binomial. As Loader (2000) does for the binomial, its log probability is split into its value at
m = y, which needs the gamma function, and half its deviance:

    log p = S(y, a) + y·log(m/y) − (m − y)·log(1 + x)/x,        1 + x = (1 + a·m) / (1 + a·y),
    S(y, a) = −½·log(2π·y·(1 + a·y)) + δ(y + r) − δ(r) − δ(y),   S(0, a) = 0,

where δ is the error of Stirling's formula. No part cancels another for a huge count, and at a = 0
this is the Poisson. S is worked out once for each distinct count.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float1D, Float2D, Int1D, Int32_1D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.count_ranges import log_range

LEAST_CV2 = 1e-100  # so that r is finite
SMALL = 1e-4  # below which x has a series


class Counts(NamedTuple):
    """A table of counts. Its cells are flat, and run through the flows within each group."""

    events: Float1D  # or zero for a count that is known only to lie in a range
    exposure: Float1D  # zero for those too
    level: Int32_1D  # each cell's place in the next two
    distinct: Float1D  # a count
    place: Int1D  # and the place of its a
    ranged: Int1D  # the cells that have a range, for each of which the rest have a row
    ranges: Float2D  # the arguments of `log_range` from ``lower`` on, and then the exposure


@jit(error_model="numpy")
def stirling_error(x: float) -> tuple[float, float]:
    """δ(x) = log Γ(x + 1) − (x + ½)·log x + x − ½·log 2π, and its derivative."""
    value = slope = 0.0
    while x < 12.0:
        step = math.log1p(1 / x)
        value += (x + 0.5) * step - 1
        slope += step - (x + 0.5) / (x * (x + 1))
        x += 1.0
    u = 1 / (x * x)
    value += (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u * (1 / 1680 - u / 1188)))) / x
    return value, slope - u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u / 132))))


@jit(error_model="numpy")
def saturated(counts: np.ndarray, place: np.ndarray, cv2: np.ndarray) -> np.ndarray:
    """S and its derivative in a, over (count, 2). Counts with the same a should be together."""
    results, last = np.zeros((len(counts), 2)), -1
    a = r = base = base_slope = 0.0
    for k in range(len(counts)):
        if place[k] != last:
            last, a = place[k], cv2[place[k]]
            r = 1 / max(a, LEAST_CV2)
            base, base_slope = stirling_error(r)
        y = counts[k]
        if y > 0:
            error, slope = stirling_error(y + r)
            error -= base + stirling_error(y)[0]
            results[k, 0] = error - math.log(2 * math.pi * y * (1 + a * y)) / 2
            results[k, 1] = -y / (2 + 2 * a * y) - r * r * (slope - base_slope)
    return results


@jit(error_model="numpy")
def log_probability(
    rates: Float1D, cv2: Float1D, data: Counts, weights: Float1D, backward: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's weighted log probability, and the gradient of their sum in rates and in a."""
    events, exposure, level, place = data.events, data.exposure, data.level, data.place
    peaks, width = saturated(data.distinct, place, cv2), len(rates) // len(weights)
    terms, rates_bar, cv2_bar = np.empty(len(weights)), np.empty(len(rates)), np.zeros(len(cv2))
    # The logs have a loop to themselves, in which no step waits for the one before.
    logs = np.zeros(len(rates))
    for cell in range(len(rates)):
        y = events[cell]
        rates_bar[cell] = math.log(rates[cell] * exposure[cell] / y if y > 0 else 1.0)
    for cell in range(len(rates) if len(cv2) > 1 else 0):
        a = cv2[place[level[cell]]]
        logs[cell] = math.log((1 + a * (rates[cell] * exposure[cell])) / (1 + a * events[cell]))

    for group in range(len(weights)):
        total, weight = 0.0, weights[group]
        for cell in range(group * width, (group + 1) * width):
            y, k, mean = events[cell], level[cell], rates[cell] * exposure[cell]
            slope = (y / rates[cell] if y > 0 else 0.0) - exposure[cell]
            gap = mean - y
            if place[k]:
                a = cv2[place[k]]
                above, below = 1 + a * mean, 1 + a * y
                # Kahan's rule: log(u) / (u − 1) does not feel the rounding in u.
                x, inverse = above / below - 1, 1 / above
                ratio = logs[cell] / x if x != 0 else 1.0
                if abs(x) < SMALL:
                    by_a = (gap / below) ** 2 * (1 / 2 - x * (2 / 3 - x * 3 / 4))
                else:
                    by_a = (logs[cell] - a * gap * inverse) / (a * a)
                cv2_bar[place[k]] += weight * (by_a + peaks[k, 1])
                gap, slope = gap * ratio, slope * inverse
            total += peaks[k, 0] + y * rates_bar[cell] - gap
            rates_bar[cell] = weight * slope
        terms[group] = weight * total if weight else 0.0

    for k in range(len(data.ranged)):
        cell, row = data.ranged[k], data.ranges[k]
        which, weight, mean = place[level[cell]], weights[cell // width], rates[cell] * row[4]
        a = max(cv2[which], LEAST_CV2) if which else 0.0
        value, expected, _, by_shape = log_range(mean, a, row[0], row[1], row[2], row[3])
        terms[cell // width] += weight * value if weight else 0.0
        if mean > 0:
            rates_bar[cell] = weight * (expected - mean) / (rates[cell] * (1 + a * mean))
        if which:
            cv2_bar[which] -= weight * by_shape / (a * a)
    return terms, rates_bar, cv2_bar
