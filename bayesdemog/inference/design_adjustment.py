"""Giving draws the variance that a survey's design implies (Williams and Savitsky 2021).

A weighted likelihood puts the posterior in the right place, but with the covariance H⁻¹, where
H = D + P is the curvature of the survey's log-likelihood plus that of the prior and any other data.
Over repeated samples the estimate has the covariance H⁻¹·(J + P)·H⁻¹, where J is the variance of
the survey's score under its design. Each draw's distance from the mean is multiplied by

    H^(−1/2)·(H^(−1/2)·(J + P)·H^(−1/2))^(1/2)·H^(1/2),

which takes the one to the other, and leaves alone whatever only the prior holds. That is done in
the sampler's own parameters, so an adjusted draw still keeps every bound and constraint.
"""

from typing import Any

import numpy as np

from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.inference import cluster
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.derived import UNADJUSTED, Groups
from bayesdemog.inference.pymc_model import build
from bayesdemog.kind import SurveyScores

MOST_PARAMETERS = 2000
STEP = 1e-3  # of a central difference, in posterior sds
LEAST_CURVATURE = 0.01  # in units in which each parameter's posterior variance is one


def surveys_of(model: BoundModel) -> dict[str, SurveyScores]:
    return {name: survey for name, entry in model.entries.items() if (survey := entry._survey())}


def adjusted(
    model: BoundModel, groups: Groups, backend: str
) -> tuple[Groups, dict[str, Any] | None]:
    """The groups with the adjusted posterior, and a record, which is None if there can be none."""
    from bayesdemog.inference.density import POINTS, PosteriorDensity

    posterior, surveys = groups["posterior"], surveys_of(model)
    if POINTS not in posterior or posterior[POINTS].shape[2] > MOST_PARAMETERS:
        return groups, None
    points = posterior[POINTS].values
    centre, unit = points.mean(axis=(0, 1)), points.std(axis=(0, 1))
    unit = np.where(unit > 0, unit, 1.0)
    ends = [centre + sign * STEP / 2 * np.diag(unit) for sign in (1, -1)]
    with cluster.COMPILING, get_backend(backend).in_use():
        density = PosteriorDensity(*build(model), get_backend(backend))
        above, below = (np.array([density.logp(point)[1] for point in end]) for end in ends)
        up, down = (density.posterior(end[None]) for end in ends)
        parts = [
            survey.information(k, up, down, model.rates_of(k)) for k, survey in surveys.items()
        ]
        curvature, variance = np.sum(parts, axis=0) / STEP**2
        others = (below - above) * unit / STEP - curvature
        others = _power((others + others.T) / 2, 1, 0)
        whole = _power(curvature, 1, 0) + others
        # Where the posterior is far from normal and so seems flat, it is left as it is.
        floor = _power(whole, 1, LEAST_CURVATURE) - whole
        root, inverse = (_power(whole + floor, power, LEAST_CURVATURE) for power in (0.5, -0.5))
        stretch = inverse @ _power(inverse @ (variance + others + floor) @ inverse, 0.5, 0) @ root
        moved = centre + ((points - centre) / unit) @ stretch.T * unit
        new = density.posterior(moved).assign_coords(posterior[["chain", "draw"]].coords)
    ratios = moved.std(axis=(0, 1)) / unit
    record = {
        "designs": {name: survey.description for name, survey in surveys.items()},
        "ratios": [round(float(ratios.min()), 2), round(float(ratios.max()), 2)],
    }
    return groups | {"posterior": new, UNADJUSTED: posterior}, record


def _power(matrix: np.ndarray, power: float, least: float) -> np.ndarray:
    """Of a symmetric matrix, whose eigenvalues are first raised to the ``least``."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(least) ** power @ vectors.T
