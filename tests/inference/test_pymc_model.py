"""Every call of PyMC and ArviZ that the manual names, for every form of every kind of data."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms

import bayesdemog as bd
from bayesdemog._kernels.graphs import first_point
from bayesdemog._utils import compat
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.pymc_model import build
from bayesdemog.rates.derived import derived_variables
from tests.every_kind import EVERY_FORM, KINDS

az = compat.import_arviz()
ARVIZ_0 = compat.major("arviz") == 0
LOGGED = ("__start", "__shares", "__within")
pytestmark = [pytest.mark.extended, pytest.mark.usefixtures("interpreted")]
# The others differ from one of these in a detail.
MAIN_FORMS = *KINDS, "biased", "open_census", "sampled_stocks", "transitions", "regions", "families"
FORMS = [pytest.param(k, marks=[pytest.mark.slow] * (k not in MAIN_FORMS)) for k in EVERY_FORM]
every_form = pytest.mark.parametrize("form", FORMS)
every_kind = pytest.mark.parametrize("form", [*KINDS, "biased"])


@cache
def fitted(form):
    fit = EVERY_FORM[form]().fit(seed=1, chains=2, draws=50, cores=1, progress=False)
    fit.sample_prior_predictive(40)
    fit.sample_posterior_predictive()
    return fit


def group(draws, name):
    return xr.Dataset(dict(draws[name].data_vars))


def evaluated(model, graphs, point):
    function = model.compile_fn(graphs, inputs=model.value_vars, on_unused_input="ignore")
    return function(point)


@every_form
def test_the_model_is_labelled_and_has_a_draw_of_every_free_variable(form):
    fit = fitted(form)
    model = fit.model.to_pymc()
    assert not model.potentials and set(fit.model.data) <= {rv.name for rv in model.observed_RVs}
    for variable in [*model.basic_RVs, model["rates"]]:
        dims = model.named_vars_to_dims.get(variable.name, ())
        assert len(dims) == variable.ndim and all(model.coords[dim] for dim in dims)
    assert {rv.name for rv in model.free_RVs} <= set(fit.draws["posterior"].data_vars)
    assert {rv.name for rv in model.observed_RVs} == set(fit.draws["observed_data"].data_vars)


@every_form
def test_pymc_finds_the_fits_log_likelihood_and_rates(form):
    fit = fitted(form)
    model, draws = fit.model.to_pymc(), fit.draws
    theirs = pm.compute_log_likelihood(
        draws, model=model, extend_inferencedata=False, progressbar=False
    )
    ours = fit._sample.groups.get("log_likelihood", {})
    for name, values in theirs.items():
        if name in ours:
            xr.testing.assert_allclose(values, ours[name], rtol=1e-5)
        else:
            assert (values == 0).all()  # exact sources
    rates = pm.compute_deterministics(group(draws, "posterior"), model=model, progressbar=False)[
        "rates"
    ]
    np.testing.assert_allclose(rates.mean(["chain", "draw"]), fit.rates(expected=True)["mean"])


@every_form
def test_each_terms_gradient_matches_finite_differences(form):
    """Random weights reach each unit's own gradient, which a sum would hide."""
    model, rng = fitted(form).model.to_pymc(), np.random.default_rng(0)
    point, terms = model.initial_point(), model.logp(sum=False)
    weights = [rng.normal(size=values.shape) for values in evaluated(model, terms, point)]
    total = sum((term * weight).sum() for term, weight in zip(terms, weights, strict=True))
    variables = model.continuous_value_vars
    function = model.compile_fn(
        [total, *pytensor.grad(total, variables)],
        inputs=model.value_vars,
    )
    point |= {v.name: point[v.name] + rng.normal(0, 0.2, point[v.name].shape) for v in variables}
    for variable, gradient in zip(variables, function(point)[1:], strict=True):
        step = 1e-5 * rng.normal(size=gradient.shape)
        ahead, behind = (
            function(point | {variable.name: point[variable.name] + sign * step})[0]
            for sign in (1, -1)
        )
        assert (gradient * step).sum() == pytest.approx((ahead - behind) / 2, rel=1e-3, abs=1e-10)


@every_form
def test_the_posterior_predictive_is_near_the_data_and_the_prior_predictive_is_not(form):
    draws = fitted(form).draws
    for name, observed in draws["observed_data"].data_vars.items():
        after, before = (draws[key][name] for key in ("posterior_predictive", "prior_predictive"))
        assert (after.isnull() == observed.isnull()).all() and after.dims[2:] == observed.dims
        if observed.attrs["unit"] == "exact count":
            assert (after == observed).all() and (before != observed).any()
            continue
        # The mean square is a statistic that no total fixes.
        seen, after, before = (
            (values**2).mean(observed.dims) for values in (observed, after, before)
        )
        assert after.min() <= seen <= after.max()
        assert before.std() > after.std()


