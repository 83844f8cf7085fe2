"""Each factor's formula and gradient, and the truncated draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

import bayesdemog as bd
from bayesdemog.kinds.account.density import factors, graph
from bayesdemog.kinds.account.sampler.truncated import draw
from tests.kinds.account.cases import CASES, prepared

pytestmark = pytest.mark.filterwarnings("ignore:No source counts")
PLAIN = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}


@given(st.floats(-2, 8), st.floats(-3, 1), st.floats(-3, 3))
def test_the_negative_binomial_at_any_size(log_mean, log_cv, score):
    mean, cv2 = 10**log_mean, 100**log_cv
    k = max(0.0, np.rint(mean + score * np.sqrt(mean + cv2 * mean**2)))
    expected = stats.nbinom.logpmf(k, 1 / cv2, 1 / (1 + mean * cv2))
    # SciPy subtracts log-gammas, and loses a few parts in 10¹⁶ of them.
    rounding = 1e-14 * gammaln(k + 1 / cv2 + 2)
    assert factors.negative_binomial(k, mean, cv2)[0] == pytest.approx(
        expected, abs=1e-8 + rounding
    )


@pytest.mark.parametrize(
    ("y", "n", "p"), [(24_900, 25_000, 0.98), (0, 40, 0.5), (300, 2, 0.9), (3, 900, 0.999)]
)
def test_the_register_mixture_is_the_full_convolution(y, n, p):
    found = np.arange(min(y, n) + 1)
    terms = stats.binom.logpmf(found, n, p) + stats.poisson.logpmf(y - found, n * (1 - p))
    assert factors._mixture(float(y), float(n), p) == pytest.approx(logsumexp(terms), abs=1e-8)


@given(st.floats(-50, 50), st.floats(factors.LEAST_SD, 5))
def test_the_integer_normal_sums_to_one(mean, sd):
    logs = [factors._integer_normal(k, mean, sd)[0] for k in np.arange(-100.0, 101)]
    assert logsumexp(logs) == pytest.approx(0, abs=1e-10)


def expected_deaths(people, rate, **options):
    """Among a known number of people, by summing the account's density over every count."""
    table = pd.DataFrame({"time": [0], "count": [people]})
    account = bd.Account({"census": bd.Source(table, measures="population")}, end=1, **options)
    density = account.validate(bd.States(exits="dead"))._plan.system.density
    deaths, given = np.arange(people + 1), (np.array([rate / 6]), np.zeros(1))
    accounts = np.column_stack([0 * deaths + people, people - deaths, deaths]).astype(np.int32)
    return deaths @ softmax(
        [factors.log_density(density, counts, *given)[0] for counts in accounts]
    )


@pytest.mark.parametrize("people", [1, 2, 5, 14, 100])
@pytest.mark.parametrize(("rate", "stated"), [(0.05, 0.01), (0.3, 0.025), (1, 0.07)])
def test_unseen_deaths_are_as_near_the_binomial_mean_as_the_manual_says(people, rate, stated):
    assert expected_deaths(people, rate) == pytest.approx(-people * np.expm1(-rate), rel=stated)


def test_the_papers_model_runs_low_among_five_people():
    found = expected_deaths(5, 0.05, exposure_rule="paper") / (-5 * np.expm1(-0.05))
    assert found == pytest.approx(0.9, abs=0.005)


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_in_every_parameter_matches_finite_differences(name):
    plan, _, _, given = prepared(name)
    density, rng = plan.system.density, np.random.default_rng(0)
    cells = factors.all_cells(density, plan.first_account)
    learnable = ~np.isin(density.kind, (factors.MIXTURE, factors.ROUNDED))
    for side in (0, 1):
        step, moved = (
            1e-6 * rng.uniform(0.5, 1, len(given[0])) * given[side] * learnable,
            list(given),
        )
        ends = []
        for sign in (1, -1):
            moved[side] = given[side] + sign * step
            ends.append(factors.log_factors(density, cells, *moved)[0])
        slope = factors.log_factors(density, cells, *given)[1 + side]
        np.testing.assert_allclose(2 * slope * step, ends[0] - ends[1], rtol=1e-5, atol=1e-13)


