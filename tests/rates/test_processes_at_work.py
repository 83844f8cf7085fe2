"""Drifts and autoregressions in recipes, in PyMC, in maximum likelihood and in an account."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.inference.pymc_model import build
from bayesdemog.recipe import Recipe
from tests.interface import FIXTURES
from tests.rates.processes import GIVEN, covariance, model, prior_draws, root
from tests.support import crossed

LEVELS = {"sex": ["f", "m"], "age": ["0", "1", "2"]}


def test_a_recipe_has_the_same_terms():
    terms = Recipe(FIXTURES / "recipe" / "process-keys.toml").rates.terms
    wanted = bd.Walk("time", drift=True, drift_scale=0.02, smooth="age", size=8)
    assert repr(terms["trend"]) == repr(wanted)
    assert isinstance(terms["cycle"], bd.AR) and terms["cycle"].order == 2


@pytest.mark.extended
@pytest.mark.usefixtures("interpreted")
def test_a_walk_with_drift_is_a_singular_normal_in_pymc():
    full = model({"trend": bd.Walk("time", drift=True, smooth="age", by="sex")}, **LEVELS)
    effect = full._bound.design.effects["trend"]
    given = {f"trend__{name}": [GIVEN[name]] for name in effect.hyperparameters}
    term, roots, mean = pm.do(full.to_pymc(), given)["trend"], root(effect), effect.mean.ravel()
    normal = stats.multivariate_normal(mean, covariance(roots), allow_singular=True)
    value = pm.draw(term, random_seed=1)
    assert pm.logp(term, value).eval() == pytest.approx(normal.logpdf(value.ravel()))


@pytest.mark.extended
@pytest.mark.usefixtures("interpreted")
def test_both_forms_have_one_density():
    both = model({"trend": bd.Walk("time", drift=True), "cycle": bd.AR("time", by="sex")}, **LEVELS)
    declared, rng = both.to_pymc(), np.random.default_rng(0)
    point = {k: v + rng.normal(0, 0.3, v.shape) for k, v in declared.initial_point().items()}
    renamed = {key.replace("_raw__", "__raw"): value for key, value in point.items()}
    theirs = build(both._bound)[0].compile_logp()(renamed)
    assert declared.compile_logp()(point) == pytest.approx(theirs, rel=1e-9)


@pytest.mark.extended
def test_draws_from_pymc_gain_their_drift():
    full = model({"trend": bd.Walk("time", drift=True, by="sex")}, sex=["f", "m"])
    draws = prior_draws(full._bound.design, 2000)
    again = full.from_draws(draws.drop_vars("trend__drift"), seed=1).draws.posterior
    # Five steps say this much of the drift that the sexes share.
    found, slope = again["trend__drift"].values.mean(-1), np.diff(draws["trend"]).mean((-2, -1))
    share = 0.25**2 / (0.25**2 + 0.09 / 10)
    errors = (found - share * slope) / (0.25 * np.sqrt(1 - share))
    assert stats.kstest(errors.ravel(), "norm").pvalue > 1e-3


def test_maximum_likelihood_leaves_a_drift_free_and_refuses_an_autoregression():
    rng, ages = np.random.default_rng(2), np.arange(0, 61, 5)
    start = rng.uniform(0, 50, 3000)
    dies = np.log(np.exp(0.05 * start) + 0.05 / 0.005 * rng.exponential(size=3000)) / 0.05
    first = pd.DataFrame({"person": range(3000), "time": 0, "age": start, "state": "alive"})
    last = first.assign(time=10, age=start + 10, state=np.where(dies < start + 10, "dead", "alive"))

    def estimate(term):
        rates = bd.Rates(bd.States(exits="dead"), {"age": term}, ages=ages)
        return bd.classical(rates, bd.Histories(pd.concat([first, last]))).rates()

    found = estimate(bd.Walk("age", drift=True))
    slope = np.log(found["rate"].iloc[-1] / found["rate"].iloc[0]) / 55
    assert slope == pytest.approx(0.05, abs=0.01)
    with pytest.raises(bd.InputError, match="learns no correlations"):
        estimate(bd.AR("age"))


@pytest.mark.statistical
def test_an_account_carries_on_a_drift_and_lets_its_net_flow_return():
    rng, years = np.random.default_rng(0), np.arange(2000, 2020)
    net = np.round(500 + rng.normal(0, 200, 20) + 1500 * (years == 2019))
    people, deaths = [1_000_000], []
    for k, gain in enumerate(net):
        deaths.append(rng.poisson(people[-1] * 0.01 * np.exp(-0.03 * k)))
        people.append(people[-1] + gain - deaths[-1])
    sources = {
        "register": bd.Source(
            crossed(time=range(2000, 2021)).assign(count=people), measures="population"
        ),
        "deaths": bd.Source(pd.DataFrame({"time": years, "count": deaths}), measures="dead"),
    }
    terms = {"trend": bd.Walk("time", drift=True), "cycle": bd.AR("time", on="net")}
    account = bd.Account(sources, spread={"level": bd.Fixed(mean=np.log(30), sd=0.1)})
    rates = bd.Rates(bd.States(exits=["dead"], net=["net"]), terms)
    fit = bd.Model(rates, {"land": account}).fit(seed=1, draws=500, cores=1, progress=False)
    assert fit.diagnose().converged
    drift = fit.effects().query("parameter == 'drift'").iloc[0]
    assert -0.04 < drift["lower"] < -0.03 < drift["upper"] < -0.02
    last = fit.forecast(2030, seed=1).rates().query("time == 2029").set_index("component")
    assert last.loc["dead", "median"] == pytest.approx(0.01 * np.exp(-0.03 * 29), rel=0.05)
    assert last.loc["net", "median"] == pytest.approx(net.mean(), abs=200)
