"""In every format, simulated accounts keep the raw data's balance, and go on from their end."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.ctmc import pool
from bayesdemog.kinds.account.simulation.simulate import Simulator
from bayesdemog.posterior.forecast import Forecast
from tests.kinds.account.people import live
from tests.kinds.account.steady import END, FORMATS, LANDS, PEOPLE, REGIONS, Land
from tests.support import crossed

DRAWS, UNBALANCED = 200, (0.7, 1.2, 1.1)
MOVED = 1000  # the gross flows, of which net moves are a difference


def forecast(model, draws, to):
    return Forecast(bd.Fit(model, {"posterior": draws}, {"sampler": "known"}), to, 0)


def assert_like_raw(land, table, time, rtol, draws=DRAWS, flows_of=None):
    """Each series' mean, to within ``rtol`` and five standard errors of the simulation."""
    for name in land.series:
        rows = table[(table["series"] == name) & (table["time"] == time)]
        raw = land.raw(flows_of if flows_of and name != "population" else time)[name]
        size = MOVED if land.format == "net" and name == "moves" else np.abs(raw)
        allowed = rtol * size + 5 * rows["sd"].to_numpy() / np.sqrt(draws)
        assert (np.abs(rows["mean"] - raw) <= allowed).all(), (name, rows["mean"].tolist(), raw)


@pytest.mark.statistical
@pytest.mark.parametrize("land", LANDS, ids=str)
def test_a_stationary_account_stays_flat(land):
    np.testing.assert_allclose(land.raw(END + 9)["population"], PEOPLE)
    model = land.model()
    draws = land.known(model, DRAWS)
    future = forecast(model, draws, END + 10).account(by=["state", "time"])
    assert_like_raw(land, future, END, 0.002)
    assert_like_raw(land, future, END + 9, 0.002)

    groups, settings = {"posterior": draws}, {"seed": 0, "sampler": "nuts"}
    again = bd.Fit(model, groups, settings).replicate(DRAWS)
    table = again.table()
    keys = [k for k in ("statistic", "state", "origin", "destination") if k in table]
    for _, rows in table[table["time"] == END - 1].groupby(keys):
        sums, raw = again.values[:, rows.index].sum(axis=1), rows["observed"].sum()
        assert abs(sums.mean() - raw) < 0.002 * abs(raw) + 2 + 5 * sums.std() / np.sqrt(DRAWS)


@pytest.mark.statistical
@pytest.mark.parametrize("land", [k._replace(sizes=UNBALANCED) for k in LANDS[::2]], ids=str)
def test_a_forecast_continues_the_last_period(land):
    model = land.model()
    future = forecast(model, land.known(model, DRAWS), END + 1).account(by=["state", "time"])
    assert_like_raw(land, future, END, 0.03, flows_of=END - 1)
    closing = future.query(f"series == 'population' and time == {END + 1}")
    # The equation holds the rates. A flow with no exposure is held at its count, as on a line.
    before, now, after = (land.raw(END + step)["population"] for step in (-1, 0, 1))
    allowed = np.abs(2 * now - before - after) + 5 * closing["sd"] / np.sqrt(DRAWS)
    assert (np.abs(closing["mean"] - after) < allowed).all()


@pytest.mark.statistical
@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("calibrating", [False, True])
def test_simulated_data_stay_flat(format, calibrating, monkeypatch):
    monkeypatch.setattr("bayesdemog.kinds.account.simulation.observe.DISPERSION", 1e-6)
    land, rng = Land(format), np.random.default_rng(0)
    model = land.model()
    entry, rates = (
        model.data["land"],
        model._bound.design.entry_rates(land.known(model, 1), "land")[0, 0],
    )
    closing = []
    for _ in range(20):
        made = entry.draw("land", rates, rng)[0] if calibrating else entry.simulate(rates, rng)
        closing.append(made.sources["population"].table.frame["count"].to_numpy()[-3:])
    error = np.std(closing, axis=0) / np.sqrt(20)
    assert (np.abs(np.mean(closing, axis=0) - PEOPLE) < 5 * error).all()


def test_forecast_in_rates_follow_the_number_who_move():
    land = Land("pool")
    model = land.model()
    draws = land.known(model, DRAWS)
    draws["moves_out"] += np.log(1.5)
    rates = forecast(model, draws, END + 1).rates().query("component == 'moves_in'")
    np.testing.assert_allclose(rates["mean"], 1.5 * land.raw(END)["moves_in"], rtol=0.005)


