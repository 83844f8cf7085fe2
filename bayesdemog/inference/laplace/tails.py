"""The normal prior that stands in for a long-tailed one, by expectation propagation (Minka, 2001).

Each of the term's standardised innovations y gets a log prior of its own, −y²/(2λ) + ν·y. Without
that, the Gaussian says what the data and the other innovations tell of y, which is its *cavity*. λ
and ν are chosen so that y has the same mean and variance under them as under the family. Where the
data are silent, λ is then the family's variance, and a shock gets a λ that lets it be large.

Every symmetric family is a mixture of normals over λ, so those moments are sums over a grid. So is
the marginal likelihood of the term's sd, if the cavities are taken to be independent.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesdemog.inference.laplace.elimination import Reach
from bayesdemog.inference.laplace.skew_correction import Solve
from bayesdemog.rates.long_tails import LongTails
from bayesdemog.rates.subspaces import Subspace
from bayesdemog.rates.variances import SD

PROBES = 256  # the variances of so many innovations are exact, and those of more are estimated
WIDEST_CAVITY, NARROWEST = 1e3, 1e-6  # variances, over the sd's square and over the prior's
LOG_VARIANCES = -32, 40  # the ends of the grid, which allow for any step in the sd
DAMPING = 0.8  # the share of a change that is made
FLOOR = 0.25  # see `Cavities._matched`
SHOCK = 30  # an innovation whose λ is so many times the median is a shock
STEP = 1e-3
SETTLED = 0.1  # a change in an innovation's posterior, in its sds, that is not worth making


class Scaled(NamedTuple):
    """The field's prior at some scales."""

    values: np.ndarray  # of the scales
    to_standard: np.ndarray  # for each parameter, the factor that gives it a prior sd of one


