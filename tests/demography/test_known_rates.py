"""Rates from a table or an estimate: their oldest ages, their end, and their unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.demography.support import by_age, rate_table, values, with_draws
from tests.support import crossed

pytestmark = pytest.mark.filterwarnings("error::bayesdemog.DataWarning")

DYING = bd.States(exits=["dead"])
AGES = ["0-64", "65-99", "100-109", "110+"]
THOUSANDS = pd.DataFrame({"age": ["0", "1-14", "15-64", "65+"], "rate": [4.0, 0.2, 2.5, 45.0]})


def estimate(deaths, years, ages=AGES):
    flows, exposure = (pd.DataFrame({"age": ages, "count": n}) for n in (deaths, years))
    return bd.classical(DYING, bd.Registration(flows=flows, exposure=exposure))


def at_birth(source, **options):
    return values(bd.life_table(source, **options).expectancy())[0]


@pytest.mark.parametrize(("years", "why"), [(0, "has no estimate"), (0.5, "is zero")])
def test_a_table_closes_at_the_last_age_that_has_deaths(years, why):
    at_65, at_100 = np.exp(-0.13), np.exp(-0.13 - 2.45)
    expected = (1 - at_65) / 0.002 + (at_65 - at_100) / 0.07 + at_100 / 0.61
    found = estimate([200, 2100, 61, 0], [1e5, 3e4, 100, years])
    for source in (found, found.rates(), bd.Scenario(found, scale={"dead": 1})):
        with pytest.warns(bd.DataWarning, match=rf"age 110\+ {why}.* at age 100-109 is taken"):
            assert at_birth(source) == pytest.approx(expected)
    joined = estimate([200, 2100, 61], [1e5, 3e4, 100], [*AGES[:2], "100+"])
    assert at_birth(joined) == pytest.approx(expected)
    assert not values(bd.rate_draws(found))[-1] > 0


def test_each_group_closes_at_its_own_age_in_every_result():
    rates = crossed(sex=["f", "m"], age=[*AGES[:2], "100-104", "105-109", "110+"])
    gaps = rates.assign(rate=[0.002, 0.07, None, 0.7, None, 0.003, 0.09, 0.5, 0, None])
    whole = rates.assign(rate=[0.002, 0.07, 0.07, 0.7, 0.7, 0.003, 0.09, 0.5, 0, 0.5])
    for result in (
        lambda source: bd.life_table(source).ordinary(),
        lambda source: bd.project(source, rates.assign(count=100), 2, length=5),
        lambda source: bd.transition_probabilities(source, 20),
    ):
        with pytest.warns(bd.DataWarning, match="100-104 for sex f .* 2 more"):
            assert_allclose(values(result(gaps)), values(result(whole)))


def test_a_gap_before_most_have_died_is_not_filled():
    found = estimate([200, 0, 0, 0], [1e5, 0, 0, 0])
    with pytest.warns(bd.DataWarning, match="Results that need such a rate are empty"):
        assert np.isnan(at_birth(found))
    with pytest.raises(bd.InputError, match="row 1: rate is empty"):
        bd.life_table(found.rates())


def test_a_risk_that_ends_is_left_at_zero():
    move = "single", "married"
    rates = by_age({"15-49": {move: 0.05}, "50-84": {move: 0.001}, "85+": {move: 0}})
    assert values(bd.life_table(rates).ever("married")) == pytest.approx(1 - np.exp(-1.785))


def test_a_sum_that_stops_with_people_alive_says_so():
    rates = pd.DataFrame({"age": [98, 99, 100], "rate": [0.343, 0.383, 0.418]})
    for method in ("ordinary", "expectancy", "table"):
        with pytest.warns(bd.DataWarning, match="stop at age 101 with people still alive"):
            getattr(bd.life_table(rates), method)()

    def last(source, **options):
        return values(bd.life_table(source, **options).ordinary().where(age=100, measure="ex"))

    assert last(rates, to=101) == pytest.approx(-np.expm1(-0.418) / 0.418)
    assert last(rates, to=float("inf")) == pytest.approx(1 / 0.418)
    assert last(rates.assign(age=["98", "99", "100+"])) == pytest.approx(1 / 0.418)


@pytest.mark.parametrize(
    ("rates", "result"),
    [
        (THOUSANDS, lambda source: bd.life_table(source).expectancy()),
        (THOUSANDS, lambda source: bd.transition_probabilities(source, 1)),
        (THOUSANDS, bd.mean_stays),
        (pd.DataFrame({"rate": [8.5]}), lambda source: bd.project(source, 1000)),
        (pd.DataFrame({"age": ["15-29", "30-49"], "rate": [60, 40]}), bd.total_fertility),
        (rate_table({("a", "b"): 12, ("b", "a"): 7}), bd.long_run),
    ],
)
def test_rates_for_each_thousand_are_questioned_until_their_unit_is_given(rates, result):
    with pytest.warns(bd.DataWarning, match="the rates table, row 0: .* very high"):
        as_they_are = values(result(rates))
    assert_allclose(values(result(rates.assign(unit="per person-year"))), as_they_are)
    expected = result(rates.assign(rate=rates["rate"] / 1000))
    for unit, factor in (("per 1,000", 1), ("Deaths per 100 000 person-years", 100)):
        found = result(rates.assign(rate=rates["rate"] * factor, unit=unit))
        assert_allclose(values(found), values(expected))
        assert found.unit == expected.unit


def test_a_scale_is_not_applied_twice_nor_questioned():
    expected = at_birth(THOUSANDS.assign(rate=THOUSANDS["rate"] / 1000))
    for rates in (THOUSANDS, THOUSANDS.assign(unit="per 1,000")):
        assert at_birth(bd.read_table(rates, scale=0.001)) == pytest.approx(expected)
    assert at_birth(bd.read_table(THOUSANDS, scale=1)) < 1


def test_what_a_file_says_of_its_rates_is_passed_on(tmp_path):
    (tmp_path / "mx.csv").write_text("Deaths per 1,000\n\nage,rate\n1-4,0.2\n5-9,0.1\n")
    with pytest.warns(bd.DataWarning, match="yet its rates are taken to be for one person"):
        bd.life_table(tmp_path / "mx.csv", to=10)


def test_abridged_ages_may_be_their_lower_bounds():
    starts = pd.DataFrame({"age": [0, 1, 5, 10], "rate": [0.05, 0.003, 0.002, 0.02]})
    groups = starts.assign(age=["0", "1-4", "5-9", "10+"])
    for result in (
        lambda source: bd.life_table(source, ax="coale-demeny").ordinary(),
        lambda source: bd.project(source, source[["age"]].assign(count=100), 2),
        lambda source: bd.transition_probabilities(source, 5),
        bd.mean_stays,
    ):
        pd.testing.assert_frame_equal(result(starts).table(), result(groups).table())


def test_rates_that_are_rightly_high_are_not_questioned():
    ages = ["0 to <0.02", "0.02 to <1", "1-104", "105+"]
    assert at_birth(pd.DataFrame({"age": ages, "rate": [1.5, 0.02, 0.02, 6]})) > 40
    assert at_birth(bd.Scenario(THOUSANDS, scale={"dead": 0.001})) > 70


def test_the_rates_end_where_their_last_period_does():
    lives = enumerate([1, 2, 4, 7, 9, 11])
    rows = [(p, t, s) for p, end in lives for t, s in [(0, "alive"), (end, "dead")]]
    visits = bd.Histories(pd.DataFrame(rows, columns=["person", "time", "state"]), exact=["dead"])
    rates = bd.Rates(DYING, {"period": bd.Fixed(by="time")}, times=[0, 3, 12])
    early, late = 2 / 15, 4 / 19
    expected = -np.expm1(-3 * early) / early - np.exp(-3 * early) * np.expm1(-7 * late) / late
    assert at_birth(bd.classical(rates, visits), born=0, to=10) == pytest.approx(expected, 1e-4)
    walking = bd.Rates(DYING, {"period": bd.Walk("time")}, times=[0, 3, 12])
    fit = with_draws(bd.Model(walking, {"visits": visits}), draws=5)
    bd.life_table(fit, born=0, to=12)
    bd.life_table(bd.Scenario(fit, to=21), born=0, to=21)
    with pytest.warns(bd.DataWarning, match="rates end in 12"):
        bd.life_table(fit, born=0, to=13)


def test_every_function_takes_what_read_table_gives(tmp_path):
    (tmp_path / "mx.csv").write_text("age,2019\n0,0.01\n1-49,0.02\n")
    table = bd.read_table(tmp_path / "mx.csv", cells="rate")
    frame = pd.DataFrame({"age": ["0", "1-49"], "rate": [0.01, 0.02]})
    start = frame[:1].drop(columns="rate").assign(count=10)
    for result in (
        lambda source: bd.life_table(source, to=50).expectancy(),
        lambda source: bd.transition_probabilities(bd.Scenario(source, scale={"dead": 2}), 1),
        lambda source: bd.project(source, start, 2, time=2019),
        *(bd.mean_stays, bd.long_run, bd.rate_draws, bd.total_fertility),
        lambda source: bd.hazard_ratios(source, "age"),
    ):
        assert_allclose(values(result(table)), values(result(frame)))
