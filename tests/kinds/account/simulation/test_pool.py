"""Movers who are sent one by one, against the probabilities of their destinations."""

import numpy as np

from bayesdemog.kinds.account.simulation.pool import MOST_BY_PAIR, send

STATES, DRAWS = MOST_BY_PAIR + 10, 400


def test_among_many_states_each_takes_its_share_of_the_others_movers():
    rng = np.random.default_rng(0)
    weights, movers = rng.lognormal(0, 1, STATES), rng.poisson(20, STATES)
    weights[:2], movers[0] = (1e9, 0), 1000
    chances = weights * (1 - np.eye(STATES))
    chances /= chances.sum(axis=1, keepdims=True)
    outs, ins = send(*(np.tile(each, (DRAWS, 1, 1)) for each in (movers, weights)), rng)
    assert (outs == movers).all() and (ins.sum(axis=-1) == movers.sum()).all()
    errors = np.sqrt(movers @ (chances * (1 - chances)) / DRAWS)
    assert (np.abs(ins.mean(axis=(0, 1)) - movers @ chances) <= 4.5 * errors).all()


def test_a_mover_with_nowhere_to_go_stays():
    only = np.eye(STATES)[None, None, 3]
    outs, ins = send(np.ones(only.shape), only, np.random.default_rng(0))
    assert (outs == 1 - only).all() and (ins == (STATES - 1) * only).all()
