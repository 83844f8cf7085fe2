"""A log-likelihood that is too large to store gives what a stored one does, and SciPy's values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesdemog as bd
from bayesdemog._utils import compat, limits
from bayesdemog.evaluation import crossvalidation
from bayesdemog.inference import pointwise
from bayesdemog.inference.settings import make_settings
from tests.io.test_storage import fit_of, survey
from tests.joint import DYING, deaths, from_draws, log_rate_draws

COUNTS, YEARS = np.array([48, 52, 61, 40, 55, 44, 50]), np.full(7, 1000.0)
MODEL = bd.Model(bd.Rates(DYING), {"deaths": deaths(COUNTS, YEARS)})
LEVEL = log_rate_draws(COUNTS.sum(), YEARS.sum(), np.random.default_rng(0), 600)
EXACT = stats.poisson.logpmf(COUNTS, np.exp(LEVEL)[:, None] * YEARS).reshape(4, -1, 7)


@pytest.fixture
def stored_and_not(monkeypatch):
    stored = from_draws(MODEL, {"level": LEVEL})
    monkeypatch.setattr(pointwise, "MOST_STORED", 0)
    monkeypatch.setattr(pointwise, "AT_ONCE", 1000)
    return stored, from_draws(MODEL, {"level": LEVEL})


def test_it_is_in_no_file_and_any_part_of_it_is_there_when_asked_for(stored_and_not, tmp_path):
    stored, fit = stored_and_not
    fit.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        assert "log_likelihood" not in tree.children
    for found in (fit, bd.load(tmp_path / "fit.nc")):
        array = found.draws["log_likelihood"]["deaths"]
        for key in [(), (2,), (1, 5, 3), (slice(1, 3), slice(None, None, -7), [5, 0, 5])]:
            np.testing.assert_allclose(array[key].values, EXACT[key])
        assert array[:, :0].values.shape == (4, 0, 7)
        xr.testing.assert_allclose(array, stored.draws["log_likelihood"]["deaths"])
        assert found.diagnose().fits


def test_nothing_is_worked_out_until_values_are_read(stored_and_not, monkeypatch):
    monkeypatch.setattr(pointwise, "some_units", lambda *_: 1 / 0)
    array = stored_and_not[1].draws["log_likelihood"]["deaths"]
    with pytest.raises(ZeroDivisionError):
        array[0].load()


def test_arviz_and_compare_score_it_as_a_stored_one(stored_and_not, monkeypatch):
    first, second = (compat.import_arviz().loo(fit.draws) for fit in stored_and_not)
    assert str(first) == str(second)
    fits = dict(zip("ab", stored_and_not, strict=True))
    whole = bd.compare(fits, method="loo")
    # Leaving one out has a closed form, as the prior is nearly flat in the log rate.
    rest = COUNTS.sum() - COUNTS
    assert whole["elpd"][0] == pytest.approx(
        stats.nbinom.logpmf(COUNTS, rest, 6 / 7).sum(), abs=0.2
    )
    monkeypatch.setattr(crossvalidation, "MOST_NUMBERS", 3 * len(LEVEL))
    monkeypatch.setattr(crossvalidation, "FEWEST_DRAWS", len(LEVEL))
    pd.testing.assert_frame_equal(bd.compare(fits, method="loo"), whole)


def test_a_refit_scores_the_same_in_batches_of_draws(monkeypatch):
    held, run = {"deaths": np.eye(7)[2]}, {"seed": 1, "draws": 50, "chains": 1, "cores": 1}
    whole = crossvalidation.refit(MODEL._bound, crossvalidation.Fold(held), run).elpd["deaths"]
    monkeypatch.setattr(crossvalidation, "MOST_NUMBERS", 7 * 15)
    found = crossvalidation.refit(MODEL._bound, crossvalidation.Fold(held), run).elpd["deaths"]
    np.testing.assert_allclose(found, whole)


def test_it_counts_towards_the_limit_only_if_it_is_stored(monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "bytes of draws", 8 * 4000 * 2)
    with pytest.raises(bd.InputError, match="bytes of draws"):
        make_settings(MODEL._bound)
    monkeypatch.setattr(pointwise, "MOST_STORED", 0)
    assert make_settings(MODEL._bound).draws == 1000


def test_a_fit_without_its_records_keeps_theirs_and_works_out_the_others(monkeypatch, tmp_path):
    stored = fit_of(survey()).draws["log_likelihood"]
    monkeypatch.setattr(pointwise, "MOST_STORED", 0)
    fit = fit_of(survey())
    assert len(fit._sample.groups["log_likelihood"]) == 1
    fit.save(tmp_path / "fit.nc", data=False)
    assert b"secret" not in (tmp_path / "fit.nc").read_bytes()
    again = bd.load(tmp_path / "fit.nc").draws["log_likelihood"]
    for name in fit.model.data:
        np.testing.assert_allclose(again[name].values, stored[name].values)
