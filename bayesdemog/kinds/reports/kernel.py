"""The density of one or two reports of a flow, and its gradient, on plain arrays.

The true flow N is negative binomial, with the mean μ and a scatter σ. A reporter counts c·N on
average, with a relative noise τ. If c is below one, each move is counted by chance. So a report is
taken as negative binomial too, with the mean m = c·μ and the variance V = m + a·m², where

    a = σ² + τ² + σ²τ² + max(c − 1, 0) / m.

Two reports share N, and so have the covariance m₁·m₂·(σ² + 1/μ). A Gaussian copula joins them with
the correlation that this implies. Its scores are those of Anscombe's (1948) transformation,

    h(z) = 2·asinh(√(a·(z + 3/8))) / √a,        r = h(z) − h(m) + V′(m) / (4·√V).

Two perfect reports therefore say no more than one.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float1D, Int1D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.count_ranges import log_rising

OFFSET = 3 / 8
# Counts are whole numbers, which keeps their correlation below one as this much variance would.
WHOLE = 1 / 8
CORNER = 0.02  # the width over which max(c − 1, 0) is rounded off
LEAST = 1e-8  # of a


class ReportedCounts(NamedTuple):
    """The readings that have a count, in order of cell."""

    first: Int1D  # of each cell that has any, with one more entry
    counts: Float1D
    log_factorial: Float1D
    reporter: Int1D  # the place of its noise


@jit(error_model="numpy")
def spread(flow: float, mean: float, scatter: float, noise: float) -> tuple[float, float, float]:
    """a, from σ² and τ², and its derivatives in the flow and in the mean."""
    excess = mean / flow - 1
    root = math.sqrt(excess * excess + CORNER**2)
    over, slope = (root + excess) / 2, (excess / root + 1) / 2
    a = scatter + noise + scatter * noise + over / mean + LEAST
    return a, -slope / flow**2, slope / (flow * mean) - over / mean**2


@jit(error_model="numpy")
def score(count: float, mean: float, a: float) -> tuple[float, float, float]:
    """r, and its derivatives in the mean and in a."""
    z, m = count + OFFSET, mean + OFFSET
    root, by_z, by_m = math.sqrt(a), math.sqrt(1 + a * z), math.sqrt(1 + a * m)
    sd, slope = math.sqrt(m) * by_m, 1 + 2 * a * m
    gap = 2 * math.log((root * math.sqrt(z) + by_z) / (root * math.sqrt(m) + by_m)) / root
    bias, bend = slope / (4 * sd), slope / (8 * sd**3)
    by_a = (math.sqrt(z) / by_z - math.sqrt(m) / by_m - gap / 2) / a + m / (2 * sd) - bend * m * m
    return gap + bias, (a / 2 - 1) / sd - bend * slope, by_a


@jit(error_model="numpy")
def evaluate(
    flows: Float1D,
    means: Float1D,
    variances: Float1D,
    data: ReportedCounts,
    weights: Float1D,
    backward: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's weighted log probability, and the gradient of their sum.

    ``flows`` has μ for each cell and ``means`` m for each reading. ``variances`` has σ², and then
    each reporter's τ².
    """
    terms, flows_bar, means_bar = np.zeros(len(flows)), np.zeros(len(flows)), np.zeros(len(means))
    variances_bar, scatter = np.zeros(len(variances)), variances[0]
    # For each of a cell's readings: a and its derivatives, and the adjoints of m and of a.
    a, by_flow, by_mean, m_bar, a_bar = (
        np.empty(2),
        np.empty(2),
        np.empty(2),
        np.empty(2),
        np.empty(2),
    )
    for cell in range(len(flows)):
        first, readings, flow = (
            data.first[cell],
            data.first[cell + 1] - data.first[cell],
            flows[cell],
        )
        if weights[cell] == 0:
            continue
        total = flow_bar = scatter_bar = 0.0
        for k in range(readings):
            z, m, noise = (
                data.counts[first + k],
                means[first + k],
                variances[data.reporter[first + k]],
            )
            a[k], by_flow[k], by_mean[k] = spread(flow, m, scatter, noise)
            shape, growth = 1 / a[k], math.log1p(a[k] * m)
            rising, slope = log_rising(shape, z)
            total += (
                rising
                - data.log_factorial[first + k]
                + z * math.log(a[k] * m)
                - (z + shape) * growth
            )
            m_bar[k] = (z - m) / (m * (1 + a[k] * m))
            a_bar[k] = shape * (shape * (growth - slope) + (z - m) / (1 + a[k] * m))
        if readings == 2:
            m, n, shared = means[first], means[first + 1], scatter + 1 / flow
            v, w = m + a[0] * m * m + WHOLE, n + a[1] * n * n + WHOLE
            rho = m * n * shared / math.sqrt(v * w)
            r, r_by_mean, r_by_a = score(data.counts[first], m, a[0])
            s, s_by_mean, s_by_a = score(data.counts[first + 1], n, a[1])
            rest = 1 - rho * rho
            form = (rho * (r * r + s * s) - 2 * r * s) * rho / rest
            total -= (math.log(rest) + form) / 2 if rest > 0 else np.inf
            r_bar, s_bar = rho * (s - rho * r) / rest, rho * (r - rho * s) / rest
            log_bar = rho * (rho * (1 - r * r - s * s - form) + r * s) / rest  # of log ρ
            m_bar[0] += r_bar * r_by_mean + log_bar * (1 / m - (0.5 + a[0] * m) / v)
            m_bar[1] += s_bar * s_by_mean + log_bar * (1 / n - (0.5 + a[1] * n) / w)
            a_bar[0] += r_bar * r_by_a - log_bar * m * m / (2 * v)
            a_bar[1] += s_bar * s_by_a - log_bar * n * n / (2 * w)
            scatter_bar, flow_bar = log_bar / shared, -log_bar / (shared * flow * flow)
        weight = weights[cell]
        terms[cell] = weight * total if math.isfinite(total) else -np.inf
        for k in range(readings):
            reporter = data.reporter[first + k]
            means_bar[first + k] = weight * (m_bar[k] + a_bar[k] * by_mean[k])
            variances_bar[reporter] += weight * a_bar[k] * (1 + scatter)
            flow_bar += a_bar[k] * by_flow[k]
            scatter_bar += a_bar[k] * (1 + variances[reporter])
        flows_bar[cell] = weight * flow_bar
        variances_bar[0] += weight * scatter_bar
    return terms, flows_bar, means_bar, variances_bar


