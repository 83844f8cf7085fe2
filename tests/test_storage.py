"""Saved fits open whole, with nothing beside them."""

import shutil

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesdemog as bd
from bayesdemog import compat, storage
from tests.support import ROOT, crossed

FIXTURES = ROOT / "tests" / "fixtures"


def test_a_fit_reopens_and_arviz_reads_it(tmp_path, dutch_fit):
    dutch_fit.save(tmp_path / "fit.nc")
    again, az = bd.load(tmp_path / "fit.nc"), compat.import_arviz()
    pd.testing.assert_frame_equal(again.rates(), dutch_fit.rates())
    assert (repr(again.diagnose()), repr(again.model)) == (
        repr(dutch_fit.diagnose()),
        repr(dutch_fit.model),
    )
    assert len(az.summary(again.draws)) == len(az.summary(az.from_netcdf(tmp_path / "fit.nc"))) == 9


def test_odd_labels_terms_and_files_survive(tmp_path):
    cells = crossed(region=["NA", "007", "Å/x"], age=["0-4", "5-9", "10+"]).assign(count=1.5)
    cells.to_csv(tmp_path / "years.csv", index=False)
    terms = {
        "known": bd.Offset(cells.drop(columns="count").assign(rate=0.1), per="all"),
        "age": bd.Walk("age", by="region"),
    }
    data = bd.Registration(flows=cells.assign(count=2), exposure=tmp_path / "years.csv")
    rates = bd.Rates(bd.States(["<b>"], exits="=1+1"), terms, ages=[0, 5, 10, np.inf], unit="month")
    fit = bd.Model(rates, {"data": data}).fit(seed=3, prior_only=True, draws=20)
    fit.save(tmp_path / "fit.nc")
    (tmp_path / "years.csv").unlink()
    again = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.rates(), fit.rates())
    assert storage.fingerprint(again.model) == storage.fingerprint(fit.model)

    bd.report(again, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page and "://" not in page


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*.nc")), ids=lambda file: file.name)
def test_every_format_still_opens(file, tmp_path):
    fit, saved = bd.load(file), pd.read_csv(file.with_suffix(".csv"))
    columns = ["median", "lower", "upper"]
    np.testing.assert_allclose(fit.rates(expected=True)[columns], saved[columns], rtol=1e-8)
    bd.report(fit, tmp_path / "report.html")


def test_there_is_a_fixture_for_each_format():
    found = {file.name.split("-")[1] for file in FIXTURES.glob("format-*.nc")}
    assert found == {str(version) for version in range(1, storage.VERSION + 1)}


def test_a_damaged_foreign_or_newer_file_is_named(tmp_path):
    good, file = FIXTURES / "format-1-registration.nc", tmp_path / "fit.nc"
    file.write_bytes(good.read_bytes()[:3000])
    with pytest.raises(bd.InputError, match="damaged"):
        bd.load(file)
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(bd.InputError, match="not written by bayesdemog"):
        bd.load(tmp_path / "other.nc")
    with h5netcdf.File(shutil.copy(good, tmp_path / "newer.nc"), "a") as newer:
        newer.attrs["format_version"] = storage.VERSION + 1
    with pytest.raises(bd.InputError, match="Upgrade"):
        bd.load(tmp_path / "newer.nc")
