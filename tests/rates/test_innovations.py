"""Terms with another family: their prior, their density, and all that reads them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.pymc_model import build
from bayesdemog.io.fingerprints import fingerprint
from bayesdemog.rates.derived import derived_variables
from bayesdemog.rates.extend import extend, grid_until
from bayesdemog.rates.innovations import innovations_of
from tests.kinds.account import countries
from tests.rates.test_families import HALF, MEMBERS, T4
from tests.support import crossed

ALIVE, TWO_EXITS = bd.States(exits="dead"), bd.States(exits=["dead", "gone"])
CELLS = crossed(sex=["f", "m"], age=["0-9", "10-19", "20-39", "40-49"], time=range(2000, 2005))
CELLS["income"] = np.where(CELLS["sex"] == "f", 1e4, 3e4)
LAPLACE = {"dist": "Laplace"}
YEARS = crossed(time=range(2000, 2030))


def model(terms, cells=CELLS, counts=5, exposure=100.0, states=ALIVE):
    flows = cells.drop(columns="income", errors="ignore").assign(count=counts)
    flows = flows.merge(pd.DataFrame({"destination": states.exits}), how="cross")
    data = bd.Registration(flows=flows, exposure=cells.assign(count=exposure))
    return bd.Model(bd.Rates(states, terms), {"deaths": data})


def prior(terms, draws=4000, **options):
    return model(terms, **options)._bound.design.draw_prior(np.random.default_rng(1), 1, draws)


def density(of, backend="tape"):
    return PosteriorDensity(*build(of._bound), get_backend(backend))


def follows(values, law):
    return stats.kstest(np.ravel(values), law.cdf).pvalue > 1e-3


EVERY_SHAPE = {
    "level": bd.Fixed(prior=T4 | {"sigma": 2}),
    "sex": bd.Fixed(by="sex", prior={"dist": "Cauchy", "beta": 0.5}),
    "income": bd.Fixed(x="income", where={"age": "0-9"}, prior=LAPLACE | {"mu": 1e-5, "b": 2e-5}),
    "age": bd.Smooth("age", size=6, prior={"dist": "Logistic"}),
    "shared": bd.Walk("time", per="all", prior=T4 | {"sigma": HALF}),
    "trend": bd.Walk("time", order=2, by="sex", prior=T4),
    "damped": bd.Walk("age", by="sex", damping=0.7, prior=T4 | {"sigma": 0.5}),
    "cell": bd.Pooled(by=["age", "time"], prior=LAPLACE),
}


def test_normal_innovations_would_give_the_usual_covariance():
    effects = model(EVERY_SHAPE, states=TWO_EXITS)._bound.design.effects.values()
    for effect, innovations in ((e, each) for e in effects for each in innovations_of(e)):
        units = np.eye(np.prod(innovations.shape)).reshape(-1, *innovations.flat_shape)
        root = innovations.effects(units).reshape(len(units), -1) / effect.layout.spread
        usual = np.hstack([s.matrix() for s in effect.subspaces if innovations.drive(s)])
        np.testing.assert_allclose(root.T @ root, usual @ usual.T, atol=1e-10)


def test_the_normal_family_is_the_default_to_the_last_bit():
    normal = {"dist": "Normal"}
    stated = {
        "level": bd.Fixed(prior=normal | {"mu": -4, "sigma": 0.3}),
        "sex": bd.Fixed(by="sex", prior=normal | {"sigma": 0.2}),
        "trend": bd.Walk("time", prior=normal | {"sigma": 2}),
    }
    usual = {
        "level": bd.Fixed(mean=-4, sd=0.3),
        "sex": bd.Fixed(by="sex", sd=0.2),
        "trend": bd.Walk("time", scale=0.5),
    }
    assert prior(stated, 5).identical(prior(usual, 5))


@pytest.mark.parametrize("order", [1, 2])
def test_each_step_of_a_walk_has_the_long_tail(order):
    term = bd.Walk("time", order=order, prior={"dist": "Cauchy", "beta": HALF})
    draws = prior({"trend": term})
    steps = np.diff(draws["trend"], order)
    np.testing.assert_allclose(steps, draws["trend__innovations"], atol=1e-8)
    assert list(draws["trend__innovations__time"]) == list(draws["trend__time"][order:])
    assert follows(steps / draws["trend__sd"].values[..., None], stats.cauchy)
    assert follows(draws["trend__sd"], stats.halfnorm)
    assert follows(draws["trend"].mean("trend__time"), stats.norm(np.log(0.05), 3))


def test_a_fixed_family_is_in_the_users_units_and_keeps_the_usual_centre():
    slope = bd.Fixed(x="income", prior={"dist": "Gamma", "alpha": 2, "beta": 1e5})
    terms = {"level": bd.Fixed(prior=T4 | {"sigma": 2}), "income": slope}
    draws = prior(terms)
    assert follows(draws["income"], stats.gamma(2, scale=1e-5))
    assert follows(draws["level"], stats.t(4, np.log(0.05), 2))


def test_a_model_shows_its_families():
    shown = repr(model(EVERY_SHAPE, states=TWO_EXITS))
    assert "-3 + StudentT(nu=4, mu=0, sigma=2)" in shown
    assert "steps ~ sd × StudentT(nu=4, mu=0, sigma=1); sd ~ HalfNormal(sigma=1)" in shown
    assert "sd ~ HalfStudentT(3, 0.125)" in shown


@pytest.mark.parametrize(
    ("family", "message"),
    [(HALF, "cannot be HalfNormal"), (T4 | {"mu": 1, "sigma": 1}, "centred away from zero")],
)
def test_effects_that_sum_to_zero_need_a_family_around_zero(family, message):
    with pytest.raises(bd.InputError, match=message):
        model({"level": bd.Fixed(), "sex": bd.Fixed(by="sex", prior=family)})


def check_gradient(posterior, point):
    way = np.random.default_rng(1).normal(size=len(point))
    ahead, behind = (posterior.logp(point + step * way)[0] for step in (1e-6, -1e-6))
    assert posterior.logp(point)[1] @ way == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


def test_pymc_and_numpy_give_the_same_effects_and_a_true_gradient():
    with_terms = model(EVERY_SHAPE, states=TWO_EXITS)
    posterior = density(with_terms)
    point = posterior.start + np.random.default_rng(0).normal(0, 0.3, len(posterior.start))
    check_gradient(posterior, point)
    draw, effects = posterior.posterior(point[None, None]), with_terms._bound.design.effects
    draw.update(derived_variables(effects.values(), draw, np.random.default_rng(0)))
    declared = with_terms.to_pymc()
    for name, effect in effects.items():
        made = effect.mean
        for innovations in innovations_of(effect):
            values = innovations.draws(draw).reshape(innovations.flat_shape)
            made = made + innovations.effects(values)
            learnt = bool(effect.learnt) and "unpenalised" not in innovations.name
            assert hasattr(declared[innovations.name].tag, "hierarchical") == learnt
        found = draw[name].values.ravel() * effect.layout.spread
        np.testing.assert_allclose(found, made.ravel(), atol=1e-10)


MANY = crossed(area=[f"A{k}" for k in range(101)])
STATED = T4 | {"sigma": HALF}


@pytest.mark.parametrize(
    ("term", "options"),
    [
        (bd.Walk("time", by="sex", prior=STATED), {"states": TWO_EXITS}),
        (bd.Walk("time", by="sex", drift=True, damping=0.8, prior=STATED), {"states": TWO_EXITS}),
        (bd.Pooled(by="area", prior=STATED), {"cells": MANY}),
    ],
)
def test_the_density_is_the_stated_one_times_the_jacobian(term, options):
    """That is from the sampler's parameters to the levels, innovations, drifts and sds."""
    levels = bd.Fixed(by="sex" if term.along else (), mean=0, sd=1)
    with_terms = model({"level": levels, "term": term}, **options)
    posterior, rng, design = density(with_terms), np.random.default_rng(0), with_terms._bound.design

    def drawn(points):
        draws = posterior.posterior(points)
        return draws.assign(derived_variables(design.effects.values(), draws, rng))

    def excess(point):
        """The log density less the one worked out here."""
        steps = 1e-6 * np.eye(len(point))
        draws = drawn(np.stack([point + steps, point - steps]))
        stated = [name for name in draws if name not in ("term", "term__drift__innovations")]
        flat = np.dstack([draws[name].values.reshape(2, len(point), -1) for name in stated])
        draw = drawn(point[None, None])
        total = stats.poisson.logpmf(5, 100 * design.entry_rates(draw, "deaths")).sum()
        total += np.linalg.slogdet((flat[0] - flat[1]) / 2e-6)[1]
        total += (
            stats.norm.logpdf(draw["level"]).sum() + stats.halfnorm.logpdf(draw["term__sd"]).sum()
        )
        sd = draw["term__sd"].broadcast_like(draw["term__innovations"])
        total += stats.t.logpdf(draw["term__innovations"], 4, 0, sd).sum()
        if term.drift:
            drift, apart = draw["term__drift"].values, draw["term__drift__sd"].values
            total += stats.norm.logpdf(drift.mean(-1), 0, 0.25).sum()
            total += stats.norm.logpdf(np.diff(drift)[..., 0] / np.sqrt(2), 0, apart).sum()
            total += stats.t.logpdf(apart, 3, 0, 0.05).sum()
        return posterior.logp(point)[0] - total

    one, other = posterior.start + rng.normal(0, 0.5, (2, len(posterior.start)))
    assert excess(one) == pytest.approx(excess(other), abs=1e-5)


