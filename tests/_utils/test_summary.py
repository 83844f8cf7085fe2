import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from bayesdemog import InputError
from bayesdemog._utils import compat
from bayesdemog._utils.summary import summarise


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


def test_a_fixed_cell_has_no_r_hat_and_stuck_chains_have_a_huge_one():
    values = np.stack([np.full((2, 10), 7), np.repeat([[1], [2]], 10, axis=1)], axis=-1)
    table = summarise(values)
    assert table.loc[0, ["mean", "sd", "lower", "upper"]].tolist() == [7, 0, 7, 7]
    assert np.isnan(table["r_hat"][0]) and table["r_hat"][1] > 100


def test_an_interval_in_per_cent_is_refused():
    with pytest.raises(InputError, match="between 0 and 1"):
        summarise(np.zeros((1, 4, 1)), 95)
