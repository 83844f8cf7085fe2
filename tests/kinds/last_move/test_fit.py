import runpy

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.kinds.last_move import checks
from tests.kinds.last_move.people import (
    NAMES,
    OFF,
    PAPER,
    STATES,
    as_counts,
    as_rows,
    paper_sample,
    take_census,
)
from tests.kinds.last_move.test_classical import BRAZIL, RECOMPUTED

SHORT = {"seed": 1, "chains": 2, "draws": 500, "tune": 500, "cores": 1, "progress": False}
EDGES = [0, 1, 2, 3, 4, 5, 6, 10]
RECIPE = """
[states]
names = ["a", "b", "c"]

[data.census]
kind = "last-move"
table = "moves.csv"
window = 10
abroad = "Japan"
stayers = true
"""


def assert_recovers(rates, truth):
    assert (np.abs(rates["median"] - truth) / rates["sd"]).max() < 3.5


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """Stayers, arrivals, moves within states, and origins and durations that are not stated."""
    rng, folder = np.random.default_rng(1), tmp_path_factory.mktemp("census")
    hazards = PAPER * 6 + np.diag([0.05, 0, 0.1])
    people = take_census(
        rng, 200_000, lambda *_: hazards, 10, [3, 1, 2], arriving=[1, 0, 1], stayers=0.3, top=0.3
    )
    rows = as_rows(people).replace({"previous": {"abroad": "Japan"}})
    rows.loc[(rows["previous"] != "") & (rng.random(len(rows)) < 0.1), "previous"] = "unknown"
    rows.loc[rng.random(len(rows)) < 0.1, "duration"] = np.nan
    as_counts(rows, EDGES).to_csv(folder / "moves.csv", index=False)
    (folder / "model.toml").write_text(RECIPE)
    return bd.read_recipe(folder / "model.toml").fit(**SHORT)


def test_the_truth_is_recovered(fit):
    assert_recovers(fit.rates(), PAPER[OFF] * 6)
    assert (fit.rates()["sd"] < 0.05 * fit.rates()["mean"]).all()
    assert_recovers(fit.table("start"), np.array([3, 1, 2]) / 6)
    effects = fit.effects()
    assert_recovers(effects.query("parameter == 'stayers'"), 0.3)
    assert_recovers(effects.query("parameter == 'within' and state != 'b'"), [0.05, 0.1])
    assert_recovers(effects.query("parameter == 'arrivals' and state != 'b'"), [1 / 8, 1 / 8])


def test_the_verdict_and_the_durations(fit):
    verdict = fit.diagnose()
    assert (verdict.converged, verdict.identified, verdict.fits) == (True, True, True)
    durations = fit.table("durations")
    assert durations["duration"].tolist() == ["<1", "1", "2", "3", "4", "5", "6-9", "no move"]
    assert_recovers(durations, durations["observed"])


