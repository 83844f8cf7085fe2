"""What the methods section says of the terms and of a forecast is true of the model."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.reporting import forecasts
from bayesdemog.reporting.methods import estimation, memory, terms
from tests.forecasts import BY_AGE, MORTALITY, fitted, model_of, quietly, tables

LONG_TAILS = {"dist": "StudentT", "nu": 4}
SLOPE = "Normal(0, 3) for the slope over one standard deviation of the modelled values of"


def words_of(**given):
    design = model_of(given, *tables(MORTALITY, range(2000, 2006)))._bound.design
    return " ".join([*terms.rates_in_words(design), *terms.definitions([design])])


def memory_of(term, **options):
    states = np.random.default_rng(1).choice(["a", "b"], 60)
    visits = pd.DataFrame({"person": np.arange(60) // 3, "time": [0, 1, 2] * 20, "state": states})
    rates = bd.Rates(bd.States(["a", "b"], **options), {"level": bd.Fixed(), "hidden": term})
    design = bd.Model(rates, {"panel": bd.Histories(visits)})._bound.design
    return " ".join(memory.memory_in_words(design))


def test_a_level_and_a_slope_each_have_their_prior_where_the_term_has_them():
    assert f"Normal(-3, 3) for the level, {SLOPE} age" in words_of(a=bd.Smooth("age"))
    assert "for the slope" not in words_of(t=bd.Walk("time"))
    beside = words_of(level=bd.Fixed(), t=bd.Walk("time", order=2))
    assert f"{SLOPE} time" in beside and "for the level" not in beside
    assert "for the slope" not in words_of(line=bd.Fixed(x="time"), t=bd.Walk("time", order=2))
    surface = words_of(s=bd.Smooth(["age", "time"]))
    assert f"{SLOPE} age" in surface and f"{SLOPE} time" in surface and "interaction" in surface
    assert "variation in the slope over age" in surface and " sd" not in surface
    assert "departure by age from the level" in words_of(t=bd.Walk("time", smooth="age"))


def test_known_schedules_are_centred_and_their_mean_weights_have_a_prior():
    words = words_of(s=bd.SVD("denmark-mortality", by="sex"))
    assert "Normal(0, 3) for the mean weight of each component" in words and r"- \bar m" in words
    assert " sd" not in words_of(s=bd.SVD("denmark-mortality", by="sex", over="time"))


@pytest.mark.parametrize(
    "term",
    [
        bd.Pooled(by="age", prior=LONG_TAILS),
        bd.Walk("time", prior=LONG_TAILS),
        bd.Smooth("age", prior=LONG_TAILS),
    ],
)
def test_an_equation_is_not_normal_if_its_term_is_not(term):
    words = words_of(term=term)
    assert "StudentT(nu=4" in words and "Here F has" in words and r"\mathrm{Normal}" not in words


def test_effects_with_a_mean_of_zero_have_no_common_level():
    words = words_of(level=bd.Fixed(), a=bd.Pooled(by="age", mean=0))
    assert "each level of age, centred on zero" in words and "common level" not in words


def test_frailty_and_classes_name_their_flows_and_only_the_priors_that_they_have(monkeypatch):
    monkeypatch.setattr(memory, "PHASES", 7)
    frailty = memory_of(bd.Frailty(on="b"), stays={"a": "gamma"})
    assert 'the rates of "a → b".' in frailty and "7 hidden phases" in frailty
    assert 'acts on "b → a".' in memory_of(bd.Classes(on="a"))
    each = memory_of(bd.Classes(per="move"))
    assert 'LogNormal(0, 0.6) for "a → b"' in each
    assert 'For "b → a", it has the prior Normal(0, 1).' in each
    assert "LogNormal" not in memory_of(bd.Classes(2, stayers=True))
    assert "among those who move has the prior LogNormal" in memory_of(bd.Classes(3, stayers=True))


def test_a_forecast_of_a_slope_has_no_shocks_and_ends_with_its_last_period():
    past = bd.Pooled(by="time", where={"time": [2000, 2005]}, mean=0)
    given = BY_AGE | {"slope": bd.Fixed(x="time"), "past": past}
    model = model_of(given, *tables(MORTALITY, range(2000, 2020, 5)))
    forecast = quietly(fitted(model, draws=10), 2032)
    (words,) = estimation.forecasting(forecast)
    assert 'trend in "slope" was extrapolated' in words and "no future shocks" in words
    assert "at random" not in words
    for text in (words, forecasts.section(forecast)[0].caption):
        assert "from the start of 2020 to the end of 2034" in text
