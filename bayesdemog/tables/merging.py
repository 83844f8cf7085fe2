"""Rows that are added up, and rows that do not say who they count."""

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, listing, plural
from bayesdemog.tables.labels import any_overlap, parse_age
from bayesdemog.tables.select import BEFORE, earlier_labels
from bayesdemog.tables.table import Table, as_text, group_codes
from bayesdemog.tables.words import is_total


def without_unknown(table: Table, column: str, rows: np.ndarray) -> Table:
    """Leave out the ``rows`` whose age or state is unknown, and say how many people they count."""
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
            "them, give them a label with `values`, or in an account's source name it under "
            "`unstated`; to confirm this, leave them out with `where`."
        )
    return table.keep(~rows).noted(f"{what}, which count {most}{lost:,.12g}")


def merged(table: Table) -> Table:
    """Add up the rows that `values` gave one label, unless one of them includes another."""
    hidden = earlier_labels(table)
    for name in hidden:
        column = name.removeprefix(BEFORE)
        pairs = table.frame[[column, name]].drop_duplicates()
        for label, before in pairs.groupby(column, sort=False)[name]:
            wholes = table.roles_in(name).wholes
            totals = [
                old for old in before if is_total(old) or wholes.get(old, set()) & {*before} - {old}
            ]
            overlap = column == "age" and any_overlap(filter(None, map(parse_age, before)))
            if overlap or 0 < len(totals) < len(before):
                raise InputError(
                    f'{table.name}: `values` makes {column} "{label}" of {listing(before)}, which '
                    "would count people twice. Give the widest of them a label of its own."
                )
    return summed(table, hidden, "`values`") if hidden else table


def summed(table: Table, columns: list[str], why: str) -> Table:
    """Add up the rows that differ only in some columns. A sum with a missing part is missing."""
    if not table.counted:
        raise InputError(f"{table.name}: {why} needs a table of counts.")
    table.refuse_duplicates(
        table.frame[table.label_columns].rename(
            columns=lambda name: name.replace(BEFORE, "written as ")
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
