"""Input that people have to hand, and that needs no editing."""

import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars
import pytest

import bayesdemog as bd
from bayesdemog.io.csv_output import write_data
from tests.support import crossed
from tests.tables.support import CLEAN, EXPECTED, cells

DYING, MOVING = bd.States(exits="dead"), bd.States(["a", "b"], {"a": ["b"]})


def ages(*labels, **options):
    return (
        bd.read_table(pd.DataFrame({"age": labels, "count": 1}), **options).labels("age").tolist()
    )


def test_ages_as_lower_bounds():
    assert ages(0, 1, 5, 10) == ["0", "1-4", "5-9", "10+"]
    assert ages(15, 20, 25) == ["15-19", "20-24", "25-29"]
    assert ages("70", "75", "80+") == ["70-74", "75-79", "80+"]
    assert ages(0, 5, 10, 15, where={"age": [5, 10]}) == ["5-9", "10-14"]
    assert ages(0, 5, 10, 15, values={"age": {"10+": {"from": 10}}}) == ["0-4", "5-9", "10+"]
    deaths = pd.DataFrame({"age": [0, 1, 5, 10], "count": [4, 3, 2, 9]})
    data = bd.Registration(flows=deaths, exposure=deaths.assign(count=100))
    rates = bd.classical(DYING, data).rates()
    assert dict(zip(rates["age"], rates["rate"], strict=True)) == pytest.approx(
        {"0": 0.04, "1-4": 0.03, "5-9": 0.02, "10+": 0.09}
    )


def test_single_ages_stay_single():
    assert ages(55, 70, 80) == ["55", "70", "80"]
    assert ages(3, 17, 45, 80) == ["3", "17", "45", "80"]
    assert ages(*range(31), where={"age": [10, 20, 30]}) == ["10", "20", "30"]
    cohort = pd.DataFrame({"time": [2000, 2005, 2010], "age": [20, 25, 30], "count": 9})
    assert bd.read_table(cohort).labels("age").tolist() == ["20", "25", "30"]


def test_ages_cut_by_pandas():
    assert ages(*pd.cut([10, 60], [-1, 49, np.inf])) == ["0-49", "50+"]
    assert ages(*pd.cut([10, 60], [0, 50, np.inf], right=False)) == ["0-49", "50+"]
    table = bd.read_table(pd.DataFrame({"age": pd.cut([3, 7], [0, 5, 10]), "count": 1}))
    assert table.labels("age").tolist() == ["1-5", "6-10"] and "right=False" in table.doubts[0]


def panel(times):
    """Seventy people at each of three times, of whom ten move in each gap."""
    rows = [(p, t, "ab"[p < 10 * k]) for p in range(70) for k, t in enumerate(times)]
    return pd.DataFrame(rows, columns=["person", "time", "state"])


def rate_in(table, unit="year"):
    with warnings.catch_warnings(action="error", category=bd.DataWarning):
        return bd.classical(bd.Rates(MOVING, unit=unit), bd.Histories(table)).rates()["rate"].item()


IN_A_GAP = -np.log(110 / 130)


@pytest.mark.parametrize(("unit", "gap"), [("day", 100), ("year", 100 / 365.25)])
def test_timedeltas_are_read_in_the_rates_unit(unit, gap):
    visits = panel(pd.to_timedelta([0, 100, 200], unit="D"))
    assert rate_in(visits, unit) == pytest.approx(IN_A_GAP / gap, rel=1e-3)


@pytest.mark.parametrize(
    ("times", "style", "gap"),
    [
        ([202007, 202101, 202107], "%Y%m", 0.5),
        ([20200715, 20210115, 20210715], "%Y%m%d", 0.5),
        ([20204, 20211, 20212], "%Y%q", 0.25),
        ([202052, 202053, 202101], "%G%V", 7 / 365.25),
        ([2020.04, 2020.10, 2021.04], "%Y.%m", 0.5),
        ([2020.4, 2021.1, 2021.2], "%Y.%q", 0.25),
    ],
)
def test_packed_times_are_questioned_and_the_advice_works(times, style, gap):
    with pytest.raises((bd.InputError, bd.DataWarning), match=f'dates = "{style}"'):
        rate_in(panel(times))
    assert rate_in(bd.read_table(panel(times), dates=style)) == pytest.approx(
        IN_A_GAP / gap, rel=0.01
    )


def test_packed_times_in_every_kind_of_data():
    counts = crossed(time=[202012, 202101], state=["a", "b"]).assign(count=50)
    flows = crossed(time=[202012, 202101], origin=["a"], destination=["b"]).assign(count=5)
    entries = [
        bd.Registration(flows=flows, exposure=counts),
        bd.Stocks(counts),
        bd.Account({"census": bd.Source(counts, measures="population", cv=0.1)}),
        bd.LastMove(counts.assign(previous="a"), window=1),
        bd.Histories.from_counts(flows, length=1),
    ]
    for entry in entries:
        with pytest.raises(bd.InputError, match=r'look like months.*dates = "%Y%m"'):
            bd.Model(bd.Rates(MOVING), {"data": entry})
    flows, counts = (bd.read_table(table, dates="%Y%m") for table in (flows, counts))
    rates = bd.classical(MOVING, bd.Registration(flows=flows, exposure=counts)).rates()
    assert rates["time"].astype(float).tolist() == pytest.approx([2020 + 11 / 12, 2021])


