"""Who goes where, when an account holds only the totals out of and into each state.

The out rates decide how many move, and the in rates how those are shared. A state's expected ins
already leave out its residents, so they are not the weights with which a mover chooses among the
other states. Those come from the quasi-independent table with these margins (Goodman 1968):

    moves[i, j] = a[i]·b[j] for i ≠ j, with rows that sum to the outs and columns to the ins.

Given their total, the ins are then multinomial in their expected counts, as the density has them,
and no state takes in more than the others send. States are on the last axis of every array.
"""

import numpy as np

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


def send(
    movers: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The outs and ins when each mover picks another state. One with nowhere to go stays."""
    outs, ins = movers.astype(np.int64), np.zeros(movers.shape, dtype=np.int64)
    for origin in range(movers.shape[-1]):
        some = outs[..., origin] > 0
        chances = weights[some]
        chances[:, origin] = TINY
        moved = rng.multinomial(outs[some, origin], chances / chances.sum(axis=1, keepdims=True))
        moved[:, origin] = 0
        outs[some, origin] = moved.sum(axis=1)
        ins[some] += moved
    return outs, ins
