"""The saddlepoint form of a cohort's likelihood, on plain arrays, for a period of length one.

The counts N have the probability p(N | Q) = ∏ Q[i,j]^N[i,j] · G(q), where q holds the exit rates.
G is the coefficient of ∏ w^N in the generating function Z(w, q) of :mod:`ctmc.moments`. At the
saddlepoint, the w for which the expected counts are N, let H be their covariance. Then, after
Daniels (1954),

    log G ≈ log Z(w, q) − Σ N·log w − ½·log det(I + 2πH).

The identity matrix keeps the last term right where a count is all but certain. The form is
exact, up to a constant, when the counts fix every person's path, as for a single decrement.

A move whose count is unreported is summed out of Z exactly, by holding its w at its rate.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float2D, Int1D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.moments import Cohort, flow_moments

# Exit rates level off at this many for each period, which bounds the work. Long before that,
# the likelihood of a state that empties is flat, and that of any other is negligible.
CEILING = 500.0
# The determinant matters for a handful of people, and costs the cube of the kinds of move.
MOST_MOVES_CORRECTED = 30


class CohortCounts(NamedTuple):
    """What is known of some cohorts."""

    origin: Int1D  # of each move
    destination: Int1D
    moves: Float2D  # (cohort, move): N, or NaN if unreported
    start: Float2D  # (cohort, move): a guess at log w
    opening: Float2D  # (cohort, state), as are the next two
    arriving: Float2D
    closing: Float2D


@jit(error_model="numpy")
def _solve(matrix: np.ndarray, right: np.ndarray, scale: float, shift: float) -> float:
    """Overwrite ``right`` with (scale·matrix + shift·I)⁻¹·right. Return the log determinant.

    This is Gaussian elimination on the leading rows and columns of ``matrix``, as many as ``right``
    has. Pivots are floored, since counts that a closing stock of zero ties have no variance.
    """
    size, log_det = len(right), 0.0
    a = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            a[i, j] = scale * matrix[i, j] + (shift if i == j else 0.0)
    for k in range(size):
        a[k, k] = max(a[k, k], 1e-9 + 1e-14 * matrix[k, k])
        log_det += math.log(a[k, k])
        for i in range(k + 1, size):
            factor = a[i, k] / a[k, k]
            right[i] -= factor * right[k]
            for j in range(k + 1, size):
                a[i, j] -= factor * a[k, j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            right[k] -= a[k, j] * right[j]
        right[k] /= a[k, k]
    return log_det


@jit(error_model="numpy")
def _find_saddle(cohort: Cohort, counts: np.ndarray, q: np.ndarray, logs: np.ndarray) -> float:
    """Move ``logs`` to log w, and return log Z − Σ N·log w there, or NaN if that fails.

    The function is convex in log w, and is minimised by Newton's method in a trust region. The
    ``logs`` beyond the ``counts`` belong to unreported moves, and stay as they are.
    """
    moves, total = len(counts), counts.sum()
    best, radius, reach, decrement = np.inf, 2.0, 0.0, np.inf
    step, w, share = np.zeros(moves), np.exp(logs), 0.0
    for _ in range(300):
        value = 0.0
        for m in range(moves):
            w[m] = math.exp(logs[m] + share * step[m])
            value -= counts[m] * (logs[m] + share * step[m])
        log_z, mean, covariance = flow_moments(cohort, w, q, moves)
        value += log_z
        if value <= best + 1e-14 * (total + abs(best)) and value < np.inf:
            radius *= 2 if reach > radius else 1
            best, previous, decrement, reach = value, decrement, 0.0, 0.0
            for m in range(moves):
                logs[m] += share * step[m]
                step[m] = counts[m] - mean[m]
            _solve(covariance, step, 1.0, 0.0)
            for m in range(moves):
                decrement += step[m] * (counts[m] - mean[m])
                reach = max(reach, abs(step[m]))
            # In a direction with no variance the gains shrink slowly, and are of no account.
            if decrement < 1e-13 or previous / 10 < decrement < 1e-8 + 1e-14 * total:
                return best
        elif best == np.inf:
            break
        else:
            radius = min(radius, reach) / 4
        share = min(1.0, radius / reach)
    return best if decrement < 1e-4 else np.nan


@jit(error_model="numpy")
def _cohort_log_g(
    cohort: Cohort, counts: np.ndarray, q: np.ndarray, logs: np.ndarray, slope: np.ndarray
) -> float:
    """log G. On entry ``slope`` marks what needs a derivative, and on exit holds it.

    It has an entry for the log rate of each unreported move, and then for each state's exit rate.
    The leading term is stationary in w, so its derivatives are the means of N and −L at the saddle.
    """
    moves, unreported = len(counts), len(logs) - len(counts)
    value = _find_saddle(cohort, counts, q, logs)
    corrected = moves <= MOST_MOVES_CORRECTED
    _, mean, joint = flow_moments(cohort, np.exp(logs), q, moves + len(slope) if corrected else 0)
    drift = np.zeros(moves)
    if corrected:
        value -= _solve(joint, drift, 2 * np.pi, 1.0) / 2
    for k in range(len(slope)):
        # Z rises with a move's rate, and falls with a state's.
        way = 1.0 if k < unreported else -1.0
        wanted, slope[k] = slope[k] > 0, way * mean[moves + k]
        if not (corrected and wanted):
            continue
        # The determinant's derivative needs third moments: take a difference along the saddle.
        for m in range(moves):
            drift[m] = -way * joint[m, moves + k]
        _solve(joint, drift, 1.0, 0.0)
        for sign in (-1.0, 1.0):
            nudged, w = q.copy(), np.exp(logs)
            if k < unreported:
                w[moves + k] *= math.exp(sign * 1e-4)
            else:
                nudged[k - unreported] += sign * 1e-4
            for m in range(moves):
                w[m] = math.exp(logs[m] + sign * 1e-4 * drift[m])
            covariance = flow_moments(cohort, w, nudged, moves)[2]
            slope[k] -= sign * _solve(covariance, w[:moves], 2 * np.pi, 1.0) / 4e-4
    return value


@jit(error_model="numpy")
def log_g(parameters: Float2D, data: CohortCounts) -> tuple[np.ndarray, np.ndarray]:
    """log G for each cohort, and its gradient in that cohort's row of ``parameters``.

    A row holds each state's exit rate q. If any count is unreported, it goes on with the log rate
    of every move. A state that no move leaves gets no gradient.

    Each q is levelled off to q·keep, with keep = (1 + (q/CEILING)⁸)^(−1/8). The rates out of that
    state are scaled alike, which adds their counts times log keep.
    """
    counts, size, moves = data.moves, data.opening.shape[1], len(data.origin)
    values, gradient = np.zeros(len(counts)), np.zeros(parameters.shape)
    for g in range(len(counts)):
        # The moves that were made come first, and then the unreported ones.
        order, made, used = np.empty(moves, np.int64), 0, 0
        leavers, ends, levelled, keep = (
            np.zeros(size),
            np.zeros(size),
            np.zeros(size),
            np.ones(size),
        )
        for m in range(moves):
            gradient[g, data.origin[m]] = 1.0
            if counts[g, m] > 0:
                order[made], made, used = m, made + 1, used + 1
                leavers[data.origin[m]] += counts[g, m]
        for m in range(moves):
            if math.isnan(counts[g, m]):
                order[used], used = m, used + 1
                ends[data.origin[m]] = ends[data.destination[m]] = 1.0
        # ``ends`` marks the states in which anybody can have ended.
        unreported = used - made
        slope = np.ones(unreported + size)
        for i in range(size):
            ends[i] = ends[i] > 0 or data.closing[g, i] > 0
            if ends[i] or leavers[i]:
                keep[i] = (1 + min(parameters[g, i] / CEILING, 1e30) ** 8) ** -0.125
                levelled[i] = min(parameters[g, i] * keep[i], CEILING)
            slope[unreported + i] = gradient[g, i] if ends[i] or leavers[i] else 0.0

        origin, destination = np.empty(used, np.int64), np.empty(used, np.int64)
        seen, logs = np.empty(made), np.empty(used)
        for k in range(used):
            m = order[k]
            origin[k], destination[k] = data.origin[m], data.destination[m]
            if k < made:
                seen[k], logs[k] = counts[g, m], data.start[g, m]
            else:
                logs[k] = parameters[g, size + m] + math.log(keep[origin[k]])
        cohort = Cohort(origin, destination, data.opening[g], data.arriving[g], ends)
        values[g] = _cohort_log_g(cohort, seen, levelled, logs, slope)

        for i in range(size):
            if keep[i] < 1:
                values[g] += leavers[i] * math.log(levelled[i] / parameters[g, i])
        for k in range(unreported):
            gradient[g, size + order[made + k]] = slope[k]
            leavers[origin[made + k]] += slope[k]
        for i in range(size):
            gradient[g, i] = slope[unreported + i]
            if keep[i] < 1:
                gradient[g, i] *= keep[i] ** 9
                gradient[g, i] -= leavers[i] * (1 - keep[i] ** 8) / parameters[g, i]
    return values, gradient
