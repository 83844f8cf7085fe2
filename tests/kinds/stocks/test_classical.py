import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import bayesdemog as bd
from tests.kinds.stocks.tables import (
    MARITAL,
    STANDARD,
    TWO,
    US,
    generator,
    linear_life_table,
    rate_table,
    stocks,
    with_standard,
)

MORTAL = bd.States(["a", "b"], exits=["dead"])
FERTILE = bd.States(["a", "b"], exits=["dead"], births=True)


def step(q, length, projection):
    eye, half = np.eye(len(q)), q * length / 2
    return np.linalg.solve(eye - half, eye + half) if projection == "linear" else expm(q * length)


def test_the_hierarchical_closed_form():
    states = bd.States(["a", "b"], moves={"a": "b"}, exits=["dead"])
    (m12, m1, m2), before, after = (0.08, 0.01, 0.02), np.array([700, 300]), np.array([420, 500])
    (years1, years2), (fall1, fall2) = 5 * (before + after) / 2, before - after
    k1 = np.roots(
        [
            fall1**2 + fall1 * fall2,
            -years1 * (m1 * (2 * fall1 + fall2) + years2 * m2 * m12),
            (years1 * m1) ** 2,
        ]
    )
    assert (k1 > 0).all()
    k2 = (fall1 * k1.max() - years1 * m1) / (years1 * m12)
    data = bd.Stocks(stocks(states, [before, after], [0, 5]))
    found = bd.classical(with_standard(states, [m12, m1, m2]), data, "rsa")
    assert found.table("attraction")["k"].tolist() == pytest.approx([k1.max(), k2], rel=1e-8)


@given(st.integers(1, 999), st.integers(1, 999), st.floats(0.001, 0.3), st.floats(0.001, 0.3))
def test_the_two_way_closed_form(before, after, m12, m21):
    out, back = (before + after) * m12, (2000 - before - after) * m21
    z = (before - after + np.sqrt((before - after) ** 2 + 4 * out * back)) / (2 * out)
    data = bd.Stocks(stocks(TWO, [[before, 1000 - before], [after, 1000 - after]], [0, 2]))
    found = bd.classical(with_standard(TWO, [m12, m21]), data, "rsa")
    assert found.rates()["rate"].tolist() == pytest.approx([m12 * z, m21 / z], rel=1e-6)


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from(["linear", "exponential"]))
def test_rsa_recovers_attractions_with_fertility_and_mortality(seed, projection):
    rng = np.random.default_rng(seed)
    standard, fertility = rng.uniform(0.01, 0.08, 4), rng.uniform(0.01, 0.04, 2)
    k, opening = np.exp(rng.normal(0, 0.3, 2)), rng.uniform(1e3, 1e4, 2)
    rates = standard * [k[1] / k[0], 1 / k[0], k[0] / k[1], 1 / k[1]]
    q = generator(FERTILE, rates)[:2, :2] + np.diag(fertility * k)
    data = bd.Stocks(stocks(FERTILE, [opening, opening @ step(q, 5, projection)], [0, 5]))
    births = pd.DataFrame({"destination": ["a", "b"], "rate": fertility})
    spec = with_standard(
        FERTILE, standard, fertility=bd.Offset(births, per="destination", on="births")
    )
    found = bd.classical(spec, data, "rsa", projection=projection)
    assert found.table("attraction")["k"].tolist() == pytest.approx(k, rel=1e-6)
    assert found.rates()["rate"].tolist() == pytest.approx([*rates, *(fertility * k)], rel=1e-6)


@pytest.mark.parametrize("projection", ["linear", "exponential"])
def test_known_vital_rates_are_scaled_together(projection):
    standard = np.array([0.05, 0.01, 0.03, 0.04])
    rates, opening = standard * [1.5, 1.1, 1 / 1.5, 1.1], np.array([600, 400])
    closing = opening @ step(generator(MORTAL, rates), 5, projection)[:2, :2]
    data = bd.Stocks(stocks(MORTAL, [opening, closing], [0, 5]))
    for spec, options in (
        (with_standard(MORTAL, standard), {"vital": "known"}),
        (with_standard(MORTAL, standard, k=bd.Attraction(on="moves")), {}),
    ):
        found = bd.classical(spec, data, "rsa", projection=projection, **options)
        assert found.rates()["rate"].tolist() == pytest.approx(rates, rel=1e-7)


