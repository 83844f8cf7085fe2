import runpy

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayesdemog as bd
from bayesdemog.kinds.stocks import checks
from tests.kinds.stocks.tables import (
    MARITAL,
    STANDARD,
    TWO,
    US,
    generator,
    rate_table,
    stocks,
    with_standard,
)

SHORT = {"seed": 1, "chains": 2, "draws": 700, "tune": 700, "cores": 1, "progress": False}
OPENING = np.array([500_000, 420_000, 80_000])
RECIPE = """
[states]
names = ["single", "married", "divorced"]
moves = { single = "married", married = "divorced", divorced = "married" }

[terms.standard]
kind = "offset"
table = "standard.csv"

[terms.k]
kind = "attraction"
by = "factor"

[data.census]
kind = "stocks"
table = "stocks.csv"
"""


def assert_recovers(rates, truth):
    assert (np.abs(rates["median"] - truth) / rates["sd"]).max() < 3.5


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """A million women whose rates are all 40% below the standard, and a million 40% above."""
    rng, folder, parts = np.random.default_rng(1), tmp_path_factory.mktemp("stocks"), []
    for factor in (0.6, 1.4):
        closing = rng.multinomial(OPENING, expm(generator(MARITAL, STANDARD * factor))).sum(axis=0)
        parts.append(stocks(MARITAL, [OPENING, closing], factor=factor))
    pd.concat(parts).to_csv(folder / "stocks.csv", index=False)
    rate_table(MARITAL, STANDARD).to_csv(folder / "standard.csv", index=False)
    (folder / "model.toml").write_text(RECIPE)
    return bd.read_recipe(folder / "model.toml").fit(**SHORT)


def test_intervals_cover_where_rsa_is_wrong(fit):
    rates, truth = fit.rates(), np.outer(STANDARD, [0.6, 1.4]).ravel()
    rsa = bd.classical(fit.model.rates, fit.model.data, "rsa-exponential").rates()
    assert (np.abs(rates.merge(rsa)["rate"] / truth - 1)[2:] > 0.15).all()
    assert ((rates["lower"] < truth) & (truth < rates["upper"])).all()
    assert ((rates["lower"] > 0.95 * truth) & (rates["upper"] < 1.05 * truth))[:2].all()


def test_the_user_is_told_which_rates_the_stocks_informed(fit):
    ratio, verdict = fit.rates()["variance_ratio"], fit.diagnose()
    assert ratio[:2].max() < 0.001 < 0.01 < ratio[2:].min()
    assert (verdict.converged, verdict.identified, verdict.fits) == (True, False, True)
    assert 'not identified ("married → divorced", "divorced → married")' in repr(verdict)
    assert 'do identify "single → married"' in repr(verdict)


