"""Bases in which a smooth or a walk has independent standard normal coefficients.

A curve's values are f = σ·B·z with z ~ Normal(0, I), so its prior covariance is σ²·B·Bᵀ. Each basis
B is over (position, coefficient). The prior of a spline or of an undamped walk is intrinsic: it
says nothing of the curve's mean, nor for second differences of its slope (Rue and Held, 2005,
chapter 3). Those parts are projected out of B, and ``identify`` gives them priors of their own.
"""

import numpy as np
import scipy

from bayesdemog.rates.terms import Smooth, Term, Walk

DEFAULT_SIZE = 30  # the most coefficients that a spline has, unless it is given a size


def has_free_slope(term: Term) -> bool:
    """Whether the term's prior leaves a straight line unpenalised."""
    if isinstance(term, Walk):
        return term.order == 2 and term.damping is None
    return isinstance(term, Smooth)


def line(positions: np.ndarray) -> np.ndarray:
    """The basis of a slope: one column, with mean zero and mean square one."""
    return ((positions - positions.mean()) / positions.std())[:, None]


def curve(term: Term, positions: np.ndarray) -> np.ndarray:
    """B such that B·Bᵀ is the prior covariance, once the mean and any free slope are removed.

    Its columns are orthogonal. A spline's is scaled to a mean variance of one over the positions,
    so that σ is the curve's typical distance from a straight line. A walk's σ is the sd of one
    step.
    """
    basis, size = _centred(term, positions)
    vectors, values, _ = np.linalg.svd(basis, full_matrices=False)
    return _scaled(term, (vectors * values)[:, values > 1e-10 * size])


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
        basis = _spline(positions, term.size or max(4, min(len(positions), DEFAULT_SIZE)))
    else:
        assert isinstance(term, Walk)
        basis = _walk(positions, term.order, term.damping or 1.0)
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
    scaled = (positions - positions[0]) / (positions[-1] - positions[0]) * (size - 3)
    splines = scipy.interpolate.BSpline.design_matrix(
        scaled, np.arange(-3.0, size + 1), 3, extrapolate=True
    )
    return splines @ np.tri(size).cumsum(axis=0)[:, 2:]


def step_variance(steps: np.ndarray, damping: float) -> np.ndarray:
    """The variance that a walk gains in s steps: s, or (1 − φ²ˢ)/(1 − φ²) with damping φ."""
    return steps if damping == 1 else (1 - damping ** (2 * steps)) / (1 - damping**2)


def _walk(positions: np.ndarray, order: int, damping: float) -> np.ndarray:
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
