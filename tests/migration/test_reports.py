"""Flows that both ends report, against moves that are counted one by one."""

import subprocess
import sys
from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import gammaln

import bayesdemog as bd
from bayesdemog._kernels.arrays import conform
from bayesdemog.kinds.reports import kernel
from tests.migration.people import ENDS, assert_gradient
from tests.support import crossed

NAMES = list("abcdefgh")
KEYS, STATES = [*ENDS, "time"], bd.States(NAMES)
YEARS = crossed(state=NAMES, time=range(4)).assign(count=1e6)
COVERAGE = dict(zip(NAMES, [0.9, 0.8, 0.85, 0.7, 0.4, 0.5, 0.3, 0.45], strict=True))


@cache
def world(seed=1):
    """Senders miss moves by chance, and the last four are noisy. Receivers have noise alone."""
    rng = np.random.default_rng(seed)
    pairs = pd.DataFrame(permutations(NAMES, 2), columns=ENDS)
    flows = pairs.assign(mean=rng.lognormal(5, 1, len(pairs))).merge(
        crossed(time=range(4)), "cross"
    )
    flows["true"] = rng.poisson(flows["mean"] * rng.gamma(25, 1 / 25, len(flows)))
    poor = flows["origin"] > "d"
    noise = np.where(poor, 0.3, 0.05)
    chance = (flows["origin"].map(COVERAGE) * rng.gamma(noise**-2, noise**2)).clip(upper=1)
    quality = np.where(poor, "poor", "good")
    sent = flows[KEYS].assign(count=rng.binomial(flows["true"], chance), quality=quality)
    received = (flows["true"] * rng.gamma(100, 1 / 100, len(flows))).round()
    received = flows[KEYS].assign(count=received, quality="good")
    return flows, sent[sent["origin"] != "h"], received[received["destination"] < "g"]


def model_of(sent=None, received=None, terms=None, exposure=YEARS, **options):
    options = {"complete": {"received": ["a", "b"]}} | options
    data = bd.Reports(sent, received, exposure=exposure, **options)
    return bd.Model(bd.Rates(STATES, {"level": bd.Pooled()} | (terms or {})), {"flows": data})


def classed(**options):
    return model_of(*world()[1:], coverage_by="quality", noise_by="quality", **options)


@pytest.mark.statistical
def test_true_flows_and_coverages_are_recovered():
    fit = classed().fit(seed=1, draws=300, tune=300, progress=False)
    flows = fit.moves().table().astype({"time": int}).merge(world()[0], on=KEYS)
    assert len(flows) == 224 and flows["true"].between(flows["lower"], flows["upper"]).mean() > 0.9
    twice = flows[(flows["origin"] < "e") & (flows["destination"] < "g")]
    assert np.log(twice["median"] / twice["true"]).std() < 0.1  # the scatter alone is 0.2
    senders = fit.table("reporters").query(
        "parameter == 'coverage' and reporter.str[-6:] == 'sender'"
    )
    truth = senders["reporter"].str[0].map(COVERAGE)
    assert len(senders) == 7 and (abs(senders["mean"] - truth) < 3.5 * senders["sd"]).all()
    verdict = fit.diagnose()
    assert verdict.converged and verdict.fits, verdict


def log_probabilities(flow, means, variances, counts):
    """``counts`` is over (cell, reading)."""
    cells, readings = counts.shape
    flat, reporter = counts.ravel().astype(float), np.resize(np.arange(readings) + 1, counts.size)
    first = np.arange(cells + 1) * readings
    data = conform(kernel.ReportedCounts(first, flat, gammaln(flat + 1), reporter))
    given = np.full(cells, flow), np.resize(means, counts.size), np.array(variances)
    return kernel.evaluate(*given, data, np.ones(cells), False)[0]


@settings(max_examples=15)
@given(
    st.floats(15, 3000),
    st.lists(st.floats(0.3, 1), min_size=2, max_size=2),
    st.lists(st.floats(0.05, 0.3), min_size=3, max_size=3),
)
def test_the_copula_finds_the_level_and_coverage_of_moves_counted_by_chance(flow, coverages, sds):
    rng, (scatter, *noise) = np.random.default_rng(1), np.square(sds)
    moves = rng.poisson(flow * rng.gamma(1 / scatter, scatter, (20_000, 1)))
    counts = rng.binomial(moves, coverages) * rng.gamma(np.reciprocal(noise), noise, (20_000, 2))

    def loss(logs):
        level, means = flow * np.exp(logs[0]), np.exp([logs[1], 0]) * coverages
        return -log_probabilities(level, level * means, np.square(sds), counts.round()).mean()

    np.testing.assert_allclose(minimize(loss, [0, 0], tol=1e-3).x, 0, atol=0.02)


def test_two_perfect_reports_say_no_more_than_one():
    def information(readings):
        counts = np.full((1, readings), 400)
        at = [
            log_probabilities(m, [m], [1e-8] * 3, counts)[0] for m in 400 * np.exp([-0.01, 0, 0.01])
        ]
        return -np.diff(at, 2)[0] / 1e-4

    assert information(1) == pytest.approx(400, rel=0.02)
    assert information(2) == pytest.approx(400, rel=0.02)


