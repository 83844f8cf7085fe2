"""Counts on disk, and sums in their place, give the results of a fit that holds every count."""

import json
import shutil
import warnings
from collections import namedtuple
from functools import partial

import hypothesis
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog._utils import limits, recording
from bayesdemog._utils.lazy import is_lazy
from bayesdemog.inference import sampling, settings
from bayesdemog.inference.checkpoint import Checkpoints
from bayesdemog.inference.gibbs_chain import GibbsSampler
from bayesdemog.io import streaming
from bayesdemog.kinds.account.results import labelled
from tests.cli.test_failed_writes import room_for
from tests.kinds.account import countries

RUN = {"seed": 1, "draws": 30, "tune": 15, "thin": 1, "chains": 2, "cores": 1, "progress": False}
AGES = [0, 20, 60]
KEEP = {
    "population": {"by": ["state", "sex"], "ages": AGES},
    "dead": ["state"],
    "moves": ["state"],
    "left": "age",
}
same = pd.testing.assert_frame_equal


@pytest.fixture(scope="module")
def model():
    """Two regions. The sampler is compiled once, and each of its segments is drawn once."""
    rng = np.random.default_rng(2)
    truth, states = countries.grow(rng, 20_000, 2, ages=5, periods=2, length=20, migration=0.002)
    sources = {"register": bd.Source(truth["population"], measures="population", sd=3)}
    for name in ("births", "dead", "arrived", "left", "moves"):
        sources[name] = bd.Source(
            countries.counted(rng, truth[name]), measures=name, model="poisson"
        )
    compile_, advance, made = sampling._compile, GibbsSampler.advance, {}

    def compiled(bound, run, workers):
        if not made:
            made["compiled"] = compile_(bound, run, workers)
        return *made["compiled"][:-1], run

    def drawn(self, chain, segment, state):
        if (chain, segment) not in made:
            made[chain, segment] = advance(self, chain, segment, state)
        return made[chain, segment]._replace(draws=dict(made[chain, segment].draws))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_compile", compiled)
        patch.setattr(GibbsSampler, "advance", drawn)
        yield bd.Model(bd.Rates(states), {"land": bd.Account(sources, length=20)})


@pytest.fixture(scope="module")
def full(model):
    return model.fit(**RUN)


@pytest.fixture(scope="module")
def sums(model):
    return model.fit(keep=KEEP, **RUN)


@pytest.fixture
def large(monkeypatch, full, sums):
    """From here on any account is large, and is read in small pieces."""
    monkeypatch.setattr(recording, "MOST_IN_MEMORY", 0)
    monkeypatch.setattr(streaming, "CHUNK", 10)
    monkeypatch.setattr(labelled, "RATES_AT_ONCE", 1)


def cells(fit):
    return [array for array in fit.draws.posterior.values() if "cells" in array.attrs]


@pytest.mark.extended
def test_counts_on_disk_give_the_same_results_and_stay_there(model, full, large, tmp_path):
    fit = model.fit(**RUN)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    loaded.save(tmp_path / "fit.nc")
    for each in (fit, loaded, bd.load(tmp_path / "fit.nc")):
        xr.testing.assert_equal(each._sample.posterior.compute(), full._sample.posterior)
    with xr.open_dataset(tmp_path / "fit.nc", group="posterior", engine="h5netcdf") as plain:
        xr.testing.assert_equal(plain, full._sample.posterior)
    results = bd.Fit.account, bd.Fit.rates, lambda each: each.table("residuals")
    for result in (*results, lambda each: each.replicate(5).table()):
        same(result(loaded), result(full))
    raw = loaded.draws.posterior["land__counts__raw"]
    np.testing.assert_array_equal(raw[1, -2:], full.draws.posterior[raw.name][1, -2:])
    assert all(map(is_lazy, [raw, *cells(loaded)])) and not any(map(is_lazy, cells(full)))


@pytest.mark.extended
def test_a_file_that_is_overwritten_in_place_is_not_read(full, large, tmp_path):
    full.save(file := tmp_path / "fit.nc")
    loaded = bd.load(file)
    file.write_bytes(file.read_bytes() + b"0")
    with pytest.raises(bd.InputError, match=r"has changed\. Load it again"):
        loaded.account()
    same(bd.load(file).account("time"), full.account("time"))


