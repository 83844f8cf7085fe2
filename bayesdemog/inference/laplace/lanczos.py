"""What is needed of a symmetric matrix S that is known only by its products with vectors.

S is a marginal precision in the coordinates of a conditional one. Its eigenvalues lie between 0 and
1, and most are near 1, so Lanczos's method needs few steps to find the small ones.
"""

from collections.abc import Callable, Iterator

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]  # S times each row

CONVERGED = 0.1  # the residual of an eigenvector, as a share of its eigenvalue
LEAST = 1e-8  # eigenvalue that is believed
# The search goes on, for so many rounds at most, while an eigenvalue below this has not converged.
NEEDED, MOST_ROUNDS = 0.02, 6


def _lanczos(
    times: Operator, starts: np.ndarray, steps: int, rounds: int = 1
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """From each row of ``starts``: the Ritz values, their vectors as rows, and their residuals.

    They are given after each round of ``steps``.
    """
    most = min(steps * rounds, max(steps, starts.shape[1]))
    basis = np.zeros((len(starts), most, starts.shape[1]))
    tridiagonal, new = np.zeros((len(starts), most, most)), starts
    for k in range(most):
        # Once a start has nothing new to give, its further vectors are zero, with the value one.
        length = np.linalg.norm(new, axis=1, keepdims=True)
        alive = length > LEAST
        basis[:, k] = alive * new / np.maximum(length, LEAST)
        new = times(basis[:, k])
        tridiagonal[:, k, k] = np.where(alive[:, 0], (new * basis[:, k]).sum(axis=1), 1)
        tridiagonal[:, k, k - 1] += (k > 0) * (alive * length)[:, 0]
        known = basis[:, : k + 1]
        for _ in range(2):
            new = new - ((known @ new[..., None]).swapaxes(1, 2) @ known)[:, 0]
        if (k + 1) % steps == 0 or k + 1 == most:
            values, axes = np.linalg.eigh(tridiagonal[:, : k + 1, : k + 1])
            residuals = np.abs(axes[:, -1]) * np.linalg.norm(new, axis=1, keepdims=True)
            yield values.clip(LEAST, 1), axes.swapaxes(1, 2) @ known, residuals


def smallest_eigenpairs(
    times: Operator, size: int, steps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The rising eigenvalues that some rounds of so many steps find, and their vectors as rows.

    The smallest converge last where many others are small too, and they matter most.
    """
    if size <= steps:
        matrix = times(np.eye(size))
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return values.clip(LEAST, 1), vectors.T
    rounds = _lanczos(times, rng.standard_normal((1, size)), steps, MOST_ROUNDS)
    for values, vectors, residuals in rounds:  # noqa: B007
        converged = residuals < CONVERGED * values
        if converged[values < NEEDED].all():
            break
    found = (converged | (values < NEEDED)) & (values < 1)
    return values[found], vectors[found]


def excess_draws(times: Operator, normals: np.ndarray, steps: int) -> np.ndarray:
    """(S⁻¹ − I)^½ times each row. For standard normals, they are what S⁻¹ adds to I."""
    values, vectors, _ = next(_lanczos(times, normals, steps))
    weights = (vectors @ normals[..., None])[..., 0] * np.sqrt(1 / values - 1)
    return (weights[:, None] @ vectors)[:, 0]
