"""Fragmenting, hidden moves, visits that depend on moves, and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.kinds.histories.support import complete_histories, rows

TRUTH = {("home", "away"): 0.1, ("away", "home"): 0.15}
PLACES = bd.States(["home", "away"])
CENSUSES = [6, 14, 22, 30]


def near(table, truth):
    """Each estimate is within 3.5 standard errors, and those are small."""
    assert_allclose(np.log(table["rate"] / truth) / (table["se"] / table["rate"]), 0, atol=3.5)
    assert (table["se"] / table["rate"]).max() < 0.15


@pytest.fixture(scope="module")
def moves():
    return complete_histories(np.random.default_rng(1), 4000, TRUTH, ["home"], 30.0)


@pytest.fixture(scope="module")
def complete(moves):
    return bd.Histories(moves, complete=True)


def test_complete_histories_give_occurrences_over_exposure(moves, complete):
    gaps = moves.assign(length=-moves["time"].diff(-1), to=moves["state"].shift(-1))[
        moves["person"].duplicated(keep="last")
    ]
    made = gaps[gaps["state"] != gaps["to"]].groupby("state").size()
    expected = (made / gaps.groupby("state")["length"].sum())[["home", "away"]]
    assert_allclose(bd.classical(PLACES, complete).rates()["rate"], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*is missed")
def test_the_markov_model_allows_for_returns_and_one_move_a_gap_does_not(complete):
    visits = complete.fragment(CENSUSES)
    near(bd.classical(PLACES, visits).rates(), list(TRUTH.values()))
    with pytest.warns(bd.DataWarning, match="4,000 stays had begun before"):
        visits.stays("home")
    stays = visits.stays("home", from_first=True)
    assert bd.classical(bd.States(exits="left"), stays, "mle").rates()["upper"][0] < 0.7 * 0.1
    curve = bd.classical(PLACES, visits, "npmle", state="home", from_first=True, resamples=0)
    at_14 = curve.table("survival").query("duration <= 14").iloc[-1]
    assert at_14["survival"] > np.exp(-0.1 * 14) + 0.1


def test_the_share_of_moves_hidden(moves, complete):
    def changes(frame):
        return (frame["person"].duplicated() & (frame["state"] != frame["state"].shift())).sum()

    visits = complete.fragment(CENSUSES)
    made, seen, share = bd.classical(PLACES, visits).table("hidden")["value"]
    assert seen == changes(visits.table.frame)
    assert share == pytest.approx(1 - seen / changes(moves), abs=0.03)
    assert made == pytest.approx(seen / (1 - share))
    assert bd.classical(PLACES, complete).table("hidden")["value"][2] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [(0, "a", 20), (2, "b", 22), (3, "b", 23), (8, "dead", 28)]),
        ({"exact": "dead"}, [(0, "a", 20), (2, "b", 22), (3, "b", 23), (5, "dead", 25)]),
    ],
)
def test_fragment_keeps_the_state_and_age_at_each_date(options, expected):
    moves = rows((1, 0, "a", 20), (1, 2, "b", 22), (1, 5, "dead", 25), extra=["age"])
    events = pd.DataFrame({"person": [1], "time": [2]})
    visits = bd.Histories(moves, complete=True, **options).fragment([-1, 3, 8, 12], events)
    assert list(map(tuple, visits.table.frame[["time", "state", "age"]].values)) == expected


def test_fragment_with_dates_and_without_the_first_row():
    moves = rows((1, "1950-01-01", "a"), (1, "1960-06-01", "b"), (1, "1970-01-01", "b"))
    complete = bd.Histories(moves, complete=True)
    frame = complete.fragment(["1954-05-10", "1962-03-07", "1975-02-20"], first=False).table.frame
    assert frame["time"].astype(str).tolist() == ["1954-05-10", "1962-03-07"]
    assert frame["state"].tolist() == ["a", "b"]
    with pytest.raises(bd.InputError, match="must be dates"):
        complete.fragment([1954])
    with pytest.raises(bd.InputError, match="complete=True"):
        bd.Histories(moves).fragment(["1954-05-10"])


@pytest.mark.parametrize("ratio", [1, 2])
def test_events_that_depend_on_having_moved(moves, complete, ratio):
    rng = np.random.default_rng(2)
    moved = moves[moves["state"] == "away"].groupby("person")["time"].min().reindex(range(4000))
    events = pd.DataFrame(
        {"person": rng.integers(4000, size=20000), "time": rng.gamma(2, 4, 20000)}
    )
    after = events["time"].to_numpy() > moved[events["person"]].to_numpy()
    result = complete.dependence(events[after | (rng.random(20000) < 1 / ratio)]).iloc[0]
    assert result["ratio"] == pytest.approx(ratio, rel=0.06)
    assert (result["p_value"] < 0.001) == (ratio != 1)
    assert result["at_a_move"] == 0


def test_visits_that_moves_bring_about_show_in_short_gaps(moves, complete):
    rng = np.random.default_rng(3)
    unrelated = pd.DataFrame({"person": range(4000), "time": rng.uniform(0, 30, 4000)})
    weddings = moves[moves["state"] == "away"].drop_duplicates("person").query("person % 8 == 0")
    trends = [
        bd.classical(PLACES, complete.fragment(CENSUSES, events)).table("gaps")["trend_z"][0]
        for events in (unrelated, weddings)
    ]
    assert abs(trends[0]) < 3 < trends[1]
    assert complete.dependence(weddings)["at_a_move"][0] == len(weddings)


MORTAL = bd.States(["a", "b"], exits="dead")
KNOWN = pd.DataFrame(MORTAL.pairs, columns=["origin", "destination"]).assign(
    rate=[0.2, 0.04, 0.3, 0.1]
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"exact": "dead"},
        {"exact": ["dead", "b"]},
        {"complete": True},
        {"exact": "dead", "misclassification": {"a": {"b": 0.1}, "b": {"a": 0.05}}, "initial": "a"},
        {"sets": {"alive": ["a", "b"]}},
    ],
)
def test_simulated_visits_give_back_their_rates(options):
    middle = "alive" if "sets" in options else "a"
    visits = rows(*((1, t, middle if t == 3 else "a", 3000) for t in range(7)), extra=["count"])
    model = bd.Model(bd.Rates(MORTAL), {"data": bd.Histories(visits, **options)})
    simulated = model.simulate(KNOWN, seed=1)["data"]
    assert simulated.table.frame["person"].nunique() == 3000
    assert ("alive" in set(simulated.table.frame["state"])) == ("sets" in options)
    near(bd.classical(MORTAL, simulated).rates(), KNOWN["rate"])


def test_simulated_visits_follow_rates_by_age():
    visits = rows(
        *((s, t, s, 37 + t, 3000) for s in "ab" for t in (0, 2, 5, 7)), extra=["age", "count"]
    )
    known = pd.concat([KNOWN.assign(age="0-39"), KNOWN.assign(age="40+", rate=KNOWN["rate"] * 2)])
    rates = bd.Rates(MORTAL, {"age": bd.Fixed(by="age")}, ages=[0, 40, np.inf])
    simulated = bd.Model(rates, {"data": bd.Histories(visits, exact="dead")}).simulate(
        known, seed=1
    )
    assert_allclose(simulated["data"].table.frame.eval("age - time"), 37)
    near(bd.classical(rates, simulated).rates(), np.outer(KNOWN["rate"], [1, 2]).ravel())


def test_simulated_transitions_give_back_their_rates():
    table = pd.DataFrame({"origin": ["a", "b"], "destination": ["a", "b"], "count": [10**7, 10**6]})
    model = bd.Model(bd.Rates(MORTAL), {"data": bd.Histories.from_counts(table, 3)})
    simulated = model.simulate(KNOWN, seed=1)["data"]
    assert simulated.table.frame.groupby("origin")["count"].sum().tolist() == [10**7, 10**6]
    near(bd.classical(MORTAL, simulated).rates(), KNOWN["rate"])