def test_expected_stocks_and_scenarios_from_a_saved_fit(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    expected = again.table("expected")
    assert_recovers(expected, expected["observed"])
    data = again.model.data["census"]
    single = data.scenario(again, {"married": 2}, to=3).query("state == 'single'")
    start, end = single["median"].to_numpy().reshape(2, 2)
    assert end == pytest.approx(start * np.exp(-2 * 2 * fit.rates()["median"][:2].to_numpy()))


def identification(rates, table):
    """The check needs only draws that span what the terms allow, as the prior's do, shrunk."""
    model = bd.Model(rates, {"s": bd.Stocks(table)})
    draws = model._bound.design.draw_prior(np.random.default_rng(0), 1, 200)
    draws = draws.mean("draw") + (draws - draws.mean("draw")) / 10
    likelihood = model.data["s"]._bound
    return checks.identification(
        likelihood,
        "s",
        draws,
        lambda posterior: model._bound.design.entry_rates(posterior, "s"),
        alone=True,
    )


def test_one_interval_identifies_rates_only_with_a_standard():
    table = stocks(TWO, [[9e5, 1e5], [8e5, 2e5], [7.2e5, 2.8e5]])
    finding = identification(bd.Rates(TWO), table[:4])
    assert not finding.ok
    assert "2 of 2 rates are not identified" in finding.text
    assert identification(
        with_standard(TWO, [0.1, 0.1], k=bd.Attraction(deviation=0)), table[:4]
    ).ok
    assert identification(bd.Rates(TWO), table).ok
    assert not identification(bd.Rates(TWO, {"time": bd.Fixed(by="time")}), table).ok


@pytest.mark.slow
def test_with_no_standard_and_one_interval_the_verdict_is_not_identified():
    data = bd.Stocks(stocks(TWO, [[6000, 4000], [5000, 5000]]))
    verdict = bd.Model(bd.Rates(TWO), {"s": data}).fit(**SHORT).diagnose()
    assert not verdict.identified
    assert "2 of 2 rates are not identified" in repr(verdict)


@pytest.mark.slow
def test_with_no_deviation_the_medians_are_exponential_rsa():
    table = pd.read_csv(US / "stocks.csv")
    data = bd.Stocks(table.assign(count=100 * table["count"]))
    terms = {"standard": bd.Offset(US / "standard.csv"), "k": bd.Attraction(by="age", deviation=0)}
    rates = bd.Rates(MARITAL, terms)
    fit = bd.Model(rates, {"s": data}).fit(**SHORT)
    both = fit.rates().merge(bd.classical(rates, data, "rsa-exponential").rates())
    assert len(both) == 51
    assert both["median"].to_numpy() == pytest.approx(both["rate"].to_numpy(), rel=0.005)


@pytest.mark.slow
def test_us_marriage_in_the_package_and_in_plain_pymc():
    import pymc as pm

    rates = bd.read_recipe(US).fit(**SHORT).rates()
    plain = runpy.run_path(US / "model.py")["build"]()
    draws = pm.sample(
        model=plain, nuts_sampler="nutpie", chains=1, random_seed=1, progressbar=False
    )
    median = draws["posterior"]["rate"][0].median("draw").values.T.ravel()
    assert (np.abs(median - rates["median"]) / rates["sd"]).max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"cv": 0.002}, {"total": "given"}, {"sampling": "independent"}]
)
def test_many_uneven_intervals_identify_constant_rates(options):
    rng, times, truth = np.random.default_rng(2), [0, 1, 3, 4, 9, 20], np.array([0.15, 0.05])
    counts = [np.array([900_000, 100_000])]
    for gap in np.diff(times):
        p = expm(generator(TWO, truth) * gap)
        counts.append(rng.multinomial(counts[-1], p).sum(axis=0))
    if "cv" in options:
        counts = [stock * rng.normal(1, 0.002, 2) for stock in counts]
    elif "total" in options:
        counts = [stock * (1 + time / 50) for stock, time in zip(counts, times, strict=True)]
    elif options:
        counts = [rng.multinomial(20_000, stock / stock.sum()) for stock in counts]
    fit = bd.Model(bd.Rates(TWO), {"s": bd.Stocks(stocks(TWO, counts, times), **options)}).fit(
        **SHORT
    )
    assert_recovers(fit.rates(), truth)
    verdict = fit.diagnose()
    assert (verdict.converged, verdict.identified, verdict.fits) == (True, True, True)


@pytest.mark.slow
def test_attraction_that_is_smooth_over_the_ages_of_many_cohorts():
    ages = [f"{age}-{age + 4}" for age in range(20, 55, 5)]
    table = stocks(MARITAL, [OPENING // 10] * 2, [2000, 2005]).merge(
        pd.DataFrame({"age": ages}), how="cross"
    )
    rates = with_standard(MARITAL, STANDARD, k=bd.Attraction("age"))
    k = np.exp(0.4 * np.sin(np.arange(7) / 2))
    truth = pd.concat(
        rate_table(MARITAL, STANDARD * [attraction, 1 / attraction, attraction]).assign(age=age)
        for age, attraction in zip(ages, k, strict=True)
    )
    data = bd.Model(rates, {"s": bd.Stocks(table)}).simulate(truth, seed=1)
    fit = bd.Model(rates, data).fit(**SHORT)
    both = fit.rates().merge(truth)
    assert_recovers(both, both["rate"])
    assert (fit.diagnose().converged, fit.diagnose().fits) == (True, True)
