"""Rows that would count people twice, or that do not say who they count."""

from collections.abc import Collection
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, listing, plural
from bayesdemog.tables.axes import age_bounds, peers
from bayesdemog.tables.labels import parse_age
from bayesdemog.tables.select import BEFORE
from bayesdemog.tables.table import SIDES, Table, as_text, distinct, group_codes
from bayesdemog.tables.words import is_total, may_be_total

ENDLESS = 1e6  # stands for the end of an open age group


def _counts(table: Table) -> np.ndarray:
    return table.frame["count"].to_numpy(dtype=float, na_value=np.nan)


class _Sums:
    """For each row that claims to be a sum, what its parts add up to."""

    def __init__(
        self, table: Table, group: np.ndarray, wholes: np.ndarray, parts: np.ndarray
    ) -> None:
        counts, size = _counts(table), group.max() + 1
        self.rows, self.group = np.flatnonzero(wholes), group[wholes]
        self.stated = counts[wholes]
        self.parts = np.bincount(group[parts], minlength=size)[self.group]
        self.found = np.bincount(group[parts], np.nan_to_num(counts[parts]), size)[self.group]
        self.gaps = np.bincount(group[parts], np.isnan(counts[parts]), size)[self.group] > 0
        # Offices round each cell on its own, often to a multiple of three or five.
        self.close = ~(np.abs(self.stated - self.found) > 3 * np.sqrt(self.parts + 1))

    def report(self, table: Table, judged: np.ndarray) -> Table:
        wrong = judged & ~self.close & ~(self.gaps & (self.found < self.stated))
        if not wrong.any():
            return table
        worst = int(np.argmax(np.where(wrong, np.abs(self.stated - self.found), 0)))
        return table.doubted(
            f"{table.place(self.rows[worst])}: this total is {self.stated[worst]:,.12g}, but its "
            f"parts add up to {self.found[worst]:,.12g} ({plural(wrong.sum(), 'total')} in all). "
            "Only the parts are used. To use the totals instead, choose them with `where`."
        )


def without_totals(table: Table, narrowed: Collection[str]) -> Table:
    """Leave out totals. In a ``narrowed`` column, `where` may have left out some of their parts."""
    if not table.counted:
        return _without_last_total(table)
    for column in [name for name in table.label_columns if table.holds_text(name)]:
        codes, levels = distinct(table.frame[column])
        sure = np.array([is_total(own) for own in levels], dtype=bool)
        if len(levels) < 2 or sure.all():
            continue
        perhaps = [k for k, own in enumerate(levels) if may_be_total(own) and not sure[k]]
        group = peers(table, column)
        for k in perhaps if not sure.any() and len(levels) > 2 else ():
            sums = _Sums(table, group, codes == k, codes != k)
            sure[k] = sums.close.all() and (sums.parts > 1).any() and _telling(sums)
        if not sure.any():
            if column not in narrowed:
                _refuse_hidden_total(table, column, codes, levels, group)
            continue
        wholes = sure[codes]
        sums = _Sums(table, group, wholes, ~wholes)
        # A last line such as "Total,,,9120" has no labels by which to find its parts.
        bare = (table.frame[table.label_columns].iloc[sums.rows].astype(object) == "").any(axis=1)
        closing = (sums.parts == 0) & (bare.to_numpy() | (sums.rows == len(table) - 1))
        table = sums.report(table, ~closing & (column not in narrowed))
        note = f"{plural(wholes.sum(), 'total')} left out: {column} {listing(levels[sure])}"
        table = table.keep(~wholes).noted(note)
    return table


def _telling(sums: _Sums) -> bool:
    """Small counts are within rounding of each other by chance."""
    return bool((sums.stated == sums.found).all() or np.nanmax(sums.stated, initial=0) > 100)


def _without_last_total(table: Table) -> Table:
    first = table.frame.columns[0]
    if len(table) > 1 and table.holds_text(first):
        totals = table.marked(first, is_total)
        if totals[-1] and table.frame.index[totals].nunique() == 1:
            return table.keep(~totals).noted(f"row {table.frame.index[-1]} left out, as a total")
    return table


def _refuse_hidden_total(
    table: Table, column: str, codes: np.ndarray, levels: np.ndarray, group: np.ndarray
) -> None:
    """A total may go by a name of its own, as a country does among its regions."""
    if len(levels) < 3 or column in (*SIDES, "age", "time", "duration"):
        return
    counts = np.nan_to_num(_counts(table))
    largest = int(np.bincount(codes, counts).argmax())
    sums = _Sums(table, group, codes == largest, codes != largest)
    if not (sums.close.all() and (sums.parts > 1).all() and np.nansum(sums.stated) > 1000):
        return
    if abs(np.nansum(sums.stated) / max(sums.found.sum(), 1) - 1) > 1e-3:
        return
    raise InputError(
        f'{table.place(sums.rows[0])}: {column} "{levels[largest]}" is the sum of the others, so '
        "people would be counted twice. Leave it out, or choose it, with `where`. If it is no "
        f"total, list every {column} in `where`."
    )


