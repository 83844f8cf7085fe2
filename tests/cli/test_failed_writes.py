"""A full disk gets one line, and finished draws outlive whatever fails after them."""

import errno
import resource
import sys
from contextlib import contextmanager
from unittest.mock import patch

import pytest
import xarray as xr

import bayesdemog as bd
from bayesdemog.cli import outputs
from tests.commands import in_a_process, run, town_recipe
from tests.fixtures.make import registration
from tests.inference.test_cluster import recipe as regions_recipe
from tests.io.test_storage import fit_of, survey
from tests.support import DUTCH, ROOT

SAVED = ROOT / "tests" / "fixtures" / "format-2-registration.nc"


def limit_files(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))


@contextmanager
def room_for(size):
    """A write past so many bytes of any file fails, as on a full disk."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    limit_files(size)
    try:
        with patch.object(sys, "dont_write_bytecode", True):  # Python would keep it cut short
            yield
    finally:
        limit_files(usual)


@pytest.fixture(scope="module")
def small_fit():
    rates, data = registration()
    return bd.Model(rates, {"d": data}).fit(seed=1, chains=2, draws=50, cores=1, progress=False)


@pytest.mark.parametrize(
    ("arguments", "size", "place"),
    [
        (("example", "denmark", "out"), 100, "out"),
        (("simulate", DUTCH, "--out", "out"), 20, "out"),
        (("simulate", DUTCH, "--calibrate", 1, "--out", "out"), 20, "out/replicates/run.json"),
        (("report", SAVED, "--out", "out/page.html"), 5000, "out/page.html"),
        (("fit", DUTCH, "--out", "out"), 0, "out"),
        (("fit", ".", "--out", "out", "--quiet", "--cores", 1), 1000, "out/checkpoint/chain-0-"),
    ],
)
def test_a_full_disk_gets_one_line_and_status_2(tmp_path, monkeypatch, arguments, size, place):
    monkeypatch.chdir(town_recipe(tmp_path).parent)
    with room_for(size):
        result = run(*arguments)
    (line,) = result.stderr.splitlines()
    assert result.exit_code == 2 and line.startswith(f"Error: {place}") and "too large" in line
    assert not list(tmp_path.rglob(".*"))


@pytest.mark.extended
def test_so_does_a_disk_that_fills_under_the_draws(tmp_path):
    """In a process of its own, since the fault to guard against is a crash as it exits."""
    quickly = "--method", "laplace", "--quiet"
    variables = {"PYTHONDONTWRITEBYTECODE": 1}
    with room_for(100_000):
        done = in_a_process("fit", DUTCH, "--out", tmp_path, *quickly, variables=variables)
    assert (done.returncode, done.stderr) == (2, f"Error: {tmp_path}: File too large.\n")
    assert not list(tmp_path.iterdir())


def test_save_names_the_file_that_had_no_room_and_keeps_the_old_one(tmp_path, small_fit):
    file = tmp_path / "fit.nc"
    file.write_text("earlier")
    with room_for(5000), pytest.raises(OSError) as caught:
        small_fit.save(file)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(file))
    assert list(tmp_path.iterdir()) == [file] and file.read_text() == "earlier"


@pytest.mark.parametrize("unbuffered", [None, "1"])
def test_so_does_standard_output_that_is_cut_short(tmp_path, unbuffered):
    with (tmp_path / "names").open("w") as file:
        variables = {"PYTHONUNBUFFERED": unbuffered, "PYTHONDONTWRITEBYTECODE": 1}
        with room_for(20):
            done = in_a_process("example", stdout=file, variables=variables)
    assert (done.returncode, done.stderr) == (2, "Error: standard output: File too large.\n")


@pytest.mark.parametrize(
    ("broken", "kept"),
    [
        ("bayesdemog.fit.Fit.rates", ["fit.nc"]),
        ("bayesdemog.cli.outputs.report", ["fit.nc", "rates.csv"]),
    ],
)
def test_draws_outlive_a_failure_in_what_follows(tmp_path, monkeypatch, small_fit, broken, kept):
    monkeypatch.setattr(bd.Model, "fit", lambda *_, **__: small_fit)
    monkeypatch.setattr(broken, lambda *_, **__: {}["lost"])
    for folder in (tmp_path, tmp_path / "unfinished"):
        result = run("fit", DUTCH, "--out", tmp_path, "--quiet")
        (line,) = result.stderr.splitlines()
        assert result.exit_code == 1 and "KeyError" in line and str(folder / "fit.nc") in line
        assert sorted(file.name for file in folder.iterdir()) == kept
        xr.testing.assert_equal(
            bd.load(folder / "fit.nc")._sample.posterior, small_fit._sample.posterior
        )


def test_draws_without_their_records_outlive_a_failure_in_the_verdict(tmp_path, monkeypatch):
    fit = fit_of(survey())
    monkeypatch.setattr(bd.Model, "fit", lambda *_, **__: fit)
    monkeypatch.setattr(bd.Fit, "diagnose", lambda _: 1 / 0)
    assert run("fit", DUTCH, "--out", tmp_path, "--no-data").exit_code == 1
    saved = bd.load(tmp_path / "fit.nc")
    assert "its records were left out" in repr(saved.model)
    xr.testing.assert_equal(saved._sample.posterior, fit._sample.posterior)


def test_the_draws_of_groups_outlive_their_reports(tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "report", lambda *_: 1 / 0)
    quickly = "--by", "region", "--method", "laplace", "--quiet"
    result = run("fit", regions_recipe(tmp_path), "--out", tmp_path / "out", *quickly)
    assert result.exit_code == 1 and "The draws are saved in" in result.stderr
    assert len([bd.load(file) for file in tmp_path.glob("out/*/fit.nc")]) == 3
