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

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.rates.dispersion import LEAST_CV2

SMALL = 1e-4  # below which x has a series
BLOCK = 512  # cells that stay in the fastest cache
ROOT_HALF = int(np.sqrt(0.5).view(np.int64))  # its bits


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
def saturated(
    counts: np.ndarray, place: np.ndarray, cv2: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """S and its derivative in a. Counts with the same a should be together."""
    values, slopes, last = np.zeros(len(counts)), np.zeros(len(counts)), -1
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
            values[k] = error - math.log(2 * math.pi * y * (1 + a * y)) / 2
            slopes[k] = -y / (2 + 2 * a * y) - r * r * (slope - base_slope)
    return values, slopes


@jit(error_model="numpy", inline="always")
def _log(x: float) -> float:
    """The logarithm to the last digit or two, in steps that a processor can take many at a time.

    With x = 2ᵏ·f and f between √½ and √2, it is k·log 2 + 2·artanh((f − 1) / (f + 1)).
    """
    bits = np.float64(x).view(np.int64)
    k = (bits - ROOT_HALF) >> 52
    f = np.int64(bits - (k << 52)).view(np.float64)
    s = (f - 1) / (f + 1)
    z = s * s
    tail = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z * (1 / 19 + z * (1 / 21)))))
    series = z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * tail))))
    value = k * math.log(2) + (2 * s + 2 * s * series)
    return value if 1e-300 < x < np.inf else -np.inf if x <= 1e-300 else np.nan


@jit(error_model="numpy", allocates=False)
def poisson(
    rates: np.ndarray,
    events: np.ndarray,
    exposure: np.ndarray,
    value: np.ndarray,
    slope: np.ndarray,
) -> None:
    """Fill in log p − S at a = 0, and its slope in the rate."""
    for k in range(len(rates)):
        y, mean = events[k], rates[k] * exposure[k]
        value[k] = y * _log(mean / y if y > 0 else 1.0) - (mean - y)
        slope[k] = (y / rates[k] if y > 0 else 0.0) - exposure[k]


@jit(error_model="numpy", allocates=False)
def dispersed(
    rates: np.ndarray,
    events: np.ndarray,
    exposure: np.ndarray,
    cv2: np.ndarray,
    value: np.ndarray,
    slope: np.ndarray,
    by_cv2: np.ndarray,
) -> None:
    """The same at each cell's a, with the slope in that too."""
    for k in range(len(rates)):
        y, mean, a = events[k], rates[k] * exposure[k], cv2[k]
        above, below = 1 + a * mean, 1 / (1 + a * y)
        u, inverse, scaled = above * below, 1 / above, (mean - y) * below
        # By Kahan's rule, log(u) / (u − 1) does not feel the rounding in u.
        x, over_x = u - 1, 1 / (u - 1)
        ratio = _log(u) * over_x if x != 0 else 1.0
        curve = (ratio - (1 + a * y) * inverse) * over_x
        curve = 1 / 2 - x * (2 / 3 - x * 0.75) if abs(x) < SMALL else curve
        value[k] = y * _log(mean / y if y > 0 else 1.0) - (mean - y) * ratio
        slope[k] = ((y / rates[k] if y > 0 else 0.0) - exposure[k]) * inverse
        by_cv2[k] = scaled * scaled * curve
