"""The pool's limits among more states than have a cell for each."""

from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.kinds.account.density.factors import all_cells, is_valid

NAMES = list("abcdef")


@cache
def system():
    people = pd.DataFrame({"state": NAMES * 2, "time": np.repeat([0, 1], 6), "count": 50})
    moves = pd.DataFrame({"time": [0], "count": [3]})
    account = bd.Account(
        {
            "census": bd.Source(people, measures="population", sd=5),
            "moves": bd.Source(moves, measures="moves", sd=1),
        }
    )
    return account.validate(bd.States(NAMES, format="pool"))._plan.system


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), max_size=4))
def test_an_account_is_valid_if_its_movers_can_be_matched_to_other_states(movers):
    origins, destinations = np.array(movers, dtype=int).reshape(-1, 2).T
    outs, ins = (np.bincount(side, minlength=6) for side in (origins, destinations))
    series, counts = system().network.series, np.zeros(system().n_edges, np.int32)
    counts[series["moves_out"].edges], counts[series["moves_in"].edges] = outs, ins
    counts[series["population"].edges] = np.column_stack([[50] * 6, 50 + ins - outs]).ravel()
    possible = any(all(origins != order) for order in permutations(destinations))
    density = system().density
    assert is_valid(density, all_cells(density, counts)) == possible
    room = system().pool_room(counts)
    assert (room.min() >= 0) == possible
    assert (system().pool_limits(np.array([4, 1])) @ counts == room.ravel()[[4, 1]]).all()
