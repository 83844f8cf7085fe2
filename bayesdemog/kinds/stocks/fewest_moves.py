"""The fewest moves that explain a change in the stocks, by non-negative least squares.

With E the states' gains from each flow, the moves x ≥ 0 minimise ‖change − E·x‖² + Σ x²/ease. There
can be thousands of flows among a hundred states, so Newton's method is put to the dual problem,
whose unknown λ is each state's residual. It minimises

    ½‖λ‖² − change·λ + ½ Σ ease·max(0, Eᵀλ)²,        and then x = ease·max(0, Eᵀλ).
"""

import numpy as np

MOST_STEPS, MOST_HALVINGS = 200, 60


def fewest_moves(
    change: np.ndarray, origin: np.ndarray, destination: np.ndarray, ease: np.ndarray
) -> np.ndarray:
    """x for each flow. The number after the last state's stands for the outside, at either end.

    >>> change, ends = np.array([-30.0, 20.0]), np.array([[0, 1, 1], [1, 0, 2]])
    >>> fewest_moves(change, *ends, np.full(3, 1e6)).round()
    array([30.,  0., 10.])
    """
    size = len(change) + 1
    pair = origin * size + destination

    def objective(residual: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value, and Eᵀλ."""
        padded = np.append(residual, 0.0)
        pull = padded[destination] - padded[origin]
        return (residual / 2 - change) @ residual + ease @ pull.clip(0) ** 2 / 2, pull

    residual = np.zeros(size - 1)
    value, pull = objective(residual)
    for _ in range(MOST_STEPS):
        # The objective is quadratic while the same flows are in use, with a graph's Laplacian.
        used = pull >= 0
        links = np.bincount(pair, ease * used, size**2).reshape(size, size)
        links = links + links.T
        curvature = (np.diag(links.sum(axis=1) + 1) - links)[:-1, :-1]
        step = np.linalg.solve(curvature, change) - residual
        for halvings in range(MOST_HALVINGS):
            trial = residual + step / 2**halvings
            lower, trial_pull = objective(trial)
            if lower < value:
                break
        else:
            break
        residual, value, pull = trial, lower, trial_pull
        if halvings == 0 and ((pull >= 0) == used).all():
            break
    return ease * pull.clip(0)
