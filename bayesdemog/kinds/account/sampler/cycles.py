"""Cycles of the network.

A set of directions is a sparse matrix over (direction, edge). Its entries are whole numbers.

A spanning tree has one fundamental cycle for each edge outside it: that edge, and the tree's path
between its ends. Every change that keeps the identities is a whole combination of those cycles.
A tree is held as the edge that joins each node to its parent, with −1 for the root, node 0.

Here the hubs count as part of the outside world, so a cycle never passes through one. Otherwise
every such cycle would close in the one area by which the tree reached that hub. A hub's identity
is instead a sum to be kept, like that of an exact source.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from bayesdemog._kernels.jit import jit
from bayesdemog.kinds.account.structure.network import Network, pruned

PARTNERS = 4  # the states with which the paper's move pairs each of many


def _without_hubs(network: Network) -> tuple[np.ndarray, np.ndarray, int]:
    """Each edge's tail and head, and the number of nodes before the hubs, which come last."""
    size = 1 + int((network.onward >= 0).sum())
    tail, head = (
        np.where(end < size, end, 0).astype(np.int32) for end in (network.tail, network.head)
    )
    return tail, head, size


def hub_sums(network: Network) -> sparse.csr_array:
    """What enters each hub less what leaves it, over (hub, edge)."""
    return network.balance[_without_hubs(network)[2] - 1 :]


def places(network: Network) -> np.ndarray:
    """Each edge's state, classification and cohort, as three rows. Cohorts count up with age."""
    states, *classes, ages, sides, periods = network.nodes.shape
    axes = np.indices((states, int(np.prod(classes)), ages, sides, periods), np.int32)
    state, group, age, side, period = axes.reshape(5, -1)
    cohort = (age + side + periods - period) * (sides > 1)
    # A junction lies with the triangles that lead to it.
    triangle = np.arange(-1, network.node_count - 1)
    joining = (network.head > network.nodes.size) & (network.home == 0)
    triangle[network.head[joining]] = network.tail[joining] - 1
    node = np.where(network.home > 0, network.home, np.maximum(network.tail, network.head))
    return np.stack([state, group, cohort])[:, triangle[node]]


def shortest_path_tree(network: Network, cost: np.ndarray) -> np.ndarray:
    """The tree by which each node is most cheaply reached from outside, along edges either way."""
    tail, head, size = _without_hubs(network)
    low, high = np.minimum(tail, head), np.maximum(tail, head)
    key = low.astype(np.int64) * size + high
    # Of the edges between two nodes, only the cheapest counts.
    order = np.lexsort([cost, key])
    best = order[np.diff(key[order], prepend=-1) > 0]
    graph = sparse.csr_array((cost[best], (low[best], high[best])), shape=(size, size))
    parent = dijkstra(graph, directed=False, indices=0, return_predecessors=True)[1][1:]
    low, high = np.sort([parent, np.arange(1, size)], axis=0)
    return np.append(-1, best[np.searchsorted(key[best], low * size + high)])


def outside(network: Network, tree: np.ndarray) -> np.ndarray:
    """The edges that are not in a tree."""
    return np.flatnonzero(np.bincount(tree[tree >= 0], minlength=network.size) == 0)


def fundamental_cycles(network: Network, tree: np.ndarray, edges: np.ndarray) -> sparse.csr_array:
    """The cycle that adds one to each of some edges outside the tree."""
    tail, head, size = _without_hubs(network)
    tree = tree[:size].astype(np.int64)
    parent = np.where(tree < 0, 0, tail[tree] + head[tree] - np.arange(size))
    depth, above = (tree >= 0).astype(np.int64), parent
    while above.any():
        depth, above = depth + depth[above], above[above]
    given = tail, head, tree, parent, depth, edges.astype(np.int64)
    start = _walk(*given, np.empty(0, np.int32), np.empty(0))
    edge, amount = np.empty(start[-1], np.int32), np.empty(start[-1])
    _walk(*given, edge, amount)
    return compact(sparse.csr_array((amount, edge, start), shape=(len(edges), network.size)))


@jit
def _walk(
    tail: np.ndarray,
    head: np.ndarray,
    tree: np.ndarray,
    parent: np.ndarray,
    depth: np.ndarray,
    edges: np.ndarray,
    edge: np.ndarray,
    amount: np.ndarray,
) -> np.ndarray:
    """Where each cycle starts in ``edge`` and ``amount``, which are filled unless they are empty.

    One person is brought down the tree to the edge's tail, and taken up it from the head.
    """
    start, k = np.zeros(len(edges) + 1, np.int64), 0
    for row in range(len(edges)):
        step, sign = edges[row], 1.0
        before, after = np.int64(tail[step]), np.int64(head[step])
        while True:
            if len(edge):
                edge[k], amount[k] = step, sign
            k += 1
            if before == after:
                break
            if depth[before] > depth[after]:
                step = tree[before]
                sign, before = 1.0 if head[step] == before else -1.0, parent[before]
            else:
                step = tree[after]
                sign, after = 1.0 if tail[step] == after else -1.0, parent[after]
        start[row + 1] = k
    return start


def paper_directions(
    network: Network, few: int, share: float
) -> tuple[sparse.csr_array, np.ndarray]:
    """Bryant and Zhang's directions, and the pivot edge that each one draws anew.

    Each changes an opening population or a component, and carries the change along its cohort to
    the end. They are the fundamental cycles of the tree of survivors. A pooled or net move changes
    a second cell too, in another state, so that its hub stays in balance. Among more than a ``few``
    states, each has only some partners. Besides the opening population's, only a random ``share``
    of the directions is given.
    """
    rng, edges = np.random.default_rng(0), outside(network, network.onward)
    edges = edges[np.maximum(network.tail, network.head)[edges] < _without_hubs(network)[2]]
    pivots = edges[network.opening[edges] | (rng.random(len(edges)) < share)]
    rows = fundamental_cycles(network, network.onward, pivots)
    pooled = "moves_out" in network.series
    if not (pooled or (network.shape.states.format == "net" and "moves" in network.series)):
        return rows, pivots
    count = len(network.shape.states.names)
    names = ("moves_out", "moves_in") if pooled else ("moves", "moves")
    one, other = (
        network.series[name].edges.reshape(count, -1)[states].ravel()
        for name, states in zip(names, _pairs(count, few, pooled), strict=True)
    )
    kept = rng.random(len(one)) < share
    first, second = (fundamental_cycles(network, network.onward, e[kept]) for e in (one, other))
    pairs = first + second if pooled else first - second
    return sparse.vstack([rows, pairs], format="csr"), np.append(pivots, one[kept])


def _pairs(count: int, few: int, ordered: bool) -> np.ndarray:
    """Pairs of states, as two rows: all pairs of a few, and for many those at some distances."""
    gaps = np.arange(1, count)
    if count > few:
        gaps = np.append(1, np.geomspace(2, count / 2, PARTNERS - 1).round().astype(int))
    one = np.arange(count).repeat(len(gaps))
    pairs = np.stack([one, (one + np.tile(gaps, count)) % count])
    return np.unique(pairs if ordered else np.sort(pairs, axis=0)[::-1], axis=1)


def keeps(directions: sparse.csr_array, sums: sparse.csr_array) -> np.ndarray:
    """Whether each direction leaves all of some sums, over (sum, edge), unchanged."""
    return np.diff(pruned(directions @ sums.T).indptr) == 0


def compact(matrix: sparse.sparray) -> sparse.csr_array:
    """The matrix with indices of 32 bits, which SciPy keeps in a product only if both have them."""
    matrix = sparse.csr_array(matrix)
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix
