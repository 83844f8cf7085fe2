"""Drawing who goes where in a pool, by the weights that :mod:`bayesdemog.ctmc.pool` gives."""

import numpy as np

from bayesdemog.ctmc.pool import TINY

MOST_BY_PAIR = 50  # states, above which it is quicker to draw for each mover than for each pair


def send(
    movers: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The outs and ins when each mover picks another state. One with nowhere to go stays."""
    if movers.shape[-1] > MOST_BY_PAIR and movers.sum() < movers.size * movers.shape[-1]:
        return _one_by_one(movers, weights, rng)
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


def _one_by_one(
    movers: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The same by inversion: each mover draws a point among the weights of the other states."""
    outs, ins = movers.astype(np.int64), np.zeros(movers.shape, dtype=np.int64)
    for hub in map(tuple, np.argwhere(outs.any(axis=-1))):
        # In rising order, no weight is lost in the sum of those before it.
        order = np.argsort(weights[hub], kind="stable")
        ordered, size = weights[hub][order], len(order)
        ends = ordered.cumsum()
        before = np.append(0, ends[:-1])
        others = before + (ends[-1] - ends)
        outs[hub][order[others == 0]] = 0
        origin = np.repeat(np.arange(size), outs[hub][order])
        point = rng.random(len(origin)) * others[origin]
        past = point >= before[origin]
        point[past] = (point - before[origin] + ends[origin])[past]
        chosen = np.searchsorted(ends, point, side="right").clip(max=size - 1)
        ins[hub][order] = np.bincount(chosen, minlength=size)
    return outs, ins
