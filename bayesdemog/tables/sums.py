"""Comparing rows that claim to be sums with the rows that would make them up."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdemog.errors import plural
from bayesdemog.tables.numbers import mostly_numbers
from bayesdemog.tables.table import Table, count_cells, distinct, group_codes

BASES = (1000, 100, 50, 10, 5, 3)  # to which offices round their counts


def peers(table: Table, column: str) -> np.ndarray:
    """Number the sets of rows that differ only in one column, and in those that follow from it."""
    others = [name for name in table.label_columns if name != column]
    group = group_codes(table.frame[others])
    if group.max(initial=0) + 1 <= 0.75 * len(table):
        return group
    # A code beside its name, or a population beside the deaths, would leave every row alone.
    coded = {name: distinct(table.frame[name]) for name in (*others, column)}
    codes = pd.DataFrame({name: rows for name, (rows, _) in coded.items()})

    extra = [name for name in others if name in table.extra_columns]
    for name in sorted(extra, key=lambda name: -len(coded[name][1])):
        levels, rest = coded[name][1], [other for other in others if other != name]
        twin = count_cells(codes[[name, column]]) == len(levels) == len(coded[column][1])
        if twin or (
            mostly_numbers(levels[:100])
            and count_cells(codes[[*rest, column]]) == count_cells(codes[[*others, column]])
        ):
            others = rest
    return group_codes(codes[others])


def _base(counts: np.ndarray) -> float:
    """The base to which the counts were rounded, or 1 if too few are multiples of one to tell."""
    counts = pd.unique(counts[np.isfinite(counts) & (counts != 0)])
    fitting = (base for base in BASES if not (counts % base).any() and counts.max() > 10 * base)
    return next(fitting, 1) if len(counts) > 4 else 1


class GroupedCounts:
    """A table's counts, with its rows grouped by all their labels but one.

    ``group``, ``lower``, ``upper`` and ``missing`` have an entry for each row. A total and its
    parts are in one group.
    """

    def __init__(self, table: Table, column: str) -> None:
        self.group, (self.lower, self.upper) = peers(table, column), table.ranges()
        self.missing, self.step = np.isnan(self.lower), table.notation.step

    def added(self, rows: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """For each group, the number of some rows, or the sum of their values."""
        weights = None if values is None else values[rows]
        return np.bincount(self.group[rows], weights, self.group.max() + 1)


class Sums:
    """For each row that claims to be a sum, what the parts in its group add up to.

    ``wholes`` and ``parts`` are masks of the table's rows. Each attribute has an entry for each
    whole.

    Attributes
    ----------
    rows, group
        Its position in the table, and the number of its group.
    stated, known
        Its count, and whether it has one.
    parts, gaps, summed
        The number of its parts, the number that lack a count, and the sum of the others.
    wrong
        It differs from its parts by more than rounding, gaps and censoring can explain.
    fits, equal
        It and its parts are all exact counts, and agree within rounding, or exactly.
    proves
        They agree in a way that chance would seldom give.
    """

    def __init__(self, grouped: GroupedCounts, wholes: np.ndarray, parts: np.ndarray) -> None:
        self.rows, self.group = np.flatnonzero(wholes), grouped.group[wholes]
        known = parts & ~grouped.missing
        self.stated, self.known = grouped.lower[wholes], ~grouped.missing[wholes]
        self.parts = grouped.added(parts)[self.group]
        self.gaps = grouped.added(parts & grouped.missing)[self.group]
        self.summed = grouped.added(known, grouped.lower)[self.group]
        most = np.where(self.gaps > 0, np.inf, grouped.added(known, grouped.upper)[self.group])
        # Offices round each cell on its own, and sometimes a total more coarsely than its parts.
        rounding = np.hypot(np.sqrt(self.parts) * _base(grouped.lower[parts]), _base(self.stated))
        slack = np.maximum(3 * grouped.step * np.sqrt(self.parts + 1), 1.5 * rounding)
        self.wrong = (grouped.upper[wholes] < self.summed - slack) | (self.stated > most + slack)
        exact = (self.stated == grouped.upper[wholes]) & (self.summed == most)
        self.fits = exact & (self.parts > 0) & ~self.wrong
        self.equal = self.fits & np.isclose(self.stated, self.summed, rtol=1e-9)
        # Small counts are within rounding of each other by chance.
        self.proves = (
            self.fits & (self.parts > 1) & np.where(self.equal, self.stated != 0, self.stated > 100)
        )


def report(table: Table, checks: Sequence[tuple[Sums, np.ndarray]]) -> Table:
    """Add one note for rounding, and one doubt for the worst sum that is wrong.

    Each check is some sums, and a mask of those among them to judge.
    """
    if any((judged & sums.fits & ~sums.equal).any() for sums, judged in checks):
        table = table.noted("some totals differ from the sum of their parts, as rounding explains")
    wrong = [
        np.column_stack([sums.rows, sums.stated, sums.summed])[judged & sums.wrong]
        for sums, judged in checks
    ]
    if not sum(map(len, wrong)):
        return table
    row, stated, summed = np.concatenate(wrong).T
    worst = int(np.abs(stated - summed).argmax())
    return table.doubted(
        f"{table.place(int(row[worst]))}: this total is {stated[worst]:,.12g}, but its parts add "
        f"up to {summed[worst]:,.12g} ({plural(len(row), 'total')} in all). Only the parts are "
        "used. To use the totals instead, choose them with `where`."
    )
