"""The draws of a quantity's rows, which are worked out only as they are read if they are many.

A life table for every area, sex and year has as many rows as there are rates, and their draws may
not fit in memory. So each step from there to a summary is a function of some rows, and a summary
asks for a chunk of them at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from bayesdemog._utils.limits import within
from bayesdemog._utils.progress import tracked
from bayesdemog._utils.summary import batches

# Up to so many numbers are worked out at once, and up to so many are kept as they are read.
AT_ONCE, KEPT = 4_000_000, 40_000_000
RECENT_PARTS = 3

Read: TypeAlias = Callable[[np.ndarray], np.ndarray]


class Values:
    """An array of ``shape`` (chain, draw, row), of which ``compute`` gives any rows.

    ``cost`` is about how many rates it takes to work out one row, and is zero if that takes only
    values that are at hand. Rows that each stand for several rates are kept once they are read.
    """

    def __init__(
        self, shape: tuple[int, ...], compute: Read, cost: float = 1, shown: bool = True
    ) -> None:
        self.shape, self._compute, self._cost, self.shown = shape, compute, cost, shown
        self._size, self._kept = shape[0] * shape[1], None
        at_once = self._size * shape[2] * max(cost, 1) <= AT_ONCE
        if not at_once and cost >= 2 and self._size * shape[2] <= KEPT:
            self._kept = np.empty((shape[2], *shape[:2])), np.zeros(shape[2], dtype=bool)
        if at_once:
            whole = self.whole()
            self._compute, self._cost = lambda rows: whole[..., rows], 0

    @classmethod
    def of(cls, array: np.ndarray) -> "Values":
        return cls(array.shape, lambda rows: array[..., rows], cost=0)

    @classmethod
    def joined(
        cls,
        lead: tuple[int, int],
        sizes: Sequence[int],
        part: Callable[[int], np.ndarray],
        effort: float = 0,
        shown: bool = True,
    ) -> "Values":
        """Rows that come in parts of these sizes. A part takes as long as ``effort`` rows."""
        starts, recent = np.cumsum([0, *sizes]), lru_cache(RECENT_PARTS)(part)

        def compute(rows: np.ndarray) -> np.ndarray:
            values = np.empty((len(rows), *lead)).transpose(1, 2, 0)
            holder = np.searchsorted(starts, rows, side="right") - 1
            for k in np.unique(holder).tolist():
                values[..., holder == k] = recent(k)[..., rows[holder == k] - starts[k]]
            return values

        cost = max(1, effort * len(sizes) / max(1, starts[-1]))
        return cls((*lead, int(starts[-1])), compute, cost, shown)

    def __reduce__(self) -> tuple[Callable[[np.ndarray], "Values"], tuple[np.ndarray]]:
        """Another process is sent the numbers, since it could not be sent the function."""
        return Values.of, (self.whole(),)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """The draws of some rows, given by their positions."""
        if self._kept is None:
            return self._compute(rows)
        kept, known = self._kept
        if len(new := np.unique(rows[~known[rows]])):
            kept[new], known[new] = self._compute(new).transpose(2, 0, 1), True
        return kept[rows].transpose(1, 2, 0)

    def chunks(self, description: str) -> Iterator[tuple[slice, np.ndarray]]:
        """All the rows, some at a time, with their progress shown if that takes long."""
        slices = list(batches(self.shape[2], self._size))
        for rows in tracked(slices, description, shown=self.shown):
            yield rows, self[np.arange(rows.start, rows.stop)]

    def whole(self) -> np.ndarray:
        """A new array of them all."""
        size = 8 * self._size * self.shape[2]
        within("bytes of draws", size, "These results", "Choose some rows with `where`.")
        values = np.empty((self.shape[2], *self.shape[:2])).transpose(1, 2, 0)
        for rows, chunk in self.chunks("Working out the draws"):
            values[..., rows] = chunk
        return values

    def derived(self, size: int, compute: Read, *others: "Values") -> "Values":
        """So many rows that a function works out from these values, and from any others."""
        sources = self, *others
        lead = np.broadcast_shapes(*(source.shape[:2] for source in sources))
        work = sum(each._cost * each.shape[2] for each in sources if each._kept is None)
        return Values(
            (*lead, size), np.errstate(all="ignore")(compute), work / max(size, 1), self.shown
        )

    def take(self, rows: np.ndarray) -> "Values":
        return self.derived(len(rows), lambda some: self[rows[some]])

    def sums(self, group: np.ndarray) -> "Values":
        """The sum of the rows in each group. Groups are numbered from zero."""
        order, counts = np.argsort(group, kind="stable"), np.bincount(group)
        starts = counts.cumsum() - counts

        def compute(groups: np.ndarray) -> np.ndarray:
            target = np.repeat(np.arange(len(groups)), counts[groups])
            shift = starts[groups] - (counts[groups].cumsum() - counts[groups])
            rows = order[np.arange(len(target)) + shift[target]]
            # In their own order, the rows of one part are read together.
            rows, target = np.sort(rows), target[np.argsort(rows)]
            totals = np.zeros((len(groups), *self.shape[:2]))
            chunks, alone = list(batches(len(rows), self._size)), len(groups) == len(counts)
            for some in tracked(chunks, "Adding up", shown=self.shown and alone):
                for k, row in zip(target[some], self[rows[some]].transpose(2, 0, 1), strict=True):
                    totals[k] += row
            return totals.transpose(1, 2, 0)

        return self.derived(len(counts), compute)
