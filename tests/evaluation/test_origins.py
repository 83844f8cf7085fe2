"""Rolling-origin forecasts, against fits to the shorter tables and against SciPy."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bayesdemog as bd
from bayesdemog.evaluation.ranking import Scores, ranking
from tests.forecasts import BY_AGE, MORTALITY, fitted, model_of, quietly, tables

FLOWS, EXPOSURE = tables(MORTALITY, people=2e4, shock=0.03)
MODELS = {"trend": {"walk": bd.Walk("time", drift=True)}, "spline": {"curve": bd.Smooth("time")}}
DRAWS = 1000


def fit_of(terms, until=2020):
    early = FLOWS["time"] < until
    return fitted(model_of(BY_AGE | terms, FLOWS[early], EXPOSURE[early]), DRAWS)


@pytest.fixture(scope="module")
def fits():
    return {name: fit_of(terms) for name, terms in MODELS.items()}


@pytest.fixture(scope="module")
def rough():
    return dict.fromkeys("ab", fitted(model_of({}, FLOWS, EXPOSURE), 25))


def by_hand(terms, origin, horizon):
    """Each later count's scores, from a fit to the shorter table and its forecast."""
    rates = bd.rate_draws(quietly(fit_of(terms, origin), origin + horizon))
    cells, means = rates.labels.merge(FLOWS), 2e4 * rates.draws.values.reshape(4 * DRAWS, -1)
    seen = cells["count"].to_numpy()
    lower, upper = np.quantile(stats.poisson.rvs(means, random_state=0), [0.1, 0.9], axis=0)
    return cells.assign(
        horizon=cells["time"] + 1 - origin,
        elpd=logsumexp(stats.poisson.logpmf(seen, means), axis=0) - np.log(len(means)),
        coverage=(lower <= seen) & (seen <= upper),
        score=upper - lower + 10 * ((lower - seen).clip(0) + (seen - upper).clip(0)),
    )


@pytest.mark.extended
def test_each_origin_gives_the_forecast_of_a_fit_to_the_shorter_table(fits, tmp_path):
    options = {"after": [2012, 2016], "horizon": 3, "by_horizon": True, "interval": 0.8}
    table = bd.compare(fits, method="time", checkpoint=tmp_path, **options)
    assert table["approximate"].all() and table["model"][0] == "trend"
    assert table["units"].tolist() == [72] * 2 + [24] * 6
    for name, terms in MODELS.items():
        cells = pd.concat(by_hand(terms, origin, 3) for origin in options["after"])
        rows, groups = table[table["model"] == name], cells.groupby("horizon")
        assert rows["horizon"].tolist()[1:] == [1, 2, 3]
        assert_allclose(rows["elpd"], [cells["elpd"].sum(), *groups["elpd"].sum()], rtol=0.02)
        scores = [cells["score"].mean(), *groups["score"].mean()]
        assert_allclose(rows["interval_score"], scores, rtol=0.1)
        assert rows["coverage"].iloc[0] == pytest.approx(cells["coverage"].mean(), abs=0.06)
    kept = sorted(file.stat().st_mtime_ns for file in tmp_path.iterdir())
    again = bd.compare(fits, method="time", checkpoint=tmp_path, **options)
    pd.testing.assert_frame_equal(again, table)
    assert len(kept) == 4 and sorted(file.stat().st_mtime_ns for file in tmp_path.iterdir()) == kept


@pytest.mark.extended
def test_the_command_ranks_forecasts_and_warns_of_a_term_that_cannot_go_on(fits, tmp_path):
    fits["trend"].save(tmp_path / "trend.nc")
    fit_of({"year": bd.Fixed(by="time")}).save(tmp_path / "free.nc")
    words = "compare trend.nc free.nc --method time --after 2015 --after 2017 --horizon 2"
    command = [sys.executable, "-m", "bayesdemog", *words.split(), "--draws", "200"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
    table = pd.read_csv(io.StringIO(done.stdout))
    assert table["model"].tolist() == ["trend.nc", "free.nc"] and table["units"][0] == 48
    assert table["total_interval_score"][1] > 10 * table["total_interval_score"][0]
    assert '"free.nc" cannot be forecast from 2015' in done.stderr


@pytest.mark.extended
def test_one_fit_can_be_scored_and_an_entry_with_no_coverage_is_named(fits):
    options = {"method": "time", "after": 2017, "draws": 100}
    (alone,) = bd.compare({"trend": fits["trend"]}, **options).to_dict("records")
    assert (alone["weight"], alone["units"]) == (1, 36) and alone["coverage"] > 0.8

    years = pd.DataFrame({"time": range(2014, 2020), "count": 2e4})
    ill = pd.concat([years.assign(state="well"), years.assign(state="ill")])
    ill["count"] += (ill["time"] - 2014) * np.where(ill["state"] == "ill", 900, -900)
    data = {
        "register": bd.Registration(flows=years.assign(origin="well", count=1000), exposure=ill),
        "stocks": bd.Stocks(ill),
    }
    fit = fitted(bd.Model(bd.Rates(bd.States(["well", "ill"], {"well": ["ill"]})), data), 100)
    with pytest.warns(bd.DataWarning, match='"stocks" can be judged by `elpd` alone. The rows'):
        coverage = bd.compare({"joint": fit}, **options).set_index("data")["coverage"]
    assert np.isnan(coverage["stocks"]) and coverage["total"] == coverage["register"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"after": [2010, 2010]}, "different dates"),
        ({"after": [2010, 2020]}, "Nothing comes after 2020"),
        ({"after": 2000}, "nothing to fit"),
        ({"after": 2010, "horizon": 0.5}, "horizon of 1 or more"),
        ({"after": 2010, "refit": "quick"}, "refit cannot be"),
        ({"method": "kfold", "horizon": 2}, 'are for method = "time"'),
        ({"method": "kfold", "interval": 0.8}, 'are for method = "time"'),
        ({"method": "loo"}, "approximate fit"),
    ],
)
def test_bad_origins_are_refused(rough, options, words):
    with pytest.raises(bd.InputError, match=words):
        bd.compare(rough, **{"method": "time"} | options)


def test_units_that_share_a_period_have_the_error_of_the_periods_totals():
    periods = np.repeat(np.arange(6), 50)
    values = np.stack([np.sin(periods) - 3, np.full(300, -3.0)])
    table = ranking(["a", "b"], [Scores(values, np.ones(300), periods)])
    assert table["se"][0] == pytest.approx(6 * stats.sem(50 * np.sin(np.arange(6))))


def test_two_periods_that_happen_to_agree_leave_the_error_of_their_units():
    values = np.tile([-1.0, -3.0], (1, 50))
    table = ranking(["a"], [Scores(values, np.ones(100), np.repeat([0, 1], 50))])
    assert table["se"][0] == pytest.approx(10)
