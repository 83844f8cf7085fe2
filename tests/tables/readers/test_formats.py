"""Each format, and each way to save text, gives the clean table."""

import datetime
import gzip
import json
import unicodedata

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

import bayesdemog as bd
from bayesdemog.tables.read import read_table
from tests.tables.support import CLEAN, EXPECTED, cells

CSV = CLEAN.to_csv(index=False, lineterminator="\n")
COMMA = CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
ROWS = [list(CLEAN), *CLEAN.to_numpy().tolist()]
SAVED = {
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "windows": CSV.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CSV.replace("\n", "\r"),
    "gzip": gzip.compress(CSV.encode()),
    "decomposed": unicodedata.normalize("NFD", CSV),
    "decimal commas": COMMA,
    "thousands points": COMMA.replace("1234,5", "1.234,5").replace("31000,0", "31.000"),
    "thousands spaces": COMMA.replace("31000,0", "31\u202f000"),
    "thousands commas": CSV.replace("31000.0", '"31,000"'),
    "sep line": "sep=;\n" + COMMA,
    "spaces": CSV.replace(",", " , "),
    "space after a quote": CSV.replace("NA,", '"NA" ,'),
    "capitals": CSV.replace("time,age,count", "TIME,Age,Count"),
    "title and notes": f"Deaths, by age, 1998\nUnit:,people\n\n{CSV}\nSource: us, 2020\n1) Note\n",
    "footnote with no gap": CSV + "Counts are provisional,,,\n",
    "table of footnotes": CSV + "\nid,footnote\n1,Long form only\n",
    "blank rows": CSV.replace("\n", "\n,,,\n \n"),
    "blank columns": "".join(f",{line},\n" for line in CSV.splitlines()),
    "units": CSV.replace("count\n", "count\n,,(years),(persons)\n"),
    "row numbers": CLEAN.to_csv(),
    "protected zeros": CSV.replace("007", '"=""007"""'),
    "flags": CSV.replace(",20.0", ",20 p").replace(",40.0", ",40 be"),
    "last total of every column": CSV + f"Total,35973,5,{CLEAN['count'].sum()}\n",
    "last total": CSV + "Total,,,32959.5\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_text_as_it_is_saved(read, form):
    table = read(SAVED[form])
    assert (cells(table), table.doubts) == (EXPECTED, ())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV[:-9], "row 19: 2 cells, but the header in row 1 has 4"),
        (CSV[:-14], "row 19: 1 cell, but"),
        (CSV.replace("1234.5", "1234,5"), "row 2: 5 cells"),
        (CSV.replace("NA,1998,0", '"NA,1998,0'), "row 8: not valid CSV"),
        ("age;count\n0;1.234\n1;12\n", 'row 2: count "1.234" could be a fraction or thousands'),
        ("age\tcount\n0\t1,234\n1\t12\n", "could be a fraction or thousands"),
        ("age;count\n0;1,5\n1;2,5\n2;3.25\n", 'row 4: count "3.25" is not a number'),
        ("region,count\nМосква,1\n".encode("cp1251"), "row 2: .* Give its `encoding`"),
        (gzip.compress(CSV.encode())[:-20], "cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither text nor"),
        (b"PK\x03\x04 not really", "cannot be read as a spreadsheet"),
        (b"PAR1 not really", "cannot be read as Parquet"),
        ("<html><table>", "web page"),
        ('{"a": [1]}', "not a JSON-stat"),
        ("", "empty"),
        ("age,count\n", "no rows of data"),
    ],
    ids=lambda argument: argument if isinstance(argument, str) and "\n" not in argument else "",
)
def test_what_cannot_be_read_safely_is_named(read, content, message):
    with pytest.raises(bd.InputError, match=message):
        read(content)


def test_text_that_is_not_in_its_stated_encoding(read):
    with pytest.raises(bd.InputError, match="row 20: this is not utf-8"):
        read(CSV.encode() + b"\xe9,2000,0,1\n", encoding="utf-8")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("label", ["5 år", "0–4", "€", "Suðurnes", "Côte d’Ivoire"])
def test_a_short_file_keeps_its_accents(read, label, encoding):
    content = f"kind,count\n{label},188\n{label}s,38\n"
    assert read(content.encode(encoding)).labels("kind")[0] == label


@pytest.mark.parametrize("label", ["≥85", "Αθήνα", "東京"])
def test_valid_utf_8_is_never_taken_for_something_else(read, label):
    assert read(f"region;count\n{label};105\n").labels("region")[0] == label


def test_a_recipe_can_settle_what_is_ambiguous(read):
    assert read("age;count\n0;1.234\n", decimal=",").counts() == [1234]
    assert read("age;count\n0;1.234\n", decimal=".").counts() == [1.234]
    assert (
        read("city,count\nМосква,1\n".encode("cp1251"), encoding="cp1251").labels("city")
        == "Москва"
    )
    assert len(read("age,count\n9,9\nage,count\n0,1\n1,2\n2,3\n", header=3, last=5)) == 2
    assert "taken as a fraction" in read("age,count\n0,1.234\n1,2.345\n2,3.456\n3,987\n").doubts[0]


