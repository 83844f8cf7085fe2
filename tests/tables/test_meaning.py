"""Labels, totals and gaps: nobody is counted twice, and nobody is lost in silence."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.tables.read import read_table
from tests.support import crossed
from tests.tables.support import CLEAN, EXPECTED, cells, with_total

DYING = bd.States(exits="dead")


def register(flows, exposure, terms=None, **options):
    data = bd.Registration(flows=flows, exposure=exposure, **options)
    return bd.Model(bd.Rates(DYING, terms), {"data": data})


@pytest.mark.parametrize(("region", "age"), [("Total", "All ages"), ("All", "0+"), ("T", "TOTAL")])
def test_totals_on_two_axes(region, age):
    table = read_table(with_total(with_total(CLEAN, "region", region), "age", age))
    assert (cells(table), table.doubts) == (EXPECTED, ())


def test_a_total_may_be_the_data_or_hide_under_a_name():
    both = with_total(CLEAN, "region", "Total")
    assert read_table(both, where={"region": "total"}).counts().sum() == CLEAN["count"].sum()
    assert not read_table(both, where={"region": {"not": "NA"}}).doubts
    assert "its parts add up to" in read_table(both[both["region"] != "NA"]).doubts[0]
    with pytest.raises(bd.InputError, match='region "Utopia" is the sum of the others'):
        read_table(with_total(CLEAN, "region", "Utopia"))
    assert len(read_table(CLEAN.replace("NA", "All Saints"))) == len(CLEAN)


def test_only_an_age_group_that_others_make_up_is_left_out(read):
    assert read("age,count\n0-4,9\n0,4\n1-4,5\n5+,1\n").labels("age").tolist() == ["0", "1-4", "5+"]
    of_which = read("age,count\n0-4,9\n0,4\n5+,1\n")
    with pytest.raises(bd.InputError, match="overlaps"):
        register(of_which, of_which)


def test_an_open_group_starts_where_the_others_end(read):
    assert read("age,count\n80-84,1\nOver 85,2\n").labels("age")[1] == "85+"
    assert read("age,count\n81-85,1\nOver 85,2\n").labels("age")[1] == "86+"
    with pytest.raises(bd.InputError, match="does not say where it starts"):
        read("age,count\nOver 85,2\n")


@pytest.mark.parametrize("label", ["05-Sep", "Oct-14", "2024-05-09", "1/4/2024"])
def test_an_age_group_that_became_a_date(read, label):
    with pytest.raises(bd.InputError, match=r"row 3: .* A spreadsheet has probably"):
        read(f"age,count\n0,1\n{label},2\n")


def test_values_rename_and_merge():
    values = {"region": {"007": "x", "na": "x"}, "age": {"0-4": {"to": 4}}}
    found = cells(read_table(CLEAN, values=values, where={"time": 1998, "region": "x"}))
    assert found == {("x", "1998", "0-4"): 1234.5 + 20 + 43 + 44, ("x", "1998", "5+"): 31000 + 45}
    gap = CLEAN.assign(count=CLEAN["count"].mask(CLEAN.index == 0))
    assert np.isnan(read_table(gap, sum_over="region").counts(blank=True)).sum() == 1
    model = register(CLEAN, CLEAN, values={"region": {"all": ["007", "NA", "Åland"]}})
    assert model.data["data"]._checked.moves.sum() == CLEAN["count"].sum()


@pytest.mark.parametrize(
    ("table", "values", "message"),
    [
        (CLEAN, {"region": {"Aland": "x"}}, 'values: no region is "Aland". Did you mean "Åland"'),
        (with_total(CLEAN, "age", "0+"), {"age": {"0+": {"from": 0}}}, "count people twice"),
        (with_total(CLEAN, "region", "Total"), {"region": {"x": ["Total", "NA"]}}, "twice"),
        (pd.concat([CLEAN, CLEAN[:1]]), {"region": {"007": "NA"}}, "repeats the cell"),
    ],
)
def test_values_cannot_hide_a_fault(table, values, message):
    with pytest.raises(bd.InputError, match=message):
        read_table(table, values=values)


def test_periods_and_dates(read):
    table = read("time,count\n2001-2006,1\n2006-2011,2\n")
    assert register(table, table).data["data"]._checked.length == 5
    with pytest.raises(bd.InputError, match=r"periods have length 5, but .* length 1"):
        register(table, table, length=1)

    def times(*labels, **options):
        return (
            read_table(pd.DataFrame({"time": labels, "count": 1}), **options)
            .numbers("time")
            .tolist()
        )

    assert times("2019/20", "2020/21") == times("1 January 2019", "Jan 1, 2020") == [2019, 2020]
    assert times("31.12.2018", "30.06.2019") == times("2019-01", "2019-07") == [2019, 2019.5]
    assert times("01/07/2019", dates="day-first") == times("7/1/19", dates="%m/%d/%y") == [2019.5]
    for labels, message in [
        (["01/07/2019"], "day or the month first"),
        (["13/07/2019", "07/13/2020"], "is not a date"),
        (["13/07/19"], "no century"),
        (["2001-06", "2006-11"], "months or spans of years"),
        (["2001-2005", "2001"], "overlap or differ"),
        (["2001-2005", "2003-2007"], "overlap or differ"),
    ]:
        with pytest.raises(bd.InputError, match=message):
            times(*labels)


@pytest.mark.parametrize("mark", ["..", ":", "x", ""])
def test_a_missing_flow_is_not_zero_but_a_row_left_out_is(read, mark):
    people = crossed(time=[0, 1, 2]).assign(count=100)
    with pytest.warns(bd.DataWarning, match="row 3: .* not zero.* 1 group"):
        model = register(read(f"time,count\n0,5\n1,{mark}\n2,7\n"), people)
    assert model.data["data"]._checked.people.sum() == 200
    flows = crossed(age=[0, 1]).assign(count=5)
    assert "1 cell with no row, taken as zero" in repr(register(flows[:1], flows))


def test_a_dash_must_be_explained(read):
    with pytest.raises(bd.InputError, match="could mean zero or missing"):
        read("age,count\n0,1\n1,-\n")
    assert read("age,count\n0,1\n1,-\n", zero="-").counts().tolist() == [1, 0]
    assert np.isnan(read("age,count\n0,1\n1,-9\n", missing=-9).counts(blank=True)[1])


def test_a_stock_left_out_is_unobserved():
    stocks = crossed(time=[0, 1, 2], state=["a", "b"]).assign(count=50).drop(index=3)
    with pytest.warns(bd.DataWarning, match='no count of "b" for time 1'):
        model = bd.Model(bd.Rates(bd.States(["a", "b"])), {"data": bd.Stocks(stocks)})
    assert model.data["data"]._cohorts.lengths.tolist() == [2]
    source = bd.Source(stocks, measures="population", cv=0.1)
    model = bd.Model(bd.Rates(bd.States(["a", "b"])), {"data": bd.Account({"census": source})})
    assert "1 cell with no row or no count, and so unobserved" in repr(model)


def test_an_unknown_age_or_state_is_reported(read):
    people = read("age,count\n0,60\n1+,30\nNot stated,10\n")
    with pytest.warns(bd.DataWarning, match='row 4: 1 row with age "Not stated".* 10, or 10%'):
        assert register(people, people)._bound.warnings
    moves = crossed(state=["a", "b", "Unknown"], previous=["a", "b"]).assign(count=5)
    with pytest.warns(bd.DataWarning, match='2 rows with state "Unknown" left out. They count 10'):
        bd.Model(bd.Rates(bd.States(["a", "b"])), {"data": bd.LastMove(moves, window=5)})
    named = bd.Model(
        bd.Rates(bd.States(["a", "b", "unknown"])), {"data": bd.LastMove(moves, window=5)}
    )
    assert named.data["data"]._checked.people.sum() == 30


def test_spellings_follow_the_model_and_each_other():
    flows = crossed(SEX=["MALE", "FEMALE"], Destination=["Dead"]).assign(count=[1, 2])
    people = crossed(Sex=["Female", "Male"]).assign(count=[20, 40])
    model = register(flows, people, {"men": bd.Fixed(where={"sex": "male"})})
    arranged = model.data["data"]._checked
    assert arranged.groups["sex"].tolist() == [
        "FEMALE",
        "male",
    ] and arranged.moves.ravel().tolist() == [2, 1]
    assert 'column "SEX" is read as "sex"' in repr(model)
    mixed = crossed(age=[0, 1], type=["aa", "b"]).assign(count=1).replace({"type": {"b": "B"}})
    mixed.loc[2, "type"] = "AA"
    with pytest.warns(bd.DataWarning, match='"AA" is taken to be "aa"'):
        register(mixed, mixed)


def test_merged_states_and_compositions_are_read_like_the_rest(tmp_path):
    (tmp_path / "s.csv").write_text("state,time,count\nA,0,60\nREST,0,40\nA,1,50\nRest,1,50\n")
    (tmp_path / "c.csv").write_text("A,B,C\n0.06,0.03,0.01\n")
    (tmp_path / "model.toml").write_text(
        'composition = { file = "c.csv", across = "state", scale = 1000 }\n'
        'merged.counts.rest = ["b", "c"]\nstates.names = ["a", "b", "c"]\n'
        'data.counts = { kind = "stocks", table = "s.csv" }'
    )
    model = bd.read_recipe(tmp_path)
    assert model.data["counts"]._cohorts.counts.tolist() == [[60, 40], [50, 50]]
    assert cells(model.composition["counts"], ["state"]) == {("a",): 60, ("b",): 30, ("c",): 10}


def test_a_column_that_only_describes_a_row_divides_nobody():
    moves = crossed(sex=["f", "m"], state=["a", "b"], previous=["a", "b"])
    moves["count"] = [90, 10, 20, 80, 70, 5, 6, 60]
    more = moves.assign(name=moves["state"] + "-land", share=moves["count"] / 341)
    one, other = (
        bd.classical(bd.States(["a", "b"]), bd.LastMove(table, window=5)).rates()
        for table in (moves, more)
    )
    pd.testing.assert_frame_equal(one, other)
