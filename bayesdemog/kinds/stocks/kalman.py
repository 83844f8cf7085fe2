"""The Kalman (1960) filter for the same people counted with error, and its adjoint.

The state is a cohort's true stock, a row vector with mean μ and covariance Σ. Over a leg with the
matrix A, people move independently, so the prediction is

    μ⁻ = μ·A,        Σ⁻ = Aᵀ·(Σ − diag(μ))·A + diag(μ·A),

summed over the legs that reach a node. Births add twice the integral of their number, carried to
the end of the leg, which the trapezoid rule gives. A count y has the diagonal error covariance R:

    S = Σ⁻ + R,      z = S⁻¹·(y − μ⁻),      log p = −½·(log det 2πS + z·(y − μ⁻)),
    μ = y − R·z,     Σ = R − R·S⁻¹·R.

A cohort's first stock has a flat prior, and so μ = y and Σ = R. If totals are given, the prediction
is scaled to the count's total, and has so much variance along y that only the shares matter.

A name that ends in ``_bar`` is an adjoint: the derivative of the log-likelihood in that array.
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.exponential import add_product


@jit(error_model="numpy")
def _invert(a: np.ndarray) -> float:
    """Invert a positive definite matrix in place (Gauss-Jordan). Return log det, or NaN."""
    size, log_det = len(a), 0.0
    for k in range(size):
        pivot, a[k, k] = a[k, k], 1.0
        log_det += math.log(pivot) if pivot > 0.0 else np.nan
        for j in range(size):
            a[k, j] /= pivot
        for i in range(size):
            if i != k:
                factor, a[i, k] = a[i, k], 0.0
                for j in range(size):
                    a[i, j] -= factor * a[k, j]
    return log_det


@jit(error_model="numpy")
def filter_stocks(
    a: np.ndarray,
    births: np.ndarray,
    legs: np.ndarray,
    parent: np.ndarray,
    y: np.ndarray,
    error: np.ndarray,
    churn: np.ndarray,
    loose: np.ndarray,
    used: np.ndarray,
    terms: np.ndarray,
    a_bar: np.ndarray,
    births_bar: np.ndarray,
) -> None:
    """Fill ``terms``, over (2, node), with each log-likelihood and deviance, and fill the adjoints.

    ``a`` is over (leg, state, state), and ``births`` over (leg, state) is for each person. The
    other arrays are those of ``kernel.StocksData``, where ``y`` is ``counts``. The adjoints are of
    the sum over the nodes, weighted by ``used``.
    """
    nodes, size = y.shape
    # For each node: μ and Σ, then μ⁻ and Σ⁻, then S⁻¹, z and the factor on a given total.
    mean, covariance = y.copy(), np.zeros((nodes, size, size))
    predicted, spread = np.zeros((nodes, size)), np.zeros((nodes, size, size))
    inverse, z, scale = np.zeros((nodes, size, size)), np.zeros((nodes, size)), np.ones(nodes)
    inner, carried = np.zeros((len(a), size, size)), np.zeros((len(a), size, size))
    for node in range(nodes):
        for i in range(size):
            covariance[node, i, i] = error[node, i]
        if legs[node] == legs[node + 1]:
            continue
        for leg in range(legs[node], legs[node + 1]):
            old = parent[leg]
            for i in range(size):
                people = max(mean[old, i], 0.0)
                for j in range(size):
                    inner[leg, i, j] = covariance[old, i, j]
                    predicted[node, j] += mean[old, i] * a[leg, i, j]
                    spread[node, j, j] += people * a[leg, i, j] * (1 + births[leg, j])
                inner[leg, i, i] += people * (births[leg, i] - 1)
            add_product(1.0, inner[leg], a[leg], carried[leg])
            add_product(1.0, a[leg, :size, :size].T, carried[leg], spread[node])
        if loose[node] > 0.0:
            scale[node] = y[node].sum() / predicted[node].sum()
        for i in range(size):
            for j in range(size):
                inverse[node, i, j] = scale[node] ** 2 * spread[node, i, j]
                inverse[node, i, j] += loose[node] * y[node, i] * y[node, j]
            inverse[node, i, i] += error[node, i] + churn[node] * y[node, i]
        log_det = _invert(inverse[node])
        for i in range(size):
            for j in range(size):
                z[node, i] += inverse[node, i, j] * (y[node, j] - scale[node] * predicted[node, j])
                covariance[node, i, j] -= error[node, i] * inverse[node, i, j] * error[node, j]
            terms[1, node] += z[node, i] * (y[node, i] - scale[node] * predicted[node, i])
            mean[node, i] -= error[node, i] * z[node, i]
        terms[0, node] = -(log_det + terms[1, node] + size * math.log(2 * math.pi)) / 2

    # The same steps in reverse. ``bar`` is the adjoint of S, and then of Σ⁻.
    mean_bar, covariance_bar = np.zeros((nodes, size)), np.zeros((nodes, size, size))
    pull, predicted_bar = np.zeros(size), np.zeros(size)
    bar, work = np.zeros((size, size)), np.zeros((size, size))
    for node in range(nodes - 1, -1, -1):
        if legs[node] == legs[node + 1]:
            continue
        pull.fill(0.0)
        for i in range(size):
            for j in range(size):
                pull[i] -= inverse[node, i, j] * error[node, j] * mean_bar[node, j]
                bar[i, j] = error[node, i] * covariance_bar[node, i, j] * error[node, j]
        work.fill(0.0)
        add_product(1.0, bar, inverse[node], work)
        for i in range(size):
            for j in range(size):
                cross = pull[i] * z[node, j] + z[node, i] * pull[j]
                bar[i, j] = (
                    used[node] * (z[node, i] * z[node, j] - inverse[node, i, j]) - cross
                ) / 2
        add_product(1.0, inverse[node], work, bar)
        scale_bar = 0.0
        for i in range(size):
            scale_bar += (used[node] * z[node, i] - pull[i]) * predicted[node, i]
            for j in range(size):
                scale_bar += 2 * scale[node] * bar[i, j] * spread[node, i, j]
                bar[i, j] *= scale[node] ** 2
        shift = scale_bar / predicted[node].sum() if loose[node] > 0.0 else 0.0
        for i in range(size):
            predicted_bar[i] = (used[node] * z[node, i] - pull[i] - shift) * scale[node]

        for leg in range(legs[node], legs[node + 1]):
            old = parent[leg]
            add_product(2.0, carried[leg], bar, a_bar[leg, :size, :size])
            work.fill(0.0)
            add_product(1.0, a[leg, :size, :size], bar, work)
            add_product(1.0, work, a[leg, :size, :size].T, covariance_bar[old])
            for i in range(size):
                people = max(mean[old, i], 0.0)
                people_bar = covariance_bar[old, i, i] * (births[leg, i] - 1)
                births_bar[leg, i] += covariance_bar[old, i, i] * people
                for j in range(size):
                    diagonal = bar[j, j] * (1 + births[leg, j])
                    a_bar[leg, i, j] += mean[old, i] * predicted_bar[j] + people * diagonal
                    births_bar[leg, j] += bar[j, j] * people * a[leg, i, j]
                    mean_bar[old, i] += a[leg, i, j] * predicted_bar[j]
                    people_bar += a[leg, i, j] * diagonal
                mean_bar[old, i] += people_bar if people > 0.0 else 0.0
