"""The Gibbs block for continuous variables, on a normal conditional whose moments are known."""

import copy

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.step_sizes import DualAverageAdaptation

from bayesdemog._utils.summary import summarise
from bayesdemog.inference import gibbs_nuts
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.gibbs_nuts import DualAveraging, GibbsNUTS

COVARIANCE = np.array([[1.0, 24.0, 0.0], [24.0, 900.0, 0.06], [0.0, 0.06, 1e-4]])
PRECISION, MEAN = np.linalg.inv(COVARIANCE), np.array([1.0, -20.0, 0.3])
START = {"x": np.zeros(3), "other": np.array(7)}


@pytest.fixture(scope="module")
def nuts():
    with pm.Model() as built:
        gap = pm.Flat("x", shape=3) - MEAN
        pm.Potential("normal", -(gap[:, None] * PRECISION * gap).sum() / 2)
        pm.Poisson("other", 3)
    return GibbsNUTS(built, built.continuous_value_vars, START, get_backend("tape"))


def chain(nuts, state, point, rng, count, tune):
    """Every other update is brief."""
    draws = []
    for k in range(count):
        state, point, _ = nuts.transition(
            state, point, rng, tune=tune, last_refit=50, brief=k % 2 == 0
        )
        draws.append(point["x"])
    return state, point, np.array(draws)


@pytest.mark.parametrize("dense", [True, False])
def test_the_mass_matrix_is_the_curvature_and_the_draws_are_right(nuts, dense, monkeypatch):
    monkeypatch.setattr(gibbs_nuts, "MOST_DENSE", 3 if dense else 2)
    rng = np.random.default_rng(0)
    warm, point, _ = chain(nuts, nuts.initial_state(START), START, rng, 100, tune=True)
    wanted = COVARIANCE if dense else 1 / np.diag(PRECISION)
    np.testing.assert_allclose(warm.covariance, wanted, rtol=1e-4, atol=1e-7)

    state, point, draws = chain(nuts, warm, point, rng, 1200, tune=False)
    assert state.step_scale == warm.step_scale and point["other"] == 7
    z = (draws - MEAN) @ np.linalg.cholesky(PRECISION)
    moments = summarise(np.column_stack([z, z**2 - 1])[None])
    assert (moments["mean"].abs() < 4 * moments["sd"] / np.sqrt(moments["ess"])).all()
    assert moments["ess"].min() > 100


@pytest.mark.parametrize("stop", [4, 12, 30])
def test_a_state_without_its_cache_goes_on_alike(nuts, stop):
    rng = np.random.default_rng(0)
    state, point, _ = chain(nuts, nuts.initial_state(START), START, rng, stop, tune=True)
    restored = state._replace(covariance=state.covariance.copy(), potential=None)
    elsewhere = cloudpickle.loads(cloudpickle.dumps(nuts))
    resumed = chain(elsewhere, restored, point, copy.deepcopy(rng), 20, tune=True)
    np.testing.assert_array_equal(resumed[2], chain(nuts, state, point, rng, 20, tune=True)[2])


def test_dual_averaging_agrees_with_pymc():
    ours, theirs = DualAveraging(), DualAverageAdaptation(0.25, 0.9, 0.05, 0.75, 10)
    for acceptance in np.random.default_rng(0).uniform(0.6, 1, 50):
        ours = ours.after(acceptance)
        theirs.update(acceptance, True)
    wanted = theirs.current(True), theirs.current(False)
    np.testing.assert_allclose(np.exp([ours.latest, ours.average]), wanted, rtol=1e-10)


def test_a_curvature_of_either_sign_and_any_range_gives_a_mass_matrix():
    saddle = gibbs_nuts._inverse_mass(np.diag([4.0, -9.0]), before=np.diag([1 / 2, 1.0]))
    np.testing.assert_allclose(saddle, np.diag([1 / 3, 1 / 5]), atol=1e-12)
    np.linalg.cholesky(gibbs_nuts._inverse_mass(1e9 * (1 - np.eye(3)) * [[1], [1], [0]], None))
