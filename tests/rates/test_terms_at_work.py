"""Products, components, maps, surfaces and long tails, in all that a term must work with."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.io.fingerprints import fingerprint
from bayesdemog.posterior.forecast.periods import carry_on
from bayesdemog.rates.extend import grid_until
from bayesdemog.rates.prior_quantiles import prior_quantiles
from bayesdemog.rates.reported import FLOW
from tests.kinds.account import countries
from tests.rates.processes import forecast, model
from tests.rates.test_families import T4
from tests.rates.test_innovations import check_gradient, density
from tests.support import crossed

LEVELS = {"area": list("abc"), "age": ["50-59", "60-69", "70-79", "80+"]}
PAIRS = pd.DataFrame({"area": list("ab"), "neighbour": list("bc")})
MAKERS = {
    "lee-carter": lambda **given: bd.LeeCarter(by="area", **given),
    "long-tailed index": lambda **given: bd.LeeCarter(prior=T4, **given),
    "svd": lambda **given: bd.SVD("denmark-mortality", 2, by="area", over="time", **given),
    "spatial": lambda **given: bd.Spatial("area", PAIRS, **given),
    "surface": lambda **given: bd.Smooth(["age", "time"], **given),
    "long tails": lambda **given: bd.Walk("time", by="area", drift=True, prior=T4, **given),
}
each_term = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
# Each takes `by` too.
CROSSED = {
    "drift": partial(bd.Walk, "time", drift=True),
    "damped": partial(bd.Walk, "time", order=2, damping=0.8, drift=True),
    "smooth steps": partial(bd.Walk, "time", drift=True, smooth="age"),
    "long tails": partial(bd.Walk, "time", drift=True, damping=0.8, prior=T4),
    "ar": partial(bd.AR, "time", order=2, smooth="age"),
    "lee-carter": bd.LeeCarter,
    "long-tailed index": partial(bd.LeeCarter, prior=T4),
    "svd": partial(bd.SVD, "denmark-mortality", 2, over="time"),
    "spatial": partial(bd.Spatial, neighbours=PAIRS),
    "surface": partial(bd.Smooth, ["age", "time"]),
}
QUIETLY = {"seed": 1, "cores": 1, "progress": False}


@each_term
def test_per_on_and_where_pick_its_cells_and_its_prior_has_the_stated_width(make):
    term = make(per="all", on=["dead", "lost"], where={"age": {"from": 60}})
    terms = {"level": bd.Fixed(sd=0.1), "term": term}
    design = model(terms, 4, ["dead", "gone", "lost"], **LEVELS)._bound.design
    frame, flow = design.report_cells()
    matrix, draws = (
        design.matrix(frame, flow),
        design.draw_prior(np.random.default_rng(0), 1, 40_000),
    )
    logs = matrix.predictor(draws)[0]
    acts = (logs != draws["level"].values[0][:, flow]).any(axis=0)
    assert (acts == ((frame["age"] != "50-59") & (flow != 1))).all()
    wanted = np.diff(np.quantile(logs, [0.16, 0.84], axis=0).T)
    np.testing.assert_allclose(np.diff(prior_quantiles(matrix, [0.16, 0.84])), wanted, rtol=0.05)


@pytest.mark.parametrize("per", ["move", "all"])
@pytest.mark.parametrize("name", CROSSED)
def test_a_forecast_keeps_to_by_per_on_and_where(name, per):
    """A term over time holds what is common to the flows and the areas, and so constrains it."""
    common = {"where": {"age": {"from": 60}, "time": {"from": 1}}, "on": ["dead", "lost"]}
    terms = {
        "level": bd.Fixed(),
        "shared": bd.Walk("time", per="all", **common),
        "term": CROSSED[name](by="area", per=per, **common),
    }
    if name in ("lee-carter", "long-tailed index"):
        terms["shared"] = bd.LeeCarter(per="all", **common)
    design = model(terms, 5, ["dead", "gone", "lost"], **LEVELS)._bound.design
    draws = design.draw_prior(np.random.default_rng(0), 1, 5)
    later, fitted = forecast(design, draws, 8)["term"].values, draws["term"].values
    assert later.shape[2:4] == (2 if per == "move" else 1, 3)
    if name == "spatial":
        np.testing.assert_array_equal(later, fitted)
        return
    assert later.shape[4:] in [(7,), (3, 7)]
    np.testing.assert_allclose(later[..., :4], fitted, atol=1e-9)
    steps = np.diff(later)[..., 3:].reshape(5, later.shape[2], 3, -1, 3).mean(axis=3)
    assert np.ptp(steps, axis=2).min() > 0 and (per == "all" or np.ptp(steps, axis=1).min() > 0)
    # Only a drift, which the shared walk lacks, moves the mean of all.
    bends = np.diff(steps.mean(axis=(1, 2)))
    np.testing.assert_allclose(bends, 0, atol=1e-9)


@pytest.mark.extended
def test_their_gradient_is_true():
    terms = {name: make(on=name) for name, make in MAKERS.items()}
    posterior = density(model(terms, 4, list(MAKERS), **LEVELS))
    check_gradient(
        posterior, posterior.start + np.random.default_rng(0).normal(0, 0.3, len(posterior.start))
    )


@pytest.mark.statistical
@pytest.mark.usefixtures("interpreted")
def test_pymc_takes_a_fits_draws_and_gives_the_same_rates():
    full = model({name: make(on=name) for name, make in MAKERS.items()}, 4, list(MAKERS), **LEVELS)
    fit, declared = full.fit(draws=10, tune=20, chains=1, **QUIETLY), full.to_pymc()
    assert fit.settings["fallback"] is None
    posterior = fit.draws["posterior"].isel(chain=0, draw=0)
    given = {rv: posterior[rv.name].values for rv in declared.free_RVs}
    rates = declared["rates"].eval(given, mode="FAST_COMPILE", on_unused_input="ignore")
    design = full._bound.design
    np.testing.assert_allclose(
        rates, design.rates(fit._sample.posterior, *design.report_cells())[0, 0]
    )
    pd.testing.assert_frame_equal(full.from_draws(fit.draws).rates(), fit.rates())


def visits():
    rng = np.random.default_rng(0)
    first = crossed(person=range(300)).assign(
        area=rng.choice(list("abc"), 300), time=2000, age=rng.uniform(50, 85, 300), state="alive"
    )
    last = first.assign(time=2005, age=first["age"] + 5, state=rng.choice(["alive", "dead"], 300))
    return bd.Histories(pd.concat([first, last]))


def on_people(terms):
    grid = {"ages": [50, 60, 70, 80, np.inf], "times": range(2000, 2006)}
    return bd.Model(bd.Rates(bd.States(exits=["dead"]), terms, **grid), {"visits": visits()})


@pytest.mark.extended
@pytest.mark.parametrize("data", [True, False])
@each_term
def test_a_saved_fit_has_the_same_rates_and_forecast(make, data, tmp_path):
    shared = {"ages": bd.Walk("age"), "wave": bd.Walk("time")} if make is MAKERS["spatial"] else {}
    fit = on_people({"term": make()} | shared).fit(draws=10, prior_only=True, **QUIETLY)
    fit.save(tmp_path / "fit.nc", data=data)
    loaded = bd.load(tmp_path / "fit.nc")
    assert repr(loaded.model.rates) == repr(fit.model.rates)
    assert fingerprint(loaded.model._bound) == fingerprint(fit.model._bound)
    pd.testing.assert_frame_equal(loaded.rates(), fit.rates())
    frame, flow = fit.model._bound.design.report_cells()
    later = [
        carry_on(
            design,
            fit._sample.posterior,
            grid_until(design.grid, 2008),
            frame.assign(time="2007", **{FLOW: flow}),
            np.random.default_rng(0),
        )[1]
        for design in (each.model._bound.design for each in (loaded, fit))
    ]
    assert later[0].identical(later[1])


@pytest.mark.parametrize("name", ["lee-carter", "spatial"])
def test_maximum_likelihood_refuses_a_product_and_a_map(name):
    rates = on_people({"term": MAKERS[name]()}).rates
    with pytest.raises(bd.InputError, match="only terms that are linear"):
        bd.classical(rates, visits(), "mle")


@pytest.mark.statistical
@each_term
def test_as_a_bias_it_takes_up_what_one_source_adds(make):
    cells = crossed(**LEVELS, time=range(6))
    data = {
        name: bd.Registration(flows=cells.assign(count=count), exposure=cells.assign(count=1e5))
        for name, count in (("register", 1000), ("survey", 1300))
    }
    rates = bd.Rates(bd.States(exits=["dead"]), {"bias": make(source="survey")})
    fit = bd.Model(rates, data).fit(draws=150, tune=150, chains=1, **QUIETLY)
    assert fit.rates()["median"].item() == pytest.approx(0.01, rel=0.01)
    assert fit._sample.posterior["bias"].mean() == pytest.approx(np.log(1.3), abs=0.01)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "term",
    [
        bd.LeeCarter(on="dead", prior=T4),
        bd.SVD("denmark-mortality", on="dead", by="sex", over="time"),
        bd.Smooth(["age", "time"], on="dead"),
    ],
    ids=lambda term: term.kind,
)
def test_an_account_fits_and_forecasts_with_it(term):
    country = countries.nation(np.random.default_rng(3), 20_000, ages=9, periods=4, length=10)
    country.rates.terms["change"] = term
    fit = country.model().fit(draws=30, tune=30, thin=1, chains=1, **QUIETLY)
    assert fit.settings["fallback"] is None
    rates = fit.forecast(countries.START + 50, seed=1).rates().query("component == 'dead'")
    by_time = np.log(rates["median"]).groupby(rates["time"]).mean()
    assert np.ptp(by_time) < 1


@pytest.mark.statistical
def test_an_account_of_regions_fits_and_forecasts_with_a_map_and_an_index():
    country = countries.regions(np.random.default_rng(3), 60_000, count=3, periods=2)
    pairs = pd.DataFrame({"region": ["R1", "R2"], "neighbour": ["R2", "R3"]})
    terms = {name: term for name, term in country.rates.terms.items() if "level" not in name}
    terms["map"] = bd.Spatial(neighbours=pairs, per="origin", on="dead")
    terms["change"] = bd.LeeCarter(on="dead", per="all")
    country = country._replace(rates=bd.Rates(country.rates.states, terms))
    fit = country.model().fit(draws=20, tune=20, thin=1, chains=1, **QUIETLY)
    assert fit.settings["fallback"] is None
    assert {"spatial_share", "index drift"} <= {*fit.effects()["parameter"]}
    # The regions' death rates are the same, and do not change.
    rates = fit.forecast(countries.START + 15, seed=1).rates().query("component == 'dead'")
    assert np.ptp(np.log(rates["median"]).groupby([rates["origin"], rates["time"]]).mean()) < 1
