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
BATCH = 100


def resample(
    coordinates: Coordinates, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, Any]]:
    """Draws of z, and the check's ``pareto_k``, ``importance_ess`` and whether it ``passed``."""
    points, log_weights = propose(coordinates, max(count, FEWEST_PROPOSALS), rng)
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
    """Student-t points over (draw, parameter), and their log importance weights, log p − log q.

    The weights are scaled so that the largest is one.
    """
    size = coordinates.size
    degrees = DEGREES + size
    points = rng.standard_normal((count, size))
    points *= np.sqrt(degrees / rng.chisquare(degrees, (count, 1)))
    batches = tracked(np.array_split(points, -(-count // BATCH)), "Weighing the draws")
    log_weights = np.concatenate([coordinates.log_density(batch) for batch in batches])
    log_weights += (degrees + size) / 2 * np.log1p((points**2).sum(axis=1) / degrees)
    return points, np.fmax(log_weights - np.nanmax(log_weights), -700.0)


def importance_ess(log_weights: np.ndarray) -> float:
    """The effective sample size of an importance sample, (Σw)² / Σw² (Kish 1965)."""
    return float(np.exp(log_weights).sum() ** 2 / np.exp(2 * log_weights).sum())