@pytest.mark.parametrize(
    "name", ["HalfNormal", "HalfStudentT", "HalfCauchy", "Exponential", "Gamma", "LogNormal"]
)
def test_a_positive_family_runs_on_the_tape(name):
    family = {"dist": name, **MEMBERS[name]}
    terms = {
        "trend": bd.Walk("time", prior=LAPLACE | {"b": family}),
        "young": bd.Fixed(where={"age": "0-9"}, prior=family),
    }
    posterior = density(model(terms))
    check_gradient(posterior, posterior.start + np.linspace(0.1, 0.3, len(posterior.start)))


@pytest.mark.usefixtures("interpreted")
def test_pymc_starts_the_innovations_near_the_data():
    slope = bd.Fixed(x="income", prior=HALF)
    terms = {"trend": bd.Walk("time", prior=T4), "income": slope}
    with_terms = model(terms, counts=np.where(CELLS["time"] > 2002, 5000, 500))
    both = density(with_terms), PosteriorDensity(with_terms.to_pymc(), {}, get_backend("pytensor"))
    start, unaided = (each.posterior(each.start[None, None]).isel(chain=0, draw=0) for each in both)
    for name in ("trend__innovations", "income__innovations"):
        np.testing.assert_allclose(unaided[name], start[name], rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(start["trend__innovations"], [[0, 0, np.log(10), 0]], atol=0.02)
    assert 0 < start["income__innovations"] < 1e-5


def forecast(design, draws, to):
    cells, grid = design.cells["deaths"], grid_until(design.grid, to)
    later = replace(cells, frame=cells.frame.assign(time=grid.labels("time")[-1]))
    return extend(design, draws, "deaths", grid, later, np.random.default_rng(2))[1]


def test_forecast_shocks_have_the_familys_tails_and_keep_the_constraints():
    cauchy = {"dist": "Cauchy"}
    terms = {"all": bd.Walk("time", prior=T4), "own": bd.Walk("time", by="sex", prior=cauchy)}
    design = model(terms)._bound.design
    draws = design.draw_prior(np.random.default_rng(1), 1, 20_000)
    later = forecast(design, draws, 2006)
    shock = np.diff(later["all"])[..., -1] / draws["all__sd"].values
    assert follows(shock, stats.t(4)) and not follows(shock, stats.norm)
    shocks = np.diff(later["own"])[..., -1] / draws["own__sd"].values[..., None]
    np.testing.assert_allclose(shocks.sum(axis=-1), 0, atol=1e-6)
    # Half the difference of two Cauchy variables is one too.
    assert follows(shocks[..., 0], stats.cauchy)


def test_a_new_pooled_effect_differs_from_an_old_one_as_two_innovations_do():
    design = model({"year": bd.Pooled(by="time", prior={"dist": "Cauchy"})})._bound.design
    draws = design.draw_prior(np.random.default_rng(1), 1, 20_000)
    gap = np.diff(forecast(design, draws, 2006)["year"])[..., 0, -1] / draws["year__sd"].values
    assert follows(gap, stats.cauchy(0, 2))


def test_a_fit_keeps_its_families_and_innovations_in_its_file(tmp_path):
    with_terms = model({"trend": bd.Walk("time", prior=T4 | {"sigma": HALF})})
    fit = with_terms.fit(seed=1, draws=50, chains=1, tune=50, progress=False)
    assert fit.settings["fallback"] is None
    assert set(fit.effects()["parameter"]) == {"effect", "sd"}
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.model.rates.terms["trend"].prior == T4 | {"sigma": HALF}
    assert loaded._sample.posterior["trend__innovations"].equals(
        fit._sample.posterior["trend__innovations"]
    )
    other = model({"trend": bd.Walk("time", prior=T4 | {"nu": 5, "sigma": HALF})})
    assert fingerprint(loaded.model._bound) == fingerprint(with_terms._bound)
    assert fingerprint(other._bound) != fingerprint(with_terms._bound)


VISITS = pd.DataFrame(
    {"person": np.repeat(range(40), 2), "time": [0, 1] * 40, "state": list("aaabbbba") * 10}
).assign(area=lambda frame: frame["person"] % 5)


def test_a_fit_without_its_records_keeps_its_families(tmp_path):
    rates = bd.Rates(bd.States(["a", "b"]), {"area": bd.Pooled(by="area", prior=T4)})
    fit = bd.Model(rates, {"visits": bd.Histories(VISITS)}).fit(seed=1, draws=20, prior_only=True)
    fit.save(tmp_path / "fit.nc", data=False)
    pd.testing.assert_frame_equal(bd.load(tmp_path / "fit.nc").rates(), fit.rates())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (bd.Pooled(by="area", prior=T4), "only normal penalties"),
        (bd.Fixed(prior=HALF), "no bounds"),
    ],
)
def test_maximum_likelihood_refuses_what_it_cannot_follow(term, message):
    with pytest.raises(bd.InputError, match=message):
        bd.classical(bd.Rates(bd.States(["a", "b"]), {"term": term}), bd.Histories(VISITS), "mle")


