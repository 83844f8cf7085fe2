"""Counts that an office published as ranges, or rounded, and how it would publish new ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import pdtr

from bayesdemog._utils.spec import text
from bayesdemog.errors import plural, warn
from bayesdemog.tables.table import Table

POOLING_STEPS = 10
RULE_SHARE = 0.05  # a range that has less of the censored counts is a sum, and no office's rule


def whole_ranges(table: Table, signed: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Each row's count, or the whole numbers that end its range. Missing is 0 to infinity."""
    table.counts(signed, blank=True, censored=True)
    (lower, upper), ranged = table.ranges(), table.censored_rows()
    lower, upper = np.where(ranged, (np.ceil(lower), np.floor(upper)), lower)
    for row in np.flatnonzero(lower > upper)[:1]:
        raise table.error(row, "the range of its censored count holds no whole number.")
    return np.where(np.isnan(lower), np.array([[0], [np.inf]]), (lower, upper))  # type: ignore[return-value]


def warn_of_missing(table: Table, rows: np.ndarray) -> None:
    """Say that the counts which are missing among some rows are taken as unobserved."""
    if (missing := rows & np.isnan(table.ranges()[0])).any():
        warn(
            f"{table.place(int(missing.argmax()))}: count is empty or missing, which is not zero. "
            f"In all, {plural(missing.sum(), 'count')} taken as unobserved, beside the known ones."
        )


def range_text(lower: float, upper: float) -> str:
    if lower == upper:
        return text(lower)
    return f"{text(lower)} or more" if upper == np.inf else f"{text(lower)} to {text(upper)}"


