"""Totals that no word gives away, found from the counts of every label side by side.

``counts`` is over (group, label), where a group is a set of rows that differ in no other column.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesdemog.tables.sums import GroupedCounts

MOST_LABELS = 5000  # the search for subtotals takes the square of their number
MOST_CELLS = 10**7
ODDS = 10**4  # against sums that agree by chance, anywhere in a column


def side_by_side(
    grouped: GroupedCounts, codes: np.ndarray, leaves: np.ndarray
) -> np.ndarray | None:
    """Counts over (group, label), with NaN for a gap or an absent row, or None if too many.

    ``codes`` has each row's label, and ``leaves`` marks the labels to keep.
    """
    shape, rows = (grouped.group.max() + 1, leaves.sum()), leaves[codes]
    if shape[0] * shape[1] > MOST_CELLS:
        return None
    counts = np.full(shape, np.nan)
    counts[grouped.group[rows], (np.cumsum(leaves) - 1)[codes[rows]]] = grouped.lower[rows]
    return counts


def whole_despite_gaps(counts: np.ndarray) -> int | None:
    """A label that hardly ever falls short of the others, whose shares of it add up to about one.

    A group that has every count, and does not add up, settles that there is none.
    """
    known, filled = ~np.isnan(counts), np.nan_to_num(counts)
    k = int((filled.sum(axis=0) / known.sum(axis=0).clip(1)).argmax())
    known, filled = known[known[:, k]], filled[known[:, k]]
    stated = filled[:, k]
    excess = filled.sum(axis=1) - 2 * stated
    slack = 3 * np.sqrt(counts.shape[1]) + 1e-3 * stated
    full = known.all(axis=1)
    if (filled < 0).any() or stated.sum() <= 1000 or (excess > 0).mean() > 0.1:
        return None
    # Where most people would be in the gaps, those are more likely zeros that have no row.
    if full.all() or (full & (-excess > slack)).any() or -excess.sum() > stated.sum() / 2:
        return None
    shares = filled.sum(axis=0) / (stated @ known).clip(1)
    return k if (shares > 0).sum() > 2 and 0.8 <= shares.sum() - 1 <= 1.25 else None


def subtotals(counts: np.ndarray) -> dict[int, np.ndarray]:
    """Each label that is the sum of a run of adjacent ones, with the positions of those parts.

    A province is so of its districts. Once provinces are set aside, the search is repeated.
    """
    parts: dict[int, np.ndarray] = {}
    counts, left = np.nan_to_num(counts), np.arange(counts.shape[1])
    while 2 < len(left) <= MOST_LABELS and (runs := dict(_runs(counts[:, left]))):
        parts |= {int(left[k]): left[run] for k, run in runs.items()}
        left = np.delete(left, list(runs))
    return parts


def _evidence(stated: np.ndarray) -> np.ndarray:
    """The log odds against a count n being matched by chance, log(4n)/2.

    Another count of about that size scatters by √n, so it is the same about once in 2√n times.
    """
    return np.log(4 * stated.clip(0.25)) / 2


def _runs(counts: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each label whose counts are the sum of a run of others', with that run.

    A label's counts are hashed to one number by a random linear map, modulo 2⁶⁴, so a sum's hash is
    the sum of its parts' hashes. A run that matches a label is then a difference of two cumulative
    sums, and is found by look-up. Half of the groups are hashed at a time, so that a gap or a slip
    spoils only one search.
    """
    groups, labels = counts.shape
    needed = np.log(ODDS * labels**2)
    tenths = np.round(10 * counts).astype(np.int64).view(np.uint64)
    rng = np.random.default_rng(0)
    weights = np.asarray(rng.integers(2**63, size=groups, dtype=np.uint64)) * 2 + 1
    waiting = _evidence(counts).sum(axis=0) >= needed
    for half in (slice(groups // 2), slice(groups // 2, None)):
        hashes = weights[half] @ tenths[half]
        running = pd.Series(np.insert(hashes, 0, 0).cumsum()).drop_duplicates()
        sums, places = pd.Index(running), running.index.to_numpy()
        telling = _evidence(counts[half]).sum(axis=0) >= needed / 4
        for k in map(int, np.flatnonzero(waiting & telling)):
            ends = sums.get_indexer(running.to_numpy() + hashes[k])
            for first, end in zip(places[ends >= 0], places[ends[ends >= 0]], strict=True):
                run = slice(first, end)
                if first + 1 < end and not first <= k < end and _proof(counts, k, run) >= needed:
                    waiting[k] = False
                    yield k, run
                    break


def _proof(counts: np.ndarray, k: int, run: slice) -> float:
    """The log odds against label ``k`` equalling the sum of a run by chance.

    They are zero unless the two agree in three groups out of four. Groups whose counts are in the
    same proportions are evidence only once.
    """
    stated, parts = counts[:, k], counts[:, run]
    equal = np.isclose(stated, parts.sum(axis=1), rtol=1e-9) & (stated > 0)
    if equal.sum() < 3 * (~equal & (stated > 0)).sum():
        return 0
    equal &= (parts > 0).sum(axis=1) > 1
    first = np.unique((parts[equal].max(axis=1) / stated[equal]).round(9), return_index=True)[1]
    return float(_evidence(stated[equal][first]).sum())
