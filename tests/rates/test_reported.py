"""Results show an area, a pair or a period at its own covariate, and only cells that can exist."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayesdemog as bd
from bayesdemog.plots.summaries import summary_of
from tests.support import crossed

DYING = bd.States(exits=["dead"])
QUICK = {"seed": 1, "method": "laplace", "progress": False}
DENSITY = dict(zip("uvwxyz", np.arange(6) / 2, strict=True))


def fitted(cells, terms, **settings):
    """A fit to a million person-years in each cell, at its ``rate``."""
    labels = cells.drop(columns="rate")
    data = bd.Registration(
        flows=labels.assign(count=(1e6 * cells["rate"]).round()),
        exposure=labels.assign(count=1e6),
        length=1,
    )
    model = bd.Model(bd.Rates(DYING, terms), {"deaths": data})
    return model.fit(**settings or QUICK)


@pytest.fixture(scope="module")
def regions():
    cells = crossed(region=list(DENSITY), schooling=[8, 12])
    cells["density"] = cells["region"].map(DENSITY)
    cells["rate"] = 0.02 * np.exp(0.4 * cells["density"] - 0.1 * (cells["schooling"] - 10))
    terms = {name: bd.Fixed(x=name) for name in ("density", "schooling")}
    terms["region"] = bd.Pooled(by="region")
    return fitted(cells, terms, seed=1, chains=2, cores=1, draws=300, progress=False)


def test_an_area_has_its_own_covariate_and_its_people_have_the_mean(regions):
    true = 0.02 * np.exp(0.4 * np.array([*DENSITY.values()]))
    rates = regions.rates()
    assert rates["density"].tolist() == [*DENSITY.values()]
    assert set(rates["schooling"]) == {10}
    np.testing.assert_allclose(rates["median"], true, rtol=0.02)
    np.testing.assert_allclose(bd.mean_stays(regions).table()["median"], 1 / true, rtol=0.02)
    ratios = bd.hazard_ratios(regions, "region").table()["median"]
    np.testing.assert_allclose(ratios, true[1:] / true[0], rtol=0.02)
    total = bd.rate_draws(regions).sum("region").table()["median"]
    np.testing.assert_allclose(total, [true.sum()], rtol=0.02)


def test_at_still_sets_every_area_alike(regions):
    np.testing.assert_allclose(regions.rates(at={"density": 0})["median"], 0.02, rtol=0.03)
    slope = bd.hazard_ratios(regions, "density").table()["median"]
    np.testing.assert_allclose(slope, np.exp(0.4), rtol=0.02)


def test_an_area_whose_covariate_changes_with_the_years_has_its_own_mean():
    cells = crossed(region=["city", "coast", "hills"], time=[2000, 2001, 2002])
    cells["income"] = [3.0, 3.1, 3.2, 1.0, 1.2, 1.1, 0.2, 0.0, 0.1]
    cells["rate"] = 0.02 * np.exp(-0.3 * cells["income"])
    terms = {"region": bd.Fixed(by="region"), "income": bd.Fixed(x="income")}
    rates = fitted(cells, terms).rates()
    np.testing.assert_allclose(rates["income"], [3.1, 1.1, 0.1])
    raw = cells.groupby("region")["rate"].mean()
    np.testing.assert_allclose(rates["median"], raw, rtol=0.01)


def test_a_period_has_its_own_covariate_and_the_last_holds_in_the_future():
    cells = pd.DataFrame({"time": range(2000, 2006), "flu": [0.0, 2, 0, 1, 0, 3]})
    cells["rate"] = 0.01 * np.exp(0.2 * cells["flu"])
    terms = {"flu": bd.Fixed(x="flu"), "trend": bd.Walk("time", scale=0.001)}
    fit = fitted(cells, terms)
    np.testing.assert_allclose(fit.rates()["median"], cells["rate"], rtol=0.02)
    cohort = bd.transition_probabilities(fit, 6, time=2000).where(destination="alive")
    assert -np.log(cohort.table()["median"].item()) == pytest.approx(cells["rate"].sum(), rel=0.01)
    with pytest.warns(bd.DataWarning, match='"flu" is not known after the data end'):
        later = bd.rate_draws(bd.Scenario(fit, to=2008)).table()
    np.testing.assert_allclose(later["median"][-3:], cells["rate"].iloc[-1], rtol=0.02)
    calm = bd.rate_draws(bd.Scenario(fit, to=2008), at={"flu": 0}).table()
    np.testing.assert_allclose(calm["median"], 0.01, rtol=0.02)


@pytest.mark.parametrize("source", ["fit", "table"])
def test_a_pair_has_its_own_distance(source):
    states, place = bd.States(list("abcd")), {"a": 0, "b": 1, "c": 4, "d": 10}
    flows = pd.DataFrame(states.pairs, columns=["origin", "destination"])
    flows["far"] = np.log((flows["origin"].map(place) - flows["destination"].map(place)).abs())
    true = 0.02 * np.exp(-flows["far"])
    years = pd.DataFrame({"state": list(place), "count": 1e7})
    data = bd.Registration(flows=flows.assign(count=(1e7 * true).round()), exposure=years)
    rates = bd.Rates(states, {"level": bd.Fixed(per="all"), "far": bd.Fixed(x="far", per="all")})
    if source == "fit":
        found = bd.Model(rates, {"moves": data}).fit(**QUICK)
        np.testing.assert_allclose(found.rates()["median"], true, rtol=0.01)
        assert "far" not in summary_of(found)
    else:
        found = flows.assign(component="moves", unit="per person-year", rate=true)
    q = np.zeros((4, 4))
    q[~np.eye(4, dtype=bool)] = true
    chances = bd.transition_probabilities(found, 5).table()
    chances = chances["median" if source == "fit" else "value"]
    np.testing.assert_allclose(chances, expm(5 * (q - np.diag(q.sum(axis=1)))).ravel(), rtol=0.01)


def test_districts_are_not_crossed_with_their_regions():
    cells = pd.DataFrame({"region": list("NNSS"), "district": list("abcd")})
    cells["rate"] = [0.01, 0.011, 0.03, 0.033]
    terms = {"region": bd.Fixed(by="region"), "district": bd.Pooled(by="district")}
    fit = fitted(cells, terms, seed=1, chains=2, cores=1, draws=300, progress=False)
    rates = fit.rates()
    assert rates[["region", "district"]].values.tolist() == cells.values[:, :2].tolist()
    np.testing.assert_allclose(rates["median"], cells["rate"], rtol=0.02)
    districts = bd.hazard_ratios(fit, "district").table()["median"]
    np.testing.assert_allclose(districts, [1.1, 3, 3.3], rtol=0.03)
    with pytest.raises(bd.InputError, match="sum over that first"):
        bd.rate_draws(fit).ratio("region")
    summed = bd.rate_draws(fit).sum("district").ratio("region").table()["median"]
    np.testing.assert_allclose(summed, 3, rtol=0.02)
    start = pd.DataFrame({"district": ["a", "d"], "count": 1000})
    later = bd.project(fit, start, 1, length=10).table()["median"][-2:]
    np.testing.assert_allclose(later, 1000 * np.exp([-0.1, -0.33]), rtol=0.01)
    np.testing.assert_allclose(bd.hazard_ratios(fit, "region").table()["median"], 3, rtol=0.1)


def test_a_label_that_follows_from_age_does_not_divide_a_life_table():
    cells = pd.DataFrame({"age": ["0-19", "20-39", "40-64", "65+"], "stage": list("ywwr")})
    cells["rate"] = [0.001, 0.002, 0.006, 0.06]
    fit = fitted(cells, {"age": bd.Fixed(by="age"), "stage": bd.Fixed(by="stage", sd=0.1)})
    assert fit.rates()["stage"].tolist() == cells["stage"].tolist()
    raw = bd.life_table(cells.drop(columns="stage")).expectancy().where(age=0).table()["value"]
    found = bd.life_table(fit).expectancy().where(age=0).table()["median"]
    np.testing.assert_allclose(found, raw, rtol=0.005)


def test_stays_are_shown_at_their_areas_covariate_and_the_mean_income():
    rng = np.random.default_rng(0)
    stays = crossed(area=["a", "b", "c"], income=rng.normal(size=400))
    stays["density"] = stays["area"].map({"a": 0.0, "b": 1.0, "c": 3.0})
    stays = pd.concat([stays, pd.DataFrame({"area": ["d"], "income": 3.0, "density": 2.0})])
    length = rng.exponential(1 / (0.1 * np.exp(0.5 * stays["density"])))
    terms = {"area": bd.Pooled(by="area")} | {k: bd.Fixed(x=k) for k in ("density", "income")}
    data = bd.Durations(stays.assign(lower=length, upper=length))
    estimate = bd.classical(bd.Rates(DYING, terms), data, "mle")
    for table in (estimate.rates(), estimate.table("survival").drop_duplicates("area")):
        assert table["density"].tolist() == [0, 1, 3, 2]
        np.testing.assert_allclose(table["income"], stays["income"].mean())
    raw = 1 / pd.Series(length).groupby(stays["area"].to_numpy()).mean()
    np.testing.assert_allclose(estimate.rates()["rate"][:3], raw[:3], rtol=0.1)


def test_a_covariate_that_differs_a_little_within_an_area_is_still_the_areas():
    cells = crossed(region=["city", "coast", "hills"], sex=["f", "m"])
    cells["income"] = [3.0, 3.2, 1.0, 1.2, 0.0, 0.2]
    cells["rate"] = 0.02 * np.exp(-0.5 * cells["income"])
    terms = {"region": bd.Fixed(by="region"), "income": bd.Fixed(x="income")}
    raw = cells.groupby("region")["rate"].mean()
    np.testing.assert_allclose(fitted(cells, terms).rates()["median"], raw, rtol=0.01)


def transitions(people):
    table = crossed(area=["city", "coast", "hills"], time=[2000, 2001], origin=["alive"])
    table["density"] = [2.0, 2.2, 1.0, 1.1, 0.0, 0.1]
    table["rate"] = 0.05 * np.exp(0.8 * table["density"])
    died = (people * -np.expm1(-table["rate"])).round()
    parts = [table.assign(destination="dead", count=died)]
    parts.append(table.assign(destination="alive", count=people - died))
    data = bd.Histories.from_counts(pd.concat(parts).drop(columns="rate"), length=1)
    return table.groupby("area")["rate"].mean(), data


def test_an_areas_yearly_covariate_in_a_panel():
    raw, data = transitions(1e6)
    terms = {"area": bd.Fixed(by="area"), "density": bd.Fixed(x="density")}
    found = bd.classical(bd.Rates(DYING, terms), data).rates()
    np.testing.assert_allclose(found["rate"], raw, rtol=0.01)


def test_a_fit_without_its_records_keeps_no_covariate_that_few_people_share(tmp_path):
    people = crossed(person=range(40), time=[0, 2]).assign(state="alive")
    people.loc[1::4, "state"] = "dead"
    people = people.assign(home=people["person"] // 2, income=1000.5 + people["person"] // 2)
    terms = {"home": bd.Pooled(by="home"), "income": bd.Fixed(x="income")}
    model = bd.Model(bd.Rates(DYING, terms), {"visits": bd.Histories(people)})
    with pytest.warns(bd.DataWarning, match="they are private"):
        model.fit(seed=1, prior_only=True, draws=5).save(tmp_path / "fit.nc", data=False)
    with pytest.warns(bd.DataWarning, match='"income" at the mean in every row'):
        assert set(bd.load(tmp_path / "fit.nc").rates()["income"]) == {1010}
