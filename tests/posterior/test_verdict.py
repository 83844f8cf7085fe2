"""The verdict finds planted faults, passes sound models, and says what it could not check."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesdemog as bd
from bayesdemog._utils import compat
from bayesdemog._utils.summary import mixing
from bayesdemog.kinds import misfit
from bayesdemog.kinds.durations.checks import by_band
from bayesdemog.posterior.convergence import judged
from bayesdemog.posterior.identification import identification
from benchmarks.validation import planted
from benchmarks.validation.verdict import chains, is_right, verdict
from tests.support import crossed

# These take several seconds each, or their fault is near the limit of what the data can show.
LEFT_TO_VALIDATION = {
    "cohorts of twelve",
    "mistakes that are modelled",
    "mistakes, with equal gaps",
    "stayers, between censuses",
    "starts between censuses",
    "stayers that are modelled",
    "stayers",
    "people who differ",
    "one area moves twice as fast",
    "no events at one end of a covariate",
    "an epidemic year",
    "a flow seen only with a free coverage",
}
CASES = {f"{c.kind}: {c.name}": c for c in planted.CASES if c.name not in LEFT_TO_VALIDATION}


def diagnosed(model, **settings):
    settings = {"seed": 1, "chains": 2, "cores": 1, "draws": 500, "progress": False} | settings
    return model.fit(**settings).diagnose()


def failures(found, topic):
    return " ".join(one.text for one in found.findings if one.topic == topic and not one.ok)


def with_terms(model, **terms):
    return bd.Model(bd.Rates(model.rates.states, model.rates.terms | terms), model.data)


@pytest.mark.statistical
@pytest.mark.parametrize("name", CASES)
def test_the_verdict_is_right(name):
    # A tail is judged from a small share of the draws, so those cases get more.
    draws = 3000 if "limit" in CASES[name].words else 300 if name.startswith("account") else 500
    found = verdict(CASES[name], 0, draws)
    assert is_right(CASES[name], found), found
    flags = found.converged, found.identified, found.fits, found.agree
    assert {type(flag) for flag in flags} == {bool}


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("registration: one area 12% high", {"area": bd.Pooled(by="area")}),
        ("durations: a hazard that rises", {"duration": bd.Smooth("duration")}),
        ("stocks: one area 18% high", {"area": bd.Pooled(by="area")}),
        ("account: one area's deaths 12% high", {"area": bd.Fixed(by="area")}),
        ("registration: an area with no events", {"area": bd.Pooled(by="area", scale=0.2)}),
    ],
)
def test_the_advice_leads_to_a_fit_that_passes(name, terms):
    model = with_terms(CASES[name].model(np.random.default_rng(0)), **terms)
    found = diagnosed(model, draws=300)
    assert found.fits and found.identified, found


def test_a_check_that_cannot_be_made_says_so():
    found = diagnosed(planted.swapping(np.random.default_rng(0), 0.2))
    assert found.fits is True
    assert 'Not checked: whether changes in "data" follow the length of a gap' in repr(found)
    cells = pd.DataFrame({"area": ["x", "y"]})
    data = planted.deaths(np.random.default_rng(0), cells, 0.01, 50_000)
    saturated = diagnosed(planted.one(planted.DYING, data, area=bd.Fixed(by="area")))
    assert saturated.fits is True and "Fits the data: not checked" in repr(saturated)


def test_everybody_swapping_at_every_wave_does_not_fit():
    found = diagnosed(planted.swapping(np.random.default_rng(0), 1))
    assert '"data" has 400 changes of state, and the rates imply' in failures(found, "fit")


def test_fixed_effects_of_nested_areas_are_not_told_apart():
    cells = pd.DataFrame({"region": list("NNSS"), "district": list("abcd")})
    data = planted.deaths(np.random.default_rng(0), cells, 0.01, 50_000)
    terms = {name: bd.Fixed(by=name) for name in cells}
    found = diagnosed(planted.one(planted.DYING, data, **terms))
    assert "collinear or nested" in failures(found, "identification")


def test_ages_at_which_nobody_gives_birth_are_not_called_unidentified():
    ages = ["0-14", "15-29", "30-44", "45+"]
    people = crossed(age=ages, time=[2000, 2015]).assign(count=[3000] * 6 + [9000, 9000])
    births = pd.DataFrame({"age": ages[1:3], "time": 2000, "count": [1800, 1300]})
    deaths = pd.DataFrame({"age": ages, "time": 2000, "count": [100, 100, 100, 2700]})
    sources = {
        "people": bd.Source(people, measures="population", cv=0.03),
        "births": bd.Source(births, measures="births"),
        "deaths": bd.Source(deaths, measures="dead"),
    }
    states = bd.States(exits=["dead"], births=True, mothers={"age": {"from": 15, "to": 44}})
    terms = {"age": bd.Fixed(by="age"), "fertility": bd.Fixed(by="age", on="births")}
    model = bd.Model(bd.Rates(states, terms), {"land": bd.Account(sources, length=15)})
    fit = model.fit(seed=1, chains=2, cores=1, draws=150, thin=1, progress=False)
    assert fit.diagnose().identified, fit.diagnose()
    assert fit.rates(expected=True).query("component == 'births'")["age"].tolist() == ages[1:3]


def test_the_tail_ess_is_arvizs():
    draws = chains(np.random.default_rng(0), 5, 0.7)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tree = compat.to_tree({"posterior": xr.Dataset({"x": (("chain", "draw", "k"), draws)})})
        expected = compat.import_arviz().ess(tree, method="tail", prob=(0.05, 0.95))["x"].values
    np.testing.assert_allclose(mixing(draws)["tail_ess"], expected, rtol=0.02)


def test_chance_among_many_parameters_passes_and_a_chain_apart_does_not():
    """Draws that alternate have a high bulk ESS, and their folded R-hat often passes 1.02."""
    rng = np.random.default_rng(0)
    sound = mixing(chains(rng, 500, -0.93))
    assert sound["folded_r_hat"].max() > 1.02 and sound["ess"].min() > 1600
    assert judged(sound, 4)["ok"].all()
    apart = judged(mixing(chains(rng, 500, 0, apart=0.6)), 4)
    assert apart["r_hat"][0] < 1.05 and np.flatnonzero(~apart["ok"]).tolist() == [0]
    assert not judged(mixing(chains(rng, 3, 0.98)), 4)["ok"].any()


@given(st.integers(1, 400), st.floats(0.001, 0.999))
def test_a_sum_of_counts_seldom_passes_the_limit(size, chance):
    counts, mean = np.arange(size + 1.0), size * chance
    for variance, law in (
        (mean * (1 - chance), stats.binom(size, chance)),
        (mean, stats.poisson(mean)),
    ):
        z = misfit.count_scores(counts, np.full(size + 1, mean), np.full(size + 1, variance))
        assert law.pmf(counts)[np.abs(z) > 3.5].sum() < 3 * 2 * stats.norm.sf(3.5)


@pytest.mark.parametrize("censuses", [False, True])
def test_a_stays_residual_is_the_slope_of_its_likelihood(censuses):
    table = planted.stays(np.random.default_rng(0), censuses=censuses)[::50]
    data = bd.Durations(table, durations=[0, 2, 5])
    hazard = planted.one(planted.DYING, data, d=bd.Fixed(by="duration")).data["data"]._bound
    rates, logits = np.resize([0.1, 0.3, 0.05], hazard.slots), hazard.shares.start
    ended, expected = by_band(hazard, hazard.breaks, rates, logits)
    for band, step in enumerate(1e-5 * np.eye(3)):
        factor = np.resize(np.exp(step), hazard.slots)
        slope = hazard.values(rates * factor, logits) - hazard.values(rates / factor, logits)
        np.testing.assert_allclose((ended - expected)[:, band], slope / 2e-5, atol=1e-6)


def test_areas_that_are_known_by_number_are_looked_at_one_by_one():
    rng = np.random.default_rng(0)
    county = np.repeat(np.arange(1, 31), 100)
    length = rng.exponential(np.where(county == 7, 4, 8))
    data = bd.Durations(pd.DataFrame({"county": county, "lower": length, "upper": length}))
    assert "(county 7)" in failures(diagnosed(planted.one(planted.DYING, data)), "fit")


def test_a_large_register_with_a_rate_for_each_count_is_not_said_to_fit():
    cells = pd.DataFrame({"area": range(250)})
    data = planted.deaths(np.random.default_rng(0), cells, 0.01, 50_000)
    found = diagnosed(planted.one(planted.DYING, data, area=bd.Fixed(by="area")), draws=150)
    assert "Fits the data: not checked" in repr(found)


def test_an_effect_that_a_stated_prior_is_meant_to_hold_is_no_fault():
    cells = pd.DataFrame({"area": planted.AREAS})
    data = planted.deaths(np.random.default_rng(0), cells, 0.01, 5000)
    known = bd.Fixed(where={"area": "west"}, mean=0.1, sd=0.01)
    found = diagnosed(planted.one(planted.DYING, data, known=known))
    assert found.identified and '"known" is what its stated prior makes it' in repr(found)


def test_terms_on_different_cells_are_not_called_collinear_by_chance():
    cells = pd.DataFrame({"area": planted.AREAS})
    data = planted.deaths(np.random.default_rng(0), cells, 0.01, 5000)
    terms = {area: bd.Fixed(where={"area": area}, mean=0, sd=0.01) for area in planted.AREAS[:2]}
    model = planted.one(planted.DYING, data, **terms)
    fit = model.fit(seed=1, method="laplace", progress=False)
    draws, (first, second) = fit._sample.posterior.copy(), terms
    draws[second] = draws[second].copy(data=0.4 * draws[first].values + 0.92 * draws[second].values)
    findings = identification(bd.Fit(model, {"posterior": draws}, fit.settings)._sample)
    assert [finding.ok for finding in findings] == [True, True]


@pytest.mark.statistical
def test_a_panels_area_is_named_and_a_term_for_it_mends_the_fit():
    model = planted.panel(np.random.default_rng(0), west=4)
    assert "area west" in failures(diagnosed(model), "fit")
    assert diagnosed(with_terms(model, area=bd.Fixed(by="area"))).fits


@pytest.mark.statistical
def test_a_learnt_coverage_mends_a_source_that_is_off_in_one_region():
    model = planted.pool(np.random.default_rng(0), undercount=0.2)
    sources = dict(model.data["data"].sources)
    coverage = {"region": bd.Fixed(sd=0.3)}
    table = sources["destination"].table
    sources["destination"] = bd.Source(table, measures="moves", model="poisson", coverage=coverage)
    found = diagnosed(planted.one(model.rates.states, bd.Account(sources)), draws=300)
    assert found.fits and found.identified, found
