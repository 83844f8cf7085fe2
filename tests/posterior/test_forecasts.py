"""Forecasts of rates, against closed forms and raw data, and the warnings that they give."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import bayesdemog as bd
from bayesdemog._utils.spec import arguments
from tests.demography.support import with_draws
from tests.forecasts import (
    BEARING,
    BY_AGE,
    DYING,
    FERTILITY,
    MORTALITY,
    TREND,
    at_birth,
    births_fit,
    deaths_fit,
    fitted,
    model_of,
    quietly,
    tables,
)
from tests.support import ROOT, crossed

DRIFT = {"walk": bd.Walk("time", drift=True)}
pytestmark = pytest.mark.filterwarnings("error::bayesdemog.DataWarning")


@pytest.fixture(scope="module")
def fit():
    return deaths_fit(DRIFT | {"cells": bd.Dispersion()})


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.forecast(2030)


def doubts(fit, to=2030):
    return [doubt for doubt in quietly(fit, to).warnings if "verdict" not in doubt]


def advised(name, term):
    return f'use {{"{name}": bd.{term!r}}} in its place'


def test_the_future_is_the_t_forecast_of_a_walk_through_the_raw_rates(forecast):
    flows, _ = tables(MORTALITY)
    steps = np.diff(np.log(flows.groupby("time")["count"].sum()))
    ahead, count = 10, len(steps)
    spread = steps.std(ddof=1) * np.sqrt(ahead + ahead**2 / count)
    ends = stats.t(count - 2, ahead * steps.mean(), spread).ppf([0.1, 0.5, 0.9])
    last = flows.query("time == 2019 and sex == 'male' and age == '90+'")["count"].item() / 2e5
    table = forecast.rates(expected=True, interval=0.8)
    assert sorted(set(table["time"])) == list(range(2020, 2030))
    row = table.query("time == 2029 and sex == 'male' and age == '90+'")
    found = np.log(row[["lower", "median", "upper"]].to_numpy()[0] / last)
    assert_allclose(found, ends, atol=0.25 * spread)


def test_own_rates_scatter_and_every_result_sees_the_same_ones(fit, forecast):
    own, terms = bd.rate_draws(forecast), bd.rate_draws(bd.Scenario(forecast, expected=True))
    assert own.labels.equals(terms.labels)
    scatter = np.log(own.draws / terms.draws).std("row") / fit.draws.posterior["cells__sd"][..., 0]
    assert float(scatter.mean()) == pytest.approx(1, abs=0.02)
    assert_allclose(forecast.rates()["median"], own.table()["median"])
    assert_allclose(forecast.rates(expected=True)["upper"], terms.table()["upper"])
    whole = bd.rate_draws(bd.Scenario(fit, to=2030))
    assert_allclose(whole.where(time={"from": 2020}).draws, own.draws)
    assert_allclose(whole.where(time={"to": 2019}).draws, bd.rate_draws(fit).draws)
    assert not np.allclose(bd.rate_draws(fit.forecast(2030, seed=2)).draws, own.draws)


def test_a_cohort_and_a_projection_pass_from_the_fitted_years_into_the_forecast(fit, forecast):
    cell = {"sex": "male", "age": "60-74"}
    rates = [bd.rate_draws(source).where(cell).draws.values for source in (fit, forecast)]
    alive = np.exp(-np.concatenate(rates, axis=-1)[..., 15:27].cumsum(axis=-1))
    life = bd.life_table(forecast, born=1955, ages=60, to=72, where={"sex": "male"})
    assert_allclose(life.survivorship().where(age=72).draws[..., 0], alive[..., -1])
    chances = bd.transition_probabilities(forecast, 12, age=60, time=2015)
    assert_allclose(chances.where(sex="male", destination="alive").draws[..., 0], alive[..., -1])
    start = pd.DataFrame({"sex": "male", "age": ["65"], "count": 1.0})
    people = bd.project(forecast, start, steps=5, where={"sex": "male"}).sum("age", "state")
    assert people.labels["time"].tolist() == list(range(2020, 2026))
    assert_allclose(people.draws[..., -1], alive[..., 9] / alive[..., 4])
    with pytest.raises(bd.InputError, match="forecast starts in 2020"):
        bd.life_table(forecast, where={"time": 2010})


def test_a_projection_that_outruns_its_forecast_says_so(fit, forecast):
    start = pd.DataFrame({"sex": "male", "age": ["65"], "count": 1.0})
    with pytest.warns(bd.DataWarning, match="ends in 2030.*too narrow. Forecast to 2031"):
        bd.project(forecast, start, steps=11, where={"sex": "male"})
    bd.project(fit.forecast(2031), start, steps=11, where={"sex": "male"})


def test_a_forecast_has_the_hazard_ratio_of_a_covariate():
    cells = crossed(town=range(4), time=range(2000, 2005))
    cells["income"] = cells["town"] ** 2
    terms = {"walk": bd.Walk("time"), "slope": bd.Fixed(x="income")}
    fit = with_draws(model_of(terms, cells.assign(count=10), cells.assign(count=1e3)))
    fitted_ratio = bd.hazard_ratios(fit, "income").draws[..., :1].values
    future = bd.Forecast(fit, 2007, 1)
    for source in future, bd.Scenario(future, scale={"dead": 0.5}):
        ratios = bd.hazard_ratios(source, "income")
        assert ratios.labels["time"].tolist() == [2005, 2006]
        assert_allclose(ratios.draws, fitted_ratio.repeat(2, axis=-1))


def test_total_fertility_goes_on_from_the_raw_births():
    forecast = births_fit().forecast(2025)
    flows, _ = tables(FERTILITY, drift=0, shock=0.03)
    raw = 10 * flows.groupby("time")["count"].sum() / 2e5
    table = bd.total_fertility(forecast).table()
    assert_allclose(table["median"], raw[2019], rtol=0.01)
    widths = np.log(table["upper"] / table["lower"]) / np.sqrt(np.arange(1, 6))
    assert_allclose(widths, 2 * 2.1 * np.sqrt((np.diff(np.log(raw)) ** 2).mean()), rtol=0.2)


def prior_forecast(terms, cells, to, states=DYING):
    flows = cells.assign(count=10)
    return bd.Scenario(with_draws(model_of(terms, flows, cells.assign(count=1e3), states)), to=to)


def test_new_cohorts_enter_and_old_ones_keep_their_effects():
    cells = crossed(age=range(60, 64), time=range(2000, 2005))
    cells["cohort"] = cells["time"] - cells["age"]
    terms = {"time": bd.Walk("time", scale=1e-9), "age": bd.Fixed(by="age", sd=1e-9)}
    rates = bd.rate_draws(prior_forecast(terms | {"born": bd.Walk("cohort")}, cells, 2008))
    labels = rates.labels.astype({"age": int, "cohort": int})
    assert len(labels) == 4 * 8 and (labels["time"] - labels["age"] == labels["cohort"]).all()
    for cohort in (1943, 1946):
        draws = rates.where(cohort=cohort).draws.values
        assert_allclose(draws, np.broadcast_to(draws[..., :1], draws.shape), rtol=1e-5)
    assert not np.allclose(*(rates.where(age=60, time=time).draws for time in (2006, 2007)))

    cells["cohort"] = cells["cohort"] // 3 * 3
    with pytest.raises(bd.InputError, match="cohorts that are as wide as a period"):
        bd.rate_draws(prior_forecast(terms | {"born": bd.Walk("cohort")}, cells, 2008))


def test_a_flow_with_no_term_over_time_keeps_its_rate():
    cells = crossed(time=range(2000, 2005))
    flows = pd.concat(
        cells.assign(origin=origin, destination=to, count=10)
        for origin, to in [("alive", "dead"), ("arrived", "alive")]
    )
    states = bd.States(exits=["dead"], arrivals=["arrived"])
    model = model_of({"walk": bd.Walk("time")}, flows, cells.assign(count=1e3), states)
    draws = bd.rate_draws(bd.Scenario(with_draws(model), to=2008)).where(component="arrived").draws
    assert draws.sizes["row"] == 8 and (draws == draws[..., 0]).all()


def test_refusals_name_the_cause(fit, forecast):
    with pytest.raises(bd.InputError, match="to must be after 2020"):
        fit.forecast(2020)
    with pytest.raises(bd.InputError, match="breaks on an axis"):
        fit.forecast(1e9)
    with pytest.raises(bd.InputError, match="no account"):
        fit.forecast(2030, fix={"dead": 0})
    with pytest.raises(bd.InputError, match="no account"):
        forecast.account()
    cells = crossed(time=range(2000, 2005))
    with pytest.raises(bd.InputError, match=r"No term varies over time.*drift=True"):
        bd.rate_draws(prior_forecast({}, cells, 2010))
    with pytest.raises(bd.InputError, match="separate effect for each time"):
        bd.rate_draws(prior_forecast({"year": bd.Fixed(by="time")}, cells, 2010))


def test_a_saved_forecast_is_made_again(fit, tmp_path):
    forecast = fit.forecast(2024, seed=5)
    forecast.save(tmp_path / "rates.nc")
    again = bd.load(tmp_path / "rates.nc")
    assert repr(again) == "Approximate forecast (Laplace) to 2024, seed 5"
    pd.testing.assert_frame_equal(again.rates(), forecast.rates())


@pytest.mark.extended
def test_an_accounts_forecast_is_saved_with_its_fixed_counts_and_reported(tmp_path):
    fit = bd.load(ROOT / "tests" / "fixtures" / "format-1-account.nc")
    (table := tmp_path / "deaths.csv").write_text("time,count\n2001,7\n")
    forecast = quietly(fit, 2003, fix={"dead": table})
    table.unlink()
    forecast.save(tmp_path / "account.nc")
    with pytest.warns(bd.DataWarning, match="has not converged"):
        again = bd.load(tmp_path / "account.nc")
    pd.testing.assert_frame_equal(again.account(), forecast.account())
    assert again.account("time").query("series == 'dead'")["upper"].iloc[0] == 7
    bd.report(again, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert 'alt="Totals of' in page and "Not drawn" not in page
    whole = bd.rate_draws(bd.Scenario(fit, to=2003)).where(time={"from": 2001})
    assert_allclose(whole.draws, bd.rate_draws(quietly(fit, 2003)).draws)
    with pytest.raises(bd.InputError, match="only its cells' own rates"):
        forecast.rates(expected=True)


@pytest.mark.slow
def test_records_of_people_are_forecast_though_they_were_not_saved(tmp_path):
    rng = np.random.default_rng(1)
    life = rng.exponential(10, 3000)
    visits = pd.DataFrame({"person": np.tile(range(3000), 2)})
    visits["time"] = np.append(0 * life, np.minimum(life, 8))
    visits["state"] = ["alive"] * 3000 + list(np.where(life < 8, "dead", "alive"))
    rates = bd.Rates(DYING, {"walk": bd.Walk("time")}, times=range(9))
    forecast = quietly(fitted(bd.Model(rates, {"visits": bd.Histories(visits, exact="dead")})), 11)
    assert_allclose(forecast.rates()["median"], 0.1, rtol=0.12)
    forecast.save(tmp_path / "forecast.nc", data=False)
    pd.testing.assert_frame_equal(bd.load(tmp_path / "forecast.nc").rates(), forecast.rates())


@pytest.mark.extended
def test_a_spline_over_time_warns_of_its_width_and_of_impossible_lives():
    fit = deaths_fit({"curve": bd.Smooth("time")}, shock=0.06)
    with pytest.warns(bd.DataWarning) as caught:
        years = at_birth(bd.Scenario(fit, to=2025)).where(time=2024).table()
    assert years["lower"].min() < 65 and years["upper"].max() > 100
    width, lives = (str(warning.message) for warning in list(caught)[:2])
    assert 'prior sets the width of this forecast: term "curve" is a spline' in width
    assert "humanly possible: in 2024, the 95% interval of life expectancy" in lives
    assert width in repr(quietly(fit, 2025))
    assert advised("curve", DRIFT["walk"]) in width and 'make "curve" steadier' in lives
    assert deaths_fit({"curve": DRIFT["walk"]}, shock=0.06).forecast(2025).warnings == ()


def test_a_walk_with_no_drift_warns_only_if_it_drops_a_trend():
    (doubt,) = doubts(deaths_fit({"walk": bd.Walk("time")}))
    assert 'fell by about 2.0% a year in the fitted periods, but term "walk" has no drift' in doubt
    assert advised("walk", DRIFT["walk"]) in doubt
    assert not doubts(deaths_fit({"walk": bd.Walk("time")}, drift=0))


@pytest.mark.extended
def test_fertility_that_strays_is_advised_no_drift_and_stays_on_births():
    (doubt, *_) = doubts(births_fit({"bends": bd.Walk("time", order=2, on="births")}), 2035)
    steadier = bd.Walk("time", on="births")
    assert "strays" in doubt and advised("bends", steadier) in doubt
    assert not doubts(births_fit({"bends": steadier}), 2035)


@pytest.mark.extended
@pytest.mark.parametrize("states", [BEARING, bd.States(exits=["emigrated"])])
def test_a_chosen_term_is_doubted_only_if_it_rules_out_a_trend_and_can_be_replaced(states):
    def forecast_by(terms, **options):
        flows, exposure = tables(FERTILITY, **options)
        data = {"register": bd.Registration(flows=flows, exposure=exposure)}
        model = bd.Model(bd.Rates(states, terms, auto=True), data)
        return model.terms, doubts(fitted(model, 100))

    if states.births:
        assert not forecast_by({}, drift=-0.02, shock=0.025)[1]
    chosen, (doubt,) = forecast_by({}, drift=-0.03, shock=0.005)
    (name,) = (name for name in chosen if name.endswith("_time"))
    drifting = bd.Walk(**arguments(chosen[name]), drift=True)
    assert "may be what you want" in doubt and advised(name, drifting) in doubt
    terms, left = forecast_by({name: drifting}, drift=-0.03, shock=0.005)
    assert list(terms) == list(chosen) and not left


@pytest.mark.extended
@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        (DRIFT, {"years": range(2017, 2020)}, "3 periods cannot show"),
        (
            {"walk": bd.Walk("time")},
            {"years": range(2014, 2020), "people": 3},
            'barely moved the sd of term "walk"',
        ),
        ({"line": bd.Fixed(x="time", sd=1e-5)}, {}, 'barely moved term "line"'),
        ({"bends": bd.Walk("time", order=2)}, {"shock": 0.04}, 'term "bends" strays'),
        ({"shocks": bd.Pooled(by="time")}, {}, 'term "shocks" has no drift'),
        ({"returns": bd.AR("time")}, {}, 'term "returns" has no drift'),
        (TREND, {}, None),
        ({"walk": bd.Walk("time", drift=True, by="sex", smooth="age")}, {}, None),
        (DRIFT, {"people": 300}, None),
        (DRIFT | {"tiny": bd.Walk("time", by="age", scale=1e-4)}, {}, None),
        ({"line": bd.Fixed(x="time")}, {"shock": 0}, None),
    ],
)
def test_what_sets_the_width_is_named(terms, options, words):
    found = doubts(deaths_fit(terms, **options))
    assert any(words in doubt for doubt in found) if words else not found


@pytest.mark.extended
def test_impossible_fertility_and_rates_of_moving_are_warned_of():
    rising = births_fit({"line": bd.Fixed(x="time", on="births")}, drift=0.03, shock=0)
    assert not doubts(rising, 2025)
    doubt = doubts(rising, 2080)[0]
    assert "interval of total fertility" in doubt and "order 1 with no drift" in doubt
    level = births_fit({"line": bd.Walk("time", on="births")}, drift=0.03, shock=0)
    assert not any("possible" in doubt for doubt in doubts(level, 2080))
    flows, exposure = tables(FERTILITY, drift=0.1, shock=0)
    leaving = bd.States(exits=["emigrated"])
    rising = fitted(model_of(BY_AGE | {"line": bd.Fixed(x="time")}, flows, exposure, leaving))
    assert not doubts(rising, 2025)
    doubt = doubts(rising, 2045)[0]
    assert 'rate of "alive → emigrated" for sex male, age 25-34' in doubt and "an AR term" in doubt
    level = fitted(model_of(BY_AGE | {"line": bd.AR("time")}, flows, exposure, leaving))
    assert not any("possible" in doubt for doubt in doubts(level, 2045))


@pytest.mark.statistical
@pytest.mark.parametrize(("terms", "drift"), [(DRIFT, -0.02), ({"walk": bd.Walk("time")}, 0)])
def test_sound_forecasts_cover_what_comes_and_seldom_warn(terms, drift):
    covered = warned = 0
    for seed in range(60):
        flows, exposure = tables(MORTALITY, range(2000, 2030), drift=drift, seed=seed)
        early = flows["time"] < 2020
        model = model_of(BY_AGE | terms, flows[early], exposure[early])
        forecast = quietly(fitted(model), 2030)
        raw = flows[flows["time"] == 2029].assign(rate=flows["count"] / 2e5).drop(columns="count")
        came = at_birth(raw).where(sex="male").table()["value"].item()
        row = at_birth(forecast).where(sex="male", time=2029).table().iloc[0]
        covered += row["lower"] <= came <= row["upper"]
        warned += any("verdict" not in doubt for doubt in forecast.warnings)
    assert covered >= stats.binom.ppf(0.001, 60, 0.95) and warned <= stats.binom.isf(
        0.001, 60, 0.02
    )


def test_a_fan_has_the_intervals_of_the_fitted_years_and_of_the_forecast(fit, forecast):
    axes = bd.plots.fan(forecast, at_birth, where={"sex": "male"}, ax=Figure())
    table = at_birth(bd.Scenario(fit, to=2030)).where(sex="male").table(interval=0.8)
    assert_allclose(axes.lines[0].get_xydata(), table[["time", "median"]])
    band = axes.collections[1].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [table["lower"].min(), table["upper"].max()])
    assert axes.lines[1].get_xdata()[0] == 2019
    with pytest.raises(bd.InputError, match="shows a forecast"):
        bd.plots.fan(fit)


@pytest.mark.extended
def test_the_commands_print_save_and_report_a_forecast_of_rates(tmp_path):
    def run(*words):
        command = [sys.executable, "-m", "bayesdemog", *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")

    fit = deaths_fit({"walk": bd.Walk("time")})
    fit.save(tmp_path / "fit.nc")
    done = run("forecast", "fit.nc", "--to", "2023", "--save", "future.nc")
    table = pd.read_csv(io.StringIO(done.stdout))
    assert_allclose(table["median"], quietly(fit, 2023).rates()["median"], rtol=1e-5)
    assert table["approximate"].all() and "has no drift" in done.stderr
    assert run("report", "future.nc", "--out", "future.html").returncode == 0
    page = (tmp_path / "future.html").read_text("utf-8")
    assert "Do not publish this forecast" in page and "has no drift" in page
    assert 'alt="Life expectancy at birth."' in page and "Not drawn" not in page
