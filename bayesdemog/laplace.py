"""A quick approximation: the posterior's mode and curvature, checked by importance sampling.

It is made in the sampler's own parameters. There a coefficient's spread hardly changes with its
learnt scale, so the mode does not collapse onto a scale of zero.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdemog import compat
from bayesdemog.errors import InputError
from bayesdemog.rates.climb import Summit, climb

if TYPE_CHECKING:
    from bayesdemog.density import Density

MOST_PARAMETERS = 5000  # the curvature is a dense matrix
FEWEST_PROPOSALS = 4000
HIGHEST_K, LEAST_ESS = 0.7, 100
# Proposals are Student-t, for the long left tail of a log rate. In many dimensions a long tail
# wastes draws, so each parameter adds a degree of freedom.
DEGREES = 4


def mode(density: "Density") -> Summit:
    function = density.function()

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(point)
        return value[0], gradient

    with np.errstate(all="ignore"):
        return climb(objective, density.start)


def approximate(
    density: "Density", chains: int, draws: int, rng: np.random.Generator
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The draws, and the check's ``pareto_k``, ``importance_ess`` and whether it ``passed``.

    If it passed, the draws are the proposals, resampled by their weights. Otherwise the weights
    cannot be trusted, and the draws come from the normal distribution at the mode.
    """
    size, wanted = len(density.start), chains * draws
    if size > MOST_PARAMETERS:
        raise InputError(
            f'method = "laplace" takes at most {MOST_PARAMETERS:,} parameters, and this model has '
            f'{size:,}. Use method = "nuts".'
        )
    summit = mode(density)
    if not summit.converged:
        raise InputError('method = "laplace" found no peak of the posterior. Use method = "nuts".')
    root, count, degrees = summit.root(), max(wanted, FEWEST_PROPOSALS), DEGREES + size
    normal = rng.standard_normal((count, size))
    heavy = normal * np.sqrt(degrees / rng.chisquare(degrees, (count, 1)))
    points, function = summit.point + heavy @ root.T, density.function()
    ratios = np.array([function(point)[0][0] for point in points])
    ratios += (degrees + size) / 2 * np.log1p((heavy**2).sum(axis=1) / degrees)
    weights, check = _weigh(ratios)
    if check["passed"]:
        # A point's copies stay side by side, so that a summary's `ess` allows for them.
        marks = (np.arange(wanted) + rng.random()) / wanted
        points = points[np.searchsorted(weights.cumsum(), marks * weights.sum()).clip(0, count - 1)]
    else:
        points = summit.point + normal[:wanted] @ root.T
    posterior = density.posterior(points.reshape(chains, draws, size))
    stats = xr.Dataset(coords=posterior[["chain", "draw"]].coords)
    return {"posterior": posterior, "sample_stats": stats}, check


def _weigh(ratios: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Importance weights from their logs, and the check of Vehtari et al. (2024)."""
    ratios = np.where(np.isfinite(ratios), ratios, -np.inf)
    ratios = np.fmax(ratios - ratios.max(), -700.0)
    weights = np.exp(ratios)
    # Leaving an observation out weights each draw by one over its likelihood.
    k = float(compat.loo(-ratios[:, None])[1][0])
    ess = float(weights.sum() ** 2 / (weights**2).sum())
    passed = k <= HIGHEST_K and ess >= LEAST_ESS
    return weights, {"pareto_k": round(k, 2), "importance_ess": round(ess), "passed": passed}
