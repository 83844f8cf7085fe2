"""The cells that have rates of their own under a dispersion, and their labels.

They are as fine as both the data and the terms. A count that covers several of the terms' cells
gives each a row, and so does each count within one of those cells. Combinations of labels that the
data lack are added, so that a life table finds no gap.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import within
from bayesdemog._utils.spec import text
from bayesdemog.rates.design import Design
from bayesdemog.rates.dispersion import Tally
from bayesdemog.rates.grid import AXES, ROUNDING, Grid
from bayesdemog.rates.reported import FLOW, LEXIS, nestings
from bayesdemog.tables.labels import age_label, leading_number, parse_age
from bayesdemog.tables.table import as_text, count_cells, first_rows, group_codes, is_blank


class OwnCells(NamedTuple):
    """Each field has a row for each cell."""

    labels: pd.DataFrame
    frame: pd.DataFrame  # the labels and covariates that the terms read
    flow: np.ndarray
    slot: np.ndarray  # the count that covers it, or -1
    share: np.ndarray  # of the terms' value: below one for a part of a number of arrivals


def own_cells(
    design: Design, name: str, tally: Tally, flows: np.ndarray, shown: Design
) -> OwnCells:
    """An entry's cells of some flows, and the others that ``shown``, a design, reports."""
    cells, grid = design.cells[name], design.grid
    reported, reported_flow = shown.report_cells()
    wanted = np.isin(reported_flow, flows)
    reported = reported[wanted].assign(**{FLOW: reported_flow[wanted]})
    read = [key for key in (*grid.labelled, *grid.breaks, *grid.numeric) if key in cells.frame]

    pieces = np.flatnonzero(np.isin(cells.flow, flows) & (cells.slot < len(tally.exposure)))
    seen = cells.frame[read].iloc[pieces].assign(**{FLOW: cells.flow[pieces]})
    if len(cells.slot) > len(cells.crude):  # a composition may have cut it by other columns too
        first = first_rows(group_codes(seen.assign(**{_own(""): cells.slot[pieces]})))
        seen, pieces = seen.iloc[first], pieces[first]
    slot = cells.slot[pieces]
    group = slot // (len(tally.exposure) // len(tally.groups))
    for key, column in tally.groups.items():
        labels = column.to_numpy()[group]
        if key in grid.breaks:
            labels = _overlaps(str(key), labels, seen[key].to_numpy(), grid, tally.length)
        elif key == "time":
            labels = as_text(column)[group]
        if key in grid.breaks or key not in read:
            seen[_own(str(key))] = labels

    # A column that no term of a flow reads is blank in its reported cells.
    parts, blank = [seen], pd.DataFrame({key: is_blank(column) for key, column in reported.items()})
    for row in first_rows(pattern := group_codes(blank)):
        alike = reported.loc[pattern == pattern[row], ~blank.iloc[row].to_numpy()]
        parts.append(_lacking(seen[seen[FLOW].isin(alike[FLOW].unique())], alike, grid))
    table = pd.concat([part for part in parts if len(part)], ignore_index=True)
    if "time" in tally.groups and "time" not in grid.breaks:
        table = _with_gaps(table, tally.length)
    more, flow = len(table) - len(seen), table.pop(FLOW).to_numpy(dtype=int)
    labels = pd.DataFrame(index=table.index)
    for key in dict.fromkeys([*reported, *tally.groups, *read]):
        if _own(key) in table or key in table:
            column = table.get(_own(key), table.get(key))
            labels[key] = column if key in grid.numeric else column.astype(object).fillna("")
    labels = labels[
        sorted(labels, key=lambda key: (key in grid.numeric, key in AXES, key == "time"))
    ]
    share = np.where(np.bincount(cells.slot)[slot] == 1, cells.weight[pieces], 1.0)
    order = np.lexsort([*(_ranks(labels[key]) for key in labels.columns[::-1]), flow])
    return OwnCells(
        labels.iloc[order].reset_index(drop=True),
        table[[key for key in read if key in table]].iloc[order].reset_index(drop=True),
        flow[order],
        np.append(slot, np.full(more, -1))[order],
        np.append(share, np.ones(more))[order],
    )