@every_kind
def test_pymcs_forward_samplers_read_the_fits_draws(form):
    fit = fitted(form)
    model, name = fit.model.to_pymc(), next(iter(fit.model.data))
    free = [rv.name for rv in model.free_RVs]
    again = pm.sample_posterior_predictive(
        fit.draws, model, var_names=[name, "rates"], random_seed=1, progressbar=False
    )
    rates = again["posterior_predictive"]["rates"].mean(["chain", "draw"])
    np.testing.assert_allclose(rates, fit.rates(expected=True)["mean"])
    prior = pm.sample_prior_predictive(5, model, random_seed=1)
    assert set(free) <= set(prior["prior"].data_vars)
    assert prior["prior_predictive"][name].shape[2:] == fit.draws["observed_data"][name].shape


@every_kind
def test_the_model_can_be_copied_drawn_intervened_on_and_observed(form):
    fit = fitted(form)
    model, name = fit.model.to_pymc(), next(iter(fit.model.data))
    point, term = model.initial_point(), list(fit.model.rates.terms)[-1 if form == "stocks" else 0]
    logp = evaluated(model, model.logp(), point)
    copy = model.copy()
    assert np.isfinite(logp) and evaluated(copy, copy.logp(), point) == pytest.approx(logp)
    assert f"{name}\n~" in pm.model_to_graphviz(model).source

    # With the rates set by hand, the terms no longer reach the data.
    rates = fit.rates(expected=True)["mean"].to_numpy()
    values = []
    for factor in (1, 3):
        done = pm.do(model, {"rates": factor * rates}, prune_vars=True)
        kept = {variable.name: point[variable.name] for variable in done.value_vars}
        assert not any(key.startswith(f"{term}_raw") for key in kept)
        values.append(evaluated(done, done.logp(), kept))
    assert values[0] > values[1] > -np.inf

    effects = fit.draws["posterior"][term].values[0, 0]
    seen = pm.observe(model, {term: effects})
    assert seen[term] in seen.observed_RVs
    assert np.isfinite(evaluated(seen, seen.logp(), seen.initial_point()))