def test_workbooks(tmp_path):
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    new.active.append(["About these figures"])
    sheet, page = new.create_sheet("Deaths"), old.add_sheet("Deaths")
    for number, row in enumerate([["Deaths"], [], *ROWS, [], ["Source: us"]]):
        row = [int(cell) if cell in ("0", "1998", "1999") else cell for cell in row]
        sheet.append(row)
        for column, cell in enumerate(row):
            page.write(number, column, cell)
    new.save(tmp_path / "t.xlsx")
    old.save(tmp_path / "t.xls")
    assert cells(read_table(tmp_path / "t.xls")) == EXPECTED
    for chosen in ("Deaths", 2, None):
        assert cells(read_table(tmp_path / "t.xlsx", sheet=chosen)) == EXPECTED
    new.active.append(["Births", 12])
    new.save(tmp_path / "t.xlsx")
    with pytest.raises(bd.InputError, match='with `sheet`: "Sheet", "Deaths"'):
        read_table(tmp_path / "t.xlsx")
    sheet["C5"] = datetime.date(2024, 4, 1)
    new.save(tmp_path / "t.xlsx")
    with pytest.raises(bd.InputError, match=r"row 5: age .* is a date. A spreadsheet has"):
        read_table(tmp_path / "t.xlsx", sheet="Deaths")


def test_parquet_stata_and_spss_with_value_labels(tmp_path):
    names = dict(enumerate(CLEAN["region"].unique()))
    coded = CLEAN.assign(region=pd.factorize(CLEAN["region"])[0])
    CLEAN.to_parquet(tmp_path / "t.parquet")
    coded.to_stata(
        tmp_path / "t.dta", write_index=False, value_labels={"region": names}, version=118
    )
    pyreadstat.write_sav(coded, tmp_path / "t.sav", variable_value_labels={"region": names})
    for name in ("t.parquet", "t.dta", "t.sav"):
        assert cells(read_table(tmp_path / name)) == EXPECTED


def test_frames_series_and_arrays():
    series = CLEAN.set_index(["region", "time", "age"])["count"]
    array = series.to_xarray()
    forms = [series, array, array.rename(None), array.rename("deaths").to_dataset()]
    forms += [series.unstack("time"), series.unstack(["time", "age"]), CLEAN.astype("category")]
    forms += [CLEAN.convert_dtypes(), CLEAN.astype(str).rename(columns={"count": " COUNT "})]
    before = CLEAN.copy()
    for form in [CLEAN, *forms]:
        assert cells(read_table(form)) == EXPECTED
    assert CLEAN.equals(before)


PX = """CHARSET="ANSI";
LANGUAGE="sv"; LANGUAGES="sv","en";
TITLE="Döda; efter "
"ålder";
STUB="ålder"; STUB[en]="age";
HEADING="år"; HEADING[en]="year";
VALUES("ålder")="0 år","1-4 år",
"5+ år";
VALUES[en]("age")="0","1-4","5+";
VALUES("år")="1998","1999";
TIMEVAL("år")=TLIST(A1),"1998","1999";
DATA=
1.500 "-"
".." 4
5 6;
"""


def test_pc_axis(read, capsys):
    table = read(PX.encode("latin-1"), "t.px", columns={"age": "ålder"})
    found = cells(table, ["age", "time"])
    assert [found["0", "1998"], found["0", "1999"], found["5+", "1998"]] == [1.5, 0, 5]
    assert pd.isna(found["1-4", "1998"]) and capsys.readouterr() == ("", "")
    for content in (PX[:-4], PX.replace("5 6", "5"), PX[:150]):
        with pytest.raises(bd.InputError, match="cut short"):
            read(content, "t.px")


def test_json_stat_in_both_versions(read):
    dimension = {
        "geo": {
            "label": "region",
            "category": {"index": {"b": 1, "a": 0}, "label": {"b": "B", "a": "A"}},
        },
        "age": {"label": "Age class", "category": {"index": ["Y_LT1", "Y_GE1"]}},
    }
    about = {"id": ["geo", "age"], "size": [2, 2]}
    one = {"dataset": {"dimension": dimension | about, "value": [1, 2, None, 4]}}
    two = {"version": "2.0", "class": "dataset", "dimension": dimension, **about}
    for content in (one, two | {"value": {"0": 1, "1": 2, "3": 4}}):
        found = cells(read(json.dumps(content), "t.json"), ["region", "age"])
        assert pd.isna(found.pop(("B", "0")))
        assert found == {("A", "0"): 1, ("A", "1+"): 2, ("B", "1+"): 4}
    with pytest.raises(bd.InputError, match="4 cells, but it has 3 values"):
        read(json.dumps(two | {"value": [1, 2, 3]}), "t.json")


HMD = """Utopia, Deaths (period 1x1), \tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)

  Year          Age             Female            Male           Total
  1998           0              10.25           12.500           22.75
  1998           1+              3.00               .               .
"""


def test_the_human_mortality_databases_layout(read):
    found = cells(read(HMD, "Deaths_1x1.txt"), ["time", "age", "sex"])
    assert pd.isna(found.pop(("1998", "1+", "Male")))
    assert list(found.values()) == [10.25, 12.5, 3]
    with pytest.raises(bd.InputError, match="change of territory"):
        read(HMD.replace("1998           0", "1998+          0"), "Population.txt")


def test_eurostats_bulk_layout(read):
    content = (
        "sex,age,geo\\TIME_PERIOD\t2019 \t2020 \nF,Y_LT1,NA\t12 p\t: c\nF,Y_GE1,NA\t30 \t31 e\n"
    )
    found = cells(read(content, "t.tsv"), ["geo", "age", "time"])
    assert pd.isna(found.pop(("NA", "0", "2020")))
    assert found == {("NA", "0", "2019"): 12, ("NA", "1+", "2019"): 30, ("NA", "1+", "2020"): 31}