def _with_gaps(table: pd.DataFrame, length: float) -> pd.DataFrame:
    """A period that the next does not follow at once is followed by cells that the data lack."""
    starts = table[_own("time")].to_numpy(dtype=float).round(ROUNDING)
    ends = (starts + length).round(ROUNDING)
    periods = np.unique(starts)
    following = np.append(periods[1:], -np.inf)[np.searchsorted(periods, starts)]
    if not (gap := ends < following - 1e-6).any():
        return table
    lacking = table[gap].assign(**{_own("time"): as_text(pd.Series(ends[gap]))})
    return pd.concat([table, lacking], ignore_index=True)


def _own(column: str) -> str:
    """The name of a column of the data's own labels, beside any of the terms'."""
    return f"::own {column}"


def _ranks(column: pd.Series) -> np.ndarray:
    """Ages and times in rising order, and other labels in order of appearance."""
    codes, levels = pd.factorize(column)
    if column.name not in AXES:
        return codes
    return np.array([leading_number(text(level)) or 0 for level in levels])[codes]


def _overlaps(
    axis: str, ours: np.ndarray, theirs: np.ndarray, grid: Grid, length: float
) -> np.ndarray:
    """The label of what each group of the data has in common with a group of the grid."""
    pair, edges = group_codes(pd.DataFrame({0: ours, 1: theirs})), grid.breaks[axis]
    first, labels = first_rows(pair), []
    for label, k in zip(
        ours[first], pd.Index(grid.labels(axis)).get_indexer(theirs[first]), strict=True
    ):
        if axis == "time":
            labels.append(text(max(round(float(label), ROUNDING), edges[k])))
        else:
            lower, upper = parse_age(label) or (0, np.inf)
            labels.append(age_label(max(lower, edges[k]), min(upper, edges[k + 1])))
    return np.array(labels, dtype=object)[pair]


def _lacking(seen: pd.DataFrame, reported: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    """The reported cells, crossed with the data's other labels, less those that were ``seen``."""
    shared = [key for key in reported if key in seen and key not in grid.numeric]
    others = [key for key in seen if key not in reported and key not in grid.numeric]
    codes = pd.DataFrame({key: pd.factorize(seen[key])[0] for key in (*shared, *others)})
    classes = [
        key for key in codes if key != FLOW and key not in map(_own, AXES) and key not in AXES
    ]
    related = {frozenset(pair) for pair in nestings(codes, classes)}
    related |= {frozenset([axis, _own(axis)]) for axis in AXES}
    # Not every cohort passes through every age and period.
    for pair in combinations([*LEXIS, *map(_own, LEXIS)], 2):
        if not set(pair) <= {*AXES, *map(_own, AXES)}:
            related.add(frozenset(pair))
    # A class may also follow from an age or a period, as an era does.
    axes = [key for key in codes if key != FLOW and key not in classes]
    for axis, key in ((axis, key) for axis in axes for key in classes):
        if key in others and count_cells(codes[[axis, key]]) == codes[axis].max() + 1:
            related.add(frozenset([axis, key]))

    table = reported
    for key in sorted(others, key=lambda key: key not in axes):
        keys = [other for other in table if other in codes and {key, other} in related]
        levels = seen[[*keys, key]].iloc[first_rows(group_codes(codes[[*keys, key]]))]
        size = len(table) * len(levels) / max(1, count_cells(levels[keys]))
        within("rate cells", size, "The cells' own rates", "Ask for the terms' with expected=True.")
        table = table.merge(levels, how="left" if keys else "cross", on=keys or None)
    for axis in (axis for axis in AXES if axis in table and _own(axis) in table):
        table[_own(axis)] = table[_own(axis)].fillna(table[axis])
    keys = list(codes)
    both = group_codes(pd.concat([seen[keys], table[keys]], ignore_index=True))
    return table[both[len(seen) :] > both[: len(seen)].max()]
