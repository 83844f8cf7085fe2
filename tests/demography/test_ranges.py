"""A range that cuts an age group or a period is never moved in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import bayesdemog as bd
from bayesdemog.tables.filters import matches
from bayesdemog.tables.labels import age_label
from tests.demography.support import values
from tests.support import crossed

pytestmark = pytest.mark.filterwarnings("error::bayesdemog.DataWarning")

AGES = ["0-4", "5-9", "10+"]
CELLS = crossed(time=[2000, 2005, 2010], age=AGES)
RATES = CELLS.assign(rate=0.1)


def said(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return " ".join(str(one.message) for one in caught if one.category is bd.DataWarning)


@given(st.sets(st.integers(1, 20), min_size=1), st.integers(0, 25), st.integers(0, 25))
def test_there_is_a_warning_just_when_other_ages_are_taken_than_were_asked_for(inner, low, span):
    breaks = [0, *sorted(inner), np.inf]
    labels = np.array(list(map(age_label, breaks, breaks[1:])), dtype=object)
    ages, condition = np.arange(60), {"from": low, "to": low + span}
    taken = matches("age", labels, condition, quiet=True)[np.digitize(ages, breaks) - 1]
    moved = (taken != ((ages >= low) & (ages <= low + span))).any()
    assert bool(said(matches, "age", labels, condition)) == moved


def with_term(where):
    data = bd.Registration(flows=CELLS.assign(count=5), exposure=CELLS.assign(count=50), length=5)
    rates = bd.Rates(bd.States(exits=["dead"]), {"late": bd.Fixed(where=where)})
    return bd.Model(rates, {"d": data})


def account(**states):
    people = crossed(time=[2000, 2005, 2010], age=AGES).assign(count=500)
    source = bd.Source(people, measures="population", cv=0.01)
    rates = bd.Rates(bd.States(exits=["dead"], births=True, **states))
    return bd.Model(rates, {"a": bd.Account({"census": source}, length=5)})


USES = {
    "a term": with_term,
    "a life table": lambda where: bd.life_table(RATES, where=where),
    "an indicator": lambda where: bd.mean_stays(RATES, where=where),
    "a scenario": lambda where: bd.rate_draws(bd.Scenario(RATES, scale={"dead": 2}, where=where)),
    "a quantity": lambda where: bd.rate_draws(RATES).where(where),
    "time lived": lambda where: (2 * bd.life_table(RATES).person_years().sum("state")).where(where),
    "a plot": lambda where: bd.plots.rates(RATES, where=where, ax=Figure()),
    "a table": lambda where: bd.read_table(
        CELLS.assign(count=1, time=[f"{t}-{t + 4}" for t in CELLS["time"]]), where=where
    ),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("column", "rule", "cut", "advised"),
    [
        ("age", "from", 7, (5, 10)),
        ("age", "to", 5, (4, 9)),
        ("time", "from", 2007, (2005, 2010)),
        ("time", "to", 2006, (2004, 2009)),
    ],
)
def test_a_cut_is_named_and_the_advice_ends_the_warning(use, column, rule, cut, advised):
    message = said(USES[use], {column: {rule: cut}})
    assert f'{column} "{rule}" {cut} cuts' in message
    assert f"Give {advised[0]} or {advised[1]}." in message
    for bound in advised:
        USES[use]({column: {rule: bound}})


def test_dates_exact_ages_and_records_are_not_cut():
    assert bd.life_table(RATES).expectancy().where(age={"from": 7}).labels["age"].min() == 10
    people = bd.project(RATES, pd.DataFrame({"age": AGES, "count": 9}), 3, time=2000)
    assert people.where(time={"to": 2007}).labels["time"].max() == 2005
    visits = pd.DataFrame({"person": 1, "age": [61.5, 66.5, 70], "time": [0, 5, 8.5], "state": "a"})
    assert len(bd.read_table(visits, where={"age": {"from": 67}, "time": {"to": 9}})) == 1


def test_other_ranges_of_a_table():
    def read(column, labels, **options):
        return said(lambda: bd.read_table(pd.DataFrame({column: labels, "count": 1}), **options))

    assert '"5-9"' in read("age", AGES, values={"age": {"7+": {"from": 7}}})
    assert '"10+"' in read("age", AGES, where={"age": {"to": 64}})
    assert not read("age", AGES, where={"age": {"to": 120}})
    assert not read("age", AGES, where={"age": {"from": 7, "not": "5-9"}})
    assert "cuts" in read("age", [0, 1, 5, 10, 15], where={"age": {"from": 7}})
    assert '"1945-1949"' in read(
        "cohort", ["1945-1949", "1950-1954"], where={"cohort": {"from": 1946}}
    )
    for dates in (["2020-01", "2020-02", "2020-12"], ["2020-01-31", "2020-02-29", "2020-12-31"]):
        assert not read("time", dates, where={"time": {"to": 2020}})
        assert "Give 2019 or 2020" in read("time", dates, where={"time": {"to": 2020.5}})
    quarters = ["2019Q4", "2020Q1", "2020Q2"]
    assert "rest of 2020 is left out" in read("time", quarters, where={"time": {"to": 2020}})
    assert not read("time", quarters, where={"time": {"to": 2020.9999}})
    assert not read("time", quarters, where={"time": {"to": 2020.24875}})


def test_an_account_its_forecast_and_its_mothers():
    with pytest.warns(bd.DataWarning, match='age "to" 7 cuts the age group "5"'):
        model = account(mothers={"age": {"from": 5, "to": 7}})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.DataWarning)
        fit = model.fit(seed=1, chains=1, cores=1, draws=10, tune=10, progress=False)
        forecast = fit.forecast(2020)
    for source, year in ((fit, 2002), (forecast, 2012)):

        def totals(where, source=source):
            return source.account(by="time", where=where)

        assert said(totals, {"age": {"from": 7}}).count('"5-9"') == 1
        assert f"lasts until {year + 3}" in said(totals, {"time": {"from": year}})
        assert 'no age is "7"' in said(totals, {"age": ["0-4", 7]})
        assert len(totals({"age": {"from": 5}, "time": {"from": year - 2, "to": year + 8}}))
    # The account took all of 5-9 for mothers, so a projection of its rates must too.
    start = pd.DataFrame({"age": AGES, "count": 500})
    usual, whole = (bd.project(fit, start, 1, mothers=m).draws for m in (None, {"age": "5-9"}))
    assert (usual == whole).all()


def test_total_fertility_counts_only_the_ages_of_mothers():
    births = pd.DataFrame({"age": ["15-24", "25-34", "35+"], "rate": [0.05, 0.1, 0.02]})
    births["component"] = "births"
    for ages, expected in (("20-39", 1.35), ({"to": 29}, 1.0), (["25-34"], 1.0)):
        assert values(bd.total_fertility(births, mothers={"age": ages})) == pytest.approx(expected)
