"""Censored counts through everything that a data kind does."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.kinds.censored import DYING, SHORT, marked, suppressed
from tests.kinds.last_move.people import PAPER, STATES, as_counts, as_rows, take_census
from tests.support import crossed
from tests.tables.test_offices import DOWNLOADS, folder  # noqa: F401 (a fixture)

LEAVING = bd.States(exits=["dead", "gone"])


def rare_deaths():
    """Small counties and one town, with 9.3 deaths per 100,000."""
    rng = np.random.default_rng(0)
    people = rng.integers(3000, 28_000, 500)
    years = pd.DataFrame({"county": range(501), "count": [*people, 118_000]})
    return years.assign(count=[*rng.poisson(9.3e-5 * people), 11]), years


def test_suppressed_deaths_cut_a_rate_tenfold_unless_they_are_declared():
    deaths, years = rare_deaths()
    full = deaths["count"].sum() / years["count"].sum()

    def fitted(**reading):
        flows = bd.read_table(marked(deaths, 1, 9), **reading)
        model = bd.Model(bd.Rates(DYING), {"deaths": bd.Registration(flows=flows, exposure=years)})
        return model.fit(**SHORT | {"draws": 1000})

    with pytest.warns(bd.DataWarning) as caught:
        dropped = fitted(missing=["..C"])
    assert "as no count lies between 0 and 11" in str(caught[0].message)
    assert dropped.rates()["median"][0] < full / 10
    assert "look suppressed" in str(dropped.diagnose())
    assert not dropped.diagnose().fits

    declared = fitted(censored={"..C": [1, 9]})
    rate = declared.rates().iloc[0]
    assert rate["lower"] < full < rate["upper"] < 1.5 * rate["lower"]
    assert declared.diagnose().fits


def registers(role, rounded=None):
    rng, people = np.random.default_rng(1), pd.DataFrame({"town": range(12), "count": 150})
    flows = crossed(town=range(12), destination=["dead", "gone"])
    true = rng.multinomial(150, [0.02, 0.06, 0.92], 12)[:, :2].ravel()
    if rounded:
        flows = flows.assign(count=3 * np.floor(true / 3 + rng.random(24)))
    else:
        flows = suppressed(flows.assign(count=true), 1, 4)
    return LEAVING, bd.Registration(flows=flows, **{role: people}, length=1, rounded=rounded)


def transitions():
    rng, matrix = np.random.default_rng(2), PAPER + np.diag(1 - PAPER.sum(axis=1))
    table = crossed(town=range(6), origin=list("abc"), destination=list("abc"))
    table["count"] = rng.multinomial(300, np.tile(matrix, (6, 1))).ravel()
    return STATES, bd.Histories.from_counts(suppressed(table, 1, 4), length=1)


def last_moves():
    rng = np.random.default_rng(3)
    people = (take_census(rng, 900, lambda *_: PAPER, 5, np.ones(3), top=0.05) for _ in range(3))
    towns = [as_counts(as_rows(rows), [0, 2, 5]).assign(town=k) for k, rows in enumerate(people)]
    return STATES, bd.LastMove(suppressed(pd.concat(towns, ignore_index=True), 1, 4), window=5)


def account():
    deaths = pd.DataFrame({"time": range(8), "count": [3, 6, 2, 5, 4, 1, 7, 3]})
    people = pd.DataFrame({"time": [0, 4, 8], "count": [200, 185, 168]})
    sources = {
        "census": bd.Source(people, measures="population", cv=0.01),
        "deaths": bd.Source(suppressed(deaths, 1, 4), measures="dead"),
        "funerals": bd.Source(suppressed(deaths, 1, 4), measures="dead", model="poisson"),
    }
    return DYING, bd.Account(sources)


KINDS = {
    "person-years": lambda: registers("exposure"),
    "stocks": lambda: registers("stocks"),
    "rounded": lambda: registers("stocks", 3),
    "transitions": transitions,
    "last moves": last_moves,
    "account": account,
}


def tables_of(entry):
    if isinstance(entry, bd.Account):
        return [entry.sources[name].table for name in ("deaths", "funerals")]
    return [entry.flows if isinstance(entry, bd.Registration) else entry.table]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.extended
def test_a_fit_is_checked_replicated_simulated_and_saved(kind, tmp_path):
    states, data = KINDS[kind]()
    model = bd.Model(bd.Rates(states), {"d": data})
    assert not model._bound.warnings
    assert ("rounded to base 3" if kind == "rounded" else "each 1 to 4") in repr(model)
    fit = model.fit(**SHORT)
    assert fit.diagnose().fits

    table = fit.replicate(seed=1).table()
    assert table["observed"].between(table["lower"] - 1e-6, table["upper"] + 1e-6).mean() > 0.8
    sides = ["origin", "destination"]
    truth = fit.rates(expected=True).groupby(sides)["median"].mean().reset_index(name="rate")
    for made in tables_of(model.simulate(truth, seed=1)["d"]):
        lower, upper = made.ranges()
        if kind == "rounded":
            assert not (lower % 3).any()
        else:
            assert made.censored
            assert ((lower == 1) & (upper == 4) == (lower > 0) & (lower < 5)).all()

    fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    assert repr(again.model) == repr(model)
    rates = again.model._bound.rates_of("d")
    found = again.model.data["d"].log_likelihood("d", again._sample.posterior, rates)
    np.testing.assert_allclose(found["d"], fit.draws.log_likelihood["d"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_ways_of_comparing_agree(kind):
    states, data = KINDS[kind]()
    fits = {
        name: bd.Model(bd.Rates(states, terms), {"d": data}).fit(**SHORT)
        for name, terms in (("free", {}), ("high", {"level": bd.Fixed(mean=-1.5, sd=0.05)}))
    }
    loo, folds = (bd.compare(fits, method=method, folds=4) for method in ("auto", "kfold"))
    assert loo["model"][0] == folds["model"][0] == "free"
    assert folds["elpd"][0] == pytest.approx(loo["elpd"][0], abs=8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", list(KINDS)[:-1])
def test_the_laplace_method_agrees_with_sampling(kind):
    states, data = KINDS[kind]()
    model = bd.Model(bd.Rates(states), {"d": data})
    sampled, quick = (
        model.fit(**SHORT | {"draws": 2000}).rates(),
        model.fit(method="laplace", seed=1, progress=False).rates(),
    )
    assert (
        (quick["median"] - sampled["median"]).abs() < 0.15 * (sampled["upper"] - sampled["lower"])
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_intervals_are_calibrated(kind):
    states, data = KINDS[kind]()
    model = bd.Model(bd.Rates(states, {"level": bd.Fixed(mean=-4, sd=0.5)}), {"d": data})
    found = bd.calibrate(
        model, 200 if kind == "last moves" else 60, chains=1, cores=1, draws=300, tune=300
    )
    assert found.passed, found


def test_a_recipe_takes_censored_and_rounded(tmp_path):
    (tmp_path / "deaths.csv").write_text("town,count\na,..C\nb,6\nc,12\n")
    (tmp_path / "years.csv").write_text("town,count\na,400\nb,500\nc,900\n")
    (tmp_path / "model.toml").write_text(
        '[states]\nexits = ["dead"]\n'
        '[tables.deaths]\nfile = "deaths.csv"\ncensored = { "..C" = [0, 5] }\n'
        '[data.d]\nkind = "registration"\nflows = "deaths"\nexposure = "years.csv"\nrounded = 3\n'
    )
    ends = bd.read_recipe(tmp_path).data["d"]._checked.censoring.bounds()
    assert [end[:, 0].tolist() for end in ends] == [[0, 6, 10], [5, 8, 14]]


@pytest.mark.slow
@pytest.mark.skipif(not DOWNLOADS.is_dir(), reason="the offices' files are not here")
@pytest.mark.filterwarnings("ignore:.*events but no person-years")
def test_icelands_rates_with_its_deaths_of_one_and_two_suppressed(folder):  # noqa: F811
    full = bd.read_recipe(folder / "iceland-deaths.toml")
    register = full.data["register"]
    flows = suppressed(register.flows.frame.reset_index(drop=True), 1, 2)
    hidden = bd.Model(
        full.rates, {"register": bd.Registration(flows=flows, exposure=register.exposure)}
    )
    wanted, found = (
        model.fit(seed=1, chains=2, cores=1, progress=False).rates() for model in (full, hidden)
    )
    assert found["median"].between(wanted["lower"], wanted["upper"]).all()
