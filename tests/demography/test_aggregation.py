"""Areas made into one population, against sums of the raw tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.accounts import drawn_account, raw
from tests.demography.support import with_draws
from tests.forecasts import DYING, MORTALITY, at_birth, births_fit, fitted, model_of, quietly
from tests.support import crossed

SIZES, LEVELS = {"a": 4e5, "b": 5e4, "c": 1e4}, {"a": 1, "b": 1.5, "c": 3}


@pytest.fixture(scope="module")
def tables():
    """The largest area is the healthiest, and the smallest is the oldest."""
    cells = crossed(area=SIZES, age=MORTALITY, time=range(2010, 2016))
    old = np.where((cells["area"] == "c") & cells["age"].isin(["75-89", "90+"]), 20, 1)
    years = cells["area"].map(SIZES) * old * (1 + (cells["time"] - 2010) * (cells["area"] == "b"))
    rates = cells["age"].map(MORTALITY) * cells["area"].map(LEVELS)
    deaths = np.random.default_rng(1).poisson(years * rates)
    return cells.assign(count=deaths), cells.assign(count=years)


@pytest.fixture(scope="module")
def fit(tables):
    terms = {name: bd.Fixed(by=name) for name in ("area", "age")} | {"walk": bd.Walk("time")}
    return fitted(model_of(terms, *tables))


def test_a_nations_life_expectancy_is_that_of_its_summed_counts(tables, fit):
    deaths, years = (table.groupby(["age", "time"], sort=False)["count"].sum() for table in tables)
    direct = at_birth((deaths / years).rename("rate").reset_index()).table()["value"]
    nation = at_birth(bd.Scenario(fit, combine="area")).table()
    assert "area" not in nation
    assert_allclose(nation["median"], direct, atol=0.15)
    assert abs(at_birth(fit).mean("area").table()["median"] - direct).min() > 1


def test_a_forecast_keeps_the_last_weights_and_a_scenario_acts_first(tables, fit):
    changed = bd.Scenario(quietly(fit, 2018), scale={"dead": 2}, where={"area": "c"})
    weights = tables[1].query("time == 2015").drop(columns="time")
    by_hand = bd.rate_draws(changed).mean("area", weights)
    found = bd.rate_draws(bd.Scenario(changed, combine="area"))
    assert found.labels.equals(by_hand.labels)
    assert_allclose(found.draws, by_hand.draws)


def test_wider_groups_of_the_model_get_the_person_years_within_them(tables):
    terms = {"cell": bd.Fixed(by=["area", "age"])}
    data = {"d": bd.Registration(flows=tables[0], exposure=tables[1])}
    fit = with_draws(bd.Model(bd.Rates(DYING, terms, ages=[0, 60, np.inf]), data), draws=3)
    young = tables[1]["age"].isin(["0", "1-39", "40-59"])
    weights = tables[1].assign(age=np.where(young, "0-59", "60+"))
    found = bd.rate_draws(bd.Scenario(fit, combine="area"))
    assert_allclose(found.draws, bd.rate_draws(fit).mean("area", weights).draws)


def entries_by(tables, part):
    """A register for each value of a function of the rows."""
    deaths, years = (dict(iter(table.groupby(part(table)))) for table in tables)
    return {f"d{key}": bd.Registration(flows=deaths[key], exposure=years[key]) for key in years}


@pytest.mark.parametrize("columns", ["area", ["area", "sex"]], ids=str)
@pytest.mark.parametrize(
    "part",
    [
        lambda rows: rows["area"],
        lambda rows: rows["sex"],
        lambda rows: rows["time"] < 2014,
        lambda rows: rows["age"] == "0",
    ],
    ids=["area", "sex", "time", "age"],
)
def test_person_years_may_be_divided_among_entries(tables, part, columns):
    tables = [
        pd.concat(
            [table.assign(sex="f"), table.assign(sex="m", count=table["count"][::-1].values)]
        ).reset_index(drop=True)
        for table in tables
    ]
    terms = {name: bd.Fixed(by=name) for name in ("area", "age", "sex", "time")}
    rates = bd.Rates(DYING, terms)
    fit = with_draws(bd.Model(rates, entries_by(tables, part)), draws=3)
    by_hand = bd.rate_draws(fit).mean(np.atleast_1d(columns).tolist(), tables[1])
    assert_allclose(bd.rate_draws(bd.Scenario(fit, combine=columns)).draws, by_hand.draws)


def test_an_area_with_no_person_years_is_not_given_no_weight():
    cells = pd.DataFrame({"area": ["a", "b"], "count": [10, 20]})
    visits = pd.DataFrame({"person": 1, "time": [0, 1], "area": "c", "state": "alive"})
    data = {"d": bd.Registration(flows=cells, exposure=cells), "panel": bd.Histories(visits)}
    fit = with_draws(bd.Model(bd.Rates(DYING, {"area": bd.Fixed(by="area")}), data), draws=3)
    with pytest.raises(bd.InputError, match="in every level of area"):
        bd.rate_draws(bd.Scenario(fit, combine="area"))


def test_arrivals_that_are_the_same_in_every_area_are_added_up():
    cells = crossed(area="abc", sex="fm").assign(count=100)
    flows = [("alive", "dead"), ("abroad", "alive")]
    flows = pd.concat([cells.assign(origin=i, destination=j) for i, j in flows])
    terms = {"in": bd.Fixed(on="abroad"), "cell": bd.Fixed(by=["area", "sex"], on="dead")}
    rates = bd.Rates(bd.States(exits=["dead"], arrivals=["abroad"]), terms)
    data = bd.Registration(flows=flows, exposure=cells, length=1)
    fit = with_draws(bd.Model(rates, {"d": data}), draws=3)
    each = bd.rate_draws(fit).where(component="abroad").draws
    for columns, count in (("area", 3), (["area", "sex"], 6)):
        together = bd.rate_draws(bd.Scenario(fit, combine=columns)).where(component="abroad")
        assert_allclose(together.draws, count * each)


def test_a_birth_rate_that_is_the_same_for_both_sexes_counts_twice():
    cells = crossed(sex=["female", "male"], age=["15-29", "30-49"]).assign(count=100)
    flows = [("alive", "dead"), ("births", "alive")]
    flows = pd.concat([cells.assign(origin=i, destination=j) for i, j in flows])
    states = bd.States(exits=["dead"], births=True, mothers={"sex": "female", "age": "15-49"})
    terms = {"born": bd.Fixed(by="age", on="births"), "dying": bd.Fixed(by="sex", on="dead")}
    data = bd.Registration(flows=flows, exposure=cells)
    with pytest.warns(bd.DataWarning, match="each sex alike"):
        fit = with_draws(bd.Model(bd.Rates(states, terms), {"d": data}), draws=3)
    together = bd.total_fertility(bd.Scenario(fit, combine="sex"))
    assert_allclose(together.draws, bd.total_fertility(fit).draws)


@pytest.mark.parametrize("format", ["origin-destination", "pool", "net"])
def test_an_accounts_states_together_have_its_total_deaths_and_births(format):
    fit = drawn_account(format)
    rates = bd.rate_draws(bd.Scenario(fit, combine=["state", "sex"]))
    people = raw(fit, "population").mean(axis=(0, 1))
    years = (people[..., 1:] + people[..., :-1]) / 2
    dying = rates.where(destination="dead", age="3").table().groupby("time")["mean"].mean()
    deaths = raw(fit, "dead").mean(axis=(0, 1))[:, :, 3].sum(axis=(0, 1, 2))
    assert_allclose(dying, deaths / years[:, :, 3].sum(axis=(0, 1)), rtol=0.02)
    bearing = bd.rate_draws(bd.Scenario(fit, combine="state")).where(component="births")
    births = fit.counts("births", "time").table()["mean"]
    assert_allclose(bearing.sum("sex").table()["mean"], births / years[:, 0].sum((0, 1)), rtol=0.02)


def test_births_of_both_sexes_stay_a_sum_when_the_sexes_are_combined():
    fit = drawn_account("net")
    apart = bd.rate_draws(fit).where(component="births").sum("sex")
    together = bd.rate_draws(bd.Scenario(fit, combine="sex")).where(component="births")
    assert_allclose(together.draws, apart.draws)
    register = births_fit()
    total = bd.total_fertility(bd.Scenario(register, combine="sex"))
    assert_allclose(total.draws, bd.total_fertility(register).draws)


def test_what_has_no_person_years_is_refused(fit):
    visits = pd.DataFrame({"person": [1, 1, 2, 2], "time": [0, 1] * 2, "sex": [*"ffmm"]})
    data = bd.Histories(visits.assign(state=["alive", "dead", "alive", "alive"]))
    panel = with_draws(bd.Model(bd.Rates(DYING, {"sex": bd.Fixed(by="sex")}), {"d": data}))
    with pytest.raises(bd.InputError, match="needs the person-years"):
        bd.rate_draws(bd.Scenario(panel, combine="sex"))
    with pytest.raises(bd.InputError, match="needs a fit or a forecast"):
        bd.Scenario(fit.rates(), combine="area")
    with pytest.raises(bd.InputError, match='"area"'):
        bd.rate_draws(bd.Scenario(fit, combine="aera"))
