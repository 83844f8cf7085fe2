"""An account's directions, cut into pieces that can be swept at the same time.

A piece holds its directions, and its own copy of all that they read. Pieces of one *colour* read no
cell that another of them changes. So given the rest of the account they are independent, and
sweeping them together is the same as sweeping them in turn.

Areas that no move joins are cut apart. Where moves join them, a piece has every area for a band of
cohorts in one classification, since a move keeps both. The cut depends only on the account.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog.kinds.account.density.factors import Density
from bayesdemog.kinds.account.density.system import System
from bayesdemog.kinds.account.sampler.cycles import compact, places
from bayesdemog.kinds.account.sampler.markov_basis import PAPER, Directions

# The edges of a piece, which take some milliseconds, and the most pieces of an account.
PIECE_EDGES, MOST_PIECES = 20_000, 64
# What is left of a change to a sum of fractions that cancels. Kernels read it, and naming
# bayesdemog._kernels.jit puts this file in their digest.
ROUNDING = 1e-12


class Piece(NamedTuple):
    """What a sweep reads, with cells and factors numbered in the order in which it meets them.

    Direction d adds ``amounts[code[k]]`` to ``cell[k]``, for k from ``start[d]`` to the next start.
    Those cells include the sums that it changes.
    """

    density: Density  # its factors and bounds, without the network
    reader_start: np.ndarray  # as `System.readers`
    reader: np.ndarray
    start: np.ndarray
    cell: np.ndarray
    code: np.ndarray
    amounts: np.ndarray
    family: np.ndarray  # over directions, as are the next three, from `Directions`
    share: np.ndarray
    chain: np.ndarray
    pivot: np.ndarray
    # The directions of the chains that change each bounded cell: d + 1, with the amount's sign.
    link_start: np.ndarray
    link: np.ndarray
    # Its first cells are the pool's edges at so many hubs, over (hub, state, out or in).
    hubs: int
    states: int


class Placed(NamedTuple):
    """A piece, and the account's numbers for its cells and its factors."""

    piece: Piece
    cells: np.ndarray
    factors: np.ndarray


