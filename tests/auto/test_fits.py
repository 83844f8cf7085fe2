"""Models with no term written by hand, against the truth and on real tables."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from benchmarks.auto.__main__ import CASES, scored
from benchmarks.small_areas.processes import OUTSIDE
from tests.auto.tables import DYING
from tests.commands import in_a_process
from tests.support import ROOT, crossed

AREAS = ROOT / "models" / "small-areas"
needs_outside = pytest.mark.skipif(not OUTSIDE.exists(), reason="the tables are not here")


def test_maximum_likelihood_takes_the_chosen_terms():
    rng, people = np.random.default_rng(0), crossed(person=range(400))
    people["sex"] = np.where(people["person"] % 2, "f", "m")
    people["time"] = rng.exponential(np.where(people["sex"] == "f", 8, 4))
    visits = pd.concat([people.assign(time=0.0, state="alive"), people.assign(state="dead")])
    found = bd.classical(bd.Rates(DYING, auto=True), bd.Histories(visits, exact=["dead"])).rates()
    exact = 1 / people.groupby("sex")["time"].mean()
    np.testing.assert_allclose(found.set_index("sex")["rate"][exact.index], exact, rtol=1e-4)


@pytest.mark.extended
def test_the_shipped_small_areas_hold_their_truth_in_fit_and_forecast(tmp_path):
    result = in_a_process("fit", AREAS, "--out", tmp_path, "--draws", 250, "--quiet")
    assert result.returncode == 0, result.stdout + result.stderr
    fit = bd.load(tmp_path / "fit.nc")
    assert all(finding.ok for finding in fit.diagnose().findings)
    both = bd.Scenario(fit, to=2030)
    results = {
        "life-expectancy": (bd.life_table(both, ages=0).expectancy(), 0.5),
        "total-fertility": (bd.total_fertility(both), 0.05),
    }
    for name, (quantity, error) in results.items():
        truth = pd.read_csv(AREAS / f"true-{name}.csv")
        table = quantity.table().astype({"time": int}).merge(truth)
        assert len(table) == len(truth)
        inside, past = table["true"].between(table["lower"], table["upper"]), table["time"] < 2020
        assert inside[past].mean() > 0.9 and inside[~past].mean() > 0.85
        assert (table["median"] - table["true"])[past].abs().mean() < error


@pytest.mark.slow
@needs_outside
@pytest.mark.parametrize("case", CASES)
def test_a_real_table_passes_the_verdict(case):
    verdict = CASES[case]().fit(seed=1, progress=False).diagnose()
    assert all(finding.ok for finding in verdict.findings), verdict


@pytest.mark.slow
@needs_outside
@pytest.mark.parametrize("events", ["deaths", "births"])
def test_swedens_forecasts_cover_the_raw_figures_and_beat_the_plain_ones(events):
    means = scored(events, "laplace").groupby("model").mean()
    assert means["score"].idxmin() == "auto" and means.loc["auto", "covered"] >= 0.88


def test_a_large_nations_boys_and_girls_stray_together():
    rng, mothers = np.random.default_rng(0), crossed(age=range(20, 40), time=range(2000, 2008))
    rate = 0.1 * np.exp(-(((mothers["age"] - 29) / 8) ** 2)) * rng.lognormal(0, 0.04, len(mothers))
    births = pd.concat(
        mothers.assign(sex=sex, count=rng.poisson(1e6 * rate * share))
        for sex, share in (("female", 0.488), ("male", 0.512))
    )
    data = bd.Registration(flows=births, exposure=mothers.assign(sex="female", count=1e6))
    rates = bd.Rates(bd.States(births=True, mothers={"sex": "female", "age": "20-39"}), auto=True)
    fit = bd.Model(rates, {"births": data}).fit(method="laplace", draws=50, seed=1, progress=False)
    assert fit.diagnose().fits
    assert float(fit.draws["posterior"]["fertility_cells__sd"].median()) == pytest.approx(0.04, 0.2)
