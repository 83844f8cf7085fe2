"""AR terms, against the covariance that the Yule-Walker equations give."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import solve_discrete_lyapunov, toeplitz

import bayesdemog as bd
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.pymc_model import build
from bayesdemog.rates.autoregression import Autoregression, cosines
from tests.rates import processes
from tests.rates.processes import GIVEN, design, model, prior_draws

PARTIALS = st.floats(-0.98, 0.98)


def stationary(length, sd, first, second=0.0):
    companion = np.array([[first * (1 - second), second], [1, 0]])
    state = solve_discrete_lyapunov(companion, np.diag([sd**2, 0]))
    return toeplitz([(np.linalg.matrix_power(companion, k) @ state)[0, 0] for k in range(length)])


@given(st.integers(3, 20), st.sampled_from([1, 2]), PARTIALS, PARTIALS)
def test_the_coefficients_have_the_exact_variances_and_density(length, order, first, second):
    law, basis = Autoregression("sd", order, length), cosines(length)
    values = dict(zip(law.names, np.reshape([0.3, first, second], (3, 1, 1)), strict=False))
    wanted = basis.T @ stationary(length, 0.3, first, second * (order == 2)) @ basis
    sd = law.sd(values)
    np.testing.assert_allclose(sd[0] ** 2, wanted.diagonal(), rtol=1e-7)
    point = sd * np.random.default_rng(0).standard_normal((1, length - 1))
    found = stats.norm.logpdf(point, 0, sd).sum() + law.dependence(values, point, np).item()
    assert found == pytest.approx(stats.multivariate_normal(cov=wanted).logpdf(point), 1e-6, 1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_prior_draws_are_stationary(order):
    draws = prior_draws(design({"t": bd.AR("time", order=order)}))["t"].values[0, :, 0]
    wanted = np.diff(np.diff(stationary(6, 0.3, 0.7, -0.4 * (order == 2))), axis=0)
    np.testing.assert_allclose(np.cov(np.diff(draws).T), wanted, atol=0.004)


@pytest.mark.parametrize("options", [{"by": "sex"}, {"order": 2, "smooth": "age"}], ids=str)
def test_a_forecast_goes_on_as_a_longer_series_does(options):
    term = bd.AR("time", **options)
    processes.assert_goes_on_as_a_longer_one(term, sex=["f", "m"], age=["0", "1", "2"])


@pytest.mark.extended
@pytest.mark.usefixtures("interpreted")
def test_pymc_has_the_density_of_a_term_and_of_its_correlations():
    declared = model({"level": bd.Fixed(), "t": bd.AR("time", order=2)}).to_pymc()
    names = "sd", "correlation", "partial_correlation"
    held = pm.do(declared, {f"t__{name}": [GIVEN[name]] for name in names})
    centring = np.eye(6) - 1 / 6
    normal = stats.multivariate_normal(
        cov=centring @ stationary(6, 0.3, 0.7, -0.4) @ centring, allow_singular=True
    )
    value = centring @ np.random.default_rng(0).normal(0, 0.4, 6)
    assert pm.logp(held["t"], value[None]).eval() == pytest.approx(normal.logpdf(value))
    found = pm.logp(declared["t__correlation"], [0.3]).eval()
    assert found == pytest.approx(stats.beta(4, 2, -1, 2).logpdf(0.3))


@pytest.mark.extended
def test_the_tape_has_the_gradient_of_every_process():
    terms = {
        "shared": bd.AR("time", per="all"),
        "sexes": bd.AR("time", order=2, by="sex", smooth="age"),
        "ages": bd.Walk("age", drift=True, by="sex", smooth="time", where={"sex": ["f", "m"]}),
    }
    full = model(terms, exits=["a", "b"], sex=["f", "m"], age=["0", "1", "2", "3"])
    density, rng = (
        PosteriorDensity(*build(full._bound), get_backend("tape")),
        np.random.default_rng(0),
    )
    point, way = density.start + rng.normal(0, 0.3, (2, len(density.start)))
    ahead, behind = (density.logp(point + step * way)[0] for step in (1e-6, -1e-6))
    assert density.logp(point)[1] @ way == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


@pytest.mark.extended
@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_fit_has_the_posterior_of_a_series_that_is_seen_exactly(method):
    rng = np.random.default_rng(0)
    series = rng.multivariate_normal(np.zeros(25), stationary(25, 0.1, 0.7))
    fitted = model({"t": bd.AR("time")}, 25, counts=np.round(1e7 * np.exp(series)), exposure=1e9)
    fit = fitted.fit(method=method, seed=1, cores=1, progress=False)
    sd, first = np.meshgrid(np.linspace(0.03, 0.3, 200), np.linspace(-0.995, 0.995, 200))
    logs = stats.t.logpdf(sd, 3, 0, 0.25) + stats.beta.logpdf(first, 4, 2, -1, 2)
    for row, correlation in enumerate(first[:, 0]):
        steps = np.diff(np.diff(stationary(25, 1, correlation)), axis=0)
        squares = np.diff(series) @ np.linalg.solve(steps, np.diff(series))
        logs[row] -= (np.linalg.slogdet(steps)[1] + squares / sd[0] ** 2) / 2 + 24 * np.log(sd[0])
    found, weights = fit.effects().set_index("parameter"), np.exp(logs - logs.max())
    for name, values in {"sd": sd, "correlation": first}.items():
        mean = np.average(values, weights=weights)
        spread = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert found.loc[name, "mean"] == pytest.approx(mean, abs=0.1 * spread)
        assert found.loc[name, "sd"] == pytest.approx(spread, rel=0.08)
    assert fit.diagnose().converged


def test_what_an_ar_term_cannot_do_is_refused_and_a_damped_walk_can():
    for term, options, message in (
        (bd.AR("age"), {"age": ["0", "1-4", "5-9", "10-14"]}, 'from age "0" to "1-4" differs'),
        (bd.AR("time"), {"years": 2}, "three or more"),
    ):
        with pytest.raises(bd.InputError, match=message):
            model({"t": term}, **options)
        assert design({"t": bd.Walk(term.along, damping=0.5)}, **options).effects["t"].learnt
    with pytest.raises(bd.InputError, match="only normal shocks"):
        bd.AR("time", prior={"dist": "StudentT", "nu": 4})
    with pytest.raises(bd.InputError, match="order must be 1 or 2"):
        bd.AR("time", order=3)
