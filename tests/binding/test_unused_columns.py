"""What `Model` and `classical` say of a column that nothing uses."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests import every_result
from tests.support import ROOT

DYING, RATE = bd.States(exits=["dead"]), 0.2


def by_model(rates, entry):
    return bd.Model(rates, {"one": entry})


BOTH = pytest.mark.parametrize("make", [by_model, bd.classical])


def said(make, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make(*arguments)
    return [str(one.message) for one in caught if "nothing uses" in str(one.message)]


def late_entrants(size=60):
    """Only those who were still there when observation began are seen."""
    rng = np.random.default_rng(0)
    entry, end = rng.uniform(0.1, 8, size).round(1), rng.exponential(1 / RATE, size).round(1)
    return pd.DataFrame({"entry": entry, "lower": end, "upper": end})[end > entry]


@BOTH
@pytest.mark.parametrize("header", ["entry", "Age at entry", "left_truncation", "instroom"])
def test_delayed_entry_is_questioned_by_its_name_or_its_values(make, header):
    stays = late_entrants().rename(columns={"entry": header})
    (message,) = said(make, bd.Rates(DYING), bd.Durations(stays))
    assert f'"{header}"' in message and "name that column in `entry`" in message
    assert not said(make, bd.Rates(DYING), bd.Durations(bd.read_table(stays, ignore=[header])))


@pytest.mark.parametrize("dated", [False, True])
def test_delayed_entry_is_seen_on_a_calendar(dated):
    stays = late_entrants().rename(columns={"entry": "seen"}).assign(start=0.0) + 2000
    if dated:
        stays = stays.map(lambda year: f"{pd.Timestamp(0) + pd.Timedelta(days=year * 30):%Y-%m-%d}")
    assert said(by_model, bd.Rates(DYING), bd.Durations(stays))


def test_the_advice_on_delayed_entry_gives_the_true_rate():
    stays = late_entrants(4000)
    with pytest.warns(bd.DataWarning, match="name that column in `entry`"):
        assert bd.classical(DYING, bd.Durations(stays), "mle").rates()["rate"][0] < 0.7 * RATE
    found = bd.classical(DYING, bd.Durations(stays, entry="entry"), "mle").rates()
    assert abs(found["rate"][0] - RATE) < 3 * found["se"][0]


@BOTH
def test_a_mark_of_censoring_is_questioned(make):
    stays = pd.DataFrame({"lower": [2, 3, 5.0], "upper": [2, 3, 5.0], "event": [1, 1, 0]})
    assert "leave `end_upper`" in said(make, bd.Rates(DYING), bd.Durations(stays))[0]
    mended = stays[["lower"]].assign(upper=stays["upper"].where(stays["event"] == 1))
    found = bd.classical(DYING, bd.Durations(mended), "mle").rates()
    assert found["rate"][0] == pytest.approx(2 / 10, rel=1e-4)


def with_column(kind, name, values):
    """One of the small models, with a further column in its first table."""
    left = [name]

    def add(table):
        codes = table["person"] if "person" in table else np.arange(len(table))
        return table.assign(**{left.pop(): np.array(values)[codes % 2]}) if left else table

    states, data = kind(add)
    return bd.Rates(states), data["one"]


@BOTH
@pytest.mark.parametrize("kind", ["registration", "histories", "durations"])
def test_weights_that_are_not_read_are_questioned(make, kind):
    rates, entry = with_column(getattr(every_result, kind), "weight", [1.0, 3.0])
    assert '"weight"' in said(make, rates, entry)[0]
    if kind != "registration":
        assert not said(make, rates, entry.from_spec(entry.to_spec() | {"weights": "weight"}))


def test_a_census_reads_its_weights_under_one_name_only():
    rates, entry = with_column(every_result.last_move, "perwt", [2.0, 3.0])
    assert 'call it "weight"' in said(by_model, rates, entry)[0]
    assert not said(by_model, *with_column(every_result.last_move, "weight", [2.0, 3.0]))


def test_an_entry_after_the_first_visit_is_questioned():
    rates, entry = with_column(every_result.histories, "entry", [0.5, 1.0])
    assert "put their first row at entry" in said(by_model, rates, entry)[0]


@pytest.mark.parametrize("kind", ["registration", "last_move", "stocks", "histories", "durations"])
def test_a_model_lists_any_other_column_and_does_not_warn(kind):
    rates, entry = with_column(getattr(every_result, kind), "colour", ["red", "red"])
    assert not said(by_model, rates, entry)
    assert repr(by_model(rates, entry)).count('"colour"') == 1


def test_an_estimate_lists_what_its_method_passed_over():
    stays = late_entrants().drop(columns="entry").assign(income=lambda t: 100 + t.index % 7)
    rates = bd.Rates(DYING, {"income": bd.Fixed(x="income")})
    note = 'used by no term or option: "income"'
    assert note in repr(bd.classical(rates, bd.Durations(stays), "npmle"))
    assert note not in repr(bd.classical(rates, bd.Durations(stays), "mle"))


@BOTH
def test_a_column_that_a_term_reads_is_not_questioned(make):
    rates = bd.Rates(DYING, {"late": bd.Fixed(x="entry")})
    method = ["mle"] * (make is bd.classical)
    assert not said(make, rates, bd.Durations(late_entrants()), *method)


@pytest.mark.parametrize(
    "recipe", sorted(ROOT.glob("models/*/*.toml")), ids=lambda k: k.parent.name
)
def test_no_shipped_model_is_questioned(recipe):
    assert not said(bd.read_recipe, recipe)