def without_wider_ages(table: Table) -> Table:
    """Leave out an age group that finer ones make up. Other overlaps are refused later."""
    if not table.counted or "age" not in table or not table.holds_text("age"):
        return table
    lower, upper = age_bounds(table)
    upper = np.minimum(upper, ENDLESS)
    spans = sorted({*zip(lower[lower >= 0].tolist(), upper[lower >= 0].tolist(), strict=True)})
    wide = [own for own in spans if own[1] - own[0] > 1 and _tiled(own, spans)]
    if not wide:
        return table
    group, kept = peers(table, "age"), np.ones(len(table), dtype=bool)
    for start, end in sorted(wide, key=lambda own: own[1] - own[0]):
        wholes = (lower == start) & (upper == end)
        parts = kept & ~wholes & (lower >= start) & (upper <= end)
        sums = _Sums(table, group, wholes, parts)
        covered = np.bincount(group[parts], (upper - lower)[parts], group.max() + 1)[sums.group]
        spare = (covered == end - start) | ((sums.parts > 0) & (sums.stated == sums.found))
        if spare.any():
            kept[sums.rows[spare]] = False
            label = as_text(table.frame["age"].iloc[sums.rows[:1]])[0]
            note = f'{plural(spare.sum(), "row")} of age "{label}" left out: finer groups cover it'
            table = sums.report(table, spare).noted(note)
    return table.keep(kept)


def _tiled(whole: tuple[float, float], spans: list[tuple[float, float]]) -> bool:
    reached = {whole[0]}
    for span in spans:
        if span != whole and span[0] in reached:
            reached.add(span[1])
    return whole[1] in reached


def without_unknown(table: Table, column: str, rows: np.ndarray) -> Table:
    """People of unknown age or state fit no cell, so say how many they are."""
    if not rows.any():
        return table
    lower, upper = table.ranges()
    counts = np.abs(np.nan_to_num(np.where(np.isfinite(upper), upper, lower)))
    most = "up to " * bool(table.censored_rows()[rows].any())
    lost, labels = counts[rows].sum(), listing(pd.unique(as_text(table.frame[column])[rows]))
    what = f"{plural(rows.sum(), 'row')} with {column} {labels} left out"
    if lost:
        table = table.doubted(
            f"{table.place(int(np.argmax(rows & (counts > 0))))}: {what}. They count "
            f"{most}{lost:,.12g}, or {100 * lost / counts.sum():.2g}% of the table. To keep "
            "them, give them a label with `values`; to confirm this, leave them out with "
            "`where`."
        )
    return table.keep(~rows).noted(f"{what}, which count {most}{lost:,.12g}")


def merged(table: Table) -> Table:
    """Add up the rows that `values` gave one label."""
    hidden = [name for name in table.frame.columns if name.startswith(BEFORE)]
    for name in hidden:
        column = name.removeprefix(BEFORE)
        pairs = table.frame[[column, name]].drop_duplicates()
        for label, own in pairs.groupby(column, sort=False)[name]:
            totals = [old for old in own if is_total(old)]
            spans = sorted(filter(None, map(parse_age, own))) if column == "age" else []
            overlap = any(a != b and b[0] < a[1] for a, b in pairwise(spans))
            if overlap or 0 < len(totals) < len(own):
                raise InputError(
                    f'{table.name}: `values` makes {column} "{label}" of {listing(own)}, which '
                    "would count people twice. Give the widest of them a label of its own."
                )
    return summed(table, hidden, "`values`") if hidden else table


def summed(table: Table, columns: list[str], why: str) -> Table:
    """Add up the rows that differ only in some columns. A sum with a missing part is missing."""
    if not table.counted:
        raise InputError(f"{table.name}: {why} needs a table of counts.")
    table.refuse_duplicates(
        table.frame[table.label_columns].rename(
            columns=lambda own: own.replace(BEFORE, "written as ")
        )
    )
    table = table.without(columns)
    cell = group_codes(table.frame[table.label_columns])
    cells = cell.max(initial=-1) + 1
    if cells == len(table):
        return table
    table.forbid(
        ["cv", "sd"], f"cannot be kept when {why} adds rows up. Give one for all the rows."
    )
    note = f"{plural(len(table), 'row')} added up into {cells:,}, by {why}"
    return table.added_up(cell).noted(note)
