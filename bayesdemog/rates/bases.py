"""Bases in which a smooth or a walk has independent standard normal coefficients."""

from typing import Any

import numpy as np
import scipy

from bayesdemog.rates.terms import Smooth, Term, Walk

DEFAULT_SIZE = 30


class Reflection:
    """An orthonormal basis for the vectors that sum to zero, applied with no matrix.

    I − u·uᵀ swaps the last axis with the constant vector, so its other columns are such a basis.
    """

    def __init__(self, size: int) -> None:
        normal = np.eye(1, size, size - 1)[0] - size**-0.5
        self.u = normal * np.sqrt(2 / (normal @ normal))

    def apply(self, values: Any, power: int = 1, transpose: bool = False, xp: Any = np) -> Any:
        """Multiply the last axis by the basis, or by the squares of its entries."""
        u = self.u**power
        diagonal, sign = (np.ones_like(u), -1) if power == 1 else (1 - 2 * u, 1)
        if not transpose:
            values = xp.concatenate([values, xp.zeros_like(values[..., :1])], axis=-1)
        found = diagonal * values + sign * u * (values * u).sum(axis=-1, keepdims=True)
        return found[..., :-1] if transpose else found


def has_free_slope(term: Term) -> bool:
    """Whether the term's prior leaves a straight line unpenalised."""
    if isinstance(term, Walk):
        return term.order == 2 and term.damping is None
    return isinstance(term, Smooth)


def line(positions: np.ndarray) -> np.ndarray:
    return ((positions - positions.mean()) / positions.std())[:, None]


def curve(term: Term, positions: np.ndarray) -> np.ndarray:
    """B such that B·Bᵀ is the prior covariance, once the mean and any free slope are removed."""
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
    vectors, values, _ = np.linalg.svd(basis, full_matrices=False)
    basis = (vectors * values)[:, values > 1e-10 * size]
    if isinstance(term, Smooth) and basis.size:
        basis /= np.sqrt((basis**2).sum(axis=1).mean())
    return basis


def _spline(positions: np.ndarray, size: int) -> np.ndarray:
    """Evenly spaced cubic B-splines whose coefficients have independent second differences."""
    scaled = (positions - positions[0]) / (positions[-1] - positions[0]) * (size - 3)
    splines = scipy.interpolate.BSpline.design_matrix(
        scaled, np.arange(-3.0, size + 1), 3, extrapolate=True
    )
    return splines @ np.tri(size).cumsum(axis=0)[:, 2:]


def _walk(positions: np.ndarray, order: int, damping: float) -> np.ndarray:
    """One step is the median gap between levels. A damped walk starts in its steady state."""
    gaps = np.diff(positions) / np.median(np.diff(positions))
    places = np.append(0, gaps.cumsum()) if order == 1 else gaps.cumsum() - gaps / 2
    steps = np.diff(places)
    if damping == 1:
        variances = np.append(0.0, steps)
    else:
        variances = np.append(1.0, 1 - damping ** (2 * steps)) / (1 - damping**2)
    basis = np.tril(damping ** np.abs(places[:, None] - places)) * np.sqrt(variances)
    if order == 1:
        return basis
    return np.vstack([np.zeros(len(gaps)), (gaps[:, None] * basis).cumsum(axis=0)])
