"""The lattice and the sweep of an account with several areas, cut into many pieces."""

import os
import signal
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog._utils.workers import Threads
from bayesdemog.inference.cluster import ClusterWorkers
from bayesdemog.kinds.account.density.factors import all_cells, is_valid, log_density
from bayesdemog.kinds.account.sampler import pieces
from bayesdemog.kinds.account.sampler.follow import follow
from bayesdemog.kinds.account.sampler.markov_basis import FAMILIES, Lattice
from bayesdemog.kinds.account.sampler.sweep import Sweeper
from benchmarks.large_accounts.simulate import grow
from benchmarks.large_accounts.sweeps import crude_parameters
from tests.kinds.account.cases import prepared

FORMATS = ["pool", "net", "apart"]


@cache
def account(format, areas=6):
    country = grow(areas, np.random.default_rng(3), ages=7, years=2)
    true, table = country.counts, country.table
    sources = {
        "people": bd.Source(table(true["population"]), measures="population", cv=0.02),
        "deaths": bd.Source(table(true["dead"]), measures="dead"),
    }
    if format == "pool":
        moves = table(true["moves_out"], "origin")
        sources["moves"] = bd.Source(moves, measures="moves", model="poisson")
    moving = {"moves": {}, "net": ["migration"]} if format == "apart" else {"format": format}
    states = bd.States(country.areas, exits=["dead"], births=True, mothers={"age": "5"}, **moving)
    plan = bd.Account(sources).validate(states)._plan
    with patch.object(pieces, "PIECE_EDGES", 100):
        return plan, Sweeper(Lattice(plan.estimate), FAMILIES), *crude_parameters(plan.estimate)


def swept(format, runs=3, **options):
    plan, sweeper, a, b = account(format)
    counts, gain, rng = plan.first_account, 0.0, np.random.default_rng(0)
    for _ in range(runs):
        counts, _, gained = sweeper.run(counts, a, b, plan.estimate.cells, 2, rng, **options)
        gain += gained
    return counts, gain


@pytest.mark.parametrize("format", FORMATS)
def test_pieces_swept_together_gain_what_the_whole_density_does(format):
    (plan, sweeper, a, b), (counts, gain) = account(format), swept(format)
    assert max(map(len, sweeper.colours)) > 1
    old, new = (log_density(plan.system.density, x, a, b)[0] for x in (plan.first_account, counts))
    assert gain == pytest.approx(new - old, abs=1e-6)
    assert (counts != plan.first_account).mean() > 0.5


@pytest.mark.parametrize("format", FORMATS)
def test_threads_give_the_same_draws(format):
    np.testing.assert_equal(swept(format, workers=Threads(2)), swept(format))


class Killing(ClusterWorkers):
    """Kills a worker of its own cluster as the tasks of one batch are being given out."""

    def __init__(self, client, batch):
        super().__init__(client)
        self.left, self.victim = batch, min(client.run(os.getpid).values())

    def map(self, function, fixed, arguments):
        self.left -= 1

        def deadly(k):
            if self.left == 0 and self.victim:
                self.victim = os.kill(self.victim, signal.SIGKILL)
            return arguments(k)

        return super().map(function, fixed, deadly)


@pytest.mark.extended
def test_a_cluster_gives_the_same_draws_though_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")
    expected, colours = swept("apart"), account("apart")[1].colours
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        patch.object(client, "scatter", wraps=client.scatter) as scatter,
    ):
        np.testing.assert_equal(swept("apart", workers=ClusterWorkers(client)), expected)
        assert scatter.call_count == len(colours)
        workers = Killing(client, len(colours) + 1)
        np.testing.assert_equal(swept("apart", workers=workers), expected)
        assert workers.victim is None and scatter.call_count > 2 * len(colours)


def test_reflections_carry_a_count_across_its_mean():
    plan, _, _, (a, b) = prepared("wide counts")
    run, rng = Sweeper(Lattice(plan.estimate), ("cycles",)).run, np.random.default_rng(0)
    edge, correlations = plan.network.series["arrived"].edges[0], []
    for reflect in (0.0, 1.0):
        draws = [plan.first_account]
        for _ in range(1000):
            draws.append(run(draws[-1], a, b, plan.estimate.cells, 1, rng, reflect)[0])
        arrived = np.array(draws)[:, edge]
        correlations.append(np.corrcoef(arrived[1:], arrived[:-1])[0, 1])
    assert correlations[1] < -0.15 < correlations[0]


@pytest.mark.parametrize("format", FORMATS)
def test_the_difference_of_two_accounts_has_whole_coordinates(format):
    (plan, sweeper, *_), (counts, _) = account(format), swept(format)
    change = counts - plan.first_account
    steps = sweeper.lattice.coordinates(np.column_stack([change, -0.5 * change]))
    np.testing.assert_array_equal(steps[:, 0], steps[:, 0].round())
    np.testing.assert_allclose(steps.T @ sweeper.lattice.basis, [change, -0.5 * change])
    followed = follow(sweeper.lattice, plan.first_account, change, np.random.default_rng(0))
    np.testing.assert_array_equal(followed, counts)


def test_no_area_closes_the_cycles_of_all_the_others():
    plan, sweeper, *_ = account("net", 16)
    moves = plan.network.series["moves"]
    uses = abs(sweeper.lattice.basis).sum(axis=0)[moves.edges].reshape(16, -1).mean(axis=1)
    assert uses.max() < 3 * np.median(uses)


def test_following_a_change_within_the_bounds_is_unbiased():
    (plan, sweeper, *_), (counts, _) = account("pool"), swept("pool")
    change, rng = 0.3 * (counts - plan.first_account), np.random.default_rng(0)
    draws = np.array([follow(sweeper.lattice, counts, -change, rng) for _ in range(400)])
    errors = draws.mean(axis=0) - (counts - change)
    assert (np.abs(errors) < 5 * draws.std(axis=0) / 20 + 0.01).all()


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0.3, 3, 100, 1e12]), st.sampled_from(range(4)))
def test_following_any_change_gives_a_valid_account(seed, size, case):
    if case < 2:
        plan = prepared(["pool of five", "censored sum"][case])[0]
        lattice = Lattice(plan.estimate)
    else:
        plan, sweeper, *_ = account(FORMATS[case - 2])
        lattice = sweeper.lattice
    rng, density = np.random.default_rng(seed), plan.system.density
    change = size * rng.standard_normal(lattice.basis.shape[0]) @ lattice.basis
    assert is_valid(density, all_cells(density, follow(lattice, plan.first_account, change, rng)))
