"""What a format states about its table is believed. All the numbers are invented."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bayesdemog as bd
from tests.tables.support import cells


@pytest.fixture
def px(read):
    def px(keywords, data, encoding="utf-8", **options):
        content = f'CHARSET="ANSI";\n{keywords}\nDATA=\n{data};\n'
        return read(content.encode(encoding), "t.px", **options)

    return px


SEXES = 'STUB="sex";VALUES("sex")="m","f";'


@pytest.mark.parametrize("unit", ["1000s", "1 000 persons", "thousands"])
def test_px_units(px, unit):
    assert px(f'{SEXES}UNITS="{unit}";', "25 26.5").counts().tolist() == [25_000, 26_500]
    assert px(f'{SEXES}UNITS="{unit}";', "25 26", scale=1000).counts().tolist() == [25_000, 26_000]


def test_px_title_in_thousands(px):
    keywords = f'{SEXES}TITLE="People; all (thousands)";'
    with pytest.raises(bd.InputError, match="Give a `scale`"):
        px(keywords, "25 26")
    assert px(keywords, "25 26", scale=1000).counts().sum() == 51_000


def test_px_units_of_each_content(px):
    keywords = (
        f'{SEXES}HEADING="what";CONTVARIABLE="what";VALUES("what")="People","Deaths","Rate (all)";'
        'UNITS="number";UNITS("People")="1000s";UNITS("Rate (all)")="per 1,000";'
    )

    def chosen(what, **options):
        return px(keywords, "2 20 10 3 60 20", where={"what": what}, **options)

    assert chosen("People").counts().tolist() == [2000, 3000]
    assert (chosen("Deaths").counts().tolist(), chosen("Deaths").doubts) == ([20, 60], ())
    assert 'cells = "rate"' in chosen("Rate (all)").doubts[0]
    assert "scale = 0.001" in chosen("Rate (all)", cells="rate").doubts[0]
    rates = chosen("Rate (all)", cells="rate", scale=0.001)
    assert (rates.numbers("rate").tolist(), rates.doubts) == ([0.01, 0.02], ())


AREAS = (
    'STUB="area";VALUES("area")="Land","North","n1","n2","South";'
    'CODES("area")="0","1","11","12","2";'
)


def test_px_elimination_and_hierarchies(px):
    declared = (
        'ELIMINATION("area")="Land";HIERARCHIES("area")="0","0":"1","1":"11","1":"12","0":"2";'
    )
    table = px(AREAS + declared, "100 60 45 15 40")
    assert (table.labels("area").tolist(), table.doubts) == (["n1", "n2", "South"], ())
    renamed = {"columns": {"state": "area"}, "values": {"area": {"Land": "Utopia"}}}
    assert px(AREAS + declared, '100 60 45 ".." 40', **renamed).labels("state").tolist() == [
        "n1",
        "n2",
        "South",
    ]
    upper = px(AREAS + declared, "100 60 45 15 40", where={"area": ["North", "South"]})
    assert (upper.counts().tolist(), upper.doubts) == ([60, 40], ())
    assert (
        "counted twice"
        in px(AREAS + declared, "100 60 45 15 40", where={"area": ["Land", "n1"]}).doubts[0]
    )
    subset = px(AREAS + 'ELIMINATION("area")="Land";', "900 1 2 3 4", sum_over="area")
    assert subset.counts() == [10] and "this total is 900" in subset.doubts[0]


@pytest.mark.parametrize(
    ("keywords", "starts", "length"),
    [
        ('TIMEVAL("t")=TLIST(A1, "2019"-"2021");', [2019, 2020, 2021], None),
        ('TIMEVAL("t")=TLIST(H1),"20192","20201","20202";', [2019.5, 2020, 2020.5], 0.5),
        (
            'VALUES("t")="20194","20201","20202";TIMEVAL("t")=TLIST(Q1, "20194-20202");',
            [2019.75, 2020, 2020.25],
            0.25,
        ),
        (
            'VALUES("t")="a","b","c";TIMEVAL("t")=TLIST(M1),"201912","202001","202002";',
            2020 + np.arange(-1, 2) / 12,
            1 / 12,
        ),
        (
            'TIMEVAL("t")=TLIST(W1, "200052"-"200102");',
            2001 + np.arange(-1, 2) * 7 / 365.25,
            7 / 365.25,
        ),
    ],
)
def test_px_time_scales(px, keywords, starts, length):
    table = px(f'HEADING="t";{keywords}', "1 2 3")
    assert table.numbers("time") == pytest.approx(starts, abs=1e-9)
    assert table.lengths == ((length,) if length else ())


def test_px_codepage_and_keys(px):
    keywords = (
        'CODEPAGE="windows-1250";STUB="city","sex";HEADING="time";VALUES("city")="Łódź","Plzeň";'
        'VALUES("sex")="men","women";CODES("sex")="1","2";VALUES("time")="2020","2021";'
        'KEYS("city")=VALUES;KEYS("sex")=CODES;'
    )
    table = px(keywords, '"Plzeň","1",5 ".."\n"Łódź","2",7 8', "cp1250")
    assert table.labels("city")[[0, -1]].tolist() == ["Łódź", "Plzeň"]
    assert_array_equal(table.counts(blank=True), [0, 0, 7, 8, 5, np.nan, 0, 0])
    with pytest.raises(bd.InputError, match='"3", which is no sex'):
        px(keywords, '"Plzeň","3",5 6', "cp1250")


def dataset(value, **more):
    """Like the standard's own sample: one metric with no index, and areas with children."""
    areas = {"index": ["w", "u", "a", "b", "c"], "child": {"w": ["u", "c"], "u": ["a", "b"]}}
    metric = {"label": {"p": "People"}, "unit": {"p": more.pop("unit", {"label": "persons"})}}
    dimension = {"what": {"category": metric}, "area": {"category": areas}}
    about = {"class": "dataset", "id": ["what", "area"], "size": [1, 5], "dimension": dimension}
    return json.dumps({**about, "value": value, **more})


