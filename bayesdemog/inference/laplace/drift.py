"""Checking the approximation in any number of dimensions, by how far exact chains drift from it.

Chains of Hamiltonian Monte Carlo start from the approximation's draws, and run on the true
posterior. Their integrator splits it into a standard normal, whose motion is an exact rotation, and
a remainder (Shahbaba, Lan, Johnson and Neal, 2014). Each chain has a *twin*, which has the same
start and the same momenta, but no remainder, so it goes on drawing from the approximation.

If the approximation is right, a chain and its twin stay together. So a few dozen pairs show an
error in a mean or a width that thousands of independent draws would be needed to see.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesdemog._utils.progress import step
from bayesdemog.inference.laplace.coordinates import Coordinates
from bayesdemog.inference.laplace.products import squares

# From rows of z to draws of the log rates, and of the other parameters, over (draw, quantity).
Quantities = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

CHAINS, WARM_UP, BATCH = 8, 2, 6  # the last two count trajectories
MOST_BATCHES = 4
FEWEST_STEPS, MOST_STEPS = 3, 48
LEAST_ACCEPTED, STUCK = 0.7, 0.3  # shares of the chains in warm-up, and of one's trajectories
# This share of the rates may drift by no more than these, in their sds and as a share of those.
SHARE, MOST_SHIFT, MOST_STRETCH = 0.99, 0.25, 0.2
LAX = 2  # the worst rate, and that share of the other parameters, may drift so many times as far


class Twins:
    """Exact chains and their twins, over (chain, z)."""

    def __init__(self, coordinates: Coordinates, count: int, rng: np.random.Generator) -> None:
        self._coordinates, self._rng = coordinates, rng
        self.exact = self.twin = rng.standard_normal((count, coordinates.size))
        self._state = coordinates.logp(self.exact)

    def advance(self, steps: int) -> np.ndarray:
        """One trajectory of about a quarter turn, and a mask of the chains that accepted it."""
        rng, z, (value, slopes) = self._rng, self.exact, self._state
        # A fixed length would bring a direction of some one width back to where it began.
        turn = rng.uniform(1.0, 1.7, (len(z), 1))
        first = momentum = rng.standard_normal(z.shape)
        half, cos, sin = turn / steps / 2, np.cos(turn / steps), np.sin(turn / steps)
        for _ in range(steps):
            momentum = momentum + half * (slopes + z)
            z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
            value, slopes = self._coordinates.logp(z)
            momentum = np.nan_to_num(momentum + half * (slopes + z))
        gain = value - self._state[0] + (squares(first) - squares(momentum)) / 2
        accepted = (np.log(rng.random(len(z))) < gain) & np.isfinite(slopes).all(axis=1)
        moved = accepted[:, None]
        self.twin = np.where(moved, np.cos(turn) * self.twin + np.sin(turn) * first, self.twin)
        self.exact = np.where(moved, z, self.exact)
        self._state = (
            np.where(accepted, value, self._state[0]),
            np.where(moved, slopes, self._state[1]),
        )
        return accepted


def check(
    coordinates: Coordinates, quantities: Quantities, chains: int, rng: np.random.Generator
) -> dict[str, Any]:
    """The drifts, and whether they ``passed``. They are None if the chains could hardly move.

    Chance can only add to a drift, so chains that fail are run for longer before they are judged.
    """
    twins, steps, kept = Twins(coordinates, chains, rng), FEWEST_STEPS, []
    with step("Checking by exact chains") as advance:
        warmed = 0
        while warmed < WARM_UP and steps <= MOST_STEPS:
            smooth = twins.advance(steps).mean() >= LEAST_ACCEPTED
            warmed, steps = warmed + smooth, steps if smooth else 2 * steps
            advance()
        if steps > MOST_STEPS:
            return {"drift": None, "passed": False}
        accepted = []
        for _ in range(MOST_BATCHES):
            for _ in range(BATCH):
                accepted.append(twins.advance(steps))
                kept.append([*quantities(twins.exact), *quantities(twins.twin)])
                advance()
            rates, others, *approximate = map(np.concatenate, zip(*kept, strict=True))
            worst = np.maximum(_drift(rates, approximate[0], 1.0), _drift(others, approximate[1]))
            drifts = np.array([_drift(rates, approximate[0]), worst])
            # A chain that is stuck shows no drift, and is where the approximation is worst.
            if stuck := np.mean(accepted, axis=0).min() < STUCK:
                steps = min(2 * steps, MOST_STEPS)
            elif (drifts <= np.outer([1, LAX], [MOST_SHIFT, MOST_STRETCH])).all():
                return {"drift": drifts.round(2).tolist(), "passed": True}
    return {"drift": None if stuck else drifts.round(2).tolist(), "passed": False}


def _drift(exact: np.ndarray, twin: np.ndarray, share: float = SHARE) -> np.ndarray:
    """What a share of some quantities keep within: the shift in sds, and the change of sd."""
    varies = twin.std(axis=0) > 1e-9
    if not varies.any():
        return np.zeros(2)
    exact, twin = exact[:, varies], twin[:, varies]
    shift = np.abs((exact - twin).mean(axis=0)) / twin.std(axis=0)
    stretch = np.expm1(np.abs(np.log(twin.std(axis=0) / exact.std(axis=0))))
    drifts = np.nan_to_num([shift, stretch], nan=np.inf).clip(max=99)
    return np.quantile(drifts, share, axis=1, method="higher")
