"""Agreement with msm 1.7. data/reference.R holds the call that made each set of figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.kinds.histories.support import (
    BOTH_WAYS,
    EVERY_MOVE,
    GRADES,
    MISTAKES,
    ONE_WAY,
    PUBLISHED,
    REFERENCE,
    after_first_visit,
    heart,
)

HEART = heart()
ROW, FIRST, DEAD = HEART.index + 1, ~HEART["person"].duplicated(), HEART["state"] == "dead"


def fit(visits=HEART, states=BOTH_WAYS, terms=None, breaks=None, **options):
    rates = bd.Rates(states, terms, **(breaks or {}))
    return bd.classical(rates, bd.Histories(visits, **{"exact": "dead", **options}), "mle")


def agrees(estimate, name):
    """msm stops short where the likelihood is flat, so errors are judged in standard errors."""
    theirs, ours = REFERENCE[name], estimate.rates()
    assert -2 * estimate.log_likelihood == pytest.approx(theirs["deviance"][0], abs=1e-3)
    assert_allclose(np.log(ours["rate"] / theirs["rates"]) / theirs["log_se"], 0, atol=0.01)
    assert_allclose(ours["se"] / ours["rate"], theirs["log_se"], rtol=0.01)


def slopes_agree(ours, se, name):
    theirs = REFERENCE[name]
    assert_allclose((ours - theirs["slopes"]) / theirs["slope_se"], 0, atol=0.01)
    assert_allclose(se, theirs["slope_se"], rtol=0.01)


def test_published_figures():
    estimate = fit()
    assert -2 * estimate.log_likelihood == pytest.approx(3968.7979, abs=1e-3)
    assert -2 * fit(exact=()).log_likelihood == pytest.approx(3986.0871, abs=1e-3)
    assert_allclose(estimate.rates()["rate"], PUBLISHED[:, 0], rtol=1e-3)
    assert_allclose(estimate.rates()[["lower", "upper"]], PUBLISHED[:, 1:], atol=1e-4)
    agrees(estimate, "exact")


def test_complete_spells():
    agrees(fit(states=EVERY_MOVE, complete=True), "complete")


def test_a_timing_for_each_row():
    kind = np.where(DEAD, "entry", np.where(ROW % 3 == 0, "complete", "visit"))
    agrees(fit(HEART.assign(kind=kind), EVERY_MOVE, exact=(), timing="kind"), "timing")


def test_sets():
    vague = np.where(HEART["state"] == "well", "alive", "ill")
    visits = HEART.assign(state=HEART["state"].mask(~FIRST & ~DEAD & (ROW % 7 == 0), vague))
    agrees(fit(visits, sets={"alive": GRADES, "ill": GRADES[1:]}), "sets")


@pytest.mark.parametrize(
    ("name", "visits", "options"),
    [
        ("misclassification", HEART.assign(first=FIRST), {"certain": "first"}),
        ("first visit", after_first_visit(), {}),
    ],
)
def test_misclassification(name, visits, options):
    estimate = fit(visits, ONE_WAY, misclassification=MISTAKES, **options)
    agrees(estimate, name)
    errors = estimate.table("misclassification").query("state != recorded")
    assert_allclose(errors["probability"], REFERENCE[name]["errors"], rtol=0.005)


def test_known_misclassification():
    known = {"well": {"mild": 0.05}, "mild": {"well": 0.1, "severe": 0.05}, "severe": {"mild": 0.1}}
    agrees(fit(states=ONE_WAY, misclassification=known, initial="well"), "known mistakes")


@pytest.mark.parametrize(("name", "column"), [("constant", "donor_age"), ("changing", "age")])
def test_covariates(name, column):
    estimate = fit(terms={"slope": bd.Fixed(x=column)})
    agrees(estimate, f"{name} covariate")
    slopes = estimate.table("effects").query("term == 'slope'")
    slopes_agree(10 * slopes["effect"], 10 * slopes["se"], f"{name} covariate")


def test_an_effect_shared_by_destination():
    visits = HEART.assign(male=HEART["sex"] == "male")
    estimate = fit(visits, terms={"male": bd.Fixed(x="male", per="destination")})
    agrees(estimate, "shared effect")
    slopes = estimate.table("effects").query("term == 'male'").set_index("applies_to")
    slopes = slopes.loc[[to for _, to in BOTH_WAYS.pairs]]
    slopes_agree(slopes["effect"], slopes["se"], "shared effect")


@pytest.mark.parametrize(
    ("name", "axis", "breaks"),
    [("periods", "time", {"times": [0, 5, 20]}), ("ages", "age", {"ages": [0, 50, np.inf]})],
)
def test_rates_that_change_at_a_break(name, axis, breaks):
    visits = HEART.assign(age=HEART.groupby("person")["age"].transform("first") + HEART["time"])
    # The few deaths from "mild" leave msm's search a long flat valley, so that move is left out.
    moves = {"well": ["mild", "dead"], "mild": ["well", "severe"], "severe": ["mild", "dead"]}
    estimate = fit(visits, bd.States(GRADES, moves, "dead"), {"band": bd.Fixed(by=axis)}, breaks)
    assert -2 * estimate.log_likelihood == pytest.approx(REFERENCE[name]["deviance"][0], abs=1e-3)
    ratios = estimate.table("ratios")
    slopes_agree(np.log(ratios["ratio"]), ratios["se"] / ratios["ratio"], name)


def test_counts_equal_repeated_people():
    agrees(fit(HEART.assign(count=HEART["person"] % 3 + 1)), "repeated")


def test_survey_weights_give_the_rates_of_repeated_people():
    estimate = fit(HEART.assign(weight=1000 * (HEART["person"] % 3 + 1)), weights="weight")
    assert_allclose(estimate.rates()["rate"], REFERENCE["repeated"]["rates"], rtol=1e-3)


def test_a_table_of_transitions():
    table = pd.DataFrame(
        {
            "origin": np.repeat(GRADES, 4),
            "destination": [*GRADES, "dead"] * 3,
            "count": [300, 60, 15, 25, 20, 50, 20, 10, 2, 8, 30, 20],
        }
    )
    agrees(bd.classical(BOTH_WAYS, bd.Histories.from_counts(table, length=2)), "counts")
