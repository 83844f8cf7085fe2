"""Looking up an offset's known rates on the grid."""

import numpy as np
import pandas as pd

from bayesdemog.rates.grid import ROUNDING
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.terms import Offset
from bayesdemog.states import Flow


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

    # Which effects each row covers, as a mask on each dimension.
    copies = np.zeros((len(table), len(layout.copies)), dtype=bool)
    for flow, copy in zip(flows, layout.copy, strict=True):
        if copy >= 0:
            copies[:, copy] |= (keys[sides] == [getattr(flow, s) for s in sides]).all(axis=1)
    masks = [copies]
    for column, levels in layout.levels.items():
        if column == "age":
            lower, upper = table.ages()
        elif column == "time":
            lower = np.round(table.numbers("time"), ROUNDING)
            starts = np.append(np.unique(lower), np.inf)
            upper = starts[np.searchsorted(starts, lower, side="right")]
        else:
            masks.append(keys[column].to_numpy()[:, None] == levels)
            continue
        edges = layout.grid.breaks[column]
        masks.append((lower[:, None] <= edges[:-1]) & (upper[:, None] >= edges[1:]))

    effects = np.full(layout.shape, np.nan)
    for row, rate in enumerate(table.numbers("rate")):
        covered = np.ix_(*(mask[row] for mask in masks))
        if not np.isnan(effects[covered]).all():
            raise table.error(row, "its ages overlap those of an earlier row.")
        effects[covered] = np.log(rate) if layout.logged else rate
    return effects
