"""Summaries that go through the cells in chunks give what the whole arrays do."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtri

import bayesdemog as bd
from bayesdemog._utils import limits, progress, summary
from bayesdemog.posterior import replicates, reported_rates
from bayesdemog.posterior.identification import identification
from tests._utils.test_progress import outlast_the_delay
from tests.joint import DYING
from tests.support import crossed

CELLS = crossed(area=list("abcde"), age=[0, 10, 20])
DATA = {"deaths": bd.Registration(flows=CELLS.assign(count=5), exposure=CELLS.assign(count=100))}
TERMS = {
    "level": bd.Fixed(sd=2),
    "area": bd.Fixed(by="area", sd=1),
    "age": bd.Fixed(by="age", sd=1),
}
MODEL = bd.Model(bd.Rates(DYING, TERMS), DATA)
PRIOR_SD = np.sqrt(4 + 4 / 5 + 2 / 3)  # effects that sum to zero lose a share of their variance


def fit_with(make, chains=2, draws=60, **more):
    posterior = MODEL._bound.design.draw_prior(np.random.default_rng(0), chains, draws)
    for array in posterior.values():
        array.values[:] = make(array.values)
    run = {"seed": 1, "chains": chains, "draws": draws, "sampler": "laplace", "check": {}}
    return bd.Fit(MODEL, {"posterior": posterior}, run | more)


def logs_of(fit):
    level, area, age = (fit._sample.posterior[name].values[:, :, 0] for name in TERMS)
    return (level[..., None, None] + area[..., None] + age[..., None, :]).reshape(-1, len(CELLS))


@pytest.mark.parametrize("stretch", [0.1, 1000])
def test_the_table_of_rates_in_chunks(stretch, monkeypatch):
    monkeypatch.setattr(reported_rates, "batches", lambda n, size: summary.batches(n, size, 500))
    fit = fit_with(lambda values: stretch * values)
    table, logs = fit.rates(), logs_of(fit)
    width = np.diff(np.quantile(logs, [0.1587, 0.8413], axis=0), axis=0)[0]
    ratio = (width / (2 * ndtri(0.8413) * PRIOR_SD)) ** 2
    if stretch < 1:
        np.testing.assert_allclose(table["upper"], np.quantile(np.exp(logs), 0.975, axis=0))
    # Rates that overflow have a ratio too.
    np.testing.assert_allclose(table["variance_ratio"], ratio, rtol=0.005)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 40), st.floats(0.05, 0.95), st.integers(0, 99))
def test_the_bound_holds_even_for_draws_at_three_points(draws, share, seed):
    rng = np.random.default_rng(seed)
    points = rng.choice([-1, 0, 1], (1, draws), p=[share / 2, 1 - share, share / 2])
    fit = fit_with(lambda values: points.reshape(1, -1, *[1] * (values.ndim - 2)), 1, draws)
    rates = fit._sample.reported
    assert (rates.variance_ratio(np.arange(15)) <= rates.most_variance_ratio() + 1e-12).all()


def test_the_verdict_names_the_rates_that_the_table_does_without_making_it(monkeypatch):
    def narrow_but_for_one_area(values):
        return values * (np.array([[0.01] * 4 + [3]]) if values.shape[-1] == 5 else 0.01)

    fit = fit_with(narrow_but_for_one_area)
    assert (fit.rates()["variance_ratio"] > 0.5).tolist() == (CELLS["area"] == "e").tolist()
    monkeypatch.setattr(reported_rates.ReportedRates, "table", lambda *_: 1 / 0)
    first, *_ = identification(fit_with(narrow_but_for_one_area)._sample)
    assert '3 of 15 rates ("alive → dead", such as area e, age 0-9)' in first.text and not first.ok


def test_only_draws_that_are_known_to_be_independent_count_in_full():
    def twice(values):
        return np.repeat(values[:, ::2], 2, axis=1)

    for check, full in (
        ({"independent": True}, True),
        ({"independent": False}, False),
        ({}, False),
    ):
        fit = fit_with(twice, check=check)
        assert all((table["ess"] == 120).all() == full for table in (fit.rates(), fit.effects()))


@pytest.mark.parametrize("shown", [True, False])
def test_progress_is_shown_unless_the_fit_was_made_without(shown, monkeypatch, capsys, tmp_path):
    def slowly(*arguments):
        outlast_the_delay()
        return summary.summary_array(*arguments)

    MODEL.fit(seed=1, draws=5, prior_only=True, progress=shown).save(tmp_path / "fit.nc")
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(reported_rates, "summary_array", slowly)
    bd.load(tmp_path / "fit.nc").rates()
    out, err = capsys.readouterr()
    assert not out and ("Summarising the rates" in err if shown else not err)


@pytest.mark.parametrize(("shift", "dtype"), [(-3, np.float32), (15, float)])
def test_replicates_in_batches_are_the_same_and_lose_no_digit(shift, dtype, monkeypatch):
    fit = fit_with(lambda values: 0.01 * values + shift / 3)
    whole = fit.replicate(50)
    monkeypatch.setattr(replicates, "AT_ONCE", 7 * len(CELLS))
    batched = fit.replicate(50)
    assert batched.values.dtype == dtype
    pd.testing.assert_frame_equal(batched.table(), whole.table(), check_exact=True)
    monkeypatch.setitem(limits.LIMITS, "bytes of draws", 8 * 15 * 20)
    with pytest.raises(bd.InputError, match="Ask for fewer `draws`"):
        fit.replicate(50)
    assert len(fit.replicate(20).values) == 20