def test_preliminary_years_and_years_with_a_word(read):
    for header in ("2022,2023*", "2022,2023 (p)", "2022 Year,2023 Year"):
        table = read(f"region,{header}\nNorth,5,6\n", where={"time": {"from": 2023}})
        assert cells(table, ["region", "time"]) == {("North", "2023"): 6}
    content = "time,count\n2022,5\n2023*,6\n"
    assert read(content, where={"time": 2023}).counts() == [6]
    assert read(content, values={"time": {"2023*": 2023}}).numbers("time").tolist() == [2022, 2023]


def test_polars():
    assert cells(bd.read_table(polars.from_pandas(CLEAN))) == EXPECTED
    dated = panel(pd.to_datetime(["2020-01-01", "2021-01-01", "2022-01-01"]))
    frame = polars.from_pandas(dated).cast({"time": polars.Date, "state": polars.Categorical})
    assert rate_in(frame) == pytest.approx(rate_in(dated))


def test_a_zip_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("data/t.csv", "__MACOSX/data/._t.csv", "README.txt"):
            archive.writestr(name, CLEAN.to_csv(index=False) if name == "data/t.csv" else "words")
    assert cells(bd.read_table(tmp_path / "t.zip")) == EXPECTED
    with zipfile.ZipFile(tmp_path / "t.zip", "a") as archive:
        archive.writestr("u.csv", "count\n7\n")
    with pytest.raises(bd.InputError, match=r'with `sheet`: "data/t.csv", "u.csv"'):
        bd.read_table(tmp_path / "t.zip")
    assert bd.read_table(tmp_path / "t.zip", sheet="u.csv").counts() == [7]


def test_a_stata_label_used_twice(tmp_path):
    labels = {"state": {1: "well", 2: "ill", 3: "ill"}}
    frame = pd.DataFrame({"person": range(5), "state": [1, 2, 3, 4, np.nan]})
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    found = bd.read_table(tmp_path / "t.dta").labels("state", blank=True)
    assert found.tolist() == ["well", "ill", "ill", "4", ""]


def test_an_error_in_a_cell_is_not_a_blank_that_means_zero(tmp_path):
    book = openpyxl.Workbook()
    for row in [["sex", "count"], ["m", "#DIV/0!"], ["f", None], ["x", 3]]:
        book.active.append(row)
    book.save(file := tmp_path / "t.xlsx")
    with pytest.raises(bd.InputError, match='row 2: count "#DIV/0!" is not a number'):
        bd.read_table(file, zero="")
    found = bd.read_table(file, zero="", missing="#DIV/0!").counts(blank=True)
    np.testing.assert_array_equal(found, [np.nan, 0, 3])


def test_a_header_whose_first_columns_skip_a_row(read):
    content = (
        "Lives in,Same house,,Moved,,,,Abroad,\n,,,Alpha,,Beta,,,\n"
        ",Estimate,MOE,Estimate,MOE,Estimate,MOE,Estimate,MOE\nAlpha,9000,50,1,0,120,20,7,2\n"
    )
    table = read(
        content, rows="destination", across=["kind", "origin", "what"], where={"what": "Estimate"}
    )
    assert table.labels("origin").tolist() == ["Same house", "Alpha", "Beta", "Abroad"]


def test_a_table_of_rates_that_has_been_read_serves_as_any_other(read):
    moves = {"origin": "alive", "destination": "dead"}
    rates = read("age,2020\n0,10\n5,20\n10,40\n", cells="rate", scale=0.001, constants=moves)
    years = crossed(time=[2020], age=["0-4", "5-9", "10+"]).assign(count=10**8)
    data = {"d": bd.Registration(flows=years.assign(count=1), exposure=years)}
    model = bd.Model(bd.Rates(DYING, {"standard": bd.Offset(rates)}), data)
    drawn = bd.classical(DYING, model.simulate(rates, seed=1)["d"]).rates()
    assert drawn["rate"].tolist() == pytest.approx([0.01, 0.02, 0.04], rel=0.01)


def test_simulated_files_read_back_though_their_labels_are_guarded(tmp_path):
    years = crossed(**{"=kind": ["-x", "=1+1", "'-x", "+", "@a"]}).assign(count=1000)
    rates = bd.Rates(DYING, {"kind": bd.Fixed(by="=kind")})
    model = bd.Model(rates, {"d": bd.Registration(flows=years.assign(count=9), exposure=years)})
    files = write_data(model.simulate(seed=1), tmp_path / "out")
    assert len(files) == 2
    for file in files:
        assert "'=1+1" in file.read_text()
        assert set(bd.read_table(file).labels("=kind")) == set(years["=kind"])
