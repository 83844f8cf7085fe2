"""What `check --terms` prints gives the same model when it is put in the recipe."""

import tomllib

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.cli.terms_toml import _section
from bayesdemog.io.fingerprints import fingerprint
from tests.commands import in_a_process, run
from tests.support import crossed

AREAS = ["St. John's", 'The "Valley"', "Łódź\\Öst"]
REST = r"""
[states]
names = ["a.b", "Côte \"d'Or\""]
exits = ["dead"]

[data.register]
kind = "registration"
flows = "flows.csv"
exposure = "people.csv"
"""
TERMS = r"""
[terms]
'âge "1.5"' = { kind = "smooth", along = "age", size = 4, by = ["área.name"], per = "move" }
cells = { kind = "dispersion", per = "move" }

[terms.trend]
kind = "walk"
along = "time"
order = 1
prior = { dist = "StudentT", nu = 4, sigma = { dist = "HalfNormal", sigma = 0.1 } }

[terms."some.areas"]
kind = "fixed"
mean = 0
sd = 1e-3
on = [{ origin = "a.b", destination = "Côte \"d'Or\"" }, "dead"]
where = { "área.name" = ["St. John's", 'The "Valley"'], age = { from = 1, not = [3] } }

[terms.known]
kind = "offset"
per = "all"
on = "dead"
table = { file = "known.csv", scale = 0.001, columns = { rate = "per mille" } }
where = { year = 2020 }
by = []
"""


@pytest.fixture
def folder(tmp_path):
    people = crossed(
        **{"área.name": AREAS}, age=range(5), time=range(3), state=["a.b", 'Côte "d\'Or"']
    )
    people.assign(count=100).to_csv(tmp_path / "people.csv", index=False)
    flows = people.rename(columns={"state": "origin"}).assign(destination="dead", count=1.5)
    flows.to_csv(tmp_path / "flows.csv", index=False)
    known = pd.DataFrame({"year": [2019, 2020], "per mille": [9, 8]})
    known.to_csv(tmp_path / "known.csv", index=False)
    return tmp_path


def written(folder, text, name="model.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


@pytest.mark.filterwarnings("ignore:.*some counts are fractions")
def test_the_terms_go_round_with_awkward_labels_and_a_table(folder):
    recipe = written(folder, REST + TERMS)
    done = in_a_process("check", recipe, "--terms", variables={"LC_ALL": "C"})
    assert done.returncode == 0 and "some counts are fractions" in done.stderr
    printed = tomllib.loads(done.stdout)
    assert list(printed) == ["terms"]
    terms = printed["terms"]
    assert terms['âge "1.5"'] == {"kind": "smooth", "along": "age", "size": 4, "by": "área.name"}
    assert set(terms["trend"]) == {"kind", "along", "prior"}
    assert terms["cells"] == {"kind": "dispersion", "per": "move"}
    assert terms["known"] == tomllib.loads(TERMS)["terms"]["known"]
    assert done.stdout.count("\n[") + 1 == len(terms)

    again = written(folder, REST + done.stdout, "again.toml")
    assert fingerprint(bd.read_recipe(again)._bound) == fingerprint(bd.read_recipe(recipe)._bound)
    assert run("check", again, "--terms").stdout == done.stdout


def test_the_level_that_a_model_adds_is_printed(folder):
    assert (
        run("check", written(folder, REST), "--terms").stdout == '[terms.level]\nkind = "fixed"\n'
    )


def test_chosen_terms_and_breaks_go_round(tmp_path):
    visits = bd.examples.folder() / "heart-transplant" / "visits.csv"
    rest = f"""
    states = {{ names = ["well", "mild", "severe"], exits = ["dead"] }}
    data.visits = {{ kind = "histories", table = '{visits}', exact = ["dead"] }}
    """
    recipe = written(tmp_path, rest + "rates.auto = true")
    printed = run("check", recipe, "--terms").stdout
    assert list(tomllib.loads(printed)["rates"]) == ["ages"]
    again = written(tmp_path, rest + printed, "again.toml")
    assert fingerprint(bd.read_recipe(again)._bound) == fingerprint(bd.read_recipe(recipe)._bound)


def test_an_accounts_chosen_spread_and_balance_go_round(tmp_path):
    (tmp_path / "people.csv").write_text(
        "state,time,count\n" + "".join(f"{k},{t},{90 + t}\n" for k in "AB" for t in range(3))
    )
    rest = """
    states = { names = ["A", "B"], exits = ["dead"], format = "net" }
    %s
    [data."my land"]
    kind = "account"
    sources.census = { table = "people.csv", measures = "population", sd = 3 }
    %s
    """
    recipe = written(tmp_path, rest % ("rates.auto = true", ""))
    printed = run("check", recipe, "--terms").stdout
    _, found, setting = printed.partition('# Add this to [data."my land"]: ')
    assert found and '[data."my land".spread.level]' in printed
    again = written(tmp_path, rest % ("", setting) + printed, "again.toml")
    assert fingerprint(bd.read_recipe(again)._bound) == fingerprint(bd.read_recipe(recipe)._bound)


def test_terms_need_a_model_and_go_alone(folder):
    recipe = written(folder, 'tables.people = { file = "people.csv" }')
    for more, cause in ((), "no [states] section"), (("--table", "people"), "only one of them"):
        done = run("check", recipe, "--terms", *more)
        assert (done.exit_code, done.stdout) == (2, "") and cause in done.stderr


LABELS = st.text(st.characters(exclude_categories=["C", "Z"]), min_size=1, max_size=6)
VALUES = st.recursive(
    LABELS | st.booleans() | st.integers(-99, 99) | st.floats(allow_nan=False),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(LABELS, inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.dictionaries(LABELS, VALUES, max_size=3))
def test_any_settings_read_back_from_a_line_each(settings):
    text = _section(settings).as_string()
    assert tomllib.loads(text) == settings and text.count("\n") == len(settings)
