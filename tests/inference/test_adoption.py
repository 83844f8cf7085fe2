"""Draws from PyMC's samplers come back as a fit, and those of another model do not."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bayesdemog as bd
from bayesdemog._utils import compat
from tests.every_kind import EVERY_FORM
from tests.support import ROOT, crossed

az = compat.import_arviz()
RUN = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}

pytestmark = pytest.mark.extended


@pytest.fixture(scope="module")
def fit():
    return EVERY_FORM["mortality"]().fit(seed=1, chains=2, draws=30, cores=1, progress=False)


def groups(fit, **changes):
    return xr.DataTree.from_dict({
        name: changes.get(name, lambda group: group)(xr.Dataset(dict(fit.draws[name].data_vars)))
        for name in ("posterior", "observed_data")
    })  # fmt: skip


def test_labels_and_dimensions_may_come_in_any_order(fit):
    def shuffled(draws):
        return draws.isel(area__area=[2, 0, 3, 1]).transpose("draw", ..., "chain")

    back = fit.model.from_draws(groups(fit, posterior=shuffled))
    assert back.rates().equals(fit.rates())
    xr.testing.assert_equal(*(each._sample.groups["log_likelihood"] for each in (back, fit)))
    assert "Not checked: whether any draw diverged" in repr(back.diagnose())
    assert "these priors and tables. They did not say" in repr(back.diagnose())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"posterior": lambda d: d.drop_vars(["age", "area__sd"])}, 'lack "age", "area__sd"'),
        ({"posterior": lambda d: d.assign_coords(area__area=list("wxyq"))}, '"area" lacks "z"'),
        ({"posterior": lambda d: d.rename(area__area="region")}, '"area" is over .*"region"'),
        ({"posterior": lambda d: d.assign(area=d["area"] + 1)}, '"area" breaks the constraints'),
        ({"posterior": lambda d: d.assign(age=d["age"].where(d["draw"] > 0))}, '"age" are not'),
        ({"posterior": lambda d: d.assign(age__sd=-d["age__sd"])}, '"age__sd" no probability'),
        ({"posterior": lambda d: d.isel(chain=0)}, '"chain" and "draw"'),
        ({"observed_data": lambda d: d + 1}, 'observed "d" differs'),
        ({"observed_data": lambda d: d.rename(d="e")}, '"d" was not observed'),
    ],
)
def test_draws_of_another_model_are_refused_by_name(fit, changes, message):
    with pytest.raises(bd.InputError, match=message):
        fit.model.from_draws(groups(fit, **changes))


@pytest.mark.usefixtures("interpreted")
def test_rates_that_the_terms_did_not_give_are_refused(fit):
    draws = xr.Dataset(dict(fit.draws["posterior"].data_vars))
    rates = pm.compute_deterministics(draws, model=fit.model.to_pymc(), progressbar=False)["rates"]
    fit.model.from_draws(draws.assign(rates=rates))
    with pytest.raises(bd.InputError, match='"rates" are not those that its terms give'):
        fit.model.from_draws(draws.assign(rates=rates * 1.01))


def test_draws_of_other_terms_priors_or_tables_are_refused_by_name(fit):
    rates, data = fit.model.rates, fit.model.data["d"]
    longer = data.from_spec(data.to_spec() | {"exposure": data.exposure.frame.assign(count=1200)})
    fewer = {name: term for name, term in rates.terms.items() if name != "trend"}
    for terms, entries, message in [
        (fewer, {"d": data}, 'also had "term trend"'),
        (rates.terms | {"area": bd.Pooled(by="area", scale=2)}, {"d": data}, 'in "term area"'),
        (rates.terms, {"d": longer}, 'differed in "data d"'),
        (rates.terms, {"d": data, "e": data}, 'lacked "data e"'),
    ]:
        with pytest.raises(bd.InputError, match=message):
            bd.Model(bd.Rates(rates.states, terms), entries).from_draws(fit.draws)
    assert "did not say" not in repr(fit.model.from_draws(fit.draws).diagnose())


@pytest.mark.usefixtures("interpreted")
def test_a_rate_that_an_offset_lacks_is_not_made_up():
    cells = crossed(area=["x", "y"], age=["50-59", "60+"]).iloc[:3]
    terms = {"standard": bd.Offset(cells.assign(rate=0.03), per="all"), "level": bd.Fixed()}
    data = bd.Registration(flows=cells.assign(count=30), exposure=cells.assign(count=1000))
    model = bd.Model(bd.Rates(bd.States(exits=["dead"]), terms), {"d": data})
    declared = model.to_pymc()
    draws = pm.sample_prior_predictive(4, declared, random_seed=1)["prior"]
    assert draws["rates"].isnull().all(["chain", "draw"]).values.tolist() == [0, 0, 0, 1]
    assert np.isfinite(declared.compile_dlogp()(declared.initial_point())).all()
    as_posterior = xr.Dataset(dict(draws.data_vars))
    assert model.from_draws(as_posterior).rates()["mean"].isna().tolist() == [0, 0, 0, 1]


def test_what_is_no_posterior_is_refused(fit):
    with pytest.raises(bd.InputError, match="come from the prior"):
        fit.model.from_draws(fit.model.fit(prior_only=True, draws=5).draws)
    with pytest.raises(bd.InputError, match=r'come from the prior|only "prior"'):
        fit.model.from_draws(fit.sample_prior_predictive(2)["prior"])
    with pytest.raises(bd.InputError, match="not Fit"):
        fit.model.from_draws(fit)


def test_an_account_that_does_not_add_up_is_refused():
    fit = bd.load(ROOT / "tests" / "fixtures" / "format-2-account.nc")
    draws = fit._sample.posterior
    assert fit.model.from_draws(draws).account().equals(fit.account())
    with pytest.raises(bd.InputError, match='"data__counts__raw" no probability'):
        fit.model.from_draws(draws.assign(data__dead=draws["data__dead"] + 1))


@pytest.mark.usefixtures("interpreted")
def test_an_extended_model_gives_a_whole_fit(tmp_path):
    model = EVERY_FORM["censored"]()
    with pm.do(model.to_pymc(), {"area__sd": 0.2}) as declared:
        excess = pm.Normal("excess", 0, 0.1)
        pm.Normal("survey", declared["rates"][0] * pm.math.exp(excess), 0.001, observed=0.07)
        idata = pm.sample(60, tune=100, step=pm.Metropolis(), **RUN)
    model.from_draws(idata).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    effects = fit.effects().set_index(["term", "parameter"])["mean"]
    assert effects["area", "sd"].item() == pytest.approx(0.2)
    assert effects["excess", "effect"].item() == pytest.approx(idata["posterior"]["excess"].mean())
    assert fit.settings["extended"] == ["excess"] and fit.settings["tune"] == 100
    assert fit.settings["conditioned"] == ["survey", "area__sd"] and fit.settings["verified"]
    bd.report(fit, tmp_path / "report.html")
    assert "which you added" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(
        bd.InputError, match='cannot be refitted, since you added or fixed "excess"'
    ):
        bd.compare({"one": fit, "two": fit}, method="kfold")


def test_the_heart_data_give_one_life_expectancy_and_one_loo_by_either_door():
    """PyMC's default sampler and compiler, as a user has them."""
    model = bd.read_recipe(ROOT / "models" / "heart-transplant")
    with model.to_pymc(), compat.quiet_compiler():
        idata = pm.sample(1200, tune=300, **RUN)
        pm.compute_log_likelihood(idata, progressbar=False)
    fits = {"PyMC": model.from_draws(idata), "ours": model.fit(seed=1, cores=1, progress=False)}
    theirs, ours = (
        bd.life_table(fit, start="well", to=30).expectancy().where(age=0).table()
        for fit in fits.values()
    )
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess"]) for table in (theirs, ours)))
    assert (abs(theirs["mean"] - ours["mean"]) < 4 * error).all()
    np.testing.assert_allclose(theirs["sd"], ours["sd"], rtol=0.15)
    assert fits["PyMC"].diagnose().converged

    ranking = bd.compare(fits).set_index("model").loc["PyMC"]
    loo = az.loo(idata, reff=1.0)
    assert ranking["refitted"] == 0
    assert ranking["elpd"] == pytest.approx(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)
