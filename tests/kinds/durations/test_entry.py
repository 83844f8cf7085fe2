"""Delayed entry, an event at time zero, and the life table of a stay."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import bayesdemog as bd
from tests.kinds.histories.support import LEAVING, check_gradient

GOMPERTZ = bd.Rates(LEAVING, {"slope": bd.Fixed(x="duration")})


def truncated(rng, size, slope=0.15):
    """Gompertz stays from a rate of 0.05, seen for five years if they last until entry."""
    male = rng.random(size) < 0.5
    length = np.log1p(slope * rng.standard_exponential(size) / (0.05 * (1 + male))) / slope
    entry = rng.uniform(-2, 10, size).clip(0)
    frame = pd.DataFrame({"entry": entry, "lower": np.minimum(length, entry + 5), "male": 1 * male})
    return frame.assign(upper=np.where(length < entry + 5, length, np.nan))[length > entry]


def test_a_constant_rate_is_the_events_over_the_time_that_was_watched():
    stays = truncated(np.random.default_rng(1), 300)
    rate = bd.classical(LEAVING, bd.Durations(stays, entry="entry"), "mle").rates()["rate"][0]
    assert rate == pytest.approx(stays["upper"].count() / (stays["lower"] - stays["entry"]).sum())


def test_the_nonparametric_curve_is_the_product_limit_with_greenwoods_variance():
    stays = truncated(np.random.default_rng(1), 150)
    found = bd.classical(LEAVING, bd.Durations(stays, entry="entry")).table("survival")
    times = np.sort(stays["upper"].dropna())
    at_risk = np.array([((stays["entry"] < t) & (stays["lower"] >= t)).sum() for t in times])
    curve, kept = np.cumprod(1 - 1 / at_risk), at_risk > 1
    assert_allclose(found["survival"], curve, atol=1e-5)
    assert_allclose(
        found["se"][kept],
        curve[kept] * np.sqrt(np.cumsum(1 / (at_risk * (at_risk - 1))[kept])),
        rtol=0.01,
    )


def test_proportional_hazards_is_near_coxs_partial_likelihood():
    stays = truncated(np.random.default_rng(1), 300)
    ended = stays.dropna()
    risk = (stays["entry"].values < ended[["upper"]].values) & (
        stays["lower"].values >= ended[["upper"]].values
    )
    cox = minimize_scalar(
        lambda b: np.log(risk @ np.exp(b * stays["male"])).sum() - b * ended["male"].sum()
    ).x
    estimate = bd.classical(
        bd.Rates(LEAVING, {"male": bd.Fixed(x="male")}),
        bd.Durations(stays, entry="entry"),
        "proportional-hazards",
    )
    assert estimate.table("effects")["effect"].item() == pytest.approx(cox, abs=0.03)


def test_a_fit_allows_for_entry_in_its_rates_verdict_simulation_and_life_table():
    stays = truncated(np.random.default_rng(1), 3000).query("male == 0").drop(columns="male")
    model = bd.Model(GOMPERTZ, {"stays": bd.Durations(stays, entry="entry")})
    fit = model.fit(method="laplace", seed=1, progress=False)
    assert fit.diagnose().fits
    years = bd.life_table(fit, ages=0).expectancy().table().iloc[0]
    true = quad(lambda t: np.exp(-0.05 / 0.15 * np.expm1(0.15 * t)), 0, 60)[0]
    assert abs(years["median"] - true) < 3 * years["sd"] < 1
    curve = fit.table("survival").query("duration in (2, 8)")["mean"]
    assert_allclose(
        bd.life_table(fit, ages=[0, 2, 8]).survivorship().table()["mean"][1:], curve, rtol=1e-3
    )
    table = fit.replicate(50).table()
    assert (abs(table["observed"] - table["mean"]) < 4 * table["sd"] + 2).all()
    with pytest.raises(bd.InputError, match="depend on the duration"):
        bd.project(fit, 100)


def test_with_an_unknown_start_the_likelihood_is_a_ratio_of_integrals():
    stays = pd.DataFrame(
        {"start_lower": [0.0], "start_upper": 2, "entry": 3, "end_lower": 4, "end_upper": 6}
    )
    likelihood = (
        bd.Model(GOMPERTZ, {"stays": bd.Durations(stays, entry="entry")}).data["stays"]._bound
    )
    rates = np.resize(0.1 * np.exp(0.2 * likelihood.breaks), likelihood.slots)

    def lasting(until):
        return quad(lambda start: np.exp(-0.5 * np.expm1(0.2 * (until - start))), 0, 2)[0]

    value = likelihood.gradient(rates, likelihood.start)[0]
    assert value == pytest.approx(np.log((lasting(4) - lasting(6)) / lasting(3)), 1e-6)
    check_gradient(likelihood, rates, likelihood.start, np.random.default_rng(1))
    with pytest.raises(bd.InputError, match="needs known starts"):
        bd.classical(LEAVING, bd.Durations(stays, entry="entry"))


def test_a_stay_can_end_as_it_begins():
    stays = bd.Durations(pd.DataFrame({"lower": [0, 0, 3, 5], "upper": [0, 0, 3, np.nan]}))
    assert bd.classical(LEAVING, stays, "mle").rates()["rate"][0] == pytest.approx(3 / 8, 1e-5)
    curve = bd.classical(LEAVING, stays).table("survival")
    assert_allclose(curve[["duration", "survival"]], [[0, 0.5], [3, 0.25]], atol=1e-6)
    fit = bd.Model(bd.Rates(LEAVING), {"stays": stays}).fit(
        method="laplace", seed=1, progress=False
    )
    assert fit.diagnose().fits


def test_bands_of_duration_give_a_life_table():
    stays = bd.Durations(truncated(np.random.default_rng(1), 400), entry="entry", durations=[0, 5])
    estimate = bd.classical(bd.Rates(LEAVING, {"band": bd.Fixed(by="duration")}), stays, "mle")
    early, late = estimate.rates()["rate"]
    with pytest.warns(bd.DataWarning, match="is lived from 5 on"):
        years = bd.life_table(estimate).expectancy().table()["value"]
    assert_allclose(years, [-np.expm1(-5 * early) / early + np.exp(-5 * early) / late, 1 / late])


@pytest.mark.parametrize(
    "row", [{"entry": 4, "lower": 3, "upper": 4}, {"entry": 4, "lower": 3, "upper": np.nan}]
)
def test_an_entry_after_the_end_is_refused(row):
    with pytest.raises(bd.InputError, match=r"row 0: entry .* is not before the end"):
        bd.Durations(pd.DataFrame([row]), entry="entry")


def test_entries_that_delay_nothing_are_warned_of():
    stays = pd.DataFrame({"start": [1950], "entry": 3, "lower": 1960, "upper": 1960})
    with pytest.warns(bd.DataWarning, match="on the scale of the ends"):
        bd.Durations(stays, entry="entry")


def test_the_mean_stay_under_a_falling_hazard_is_warned_of(recwarn):
    length = 2 * np.random.default_rng(1).weibull(0.7, 600)
    stays = pd.DataFrame(
        {"lower": length.clip(max=10), "upper": np.where(length < 10, length, np.nan)}
    )
    estimate = bd.classical(GOMPERTZ, bd.Durations(stays), "mle")
    limited = bd.life_table(estimate, ages=0, to=10).expectancy().table()["value"].item()
    assert limited == pytest.approx(stays["lower"].mean(), 0.03) and not recwarn.list
    with pytest.warns(bd.DataWarning, match="or an infinite one"):
        bd.life_table(estimate, ages=0).expectancy()