@pytest.mark.parametrize(
    "unit", [{"multiplier": 3, "base": "person"}, {"label": "thousand persons"}]
)
def test_json_stat_units_and_children(read, unit):
    table = read(dataset([9, 5, 2, 3, 4], unit=unit), "t.json")
    assert cells(table, ["what", "area"]) == {
        ("People", k): n for k, n in zip("abc", (2000, 3000, 4000), strict=True)
    }


@pytest.mark.parametrize("status", [{"2": "-", "3": "c", "4": "p"}, [None, "", "-", "c", "p"]])
def test_json_stat_status(read, status):
    content = dataset([None, None, None, None, 4], status=status)
    assert_array_equal(read(content, "t.json").counts(blank=True), [0, np.nan, 4])
    table = read(content, "t.json", censored={"c": [1, 2]}, missing="-")
    assert_array_equal(table.ranges(), [[np.nan, 1, 4], [np.nan, 2, 4]])
    assert read(dataset([9, 5, 2, 3, 4], status="e"), "t.json").counts().sum() == 9


SDMX = {
    "codes": (
        "DATAFLOW,SEX,AGE,TIME_PERIOD,OBS_VALUE,OBS_STATUS,UNIT_MULT",
        "X:POP(1.0),{sex},Y10T14,2020-Q2,{value},{status},3",
    ),
    "both": (
        "STRUCTURE[;],STRUCTURE_ID,ACTION,SEX: Sex,AGE: Age,TIME_PERIOD: Time,OBS_VALUE: Value,"
        "OBS_STATUS: Status,UNIT_MULT: Multiplier",
        "dataflow,X:POP(1.0): People,I,{sex}: a name,Y10T14: 10 to 14,2020-Q2,"
        "{value},{status}: a name,3: Thousands",
    ),
    "names": (
        "STRUCTURE,STRUCTURE_ID,STRUCTURE_NAME,ACTION,SEX,Sex,AGE,Age,TIME_PERIOD,Time period,"
        "OBS_VALUE,Observation value,OBS_STATUS,Status,UNIT_MULT,Unit multiplier",
        "dataflow,X:POP(1.0),People,I,{sex},a name,Y10T14,10 to 14,2020-Q2,,"
        "{value},,{status},a name,3,Thousands",
    ),
}


