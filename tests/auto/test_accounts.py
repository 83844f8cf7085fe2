"""What `auto` chooses for an account."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.examples import folder
from tests.auto.tables import written
from tests.kinds.account import countries
from tests.support import crossed

pytestmark = pytest.mark.filterwarnings("ignore:.*overstates their exposure")
SEXES = ["female", "male"]
OPEN = {"exits": ["dead"], "births": True, "mothers": {"sex": "female"}}
STATES = {
    "net flow": bd.States(net=["migration"], **OPEN),
    "arrivals": bd.States(arrivals=["immigration"], **OPEN),
    "net moves": bd.States(["North", "South"], format="net", net=["abroad"], **OPEN),
    "pool": bd.States(["North", "South", "West"], format="pool", **OPEN),
    "pairs": bd.States(["North", "South", "West", "East", "Isles"], **OPEN),
}


def account(states, ages=18, length=5, periods=2, scale=1, births=None, deaths=None, **options):
    """Noisy sources of any shape. ``births`` and ``deaths`` are further columns of those."""
    rng, starts = np.random.default_rng(scale), np.arange(ages) * length
    labels = [f"{a}" if length == 1 else f"{a}-{a + length - 1}" for a in starts[:-1]]
    cells = {"state": states.names, "sex": SEXES, **options.pop("classes", {})}
    by_age = cells | ({"age": [*labels, f"{starts[-1]}+"]} if ages else {})
    dates = 2000 + length * np.arange(periods + 1)

    def source(measures, size, **levels):
        rows = crossed(**levels)
        counts = rng.poisson(size * scale, len(rows)) + 1
        return bd.Source(rows.assign(count=counts), measures=measures, model="poisson")

    sources = {
        "people": source("population", 500, **by_age, time=dates),
        "births": source("births", 50, **cells, **births or {}, time=dates[:-1]),
        "deaths": source("dead", 5, **by_age, **deaths or {}, time=dates[:-1]),
    }
    if states.format == "pool":
        sources["moves"] = source("moves", 50, origin=states.names, time=dates[:-1])
    return bd.Account(sources, length=length, **options)


def automatic(kind="net flow", **shape):
    return bd.Model(bd.Rates(STATES[kind], auto=True), {"country": account(STATES[kind], **shape)})


def spread(model):
    return {name: repr(term) for name, term in (model.data["country"].spread or {}).items()}


@settings(max_examples=2)
@given(
    kind=st.sampled_from(list(STATES)),
    ages=st.sampled_from([0, 2, 3, 5, 9]),
    length=st.sampled_from([1, 5, 10, 20]),
    periods=st.sampled_from([1, 2, 3]),
)
@example(kind="net flow", ages=0, length=1, periods=9)
@example(kind="net flow", ages=36, length=1, periods=1)
@example(kind="net moves", ages=5, length=20, periods=2)
@example(kind="pool", ages=5, length=10, periods=2)
def test_any_account_gets_terms_and_the_counts_have_no_say(kind, ages, length, periods):
    shape = {"ages": min(ages, 110 // length), "length": length, "periods": periods}
    small, large = (automatic(kind, scale=scale, **shape) for scale in (1, 1000))
    assert written(small) == written(large)
    assert spread(small) == spread(large)
    assert bool(spread(small)) == kind.startswith("net")


@pytest.mark.parametrize(
    "by_age, in_total, changes",
    [
        (3, 0, {"time", "time_age", "time_sex", "time_state"}),
        (2, 3, {"time", "time_state"}),
        (2, 0, set()),
    ],
)
def test_a_pool_changes_over_time_only_as_every_periods_sources_can_see(by_age, in_total, changes):
    states, given = STATES["pool"], account(STATES["pool"], ages=5, periods=3).sources
    people, starts = given["people"].table.frame, [2000, 2005, 2010]
    detail = {"sex": SEXES, "age": people["age"].unique(), "time": starts[:by_age]}
    tables = {"moves": detail} | ({"totals": {"time": starts[:in_total]}} if in_total else {})
    sources = {
        name: bd.Source(
            crossed(origin=states.names, **by).assign(count=9), measures="moves", cv=0.1
        )
        for name, by in tables.items()
    }
    model = bd.Model(
        bd.Rates(states, auto=True), {"country": bd.Account({**given, **sources}, length=5)}
    )
    for side in ("moves_out_", "moves_in_"):
        assert {k.removeprefix(side) for k in model.terms if k.startswith(side + "time")} == changes
    assert "mortality_time_age" in model.terms


@pytest.mark.parametrize("age_at, curve", [(None, bd.Walk), ("end", bd.Smooth)])
def test_a_curve_over_age_cannot_zigzag_where_moves_are_counted_by_cohort(age_at, curve):
    states, given = STATES["pool"], account(STATES["pool"], ages=9).sources
    ages = given["people"].table.frame["age"].unique()
    rows = crossed(origin=states.names, age=ages, time=[2000, 2005]).assign(count=9)
    sources = {**given, "moves": bd.Source(rows, measures="moves", cv=0.1, age_at=age_at)}
    model = bd.Model(bd.Rates(states, auto=True), {"country": bd.Account(sources, length=5)})
    assert type(model.terms["moves_out_age"]) is type(model.terms["moves_in_age"]) is curve
    assert type(model.terms["mortality_age"]) is bd.Walk
    oldest = {name for name in model.terms if name.startswith("moves") and "oldest" in name}
    assert oldest == (set() if age_at else {"moves_in_oldest", "moves_in_oldest_time"})


def test_the_priors_by_triangle_are_tight_unless_a_source_can_correct_them():
    whole, split = (automatic(deaths=k).terms for k in (None, {"triangle": ["lower", "upper"]}))
    for name in ("mortality_newborn", "mortality_older", "mortality_oldest"):
        assert split[name].mean == whole[name].mean > 0
        assert split[name].sd > 4 * whole[name].sd
    assert whole["mortality_older"].where["age"] == {"from": 30, "to": 84}


@pytest.mark.parametrize("top", [65, 80, 90])
def test_the_open_groups_prior_agrees_with_danish_deaths(top):
    people, deaths = (
        pd.read_csv(folder() / "denmark" / f"{name}.csv", dtype={"age": str})
        .query("time < 2013")
        .pipe(lambda rows: rows["count"].groupby(rows["age"].str.rstrip("+").astype(int)).sum())
        for name in ("population", "deaths")
    )
    ratio = deaths.loc[top:].sum() / people.loc[top:].sum() / (deaths[top] / people[top])
    prior = automatic(ages=top // 5 + 1, periods=1).terms["mortality_oldest"]
    assert abs(np.log(ratio) - prior.mean) < 3 * prior.sd


@pytest.mark.extended
@pytest.mark.parametrize(
    "kind, classes", [("net moves", {}), ("net flow", {"region": ["North", "South"]})]
)
def test_each_area_learns_the_size_of_its_shocks(kind, classes):
    drawn = automatic(kind, classes=classes).fit(prior_only=True, draws=5, seed=1).effects()
    name = "moves_time" if kind == "net moves" else "migration_time"
    sizes = drawn[drawn["term"].str.startswith(name) & (drawn["parameter"] == "sd")]
    assert sizes["median"].nunique() == 2


def test_the_shocks_sd_is_held_from_zero_only_if_many_periods_are_counted():
    states, full = STATES["net flow"], account(STATES["net flow"], ages=0, length=1, periods=10)
    rows = full.sources["people"].table.frame
    ends = bd.Source(rows[rows["time"].astype(int) % 10 == 0], measures="population", cv=0.01)
    yearly, censuses = (
        bd.Model(bd.Rates(states, auto=True), {"country": data}).terms["migration_time"]
        for data in (full, bd.Account(full.sources | {"people": ends}))
    )
    assert yearly.prior["dist"] == "Gamma"
    assert censuses.prior is None


def test_many_areas_in_a_classification_share_their_terms():
    model = automatic(ages=5, classes={"town": [f"town {k}" for k in range(13)]})
    assert model.terms["migration_time"].by == ("town",)


def test_births_vary_by_what_is_known_of_the_mother():
    mothers = {"mother_state": ["North", "South"], "age": ["20-24", "25-29", "30-34", "35-39"]}
    terms = automatic("net moves", ages=10, births=mothers).terms
    assert terms["fertility_age"].where == {"age": {"from": 20, "to": 39}}
    assert terms["fertility_state_mother_state"].scale > 1
    assert not any("mother_state" in k.by for name, k in terms.items() if "fertility" not in name)


def test_shocks_to_a_net_flow_peak_in_youth():
    profile = automatic(ages=10).terms["migration_time"].profile
    assert max(profile, key=profile.get) == "22"


def test_a_users_own_spread_and_balance_are_kept():
    model = automatic("net moves", ages=3, spread={"mine": bd.Fixed(per="all")}, balance="free")
    assert list(spread(model)) == ["mine"]
    assert model.data["country"].balance == "free"
    with pytest.raises(bd.InputError, match="balance is for net moves"):
        automatic(ages=3, balance="shared")


@pytest.mark.extended
def test_a_saved_fit_has_what_was_chosen_and_the_users_account_is_unchanged(tmp_path):
    given = account(STATES["net moves"], ages=9)
    model = bd.Model(bd.Rates(STATES["net moves"], auto=True), {"country": given})
    assert (given.spread, given.balance) == (None, None)
    model.fit(prior_only=True, draws=5, seed=1).save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc").model
    assert again.data["country"].balance == "shared"
    assert spread(again) == spread(model) != {}
    assert written(again) == written(model)


@pytest.mark.slow
def test_regions_of_very_different_sizes_are_fitted_and_forecast_on_their_own_scales():
    country = countries.unequal_regions(np.random.default_rng(2))
    fit = country.model().fit(seed=1, cores=1, progress=False)
    verdict = fit.diagnose()
    assert verdict.converged and verdict.identified and verdict.fits
    moves = fit.forecast(to=2025).account(by=["state", "time"]).query("series == 'moves'")
    sd = moves.set_index("state")["sd"]
    assert sd["R1"] < sd["R3"] / 2
