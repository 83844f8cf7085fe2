import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import norm

import bayesdemog as bd
from bayesdemog._utils.limits import LIMITS
from bayesdemog.cli import main
from bayesdemog.inference.derived import complete
from tests.joint import deaths, model_of
from tests.support import ROOT

DYING = bd.Rates(bd.States(exits=["dead"]))
QUIET = {"seed": 1, "progress": False}


def exact_quantiles(count, years):
    """Of a log rate, by quadrature."""
    logs = np.linspace(-25, 5, 600_001)
    height = count * logs - years * np.exp(logs) + norm.logpdf(logs, np.log(0.05), 3)
    mass = np.exp(height - height.max()).cumsum()
    return logs, mass / mass[-1]


@pytest.mark.parametrize("method", ["laplace", "nuts"])
@pytest.mark.parametrize("count, years", [(0, 200.0), (2, 50.0), (3_000_000, 1e8)])
def test_intervals_match_quadrature_even_when_skewed(method, count, years):
    fit = bd.Model(DYING, {"d": deaths([count], [years])}).fit(method=method, draws=2500, **QUIET)
    assert fit.diagnose().converged and fit.approximate == (method == "laplace")
    found = np.log(fit.rates()[["lower", "median", "upper"]].to_numpy()[0])
    levels, ess = np.array([0.025, 0.5, 0.975]), 3000
    error = np.interp(found, *exact_quantiles(count, years)) - levels
    assert (np.abs(error) < 4 * np.sqrt(levels * (1 - levels) / ess)).all()


def agree(model, draws):
    quick = model.fit(method="laplace", **QUIET)
    assert quick.diagnose().converged
    ours, full = quick.effects(), model.fit(draws=draws, chains=2, **QUIET).effects()
    error = full["sd"] * np.sqrt(1 / ours["ess"] + 1 / full["ess"])
    assert ((ours["mean"] - full["mean"]).abs() < 4.5 * error).all()
    np.testing.assert_allclose(ours["sd"], full["sd"], rtol=0.2)


def test_it_agrees_with_nuts_on_the_heart_data():
    agree(bd.read_recipe(ROOT / "models" / "heart-transplant"), 1000)


@pytest.mark.slow
def test_it_agrees_with_nuts_on_all_four_kinds_together():
    agree(model_of(["register", "census", "counts", "panel"]), 600)


def test_a_poor_approximation_fails_its_check(tmp_path):
    """Two stocks leave the rates on a curved ridge."""
    table = pd.DataFrame({"state": list("abab"), "time": [0, 0, 1, 1]})
    data = bd.Stocks(table.assign(count=[600_000, 400_000, 500_000, 500_000]))
    fit = bd.Model(bd.Rates(bd.States(["a", "b"])), {"d": data}).fit(method="laplace", **QUIET)
    assert not fit.diagnose().converged
    assert "not corrected" in repr(fit.diagnose())
    fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    assert repr(again) == 'Approximate fit (Laplace) to "d": 4,000 draws, seed 1'
    assert repr(again.diagnose()) == repr(fit.diagnose())
    with pytest.raises(bd.InputError, match='"a" is an approximate fit'):
        bd.compare({"a": again, "b": fit})


def test_the_command_line_labels_it(tmp_path):
    runner, recipe = CliRunner(), tmp_path / "dutch" / "model.toml"
    runner.invoke(main, ["example", "dutch-marriage", str(recipe.parent)])
    recipe.write_text(recipe.read_text().replace("[fit]", '[fit]\nmethod = "laplace"'))
    result = runner.invoke(main, ["fit", str(recipe), "--out", str(tmp_path), "--draws", "100"])
    assert result.exit_code == 0 and "Approximate fit (Laplace)" in result.output
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "These results are approximate" in page and "You can use these" not in page
    assert pd.read_csv(tmp_path / "rates.csv")["approximate"].all()
    result = runner.invoke(main, ["fit", str(recipe), "--out", str(tmp_path), "--method", "laplce"])
    assert result.exit_code == 2 and 'Did you mean "laplace"' in result.output
    recipe.write_text(recipe.read_text().replace('"laplace"', "3"))
    assert "method must be one of" in runner.invoke(main, ["check", str(recipe)]).output


def test_groups_are_not_kept_across_methods(tmp_path):
    data = {"d": deaths([20, 30], [900.0, 800.0], region=["N", "S"])}
    run = {"out": tmp_path, "draws": 100, **QUIET}
    assert "approximate" in repr(bd.fit_by(DYING, data, "region", method="laplace", **run))
    assert not any(fit.approximate for fit in bd.fit_by(DYING, data, "region", **run).fits.values())


def test_a_vast_model_is_refused(monkeypatch):
    monkeypatch.setitem(LIMITS, "numbers in a factorisation", 8)
    with pytest.raises(bd.InputError, match=r'162 numbers in a factorisation.*method = "nuts"'):
        bd.read_recipe(ROOT / "models" / "dutch-marriage").fit(method="laplace")


@pytest.mark.parametrize("room", [0, LIMITS["numbers in a factorisation"]])
def test_draws_are_the_same_for_any_number_of_cores(room, monkeypatch):
    monkeypatch.setitem(LIMITS, "numbers in a factorisation", room)
    model = bd.read_recipe(ROOT / "models" / "heart-transplant")
    one, many = (model.fit(draws=40, tune=40, thin=2, cores=cores, **QUIET) for cores in (1, 3))
    assert one._sample.posterior.identical(many._sample.posterior)
    assert len(np.unique(one._sample.posterior["level"][:, -1, 0])) == 4


def test_a_fit_holds_the_draws_that_were_made_and_no_copy():
    model = bd.Model(DYING, {"d": deaths([20], [900.0])})._bound
    draws = model.design.draw_prior(np.random.default_rng(0), 1, 5)
    draws["level"].attrs["source"] = "a sampler"
    groups = {"posterior": draws, "sample_stats": draws[["chain"]]}
    kept = complete(model, groups, np.random.default_rng(0))["posterior"]["level"]
    assert np.shares_memory(kept.values, draws["level"].values)
    assert not kept.attrs and draws["level"].attrs
