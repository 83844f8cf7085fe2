"""The probability of counts that are known only to lie in ranges, on plain arrays.

A Poisson or negative binomial count's is the sum of its series over the range. The cells of a
multinomial are such counts given their total, and the total is unknown once a cell is censored.
With the prior 1/N on that total N, and K people in the known cells, whose probabilities sum to P,

    p(table) = p(known cells | K) · ∫ Gamma(λ; K, P) · ∏ Poisson(range of c | λ·p[c]) dλ.

The first factor is the multinomial with probabilities p / P. The integral is a sum of the negative
multinomial distribution, and is 1 if every range is 0 to infinity. For a Dirichlet-multinomial of
concentration α, the counts are negative binomial with shape α·p[c], and λ/α is beta prime (K, αP).
"""

import math

import numpy as np

from bayesdemog._kernels.arrays import Float2D
from bayesdemog._kernels.jit import jit

NEGLIGIBLE, MOST_TERMS = 1e-17, 1_000_000
# The tail of an open range is one less the rest, unless that would lose digits.
LEAST_TAIL = 1e-4
# The known cells keep at least this probability, which is found by subtraction.
LEAST_SHARE = 1e-12
# The quadrature's nodes are even in x, where log λ is its mode plus sd·REACH·sinh(x / REACH).
REACH, SPACING, MOST_NODES, LEAST_NODE = 6.0, 0.8, 200, 1e-11

_jit = jit(error_model="numpy")


@_jit
def log_rising(a: float, n: float) -> tuple[float, float]:
    """log Γ(a + n) − log Γ(a), and its derivative in a. Both stay accurate for a huge a.

    This is the difference of two Stirling series, once the recurrence of Γ has raised a to 12.
    """
    value = slope = 0.0
    while a < 12.0:
        value -= math.log1p(n / a)
        slope += n / (a * (a + n))
        a += 1.0
    ratio, u, v = math.log1p(n / a), 1.0 / a, 1.0 / (a + n)
    value += (a - 0.5) * ratio + n * math.log(a + n) - n
    value += (v - u) / 12 - (v**3 - u**3) / 360 + (v**5 - u**5) / 1260
    value += (v**9 - u**9) / 1188 - (v**7 - u**7) / 1680
    slope += ratio + n * u * v / 2 - (v * v - u * u) / 12 + (v**4 - u**4) / 120
    return value, slope - (v**6 - u**6) / 252 + (v**8 - u**8) / 240


@_jit
def _series(
    mean: float, cv2: float, lower: float, upper: float, shown: float, base: float
) -> tuple[float, float, float, float]:
    """:func:`log_range`, summed outwards from the range's largest term, and relative to that.

    ``gained`` is ψ(shape + n) − ψ(shape + start), for the derivative in the shape.
    """
    start = min(max(np.floor(mean * (1 - cv2)), lower), upper)
    peak, digamma = -mean, 0.0
    if cv2 > 0:
        peak = -(1 / cv2 + start) * math.log1p(mean * cv2)
    if start > 0:
        peak += start * math.log(mean) - math.lgamma(start + 1)
    if start > 0 and cv2 > 0:
        rising, digamma = log_rising(1 / cv2, start)
        peak += rising + start * math.log(cv2)

    odds, total, first, second, shift = mean / (1 + mean * cv2), 0.0, 0.0, 0.0, 0.0
    for upwards in (True, False):
        n, term, gained = start, 1.0, 0.0
        for _ in range(MOST_TERMS):
            if upwards or n < start:
                weighted = term * (1 - abs(n - shown) / base)
                total += weighted
                first += weighted * (n - start)
                second += weighted * (n - start) ** 2
                shift += weighted * gained
            if n == (upper if upwards else lower) or term < NEGLIGIBLE:
                break
            if upwards:
                term *= odds * (1 + n * cv2) / (n + 1)
                gained += cv2 / (1 + n * cv2)
                n += 1
            else:
                n -= 1
                term *= (n + 1) / (odds * (1 + n * cv2))
                gained -= cv2 / (1 + n * cv2)
    first /= total
    by_shape = digamma + shift / total - math.log1p(mean * cv2)
    by_shape += (mean - start - first) * cv2 / (1 + mean * cv2)
    return peak + math.log(total), start + first, second / total - first**2, by_shape


@_jit
def log_range(
    mean: float, cv2: float, lower: float, upper: float, shown: float, base: float
) -> tuple[float, float, float, float]:
    """The log probability of a range, for a negative binomial count. Zero ``cv2`` is Poisson.

    A count n that was randomly rounded to ``shown`` has the weight 1 − |n − shown| / base, so an
    infinite ``base`` is no rounding. The count's mean and variance within the range follow, and
    then the derivative in the shape 1 / cv². That in the mean is (E n − mean) / (mean + mean²cv²).
    """
    if not 0 < mean < np.inf:
        possible = mean == 0 and lower == 0
        return (math.log1p(-shown / base) if possible else -np.inf), lower, 0.0, 0.0
    if upper == np.inf:
        variance = mean * (1 + mean * cv2)
        if lower == 0:
            return 0.0, mean, variance, 0.0
        value, below, spread, by_shape = _series(mean, cv2, 0.0, lower - 1, 0.0, np.inf)
        head, tail = math.exp(value), -math.expm1(value)
        if tail > LEAST_TAIL:
            gap = head * (mean - below) / tail
            variance = (variance - head * (spread + (mean - below) ** 2)) / tail - gap**2
            return math.log(tail), mean + gap, variance, -head * by_shape / tail
    return _series(mean, cv2, lower, upper, shown, base)


