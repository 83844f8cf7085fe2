"""Monotone maps of single parameters, under which each has a nearly normal marginal posterior.

A rate that the data barely tell from zero has a long left tail on the log scale, and so has a
learnt scale. The marginal of such a rate's parameter x is approximated by its profile, the density
at x with the others at their conditional mode. If F is the distribution function of that, then
x = F⁻¹(Φ(z)) for a standard normal z. The map is a least-squares fit to this, linear between whole
numbers of z, with rounded corners.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import nnls
from scipy.special import expit, ndtr

from bayesdemog.estimation.optimiser import Objective
from bayesdemog.rates.kronecker import Array

Solve = Callable[[np.ndarray], np.ndarray]  # the covariance times each row

# A parameter is corrected if, PROBE standard errors out, the density has fallen as a normal's would
# at a distance that differs by more than the share SKEWED.
PROBE, SKEWED = 2.5, 0.1
# A profile advances about STRIDE standard deviations at a time, until its log has fallen by DEPTH.
STRIDE, DEPTH, MOST_STRIDES, NEWTON_STEPS = 0.6, 9.0, 30, 3
KNOTS, SHARPNESS = np.arange(-3.0, 4.0), 3.0
SCORES = np.linspace(-3.5, 3.5, 57)  # at which a map is fitted
LEAST_SLOPE = 0.05  # of half the 68% interval


class SkewCorrection(NamedTuple):
    """x = shift + slope·z + Σ turns·softplus(SHARPNESS·(z − KNOTS)) / SHARPNESS.

    Each field is over the corrected parameters, and ``turns`` is over (parameter, knot).
    """

    shift: np.ndarray
    slope: np.ndarray
    turns: np.ndarray

    @classmethod
    def through(cls, quantiles: np.ndarray) -> "SkewCorrection":
        """The best rising maps for quantiles over (parameter, one of ``SCORES``)."""
        corners = np.logaddexp(0, SHARPNESS * (SCORES[:, None] - KNOTS)) / SHARPNESS
        # A column for the slope of each stretch between knots.
        stretches = -np.diff(np.column_stack([SCORES, corners, 0 * SCORES]))
        middle = stretches.mean(axis=0)
        least = LEAST_SLOPE * np.ptp(quantiles[:, np.abs(SCORES) <= 1], axis=1) / 2
        targets = quantiles - least[:, None] * SCORES
        slopes = np.array([nnls(stretches - middle, row - row.mean())[0] for row in targets])
        return cls(targets.mean(axis=1) - slopes @ middle, slopes[:, 0] + least, np.diff(slopes))

    def apply(self, z: Array, xp: ModuleType = np) -> tuple[Array, Array]:
        """x and dx/dz, for rows of z."""
        past = SHARPNESS * (z[:, :, None] - KNOTS)
        corner = np.logaddexp(0, past) if xp is np else xp.softplus(past)
        mapped = self.shift + self.slope * z + (corner * self.turns).sum(axis=2) / SHARPNESS
        return mapped, self.slope + (xp.exp(past - corner) * self.turns).sum(axis=2)

    def scores(self, x: np.ndarray) -> np.ndarray:
        """The z of one x, by Newton's method from the nearest of a grid."""
        grid = np.repeat(SCORES[::2, None], len(x), axis=1)
        z = SCORES[::2][np.abs(self.apply(grid)[0] - x).argmin(axis=0)][None]
        for _ in range(MOST_STRIDES):
            mapped, slope = self.apply(z)
            z = z + (step := (x - mapped) / slope)
            if not np.abs(step).max() > 1e-7:
                break
        return z[0]

    def bend(self, z: np.ndarray) -> np.ndarray:
        """d²x/dz²."""
        turned = expit(SHARPNESS * (z[:, :, None] - KNOTS))
        return SHARPNESS * (turned * (1 - turned) * self.turns).sum(axis=2)


def quantiles_of(x: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Those at ``SCORES``, of a density that is known on a fine grid."""
    height = np.exp(log_density - log_density.max())
    mass = np.append(0, np.cumsum(np.diff(x) * (height[1:] + height[:-1])))
    return np.interp(ndtr(SCORES), mass / mass[-1], x)


def skewed_marginals(
    f: Objective, mode: np.ndarray, solve: Solve, candidates: np.ndarray
) -> dict[int, tuple[float, np.ndarray]]:
    """For those of some parameters that are skewed: the sd at the mode, and the quantiles."""
    picks, top, found = np.zeros((len(candidates), len(mode))), f(mode)[0], {}
    picks[np.arange(len(picks)), candidates] = 1
    for k, column in zip(candidates.tolist(), solve(picks) if len(picks) else (), strict=True):
        line = column / np.sqrt(column[k])  # the conditional mean, for a step of one sd
        falls = np.array([top - f(mode + side * line)[0] for side in (-PROBE, PROBE)])
        if (np.abs(np.log(2 * falls / PROBE**2) / 2) <= SKEWED).all():
            continue
        left, right = (_profile(f, mode, solve, side * line, k) for side in (-1, 1))
        if left and right:
            x, fall = np.array([*left[::-1], (mode[k], 0.0), *right]).T
            fine = np.interp(np.linspace(0, len(x) - 1, 40 * len(x)), np.arange(len(x)), x)
            found[k] = line[k], quantiles_of(fine, -PchipInterpolator(x, fall)(fine))
    return found


def _profile(
    f: Objective, mode: np.ndarray, solve: Solve, line: np.ndarray, k: int
) -> list[tuple[float, float]]:
    """Values of parameter k on one side of the mode, each with the fall in the log density.

    The first step is along ``line``.
    """

    def newton(gradient: np.ndarray) -> np.ndarray:
        """Newton's step for the other parameters."""
        step = solve(gradient[None])[0] - line * (line @ gradient)
        step[k] = 0
        return step

    top, point, step, reached, profile = f(mode)[0], mode, STRIDE * line, 0.0, []
    for _ in range(MOST_STRIDES):
        moved, value = _conditional_mode(f, point + step, newton)
        distance = np.sqrt(2 * np.maximum(top - value, 0))
        if not distance < reached + 3 * STRIDE:
            step = step / 2
            continue
        profile.append((moved[k], top - value))
        if profile[-1][1] > DEPTH:
            break
        step = (moved - point) * STRIDE / max(distance - reached, STRIDE / 1.5)
        point, reached = moved, distance
    return profile


def _conditional_mode(
    f: Objective, point: np.ndarray, newton: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, float]:
    """A few Newton steps with the mode's curvature, shortened where that is too slight."""
    (value, gradient), length = f(point), 1.0
    for _ in range(NEWTON_STEPS):
        step = length * newton(gradient)
        if not (gain := gradient @ step) > 0.02:
            break
        higher, slope = f(point + step)
        if higher > value:
            point, value, gradient = point + step, higher, slope
        else:
            length *= np.fmax(gain / (gain - slope @ step), 0.05).clip(max=0.5)
    return point, value
