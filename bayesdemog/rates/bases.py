"""Bases in which a smooth or a walk has independent standard normal coefficients.

A curve's values are f = σ·B·z with z ~ Normal(0, I), so its prior covariance is σ²·B·Bᵀ. Each basis
B is over (position, coefficient). The prior of a spline or of an undamped walk is intrinsic: it
says nothing of the curve's mean, nor for second differences of its slope (Rue and Held, 2005,
chapter 3). Those parts are projected out of B, and ``identify`` gives them priors of their own.
"""

import numpy as np
import scipy
from scipy import sparse

from bayesdemog.rates.autoregression import cosines
from bayesdemog.rates.terms import AR, Learnt, Process, Smooth, Term, Walk

DEFAULT_SIZE = 30  # the most coefficients that a spline has, unless it is given a size
PROFILE_SIZE = 15  # the same over a `smooth` column, and in each direction of a surface
# The levels between a surface's knots along time. One that follows each year forecasts wildly.
KNOT_GAP = 5


def has_free_slope(term: Term) -> bool:
    """Whether the term's prior leaves a straight line unpenalised."""
    return isinstance(term, Walk | Smooth) and term.order == 2 and term.damping is None


def line(positions: np.ndarray) -> np.ndarray:
    """The basis of a slope: one column, with mean zero and mean square one."""
    return ((positions - positions.mean()) / positions.std())[:, None]


def curve(term: Term, positions: np.ndarray) -> np.ndarray:
    """B such that B·Bᵀ is the prior covariance, once the mean and any free slope are removed.

    Its columns are orthogonal. A spline's is scaled to a mean variance of one over the positions,
    so that σ is the curve's typical distance from a straight line. A walk's σ is the sd of one
    step. An autoregression's covariance is learnt, and its basis is only orthonormal.
    """
    if isinstance(term, AR):
        return cosines(len(positions))
    return _scaled(term, _orthogonal(*_centred(term, positions)))


def _orthogonal(basis: np.ndarray, size: float) -> np.ndarray:
    """Orthogonal columns with the same covariance, less any that are rounding beside ``size``."""
    vectors, values, _ = np.linalg.svd(basis, full_matrices=False)
    return (vectors * values)[:, values > 1e-10 * size]


def steady_steps(positions: np.ndarray) -> np.ndarray:
    """The basis of a drift: one column, with mean zero, that rises by one in each step."""
    return ((positions - positions.mean()) / np.median(np.diff(positions)))[:, None]


