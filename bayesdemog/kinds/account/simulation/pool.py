"""Drawing who goes where in a pool, by the weights that :mod:`bayesdemog.ctmc.pool` gives."""

import numpy as np

from bayesdemog.ctmc.pool import TINY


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
