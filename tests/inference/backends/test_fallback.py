"""What happens when the tape cannot run a model. The Laplace method compiles nothing."""

import warnings

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import bayesdemog as bd
from bayesdemog._kernels.graphs import INTERPRETED
from bayesdemog.errors import Declined
from bayesdemog.evaluation import crossvalidation, groups
from bayesdemog.inference import scores
from bayesdemog.inference.backends import BACKENDS, get_backend
from bayesdemog.inference.laplace import importance
from tests.commands import TOWN, town_recipe
from tests.inference.backends.outside import assert_right_posterior, declined_model
from tests.joint import DYING, deaths

QUICK = {"seed": 1, "progress": False, "chains": 2, "draws": 200}


@pytest.fixture(autouse=True)
def few_proposals(monkeypatch):
    monkeypatch.setattr(importance, "FEWEST_PROPOSALS", 0)


def register(**more):
    data = {name: deaths([20, 31], [900.0, 1200.0]) for name in ("register", *more)}
    return bd.Model(bd.Rates(DYING), data)


def test_a_fallback_warns_once_is_saved_and_gives_the_draws_of_pytensor(tmp_path):
    with pytest.warns(UserWarning, match="PyTensor takes the place .* Cosh") as caught:
        fit = declined_model().fit(method="laplace", **QUICK)
    assert [warning.filename for warning in caught] == [__file__]
    assert_right_posterior(fit)
    fit.save(tmp_path / "fit.nc")
    settings = bd.load(tmp_path / "fit.nc").settings
    assert settings["backend"] == "pytensor" and "Cosh" in settings["fallback"]

    with warnings.catch_warnings(action="error"):
        asked = declined_model().fit(method="laplace", backend="pytensor", **QUICK)
    assert (asked.settings["backend"], asked.settings["fallback"]) == ("pytensor", None)
    xr.testing.assert_equal(asked._sample.posterior, fit._sample.posterior)


def test_scores_that_are_declined_cost_no_draws(monkeypatch):
    usual, conditional, calls = register(again=True).fit(**QUICK), scores.Conditional, []
    assert (usual.settings["backend"], usual.settings["fallback"]) == ("tape", None)

    def declined_at_first(*arguments):
        calls.append(arguments)
        if len(calls) == 1:
            raise Declined("of the scores")
        return conditional(*arguments)

    monkeypatch.setattr(scores, "Conditional", declined_at_first)
    with pytest.warns(UserWarning, match="since of the scores") as caught:
        fit = register(again=True).fit(**QUICK)
    assert len(caught) == 1
    assert (fit.settings["backend"], fit.settings["fallback"]) == ("tape", "of the scores")
    xr.testing.assert_equal(fit._sample.posterior, usual._sample.posterior)
    xr.testing.assert_allclose(fit._sample.groups["scores"], usual._sample.groups["scores"])


def test_a_private_name_that_has_gone_gives_advice_that_works(monkeypatch):
    monkeypatch.delattr(nutpie.compile_pymc, "CompiledPyMCModel")
    with pytest.raises(AttributeError, match=r'(?s)CompiledPyMCModel.*backend="pytensor"'):
        register().fit(**QUICK)
    assert register().fit(method="laplace", backend="pytensor", **QUICK).diagnose().converged


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_probability_that_rounds_to_zero_or_one_keeps_its_density(backend):
    x = pt.vector(shape=(2,), dtype="float64")
    logp = pm.logp(pm.Bernoulli.dist(logit_p=x), np.array([0, 1])).sum()
    function = get_backend(backend).compile(x, [logp], gradient=True, options=INTERPRETED)
    (value,), gradient = function(np.array([40.0, -800.0]))
    np.testing.assert_allclose([value, gradient[1]], [-840, 1])


def test_an_unknown_back_end_is_refused(tmp_path):
    with pytest.raises(bd.InputError, match='Did you mean "pytensor"'):
        register().fit(backend="pytensr")
    recipe = town_recipe(tmp_path)
    recipe.write_text(TOWN.replace("thin = 1", 'backend = "jax"'), encoding="utf-8")
    with pytest.raises(bd.InputError, match='backend must be one of "tape", "pytensor"'):
        bd.read_recipe(tmp_path)


def test_refits_keep_the_back_end_of_their_fit_and_an_older_fit_has_none(monkeypatch):
    fits = {name: register().fit(**QUICK) for name in ("old", "new")}
    del fits["old"].settings["backend"], fits["old"].settings["fallback"]
    fits["new"].settings["backend"] = "pytensor"
    refit, asked = crossvalidation.refit, []

    def on_the_tape(model, fold, settings):
        asked.append(settings.get("backend"))
        return refit(model, fold, {**settings, "backend": "tape"})

    monkeypatch.setattr(crossvalidation, "refit", on_the_tape)
    bd.compare(fits, method="kfold", folds=2)
    bd.compare(fits, method="kfold", folds=2, backend="tape")
    assert asked == [None] * 2 + ["pytensor"] * 2 + ["tape"] * 4


def test_saved_groups_are_kept_unless_another_back_end_is_asked_for(tmp_path):
    data = {"d": deaths([20], [900.0], region=["North"])}
    options = {"out": tmp_path, "method": "laplace", **QUICK}
    (old,) = bd.fit_by(bd.Rates(DYING), data, "region", **options).fits.values()
    del old.settings["backend"], old.settings["fallback"], old.settings["asked"]["backend"]
    old.save(groups.folder_of(tmp_path, "region", "North") / groups.SAVED)

    (kept,) = bd.fit_by(bd.Rates(DYING), data, "region", **options).fits.values()
    assert "backend" not in kept.settings
    again = bd.fit_by(bd.Rates(DYING), data, "region", backend="pytensor", **options)
    assert again.fits["North"].settings["backend"] == "pytensor"
    pd.testing.assert_frame_equal(again.fits["North"].rates()[["mean"]], old.rates()[["mean"]])
