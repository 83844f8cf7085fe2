"""The change in the commonest factors' logs over a step, without working out either log.

Most of a sweep's factors only have their exposure changed, by a small share, and that takes a few
terms of a series. The results are those of `factors.log_factor`, to rounding.
"""

import math

from bayesdemog._kernels.jit import jit
from bayesdemog.kinds.account.density.factors import stirling

SMALL = 0.05  # below this, the series for artanh is good to 1e-14
SHORT = 8  # a count's step up to this is taken one person at a time


@jit(inline="always")
def _artanh_ratio(u: float) -> float:
    """artanh(u) / u, for a small u."""
    v = u * u
    return 1 + v * (1 / 3 + v * (1 / 5 + v * (1 / 7 + v * (1 / 9))))


@jit(inline="always", error_model="numpy")
def _log_growth(x: float, change: float) -> float:
    """log(1 + change / x)."""
    u = change / (2 * x + change)
    return 2 * u * _artanh_ratio(u) if abs(u) < SMALL else math.log((x + change) / x)


@jit(inline="always", error_model="numpy")
def exposure_change(k: float, old: float, new: float, a: float, cv2: float, lost: float) -> float:
    """For a negative binomial count k with the mean a × exposure, as that goes from old to new.

    ``lost`` is the exposure that each who leaves takes away.
    """
    v = a * (new - old) / (2 + a * cv2 * (old + new))
    if abs(cv2 * v) < SMALL:
        fall = 2 * v * _artanh_ratio(cv2 * v)
    else:
        fall = math.log((1 + cv2 * a * new) / (1 + cv2 * a * old)) / cv2
    # Only a count of zero can be without exposure, and then the second term vanishes.
    return k * _log_growth(old + lost + (k == 0), new - old) - (1 + cv2 * k) * fall


@jit(error_model="numpy")
def count_change(
    k: float, step: float, exposure: float, a: float, cv2: float, lost: float
) -> float:
    """For the same count, as it goes from k to k + step.

    The probability of j + 1 is that of j times odds·(1 + cv²·j) / (j + 1).
    """
    odds = a * (exposure + lost) / (1 + cv2 * a * exposure)
    j, end = min(k, k + step), max(k, k + step)
    above, below, total = 1.0, 1.0, 0.0
    singly = end if end - j <= SHORT else min(end, 10.0)
    while j < singly:
        above, below, j = above * odds * (1 + cv2 * j), below * (j + 1), j + 1
    if above != below:
        total = math.log(above / below)
    if j < end:
        n, shape = end - j, j + 1 / max(cv2, 1e-100)
        total += (shape - 0.5) * _log_growth(shape, n) - (j + 0.5) * _log_growth(j + 1, n)
        total += n * math.log(odds * (1 + cv2 * end) / (end + 1))
        total += stirling(shape + n) - stirling(shape) - stirling(end + 1) + stirling(j + 1)
    return total if step > 0 else -total
