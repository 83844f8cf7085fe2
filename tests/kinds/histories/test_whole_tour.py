"""Models with memory, an outcome or a survey's design, through each of the package's exits."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.fixtures import make
from tests.kinds.histories import lives
from tests.kinds.histories.test_memory import AGEING

MAKERS = {"memory": make.memory, "survey": make.survey}


@pytest.fixture(scope="module", params=MAKERS)
def fit(request):
    rates, data = MAKERS[request.param]()
    return bd.Model(rates, {"data": data}).fit(seed=1, chains=1, draws=60, progress=False)


def test_the_report_shows_the_memory(fit, tmp_path):
    bd.report(fit, tmp_path / "report.html")
    assert "multiplier" in (tmp_path / "report.html").read_text("utf-8")


def test_replicates_and_paths_have_a_row_for_each_count_and_visit(fit):
    assert np.isfinite(fit.replicate(10, seed=1).table()["mean"]).all()
    paths = fit.paths(10)
    assert len(paths) == 18 * 3
    assert_allclose(paths["probability"].to_numpy().reshape(18, 3).sum(axis=1), 1)


def test_simulated_data_can_be_fitted(fit):
    simulated = fit.model.simulate(seed=1)
    assert simulated["data"].table.frame["person"].nunique() >= 6
    assert (
        bd.Model(fit.model.rates, simulated)
        .fit(seed=1, chains=1, draws=5, tune=10, progress=False)
        .rates()["median"]
        .gt(0)
        .all()
    )


@pytest.mark.extended
def test_pymc_has_the_same_log_likelihood_and_can_predict(fit):
    import pymc as pm

    # A survey's is that of the draws before their adjustment, on which a comparison rests.
    draws = fit.model.from_draws(fit.draws.unadjusted) if "survey" in fit.settings else fit
    with fit.model.to_pymc():
        theirs = pm.compute_log_likelihood(
            draws.draws.copy(), extend_inferencedata=False, progressbar=False
        )
    if "count" not in fit.model.data["data"].table:
        assert_allclose(
            theirs["data"].values.ravel(), fit.draws["log_likelihood"]["data"].values.ravel()
        )
    fit.sample_posterior_predictive()
    assert fit.draws["posterior_predictive"]["data"].sizes["draw"] == 60


def test_simulation_keeps_weights_and_covariates_that_the_last_rows_lack():
    table = lives.panel(AGEING, 200, np.random.default_rng(1))
    last = ~table["person"].duplicated(keep="last")
    table = table.assign(
        weight=(1 + table["age"]).mask(last), dose=(table["person"] % 3).mask(last)
    )
    rates = bd.Rates(
        bd.States(["well", "ill"], exits="dead"),
        {"dose": bd.Fixed(x="dose", sd=0.1), "level": bd.Fixed(mean=-2, sd=0.1)},
    )
    model = bd.Model(rates, {"v": bd.Histories(table, exact="dead", weights="weight")})
    frame = model.simulate(seed=1)["v"].table.frame
    opening = frame[frame["person"].duplicated(keep="last")]
    assert_allclose(opening["weight"].astype(float), 1 + opening["age"].astype(float))


@pytest.mark.extended
def test_a_recipe_with_memory_is_fitted_by_the_command(tmp_path):
    lives.panel(AGEING, 150, np.random.default_rng(1)).to_csv(tmp_path / "visits.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[states]\nnames = ["well", "ill"]\nexits = ["dead"]\nstays = { ill = "weibull" }\n'
        '[data.v]\nkind = "histories"\ntable = "visits.csv"\nexact = ["dead"]\nnew_stay = true\n'
    )
    command = [sys.executable, "-m", "bayesdemog", "fit", "model.toml", "--out", "out"]
    done = subprocess.run(
        [*command, "--seed=1", "--chains=2", "--draws=300"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "shape" in bd.load(tmp_path / "out" / "fit.nc").table("memory")["parameter"].tolist()


def test_a_prediction_refuses_a_wild_measurement_and_warns_of_a_first_record_that_is_ruled_out():
    def fitted(rates, data):
        return bd.Model(rates, {"v": data}).fit(seed=1, chains=1, draws=5, tune=10, progress=False)

    with pytest.raises(bd.InputError, match='"score" far from all those of the fit'):
        fitted(*make.survey()).predict(pd.DataFrame({"state": "a", "score": [2000], "dose": 1}))
    rates, data = make.histories()
    graded = bd.Histories(data.table, exact="dead", misclassification=True, initial="a")
    with pytest.warns(bd.DataWarning, match="is taken as a mistake"):
        fitted(rates, graded).predict(pd.DataFrame({"state": ["b"]}))