@pytest.mark.parametrize("memory", [{}, {"people": bd.Classes(2)}])
@pytest.mark.extended
def test_the_gradient(memory):
    assert_gradient(classed(terms=memory, min_stay=0.5 if memory else None))


def test_a_longer_minimum_stay_counts_fewer_of_the_same_moves():
    pairs = pd.DataFrame(permutations("ab", 2), columns=ENDS).assign(count=100)
    years = pd.DataFrame({"state": ["a", "b"], "count": 1000})
    tables = pairs.assign(stay=0.25), pairs.assign(stay=1)
    data = bd.Reports(*tables, exposure=years, min_stay="stay", complete={"received": True})
    bound = bd.Model(bd.Rates(bd.States(["a", "b"])), {"d": data})._bound.entries["d"]._bound
    rates = np.array([0.2, 0.5])
    means = bound.means(rates[[0, 1, 0, 0, 1, 1]], bound.draw_prior(np.random.default_rng(1)))
    np.testing.assert_allclose(means.flows, 1000 * rates)
    lasting = np.exp(-np.outer(rates[::-1], [0.25, 1]))
    np.testing.assert_allclose(means.reports, (1000 * rates[:, None] * lasting).ravel())


def test_an_unfixed_level_is_refused_before_sampling_and_the_advice_can_be_followed():
    with pytest.raises(bd.InputError, match=r'nothing fixes the level.*"flows_coverage"'):
        model_of(*world()[1:], complete=None)
    stated = bd.Fixed(
        by="coverage", per="all", source="flows", where={"reading": "partial"}, mean=-0.2, sd=0.1
    )
    assert "Normal(-0.2, 0.1)" in str(
        model_of(*world()[1:], {"flows_coverage": stated}, complete=None)
    )


def test_a_flow_that_nobody_reports_is_still_counted():
    assert "4 with none" in str(classed())


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda t: pd.concat([t, t[:1]], ignore_index=True), "row 168"),
        (lambda t: t.replace({"origin": {"h": "x"}}), 'origin "x"'),
        (lambda t: t.assign(count=-t["count"]), "row 0: count"),
        (lambda t: t.assign(time=t["time"] + 1), "has no row for time 4"),
        (lambda t: t.assign(count=np.nan), "no counts"),
        (lambda t: t[t["destination"] != "a"], 'complete.*"a"'),
    ],
)
def test_bad_reports_are_refused_with_their_cause(change, words):
    with pytest.raises(bd.InputError, match=words):
        model_of(received=change(world()[2].reset_index(drop=True)))


def test_a_missing_row_is_not_taken_for_a_zero():
    with pytest.warns(bd.DataWarning, match="1 move with no row"):
        model_of(received=world()[2][1:])


def test_simulated_reports_keep_their_rows_and_gaps():
    sent = world()[1].assign(count=lambda rows: rows["count"].mask(rows["time"] == 0))
    (made,) = model_of(sent, world()[2]).simulate(seed=1).values()
    assert (np.isnan(made.sent.counts(blank=True)) == (sent["time"] == 0)).all()


def test_automatic_terms_read_the_tables_columns_and_no_reporter():
    data = bd.Reports(*world()[1:], exposure=YEARS, complete={"received": ["a"]})
    terms = bd.Model(bd.Rates(STATES, auto=True), {"flows": data}).rates.terms.values()
    shared = {column for term in terms if not term.source for column in term._columns}
    assert shared == {"time"}


def test_a_column_that_only_one_table_has_is_named():
    received = world()[2].merge(crossed(sex=["f", "m"]), "cross")
    with pytest.raises(bd.InputError, match='row 1: only "sex" tells it'):
        model_of(received=received)


@pytest.mark.extended
def test_the_command_writes_the_true_flows(tmp_path):
    world()[1].to_csv(tmp_path / "sent.csv", index=False)
    YEARS.to_csv(tmp_path / "years.csv", index=False)
    lines = [f"states.names = {NAMES}", "[data.flows]", 'kind = "reports"', 'sent = "sent.csv"']
    lines += ['exposure = "years.csv"', "complete.sent = true", "[terms.level]", 'kind = "pooled"']
    (tmp_path / "model.toml").write_text("\n".join(lines))
    command = [
        sys.executable,
        "-m",
        "bayesdemog",
        "fit",
        "model.toml",
        "--out",
        "out",
        "--draws",
        "50",
    ]
    subprocess.run([*command, "--tune", "100"], cwd=tmp_path, capture_output=True, check=False)
    moves = pd.read_csv(tmp_path / "out/moves.csv").merge(world()[1], on=KEYS)
    assert len(moves) == 196 and np.log(moves["median"] / moves["count"]).std() < 0.25
    assert "The true flows behind" in (tmp_path / "out/report.html").read_text("utf-8")


def test_the_verdict_names_a_scatter_that_is_past_the_limit():
    data = bd.Reports(*world()[1:], exposure=YEARS, complete={"received": True})
    model = bd.Model(bd.Rates(STATES, {"level": bd.Fixed(per="all")}), {"flows": data})
    verdict = model.fit(method="laplace", seed=1, draws=25, progress=False).diagnose()
    assert not verdict.fits and "round the terms. Above 40%" in str(verdict)
