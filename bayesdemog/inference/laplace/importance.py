"""Checking and correcting the approximation by importance sampling, in a model that is small.

The check is the Pareto k of Vehtari, Gelman and Gabry (2017), and the resampling is systematic.
"""

from typing import Any

import numpy as np

from bayesdemog._utils import compat
from bayesdemog._utils.progress import tracked
from bayesdemog.inference.laplace.coordinates import Coordinates

MOST_DIMENSIONS = 200  # in more, the weights collapse even if every margin is right
FEWEST_PROPOSALS = 4000
HIGHEST_K, LEAST_ESS = 0.7, 400
# Proposals are Student-t, for the long left tail of a log rate. In many dimensions a long tail
# wastes draws, so each parameter adds a degree of freedom.
DEGREES = 4
HOPELESS = 0.05  # as a share of the first proposals, whose effective number is if anything too high
BATCH = 100


def resample(
    coordinates: Coordinates, count: int, rng: np.random.Generator
) -> tuple[np.ndarray | None, dict[str, Any]]:
    """Draws of z, and the check's ``pareto_k``, ``importance_ess`` and whether it ``passed``.

    If the first few weights show that it cannot pass, there are no draws and no figures.
    """
    first = propose(coordinates, FEWEST_PROPOSALS // 10 + 1, rng)
    if importance_ess(first[1]) < HOPELESS * len(first[1]):
        return None, {}
    rest = propose(coordinates, max(count, FEWEST_PROPOSALS, 2) - len(first[1]), rng)
    points, log_weights = map(np.concatenate, zip(first, rest, strict=True))
    log_weights = scaled(log_weights)
    weights, ess = np.exp(log_weights), importance_ess(log_weights)
    # Leaving an observation out weights each draw by one over its likelihood.
    k = float(compat.loo(-log_weights[:, None])[1][0])
    # A point's copies stay side by side, so that a summary's `ess` allows for them.
    marks = (np.arange(count) + rng.random()) / count
    points = points[np.searchsorted(weights.cumsum()[:-1], marks * weights.sum())]
    passed = k <= HIGHEST_K and ess >= LEAST_ESS
    return points, {"pareto_k": round(k, 2), "importance_ess": round(ess), "passed": passed}


def propose(
    coordinates: Coordinates, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Student-t points over (draw, parameter), and their log importance weights, log p − log q."""
    size = coordinates.size
    degrees = DEGREES + size
    points = rng.standard_normal((count, size))
    points *= np.sqrt(degrees / rng.chisquare(degrees, (count, 1)))
    batches = tracked(np.array_split(points, -(-count // BATCH)), "Weighing the draws")
    log_weights = np.concatenate([coordinates.log_density(batch) for batch in batches])
    log_weights += (degrees + size) / 2 * np.log1p((points**2).sum(axis=1) / degrees)
    return points, log_weights


def scaled(log_weights: np.ndarray) -> np.ndarray:
    """With the largest weight at one, and none that is zero or unknown."""
    return np.fmax(log_weights - np.fmax.reduce(log_weights), -700.0)


def importance_ess(log_weights: np.ndarray) -> float:
    """The effective sample size of an importance sample, (Σw)² / Σw² (Kish 1965)."""
    weights = np.exp(scaled(log_weights))
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.max() == 1 else 0.0
