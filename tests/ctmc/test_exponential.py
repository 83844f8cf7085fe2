import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import poisson

from bayesdemog.ctmc.exponential import exponential, matrices_and_adjoints


def with_diagonal(rates):
    rates = np.array(rates, dtype=float)
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=1))


GENERATORS = {
    "defective": with_diagonal([[0, 1, 0], [0, 0, 1], [0, 0, 0]]),
    "absorbing": with_diagonal([[0, 0.6, 0.4, 0], [0.2, 0, 0.1, 0.1], [0] * 4, [0] * 4]),
    "cycle": with_diagonal([[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
    "stiff": with_diagonal([[0, 1, 1e-7], [1e-4, 0, 1e-5], [0, 1e-3, 0]]),
    "dense": with_diagonal(np.random.default_rng(0).random((7, 7)) / 4),
    "still": np.zeros((2, 2)),
}
TIMES = [0.0, 1e-10, 1e-4, 0.3, 2.0, 2.1, 37.0, 1e4]


def reference(q, t, integral):
    size = len(q)
    block = np.block([[q, np.eye(size)], [np.zeros((size, 2 * size))]])
    return expm(block * t)[:size, size:] if integral else expm(q * t)


@pytest.mark.parametrize("integral", [False, True])
@pytest.mark.parametrize("name", GENERATORS)
def test_values_match_scipy(name, integral):
    q = GENERATORS[name]
    together = exponential(q, np.array(TIMES), integral)
    for t, shared in zip(TIMES, together, strict=True):
        expected, scale = reference(q, t, integral), t if integral else 1
        assert np.abs(exponential(q, t, integral) - expected).max() <= 1e-10 * scale
        assert np.abs(shared - expected).max() <= 1e-10 * scale


@pytest.mark.parametrize("integral", [False, True])
@pytest.mark.parametrize("t", TIMES)
@pytest.mark.parametrize("name", GENERATORS)
def test_gradients_match_finite_differences(name, t, integral):
    q = GENERATORS[name]
    weights = np.random.default_rng(1).normal(size=q.shape)
    _, q_bar, t_bar = matrices_and_adjoints(
        q[None], np.array([t]), np.array([0]), integral, weights[None]
    )

    def value(q, t):
        # Without the leading term, a difference at t = 1e-10 would be lost in rounding.
        if t < 1e-3:
            first = q * t / 2 + (q @ q) * t**2 / 6 if integral else q + (q @ q) * t / 2
            return t * np.sum(weights * first)
        return np.sum(weights * reference(q, t, integral))

    step = 1e-4 / max(t, 1)
    numeric = np.zeros_like(q)
    for place in np.ndindex(q.shape):
        nudge = np.zeros_like(q)
        nudge[place] = step
        numeric[place] = (value(q + nudge, t) - value(q - nudge, t)) / (2 * step)
    assert np.abs(q_bar[0] - numeric).max() <= 1e-6 * np.abs(numeric).max()

    step = 1e-5 * max(t, 1)
    ahead, behind = (np.sum(weights * reference(q, t + d, integral)) for d in (step, -step))
    assert t_bar[0] == pytest.approx((ahead - behind) / (2 * step), rel=1e-6, abs=1e-8)


def test_tiny_probabilities_keep_their_relative_accuracy():
    chain = with_diagonal(np.eye(12, k=1))
    for t in (1e-10, 1e-3, 300.0):
        expected = poisson.pmf(np.arange(11), t)
        np.testing.assert_allclose(exponential(chain, t)[0, :11], expected, rtol=1e-11)


def test_any_finite_speed_gives_the_long_run():
    q = with_diagonal([[0, 3], [1, 0]])
    for scale in (1e18, 1e300):
        np.testing.assert_allclose(exponential(q * scale, 1.0), [[0.25, 0.75]] * 2)
        np.testing.assert_allclose(exponential(q * scale, 1.0, True), [[0.25, 0.75]] * 2)


def test_impossible_input_gives_nan_for_that_item_alone():
    q = GENERATORS["cycle"]
    out = exponential(q, np.array([-1.0, np.nan, np.inf, 1.0]))
    assert np.isnan(out[:3]).all()
    np.testing.assert_allclose(out[3], expm(q))
    assert np.isnan(exponential(np.full((2, 2), np.inf), 1.0)).all()


@given(st.integers(0, 10**6), st.integers(2, 6), st.floats(-6, 3), st.floats(0, 1))
def test_chapman_kolmogorov_and_row_sums(seed, size, power, split):
    rng = np.random.default_rng(seed)
    q = with_diagonal(rng.lognormal(0, 2, (size, size)) * (rng.random((size, size)) < 0.6))
    t = 10.0**power
    first, second, whole = exponential(q, np.array([split * t, (1 - split) * t, t]))
    assert whole.min() >= 0
    np.testing.assert_allclose(first @ second, whole, atol=1e-11)
    np.testing.assert_allclose(whole.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(exponential(q, t, True).sum(axis=1), t, rtol=1e-12)