@pytest.mark.parametrize("name", ["mothers' ages and sex", "net moves", "paper's prior"])
def test_the_pymc_models_gradient_matches_finite_differences(name):
    plan, built, point, _ = prepared(name)
    point = point | {"town__counts__raw": plan.first_account}
    logp, slope = (f(mode="FAST_COMPILE") for f in (built.compile_logp, built.compile_dlogp))
    way = {
        v.name: np.random.default_rng(0).normal(size=point[v.name].shape)
        for v in built.continuous_value_vars
    }
    ahead, behind = (
        logp(point | {k: point[k] + step * way[k] for k in way}) for step in (1e-6, -1e-6)
    )
    along = slope(point) @ np.concatenate([part.ravel() for part in way.values()])
    assert along == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


def test_a_shared_balance_adds_its_prior_on_the_states_shares_of_the_variance():
    case, spreads = CASES["net moves"], np.array([1.0, 2.0, 9.0])
    free, shared = (
        replace(case, options={"balance": balance}).model().to_pymc()
        for balance in ("free", "shared")
    )
    plan, _, point, _ = prepared("net moves")
    (name,) = (key for key in point if "spread" in key)
    level = free.replace_rvs_by_values([free["town__moves__spread__level"]])
    level = free.compile_fn(level[0], inputs=free.value_vars, **PLAIN)
    point = point | {"town__counts__raw": plan.first_account}
    point[name] = np.log(spreads).reshape(point[name].shape)
    variance = np.exp(2 * level(point)) + factors.LEAST_SD**2
    shares = variance / variance.sum()
    assert np.ptp(shares) > 0.1
    without, logp = (model.compile_logp(mode="FAST_COMPILE") for model in (free, shared))
    assert logp(point) - without(point) == pytest.approx(np.log(1 - (shares**2).sum()) / 2)
    way = np.array([1.0, -2.0, 0.5]).reshape(point[name].shape)
    ahead, behind = (logp(point | {name: point[name] + step * way}) for step in (1e-6, -1e-6))
    slope = shared.compile_dlogp([shared["town__moves__spread__level"]], mode="FAST_COMPILE")
    assert slope(point) @ way.ravel() == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


def test_a_shared_balance_allows_a_hub_that_zeros_leave_with_one_state():
    assert np.isfinite(
        graph._given_balance(np.array([1, 1, 2]), np.ones(3), True).eval(mode="FAST_COMPILE")
    )


@njit
def many(mean, sd, low, high, rng):
    return np.array([draw(mean, sd, low, high, rng) for _ in range(20_000)])


@pytest.mark.parametrize(
    ("mean", "sd", "low", "high"),
    [
        (0.02, 0, 0, 50),
        (3, 0, 0, 4),
        (3, 0, 200, 900),
        (500, 0, 0, 20),
        (1e8, 0, 1e8 - 9e4, 1e8 + 9e4),
        (1e8, 0, 1e8 + 4e5, 1e8 + 5e5),
        (1e8, 0, 0, 7),
        (-2.5, 0.4, -50, 50),
        (10, 30, -500, -300),
    ],
)
def test_truncated_draws_are_exact_far_into_a_tail(mean, sd, low, high):
    k = np.arange(low, high + 1.0)
    logs = stats.norm.logpdf(k, mean, sd) if sd else stats.poisson.logpmf(k, mean)
    draws = many(*map(float, (mean, sd, low, high)), np.random.default_rng(0))
    assert low <= draws.min() and draws.max() <= high
    found = np.bincount((draws - low).astype(int), minlength=len(k)).cumsum() / len(draws)
    assert np.abs(found - np.exp(logs - logsumexp(logs)).cumsum()).max() < 1.95 / np.sqrt(
        len(draws)
    )
