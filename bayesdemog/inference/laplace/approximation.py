"""From a density to the approximation's coordinates, and to checked draws from it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdemog._utils.progress import tracked
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import InputError
from bayesdemog.inference.laplace import drift, importance
from bayesdemog.inference.laplace.coordinates import Coordinates
from bayesdemog.inference.laplace.latent import Latent
from bayesdemog.inference.laplace.search import find_mode

if TYPE_CHECKING:
    from bayesdemog.inference.density import PosteriorDensity

BATCH = 2_000_000  # the numbers that are drawn at once
WATCHED = 4000  # the most rates whose drift is measured
SMALL_CHAINS = 32  # a small model can afford so many for its check


def coordinates_of(latent: Latent) -> Coordinates:
    """An InputError says why there are none."""
    latent.require_room()
    with np.errstate(all="ignore"):
        try:
            if (mode := find_mode(latent)) and mode.is_peak:
                mode.gaussian.lighten()
                return Coordinates(latent, mode)
        except np.linalg.LinAlgError:
            pass
    raise InputError('method = "laplace" found no peak of the posterior. Use method = "nuts".')


def approximate(
    model: BoundModel, density: "PosteriorDensity", shape: tuple[int, int], rng: np.random.Generator
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Draws over (chain, draw), and the record of their check, which says whether it ``passed``.

    If importance sampling passes, the draws are resampled by its weights. Otherwise they are
    ``independent`` draws from the approximation as it is, and exact chains are the check.
    """
    latent = Latent(model, density)
    coordinates, count = coordinates_of(latent), shape[0] * shape[1]
    small = coordinates.size <= importance.MOST_DIMENSIONS
    with np.errstate(all="ignore"):
        resampled, check = importance.resample(coordinates, count, rng) if small else (None, {})
        if not check.get("passed"):
            chains, resampled = SMALL_CHAINS if small else drift.CHAINS, None
            check |= drift.check(coordinates, _watched(latent, coordinates), chains, rng)

    def points() -> Iterator[np.ndarray]:
        rows = max(1, BATCH // coordinates.size)
        for start in tracked(range(0, count, rows), "Drawing"):
            size = min(rows, count - start), coordinates.size
            z = rng.standard_normal(size) if resampled is None else resampled[start:][:rows]
            yield from coordinates.points(z)[0]

    posterior = density.posterior_of(points(), shape)
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset(coords=posterior[["chain", "draw"]].coords),
    }
    return groups, check | {"independent": resampled is None}


def _watched(latent: Latent, coordinates: Coordinates) -> drift.Quantities:
    """A sample of the reported log rates, and every parameter that no learnt scale holds."""
    design = latent.model.design
    frame, flow = design.report_cells()
    rows = np.sort(np.random.default_rng(0).permutation(len(flow))[:WATCHED])
    matrix = design.matrix(frame.iloc[rows], flow[rows])

    def quantities(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, scores = coordinates.points_and_scores(z)
        rates = matrix.predictor(latent.density.posterior(points[None]))[0]
        return rates, scores[:, ~latent.priors.is_learnt]

    return quantities
