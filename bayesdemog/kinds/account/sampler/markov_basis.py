"""Directions: sparse integer changes to the edges that keep every identity and exact count.

Any spanning tree of the network gives one cycle for each edge outside it, and those cycles reach
every account. The tree of survivors gives the paper's move. Trees of the most loosely held edges
give cycles that close where they cost least. Cycles that would change an exact sum are then
combined until they do not.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from bayesdemog._utils.spec import labels
from bayesdemog.errors import InputError, choice
from bayesdemog.kinds.account.density.initial_estimate import InitialEstimate
from bayesdemog.kinds.account.structure.network import Network, selection

FAMILIES = ("paper", "cycles", "swaps", "chains", "joint")
# Kernels read these codes. Naming bayesdemog._kernels.jit puts this file in their digest.
PAPER, CYCLES, SWAPS, CHAINS, JOINT = range(5)
# A sum is nearly exact if its sources hold it this much more tightly than its parts do.
TIGHT = 4.0
# Below this many people, a count is often zero, and so no stepping stone between two others.
SPARSE, PARTNERS = 3.0, 16
EXACT_COST, PINNED_COST = 1e3, 1e8
# Directions with more edges than this are thinned out, so that time and memory stay linear.
USUAL_LENGTH = 24
# The factors that a sweep may read for each cell, which is about what a step of NUTS reads.
BUDGET = 32.0
USUAL_FACTORS = 20.0  # that one direction reads
PAPER_SHARE, SPARE_SHARE = 0.1, 0.5

Vector = dict[int, int]


class Directions(NamedTuple):
    """Rows of a sparse matrix over the edges, and for each edge the rows that chains may join."""

    start: np.ndarray
    edge: np.ndarray
    amount: np.ndarray
    family: np.ndarray
    pivot: np.ndarray  # the edge that the paper's move draws anew
    share: np.ndarray  # the chance of a visit in each sweep
    link_start: np.ndarray
    link: np.ndarray
    link_amount: np.ndarray


def chosen_families(moves: Any) -> tuple[str, ...]:
    names = [choice("moves", name, ["all", *FAMILIES]) for name in labels("moves", moves)]
    if not set(names) & {"all", "paper", "cycles", "chains"}:
        raise InputError('moves must include "paper", "cycles" or "chains".')
    return tuple(name for name in FAMILIES if name in names or "all" in names)


class Lattice:
    """The directions of one account. ``basis`` has as few as reach every valid account."""

    def __init__(self, estimate: InitialEstimate) -> None:
        self.system = system = estimate.system
        network, density, n_edges = system.network, system.density, system.n_edges
        exact = density.least == density.most
        self._exact = system.matrix[exact]
        by_model, held = estimate.precision()
        loose = system.matrix.power(2) @ (~exact[:n_edges] / (by_model + held[:n_edges]))
        # A rare event that a source saw can change cell only in one step, without leaving its sum.
        rare = (density.least > 0) & (estimate.cells < SPARSE * np.diff(system.matrix.indptr))
        tight = ~exact & (rare | (held * loose > TIGHT)) & (np.arange(len(exact)) > n_edges)
        self._sparse = (estimate.cells[:n_edges] < SPARSE) & ~network.signed
        self._tight = system.matrix[exact | tight] if tight.any() else None

        held = np.where(exact, EXACT_COST, held)
        cost = by_model + held @ system.matrix.power(2) + PINNED_COST * exact[:n_edges]
        # Without ties, a stretch of a cohort that no source counts is closed through one flow.
        cost *= np.random.default_rng(0).uniform(1, 1.05, n_edges)
        stocks = network.home == 0
        local = cost + stocks * cost[~stocks & ~exact[:n_edges]].clip(max=EXACT_COST / 10).max(
            initial=1
        )
        soft, self._off_tree = _fundamental_cycles(network, _shortest_path_tree(network, cost))
        self._trees = [soft, _fundamental_cycles(network, _shortest_path_tree(network, local))[0]]
        self.basis = _integer_kernel(soft, self._exact)
        paper, pivot = _paper_directions(network)
        valid = np.diff(_broken(paper, self._exact).indptr) == 0
        self._paper, self._pivot = paper[valid], pivot[valid]

    @property
    def free(self) -> np.ndarray:
        """The edges that the exact sources leave free."""
        return np.bincount(self.basis.indices, minlength=self.system.n_edges) > 0

    @property
    def paper_suffices(self) -> bool:
        return bool(
            self._paper.shape[0] >= self.basis.shape[0]
            and (abs(self._paper).sum(axis=0) > 0)[self.free].all()
        )

    def coordinates(self, changes: np.ndarray) -> np.ndarray:
        """The steps along the basis that make each column of changes to the edges."""
        if self.basis.shape[0] == 0:
            return np.zeros((0, changes.shape[1]))
        basis, factor = self._inverse
        return factor.solve(basis @ changes[self._off_tree])

    @cached_property
    def _inverse(self) -> tuple[Any, Any]:
        # The edges off the tree decide all the others.
        basis = self.basis[:, self._off_tree]
        return basis, splu(sparse.csc_array(basis @ basis.T))

    def __getstate__(self) -> dict[str, Any]:
        """A factorisation cannot be sent to a spawned worker."""
        return {key: value for key, value in vars(self).items() if key != "_inverse"}

    def _without_closers(self) -> Any:
        """Differences between swaps that close through the same flows, which then drop out.

        Between two exact counts, a death can pass to the next cohort in one year and back in
        another. A tightly held net flow would let each half of that go only a little way.
        """
        swaps = self.basis[abs(self.basis[:, self._off_tree]).sum(axis=1) > 1]
        swaps, hashes = _facing(swaps, swaps, self._closers())
        return _differences(swaps, _near_and_far(_alike(hashes)))

    def _shortcuts(self) -> Any:
        """Swaps within one sum that the basis lacks.

        They join any two sparse cells, any two others, and cells that need no flow to close them.
        """
        broken = _broken(self._trees[0], self._exact if self._tight is None else self._tight)
        whole = np.diff((broken != broken.sign()).indptr) == 0
        cycles, hashes = _facing(
            self._trees[0][whole], broken[whole], _hash_weights(broken.shape[1])
        )
        closing = hashes + cycles.astype(np.int64) @ self._closers() * (hashes > 0)
        pairs = _near_and_far(_alike(closing))
        rng = np.random.default_rng(0)
        sparse_cell = self._sparse[self._off_tree][whole]
        for group in map(rng.permutation, _alike(np.where(sparse_cell, hashes, -hashes))):
            for step in range(1, min(len(group), PARTNERS) // 2 + 1):
                pairs += zip(group, np.roll(group, step), strict=True)
        return _differences(cycles, pairs)

    def _closers(self) -> np.ndarray:
        """A mark for each flow through which cycles close, and zero for the other edges."""
        closers = self.system.network.home > 0
        closers[self._off_tree] = False
        return _hash_weights(len(closers)) * closers

    def _backwards(self) -> Any:
        """The paper's move in reverse: a rare arrival becomes someone who was there all along."""
        network = self.system.network
        cost = np.where(network.home == 0, np.where(network.head == 0, PINNED_COST, 1), EXACT_COST)
        cycles, edges = _fundamental_cycles(network, _shortest_path_tree(network, cost))
        opening = ((network.tail == 0) & (network.home == 0)).astype(float)
        outer = (network.tail[edges] == 0) | (network.head[edges] == 0)
        cycles = cycles[self._sparse[edges] & outer & (abs(cycles) @ opening > 0)]
        return cycles[np.diff(_broken(cycles, self._exact).indptr) == 0]

    def directions(self, families: tuple[str, ...]) -> tuple[Directions, float]:
        """The directions, and the share of the usual number of chains that a sweep can afford."""
        network = self.system.network
        parts = [(self._paper[: None if "paper" in families else 0], PAPER, 1.0)]
        if set(families) - {"paper"}:
            parts[0] = (parts[0][0], PAPER, PAPER_SHARE)
            whole = (network.tail[self._pivot] == 0) & (network.home[self._pivot] == 0)
            spare = sparse.vstack(
                [self._paper[whole], _integer_kernel(self._trees[1], self._exact)]
            )
            wanted = float("cycles" in families)
            parts += [
                (self.basis, CYCLES, wanted),
                (self._without_closers(), CYCLES, wanted),
                (spare, CYCLES, wanted * SPARE_SHARE),
                (self._backwards(), CYCLES, wanted * SPARE_SHARE),
            ]
        if "swaps" in families and self._tight is not None:
            parts += [(_integer_kernel(tree, self._tight), SWAPS, 1.0) for tree in self._trees]
        if "swaps" in families:
            parts.append((self._shortcuts(), SWAPS, 1.0))
        matrix = sparse.vstack([rows for rows, *_ in parts], format="csr")
        sizes = [rows.shape[0] for rows, *_ in parts]
        family, share = (np.repeat([part[k] for part in parts], sizes) for k in (1, 2))

        # The trees give many of the same cycles.
        hashes = np.abs(matrix.astype(np.int64) @ _hash_weights(matrix.shape[1])) * 2 + (
            family == PAPER
        )
        kept = np.sort(np.unique(hashes, return_index=True)[1])
        pivot = np.append(self._pivot[: sizes[0]], np.full(sum(sizes[1:]), -1))[kept]
        matrix, family, share = matrix[kept], family[kept], share[kept]
        if len(parts) == 1:
            return pack(matrix, family, pivot, share), 1.0
        # Only the basis is needed to reach every account. Of other long directions, a few will do.
        usual = np.minimum(1, USUAL_LENGTH / np.diff(matrix.indptr))
        needed = np.repeat(np.arange(len(parts)), sizes)[kept] == 1
        rows = needed | (np.random.default_rng(0).random(len(usual)) < usual)
        matrix, share = matrix[rows], np.where(needed, share * usual, share)[rows]
        work = self._factors_read(matrix)
        share = _within_budget(share, work, BUDGET * network.size)
        linked = work[family[rows] != PAPER]
        afforded = min(1.0, USUAL_FACTORS * len(linked) / max(linked.sum(), 1))
        return pack(matrix, family[rows], pivot[rows], share), afforded

    def _factors_read(self, directions: Any) -> np.ndarray:
        """A population is the exposure of every flow out of it, so this grows with the states."""
        start, reader = self.system.readers
        readers = sparse.csr_array((np.ones(len(reader)), reader, start))
        parts = (directions[k : k + 20_000] for k in range(0, directions.shape[0], 20_000))
        read = [np.diff((abs(part @ self.system.matrix.T) @ readers).indptr) for part in parts]
        return np.concatenate([[], *read]).clip(1)


