import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.signal import lfilter
from scipy.stats import norm, rankdata

from bayesdemog import InputError
from bayesdemog._utils import compat
from bayesdemog._utils.summary import summarise

ELEMENTS = st.integers(-12, 12).map(lambda k: 1000 + k / 4)  # so that there are ties


def test_r_hat_and_ess_are_arvizs():
    rng, az = np.random.default_rng(0), compat.import_arviz()
    walks = [lfilter([1], [1, -phi], rng.standard_normal((4, 601))) for phi in (0, 0.5, 0.9, -0.3)]
    odd = [
        walks[1].round(),
        np.exp(walks[2]),
        walks[0] * [[1], [1], [1], [3]],
        walks[0] + [[0], [0], [0], [0.15]],
    ]
    values = np.stack(walks + odd, axis=-1)
    table, draws = summarise(values, 0.8), xr.Dataset({"x": (("chain", "draw", "cell"), values)})
    np.testing.assert_allclose(table["r_hat"], az.rhat(draws)["x"], rtol=1e-4)
    np.testing.assert_allclose(table["ess"], az.ess(draws)["x"], rtol=0.02)
    np.testing.assert_allclose(table[["lower", "upper"]].T, np.quantile(values, [0.1, 0.9], (0, 1)))
    np.testing.assert_allclose(table["sd"], values.std(axis=(0, 1), ddof=1))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    arrays(float, st.tuples(st.integers(1, 3), st.integers(4, 9), st.just(3)), elements=ELEMENTS),
    st.booleans(),
)
def test_moments_quantiles_and_r_hat_follow_their_definitions(values, independent):
    table, half = summarise(values, 0.9, independent), values.shape[1] // 2
    flat = values.reshape(-1, 3)
    expected = [flat.mean(0), flat.std(0, ddof=1), *np.quantile(flat, [0.5, 0.05, 0.95], axis=0)]
    np.testing.assert_allclose(table.iloc[:, :5].T, expected, atol=1e-9)

    def r_hat(x):
        within = x.var(axis=1, ddof=1).mean()
        return np.sqrt(1 - 1 / half + x.mean(axis=1).var(ddof=1) / within) if within > 1e-9 else 0

    def scores(x):
        return norm.ppf((rankdata(x).reshape(x.shape) - 3 / 8) / (x.size + 1 / 4))

    for cell, split in enumerate(
        np.vstack([values[:, :half], values[:, -half:]]).transpose(2, 0, 1)
    ):
        forms = [split] if independent else map(scores, [split, abs(split - np.median(split))])
        if all(found := [r_hat(form) for form in forms]):
            assert table["r_hat"][cell] == pytest.approx(max(found))
            assert not independent or table["ess"][cell] == len(flat)


def test_the_draws_are_left_as_they_were():
    values = np.random.default_rng(0).normal(size=(5, 2, 10)).transpose(1, 2, 0)
    before = values.copy()
    summarise(values), summarise(values, independent=True)
    np.testing.assert_array_equal(values, before)


def test_a_fixed_cell_has_no_r_hat_and_stuck_chains_have_a_huge_one():
    values = np.stack([np.full((2, 10), 7), np.repeat([[1], [2]], 10, axis=1)], axis=-1)
    table = summarise(values)
    assert table.loc[0, ["mean", "sd", "lower", "upper"]].tolist() == [7, 0, 7, 7]
    assert np.isnan(table["r_hat"][0]) and table["r_hat"][1] > 100


def test_an_interval_in_per_cent_is_refused():
    with pytest.raises(InputError, match="between 0 and 1"):
        summarise(np.zeros((1, 4, 1)), 95)
