"""The kernel is a pure function of its state, and that state survives as plain arrays."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.inference.checkpoint import from_arrays, to_arrays
from bayesdemog.kinds.account.sampler.kernel import FIRST_REFIT
from tests.kinds.account.cases import account_block


@pytest.fixture(scope="module")
def block_and_start():
    """A sharp register of unknown coverage gives a slow mode, along which the counts bend."""
    census = pd.DataFrame({"time": [0], "count": [4000]})
    register = pd.DataFrame({"time": [0, 1], "count": [3600, 3430]})
    sources = {
        "census": bd.Source(census, measures="population", sd=400),
        "register": bd.Source(register, measures="population", sd=4, coverage="learnt"),
    }
    built = bd.Model(bd.Rates(bd.States(exits="dead")), {"town": bd.Account(sources)}).to_pymc()
    block = account_block(built)
    point = {
        value.name: np.full(built.values_to_rvs[value].type.shape, -0.1)
        for value in built.continuous_value_vars
    }
    counts = np.array([4000, 3810, 190], dtype=np.int32)
    return block, block.kernel.init(counts, block.raveled(point).data)


def run(block, state, updates, seed=0, **phase):
    rng = np.random.default_rng(seed)
    for _ in range(updates):
        state, _ = block.kernel.update(state, block.evaluate, rng, **phase)
    return state


def contents(root):
    """Every array, number and attribute name that can be reached from an object."""
    found, seen, waiting = [], {}, [root]
    while waiting:
        if id(part := waiting.pop()) in seen:
            continue
        seen[id(part)] = part
        if isinstance(part, np.ndarray):
            found.append(part.tobytes())
        elif isinstance(part, int | float | str):
            found.append(repr(part))
        elif isinstance(part, dict):
            waiting += [*part, *part.values()]
        elif isinstance(part, tuple | list):
            waiting += part
        elif type(part).__module__.startswith(("bayesdemog.kinds.account", "scipy.sparse._cs")):
            # SciPy notes on a matrix whether its indices are sorted.
            waiting.append({k: v for k, v in vars(part).items() if not k.startswith("_has_")})
    return found


@pytest.mark.parametrize("tune", [True, False])
def test_an_update_changes_nothing_and_can_be_replayed(block_and_start, tune):
    block, start = block_and_start
    # With `tune`, the next update finds the slow modes for the second time.
    state = run(block, start, 2 * FIRST_REFIT - 1, tune=True)
    assert state.modes.bent.any()
    before = contents((block.kernel, state))
    first, other, again = (run(block, state, 3, seed, tune=tune) for seed in (1, 2, 1))
    assert contents((block.kernel, state)) == before
    np.testing.assert_equal(to_arrays(again, start), to_arrays(first, start))
    assert (first.counts != other.counts).any() and (first.theta != other.theta).any()
    assert (first.modes is state.modes) == (first.typical is state.typical) == (not tune)


def test_the_slow_modes_are_not_refitted_after_the_last_refit(block_and_start):
    block, start = block_and_start
    for last_refit in (FIRST_REFIT - 1, FIRST_REFIT):
        state = run(block, start, FIRST_REFIT, tune=True, last_refit=last_refit)
        assert bool(len(state.modes.chances)) == (last_refit == FIRST_REFIT)


def test_a_state_restored_from_plain_arrays_goes_on_the_same(block_and_start):
    block, start = block_and_start
    state = run(block, start, FIRST_REFIT + 5, tune=True)
    arrays = to_arrays(state, start)
    assert all(array.dtype.kind in "bif" for array in arrays.values())
    restored = from_arrays(arrays, start)
    assert state.response is not None and restored.response is None
    unbroken, resumed = (run(block, each, FIRST_REFIT, tune=True) for each in (state, restored))
    np.testing.assert_equal(to_arrays(resumed, start), to_arrays(unbroken, start))


@pytest.mark.parametrize("other", ["joint", "swaps"])
def test_the_papers_move_changes_every_count_of_a_long_account_beside_another(other):
    """An early death is carried through many years, which makes its direction a long one."""
    years = np.arange(61)
    people = pd.DataFrame({"time": years, "count": 10_000 - 100 * years})
    sources = {"register": bd.Source(people, measures="population", sd=100)}
    account = bd.Account(sources, moves=["paper", other])
    model = bd.Model(bd.Rates(bd.States(exits="dead")), {"town": account})
    kernel, plan = account_block(model.to_pymc()).kernel, model.data["town"]._plan
    is_death = np.arange(plan.system.factor_count) < 60
    parameters = np.where(is_death, 0.015 / 6, 1.0), np.zeros(len(is_death)), 0.0
    state, rng = kernel.init(plan.first_account, np.zeros(2)), np.random.default_rng(0)
    moved = np.zeros(plan.network.size, dtype=bool)
    for _ in range(150):  # the slowest count moves in about one update in twelve
        state, _ = kernel.update(state, lambda theta: parameters, rng)
        moved |= state.counts != plan.first_account
    assert moved.all()