@every_kind
def test_pymc_samples_a_copy_and_the_draws_come_back(form, tmp_path):
    model = fitted(form).model
    run = {"tune": 20, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    with model.to_pymc().copy():
        idata = pm.sample(20, nuts_sampler="pymc", nuts={"max_treedepth": 3}, **run)
    fit = model.from_draws(idata, seed=1)
    assert set(fit._sample.posterior) == set(fitted(form)._sample.posterior)
    assert set(fit._sample.groups) >= {"log_likelihood"} | (
        {"scores"} if form == "biased" else set()
    )
    rates = idata["posterior"]["rates"].mean(["chain", "draw"])
    np.testing.assert_allclose(fit.rates(expected=True)["mean"], rates)
    assert not fit.diagnose().converged
    assert np.isfinite(bd.life_table(fit, to=5).expectancy().table()["mean"]).all()
    if form in ("account", "biased"):
        assert fit.forecast(2024).account("time")["time"].max() == 2024
    fit.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").rates().equals(fit.rates())


@every_kind
def test_arviz_plots_the_predictions_and_the_prior(form):
    fit = fitted(form)
    draws, name, term = (
        fit.draws,
        next(iter(fit.model.data)),
        list(fit.model.rates.terms)[-1 if form == "stocks" else 0],
    )
    plt.close("all")
    if ARVIZ_0:
        for key in ("posterior", "prior"):
            drawn = draws[f"{key}_predictive"][name]
            # As the manual says, ArviZ 0 cannot smooth a draw of floats that are all equal.
            flat = drawn.dtype.kind == "f" and (drawn.std(drawn.dims[2:]) == 0).any()
            az.plot_ppc(draws, "cumulative" if flat else "kde", var_names=name, group=key)
        az.plot_dist_comparison(draws, var_names=term)
    else:
        az.plot_ppc_dist(draws, var_names=name, num_samples=5)
        az.plot_ppc_dist(draws, var_names=name, num_samples=5, group="prior_predictive")
        az.plot_prior_posterior(draws, var_names=term)
        assert np.isfinite(az.psense_summary(draws, var_names=term)[["prior", "likelihood"]]).all(
            None
        )
    figures = [plt.figure(number) for number in plt.get_fignums()]
    assert len(figures) == 3 and all(figure.axes[0].has_data() for figure in figures)
    plt.close("all")


@every_form
def test_loo_pit_is_given_or_refused(form):
    fit = fitted(form)
    observed = fit.draws["observed_data"].data_vars
    names = [
        k for k, v in observed.items() if v.attrs["unit"] not in ("state", "row", "exact count")
    ]
    if not names:
        with pytest.raises(bd.InputError, match="LOO-PIT has no meaning"):
            fit.draws_by_count()
    for name in names:
        for draws in [fit.draws_by_count(), *[fit.draws] * (observed[name].ndim == 1)]:
            pit = az.loo_pit(draws, y=name) if ARVIZ_0 else az.loo_pit(draws, name)[name]
            assert pit.shape == draws["observed_data"][name].shape
            assert ((pit >= 0) & (pit <= 1 + 1e-9)).all()


def test_the_sampler_and_the_user_have_one_posterior_of_long_tails():
    """The sampler moves in coefficients, and the user's model in the innovations that they make."""
    model, rng = fitted("families").model, np.random.default_rng(0)
    ours = PosteriorDensity(*build(model._bound), get_backend("tape"))
    plain, effects = remove_value_transforms(model.to_pymc()), model._bound.design.effects.values()

    def free_values(points):
        draws = ours.posterior(points)
        draws = draws.assign(derived_variables(effects, draws, rng))
        return {variable.name: draws[variable.name].values for variable in plain.value_vars}

    differences, steps = [], 1e-6 * np.eye(len(ours.start))
    for point in ours.start + rng.normal(0, 0.3, (3, len(steps))):
        moved = free_values(np.stack([point + steps, point - steps])).values()
        ahead, behind = np.dstack([values.reshape(2, len(steps), -1) for values in moved])
        jacobian = np.linalg.slogdet((ahead - behind) / 2e-6)[1]
        theirs = {name: values[0, 0] for name, values in free_values(point[None, None]).items()}
        differences.append(ours.logp(point)[0] - evaluated(plain, plain.logp(), theirs) - jacobian)
    assert np.ptp(differences) < 1e-6


@pytest.mark.parametrize("form", [form for form in FORMS if form.values != ("families",)])
def test_the_sampler_and_the_user_have_one_posterior(form):
    """The sampler has shares as logs of weights, whose total is held here."""
    model, rng = fitted(form).model, np.random.default_rng(0)
    built, start = build(model._bound)
    declared, first = model.to_pymc(), first_point(built, start)
    plain = remove_value_transforms(
        declared, [rv for rv in declared.free_RVs if rv.name.endswith(LOGGED)]
    )
    differences = []
    for _ in range(3):
        point = {k: v + rng.normal(0, 0.3, v.shape) * (v.dtype == float) for k, v in first.items()}
        point = {key: values.astype(first[key].dtype) for key, values in point.items()}
        theirs = {key.replace("__raw", "_raw__"): values for key, values in point.items()} | point
        for name, entry in model.data.items():
            if isinstance(entry, bd.LastMove):
                nuisance = entry._bound.nuisance
                values = np.zeros(nuisance.free.shape)
                values[nuisance.free] = np.exp(
                    nuisance.centre + nuisance.spread * point[f"{name}__raw"]
                )
                values[:, :2] /= values[:, :2].sum(axis=(1, 2), keepdims=True)
                point[f"{name}__raw"] = (
                    np.log(values[nuisance.free]) - nuisance.centre
                ) / nuisance.spread
                theirs[f"{name}__start"], _, theirs[f"{name}__within"] = values.swapaxes(0, 1)
                theirs[f"{name}__shares"] = values[:, :2].reshape(len(values), -1)
            elif isinstance(entry, bd.Reports):
                for key in (f"{name}__{key}" for key in entry._bound.parameters):
                    (logs,) = built.replace_rvs_by_values([built[key]])
                    theirs[key] = np.asarray(evaluated(built, logs, point))
            elif f"{name}__start__raw" in point:
                counts = entry._bound.data.counts[entry._cohorts.roots] + 0.5
                theirs[f"{name}__start"] = shares = rng.dirichlet(counts[0], 1)
                point[f"{name}__start__raw"] = np.log(shares / counts) * np.sqrt(counts)
        theirs = {variable.name: theirs[variable.name] for variable in plain.value_vars}
        jacobian = sum(np.log(theirs[key]).sum() for key in theirs if key.endswith(LOGGED))
        ours = evaluated(built, built.logp(), point)
        differences.append(ours - evaluated(plain, plain.logp(), theirs) - jacobian)
    assert np.ptp(differences) < 1e-6


@pytest.mark.parametrize("form", ["mortality", "counted_stocks", "panel", "stays"])
def test_arviz_and_compare_give_one_loo(form):
    fit = fitted(form)
    draws = compat.to_tree({"posterior": group(fit.draws, "posterior")})
    pm.compute_log_likelihood(draws, model=fit.model.to_pymc(), progressbar=False)
    loo, ours = az.loo(draws, reff=1.0), bd.compare({"a": fit, "b": fit}, method="loo")["elpd"][0]
    assert ours == pytest.approx(loo.elpd_loo if ARVIZ_0 else loo.elpd)
