"""Wide tables, blocks of labels, matrices and waves give what the long table gives."""

import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.tables.read import read_table
from tests.support import DUTCH, MARITAL, dutch
from tests.tables.support import CLEAN, EXPECTED, cells

SERIES = CLEAN.set_index(["region", "time", "age"])["count"]
TWO = SERIES.unstack(["time", "age"])


def joined(form):
    return TWO.set_axis([form.format(*parts) for parts in TWO], axis=1).to_csv()


def once(frame, *columns):
    """Each label only on the first row of its block."""
    blank = {name: frame.duplicated(columns[: k + 1]) for k, name in enumerate(columns)}
    return frame.assign(**{name: frame[name].mask(rows, "") for name, rows in blank.items()})


BLOCKS = "Deaths\n,1998,,,1999,,\n,0,1-4,5+,0,1-4,5+\n" + TWO.to_csv(header=False)
LAYOUTS = {
    "years": (SERIES.unstack("time").to_csv(), {}),
    "ages": (SERIES.unstack("age").to_csv(), {}),
    "a total column": (SERIES.unstack("age").eval("Total = `0` + `1-4` + `5+`").to_csv(), {}),
    "notes at the side": (
        SERIES.unstack("time").assign(Notes="checked").to_csv(),
        {"across": "time"},
    ),
    "regions": (SERIES.unstack("region").to_csv(), {"across": "region"}),
    "blocks": (BLOCKS, {"across": ["time", "age"], "rows": "region"}),
    "from pandas": (TWO.to_csv(), {"across": ["time", "age"], "rows": "region"}),
    "joined": (joined("{} {} years"), {"across": "{time} {age}"}),
    "joined, age first": (joined("Aged {1} years {0}"), {"across": "{age} {time}"}),
    "written once": (once(CLEAN, "region", "time").to_csv(index=False), {}),
    "wide, written once": (
        once(SERIES.unstack("age").reset_index(), "region").to_csv(index=False),
        {},
    ),
}


@pytest.mark.parametrize("form", LAYOUTS)
def test_layouts(read, form):
    content, options = LAYOUTS[form]
    table = read(content, **options)
    assert (cells(table), table.doubts) == (EXPECTED, ())
    assert sorted(table.frame) == sorted(CLEAN)


def test_headings_on_rows_of_their_own(read):
    table = read("sex,age,1998,1999\nMen\n,0,1,2\n,1+,3,4\nWomen,,,\n,0,5,6\n,1+,7,8\n")
    assert cells(table, ["sex", "age", "time"])["Women", "0", "1999"] == 6 and len(table) == 8


def test_no_row_of_data_is_taken_for_a_title_or_a_footnote(read):
    assert len(read("region,Men,Women\nUpper,1,2\nLower,3,4\n", across="sex")) == 4
    assert len(read("state,previous\na,\na,b\nNew Town,\n")) == 3
    assert len(read("person,2001,2003\n\nann,a,b\n\nbob,a,b\n\ncy,a,\n")) == 5


def test_a_forgotten_label_and_a_meaningful_gap_are_not_filled():
    forgotten = CLEAN.assign(region=CLEAN["region"].mask(CLEAN.index == 6, ""))
    assert read_table(forgotten).labels("region", blank=True)[6] == ""
    assert read_table(forgotten, fill="region").labels("region")[6] == "007"
    arrivals = pd.DataFrame({"origin": ["a", "", "a", ""], "destination": ["dead", "a"] * 2})
    table = read_table(arrivals.assign(time=[0, 0, 1, 1], count=1))
    assert table.labels("origin", blank=True).tolist() == ["a", "", "a", ""]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (BLOCKS, {}, "column 1 has no name.* `across`"),
        (BLOCKS, {"across": "age", "rows": "region"}, 'repeats the header "0"'),
        (joined("{} {}"), {"across": "{time} to {age}"}, "no column of counts has a header like"),
        ("age,North East Men\n0,1\n", {"across": "{region} {sex}"}, "not split in just one way"),
        ("age,1998,1999\n0,1,few\n", {}, r'row 2 \(time 1999\): count "few" is not a number'),
        ("time,Undr 1,1-4,5+\n0,1,2,3\n", {}, '"Undr 1" has numbers, but is not like "age"'),
        ("age,Men,Women,Total\n0,1,n.d.,1\n", {"across": "sex"}, '"n.d." is not a number'),
        ("Deaths (thousands)\nage,count\n0,1.5\n", {}, 'says "thousands".* `scale`'),
        ("unit,age,count\nTHS_PER,0,1.5\n", {}, "`scale`"),
    ],
    ids=range(9),
)
def test_a_layout_that_needs_explaining(read, content, options, message):
    with pytest.raises(bd.InputError, match=message):
        read(content, **options)


