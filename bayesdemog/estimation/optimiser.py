"""Maximising a function that has a gradient, with some variables bounded below by zero.

L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995) gets near a maximum. An active-set Newton method with a
line search (Nocedal and Wright, 2006) then finishes, and its Hessian tells a maximum from a saddle
or a ridge. The active set is the variables that are held at their bound; the rest are *free*.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

# Gives the value and the gradient. The variables should have standard errors of the order of one.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

FLAT = 1e-8  # the least curvature that counts
SADDLE = 1e-4  # upward curvature below this is taken for rounding
LONGEST_STEP = 30.0  # of Newton's method, along any eigenvector


class Optimum(NamedTuple):
    """Where :func:`maximize` stopped, and the curvature there."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    free: np.ndarray  # a mask of the variables that are not in the active set
    curvatures: np.ndarray  # the eigenvalues of minus their Hessian, rising
    axes: np.ndarray  # and its eigenvectors
    converged: bool

    def root(self) -> np.ndarray:
        """B such that B·Bᵀ is the inverse of minus the Hessian, over (variable, eigenvector).

        Along a flat axis it is vast. For a variable in the active set it is zero.
        """
        root = np.zeros((len(self.point), len(self.curvatures)))
        root[self.free] = self.axes / np.sqrt(np.maximum(np.abs(self.curvatures), FLAT))
        return root


def _negative_hessian(
    f: Objective, x: np.ndarray, free: np.ndarray, bounded: np.ndarray
) -> np.ndarray:
    """Minus the Hessian of the free variables, by central differences of the gradient.

    Next to a bound, the difference is one-sided.
    """
    rows = []
    for k in np.flatnonzero(free):
        step = np.zeros(len(x))
        step[k] = 1e-4 * max(x[k], 1e-2) if bounded[k] else 1e-3
        back = 0.0 if bounded[k] and x[k] <= step[k] else 1.0
        rows.append((f(x - back * step)[1] - f(x + step)[1])[free] / ((1 + back) * step[k]))
    matrix = np.nan_to_num(np.reshape(rows, (len(rows), len(rows))), posinf=0, neginf=0)
    return (matrix + matrix.T) / 2


def _line_search(
    f: Objective, x: np.ndarray, value: float, step: np.ndarray, floor: np.ndarray
) -> np.ndarray | None:
    """A point above ``value`` along a step that is projected onto the bounds, or None.

    The step is halved until it helps, or else doubled while it does.
    """
    for halvings in range(25):
        best = np.maximum(x + step / 2**halvings, floor)
        if (height := f(best)[0]) > value:
            break
    else:
        return None
    for doublings in range(1, 1 if halvings else 5):
        further = np.maximum(x + step * 2**doublings, floor)
        if not (higher := f(further)[0]) > height + 1e-9:
            break
        best, height = further, higher
    return best


def maximize_lbfgs(
    f: Objective,
    start: np.ndarray,
    bounded: np.ndarray | None = None,
    tolerance: float = 1e-9,
    flat: float = 1e-6,
    most_steps: int = 1000,
) -> np.ndarray:
    """A point near a maximum, by L-BFGS-B. The ``bounded`` variables stay at zero or above.

    It stops at a relative gain below ``tolerance``, or where no slope is above ``flat``.
    """
    origin = f(start)[0]

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = f(x)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return origin - value, -gradient
        # A finite wall lets the line search back away.
        return 10.0 + abs(origin), np.zeros(len(x))

    bounds = (
        None if bounded is None else [(0 if has_floor else None, None) for has_floor in bounded]
    )
    options = {"maxiter": most_steps, "maxcor": 30, "ftol": tolerance, "gtol": flat}
    return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


def maximize(f: Objective, start: np.ndarray, bounded: np.ndarray | None = None) -> Optimum:
    """Maximise, keeping the ``bounded`` variables at zero or above, and stepping off any saddle.

    With H minus the Hessian of the free variables and g their gradient, Newton's step is |H|⁻¹·g,
    where |H| has the absolute values of H's eigenvalues, so that the step always rises. One that
    would cross a bound is replaced by the best feasible step for the same quadratic, by
    non-negative least squares. The search has converged if the Newton decrement gᵀ·step is small,
    and no direction curves upwards.
    """
    x = maximize_lbfgs(f, start, bounded) if len(start) else start
    bounded = np.zeros(len(x), dtype=bool) if bounded is None else bounded
    floor, polished, settled = np.where(bounded, 0.0, -np.inf), False, False
    for turns_left in range(60, -1, -1):
        value, gradient = f(x)
        # Variables that have all but reached their bound join the active set.
        if (faded := bounded & (x > 0) & (x < 1e-6) & (gradient < 1e-7)).any():
            x = np.where(faded, 0.0, x)
            value, gradient = f(x)
        free = (x > floor) | (gradient > 1e-7)
        if not settled:
            curvatures, axes = np.linalg.eigh(_negative_hessian(f, x, free, bounded))
        sizes, slope = np.maximum(np.abs(curvatures), FLAT), axes.T @ gradient[free]
        sizes = np.maximum(sizes, np.abs(slope) / LONGEST_STEP)
        newton, room = axes @ (slope / sizes), np.where(bounded, x, 10 * LONGEST_STEP)[free]
        if (newton < -room).any():
            root = np.sqrt(sizes)[:, None] * axes.T
            newton = nnls(root, root @ (newton + room), maxiter=30 * len(room))[0] - room
        step = np.zeros(len(x))
        step[free] = newton
        decrement = gradient @ step
        higher = _line_search(f, x, value, step, floor) if decrement > 1e-10 else None
        saddle = bool(curvatures[:1].sum() < -SADDLE)
        for sign in (1, -1) if saddle else ():
            if higher is None:
                step[free] = sign * axes[:, 0]
                higher = _line_search(f, x, value + 1e-9, step, floor)
        if higher is None and decrement > 1e-10 and not polished:
            # Rounding hides so small a gain from the value, but not from the gradient.
            step[free], polished = axes @ (slope / sizes * (sizes > 1e-2)), True
            higher = np.maximum(x + step, floor)
            if not np.abs(f(higher)[1][free]).max() < np.abs(gradient[free]).max():
                higher = None
        if higher is None or not turns_left:
            break
        # A short step on a well-curved optimum leaves the curvature as it was.
        settled = not bounded.any() and curvatures[0] > 1e-3 and np.abs(higher - x).max() < 1e-2
        x = higher
    converged = bool(np.isfinite(value) and decrement < 1e-4 + 1e-13 * abs(value) and not saddle)
    return Optimum(x, float(value), gradient, free, curvatures, axes, converged)
