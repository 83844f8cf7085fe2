"""The probabilities of ranges against plain sums, and their gradients."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

from bayesdemog.ctmc.count_ranges import log_range, multinomial_ranges, poisson_ranges

INF = np.inf
RANGES = st.sampled_from([(0, 5), (1, 2), (1, 9), (0, 900), (250, 260), (1, INF), (40, INF)])


def summed(mean, cv2, lower, upper):
    counts = np.arange(lower, min(upper, 60_000) + 1)
    if cv2 == 0:
        return counts, stats.poisson.logpmf(counts, mean)
    # SciPy's negative binomial takes 1 / (1 + mean·cv²), which loses the digits of a tiny mean.
    ways = np.append(0, np.log1p(np.arange(counts[-1]) * cv2).cumsum())[counts.astype(int)]
    logs = ways + counts * np.log(mean) - gammaln(counts + 1)
    return counts, logs - (counts + 1 / cv2) * np.log1p(mean * cv2)


@given(st.floats(-6, 2.7), st.sampled_from([0.0, 0.01, 0.3, 2.0]), RANGES)
def test_a_range_is_the_sum_of_its_counts(log_mean, cv2, ends):
    mean = 10**log_mean
    value, expected, variance, by_shape = log_range(mean, cv2, *map(float, ends), 0.0, INF)
    counts, logs = summed(mean, cv2, *ends)
    assert value == pytest.approx(logsumexp(logs), abs=1e-8)
    assert expected == pytest.approx(softmax(logs) @ counts, rel=1e-7, abs=1e-12)
    assert variance == pytest.approx(softmax(logs) @ (counts - expected) ** 2, rel=1e-5, abs=1e-7)
    if cv2:
        ahead, behind = (
            logsumexp(summed(mean, 1 / (1 / cv2 + step), *ends)[1]) for step in (1e-4, -1e-4)
        )
        assert by_shape == pytest.approx((ahead - behind) / 2e-4, rel=1e-5, abs=1e-7)


@given(st.floats(-3, 2), st.sampled_from([2, 3, 5, 10]))
def test_the_rounded_counts_have_probabilities_that_sum_to_one_and_keep_the_mean(log_mean, base):
    shown = np.arange(0.0, 400, base)
    ranges = np.column_stack(
        [(shown - base + 1).clip(0), shown + base - 1, shown, 0 * shown + base]
    )
    means = np.full((len(shown), 1), 10**log_mean)
    values, slopes = poisson_ranges(means, ranges)
    assert logsumexp(values) == pytest.approx(0, abs=1e-10)
    assert np.exp(values) @ shown == pytest.approx(10**log_mean, rel=1e-9)
    ahead, behind = (poisson_ranges(means * factor, ranges)[0] for factor in (1 + 1e-6, 1 - 1e-6))
    np.testing.assert_allclose((slopes * means)[:, 0], (ahead - behind) / 2e-6, 1e-5, 1e-6)


@pytest.mark.parametrize("mean", [0.0, 1e-300, 1e300])
def test_an_extreme_mean_gives_a_number_or_minus_infinity(mean):
    ranges = np.array([[0, 5, 0, INF], [1, 2, 0, INF], [3, INF, 0, INF], [0, INF, 0, INF]])
    values = poisson_ranges(np.full((4, 1), mean), ranges)[0]
    assert np.exp(values).round(12).tolist() == ([1, 0, 0, 1] if mean < 1 else [0, 0, 1, 1])


def enumerated(p, ranges, known, concentration):
    """The table's probability, with the prior 1/N, over that of the known cells given their sum."""
    counts = np.array(list(itertools.product(*(range(a, min(b, 400) + 1) for a, b in ranges))))
    total, share = known + counts.sum(axis=1), 1 - p.sum()
    logs = gammaln(total) - gammaln(max(known, 1)) - gammaln(counts + 1).sum(axis=1)
    if not concentration:
        return logsumexp(logs + counts @ np.log(p) + known * np.log(share))
    logs += (gammaln(concentration * p + counts) - gammaln(concentration * p)).sum(axis=1)
    logs += gammaln(concentration * share + known) - gammaln(concentration * share)
    return logsumexp(logs + gammaln(concentration) - gammaln(concentration + total))


@pytest.mark.parametrize("concentration", [0.0, 40.0, 3000.0])
@pytest.mark.parametrize(
    ("known", "p", "ranges"),
    [
        (20_000, [1e-4, 5e-4, 2e-5], [(0, 5), (1, 9), (1, 2)]),
        (40, [0.05, 0.2, 0.1], [(0, 5), (0, INF), (1, 2)]),
        (7, [0.3, 0.1], [(3, INF), (1, 2)]),
        (1, [0.5, 0.3], [(0, 5), (1, 9)]),
        (0, [0.5, 0.3, 0.1], [(1, 2), (0, 5), (1, 9)]),
        (300, [0.4], [(1, 2)]),
    ],
)
def test_a_multinomials_ranges_against_enumeration(known, p, ranges, concentration):
    p, p_bar, (lower, upper) = np.array(p), np.empty(len(p)), np.array(ranges, float).T.copy()
    share, value, pull = multinomial_ranges(p, lower, upper, float(known), concentration, p_bar)
    assert share == pytest.approx(1 - p.sum())
    assert value == pytest.approx(enumerated(p, ranges, known, concentration), abs=2e-6)
    ahead, behind = (
        np.array([enumerated(p * (1 + row), ranges, known, concentration) for row in steps])
        for steps in (1e-4 * np.eye(len(p)), -1e-4 * np.eye(len(p)))
    )
    np.testing.assert_allclose(p_bar * p, (ahead - behind) / 2e-4, rtol=1e-4, atol=2e-5)
    ahead, behind = (enumerated(p, ranges, known, concentration * k) for k in (1.001, 0.999))
    assert pull * concentration == pytest.approx((ahead - behind) / 2e-3, rel=1e-4, abs=2e-5)
