"""Bayesian fits. Each distinct model has to be compiled, so most of these are slow tests."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog.kinds.histories import base
from tests.kinds.histories.support import (
    BOTH_WAYS,
    DATA,
    EVERY_MOVE,
    LEAVING,
    MISTAKES,
    ONE_WAY,
    PUBLISHED,
    after_first_visit,
    heart,
    rows,
    two_clinics,
)
from tests.support import ROOT

MODELS = ROOT / "models"
SHORT = {"chains": 2, "draws": 600, "tune": 400}
PAPER = [-2.298, 0.575, -1.619]


def sample(model, **settings):
    return model.fit(seed=1, cores=1, progress=False, **settings)


def on_heart(rates, visits, **options):
    return bd.Model(rates, {"visits": bd.Histories(visits, exact="dead", **options)})


def complaints(fit):
    found = fit.diagnose().findings
    return " ".join(
        finding.text for finding in found if finding.topic == "identification" and not finding.ok
    )


def sound(fit):
    print(fit.diagnose(), fit.settings["seconds"], "s", sep="\n")
    assert fit.diagnose().converged  # which allows only a rare divergence


def inside(medians, estimate):
    assert ((estimate["lower"] < medians) & (medians < estimate["upper"])).all()


@pytest.fixture(scope="module")
def transplants():
    return sample(bd.read_recipe(MODELS / "heart-transplant" / "model.toml"))


@pytest.fixture(scope="module")
def stays():
    model = bd.read_recipe(MODELS / "residential-histories" / "stays.toml")
    return sample(model, draws=250, tune=250, chains=2)


def test_the_default_fit_agrees_with_msm(transplants):
    sound(transplants)
    assert transplants.diagnose().identified
    # The estimate of this rate is only 1.5 standard errors above zero.
    assert 'rule out zero, or infinity, for 1 of 7 rates ("mild → dead")' in repr(
        transplants.diagnose()
    )
    inside(transplants.rates()["median"], {"lower": PUBLISHED[:, 1], "upper": PUBLISHED[:, 2]})


def test_the_pointwise_log_likelihood_is_by_person(transplants):
    values = transplants.draws["log_likelihood"]["visits"]
    assert values["visits__person"].values.tolist() == list(map(str, heart()["person"].unique()))
    # Seven parameters cost seven in deviance, on average.
    assert -2 * float(values.sum("visits__person").mean()) == pytest.approx(3968.8 + 7, abs=1)
    loo = az.loo(transplants.draws, pointwise=True)
    assert float(loo.pareto_k.max()) < 0.7


def test_a_large_pointwise_log_likelihood_is_by_blocks(transplants, monkeypatch):
    entry, draws = transplants.model.data["visits"], transplants._sample.posterior.isel(draw=[0, 1])
    monkeypatch.setattr(base, "MOST_POINTWISE", 8 * 100)
    blocks = entry.log_likelihood(
        "visits", draws, lambda batch: transplants.model._bound.design.entry_rates(batch, "visits")
    )["visits"]
    people = transplants.draws["log_likelihood"]["visits"].values[:, :2]
    assert_allclose(blocks, np.add.reduceat(people, np.arange(0, 622, 7), axis=2))


def test_the_hidden_share_has_an_interval(transplants):
    best = bd.classical(BOTH_WAYS, transplants.model.data).table("hidden")["value"][2]
    share = transplants.table("hidden").set_index("quantity").loc["share hidden"]
    assert share["lower"] < best < share["upper"] < share["lower"] + 0.15


def test_movers_and_stayers(stays):
    effects = stays.effects().set_index("term").loc[["parents", "employer", "owner"]]
    assert_allclose((effects["mean"] - PAPER) / effects["sd"], 0, atol=3)
    movers = stays.table("stayers").iloc[0]
    assert abs(movers["mean"] - 0.7) < 3 * movers["sd"] < 0.06
    curve = stays.table("survival").query("tenure == 'tenant'")
    truth = 1 - 0.7 * (1 - np.exp(-0.15 * curve["duration"]))
    assert (np.abs(curve["mean"] - truth) <= 3 * curve["sd"]).all()
    assert stays.diagnose().identified


@pytest.mark.parametrize(("name", "table"), [("transplants", "hidden"), ("stays", "survival")])
def test_a_saved_fit_gives_the_same_tables(request, tmp_path, name, table):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bd.load(tmp_path / "fit.nc").table(table), fit.table(table))


@pytest.mark.filterwarnings("ignore:.*is missed")
def test_every_option_survives_saving(tmp_path):
    visits = rows(
        (1, "2001-01-01", "well", True, 2.0),
        (1, "2002-06-01", "ill", False, 2.0),
        (1, "2003-01-01", "dead", True, 2.0),
        extra=["sure", "weight"],
    ).astype({"time": "datetime64[ns]"})
    data = bd.Histories(
        visits,
        exact="dead",
        sets={"ill": ["mild", "severe"]},
        misclassification={"well": ["mild"], "mild": {"well": 0.1}},
        certain="sure",
        initial={"well": 0.9, "mild": 0.1},
        weights="weight",
    )
    cut = bd.Durations(visits, state="ill", at={}, weights="weight")
    for model in (
        bd.Model(bd.Rates(BOTH_WAYS), {"a": data}),
        bd.Model(bd.Rates(LEAVING), {"a": cut}),
    ):
        model.fit(seed=1, prior_only=True, draws=5).save(tmp_path / "fit.nc")
        assert repr(bd.load(tmp_path / "fit.nc").model) == repr(model)


def findings(model, spread=1.0):
    """What the data kind says of draws from the prior, or from a narrower normal."""
    draws = model._bound.design.draw_prior(np.random.default_rng(0), 2, 50)
    draws = draws.mean() + spread * (draws - draws.mean())
    found = model.data["visits"].findings(
        "visits",
        {"posterior": draws},
        lambda batch: model._bound.design.entry_rates(batch, "visits"),
    )
    return " ".join(
        finding.text for finding in found if finding.topic == "identification" and not finding.ok
    )


def test_findings_name_what_the_data_cannot_tell():
    days = heart().assign(time=lambda frame: frame["time"] * 365.25)
    assert 'say Rates(unit="day")' in findings(on_heart(bd.Rates(BOTH_WAYS), days), 0.1)
    assert findings(on_heart(bd.Rates(BOTH_WAYS, unit="day"), days), 0.1) == ""
    everything = on_heart(bd.Rates(EVERY_MOVE), heart(), misclassification=True)
    assert "cannot identify this model" in findings(everything, 0.1)
    some = on_heart(bd.Rates(ONE_WAY), heart(), misclassification=MISTAKES)
    assert "cannot identify this model" not in findings(some, 0.1)
    clinics = on_heart(bd.Rates(BOTH_WAYS, {"clinic": bd.Fixed(by="clinic")}), two_clinics())
    assert 'No gap records "mild → well (clinic north)"' in findings(clinics)


@pytest.mark.slow
def test_raw_age_in_years_and_in_days():
    terms, years = {"age": bd.Fixed(x="age")}, heart()
    days = years.assign(time=years["time"] * 365.25, age=years["age"] * 365.25)
    model = on_heart(bd.Rates(BOTH_WAYS, terms), years)
    a = sample(model, **SHORT)
    sound(a)
    b = sample(on_heart(bd.Rates(BOTH_WAYS, terms, unit="day"), days), **SHORT)
    sound(b)
    inside(a.rates()["median"], bd.classical(model.rates, model.data).rates())
    assert_allclose(
        (b.rates()["median"] * 365.25 - a.rates()["median"]) / a.rates()["sd"], 0, atol=0.2
    )


@pytest.mark.slow
def test_days_taken_for_years_are_named():
    days = heart().assign(time=lambda frame: frame["time"] * 365.25)
    fit = sample(on_heart(bd.Rates(BOTH_WAYS), days))
    assert "look like days" in complaints(fit)


@pytest.mark.slow
def test_a_level_in_which_one_move_never_happens():
    fit = sample(on_heart(bd.Rates(BOTH_WAYS, {"clinic": bd.Fixed(by="clinic")}), two_clinics()))
    sound(fit)
    assert '"mild → well (clinic north)"' in complaints(fit)


@pytest.mark.slow
def test_a_misclassified_first_visit():
    model = on_heart(bd.Rates(ONE_WAY), after_first_visit(), misclassification=MISTAKES)
    fit, estimate = sample(model), bd.classical(model.rates, model.data)
    sound(fit)
    assert fit.diagnose().identified
    inside(fit.rates()["median"], estimate.rates())
    for table in ("misclassification", "initial"):
        inside(fit.table(table)["median"], estimate.table(table))


@pytest.mark.slow
def test_every_move_and_every_mistake_is_named():
    fit = sample(
        on_heart(bd.Rates(EVERY_MOVE), heart(), misclassification=True),
        chains=2,
        draws=150,
        tune=150,
    )
    print(fit.diagnose())
    assert "cannot identify this model" in complaints(fit)


@pytest.mark.slow
def test_a_move_from_a_state_that_nobody_reaches_is_named():
    visits = heart()
    visits = visits[~visits["person"].isin(visits.query("state == 'severe'")["person"])]
    assert "severe → mild" in complaints(sample(on_heart(bd.Rates(BOTH_WAYS), visits)))


@pytest.mark.slow
@pytest.mark.parametrize("baseline", [bd.Smooth("duration"), bd.Fixed(x="duration")])
def test_smooth_and_gompertz_baselines_on_the_breast_data(baseline):
    arm, data = {"arm": bd.Fixed(by="treatment")}, bd.Durations(DATA / "breast-retraction.csv")
    rates = bd.Rates(LEAVING, {**arm, "baseline": baseline}, unit="month")
    fit = sample(bd.Model(rates, {"stays": data}))
    print(fit.diagnose())
    assert fit.diagnose().converged
    cox = bd.classical(bd.Rates(LEAVING, arm), data, "proportional-hazards").table("survival")
    both = cox.merge(fit.table("survival")[["treatment", "duration", "median"]])
    assert len(both) == len(cox)
    inside(both["median"], both)


@pytest.mark.slow
def test_a_smooth_baseline_with_both_ends_censored():
    recipe = bd.read_recipe(MODELS / "residential-histories" / "stays.toml")
    rates = bd.Rates(LEAVING, {**recipe.rates.terms, "baseline": bd.Smooth("duration")})
    fit = sample(
        bd.Model(rates, {"stays": bd.Durations(recipe.data["stays"].table)}),
        chains=2,
        draws=300,
        tune=300,
    )
    print(fit.diagnose(), fit.settings["seconds"])
    assert fit.diagnose().converged
    effects = fit.effects().set_index("term").loc[["parents", "employer", "owner"]]
    assert_allclose((effects["mean"] - PAPER) / effects["sd"], 0, atol=3)
    curve = fit.table("survival").query("tenure == 'tenant'")
    truth = 1 - 0.7 * (1 - np.exp(-0.15 * curve["duration"]))
    assert (np.abs(curve["mean"] - truth) <= 3 * curve["sd"]).all()
