import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import softmax

import bayesdemog as bd
from tests.kinds.histories.support import DATA, LEAVING, REFERENCE

BREAST = pd.read_csv(DATA / "breast-retraction.csv")
BOUNDS = ["start_lower", "start_upper", "end_lower", "end_upper"]


def npmle(frame, **options):
    return bd.classical(
        LEAVING, bd.Durations(pd.DataFrame(frame)), "npmle", **{"resamples": 0, **options}
    )


def covers(stays, lower, upper):
    """Which blocks lie in each stay's interval."""
    low, high = (stays[name].fillna(np.inf).to_numpy()[:, None] for name in ("lower", "upper"))
    return np.where(low == high, lower == low, (upper > low) & (lower >= low)) & (upper <= high)


@pytest.mark.parametrize("treatment", BREAST["treatment"].unique())
def test_equals_turnbull(treatment):
    stays, theirs = BREAST[BREAST["treatment"] == treatment], REFERENCE[treatment]
    estimate = npmle(stays)
    masses = estimate.table("masses")
    inside = covers(stays, masses["lower"].to_numpy(), masses["upper"].to_numpy())
    assert estimate.log_likelihood == pytest.approx(np.log(inside @ masses["mass"]).sum())
    assert estimate.log_likelihood >= theirs["log_likelihood"][0]
    curve = estimate.table("survival")
    steps = np.searchsorted(theirs["time"], curve["duration"], side="right") - 1
    assert_allclose(curve["survival"], np.array(theirs["survival"])[steps], atol=0.005)
    assert estimate.table("check")["verdict"][0] == "maximum"


@given(st.lists(st.tuples(st.integers(0, 9), st.sampled_from([0, 1, 2, 5, np.nan])), min_size=1))
def test_no_point_could_take_more_mass(pairs):
    stays = pd.DataFrame(
        [(a + (w == 0), a + (w == 0) + w) for a, w in pairs], columns=["lower", "upper"]
    )
    masses = npmle(stays).table("masses")
    chances = covers(stays, masses["lower"].to_numpy(), masses["upper"].to_numpy()) @ masses["mass"]
    points = np.arange(0.5, 20, 0.5)
    assert masses["mass"].sum() == pytest.approx(1)
    assert (1 / chances @ covers(stays, points, points)).max() <= len(stays) * (1 + 1e-5)


def test_ties_are_open_on_the_left():
    masses = npmle({"lower": [4, 7, 2], "upper": [4, 7, 7], "count": [1, 3, 6]}).table("masses")
    assert_allclose(masses[["lower", "upper", "mass"]], [[4, 4, 0.25], [7, 7, 0.75]], rtol=1e-6)
    apart = npmle({"lower": [0, 3], "upper": [3, 5]}).table("masses")
    assert_allclose(apart[["lower", "upper", "mass"]], [[0, 3, 0.5], [3, 5, 0.5]])


def test_right_censoring_gives_kaplan_meier_and_greenwood():
    rng = np.random.default_rng(1)
    lived, limit = np.ceil(rng.exponential(10, 200)), np.ceil(rng.uniform(0, 25, 200))
    time, died = np.minimum(lived, limit), lived <= limit
    estimate = npmle({"lower": time, "upper": np.where(died, time, np.inf)})
    times, deaths = np.unique(time[died], return_counts=True)
    at_risk = (time >= times[:, None]).sum(axis=1)
    survival = np.cumprod(1 - deaths / at_risk)
    greenwood = survival**2 * np.cumsum(deaths / at_risk / (at_risk - deaths))
    curve = estimate.table("survival")
    assert_allclose(curve[["duration", "survival"]], np.c_[times, survival], rtol=1e-6)
    assert_allclose(curve["se"] ** 2, greenwood, rtol=1e-5)
    spread = 1.959964 * np.sqrt(greenwood) / survival / -np.log(survival)
    assert_allclose(curve["lower"], survival ** np.exp(spread), rtol=1e-5)
    covariance = estimate.table("covariance").query("at <= 5 and other_at <= 5")["covariance"]
    assert covariance.sum() == pytest.approx(greenwood[times == 5][0], rel=1e-5)


def test_overlapping_intervals_give_one_mass():
    masses = npmle({"lower": [1, 2, 3], "upper": [5, 6, 7]}).table("masses")
    assert_allclose(masses[["lower", "upper", "mass"]], [[3, 5, 1]])
    assert npmle({"lower": [1, 2], "upper": np.nan}).table("masses")["upper"].tolist() == [np.inf]


def test_groups_come_from_the_terms_or_from_by():
    rates = bd.Rates(LEAVING, {"arm": bd.Fixed(by="treatment")})
    table = bd.classical(rates, bd.Durations(BREAST)).table("survival")
    pd.testing.assert_frame_equal(table, npmle(BREAST, by="treatment").table("survival"))
    assert table["treatment"].nunique() == 2


