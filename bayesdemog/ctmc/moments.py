"""The joint moments of a cohort's flow counts N and person-years L, on plain arrays.

Let A have off-diagonal entries w and diagonal −q, and let ``ends`` weight the closing state.
The cohort's generating function is

    log Z = Σ opening[k]·log [exp(A)·ends]ₖ + Σ arriving[k]·log [∫exp(As)ds·ends]ₖ,

on a period of length one. Its derivatives in log w and −q are the cumulants of N and L. When A
is a generator and ``ends`` is all ones, they are those of the Markov process itself.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.exponential import poisson_weights

# exp(−speed) must not underflow.
FASTEST = 600.0
MOST_TERMS = 1500


class Cohort(NamedTuple):
    origin: np.ndarray  # of each move
    destination: np.ndarray
    opening: np.ndarray  # people in each state at the start
    arriving: np.ndarray  # people who enter each state from outside, at uniform times
    ends: np.ndarray


@jit
def _iterates(cohort: Cohort, jump: np.ndarray, stay: np.ndarray, speed: float) -> np.ndarray:
    """Rⁿ·ends for as many n as the series needs, or no rows if it does not settle."""
    size = len(stay)
    iterates, total = np.empty((int(3 * speed) + 32, size)), np.zeros(size)
    weight = math.exp(-speed)
    for i in range(size):
        iterates[0, i] = cohort.ends[i]
    for n in range(MOST_TERMS):
        settled = n > speed + 3
        for i in range(size):
            total[i] += weight * iterates[n, i]
            settled = settled and weight * iterates[n, i] * n * n <= 1e-16 * total[i]
        if settled and weight * n * n < 1e-16:
            return iterates[: n + 1]
        if n + 1 == len(iterates):
            iterates = np.concatenate((iterates, iterates))
        for i in range(size):
            iterates[n + 1, i] = stay[i] * iterates[n, i]
        for m in range(len(jump)):
            iterates[n + 1, cohort.origin[m]] += jump[m] * iterates[n, cohort.destination[m]]
        weight *= speed / (n + 1)
    return iterates[:0]


@jit(error_model="numpy")
def flow_moments(
    cohort: Cohort, w: np.ndarray, q: np.ndarray, wanted: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """log Z, the mean of (N, L), and the covariance of its first ``wanted`` entries.

    log Z is infinite where the series cannot be summed.
    """
    moves, size = len(w), len(q)
    mean, covariance = np.zeros(moves + size), np.zeros((wanted, wanted))
    speed = q.max() + 1.0
    if not speed < FASTEST:
        return np.inf, mean, covariance
    jump, stay = w / speed, 1.0 - q / speed
    iterates = _iterates(cohort, jump, stay, speed)
    terms = len(iterates)
    if terms == 0:
        return np.inf, mean, covariance

    # Row 0 is for those present at the start, and row 1 for arrivals.
    weights, z, share = np.empty((2, terms)), np.zeros((2, size)), np.zeros((2, size))
    poisson_weights(speed, terms, weights[0], weights[1])
    log_z = 0.0
    for group in range(2):
        people = cohort.arriving if group else cohort.opening
        for i in range(size):
            if people[i] > 0:
                for n in range(terms):
                    z[group, i] += weights[group, n] * iterates[n, i]
                log_z += people[i] * math.log(z[group, i])
                share[group, i] = people[i] / z[group, i]
    if not math.isfinite(log_z):
        return np.inf, mean, covariance

    adjoints = np.zeros((terms + 1, size))
    for n in range(terms - 1, -1, -1):
        for i in range(size):
            seed = weights[0, n] * share[0, i] + weights[1, n] * share[1, i]
            adjoints[n, i] = seed + stay[i] * adjoints[n + 1, i]
        for m in range(moves):
            adjoints[n, cohort.destination[m]] += jump[m] * adjoints[n + 1, cohort.origin[m]]

    # Each statistic perturbs one entry of R, at (row, column), by ``amount``.
    row = np.concatenate((cohort.origin, np.arange(size)))
    column = np.concatenate((cohort.destination, np.arange(size)))
    amount = np.concatenate((jump, np.full(size, 1.0 / speed)))
    for e in range(moves + size):
        for n in range(terms):
            mean[e] += amount[e] * adjoints[n + 1, row[e]] * iterates[n, column[e]]

    tangent, following = np.zeros((size, wanted)), np.zeros((size, wanted))
    z_tangent = np.zeros((2, size, wanted))
    for n in range(terms if wanted else 0):
        for e in range(wanted):
            factor = amount[e] * adjoints[n + 1, row[e]]
            for f in range(wanted):
                covariance[e, f] += factor * tangent[column[e], f]
        for i in range(size):
            for f in range(wanted):
                z_tangent[0, i, f] += weights[0, n] * tangent[i, f]
                z_tangent[1, i, f] += weights[1, n] * tangent[i, f]
                following[i, f] = stay[i] * tangent[i, f]
        for m in range(moves):
            for f in range(wanted):
                following[row[m], f] += jump[m] * tangent[column[m], f]
        for f in range(wanted):
            following[row[f], f] += amount[f] * iterates[n, column[f]]
        tangent, following = following, tangent

    for e in range(wanted):
        for f in range(e + 1):
            value = covariance[e, f] + covariance[f, e] + (mean[e] if e == f < moves else 0.0)
            for group in range(2):
                for i in range(size):
                    if share[group, i] > 0:
                        left = share[group, i] * z_tangent[group, i, e]
                        value -= left * (z_tangent[group, i, f] / z[group, i])
            covariance[e, f] = covariance[f, e] = value
    return log_z, mean, covariance
