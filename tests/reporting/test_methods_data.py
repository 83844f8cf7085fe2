"""What the methods section says of the states and of each kind of data is true of the model."""

from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.reporting.methods import estimation, section
from tests.forecasts import DYING, fitted, quietly
from tests.support import crossed

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
TWO = bd.States(["a", "b"])


def words_of(states, **data):
    model = bd.Model(bd.Rates(states, {}), data)
    return " ".join(section.methods(model.fit(prior_only=True, draws=2, seed=1, progress=False)))


def account(states=("a", "b", "c"), deaths=None, pooled=False, **options):
    people = crossed(state=states, time=[2000, 2001, 2002]).assign(count=900)
    dead = people.query("time < 2002").assign(count=9)
    sources = {
        "census": bd.Source(people, measures="population", cv=0.01),
        "deaths": bd.Source(dead, measures="dead", **deaths or {}),
    }
    if pooled:
        for side in ("origin", "destination"):
            sources[side] = bd.Source(
                dead.rename(columns={"state": side}), measures="moves", cv=0.1
            )
    return bd.Account(sources, **options)


def test_only_errors_that_are_estimated_have_a_prior(monkeypatch):
    monkeypatch.setattr("bayesdemog.kinds.histories.wording.ERROR_MEAN", -7)
    monkeypatch.setattr("bayesdemog.kinds.histories.wording.ERROR_SD", 8)
    states = np.random.default_rng(1).choice(["a", "b"], 60)
    visits = pd.DataFrame({"person": np.arange(60) // 3, "time": [0, 1, 2] * 20, "state": states})
    known, mixed = (
        words_of(TWO, panel=bd.Histories(visits, misclassification={"a": {"b": 0.1}} | more))
        for more in ({}, {"b": ["a"]})
    )
    assert all('0.1 that "a" is recorded as "b".' in words for words in (known, mixed))
    assert "against a correct record" not in known
    assert 'recording "b" were estimated' in mixed and "Normal(-7, 8)" in mixed


@pytest.mark.parametrize("answer", ["abroad", "within", "unknown"])
def test_a_census_is_described_by_the_answers_that_it_has(answer, monkeypatch):
    monkeypatch.setattr("bayesdemog.kinds.last_move.wording.START_WEIGHT", 7)
    monkeypatch.setattr("bayesdemog.kinds.last_move.wording.EXCESS_SD", 8)
    table = pd.DataFrame({"state": [*"aabbb"], "previous": [*"abba", answer]})
    census = bd.LastMove(table.assign(count=[900, 50, 800, 40, 10]), window=5, overdispersion=True)
    words = words_of(TWO, census=census)
    said = {"abroad": "Immigrants", "within": "A move within", "unknown": "Origins that"}
    assert [key for key, start in said.items() if start in words] == [answer]
    assert "Dirichlet(7, …, 7)" in words and "LogNormal(0, 8)" in words


def test_arrivals_have_no_person_years():
    flows = pd.DataFrame({"origin": ["alive", "in"], "destination": ["dead", "alive"], "count": 9})
    register = bd.Registration(flows=flows, exposure=pd.DataFrame({"count": [900]}), length=1)
    states = bd.States(exits="dead", arrivals="in")
    words = words_of(states, register=register)
    assert 'at risk of "in", whose rates are numbers of people per year' in words
    assert "for them E is the length of the period" in words
    words = words_of(states, account=account(["alive"]))
    assert 'For "in", no population is at risk, and E is the length of the period.' in words


def test_each_entry_keeps_its_own_paragraphs():
    flows, exposure = pd.DataFrame({"count": [9]}), pd.DataFrame({"count": [900]})
    register = bd.Registration(flows=flows, exposure=exposure, rounded=3)
    assert words_of(DYING, one=register, two=register).count("randomly rounded") == 2


@pytest.mark.parametrize("form", ["pool", "net"])
def test_moves_without_pairs_have_no_generator(form):
    words = words_of(
        bd.States([*"abc"], exits="dead", format=form), account=account(pooled=form == "pool")
    )
    assert "generator" not in words and "not by pairs" in words


def test_net_flows_have_their_weights_and_the_prior_on_their_balance():
    weights = {"moves": pd.DataFrame({"state": [*"abc"], "weight": [1, 2, 3]})}
    states = bd.States([*"abc"], exits="dead", format="net")
    words = words_of(states, account=account(weights=weights, balance="shared"))
    assert 'For "moves", s² is divided' in words and "√(1 − Σw²)" in words
    assert "√(1 − Σw²)" not in words_of(states, account=account())


@pytest.mark.parametrize(
    ("deaths", "expected"),
    [
        ({"model": "rounded", "parts": 4}, "The number of parts is 4"),
        ({"model": "negative-binomial"}, "was estimated, with the prior LogNormal(log 0.05, 1.2)"),
        ({"model": "binomial", "coverage": "learnt"}, "The log odds of its coverage are a sum"),
        ({"model": "poisson", "coverage": "learnt"}, "The logarithm of its coverage is a sum"),
    ],
)
def test_a_source_has_its_whole_data_model(deaths, expected):
    assert expected in words_of(DYING, account=account(["alive"], deaths))


def test_the_terms_of_a_population_prior_are_introduced_as_that():
    words = words_of(DYING, account=account(["alive"], population_prior=True))
    assert "terms are those of the mean of the prior on the population." in words


def test_an_accounts_forecast_with_no_term_over_time_has_no_steps():
    model = bd.Model(bd.Rates(DYING, {"level": bd.Fixed()}), {"account": account(["alive"])})
    (words,) = estimation.forecasting(quietly(fitted(model, draws=10), 2004))
    assert "No term of the rates has a trend" in words and "to the end of 2003" in words


@pytest.mark.parametrize(
    ("kind", "constant"),
    [
        ("stocks", "START_WEIGHT"),
        ("durations", "ODDS_SD"),
        *(("reports", name) for name in ("USUAL", "CLASS_SD", "REPORTER_SD")),
    ],
)
def test_priors_are_written_from_the_constants_that_set_them(kind, constant, monkeypatch):
    wording = import_module(f"bayesdemog.kinds.{kind}.wording")
    monkeypatch.setattr(wording, constant, 7.25)
    unused = dict.fromkeys(["entry", "complete", "min_stay"])
    entry = SimpleNamespace(sampling="independent", stayers=True, _tables=["sent"], **unused)
    assert "7.25" in " ".join(wording.likelihood(entry, "data"))
