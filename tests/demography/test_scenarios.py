"""Factors that change over time, and aims, checked by working out the indicator again."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.demography.support import rate_table, values, with_draws
from tests.forecasts import (
    BEARING,
    BY_AGE,
    FERTILITY,
    MORTALITY,
    at_birth,
    model_of,
    tables,
)

YEARS = range(2015, 2020)
pytestmark = pytest.mark.filterwarnings("error::bayesdemog.DataWarning")


def forecast_of(schedule, on, states):
    """Its draws are the prior's, around the schedule, so that it needs no sampler."""
    known = pd.DataFrame({"age": list(schedule), "rate": list(schedule.values())})
    terms = {
        "known": bd.Offset(known, per="all", on=on),
        "level": bd.Fixed(sd=0.1, on=on),
        "age": bd.Fixed(by=BY_AGE["age"].by, sd=0.1, on=on),
        "walk": bd.Walk("time", scale=0.02, on=on),
    }
    return bd.Forecast(with_draws(model_of(terms, *tables(schedule, YEARS), states)), 2030, 1)


@pytest.fixture(scope="module")
def deaths():
    return forecast_of(MORTALITY, "dead", bd.States(exits=["dead"]))


@pytest.fixture(scope="module")
def births():
    return forecast_of(FERTILITY, "births", BEARING)


def test_a_factor_and_a_path_change_only_the_future(deaths):
    def factors(scenario):
        ratio = bd.rate_draws(scenario) / bd.rate_draws(deaths)
        return ratio.where(sex="male", age="0").draws[0, 0].values

    assert_allclose(factors(bd.Scenario(deaths, scale={"dead": 0.9})), 0.9)
    path = bd.Scenario(deaths, scale={"dead": {2027: 1.1, 2023: 0.8}})
    assert_allclose(factors(path), [0.95, 0.9, 0.85, 0.8, 0.875, 0.95, 1.025, 1.1, 1.1, 1.1])
    cohort = {"born": 1950, "ages": [65, 70], "to": 75, "where": {"sex": "male"}}
    halved = bd.Scenario(deaths, scale={"dead": 0.5})
    first, second = (
        np.log(bd.life_table(source, **cohort).survivorship().draws) for source in (deaths, halved)
    )
    assert_allclose(first[..., 1], second[..., 1])
    assert_allclose(np.diff(first[..., 1:3]), 2 * np.diff(second[..., 1:3]))


def test_total_fertility_meets_a_number_or_runs_to_it_from_each_draws_jump_off(births):
    assert_allclose(bd.total_fertility(bd.Scenario(births, total_fertility=1.6)).draws, 1.6)
    found = bd.total_fertility(bd.Scenario(births, total_fertility={2024: 2.1})).draws.values
    start = bd.total_fertility(births.fit).draws.values[..., -1:]
    assert start.std() > 0.05
    assert_allclose(found, start + (2.1 - start) * (np.arange(1, 11) / 5).clip(max=1))


def test_life_expectancy_meets_a_table_and_other_groups_keep_their_forecast(deaths):
    aims = pd.DataFrame({"sex": "female", "time": [2022, 2029], "value": [83, 90]})
    scenario = bd.Scenario(deaths, life_expectancy=aims)
    found, before = at_birth(scenario), at_birth(deaths)
    assert_allclose(found.where(sex="male").draws, before.where(sex="male").draws)
    women = found.where(sex="female", time={"from": 2022}).draws
    assert_allclose(women, np.broadcast_to(np.arange(83, 91), women.shape), rtol=1e-6)
    factor = (bd.rate_draws(scenario) / bd.rate_draws(deaths)).where(sex="female", time=2029).draws
    assert_allclose(factor.std("row"), 0, atol=1e-12)


def test_where_holds_the_other_ages(deaths):
    scenario = bd.Scenario(deaths, life_expectancy=85, where={"age": {"from": 60}})
    assert_allclose(at_birth(scenario).draws, 85, rtol=1e-6)
    young = [bd.rate_draws(source).where(age="1-39").draws for source in (scenario, deaths)]
    assert_allclose(*young)
    with pytest.raises(bd.InputError, match="no factor on these rates meets the aim for sex"):
        at_birth(bd.Scenario(deaths, life_expectancy=150, where={"age": 0})).table()


@settings(max_examples=15)
@given(st.floats(1e-4, 2), st.floats(1, 200))
def test_a_constant_rate_becomes_one_over_the_aim(rate, years):
    table = pd.DataFrame({"rate": [rate], "unit": "per person-year"})
    assert_allclose(
        values(bd.rate_draws(bd.Scenario(table, life_expectancy=years))), 1 / years, 1e-6
    )


def test_an_aim_follows_people_between_states_but_not_abroad():
    moves = {("well", "ill"): 0.1, ("well", "dead"): 0.02, ("ill", "dead"): 0.2}
    rates = rate_table(moves | {("well", "emigrated"): 0.05, ("ill", "emigrated"): 0.01})
    scenario = bd.Scenario(rates, life_expectancy=20)
    ill, dead, frail, *abroad = values(bd.rate_draws(scenario))
    assert (ill, abroad) == (0.1, [0.05, 0.01]) and frail / dead == pytest.approx(10)
    assert (1 + ill / frail) / (ill + dead) == pytest.approx(20)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"life_expectancy": 0}, "must be above zero"),
        ({"life_expectancy": {}}, "is empty"),
        ({"life_expectancy": {2019: 80}}, "given for 2019, but the forecast starts in 2020"),
        ({"scale": {"dead": {"soon": 1}}}, "a time must be a number"),
        ({"scale": {"dead": {2025: -1}}}, "in 2025 must be zero or more"),
        ({"total_fertility": 2}, "no births"),
        ({"life_expectancy": pd.DataFrame({"sex": ["women"], "value": 80})}, "row .*sex women"),
        ({"life_expectancy": pd.DataFrame({"year": [2025], "value": 80})}, 'column "year"'),
        ({"life_expectancy": pd.DataFrame({"time": [2025] * 2, "value": 80})}, "repeats"),
    ],
)
def test_bad_scenarios_are_refused(deaths, options, words):
    with pytest.raises(bd.InputError, match=words):
        bd.rate_draws(bd.Scenario(deaths, **options))
