"""The joint moments of a cohort's flow counts N and person-years L, on plain arrays.

Let A have off-diagonal entries w and diagonal −q, and let ``ends`` weight the closing state.
The cohort's generating function is

    log Z = Σ opening[k]·log [exp(A)·ends]ₖ + Σ arriving[k]·log [∫exp(As)ds·ends]ₖ,

on a period of length one. Its derivatives in log w and −q are the cumulants of N and L. When A
is a generator and ``ends`` is all ones, they are those of the Markov process itself.

Both exponentials are summed by uniformization, as Σ weight[n]·Rⁿ·ends with R = I + A/Λ. The means
are the adjoint of that sum. The covariances pair the adjoint with the tangent of each Rⁿ·ends.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.uniformization import (
    TOLERANCE,
    JumpMatrix,
    can_sum,
    integral_weights,
    poisson_weights,
    rate_bound,
    series_length,
    step,
    step_adjoint,
)


class Cohort(NamedTuple):
    """The moves that a cohort may make, and then three arrays over the states."""

    origin: np.ndarray  # of each move
    destination: np.ndarray
    opening: np.ndarray  # people in each state at the start
    arriving: np.ndarray  # people who enter each state from outside, at uniform times
    ends: np.ndarray  # the weight of closing in each state


@jit(inner=True, error_model="numpy")
def _iterates(transposed: JumpMatrix, ends: np.ndarray, x: float) -> tuple[np.ndarray, np.ndarray]:
    """Rⁿ·ends over (term, state), and the Poisson weights in the first row of another array.

    A tilted R is not stochastic, and its powers may grow. So the series runs on until a term, with
    the factor n² that a second moment gives it, is within the tolerance of every state's sum. It
    has no terms if it overflows. Otherwise it ends at the latest where the weights underflow.
    """
    least = room = series_length(x, 2)
    while True:
        room *= 2
        iterates, weights = np.empty((room + 1, len(ends))), np.empty((2, room))
        poisson_weights(x, weights[0])
        sums = np.zeros(len(ends))
        for i in range(len(ends)):
            iterates[0, i] = ends[i]
        for n in range(room):
            settled, finite = n + 1 >= least, True
            for i in range(len(ends)):
                term = weights[0, n] * iterates[n, i]
                sums[i] += term
                settled &= term * n * n <= TOLERANCE * sums[i]
                finite &= math.isfinite(sums[i])
            if settled or not finite:
                return iterates[: n + 1 if finite else 0], weights
            step(transposed, 1.0, iterates[n], iterates[n + 1])


@jit(error_model="numpy")
def flow_moments(
    cohort: Cohort, w: np.ndarray, q: np.ndarray, wanted: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """log Z, the mean of (N, L), and the covariance of its first ``wanted`` entries.

    ``w`` is over the moves and ``q`` over the states, as are N and L. Where the series is
    undefined, or overflows, log Z is infinite.
    """
    moves, size = len(w), len(q)
    mean, covariance = np.zeros(moves + size), np.zeros((wanted, wanted))
    bound = rate_bound(q) + 1.0
    if not can_sum(bound):
        return np.inf, mean, covariance
    jump, stay = w / bound, 1.0 - q / bound
    transposed = JumpMatrix(cohort.destination, cohort.origin, jump, stay)
    iterates, weights = _iterates(transposed, cohort.ends, bound)
    terms = len(iterates)
    if terms == 0:
        return np.inf, mean, covariance

    # Row 0 is for those present at the start, and row 1 for arrivals.
    integral_weights(weights[0, :terms], weights[1])
    z, share = np.zeros((2, size)), np.zeros((2, size))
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
    r_bar = JumpMatrix(cohort.destination, cohort.origin, mean[:moves], mean[moves:])
    for n in range(terms - 1, -1, -1):
        for i in range(size):
            adjoints[n, i] = weights[0, n] * share[0, i] + weights[1, n] * share[1, i]
        step_adjoint(transposed, r_bar, 1.0, iterates[n], adjoints[n + 1], adjoints[n], adjoints[n])

    # Each statistic perturbs one entry of R, at (row, column), by ``amount``.
    row = np.concatenate((cohort.origin, np.arange(size)))
    column = np.concatenate((cohort.destination, np.arange(size)))
    amount = np.concatenate((jump, np.full(size, 1.0 / bound)))
    for e in range(moves + size):
        mean[e] *= amount[e]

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
