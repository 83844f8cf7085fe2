"""Cutting and reading stays, and the parametric hazards."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bayesdemog as bd
from benchmarks.validation.histories import BANDED, bell, stays
from tests.kinds.histories.support import LEAVING, check_gradient, rows, shipped

BOUNDS = ["start_lower", "start_upper", "end_lower", "end_upper"]
SIMULATION = shipped("residential-histories", "simulate")
PAPER = {"parents": -2.298, "employer": 0.575, "owner": -1.619}
TENURE = {name: bd.Fixed(where={"tenure": name}) for name in PAPER}
FORMS = {
    "constant": ({}, {}),
    "bands": ({"d": bd.Smooth("duration")}, {"durations": [0, 1, 2.5, 6]}),
    "gompertz": ({"d": bd.Fixed(x="duration")}, {}),
    "stayers": ({}, {"stayers": True, "reference": {"sex": "f"}}),
}
STAYS = pd.DataFrame(
    [
        (0, 4, 6, 9, "f", 9),
        (1, 5, 1, 5, "m", 8),
        (2, 6, 4, 8, "f", 7),
        (0, 3, 7.5, 7.5, "m", 6),
        (3, 8, 12, None, "m", 5),
        (2, 2, 3, 7, "f", 4),
        (2, 2, 5, 5, "m", 3),
        (1, 1, 9, None, "f", 2),
    ],
    columns=[*BOUNDS, "sex", "count"],
)


def hazard(form):
    terms, options = FORMS[form]
    rates = bd.Rates(LEAVING, {"sex": bd.Fixed(by="sex"), **terms})
    return bd.Model(rates, {"data": bd.Durations(STAYS, **options)}).data["data"]._bound


@pytest.mark.parametrize("form", FORMS)
def test_the_likelihood_equals_the_integral_over_the_start(form):
    likelihood, rng = hazard(form), np.random.default_rng(1)
    logits = rng.normal(0, 0.5, len(likelihood.shares.names))
    heights, (movers, *_) = likelihood.shares.probabilities(logits)
    by_band, risks = np.array([0.3, 0.1, 0.25, 0.05]), {"f": 1.0, "m": 1.7}
    base = {"bands": by_band, "gompertz": 0.3 * np.exp(-0.1 * likelihood.breaks)}.get(form, [0.3])
    rates = np.outer(likelihood.profiles.frame["sex"].map(risks), base).ravel()
    baseline = {
        "constant": lambda t: np.exp(-0.3 * t),
        "bands": lambda t: np.exp(
            -by_band @ np.clip(t - np.array([0, 1, 2.5, 6]), 0, [1, 1.5, 3.5, 99])
        ),
        "gompertz": lambda t: np.exp(-3 * (1 - np.exp(-0.1 * t))),
        "stayers": lambda t: 1 - movers * (1 - np.exp(-0.3 * t)),
    }[form]

    expected = []
    for a, b, c, d, sex, count in STAYS.itertuples(index=False):

        def chance(start, c=c, d=d, risk=risks[sex]):
            def survival(time):
                return baseline(max(time - start, 0)) ** risk

            if c == d:
                return (survival(c - 1e-6) - survival(c + 1e-6)) / 2e-6
            return survival(c) - (0 if np.isnan(d) else survival(d))

        def weighted(start, chance=chance):
            band = np.searchsorted(likelihood.edges, start) - 1
            return chance(start) * heights[band] / np.diff(likelihood.edges)[band]

        total = (
            chance(a) if a == b else quad(weighted, a, b, points=np.arange(a, b, 0.5), limit=200)[0]
        )
        expected.append(count * np.log(total))
    assert len(likelihood.edges) > 2
    assert_allclose(likelihood.by_person @ likelihood.values(rates, logits), expected, rtol=1e-4)
    check_gradient(likelihood, rates * rng.lognormal(0, 0.3, len(rates)), logits, rng)
    check_gradient(likelihood, np.full(len(rates), 0.2), logits, rng)


def papers_design(rng, women):
    return SIMULATION.stays(SIMULATION.dwellings(women, rng), rng).table


def coefficients(table, method):
    data = bd.Durations(table, stayers=method == "mle")
    estimate = bd.classical(bd.Rates(LEAVING, TENURE), data, method)
    return estimate, estimate.table("effects").set_index("term").loc[list(PAPER)]


@pytest.mark.parametrize("method", ["proportional-hazards", "mle"])
def test_the_papers_coefficients_are_recovered_from_fragments(method):
    estimate, effects = coefficients(papers_design(np.random.default_rng(1), 4000), method)
    assert_allclose((effects["effect"] - list(PAPER.values())) / effects["se"], 0, atol=3)
    assert (effects["se"] < [0.222, 0.058, 0.171]).all()
    curve = estimate.table("survival").query("tenure == 'tenant' and duration <= 20").iloc[-1]
    truth = 1 - SIMULATION.MOVERS * (1 - np.exp(-SIMULATION.PACE * 20))
    assert curve["survival"] == pytest.approx(truth, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["proportional-hazards", "mle"])
def test_intervals_cover_the_papers_coefficients(method):
    rng, truth = np.random.default_rng(2), np.array(list(PAPER.values()))
    found = np.array(
        [coefficients(papers_design(rng, 1995), method)[1][["effect", "se"]] for _ in range(150)]
    )
    coverage = (np.abs(found[..., 0] - truth) < 1.96 * found[..., 1]).mean(axis=0)
    print(method, "mean", found.mean(axis=0).T, "coverage", coverage)
    assert_allclose(coverage, 0.95, atol=3 * np.sqrt(0.95 * 0.05 / 150))


def test_gompertz_is_recovered_from_stays_with_both_ends_censored():
    rng = np.random.default_rng(3)
    start, x = rng.gamma(4, 3, 5000), rng.normal(50, 10, 5000)
    level = 0.05 * np.exp(0.03 * (x - 50))
    end = start + np.log1p(0.1 * rng.exponential(size=5000) / level) / 0.1
    offset = rng.uniform(0, 4, 5000)
    a, c = (np.floor((time - offset) / 4) * 4 + offset for time in (start, end))
    stays = pd.DataFrame(dict(zip(BOUNDS, (a, a + 4, c, c + 4), strict=True))).assign(x=x)
    rates = bd.Rates(LEAVING, {"x": bd.Fixed(x="x"), "d": bd.Fixed(x="duration")})
    estimate = bd.classical(rates, bd.Durations(stays, at={"x": [40, 50]}), "mle")
    effects = estimate.table("effects")[:2]
    assert_allclose((effects["effect"] - [0.03, 0.1]) / effects["se"], 0, atol=3.5)
    curve = estimate.table("survival").query("x == 50 and duration == 10").iloc[0]
    assert abs(curve["survival"] - np.exp(-0.5 * np.expm1(1))) < 3.5 * curve["se"] < 0.03


def test_simulated_stays_give_back_their_rate():
    model = bd.Model(bd.Rates(LEAVING), {"data": bd.Durations(STAYS.assign(count=500))})
    known = pd.DataFrame({"origin": ["alive"], "destination": ["moved"], "rate": [0.15]})
    rate = bd.classical(LEAVING, model.simulate(known, seed=1), "mle").rates().iloc[0]
    assert abs(rate["rate"] - 0.15) < 3.5 * rate["se"] < 0.015


VISITS = rows(
    *((1, t, s) for t, s in enumerate(["a", "b", "b", "c"])),
    *((2, t, s) for t, s in enumerate(["a", "c"])),
    *((3, t, s) for t, s in enumerate(["b", "b", "dead"])),
    *((4, t, s) for t, s in enumerate(["a", "alive", "b", "b"])),
)
NAN = np.nan


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [(0, 1, 2, 3), (0, 0, 2, 2), (0, 2, 3, NAN)]),
        ({"censor": "dead"}, [(0, 1, 2, 3), (0, 0, 1, NAN), (0, 2, 3, NAN)]),
        (
            {"states": bd.States(list("abc"), {"a": "b", "b": "c"}, "dead")},
            [(0, 1, 2, 3), (0, 1, 0, 1), (0, 0, 2, 2), (0, 2, 3, NAN)],
        ),
    ],
)
def test_stays_are_cut_from_visits(options, expected):
    visits = bd.Histories(VISITS, exact="dead", sets={"alive": list("abc")})
    missed = pytest.warns(bd.DataWarning, match="between two visits is missed")
    with nullcontext() if "states" in options else missed:
        stays = visits.stays("b", from_first=True, **options)
    assert_allclose(stays.table.frame[BOUNDS], expected)


@pytest.mark.filterwarnings("ignore:.*is missed")
def test_stays_in_several_states_with_dates():
    visits = rows((1, "2000-01-01", "a"), (1, "2000-01-11", "b"), (1, "2000-01-31", "b"))
    stays = bd.Durations(visits, state=["a", "b"], from_first=True)
    assert stays.table.frame["stay"].tolist() == ["a", "b"]
    estimate = bd.classical(bd.Rates(LEAVING, unit="day"), stays, by="stay")
    assert_allclose(estimate.table("masses").iloc[0][["lower", "upper"]].tolist(), [0, 10])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"start_upper": -1}, {}, 'row 0: start_upper "-1" is before start_lower'),
        ({"end_upper": 5}, {}, 'row 0: end_upper "5" is before end_lower'),
        ({"end_lower": 0, "end_upper": 0}, {}, "row 0: .* is not after the start"),
        ({"start_lower": None}, {}, "row 0: start_lower is empty"),
        ({"end_lower": "2001-01-01"}, {}, "all the bounds as numbers, or all as dates"),
        ({"sex": [None, *"fmfmfmf"], "person": 7}, {}, 'row 0: person "7" has no "sex"'),
        ({}, {"at": {"sex": "x"}}, 'no sex is "x"'),
        ({}, {"durations": [3, 1]}, "rising numbers"),
        ({}, {"durations": [1, 3]}, "needs a term"),
        ({}, {"reference": {"sex": "f"}}, "stayers=True"),
        ({}, {"from_first": True}, "name their `state`"),
    ],
)
def test_bad_stays(change, options, message):
    rates = bd.Rates(LEAVING, {"sex": bd.Fixed(by="sex")})
    with pytest.raises(bd.InputError, match=message):
        bd.Model(rates, {"data": bd.Durations(STAYS.assign(**change), **options)})


def test_stays_need_one_move_and_a_state_that_occurs():
    with pytest.raises(bd.InputError, match="the states allow 2 moves"):
        bd.classical(bd.States(["a", "b"]), bd.Durations(STAYS))
    with pytest.raises(bd.InputError, match='nobody is ever in "d"'):
        bd.Durations(VISITS, state="d")
    with pytest.raises(bd.InputError, match='through: nobody is ever in "z"'):
        bd.Durations(VISITS, state="b", through={"a": ["z"]})
    with pytest.raises(bd.InputError, match="too short for these starts"):
        bd.classical(LEAVING, bd.Durations(STAYS), step=1e-6)
    with pytest.raises(bd.InputError, match=r"no stay is left.*from_first=True"):
        bd.Durations(VISITS, state="a")


def test_starts_that_only_censuses_bound_get_finer_bands_and_mle_warns():
    data = stays(bell, pd.DataFrame({"rate": [0.15]}), np.random.default_rng(0))
    likelihood = bd.Model(BANDED, {"stays": data}).data["stays"]._bound
    assert likelihood.edges[::3].tolist() == [0, 6, 14, 22] and likelihood.edges[1] == 2
    # No band is a reference, so the prior treats them all alike.
    assert_allclose(likelihood.shares.probabilities(np.ones(9))[0], 1 / 9)
    with pytest.warns(bd.DataWarning, match="takes them as even within each"):
        assert bd.classical(BANDED, data, "mle").rates()["se"].notna().all()