def simulated(states, people, rates, draws=4000, periods=1):
    """Each series over (draw, first axis, …), from ``people`` over (state) or (state, age)."""
    people = np.array(people)
    ages = {"age": ["0", "1", "2+"]} if people.ndim == 2 else {}
    stock = crossed(state=states.names, **ages, time=[0]).assign(count=people.ravel())
    sources = {"people": bd.Source(stock, measures="population")}
    if states.format == "pool":
        moved = pd.DataFrame({"time": [0], "count": 1})
        sources["moved"] = bd.Source(moved, measures="moves", sd=1)
    system = bd.Account(sources, end=periods).validate(states)._plan.system
    slots = np.concatenate(
        [np.array(rates[k.series.name])[k.series.lead] for k in system.components]
    )
    slots, opening = np.tile(slots, (draws, 1)), np.tile(people.ravel(), (draws, 1))
    counts = Simulator(system).run(opening, slots, slots, np.random.default_rng(0))
    return {k: counts[:, v.edges].reshape(-1, *v.shape) for k, v in system.network.series.items()}


@pytest.mark.parametrize("scale", [0.0001, 1])
@pytest.mark.parametrize("margin", [(2000, 1250, 1250), (2000, 1500, 500)], ids=["open", "star"])
def test_a_pool_has_the_counts_that_its_density_scores_however_few_move(margin, scale):
    """Without scatter, each factor is Poisson in a state's expected outs or ins."""
    means, people = np.array(margin) * scale, np.array([6_000_000, 2_000_000, 800_000])
    rates = {"moves_out": means / people, "moves_in": means}
    found = simulated(bd.States(REGIONS, format="pool"), people, rates)
    for name in rates:
        counts = found[name][..., 0]
        assert (np.abs(counts.mean(axis=0) - means) < 5 * np.sqrt(means / len(counts))).all()
        np.testing.assert_allclose(counts.var(axis=0) / counts.mean(axis=0), 1, atol=0.15)


def test_ins_that_the_other_states_cannot_supply_leave_the_net_gain_as_it_is():
    means = np.array([2400, 1000, 1000])
    rates = {"moves_out": means / PEOPLE, "moves_in": means}
    found = simulated(bd.States(REGIONS, format="pool"), PEOPLE, rates, 500)
    np.testing.assert_allclose(found["population"][..., -1].mean(axis=0), PEOPLE, atol=15)


