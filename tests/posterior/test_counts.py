"""An account's counts as quantities, against sums of the raw draws."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog._utils import recording
from bayesdemog._utils.draws import in_batches
from bayesdemog._utils.lazy import is_lazy
from bayesdemog.posterior.forecast import Forecast
from tests.accounts import AGES, AREAS, DATES, drawn_account, raw

OLD = AGES - 1  # where the open group starts


@pytest.fixture(scope="module")
def fit():
    return drawn_account("origin-destination")


@pytest.fixture(scope="module")
def forecast(fit):
    with pytest.warns(bd.DataWarning, match="This fit"):
        return fit.forecast(DATES[-1] + 2, seed=3)


def shaped(quantity, *shape):
    return quantity.draws.values.reshape(*quantity.draws.shape[:2], *shape)


@given(st.sets(st.integers(1, OLD), max_size=3))
def test_any_age_groups_are_sums_within_each_draw(fit, inner):
    starts = [0, *sorted(inner)]
    found = fit.counts("population", ["state", "age", "time"], ages=starts)
    expected = np.add.reduceat(raw(fit, "population").sum(axis=3), starts, axis=3)
    np.testing.assert_array_equal(shaped(found, *expected.shape[2:]), expected)
    assert found.labels["age"].iloc[-1] == f"{starts[-1]}+"


def test_ratios_shares_growth_and_the_chance_of_decline(fit):
    people = raw(fit, "population")
    young, working, old = np.moveaxis(np.add.reduceat(people.sum(axis=(2, 3)), [0, 1, 4], 2), 2, 0)
    groups = fit.counts("population", "time", ages=[0, 1, 4])
    dependency = groups.ratio("age", against="1-3").sum("age")
    np.testing.assert_allclose(dependency.draws, (young + old) / working)
    lower = np.quantile(old / (young + working + old), 0.025, axis=(0, 1))
    np.testing.assert_allclose(groups.share("age").where(age="4+").table()["lower"], lower)

    areas, totals = fit.counts("population", "state"), people.sum(axis=(3, 4))
    growth = totals[..., 1:] / totals[..., :1] - 1
    np.testing.assert_allclose(shaped(areas.ratio("time") - 1, len(AREAS), -1), growth)
    chances = areas.difference("time").probability(below=0)
    assert chances["probability"].between(0.05, 0.95).any()
    np.testing.assert_allclose(chances["probability"], (growth < 0).mean(axis=(0, 1)).ravel())


def test_flows_are_chosen_regrouped_and_combined(fit):
    dead = raw(fit, "dead").sum(axis=5)
    some = fit.counts("dead", "time", ages=[1, 3], where={"sex": "male", "age": {"from": 1}})
    assert some.labels["age"].unique().tolist() == ["1-2", "3+"] and "sex" not in some.labels
    expected = np.add.reduceat(dead[:, :, :, 1].sum(axis=2), [1, 3], axis=2)
    np.testing.assert_array_equal(shaped(some, 2, -1), expected)
    increase = fit.counts("births", "time") - fit.counts("dead", "time")
    born = raw(fit, "births").sum(axis=(2, 3))
    np.testing.assert_array_equal(increase.draws, born - dead.sum(axis=(2, 3, 4)))
    assert list(fit.counts("moves", "state").labels) == ["origin", "destination"]
    assert list(fit.counts("dead", ages=[0, 2]).labels) == ["state", "sex", "age", "time"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"series": "deaths"}, 'no series "deaths".*"dead"'),
        ({"series": "births", "ages": [0, 2]}, 'does not divide "births" by "age"'),
        ({"series": "moves", "where": {"state": AREAS[0]}}, 'does not divide "moves" by "state"'),
        ({"series": "dead", "ages": [0, 1.5]}, 'inside the account\'s group "1".*Use 1 or 2'),
        ({"series": "dead", "ages": [0, OLD + 1]}, f"Use {OLD}\\."),
        ({"series": "dead", "ages": [1, 3]}, "Add 0, or leave the younger out"),
        ({"series": "dead", "ages": [3, 1]}, "rising lower bounds"),
        ({"series": "dead", "where": {"age": "1-3"}}, "matches no cell"),
        ({"series": "dead", "where": "male"}, "where must map"),
    ],
)
def test_refusals(fit, arguments, message):
    with pytest.raises(bd.InputError, match=message):
        fit.counts(**arguments)


def test_a_probability_needs_draws_and_a_bound(fit):
    total = fit.counts("population", "time")
    first = raw(fit, "population")[..., 0].sum(axis=(2, 3, 4))
    low, high = np.sort(first, axis=None)[[3, -4]]
    found = total.probability(above=low, below=high)["probability"][0]
    assert found == ((first > low) & (first < high)).mean()
    assert (0 * total / (0 * total)).probability(above=0)["probability"].isna().all()
    for bounds in ({}, {"above": 1, "below": 0}):
        with pytest.raises(bd.InputError, match="above"):
            total.probability(**bounds)
    with pytest.raises(bd.InputError, match="no draws"):
        bd.mean_stays(pd.DataFrame({"rate": [0.1]})).probability(above=1)


def test_a_forecasts_counts_go_on_from_the_fit_and_add_up(fit, forecast):
    people = forecast.counts("population", "time").draws.values
    np.testing.assert_array_equal(people[..., 0], raw(fit, "population")[..., -1].sum((2, 3, 4)))
    born, dead, left = (forecast.counts(name, "time") for name in ("births", "dead", "emigration"))
    np.testing.assert_array_equal(np.diff(people), (born - dead - left).draws)


@pytest.mark.filterwarnings("ignore:This fit")
def test_a_saved_forecast_comes_back_equal(forecast, tmp_path):
    forecast.save(tmp_path / "forecast.nc")
    again = bd.load(tmp_path / "forecast.nc")
    for name in ("population", "moves"):
        before, after = (each.counts(name, ages=[0, 2]).draws for each in (forecast, again))
        assert before.identical(after) and before.std("draw").any()


def test_results_of_an_approximate_fit_say_so(fit, tmp_path):
    settings = fit.settings | {"sampler": "laplace", "check": {}}
    rough = bd.Fit(fit.model, fit._sample.groups, settings)
    shares = rough.counts("population", "state").share("state")
    years = bd.life_table(rough, emigration=False).expectancy()
    for quantity in (100 * shares, years):
        assert "approximate (Laplace)" in repr(quantity)
    shares.to_csv(tmp_path / "shares.csv")
    assert pd.read_csv(tmp_path / "shares.csv")["approximate"].all()
    assert "approximate" not in repr(fit.counts("population", "state"))


def test_futures_and_rates_that_go_to_disk_give_the_same_results(monkeypatch):
    def results():
        future = Forecast(drawn_account("pool"), DATES[-1] + 2, 3)
        life = bd.life_table(future, emigration=False, where={"sex": "male"})
        on_disk = is_lazy(future._outlooks["land"].account.args[-1]["land__dead"])
        return on_disk, future.counts("moves_in").draws, life.expectancy().draws

    in_memory = results()
    monkeypatch.setattr(recording, "MOST_IN_MEMORY", 500)
    on_disk = results()
    assert on_disk[0] and not in_memory[0]
    for first, second in zip(in_memory[1:], on_disk[1:], strict=True):
        np.testing.assert_array_equal(first, second)


def test_a_huge_account_is_forecast_a_chain_at_a_time_from_each_draws_own_end(monkeypatch):
    monkeypatch.setattr("bayesdemog.kinds.account.simulation.forecast.MOST_AT_ONCE", 1)
    monkeypatch.setattr(
        "bayesdemog.kinds.account.simulation.forecast.in_batches",
        lambda draws, _: in_batches(draws, 500_000),
    )
    fit = drawn_account("net")
    first = Forecast(fit, DATES[-1] + 1, 3).counts("population").where(time=DATES[-1])
    np.testing.assert_array_equal(shaped(first, 4, 2, AGES), raw(fit, "population")[..., -1])
