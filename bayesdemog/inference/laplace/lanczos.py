"""What is needed of a symmetric matrix S that is known only by its products with vectors.

S is a marginal precision in the coordinates of a conditional one. Its eigenvalues lie between 0 and
1, and most are near 1, so Lanczos's method needs few steps to find the small ones.
"""

from collections.abc import Callable

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]  # S times each row

CONVERGED = 0.1  # the residual of an eigenvector, as a share of its eigenvalue
LEAST = 1e-8  # eigenvalue that is believed


def _lanczos(times: Operator, starts: np.ndarray, steps: int) -> tuple[np.ndarray, ...]:
    """From each row of ``starts``: the Ritz values, their vectors as rows, and their residuals."""
    basis = np.zeros((len(starts), steps, starts.shape[1]))
    tridiagonal, new = np.zeros((len(starts), steps, steps)), starts
    for k in range(steps):
        # Once a start has nothing new to give, its further vectors are zero, with the value one.
        length = np.linalg.norm(new, axis=1, keepdims=True)
        alive = length > LEAST
        basis[:, k] = alive * new / np.maximum(length, LEAST)
        new = times(basis[:, k])
        tridiagonal[:, k, k] = np.where(alive[:, 0], (new * basis[:, k]).sum(axis=1), 1)
        tridiagonal[:, k, k - 1] += (k > 0) * (alive * length)[:, 0]
        for _ in range(2):
            new = new - ((basis @ new[..., None]).swapaxes(1, 2) @ basis)[:, 0]
    values, axes = np.linalg.eigh(tridiagonal)
    residuals = np.abs(axes[:, -1]) * np.linalg.norm(new, axis=1, keepdims=True)
    return values.clip(LEAST, 1), axes.swapaxes(1, 2) @ basis, residuals


def smallest_eigenpairs(
    times: Operator, size: int, steps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The rising eigenvalues that so many steps can find, and their eigenvectors as rows."""
    if size <= steps:
        matrix = times(np.eye(size))
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return values.clip(LEAST, 1), vectors.T
    (values,), (vectors,), (residuals,) = _lanczos(times, rng.standard_normal((1, size)), steps)
    found = (residuals < CONVERGED * values) & (values < 1)
    return values[found], vectors[found]


def excess_draws(times: Operator, normals: np.ndarray, steps: int) -> np.ndarray:
    """(S⁻¹ − I)^½ times each row. For standard normals, they are what S⁻¹ adds to I."""
    values, vectors, _ = _lanczos(times, normals, steps)
    weights = (vectors @ normals[..., None])[..., 0] * np.sqrt(1 / values - 1)
    return (weights[:, None] @ vectors)[:, 0]
