"""Drafts of the shipped models' tables, of invented ones, and of files as offices publish them."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog.drafting.document import Document
from bayesdemog.drafting.draft import draft, kinds_of_data
from bayesdemog.errors import InputError
from bayesdemog.recipe import Recipe
from bayesdemog.tables.words import clean, fold
from tests.support import ROOT, SHARED

MODELS, OUTSIDE = ROOT / "models", SHARED / "data" / "outside"
needs_outside = pytest.mark.skipif(not OUTSIDE.exists(), reason="the tables are not here")


class Drafted:
    def __init__(self, folder, files, kind=None):
        self.path = folder / "model.toml"
        self.document = draft(files, self.path, kind)
        self.path.write_text(self.document.text(), encoding="utf-8")
        self.toml = tomllib.loads(self.document.text())
        guesses = [k for section in self.document.sections.values() for k in section.guesses]
        self.to_check = " ".join(guess.reason for guess in guesses if guess.unsettled)

    def rates(self, entry):
        recipe = Recipe(self.path)
        rates = bd.Rates(recipe.rates.states, unit=recipe.rates.unit)
        return bd.classical(rates, recipe.data[entry]).rates()


def from_tables(folder, kind=None, **tables):
    for name, table in tables.items():
        content = table if isinstance(table, str) else table.to_csv(index=False)
        (folder / f"{name}.csv").write_text(content, encoding="utf-8")
    return Drafted(folder, [folder / f"{name}.csv" for name in tables], kind)


def shipped(folder, model, names, kind=None):
    return Drafted(folder, [MODELS / model / f"{name}.csv" for name in names.split()], kind)


@pytest.mark.parametrize(
    ("model", "names", "kind"),
    [
        ("ageing-survey", "visits", None),
        ("brazil-migration", "last-moves", None),
        ("denmark", "births deaths population", "account"),
        ("dutch-marriage", "flows stocks", None),
        ("migration-definitions", "moves years one-year five-year last-moves", None),
        ("regional-account", "census register births deaths moves immigration emigration", None),
        ("residential-histories", "visits", None),
        ("small-areas", "deaths births person-years", None),
        ("us-marriage", "stocks standard", None),
    ],
)
def test_a_draft_has_the_flows_and_the_kinds_of_the_shipped_recipe(tmp_path, model, names, kind):
    ours, theirs = shipped(tmp_path, model, names, kind), Recipe(MODELS / model)
    drafted = bd.read_recipe(ours.path)
    assert set(drafted.rates.states.pairs) == set(theirs.rates.states.pairs)
    written = tomllib.loads(theirs.path.read_text(encoding="utf-8"))
    for key in ("births", "mothers", "arrivals", "net"):
        assert ours.toml["states"].get(key) == written["states"].get(key)
    assert sorted(k["kind"] for k in ours.toml["data"].values()) == sorted(
        k["kind"] for k in written["data"].values()
    )


def test_stays_and_complete_histories_are_told_from_visits(tmp_path):
    for name, kind, complete in [
        ("stays", "durations", None),
        ("moves", "histories", True),
        ("visits", "histories", None),
    ]:
        drafted = shipped(tmp_path, "residential-histories", name)
        (entry,) = drafted.toml["data"].values()
        assert (entry["kind"], entry.get("complete")) == (kind, complete)
        bd.read_recipe(drafted.path)


def test_death_rates_are_the_raw_deaths_over_the_mean_population(tmp_path):
    deaths = "Jahr,Kreis,Males,Females\n2020,A,10,4\n2020,B,30,8\n2021,A,12,6\n2021,B,20,9\n"
    people = pd.MultiIndex.from_product(
        [[2020, 2021, 2022], ["A", "B"], ["M", "F"]], names=["Year", "district", "gender"]
    ).to_frame(index=False)
    people["Value"] = 1000 + 70 * np.arange(12)
    drafted = from_tables(tmp_path, deaths=deaths, population=people.assign(unit="Number"))
    rates = drafted.rates("deaths").set_index(["time", "district", "sex"])["rate"]
    assert rates[2020, "A", "male"] == pytest.approx(10 / ((1000 + 1280) / 2))
    assert rates[2021, "B", "female"] == pytest.approx(9 / ((1490 + 1770) / 2))
    assert "1 January" in drafted.to_check

    # The other answer must not bring in 2022, which has people and no rows of deaths.
    text = drafted.path.read_text(encoding="utf-8")
    drafted.path.write_text(text.replace('\nperson_years = "year-start"', ""), encoding="utf-8")
    assert sorted(drafted.rates("deaths")["rate"])[0] == pytest.approx(4 / 1070)


@pytest.mark.parametrize("dating", ["year-start", "year-end", None])
def test_the_oldest_cohorts_reveal_when_people_were_counted(tmp_path, dating):
    rng, ages, years = np.random.default_rng(1), np.arange(78, 90), np.arange(2000, 2015)
    alive, deaths = [np.full(len(ages), 50_000)], []
    for _ in years:
        died = rng.binomial(alive[-1], rng.uniform(0.08, 0.12))
        left = alive[-1] - died
        alive.append(np.r_[50_000, left[:-2], left[-2:].sum()])
        deaths.append(died)
    alive = np.array(alive)
    counts = {"year-start": alive[:-1], "year-end": alive[1:], None: (alive[1:] + alive[:-1]) / 2}
    cells = pd.MultiIndex.from_product([years, ages], names=["year", "age"]).to_frame(index=False)
    drafted = from_tables(
        tmp_path,
        deaths=cells.assign(count=np.ravel(deaths)),
        population=cells.assign(count=counts[dating].ravel()),
    )
    assert drafted.toml["tables"]["population"].get("person_years") == dating
    assert "oldest cohorts" in drafted.to_check


def test_one_file_can_hold_deaths_and_people_with_codes_and_a_total(tmp_path):
    table = (
        "id,code,area,deaths,exposure,death rate\n"
        "1,1,East,400,10000,.04\n2,2,West,900,30000,.03\n3,3,South,100,5000,.02\n"
        "4,0,Ruritania,1400,45000,.031\n"
    )
    rates = from_tables(tmp_path, table4=table).rates("deaths")
    assert dict(zip(rates["area"], rates["rate"], strict=True)) == pytest.approx(
        {"East": 0.04, "West": 0.03, "South": 0.02}
    )


def test_causes_of_death_are_exits_and_unmatched_areas_are_reported(tmp_path):
    deaths = "cause,area,n\nC34,x,5\nI21,x,15\nC34,y,2\nI21,y,3\nC34,abroad,7\nI21,abroad,6\n"
    drafted = from_tables(tmp_path, register_deaths=deaths, pop="area,n\nx,1000\ny,500\n")
    assert drafted.toml["states"]["roles"] == {"C34": "death", "I21": "death"}
    assert_allclose(sorted(drafted.rates("deaths")["rate"]), [0.004, 0.005, 0.006, 0.015])
    assert '"abroad" are left out' in drafted.to_check and "13 in all" in drafted.to_check


def test_ages_beyond_the_deaths_are_not_taken_to_have_none(tmp_path):
    people = "age,count\n0-64,9000\n65-79,800\n80+,200\n"
    drafted = from_tables(tmp_path, deaths="age,count\n65-79,16\n80+,20\n", population=people)
    assert_allclose(drafted.rates("deaths")["rate"], [0.02, 0.1])


MATRIX = "from,to,flow,pop\na,a,900,0.002\na,b,50,0.002\nb,a,70,0.001\nb,b,400,0.001\n"


@pytest.mark.parametrize("kind", ["registration", "histories", "last-move"])
def test_a_matrix_can_be_read_in_three_ways(tmp_path, kind):
    drafted = from_tables(tmp_path, None if kind == "registration" else kind, table=MATRIX)
    assert kinds_of_data(drafted.document) == [kind]
    assert "A to B to C" in drafted.to_check
    bd.read_recipe(drafted.path)


def test_a_population_in_thousands_beside_each_move(tmp_path):
    matrix = MATRIX.replace("0.002", "2").replace("0.001", "1")
    drafted = from_tables(tmp_path, table=matrix)
    assert_allclose(drafted.rates("moves")["rate"], [50 / 2000, 70 / 1000])
    assert "thousands" in drafted.to_check


def test_reports_from_both_ends(tmp_path):
    pairs = pd.DataFrame(bd.States(list("abc")).pairs, columns=["Sending", "Receiving"])
    flows = pairs.assign(Emig=np.arange(6) + 20, Immi=np.arange(6) + 30)
    flows["Pop.Sending"] = flows["Sending"].map({"a": 1000, "b": 2000, "c": 4000})
    drafted = from_tables(tmp_path, flows=flows)
    tables = Recipe(drafted.path).tables
    assert_allclose(tables["population"].frame["count"], [1000, 2000, 4000])
    assert [tables[side].frame["count"].sum() for side in ("sent", "received")] == [135, 195]
    assert kinds_of_data(drafted.document) == ["reports"]
    bd.read_recipe(drafted.path)


def test_an_account_takes_births_in_open_age_groups(tmp_path):
    ages = [f"{age}-{age + 4}" for age in range(0, 55, 5)] + ["55+"]
    cells = pd.MultiIndex.from_product(
        [[2000, 2005], ["F", "M"], ages], names=["year", "sex", "age"]
    )
    births = pd.DataFrame({"year": 2000, "age": ["<15", *ages[3:9], "45+"], "count": 10})
    people = cells.to_frame(index=False).assign(count=100)
    drafted = from_tables(tmp_path, "account", births=births, population=people)
    read = Recipe(drafted.path).tables["births"].frame.set_index("age")["count"]
    assert (read["15-19"], read["45-49"], read.sum()) == (20, 10, 80)
    bd.read_recipe(drafted.path)


def test_a_panel_with_a_partly_known_state_and_no_recovery(tmp_path):
    paths = ["ok ok ill dead", "ok ill ill ill", "ok ok dead", "ok ok ok alive", "ok ill dead"]
    paths += ["ok dead", "ok ok ok ok", "ok ill ill ill"] * 6
    rows = [
        (person, 200 * visit + person, state)
        for person, path in enumerate(paths)
        for visit, state in enumerate(path.split())
    ]
    drafted = from_tables(tmp_path, panel=pd.DataFrame(rows, columns=["PID", "days", "grade"]))
    states = bd.States(["ok", "ill"], {"ok": ["ill"]}, exits=["dead"])
    table = pd.DataFrame(rows, columns=["person", "time", "state"])
    by_hand = bd.Histories(table, exact="dead", sets={"alive": ["ok", "ill"]})
    expected = bd.classical(bd.Rates(states, unit="day"), by_hand).rates()
    assert_allclose(drafted.rates("visits")["rate"], expected["rate"], rtol=1e-3)
    assert drafted.toml["rates"]["unit"] == "day"
    assert '"alive"' in drafted.to_check and "recover" in drafted.to_check


def test_a_state_has_its_commonest_spelling(tmp_path):
    visits = "id,age,health\n1,60,OK\n1,62,ill\n2,60,ok\n2,61,ok\n2,64,alive\n"
    drafted = from_tables(tmp_path, panel=visits)
    assert bd.read_recipe(drafted.path).rates.states.pairs == [("ok", "ill")]


def test_ambiguous_numbers_are_left_for_the_user_to_settle(tmp_path):
    drafted = from_tables(tmp_path, deaths="area;n\nx;40\ny;50\n", pop="area;n\nx;2.000\ny;5.000\n")
    with pytest.raises(InputError, match="fraction or thousands"):
        bd.read_recipe(drafted.path)
    text = drafted.path.read_text().replace(
        "[tables.population]", '[tables.population]\ndecimal = ","'
    )
    drafted.path.write_text(text)
    assert_allclose(drafted.rates("deaths")["rate"], [0.02, 0.01])


PEOPLE = "state,count\na,1000\nb,900\n"
MOVES = "origin,destination,count\na,b,5\nb,a,7\n"


@pytest.mark.parametrize(
    ("tables", "kind", "message"),
    [
        ({"deaths": "age,count\n0,4\n"}, None, r"deaths\.csv: .* no file holds the people"),
        ({"notes": "who,what\nme,this\n"}, None, r"notes\.csv: no column seems to hold counts"),
        ({"t1": "age,count\n0,4\n"}, None, r"t1\.csv: nothing says what it counts"),
        ({"trial": "id,time,status\n1,3,0\n2,5,1\n"}, None, r"trial\.csv: .* several rows"),
        ({"moves": MOVES, "pop": PEOPLE}, "durations", r"moves\.csv: .* cannot use"),
        ({"moves": MOVES, "pop": PEOPLE}, "stocks", r'--kind cannot be "stocks"'),
        # As two entries, each table would count the other's flows as zeros.
        ({"moves": MOVES, "deaths": "state,count\na,1\nb,2\n", "pop": PEOPLE}, None, "one table"),
        (
            {"moves": MOVES, "pop": PEOPLE, "panel": "id,time,state\n1,0,a\n1,1,dead\n"},
            None,
            "taken as zeros",
        ),
    ],
)
def test_what_cannot_be_placed_is_refused(tmp_path, tables, kind, message):
    with pytest.raises(InputError, match=message):
        from_tables(tmp_path, kind, **tables)


TEXT = st.text("".join(map(chr, range(160))) + "\u2028\ufeffé人😀")


@given(TEXT, TEXT, TEXT)
def test_any_text_stays_text(key, label, reason):
    document = Document()
    document.section("tables", key).ask(f"{reason}\nseed = 2", values={key: {label: [label] * 9}})
    expected = {"tables": {key: {"values": {key: {label: [label]}}}}}
    assert tomllib.loads(document.text()) == expected


ODD = st.text("\"'\\#=[]{}.\nÅжλ人 ", max_size=6).map(lambda text: f"q{text}z")


@settings(max_examples=15)
@given(header=ODD, labels=st.lists(ODD, min_size=2, max_size=2, unique_by=fold))
def test_odd_headers_and_labels_reach_the_rates(tmp_path_factory, header, labels):
    moves = pd.DataFrame({"from": labels, "to": labels[::-1], "moves": [10, 60]})
    people = pd.DataFrame({header: labels, "exposure": [1000, 2000]})
    rates = from_tables(tmp_path_factory.mktemp("odd"), a=moves, b=people).rates("moves")
    found = dict(zip(rates["origin"], rates["rate"], strict=True))
    assert found == pytest.approx({clean(labels[0]): 0.01, clean(labels[1]): 0.03})


@needs_outside
def test_paquid_has_the_likelihood_of_the_model_written_by_hand(tmp_path):
    file = OUTSIDE / "paquid" / "visits.csv"
    recipe = Recipe(Drafted(tmp_path, [file]).path)
    states = bd.States(["healthy", "demented"], {"healthy": "demented"}, exits="dead")
    by_hand = bd.classical(states, bd.Histories(file, exact="dead", sets={"alive": states.names}))
    drafted = bd.classical(recipe.rates.states, recipe.data["visits"])
    assert drafted.log_likelihood == pytest.approx(by_hand.log_likelihood)


@needs_outside
def test_swedens_populations_are_found_to_be_of_31_december(tmp_path):
    files = [OUTSIDE / "sweden" / f"{name}.csv.gz" for name in ("deaths", "population")]
    toml = Drafted(tmp_path, files).toml
    assert toml["tables"]["population"]["person_years"] == "year-end"
    assert toml["data"]["deaths"]["where"] == {"time": {"from": 1969, "to": 2005}}
    assert toml["fit"]["method"] == "laplace"
