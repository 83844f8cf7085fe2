"""A panel whose time scale is age."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd

DYING = bd.States(exits=["dead"])
BY_AGE = bd.Rates(DYING, {"level": bd.Fixed(by="age")}, ages=[60, 70, 90])
LIVES = [(60, 64.5, "dead"), (62, 75, "dead"), (68, 80, "alive"), (71, 73, "dead")]
VISITS = pd.DataFrame(
    [row for k, (a, b, end) in enumerate(LIVES) for row in ((k, a, "alive"), (k, b, end))],
    columns=["person", "age", "state"],
)


@pytest.mark.parametrize("columns", [None, {"time": "age"}], ids=str)
def test_one_column_of_ages_gives_deaths_over_person_years_by_age(columns):
    rates = bd.classical(BY_AGE, bd.Histories(VISITS, exact=["dead"], columns=columns)).rates()
    np.testing.assert_allclose(rates["rate"], [1 / 14.5, 2 / 17], rtol=1e-5)


def test_ages_are_not_taken_for_calendar_time():
    rates = bd.Rates(DYING, {"level": bd.Fixed(by="time")}, times=[60, 70, 90])
    with pytest.raises(bd.InputError, match="time"):
        bd.Model(rates, {"d": bd.Histories(VISITS, exact=["dead"])})


def test_a_column_that_may_be_the_time_is_pointed_out():
    visits = VISITS.assign(year=VISITS["age"] + 1940)
    with pytest.warns(bd.DataWarning, match='If "year" is the time'):
        bd.Model(BY_AGE, {"d": bd.Histories(visits, exact=["dead"])})
    for time in ("year", "age"):
        data = bd.Histories(visits, exact=["dead"], columns={"time": time})
        assert not bd.Model(BY_AGE, {"d": data})._bound.warnings


def test_simulated_visits_and_stays_keep_to_the_ages():
    data = bd.Histories(VISITS, exact=["dead"])
    truth = pd.DataFrame({"origin": ["alive"], "destination": "dead", "rate": 0.2})
    made = bd.Model(bd.Rates(DYING), {"d": data}).simulate(truth, seed=1)["d"].table.frame
    assert "time" not in made
    assert made.groupby("person")["age"].first().tolist() == [60, 62, 68, 71]
    stays = data.stays("alive", from_first=True).table.frame
    assert stays["end_lower"].tolist() == [64.5, 75, 80, 73]


def test_complete_histories_are_fragmented_at_ages():
    frame = bd.Histories(VISITS, complete=True).fragment([72], first=False).table.frame
    assert frame[["person", "age"]].to_numpy().tolist() == [[0, 72], [1, 72], [2, 72], [3, 72]]
