"""AccountStep beside NUTS, against a posterior found by summing and quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog._utils import compat
from bayesdemog._utils.summary import summarise
from bayesdemog.kinds.account.sampler.markov_basis import Lattice
from bayesdemog.kinds.account.sampler.sweep import Sweeper
from tests.kinds.account.cases import factor_parameters

RATE, PRIOR_SD = 0.05, 0.3


@pytest.fixture(scope="module")
def model():
    """A sharp register of unknown coverage, which ties that coverage to the population."""
    sources = {
        "census": bd.Source(
            pd.DataFrame({"time": [0], "count": [4000]}), measures="population", sd=200
        ),
        "register": bd.Source(
            pd.DataFrame({"time": [0, 1], "count": [3600, 3430]}),
            measures="population",
            sd=4,
            coverage={"level": bd.Fixed(sd=PRIOR_SD)},
        ),
        "deaths": bd.Source(pd.DataFrame({"time": [0], "count": [190]}), measures="dead"),
    }
    known = bd.Offset(pd.DataFrame({"rate": [RATE]}), per="all")
    return bd.Model(
        bd.Rates(bd.States(exits="dead"), {"known": known}), {"town": bd.Account(sources)}
    )


def exact_moments():
    people, log_ratio = np.arange(3000, 5100)[:, None], np.linspace(-0.4, 0.2, 1500)
    cv = stats.lognorm.ppf(np.linspace(0.001, 0.999, 500), 1.2, scale=0.05)
    deaths = stats.nbinom.pmf(190, cv**-2, 1 / (1 + RATE * (people - 95) * cv**2)).mean(
        axis=1, keepdims=True
    )
    weight = deaths * stats.norm.pdf(4000, people, 200) * stats.norm.pdf(log_ratio, 0, PRIOR_SD)
    for count, true in ((3600, people), (3430, people - 190)):
        weight = weight * stats.norm.pdf(count, true * np.exp(log_ratio), 4)
    values = np.stack(np.broadcast_arrays(people, log_ratio), axis=-1).reshape(-1, 2)
    mean = np.average(values, weights=weight.ravel(), axis=0)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weight.ravel(), axis=0))


@pytest.mark.extended
def test_pm_sample_picks_the_step_and_its_joint_move_is_exact(model):
    with model.to_pymc(), compat.quiet_compiler():
        trace = pm.sample(
            1500,
            tune=400,
            chains=2,
            cores=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    posterior = trace.posterior
    draws = [
        posterior["town__population"][..., 0, 0],
        posterior["town__register__coverage__level"][..., 0],
    ]
    found, (mean, sd) = summarise(np.stack(draws, axis=-1)), exact_moments()
    assert found["ess"].min() > 500
    assert (np.abs(found["mean"] - mean) < 4 * sd / np.sqrt(found["ess"])).all()
    np.testing.assert_allclose(found["sd"], sd, rtol=0.08)
    for family in ("paper", "cycles", "joint"):
        assert 0 < float(trace.sample_stats[f"accept_{family}"].mean()) < 1
    assert (posterior["town__dead"] == 190).all()


@pytest.mark.slow
def test_pm_sample_gives_the_same_draws_in_spawned_processes(model):
    settings = {"tune": 45, "chains": 2, "random_seed": 1, "progressbar": False}
    with model.to_pymc(), compat.quiet_compiler():
        here, spawned = (
            pm.sample(20, compute_convergence_checks=False, **settings, **where).posterior
            for where in ({"cores": 1}, {"cores": 2, "mp_ctx": "spawn"})
        )

    assert here["town__population"][0].std("draw").min() > 0
    np.testing.assert_array_equal(spawned["town__population"], here["town__population"])


def test_an_added_likelihood_on_the_counts_is_refused_by_name(model):
    with model.to_pymc() as built:
        pm.Deterministic("total", built["town__population"].sum())
        pm.Normal("about the dispersion", built["town__dead__dispersion"], 1, observed=0.1)
        pm.Normal("survey", built["total"], 10, observed=7800)
        pm.Potential("hunch", -built["town__dead"].sum())
        with pytest.raises(bd.InputError, match='honour "survey", "hunch", which'):
            bd.AccountStep()


def test_the_papers_move_reaches_the_tails_of_an_overdispersed_count():
    """A Poisson proposal at the shared rate would stay near 25 deaths, and miss the long tails."""
    people = bd.Source(pd.DataFrame({"time": [0], "count": [10**6]}), measures="population")
    known = bd.Offset(pd.DataFrame({"rate": [25e-6]}), per="all")
    rates = bd.Rates(bd.States(exits="dead"), {"known": known})
    model = bd.Model(rates, {"town": bd.Account({"people": people}, start=0, end=1)})
    plan, built = model.data["town"]._plan, model.to_pymc()
    point = built.initial_point() | {"town__dead__dispersion_log__": np.array(np.log(0.5))}
    (a, b), rng = factor_parameters(built, point), np.random.default_rng(0)
    sweeper, counts, deaths = Sweeper(Lattice(plan.estimate), ("paper",)), plan.first_account, []
    for _ in range(2000):
        counts = sweeper.run(counts, a, b, plan.estimate.cells, 30, rng)[0]
        deaths.append(counts[plan.network.series["dead"].edges].item())
    edges = [-1, 8, 15, 25, 40, 55, np.inf]
    expected = np.diff(stats.nbinom.cdf(edges, 4, 4 / 29)) * len(deaths)
    assert stats.chisquare(np.histogram(deaths, np.add(edges, 0.5))[0], expected).pvalue > 1e-4
