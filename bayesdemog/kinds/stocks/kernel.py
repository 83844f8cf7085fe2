"""The log-likelihood of a table of stocks and its gradient, on plain arrays.

The Markov block gives each leg's matrix A, a mean of products of exp(Q·t). A[i,j] is the expected
number in state j at the leg's end, for one person in state i at its start. It has the counted
states and then one for the uncounted exits. The likelihood depends on how people were counted:

- COUNTED, the same people without error: a closing stock is a sum of multinomials, whose
  probability is in :mod:`saddlepoint`.
- FILTERED, the same people with error, births or given totals: normal, by the :mod:`kalman` filter.
- SAMPLED, independent samples: multinomial around shares that A carries forward.

The gradient is by reverse-mode differentiation. A name that ends in ``_bar`` is an adjoint: the
derivative of the log-likelihood in that array.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Bool2D, Float1D, Float2D, Float3D, Int1D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc import products
from bayesdemog.ctmc.generators import generators, generators_adjoint
from bayesdemog.kinds.stocks.kalman import filter_stocks
from bayesdemog.kinds.stocks.saddlepoint import log_closing

COUNTED, FILTERED, SAMPLED = range(3)


class StocksData(NamedTuple):
    """All that the kernel reads apart from its parameters. See ``Cohorts`` for nodes and legs."""

    scheme: int
    origin: Int1D  # of each flow
    destination: Int1D
    paths: products.Paths  # of each leg through the rate grid
    legs: Int1D  # where the legs that reach each node start, and where the last node's end
    parent: Int1D  # of each leg
    counts: Float2D  # (node, counted state); a sample is scaled to its effective size
    used: Float1D  # the weight of each node's term: one, or zero if a fold leaves it out
    # For COUNTED, as in ``CheckedStocks``.
    support: Float3D
    free: Bool2D
    # For FILTERED. The last two are zero unless totals are given.
    error: Float2D  # the variance of each count
    churn: Float1D  # the share of each node's people who joined or left, which adds variance
    loose: Float1D  # the relative variance that is given to each node's total
    # For SAMPLED.
    roots: Int1D  # the nodes that no leg reaches
    people: Float1D  # the weight of each node, where cohorts merge


@jit(error_model="numpy")
def _counted(a: np.ndarray, data: StocksData, terms: np.ndarray, a_bar: np.ndarray) -> None:
    """Fill ``terms`` and ``a_bar`` for exact counts. A row is one opening state of one leg."""
    legs, y, support, size = data.legs, data.counts, data.support, data.counts.shape[1]
    for node in range(len(y)):
        rows = (legs[node + 1] - legs[node]) * size
        if rows == 0 or data.used[node] == 0:
            continue
        n, m = np.zeros(rows), np.zeros(size + 1)
        p, p_bar = np.zeros((rows, size + 1)), np.zeros((rows, size + 1))
        for row in range(rows):
            leg, i = legs[node] + row // size, row % size
            n[row], m[i] = y[data.parent[leg], i], y[node, i]
            for j in range(size + 1):
                p[row, j] = a[leg, i, j] * support[leg, i, j]
        m[size] = n.sum() - m.sum()
        terms[0, node], terms[1, node] = log_closing(n, p, m, data.free[node], p_bar)
        for row in range(rows):
            for j in range(size + 1):
                a_bar[legs[node] + row // size, row % size, j] = data.used[node] * p_bar[row, j]


@jit(error_model="numpy")
def _sampled(
    a: np.ndarray, start: np.ndarray, data: StocksData, terms: np.ndarray, a_bar: np.ndarray
) -> np.ndarray:
    """Fill ``terms`` and ``a_bar`` for samples, and return the adjoint of ``start``.

    A node's term is Σ y·log p, with shares p ∝ Σ people[parent]·p[parent]·A over its legs.
    """
    legs, parent, y, people, size = data.legs, data.parent, data.counts, data.people, start.shape[1]
    p, p_bar, total = np.zeros(y.shape), np.zeros(y.shape), np.zeros(len(y))
    for k, root in enumerate(data.roots):
        for j in range(size):
            p[root, j] = start[k, j]
    for node in range(len(y)):
        for j in range(size):
            for leg in range(legs[node], legs[node + 1]):
                for i in range(size):
                    p[node, j] += people[parent[leg]] * p[parent[leg], i] * a[leg, i, j]
            total[node] += p[node, j]
        sample = y[node].sum()
        for j in range(size):
            p[node, j] /= total[node]
            if y[node, j] > 0.0:
                terms[0, node] += y[node, j] * math.log(p[node, j])
                terms[1, node] += 2 * y[node, j] * math.log(y[node, j] / sample / p[node, j])
                p_bar[node, j] = data.used[node] * y[node, j] / p[node, j]
    for node in range(len(y) - 1, -1, -1):
        mean = 0.0
        for j in range(size):
            mean += p[node, j] * p_bar[node, j]
        for j in range(size):
            # This is the adjoint of the share before it was normalised.
            p_bar[node, j] = bar = (p_bar[node, j] - mean) / total[node]
            for leg in range(legs[node], legs[node + 1]):
                old = parent[leg]
                for i in range(size):
                    a_bar[leg, i, j] = people[old] * p[old, i] * bar
                    p_bar[old, i] += people[old] * a[leg, i, j] * bar
    return p_bar[data.roots]


@jit
def of_matrices(
    a: Float3D, rates: Float1D, start: Float2D, data: StocksData, backward: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each node's weighted log-likelihood, the gradients of their sum, and each node's deviance.

    ``rates`` is flat, over (generator, flow), and only its births are read. For samples, ``start``
    holds the shares over (root, counted state); otherwise it is empty. A term that is not finite is
    −∞. The gradients are zero then, and without ``backward``.
    """
    origin, destination, paths, y = data.origin, data.destination, data.paths, data.counts
    (nodes, size), flows = y.shape, len(origin)
    terms, a_bar, start_bar = np.zeros((2, nodes)), np.zeros(a.shape), np.zeros(start.shape)
    births, births_bar = np.zeros((len(a), size)), np.zeros((len(a), size))
    # A table with births has no ages, and so one line for each leg.
    born = [
        (leg, origin[m], paths.generator[s] * flows + m, paths.length[s])
        for m in range(flows)
        if origin[m] == destination[m]
        for leg in range(len(a))
        for s in range(paths.stretches[leg], paths.stretches[leg + 1])
    ]
    for leg, state, slot, length in born:
        births[leg, state] += rates[slot] * length

    if data.scheme == COUNTED:
        _counted(a, data, terms, a_bar)
    elif data.scheme == SAMPLED:
        start_bar = _sampled(a, start, data, terms, a_bar)
    else:
        filter_stocks(
            a,
            births,
            data.legs,
            data.parent,
            y,
            data.error,
            data.churn,
            data.loose,
            data.used,
            terms,
            a_bar,
            births_bar,
        )

    rates_bar = np.zeros(len(rates))
    for node in range(nodes):
        if data.used[node] == 0:
            terms[0, node] = 0.0
        elif not math.isfinite(terms[0, node]):
            terms[0, node], backward = -np.inf, False
        else:
            terms[0, node] *= data.used[node]
    if not backward:
        return terms[0], np.zeros(a.shape), rates_bar, np.zeros(start.shape), terms[1]
    for leg, state, slot, length in born:
        rates_bar[slot] += births_bar[leg, state] * length
    return terms[0], a_bar, rates_bar, start_bar, terms[1]


@jit
def evaluate(
    rates: Float1D, start: Float2D, data: StocksData, backward: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """:func:`of_matrices` for a plain chain, whose matrices follow from the rates."""
    origin, destination = data.origin, data.destination
    q = generators(rates.reshape((-1, len(origin))), origin, destination, data.counts.shape[1] + 1)
    a, steps, before = products.forward(q, data.paths)
    terms, a_bar, rates_bar, start_bar, deviance = of_matrices(a, rates, start, data, backward)
    if backward and terms.min() > -np.inf:
        q_bar = products.backward(q, data.paths, steps, before, a_bar)
        rates_bar += generators_adjoint(q_bar, origin, destination).ravel()
    return terms, rates_bar, start_bar, deviance