def test_a_saved_fit_gives_the_same_results(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    assert again.model.data["census"].stayers is True
    pd.testing.assert_frame_equal(again.table("durations"), fit.table("durations"))


def test_a_burst_of_recent_moves_is_reported(fit):
    table = fit.model.data["census"].table.frame
    recent = table["count"].astype(float) * np.where(table["duration"] == "0-0", 1.2, 1)
    data = bd.LastMove(table.assign(count=recent), window=10, abroad="Japan", stayers=True)
    model = bd.Model(fit.model.rates, {"census": data})
    counts, _, timing = checks.findings(
        model.data["census"]._bound.nuisance,
        "census",
        fit._sample.posterior,
        lambda draws: model._bound.design.entry_rates(draws, "census"),
    )
    assert not counts.ok
    assert not timing.ok
    assert "more common than in replicates" in timing.text


@pytest.mark.slow
def test_brazil_in_the_package_and_in_plain_pymc():
    import pymc as pm

    fit = bd.read_recipe(BRAZIL).fit(seed=1, chains=2, cores=1, progress=False)
    men = fit.rates().query("sex == 'male' and cohort == '1955-1959'")
    assert (len(fit.rates()), fit.diagnose().converged) == (156, True)
    assert men["median"].tolist() == pytest.approx(RECOMPUTED, rel=0.005)
    plain = runpy.run_path(BRAZIL / "model.py")["build"]()
    draws = pm.sample(
        model=plain, nuts_sampler="nutpie", chains=1, random_seed=1, progressbar=False
    )
    rate = draws["posterior"]["rate"].sel(sex="male", cohort="1955-1959")[0]
    assert rate.median("draw").values == pytest.approx(RECOMPUTED, rel=0.005)
    assert rate.std("draw").values == pytest.approx(men["sd"].to_numpy(), rel=0.15)


@pytest.mark.slow
def test_exact_durations_of_weighted_people_identify_a_long_window():
    rng = np.random.default_rng(2)
    rows = paper_sample(rng, 150).assign(weight=rng.uniform(50, 150, 5000))
    fit = bd.Model(bd.Rates(STATES), {"survey": bd.LastMove(rows, window=150)}).fit(**SHORT)
    assert_recovers(fit.rates(), PAPER[OFF])
    assert (fit.rates()["sd"] < 0.15 * fit.rates()["mean"]).all()
    assert (fit.diagnose().converged, fit.diagnose().fits) == (True, True)


@pytest.mark.slow
def test_rates_by_age_and_time_with_children_and_mortality():
    rng, death = np.random.default_rng(3), np.array([0.01, 0.06, 0.03])
    by_age, parts = np.array([1.5, 1, 0.7, 1.5, 3, 2]), []

    def hazards(age, before):
        factor = by_age[(age // 5).astype(int)] * np.where(before < 5, 1.4, 1)
        return np.dstack([PAPER * factor[:, None, None], np.tile(death, (len(age), 1))])

    for age in range(0, 30, 5):
        people = take_census(rng, 30_000, hazards, 10, [3, 1, 2], (age, age + 5), top=0.25)
        parts.append(as_counts(as_rows(people), EDGES).assign(age=f"{age}-{age + 4}"))
    terms = {
        "level": bd.Fixed(on="moves"),
        "age": bd.Fixed(by="age", per="all", on="moves"),
        "time": bd.Fixed(by="time", per="all", on="moves"),
        "mortality": bd.Offset(
            pd.DataFrame({"origin": NAMES, "rate": death}), per="origin", on="dead"
        ),
    }
    rates = bd.Rates(bd.States(NAMES, exits=["dead"]), terms, times=[1970, 1975, 1980])
    data = bd.LastMove(pd.concat(parts, ignore_index=True), window=10, time=1980)
    fit = bd.Model(rates, {"census": data}).fit(**SHORT)
    truth = np.einsum("m,a,t->mat", PAPER[OFF], by_age, [1, 1.4]).ravel()
    assert_recovers(fit.rates().query("component == 'moves'"), truth)
    assert (fit.diagnose().converged, fit.diagnose().fits) == (True, True)


@pytest.mark.slow
def test_overdispersion_finds_the_size_of_the_clusters():
    rng = np.random.default_rng(4)
    parts = [as_counts(paper_sample(rng, 50)).assign(district=k) for k in range(30)]
    table = pd.concat(parts, ignore_index=True)
    data = bd.LastMove(table.assign(count=20 * table["count"]), window=50, overdispersion=True)
    fit = bd.Model(bd.Rates(STATES), {"census": data}).fit(seed=1, cores=1, progress=False)
    assert_recovers(fit.rates(), PAPER[OFF])
    assert_recovers(fit.effects().query("parameter == 'excess'"), 19)
    assert (fit.diagnose().converged, fit.diagnose().fits) == (True, True)


def test_a_state_where_no_arrival_was_seen_may_still_have_had_some():
    rows = [("a", "", 500), ("b", "", 500), ("a", "b", 40), ("b", "a", 40), ("a", "abroad", 20)]
    table = pd.DataFrame([*rows, ("b", "within", 30)], columns=["state", "previous", "count"])
    model = bd.Model(bd.Rates(bd.States(["a", "b"])), {"census": bd.LastMove(table, window=5)})
    effects = model.fit(seed=1, chains=1, draws=300, progress=False).effects()
    upper = effects.set_index(["parameter", "state"])["upper"]
    # None among 1,130 people: the upper limit is a few people.
    assert 1 < 1130 * upper["arrivals", "b"] < 6 and 0.3 < 5 * 550 * upper["within", "a"] < 6


@pytest.mark.parametrize(
    ("term", "blurred"),
    [(bd.Fixed(by="cohort"), False), (bd.Smooth("age", size=5), False), (bd.Smooth("age"), True)],
    ids=str,
)
def test_more_freedom_over_age_than_the_groups_can_show_is_reported(term, blurred):
    brazil = bd.read_recipe(bd.examples.folder() / "brazil-migration")
    model = bd.Model(bd.Rates(brazil.rates.states, {"shape": term}), brazil.data)
    draws = model._bound.design.draw_prior(np.random.default_rng(0), 1, 100)
    rates = model._bound.rates_of("census")
    findings = checks.blurred(model.data["census"]._bound.likelihood, "census", draws, rates)
    assert ["2 more ways" in finding.text for finding in findings] == [True] * blurred
