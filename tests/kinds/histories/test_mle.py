"""Maximum likelihood with no tuning, and honest standard errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog.estimation.optimiser import maximize
from tests.kinds.histories.support import (
    BOTH_WAYS,
    EVERY_MOVE,
    complete_histories,
    heart,
    rows,
    two_clinics,
)

pytestmark = pytest.mark.filterwarnings("error")
DEATH = bd.States(exits="dead")


def by_age(visits, **options):
    rates = bd.Rates(BOTH_WAYS, {"age": bd.Fixed(x="age")}, **options)
    return bd.classical(rates, bd.Histories(visits, exact="dead")).rates()


def test_days_give_the_same_rates_as_years():
    years = heart()
    days = years.assign(time=years["time"] * 365.25, age=years["age"] * 365.25)
    figures = ["rate", "se"]
    assert_allclose(by_age(days, unit="day")[figures] * 365.25, by_age(years)[figures], rtol=1e-4)
    with pytest.warns(bd.DataWarning, match=r'look like days.*unit="day"'):
        assert_allclose(by_age(days)[figures] * 365.25, by_age(years)[figures], rtol=1e-4)


def test_a_level_in_which_one_move_never_happens():
    visits = two_clinics()
    spared = visits["clinic"] == "north"
    rates = bd.Rates(BOTH_WAYS, {"clinic": bd.Fixed(by="clinic")})
    with pytest.warns(bd.DataWarning, match=r"no interval.*mild → well \(clinic north\)"):
        table = bd.classical(rates, bd.Histories(visits, exact="dead")).rates()
    with pytest.warns(bd.DataWarning, match='no interval for the rate of "mild → dead"'):
        south = bd.classical(BOTH_WAYS, bd.Histories(visits[~spared], exact="dead")).rates()
    assert_allclose(
        table.query("clinic == 'south'")[["rate", "se"]], south[["rate", "se"]], 1e-3, 1e-6
    )
    north = table.query("clinic == 'north'").set_index(["origin", "destination"])
    assert north.loc[("mild", "well"), "rate"] < 1e-6
    assert north.loc[("mild", "well"), ["se", "lower", "upper"]].isna().all()
    assert north.loc[("well", "mild"), "se"] > 0


def test_every_move_and_every_mistake_is_named_as_unidentified():
    with pytest.warns(bd.DataWarning) as caught:
        bd.classical(EVERY_MOVE, bd.Histories(heart(), exact="dead", misclassification=True))
    assert "cannot identify this model" in str(caught[0].message)


@pytest.mark.parametrize("people", [1e3, 1e8])
def test_a_ridge_gets_no_interval(people):
    """With one origin and one length, a rate and its return cannot be told apart."""
    table = pd.DataFrame({"origin": "a", "destination": ["a", "b"], "count": [0.7, 0.3]})
    data = bd.Histories.from_counts(table.assign(count=table["count"] * people), 5)
    with pytest.warns(bd.DataWarning) as caught:
        rates = bd.classical(bd.States(["a", "b"]), data).rates()
    assert rates["se"].isna().all()
    assert any('cannot identify "a → b", "b → a"' in str(warning.message) for warning in caught)


def test_a_ridge_that_the_terms_pin_down_is_no_ridge():
    table = pd.DataFrame({"origin": "a", "destination": ["a", "b"], "count": [700, 300]})
    known = pd.DataFrame({"origin": ["b"], "destination": ["a"], "rate": [0.1]})
    rates = bd.Rates(bd.States(["a", "b"]), {"known": bd.Offset(known, on="a")})
    rate, se = (
        bd.classical(rates, bd.Histories.from_counts(table, 5)).rates()[["rate", "se"]].iloc[0]
    )
    assert rate / (rate + 0.1) * -np.expm1(-5 * (rate + 0.1)) == pytest.approx(0.3)
    assert 0 < se < 0.01


def test_survey_weights_get_the_sandwich():
    rng = np.random.default_rng(1)
    lived, weight = rng.exponential(5, 300), rng.lognormal(5, 1, 300)
    visits = rows(
        *((k, t, s, weight[k]) for k in range(300) for t, s in ((0, "alive"), (lived[k], "dead"))),
        extra=["weight"],
    )
    table = bd.classical(DEATH, bd.Histories(visits, exact="dead", weights="weight")).rates()
    rate = weight.sum() / (weight @ lived)
    se = rate * np.linalg.norm(weight * (1 - rate * lived)) / weight.sum()
    assert_allclose(table[["rate", "se"]].iloc[0], [rate, se], rtol=1e-5)


def test_a_smooth_term_follows_a_curve_in_age():
    def hazard(age):
        return np.exp(-3.5 + ((age - 25) / 18) ** 2)

    rng, ages = np.random.default_rng(2), np.arange(0, 61, 3)
    total = np.append(0, np.cumsum(3 * hazard(ages[:-1] + 1.5)))
    start = rng.uniform(0, 50, 6000)
    dies = np.interp(np.interp(start, ages, total) + rng.exponential(size=6000), total, ages)
    first = pd.DataFrame({"person": range(6000), "time": 0, "age": start, "state": "alive"})
    last = first.assign(time=10, age=start + 10, state=np.where(dies < start + 10, "dead", "alive"))
    rates = bd.Rates(DEATH, {"age": bd.Smooth("age")}, ages=ages)
    table = bd.classical(rates, bd.Histories(pd.concat([first, last]))).rates()
    errors = np.log(table["rate"] / hazard(ages[:-1] + 1.5))
    assert np.abs(errors / (table["se"] / table["rate"])).max() < 3.5
    assert np.abs(errors[3:-3]).max() < 0.2


def test_an_offset_gives_a_standardised_ratio():
    visits = rows((1, 0, "alive"), (1, 4, "dead"), (2, 0, "alive"), (2, 6, "alive"))
    known = pd.DataFrame({"origin": ["alive"], "destination": ["dead"], "rate": [0.02]})
    rates = bd.Rates(DEATH, {"known": bd.Offset(known), "ratio": bd.Fixed()})
    effects = bd.classical(rates, bd.Histories(visits, exact="dead")).table("effects")
    assert_allclose(effects[["effect", "se"]].iloc[0], [np.log(5), 1], rtol=1e-4)


def test_the_effects_state_the_centre_at_which_the_level_holds():
    visits = rows((1, 0, "alive"), (1, 4, "dead"), (2, 0, "alive"), (2, 10, "dead"))
    data = bd.Histories(visits.assign(dose=[1.0, 1.0, 4.0, 4.0]), exact="dead")
    estimate = bd.classical(bd.Rates(DEATH, {"slope": bd.Fixed(x="dose")}), data)
    level, slope = (estimate.table("effects").set_index("term").loc[k] for k in ("level", "slope"))
    logs = level["effect"] + slope["effect"] * (np.array([1, 4]) - slope["centred_at"])
    assert_allclose(np.exp(logs), [1 / 4, 1 / 10], rtol=1e-4)


def test_the_climb_steps_off_a_saddle():
    def saddle(x):
        return -(x[0] ** 2) - (x[1] ** 2 - 1) ** 2, np.array([-2, -4 * (x[1] ** 2 - 1)]) * x

    optimum = maximize(saddle, np.array([1.0, 0.0]))
    assert optimum.converged
    assert_allclose(np.abs(optimum.point), [0, 1], atol=1e-5)
    assert_allclose(optimum.curvatures, [2, 8], rtol=1e-4)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    truth = {("a", "b"): 0.2, ("a", "dead"): 0.03, ("b", "a"): 0.3, ("b", "dead"): 0.1}
    rng, covered = np.random.default_rng(3), []
    for _ in range(300):
        moves = complete_histories(rng, 400, truth, ["a", "b"], 10.0)
        visits = bd.Histories(moves, exact="dead", complete=True).fragment([1, 3, 4, 7, 10])
        table = bd.classical(bd.States(["a", "b"], exits="dead"), visits).rates()
        covered.append(
            (table["lower"] < list(truth.values())) & (table["upper"] > list(truth.values()))
        )
    print("coverage", np.mean(covered, axis=0))
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=3 * np.sqrt(0.95 * 0.05 / 300))
