"""Accounts drawn forward from rates, and terms carried into the future."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.density.system import System
from bayesdemog.kinds.account.simulation.simulate import FixedTotals, Simulator
from bayesdemog.kinds.account.structure.network import Network
from bayesdemog.rates.extend import extend, grid_until
from tests.kinds.account.cases import CASES, prepared
from tests.kinds.account.people import live
from tests.support import crossed

pytestmark = pytest.mark.filterwarnings("ignore:No source counts")


@pytest.mark.parametrize("rate", [0.3, 6.0])
@pytest.mark.parametrize("name", list(CASES)[7:])
def test_every_draw_is_a_valid_account(name, rate):
    plan = prepared(name)[0]
    network = Network(replace(plan.network.shape, periods=3))
    system, rng = System(network, []), np.random.default_rng(0)
    opening = plan.first_account[(plan.network.tail == 0) & (plan.network.home == 0)]
    rates = np.full((40, system.slot_count), rate / network.shape.length)
    for component in system.components:
        rates[:, component.slots] *= (
            0.3 / rate if component.series.role in ("birth", "arrival") else 1
        )
    counts = Simulator(system).run(np.tile(opening, (40, 1)), rates, np.full(rates.shape, 2.0), rng)
    assert all(
        factors.is_valid(system.density, factors.all_cells(system.density, drawn))
        for drawn in counts
    )
    assert counts[:, network.home > 0].any()


def test_a_fixed_net_total_is_met_where_some_cells_run_out():
    network = prepared("exact squares and a net flow")[0].network
    system, net = System(network, []), network.series["net"].edges
    fixed = FixedTotals(
        np.where(np.isin(np.arange(network.size), net), 0, -1), np.array([-2.0]), None
    )
    rates = np.full((200, system.slot_count), 0.01)
    run = Simulator(system, {"net": fixed}).run
    counts = run(
        np.tile([1, 30], (200, 1)), rates, np.full(rates.shape, 2.0), np.random.default_rng(0)
    )
    assert (counts[:, net].sum(axis=1) == -2).all()
    assert all(
        factors.is_valid(system.density, factors.all_cells(system.density, drawn))
        for drawn in counts
    )


def test_means_and_spreads_agree_with_people_followed_one_by_one():
    states = bd.States(
        ["a", "b"], exits="dead", births=True, mothers={"sex": "female", "age": "1+"}, arrivals="in"
    )
    stock = crossed(
        state=["a", "b"], sex=["female", "male"], age=["0", "1", "2+"], time=[0]
    ).assign(count=500)
    account = bd.Account({"people": bd.Source(stock, measures="population")}, end=2)
    system = bd.Model(bd.Rates(states), {"town": account}).data["town"]._plan.system
    given, rng = {"moves": 0.08, "dead": 0.05, "births": 0.1, "in": 60.0}, np.random.default_rng(0)
    rates = np.concatenate(
        [
            np.full(len(component.edges), given[component.series.name])
            for component in system.components
        ]
    )
    rates = np.tile(rates, (3000, 1))
    counts = Simulator(system).run(np.full((3000, 12), 500), rates, rates, rng)
    ours = (
        counts[:, system.network.series["population"].edges]
        .reshape(3000, 2, 2, 3, 3)[..., -1]
        .sum(axis=2)
    )

    ones = np.ones((2, 2, 3, 2, 2))
    moves = 0.08 * (1 - np.eye(2))[..., None, None, None, None] * ones
    fertility, opening = 0.2 * ones * (np.arange(3) > 0)[:, None, None], np.full((2, 2, 3), 500)
    truths = [
        live(opening, {"dead": 0.05 * ones}, rng, moves, fertility, 30 * ones) for _ in range(300)
    ]
    theirs = np.array([truth["population"][..., -1].sum(axis=1) for truth in truths])
    np.testing.assert_allclose(ours.mean(axis=0), theirs.mean(axis=0), rtol=0.015)
    np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.15)


def test_simulated_sources_keep_their_design():
    model = CASES["poisson"].model()
    again = bd.Model(model.rates, model.simulate(seed=1)).data["town"]
    assert [source.model for source in again.sources.values()] == ["normal", "poisson", "poisson"]
    assert again.sources["s1"].table.numbers("time").tolist() == [1, 2]


def carried(term, years):
    """A term's prior draws over some years and then carried on to the ninth, by sex."""
    cells = crossed(sex=["f", "m"], time=range(years)).assign(count=1)
    rates = bd.Rates(bd.States(exits="dead"), {"term": term, "sex": bd.Fixed(by="sex")})
    design = bd.Model(rates, {"data": bd.Registration(flows=cells, exposure=cells)})._bound.design
    rng, grid, frame = (
        np.random.default_rng(0),
        grid_until(design.grid, 9),
        crossed(sex=["f", "m"], time=range(9)),
    )
    time, zeros = frame.pop("time").to_numpy(float), np.zeros(18)
    wanted = grid.cells(frame, zeros.astype(int), zeros, zeros, {"time": (time, time + 1)})
    draws = design.draw_prior(rng, 1, 20_000)
    later = extend(design, draws, "data", grid, wanted, rng)[1]
    return later["term"].values.reshape(20_000, -1, 9) / draws["term__sd"].values.reshape(-1, 1, 1)


@pytest.mark.parametrize(
    "term",
    [bd.Walk("time", by="sex"), bd.Walk("time", order=2), bd.Walk("time", order=2, damping=0.7)],
    ids=repr,
)
def test_a_carried_walk_steps_as_a_longer_one_does(term):
    short, whole = (
        np.diff(carried(term, years), term.order).reshape(20_000, -1) for years in (5, 9)
    )
    np.testing.assert_allclose(np.cov(short.T), np.cov(whole.T), atol=0.06)


def test_pooled_times_get_new_effects_and_fixed_ones_are_refused():
    effects = carried(bd.Pooled(by="time"), 5)[:, 0]
    # Any two exchangeable effects differ with variance 2, whether they are old or new.
    np.testing.assert_allclose(np.diff(effects).var(axis=0), 2, rtol=0.05)
    with pytest.raises(bd.InputError, match="separate effect for each time"):
        carried(bd.Fixed(by="time"), 5)


def test_a_carried_smooth_goes_straight_on_with_growing_doubt():
    bends = np.diff(carried(bd.Smooth("time"), 6), 2)[:, 0]
    assert np.abs(bends.mean(axis=0)).max() < 0.1
    assert (
        pd.Series(bends[:, 4:].std(axis=0)).between(*np.array([0.5, 2]) * bends[:, :4].std()).all()
    )
