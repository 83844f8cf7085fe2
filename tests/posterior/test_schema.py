"""A fit's draws follow ArviZ's schema, in memory and in its file."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import bayesdemog as bd
from bayesdemog._utils import compat
from tests import every_kind
from tests.every_kind import EVERY_FORM
from tests.fixtures import make
from tests.support import ROOT, crossed

az = compat.import_arviz()
pytestmark = [pytest.mark.extended, pytest.mark.usefixtures("interpreted")]
SHORT = {"seed": 1, "chains": 2, "draws": 20, "cores": 1, "progress": False}
SCHEMA = {"lp", "acceptance_rate", "step_size", "tree_depth", "n_steps", "diverging", "energy"}
PREDICTED = ["prior", "prior_predictive", "posterior_predictive", "log_prior"]


def group(draws, name):
    return xr.Dataset(dict(draws[name].data_vars))


@pytest.mark.parametrize("form", ["registration", "account"])
def test_the_groups_are_named_described_and_saved(form, tmp_path):
    fit = EVERY_FORM[form]().fit(**SHORT)
    held = fit.draws
    assert {*SCHEMA, "reached_max_treedepth"} <= set(held["sample_stats"].data_vars)
    assert form == "account" or {"logp", "depth"} <= set(held["sample_stats"].data_vars)
    assert fit.sample_prior_predictive(7) is held and fit.sample_posterior_predictive(10) is held
    assert held["prior_predictive"].sizes["draw"] == 7
    assert held["posterior_predictive"]["draw"].values.tolist() == [0, 4, 8, 12, 16]
    assert set(held["prior"].data_vars) == set(held["posterior"].data_vars)

    fit.save(tmp_path / "fit.nc")
    loaded, read = bd.load(tmp_path / "fit.nc").draws, az.from_netcdf(tmp_path / "fit.nc")
    for name in ["posterior", "sample_stats", "log_likelihood", "observed_data", *PREDICTED]:
        xr.testing.assert_equal(group(loaded, name), group(held, name))
        for draws in (held, loaded, read):
            assert draws[name].attrs["inference_library"] == "bayesdemog"
            assert draws[name].attrs["created_at"] == fit.settings["created_at"]
    before = group(held, "prior")
    xr.testing.assert_equal(group(fit.sample_prior_predictive(7), "prior"), before)
    assert not group(fit.sample_prior_predictive(7, seed=2), "prior").equals(before)


def test_a_fit_saved_without_its_records_has_no_data_and_no_predictions_of_them(tmp_path):
    data = {
        "panel": EVERY_FORM["panel"]().data["d"],
        "table": EVERY_FORM["transitions"]().data["d"],
    }
    fit = bd.Model(bd.Rates(bd.States(["a", "b"])), data).fit(**SHORT)
    fit.sample_prior_predictive(3), fit.sample_posterior_predictive(2)
    fit.save(tmp_path / "fit.nc", data=False)
    loaded = bd.load(tmp_path / "fit.nc")
    for draws in (loaded.draws, az.from_netcdf(tmp_path / "fit.nc")):
        for name in ("observed_data", "prior_predictive", "posterior_predictive"):
            assert [key for key in draws[name].variables if "panel" in key] == []
            assert "table" in draws[name].data_vars
    with pytest.raises(bd.InputError, match='needs the records of "panel"'):
        loaded.sample_posterior_predictive()


@pytest.mark.parametrize(
    "file", ["format-1-registration", "format-1-account", "format-2-last-move"]
)
def test_an_old_fit_predicts_its_data_and_not_the_prior(file):
    fit = bd.load(ROOT / "tests" / "fixtures" / f"{file}.nc")
    predicted = pm.sample_posterior_predictive(
        fit.draws, fit.model.to_pymc(), random_seed=1, progressbar=False
    )["posterior_predictive"]
    for name, observed in fit.draws["observed_data"].data_vars.items():
        miss = abs(predicted[name].mean(["chain", "draw"]) - observed)
        assert (miss <= 2 * np.sqrt(observed + 1)).all()


def test_the_log_prior_has_the_top_of_the_hierarchy_alone():
    draws = EVERY_FORM["mortality"]().fit(**SHORT).sample_prior_predictive(2)
    posterior, found = draws["posterior"], draws["log_prior"]
    half_t = stats.t(3, scale=0.5).logpdf(posterior["area__sd"]) + np.log(2)
    np.testing.assert_allclose(found["area__sd"], half_t)
    # The pooled effects depend on their sd, and the curve's level and slope do not.
    assert "area" not in found and "trend" not in found
    curve, line = posterior["age"].values[:, :, 0], (np.arange(4) - 1.5) / np.sqrt(1.25)
    free = stats.norm(0, 3).logpdf([curve.mean(axis=2) - np.log(0.05), curve @ line / 4])
    np.testing.assert_allclose(found["age"], free.sum(axis=0))


@pytest.mark.parametrize("overdispersed", [False, True])
def test_the_loo_pit_of_small_counts_is_uniform_only_if_the_model_is_right(overdispersed):
    years, rng = (
        crossed(state=["a", "b"], area=range(150)).assign(count=10),
        np.random.default_rng(0),
    )
    means = 1.5 * (rng.gamma(0.5, 2, len(years)) if overdispersed else np.ones(len(years)))
    flows = years.rename(columns={"state": "origin"}).assign(count=rng.poisson(means))
    flows["destination"] = flows["origin"].map({"a": "b", "b": "a"})
    data = {"moves": bd.Registration(flows=flows, exposure=years)}
    fit = bd.Model(bd.Rates(bd.States(["a", "b"])), data).fit(**SHORT | {"draws": 150})
    with pytest.raises(bd.InputError, match="First call"):
        fit.draws_by_count()
    fit.sample_posterior_predictive()
    draws = fit.draws_by_count()
    pit = az.loo_pit(draws, y="moves") if compat.major("arviz") == 0 else az.loo_pit(draws)["moves"]
    assert (stats.kstest(pit, "uniform").pvalue < 1e-3) == overdispersed


def test_predictions_that_would_mislead_or_cannot_be_made_say_so():
    rates, panel = every_kind.panel()
    weighted = bd.Model(bd.Rates(rates.states), {"d": bd.Histories(panel.table, weights="income")})
    with pytest.warns(bd.DataWarning, match='survey weights of "d"'):
        weighted.fit(prior_only=True, draws=2).sample_prior_predictive(2)
    rates, account = make.account()
    model = bd.Model(rates, {"d": bd.Account(account.sources, population_prior=True)})
    with pytest.raises(bd.InputError, match=r"no way to be drawn.*replicate\(\)`\.$"):
        model.fit(prior_only=True, draws=2).sample_prior_predictive(2)