@_jit
def poisson_ranges(means: Float2D, ranges: Float2D) -> tuple[np.ndarray, np.ndarray]:
    """Each count's log probability, and its derivative in the mean.

    ``means`` has one column, and ``ranges`` has ``lower``, ``upper``, ``shown`` and ``base``.
    """
    values, slopes = np.empty(len(means)), np.zeros((len(means), 1))
    for k in range(len(means)):
        mean, row = means[k, 0], ranges[k]
        values[k], expected, _, _ = log_range(mean, 0.0, row[0], row[1], row[2], row[3])
        if mean > 0:
            slopes[k, 0] = expected / mean - 1
    return values, slopes


@_jit
def _integrand(
    size: float,
    p: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    concentration: float,
    slopes: np.ndarray,
) -> tuple[float, float, float, float]:
    """The log probability of the ranges at λ = ``size``.

    The mean and the variance of the number of people in them follow, and then the derivative in the
    concentration. ``slopes`` is given the derivatives in ``p``.
    """
    value = people = variance = pull = 0.0
    for c in range(len(p)):
        slopes[c] = 0.0
        mean = size * p[c]
        if not mean > 1e-200:
            value += 0.0 if lower[c] == 0 else -np.inf
            continue
        cv2 = 1 / (concentration * p[c]) if concentration > 0 else 0.0
        term, expected, spread, by_shape = log_range(mean, cv2, lower[c], upper[c], 0.0, np.inf)
        slopes[c] = (expected - mean) / (p[c] * (1 + mean * cv2)) + concentration * by_shape
        value, people, variance = value + term, people + expected, variance + spread
        pull += p[c] * by_shape
    return value, people, variance, pull


@_jit
def multinomial_ranges(
    p: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    known: float,
    concentration: float,
    p_bar: np.ndarray,
) -> tuple[float, float, float]:
    """P, the log of the integral, and its derivative in the concentration (zero for none).

    ``p`` has the censored cells' probabilities, and ``p_bar`` is given the derivatives in them.
    Where no count is known, a total that can be zero or infinite leaves nothing to learn.
    """
    whole, least, most, informative = 0.0, 0.0, 0.0, False
    for c in range(len(p)):
        whole, least, most, p_bar[c] = whole + p[c], least + lower[c], most + upper[c], 0.0
        informative = informative or lower[c] > 0 or upper[c] < np.inf
    share = max(1 - whole, LEAST_SHARE)
    if not informative or (known == 0 and (least == 0 or most == np.inf)):
        return share, 0.0, 0.0
    whole += share

    # At the mode, λ is the expected number of people. Newton's method, within a bracket.
    slopes, inverse = np.empty(len(p)), 1 / concentration if concentration > 0 else 0.0
    low, high = math.log((known + least) / whole), np.inf
    mode, sd = low, 1.0
    for _ in range(60):
        size = math.exp(mode)
        _, people, variance, _ = _integrand(size, p, lower, upper, concentration, slopes)
        damping = 1 / (1 + size * inverse)
        firmness = max(1 - damping * variance / (known + people), 1e-9)
        sd = min((damping * firmness * (known + people)) ** -0.5, 1.0)
        step = math.log((known + people) / (size * whole)) / firmness
        if not abs(step) > 1e-3 * sd:
            break
        low, high = (mode, high) if step > 0 else (low, mode)
        mode += min(step, 3.0)
        if not low < mode < high:
            mode = (low + high) / 2

    # The trapezoid rule, outwards from the mode on each side until the nodes are negligible.
    spacing = SPACING / (1 + 2 * sd)
    peak = total = by_share = by_concentration = 0.0
    for side in (1, -1):
        for node in range((1 - side) // 2, MOST_NODES):
            x = side * node * spacing / REACH
            log_size = mode + sd * REACH * math.sinh(x)
            if abs(log_size) > 400:
                break
            size = math.exp(log_size)
            value, _, _, pull = _integrand(size, p, lower, upper, concentration, slopes)
            lost = size
            if concentration > 0:
                growth = math.log1p(size * inverse)
                lost = concentration * growth
                value -= known * growth
                pull += (known * inverse + share) * size / (concentration + size) - share * growth
            value += known * (log_size - mode) - share * lost
            if node == 0:
                if not value > -np.inf:
                    return share, -np.inf, 0.0
                peak = value
            weight = math.exp(value - peak) * math.cosh(x)
            if not weight > LEAST_NODE:
                break
            total, by_share = total + weight, by_share - weight * lost
            by_concentration += weight * pull
            for c in range(len(p)):
                p_bar[c] += weight * slopes[c]

    value = peak + known * mode + math.log(total * sd * spacing) - math.lgamma(known or 1.0)
    by_share, by_concentration = by_share / total, by_concentration / total
    if concentration > 0:
        rising, slope = log_rising(concentration * share, known)
        value += rising - known * math.log(concentration)
        by_share += slope * concentration
        by_concentration += slope * share - known * inverse
    else:
        value += known * math.log(share)
        by_share += known / share
    for c in range(len(p)):
        p_bar[c] = p_bar[c] / total - by_share
    return share, value, by_concentration