def test_the_laplace_approximation_takes_a_prior_with_a_corner():
    """The data put the effect near zero, so the peak of its posterior is the corner itself."""
    data = bd.Registration(
        flows=pd.DataFrame({"count": [11]}), exposure=pd.DataFrame({"count": [10.0]})
    )
    terms = {"level": bd.Fixed(prior={"dist": "Laplace", "mu": 0, "b": 0.2})}
    fit = bd.Model(bd.Rates(bd.States(exits=["dead"]), terms), {"deaths": data}).fit(
        method="laplace", seed=1, progress=False
    )
    assert fit.diagnose().converged
    grid = np.linspace(-3, 3, 6001)
    exact = 11 * grid - 10 * np.exp(grid) - np.abs(grid) / 0.2
    assert_matches_quadrature(fit._sample.posterior["level"].values[..., 0], grid, exact)


def assert_matches_quadrature(draws, grid, log_density):
    """Each of five quantiles by quadrature must cut the draws there, within Monte Carlo error."""
    mass = np.exp(log_density - log_density.max())
    shares = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    cuts = np.interp(shares, (mass.cumsum() - mass / 2) / mass.sum(), grid)
    found = (np.ravel(draws)[:, None] < cuts).mean(axis=0)
    assert (np.abs(found - shares) < 4 * np.sqrt(shares * (1 - shares) / (draws.size / 5))).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "law", "method"),
    [
        (T4 | {"mu": -1, "sigma": 0.2}, stats.t(4, -1, 0.2), "nuts"),
        (T4 | {"mu": -1, "sigma": 0.2}, stats.t(4, -1, 0.2), "laplace"),
        ({"dist": "Logistic", "mu": 0.5, "s": 0.2}, stats.logistic(0.5, 0.2), "laplace"),
        (LAPLACE | {"mu": 0.5, "b": 0.2}, stats.laplace(0.5, 0.2), "nuts"),
        ({"dist": "Gamma", "alpha": 2, "beta": 5}, stats.gamma(2, scale=0.2), "nuts"),
        ({"dist": "Gamma", "alpha": 2, "beta": 5}, stats.gamma(2, scale=0.2), "laplace"),
        ({"dist": "Uniform", "lower": -1, "upper": 0.8}, stats.uniform(-1, 1.8), "nuts"),
    ],
)
def test_one_rates_posterior_is_that_of_quadrature(family, law, method):
    one = model({"level": bd.Fixed(prior=family)}, pd.DataFrame(index=[0]), 6, 3.0)
    fit = one.fit(seed=1, draws=5000, cores=1, method=method, progress=False)
    grid = np.linspace(-6, 4, 20_001)
    exact = law.logpdf(grid) + stats.poisson.logpmf(6, 3 * np.exp(grid))
    assert fit.diagnose().converged
    assert_matches_quadrature(fit._sample.posterior["level"].values, grid, exact)


