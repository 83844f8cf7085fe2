"""The command line, as a user meets it."""

import io
import subprocess
import sys

import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.examples import names
from tests.commands import run
from tests.io.test_storage import fit_of, survey
from tests.support import ROOT


def edited(folder, example, file, old, new):
    assert run("example", example, folder).exit_code == 0
    content = (folder / file).read_text()
    assert old in content
    (folder / file).write_text(content.replace(old, new, 1))
    return folder / "model.toml"


DUTCH, DANISH = "dutch-marriage", "denmark"
BAD = [
    (
        DANISH,
        "model.toml",
        'measures = "dead"',
        'measures = "deaths"',
        'model.toml, row 24: source "deaths": measures cannot be "deaths"',
    ),
    (
        DUTCH,
        "flows.csv",
        "married,widowed",
        "married,widwed",
        'flows.csv, row 4: destination "widwed" is not a state. Did you mean "widowed"?',
    ),
    (DUTCH, "flows.csv", ",136", ",-136", 'flows.csv, row 4: count "-136" is negative'),
    (DUTCH, "flows.csv", ",136", ",many", 'flows.csv, row 4: count "many" is not a number'),
    (
        DUTCH,
        "flows.csv",
        "married,widowed",
        "single,dead",
        "flows.csv, row 4: repeats the cell in row 3",
    ),
    (
        DUTCH,
        "flows.csv",
        "married,widowed",
        "single,widowed",
        'row 4: the states allow no move from "single" to "widowed"',
    ),
    (DUTCH, "stocks.csv", "count", "number", 'stocks.csv, header row: there is no "count" column'),
    (
        DUTCH,
        "flows.csv",
        "widowed,married,30",
        "widowed,married,300",
        'flows.csv, row 7: the closing stock of "widowed" is negative',
    ),
    (
        DUTCH,
        "model.toml",
        "length",
        "lenght",
        'model.toml, row 20: "lenght" is not a key of [data.register]. Did you mean "length"?',
    ),
    (
        DUTCH,
        "model.toml",
        "[terms.level]",
        "[term.level]",
        'model.toml, row 13: "term" is not a key of a recipe',
    ),
    (
        DUTCH,
        "model.toml",
        'kind = "fixed"',
        'knd = "fixed"',
        'model.toml, row 14: "knd" is not a key',
    ),
    (
        DUTCH,
        "model.toml",
        'kind = "fixed"',
        'kind = "fixd"',
        'model.toml, row 14: kind cannot be "fixd"',
    ),
    (
        DUTCH,
        "model.toml",
        'kind = "fixed"',
        'kind = "fixed"\nby = "sex"',
        'model.toml, row 13: Term "level": data entry "register" has no "sex"',
    ),
    (
        DUTCH,
        "model.toml",
        "length = 5",
        "length = -5",
        "model.toml, row 20: length must be above zero",
    ),
    (
        DUTCH,
        "model.toml",
        "length = 5",
        'length = "five"',
        "model.toml, row 20: length cannot be 'five'",
    ),
    (DUTCH, "model.toml", "length = 5", "length = ", "model.toml, row 20: not valid TOML"),
    (DUTCH, "model.toml", '"flows.csv"', '"moves.csv"', "model.toml, row 19: there is no file"),
    (
        DANISH,
        "births.csv",
        "\nmale,2003,33",
        "\nmale,2003,3.3",
        'births.csv, row 60: count "3.321" is a fraction',
    ),
    (
        DANISH,
        "births.csv",
        "\nmale,2004",
        "\nmale,2003",
        "births.csv, row 62: repeats the cell in row 60",
    ),
    (
        DANISH,
        "births.csv",
        "\nmale,2004",
        "\nmal,2004",
        'births.csv, row 62: sex "mal" is not a sex of the account. Did you mean "male"?',
    ),
]


@pytest.mark.parametrize(
    ("example", "file", "old", "new", "message"), BAD, ids=[case[-1][:45] for case in BAD]
)
def test_bad_input_gets_one_message_and_status_2(tmp_path, example, file, old, new, message):
    result = run("fit", edited(tmp_path, example, file, old, new), "--out", tmp_path / "out")
    assert (result.exit_code, result.stdout) == (2, "")
    assert len(result.stderr.splitlines()) == 1 and message in result.stderr
    assert not (tmp_path / "out").exists()


def test_columns_and_where_map_and_filter_a_users_table(tmp_path):
    keys = 'length = 5\ncolumns = { state = "marital status" }\nwhere = { land = "NL" }'
    recipe = edited(tmp_path, DUTCH, "model.toml", "length = 5", keys)
    stocks = pd.read_csv(tmp_path / "stocks.csv").rename(columns={"state": "marital status"})
    pd.concat([stocks.assign(land="BE", count=1), stocks.assign(land="NL")]).to_csv(
        tmp_path / "stocks.csv", index=False
    )
    assert "`where` left out 4 more" in run("check", recipe).stdout
    rates = pd.read_csv(io.StringIO(run("classical", recipe, "--method", "exact").stdout))
    assert rates["rate"][0] == pytest.approx(0.2522498, abs=1e-7)


