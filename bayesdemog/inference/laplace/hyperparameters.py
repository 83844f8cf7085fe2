"""The marginal posterior of the scales and dispersions, from one Gaussian at their present values.

Take a term's coefficients in units of their scale σ. Let m be their posterior means, and let
e = 1 − their posterior variances, so that Σe is the term's effective degrees of freedom. If the
data inform them independently, then multiplying σ² by ρ adds to the log marginal likelihood

    ½·Σ [m²·(ρ − 1)/(1 + (ρ − 1)·e) − log(1 + (ρ − 1)·e)].

Its slope at ρ = 1 does not rest on their independence, and is zero at the fixed point of Wood and
Fasiolo (2017). The whole curve gives longer steps than theirs, and the long left tail of a scale
that may be zero. Where a variance depends on several scales, or on a correlation, ρ is what a
change in one of them does to it. Long ``tails`` add what their family does and its stand-in lacks.

A dispersion's curve is the density's own, with the field held, plus what the field's uncertainty
adds. The correlations come from the average information (Gilmour, Thompson and Cullis, 1995).
"""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.interpolate import PchipInterpolator

from bayesdemog.inference.laplace.gaussian import Gaussian
from bayesdemog.inference.laplace.latent import Latent
from bayesdemog.inference.laplace.skew_correction import SCORES, quantiles_of
from bayesdemog.inference.laplace.tails import Cavities, Scaled

PROBES = 128  # the variances of so many coefficients are exact, and those of more are estimated
MOST_CORRELATED = 300  # more hyperparameters than this are taken as independent
LEAST_EIGENVALUE = 0.1  # of their correlations' inverse, once its diagonal is one
LEAST_ELASTICITY = 0.1  # below this, a rise in a scale would move the field too far
NEAR = 0.5  # a step that is shorter than this allows for the correlations
STEEP, STEP = 1e7, 1e-4  # what stands for an infinite slope, and the step of a difference
# Changes to a hyperparameter at which its curve is worked out, and to which it is interpolated.
COARSE = 0.1 * np.sinh(np.linspace(-5.3, 5.3, 45))
FINE = 0.01 * np.sinh(np.linspace(-7.6, 7.6, 761))


