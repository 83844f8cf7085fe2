"""The probability that a source's count lies in a range, under the data models that need a sum.

Each function gives the log probability, and its derivative in the coverage or the mean.
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.count_ranges import NEGLIGIBLE


@jit(error_model="numpy")
def binomial_range(n: float, p: float, lower: float, upper: float) -> tuple[float, float]:
    """For a Binomial(n, p) count, summed outwards from the largest term in the range."""
    upper = min(upper, n)
    if lower > upper:
        return -np.inf, 0.0
    start, odds = min(max(np.floor((n + 1) * p), lower), upper), p / (1 - p)
    peak = math.lgamma(n + 1) - math.lgamma(start + 1) - math.lgamma(n - start + 1)
    peak += start * math.log(p) + (n - start) * math.log1p(-p)
    total, moment = 1.0, start
    for step, end in ((1.0, upper), (-1.0, lower)):
        term, k = 1.0, start
        while (end - k) * step > 0 and term > NEGLIGIBLE:
            term *= odds * (n - k) / (k + 1) if step > 0 else k / (odds * (n - k + 1))
            k += step
            total, moment = total + term, moment + term * k
    mean = moment / total
    return peak + math.log(total), mean / p - (n - mean) / (1 - p)


@jit(error_model="numpy")
def standard_log_pdf(score: float, df: float) -> float:
    """The standard normal or Student-t log density."""
    if df == np.inf:
        return -(score * score + math.log(2 * math.pi)) / 2
    value = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    return value - (df + 1) / 2 * math.log1p(score * score / df)


@jit(error_model="numpy")
def _beta_fraction(a: float, b: float, x: float) -> float:
    """The incomplete beta function's continued fraction, by Lentz's method."""
    above, below = 1.0, 1 / (1 - (a + b) * x / (a + 1))
    value = below
    for m in range(1, 2000):
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        for term in (even, odd):
            above, below = 1 + term / above, 1 / (1 + term * below)
            value *= above * below
        if not abs(above * below - 1) > 1e-15:
            break
    return value


@jit(error_model="numpy")
def _log_tail(score: float, df: float) -> float:
    """The log probability of a normal or Student-t variable above a score of zero or more."""
    if score == np.inf:
        return -np.inf
    if df == np.inf:
        if score < 30:
            return math.log(math.erfc(score / math.sqrt(2)) / 2)
        v = score**-2
        return standard_log_pdf(score, df) + math.log((1 - v * (1 - v * (3 - 15 * v))) / score)
    square = score * score
    if square * (df + 2) > 3 * df:
        fraction = _beta_fraction(df / 2, 0.5, df / (df + square))
        return standard_log_pdf(score, df) + math.log(score * fraction / df)
    fraction = _beta_fraction(0.5, df / 2, square / (df + square))
    return math.log(0.5 - math.exp(standard_log_pdf(score, df)) * score * fraction)


@jit(error_model="numpy")
def normal_range(
    mean: float, sd: float, cv: float, df: float, lower: float, upper: float
) -> tuple[float, float]:
    """Normal or Student-t, with errors that scale with at least 1 person.

    A whole number stands for everything that rounds to it.
    """
    sd += cv * max(mean, 1.0)
    low, high = (lower - 0.5 - mean) / sd, (upper + 0.5 - mean) / sd
    if low < 0 < high:
        value = math.log1p(-math.exp(_log_tail(-low, df)) - math.exp(_log_tail(high, df)))
    else:
        near = _log_tail(min(abs(low), abs(high)), df)
        value = near + math.log(-math.expm1(_log_tail(max(abs(low), abs(high)), df) - near))
    slope, widening = 0.0, cv if mean > 1 else 0.0
    for score, sign in ((low, 1.0), (high, -1.0)):
        if math.isfinite(score):
            slope += sign * math.exp(standard_log_pdf(score, df) - value) * (1 + score * widening)
    return value, slope / sd
