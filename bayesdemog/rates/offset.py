"""Looking up an offset's known rates on the grid."""

import numpy as np
import pandas as pd

from bayesdemog.rates.grid import ROUNDING
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.terms import Offset
from bayesdemog.states import Flow
from bayesdemog.tables.table import Table


def offset_effects(layout: Layout, term: Offset, flows: tuple[Flow, ...]) -> np.ndarray:
    """The log of the table's rate for each effect, in the layout's shape, or NaN if it has none.

    A row covers the groups of the grid that lie wholly in its ages, and from its time to the
    table's next. A net flow's rate is not logged.
    """
    table = term.table
    sides = {"move": ["origin", "destination"], "all": []}.get(term.per, [term.per])
    keys = pd.DataFrame(index=range(len(table)))
    for side in sides:
        known = list(dict.fromkeys(getattr(flow, side) for flow in flows))
        keys[side] = np.array(known, dtype=object)[table.codes(side, known, f"a move's {side}")]
    for column in term.by:
        keys[column] = table.labels(column)
    table.refuse_duplicates(keys)

    # Each row, once for every copy of the term that it is for.
    ends = (
        pd.DataFrame(list(flows))[sides]
        .assign(copy=layout.copy)
        .query("copy >= 0")
        .drop_duplicates()
    )
    rows = keys[sides].assign(row=keys.index)
    rows = (rows.merge(ends, on=sides) if sides else rows.merge(ends, "cross")).sort_values("row")
    row, effect = rows["row"].to_numpy(), rows["copy"].to_numpy()

    # Rows that cover each effect more than once must overlap, so no more than that are needed.
    runs = [_run(layout, table, column) for column in layout.levels]
    covered = np.prod([np.ones(len(table)), *(count for _, count in runs)], axis=0)[row]
    kept = (covered > 0) & (np.cumsum(covered) - covered <= layout.size)
    row, effect = row[kept], effect[kept]
    for (first, count), levels in zip(runs, layout.levels.values(), strict=True):
        count = count[row]
        effect = np.repeat(effect * len(levels) + first[row] - (count.cumsum() - count), count)
        row, effect = np.repeat(row, count), effect + np.arange(len(effect))
    if (repeated := pd.Index(effect).duplicated()).any():
        raise table.error(row[repeated.argmax()], "its ages overlap those of an earlier row.")

    effects, rate = np.full(layout.size, np.nan), table.numbers("rate")[row]
    effects[effect] = np.log(rate) if layout.logged else rate
    return effects.reshape(layout.shape)


def _run(layout: Layout, table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the first of a dimension's levels that it covers, and how many it covers."""
    if column == "age":
        lower, upper = table.ages()
    elif column == "time":
        lower = np.round(table.numbers("time"), ROUNDING)
        starts = np.append(np.unique(lower), np.inf)
        upper = starts[np.searchsorted(starts, lower, side="right")]
    else:
        codes, labels = table.coded(column)
        place = pd.Index(layout.levels[column]).get_indexer(labels)[codes]
        return place, (place >= 0).astype(int)
    edges = layout.grid.breaks[column]
    first = np.searchsorted(edges[:-1], lower)
    return first, (np.searchsorted(edges[1:], upper, side="right") - first).clip(0)