class Marginals:
    """At a conditional mode, with the ``skew`` and ``shift`` of ``search.third_order``.

    Attributes
    ----------
    quantiles, sd, step
        For each hyperparameter, as changes from its present value: its quantiles at the normal
        ``SCORES``, half its 68% interval, and a step towards the joint mode.
    correlation
        Of their normal scores, or None if there are too many.
    response
        The derivative of the other parameters' mean, over (hyperparameter, parameter). With long
        tails, as many rows again have the part of it that keeps their shocks at one size.
    informed
        For each, e as a mean over the coefficients that respond to it.
    elasticity, linear
        For each, the same mean of its share of their variance; and one for a correlation.
    cavities
        Those of each term that has long tails.
    """

    def __init__(
        self,
        latent: Latent,
        gaussian: Gaussian,
        point: np.ndarray,
        skew: np.ndarray,
        shift: np.ndarray,
    ) -> None:
        self._latent, self._gaussian, self._point = latent, gaussian, point
        # Each pair of a coefficient and a scale on which it depends has a place in these arrays.
        self._learnt, self._scale = learnt, _ = latent.priors.pairs
        scaled, scales = latent.units(point).scaled, len(latent.scales)
        self.cavities = [
            Cavities(term, gaussian.solve, point + shift, scaled) for term in latent.tails.values()
        ]
        self._share, by_coefficient = scaled.to_standard[learnt] ** 2, self._informed(scaled)
        ordinary = [each.ordinary for each in self.cavities]
        standard = latent.whitened(((point + shift) * scaled.to_standard)[None], scaled, ordinary)
        means, informed = latent.parted(standard, scaled)[0, learnt] ** 2, by_coefficient[learnt]
        for term in latent.tails.values():
            weights = term.weights(learnt, self._scale, scaled)
            means, informed = means * weights, (informed * weights).clip(max=1)
        curves, pace, elasticity = self._scale_curves(means, informed)
        # The prior's pull on each coefficient falls by twice this, as a scale rises.
        force, down = (point * scaled.to_standard)[None], [k.played_down for k in self.cavities]
        force = latent.whitened(latent.whitened(force, scaled, down), scaled, down)
        force = (force[0] * scaled.to_standard)[learnt] * pace
        # The units of the sampled coefficients alone make them fall by this, as a scale rises.
        pull = point[learnt] * self._share * pace
        self.informed = self._averaged(informed, pull**2)

        forces = -latent.columns(point, latent.dispersions)
        if len(forces):
            lift = skew[latent.dispersions] + forces @ shift
            freedom = np.where(latent.priors.is_learnt, by_coefficient, 1)
            freedom[latent.hyperparameters] = 0
            # Dispersions whose cells read the same coefficient share its degree of freedom.
            reads = forces != 0
            read = np.minimum(reads @ (freedom / reads.sum(axis=0).clip(1)), latent.most_freedom)
            typical = (lift / read.clip(1)).clip(0, 1)
            self.informed = np.append(self.informed, typical)
            curves = np.vstack([curves, self._dispersion_curves(lift, typical)])

        self.linear, self.elasticity = np.zeros(len(curves)), np.ones(len(curves))
        self.linear[:scales] = latent.priors.is_correlation
        mean = self._averaged(elasticity, pull**2).clip(LEAST_ELASTICITY, 1)
        self.elasticity[:scales] = np.where(latent.priors.is_correlation, 1, mean)

        self.step, self.quantiles = _around_nearest_peak(curves)
        self.sd = np.ptp(self.quantiles[:, np.abs(SCORES) <= 1], axis=1) / 2
        self.correlation: np.ndarray | None = None
        self.response = self._by_scale(2 * force * (1 - informed) / self._share - pull)
        if len(curves) <= MOST_CORRELATED:
            pulls = self._by_scale(force).toarray()
            forces = np.vstack([2 * pulls[:scales], forces])
            self.response = gaussian.solve(forces)
            information = -forces @ self.response.T / 2
            information += 2 * self._by_scale(pace * point[learnt]) @ pulls.T
            self._correlate(information)
            self.response -= self._by_scale(pull).toarray()
        if latent.tails:
            factors = [
                k**2 * np.sqrt(t.variances)
                for k, t in zip(down, latent.tails.values(), strict=True)
            ]
            rest = latent.whitened((point * scaled.to_standard)[None], scaled, factors)[0]
            shocks = point[learnt] - rest[learnt] / scaled.to_standard[learnt]
            shocks = self._by_scale(shocks * self._share * pace)
            self.response = sparse.vstack(
                [sparse.csr_array(self.response) + shocks, -shocks], "csr"
            )

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Over each scale's coefficients."""
        return np.bincount(self._scale, values, len(self._latent.scales)).astype(float)

    def _averaged(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        weights = weights + 1e-100
        return self._summed(weights * values) / (self._summed(weights) + 1e-300)

    def _by_scale(self, values: np.ndarray) -> sparse.csr_array:
        shape = len(self._latent.hyperparameters), len(self._point)
        return sparse.csr_array((values, (self._scale, self._learnt)), shape)

    def _informed(self, scaled: Scaled) -> np.ndarray:
        """e for each parameter that is learnt, and zero for the rest.

        Those that share a probe have random signs (Hutchinson, 1990).
        """
        learnt, group = self._latent.priors.groups
        informed, count = np.zeros(len(self._point)), len(learnt)
        if not count:
            return informed
        signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
        places = np.arange(count) % PROBES, learnt
        probes = np.zeros((min(count, PROBES), len(self._point)))
        probes[places] = signs
        whitened, parted = self._latent.whitened, self._latent.parted
        solved = self._gaussian.solve(whitened(parted(probes, scaled), scaled) * scaled.to_standard)
        rough = 1 - parted(whitened(solved * scaled.to_standard, scaled), scaled)[places] * signs
        # An estimate may be out of range, but their sum has no bias.
        clipped = rough.clip(1e-12, 1)
        informed[learnt] = (
            clipped * (np.bincount(group, rough) / np.bincount(group, clipped))[group]
        )
        informed[learnt] = informed[learnt].clip(1e-12, 1)
        return informed

    def _scale_curves(
        self, means: np.ndarray, informed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log marginal densities at ``FINE``.

        Then for each pair, the slope of the log sd in the scale's parameter, and in its log.
        """
        prior, present = self._latent.scale_prior, self._point[self._latent.scales]
        values, slopes = prior(present)[0], []
        pair_sd = partial(self._latent.priors.pair_sd, values)
        sd = pair_sd(values)
        for k, change in enumerate(COARSE):
            (low, below), (high, above) = (prior(present + change + d) for d in (-STEP, STEP))
            narrow, wide = pair_sd(low), pair_sd(high)
            ratio, rise = narrow * wide / sd**2, np.log(wide / narrow)
            gain = 1 - informed + ratio * informed
            by_sd = self._summed(ratio / gain * (means / gain - informed) * rise)
            by_sd += sum(each.excess(high) - each.excess(low) for each in self.cavities)
            slopes.append((by_sd + above - below) / (2 * STEP))
            if k == len(COARSE) // 2:
                relative = 2 * (high - low) / (abs(high) + abs(low))
                pace, elasticity = rise / (2 * STEP), rise / relative[self._scale]
        return _integrated(COARSE, slopes), pace, elasticity

    def _dispersion_curves(self, lift: np.ndarray, informed: np.ndarray) -> np.ndarray:
        """The same. The dispersions of one layer share no cell, so they can be moved at once.

        ``lift`` is what the field's uncertainty adds to each slope. It fades as a scale's does.
        """
        places, layers, changes = self._latent.dispersions, self._latent.layers, COARSE[::2]
        slopes, ratio = np.empty((len(changes), len(places))), np.exp(2 * changes[:, None])
        for layer in (layers == each for each in np.unique(layers)):
            for slope, change in zip(slopes, changes, strict=True):
                moved = self._point.copy()
                moved[places[layer]] += change
                slope[layer] = self._latent.density.logp(moved)[1][places[layer]]
        return _integrated(changes, list(slopes + lift * ratio / (1 + (ratio - 1) * informed)))

    def _correlate(self, information: np.ndarray) -> None:
        """Each curve held the others fixed. Widen it for their uncertainty, and lengthen its step.

        A dispersion's curve also held the field, and ``information`` has only what that overstates.
        """
        curvature, scales = self.sd**-2, len(self._latent.scales)
        whole = np.maximum(curvature, information.diagonal())
        own = np.maximum(curvature + information.diagonal(), LEAST_EIGENVALUE * curvature)
        whole[scales:] = own[scales:]
        information = (information + information.T) / 2 / np.sqrt(np.outer(whole, whole))
        np.fill_diagonal(information, 1.0)
        values, axes = np.linalg.eigh(information)
        inverse = axes / values.clip(LEAST_EIGENVALUE) @ axes.T
        spread, wider = np.sqrt(inverse.diagonal()), np.sqrt(np.maximum(curvature / whole, 1))
        mode = self.step[:, None]
        self.quantiles = mode + (self.quantiles - mode) * (spread * wider)[:, None]
        if np.abs(self.step).max() < NEAR:
            self.step = self.sd * wider * (inverse @ (self.step / self.sd * wider))
        self.sd, self.correlation = self.sd * spread * wider, inverse / np.outer(spread, spread)


def _integrated(changes: np.ndarray, slopes: list[np.ndarray]) -> np.ndarray:
    """Curves at ``FINE``, from their slopes. A spline would carry a steep end into the middle."""
    inward = -np.sign(changes)[:, None] * STEEP
    bounded = np.where(np.isfinite(slopes), slopes, inward).clip(-STEEP, STEEP)
    rises = PchipInterpolator(changes, bounded)((FINE[1:] + FINE[:-1]) / 2).T * np.diff(FINE)
    return np.pad(rises.cumsum(axis=1), ((0, 0), (1, 0)))


def _around_nearest_peak(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The peak that each curve climbs to from no change, and the quantiles of that hill alone."""
    rises, place, middle = np.diff(curves) > 0, np.arange(len(FINE) - 1), len(FINE) // 2

    def first(mask: np.ndarray) -> np.ndarray:
        return np.where(mask, place, len(place)).min(axis=1, keepdims=True)

    def last(mask: np.ndarray) -> np.ndarray:
        return np.where(mask, place + 1, 0).max(axis=1, keepdims=True)

    right, left = first(~rises & (place >= middle)), last(rises & (place < middle))
    peak = np.where(rises[:, [middle]], right, left)
    low, high = last(~rises & (place < peak)), first(rises & (place >= peak))
    quantiles = [
        quantiles_of(FINE[a : b + 1], curve[a : b + 1])
        for curve, a, b in zip(curves, low[:, 0], high[:, 0], strict=True)
    ]
    return FINE[peak[:, 0]], np.array(quantiles)
