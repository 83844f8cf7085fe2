"""Counts whose own rates are gamma around the terms: the term, its likelihood and its checks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesdemog as bd
from tests.kinds.censored import DYING, SHORT, check_gradient, suppressed
from tests.support import cohort, crossed

LAPLACE = {"method": "laplace", "seed": 1, "progress": False}
CELLS = crossed(region=list("abcdefgh"), sex=["f", "m"], age=list(range(60, 75)))
MOVING = bd.States(["x", "y"], exits=["dead"], arrivals=["came"])


def deaths(sd, seed=0, years=2000.0, shift=1.0, cells=CELLS):
    """The flows, the exposure, and the true expected rates. Region "a" is ``shift`` times those."""
    rng, rates = np.random.default_rng(seed), 0.01 * np.exp(0.1 * (cells["age"].to_numpy() - 60))
    own = rates * np.where(cells["region"] == "a", shift, 1)
    own *= rng.gamma(sd**-2, sd**2, len(cells))
    return cells.assign(count=rng.poisson(own * years)), cells.assign(count=years), rates


def model_of(flows, exposure, rounded=None, **terms):
    data = bd.Registration(flows=flows, exposure=exposure, rounded=rounded)
    return bd.Model(bd.Rates(DYING, {"age": bd.Smooth("age"), **terms}), {"deaths": data})


def passes(fit):
    return all(finding.ok for finding in fit.diagnose().findings)


def moves():
    """Two states, an exit and arrivals, for each sex."""
    pairs = [*MOVING.pairs, ("came", "x"), ("came", "y")]
    rows = [(sex, *pair) for sex in "fm" for pair in pairs]
    flows = pd.DataFrame(rows, columns=["sex", "origin", "destination"])
    flows["count"] = np.random.default_rng(0).poisson(4, len(flows))
    return flows, crossed(sex=["f", "m"], state=["x", "y"]).assign(count=[40, 50, 60, 70])


def test_each_component_has_an_sd_and_each_count_is_negative_binomial():
    flows, exposure = moves()
    data = bd.Registration(flows=flows, exposure=exposure, length=2)
    model = bd.Model(bd.Rates(MOVING, {"cells": bd.Dispersion(by="sex")}), {"d": data})
    assert '6 sds for the cells of "d"; sd ~ HalfStudentT(3, 0.25)' in str(model)
    fit = model.fit(prior_only=True, seed=1, chains=1, draws=1)
    sds = fit.effects().query("term == 'cells'").set_index(["applies_to", "sex"])["mean"]
    rates = fit.rates().assign(origin=lambda t: t["origin"].mask(t["origin"] == "", "came"))
    table = flows.merge(rates).merge(
        exposure.rename(columns={"state": "origin", "count": "years"}), how="left"
    )
    mean = table["mean"] * table["years"].fillna(2)
    shape = sds[list(zip(table["component"], table["sex"], strict=True))].to_numpy() ** -2
    expected = pd.Series(stats.nbinom.logpmf(table["count"], shape, shape / (shape + mean)))
    bound = model._bound
    found = bound.entries["d"].log_likelihood("d", fit._sample.posterior, bound.rates_of("d"))
    np.testing.assert_allclose(found["d"][0, 0], expected.groupby(table["sex"]).sum())


@pytest.mark.parametrize(
    "case", ["censored", *(pytest.param(k, marks=pytest.mark.extended) for k in ("exact", "fold"))]
)
def test_gradients(case):
    flows, exposure = moves()
    flows = suppressed(flows, 1, 3) if case == "censored" else flows
    data = bd.Registration(flows=flows, exposure=exposure)
    model = bd.Model(bd.Rates(MOVING, {"cells": bd.Dispersion(on=["dead", "came"])}), {"d": data})
    if case == "fold":
        model._bound.entries["d"] = model._bound.entries["d"].fold(np.array([1, 0]))
    check_gradient(model, 1e-4)


def test_a_joint_model_gives_it_to_the_entries_that_can_take_it():
    flows, exposure, _ = deaths(0.1)
    counted = bd.Registration(flows=flows, exposure=exposure)
    data = {"one": counted, "two": counted, "cohort": bd.Registration(exposure, flows, length=1)}
    both, one = (
        bd.Model(bd.Rates(DYING, {"cells": bd.Dispersion(source=source)}), data)
        for source in (None, "two")
    )
    assert 'for the cells of "one", "two";' in str(both) and 'cells of "two";' in str(one)
    assert [rv.name for rv in both.to_pymc().free_RVs] == ["level", "cells__sd"]
    assert both.to_pymc()["cells__sd"].tag.dispersion


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"a": bd.Dispersion(), "b": bd.Dispersion(where={"sex": "f"})}, "can have only one"),
        ({"a": bd.Dispersion(by="class")}, 'has no "class"'),
        ({"a": bd.Dispersion(source="census")}, '"census" is not a data entry'),
    ],
)
def test_a_dispersion_that_does_not_suit_the_data_is_refused(terms, message):
    with pytest.raises(bd.InputError, match=message):
        model_of(*deaths(0.1)[:2], **terms)


def test_other_refusals():
    with pytest.raises(bd.InputError, match="only their sd takes a prior"):
        bd.Dispersion(prior={"dist": "StudentT", "nu": 4})
    with pytest.raises(bd.InputError, match="per"):
        bd.Pooled(per="component")
    rates = bd.Rates(DYING, {"cells": bd.Dispersion()})
    with pytest.raises(bd.InputError, match=r"with `exposure`. Not \"d\": with `stocks`"):
        bd.Model(rates, {"d": cohort({"alive": 9}, {("alive", "dead"): 2})})
    sources = {
        "people": bd.Source(crossed(time=[2000, 2001]).assign(count=50), measures="population")
    }
    with pytest.raises(bd.InputError, match="an account has a dispersion of its own"):
        bd.Model(rates, {"d": bd.Account(sources)})
    wide = pd.DataFrame({"age": ["60-69"], "count": 5})
    rates = bd.Rates(DYING, {"cells": bd.Dispersion(by="age")}, ages=[60, 65, 70])
    with pytest.raises(bd.InputError, match="no more finely than these data"):
        bd.Model(rates, {"d": bd.Registration(flows=wide, exposure=wide)})


def test_simulated_counts_have_the_variance_of_a_negative_binomial():
    years = crossed(cell=list(range(4000))).assign(count=1000.0)
    terms = {
        "level": bd.Fixed(mean=np.log(0.05), sd=1e-6),
        "cells": bd.Dispersion(prior={"dist": "Uniform", "lower": 0.2999, "upper": 0.3001}),
    }
    data = bd.Registration(flows=years, exposure=years, by="cell")
    model = bd.Model(bd.Rates(DYING, terms), {"d": data})
    prior = model.fit(prior_only=True, seed=1, chains=1, draws=4)
    known = pd.DataFrame({"origin": ["alive"], "destination": "dead", "rate": 0.05})
    for counts, variance in (
        (model.simulate(seed=1)["d"].flows.counts(), 275),
        (prior.replicate(seed=1).values[0], 275),
        (model.simulate(known, seed=1)["d"].flows.counts(), 50),
    ):
        assert counts.mean() == pytest.approx(50, abs=1)
        assert counts.var() == pytest.approx(variance, rel=0.1)


def findings_at_the_truth(flows, exposure, rates, sd, rounded=None):
    """The checks, with the true rates and sd as the only draw. No fitting makes them cautious."""
    entry = model_of(flows, exposure, rounded, cells=bd.Dispersion()).data["deaths"]
    truth = xr.Dataset({"cells__sd": (("chain", "draw", "cells__component"), [[[sd]]])})
    truth = truth.assign_coords(chain=[0], draw=[0])
    return entry.findings("deaths", {"posterior": truth}, lambda _: rates[None, None])


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
def test_the_checks_raise_few_false_alarms_and_find_a_shift():
    alarms = []
    for seed, (sd, years) in enumerate([(0.05, 2e3), (0.3, 100), (0.5, 1e5), (2.0, 1e5)] * 50):
        flows, exposure, rates = deaths(sd, seed, years)
        flows = suppressed(flows, 1, 4) if years == 100 else flows
        alarms.append(not all(f.ok for f in findings_at_the_truth(flows, exposure, rates, sd)))
    # At the stated 0.6%, five or more in 200 would come less than once in a hundred.
    assert sum(alarms) < 5
    _, shifted = findings_at_the_truth(*deaths(0.2, shift=1.3), 0.2)
    assert not shifted.ok and "(region a" in shifted.text


@pytest.mark.extended
def test_the_advice_for_counts_that_vary_too_much_leads_to_a_passing_fit():
    flows, exposure, _ = deaths(0.3)
    verdict = model_of(flows, exposure).fit(**LAPLACE).diagnose()
    assert not verdict.fits and "or a Dispersion term" in str(verdict)
    narrow = bd.Dispersion(where={"sex": "f"})
    assert "let the Dispersion reach" in str(
        model_of(flows, exposure, a=narrow).fit(**LAPLACE).diagnose()
    )
    for settings in (LAPLACE, SHORT | {"draws": 1500}):
        fit = model_of(flows, exposure, cells=bd.Dispersion()).fit(**settings)
        assert passes(fit)
        (sd,) = fit.effects().query("term == 'cells'").itertuples()
        assert sd.lower < 0.3 < sd.upper and sd.sd < 0.03


@pytest.mark.extended
def test_the_advice_for_stocks_leads_to_a_passing_fit():
    flows, stocks, _ = deaths(0.3)
    data = bd.Registration(stocks, flows, length=1)
    model = bd.Model(bd.Rates(DYING, {"age": bd.Smooth("age")}), {"deaths": data})
    assert 'table("person-years")' in str(model.fit(**LAPLACE).diagnose())
    years = bd.classical(DYING, data).table("person-years")
    assert passes(model_of(flows, years, cells=bd.Dispersion()).fit(**LAPLACE))


@pytest.mark.statistical
def test_it_is_compared_calibrated_and_taken_to_pymc_and_back():
    import pymc as pm

    flows, exposure, _ = deaths(0.3, cells=CELLS[:60])
    plain, dispersed = model_of(flows, exposure), model_of(flows, exposure, a=bd.Dispersion())
    fits = {"plain": plain.fit(**SHORT), "dispersed": dispersed.fit(**SHORT)}
    assert bd.compare(fits).iloc[0].tolist().count("dispersed") == 1
    ranked = bd.calibrate(dispersed, 2, chains=1, draws=100, cores=1).table()
    assert "a sd" in ranked["group"].tolist()

    with dispersed.to_pymc():
        drawn = pm.sample(
            400, tune=300, chains=1, random_seed=1, nuts_sampler="nutpie", progressbar=False
        )
    ours, theirs = (
        fit.effects().query("term == 'a'").iloc[0]
        for fit in (fits["dispersed"], dispersed.from_draws(drawn, seed=1))
    )
    assert abs(ours["mean"] - theirs["mean"]) < 0.4 * ours["sd"]
    fits["dispersed"].sample_posterior_predictive(draws=200)
    predicted = fits["dispersed"].draws["posterior_predictive"]["deaths"]
    assert (predicted.var(("chain", "draw")) / predicted.mean(("chain", "draw"))).mean() > 3
