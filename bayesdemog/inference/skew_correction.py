"""Monotone maps of single parameters, under which each has a nearly normal marginal posterior.

A rate that the data barely tell from zero has a long left tail on the log scale, and so has a
learnt scale. The marginal of such a parameter x is approximated by its profile, the density at x
with the other parameters at their conditional mode. If F is the distribution function of that, then
x = F⁻¹(Φ(z)) for a standard normal z. The map is a least-squares fit to this, linear between whole
numbers of z, with rounded corners.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import nnls
from scipy.special import ndtr

from bayesdemog.estimation.optimiser import Objective, Optimum

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# A parameter is corrected if, PROBE standard errors out, the density has fallen as a normal's would
# at a distance that differs by more than the share SKEWED.
PROBE, SKEWED, MOST_CORRECTED = 2.5, 0.1, 60
# A profile advances about STRIDE standard deviations at a time, until its log has fallen by DEPTH.
STRIDE, DEPTH, MOST_STRIDES, NEWTON_STEPS = 0.6, 9.0, 30, 3
KNOTS, SHARPNESS = np.arange(-3.0, 4.0), 3.0
LEAST_SLOPE = 0.05  # of the standard error at the mode


class SkewCorrection(NamedTuple):
    """x = shift + slope·z + Σ turns·softplus(SHARPNESS·(z − KNOTS)) / SHARPNESS, at ``which``.

    Each field is over the corrected parameters, and ``turns`` is over (parameter, knot).
    """

    which: np.ndarray
    shift: np.ndarray
    slope: np.ndarray
    turns: np.ndarray

    def apply(self, point: "TensorVariable") -> "tuple[TensorVariable, TensorVariable]":
        """The vector with those parameters mapped from z to x, and the log of the Jacobian."""
        import pytensor.tensor as pt

        z, size = point[self.which], point.type.shape[0]
        past = SHARPNESS * (z[:, None] - KNOTS)
        corner = pt.softplus(past)
        mapped = self.shift + self.slope * z + (corner * self.turns).sum(axis=1) / SHARPNESS
        slopes = self.slope + (pt.exp(past - corner) * self.turns).sum(axis=1)
        order = np.arange(size)
        order[self.which] = size + np.arange(len(self.which))
        return pt.concatenate([point, mapped])[order], pt.log(slopes).sum()


def fit_skew_correction(f: Objective, optimum: Optimum) -> SkewCorrection | None:
    """Maps for the most skewed parameters of the log density ``f``, or None if none is skewed."""
    covariance = optimum.root() @ optimum.root().T
    sd = np.sqrt(np.diag(covariance))
    lines = covariance / sd[:, None]  # the conditional mean, for a step of one standard error
    falls = [
        [optimum.value - f(optimum.point + side * line)[0] for side in (-PROBE, PROBE)]
        for line in lines
    ]
    skew = np.nan_to_num(np.abs(np.log(2 * np.array(falls) / PROBE**2) / 2), nan=np.inf).max(axis=1)
    maps = {}
    for k in np.argsort(-skew, kind="stable")[: min(MOST_CORRECTED, (skew > SKEWED).sum())]:
        others = covariance - np.outer(lines[k], lines[k])
        others[k] = 0
        left, right = (_profile(f, optimum, others, side * lines[k], k) for side in (-1, 1))
        if left and right:
            x, fall = np.array([*left[::-1], (optimum.point[k], 0.0), *right]).T
            maps[k] = _fit(x, fall, LEAST_SLOPE * sd[k])
    if not maps:
        return None
    return SkewCorrection(np.array(list(maps)), *map(np.array, zip(*maps.values(), strict=True)))


def _profile(
    f: Objective, optimum: Optimum, others: np.ndarray, line: np.ndarray, k: int
) -> list[tuple[float, float]]:
    """Values of parameter k on one side of the mode, each with the fall in the log density.

    The first step is along ``line``. ``others`` is the covariance of the rest, given parameter k.
    """
    point, step, reached, profile = optimum.point, STRIDE * line, 0.0, []
    for _ in range(MOST_STRIDES):
        moved, value = _conditional_mode(f, point + step, others.__matmul__)
        distance = np.sqrt(2 * np.maximum(optimum.value - value, 0))
        if not distance < reached + 3 * STRIDE:
            step = step / 2
            continue
        profile.append((moved[k], optimum.value - value))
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


def _fit(x: np.ndarray, fall: np.ndarray, least: float) -> tuple[float, float, np.ndarray]:
    """The shift, slope and turns that best fit a profile, with no slope below ``least``."""
    fine = np.interp(np.linspace(0, len(x) - 1, 40 * len(x)), np.arange(len(x)), x)
    height = np.exp(fall.min() - PchipInterpolator(x, fall)(fine))
    mass = np.append(0, np.cumsum(np.diff(fine) * (height[1:] + height[:-1])))
    z = np.linspace(-3.5, 3.5, 57)
    quantiles = np.interp(ndtr(z), mass / mass[-1], fine)
    corners = np.logaddexp(0, SHARPNESS * (z[:, None] - KNOTS)) / SHARPNESS
    # A column for the slope of each stretch between knots.
    stretches = -np.diff(np.column_stack([z, corners, 0 * z]))
    middle, target = stretches.mean(axis=0), quantiles - least * z
    slopes = nnls(stretches - middle, target - target.mean())[0]
    return target.mean() - middle @ slopes, slopes[0] + least, np.diff(slopes)
