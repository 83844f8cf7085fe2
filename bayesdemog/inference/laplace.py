"""The Laplace approximation, corrected for skew and checked by importance sampling.

The posterior is taken to be normal, with its mode for the mean and the inverse of −∇² log p there
for the covariance (Tierney and Kadane 1986). Parameters with skewed marginals are then given a
monotone map each, by ``skew_correction``.

The approximation is made in the sampler's parameters. There a coefficient's spread hardly changes
with its learnt scale, so the mode does not collapse onto a scale of zero.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdemog._utils import compat
from bayesdemog.errors import InputError
from bayesdemog.estimation.optimiser import maximize
from bayesdemog.inference.skew_correction import fit_skew_correction

if TYPE_CHECKING:
    from bayesdemog.inference.density import PosteriorDensity

MOST_PARAMETERS = 5000  # the curvature is a dense matrix
FEWEST_PROPOSALS = 4000
HIGHEST_K, LEAST_ESS = 0.7, 100
# Proposals are Student-t, for the long left tail of a log rate. In many dimensions a long tail
# wastes draws, so each parameter adds a degree of freedom.
DEGREES = 4


def standardised(density: "PosteriorDensity") -> "PosteriorDensity | None":
    """The posterior in parameters that are nearly independent and standard normal.

    The old parameters are skew(centre + B·z), where B·Bᵀ is the approximation's covariance. The
    result is exact, and only its shape owes anything to the approximation. It is None if the
    posterior has no peak to be found.
    """
    with np.errstate(all="ignore"):
        optimum = maximize(density.logp, density.start)
        if not optimum.converged:
            return None
        centre, covariance = optimum.point.copy(), optimum.root() @ optimum.root().T
        sd = np.sqrt(np.diag(covariance))
        values, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
        if correction := fit_skew_correction(density.logp, optimum):
            centre[correction.which], sd[correction.which] = 0.0, 1.0
            density = density.reparameterised(correction.apply, centre)
    # Of all the roots, the symmetric one keeps each new parameter closest to an old one.
    root = sd[:, None] * (axes * np.sqrt(values.clip(1e-16))) @ axes.T
    return density.reparameterised(lambda z: (centre + z[None].dot(root.T)[0], 0.0), 0 * centre)


def approximate(
    density: "PosteriorDensity", chains: int, draws: int, rng: np.random.Generator
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The draws, and the check's ``pareto_k``, ``importance_ess`` and whether it ``passed``.

    If it passed, the draws are the proposals, resampled by their weights. Otherwise the weights
    cannot be trusted, and the draws come from the approximation as it is. The resampling is
    systematic, and the check is the Pareto k of Vehtari, Gelman and Gabry (2017).
    """
    size, wanted = len(density.start), chains * draws
    if size > MOST_PARAMETERS:
        raise InputError(
            f'method = "laplace" takes at most {MOST_PARAMETERS:,} parameters, and this model has '
            f'{size:,}. Use method = "nuts".'
        )
    if (standard := standardised(density)) is None:
        raise InputError('method = "laplace" found no peak of the posterior. Use method = "nuts".')
    points, log_weights = propose(standard, max(wanted, FEWEST_PROPOSALS), rng)
    weights, ess = np.exp(log_weights), importance_ess(log_weights)
    # Leaving an observation out weights each draw by one over its likelihood.
    k = float(compat.loo(-log_weights[:, None])[1][0])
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
    """Student-t points over (draw, parameter), and their log importance weights, log p − log q.

    The weights are scaled so that the largest is one.
    """
    size = len(standard.start)
    degrees = DEGREES + size
    points = rng.standard_normal((count, size))
    points *= np.sqrt(degrees / rng.chisquare(degrees, (count, 1)))
    log_weights = np.array([standard.logp(point)[0] for point in points])
    log_weights += (degrees + size) / 2 * np.log1p((points**2).sum(axis=1) / degrees)
    return points, np.fmax(log_weights - np.nanmax(log_weights), -700.0)


def importance_ess(log_weights: np.ndarray) -> float:
    """The effective sample size of an importance sample, (Σw)² / Σw² (Kish 1965)."""
    return float(np.exp(log_weights).sum() ** 2 / np.exp(2 * log_weights).sum())