def middle(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The number that stands for a range in a check. For an open range it is the lower end."""
    return np.where(upper == np.inf, lower, (lower + upper) / 2)


def mean_within(mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The mean of a truncated Poisson count, E[N | a ≤ N ≤ b] for N ~ Poisson(μ).

    It is μ·Pr[a − 1 ≤ N ≤ b − 1] / Pr[a ≤ N ≤ b]. Where the range is so far from μ that its
    probability is below 1e-10, the nearer end is taken.
    """

    def chance(shift: int) -> np.ndarray:
        below = np.where(lower > shift, pdtr((lower - shift - 1).clip(0), mean), 0)
        return np.where(upper < shift, 0, pdtr((upper - shift).clip(0, 1e15), mean)) - below

    inside = chance(0)
    return np.where(inside > 1e-10, mean * chance(1) / inside.clip(1e-10), mean).clip(lower, upper)


@dataclass(frozen=True, eq=False)
class Censoring:
    """What was published of each cell's count, in arrays of one shape.

    The ends are equal where a number was published, and are 0 and infinity where nothing was.
    ``listed`` marks the cells that have a row. With a ``base`` above 1, the numbers were randomly
    rounded to it, after any suppression. Each may be the sum of several ``parts`` so rounded.
    """

    lower: np.ndarray
    upper: np.ndarray
    listed: np.ndarray
    base: int = 1
    parts: np.ndarray | float = 1.0

    @cached_property
    def ranged(self) -> np.ndarray:
        """The cells whose count is not one number: the censored and the unreported."""
        return self.lower < self.upper

    @cached_property
    def unreported(self) -> np.ndarray:
        return (self.lower == 0) & (self.upper == np.inf)

    @cached_property
    def censored(self) -> np.ndarray:
        return self.ranged & ~self.unreported

    @cached_property
    def shown(self) -> np.ndarray:
        """The number that stands for each count in a check."""
        return middle(self.lower, self.upper)

    @cached_property
    def _rules(self) -> np.ndarray:
        """The office's rules of suppression, as ranges in rising order, over (2 ends, rule).

        A rule is a published range that holds no published number and overlaps no other range, so
        that it can be taken to hide every count in it.
        """
        ends = np.unique([self.lower[self.censored], self.upper[self.censored]], axis=1)
        known = np.sort(self.lower[self.listed & ~self.ranged])
        clear = np.searchsorted(known, ends[0]) == np.searchsorted(known, ends[1], "right")
        clear[1:] &= ends[0, 1:] > np.maximum.accumulate(ends[1])[:-1]
        clear[:-1] &= ends[0, 1:] > ends[1, :-1]
        return ends[:, clear]

    def _rule_for(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether a rule hides each count, and that rule's ends.

        A rule that starts at zero does not apply to cells that have no row.
        """
        rules = np.append(self._rules, [[np.inf], [np.inf]], axis=1)
        lower, upper = rules[:, np.searchsorted(rules[1], counts).clip(max=rules.shape[1] - 1)]
        return (lower <= counts) & (self.listed | (lower > 0)), lower, upper

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each count can have been, before it was rounded."""
        if self.base == 1:
            return self.lower, self.upper
        # It takes at least one person to be rounded up to the base.
        error, single = (self.base - 1) * self.parts, self.parts == 1
        least, most = np.maximum(self.lower - error, self.lower // self.base), self.lower + error
        hidden, _, end = self._rule_for(least)
        least = np.where(single & hidden & (end < self.lower), end + 1, least)
        hidden, start, _ = self._rule_for(most)
        most = np.where(single & hidden & (start > self.lower), start - 1, most)
        return np.where(self.ranged, self.lower, least), np.where(self.ranged, self.upper, most)

    def publish(
        self, counts: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ranges that the office would give for other counts, which may have leading axes.

        A rule hides a count in any cell. Another range hides it only in the cell that it came in.
        """
        whole = np.round(counts)
        by_rule, lower, upper = self._rule_for(whole)
        again = self.ranged & (self.lower <= whole) & (whole <= self.upper)
        if self.base > 1:
            counts = self.base * np.floor(counts / self.base + rng.random(counts.shape))
        return (
            np.select([again, by_rule], [self.lower, lower], counts),
            np.select([again, by_rule], [self.upper, upper], counts),
        )

    def pooled_guess(self, size: np.ndarray) -> np.ndarray:
        """Counts over (group, cell), with each range filled in by the EM algorithm.

        The model is count ~ Poisson(rate[cell] × size), with the same rates in all groups.
        """
        counts, weight = self.shown.copy(), size * ~self.unreported
        for _ in range(POOLING_STEPS):
            rate = (counts * (weight > 0)).sum(axis=0) / weight.sum(axis=0).clip(1e-300)
            ends = self.lower[self.ranged], self.upper[self.ranged]
            counts[self.ranged] = mean_within((rate * size)[self.ranged], *ends)
        return counts

    def reported_people(self, p: np.ndarray) -> np.ndarray:
        """About how many people each group has outside its unreported cells.

        The arrays are over (group, cell), and ``p`` has each cell's probability.
        """
        known, share = ((values * ~self.ranged).sum(axis=1) for values in (self.lower, p))
        people = np.where(known > 0, known / share.clip(1e-12), self.shown.sum(axis=1))
        counts, cells = self.lower.copy(), self.censored
        expected = (people[:, None] * p)[cells]
        counts[cells] = mean_within(expected, self.lower[cells], self.upper[cells])
        return counts.sum(axis=1)

    def completed(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's count, or its mean within its range, and the count that ``p`` implies.

        Both are zero where nothing is reported.
        """
        reported = p * ~self.unreported
        shares = reported / reported.sum(axis=1, keepdims=True).clip(1e-300)
        expected = self.reported_people(p)[:, None] * shares
        return mean_within(expected, self.lower, self.upper), expected

    def describe(self) -> list[str]:
        """Lines for ``bayesdemog check``."""
        lines = []
        if self.censored.any():
            ends, count = _commonest(self.lower[self.censored], self.upper[self.censored])
            share = "each" if count == self.censored.sum() else f"{count:,} of them"
            lines.append(
                f"{plural(self.censored.sum(), 'censored count')}, {share} {range_text(*ends)}"
            )
        if self.unreported.any():
            lines.append(f"{plural(self.unreported.sum(), 'count')} not reported, and unobserved")
        if self.base > 1:
            lines.append(f"counts are randomly rounded to base {self.base}")
        return lines

    def warn_of_overlap(self, name: str, absent: int = 0) -> None:
        """Warn if the commonest range holds a count that the table shows.

        ``absent`` is the number of cells that have no row, and so show a zero.
        """
        if not self.censored.any():
            return
        (lower, upper), count = _commonest(self.lower[self.censored], self.upper[self.censored])
        if count < RULE_SHARE * self.censored.sum():
            return
        known = self.lower[self.listed & ~self.ranged]
        inside = known[(lower <= known) & (known <= upper)]
        if upper == np.inf or not (len(inside) or (absent and lower == 0)):
            return
        clash = f"{plural(absent, 'cell')} with no row, taken as zero"
        if len(inside):
            clash = f"{plural(len(inside), 'count')} in that range, such as {text(inside[0])}"
        warn(
            f"{name}: a mark stands for {range_text(lower, upper)}, yet the table has {clash}. "
            "If the office never hides such a count, leave it out of the range under `censored`, "
            "or the rates will be biased."
        )


def _commonest(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, int]:
    """The ends of the range that occurs most often, and how often it does."""
    ends, counts = np.unique([lower, upper], axis=1, return_counts=True)
    return ends[:, counts.argmax()], int(counts.max())


def with_ranges(frame: pd.DataFrame, lower: np.ndarray, upper: np.ndarray) -> pd.DataFrame:
    """A new table's rows, with counts of which some may be ranges."""
    return Table(frame, "").with_counts(lower, upper).frame
