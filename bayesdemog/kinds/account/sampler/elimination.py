"""The whole combinations of some directions that leave some sums unchanged.

It is sparse Gaussian elimination over the integers. For each sum in turn, the directions that
change it are taken from each other, as in Euclid's algorithm, until only one does. That one is
dropped. The subtractions are recorded, and played again they give both the combinations and the
coordinates of any change among them.

The kernels keep sparse rows in an *arena*, whose columns begin with a key and a value. Row r is
the ``span[r, 1]`` entries from ``span[r, 0]``, in order of key. A row that changes is written anew
at the end.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesdemog._kernels.jit import jit
from bayesdemog.kinds.account.sampler.cycles import compact
from bayesdemog.kinds.account.structure.network import plain_sums, pruned

KEY, VALUE, ROW, EARLIER = range(4)
# Areas whose sizes differ by less than this on the log scale change places from one sum to the
# next, so that an area meets many others.
ALIKE = 0.5
LONGEST = 2**30  # the count of a combination's directions stops here


class Elimination(NamedTuple):
    """A basis for the combinations, as the steps that make it."""

    subtractions: np.ndarray  # in order, each as (row, the row taken from it, how many times)
    kept: np.ndarray  # whether each row is in the basis at the end

    def combinations(self) -> sparse.csr_array:
        """Over (row of the basis, direction)."""
        value, key, start = _combine(self.subtractions, self.kept)
        return compact(sparse.csr_array((value, key, start), (len(start) - 1, len(self.kept))))

    def coordinates(self, steps: np.ndarray) -> np.ndarray:
        """Steps along the basis, from steps over (direction, column) that keep the sums."""
        steps = np.array(steps, float, order="C")
        _pass_on(self.subtractions, steps)
        return steps[self.kept]

    def slopes(self, along_basis: np.ndarray) -> np.ndarray:
        """The transpose of :meth:`coordinates`, for one column."""
        slopes = np.zeros((len(self.kept), 1))
        slopes[self.kept, 0] = along_basis
        _pass_on(np.ascontiguousarray(self.subtractions[::-1, [1, 0, 2]]), slopes)
        return slopes[:, 0]


def eliminate(
    directions: sparse.csr_array,
    sums: sparse.csr_array,
    hubs: int,
    area: np.ndarray,
    sizes: np.ndarray,
    longest: int = LONGEST,
) -> Elimination:
    """Directions are paired within their ``area`` if they can be, and else with one of like size.

    A step between a large area and a small one could be only as long as the small one allows. The
    first sums are so many ``hubs``. A combination that would take more than the ``longest`` number
    of directions is dropped, and the rest is then no basis.
    """
    # Sums of fractions, which only a nearly exact source can have, are left to the other moves.
    changes = pruned(directions @ sums[plain_sums(sums)].T)
    changes.sort_indices()
    breakers = np.bincount(changes.indices, minlength=changes.shape[1])
    order = np.argsort(breakers, kind="stable")[(breakers == 0).sum() :]
    arena = np.empty((changes.nnz * 3 // 2, 4), np.int32)
    arena[: changes.nnz, KEY], arena[: changes.nnz, VALUE] = changes.indices, changes.data
    span = np.column_stack([changes.indptr[:-1], np.diff(changes.indptr)]).astype(np.int64)
    del changes
    rank, rng = -np.log1p(sizes) / ALIKE, np.random.default_rng(0)
    given = len(breakers), int(hubs), longest, order, area.astype(np.int32), rank, rng
    return Elimination(*_eliminate(arena, span, *given))


def near_and_far(members: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Pairs, over (pair, 2), that join the members of each group, in their order."""
    order = np.argsort(group, kind="stable")
    pairs = np.empty((len(members), 2), np.int64)
    return pairs[: _join(members[order].astype(np.int64), group[order], pairs, 0)[1]]


