"""Workbooks, read back by two libraries that share no code with the one that writes them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from python_calamine import CalamineWorkbook

import bayesdemog as bd
from bayesdemog.io import workbook
from bayesdemog.kind import UNCHECKED, Finding
from bayesdemog.posterior.diagnosis import Diagnosis
from tests.demography.support import with_draws
from tests.forecasts import at_birth, deaths_fit, quietly
from tests.support import MARITAL, ROOT, dutch

TRAPS = ["=1+1", "{=A1}", "+47", "@x", "-", "1-4", "007", "1e5", "TRUE", "#N/A", " padded "]
TRAPS += ["http://example.org", "<r><t>markup</t></r>", "_x000D_", "'quoted", "東京", "2020-01-01"]
LABELS = st.text(st.characters(codec="utf-8", exclude_categories=["Cc", "Cn"]), min_size=1)


def sheets(path):
    book = CalamineWorkbook.from_path(path)
    return {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}


def frames(path):
    return pd.read_excel(path, sheet_name=None, engine="openpyxl")


@pytest.fixture(scope="module")
def fit():
    return deaths_fit()


@given(st.lists(LABELS, min_size=1, max_size=5))
@example(TRAPS)
def test_labels_and_headers_stay_text(tmp_path_factory, labels):
    path = tmp_path_factory.mktemp("book") / "labels.xlsx"
    bd.to_excel(pd.DataFrame([labels], columns=labels), path)
    assert sheets(path)["table"] == [labels, labels]
    cells = [cell for row in openpyxl.load_workbook(path)["table"].iter_rows() for cell in row]
    assert {(cell.data_type, cell.hyperlink) for cell in cells} == {("s", None)}


@given(st.lists(LABELS, min_size=1, max_size=4, unique=True))
@example(["a/b", "a:b", "A?B", "About", "history", "'x'", "y" * 40, "y" * 41, "🙂" * 20, "[]"])
def test_any_names_give_a_sheet_each_and_are_kept_in_full(tmp_path_factory, names):
    path = tmp_path_factory.mktemp("book") / "names.xlsx"
    bd.to_excel({name: pd.DataFrame({"n": [k]}) for k, name in enumerate(names)}, path)
    *found, about = sheets(path).items()
    assert [rows[1] for _, rows in found] == [[k] for k in range(len(names))]
    for (title, _), name, row in zip(found, names, about[1][1:], strict=False):
        assert len(title.encode("utf-16-le")) <= 62 and title.lower() != "history"
        assert row[0] == title and (title == name or row[1].startswith(name.lstrip()))


def test_numbers_are_whole_and_others_keep_their_meaning(tmp_path):
    values = [1 / 3e7, 123456789.125, np.nan, np.inf]
    frame = pd.DataFrame({"value": values, "passed": True, "day": pd.Timestamp("2020-02-29")})
    bd.to_excel(frame, tmp_path / "a.xlsx")
    numbers, passed, days = zip(*sheets(tmp_path / "a.xlsx")["table"][1:], strict=True)
    assert numbers == (pytest.approx(values[0], rel=1e-15), values[1], "", "inf")
    assert passed[0] is True and str(days[0]) == "2020-02-29"


def test_a_table_that_overfills_a_sheet_goes_on_in_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_ROWS", 4)
    bd.to_excel({"long": pd.DataFrame({"n": range(10)})}, tmp_path / "a.xlsx")
    *parts, about = frames(tmp_path / "a.xlsx").values()
    assert pd.concat(parts)["n"].tolist() == list(range(10)) and len(parts) == 3
    assert "Rows 9 to 10." in about["description"][2]


def test_a_pivot_keeps_its_labels(tmp_path, fit):
    table = at_birth(fit).table().pivot(index="time", columns="sex", values=["median", "sd"])
    bd.to_excel(table, tmp_path / "a.xlsx")
    found = frames(tmp_path / "a.xlsx")["table"].set_index("time")
    assert_allclose(found.loc[2019, "sd male"], table.loc[2019, ("sd", "male")])


def test_a_set_of_results_has_their_tables_and_says_that_they_are_approximate(tmp_path, fit):
    forecast = quietly(fit, 2025)
    years = at_birth(forecast).named("life expectancy at birth")
    bd.to_excel({"past": fit, "future": years}, tmp_path / "a.xlsx", interval=0.8)
    found = frames(tmp_path / "a.xlsx")
    names = ["e0", "e65", "rates", "effects", "verdict"]
    assert list(found) == [*(f"past {name}" for name in names), "future", "about"]
    for name, table in {
        "past e0": at_birth(fit).table(interval=0.8),
        "past e65": bd.life_table(fit, ages=65).expectancy().table(interval=0.8),
        "past rates": fit.rates(interval=0.8),
        "future": years.table(interval=0.8),
    }.items():
        assert_allclose(found[name][["median", "upper"]], table[["median", "upper"]])
        assert found[name]["approximate"].all()
    about = found["about"].set_index("sheet")["description"]
    assert about["future"].startswith("Life expectancy at birth (years). The intervals are 80%.")
    assert "These results are approximate" in about["past rates"]


def test_a_derived_result_carries_its_fits_failed_verdict(tmp_path):
    account = bd.load(ROOT / "tests" / "fixtures" / "format-1-account.nc")
    growth = 100 * (account.counts("population", []).ratio("time") - 1)
    bd.to_excel([growth, bd.mean_stays(account)], tmp_path / "a.xlsx")
    about = frames(tmp_path / "a.xlsx")["about"]["description"][:2]
    assert about.str.endswith("Do not use these results: the chains did not converge.").all()


def test_a_panels_workbook_has_the_years_in_each_state_from_65(tmp_path):
    fit = with_draws(bd.read_recipe(ROOT / "models" / "ageing-survey"), draws=3)
    fit._sample.settings["sampler"], fit._diagnosis = "known", bd.Diagnosis([])
    bd.to_excel(fit, tmp_path / "a.xlsx")
    expected = bd.life_table(fit, start="healthy", ages=65).expectancy().table()
    assert_allclose(frames(tmp_path / "a.xlsx")["e65 by state"]["median"], expected["median"])


@pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
def test_every_sort_of_result_can_be_written(tmp_path, fit):
    estimate = bd.classical(MARITAL, dutch())
    account = bd.load(ROOT / "tests" / "fixtures" / "format-9-account.nc")
    results = [estimate, bd.life_table(fit), fit.diagnose(), fit.replicate(5), account]
    bd.to_excel(
        [*results, bd.Scenario(fit, scale={"dead": 2}), quietly(fit, 2022)], tmp_path / "a.xlsx"
    )
    found = frames(tmp_path / "a.xlsx")
    assert_allclose(found["rates"]["rate"], estimate.rates()["rate"])
    assert_allclose(found["account"]["mean"], account.account()["mean"])
    assert_allclose(found["rates 3"]["median"], 2 * fit.rates()["median"])
    assert set(found["rates 4"]["time"]) == {2020, 2021}
    assert {"survivorship", "replicates", "verdict 3"} <= set(found)


@pytest.mark.parametrize(
    "results, name, cause",
    [
        (pd.DataFrame({"n": [1]}), "a.csv", 'must end in ".xlsx"'),
        ({}, "a.xlsx", "no results"),
        ({"n": 3}, "a.xlsx", "not a int"),
        (pd.DataFrame({"n": ["x" * 40_000]}), "a.xlsx", 'Sheet "table", row 2'),
    ],
)
def test_a_refusal_leaves_an_earlier_file_whole(tmp_path, results, name, cause):
    (tmp_path / name).write_text("earlier")
    with pytest.raises(bd.InputError, match=cause):
        bd.to_excel(results, tmp_path / name)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_categories_a_series_of_years_and_early_dates_are_kept(tmp_path):
    days = pd.to_datetime(["1850-01-01", "1900-03-01"])
    table = pd.DataFrame({"sex": pd.Categorical(["male", "female"]), "born": days})
    bd.to_excel({"people": table, "years": pd.Series({2020: 81.2})}, tmp_path / "book.xlsx")
    found = sheets(tmp_path / "book.xlsx")
    assert found["people"][1:] == [["male", "1850-01-01"], ["female", days[1].date()]]
    assert found["years"][1:] == [[2020, 81.2]]


def test_a_check_that_was_not_made_has_not_passed(tmp_path):
    findings = [Finding("fit", True, text) for text in ("All is well.", f"{UNCHECKED}no data.")]
    bd.to_excel(Diagnosis(findings), tmp_path / "book.xlsx")
    assert [row[1] for row in sheets(tmp_path / "book.xlsx")["verdict"][1:]] == [True, ""]


def test_a_result_and_its_forecast_make_one_sheet_that_says_where_they_meet(fit, tmp_path):
    end = int(at_birth(fit).labels["time"].max()) + 1
    past, future = at_birth(fit), at_birth(quietly(fit, end + 3))
    bd.to_excel({"series": past.followed_by(future)}, tmp_path / "book.xlsx")
    found = frames(tmp_path / "book.xlsx")
    both = pd.concat([past.table(), future.table()]).sort_values(["sex", "time"])
    assert_allclose(found["series"][["time", "median"]], both[["time", "median"]])
    assert f"The forecast starts in {end}." in found["about"]["description"][0]
