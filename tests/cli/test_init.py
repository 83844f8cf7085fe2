"""``bayesdemog init``, in a process of its own."""

import sys
import tomllib

from tests.commands import in_a_process

DEATHS = "Year,Sex,Deaths\n2020,F,8\n2020,M,10\n"
PEOPLE = "Year,Sex,Population\n2020,F,1000\n2020,M,900\n2021,F,1010\n2021,M,880\n"


def files(folder, deaths=DEATHS):
    (folder / "dødsfall #1.csv").write_text(deaths, encoding="utf-8")
    (folder / "people.csv").write_text(PEOPLE)
    return "dødsfall #1.csv", "people.csv"


def test_a_draft_is_written_explained_and_never_overwritten(tmp_path):
    arguments = "init", *files(tmp_path), "--out", "my models/town.toml"
    program = sys.executable, "-X", "importtime", "-m", "bayesdemog"
    done = in_a_process(*arguments, program=program, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "pandas" in imported and "pymc" not in imported
    printed = " ".join(done.stdout.split())
    assert "CHECK: [tables.population]" in printed and "1 January" in printed
    assert "bayesdemog fit 'my models/town.toml' --out 'my models/results'" in printed
    recipe = tmp_path / "my models" / "town.toml"
    text = recipe.read_text(encoding="utf-8")
    assert tomllib.loads(text)["tables"]["deaths"]["file"] == "../dødsfall #1.csv"
    assert "# CHECK: The populations" in text

    recipe.write_text("mine")
    again = in_a_process(*arguments, cwd=tmp_path)
    assert (again.returncode, recipe.read_text()) == (2, "mine")
    assert "exists already" in again.stderr


def test_a_draft_that_fails_its_check_is_kept_and_the_advice_mends_it(tmp_path):
    done = in_a_process("init", *files(tmp_path, DEATHS.replace(",8", ",-")), cwd=tmp_path)
    assert done.returncode == 2
    assert "row 2" in done.stderr and "`zero`" in done.stderr and "Edit model.toml" in done.stderr
    recipe = tmp_path / "model.toml"
    text = recipe.read_text(encoding="utf-8")
    recipe.write_text(text.replace("[tables.deaths]", '[tables.deaths]\nzero = "-"'), "utf-8")
    assert in_a_process("check", recipe).returncode == 0


def test_a_file_that_cannot_be_placed_leaves_no_recipe(tmp_path):
    (tmp_path / "notes.csv").write_text("who,what\nme,this\n")
    done = in_a_process("init", "notes.csv", "absent.csv", cwd=tmp_path)
    assert done.returncode == 2
    first, second = done.stderr.splitlines()
    assert first.startswith("Error: notes.csv: no column") and "absent.csv" in second
    assert not (tmp_path / "model.toml").exists()
