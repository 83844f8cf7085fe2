"""Indicators, scenarios and contrasts, on known rates and on draws."""

import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eig, expm

import bayesdemog as bd
from bayesdemog.demography import schedule
from tests.demography.support import by_age, rate_table, values, with_draws
from tests.support import ROOT, crossed

ILLNESS = {("well", "ill"): 0.2, ("ill", "well"): 0.5, ("well", "dead"): 0.01, ("ill", "dead"): 0.3}
Q = np.array([[-0.21, 0.2, 0.01], [0.5, -0.8, 0.3], [0, 0, 0]])


def mortality(terms, **levels):
    cells = crossed(**levels)
    data = bd.Registration(flows=cells.assign(count=5), exposure=cells.assign(count=100.0))
    return bd.Model(bd.Rates(bd.States(exits=["dead"]), terms), {"deaths": data})


def test_transition_probabilities_multiply_through_ages():
    table = by_age({"0-9": ILLNESS, "10+": {move: 3 * rate for move, rate in ILLNESS.items()}})
    found = bd.transition_probabilities(table, [1, 4.5], age=7.5)
    expected = [expm(Q)[:2], (expm(2.5 * Q) @ expm(6 * Q))[:2]]
    assert_allclose(values(found), np.ravel(expected))


def test_the_long_run_is_the_leading_eigenvector():
    roots, left = eig(Q[:2, :2], left=True, right=False)
    leading = left[:, roots.real.argmax()]
    assert_allclose(values(bd.long_run(rate_table(ILLNESS))), leading / leading.sum())
    assert_allclose(values(bd.long_run(rate_table(ILLNESS), exits=False)), [5 / 7, 2 / 7])
    forks = rate_table({("a", "b"): 0.1, ("a", "c"): 0.3}, component="moves")
    assert_allclose(values(bd.long_run(forks, start="a")), [0, 0.25, 0.75], atol=1e-6)
    with pytest.raises(bd.InputError, match="Give `start`"):
        bd.long_run(forks)


def test_scenarios_change_only_the_rates_that_they_name():
    table = by_age({"0-9": ILLNESS, "10+": ILLNESS})

    def factors(source):
        return values(bd.rate_draws(source) / bd.rate_draws(table)).tolist()

    older = bd.Scenario(table, scale={"dead": 0.5, ("ill", "well"): 0}, where={"age": {"from": 10}})
    assert factors(older) == [1, 1, 1, 1, 1, 0, 0.5, 0.5]
    assert factors(bd.Scenario(older, attraction={"ill": 2})) == [2, 0.5, 1, 1, 2, 0, 0.5, 0.5]
    assert factors(bd.Scenario(table, attraction={"ill": 2}, vital=True))[:4] == [2, 0.5, 1, 0.5]
    with pytest.raises(bd.InputError, match='Did you mean "dead"'):
        factors(bd.Scenario(table, scale={"deda": 2}))


def test_each_draw_has_its_own_table_whatever_the_batches(monkeypatch):
    fit = with_draws(mortality({"level": bd.Fixed(by="sex", sd=0.3)}, sex=["female", "male"]))
    exact = np.exp(-fit.draws.posterior["level"].values[:, :, 0])
    monkeypatch.setattr(schedule, "BATCH", 250)
    years = bd.life_table(fit).expectancy()
    assert_allclose(years.draws, exact)
    gap = years.difference("sex", against="male").table(interval=0.5).iloc[0]
    quartiles = np.quantile(exact[..., 0] - exact[..., 1], [0.25, 0.5, 0.75])
    assert_allclose(gap[["lower", "median", "upper"]].astype(float), quartiles)
    assert (gap["sex"], gap["against"]) == ("female", "male")
    assert_allclose(bd.hazard_ratios(fit, "sex").draws[..., 0], exact[..., 0] / exact[..., 1])
    gain = bd.life_table(bd.Scenario(fit, scale={"dead": 0.5})).expectancy() - years
    assert_allclose(gain.draws, exact)
    assert_allclose((1 - years.share("sex")).draws[..., 0], exact[..., 1] / exact.sum(axis=-1))


def test_covariates_give_ratios_and_groups():
    fit = with_draws(mortality({"slope": bd.Fixed(x="income", sd=0.02)}, income=[10, 20, 60]))
    slope = fit.draws.posterior["slope"].values
    assert_allclose(bd.hazard_ratios(fit, "income").draws, np.exp(slope))
    years = bd.life_table(fit, at={"income": [10, 40]}).expectancy()
    assert_allclose(years.ratio("income", against=10).draws, np.exp(-30 * slope))


def test_a_trend_can_be_held_or_carried_on():
    model = mortality({"trend": bd.Fixed(x="time", sd=0.05)}, time=[2000, 2001, 2002])
    fit = with_draws(model)
    rate, slope = bd.rate_draws(fit).draws.values[..., -1], fit.draws.posterior["trend"].values
    held = bd.project(fit, 1, steps=2).where(time=2005)
    assert_allclose(held.draws[..., 0], np.exp(-2 * rate))
    carried = bd.project(bd.Scenario(fit, to=2005), 1, steps=2).where(time=2005)
    assert_allclose(carried.draws[..., 0], np.exp(-rate * np.exp(slope * [1, 2]).sum(axis=-1)))


def test_an_accounts_tables_use_its_cells_own_rates():
    fit = bd.load(ROOT / "tests" / "fixtures" / "format-1-account.nc")
    for source, options in ((fit, {}), (bd.Scenario(fit, expected=True), {"expected": True})):
        deaths = fit.rates(**options).query("component == 'dead'")
        found = bd.life_table(source).ordinary().where(measure="mx").table()
        assert_allclose(found["median"], deaths["median"], rtol=1e-5)
    future = fit.forecast(to=2003)
    assert bd.life_table(future).expectancy().labels["time"].unique().tolist() == [2001, 2002]


def test_total_fertility_sums_over_ages_and_the_childs_sex():
    births = crossed(age=["15-19", "20-39"], sex=["f", "m"]).assign(rate=[0.01, 0.02, 0.04, 0.05])
    assert_allclose(values(bd.total_fertility(births)), [0.85, 1.1])
    children = births.assign(component="births")
    assert_allclose(values(bd.total_fertility(children, mothers={"sex": "f"})), [1.95])
    with pytest.raises(bd.InputError, match="no last age"):
        bd.total_fertility(births.replace("20-39", "20+"))


def test_a_rate_with_no_estimate_empties_only_its_own_group():
    table = pd.DataFrame({"sex": ["f", "m"], "rate": [0.02, np.nan]})
    with pytest.warns(bd.DataWarning, match="for sex m has no estimate"):
        years = bd.life_table(bd.Estimate("exact", {"rates": table})).expectancy()
    assert_allclose(values(years), [50, np.nan])


def test_odd_names_stay_text_in_files_and_notebooks(tmp_path):
    names = ["<script>", "$x$", "=1+1"]
    years = bd.life_table(rate_table({(name, "dead"): 0.1 for name in names})).expectancy()
    years.to_csv(tmp_path / "years.csv")
    with (tmp_path / "years.csv").open(encoding="utf-8") as file:
        assert [row["state"] for row in csv.DictReader(file)] == ["<script>", "$x$", "'=1+1"]
    page = years._repr_html_()
    assert "&lt;script&gt;" in page and "<script" not in page and "$x$" not in page
