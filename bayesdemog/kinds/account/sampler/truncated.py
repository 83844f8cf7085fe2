"""Exact draws from a Poisson or an integer normal that is cut to a range."""

import math

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.kinds.account.density.factors import log_factorial


@jit(error_model="numpy")
def log_weight(k: float, mean: float, sd: float) -> float:
    """The log probability, up to a constant. An ``sd`` of zero means Poisson."""
    if sd > 0:
        return -(((k - mean) / sd) ** 2) / 2
    return k * math.log(mean) - log_factorial(k)


@jit(error_model="numpy")
def draw(mean: float, sd: float, low: float, high: float, rng: np.random.Generator) -> float:
    """Draw from low to high inclusive, by rejection. An ``sd`` of zero means Poisson.

    Both distributions are log-concave. So a flat top at the mode, with geometric tails along the
    chords from it, lies above them, however far into a tail the range is (compare Devroye 1987).
    """
    mode = min(max(np.floor(mean + 0.5 if sd > 0 else mean), low), high)
    peak, width = log_weight(mode, mean, sd), 1.5 * (sd if sd > 0 else math.sqrt(mode + 1))
    if low < high and mode in (low, high):
        slope = peak - log_weight(mode + 1 if mode == low else mode - 1, mean, sd)
        width = min(width, 1 / max(slope, 1e-300))
    width = max(np.floor(width), 2.0)
    first, last = max(mode - width + 1, low), min(mode + width - 1, high)
    flat, left, right, left_slope, right_slope = last - first + 1, 0.0, 0.0, 0.0, 0.0
    if first > low:
        left_slope = (log_weight(mode - width, mean, sd) - peak) / width
        left = -math.exp(left_slope * width) / math.expm1(left_slope)
    if last < high:
        right_slope = (log_weight(mode + width, mean, sd) - peak) / width
        right = -math.exp(right_slope * width) / math.expm1(right_slope)
    while True:
        spot = rng.random() * (flat + left + right)
        k, roof = first + np.floor(spot), 0.0
        if spot >= flat:
            side, slope = (-1, left_slope) if spot < flat + left else (1, right_slope)
            distance = width + np.floor(-rng.standard_exponential() / slope)
            k, roof = mode + side * distance, slope * distance
        if (
            low <= k <= high
            and log_weight(k, mean, sd) - peak - roof >= -rng.standard_exponential()
        ):
            return k
