"""A long run's progress outlives slips, kills and other runs."""

import os
import subprocess
import sys
import time
from multiprocessing.connection import Connection

import psutil
import pytest
import xarray as xr

import bayesdemog as bd
from bayesdemog._utils import files
from bayesdemog.inference import checkpoint
from bayesdemog.inference.checkpoint import Checkpoints
from bayesdemog.inference.gibbs_chain import GibbsSampler
from tests.commands import COMMAND, run, town_recipe
from tests.support import ROOT


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def fit(tmp_path, out, monkeypatch):
    """Runs the command, with Ctrl-C after so many segments. Its result counts those drawn."""
    recipe, save = town_recipe(tmp_path), Checkpoints.save
    monkeypatch.setattr("bayesdemog.cli.outputs.report", lambda *_: None)

    def fit(*flags, stop=None):
        drawn = []

        def counted(*arguments):
            drawn.append(save(*arguments))
            if len(drawn) == stop:
                raise KeyboardInterrupt

        monkeypatch.setattr(Checkpoints, "save", counted)
        result = run("fit", recipe, "--out", out, "--cores", 1, "--quiet", *flags)
        result.drawn = len(drawn)
        return result

    return fit


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def names(folder):
    return sorted(file.name for file in folder.iterdir())


def test_a_refused_command_changes_nothing(fit, out):
    stopped = fit(stop=3)
    assert stopped.exit_code == 1 and "the same command with --resume" in stopped.stderr
    before = contents(out)
    for flags in (
        ("--method", "nutz"),
        ("--draws", 10**10),
        ("--resume", "--draws", 80),
        ("--resume", "--method", "laplace"),
    ):
        assert fit(*flags).exit_code == 2
        assert contents(out) == before and names(out) == ["checkpoint"]
    other = run("fit", ROOT / "models" / "dutch-marriage", "--out", out, "--resume")
    assert other.exit_code == 2 and "model or data" in other.stderr and contents(out) == before


@pytest.mark.extended
def test_forgetting_resume_twice_costs_nothing(fit, out, tmp_path):
    fit(stop=5)
    seed = checkpoint.saved_run(out / "checkpoint")["seed"]
    for number in (1, 2):
        said = fit(stop=1).stderr
        assert f"set aside in {out / f'checkpoint-aside-{number}'} until this run ends" in said
    resumed = fit("--resume")
    assert resumed.drawn == 8 - 5 and "checkpoint-aside-1" in resumed.stderr
    assert names(out) == ["account.csv", "fit.nc", "rates.csv"]
    unbroken = bd.read_recipe(tmp_path).fit(
        seed=seed, chains=2, draws=60, tune=20, thin=1, cores=1, progress=False
    )
    xr.testing.assert_equal(bd.load(out / "fit.nc")._sample.posterior, unbroken._sample.posterior)


@pytest.mark.extended
def test_resume_takes_the_latest_run_that_fits_the_command(fit, out):
    fit("--seed", 1, stop=5)
    fit("--seed", 2, stop=1)
    assert fit("--seed", 2, "--resume", stop=1).exit_code == 1
    saved = [checkpoint.segments_saved(place) for place in checkpoint.runs(out / "checkpoint")]
    assert saved == [2, 5]
    assert fit("--seed", 3).drawn == 8
    assert names(out) == ["account.csv", "fit.nc", "rates.csv"]


def test_segments_without_their_header_are_not_taken_for_a_new_run(fit, out):
    fit(stop=3)
    (out / "checkpoint" / "run.json").unlink()
    assert fit("--resume").drawn == 8


def test_an_account_whose_summaries_failed_needs_no_more_draws(fit, out, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(bd.Fit, "account", lambda _: 1 / 0)
        assert fit().exit_code == 1
    assert fit("--resume").drawn == 0
    assert names(out) == ["account.csv", "fit.nc", "rates.csv"]


@pytest.mark.extended
@pytest.mark.skipif(sys.platform != "linux", reason="Only forked workers are all the children.")
def test_a_run_keeps_others_out_and_says_how_to_go_on_when_a_worker_is_killed(
    fit, out, tmp_path, monkeypatch
):
    monkeypatch.setattr(files, "LOCK_SECONDS", 0)
    endless = "--draws", "1000000", "--cores", "2", "--quiet"
    command = [*COMMAND, "fit", tmp_path, "--out", out, *endless]
    with psutil.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True) as first:
        try:
            while not (out / "checkpoint" / "chain-0-1.npz").exists():
                assert first.poll() is None, first.stderr.read()
                time.sleep(0.05)
            for flags in ((), ("--resume",), ("--by", "sex")):
                second = fit(*flags)
                assert second.exit_code == 2 and "another run is using" in second.stderr
            with pytest.raises(bd.InputError, match="another run is using"):
                bd.read_recipe(tmp_path).fit(checkpoint=out / "checkpoint")
            first.children()[0].kill()
            (line,) = first.communicate()[1].splitlines()
        finally:
            if first.poll() is None:
                first.kill()
    assert first.returncode == 1 and "was killed" in line and "with --resume" in line
    before = checkpoint.segments_saved(out / "checkpoint")
    fit("--draws", 1000000, "--resume", stop=2)
    assert checkpoint.segments_saved(out / "checkpoint") == before + 2


@pytest.mark.skipif(sys.platform != "linux", reason="Only forked workers inherit the patch.")
def test_a_worker_that_dies_with_its_draws_half_sent_hangs_nothing(tmp_path, monkeypatch):
    def half(connection, message):
        os.write(connection.fileno(), message[: len(message) // 2])
        os._exit(9)

    def advance(*_):
        Connection._send = half
        return {}, {}

    monkeypatch.setattr(GibbsSampler, "advance", advance)
    with pytest.raises(RuntimeError, match="was killed"):
        bd.read_recipe(town_recipe(tmp_path)).fit(chains=2, cores=2, progress=False)


def test_a_lock_lasts_as_long_as_its_process(fit, out, monkeypatch):
    monkeypatch.setattr(files, "LOCK_SECONDS", 0)
    fit(stop=7)
    code = (
        "import pathlib, sys; from bayesdemog._utils.files import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    command, pipe = [sys.executable, "-c", code, out / "checkpoint"], subprocess.PIPE
    with subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe) as holder:
        holder.stdout.readline()
        assert "another run is using" in fit().stderr and names(out) == ["checkpoint"]
        holder.kill()
    assert fit("--resume").drawn == 1
