"""Tables whose ages nest in each other's groups."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesdemog as bd
from tests.kinds.censored import DYING, table_of
from tests.support import crossed

GROUPED = pd.DataFrame({"age": ["20-24", "25-29"], "count": [10, 20]})
SINGLE = pd.DataFrame({"age": range(20, 30), "count": 1000})


def rates(flows, exposure, states=DYING):
    return bd.classical(states, bd.Registration(flows=flows, exposure=exposure)).rates()


def test_single_ages_of_exposure_are_summed_into_the_events_groups():
    found = rates(GROUPED, SINGLE)
    assert found[["age", "rate"]].to_numpy().tolist() == [["20-24", 0.002], ["25-29", 0.004]]
    model = bd.Model(bd.Rates(DYING), {"d": bd.Registration(flows=GROUPED, exposure=SINGLE)})
    assert "10 rows summed into the ages of the flows table" in repr(model)


def test_single_ages_of_events_are_summed_too_and_their_ranges_add():
    flows = table_of([(20, 4), (23, (1, 2)), (27, 20)], "age")
    data = bd.Registration(flows=flows, exposure=GROUPED.assign(count=5000)).validate(DYING)
    assert [end[:, 0].tolist() for end in data._checked.censoring.bounds()] == [[5, 20], [6, 20]]


def test_single_ages_of_stocks_make_one_cohort():
    estimate = bd.classical(DYING, bd.Registration(SINGLE, GROUPED, length=1))
    np.testing.assert_allclose(estimate.rates()["rate"], -np.log([0.998, 0.996]))


@given(st.sets(st.integers(1, 11), max_size=5), st.sets(st.integers(1, 11), max_size=5))
def test_each_year_may_have_its_own_groups_and_an_open_one(first, second):
    states = bd.States(["a", "b"])
    years = crossed(time=[2000, 2001], state=["a", "b"], age=range(13))
    years["count"] = np.arange(100, 100 + len(years))
    rows, expected = [], {}
    for time, breaks in ((2000, sorted({0, *first})), (2001, sorted({0, *second}))):
        for lower, upper in zip(breaks, [*breaks[1:], 99], strict=True):
            age = f"{lower}+" if upper == 99 else f"{lower}-{upper - 1}"
            rows.append((time, age, "a", "b", 7))
            inside = years.query(f"time == {time} and state == 'a' and {lower} <= age < {upper}")
            expected[time, lower] = 7 / inside["count"].sum()
    flows = pd.DataFrame(rows, columns=["time", "age", "origin", "destination", "count"])
    found = rates(flows, years, states).query("origin == 'a'")["rate"]
    np.testing.assert_allclose(found, list(expected.values()))


@pytest.mark.parametrize("lacking", [20, 22, 24])
def test_a_group_that_lacks_an_age_is_refused_until_it_has_a_row(lacking):
    with pytest.raises(bd.InputError, match=f'group "20-24", but no row has age {lacking}'):
        rates(GROUPED, SINGLE[SINGLE["age"] != lacking])
    nobody = SINGLE.assign(count=1000 * (SINGLE["age"] != lacking))
    assert rates(GROUPED, nobody)["rate"].tolist() == [0.0025, 0.004]


def test_a_missing_part_leaves_its_group_unobserved():
    with pytest.warns(bd.DataWarning, match="1 group with a missing count left out"):
        found = rates(GROUPED, SINGLE.assign(count=[np.nan] + [1000] * 9))
    assert found["rate"].tolist() == [0.004]


def test_a_repeated_part_is_not_counted_twice():
    with pytest.raises(bd.InputError, match="repeats"):
        rates(GROUPED, pd.concat([SINGLE, SINGLE[:1]], ignore_index=True))


def test_groups_that_cross_are_refused():
    with pytest.raises(bd.InputError, match="has no row for age 20-24"):
        rates(GROUPED, pd.DataFrame({"age": ["18-22", "23-27", "28-32"], "count": 1000}))