@pytest.mark.parametrize("keep", [None, KEEP])
@pytest.mark.extended
def test_a_stopped_run_goes_on_to_the_same_draws(model, full, sums, large, keep, tmp_path):
    save, folder = Checkpoints.save, tmp_path / "run"

    def stop(self, chain, segment, *arrays):
        if (chain, segment) == (1, 1):  # whose counts are in their file, and not yet acknowledged
            raise KeyboardInterrupt
        save(self, chain, segment, *arrays)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "save", stop)
        model.fit(checkpoint=folder, keep=keep, **RUN)
    assert "land__counts__raw" not in Checkpoints(folder, {}).read(0, 1)
    with pytest.raises(bd.InputError, match="differs in its keep"):
        model.fit(checkpoint=folder, keep=None if keep else "sex", **RUN)
    (shutil.copytree(folder, tmp_path / "copy") / "draws-0.npy").unlink()
    with pytest.raises(bd.InputError, match=r"draws-0\.npy: this checkpoint is damaged"):
        model.fit(checkpoint=tmp_path / "copy", keep=keep, **RUN)
    resumed = model.fit(checkpoint=folder, keep=keep, **RUN)
    shutil.rmtree(folder)
    for name, group in (sums if keep else full)._sample.groups.items():
        xr.testing.assert_equal(resumed._sample.groups[name], group)


def test_too_little_room_is_refused_and_keep_needs_less(model, monkeypatch, tmp_path):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(3e8))
    monkeypatch.setattr(recording, "CHECKED_CELLS", 10)
    monkeypatch.setitem(limits.LIMITS, "bytes of draws", 3e9)
    run = {"draws": 100_000, "checkpoint": tmp_path / "new" / "run"}
    # 436 counts and 168 rates, of four bytes, in 400,000 draws
    with pytest.raises(bd.InputError, match=r'need 966\.4 MB .* 300\.0 MB free.*keep=\["state"'):
        settings.make_settings(model._bound, **run)
    assert settings.make_settings(model._bound, keep=["state", "time"], **run).draws == 100_000


def test_only_counts_in_memory_count_towards_the_limit(model, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "bytes of draws", 8 * 2000 * 500)
    with pytest.raises(bd.InputError, match="bytes of draws"):
        settings.make_settings(model._bound)
    monkeypatch.setattr(recording, "MOST_IN_MEMORY", 0)
    assert settings.make_settings(model._bound).draws == 500


def test_an_approximate_account_has_fewer_draws(model):
    assert settings.make_settings(model._bound, method="laplace").draws == 100


@pytest.mark.extended
def test_a_disk_that_fills_is_named(model, full, large, tmp_path):
    with room_for(50_000), pytest.raises(OSError, match="too large") as caught:
        model.fit(checkpoint=tmp_path / "run", **RUN)
    assert caught.value.filename == str(tmp_path / "run" / "draws-0.npy")
    full.save(file := tmp_path / "fit.nc")
    before = file.read_bytes()
    with room_for(len(before) - 20_000), pytest.raises(OSError, match="too large") as caught:
        bd.load(file).save(file)
    assert caught.value.filename == str(file) and file.read_bytes() == before


@pytest.mark.extended
def test_kept_sums_are_those_of_the_full_fit(full, sums, tmp_path):
    sums.save(tmp_path / "fit.nc")
    fit, draws = bd.load(tmp_path / "fit.nc"), full.draws.posterior
    people, kept = draws["land__population"].values, fit.draws.posterior
    groups = [people[..., ages, :].sum(axis=-2) for ages in ([0], [1, 2], [3, 4])]
    np.testing.assert_array_equal(kept["land__population__kept__sums"], np.stack(groups, -2))
    np.testing.assert_array_equal(
        kept["land__moves__kept__sums"],
        draws["land__moves"].sum([f"land__moves__{axis}" for axis in ("sex", "age", "triangle")]),
    )
    assert "land__population" not in kept and "log_likelihood" not in fit.draws
    whole = fit._sample.groups["whole_accounts"]
    xr.testing.assert_equal(whole, draws[list(whole)].sel(draw=np.arange(2, 30, 3)))

    for by in ([], "time"):
        same(fit.account(by), full.account(by))
    with pytest.warns(bd.DataWarning, match='leaves out "left", "births", "arrived"'):
        found = fit.account(["state", "time"])
    wanted = full.account(["state", "time"]).query("series in ['population', 'dead', 'moves']")
    same(found, wanted.reset_index(drop=True))
    assert set(fit.account().query("series == 'population'")["age"]) == {"0-19", "20-59", "60+"}
    same(fit.rates(), full.rates(expected=True))


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:This fit has not converged", "ignore:This fit does not fit")
def test_kept_sums_give_counts_forecasts_and_a_report(full, sums, tmp_path):
    with warnings.catch_warnings(action="error"):
        found = (fit.counts("population", "sex", ages=[0, 60]).table() for fit in (sums, full))
        same(*found)
    with pytest.raises(bd.InputError, match='kept only "births" by time'):
        sums.counts("births", "state")
    with pytest.raises(bd.InputError, match=r'40 lies inside the account.s group "20-59"'):
        sums.counts("population", ages=[0, 40])
    same(*(fit.forecast(2060).account() for fit in (sums, full)))
    with pytest.warns(bd.DataWarning, match="every cell in only 20 draws"):
        same(*(fit.table("residuals").iloc[:, :-7] for fit in (sums, full)))
    bd.report(sums.forecast(2060), tmp_path / "report.html")
    assert "those of the terms" in (tmp_path / "report.html").read_text()