@pytest.mark.parametrize("options", [{"total": "given"}, {"sampling": "independent"}])
def test_shares_alone_leave_mortality_at_the_standard(options):
    standard = np.array([0.05, 0.01, 0.03, 0.04])
    rates, opening = standard * [1.5, 1, 1 / 1.5, 1], np.array([600, 400])
    closing = 3 * opening @ expm(generator(MORTAL, rates) * 5)[:2, :2]
    data = bd.Stocks(stocks(MORTAL, [opening, closing], [0, 5]), **options)
    found = bd.classical(with_standard(MORTAL, standard), data, "rsa-exponential")
    assert found.rates()["rate"].tolist() == pytest.approx(rates, rel=1e-7)


@pytest.mark.parametrize("sampling", ["same", "independent"])
def test_the_dead_may_be_counted(sampling):
    standard = np.array([0.05, 0.01, 0.03, 0.04])
    rates, opening = standard * [1.5, 1 / 1.2, 1 / 1.5, 1 / 1.8], np.array([600, 400, 50])
    closing = opening @ expm(generator(MORTAL, rates) * 5)
    data = bd.Stocks(stocks(MORTAL, [opening, closing], [0, 5]), sampling=sampling)
    found = bd.classical(with_standard(MORTAL, standard), data, "rsa-exponential")
    assert found.rates()["rate"].tolist() == pytest.approx(rates, rel=1e-7)


@pytest.mark.parametrize("projection", ["linear", "exponential"])
def test_ipf_keeps_the_odds_ratio_and_meets_the_stocks(projection):
    data, standard = bd.Stocks(stocks(TWO, [[600, 400], [450, 550]], [0, 3])), [0.1, 0.05]
    found = bd.classical(with_standard(TWO, standard), data, "ipf", projection=projection)
    before, after = (
        step(generator(TWO, rates), 3, projection) for rates in (standard, found.rates()["rate"])
    )
    assert [600, 400] @ after == pytest.approx([450, 550])
    assert np.prod(np.diag(after)) / (after[0, 1] * after[1, 0]) == pytest.approx(
        np.prod(np.diag(before)) / (before[0, 1] * before[1, 0])
    )


@pytest.mark.parametrize("method", ["rsa", "ipf"])
def test_the_true_standard_is_handed_back(method):
    states = bd.States(["a", "b"], exits=["dead", "gone"], births=True)
    standard, opening = np.array([0.05, 0.01, 0.02, 0.03, 0.04, 0.01]), np.array([600, 400])
    q = generator(states, standard)[:2, :2] + np.diag([0.02, 0.03])
    data = bd.Stocks(stocks(states, [opening, opening @ step(q, 5, "linear")], [0, 5]))
    births = pd.DataFrame({"destination": ["a", "b"], "rate": [0.02, 0.03]})
    spec = with_standard(
        states, standard, fertility=bd.Offset(births, per="destination", on="births")
    )
    assert bd.classical(spec, data, method).rates()["rate"].tolist() == pytest.approx(
        [*standard, 0.02, 0.03]
    )


@pytest.mark.parametrize("method", ["rsa", "ipf"])
@pytest.mark.parametrize("factors", [(0.7, 0.7), (0.7, 1.4), (1.4, 1.4)])
def test_the_published_errors_for_a_scaled_standard(method, factors):
    # The paper's errors for first marriage come from deaths, which these stocks do not have.
    truth = pd.read_csv(US / "published.csv")
    rate = truth["rate_1995"] * np.where(truth["destination"] == "married", *factors)
    standard = bd.Offset(truth[["age", "origin", "destination"]].assign(rate=rate))
    found = bd.classical(bd.Rates(MARITAL, {"standard": standard}), linear_life_table(), method)
    errors = np.abs(found.rates()["rate"] / truth["rate_1995"] - 1).to_numpy().reshape(-1, 3)
    published = pd.read_csv(US / "published-errors.csv").set_index(
        ["marriage_factor", "divorce_factor"]
    )
    assert errors[:-1, 1:].mean(axis=0) == pytest.approx(
        published.loc[factors, method].to_numpy()[1:], abs=0.002
    )
    assert errors[:, 0].max() < 0.005


def test_a_state_that_nobody_leaves_or_enters():
    spec = with_standard(MARITAL, STANDARD)
    data = bd.Stocks(stocks(MARITAL, [[100, 0, 0], [80, 20, 0], [80, 15, 5]]))
    rates = bd.classical(spec, data, "rsa").rates()["rate"]
    assert rates[:4].tolist() == pytest.approx([20 / 90, 0, np.nan, 0], abs=1e-7, nan_ok=True)