class Tails:
    """One term's stand-in. Its methods take rows over all the model's parameters.

    Attributes
    ----------
    places, scales
        Those of its coefficients among the parameters, and of its hyperparameters among the scales.
    variances, pulls
        λ and ν, for each flattened innovation.
    """

    def __init__(self, tails: LongTails, places: np.ndarray, scales: dict[str, np.ndarray]) -> None:
        self.tails, self.places, self.scales = tails, places, scales
        self.variances = np.ones(np.prod(tails.innovations.shape))
        self.pulls = np.zeros(len(self.variances))
        self._matrices: dict[Subspace, sparse.csr_array] = {}

    def place(self, subspace: Subspace, matrix: sparse.csr_array) -> None:
        """Take the matrix from the field's effects to those of one of the term's subspaces."""
        innovations = self.tails.innovations
        if subspace not in self.tails.pieces:
            return
        if innovations.effect.layout.term.along and subspace not in self.tails.unseen:
            steps = innovations.inverse * innovations.reach(subspace)
            steps = sparse.csr_array(steps * (np.abs(steps) > 1e-9 * np.abs(steps).max()))
            series = sparse.eye_array(matrix.shape[0] // steps.shape[1])
            matrix = sparse.kron(series, steps, "csr") @ matrix
        self._matrices[subspace] = matrix

    def reach(self) -> Reach:
        """Each innovation ties together the effects of which it is made."""
        return Reach(sum(map(abs, self._matrices.values())), np.ones(len(self.variances), int))

    def _named(self, scaled: Scaled) -> dict[str, np.ndarray]:
        return {name: scaled.values[places] for name, places in self.scales.items()}

    def innovations(self, rows: np.ndarray, scaled: Scaled) -> np.ndarray:
        """y, from standardised coefficients."""
        return self.tails.standard(rows[:, self.places], self._named(scaled))

    def add_transposed(self, innovations: np.ndarray, scaled: Scaled, to: np.ndarray) -> None:
        to[:, self.places] += self.tails.transposed(innovations, self._named(scaled))

    def part_trends(self, rows: np.ndarray, scaled: Scaled) -> None:
        """Reflect each trend and its unseen twin into its drift and its mean step, or back."""
        for first, second, share in self.tails.trends(self._named(scaled)):
            places, (cos, sin) = self.places, np.sqrt([share, 1 - share])
            trend, twin = rows[:, places[first]], rows[:, places[second]]
            rows[:, places[first]] = cos * trend - sin * twin
            rows[:, places[second]] = -sin * trend - cos * twin

    def weights(self, places: np.ndarray, scales: np.ndarray, scaled: Scaled) -> np.ndarray:
        """The factor on m² and e for pairs of a coefficient and a scale, once trends are parted.

        A drift tells of a trend with 1/w times its variance, and nothing of the steps' sd.
        """
        weights = np.zeros(len(scaled.to_standard))
        for span, _, share in self.tails.trends(self._named(scaled)):
            weights[self.places[span]] = 1 / share
        return np.where(weights[places], weights[places] * ~np.isin(scales, self.scales[SD]), 1)

    def information(self, scaled: Scaled) -> tuple[sparse.csr_array, sparse.csr_array]:
        """A and W for what the stand-in adds to the curvature of the normal prior."""
        copies = len(self.tails.effect.layout.copies)
        values = {name: value + np.zeros(copies) for name, value in self._named(scaled).items()}
        parts = []
        for subspace, matrix in self._matrices.items():
            gain = self.tails.pieces[subspace].gain
            by_copy = (gain(values) if gain else 1) / subspace.variances.sd(values)
            parts.append(sparse.diags_array(np.repeat(by_copy, matrix.shape[0] // copies)) @ matrix)
        return sum(parts[1:], parts[0]).tocsr(), sparse.diags_array(1 / self.variances - 1).tocsr()


class Cavities:
    """What a Gaussian with this ``mean`` says of a term's innovations.

    In units of √λ, each has the mean m and the variance 1 − e. Multiplying its prior variance by ρ
    then changes the log marginal likelihood as in ``hyperparameters``.

    That module's curve allows for the ties between the innovations, and ``excess`` for the family.
    A shock hardly moves with the sd, so the factors in ``played_down`` take it out of the prior's
    pull. Those in ``ordinary`` do so for the curves, and give the other m the sum of squares that
    would have the family's slope if they were normal.
    """

    def __init__(self, term: Tails, solve: Solve, mean: np.ndarray, scaled: Scaled) -> None:
        self._term, self._sd = term, scaled.values[term.scales[SD]]
        count, variances = len(term.variances), term.variances
        signs = np.random.default_rng(0).choice([-1.0, 1.0], count) / np.sqrt(variances)
        places = np.arange(count) % PROBES, np.arange(count)
        probes, rows = (np.zeros((min(count, PROBES), size)) for size in (count, len(mean)))
        probes[places] = signs
        term.add_transposed(probes, scaled, rows)
        solved = solve(rows * scaled.to_standard) * scaled.to_standard
        most = 1 / (1 + variances / WIDEST_CAVITY)
        self._left = (term.innovations(solved, scaled)[places] * signs).clip(NARROWEST, most)
        self._means = term.innovations((mean * scaled.to_standard)[None], scaled)[0] / np.sqrt(
            variances
        )
        self._centred = self._means - term.pulls * np.sqrt(variances) * self._left  # if ν were zero
        self._family = term.tails.innovations.distribution
        self._grid = np.arange(*LOG_VARIANCES, min(0.5, self._family.mixing_width))
        self._ratios = np.exp(self._grid) / variances[:, None]
        gains = _log_gain(self._centred[:, None] ** 2, self._left[:, None], self._ratios)
        self._likelihood = np.exp(gains - gains.max(axis=1, keepdims=True))
        self._likelihood = self._likelihood.reshape(len(self._sd), -1, len(self._grid))

        squares = np.minimum(np.median(variances) / variances, 1)
        slopes = np.subtract(
            *(self._log_marginal(scaled.values * np.exp(k)) for k in (STEP, -STEP))
        )
        due = np.minimum(SHOCK * squares, 1) * (1 - self._left + slopes.ravel() / (2 * STEP))
        found, due = (
            k.reshape(slopes.shape).sum(1) for k in (squares * self._means**2, due.clip(1e-12))
        )
        self.played_down = np.sqrt(squares)
        self.ordinary = np.sqrt(squares * np.repeat(due / np.fmax(found, due / 4), slopes.shape[1]))
        self._ordinary_means = (self._means * self.ordinary) ** 2

    def _change(self, values: np.ndarray) -> np.ndarray:
        """The factor by which the square of each of the term's sds has changed."""
        return (values[self._term.scales[SD]] / self._sd)[:, None] ** 2

    def _mixing(self, values: np.ndarray) -> np.ndarray:
        return self._family.mixing(self._grid - np.log(self._change(values)))

    def _log_marginal(self, values: np.ndarray) -> np.ndarray:
        """That of each cavity under the family, over (sd, innovation)."""
        return np.log((self._likelihood @ self._mixing(values)[..., None])[..., 0].clip(1e-300))

    def excess(self, values: np.ndarray) -> np.ndarray:
        """For each scale, at these values: the log marginal likelihood less the stand-in's."""
        true = self._log_marginal(values)
        means, left = (each.reshape(true.shape) for each in (self._ordinary_means, self._left))
        excess = np.zeros(len(values))
        excess[self._term.scales[SD]] = (true - _log_gain(means, left, self._change(values))).sum(1)
        return excess

    def _moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each innovation's mean and variance under the family, in units of √λ."""
        weights = (self._likelihood * self._mixing(values)[:, None]).reshape(self._ratios.shape)
        left, weights = self._left[:, None], weights + 1e-300
        factors = self._ratios / (left + self._ratios * (1 - left))
        factor = np.average(factors, 1, weights)
        scatter = np.average((factors - factor[:, None]) ** 2, 1, weights)
        return self._centred * factor, self._left * factor + self._centred**2 * scatter

    def _matched(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That mean, and the prior precision that gives that variance as nearly as it may."""
        (mean, variance), left = self._moments(values), self._left
        # A long tail is not log-concave, so the precision has a floor: a share of that which would
        # give the mean if ν were zero.
        centring = (
            np.divide(self._centred, mean, where=mean != 0, out=np.ones(len(mean))) - 1 + left
        ) / left
        return mean, np.maximum(1 / variance - (1 - left) / left, FLOOR * centring.clip(1e-12))

    def settled(self, values: np.ndarray) -> bool:
        (mean, precision), left = self._matched(values), self._left
        moves = np.hypot((mean - self._means) / np.sqrt(left), np.log1p(left * (precision - 1)))
        return bool(moves.max() < SETTLED)

    def update(self, values: np.ndarray) -> None:
        """Set the term's λ and ν for new values of the scales."""
        (mean, precision), left, term = self._matched(values), self._left, self._term
        precision, mean = precision**DAMPING, self._means + DAMPING * (mean - self._means)
        pull = mean * (precision + (1 - left) / left) - self._centred / left
        change = np.repeat(self._change(values), len(mean) // len(self._sd))
        term.pulls = pull * np.sqrt(change / term.variances)
        term.variances = term.variances / precision / change


def _log_gain(means: np.ndarray, left: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    gain = left + ratio * (1 - left)
    return (means * (ratio - 1) / gain - np.log(gain)) / 2