@pytest.mark.extended
def test_what_was_not_kept_is_refused_with_advice_that_works(model, full, sums):
    with pytest.raises(bd.InputError, match=r'kept only .*"dead" by state, time') as caught:
        sums.account("triangle")
    advice = json.loads(str(caught.value).partition("keep=")[2].rstrip("."))
    same(model.fit(keep=advice, **RUN).account("triangle"), full.account("triangle"))
    own_rates = partial(sums.rates, expected=False)
    for result in (sums.replicate, sums.sample_posterior_predictive, own_rates):
        with pytest.raises(bd.InputError, match="without `keep`"):
            result()


def test_sums_are_kept_by_any_columns_of_any_counts(model):
    """Against pandas, on made-up counts that overflow 32 bits when they are summed."""
    network, rng = model.data["land"]._plan.network, np.random.default_rng(0)
    counts = rng.integers(2**30, size=(2, network.size), dtype=np.int32)
    columns = st.sampled_from(["state", "origin", "destination", "sex", "age", "triangle"])

    @hypothesis.settings(max_examples=10)
    @given(st.lists(columns, unique=True))
    def check(by):
        draws = xr.Dataset()
        for key, part in model.data["land"]._recording("land", by).kept.items():
            values = part.of(counts).reshape(1, 2, *part.sizes.values())
            draws[key] = xr.DataArray(values, part.coords, ("chain", "draw", *part.coords))
        for labels, sums in labelled.totals("land", network, draws, [*by, "time"]):
            series, keys = network.series[labels["series"][0]], list(labels)[1:]
            assert set(by) & set(series.frame()) <= set(keys)
            frame = series.frame().assign(count=counts[1, series.edges].astype(int))
            wanted = labels.merge(frame.groupby(keys, as_index=False)["count"].sum())
            np.testing.assert_array_equal(sums[0, 1], wanted["count"])

    check()


@pytest.mark.parametrize(
    ("keep", "cause"),
    [
        (["stat"], 'keep: a column cannot be "stat". Did you mean "state"'),
        ({"deaths": []}, 'a series cannot be "deaths"'),
        ({"births": ["age"]}, 'keep: births: a column cannot be "age"'),
        ({"by": [], "age": [0]}, 'Did you mean "ages"'),
        ({"ages": [0, 30]}, "30, at which no age group"),
        ({"ages": [20, 40]}, "must start at 0"),
        (True, "a name or a list of names|a column cannot be"),
    ],
)
def test_a_wrong_keep_is_refused_before_sampling(model, keep, cause):
    with pytest.raises(bd.InputError, match=cause):
        settings.make_settings(model._bound, keep=keep)


@pytest.mark.extended
def test_the_verdict_says_what_it_read_and_is_that_of_a_large_fit(model, large, monkeypatch):
    monkeypatch.setattr(recording, "CHECKED_CELLS", 100)
    on_disk, kept = (model.fit(keep=keep, **RUN) for keep in (None, "state"))
    texts, more = ([finding.text for finding in fit.diagnose().findings] for fit in (on_disk, kept))
    assert texts == [text for text in more if "kept sums" not in text] != more
    assert "sample of 100 of the" in str(texts) and "read 20 draws" in str(texts)

    # One chain is moved away from the other, in the sampled cells and then in the sums.
    for name, noun in (("counts__kept__sampled", " cells "), ("dead__kept__sums", " kept sums ")):
        draws = kept._sample.posterior.compute()
        draws[f"land__{name}"] = draws[f"land__{name}"].copy()
        draws[f"land__{name}"][1] += 1000
        fit = bd.Fit(model, kept._sample.groups | {"posterior": draws}, kept.settings)
        shares = [
            float(next(t for t in found if noun in t).split("for ")[1].split("%")[0])
            for found in (more, [finding.text for finding in fit.diagnose().findings])
        ]
        assert shares[1] < shares[0]