@pytest.mark.parametrize("method", ["rsa", "rsa-exponential", "ipf"])
def test_no_solution_gives_no_numbers(method):
    # Within their error these counts are possible, but taken as they stand they are not.
    spec = with_standard(MARITAL, STANDARD)
    counts = [[500, 400, 100], [510, 390, 100], [450, 440, 110]]
    with pytest.raises(bd.InputError, match="did not converge for the stock at time 1"):
        bd.classical(spec, bd.Stocks(stocks(MARITAL, counts[:2]), cv=0.05), method)
    with pytest.warns(bd.DataWarning, match="did not converge for the stock at time 1"):
        rates = bd.classical(spec, bd.Stocks(stocks(MARITAL, counts), cv=0.05), method).rates()
    assert rates["rate"].isna().tolist() == [True] * 3 + [False] * 3


def test_a_standard_is_needed_for_every_move(tmp_path):
    data = bd.Stocks(stocks(MARITAL, [[500, 400, 100], [450, 440, 110]]))
    with pytest.raises(bd.InputError, match=r"There is no standard.*not identified"):
        bd.classical(MARITAL, data, "rsa")
    rate_table(MARITAL, STANDARD)[:2].to_csv(tmp_path / "standard.csv", index=False)
    for on in (None, {"origin": "single"}):
        spec = bd.Rates(MARITAL, {"standard": bd.Offset(tmp_path / "standard.csv", on=on)})
        with pytest.raises(bd.InputError, match=r"standard.csv: no row gives .*divorced → married"):
            bd.classical(spec, data, "rsa")


@pytest.mark.parametrize("method", ["rsa", "rsa-exponential"])
def test_an_estimate_replays_its_stocks(method):
    model = bd.read_recipe(US)
    data = model.data["cohort"]
    replayed = data.scenario(bd.classical(model.rates, data, method))
    assert replayed["count"].tolist() == pytest.approx(pd.read_csv(US / "stocks.csv")["count"])


def test_a_scenario_scales_the_rates_step_by_step():
    standard, closing = np.array([0.05, 0.01, 0.03, 0.04]), np.array([500, 450])
    data = bd.Stocks(stocks(MORTAL, [[600, 400], closing], [2000, 2005]))
    spec = with_standard(MORTAL, standard)
    estimate = bd.classical(spec, data, "rsa-exponential")
    for source, rates in ((spec, standard), (estimate, estimate.rates()["rate"].to_numpy())):
        found, expected = data.scenario(source, {"b": [2, 0.5]}, to=[2007, 2010]), [closing]
        for k, length in ((2, 2), (0.5, 3)):
            q = generator(MORTAL, rates * [k, 1, 1 / k, 1 / k])
            expected.append(expected[-1] @ expm(q * length)[:2, :2])
        assert found["time"].tolist() == [2005, 2005, 2007, 2007, 2010, 2010]
        assert found["count"].tolist() == pytest.approx(np.ravel(expected))


def test_a_scenario_ages_its_cohorts():
    table = pd.DataFrame({"state": list("abab"), "age": [20, 20, 21, 21], "time": [0, 0, 1, 1]})
    standard = pd.concat(
        [rate_table(TWO, [rate, 1e-12]).assign(age=age) for age, rate in ((20, 0.5), (21, 0.1))]
    )
    spec = bd.Rates(TWO, {"standard": bd.Offset(standard)})
    found = bd.Stocks(table.assign(count=100)).scenario(spec, to=4)
    assert found["age"].tolist() == ["21", "21", "24", "24"]
    assert found["count"][2] == pytest.approx(100 * np.exp(-0.3))


@pytest.mark.parametrize(
    ("attraction", "to", "message"),
    [
        ({"c": 2}, None, 'cannot be "c"'),
        ({"a": 0}, None, "must be above zero"),
        ({"a": [1, 2]}, 5, "one for each of 1 step"),
        ({}, 1, "after the table's last, 1"),
    ],
)
def test_bad_scenarios(attraction, to, message):
    data = bd.Stocks(stocks(TWO, [[600, 400], [500, 500]]))
    with pytest.raises(bd.InputError, match=message):
        data.scenario(with_standard(TWO, [0.1, 0.1]), attraction, to=to)