def test_both_ends_censored_equals_the_papers_likelihood_maximised_directly():
    rng = np.random.default_rng(2)
    start, length = rng.integers(1, 5, 600), rng.choice(4, 600, p=[0.2, 0.4, 0.25, 0.15])
    ends = [
        time + sign * rng.integers(2, size=600)
        for time in (start, start + length)
        for sign in (-1, 1)
    ]
    bounds = np.array(ends) - [[1], [0], [1], [0]]
    estimate = npmle(dict(zip(BOUNDS, bounds, strict=True)))

    h, i = np.arange(6)[:, None], np.arange(7)
    a, b, c, d = bounds[:, :, None, None]
    alpha = (a < h) & (h <= b) & (c < h + i) & (h + i <= d)

    def value(m, v):
        return np.log(np.einsum("lhi,h,i->l", alpha, m, v)).sum()

    best = minimize(lambda x: -value(softmax(x[:6]), softmax(x[6:])), np.zeros(13), tol=1e-8)
    starts, masses = estimate.table("starts"), estimate.table("masses")
    m, v = np.bincount(starts["start"].astype(int), starts["mass"], 6), np.zeros(7)
    v[masses["upper"].astype(int)] = masses["mass"]
    assert estimate.log_likelihood == pytest.approx(value(m, v))
    assert estimate.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert estimate.table("check")["verdict"][0] == "maximum"

    # The inverse information, with the largest mass of each kind taking up the slack.
    both = np.append(m, v)
    slack = [m.argmax(), 6 + v.argmax()]
    free = [k for k in np.flatnonzero(both) if k not in slack]
    moves = 1e-5 * (np.eye(13)[free] - np.eye(13)[[slack[int(k >= 6)] for k in free]])

    def second(p, q):
        signs = ((s, t) for s in (1, -1) for t in (1, -1))
        return sum(s * t * value(*np.split(both + s * p + t * q, [6])) for s, t in signs) / 4

    covariance = moves.T @ np.linalg.inv([[-second(p, q) for p in moves] for q in moves]) @ moves
    kept = np.ix_(both > 0, both > 0)
    assert_allclose(estimate.table("covariance")["covariance"], covariance[kept].ravel(), atol=2e-6)


def test_the_iteration_stops_at_a_saddle_and_the_estimate_does_not():
    """Start 1 with length 2, or start 2 with length 1: equal masses are a fixed point."""
    estimate = npmle({"start_lower": [0], "start_upper": [2], "end_lower": [3], "end_upper": [3]})
    assert estimate.log_likelihood == pytest.approx(0, abs=1e-8)
    assert_allclose(estimate.table("masses")["mass"], [1])
    assert estimate.table("starts")["start"].iloc[0] + estimate.table("masses")["upper"][0] == 3


def test_a_maximum_that_is_not_unique_is_called_a_ridge():
    estimate = npmle(
        {"start_lower": [0], "start_upper": [3], "end_lower": [9], "end_upper": [None]}
    )
    assert estimate.table("check")["verdict"][0] == "ridge"
    assert estimate.table("starts")["se"].isna().all()


def test_proportional_hazards_equals_a_direct_maximisation():
    rates = bd.Rates(LEAVING, {"arm": bd.Fixed(by="treatment")}, unit="month")
    estimate = bd.classical(rates, bd.Durations(BREAST), "proportional-hazards")
    both = (BREAST["treatment"] != "radiotherapy").to_numpy()
    lower = (BREAST["lower"] - (BREAST["lower"] == BREAST["upper"])).to_numpy(int)
    upper = BREAST["upper"].fillna(61).to_numpy(int)

    def profile(beta):
        def loss(hazards):
            total, risk = np.concatenate([[0], hazards.cumsum(), [np.inf]]), np.exp(beta * both)
            return -np.log(
                np.exp(-total[lower] * risk) - np.exp(-total[upper] * risk) + 1e-99
            ).sum()

        start, bounds = np.full(60, 0.02), [(0, None)] * 60
        return -minimize(
            loss, start, method="SLSQP", bounds=bounds, tol=1e-11, options={"maxiter": 999}
        ).fun

    ratio = estimate.table("ratios").iloc[0]
    beta, se = np.log(ratio["ratio"]), ratio["se"] / ratio["ratio"]
    left, middle, right = (profile(beta + step) for step in (-0.05, 0, 0.05))
    assert middle == pytest.approx(estimate.log_likelihood, abs=1e-3)
    assert abs(left - right) < 2e-3
    assert 0.05 / np.sqrt(2 * middle - left - right) == pytest.approx(se, rel=0.02)
    curves = estimate.table("survival").pivot(index="duration", columns="treatment")["survival"]
    assert_allclose(curves.iloc[:, 0] ** ratio["ratio"], curves.iloc[:, 1], atol=1e-9)


@pytest.mark.parametrize(
    ("terms", "message"), [({}, "needs a term"), ({"d": bd.Smooth("duration")}, "baseline free")]
)
def test_proportional_hazards_refuses_other_terms(terms, message):
    with pytest.raises(bd.InputError, match=message):
        bd.classical(bd.Rates(LEAVING, terms), bd.Durations(BREAST), "proportional-hazards")


def test_resampled_bands_match_the_binomial_where_nothing_is_in_doubt():
    """Each start is one of two points, but the ends are exact and the durations far apart."""
    stays = pd.DataFrame([(0, 2, 3, 3, 300), (0, 2, 9, 9, 700)], columns=[*BOUNDS, "count"])
    curve = bd.classical(LEAVING, bd.Durations(stays)).table("survival")
    middle, se = curve.query("duration <= 5").iloc[-1], np.sqrt(0.3 * 0.7 / 1000)
    assert middle["se"] == pytest.approx(se, rel=0.15)
    assert_allclose(
        middle[["lower", "survival", "upper"]], 0.7 + se * np.array([-2, 0, 2]), atol=se / 2
    )
