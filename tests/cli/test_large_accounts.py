"""The command on an account whose counts go to disk, or of which only sums are kept."""

import signal
import sys

import pandas as pd
import pytest

import bayesdemog as bd
from tests.commands import in_a_process, run, town_recipe
from tests.support import crossed

RECIPE = """
states = { names = ["north", "south"], moves = {}, exits = ["dead"] }
fit = { seed = 1, chains = 2, draws = 30, tune = 10, thin = 1 }
[data.land]
kind = "account"
length = 5
sources.census = { table = "people.csv", measures = "population", sd = 3 }
"""
# The command, with every account counted as large. It may kill itself as a segment is saved.
LARGE = """
import os, signal, sys
from bayesdemog import cli
from bayesdemog._utils import recording
from bayesdemog.inference.checkpoint import Checkpoints
from bayesdemog.posterior import sample
recording.MOST_IN_MEMORY = sample.MOST_CELLS_UNASKED = 0
save = Checkpoints.save
def save_or_die(self, chain, segment, *arrays):
    if (chain, segment) == (1, 1) and "--resume" not in sys.argv:
        os.kill(os.getpid(), signal.SIGKILL)
    save(self, chain, segment, *arrays)
Checkpoints.save = save_or_die
cli.main()
"""


@pytest.fixture
def recipe(tmp_path):
    people = crossed(state=["north", "south"], time=[2000, 2005], age=["0-4", "5-9", "10+"])
    people.assign(count=[90, 80, 700, 0, 88, 750] * 2).to_csv(tmp_path / "people.csv", index=False)
    (tmp_path / "model.toml").write_text(RECIPE)
    return tmp_path / "model.toml"


@pytest.mark.extended
@pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGKILL.")
def test_a_killed_run_resumes_to_the_sums_that_keep_gives(recipe, tmp_path):
    out, program = tmp_path / "out", (sys.executable, "-c", LARGE)
    command = "fit", recipe, "--out", out, "--cores", 1, "--quiet"
    assert in_a_process(*command, program=program).returncode == -signal.SIGKILL
    assert (out / "checkpoint" / "draws-0.npy").exists()
    done = in_a_process(*command, "--resume", program=program)
    assert done.returncode in (0, 3) and "there is no rates.csv" in done.stderr, done.stderr
    assert sorted(file.name for file in out.iterdir()) == ["account.csv", "fit.nc", "report.html"]
    assert "age" in bd.load(out / "fit.nc").rates()

    recipe.write_text(RECIPE.replace("thin = 1", 'thin = 1, keep = ["state"]'))
    assert run("fit", recipe, "--out", tmp_path / "sums", "--cores", 1).exit_code in (0, 3)
    whole, kept = (pd.read_csv(folder / "account.csv") for folder in (out, tmp_path / "sums"))
    pd.testing.assert_frame_equal(whole, kept, check_like=True)


@pytest.mark.parametrize(
    ("keep", "cause"),
    [("3", "keep must list columns"), ('["sx"]', 'keep: a column cannot be "sx"')],
)
def test_a_wrong_keep_gets_its_row(tmp_path, keep, cause):
    recipe = town_recipe(tmp_path)
    text = recipe.read_text("utf-8").replace(
        "fit = { chains = 2, draws = 60, tune = 20, thin = 1 }", ""
    )
    recipe.write_text(f"{text}[fit]\nkeep = {keep}\n", "utf-8")
    result = run("fit", recipe, "--out", tmp_path / "out", "--quiet")
    assert result.exit_code == 2 and f"row 9: {cause}" in result.stderr
