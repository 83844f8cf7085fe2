"""Machines unlike the developer's: spawned workers, no home to write in, and narrow encodings."""

import shutil
import sys

import pytest
import xarray as xr

import bayesdemog as bd
from tests.commands import in_a_process, town_recipe
from tests.support import DUTCH, ROOT

SHORT = {"seed": 1, "chains": 2, "draws": 20, "tune": 20, "thin": 1, "progress": False}
UNGUARDED = """
import bayesdemog as bd
from bayesdemog._utils import compat

compat.import_library("pymc")
from bayesdemog.inference import gibbs_runner

gibbs_runner.START_METHOD = "spawn"
print("begun")
"""


def script(folder, code, **options):
    (folder / "script.py").write_text(code, encoding="utf-8")
    return in_a_process("script.py", program=[sys.executable], cwd=folder, **options)


@pytest.fixture
def homeless(tmp_path):
    """Variables for a process with no home. A file in a folder's place stops root too."""
    (tmp_path / "home").touch()
    (tmp_path / "tmp").mkdir()
    unset = "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR", "PYTENSORRC", "PYTENSOR_FLAGS"
    return dict.fromkeys(unset) | {"HOME": tmp_path / "home", "TMPDIR": tmp_path / "tmp"}


@pytest.mark.extended
def test_a_script_with_no_guard_spawns_workers_even_in_float32_and_with_no_home(tmp_path, homeless):
    usual = bd.read_recipe(town_recipe(tmp_path)).fit(cores=1, **SHORT)
    code = f"""{UNGUARDED}
fit = bd.read_recipe(".").fit(cores=2, **{SHORT})
fit.save("fit.nc")
bd.report(fit, "report.html")
"""
    done = script(tmp_path, code, variables=homeless | {"PYTENSOR_FLAGS": "floatX=float32"})
    assert (done.returncode, done.stdout) == (0, "begun\n"), done.stderr
    assert "Warning" not in done.stderr and "temporary" not in done.stderr
    xr.testing.assert_equal(bd.load(tmp_path / "fit.nc")._sample.posterior, usual._sample.posterior)
    assert not list((tmp_path / "tmp").iterdir())


@pytest.mark.slow
def test_groups_folds_and_replicates_spawn_workers_from_a_script_with_no_guard(tmp_path):
    town_recipe(tmp_path)
    code = f"""{UNGUARDED}
import pandas as pd

model, short = bd.read_recipe("."), dict(cores=2, chains=2, draws=20, tune=20, thin=1, seed=1)
census = bd.Source(pd.read_csv("people.csv").assign(sex="f"), measures="population", sd=3)
data = {{"town": bd.Account({{"census": census}})}}
print(list(bd.fit_by(model.rates, data, "sex", **short).fits))
fit = model.fit(**short | {{"cores": 1}})
print(len(bd.compare({{"a": fit, "b": fit}}, method="time", after=2, cores=2)))
print(bd.calibrate(model, 1, **short).replicates["error"].tolist())
"""
    done = script(tmp_path, code)
    assert (done.returncode, done.stdout) == (0, "begun\n['f']\n2\n['']\n"), done.stderr


@pytest.mark.slow
def test_a_spawned_worker_that_dies_as_it_starts_hangs_nothing(tmp_path):
    """This account's steps are more than a pipe holds."""
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\nif '--multiprocessing-fork' in sys.argv: os._exit(9)"
    )
    code = f"""{UNGUARDED}
import os

os.environ["PYTHONPATH"] = os.getcwd()
bd.read_recipe(bd.examples.folder() / "regional-account").fit(cores=2, **{SHORT})
"""
    assert "A process that ran a chain was killed" in script(tmp_path, code).stderr


def test_a_folder_that_the_user_gave_pytensor_prevails(tmp_path, homeless):
    (tmp_path / "rc").write_text(f"[global]\nbase_compiledir = {tmp_path / 'mine'}")
    code = "import bayesdemog, pytensor; print(pytensor.config.base_compiledir)"
    done = script(tmp_path, code, variables=homeless | {"PYTENSORRC": tmp_path / "rc"})
    assert done.stdout == f"{tmp_path / 'mine'}\n"


def test_a_home_that_can_be_written_changes_no_variable(tmp_path, homeless):
    code = "import os; before = dict(os.environ); import bayesdemog; print(os.environ == before)"
    assert script(tmp_path, code, variables=homeless | {"HOME": tmp_path}).stdout == "True\n"


@pytest.mark.slow
def test_the_command_fits_from_a_read_only_installation(tmp_path, homeless):
    package = tmp_path / "bayesdemog"
    shutil.copytree(ROOT / "bayesdemog", package, ignore=lambda *_: ["__pycache__"])
    for module in list(package.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    variables = homeless | {"PYTHONPATH": tmp_path, "NUMBA_CACHE_DIR": None}
    done = in_a_process("fit", DUTCH, "--out", "out", "--quiet", cwd=tmp_path, variables=variables)
    assert done.returncode in (0, 3) and "Traceback" not in done.stderr, done.stderr
    assert (tmp_path / "out" / "report.html").exists()


@pytest.mark.extended
def test_output_is_utf_8_where_the_locale_is_cp1252(tmp_path):
    (tmp_path / "counts.csv").write_text("count\n50\n")
    recipe = """
states = { names = ["Łódź"], exits = ["dead"] }
data.register = { kind = "registration", flows = "counts.csv", exposure = "counts.csv" }
"""
    (tmp_path / "model.toml").write_text(recipe, encoding="utf-8")
    for command, text in (("check", 'States: "Łódź"'), ("classical", "\ndead,Łódź,dead,")):
        done = in_a_process(command, tmp_path, variables={"PYTHONIOENCODING": "cp1252"})
        assert (done.returncode, done.stderr) == (0, "") and text in done.stdout