@pytest.mark.slow
def test_a_learnt_sds_posterior_is_that_of_quadrature():
    counts, family = (
        np.array([20, 24, 17, 22, 70]),
        T4 | {"sigma": {"dist": "Exponential", "lam": 2}},
    )
    terms = {
        "known": bd.Offset(pd.DataFrame({"rate": [0.2]}), per="all"),
        "area": bd.Pooled(by="area", prior=family),
    }
    fit = model(terms, crossed(area=list("abcde")), counts).fit(
        seed=1, draws=5000, cores=1, progress=False
    )
    sd, effect = np.linspace(0.005, 4, 800), np.linspace(-3, 3, 6001)
    likelihood = stats.poisson.pmf(counts, 20 * np.exp(effect)[:, None])
    marginal = np.log(stats.t.pdf(effect, 4, 0, sd[:, None]) @ likelihood).sum(axis=1)
    assert_matches_quadrature(fit._sample.posterior["area__sd"].values, sd, marginal - 2 * sd)


@pytest.mark.slow
@pytest.mark.parametrize("exposure", [1e4, 1e8])
def test_a_long_tailed_walk_keeps_a_jump_in_one_step(exposure):
    rng = np.random.default_rng(1)
    steps = rng.normal(0, 0.01, 29) + (np.arange(29) == 14)
    counts = rng.poisson(exposure * 0.02 * np.exp(np.append(0, steps.cumsum())))
    long, normal = (
        model({"trend": bd.Walk("time", prior=family)}, YEARS, counts, exposure).fit(
            seed=1, cores=1, progress=False
        )
        for family in (T4 | {"nu": 2}, None)
    )
    assert long.diagnose().converged
    found = np.diff(long._sample.posterior["trend"].values).reshape(-1, 29)
    assert abs(found[:, 14].mean() - steps[14]) < 3 * found[:, 14].std() < 0.3
    # A normal walk can make the jump only by taking every step to be large.
    sds = [fit._sample.posterior["trend__sd"].median() for fit in (long, normal)]
    assert sds[0] < 0.04 and sds[1] > 0.15


