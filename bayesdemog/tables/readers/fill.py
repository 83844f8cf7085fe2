"""Row labels that are written only on their first row."""

import numpy as np

from bayesdemog.errors import listing, plural
from bayesdemog.tables.table import Table, as_text, count_cells, is_blank
from bayesdemog.tables.words import is_total


def fill_down(table: Table, columns: tuple[str, ...] | None) -> Table:
    """Fill the given columns, or else those whose gaps can mean nothing else."""
    if columns is None and not (table.counted or "rate" in table or "person" in table):
        return table
    names = [name for name in table.label_columns if name not in table.across]
    gaps = {name: is_blank(table.frame[name]) for name in names}
    if columns is None:
        chosen = [name for name in names if _in_runs(table, name, gaps[name])]
        if "person" in table:
            chosen = [k for k in chosen if "person" in chosen and (gaps[k] == gaps["person"]).all()]
    else:
        chosen = [name for name in names if name in columns and gaps[name].any()]
    if not chosen:
        return table

    filled, totalled = table, np.zeros(len(table), dtype=bool)
    for name in names:
        if name in chosen:
            source = np.maximum.accumulate(np.where(gaps[name], 0, np.arange(len(table))))
            cells = table.frame[name].to_numpy(dtype=object)[source]
            filled = filled.assign(name, np.where(totalled & gaps[name], "Total", cells))
        totalled |= table.marked(name, is_total)
    heading = gaps[names[-1]] & (names[-1] not in chosen) & table.counted
    if heading.any():
        heading &= is_blank(table.frame["count"])
        filled = filled.keep(~heading)
    if columns is None and "person" not in table and not _fill_is_valid(filled, chosen):
        return table
    note = f"{listing(chosen)}: a label written once is carried down to the rows below it"
    headings = table.frame.index[heading].nunique()
    return filled.noted(note, *[f"{plural(headings, 'row')} with only a heading"] * bool(headings))


def _in_runs(table: Table, name: str, gaps: np.ndarray) -> bool:
    """Whether a column's gaps look like runs under a label that is written once.

    If a label was merely forgotten, the others are still repeated from row to row.
    """
    if not gaps.any() or name in ("previous", "duration"):
        return False
    lines = ~table.frame.index.duplicated()
    labels, gaps = as_text(table.frame[name])[lines], gaps[lines]
    repeated = (labels[1:] == labels[:-1]) & ~gaps[1:]
    runs = int((gaps[1:] & ~gaps[:-1]).sum())
    # An empty origin can be an arrival, so it takes more than one run to be sure.
    enough = runs > 1 or (name != "origin" and (~gaps).sum() <= 2 and gaps.sum() > 1)
    return bool(enough and not repeated.any() and labels[0] != "")


def _fill_is_valid(table: Table, chosen: list[str]) -> bool:
    """Whether filling gave each row a cell of its own, and turned no arrivals into moves."""
    if "origin" in chosen and "destination" in table and not table.across:
        origins = as_text(table.frame["origin"])
        stayed = origins == as_text(table.frame["destination"])
        # A full matrix has a diagonal in every run, where arrivals would have one in the last.
        if stayed.any() and len(set(origins[stayed])) < max(2, len(set(origins))):
            return False
    return count_cells(table.frame[table.label_columns]) == len(table)
