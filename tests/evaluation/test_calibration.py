"""The calibration check passes right intervals, and fails wrong ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.signal import lfilter
from scipy.stats import kstest, norm

import bayesdemog as bd
from bayesdemog import cli
from bayesdemog.evaluation import calibration, uniformity
from bayesdemog.evaluation.ranks import DISTANCE, Group, rank_group, ranks
from benchmarks.validation import report
from benchmarks.validation.design import designs, independent
from benchmarks.validation.registration import independent_poissons
from benchmarks.validation.report import band
from tests.inference.test_cluster import recipe

DESIGNS = designs()


def verdict(frames):
    table = pd.concat([frame.assign(replicate=k) for k, frame in enumerate(frames)])
    fits = pd.DataFrame({"replicate": range(len(frames)), "converged": True, "error": ""})
    return bd.Calibration(table, fits)


def test_the_band_has_its_level_and_agrees_with_the_p_value():
    samples = np.random.default_rng(0).random((20_000, 60))
    low, high = band(60, 0.05)
    below = np.array(list(map(uniformity.counts_below, samples)))
    left = ((below < low) | (below > high)).any(axis=1)
    assert left.mean() == pytest.approx(0.05, abs=0.006)
    assert [uniformity.p_value(sample) <= 0.05 for sample in samples[:300]] == left[:300].tolist()


@pytest.mark.parametrize(("shift", "scale"), [(0.4, 1), (0, 1.5), (0, 0.6)])
def test_200_ranks_show_a_bias_or_a_wrong_width(shift, scale):
    samples = norm.cdf(np.random.default_rng(1).normal(shift, scale, (40, 200)))
    assert np.mean([uniformity.p_value(sample) < 0.01 for sample in samples]) >= 0.9


def test_ranks_are_uniform_in_slow_chains_and_among_ties():
    rng = np.random.default_rng(2)
    slow = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=(1, 700, 2000)), axis=1)
    assert kstest(ranks(rng.normal(size=2000), slow[:, 100:], rng), "uniform").pvalue > 0.01
    rare = rng.poisson(0.02, (101, 1, 5000)).astype(float)
    found = ranks(rare[0, 0], rare[1:].swapaxes(0, 1), rng)
    assert 0.2 < np.isnan(found).mean() < 0.5
    assert kstest(found[~np.isnan(found)], "uniform").pvalue > 0.01


def test_a_constant_has_no_rank_unless_it_is_wrong():
    found = ranks(np.array([3.0, 2, 4]), np.full((2, 200, 3), 3.0), np.random.default_rng(3))
    assert np.isnan(found[0]) and found[1] < 0.01 and found[2] > 0.99


def test_a_small_fault_that_many_cells_share_shows_in_their_distance():
    rng, labels = np.random.default_rng(4), list(map(str, range(40)))

    def found(width):
        pairs = [(rng.normal(size=40), rng.normal(0, width, (1, 100, 40))) for _ in range(50)]
        return verdict([rank_group(Group("cells", labels, *pair), rng) for pair in pairs])

    assert found(1).passed
    narrow = found(0.85)
    assert not narrow.passed and narrow.table()["worst"].tolist() == [DISTANCE]
    assert "FAIL" in repr(narrow)


@pytest.mark.statistical
def test_registration_passes_and_independent_poissons_fail():
    """Where 95% die, Poisson intervals are four times too wide, so a few fits show it."""

    def make(rates, rng):
        deaths = (rng.exponential(1 / np.resize(rates["rate"], 12), (20_000, 12)) < 1).sum(axis=0)
        stocks = pd.DataFrame({"group": list("abcdefghijkl"), "count": 20_000})
        return bd.Registration(stocks, stocks.assign(count=deaths), length=1)

    rates = bd.Rates(bd.States(exits=["dead"]), {"level": bd.Fixed(by="group", mean=1.1, sd=0.2)})
    design = independent("fast", rates, make, settings={"draws": 200}, replicates=12)
    right, wrong = design.run(), replace(design, sabotage=independent_poissons).run()
    assert right.passed and (wrong.replicates["error"] == "").all()
    assert not wrong.table()["passed"].all()
    results = {"right": right, "wrong": wrong}
    assert [line.endswith("pass |") for line in report.coverage(results).splitlines()[2:]] == [1, 0]


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("histories", ["dose", "data logit"]),
        ("durations-stayers", ["data logit"]),
        ("last-move-open", ["data start", "data arrivals", "data within"]),
        ("stocks-samples", ["data start"]),
    ],
)
def test_each_kind_draws_its_own_unknowns(name, groups):
    found = bd.calibrate(DESIGNS[name].model(), 1, chains=1, draws=100, tune=100)
    assert found.table()["group"].tolist() == ["rates", *groups, "log-likelihood"]


def test_a_run_resumes_and_counts_the_replicates_that_fail(tmp_path, monkeypatch):
    def run(count, folder="a"):
        given = "simulate", recipe(tmp_path), "--calibrate", count, "--out", tmp_path / folder
        return CliRunner().invoke(cli.main, list(map(str, given)))

    def refuse(*_):
        raise bd.InputError("too extreme")

    assert run(1).exit_code == 0
    with monkeypatch.context() as patch:
        patch.setattr(calibration, "_replicate", refuse)
        stopped = run(2)
    assert stopped.exit_code == 3 and "1 gave no fit" in stopped.stdout
    assert pd.read_csv(tmp_path / "a" / "fits.csv")["error"].tolist()[1] == "too extreme"
    resumed = run(2)
    assert resumed.exit_code == run(2, "b").exit_code == 0
    assert "2 converged" in resumed.stdout and "Pass:" in resumed.stdout
    assert (tmp_path / "a" / "ranks.csv").read_text() == (tmp_path / "b" / "ranks.csv").read_text()
    (tmp_path / "a" / "replicates" / "replicate-1.json").write_text("{")
    assert "replicate-1.json: this replicate is damaged" in run(2).stderr
