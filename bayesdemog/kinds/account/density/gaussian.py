"""Weighted least squares among real-valued accounts that keep the identities and exact counts.

The equations are made small before they are solved. Short sums are written out as their edges, and
a constraint that has a flow to itself is solved for that flow. What is left falls into a block for
each area, and a few unknowns that tie the areas together, for `tied_blocks`.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesdemog.kinds.account.density.system import System
from bayesdemog.kinds.account.density.tied_blocks import TiedBlocks
from bayesdemog.kinds.account.structure.areas import (
    SHARED,
    areas_in_a_block,
    edge_areas,
    node_areas,
    row_areas,
)
from bayesdemog.kinds.account.structure.network import pruned, selection

SHORT = 16  # the most entries in a row that is written out, which couples each pair of them
BATCHES = 24  # in which the blocks' equations are made
TOLERANCE, ROUGH_TOLERANCE, ACCURACY, MOST_PASSES = 1e-5, 2e-2, 1e-4, 5


class Problem(NamedTuple):
    """The cells and the constraints, as matrices over the unknowns and then a constant one."""

    cells: sparse.csr_array
    rules: sparse.csr_array  # each of which must come to zero
    block: np.ndarray  # of each unknown, as are the next two
    precision: np.ndarray  # roughly
    is_flow: np.ndarray
    home: np.ndarray  # for each rule, the block of the triangle whose identity it is, or SHARED


class ConstrainedLeastSquares:
    """Minimises x·H·x/2 − g·x over the cells x, subject to C·x = 0, for one H and any number of g.

    H is the ``curvature``, over (cell, cell), and g is the ``pull``. C holds the identities, and
    the definition of each cell that is a sum. Cells whose bounds are equal are fixed, and other
    bounds are ignored. Time and memory are linear in the areas.

    Where a pool or national totals tie many areas together, ``thorough`` takes much longer to set
    up and makes each solve about three times as fast. It pays from about a thousand columns.
    """

    def __init__(self, system: System, curvature: sparse.sparray, thorough: bool = False) -> None:
        self._curvature = sparse.csr_array(curvature)
        problem = _substituted(_substituted(_problem(system, self._curvature)))
        problem, rule_block, slack = _with_inflows(problem)
        size = len(problem.block)
        # The unknowns and the rules' multipliers are numbered together, block by block.
        block = np.append(problem.block, rule_block).astype(np.uint32)  # which puts SHARED last
        order = np.argsort(block, kind="stable")
        place = selection(np.argsort(order), len(order))
        self._fixed, gap = (m[:, [size]].toarray() for m in (problem.cells, problem.rules))
        self._cells = _compact(problem.cells[:, :size] @ place[:size])
        rules = problem.rules[:, :size] @ place[:size]
        # Adding a rule's square changes no solution, and holds the stocks that only it reaches.
        squared = (np.diff(rules.indptr) <= SHORT) & (rule_block != SHARED) & (slack == 0)
        weight = squared * _row_maxima(problem.rules[:, :size], problem.precision).clip(max=10)
        weighted, multipliers = rules.T @ sparse.diags_array(weight), place[size:].T
        border = multipliers @ rules
        corner = multipliers @ sparse.diags_array(slack) @ multipliers.T
        self._rest = _compact(weighted @ rules + border + border.T + corner)
        self._gap = -((weighted + multipliers) @ gap)
        ties = int((block.astype(np.int32) == SHARED).sum())
        starts = np.append(np.unique(block[order], return_index=True)[1], len(order))
        del problem, place, rules, weighted, multipliers, border, corner
        signs = np.where(order < size, 1, -1).astype(np.int8)
        self._blocks = TiedBlocks(self._strips(starts), signs, ties, thorough)

    def _strips(self, starts: np.ndarray) -> Iterator[sparse.csr_array]:
        """The rows of the Karush–Kuhn–Tucker matrix, for each block in turn."""
        across, step = sparse.csr_array(self._cells.T), len(starts) // BATCHES + 1
        for k in range(0, len(starts) - 1, step):
            batch = starts[k : k + step + 1]
            rows = slice(batch[0], batch[-1])
            matrix = across[rows] @ self._curvature @ self._cells + self._rest[rows]
            yield from (matrix[a:b] for a, b in pairwise(batch - batch[0]))

    @property
    def nbytes(self) -> int:
        """The memory that the factors take."""
        return self._blocks.nbytes

    def _correction(self, right: np.ndarray, found: np.ndarray) -> np.ndarray:
        """A step of iterative refinement."""
        reached = self._cells.T @ (self._curvature @ (self._cells @ found)) + self._rest @ found
        return self._blocks.solve(right - reached, TOLERANCE)

    def _refined(self, right: np.ndarray, accuracy: float) -> tuple[np.ndarray, int]:
        """A solution for one column, and the passes after which it no longer changed."""
        found, passes = self._blocks.solve(right.copy(), TOLERANCE), 1
        while passes < MOST_PASSES:
            found += (step := self._correction(right, found))
            change, size = (np.linalg.norm(self._cells @ part) for part in (step, found))
            if change <= accuracy * size:
                break
            passes += 1
        return found, passes

    @cached_property
    def _passes(self) -> int:
        """How many a solve needs. One is enough unless precisions differ by many powers of ten."""
        noise = np.random.default_rng(0).standard_normal(len(self._fixed))
        pull = np.sqrt(self._curvature.diagonal()) * noise
        return self._refined(self._cells.T @ pull[:, None], ACCURACY)[1]

    def account(self, pull: np.ndarray) -> np.ndarray:
        """The cells at the minimum."""
        right = self._cells.T @ (pull[:, None] - self._curvature @ self._fixed) + self._gap
        return (self._fixed + self._cells @ self._refined(right, ACCURACY / 100)[0])[:, 0]

    def change(self, pulls: np.ndarray, rough: bool = False) -> np.ndarray:
        """How those cells move with each column of extra pull. Opposite pulls give exact opposites.

        A ``rough`` solve is quicker where the ties between areas are found by iteration. It leaves
        about 2% of the imbalance that the areas would have if they were solved apart.
        """
        right = self._cells.T @ pulls
        if rough or self._passes == 1:
            return self._cells @ self._blocks.solve(right, ROUGH_TOLERANCE if rough else TOLERANCE)
        found = self._blocks.solve(right.copy(), TOLERANCE)
        for _ in range(self._passes - 1):
            found += self._correction(right, found)
        return self._cells @ found


def _problem(system: System, curvature: sparse.csr_array) -> Problem:
    """The problem in the free edges, and in those sums that are too long to be written out."""
    network, density, n_edges = system.network, system.density, system.n_edges
    fixed, diagonal = density.least == density.most, curvature.diagonal()
    constants = np.where(fixed, density.least, np.arange(system.cell_count) == n_edges)
    free, merged = np.flatnonzero(~fixed[:n_edges]), areas_in_a_block(network)
    is_sum, sums = np.arange(system.cell_count) > n_edges, system.matrix[:, free]
    offsets = system.matrix @ constants[:n_edges]
    block = row_areas(sums, edge_areas(network)[free] // merged)
    varies = (np.diff(sums.indptr) > 0) & ~fixed
    # Of two cells in different blocks that one factor reads, the later becomes a tie.
    one, other = sparse.triu(curvature, 1).coords
    apart = (block[one] != block[other]) & varies[one] & varies[other] & (block[one] != SHARED)
    block[other[apart]] = SHARED
    block[row_areas(sums, block[free]) == SHARED] = SHARED
    kept = is_sum & varies & (diagonal > 0) & ((np.diff(sums.indptr) > SHORT) | (block == SHARED))
    unknowns = np.append(free, np.flatnonzero(kept))

    own = sparse.csr_array((system.cell_count, len(unknowns) - len(free)))
    written = sparse.hstack([sums, own, sparse.csr_array(offsets[:, None])], format="csr")
    column = np.full(system.cell_count, -1)
    column[unknowns] = np.arange(len(unknowns))
    column[constants != 0] = len(unknowns)
    values = sparse.diags_array(np.where(constants != 0, constants, 1.0))
    itself = values @ selection(column, len(unknowns) + 1)
    defined = is_sum & (fixed | kept)
    cells = sparse.diags_array((is_sum & ~defined).astype(float)) @ written + itself
    rules = sparse.vstack(
        [network.balance @ itself[:n_edges], written[defined] - itself[defined]], format="csr"
    )
    home = np.append(node_areas(network)[1:] // merged, np.full(defined.sum(), SHARED))
    precision = (diagonal @ cells.power(2))[:-1]
    is_flow = np.append(network.home[free] > 0, np.zeros(kept.sum(), dtype=bool))
    return Problem(pruned(cells), pruned(rules), block[unknowns], precision, is_flow, home)


def _substituted(problem: Problem) -> Problem:
    """Solve each short rule within a block for its loosest flow that is in no other such rule."""
    size, rules = len(problem.block), problem.rules
    unknown = rules[:, :size]
    lengths = np.diff(unknown.indptr)
    short = np.flatnonzero((lengths <= SHORT) & (row_areas(unknown, problem.block) != SHARED))
    entries = unknown[short].tocoo()
    alone = problem.is_flow & (np.bincount(entries.col, minlength=size) == 1)
    able = np.flatnonzero(alone[entries.col])
    able = able[np.lexsort([problem.precision[entries.col[able]], entries.row[able]])]
    chosen = able[np.diff(entries.row[able], prepend=-1) > 0]
    solved, pivots = short[entries.row[chosen]], entries.col[chosen]

    stays, remains = np.ones(size + 1, dtype=bool), lengths > 0
    stays[pivots] = remains[solved] = False
    same = selection(np.where(stays, stays.cumsum() - 1, -1), stays.sum())
    scaled = sparse.diags_array(1 / entries.data[chosen]) @ rules[solved]
    change = sparse.csr_array(same - selection(pivots, size + 1).T @ (scaled @ same))
    return Problem(
        problem.cells @ change,
        rules[remains] @ change,
        problem.block[stays[:-1]],
        (np.append(problem.precision, 0) @ change.power(2))[:-1],
        problem.is_flow[stays[:-1]],
        problem.home[remains],
    )


def _with_inflows(problem: Problem) -> tuple[Problem, np.ndarray, np.ndarray]:
    """Keep in its own block each identity that counts moves from other blocks.

    Such a rule a + b = 0, with b the part from elsewhere, becomes a + t − v·λ = 0 in the block and
    the tie b − t + v·μ = 0. The new unknown t makes the multipliers λ and μ equal, so v cancels.
    With v near the variance of b, each block alone is then close to right.

    Also returns each rule's block, and its ∓v.
    """
    size, rules = len(problem.block), problem.rules
    block = row_areas(rules[:, :size], problem.block)
    split = np.flatnonzero((block == SHARED) & (problem.home != SHARED))
    if not len(split):
        return problem, block, np.zeros(len(block))
    foreign, count = rules[split], len(split)
    owner = np.repeat(problem.home[split], np.diff(foreign.indptr))
    foreign.data *= (np.append(problem.block, 0)[foreign.indices] != owner) & (
        foreign.indices < size
    )
    variance = foreign.power(2)[:, :size] @ (1 / problem.precision.clip(1e-30))
    rows = selection(split, len(block)).T
    rules = sparse.vstack([rules - rows @ foreign, foreign], format="csr")
    inflows = sparse.vstack([rows, -sparse.eye_array(count)], format="csr")
    no_cells = sparse.csr_array((problem.cells.shape[0], count))
    slack, block[split] = np.append(-(rows @ variance), variance), problem.home[split]
    cells, rules = (
        pruned(sparse.hstack([old[:, :size], new, old[:, size:]], format="csr"))
        for old, new in ((problem.cells, no_cells), (rules, inflows))
    )
    shared = np.full(count, SHARED)
    wider = problem._replace(
        cells=cells,
        rules=rules,
        block=np.append(problem.block, shared),
        precision=np.append(problem.precision, np.zeros(count)),
    )
    return wider, np.append(block, shared), slack


def _row_maxima(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """The greatest of some values that are not negative, among each row's columns."""
    maxima = np.zeros(matrix.shape[0])
    np.maximum.at(maxima, matrix.tocoo().row, values[matrix.indices])
    return maxima


def _compact(matrix: sparse.sparray) -> sparse.csr_array:
    """The matrix with indices of 32 bits."""
    matrix = sparse.csr_array(matrix)
    places = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array((matrix.data, *places), matrix.shape)
