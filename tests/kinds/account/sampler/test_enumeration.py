"""The sampler's frequencies against exact enumeration, and its ratio against PyMC's log density."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from bayesdemog.kinds.account.sampler import pieces
from bayesdemog.kinds.account.sampler.markov_basis import FAMILIES, Lattice
from bayesdemog.kinds.account.sampler.sweep import Sweeper, dispersed_start
from tests.kinds.account.cases import CASES, prepared
from tests.kinds.account.enumeration import Reference, cells_of

pytestmark = pytest.mark.filterwarnings("ignore:No source counts")

DRAWS, SWEEPS = 6000, 20
MOVES = [("paper",), ("cycles",), ("chains",), ("cycles", "swaps"), FAMILIES]
# The tests take the draws as independent, for which these need so many times the sweeps.
SLOWER = {("chains",): 5, ("nearly exact sum over periods", "paper"): 25}


@cache
def exact(name):
    return Reference(CASES[name], prepared(name)[0].network).accounts()


@cache
def lattice(name):
    return Lattice(prepared(name)[0].estimate)


def sampled(name, moves, runs=1, **options):
    plan, _, _, (a, b) = prepared(name)
    sweeper, rng, counts = (
        Sweeper(lattice(name), moves),
        np.random.default_rng(1),
        plan.first_account,
    )
    usual, draws = plan.estimate.cells + 1, []
    sweeps = SWEEPS * SLOWER.get(moves, SLOWER.get((name, *moves), 1))
    for _ in range(DRAWS):
        for _ in range(runs):
            counts = sweeper.run(counts, a, b, usual, sweeps // runs, rng, **options)[0]
        draws.append(counts)
    return np.array(draws)


def p_value(name, draws, accounts):
    """The least of a chi-square test on whole accounts and a z test on each cell, by Bonferroni."""
    keys, values, chance = accounts
    edges = cells_of(prepared(name)[0].network)
    draws = draws[:, [edges[key] for key in keys]]
    common = chance * DRAWS >= 10
    found = pd.MultiIndex.from_arrays(values[common].T).get_indexer(
        pd.MultiIndex.from_arrays(draws.T)
    )
    seen = np.bincount(found + 1, minlength=common.sum() + 1)
    expected = DRAWS * np.append(chance[~common].sum(), chance[common])
    whole = chi2.sf(((seen - expected) ** 2 / np.maximum(expected, 5)).sum(), common.sum())
    mean = chance @ values
    variance = chance @ (values - mean) ** 2
    scores = (draws.mean(axis=0) - mean) ** 2 * DRAWS / (variance + 1 / DRAWS)
    return min(whole, len(keys) * chi2.sf(scores.max(), 1))


@pytest.mark.parametrize(
    ("name", "moves"),
    [
        pytest.param(
            name,
            moves,
            id=f"{name}: {'+'.join(moves)}",
            marks=pytest.mark.slow if moves in MOVES[1:-1] else pytest.mark.statistical,
        )
        for name, case in CASES.items()
        for moves in MOVES[not case.paper :]
    ],
)
def test_frequencies_match_enumeration(name, moves):
    assert len(exact(name)[2]) > 2
    assert p_value(name, sampled(name, moves), exact(name)) > 1e-5


@pytest.mark.statistical
@pytest.mark.parametrize("reflect", [0.0, 0.8])
def test_any_share_of_reflections_matches_enumeration(reflect):
    draws = sampled("wide counts", FAMILIES, reflect=reflect)
    assert p_value("wide counts", draws, exact("wide counts")) > 1e-5


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["two areas apart", "parent and child", "structural zeros"])
def test_an_account_in_pieces_matches_enumeration(name, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_EDGES", 1)
    assert sum(map(len, Sweeper(lattice(name), FAMILIES).colours)) > 1
    assert p_value(name, sampled(name, FAMILIES, runs=4), exact(name)) > 1e-5


def test_the_comparison_would_notice_another_exposure_rule_or_rate():
    draws, network = sampled("triangles", FAMILIES), prepared("triangles")[0].network
    assert p_value("triangles", draws, exact("paper's exposure")) < 1e-5
    higher = replace(CASES["triangles"], rates={"dead": 0.36, "births": 0.2})
    assert p_value("triangles", draws, Reference(higher, network).accounts()) < 1e-5


def test_a_nearly_exact_sum_gets_swaps_of_its_own():
    plan, _, _, (a, b) = prepared("nearly exact sum over periods")
    run = Sweeper(Lattice(plan.estimate), FAMILIES).run
    moved = run(plan.first_account, a, b, plan.estimate.cells, 500, np.random.default_rng(0))[1]
    assert moved[FAMILIES.index("swaps")] > 0.1


@pytest.mark.parametrize("name", CASES)
def test_the_incremental_ratio_is_the_change_in_pymcs_log_density(name):
    plan, built, point, (a, b) = prepared(name)
    logp, rng, changes = built.compile_logp(mode="FAST_COMPILE"), np.random.default_rng(2), []
    for moves in MOVES[not CASES[name].paper :]:
        sweeper = Sweeper(lattice(name), moves)
        for _ in range(4):
            before = dispersed_start(
                lattice(name), plan.first_account, plan.estimate.dispersed(rng)
            )
            after, _, gain = sweeper.run(before, a, b, plan.estimate.cells + 1, 2, rng)
            old, new = (logp(point | {"town__counts__raw": counts}) for counts in (before, after))
            assert gain == pytest.approx(new - old, abs=1e-9)
            changes.append(gain)
    assert np.count_nonzero(changes) >= 3