def test_counts_in_thousands(read):
    assert read("In thousands\nage,count\n0,1.1\n1,4.35\n", scale=1000).counts().tolist() == [
        1100,
        4350,
    ]


def test_an_origin_destination_matrix(read):
    flows = pd.read_csv(DUTCH / "flows.csv")
    matrix = flows.pivot(index="origin", columns="destination", values="count")

    def rates(table):
        return bd.classical(MARITAL, bd.Registration(DUTCH / "stocks.csv", table, length=5)).rates()

    expected = bd.classical(MARITAL, dutch()).rates()
    stayers = matrix.fillna(0)
    stayers.loc["married", "married"] = 9000
    for table in (
        matrix,
        read(matrix.to_csv()),
        read(matrix.fillna(0).to_csv().replace("origin", "origin \\ destination").title()),
        read(
            matrix.to_csv(na_rep="-").replace("origin", ""),
            rows="origin",
            across="destination",
            zero="-",
        ),
        read(stayers.to_csv(), diagonal=False),
    ):
        pd.testing.assert_frame_equal(rates(table), expected)
    with pytest.raises(bd.InputError, match="diagonal = false"):
        rates(stayers)


def test_a_column_for_each_wave(read):
    states = bd.States(["well", "ill"], moves={"well": "ill"}, exits="dead")
    long = read(
        "person,time,state\n1,2001,well\n1,2003,ill\n1,2005,dead\n2,2001,well\n2,2005,well\n"
        "3,2001,well\n3,2003,dead\n"
    )
    wide = "id,sex,2001,2003,2005\n1,f,well,ill,dead\n2,m,well,,well\n3,f,well,dead,dead\n"
    named = (
        "sex,year1,health1,year2,health2,year3,health3\nf,2001,well,2003,ill,2005,dead\n"
        "m,2001,well,,,2005,well\nf,2001,well,2003,dead,,\n"
    )

    def visits(table):
        loaded = bd.Model(bd.Rates(states), {"d": bd.Histories(table)}).data["d"]._checked.visits
        return loaded.person.tolist(), loaded.time.tolist(), loaded.state.tolist()

    assert visits(read(wide, columns={"person": "id"})) == visits(long)
    columns = {"time": "year", "state": "health"}
    assert visits(read(named, across="{column}{wave}", columns=columns)) == visits(long)
    blocks = once(long.frame, "person")
    assert visits(blocks) == visits(long)


def test_a_wide_table_read_as_long_suggests_its_keys():
    wide = pd.DataFrame({f"{year} {sex}": [4, 2] for year in range(1998, 2003) for sex in "MF"})
    shown = str(read_table(wide.assign(age=["0", "1"])))
    assert 'across = "{time} {sex}"' in shown and "2002 F (" not in shown
    shown = str(read_table(pd.DataFrame({"Year": [1998, 1999], "Males": 4, "Females": 2})))
    assert '"Males", "Females" are counts' in shown and 'columns = { time = "Year" }' in shown
    assert "Hint" not in str(read_table(wide.assign(person=["ann", "bob"])))


def test_a_template_of_only_the_column_is_refused():
    people = pd.DataFrame({"person": [1, 2], "state": ["well", "ill"], "income": [3, 4]})
    with pytest.raises(bd.InputError, match="must name something beside"):
        bd.read_table(people, across="{column}")
    assert list(bd.read_table(people).frame) == ["person", "state", "income"]