def _within_budget(share: np.ndarray, work: np.ndarray, budget: float) -> np.ndarray:
    """Visit the dearest directions less often, until a sweep's work is within the budget."""
    if share @ work <= budget:
        return share
    cap = brentq(lambda cap: share @ np.minimum(work, cap) - budget, 0, work.max())
    return share * np.minimum(1, cap / work)


def pack(matrix: Any, family: np.ndarray, pivot: np.ndarray, share: np.ndarray) -> Directions:
    links = (sparse.diags_array((family != PAPER).astype(float)) @ matrix).tocsc()
    links.eliminate_zeros()
    arrays = [matrix.indptr, matrix.indices, matrix.data, family, pivot]
    more = [links.indptr, links.indices, links.data]
    first, last = ([array.astype(np.int32) for array in group] for group in (arrays, more))
    return Directions(first[0], first[1], first[2], first[3], first[4], share.astype(float), *last)


def _shortest_path_tree(network: Network, cost: np.ndarray) -> np.ndarray:
    """For each node, the edge by which it is most cheaply reached from outside."""
    low, high = np.sort([network.tail, network.head], axis=0)
    order = np.argsort(cost, kind="stable")
    keys, first = np.unique((low * network.node_count + high)[order], return_index=True)
    best, size = order[first], network.node_count
    ends = low[best].astype(np.int32), high[best].astype(np.int32)
    graph = sparse.csr_array((cost[best], ends), shape=(size, size))
    parent = dijkstra(graph, directed=False, indices=0, return_predecessors=True)[1][1:]
    low, high = np.sort([parent, np.arange(1, size)], axis=0)
    return np.append(-1, best[np.searchsorted(keys, low * size + high)])


