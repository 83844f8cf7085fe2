"""The log-likelihood of a table of stocks and its gradient, on plain arrays.

A node is one cohort's stock at one time. A leg joins it to the next, and an open age group is
reached by several legs. A matrix has the counted states and then one for the uncounted exits.
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog._kernels.packing import part
from bayesdemog.ctmc import products
from bayesdemog.kinds.stocks.kalman import filter_stocks
from bayesdemog.kinds.stocks.saddlepoint import log_closing

# The parts of the packed integers, and of the packed reals.
SIZES, ORIGIN, DESTINATION, LINES, STRETCHES, GENERATOR, LEGS, PARENT, SUPPORT, FREE = range(10)
WEIGHT, LENGTH, COUNTS, PEOPLE, ERROR, CHURN, LOOSE, USED = range(8)
COUNTED, FILTERED, SAMPLED = range(3)


@jit
def generators(
    rates: np.ndarray, origin: np.ndarray, destination: np.ndarray, size: int
) -> np.ndarray:
    """From rates over (generator, flow). A birth is a flow from a state to itself."""
    q = np.zeros((len(rates), size, size))
    for k in range(len(rates)):
        for m in range(len(origin)):
            q[k, origin[m], destination[m]] += rates[k, m]
            if origin[m] != destination[m]:
                q[k, origin[m], origin[m]] -= rates[k, m]
    return q


@jit(error_model="numpy")
def _counted(
    a: np.ndarray, integers: np.ndarray, y: np.ndarray, out: np.ndarray, a_bar: np.ndarray
) -> None:
    legs, parent, size = part(integers, LEGS), part(integers, PARENT), y.shape[1]
    support, free = part(integers, SUPPORT), part(integers, FREE)
    for node in range(len(y)):
        rows = (legs[node + 1] - legs[node]) * size
        n, m = np.zeros(rows), np.zeros(size + 1)
        p, p_bar = np.zeros((rows, size + 1)), np.zeros((rows, size + 1))
        for row in range(rows):
            leg, i = legs[node] + row // size, row % size
            n[row], m[i] = y[parent[leg], i], y[node, i]
            for j in range(size + 1):
                p[row, j] = a[leg, i, j] * support[(leg * size + i) * (size + 1) + j]
        m[size] = n.sum() - m.sum()
        if rows:
            free_states = free[node * (size + 1) : (node + 1) * (size + 1)]
            out[0, node], out[1, node] = log_closing(n, p, m, free_states, p_bar)
        for row in range(rows):
            for j in range(size + 1):
                a_bar[legs[node] + row // size, row % size, j] = p_bar[row, j]


@jit(error_model="numpy")
def _sampled(
    a: np.ndarray,
    integers: np.ndarray,
    y: np.ndarray,
    people: np.ndarray,
    used: np.ndarray,
    first: np.ndarray,
    out: np.ndarray,
    a_bar: np.ndarray,
    first_bar: np.ndarray,
) -> None:
    """Multinomials round shares that start from ``first``. Merging cohorts weigh as ``people``."""
    legs, parent, size = part(integers, LEGS), part(integers, PARENT), y.shape[1]
    p, p_bar, total = np.zeros(y.shape), np.zeros(y.shape), np.zeros(len(y))
    for node in range(len(y)):
        for j in range(size):
            if legs[node] == legs[node + 1]:
                p[node, j] = first[node * size + j]
            for leg in range(legs[node], legs[node + 1]):
                for i in range(size):
                    p[node, j] += people[parent[leg]] * p[parent[leg], i] * a[leg, i, j]
            total[node] += p[node, j]
        sample = y[node].sum()
        for j in range(size):
            p[node, j] /= total[node]
            if y[node, j] > 0.0:
                out[0, node] += y[node, j] * math.log(p[node, j])
                out[1, node] += 2 * y[node, j] * math.log(y[node, j] / sample / p[node, j])
                p_bar[node, j] = used[node] * y[node, j] / p[node, j]
    for node in range(len(y) - 1, -1, -1):
        mean = 0.0
        for j in range(size):
            mean += p[node, j] * p_bar[node, j]
        for j in range(size):
            bar = (p_bar[node, j] - mean) / total[node]
            if legs[node] == legs[node + 1]:
                first_bar[node * size + j] = bar
            for leg in range(legs[node], legs[node + 1]):
                old = parent[leg]
                for i in range(size):
                    a_bar[leg, i, j] = people[old] * p[old, i] * bar
                    p_bar[old, i] += people[old] * a[leg, i, j] * bar


@jit
def evaluate(
    theta: np.ndarray, integers: np.ndarray, reals: np.ndarray, backward: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's log-likelihood, the gradient of their sum, and each node's deviance.

    ``theta`` holds the rates over (generator, flow) and then, for samples, each node's shares.
    """
    sizes = part(integers, SIZES)
    scheme, size, count, nodes = sizes[0], sizes[1], sizes[2], sizes[3]
    origin, destination = part(integers, ORIGIN), part(integers, DESTINATION)
    lines, stretches = part(integers, LINES), part(integers, STRETCHES)
    generator, weight, length = part(integers, GENERATOR), part(reals, WEIGHT), part(reals, LENGTH)
    paths, flows = products.Paths(lines, stretches, generator, weight, length), len(origin)
    rates, y = (
        theta[: count * flows].reshape((count, flows)),
        part(reals, COUNTS).reshape((-1, size)),
    )
    q = generators(rates, origin, destination, size + 1)
    a, steps, before = products.forward(q, paths)
    out, gradient, a_bar = np.zeros((2, nodes)), np.zeros(len(theta)), np.zeros(a.shape)

    used = part(reals, USED)
    if scheme == COUNTED:
        _counted(a, integers, y, out, a_bar)
        for held in np.flatnonzero(used == 0):
            a_bar[part(integers, LEGS)[held] : part(integers, LEGS)[held + 1]].fill(0.0)
    elif scheme == SAMPLED:
        first, first_bar = theta[count * flows :], gradient[count * flows :]
        _sampled(a, integers, y, part(reals, PEOPLE), used, first, out, a_bar, first_bar)
    else:
        # A table with births has no ages, and so one line for each leg.
        births, births_bar = np.zeros((len(a), size)), np.zeros((len(a), size))
        born = [m for m in range(flows) if origin[m] == destination[m]]
        for m in born:
            for leg in range(len(a)):
                for s in range(stretches[leg], stretches[leg + 1]):
                    births[leg, origin[m]] += rates[generator[s], m] * length[s]
        legs, parent = part(integers, LEGS), part(integers, PARENT)
        error, churn = part(reals, ERROR).reshape((-1, size)), part(reals, CHURN)
        loose = part(reals, LOOSE)
        filter_stocks(a, births, legs, parent, y, error, churn, loose, used, out, a_bar, births_bar)
        for m in born:
            for leg in range(len(a)):
                for s in range(stretches[leg], stretches[leg + 1]):
                    gradient[generator[s] * flows + m] += births_bar[leg, origin[m]] * length[s]

    for node in range(nodes):
        if used[node] == 0:
            out[0, node] = 0.0
        elif not math.isfinite(out[0, node]):
            out[0, node], backward = -np.inf, False
    if not backward:
        return out[0], np.zeros(len(theta)), out[1]
    q_bar = products.backward(q, paths, steps, before, a_bar)
    for k in range(count):
        for m in range(flows):
            i, j = origin[m], destination[m]
            gradient[k * flows + m] += q_bar[k, i, j] - (q_bar[k, i, i] if i != j else 0.0)
    return out[0], gradient, out[1]
