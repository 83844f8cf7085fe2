"""Files as statistical offices publish them. They are not ours to ship, so these may be skipped."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.recipe import Recipe
from tests.support import SHARED

DOWNLOADS = SHARED / "data" / "outside" / "downloads"
pytestmark = [
    pytest.mark.skipif(not DOWNLOADS.is_dir(), reason="the offices' files are not here"),
    pytest.mark.filterwarnings("ignore:.*events but no person-years"),
]


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(Path(__file__).parent / "offices", tmp_path, dirs_exist_ok=True)
    for name in ("downloads", "new-zealand", "england-wales", "sweden", "korea-moves"):
        (tmp_path / name).symlink_to(DOWNLOADS.with_name(name))
    return tmp_path


def total(table, **labels):
    rows = np.all([table.labels(name) == label for name, label in labels.items()], axis=0)
    return table.frame["count"][rows].sum(min_count=1)


def test_icelands_deaths_and_person_years(folder):
    recipe = Recipe(folder / "iceland-deaths.toml")
    deaths, people = recipe.tables["deaths"], recipe.tables["people"]
    assert (len(deaths), total(deaths, time="2022"), total(people, time="2022")) == (
        5500,
        2693,
        382_003,
    )
    assert [total(table, time="2022", sex="Males", age="80") for table in (deaths, people)] == [
        30,
        760.5,
    ]
    assert "11 cells in all" in recipe.model()._bound.warnings[0]


def test_icelands_regions_and_moves(folder):
    file = folder / "iceland-moves.toml"
    recipe = Recipe(file)
    people = recipe.tables["people"]
    assert (len(set(people.labels("state"))), total(people, time="2018")) == (8, 348_450)
    assert recipe.model().data["register"]._checked.moves.sum() == 26_511
    file.write_bytes(file.read_bytes().replace(b', Norrheast = "Northeast"', b""))
    with pytest.raises(
        bd.InputError, match=r'"Norrheast" is not a state. Did you mean "Northeast"'
    ):
        bd.read_recipe(file)


def test_the_other_offices(folder):
    tables = Recipe(folder / "others.toml", tables_suffice=True).tables
    assert not any(table.doubts for table in tables.values())
    assert [total(tables["nz_deaths"], time=year) for year in ("1991", "2024")] == [26_397, 37_725]
    assert total(tables["nz_marriages"], time="2008") == 44_553
    assert np.isnan(total(tables["nz_marriages"], time="1994"))
    assert tables["eurostat"].counts().sum() == 444_802_830
    women = {"time": "2010", "Sex": "Female", "age": "25-29"}
    assert total(tables["china"], **women, state="Single (never married)") == 1_008_889
    assert total(tables["china"], **women) == 4_666_287
    assert "8,064 cells" in repr(tables["spain"]) and "2,260 counts missing" in repr(
        tables["spain"]
    )
    assert (
        total(tables["spain"], sexo="Esposos") == total(tables["spain"], sexo="Esposas") == 162_743
    )
    assert (len(tables["sweden"]), tables["sweden"].counts().sum()) == (1120, 38_425)


def test_all_of_new_zealands_files(folder):
    tables = Recipe(folder / "new-zealand.toml", tables_suffice=True).tables
    assert [total(tables["people"], time=year) for year in ("1996", "2016")] == [
        3_732_070,
        4_692_580,
    ]
    assert {Path(table.name).name for table in tables.values()} == {
        file.name for file in (folder / "new-zealand").iterdir()
    }
    for table in tables.values():
        written = pd.read_csv(table.name, encoding="cp1252", dtype=str).iloc[:, -1]
        assert table.frame["count"].sum() == pd.to_numeric(written, errors="coerce").sum()
        assert (table.censored_rows().sum(), table.doubts) == ((written == "..C").sum(), ())
    ages = [set(tables[name].labels("age")) for name in ("people", "deaths", "migrants")]
    assert ages[0] == ages[1] == ages[2] and len(ages[0]) == 19


def test_england_and_wales(folder):
    recipe = Recipe(folder / "england-wales.toml")
    deaths, people = (
        pd.read_csv(folder / "england-wales" / f"{name}.csv.gz")
        for name in ("deaths", "population")
    )
    assert recipe.tables["people"].counts().sum() == people["count"].sum()
    rates = (
        bd.classical(recipe.rates, recipe.data["register"])
        .rates()
        .set_index(["region", "sex", "age"])
    )
    assert len(rates) == (~deaths["region"].str.startswith("Usual")).sum()
    died = deaths.query(
        "region == 'Cornwall and Isles of Scilly' and sex == 'Males' and age == '80-84'"
    )
    lived = people.query("region in ['Cornwall', 'Isles of Scilly'] and sex == 'Males'")
    lived = lived[lived["age"].isin(list(map(str, range(80, 85))))]
    expected = died["count"].item() / lived["count"].sum()
    assert rates["rate"]["Cornwall and Isles of Scilly", "Males", "80-84"] == pytest.approx(
        expected
    )


def swedish(folder, name):
    frame = pd.read_csv(folder / "sweden" / f"{name}.csv.gz", dtype={"age": str})
    return frame.set_index(["year", "region", "sex", "age"])["count"].sort_index()


@pytest.mark.extended
def test_swedens_total_fertility_is_that_of_the_raw_counts(folder):
    recipe = Recipe(folder / "sweden-births.toml")
    rates = bd.classical(recipe.rates, recipe.data["births"]).rates()
    assert sorted(map(int, rates["age"].unique())) == list(range(15, 50))
    births, people = swedish(folder, "births"), swedish(folder, "population")
    women = (people[1989] + people[1990]).xs("Females", level="sex") / 2
    born = births[1990].groupby(["region", "age"]).sum().drop("no information", level="age")
    born = born.rename({"<15": "15", "49+": "49"}, level="age").groupby(["region", "age"]).sum()
    expected = (born / women[born.index]).groupby("region").sum()
    found = bd.total_fertility(rates, mothers=recipe.rates.states.mothers, where={"time": 1990})
    assert found.table().set_index("region")["value"].to_dict() == pytest.approx(expected.to_dict())

    nation = {
        "flows": bd.read_table(recipe.tables["births"], sum_over=["region", "sex"]),
        "exposure": bd.read_table(recipe.tables["people"], sum_over="region"),
    }
    estimate = bd.classical(recipe.rates.states, bd.Registration(**nation))
    national = bd.total_fertility(estimate).table().set_index("time")["value"]
    assert national[[1990, 1999]].tolist() == pytest.approx([2.13, 1.50], abs=0.01)


@pytest.mark.extended
def test_swedens_death_rates_are_over_the_mean_of_two_year_ends(folder):
    recipe = Recipe(folder / "sweden-deaths.toml")
    rates = bd.classical(recipe.rates, recipe.data["deaths"]).rates()
    deaths, people = swedish(folder, "deaths"), swedish(folder, "population")
    expected = 2 * deaths[2005]["Skane"] / (people[2004] + people[2005])["Skane"]
    found = rates.query("time == 2005 and region == 'Skane'").set_index(["sex", "age"])["rate"]
    assert len(rates) == 37 * 21 * 2 * 101
    assert found.to_dict() == pytest.approx(expected.to_dict())


def test_koreas_moves_and_people_come_from_one_file(folder):
    recipe = Recipe(folder / "korea-moves.toml")
    rates = bd.classical(recipe.rates, recipe.data["moves"]).rates()
    rates = rates.set_index(["origin", "destination", "time"])["rate"]
    assert len(rates) == 17 * 16 * 9
    assert rates["Seoul", "Gyeonggi-do", 2019] == pytest.approx(0.024909, abs=5e-7)
    assert not recipe.model()._bound.warnings


@pytest.mark.slow
def test_icelands_death_rates_are_smooth_and_give_back_its_deaths(folder):
    recipe = Recipe(folder / "iceland-deaths.toml")
    fit = recipe.model().fit(seed=1, cores=1, progress=False)
    rates = fit.rates().query("time == 2022 and sex == 'Males'")["median"].to_numpy()
    people = recipe.tables["people"].frame.query("time == '2022' and sex == 'Males'")["count"]
    assert rates @ people == pytest.approx(
        total(recipe.tables["deaths"], time="2022", sex="Males"), rel=0.08
    )
    steps = np.diff(np.log(rates[40:96]))
    assert steps.min() > 0 and np.abs(np.diff(steps)).max() < 0.02
    assert fit.diagnose().converged and fit.diagnose().fits
