"""Whole counts that follow a real-valued change of an account, as far as its bounds allow.

The change becomes whole steps along the lattice's basis, which are all taken at once. Any step that
then holds a cell out of its bounds is shortened, until none does. Steps only shrink, and with no
steps the account is valid, so that ends.
"""

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.kinds.account.density.factors import Density, all_cells, pool_holds
from bayesdemog.kinds.account.sampler.markov_basis import Lattice

Basis = tuple[np.ndarray, np.ndarray, np.ndarray]  # as a sparse matrix's (indptr, indices, data)


def follow(
    lattice: Lattice, counts: np.ndarray, change: np.ndarray, rng: np.random.Generator | None = None
) -> np.ndarray:
    """Valid counts near valid ``counts`` plus a ``change`` that keeps identities and exact sums.

    With ``rng`` the steps are rounded at random, so that away from the bounds the mean is exactly
    the sum. Without it they are rounded to the nearest.
    """
    steps = np.nan_to_num(lattice.coordinates(change[:, None])[:, 0]).clip(-(2.0**31), 2.0**31)
    steps = np.floor(steps + (0.5 if rng is None else rng.random(len(steps))))
    basis, density = lattice.basis, lattice.system.density
    edges = counts + steps @ basis
    given = density, (basis.indptr, basis.indices, basis.data)
    wanted = steps.copy()
    if _retreat(*given, edges, steps):
        _advance(*given, all_cells(density, edges), edges, wanted - steps)
    return edges.astype(np.int32)


@jit(allocates=False)
def _spread(density: Density, basis: Basis, d: int, change: np.ndarray, listed: np.ndarray) -> int:
    """Add a direction to the ``change`` of every cell, and list them, some perhaps twice."""
    start, edge, amount = basis
    count = 0
    for k in range(start[d], start[d + 1]):
        change[edge[k]], listed[count], count = amount[k], edge[k], count + 1
        for j in range(density.sum_start[edge[k]], density.sum_start[edge[k] + 1]):
            change[density.sum_cell[j]] += amount[k] * density.sum_weight[j]
            listed[count], count = density.sum_cell[j], count + 1
    return count


@jit(allocates=False)
def _take(step: float, change: np.ndarray, listed: np.ndarray, cells: np.ndarray) -> None:
    """Take a step, and clear the change."""
    for cell in listed:
        cells[cell] += step * change[cell]
        change[cell] = 0.0


@jit(error_model="numpy")
def _retreat(density: Density, basis: Basis, edges: np.ndarray, steps: np.ndarray) -> bool:
    """Shorten the steps that have been taken, in place, until the edges are valid.

    Return whether any broke a limit of the pool. Such a step is taken back whole.
    """
    start, edge, _ = basis
    least, most, size = density.least, density.most, len(edges)
    change, listed = np.zeros(len(least)), np.empty(size + len(density.sum_cell), np.int32)
    blamed, pooled, cells = (
        np.zeros(size, np.bool_),
        np.zeros(size, np.bool_),
        all_cells(density, edges),
    )
    while True:
        for e in range(size):
            edges[e], blamed[e] = cells[e], not least[e] <= cells[e] <= most[e]
        # Sums of fractions are worked out afresh, as `is_valid` would see them.
        cells = all_cells(density, edges)
        for e in range(size):
            for j in range(density.sum_start[e], density.sum_start[e + 1]):
                c = density.sum_cell[j]
                blamed[e] |= not least[c] <= cells[c] <= most[c]
        if not blamed.any():
            for hub in range(density.outs.shape[1]):
                if not pool_holds(density, cells, hub):
                    for state in range(len(density.outs)):
                        for e in (density.outs[state, hub], density.ins[state, hub]):
                            blamed[e] = pooled[e] = True
        if not blamed.any():
            return bool(pooled.any())
        shortened = False
        for d in range(len(steps)):
            suspect = whole = False
            for k in range(start[d], start[d + 1] if steps[d] else start[d]):
                suspect |= blamed[edge[k]]
                whole |= blamed[edge[k]] and pooled[edge[k]]
            if suspect:
                touched = listed[: _spread(density, basis, d, change, listed)]
                back, sign = np.inf if whole else 0.0, np.sign(steps[d])
                for c in touched:
                    if abs(change[c]) > 1e-12:
                        bound = most[c] if change[c] * sign > 0 else least[c]
                        back = max(back, np.ceil((cells[c] - bound) / (change[c] * sign)))
                back = sign * min(back, abs(steps[d]))
                _take(-back, change, touched, cells)
                steps[d], shortened = steps[d] - back, shortened or back != 0
        if not shortened:
            raise ValueError("the counts to start from are not valid.")


@jit(error_model="numpy")
def _advance(
    density: Density, basis: Basis, cells: np.ndarray, edges: np.ndarray, steps: np.ndarray
) -> None:
    """Take as much of each step as the bounds allow, halving it until the pool allows it too."""
    change, listed = np.zeros(len(cells)), np.empty(len(edges) + len(density.sum_cell), np.int32)
    for d in np.flatnonzero(steps):
        size, sign = abs(steps[d]), np.sign(steps[d])
        while size > 0:
            touched = listed[: _spread(density, basis, d, change, listed)]
            for c in touched:
                if abs(change[c]) > 1e-12:
                    bound = density.most[c] if change[c] * sign > 0 else density.least[c]
                    size = min(size, max(np.floor((bound - cells[c]) / (change[c] * sign)), 0.0))
            _take(sign * size, change, touched, cells)
            holds = True
            for c in touched:
                for first in (density.outs[0, 0], density.ins[0, 0]):
                    if c >= first and c - first < density.outs.size:
                        holds &= pool_holds(density, cells, (c - first) % density.outs.shape[1])
            if holds:
                break
            _spread(density, basis, d, change, listed)
            _take(-sign * size, change, touched, cells)
            size //= 2
    for e in range(len(edges)):
        edges[e] = cells[e]