@jit(error_model="numpy")
def true_flows(
    flows: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    data: ReportedCounts,
    normals: np.ndarray,
) -> np.ndarray:
    """Each cell's N given its reports, from standard ``normals``. It is not yet a whole number.

    N is a third reading in the copula, with no error. Its score is drawn, and turned back.
    """
    drawn, scatter = np.empty(len(flows)), variances[0] + LEAST
    for cell, flow in enumerate(flows):
        # The reports' scores are N's, each with its own independent error.
        precision, pull = 1.0, 0.0
        for k in range(data.first[cell], data.first[cell + 1]):
            m = means[k]
            a = spread(flow, m, scatter, variances[data.reporter[k]])[0]
            rho = m * math.sqrt((scatter + 1 / flow) / (m + a * m * m + WHOLE))
            precision += rho * rho / (1 - rho * rho)
            pull += rho * score(data.counts[k], m, a)[0] / (1 - rho * rho)
        gap = (
            pull / precision + normals[cell] / math.sqrt(precision) - score(flow, flow, scatter)[0]
        )
        angle = math.asinh(math.sqrt(scatter * (flow + OFFSET))) + gap * math.sqrt(scatter) / 2
        drawn[cell] = max(math.sinh(max(angle, 0.0)) ** 2 / scatter - OFFSET, 0.0)
    return drawn
