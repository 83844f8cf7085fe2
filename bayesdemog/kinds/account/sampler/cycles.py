"""Cycles of the network, and their whole combinations that leave some sums unchanged.

A set of directions is a sparse matrix over (direction, edge). Its entries are whole numbers.

A spanning tree has one fundamental cycle for each edge outside it: that edge, and the tree's path
between its ends. Every change that keeps the identities is a whole combination of those cycles.
A tree is held as the edge that joins each node to its parent, with −1 for the root, node 0.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from bayesdemog.kinds.account.structure.network import Network, plain_sums, pruned, selection

PARTNERS = 4  # the states with which the paper's move pairs each of many
Vector = dict[int, int]  # the entries of a sparse row


def shortest_path_tree(network: Network, cost: np.ndarray) -> np.ndarray:
    """The tree by which each node is most cheaply reached from outside, along edges either way."""
    low, high = np.sort([network.tail, network.head], axis=0)
    order = np.argsort(cost, kind="stable")
    # Of the edges between two nodes, only the cheapest counts.
    keys, first = np.unique((low * network.node_count + high)[order], return_index=True)
    best, size = order[first], network.node_count
    ends = low[best].astype(np.int32), high[best].astype(np.int32)
    graph = sparse.csr_array((cost[best], ends), shape=(size, size))
    parent = dijkstra(graph, directed=False, indices=0, return_predecessors=True)[1][1:]
    low, high = np.sort([parent, np.arange(1, size)], axis=0)
    return np.append(-1, best[np.searchsorted(keys, low * size + high)])


def fundamental_cycles(network: Network, tree: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The cycle that adds one to each edge outside the tree, and those edges."""
    inward = network.head[tree] == np.arange(network.node_count)
    parent = np.where(tree < 0, 0, np.where(inward, network.tail[tree], network.head[tree]))
    # For each node, the change that brings one person there from outside, by pointer doubling.
    paths = sparse.diags_array(np.where(inward, 1.0, -1.0)) @ selection(tree, network.size)
    while parent.any():
        paths, parent = paths + paths[parent], parent[parent]
    edges = np.setdiff1d(np.arange(network.size), tree)
    there = selection(edges, network.size) + paths[network.tail[edges]]
    return pruned(there - paths[network.head[edges]]), edges


def paper_directions(network: Network) -> tuple[sparse.csr_array, np.ndarray]:
    """Bryant and Zhang's directions, and the pivot edge that each one draws anew.

    Each changes an opening population or a component, and carries the change along its cohort to
    the end. They are the fundamental cycles of the tree of survivors. A pooled or net move changes
    a second cell too, in another state, so that its hub stays in balance.
    """
    cycles, edges = fundamental_cycles(network, network.onward)
    hubs = np.append(False, network.onward[1:] < 0)
    plain = ~hubs[network.tail[edges]] & ~hubs[network.head[edges]]
    parts, pivots = [cycles[plain]], [edges[plain]]
    if hubs.any():
        pooled, count = "moves_out" in network.series, len(network.shape.states.names)
        one, other = (
            np.searchsorted(edges, network.series[name].edges).reshape(count, -1)
            for name in (("moves_out", "moves_in") if pooled else ("moves", "moves"))
        )
        i, j = _partners(count, pooled)
        parts.append(cycles[one[i].ravel()] + (1 if pooled else -1) * cycles[other[j].ravel()])
        pivots.append(edges[one[i].ravel()])
    return pruned(sparse.vstack(parts, format="csr")), np.concatenate(pivots)


def _partners(count: int, ordered: bool) -> np.ndarray:
    """Pairs of states, as two rows: all pairs of a few, and for many those at some distances."""
    gaps = np.arange(1, count)
    if count > PARTNERS + 1:
        gaps = np.append(1, np.geomspace(2, count / 2, PARTNERS - 1).round().astype(int))
    one = np.arange(count).repeat(len(gaps))
    pairs = np.stack([one, (one + np.tile(gaps, count)) % count])
    return np.unique(pairs if ordered else np.sort(pairs, axis=0)[::-1], axis=1)


