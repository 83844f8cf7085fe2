"""The approximation's coordinates, with their origin at whatever point a chain has reached.

Other blocks of a Gibbs sampler move the parameters too, and the map from z has no cheap inverse.
But its linear part needs none: a trajectory starts at z = 0, and the *anchor* holds the rest. An
anchor is an input of the map, so one compiled function serves every update.
"""

from itertools import pairwise
from types import ModuleType

import numpy as np

from bayesdemog.inference.laplace.coordinates import Coordinates
from bayesdemog.inference.laplace.latent import Latent
from bayesdemog.inference.laplace.products import times
from bayesdemog.inference.laplace.search import Mode
from bayesdemog.rates.kronecker import Array


class Chart:
    """Its ``size`` inputs are ``free`` coordinates and then an anchor.

    The hyperparameters at the places ``fixed`` stay as they are.
    """

    def __init__(self, latent: Latent, mode: Mode, fixed: np.ndarray) -> None:
        self.coordinates, self._gaussian = Coordinates(latent, mode), mode.gaussian
        moving, count = ~np.isin(latent.hyperparameters, fixed), len(latent.hyperparameters)
        correlation = mode.marginals.correlation if mode.marginals else None
        precision = np.eye(count) if correlation is None else np.linalg.inv(correlation)
        values, axes = np.linalg.eigh(precision[moving][:, moving])
        self._mixing = np.zeros((count, moving.sum()))
        self._mixing[moving] = axes / np.sqrt(values) @ axes.T
        self.free = mode.gaussian.size + int(moving.sum())
        spare = mode.gaussian.root(np.zeros((1, mode.gaussian.size)))[1]
        sizes = [self.free, len(mode.point), count, *(each.size for each in spare)]
        self._ends = np.cumsum(sizes).tolist()
        self.size = self._ends[-1]

    def anchor(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The spare variables are independent of all else, so each update draws them anew."""
        spare = rng.standard_normal(self.size - self._ends[2])
        return np.concatenate([*self.coordinates.unmapped(point), spare])

    def points(self, z: Array, xp: ModuleType = np) -> tuple[Array, Array]:
        steps, hyper, *spare = (z[:, start:stop] for start, stop in pairwise(self._ends))
        moved, changes = self._gaussian.root(z[:, : self._gaussian.size], xp)
        steps, spare = steps + moved, [x + dx for x, dx in zip(spare, changes, strict=True)]
        if self._mixing.size:
            hyper = hyper + times(self._mixing, z[:, self._gaussian.size : self.free], xp)
        scores = self.coordinates.profiled_scores(steps) + [hyper] * bool(len(self._mixing))
        return self.coordinates.mapped(steps, spare, scores, xp)


class PlainChart:
    """The parameters as they are, for a density that has no approximation."""

    def __init__(self, size: int) -> None:
        self.free, self.size = size, 2 * size

    def anchor(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return point

    def points(self, z: Array, xp: ModuleType = np) -> tuple[Array, Array]:
        return z[:, : self.free] + z[:, self.free :], xp.zeros(1)
