"""The summary stands alone, and it and the detail say only what is true of the model."""

import re

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.kind import Finding
from bayesdemog.reporting.methods import estimation, expectancies, section, structure
from tests.every_kind import EVERY_FORM
from tests.forecasts import BY_AGE, MORTALITY, fitted, model_of, quietly, tables
from tests.support import crossed

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
ILLNESS = bd.States(["well", "ill"], {"well": ["ill"]}, exits="dead")


def prose_of(model):
    return section.methods(model.fit(prior_only=True, draws=2, seed=1, progress=False))


def panel(terms, ages=None, **options):
    visits = crossed(person=range(12), wave=range(3))
    visits["age"] = 60 + visits["person"] + 2 * visits["wave"]
    visits["state"] = np.where(visits["wave"] > visits["person"] % 3, "ill", "well")
    visits["score"] = np.random.default_rng(1).normal(size=36)
    visits.loc[0, "state"] = "" if "outcome" in options else "well"
    data = bd.Histories(visits, exact="dead", **options)
    return bd.Model(bd.Rates(ILLNESS, terms, ages=ages), {"panel": data})


@pytest.mark.parametrize("form", EVERY_FORM)
def test_every_kind_has_a_short_summary_without_the_packages_words(form):
    summary = prose_of(EVERY_FORM[form]())[0]
    assert len(re.findall(r"\.(?: |$)", summary)) == 5
    assert ("demographic account" in summary) == ("components of change" in summary)
    assert not re.search(r"\b(terms?|flows?|entry|entries|cells?|living|None)\b|  | ,", summary)


def test_a_summary_of_mortality_and_the_check_of_its_approximation():
    model = model_of(BY_AGE | {"trend": bd.Walk("time")}, *tables(MORTALITY))
    forecast = quietly(fitted(model, draws=30), 2025)
    summary, *detail = section.methods(forecast.fit, forecast)
    for words in [
        "We estimated death rates",
        "from the start of 2000 to the end of 2019",
        "registered deaths, with person-years",
        "smoothed over time by random walks",
        "Life expectancies come from period life tables",
        "to the end of 2024",
        "posterior medians with 95% credible intervals",
    ]:
        assert words in summary
    assert "its check" in " ".join(detail) and "checks of convergence" not in " ".join(detail)
    forecast.fit.model.rates.states = bd.States(exits="dead", exposure={"dead": False})
    assert not expectancies.life_tables(forecast.fit, False)


@pytest.mark.parametrize(
    "states",
    [
        bd.States(["well", "ill"], exits="dead"),
        bd.States(["well", "ill"], {"well": ["ill"]}, exits="emigration"),
        bd.States(["well", "ill"], {"well": ["ill"], "ill": ["dead"]}, exits="dead"),
        bd.States(["well", "ill"], {"well": ["ill"]}, exits="dead", births=True),
    ],
)
def test_other_structures_are_not_illness_death(states):
    assert not structure.is_illness_death(states)


def test_a_panel_says_what_is_excluded_shared_and_held():
    terms = {"level": bd.Fixed(), "age": bd.Fixed(x="age", per="all")}
    held, cut = (" ".join(prose_of(panel(terms, ages))) for ages in (None, [60, 70, 80]))
    for words in [
        "illness-death",
        "interval-censored panel observations of 12 people, with exact dates for deaths",
        'excluded, such as a return from "ill" to "well"',
        "Age is the time scale",
        "one coefficient shared by all",
        "centred at 66.5",
        "age was held",
    ]:
        assert words in held
    assert "multiplied" not in held and "multiplied" in cut and "was held" not in cut


def test_the_priors_of_first_states_covariates_and_outcomes(monkeypatch):
    for value, name in enumerate(["INITIAL_SD", "SLOPE_SD", "MEAN_SD", "LOG_SD_SD"], 71):
        monkeypatch.setattr(f"bayesdemog.kinds.histories.wording.{name}", value)
    model = panel({}, outcome="score", outcome_by="wave")
    words = " ".join(prose_of(model))
    assert all(prior in words for prior in ["(0, 71)", "(0, 72)", ", 73s)", "s, 74)"])


def test_the_priors_of_a_census():
    words = " ".join(prose_of(EVERY_FORM["open_census"]()))
    assert "LogNormal(log(1/T), 3)" in words and "uniform prior from 0 to 1" in words
    table = pd.DataFrame({"state": [*"aabb"], "previous": [*"abba"], "count": [80, 3, 90, 9]})
    data = bd.LastMove(table, window=5, stayers=0.2)
    words = " ".join(prose_of(bd.Model(bd.Rates(bd.States([*"ab"])), {"census": data})))
    assert "known to be 0.2" in words and "uniform" not in words


def test_a_check_that_was_not_made_is_named_without_its_advice():
    finding = Finding("fit", True, 'Not checked: whether the rates fit "St. Ann". Look at it.')
    assert estimation._unchecked(finding).endswith('made: whether the rates fit "St. Ann".')


def test_a_users_underscores_and_entities_stay_text_in_markdown():
    assert section.as_markdown(["_a_ b_c &lt;\n# d"]) == r"\_a\_ b_c \&lt; # d"