@pytest.mark.parametrize("form", SDMX)
def test_sdmx_csv(read, form):
    header, row = SDMX[form]
    rows = [("_T", 9, "A"), ("F", 2.5, "E"), ("M", "", "Q")]
    content = "\n".join([header, *(row.format(sex=a, value=b, status=c) for a, b, c in rows)])
    table = read(content)
    assert table.frame.shape == (2, 4) and not table.doubts
    assert_array_equal(table.counts(blank=True), [2500, np.nan])
    assert (table.labels("age")[0], table.numbers("time")[0]) == ("10-14", 2020.25)
    assert read(content, censored={"Q": [0, 7]}).ranges()[1].tolist() == [2500, 7000]
    assert read(content, scale=1).counts(blank=True)[0] == 2.5


def test_sdmx_columns_can_still_be_named(read):
    content = "DATAFLOW,sex,TIME_PERIOD,OBS_VALUE\nX,F,2020,5\nX,T,2020,9\n"
    table = read(content, columns={"count": "OBS_VALUE"}, ignore="DATAFLOW", where={"sex": "T"})
    assert table.counts() == [9]


def test_eurostats_confidential_cells(read):
    content = "sex,geo\\TIME_PERIOD\t2020 \t2021 \nF,SI\t60 bep\t: @C\nM,SI\t: m\t75 p\n"
    assert_array_equal(read(content).counts(blank=True), [60, np.nan, np.nan, 75])


def test_the_mortality_databases_titles(read):
    def file(title, header="Year Age", row="1900 50"):
        return read(
            f"Utopia, {title}\n\n  {header}  Female Male Total\n  {row} 0.5 1.5 2.0\n"
        ).frame

    assert list(file("Deaths (period 1x1)")) == ["time", "age", "sex", "count"]
    assert list(file("Exposure to risk (cohort 1x1)")) == ["cohort", "age", "sex", "count"]
    assert file("Death rates (cohort 1x1)")["rate"].tolist() == [0.5, 1.5, 2]
    births = file("Births (1-year)", "Year", "1900")
    assert births.to_numpy().tolist() == [["1900", "Female", 0.5], ["1900", "Male", 1.5]]
    assert "count" not in file("Life expectancy at birth (period, 1x1)", "Year", "1900")


@pytest.mark.parametrize("unit", ["100 persons", "10 000 persons", "hundreds", "Tsd.", "in Mio."])
def test_a_unit_with_another_multiple_needs_a_scale(px, unit):
    with pytest.raises(bd.InputError, match="Give a `scale`"):
        px(f'{SEXES}UNITS="{unit}";', "25 26")
    assert px(f'{SEXES}UNITS="{unit}";', "25 26", scale=100).counts().tolist() == [2500, 2600]
    assert px(f'{SEXES}UNITS="persons aged 100 or more";', "25 26").counts().sum() == 51


@pytest.mark.parametrize("share", ["PC", "PT_POP", "Percentage"])
def test_a_column_of_units_that_holds_shares(read, share):
    content = f"UNIT_MEASURE,TIME_PERIOD,OBS_VALUE\nNR,2020-A1,900\n{share},2020-A1,4.5\n"
    assert f'its unit is "{share}"' in read(content).doubts[0]
    people = read(content, where={"UNIT_MEASURE": "NR"})
    assert (people.counts(), people.numbers("time"), people.doubts) == ([900], [2020], ())


def test_a_part_that_has_the_name_of_its_whole(px, read):
    labels = {"1": "Oslo", "11": "Oslo", "2": "Viken"}
    category = {"label": labels, "child": {"1": ["11"]}}
    cube = {"id": ["geo"], "size": [3], "dimension": {"geo": {"category": category}}}
    keywords = (
        'STUB="geo";VALUES("geo")="Oslo","Oslo","Viken";CODES("geo")="1","11","2";'
        'HIERARCHIES("geo")="1","1":"11";'
    )
    for table in (px(keywords, "7 7 9"), read(json.dumps(cube | {"value": [7, 7, 9]}), "t.json")):
        assert cells(table, ["geo"]) == {("Oslo (11)",): 7, ("Viken",): 9}


def test_timeval_gives_the_century_that_a_label_lacks(px):
    keywords = 'STUB="t";VALUES("t")="Jul. 20","Jan. 20";TIMEVAL("t")=TLIST(M1),"202007","202001";'
    assert px(keywords, "1 2").numbers("time").tolist() == [2020.5, 2020]