@jit
def _join(
    members: np.ndarray, group: np.ndarray, pairs: np.ndarray, count: int
) -> tuple[np.ndarray, int]:
    """Add pairs that join each run of a group in a binomial tree, so that none is used often.

    Member k is paired with k less its lowest set bit, from the last down. Return the first member
    of each run, and the new ``count`` of pairs.
    """
    leaders, first, runs = np.empty(len(members), np.int64), 0, 0
    for end in range(1, len(members) + 1):
        if end == len(members) or group[end] != group[first]:
            for k in range(end - first - 1, 0, -1):
                pairs[count, 0], pairs[count, 1] = members[first + k], members[first + (k & k - 1)]
                count += 1
            leaders[runs], first, runs = members[first], end, runs + 1
    return leaders[:runs], count


@jit
def _with_room(array: np.ndarray, rows: int) -> np.ndarray:
    larger = np.empty((rows * 3 // 2, array.shape[1]), np.int32)
    for row in range(len(array)):
        for column in range(array.shape[1]):
            larger[row, column] = array[row, column]
    return larger


@jit(allocates=False)
def _subtract(
    arena: np.ndarray, span: np.ndarray, used: int, row: int, other: int, times: int
) -> int:
    """Take one row from another some times, and return how much of the arena is then used."""
    i, j, first = span[row, 0], span[other, 0], used
    i_end, j_end = i + span[row, 1], j + span[other, 1]
    while i < i_end or j < j_end:
        mine = j == j_end or (i < i_end and arena[i, KEY] <= arena[j, KEY])
        key, value = arena[i if mine else j, KEY], 0
        if mine:
            value, i = arena[i, VALUE], i + 1
        if j < j_end and arena[j, KEY] == key:
            value, j = value - times * arena[j, VALUE], j + 1
        if abs(value) >= 2**31:
            raise OverflowError("the exact sources' sums cross each other in too many ways.")
        if value:
            arena[used, KEY], arena[used, VALUE] = key, value
            used += 1
    span[row, 0], span[row, 1] = first, used - first
    return used


@jit(allocates=False)
def _list_by_key(arena: np.ndarray, span: np.ndarray, latest: np.ndarray, row: int) -> None:
    """Put a row's entries at the heads of their keys' linked lists."""
    for k in range(span[row, 0], span[row, 0] + span[row, 1]):
        arena[k, ROW], arena[k, EARLIER], latest[arena[k, KEY]] = row, latest[arena[k, KEY]], k


@jit
def _in_order(members: np.ndarray, key: np.ndarray) -> np.ndarray:
    return members[np.argsort(key[members], kind="mergesort")]


@jit
def _pairs(
    entries: np.ndarray,
    is_hub: bool,
    arena: np.ndarray,
    span: np.ndarray,
    parts: np.ndarray,
    area: np.ndarray,
    rank: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Which of a sum's entries to take from which, in order, so that fewer rows change it."""
    size = len(entries)
    pairs, members = np.empty((size - 1, 2), np.int64), np.arange(size)
    amount, simple, effect, home, place, breaks = np.zeros((6, size), np.int64)
    for n in range(size):
        row, value = arena[entries[n], ROW], arena[entries[n], VALUE]
        amount[n], simple[n], breaks[n] = abs(value), (parts[row] << 32) + row, span[row, 1]
        for k in range(span[row, 0], span[row, 0] + span[row, 1]):
            effect[n] = effect[n] * 6364136223846793005 + arena[k, KEY] + 1
            effect[n] = effect[n] * 6364136223846793005 + arena[k, VALUE] * value
        home[n] = effect[n] + area[row]
        place[n] = int(1e6 * (rank[area[row]] + rng.random()))
    members = _in_order(members, simple)
    if amount.min() < amount.max():
        least, count = _in_order(members, amount)[0], 0
        for n in range(size):
            if amount[n] > amount[least]:
                pairs[count, 0], pairs[count, 1] = n, least
                count += 1
        return pairs[:count]
    # Directions that break the same sums cancel each other in all of them at once.
    members = _in_order(members, home)
    members, count = _join(members, home[members], pairs, 0)
    members = _in_order(_in_order(members, place), effect)
    members, count = _join(members, effect[members], pairs, count)
    members = _in_order(_in_order(members, simple), breaks)
    _join(members, np.zeros(size, np.int64), pairs, count)
    if is_hub:
        # Few are left, and taking the simplest from each spreads least to the other hubs.
        for n in range(count, size - 1):
            pairs[n, 1] = members[0]
    return pairs


@jit
def _eliminate(
    arena: np.ndarray,
    span: np.ndarray,
    n_sums: int,
    hubs: int,
    longest: int,
    order: np.ndarray,
    area: np.ndarray,
    rank: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The fields of an `Elimination`. The arena has how much each row changes each sum."""
    size, used, done = len(span), 0, 0
    latest, entries = np.full(n_sums, -1), np.empty(size, np.int64)
    parts, kept = np.ones(size, np.int64), np.ones(size, np.bool_)
    subtractions = np.empty((size, 3), np.int32)
    for n in range(size):
        _list_by_key(arena, span, latest, n)
        used += span[n, 1]
    for rule in order:
        while True:
            count, k = 0, latest[rule]
            while k >= 0:
                # An entry from before its row was last written is out of date.
                if k >= span[arena[k, ROW], 0] and kept[arena[k, ROW]]:
                    entries[count] = k
                    count += 1
                k = np.int64(arena[k, EARLIER])
            if count == 1:
                kept[arena[entries[0], ROW]] = False
            if count < 2:
                break
            pairs = _pairs(entries[:count], rule < hubs, arena, span, parts, area, rank, rng)
            if done + count > len(subtractions):
                subtractions = _with_room(subtractions, done + count)
            for n in range(len(pairs)):
                one, two = entries[pairs[n, 0]], entries[pairs[n, 1]]
                row, other = np.int64(arena[one, ROW]), np.int64(arena[two, ROW])
                parts[row] = min(parts[row] + parts[other], LONGEST)
                if parts[row] > longest:
                    kept[row] = False
                    continue
                times = int(arena[one, VALUE] / arena[two, VALUE])
                if used + span[row, 1] + span[other, 1] > len(arena):
                    arena = _with_room(arena, used + span[row, 1] + span[other, 1])
                used = _subtract(arena, span, used, row, other, times)
                _list_by_key(arena, span, latest, row)
                subtractions[done, 0], subtractions[done, 1] = row, other
                subtractions[done, 2] = times
                done += 1
    return subtractions[:done].copy(), kept


@jit
def _combine(
    subtractions: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The directions in each kept row, as the (data, indices, indptr) of a sparse matrix."""
    used = size = len(kept)
    arena, span = np.ones((3 * size, 2), np.int32), np.ones((size, 2), np.int64)
    for k in range(size):
        arena[k, KEY] = span[k, 0] = k
    for n in range(len(subtractions)):
        row, other = np.int64(subtractions[n, 0]), np.int64(subtractions[n, 1])
        if used + span[row, 1] + span[other, 1] > len(arena):
            arena = _with_room(arena, used + span[row, 1] + span[other, 1])
        used = _subtract(arena, span, used, row, other, np.int64(subtractions[n, 2]))
    rows = np.flatnonzero(kept)
    start = np.zeros(len(rows) + 1, np.int64)
    for n in range(len(rows)):
        start[n + 1] = start[n] + span[rows[n], 1]
    value, key = np.empty(start[-1]), np.empty(start[-1], np.int32)
    for n in range(len(rows)):
        for k in range(start[n], start[n + 1]):
            entry = span[rows[n], 0] + k - start[n]
            key[k], value[k] = arena[entry, KEY], arena[entry, VALUE]
    return value, key, start


@jit
def _pass_on(subtractions: np.ndarray, steps: np.ndarray) -> None:
    """Since s·r + t·o = s·(r − n·o) + (t + n·s)·o, each subtraction adds to the other's step."""
    for n in range(len(subtractions)):
        row, other, times = subtractions[n, 0], subtractions[n, 1], subtractions[n, 2]
        for column in range(steps.shape[1]):
            steps[other, column] += times * steps[row, column]
