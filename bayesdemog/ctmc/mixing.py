"""Multipliers that people keep for life: each as a few classes, with shares, whose mean is one."""

import math

import numpy as np

from bayesdemog._kernels.jit import jit

MOST_LOG = 30.0  # of any odds or ratio, which stops overflow


@jit(error_model="numpy")
def gamma_points(log_sd: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the rising points of Gauss quadrature for a gamma with a mean of one.

    They have its first 2·count − 1 moments. The points are the eigenvalues of the Jacobi matrix of
    the Laguerre polynomials, and the weights come from its eigenvectors (Golub and Welsch 1969).

    >>> weights, points = gamma_points(np.log(0.5), 3)
    >>> [round(float(weights @ points**k), 6) for k in range(4)]
    [1.0, 1.0, 1.25, 1.875]
    """
    # A comparison that fails also catches NaN, on which the solver would raise an error.
    variance = math.exp(2 * log_sd) if log_sd < MOST_LOG / 4 else math.exp(MOST_LOG / 2)
    jacobi = np.zeros((count, count))
    for k in range(count):
        jacobi[k, k] = 1 + 2 * k * variance
        if k:
            jacobi[k, k - 1] = jacobi[k - 1, k] = math.sqrt(k * variance * (1 + (k - 1) * variance))
    values, vectors = np.linalg.eigh(jacobi)
    weights, points = np.empty(count), np.empty(count)
    for k in range(count):
        weights[k], points[k] = vectors[0, k] ** 2, max(values[k], 0.0)
    return weights, points


@jit(error_model="numpy")
def ordered_classes(scores: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The classes' shares, and their multipliers over (class, copy).

    ``scores`` has runs of ``count`` − 1 numbers, each of which sets a class against the one before.
    The first run has the log odds of the shares. The next has log(log(ratio)) for the first copy,
    whose multipliers therefore rise, so that the classes cannot swap names. Any other copy has
    log(ratio). An infinite score makes the class before it one of stayers.
    """
    steps = count - 1
    table = np.ones((len(scores) // steps, count))
    for run in range(len(table)):
        for k in range(steps):
            score = scores[run * steps + k]
            log_ratio = math.exp(min(score, MOST_LOG)) if run == 1 else score
            table[run, k + 1] = table[run, k] * math.exp(max(min(log_ratio, MOST_LOG), -MOST_LOG))
            if score == np.inf:
                table[run, k], table[run, k + 1] = 0.0, 1.0
    shares, multipliers = table[0] / table[0].sum(), np.empty((count, len(table) - 1))
    for copy in range(len(table) - 1):
        mean = 0.0
        for k in range(count):
            mean += shares[k] * table[copy + 1, k]
        for k in range(count):
            multipliers[k, copy] = table[copy + 1, k] / mean
    return shares, multipliers