@pytest.mark.slow
def test_the_verdict_knows_what_only_another_family_holds():
    family = {"dist": "Cauchy", "beta": 1e-4}
    terms = {"sex": bd.Fixed(by="sex"), "income": bd.Fixed(x="income", prior=family)}
    sound = model({"income": terms["income"]}).fit(seed=1, cores=1, progress=False)
    assert sound.diagnose().identified
    terms["income"] = bd.Fixed(x="income", prior={"dist": "Exponential", "lam": 1e4})
    collinear = model(terms).fit(seed=1, cores=1, progress=False).diagnose()
    assert not collinear.identified and "cannot tell the effects" in str(collinear)


@pytest.mark.slow
def test_a_joint_fit_with_a_family_finds_the_entry_that_disagrees():
    flows, years = YEARS.assign(count=200), YEARS.assign(count=1e4)
    rates = bd.Rates(ALIVE, {"level": bd.Fixed(prior=T4 | {"sigma": 2})})
    for factor in (1.0, 1.2):
        data = {
            name: bd.Registration(flows=flows, exposure=years.assign(count=1e4 * each))
            for name, each in (("one", 1.0), ("other", factor))
        }
        verdict = bd.Model(rates, data).fit(seed=1, cores=1, progress=False).diagnose()
        assert verdict.agree == (factor == 1)
        # At one rate, each entry's information is in proportion to its person-years.
        shares = np.array([1, factor]) / (1 + factor)
        np.testing.assert_allclose(verdict.contributions["share"], shares, atol=0.05)


