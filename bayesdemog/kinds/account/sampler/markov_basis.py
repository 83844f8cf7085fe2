"""Directions: sparse integer changes to the edges that keep every identity and exact count.

The differences between valid accounts form a lattice. A Markov basis (Diaconis and Sturmfels 1998)
is a set of its vectors that joins any two valid accounts by steps that stay within the bounds. A
basis of the lattice spans all those differences, but where counts are near zero its single steps
can be blocked. So the sampler takes a lattice basis, adds directions for the usual obstacles, and
also tries random sums of them. They come in families, which `Account(moves=)` chooses among:

    paper     change one count, and carry that along its cohort to the end
    cycles    the lattice basis, which closes each change through the counts that are least
              tightly held, and some other ways to close one
    swaps     the same, keeping nearly exact sums too; and exchanges within such a sum
    chains    random sums of cycles and swaps, which `sweep` makes as it goes
    joint     steps of the parameters and the counts together, in `joint`

All of this depends only on the initial estimate, and never on the sampler's state.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import SuperLU, splu

from bayesdemog.kinds.account.density.initial_estimate import InitialEstimate
from bayesdemog.kinds.account.sampler.cycles import (
    fundamental_cycles,
    integer_kernel,
    keeps,
    near_and_far,
    paper_directions,
    shortest_path_tree,
)
from bayesdemog.kinds.account.structure.network import plain_sums, pruned

FAMILIES = ("paper", "cycles", "swaps", "chains", "joint")
# Kernels read these codes. Naming bayesdemog._kernels.jit puts this file in their digest.
PAPER, CYCLES, SWAPS, CHAINS = range(4)
# A sum is nearly exact if its sources hold it this much more tightly than its parts do.
TIGHT = 4.0
# Below this many people, a count is often zero, and so no stepping stone between two others.
SPARSE = 3.0
PARTNERS = 16  # with which a cell of a sum is given direct swaps
# What a tree pays for an edge that is part of an exact sum, and for one that is itself fixed.
EXACT_COST, PINNED_COST = 1e3, 1e8
# Directions with more edges than this are thinned out, so that time and memory stay linear.
USUAL_LENGTH = 24
# The factors that a sweep may read for each cell, which is about what a step of NUTS reads.
BUDGET = 32.0
USUAL_FACTORS = 20.0  # that one direction reads
# The chances of a visit for the paper's directions beside others, and for cycles beyond the basis.
PAPER_SHARE, SPARE_SHARE = 0.1, 0.5


class Directions(NamedTuple):
    """A sparse (direction, edge) matrix as the kernels read it, with the paper's rows first.

    Direction d adds ``amount[k]`` to ``edge[k]``, for k from ``start[d]`` to the next start. The
    ``link`` arrays hold it by edge in the same way, without the paper's rows, for the chains.
    """

    start: np.ndarray
    edge: np.ndarray
    amount: np.ndarray
    family: np.ndarray
    pivot: np.ndarray  # the edge that the paper's move draws anew
    share: np.ndarray  # the chance of a visit in each sweep
    link_start: np.ndarray
    link: np.ndarray
    link_amount: np.ndarray


class Lattice:
    """The changes to one account that keep its identities and exact sums.

    ``basis`` is over (direction, edge), and each such change is one whole combination of its rows.
    """

    def __init__(self, estimate: InitialEstimate) -> None:
        self.system = system = estimate.system
        network, density, n_edges = system.network, system.density, system.n_edges
        exact = density.least == density.most
        by_model, by_sources = estimate.precision()
        variance = system.matrix.power(2) @ (~exact[:n_edges] / (by_model + by_sources[:n_edges]))
        # A rare event that a source saw can change cell only in one step, without leaving its sum.
        rare = (density.least > 0) & (estimate.cells < SPARSE * np.diff(system.matrix.indptr))
        tight = (
            ~exact & (rare | (by_sources * variance > TIGHT)) & (np.arange(len(exact)) > n_edges)
        )
        # The exact sums, and those together with the nearly exact ones.
        self._exact, self._tight = system.matrix[exact], system.matrix[exact | tight]
        self._sparse = (estimate.cells[:n_edges] < SPARSE) & ~network.signed

        # An edge costs its precision, so cycles close through the counts that are most in doubt.
        by_sources = np.where(exact, EXACT_COST, by_sources)
        cost = by_model + by_sources @ system.matrix.power(2) + PINNED_COST * exact[:n_edges]
        # Without ties, a stretch of a cohort that no source counts is closed through one flow.
        cost *= np.random.default_rng(0).uniform(1, 1.05, n_edges)
        # A second tree makes the stocks dear, so that its cycles close within a triangle.
        stocks = network.home == 0
        dearest_flow = cost[~stocks & ~exact[:n_edges]].clip(max=EXACT_COST / 10).max(initial=1)
        (self._cycles, self._off_tree), (self._local_cycles, _) = (
            fundamental_cycles(network, shortest_path_tree(network, costs))
            for costs in (cost, cost + stocks * dearest_flow)
        )
        self.basis = integer_kernel(self._cycles, self._exact)
        paper, pivot = paper_directions(network)
        valid = keeps(paper, self._exact)
        self._paper, self._pivot = paper[valid], pivot[valid]

    @property
    def free(self) -> np.ndarray:
        """The edges that the exact sources leave free."""
        return np.bincount(self.basis.indices, minlength=self.system.n_edges) > 0

    @property
    def paper_suffices(self) -> bool:
        """Whether the paper's valid directions match the basis in number and in their edges."""
        return bool(
            self._paper.shape[0] >= self.basis.shape[0]
            and (abs(self._paper).sum(axis=0) > 0)[self.free].all()
        )

    def coordinates(self, changes: np.ndarray) -> np.ndarray:
        """The real steps, over (direction of the basis, column), that make changes to the edges."""
        if self.basis.shape[0] == 0:
            return np.zeros((0, changes.shape[1]))
        basis, factor = self._inverse
        return factor.solve(basis @ changes[self._off_tree])

    @cached_property
    def _inverse(self) -> tuple[sparse.csr_array, SuperLU]:
        # The edges off the tree decide all the others.
        basis = self.basis[:, self._off_tree]
        return basis, splu(sparse.csc_array(basis @ basis.T))

    def __getstate__(self) -> dict[str, object]:
        """A factorisation cannot be sent to a spawned worker."""
        return {key: value for key, value in vars(self).items() if key != "_inverse"}

    def _without_closers(self) -> sparse.csr_array:
        """Differences between swaps that close through the same flows, which then drop out.

        Between two exact counts, a death can pass to the next cohort in one year and back in
        another. A tightly held net flow would let each half of that go only a little way.
        """
        swaps = self.basis[abs(self.basis[:, self._off_tree]).sum(axis=1) > 1]
        swaps, hashes = _facing(swaps, swaps, self._closers())
        return _differences(swaps, near_and_far(_alike(hashes)))

    def _shortcuts(self) -> sparse.csr_array:
        """Swaps within one sum that the basis lacks.

        They join any two sparse cells, any two others, and cells that need no flow to close them.
        """
        broken = pruned(self._cycles @ self._tight.T)
        whole = plain_sums(broken)
        cycles, hashes = _facing(self._cycles[whole], broken[whole], _hash_weights(broken.shape[1]))
        closing = hashes + cycles.astype(np.int64) @ self._closers() * (hashes > 0)
        pairs = near_and_far(_alike(closing))
        rng = np.random.default_rng(0)
        sparse_cell = self._sparse[self._off_tree][whole]
        for group in map(rng.permutation, _alike(np.where(sparse_cell, hashes, -hashes))):
            for step in range(1, min(len(group), PARTNERS) // 2 + 1):
                pairs += zip(group, np.roll(group, step), strict=True)
        return _differences(cycles, pairs)

    def _closers(self) -> np.ndarray:
        """A hash weight for each flow through which cycles close, and zero for the other edges."""
        closers = self.system.network.home > 0
        closers[self._off_tree] = False
        return _hash_weights(len(closers)) * closers

    def _backwards(self) -> sparse.csr_array:
        """The paper's move in reverse: a rare arrival becomes someone who was there all along."""
        network = self.system.network
        cost = np.where(network.home == 0, np.where(network.head == 0, PINNED_COST, 1), EXACT_COST)
        cycles, edges = fundamental_cycles(network, shortest_path_tree(network, cost))

        outer = (network.tail[edges] == 0) | (network.head[edges] == 0)
        cycles = cycles[self._sparse[edges] & outer & (abs(cycles) @ network.opening > 0)]
        return cycles[keeps(cycles, self._exact)]

    def directions(self, families: tuple[str, ...]) -> tuple[Directions, float]:
        """Some families' directions, and the share of the usual chains that a sweep can afford."""
        parts = self._candidates(families)
        matrix = sparse.vstack([rows for rows, *_ in parts], format="csr")
        sizes = [rows.shape[0] for rows, *_ in parts]
        family, share = (np.repeat([part[k] for part in parts], sizes) for k in (1, 2))

        # The trees give many of the same cycles.
        hashes = np.abs(matrix.astype(np.int64) @ _hash_weights(matrix.shape[1]))
        kept = np.sort(np.unique(hashes * 2 + (family == PAPER), return_index=True)[1])
        pivot = np.append(self._pivot[: sizes[0]], np.full(sum(sizes[1:]), -1))[kept]
        matrix, family, share = matrix[kept], family[kept], share[kept]
        if len(parts) == 1:
            return pack(matrix, family, pivot, share), 1.0
        # Long directions of the basis are kept, and visited less. Other long ones are thinned out.
        usual = np.minimum(1, USUAL_LENGTH / np.diff(matrix.indptr))
        in_basis = np.repeat(np.arange(len(parts)), sizes)[kept] == 1
        if not {"cycles", "chains"} & set(families):
            # Only the paper's directions then reach every account, so each is always visited.
            usual[family == PAPER] = share[family == PAPER] = 1.0
        rows = in_basis | (np.random.default_rng(0).random(len(usual)) < usual)
        matrix, share = matrix[rows], np.where(in_basis, share * usual, share)[rows]
        work = self._factors_read(matrix)
        share = _within_budget(share, work, BUDGET * self.system.n_edges)
        linked = work[family[rows] != PAPER]
        afforded = min(1.0, USUAL_FACTORS * len(linked) / max(linked.sum(), 1))
        return pack(matrix, family[rows], pivot[rows], share), afforded

    def _candidates(self, families: tuple[str, ...]) -> list[tuple[sparse.csr_array, int, float]]:
        """Sets of directions, each with its family and its chance of a visit.

        `directions` relies on their order: the paper's come first, and the basis second.
        """
        if families == ("paper",):
            return [(self._paper, PAPER, 1.0)]
        # Chains are made of cycles, which are therefore listed even if they are never visited.
        wanted = float("cycles" in families)
        whole_cohorts = self._paper[self.system.network.opening[self._pivot]]
        spare = sparse.vstack([whole_cohorts, integer_kernel(self._local_cycles, self._exact)])
        parts = [
            (self._paper[: None if "paper" in families else 0], PAPER, PAPER_SHARE),
            (self.basis, CYCLES, wanted),
            (self._without_closers(), CYCLES, wanted),
            (spare, CYCLES, wanted * SPARE_SHARE),
            (self._backwards(), CYCLES, wanted * SPARE_SHARE),
        ]
        if "swaps" in families:
            trees = (
                (self._cycles, self._local_cycles) if self._tight.shape != self._exact.shape else ()
            )
            parts += [(integer_kernel(cycles, self._tight), SWAPS, 1.0) for cycles in trees]
            parts.append((self._shortcuts(), SWAPS, 1.0))
        return parts

    def _factors_read(self, directions: sparse.csr_array) -> np.ndarray:
        """The cost of a visit to each direction: the number of factors that it changes.

        A population is the exposure of every flow out of it, so this grows with the states.
        """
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


def pack(
    matrix: sparse.csr_array, family: np.ndarray, pivot: np.ndarray, share: np.ndarray
) -> Directions:
    links = pruned(sparse.diags_array((family != PAPER).astype(float)) @ matrix).tocsc()
    rows, columns = (
        [x.astype(np.int32) for x in (m.indptr, m.indices, m.data)] for m in (matrix, links)
    )
    return Directions._make(
        [*rows, family.astype(np.int32), pivot.astype(np.int32), share.astype(float), *columns]
    )


def _facing(
    directions: sparse.csr_array, effects: sparse.csr_array, weights: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The directions, turned so that opposite effects agree, and a hash of each one's effect."""
    hashes = effects.astype(np.int64) @ weights
    turned = sparse.diags_array(np.sign(hashes).astype(float)) @ directions
    return sparse.csr_array(turned), np.abs(hashes)


def _alike(hashes: np.ndarray) -> Iterable[list[int]]:
    """The groups of rows that share a hash, other than zero."""
    groups: dict[int, list[int]] = defaultdict(list)
    for row in np.flatnonzero(hashes).tolist():
        groups[hashes[row]].append(row)
    return groups.values()


def _differences(directions: sparse.csr_array, pairs: list[tuple[int, int]]) -> sparse.csr_array:
    one, other = np.array(pairs, dtype=int).reshape(-1, 2).T
    return pruned(directions[one] - directions[other])


def _hash_weights(size: int) -> np.ndarray:
    """Random weights, whose sums tell directions apart."""
    return np.random.default_rng(0).integers(2**40, size=size)