def _paths(network: Network, tree: np.ndarray) -> Any:
    """For each node, the change that brings one person there along the tree."""
    nodes = np.arange(network.node_count)
    inward = network.head[tree] == nodes
    parent = np.where(tree < 0, 0, np.where(inward, network.tail[tree], network.head[tree]))
    paths = sparse.diags_array(np.where(inward, 1.0, -1.0)) @ selection(tree, network.size)
    while parent.any():
        paths, parent = paths + paths[parent], parent[parent]
    return sparse.csr_array(paths)


def _fundamental_cycles(network: Network, tree: np.ndarray) -> tuple[Any, np.ndarray]:
    """The cycle through each edge that is not in the tree, and those edges."""
    edges, paths = np.setdiff1d(np.arange(network.size), tree), _paths(network, tree)
    cycles = (
        selection(edges, network.size) + paths[network.tail[edges]] - paths[network.head[edges]]
    )
    cycles.eliminate_zeros()
    return cycles, edges


def _paper_directions(network: Network) -> tuple[Any, np.ndarray]:
    """Change one free count, and carry the change along its cohort to the end.

    A pooled or net move changes a second cell too, in another state.
    """
    cycles, edges = _fundamental_cycles(network, network.onward)
    hubs = np.append(False, network.onward[1:] < 0)
    plain = ~hubs[network.tail[edges]] & ~hubs[network.head[edges]]
    parts, pivots = [cycles[plain]], [edges[plain]]
    if hubs.any():
        pooled, count = "moves_out" in network.series, len(network.shape.states.names)
        one, other = (
            np.searchsorted(edges, network.series[name].edges).reshape(count, -1)
            for name in (("moves_out", "moves_in") if pooled else ("moves", "moves"))
        )
        i, j = np.nonzero(~np.eye(count, dtype=bool) if pooled else np.tri(count, k=-1))
        parts.append(cycles[one[i].ravel()] + (1 if pooled else -1) * cycles[other[j].ravel()])
        pivots.append(edges[one[i].ravel()])
    matrix = sparse.vstack(parts, format="csr")
    matrix.eliminate_zeros()
    return matrix, np.concatenate(pivots)