def cut(system: System, parts: list[Directions]) -> list[list[Placed]]:
    """The pieces of each colour."""
    if not parts:
        return []
    state, group, cohort = places(system.network).astype(np.int64)
    joined = bool({"moves", "moves_out"} & set(system.network.series))
    within = group * (cohort.max() + 1) + cohort
    unit, within = (within, state) if joined else (state, within)
    width = int(within.max()) + 1
    # A direction lies at the first of its edges.
    rank = unit * width + within
    ranks = [np.minimum.reduceat(rank[p.rows.indices], p.rows.indptr[:-1]) for p in parts]
    del state, group, cohort, within, rank
    count = int(np.clip(system.n_edges // PIECE_EDGES, 1, MOST_PIECES))
    edges = np.bincount(unit)
    number = ((np.cumsum(edges) - edges / 2) * count // system.n_edges).astype(np.int16)
    owners = [number[rank // width] for rank in ranks]

    effects, pieces, changed = compact(system.matrix.T), [], []
    for piece in np.unique(np.concatenate(owners)):
        chosen = [np.flatnonzero(owner == piece) for owner in owners]
        order = np.argsort(_chosen(ranks, chosen), kind="stable")
        rows = [part.rows[own] for part, own in zip(parts, chosen, strict=True)]
        changes = compact(sparse.vstack(rows, format="csr")[order]) @ effects
        changes.data[np.abs(changes.data) < ROUNDING] = 0
        changes.eliminate_zeros()
        changes.sort_indices()  # so that like cells come together, and branches are foreseen
        columns = (
            _chosen([getattr(part, name) for part in parts], chosen)[order]
            for name in ("family", "share", "chain", "pivot")
        )
        pieces.append(_placed(system, changes, *columns))
        changed.append(pd.unique(changes.indices))
    return _coloured(pieces, changed, system.cell_count)


def _chosen(arrays: Sequence[np.ndarray | int], rows: list[np.ndarray]) -> np.ndarray:
    """Some rows of each array, joined. A number stands for all of them."""
    return np.concatenate(
        [
            array[own] if isinstance(array, np.ndarray) else np.full(len(own), array)
            for array, own in zip(arrays, rows, strict=True)
        ]
    )


def _placed(
    system: System,
    changes: sparse.csr_array,
    family: np.ndarray,
    share: np.ndarray,
    chain: np.ndarray,
    pivot: np.ndarray,
) -> Placed:
    """The piece for some directions, whose ``changes`` are over (direction, cell)."""
    density, changed = system.density, pd.unique(changes.indices)
    reader_start, reader = system.readers
    readers = sparse.csr_array(
        (np.ones(len(reader), bool), reader, reader_start), (system.cell_count, len(density.kind))
    )
    factors = pd.unique(readers[changed].indices).astype(np.int32)
    is_changed = np.zeros(system.cell_count, bool)
    is_changed[changed] = True
    hubs = np.flatnonzero((is_changed[density.outs] | is_changed[density.ins]).any(axis=0))
    pool = np.stack([density.outs.T[hubs], density.ins.T[hubs]], axis=-1).ravel()
    read = density.cell[factors], density.other[factors]
    cells = pd.unique(np.concatenate([pool, changed, *read])).astype(np.int32)
    own_cell, own_factor = np.empty(system.cell_count, np.int32), np.zeros(len(density.kind), "u4")
    own_cell[cells], own_factor[factors] = np.arange(len(cells)), np.arange(len(factors))
    # A cell that stays as it is may have readers elsewhere, and is given none.
    readers = readers[cells[is_changed[cells]]]
    counts = np.zeros(len(cells) + 1, np.int64)
    counts[1:][is_changed[cells]] = np.diff(readers.indptr)
    least, most = density.least[cells], density.most[cells]

    cell = own_cell[changes.indices]
    code, amounts = pd.factorize(changes.data)
    direction = np.arange(len(family), dtype=np.int32).repeat(np.diff(changes.indptr))
    signed = np.where(changes.data > 0, direction + 1, -direction - 1)
    signed *= (np.isfinite(least) | np.isfinite(most))[cell] & (chain > 0)[direction]
    links = sparse.csr_array((signed, cell, changes.indptr), (len(family), len(cells)))
    links = links.tocsc()
    links.eliminate_zeros()
    unused = ("sum_start", "sum_cell", "sum_weight", "ends", "outs", "ins")
    piece = Piece(
        density._replace(
            kind=density.kind[factors],
            cell=own_cell[read[0]],
            other=own_cell[read[1]],
            constants=density.constants[factors],
            least=least,
            most=most,
            **{name: getattr(density, name)[:0].copy() for name in unused},
        ),
        counts.cumsum().astype(np.uint32),
        own_factor[readers.indices],
        changes.indptr.astype(np.uint32),
        cell.astype(np.uint32),
        code.astype(np.promote_types(np.uint8, np.min_scalar_type(len(amounts)))),
        amounts,
        family.astype(np.uint8),
        share.astype(np.float32),
        chain.astype(np.float32),
        np.where(family == PAPER, own_cell[pivot], 0).astype(np.uint32),
        links.indptr.astype(np.uint32),
        links.data.astype(np.int32),
        len(hubs),
        len(density.outs),
    )
    return Placed(piece, cells, factors)


def _coloured(pieces: list[Placed], changed: list[np.ndarray], size: int) -> list[list[Placed]]:
    """Greedily, from the piece with the most clashes, each joins the least busy colour it can."""
    readers = np.zeros(size, np.uint64)  # a bit for each piece
    for k, placed in enumerate(pieces):
        readers[placed.cells] |= np.uint64(1 << k)
    reached = [int(np.bitwise_or.reduce(readers[cells])) for cells in changed]
    clashes = np.array([[bits >> k & 1 for k in range(len(pieces))] for bits in reached], bool)
    clashes = clashes | clashes.T
    colours: list[list[int]] = []
    for k in np.argsort(-clashes.sum(axis=1), kind="stable").tolist():
        if allowed := [colour for colour in colours if not clashes[k, colour].any()]:
            min(allowed, key=len).append(k)
        else:
            colours.append([k])
    return [[pieces[k] for k in colour] for colour in colours]
