"""Long-tailed steps beside a drift, and the normal prior that stands in for them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.rates.derived import derived_variables
from bayesdemog.rates.families import Distribution
from bayesdemog.rates.innovations import innovations_of
from bayesdemog.rates.long_tails import LongTails
from tests.rates.processes import GIVEN, design, forecast, model, prior_draws
from tests.rates.test_families import T4
from tests.rates.test_innovations import EVERY_SHAPE, TWO_EXITS, assert_matches_quadrature, follows
from tests.rates.test_innovations import model as every_shape

QUIETLY = {"seed": 1, "cores": 1, "progress": False}


def test_fitted_and_new_steps_are_the_drift_plus_a_long_tail():
    of = design({"term": bd.Walk("time", drift=True, by="sex", prior=T4)}, sex=["f", "m"])
    draws = prior_draws(of, 4000)
    steps = np.diff(forecast(of, draws, 9)["term"]) - draws["term__drift"].values[..., None]
    np.testing.assert_allclose(steps[..., :5], draws["term__innovations"], atol=1e-10)
    assert follows(steps / GIVEN["sd"], stats.t(4))
    assert follows(draws["term__drift"].mean("term__sex"), stats.norm(0, 0.25))
    assert follows(np.diff(draws["term__drift"]), stats.norm(0, GIVEN["drift__sd"] * np.sqrt(2)))


@pytest.mark.parametrize("shared", [False, True])
def test_a_damped_walk_returns_to_the_line_that_its_innovations_left(shared):
    """With no new shocks, the distance from that line halves in each step."""
    terms = {"term": bd.Walk("time", drift=True, damping=0.5, by="sex", prior=T4)}
    of = design(terms | ({"all": bd.Walk("time")} if shared else {}), sex=["f", "m"])
    draws = prior_draws(of, 20)
    first, *rest = np.moveaxis(draws["term__innovations"].values, -1, 0)
    distance = first / np.sqrt(1 - 0.5**2)
    for shock in rest:
        distance = distance / 2 + shock
    distance -= shared * distance.mean(axis=-1, keepdims=True)
    later = forecast(of, draws.assign(term__sd=0 * draws["term__sd"]), 8)["term"].values
    steps = np.diff(later)[..., -2:] - draws["term__drift"].values[..., None]
    np.testing.assert_allclose(steps, -distance[..., None] * [0.5, 0.25], atol=1e-10)


def test_the_innovations_that_a_sampler_leaves_out_are_drawn_back():
    terms = {
        "all": bd.Walk("time", drift=True),
        "own": bd.Walk("time", drift=True, by="sex", prior=T4),
    }
    of = design(terms, sex=["f", "m", "x"])
    draws, effect = prior_draws(of, 4000), of.effects["own"]
    _, *normal = innovations_of(effect)
    left = draws.drop_vars([each.name for each in normal])
    again = left.assign(derived_variables([effect], left, np.random.default_rng(0)))
    for each in normal:
        made = [
            each.effects(each.draws(k).reshape(1, -1, *each.flat_shape), effect.values_in(k))
            for k in (draws, again)
        ]
        np.testing.assert_allclose(*made, atol=1e-10)
        found = np.cov(again[each.name].values.reshape(4000, 3).T) / each.distribution.scale**2
        np.testing.assert_allclose(found, np.eye(3), atol=0.08)


def test_the_coefficients_reach_every_innovation_once():
    terms = EVERY_SHAPE | {"drifting": bd.Walk("time", by="age", drift=True, damping=0.9, prior=T4)}
    del terms["cell"]
    for shapes in (EVERY_SHAPE, terms):
        for effect in every_shape(shapes, states=TWO_EXITS)._bound.design.effects.values():
            if effect.learnt:
                tails = LongTails(effect, effect.subspaces)
                values = {
                    k: GIVEN[k] * np.arange(1, 2 + each)
                    for k, each in effect.hyperparameters.items()
                }
                identity = np.eye(np.prod(tails.innovations.shape))
                found = tails.standard(tails.transposed(identity, values), values)
                np.testing.assert_allclose(found, identity, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "parameters", "law"),
    [
        ("StudentT", {"nu": 4}, stats.t(4)),
        ("StudentT", {"nu": 50}, stats.t(50)),
        ("Cauchy", {}, stats.cauchy),
        ("Laplace", {}, stats.laplace),
        ("Logistic", {}, stats.logistic),
    ],
)
def test_each_family_is_its_mixture_of_normals(name, parameters, law):
    family, values = Distribution(name, parameters), np.array([0.3, 1, 3, 8])
    logs = np.arange(-30, 40, min(0.5, family.mixing_width))
    mixed = np.average(stats.norm.pdf(values[:, None], 0, np.exp(logs / 2)), 1, family.mixing(logs))
    np.testing.assert_allclose(mixed, law.pdf(values), rtol=0.01)


@pytest.mark.extended
def test_the_approximation_has_the_sd_of_quadrature_for_many_areas():
    counts = np.random.default_rng(0).poisson(
        200 * np.exp(0.1 * stats.t(4).ppf(np.arange(1, 301) / 301))
    )
    known = bd.Offset(pd.DataFrame({"rate": [0.2]}), per="all")
    terms = {
        "known": known,
        "area": bd.Pooled(by="area", prior=T4 | {"sigma": {"dist": "Exponential", "lam": 2}}),
    }
    fit = model(terms, 1, counts=counts, area=range(300)).fit(
        method="laplace", draws=250, **QUIETLY
    )
    sd, effect = np.linspace(0.05, 0.2, 300), np.linspace(-2, 2, 2001)
    likelihood = stats.poisson.pmf(counts, 200 * np.exp(effect)[:, None])
    marginal = np.log(stats.t.pdf(effect, 4, 0, sd[:, None]) @ likelihood).sum(axis=1)
    assert fit.diagnose().converged and fit.settings["check"]["independent"]
    assert_matches_quadrature(fit._sample.posterior["area__sd"].values, sd, marginal - 2 * sd)


@pytest.mark.extended
@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_an_epidemic_does_little_to_the_other_years_the_drift_and_the_forecast(method):
    """Each fit is set against that of a normal walk to the same years with no epidemic."""
    rng, epidemic = np.random.default_rng(0), np.arange(30) == 20
    calm = rng.normal(-0.02, 0.008, 30).cumsum()
    counts = rng.poisson(10_000 * np.exp(calm))

    def measures(prior, counts):
        term = bd.Walk("time", drift=True, prior=prior)
        fit = model({"trend": term}, 30, counts=counts, exposure=1e6).fit(
            method=method, draws=500, **QUIETLY
        )
        assert fit.diagnose().converged
        posterior, last = fit._sample.posterior, fit.forecast(40, seed=1).rates().iloc[-1]
        steps = np.diff(posterior["trend"].values).reshape(-1, 29)[:, :18]
        return np.array(
            [steps.std(), posterior["trend__drift"].std(), np.log(last["upper"] / last["lower"])]
        ), posterior["trend__drift"].mean()

    shocked = counts + epidemic * rng.poisson(0.5 * counts)
    (usual, drift), (long, found), (normal, _) = (
        measures(*case) for case in ((None, counts), (T4, shocked), (None, shocked))
    )
    # The long tails undo most of what the epidemic does to a normal walk, but not all.
    assert (long - usual < (normal - usual) / [2, 4, 4]).all() and (normal > 2 * usual).all()
    assert abs(found - drift) < usual[1]