def _broken(directions: Any, rules: Any) -> Any:
    """How much each direction changes each sum."""
    changes = sparse.csr_array(directions @ rules.T)
    changes.eliminate_zeros()
    return changes


def _integer_kernel(directions: Any, rules: Any) -> Any:
    """A basis for the whole combinations of ``directions`` that change no sum in ``rules``."""
    # Sums of fractions, which only a nearly exact source can have, are left to the other moves.
    changes = _broken(directions, rules[np.diff((rules != rules.sign()).indptr) == 0])
    breaks: dict[int, Vector] = {}
    breakers: dict[int, set[int]] = defaultdict(set)
    indices, data = changes.indices.tolist(), changes.data.astype(int).tolist()
    for row in np.flatnonzero(np.diff(changes.indptr)).tolist():
        stored = slice(changes.indptr[row], changes.indptr[row + 1])
        breaks[row] = dict(zip(indices[stored], data[stored], strict=True))
        for rule in breaks[row]:
            breakers[rule].add(row)
    parts = {row: {row: 1} for row in breaks}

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

    combinations = sparse.dok_array((len(parts), directions.shape[0]))
    if parts:
        entries = [(v, k, key) for k, part in enumerate(parts.values()) for key, v in part.items()]
        values, *places = np.array(entries).T
        combinations = sparse.csr_array((values, tuple(places)), shape=combinations.shape)
    untouched = directions[np.diff(changes.indptr) == 0]
    kernel = sparse.vstack([untouched, combinations.tocsr() @ directions], format="csr")
    kernel.eliminate_zeros()
    return kernel


def _pairs(
    rule: int, rows: set[int], breaks: dict[int, Vector], parts: dict[int, Vector]
) -> list[tuple[int, int]]:
    """Which direction to take from which, in order, so that fewer of them break the rule."""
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
    return _near_and_far([*alike.values(), leaders])


def _near_and_far(groups: Iterable[list[int]]) -> list[tuple[int, int]]:
    """Pairs that join up each group. Clearing k's lowest bit uses no member often."""
    return [
        (group[k], group[k & (k - 1)]) for group in groups for k in range(len(group) - 1, 0, -1)
    ]


def _facing(directions: Any, effects: Any, weights: np.ndarray) -> tuple[Any, np.ndarray]:
    """The directions, turned so that those with opposite effects agree, and a mark of each."""
    hashes = effects.astype(np.int64) @ weights
    turned = sparse.diags_array(np.sign(hashes).astype(float)) @ directions
    return sparse.csr_array(turned), np.abs(hashes)


def _alike(hashes: np.ndarray) -> Iterable[list[int]]:
    groups: dict[int, list[int]] = defaultdict(list)
    for row in np.flatnonzero(hashes).tolist():
        groups[hashes[row]].append(row)
    return groups.values()


def _differences(directions: Any, pairs: Any) -> Any:
    one, other = np.array(pairs, dtype=int).reshape(-1, 2).T
    differences = directions[one] - directions[other]
    differences.eliminate_zeros()
    return differences


def _hash_weights(size: int) -> np.ndarray:
    """Random weights, whose sums tell directions apart."""
    return np.random.default_rng(0).integers(2**40, size=size)
