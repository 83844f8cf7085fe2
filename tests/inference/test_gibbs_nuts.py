"""The Gibbs block for continuous variables, on densities whose moments are known."""

import copy

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.step_methods.step_sizes import DualAverageAdaptation
from scipy import stats

from bayesdemog._utils.summary import summarise
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.gibbs_nuts import FIRST_STEP, DualAveraging, GibbsNUTS
from bayesdemog.inference.hamiltonian import Trajectory
from bayesdemog.inference.laplace.chart import PlainChart

COVARIANCE = np.array([[1.0, 2.4, 0.0], [2.4, 9.0, 0.3], [0.0, 0.3, 0.25]])
PRECISION, MEAN = np.linalg.inv(COVARIANCE), np.array([1.0, -20.0, 0.3])
START = {"x": np.zeros(3), "other": np.array(7)}


def assert_zero_mean(columns):
    moments = summarise(np.column_stack(columns)[None])
    assert (moments["mean"].abs() < 4 * moments["sd"] / np.sqrt(moments["ess"])).all()
    assert moments["ess"].min() > 100


@pytest.fixture(scope="module")
def nuts():
    with pm.Model() as built:
        gap = pm.Flat("x", shape=3) - MEAN
        pm.Potential("normal", -(gap[:, None] * PRECISION * gap).sum() / 2)
        pm.Poisson("other", 3)
    density = PosteriorDensity(built, {}, get_backend("tape"), {"other": np.array(7)})
    return GibbsNUTS(density, PlainChart(3))


def chain(nuts, state, point, rng, count, tune):
    """Every other update is brief."""
    draws = []
    for k in range(count):
        state, point, _ = nuts.transition(
            state, point, rng, tune=tune, last_refit=50, brief=k % 2 == 0
        )
        draws.append(point["x"])
    return state, point, np.array(draws)


def test_the_draws_are_right_in_coordinates_that_do_not_fit(nuts):
    rng = np.random.default_rng(0)
    warm, point, _ = chain(nuts, nuts.initial_state(START), START, rng, 100, tune=True)
    state, point, draws = chain(nuts, warm, point, rng, 1200, tune=False)
    assert state == warm and point["other"] == 7
    z = (draws - MEAN) @ np.linalg.cholesky(PRECISION)
    assert_zero_mean([z, z**2 - 1])


def test_a_copy_in_another_process_goes_on_alike(nuts):
    rng = np.random.default_rng(0)
    state, point, _ = chain(nuts, nuts.initial_state(START), START, rng, 12, tune=True)
    elsewhere = cloudpickle.loads(cloudpickle.dumps(nuts))
    resumed = chain(elsewhere, state, point, copy.deepcopy(rng), 20, tune=True)
    np.testing.assert_array_equal(resumed[2], chain(nuts, state, point, rng, 20, tune=True)[2])


@pytest.mark.parametrize("kind", ["fixed", "no_u_turn"])
def test_long_steps_keep_a_skewed_density(kind):
    """The log of a Gamma(2) variable. The steps are so long that the weights matter."""
    rng, x, draws = np.random.default_rng(1), np.zeros(1), []
    for _ in range(6000):
        path = Trajectory(
            lambda z, x=x: (float((2 * (x + z) - np.exp(x + z))[0]), 2 - np.exp(x + z), x + z),
            1,
            1.0,
            rng,
        )
        x = (path.fixed(rng.uniform(1, 3), 5) if kind == "fixed" else path.no_u_turn(6)).parameters
        draws.append(x[0])
    level = stats.loggamma(2).cdf(draws)
    assert_zero_mean([level - 0.5, (level < 0.1) - 0.1, (level > 0.9) - 0.1])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.05, 1), st.floats(-50, 50))
def test_a_unit_normal_costs_no_energy_wherever_it_lies(step, mean):
    def target(z):
        return -((z - mean) ** 2).sum() / 2, mean - z, z

    path = Trajectory(target, 100, step, np.random.default_rng(0))
    assert abs(path.statistics(path.fixed(2.0, 50))["max_energy_error"]) < 1e-8


def test_a_path_that_leaves_the_density_is_divergent_and_goes_nowhere():
    def target(z):
        return (np.nan if z.any() else 0.0), 0 * z, z

    for move in (lambda path: path.fixed(2.0, 9), lambda path: path.no_u_turn(5)):
        path = Trajectory(target, 2, 0.5, np.random.default_rng(0))
        assert not (drawn := move(path)).z.any() and path.statistics(drawn)["diverging"]


def test_dual_averaging_agrees_with_pymc():
    ours, theirs = DualAveraging(), DualAverageAdaptation(FIRST_STEP, 0.9, 0.05, 0.75, 10)
    for acceptance in np.random.default_rng(0).uniform(0.6, 0.9, 50):
        ours = ours.after(acceptance, 0.9)
        theirs.update(acceptance, True)
    wanted = theirs.current(True), theirs.current(False)
    np.testing.assert_allclose(np.exp([ours.latest, ours.average]), wanted, rtol=1e-10)
