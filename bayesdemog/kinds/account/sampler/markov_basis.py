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

A large account could not afford every direction beyond the basis. It keeps those that go much
further than the basis would, or that avoid a sparse count, and a random few of the others.

All of this depends only on the initial estimate, and never on the sampler's state.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from bayesdemog.kinds.account.density.initial_estimate import InitialEstimate
from bayesdemog.kinds.account.sampler.cycles import (
    compact,
    fundamental_cycles,
    hub_sums,
    keeps,
    outside,
    paper_directions,
    places,
    shortest_path_tree,
)
from bayesdemog.kinds.account.sampler.elimination import (
    LONGEST,
    Elimination,
    eliminate,
    near_and_far,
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
# Up to so many states the paper's move has every pair of them: beside cycles, and without them.
PAIRED, PAIRED_ALONE = 5, 32
# What a tree pays for an edge that is part of an exact sum, and for one that is itself fixed.
EXACT_COST, PINNED_COST = 1e3, 1e8
# Directions with more edges than this are thinned out, so that time and memory stay linear.
USUAL_LENGTH = 24
MOST_CYCLES = 32  # that a direction beyond the basis may combine
# The factors that a sweep may read for each edge, and that one direction usually reads.
BUDGET, USUAL_FACTORS = 48.0, 30.0
# The chances of a visit for the paper's directions beside others, and for cycles beyond the basis.
PAPER_SHARE, SPARE_SHARE = 0.1, 0.5
CHAIN_SHARE = 0.1  # chains in a sweep, for each direction of the basis
# A basis up to this size gets every further direction. A larger one gets those that it needs, and
# a share of the rest that falls with its size, down to the least.
SMALL, LEAST_SHARE = 400, 0.02
# A further direction is needed if the basis would take so many sweeps to go as far.
SHORTCUT = 1.3


class Directions(NamedTuple):
    """Some directions of one family. The arrays are over directions."""

    rows: sparse.csr_array  # over (direction, edge)
    family: int
    share: np.ndarray  # the chance of a visit in each sweep
    chain: np.ndarray | int = 0  # that a chain starts from it. At zero, none uses it
    pivot: np.ndarray | int = 0  # the edge that the paper's move draws anew


class Lattice:
    """The changes to one account that keep its identities and exact sums.

    ``basis`` is over (direction, edge), and each such change is one whole combination of its rows.
    It is also settled by what it does to the edges ``off_tree``.
    """

    def __init__(self, estimate: InitialEstimate) -> None:
        self.system = system = estimate.system
        network, density, n_edges = system.network, system.density, system.n_edges
        exact, squares = density.least == density.most, system.matrix.power(2)
        by_model, by_sources = estimate.precision()
        variance = squares @ (~exact[:n_edges] / (by_model + by_sources[:n_edges]))
        # A rare event that a source saw can change cell only in one step, without leaving its sum.
        rare = (density.least > 0) & (estimate.cells < SPARSE * np.diff(system.matrix.indptr))
        tight = (
            ~exact & (rare | (by_sources * variance > TIGHT)) & (np.arange(len(exact)) > n_edges)
        )
        self._hubs = hub_sums(network)
        self._exact = compact(sparse.vstack([self._hubs, system.matrix[exact]]))
        self._tight = compact(system.matrix[tight])
        self._sparse = (estimate.cells[:n_edges] < SPARSE) & ~network.signed
        population = network.series["population"]
        self._sizes = estimate.cells[population.edges].reshape(population.shape[0], -1).sum(axis=1)

        # An edge costs its precision, so cycles close through the counts that are most in doubt.
        self._precision = by_model + np.where(exact, 0, by_sources) @ squares
        cost = self._precision + EXACT_COST * exact @ squares + PINNED_COST * exact[:n_edges]
        # Without ties, a stretch of a cohort that no source counts is closed through one flow.
        cost *= np.random.default_rng(0).uniform(1, 1.05, n_edges)
        # A second tree makes the stocks dear, so that its cycles close within a triangle.
        stocks = network.home == 0
        dearest_flow = cost[~stocks & ~exact[:n_edges]].clip(max=EXACT_COST / 10).max(initial=1)
        self._tree, self._local_tree = (
            shortest_path_tree(network, costs) for costs in (cost, cost + stocks * dearest_flow)
        )
        self.off_tree = outside(network, self._tree)
        cycles, self._elimination = self._eliminated(self._tree, self._exact)
        self.basis = pruned(self._elimination.combinations() @ cycles)

    @property
    def free(self) -> np.ndarray:
        """The edges that the exact sources leave free."""
        return np.bincount(self.basis.indices, minlength=self.system.n_edges) > 0

    @property
    def paper_suffices(self) -> bool:
        """Whether the paper's valid directions match the basis in number and in their edges."""
        paper = self._paper(PAIRED_ALONE, 1.0)[0]
        return bool(
            paper.shape[0] >= self.basis.shape[0] and (abs(paper).sum(axis=0) > 0)[self.free].all()
        )

    def coordinates(self, changes: np.ndarray) -> np.ndarray:
        """The real steps, over (direction of the basis, column), that make changes to the edges.

        The edges off the tree decide all the others. What a change does to an exact sum or a hub
        is taken back by one of that sum's cells.
        """
        return self._elimination.coordinates(changes[self.off_tree])

    def completed(self, change: np.ndarray) -> np.ndarray:
        """The change to all the edges that follows in that way from one to those off the tree."""
        return self._elimination.coordinates(change[:, None])[:, 0] @ self.basis

    def off_tree_slopes(self, slopes: np.ndarray) -> np.ndarray:
        """The transpose of :meth:`completed`."""
        return self._elimination.slopes(self.basis @ slopes)

    def _eliminated(
        self, tree: np.ndarray, sums: sparse.csr_array, order: int = 1, longest: int = LONGEST
    ) -> tuple[sparse.csr_array, Elimination]:
        """A tree's cycles, and their combinations that keep some sums."""
        network = self.system.network
        edges = outside(network, tree)[::order]
        cycles = fundamental_cycles(network, tree, edges)
        hubs, area = self._hubs.shape[0], places(network)[0, edges]
        return cycles, eliminate(cycles, sums, hubs, area, self._sizes, longest)

    def _paper(self, few: int, share: float) -> tuple[sparse.csr_array, np.ndarray]:
        rows, pivot = paper_directions(self.system.network, few, share)
        valid = keeps(rows, self._exact)
        return rows[valid], pivot[valid]

    def _without_closers(self) -> sparse.csr_array:
        """Differences between swaps that close through the same flows, which then drop out.

        Between two exact counts, a death can pass to the next cohort in one year and back in
        another. A tightly held net flow would let each half of that go only a little way.
        """
        off_tree = np.bincount(self.off_tree, minlength=self.system.n_edges)
        hashes = _hashes(self.basis, self._closers())
        swaps = np.flatnonzero((_sum_over(self.basis, off_tree) > 1) & (hashes != 0))
        return _differences(self.basis, hashes, near_and_far(swaps, np.abs(hashes[swaps])))

    def _shortcuts(self) -> sparse.csr_array:
        """Swaps within one sum that the basis lacks.

        They join any two sparse cells, any two others, and cells that need no flow to close them.
        """
        network = self.system.network
        cycles = fundamental_cycles(network, self._tree, self.off_tree)
        broken = pruned(cycles @ sparse.vstack([self._exact, self._tight], format="csr").T)
        hashes = _hashes(broken, _hash_weights(broken.shape[1])) * plain_sums(broken)
        rows = np.flatnonzero(hashes)
        # Cells that only share a hub are joined well enough by the basis.
        counted = np.arange(broken.shape[1]) >= self._hubs.shape[0]
        rows = rows[_sum_over(broken, counted)[rows] > 0]
        closing = (hashes + _hashes(cycles, self._closers()))[rows] * np.sign(hashes[rows])
        pairs = [near_and_far(rows, closing)]
        group = np.abs(hashes[rows]) * np.where(self._sparse[self.off_tree[rows]], 1, -1)
        order = np.lexsort([np.random.default_rng(0).random(len(rows)), group])
        _, first, size = np.unique(group[order], return_index=True, return_counts=True)
        rows, first, size = rows[order], first.repeat(size), size.repeat(size)
        for step in range(1, PARTNERS // 2 + 1):
            k = np.flatnonzero(size >= 2 * step)
            partner = (first[k] + (k - first[k] + step) % size[k]).astype(int)
            pairs.append(np.column_stack([rows[k], rows[partner]]))
        return _differences(cycles, hashes, np.vstack(pairs))

    def _combined(
        self,
        tree: np.ndarray,
        sums: sparse.csr_array,
        among: sparse.csr_array | None = None,
        order: int = 1,
    ) -> sparse.csr_array:
        """The combinations of a tree's cycles that keep some sums.

        With ``among``, they are only those that it takes to keep these of the sums.
        """
        cycles, elimination = self._eliminated(tree, sums, order, MOST_CYCLES)
        combinations = elimination.combinations()
        if among is not None:
            combinations = combinations[_sum_over(combinations, ~keeps(cycles, among)) > 0]
        return pruned(combinations @ cycles)

    def _closers(self) -> np.ndarray:
        """A hash weight for each flow through which cycles close, and zero for the other edges."""
        closers = self.system.network.home > 0
        closers[self.off_tree] = False
        return _hash_weights(len(closers)) * closers

    def _backwards(self) -> sparse.csr_array:
        """The paper's move in reverse: a rare arrival becomes someone who was there all along."""
        network = self.system.network
        cost = np.where(network.home == 0, np.where(network.head == 0, PINNED_COST, 1), EXACT_COST)
        tree = shortest_path_tree(network, cost)
        edges = outside(network, tree)
        outer = (network.tail[edges] == 0) | (network.head[edges] == 0)
        cycles = fundamental_cycles(network, tree, edges[self._sparse[edges] & outer])
        cycles = cycles[_sum_over(cycles, network.opening) > 0]
        return cycles[keeps(cycles, self._exact)]

    def _further(
        self, families: tuple[str, ...]
    ) -> Iterator[tuple[sparse.csr_array, int, float, bool]]:
        """Sets of directions beyond the basis, one at a time since each may be as large as that.

        Each has its family, its chance of a visit, and whether all of it is needed.
        """
        # Chains are made of cycles, which are therefore listed even if they are never visited.
        if {"cycles", "chains"} & set(families):
            wanted = float("cycles" in families)
            spare = wanted * SPARE_SHARE
            yield self._without_closers(), CYCLES, wanted, False
            yield self._paper(PAIRED, 0.0)[0], CYCLES, spare, True  # whole cohorts
            if self._hubs.shape[0]:
                # The basis joins a hub's areas in a tree, and only by the first of a pool's two
                # edges. In the other order it is the second, and the areas have other partners.
                yield self._combined(self._tree, self._exact, self._hubs, -1), CYCLES, spare, True
            yield self._combined(self._local_tree, self._exact), CYCLES, spare, False
            yield self._backwards(), CYCLES, spare, False
        if "swaps" in families:
            sums = sparse.vstack([self._exact, self._tight], format="csr")
            for tree in (self._tree, self._local_tree) if self._tight.shape[0] else ():
                yield self._combined(tree, sums, self._tight), SWAPS, 1.0, True
            yield self._shortcuts(), SWAPS, 1.0, True

    def directions(self, families: tuple[str, ...]) -> list[Directions]:
        """The directions of some families, none of which is listed twice but the paper's."""
        n_edges, size, rng = self.system.n_edges, self.basis.shape[0], np.random.default_rng(0)
        # Where the cycles are not visited themselves, nothing else can be spared.
        plenty = np.clip(SMALL / max(size, 1), LEAST_SHARE, 1) if "cycles" in families else 1.0
        # Without cycles, only the paper's directions reach every account, so all are visited.
        alone = not {"cycles", "chains"} & set(families)
        parts, weights, seen = [], _hash_weights(n_edges), np.empty(0, np.int64)

        def add(rows: sparse.csr_array, family: int, share: np.ndarray | float) -> None:
            parts.append(Directions(rows, family, np.broadcast_to(share, rows.shape[0])))

        if not alone:
            # Long directions of the basis are kept, and visited less. Other long ones are thinned.
            add(self.basis, CYCLES, ("cycles" in families) * self._brevity(self.basis))
            seen = np.abs(_hashes(self.basis, weights))
        # For each edge off the tree, the precision along its cycle, and the sparse edges in that.
        cycles = fundamental_cycles(self.system.network, self._tree, self.off_tree)
        by_basis = np.zeros((2, n_edges))
        by_basis[:, self.off_tree] = [_sum_over(cycles, x) for x in (self._precision, self._sparse)]
        del cycles
        for rows, family, share, vital in self._further(families):
            needed = _sum_over(rows, by_basis[0]) > SHORTCUT * _sum_over(rows, self._precision)
            needed |= _sum_over(rows, by_basis[1]) > _sum_over(rows, self._sparse)
            chance = np.where(needed | vital, 1, plenty) * self._brevity(rows)
            # The trees give many of the same cycles.
            hashes, first = np.unique(np.abs(_hashes(rows, weights)), return_index=True)
            new = (rng.random(len(first)) < chance[first]) & (hashes != 0)
            new[new] = ~np.isin(hashes[new], seen, assume_unique=True)
            add(rows[np.sort(first[new])], family, share)
            seen = np.append(seen, hashes[new])
            del rows
        if "paper" in families:
            rows, pivot = self._paper(*((PAIRED_ALONE, 1.0) if alone else (PAIRED, plenty)))
            kept = alone | (rng.random(len(pivot)) < self._brevity(rows))
            add(rows[kept], PAPER, 1.0 if alone else PAPER_SHARE)
            parts[-1] = parts[-1]._replace(pivot=pivot[kept])
        parts = [part for part in parts if part.rows.shape[0]]
        return parts if alone or not parts else self._affordable(parts, families, plenty)

    def _brevity(self, directions: sparse.csr_array) -> np.ndarray:
        """The factor by which each direction is thinned out for its length.

        A swap between two cohorts closes in two areas at each of two hubs, so it is four times as
        long as usual. Between sparse cells it is often the only step that is not blocked.
        """
        needed = bool(self._hubs.shape[0]) & (_sum_over(directions, self._sparse) > 1)
        usual = USUAL_LENGTH * np.where(needed, 4, 1)
        return np.minimum(1, usual / np.diff(directions.indptr).clip(1))

    def _affordable(
        self, parts: list[Directions], families: tuple[str, ...], plenty: float
    ) -> list[Directions]:
        """Visit the dearest directions less often, and start chains where the basis is blocked.

        A visit costs the factors that it changes. A population is the exposure of every flow out
        of it, so that grows with the states.
        """
        system, size = self.system, self.basis.shape[0]
        matrix, readers = system.matrix, np.diff(system.readers[0])
        read = np.bincount(matrix.indices, readers.repeat(np.diff(matrix.indptr)), system.n_edges)
        works = [_sum_over(part.rows, read).clip(1) for part in parts]
        work, share = np.concatenate(works), np.concatenate([part.share for part in parts])
        cap, budget = work.max(), BUDGET * system.n_edges
        if share @ work > budget:
            cap = brentq(lambda cap: share @ np.minimum(work, cap) - budget, 0, cap)
        usual = CHAIN_SHARE * size * min(1.0, USUAL_FACTORS / work.mean())
        linked = sum(part.rows.shape[0] for part in parts if part.family != PAPER)
        # A sparse edge in the tree is a stepping stone for the cycles that close through it.
        stones, rng = self._sparse.copy(), np.random.default_rng(0)
        stones[self.off_tree] = False
        afforded = []
        for part, cost in zip(parts, works, strict=True):
            part = part._replace(share=part.share * np.minimum(1, cap / cost))
            if "chains" in families and part.family != PAPER:
                chance = np.where(_sum_over(part.rows, stones) > 0, 1, plenty)
                # Far from every bound, a chain does nothing that its parts would not.
                used = (_sum_over(part.rows, self._sparse) > 0) | (rng.random(len(cost)) < plenty)
                part = part._replace(chain=used * chance * (1 + usual) / linked)
            afforded.append(part)
        return afforded


def _sum_over(directions: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """For each direction, the sum of some values over its edges, times their amounts squared."""
    squares = directions.data**2, directions.indices, directions.indptr
    return sparse.csr_array(squares, directions.shape) @ values.astype(float)


def _hashes(directions: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    whole = directions.data.astype(np.int64), directions.indices, directions.indptr
    return sparse.csr_array(whole, directions.shape) @ weights


def _differences(
    directions: sparse.csr_array, effects: np.ndarray, pairs: np.ndarray
) -> sparse.csr_array:
    """The difference of each pair, once each is turned so that its effect is positive."""
    signs = np.sign(effects[pairs]) * [1.0, -1.0]
    choice = signs.ravel(), pairs.ravel(), np.arange(0, pairs.size + 1, 2)
    return pruned(compact(sparse.csr_array(choice, (len(pairs), len(effects)))) @ directions)


def _hash_weights(size: int) -> np.ndarray:
    """Random weights, whose sums tell directions apart."""
    return np.random.default_rng(0).integers(2**52, size=size)
