"""The kernel of counts with known person-years, against SciPy, quadrature and long decimals."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from bayesdemog._kernels.arrays import conform
from bayesdemog.kinds.registration.negative_binomial import Counts, log_probability


def one_count(count, mean, sd, ends=None, weight=1.0):
    """The log probability, and its slopes in the log mean and in the log sd."""
    ranges = np.empty((0, 5)) if ends is None else [[*ends, 1.0]]
    known = [float(ends is None)]
    data = Counts([count], known, [0], [count], [1], np.arange(len(ranges)), ranges)
    arguments = np.array([mean], float), np.array([0, sd**2], float), conform(data)
    value, by_mean, by_cv2 = log_probability(*arguments, np.array([weight]), True)
    return value[0], by_mean[0] * mean, by_cv2[1] * 2 * sd**2


def log_gamma(x):
    """In as many digits as the context has, less a constant."""
    shift = sum((x + k).ln() for k in range(60))
    x += 60
    series = sum(1 / (c * x ** (2 * k + 1)) for k, c in enumerate([12, -360, 1260, -1680, 1188]))
    return (x - Decimal("0.5")) * x.ln() - x + series - shift


def in_decimals(count, mean, sd):
    shape = 1 / sd**2
    gammas = log_gamma(count + shape) - log_gamma(shape) - log_gamma(count + 1)
    total = shape + mean
    return (
        gammas + log_gamma(Decimal(1)) + count * (mean / total).ln() + shape * (shape / total).ln()
    )


@given(
    count=st.sampled_from([0, 0.4, 1, 2, 11, 12, 300, 10**5, 10**8]),
    z=st.floats(-4, 4),
    log_sd=st.floats(-25, 2),
)
def test_the_value_and_its_slopes_hold_from_no_dispersion_to_huge_counts(count, z, log_sd):
    sd = math.exp(log_sd)
    mean = (count + 0.5) * math.exp(z * min(1, math.sqrt(sd**2 + 1 / (count + 1))))
    with localcontext(prec=80):
        y, m, s, step = Decimal(count), Decimal(mean), Decimal(sd), Decimal("1e-20")
        value = in_decimals(y, m, s)
        moved = in_decimals(y, m * (1 + step), s), in_decimals(y, m, s * (1 + step))
        expected = [float(x) for x in (value, *((x - value) / step for x in moved))]
    # A relative error of 1e-16 in the mean moves the value by this much.
    noise = 1e-11 + 4e-16 * count
    np.testing.assert_allclose(one_count(count, mean, sd), expected, rtol=1e-9, atol=noise)


def test_it_is_a_poisson_count_whose_rate_is_gamma():
    def mixed(factor):
        return stats.poisson.pmf(7, 4.5 * factor) * stats.gamma.pdf(factor, 1 / 0.09, scale=0.09)

    assert one_count(7, 4.5, 0.3)[0] == pytest.approx(math.log(integrate.quad(mixed, 0, 20)[0]))
    assert one_count(7, 4.5, 0.0)[0] == pytest.approx(stats.poisson.logpmf(7, 4.5), abs=1e-12)
    assert one_count(0, 0.0, 0.3) == (0, 0, 0)


@pytest.mark.parametrize("sd", [1e-3, 0.2, 1.5])
@pytest.mark.parametrize("ends", [(0, 4, 2, np.inf), (10, np.inf, 10, np.inf), (4, 8, 6, 3)])
def test_a_range_sums_the_probabilities_of_its_counts(ends, sd):
    def summed(mean, sd):
        counts = np.arange(ends[0], min(ends[1], 2000) + 1)
        chances = stats.nbinom.pmf(counts, sd**-2, 1 / (1 + mean * sd**2))
        return np.log(chances @ (1 - abs(counts - ends[2]) / ends[3]))

    up = math.exp(1e-4)
    slopes = summed(6 * up, sd) - summed(6 / up, sd), summed(6, sd * up) - summed(6, sd / up)
    expected = np.array([summed(6, sd), *np.divide(slopes, 2e-4)])
    np.testing.assert_allclose(one_count(0, 6, sd, ends, 2.0), 2 * expected, 1e-6, 1e-5)
    np.testing.assert_allclose(one_count(0, 6, 1e-12, ends), one_count(0, 6, 0, ends), atol=1e-9)
