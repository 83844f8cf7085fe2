"""A quick approximation: the posterior's mode and curvature, checked by importance sampling.

It is made in the sampler's own parameters. There a coefficient's spread hardly changes with its
learnt scale, so the mode does not collapse onto a scale of zero.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdemog._utils import compat
from bayesdemog.errors import InputError
from bayesdemog.estimation.optimiser import maximize
from bayesdemog.inference.skew_correction import fit_skew_correction

if TYPE_CHECKING:
    from bayesdemog.inference.backends.density import PosteriorDensity

MOST_PARAMETERS = 5000  # the curvature is a dense matrix
FEWEST_PROPOSALS = 4000
HIGHEST_K, LEAST_ESS = 0.7, 100
# Proposals are Student-t, for the long left tail of a log rate. In many dimensions a long tail
# wastes draws, so each parameter adds a degree of freedom.
DEGREES = 4


def standardised(density: "PosteriorDensity") -> "PosteriorDensity | None":
    """The posterior in parameters that are nearly independent and standard normal.

    None if it has no peak to be found.
    """
    with np.errstate(all="ignore"):
        optimum = maximize(density.function(), density.start)
        if not optimum.converged:
            return None
        centre, covariance = optimum.point.copy(), optimum.root() @ optimum.root().T
        sd = np.sqrt(np.diag(covariance))
        values, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
        if correction := fit_skew_correction(density.function(), optimum):
            centre[correction.which], sd[correction.which] = 0.0, 1.0
            density = density.through(correction.apply, centre)
    # Of all the roots, the symmetric one keeps each new parameter closest to an old one.
    root = sd[:, None] * (axes * np.sqrt(values.clip(1e-16))) @ axes.T
    return density.through(lambda z: (centre + z[None].dot(root.T)[0], 0.0), 0 * centre)


def approximate(
    density: "PosteriorDensity", chains: int, draws: int, rng: np.random.Generator
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The draws, and the check's ``pareto_k``, ``importance_ess`` and whether it ``passed``.

    If it passed, the draws are the proposals, resampled by their weights. Otherwise the weights
    cannot be trusted, and the draws come from the approximation as it is. The check is that of
    Vehtari, Gelman and Gabry (2017).
    """
    size, wanted = len(density.start), chains * draws
    if size > MOST_PARAMETERS:
        raise InputError(
            f'method = "laplace" takes at most {MOST_PARAMETERS:,} parameters, and this model has '
            f'{size:,}. Use method = "nuts".'
        )
    if (standard := standardised(density)) is None:
        raise InputError('method = "laplace" found no peak of the posterior. Use method = "nuts".')
    points, ratios = propose(standard, max(wanted, FEWEST_PROPOSALS), rng)
    weights, ess = np.exp(ratios), importance_ess(ratios)
    # Leaving an observation out weights each draw by one over its likelihood.
    k = float(compat.loo(-ratios[:, None])[1][0])
    passed = k <= HIGHEST_K and ess >= LEAST_ESS
    if passed:
        # A point's copies stay side by side, so that a summary's `ess` allows for them.
        marks = (np.arange(wanted) + rng.random()) / wanted
        points = points[np.searchsorted(weights.cumsum()[:-1], marks * weights.sum())]
    else:
        points = rng.standard_normal((wanted, size))
    posterior = standard.posterior(points.reshape(chains, draws, size))
    stats = xr.Dataset(coords=posterior[["chain", "draw"]].coords)
    check = {"pareto_k": round(k, 2), "importance_ess": round(ess), "passed": passed}
    return {"posterior": posterior, "sample_stats": stats}, check


def propose(
    standard: "PosteriorDensity", count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the logs of their importance weights, of which the largest is zero."""
    size, function = len(standard.start), standard.function()
    degrees = DEGREES + size
    points = rng.standard_normal((count, size))
    points *= np.sqrt(degrees / rng.chisquare(degrees, (count, 1)))
    ratios = np.array([function(point)[0] for point in points])
    ratios += (degrees + size) / 2 * np.log1p((points**2).sum(axis=1) / degrees)
    return points, np.fmax(ratios - np.nanmax(ratios), -700.0)


def importance_ess(ratios: np.ndarray) -> float:
    """How many draws from the posterior the weighted points are worth."""
    return float(np.exp(ratios).sum() ** 2 / np.exp(2 * ratios).sum())