@given(st.lists(st.sampled_from([0, 1e-3, 1, 3, 1e3]), min_size=12, max_size=12))
def test_the_attractions_give_back_the_margins_of_any_table(cells):
    table = np.zeros((4, 4))
    table[~np.eye(4, dtype=bool)] = cells
    outs, ins = table.sum(axis=1), table.sum(axis=0)
    weights = pool.attractions(*pool.balanced(outs, ins)) * (1 - np.eye(4))
    found = outs @ (weights / weights.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(found, ins, atol=1e-5 * table.sum())


@pytest.mark.parametrize("format", FORMATS[:2])
@pytest.mark.parametrize("stay", [1, 0.1])
def test_a_state_that_people_pass_through_stays_flat(format, stay):
    people = np.array([50_000, 30_000, 1000 * stay])
    outs = np.array([1600, 1400, 1000])
    moves = np.array([1000, 600, 1000, 400, 600, 400]) / people.repeat(2)
    rates = {"moves": moves, "moves_out": outs / people, "moves_in": outs}
    states = bd.States(["north", "south", "hospital"], format=format)
    found = simulated(states, people, rates, 1000, periods=2)
    there = found["population"][:, 2]
    np.testing.assert_allclose(there.mean(axis=0), people[2], rtol=0.02)
    # People are independent, so after a short stay the number there is nearly Poisson.
    fresh = 1 - np.exp(-2 / stay)
    assert there[:, 1].var() == pytest.approx(fresh * people[2], rel=0.2)


def test_as_many_die_in_the_smallest_cohorts_as_when_people_are_followed_one_by_one():
    found = simulated(bd.States(exits="dead"), [[1, 1, 1]], {"dead": [0.6]}, 20_000)
    opening = np.full((1, 2, 3), 10_000)
    lived = live(opening, {"dead": np.full((1, 2, 3, 2, 1), 0.6)}, np.random.default_rng(0))
    np.testing.assert_allclose(
        found["population"][:, 0, :, -1].mean(axis=0),
        lived["population"][0, :, :, -1].sum(axis=0) / 20_000,
        rtol=0.05,
    )


@pytest.mark.filterwarnings("ignore:In 1 cell")
@pytest.mark.parametrize("format", FORMATS[:2])
def test_those_who_move_into_a_cell_that_closes_move_on(format):
    states, zeros = bd.States(REGIONS, format=format), {"state": "C", "time": "1"}
    stock = crossed(state=REGIONS, time=[0]).assign(count=100)
    sources = {
        "people": bd.Source(stock, measures="population"),
        "moved": bd.Source(pd.DataFrame({"time": [0], "count": 150}), measures="moves", sd=50),
    }
    account = bd.Account(sources, end=2, zeros={"measures": "population", **zeros})
    system = account.validate(states)._plan.system
    rates = np.full((50, system.slot_count), 0.2)
    counts = Simulator(system).run(np.full((50, 3), 100), rates, rates, np.random.default_rng(0))
    for account in counts:
        assert not account[system.network.structural_zeros].any()
        assert not (system.network.balance @ account).any()


def calibrated(format, replicates, **settings):
    """Four regions, with priors that know nothing of the balance between ins and outs."""
    regions, years = list("abcd"), range(3)
    people = crossed(time=[0, 3], state=regions).assign(count=[3000, 2000, 1500, 1000] * 2)
    sources, spread = {"people": bd.Source(people, measures="population", cv=0.01)}, None
    if format == "pool":
        for side in ("origin", "destination"):
            moves = crossed(time=years, **{side: regions}).assign(count=80)
            sources[side] = bd.Source(moves, measures="moves", model="poisson")
        terms = {"outs": bd.Fixed(on="moves_out", mean=-3.2, sd=0.3)}
        terms["ins"] = bd.Fixed(on="moves_in", mean=4.3, sd=0.3)
    else:
        moves = crossed(time=years, state=regions).assign(count=0)
        sources["net"] = bd.Source(moves, measures="moves", sd=5)
        terms = {"net": bd.Fixed(on="moves", mean=0, sd=20)}
        spread = {"level": bd.Fixed(mean=2.3, sd=0.3)}
    rates = bd.Rates(bd.States(regions, format=format), terms)
    model = bd.Model(rates, {"land": bd.Account(sources, spread=spread)})
    return bd.calibrate(model, replicates, chains=1, cores=1, **settings)


@pytest.mark.parametrize("format", FORMATS[1:])
def test_calibration_ranks_balanced_counts_and_not_their_unbalanced_rates(format):
    ranks = calibrated(format, 1, draws=20, tune=20).ranks
    rates = set(ranks.query("group == 'rates'")["quantity"]) - {"(total)", "(distance)"}
    assert rates == {f"{region} → pool" for region in "abcd" if format == "pool"}
    assert ("land moves_in" if format == "pool" else "land moves") in set(ranks["group"])


@pytest.mark.slow
@pytest.mark.parametrize("format", FORMATS[1:])
def test_pool_and_net_accounts_are_calibrated(format):
    found = calibrated(format, 100, draws=200, thin=2)
    assert found.passed, found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This fit")
@pytest.mark.parametrize("land", LANDS, ids=str)
def test_a_fitted_stationary_account_stays_flat(land):
    fit = land.model().fit(seed=1, chains=2, cores=1, draws=200, progress=False)
    future = fit.forecast(END + 10).account(by=["state", "time"])
    assert_like_raw(land, future, END, 0.02, 400)
    closing = future.query(f"series == 'population' and time == {END + 10}")
    np.testing.assert_allclose(closing["median"], PEOPLE, rtol=0.02)
    assert ((closing["lower"] < PEOPLE) & (closing["upper"] > PEOPLE)).all()
    people = fit.replicate().table().query("statistic == 'population'")
    assert people["observed"].between(people["lower"], people["upper"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This fit")
@pytest.mark.parametrize("format", FORMATS)
def test_a_fitted_trend_is_continued(format):
    land = Land(format, vital=True, sizes=UNBALANCED)
    model = land.model()
    trending = {"pool": "moves_in", "net": "moves"}.get(format)
    trend = {"trend": bd.Walk("time", order=2, on=trending)} if trending else {}
    model = bd.Model(bd.Rates(land.states, model.rates.terms | trend), model.data)
    fit = model.fit(seed=1, chains=2, cores=1, draws=200, progress=False)
    assert_like_raw(land, fit.forecast(END + 1).account(by=["state", "time"]), END, 0.02, 400)