@pytest.mark.slow
def test_an_accounts_coverage_and_trend_take_a_family(tmp_path):
    country = countries.nation(np.random.default_rng(3), 20_000, ages=9, periods=4, length=10)
    coverage = {
        "sex": bd.Fixed(by="sex", prior=T4 | {"sigma": 0.1}),
        "drift": bd.Walk("time", prior=T4 | {"sigma": {"dist": "Exponential", "lam": 50}}),
    }
    country.sources["register"] = bd.Source(
        country.sources["register"].table, measures="population", model="poisson", coverage=coverage
    )
    country.rates.terms["trend"] = bd.Walk("time", on="dead", prior=T4)
    fit = country.model().fit(seed=1, draws=100, tune=40, thin=2, chains=2, cores=1, progress=False)
    assert fit.settings["fallback"] is None and fit.diagnose().identified
    assert not fit.effects()["parameter"].str.contains("innovations").any()
    ratios = fit.table("coverage").query("basis == 'learnt'")
    assert (np.abs(ratios["median"] - ratios["sex"].map(country.coverage)) < 4 * ratios["sd"]).all()
    fit.save(tmp_path / "fit.nc")
    to = countries.START + 60
    before, after = (each.forecast(to, seed=1) for each in (fit, bd.load(tmp_path / "fit.nc")))
    pd.testing.assert_frame_equal(before.account(by=[]), after.account(by=[]))


@pytest.mark.extended
def test_the_pymc_model_has_the_family_and_takes_a_fits_draws():
    terms = {
        "trend": bd.Walk("time", order=2, by="sex", prior={"dist": "Cauchy", "beta": HALF}),
        "income": bd.Fixed(x="income", where={"age": "0-9"}, prior=HALF | {"sigma": 1e-5}),
    }
    with_terms = model(terms, counts=500, exposure=1e4)
    fit, declared = with_terms.fit(seed=1, draws=50, chains=1, progress=False), with_terms.to_pymc()
    assert all(rv.name in fit.draws["posterior"] for rv in declared.free_RVs)
    pd.testing.assert_frame_equal(with_terms.from_draws(fit.draws).effects(), fit.effects())
    fit.sample_posterior_predictive()
    assert abs(fit.draws["posterior_predictive"]["deaths"].mean() - 500) < 10
    fit.sample_prior_predictive(500)
    before = fit.draws["prior"]
    assert follows(np.diff(before["trend"] / before["trend__sd"], 2), stats.cauchy)
    assert set(fit.draws["log_prior"].data_vars) == {
        "trend__sd",
        "trend__unpenalised__innovations",
        "income__innovations",
    }
    assert np.isfinite(declared.copy().compile_logp(mode="FAST_COMPILE")(declared.initial_point()))


@pytest.mark.slow
def test_pymcs_own_compiler_and_prior_draws_agree_with_ours():
    terms = {name: EVERY_SHAPE[name] for name in ("level", "shared", "damped")}
    terms["income"] = bd.Fixed(x="income", prior={"dist": "Uniform", "lower": 0, "upper": 1e-5})
    with_terms = model(terms, states=TWO_EXITS)
    taped, compiled = density(with_terms), density(with_terms, "pytensor")
    np.testing.assert_allclose(compiled.start, taped.start, atol=1e-10)
    point = taped.start + np.random.default_rng(0).normal(0, 0.3, len(taped.start))
    for ours, theirs in zip(taped.logp(point), compiled.logp(point), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)
    built, ours = with_terms.to_pymc(), prior(terms, states=TWO_EXITS)
    for name, theirs in zip(terms, pm.draw([built[k] for k in terms], 4000, 1), strict=True):
        last = [np.reshape(draws, (4000, -1))[:, -1] for draws in (theirs, ours[name].values)]
        assert stats.ks_2samp(*last).pvalue > 1e-3, name
