"""Projections against closed forms and simulated people."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import brentq

import bayesdemog as bd
from tests.demography.support import by_age, live, rate_table, values
from tests.demography.test_quantities import ILLNESS, Q
from tests.support import ROOT, crossed


def test_chance_has_the_moments_of_a_sum_of_multinomials():
    people, p = np.array([300, 40]), expm(6 * Q)[:2, :2]
    start = {"well": 300, "ill": 40}
    assert_allclose(values(bd.project(rate_table(ILLNESS), start, 2, length=3))[-2:], people @ p)
    run = bd.project(rate_table(ILLNESS), start, 2, length=3, chance=True, seed=1)
    draws, variance = run.where(time=6).draws.values[0], people @ (p * (1 - p))
    assert (np.abs(draws.mean(axis=0) - people @ p) < 4 * np.sqrt(variance / len(draws))).all()
    assert_allclose(draws.var(axis=0), variance, rtol=4 * np.sqrt(2 / len(draws)))
    again = bd.project(rate_table(ILLNESS), start, 2, length=3, chance=True, seed=1)
    assert (draws % 1 == 0).all() and run.draws.equals(again.draws)


def test_births_deaths_and_arrivals_without_ages():
    b, mu, arriving, size, t = 0.05, 0.02, 30, 1000, 20
    rates = pd.DataFrame(
        {
            "component": ["dead", "births", "immigration"],
            "origin": ["alive", "", ""],
            "destination": ["dead", "alive", "alive"],
            "rate": [mu, b, arriving],
        }
    )
    growth = np.exp((b - mu) * t)
    closing = size * growth + arriving * (growth - 1) / (b - mu)
    assert values(bd.project(rates, size, t))[-1] == pytest.approx(closing, rel=1e-4)
    plain = bd.project(rates, size, t, births=False, arrivals=False)
    assert values(plain)[-1] == pytest.approx(size * np.exp(-mu * t))
    # Kendall's variance of a linear birth and death process.
    draws = bd.project(rates, size, t, arrivals=False, chance=True, seed=2).draws[0, :, -1]
    variance = size * (b + mu) / (b - mu) * growth * (growth - 1)
    assert float(draws.var()) == pytest.approx(variance, rel=4 * np.sqrt(2 / len(draws)))


def test_age_groups_follow_simulated_people():
    rates = [{move: rate * factor for move, rate in ILLNESS.items()} for factor in (0.1, 1, 0.3)]
    table = by_age(dict(zip(["0-4", "5-9", "10+"], rates, strict=True)))
    start = crossed(age=["0-4", "5-9", "10-14", "15+"], state=["well", "ill"]).assign(count=1500)
    rng, closing = np.random.default_rng(3), []
    for row in start.itertuples():
        for age in 5 * (row.Index // 2) + rng.uniform(0, 5, row.count):
            edges = np.clip([0, 5, 10, 99], age, age + 5)
            *_, (state, _, _, _) = live(rng, row.state, edges, rates)
            closing.append((start["age"].iloc[min(row.Index + 2, 7)], state))
    counted = pd.Series(closing).value_counts()
    for cell, mean in values(bd.project(table, start, 1).where(time=5), "age", "state").items():
        assert abs(counted.get(cell, 0) - mean) <= 4 * np.sqrt(mean)


def test_two_sexes_settle_to_lotkas_growth_and_age_structure():
    mu, girls, boys = 0.01, 0.07, 0.08
    rates = pd.DataFrame(
        {
            "component": ["dead", "births", "births"],
            "sex": ["", "female", "male"],
            "age": ["", "20-39", "20-39"],
            "rate": [mu, girls, boys],
        }
    )
    start = crossed(sex=["female", "male"], age=["0-19", "20-39", "40+"]).assign(count=100)
    run = bd.project(rates, start, 3, length=500, mothers={"sex": "female"})
    people = values(run, "time", "sex", "age")
    k = brentq(lambda k: girls * (np.exp(-20 * k) - np.exp(-40 * k)) / k - 1, 1e-4, 1)
    assert np.log(people[1500].sum() / people[1000].sum()) / 500 == pytest.approx(k - mu, abs=1e-5)
    assert_allclose(people[1500]["male"] / people[1500]["female"], boys / girls, rtol=1e-3)
    assert people[1500]["female"]["40+"] / people[1500]["female"].sum() == pytest.approx(
        np.exp(-40 * k), rel=1e-3
    )
    with pytest.raises(bd.InputError, match="who bears the children"):
        bd.project(rates, start)


def test_children_start_in_their_mothers_state_unless_the_rates_say_otherwise():
    moves = rate_table({("a", "b"): 0, ("b", "a"): 0}, component="moves")
    start = {"a": 100, "b": 10}
    births = rate_table({("", "a"): 0.02, ("", "b"): 0.05}, component="births")
    closing = values(bd.project(pd.concat([moves, births]), start))[-2:]
    assert_allclose(closing, [100 * np.exp(0.2), 10 * np.exp(0.5)], rtol=1e-4)
    away = rate_table({("", "b"): 0.02}, component="births", mother_state="a")
    assert_allclose(values(bd.project(pd.concat([moves, away]), start))[-2:], [100, 30])


def test_arrivals_join_at_their_own_ages():
    rates = pd.DataFrame(
        {
            "component": ["dead", "immigration"],
            "origin": ["alive", ""],
            "destination": ["dead", "alive"],
            "age": ["", "20-24"],
            "rate": [0, 100],
        }
    )
    start = pd.DataFrame({"age": ["15-19"], "count": [7]})
    closing = values(bd.project(rates, start, 2).where(time=10), "age")
    # Each five years bring 500, half of whom have a 25th birthday within them.
    assert_allclose(closing, [0, 250, 507, 250])


def test_an_accounts_own_rates_lead_back_to_its_closing_population():
    fit = bd.load(ROOT / "tests" / "fixtures" / "format-1-account.nc")
    people = fit.account().query("series == 'population'")
    start = people.query("time == 2000")
    run = bd.project(fit, start, 1, columns={"count": "mean"}).where(time=2001).sum("age")
    assert run.table()["mean"][0] == pytest.approx(
        people.query("time == 2001")["mean"].sum(), rel=0.005
    )


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        ({"sex": "f", "count": [5]}, {}, 'start needs an "age" column'),
        ({"age": ["0+"], "count": 5}, {}, 'differ by "sex", which the start lacks'),
        ({"sex": "f", "age": ["0+"], "count": 5}, {}, "Split that group"),
        ({"sex": "x", "age": ["0-4"], "count": 5}, {}, "no rates for sex x"),
        ({"sex": "f", "age": ["0-4", "3-9"], "count": 5}, {}, "overlaps another"),
        ({"sex": "f", "age": ["0-4"], "count": -5}, {}, 'row 0: count "-5" is negative'),
        ({"sex": "f", "age": ["0-4"], "count": 0.5}, {"chance": True}, "is a fraction"),
        ({"sex": "f", "age": "0-4", "time": [1, 2], "count": 5}, {}, "is a second date"),
    ],
)
def test_a_start_that_does_not_suit_the_rates_is_refused(start, options, message):
    rates = crossed(sex=["f", "m"], age=["0-4", "5+"]).assign(rate=0.1)
    with pytest.raises(bd.InputError, match=message):
        bd.project(rates, pd.DataFrame(start), **options)


def test_a_state_called_total_is_projected_like_any_other():
    rates = pd.DataFrame({"origin": ["none", "partial"], "destination": ["partial", "total"]})
    rates = rates.assign(component="moves", rate=0.1)
    start = pd.DataFrame({"state": ["none", "partial", "total"], "count": [60, 40, 100]})
    later = bd.project(rates, start, 1).table()
    assert later["value"][:3].tolist() == [60, 40, 100]
    assert later["value"][3:].sum() == pytest.approx(200)