def bridge(basis: np.ndarray, line: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Split a curve B·z into s·line, and a bridge that is independent of the slope s.

    This gives the bridge's basis, the weights that take a path to its s, and the variance of s.
    If line = B·w, then s = wᵀz/‖w‖², which is the slope by generalised least squares. For an
    undamped walk that is its mean step, and the rest is a Brownian bridge.
    """
    inverse = np.linalg.pinv(basis)
    weights = inverse @ line[:, 0]
    variance = float(1 / (weights @ weights))
    rest = _orthogonal(basis - line * weights * variance, np.abs(basis).max())
    return rest, variance * weights @ inverse, variance


def profile(term: Term, positions: np.ndarray) -> np.ndarray:
    """The basis of a smooth curve over a term's ``smooth`` column, with orthogonal columns.

    It is a P-spline whose coefficients have independent first differences, or for a surface second
    ones. Its mean and any free slope are removed, and its mean variance is one.
    """
    splines = profile_splines(term, positions)
    if isinstance(term, Smooth):
        return curve(Smooth(str(term.smooth), size=splines.shape[1]), positions)
    basis = splines @ np.tri(splines.shape[1])[:, 1:]
    basis = _orthogonal(basis - basis.mean(axis=0), 1.0)
    return basis / np.sqrt((basis**2).sum(axis=1).mean())


def profile_splines(term: Term, positions: np.ndarray) -> sparse.csr_array:
    """The B-splines that span a :func:`profile`, and the constant."""
    return _b_splines(positions, _spline_size(term, term.smooth, len(positions)))


def _spline_size(term: Term, column: str | None, levels: int) -> int:
    assert isinstance(term, Process | Smooth)
    stated = term._sizes.get(str(column)) if isinstance(term, Smooth) else term.size
    if term.smooth and column == term.along:
        levels = 3 + levels // KNOT_GAP
    return stated or max(4, min(levels, PROFILE_SIZE if term.smooth else DEFAULT_SIZE))


def curve_by_step(term: Term, positions: np.ndarray) -> np.ndarray:
    """A basis with the covariance of :func:`curve`, and a column for each independent step.

    A spline's steps are the second differences of its coefficients. A damped walk's first column
    is its starting level or slope, which an undamped walk leaves free.
    """
    basis = _scaled(term, _centred(term, positions)[0])
    return basis[:, 1:] if isinstance(term, Walk) and term.damping is None else basis


def _centred(term: Term, positions: np.ndarray) -> tuple[np.ndarray, float]:
    """The curve's response to each step, less its mean and any free slope; and its first size."""
    if isinstance(term, Smooth):
        basis = _spline(positions, _spline_size(term, term.along, len(positions)))
    else:
        assert isinstance(term, Learnt)
        basis = walk(positions, term.order, term.damping or 1.0)
    size = np.abs(basis).max()
    basis = basis - basis.mean(axis=0)
    if has_free_slope(term):
        slope = line(positions)
        basis = basis - slope @ (slope.T @ basis) / len(positions)
    return basis, size


def _scaled(term: Term, basis: np.ndarray) -> np.ndarray:
    """The basis, with a mean variance of one if it is a spline's."""
    if isinstance(term, Smooth) and basis.size:
        basis /= np.sqrt((basis**2).sum(axis=1).mean())
    return basis


def _spline(positions: np.ndarray, size: int) -> np.ndarray:
    """Evenly spaced cubic B-splines whose coefficients have independent second differences.

    This is the P-spline of Eilers and Marx (1996), in the Bayesian form of Lang and Brezger (2004).
    Summing z twice gives the coefficients.
    """
    return _b_splines(positions, size) @ np.tri(size).cumsum(axis=0)[:, 2:]


def _b_splines(positions: np.ndarray, size: int) -> sparse.csr_array:
    scaled = (positions - positions[0]) / (positions[-1] - positions[0]) * (size - 3)
    return scipy.interpolate.BSpline.design_matrix(
        scaled, np.arange(-3.0, size + 1), 3, extrapolate=True
    )


def step_variance(steps: np.ndarray, damping: float) -> np.ndarray:
    """The variance that a walk gains in s steps: s, or (1 − φ²ˢ)/(1 − φ²) with damping φ."""
    return steps if damping == 1 else (1 - damping ** (2 * steps)) / (1 - damping**2)


def walk(positions: np.ndarray, order: int, damping: float) -> np.ndarray:
    """The basis of a random walk at unevenly spaced positions. One step is their median gap.

    Over s steps, x′ = φˢ·x + ε, where φ is the damping and ε has the :func:`step_variance`. With
    damping this is a stationary AR(1) process. At order 1, x is the level. At order 2 it is the
    slope in the middle of each gap, and the level is its integral.
    """
    gaps = np.diff(positions) / np.median(np.diff(positions))
    places = np.append(0, gaps.cumsum()) if order == 1 else gaps.cumsum() - gaps / 2
    first = 0.0 if damping == 1 else 1 / (1 - damping**2)
    variances = np.append(first, step_variance(np.diff(places), damping))
    basis = np.tril(damping ** np.abs(places[:, None] - places)) * np.sqrt(variances)
    if order == 1:
        return basis
    return np.vstack([np.zeros(len(gaps)), (gaps[:, None] * basis).cumsum(axis=0)])
