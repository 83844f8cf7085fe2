"""Ways to run the commands, and small recipes for them."""

import os
import subprocess
import sys

from click.testing import CliRunner

from bayesdemog import cli
from tests.support import ROOT

COMMAND = (sys.executable, "-m", "bayesdemog")
PATIENCE = 600  # seconds after which a process counts as hung; it may have kernels to compile
TOWN = """
states = { names = ["Łódź"], exits = ["dead"] }
terms.level = { kind = "fixed", mean = -3, sd = 0.5 }
fit = { chains = 2, draws = 60, tune = 20, thin = 1 }
[data.town]
kind = "account"
sources.census = { table = "people.csv", measures = "population", sd = 3 }
"""


def town_recipe(folder):
    """An account whose chains have four blocks each."""
    (folder / "people.csv").write_text("time,count\n0,1000\n1,948\n2,905\n3,870\n")
    (folder / "model.toml").write_text(TOWN, encoding="utf-8")
    return folder / "model.toml"


def run(*arguments):
    return CliRunner().invoke(cli.main, list(map(str, arguments)), catch_exceptions=False)


def in_a_process(*arguments, program=COMMAND, variables=None, **options):
    """A variable whose value is None is taken out of the environment."""
    variables = os.environ | {"PYTHONPATH": ROOT} | (variables or {})
    return subprocess.run(
        [*program, *map(str, arguments)],
        env={name: str(value) for name, value in variables.items() if value is not None},
        encoding="utf-8",
        timeout=PATIENCE,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options,
    )
