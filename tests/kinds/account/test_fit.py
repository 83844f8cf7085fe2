"""A small country from its sources to its forecast."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesdemog as bd
from bayesdemog._utils import compat
from bayesdemog.inference import gibbs_runner
from bayesdemog.inference.checkpoint import Checkpoints
from tests.kinds.account import countries

SETTINGS = {"seed": 1, "draws": 100, "tune": 40, "thin": 2, "chains": 2, "progress": False}


@pytest.fixture(scope="module")
def country():
    found = countries.nation(
        np.random.default_rng(3), 20_000, ages=9, periods=4, length=10, census_cv=0.02
    )
    found.sources["deaths"] = bd.Source(found.truth["dead"].drop(columns="state"), measures="dead")
    found.rates.terms["trend"] = bd.Walk("time", on="dead")
    return found


@pytest.fixture(scope="module")
def fit(country):
    return country.model().fit(cores=1, **SETTINGS)


def series(posterior, name):
    return posterior[f"country__{name}"].values.astype(int)


def test_the_identities_and_exact_sources_hold_in_every_draw(fit, country):
    draws = fit.draws.posterior
    stock, dead = series(draws, "population"), series(draws, "dead")
    gain = series(draws, "arrived") - dead - series(draws, "left")
    aged = stock[..., :-1] + gain[..., 1, :]
    reached = np.concatenate([series(draws, "births")[..., None, :], aged[..., :-1, :]], axis=-2)
    closing = reached + gain[..., 0, :]
    assert min(aged.min(), closing.min(), dead.min()) >= 0
    closing[..., -1, :] += aged[..., -1, :]
    np.testing.assert_array_equal(stock[..., 1:], closing)
    np.testing.assert_array_equal(series(draws, "accession"), reached[..., 1:, :])
    assert (
        dead.sum(axis=-2).reshape(2, 100, -1) == country.truth["dead"]["count"].to_numpy()
    ).all()
    assert (stock.std(axis=(0, 1)) > 0).all()


def test_where_sums_some_of_the_cells(fit):
    found = fit.account(by="sex", where={"age": {"from": 20, "to": 39}, "sex": "male"})
    assert "age" not in found and "births" not in set(found["series"])
    people = series(fit.draws.posterior, "population")[:, :, 0, 1, 2:4].sum(axis=2)
    upper = found.query("series == 'population'")["upper"]
    np.testing.assert_allclose(upper, np.quantile(people, 0.975, axis=(0, 1)))
    with pytest.raises(bd.InputError, match="matches no cell"):
        fit.account(where={"age": "20-39"})


def test_summaries_are_summed_within_draws_and_near_the_truth(fit, country):
    totals = fit.account(by=[]).query("series == 'population'")
    draws = series(fit.draws.posterior, "population").sum(axis=(2, 3, 4))
    np.testing.assert_allclose(totals["upper"], np.quantile(draws, 0.975, axis=(0, 1)))
    cells = fit.account().query("series == 'population'").merge(country.truth["population"])
    assert cells["count"].between(cells["lower"], cells["upper"]).mean() > 0.8
    ratios = fit.table("coverage").query("basis == 'learnt'")
    assert (np.abs(ratios["median"] - ratios["sex"].map(country.coverage)) < 4 * ratios["sd"]).all()
    assert 0.7 < np.sqrt((fit.table("residuals").eval("mean**2 + sd**2")).mean()) < 1.2


def test_own_rates_lie_between_the_terms_and_the_counts(fit):
    by_cell, expected = (fit.rates(expected=k).query("component == 'dead'") for k in (False, True))
    cells = fit.account().pivot_table("mean", ["sex", "age", "time"], "series").reset_index()
    cells["direct"] = cells["dead"] / (5 * (cells["population"] + cells["population"].shift(-1)))
    both = (
        by_cell.merge(expected, on=["sex", "age", "time"])
        .merge(cells)
        .query("dead > 100 and age != '80+'")
    )
    assert len(both) > 5
    # A cell's own rate is a weighted mean of the two, and the counts have a say in it.
    cell, terms, direct = (np.log(both[key]) for key in ("mean_x", "mean_y", "direct"))
    error = both["dead"] ** -0.5 / 4  # `direct` has only rough person-years
    assert cell.between(np.minimum(terms, direct) - error, np.maximum(terms, direct) + error).all()
    assert 0.05 < np.polyfit(direct - terms, cell - terms, 1)[0] < 0.95
    np.testing.assert_allclose(both["mean_x"], both["mean_y"], rtol=0.2)


def test_it_reopens_whole_and_arviz_works_on_it(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again, az = bd.load(tmp_path / "fit.nc"), compat.import_arviz()
    for result in (bd.Fit.account, bd.Fit.rates, lambda fitted: fitted.forecast(2050).account()):
        pd.testing.assert_frame_equal(result(again), result(fit))
    assert len(az.summary(again.draws, var_names=["country__population"])) == 2 * 9 * 5
    assert again.draws.log_likelihood["country"].shape[-1] == len(fit.table("residuals"))
    bd.report(again, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("<img") >= 3


@pytest.mark.extended
def test_a_stopped_run_goes_on_to_the_same_draws_on_more_cores(fit, country, tmp_path, monkeypatch):
    save = Checkpoints.save

    def stop(self, chain, segment, *arrays):
        save(self, chain, segment, *arrays)
        if segment == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "save", stop)
        country.model().fit(cores=2, checkpoint=tmp_path, **SETTINGS)
    with pytest.raises(bd.InputError, match="differs in its draws"):
        country.model().fit(checkpoint=tmp_path, **SETTINGS | {"draws": 50})
    first = min(tmp_path.glob("chain-?-2.npz"))
    written = first.stat().st_mtime_ns
    resumed = country.model().fit(cores=2, checkpoint=tmp_path, **SETTINGS | {"seed": None})
    xr.testing.assert_identical(resumed._sample.posterior, fit._sample.posterior)
    assert first.stat().st_mtime_ns == written


@pytest.mark.slow
def test_spawned_workers_give_the_same_draws(fit, country, monkeypatch):
    monkeypatch.setattr(gibbs_runner, "START_METHOD", "spawn")
    xr.testing.assert_identical(
        country.model().fit(cores=2, **SETTINGS)._sample.posterior, fit._sample.posterior
    )


def test_a_forecast_continues_the_account_and_keeps_its_identities(fit):
    future = fit.forecast(2070)
    totals = future.account(by="time").pivot_table("mean", "time", "series")
    change = totals.eval("births + arrived - dead - left")
    np.testing.assert_allclose(totals["population"].diff().dropna(), change.dropna())
    past = fit.account(by="time").pivot_table("mean", "time", "series")
    assert totals["population"][2040] == past["population"][2040]
    np.testing.assert_allclose(totals.loc[2040], past.loc[2030], rtol=0.25)
    assert future.account(by="time").query("series == 'population'")["sd"].is_monotonic_increasing
    assert set(future.rates()["time"]) == {2040, 2050, 2060}


def test_a_scenario_fixes_a_component(fit):
    girls = pd.DataFrame({"sex": ["female"], "time": [2050], "count": [77]})
    future = fit.forecast(2060, fix={"arrived": 0, "left": 500, "births": girls})
    totals = future.account(by="time").set_index("series")
    assert (
        totals.loc[["arrived", "left"], ["lower", "upper"]].to_numpy().tolist()
        == [[0, 0]] * 2 + [[500, 500]] * 2
    )
    births = future.account().query("series == 'births'")
    assert (
        (births["sd"] == 0).tolist()
        == (births["mean"] == 77).tolist()
        == [False, True, False, False]
    )
    with pytest.raises(bd.InputError, match="takes more people than there are"):
        fit.forecast(2050, fix={"left": 10**6})
    with pytest.raises(bd.InputError, match='column "year" does not divide'):
        fit.forecast(2060, fix={"births": girls.rename(columns={"time": "year"})})
    with pytest.raises(bd.InputError, match='age "0-17" does not nest'):
        fit.forecast(2060, fix={"left": girls.assign(age="0-17")})
    with pytest.raises(bd.InputError, match="as 2050 and 2060 do"):
        fit.forecast(2055)


def test_a_source_that_disagrees_is_named(fit, country):
    census = country.sources["census"].table.frame
    wrong = bd.Source(census.assign(count=census["count"] * 1.04), measures="population", cv=0.02)
    model = country._replace(sources=country.sources | {"census": wrong}).model()
    findings = bd.Fit(model, fit._sample.groups, fit.settings).diagnose().findings
    failed = [finding.text for finding in findings if finding.topic == "fit" and not finding.ok]
    assert len(failed) == 1 and 'Source "census"' in failed[0] and "`coverage`" in failed[0]
    assert fit.diagnose().fits
