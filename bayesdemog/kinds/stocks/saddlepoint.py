"""The probability of a closing stock, by the saddlepoint approximation (Daniels 1954).

The stock m is a sum of multinomials: the n[i] people who open in state i are shared out by the
row P[i]. Tilt each column of P by exp(θ[j]) until the mean is m. Then exactly, with the cumulant
generating function K(θ) = Σ_i n[i]·log Σ_j P[i,j]·exp(θ[j]),

    log p(m) = K(θ) − θ·m + log p_θ(m).

The last term is the chance of hitting the mean, which is taken as normal in the free coordinates:

    log p_θ(m) ≈ −½ Σ_j log(2π·v[j] + exp(−2π·v[j])),

where v[j] is the variance of count j given the free counts before it. The exponential gives
probability one to a count that cannot vary. Large counts give the normal form, and zeros and small
counts stay right. A name that ends in ``_bar`` is an adjoint: the derivative in that array.
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit

TAU = 2 * math.pi
MOST_STEPS = 300
# Newton's step on a log-sum-exp always goes downhill if its range is below 1.79.
LONGEST_STEP = 1.5


@jit(error_model="numpy")
def _tilt(
    n: np.ndarray, p: np.ndarray, theta: np.ndarray, tilted: np.ndarray, links: np.ndarray
) -> float:
    """Fill the tilted rows, and the negated off-diagonal covariances. Return K(θ)."""
    size, total, factor = len(theta), 0.0, np.exp(theta)
    links.fill(0.0)
    for i in range(len(n)):
        if n[i] > 0.0:
            norm = 0.0
            for j in range(size):
                norm += p[i, j] * factor[j]
            total += n[i] * math.log(norm)
            for j in range(size):
                tilted[i, j] = p[i, j] * factor[j] / norm
            for j in range(size):
                for k in range(size):
                    links[j, k] += n[i] * tilted[i, j] * tilted[i, k]
    return total


@jit(error_model="numpy")
def _eliminate(links: np.ndarray, free: np.ndarray, variance: np.ndarray) -> None:
    """Condition on each free count in turn. Its row of ``links`` becomes its regression.

    This is an LDLᵀ factorisation, with D in ``variance``. The covariance's rows sum to zero, so
    each pivot is a sum of links and nothing is subtracted (Grassmann, Taksar and Heyman 1985).
    """
    size = len(free)
    for j in range(size):
        if free[j]:
            variance[j], links[j, j] = 1e-100, 0.0
            for k in range(size):
                if free[k] and k < j:
                    links[j, k] = 0.0
                variance[j] += links[j, k]
            for k in range(size):
                links[j, k] /= variance[j]
            for k in range(j + 1, size):
                for m in range(size):
                    links[k, m] += links[j, k] * links[j, m] * variance[j]


@jit(error_model="numpy")
def _solve(links: np.ndarray, free: np.ndarray, variance: np.ndarray, x: np.ndarray) -> float:
    """Replace x by the inverse covariance times x. Return their inner product."""
    size, inner = len(x), 0.0
    for j in range(size):
        if free[j]:
            inner += x[j] ** 2 / variance[j]
            for k in range(j + 1, size):
                x[k] += links[j, k] * x[j]
    for j in range(size - 1, -1, -1):
        x[j] = x[j] / variance[j] if free[j] else 0.0
        for k in range(j + 1, size if free[j] else 0):
            x[j] += links[j, k] * x[k]
    return inner


@jit(error_model="numpy")
def log_closing(
    n: np.ndarray, p: np.ndarray, m: np.ndarray, free: np.ndarray, p_bar: np.ndarray
) -> tuple[float, float]:
    """log p(m), and the deviance 2·(θ·m − K(θ)). Fills ``p_bar`` with the derivative in p.

    ``n`` is over rows, ``p`` over (row, state), and ``m`` and ``free`` over states. ``p`` must be
    zero for every passage that m rules out. In each set of columns that the rows connect, all but
    one are ``free``. θ is found by Newton's method.
    """
    size = len(m)
    theta, step, variance = np.zeros(size), np.zeros(size), np.zeros(size)
    tilted, links = np.zeros(p.shape), np.zeros((size, size))
    value, settled = 0.0, False
    for attempt in range(MOST_STEPS + 1):
        value = _tilt(n, p, theta, tilted, links)
        if not math.isfinite(value) or attempt == MOST_STEPS:
            return -np.inf, np.inf
        _eliminate(links, free, variance)
        if settled:
            break
        for j in range(size):
            step[j] = m[j]
            for i in range(len(n)):
                step[j] -= n[i] * tilted[i, j]
        settled = _solve(links, free, variance, step) < 1e-9
        reach = step.max() - step.min()
        for j in range(size):
            theta[j] += step[j] * (LONGEST_STEP / reach if reach > LONGEST_STEP else 1.0)
    for j in range(size):
        value -= theta[j] * m[j]
    deviance = -2 * value

    # Each conditional variance is uᵀ·covariance·u, which gives the derivative in the covariance.
    pull, u = np.zeros((size, size)), np.zeros(size)
    for k in range(size):
        if free[k]:
            fading = math.exp(-TAU * variance[k])
            value -= math.log(TAU * variance[k] + fading) / 2
            slope = -TAU * (1 - fading) / (TAU * variance[k] + fading) / 2
            u.fill(0.0)
            u[k] = 1.0
            for j in range(k - 1, -1, -1):
                for c in range(j + 1, k + 1 if free[j] else 0):
                    u[j] += links[j, c] * u[c]
            for j in range(k + 1):
                for c in range(k + 1):
                    pull[j, c] += slope * u[j] * u[c]
    step.fill(0.0)
    for i in range(len(n)):
        mean = 0.0
        for j in range(size):
            u[j] = pull[j, j]
            for c in range(size):
                u[j] -= 2 * pull[j, c] * tilted[i, c]
            mean += tilted[i, j] * u[j]
        for j in range(size):
            p_bar[i, j] = u[j] - mean
            step[j] += n[i] * tilted[i, j] * p_bar[i, j]
    # θ moves with p.
    _solve(links, free, variance, step)
    for i in range(len(n)):
        mean = 0.0
        for j in range(size):
            mean += tilted[i, j] * step[j]
        for j in range(size):
            in_log = n[i] * tilted[i, j] * (1 + p_bar[i, j] - step[j] + mean)
            p_bar[i, j] = in_log / p[i, j] if p[i, j] > 0.0 else 0.0
    return value, deviance