def test_check_reads_every_example_without_pymc():
    code = (
        "import sys; from bayesdemog import cli, examples\n"
        "for name in examples.names():\n"
        "    cli.main(['check', str(examples.folder() / name)], standalone_mode=False)\n"
        "assert not {'pymc', 'pytensor', 'arviz'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count("States:") == len(names())
    assert "2003 to 2013, in 10 periods of 1; ages 0 to 99+" in result.stdout


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from bayesdemog import cli\n"
        "for command in ([], *([name] for name in cli.main.commands)):\n"
        "    cli.main([*command, '--help'], standalone_mode=False)\n"
        "assert 'numpy' not in sys.modules"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert (result.returncode, result.stderr) == (0, "") and result.stdout.count("Usage:") == 11


def test_example_overwrites_no_edited_file(tmp_path):
    recipe = edited(tmp_path, DUTCH, "model.toml", "seed = 1", "seed = 2")
    assert run("example", DUTCH, tmp_path).exit_code == 2
    assert "seed = 2" in recipe.read_text()


def test_a_failure_while_writing_leaves_the_old_results(tmp_path, monkeypatch, dutch_fit):
    monkeypatch.setattr(bd.Model, "fit", lambda *_, **__: dutch_fit)
    (tmp_path / "account.csv").write_text("of an earlier model")
    arguments = "fit", ROOT / "models" / DUTCH, "--out", tmp_path
    result = run(*arguments)
    assert result.exit_code == 0 and f"{tmp_path / 'report.html'}" in result.stdout
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    assert set(before) == {"fit.nc", "rates.csv", "report.html"}

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("bayesdemog.io.csv_output.to_csv", full)
    monkeypatch.setitem(dutch_fit.settings, "seed", 99)
    result = run(*arguments)
    assert result.exit_code == 2 and "No space left" in result.stderr
    assert {file.name: file.read_bytes() for file in tmp_path.glob("*.*")} == before
    draws = tmp_path / "unfinished" / "fit.nc"
    assert f"saved in {draws}" in result.stderr and bd.load(draws).settings["seed"] == 99


def test_check_lists_every_problem_at_once(tmp_path):
    recipe = edited(tmp_path, DUTCH, "stocks.csv", "10296", "lots")
    flows = (tmp_path / "flows.csv").read_text()
    flows = flows.replace(",136", ",many").replace("single,dead", "singel,dead")
    (tmp_path / "flows.csv").write_text(flows.replace(",30", ",-30") + "single,married,1\n")
    lines = run("check", recipe).stderr.replace(str(tmp_path), "").splitlines()
    marks = "If it is a mark, list it under `missing`, `zero` or `censored`."
    assert sorted(line.partition(": ")[2][1:] for line in lines) == [
        "flows.csv, row 11: repeats the cell in row 2.",
        'flows.csv, row 3: origin "singel" is not a state. Did you mean "single"?',
        f'flows.csv, row 4: count "many" is not a number. {marks}',
        'flows.csv, row 7: count "-30" is negative.',
        f'stocks.csv, row 3: count "lots" is not a number. {marks}',
    ]


def test_a_recipe_explains_a_table_and_check_shows_the_repairs(tmp_path):
    table = '{ file = "stocks.csv", scale = 1000, columns = { count = "N" } }'
    recipe = edited(tmp_path, DUTCH, "model.toml", '"stocks.csv"', table)
    expected = run("classical", ROOT / "models" / DUTCH).stdout
    stocks = pd.read_csv(tmp_path / "stocks.csv")
    stocks = pd.DataFrame({"State": stocks["state"].str.upper(), "N": stocks["count"] / 1000})
    (tmp_path / "stocks.csv").write_text(
        "Women\n" + stocks.to_csv(index=False, sep=";", decimal=",")
    )
    assert run("classical", recipe).stdout == expected
    shown = run("check", recipe).stdout
    for repair in (
        "semicolons",
        "row 1 skipped",
        "decimal mark",
        "by 1,000",
        'is read as "single"',
    ):
        assert repair in shown

    recipe.write_text(f"[tables]\nwomen = {table}")
    assert "4 rows; total 92,131" in run("check", recipe).stdout
    assert run("check", recipe, "--table", "women").stdout.startswith("state,count\nSINGLE,81773\n")
    assert "no [states] section" in run("classical", recipe).stderr


def test_no_data_keeps_people_out_of_every_result(tmp_path, monkeypatch):
    fit = fit_of(survey())
    monkeypatch.setattr(bd.Model, "fit", lambda *_, **__: fit)
    run("fit", ROOT / "models" / DUTCH, "--out", tmp_path, "--no-data")
    assert "its records were left out" in repr(bd.load(tmp_path / "fit.nc").model)
    assert "secret" not in (tmp_path / "report.html").read_text()


def test_no_data_refuses_groups_of_one_before_sampling(tmp_path, monkeypatch):
    (tmp_path / "census.csv").write_text("state,previous,name\na,a,ann\na,b,bo\nb,a,cy\nb,b,di\n")
    recipe = '[states]\nnames = ["a", "b"]\n[data.census]\nkind = "last-move"\nwindow = 5\n'
    (tmp_path / "model.toml").write_text(recipe + 'table = "census.csv"\n')
    monkeypatch.setattr(bd.Model, "fit", lambda *_, **__: pytest.fail("it sampled"))
    result = run("fit", tmp_path / "model.toml", "--out", tmp_path / "out", "--no-data")
    assert result.exit_code == 2 and "4 groups of its 4 records" in result.output
