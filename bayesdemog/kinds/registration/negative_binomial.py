"""The log probability of a table of counts, by the formulas of ``rates.gamma_poisson``."""

from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float1D, Float2D, Int1D, Int32_1D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.count_ranges import log_range
from bayesdemog.rates.dispersion import LEAST_CV2
from bayesdemog.rates.gamma_poisson import BLOCK, dispersed, poisson, saturated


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
def log_probability(
    rates: Float1D, cv2: Float1D, data: Counts, weights: Float1D, backward: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's weighted log probability, and the gradient of their sum in rates and in a."""
    level, place, width = data.level, data.place, len(rates) // len(weights)
    peaks, peak_slopes = saturated(data.distinct, place, cv2)
    terms, rates_bar, cv2_bar = np.zeros(len(weights)), np.empty(len(rates)), np.zeros(len(cv2))
    values, by_cv2, own_cv2 = np.empty(BLOCK), np.zeros(BLOCK), np.empty(BLOCK)
    group, left, last, pull = 0, width, 0, 0.0
    for start in range(0, len(rates), BLOCK):
        cells = slice(start, start + BLOCK)
        some, levels, slopes = rates[cells], level[cells], rates_bar[cells]
        if len(cv2) > 1:
            for k in range(len(some)):
                own_cv2[k] = cv2[np.uint32(place[np.uint32(levels[k])])]
            dispersed(
                some, data.events[cells], data.exposure[cells], own_cv2, values, slopes, by_cv2
            )
        else:
            poisson(some, data.events[cells], data.exposure[cells], values, slopes)
        for k in range(len(some)):
            at, weight = np.uint32(levels[k]), weights[np.uint32(group)]
            if place[at] != last:
                cv2_bar[last] += pull
                last, pull = place[at], 0.0
            if weight != 0:
                terms[np.uint32(group)] += weight * (values[k] + peaks[at])
                pull += weight * (by_cv2[k] + peak_slopes[at])
            slopes[k] *= weight
            left -= 1
            if left == 0:
                group, left = group + 1, width
    cv2_bar[last] += pull
    cv2_bar[0] = 0.0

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