def keeps(directions: sparse.csr_array, sums: sparse.csr_array) -> np.ndarray:
    """Whether each direction leaves all of some sums, over (sum, edge), unchanged."""
    return np.diff(pruned(directions @ sums.T).indptr) == 0


def integer_kernel(directions: sparse.csr_array, sums: sparse.csr_array) -> sparse.csr_array:
    """A basis for the whole combinations of ``directions`` that change none of ``sums``.

    It is sparse Gaussian elimination over the integers. For each sum in turn, the directions that
    change it are taken from each other, as in Euclid's algorithm, until only one does. That one
    is dropped.
    """
    # Sums of fractions, which only a nearly exact source can have, are left to the other moves.
    changes = pruned(directions @ sums[plain_sums(sums)].T)
    by_row, by_sum = (matrix.astype(int).tolil() for matrix in (changes, changes.T))
    # For each combination, how much it changes each sum; and for each sum, those that change it.
    breaks = {
        row: dict(zip(rules, by_row.data[row], strict=True))
        for row, rules in enumerate(by_row.rows)
        if rules
    }
    breakers = {rule: set(rows) for rule, rows in enumerate(by_sum.rows) if rows}
    parts = {row: {row: 1} for row in breaks}  # the directions in each combination

    def subtract(row: int, other: int, times: int) -> None:
        for vectors in (parts, breaks):
            for key, value in vectors[other].items():
                vectors[row][key] = vectors[row].get(key, 0) - times * value
                if not vectors[row][key]:
                    del vectors[row][key]
        for rule in breaks[other]:
            (breakers[rule].add if rule in breaks[row] else breakers[rule].discard)(row)

    for rule in sorted(breakers, key=lambda rule: (len(breakers[rule]), rule)):
        while len(breakers[rule]) > 1:
            for row, other in _pairs(rule, breakers[rule], breaks, parts):
                subtract(row, other, int(breaks[row][rule] / breaks[other][rule]))
        for row in list(breakers[rule]):
            for other in breaks.pop(row):
                breakers[other].discard(row)
            del parts[row]

    entries = [(v, k, key) for k, part in enumerate(parts.values()) for key, v in part.items()]
    values, *places = np.array(entries, dtype=int).reshape(-1, 3).T
    combinations = sparse.csr_array((values, tuple(places)), (len(parts), directions.shape[0]))
    untouched = directions[np.diff(changes.indptr) == 0]
    return pruned(sparse.vstack([untouched, combinations @ directions], format="csr"))


def _pairs(
    rule: int, rows: set[int], breaks: dict[int, Vector], parts: dict[int, Vector]
) -> list[tuple[int, int]]:
    """Which direction to take from which, in order, so that fewer of them change one sum."""
    sizes = {row: abs(breaks[row][rule]) for row in rows}
    if min(sizes.values()) < max(sizes.values()):
        least = min(rows, key=lambda row: (sizes[row], len(parts[row]), row))
        return [(row, least) for row in sorted(rows) if sizes[row] > sizes[least]]
    # Directions that break the same sums cancel each other in all of them at once.
    alike: dict[frozenset[tuple[int, int]], list[int]] = defaultdict(list)
    for row in sorted(rows, key=lambda row: (len(parts[row]), row)):
        sign = breaks[row][rule]
        alike[frozenset((key, value * sign) for key, value in breaks[row].items())].append(row)
    leaders = sorted((group[0] for group in alike.values()), key=lambda row: len(breaks[row]))
    return near_and_far([*alike.values(), leaders])


def near_and_far(groups: Iterable[list[int]]) -> list[tuple[int, int]]:
    """Pairs that join each group in a binomial tree, so that no member is used often.

    Member k is paired with k less its lowest set bit.
    """
    return [
        (group[k], group[k & (k - 1)]) for group in groups for k in range(len(group) - 1, 0, -1)
    ]
