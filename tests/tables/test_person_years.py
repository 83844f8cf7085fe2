"""Populations on 1 January or 31 December, read as the person-years between them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from tests.support import crossed

PEOPLE = crossed(area=["a", "b"], time=[2000, 2001, 2002]).assign(count=[10, 20, 40, 7, 8, 5])


def years(table, counted_at="year-end", **options):
    frame = bd.read_table(table, person_years=counted_at, **options).frame
    return frame.set_index(["area", "time"])["count"].to_dict()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from([1, 5]), st.booleans(), st.permutations(range(8)), st.integers(-9, 9))
def test_a_population_that_grows_evenly_gives_its_integral(length, at_end, order, growth):
    people = crossed(area=["a", "b"], time=2000 + length * np.arange(4))
    size, dates = people.area.map({"a": 500, "b": 900}), people.time + at_end - 2000
    people["count"] = size + growth * dates
    integral = length * size + growth * ((dates + length) ** 2 - dates**2) / 2
    opening = people.time < people.time.max()
    expected = integral[opening].set_axis(
        list(zip(people.area[opening], 2000 + dates[opening], strict=True))
    )
    found = years(people.iloc[order], "year-end" if at_end else "year-start")
    assert found == pytest.approx(expected.to_dict())


def test_a_covariate_stays_with_its_year():
    people = PEOPLE.assign(income=[1.5, 2.5, 3.5, 4.5, 5.5, 6.5])
    for counted_at in ("year-start", "year-end"):
        frame = bd.read_table(people, person_years=counted_at).frame
        assert len(frame) == len(frame.merge(people, on=["area", "time", "income"])) == 4


def test_missing_and_censored_populations_stay_so():
    people = PEOPLE.assign(count=[10, 20, "..", "few", 8, 5])
    table = bd.read_table(people, person_years="year-end", censored={"few": [0, 4]}, scale=10)
    np.testing.assert_array_equal(table.ranges(), [[150, np.nan, 40, 65], [150, np.nan, 60, 65]])


def test_a_row_that_is_absent_gets_a_warning_until_it_is_added():
    assert "add a row with count 0" in bd.read_table(PEOPLE[1:], person_years="year-end").doubts[0]
    assert ("a", 2001) not in years(PEOPLE[1:])
    mended = PEOPLE.assign(count=[0, *PEOPLE["count"][1:]])
    assert not bd.read_table(mended, person_years="year-end").doubts
    assert years(mended)["a", 2001] == 10


def test_dates_say_themselves_when_the_year_ends():
    dated = PEOPLE.assign(time=[f"31.12.{year}" for year in PEOPLE.time])
    with pytest.raises(bd.InputError, match='Give person_years = "year-start"'):
        years(dated)
    assert years(dated, "year-start") == years(PEOPLE)


def test_uneven_times_and_repeated_rows_are_refused():
    uneven = PEOPLE.replace({"time": {2002: 2005}})
    with pytest.raises(bd.InputError, match=r"evenly spaced.*`where`"):
        years(uneven)
    assert years(uneven, where={"time": [2000, 2001]}) == {("a", 2001): 15, ("b", 2001): 7.5}
    with pytest.raises(bd.InputError, match="repeats the cell"):
        years(pd.concat([PEOPLE, PEOPLE[:1]]))


def test_flows_need_a_population_on_both_sides_of_their_own_period():
    states, people = bd.States(exits=["dead"]), bd.read_table(PEOPLE, person_years="year-end")
    deaths = PEOPLE.assign(count=3)
    with pytest.raises(bd.InputError, match=r"no row for area a, time 2000\. .*`where`"):
        bd.classical(states, bd.Registration(flows=deaths, exposure=people))
    data = bd.Registration(flows=deaths, exposure=people, where={"time": {"from": 2001}})
    assert bd.classical(states, data).rates()["rate"].tolist() == [3 / 15, 3 / 30, 3 / 7.5, 3 / 6.5]
    with pytest.raises(bd.InputError, match="its periods have length 1"):
        bd.classical(states, bd.Registration(flows=data.flows, exposure=people, length=5))
