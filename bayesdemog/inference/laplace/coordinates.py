"""The approximation, as a smooth map from independent standard normals z to the parameters.

1. The hyperparameters' normal scores are correlated, and the rest follow the ``Gaussian``.
2. A ``SkewCorrection`` gives the hyperparameters, and any skewed parameters, their marginals.
3. The rest move with the hyperparameters, as their conditional mean does.

Each step is triangular, so the Jacobian is that of step 2, times a constant. The posterior can
therefore be written exactly in z, where it is close to a standard normal if the approximation is.
"""

from types import ModuleType

import numpy as np

from bayesdemog._utils.spec import variable
from bayesdemog.estimation.optimiser import Objective
from bayesdemog.inference.laplace.latent import Latent
from bayesdemog.inference.laplace.products import joined, squares, times
from bayesdemog.inference.laplace.search import Mode
from bayesdemog.inference.laplace.skew_correction import SkewCorrection, skewed_marginals
from bayesdemog.rates.kronecker import Array

MOST_PROFILED = 60
NARROW = 0.05  # a parameter whose sd is below this is not profiled


class Coordinates:
    """``size`` is the length of z, which has the ``Gaussian``'s spare variables too."""

    def __init__(self, latent: Latent, mode: Mode) -> None:
        self._logp: Objective = latent.exact.logp
        self._gaussian, self._marginals = mode.gaussian, mode.marginals
        self._hyper, self._shocks = latent.hyperparameters, bool(latent.tails)
        self.size = mode.gaussian.size + len(self._hyper)
        self._mode, self._centre = mode.point, mode.point + mode.shift
        skewed = skewed_marginals(
            latent.logp, mode.point, mode.gaussian.solve, _widest(latent, mode)
        )
        self._profiled = np.array(list(skewed), dtype=int)
        self._sd = np.array([sd for sd, _ in skewed.values()])
        quantiles = [each for _, each in skewed.values()]
        self._mixing = None
        if mode.marginals:
            quantiles += list(mode.point[self._hyper, None] + mode.marginals.quantiles)
            self._informed = mode.marginals.informed.clip(0.01, 0.99)
            self._elasticity, self._linear = mode.marginals.elasticity, mode.marginals.linear
            if mode.marginals.correlation is not None:
                values, axes = np.linalg.eigh(mode.marginals.correlation)
                self._mixing = axes * np.sqrt(values) @ axes.T
        self._correction = SkewCorrection.through(np.array(quantiles)) if quantiles else None
        self._corrected = np.append(self._profiled, self._hyper)
        self._order = np.arange(len(mode.point))
        self._order[self._corrected] = len(mode.point) + np.arange(len(self._corrected))

    def _scores(self, z: Array, xp: ModuleType) -> tuple[Array, list[Array], list[Array]]:
        """The Gaussian's step, its spare variables, and the corrected parameters' normal scores."""
        steps, spare = self._gaussian.root(z[:, : self._gaussian.size], xp)
        scores = self.profiled_scores(steps)
        if len(self._hyper):
            scores.append(self.correlated(z[:, self._gaussian.size :], xp))
        return steps, spare, scores

    def correlated(self, z: Array, xp: ModuleType = np) -> Array:
        """The hyperparameters' normal scores, from independent ones."""
        return z if self._mixing is None else times(self._mixing, z, xp)

    def _following(self, corrected: Array, xp: ModuleType) -> tuple[Array, Array]:
        """How far the mean moves with each hyperparameter, in units of its slope, and the slope.

        For coefficients that are all informed alike, and of whose variance a scale has the same
        share, this is exact. A correlation widens some and narrows others, and they follow a line.
        """
        changes = corrected[:, len(self._profiled) :] - self._mode[self._hyper]
        share, linear, loose = self._elasticity, self._linear, 1 - self._informed
        grown = xp.exp(changes) ** 2
        inverse = 1 / (1 - share + share * grown)  # of the factor by which the variance has changed
        ratio = 1 / xp.sqrt(self._informed + loose * inverse)
        moves, slopes = (ratio - 1) / loose / share, ratio**3 * inverse**2 * grown
        moves, slopes = moves * (1 - linear) + changes * linear, slopes * (1 - linear) + linear
        if not self._shocks:
            return moves, slopes
        # A shock stays as it is, so its sampled form grows as its unit shrinks.
        return joined([moves, moves / ratio], xp), joined([slopes, slopes / ratio**2], xp)

    def unmapped(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gaussian's step and the hyperparameters' normal scores that give a point."""
        corrected, count, centre = point[self._corrected], len(self._profiled), self._centre
        if self._marginals:
            moves = self._following(corrected[None], np)[0]
            following = times(self._marginals.response.T, moves)[0]
            corrected, centre = corrected - following[self._corrected], centre + following
        scores = self._correction.scores(corrected) if self._correction else corrected
        steps = point - centre
        steps[self._profiled], steps[self._hyper] = scores[:count] * self._sd, 0
        return steps, scores[count:]

    def profiled_scores(self, steps: Array) -> list[Array]:
        return [steps[:, self._profiled] / self._sd] if len(self._profiled) else []

    def mapped(
        self, steps: Array, spare: list[Array], scores: list[Array], xp: ModuleType
    ) -> tuple[Array, Array]:
        """:meth:`points`, from the Gaussian's step and the corrected parameters' scores."""
        points, extra = self._centre + steps, xp.zeros(1) - sum(map(squares, spare)) / 2
        if self._correction:
            corrected, slopes = self._correction.apply(joined(scores, xp), xp)
            points = joined([points, corrected], xp)[:, self._order]
            extra = extra + xp.log(slopes).sum(axis=1)
        if self._marginals:
            moves = self._following(corrected, xp)[0]
            points = points + times(self._marginals.response.T, moves, xp)
        return points, extra

    def points(self, z: Array, xp: ModuleType = np) -> tuple[Array, Array]:
        """The parameters for each row of z, and what must be added to their log density."""
        return self.mapped(*self._scores(z, xp), xp)

    def points_and_scores(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters; and the same with the skewed ones as normal scores, with no long tail."""
        steps, spare, scores = self._scores(z, np)
        points = self.mapped(steps, spare, scores, np)[0]
        return points, np.hstack([points, *scores])[:, self._order]

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """The exact log posterior density of each row of z, up to a constant."""
        points, extra = self.points(z)
        return np.array([self._logp(point)[0] for point in points]) + extra

    def logp(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, with its gradient."""
        steps, spare, scores = self._scores(z, np)
        points, extra = self.mapped(steps, spare, scores, np)
        values, slopes = map(np.array, zip(*map(self._logp, points), strict=True))
        by_hyper, count = np.empty((len(z), 0)), len(self._profiled)
        if self._correction:
            corrected, stretch = self._correction.apply(joined(scores))
            by_score = slopes[:, self._corrected]
            if self._marginals:
                pace = self._following(corrected, np)[1]
                pulls = times(self._marginals.response, slopes) * pace
                by_score[:, count:] += pulls.reshape(len(z), -1, len(self._hyper)).sum(axis=1)
            by_score = by_score * stretch + self._correction.bend(joined(scores)) / stretch
            slopes[:, self._profiled] = by_score[:, :count] / self._sd
            by_hyper = by_score[:, count:]
        by_hyper = by_hyper if self._mixing is None else by_hyper @ self._mixing
        by_rest = self._gaussian.transposed(slopes, [-each for each in spare])
        return values + extra, np.hstack([by_rest, by_hyper])


def _widest(latent: Latent, mode: Mode) -> np.ndarray:
    """The parameters that are likeliest to be skewed. A learnt scale holds its own coefficients."""
    candidates = np.setdiff1d(np.flatnonzero(~latent.priors.is_learnt), latent.hyperparameters)
    if not latent.plans:
        candidates = np.union1d(candidates, latent.dense)
        if len(candidates) <= MOST_PROFILED:
            return candidates
    z = np.random.default_rng(0).standard_normal((32, mode.gaussian.size))
    sd = (mode.gaussian.root(z)[0].std(axis=0) * latent.units(mode.point).unit)[candidates]
    scales = [name for name in latent.density.places if name.endswith(variable("", "sd"))]
    sd[np.isin(candidates, latent.density.places_of(scales))] = np.inf
    return candidates[np.argsort(-sd, kind="stable")[: min(MOST_PROFILED, (sd > NARROW).sum())]]
