"""The same data have the same digest, however pandas holds them."""

import pandas as pd
import pytest
import xarray as xr

import bayesdemog as bd
from bayesdemog.io import fingerprints, netcdf


def visits(unit="ns"):
    rows = [
        (p, f"202{t}-03-01", "ab"[t and p % 3 == 0], p % 2 == 0, p / 8)
        for p in range(9)
        for t in (0, 1)
    ]
    frame = pd.DataFrame(rows, columns=["person", "time", "state", "smokes", "dose"])
    return frame.astype({"time": f"datetime64[{unit}]"})


def model_of(table):
    return bd.Model(bd.Rates(bd.States(["a", "b"], {"a": ["b"]})), {"d": bd.Histories(table)})


def test_one_digest_for_every_form_of_a_table(tmp_path):
    forms = [visits("s"), visits("us"), visits().convert_dtypes()]
    models = [model_of(form) for form in [*forms, visits().astype({"dose": "float32"})]]
    netcdf.write(tmp_path / "fit.nc", models[2]._bound, {"posterior": xr.Dataset({"x": 1})}, {})
    models.append(bd.load(tmp_path / "fit.nc").model)
    usual = model_of(visits())
    for model in models:
        assert fingerprints.fingerprint(model._bound) == fingerprints.fingerprint(usual._bound)
        assert fingerprints.data_fingerprints(model._bound) == fingerprints.data_fingerprints(
            usual._bound
        )
    later = visits().assign(time=lambda frame: frame["time"] + pd.Timedelta(seconds=1))
    for other in (later, visits().assign(smokes=True), visits().rename(columns={"dose": "pay"})):
        assert fingerprints.data_fingerprints(
            model_of(other)._bound
        ) != fingerprints.data_fingerprints(usual._bound)


@pytest.mark.parametrize(
    "held",
    [
        "16829ac945ac50d29f45ed764685b5e5fd3b2b377bb06c134044a07ccfab8680",
        "5d8a0d02adb74943e06fb15d117dc0d6f5f523e80f05c2bd9047b8a04ec4dcb5",
        "919acfa77718eefb72215978c9c43ebc8a48304768f3a53b6d8d7e6d8ad720df",
    ],
)
def test_a_fit_saved_without_its_records_in_format_2_still_knows_them(held):
    """Release 0.1.0 gave these digests for dates in seconds, microseconds and nanoseconds."""
    saved = fingerprints.DataDigests(frozenset([held]))
    assert fingerprints.data_fingerprints(model_of(visits())._bound)["d"] == saved
    assert fingerprints.data_fingerprints(model_of(visits()[2:])._bound)["d"] != saved
