"""Who goes where, when an account holds only the totals out of and into each state.

The out rates decide how many move, and the in rates how those are shared. A state's expected ins
already leave out its residents, so they are not the weights with which a mover chooses among the
other states. Those come from the quasi-independent table with these margins (Goodman 1968):

    moves[i, j] = a[i]·b[j] for i ≠ j, with rows that sum to the outs and columns to the ins.

Given their total, the ins are then multinomial in their expected counts, as the density has them,
and no state takes in more than the others send. States are on the last axis of every array.

The generator of such moves is Q[i, j] = u[i]·b[j] off its diagonal. So a population is carried
through it in a time that is linear in the number of states, and no matrix need be made.
"""

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.uniformization import (
    can_sum,
    integral_weights,
    poisson_weights,
    rate_bound,
    series_length,
)

TINY = 1e-300
LEAST_SHARE = 1e-12
LOG_RANGE, HALVINGS = (-70.0, 25.0), 32  # of the search for a diagonal cell


def balanced(outs: np.ndarray, ins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Expected outs and ins that some table of moves has as its margins.

    What a state could take in only from itself comes off both its sides, so its net gain is kept.
    """
    wanted = ins.sum(axis=-1, keepdims=True)
    outs = outs * (wanted > 0)
    total = outs.sum(axis=-1, keepdims=True)
    ins = total * (ins / np.maximum(wanted, TINY))
    excess = (outs + ins - total).clip(0)
    return (outs - excess).clip(0), (ins - excess).clip(0)


def attractions(outs: np.ndarray, ins: np.ndarray) -> np.ndarray:
    """The weights ``b``, for balanced margins.

    With a diagonal d = a·b put back, the table is independent: (out + d)(in + d) = d·K, where K
    is its total. The busiest state's d gives K, and K gives each other d as the smaller root.
    Bisection finds the d at which K = 1 + Σd. Proportional fitting would crawl where nearly every
    move is to or from one state.
    """
    outs, ins = (
        (side / np.maximum(side.sum(axis=-1, keepdims=True), TINY)).clip(LEAST_SHARE)
        for side in (outs, ins)
    )
    busiest = (np.sqrt(outs) + np.sqrt(ins)).argmax(axis=-1, keepdims=True)
    others = np.arange(outs.shape[-1]) != busiest
    sums, products = outs + ins, outs * ins
    top_sum, top_product = (np.take_along_axis(x, busiest, axis=-1) for x in (sums, products))
    low, high = (np.full(busiest.shape, end) for end in LOG_RANGE)
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        top = np.exp(middle)
        rest = top_product / top + top_sum  # K, less the busiest state's d
        slope = np.maximum(rest + top - sums, 2 * np.sqrt(products))
        diagonal = others * 2 * products / (slope + np.sqrt((slope**2 - 4 * products).clip(0)))
        small = rest > 1 + diagonal.sum(axis=-1, keepdims=True)
        low, high = np.where(small, middle, low), np.where(small, high, middle)
    return ins + np.where(others, diagonal, top)


def factors(rates: np.ndarray, outs: np.ndarray, ins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``u`` and ``b``, from the rates of moving out and the expected numbers out and in.

    >>> people, rates = np.array([600.0, 200, 100]), np.array([0.05, 0.1, 0.1])
    >>> u, b = factors(rates, people * rates, np.array([25.0, 20, 15]))
    >>> (people @ (np.outer(u, b) * (1 - np.eye(3)))).round(4).tolist()
    [25.0, 20.0, 15.0]
    """
    sent, taken = balanced(outs, ins)
    weights = attractions(sent, taken) * (ins > 0)
    kept = np.where(outs > 0, sent / np.maximum(outs, TINY), 1)
    elsewhere = np.zeros(weights.shape)
    # A total less one's own weight would cancel, where one state has nearly all of it.
    elsewhere[..., 1:] += weights[..., :-1].cumsum(axis=-1)
    elsewhere[..., :-1] += weights[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    return rates * kept * (elsewhere > 0) / np.maximum(elsewhere, TINY), weights


@jit
def _sum_of_others(values: np.ndarray, sums: np.ndarray) -> None:
    before = after = 0.0
    for i in range(len(values)):
        sums[i] = before
        before += values[i]
    for i in range(len(values) - 1, -1, -1):
        sums[i] += after
        after += values[i]


@jit
def _carried(
    people: np.ndarray, exits: np.ndarray, u: np.ndarray, b: np.ndarray, t: float
) -> np.ndarray:
    size = people.shape[1]
    found = np.zeros((2, len(people), size))
    leaving, sent, offered = np.empty(size), np.empty(size), np.empty(size)
    for row in range(len(people)):
        _sum_of_others(b[row], leaving)
        for i in range(size):
            leaving[i] = exits[row, i] + u[row, i] * leaving[i]
        bound = max(rate_bound(leaving), TINY)
        if not can_sum(bound * t):
            found[:, row] = np.nan
            continue
        weights = np.empty(series_length(bound * t, 1))
        tails, now = np.empty(len(weights)), people[row].copy()
        poisson_weights(bound * t, weights)
        integral_weights(weights, tails)
        for n in range(len(weights)):
            for i in range(size):
                found[0, row, i] += weights[n] * now[i]
                found[1, row, i] += t * tails[n] * now[i]
                sent[i] = now[i] * u[row, i]
            _sum_of_others(sent, offered)
            for i in range(size):
                now[i] = (now[i] * (bound - leaving[i]) + offered[i] * b[row, i]) / bound
    return found


def carried(
    people: np.ndarray, exits: np.ndarray, u: np.ndarray, b: np.ndarray, t: float
) -> np.ndarray:
    """The people after a time ``t`` and their person-years in it, over (2, ..., state).

    They are people·exp(Qt) and its integral, by uniformization. ``exits`` are the rates of exit.
    """
    flat = (
        np.require(np.reshape(each, (-1, people.shape[-1])), float, ["C", "W", "A", "E"])
        for each in (people, exits, u, b)
    )
    return _carried(*flat, float(t)).reshape(2, *people.shape)
