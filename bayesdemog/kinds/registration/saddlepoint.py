"""The saddlepoint form of a cohort's likelihood, on plain arrays, for a period of length one.

p(N | Q) = ∏ Q[i,j]^N[i,j] · G(q), where G is the coefficient of ∏ w^N in the generating
function Z. At the w for which the expected counts are N, with H their covariance,

    log G ≈ log Z(w, q) − Σ N·log w − ½·log det(I + 2πH).

The identity matrix keeps the last term right where a count is all but certain. The form is
exact, up to a constant, when the counts fix every person's path, as for a single decrement.

A move whose count is unreported is summed out of Z exactly, by holding its w at its rate.
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.moments import Cohort, flow_moments

# Exit rates level off at this many for each period, which bounds the work. Long before that,
# the likelihood of a state that empties is flat, and that of any other is negligible.
CEILING = 500.0
# The determinant matters for a handful of people, and costs the cube of the kinds of move.
MOST_MOVES_CORRECTED = 30


@jit(error_model="numpy")
def _solve(matrix: np.ndarray, right: np.ndarray, scale: float, shift: float) -> float:
    """Overwrite ``right`` with (scale·matrix + shift·I)⁻¹·right. Return the log determinant.

    Pivots are floored, since counts that a closing stock of zero ties have no variance.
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
    """Move ``logs`` to log w, by Newton's method in a trust radius. Return the leading term.

    Those beyond the ``counts`` belong to unreported moves, and stay as they are.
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
def log_g(
    q: np.ndarray, edges: np.ndarray, counts: np.ndarray, people: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log G for each cohort, and its gradient in the exit rates ``q`` of the states that have any.

    ``edges`` holds each move's origin and destination. ``people`` holds each cohort's opening
    stock, arrivals and closing stock. ``start`` is a guess at log w. If any of the ``counts`` is
    NaN, for unreported, then ``q`` goes on with the log rate of every move.
    """
    cohorts, size, moves = len(q), people.shape[2], edges.shape[1]
    values, gradient = np.zeros(cohorts), np.zeros(q.shape)
    for g in range(cohorts):
        # The moves that were made come first, and then the unreported ones.
        order, made, used = np.empty(moves, np.int64), 0, 0
        leavers, ends, held, keep = np.zeros(size), np.zeros(size), np.zeros(size), np.ones(size)
        for m in range(moves):
            gradient[g, edges[0, m]] = 1.0
            if counts[g, m] > 0:
                order[made], made, used = m, made + 1, used + 1
                leavers[edges[0, m]] += counts[g, m]
        for m in range(moves):
            if math.isnan(counts[g, m]):
                order[used], used = m, used + 1
                ends[edges[0, m]] = ends[edges[1, m]] = 1.0
        unreported = used - made
        slope = np.ones(unreported + size)
        for i in range(size):
            ends[i] = ends[i] > 0 or people[g, 2, i] > 0
            if ends[i] or leavers[i]:
                keep[i] = (1 + min(q[g, i] / CEILING, 1e30) ** 8) ** -0.125
                held[i] = min(q[g, i] * keep[i], CEILING)
            slope[unreported + i] = gradient[g, i] if ends[i] or leavers[i] else 0.0

        origin, destination = np.empty(used, np.int64), np.empty(used, np.int64)
        seen, logs = np.empty(made), np.empty(used)
        for k in range(used):
            m = order[k]
            origin[k], destination[k] = edges[0, m], edges[1, m]
            if k < made:
                seen[k], logs[k] = counts[g, m], start[g, m]
            else:
                logs[k] = q[g, size + m] + math.log(keep[origin[k]])
        cohort = Cohort(origin, destination, people[g, 0], people[g, 1], ends)
        values[g] = _cohort_log_g(cohort, seen, held, logs, slope)

        for i in range(size):
            if keep[i] < 1:
                values[g] += leavers[i] * math.log(held[i] / q[g, i])
        for k in range(unreported):
            gradient[g, size + order[made + k]] = slope[k]
            leavers[origin[made + k]] += slope[k]
        for i in range(size):
            gradient[g, i] = slope[unreported + i]
            if keep[i] < 1:
                gradient[g, i] *= keep[i] ** 9
                gradient[g, i] -= leavers[i] * (1 - keep[i] ** 8) / q[g, i]
    return values, gradient
