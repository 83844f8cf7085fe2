"""Labelled draws in, long frames of summaries out."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesdemog._utils.summary import COLUMNS, summarise, summary_array
from bayesdemog.estimation.estimate import rate_labels, tidy_labels
from bayesdemog.kind import Series
from bayesdemog.rates.design import Design
from bayesdemog.states import flows_of


def summarised(series: Series, interval: float, independent: bool = False) -> pd.DataFrame:
    """The labels of some cells, beside the summary of each one's draws."""
    summary = summarise(series.values, interval, independent)
    return pd.concat([tidy_labels(series.labels), summary], axis=1)


def own_rate_frame(
    design: Design,
    entries: Mapping[str, Iterable[tuple[int, Series]]],
    interval: float,
    independent: bool = False,
) -> pd.DataFrame:
    """Summaries of each cell's own rate, with its ``flow`` last. It may be empty.

    An entry may give a flow's draws in many chunks, of which only one is held at a time.
    """
    found = {}
    for name, series in entries.items():
        parts = [
            (np.full(len(labels), flow), labels, summary_array(values, interval, independent))
            for flow, (labels, values) in series
        ]
        if parts:
            flows, frames, summaries = zip(*parts, strict=True)
            numbers, labels = np.concatenate(flows), pd.concat(frames, ignore_index=True)
            seen = flows_of(design.views[name].states)
            table = rate_labels(seen, numbers, labels, design.grid.unit)
            table[list(COLUMNS)] = np.concatenate(summaries)
            found[name] = table.assign(flow=numbers)
    return by_entry(found) if found else pd.DataFrame()


def by_entry(parts: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """If several data entries give rows, a ``data`` column tells them apart."""
    several = len(parts) > 1
    return stacked([table.assign(data=name) if several else table for name, table in parts.items()])


def without_blanks(table: pd.DataFrame, kept: int = 0) -> pd.DataFrame:
    """Drop each column of labels that is empty throughout, but none of the first ``kept``."""
    labels = [name for name in table.columns[kept:] if table[name].dtype.kind not in "iuf"]
    return table.drop(columns=[name for name in labels if (table[name] == "").all()])


def stacked(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join summaries whose labels differ. A label that does not apply is empty."""
    table = pd.concat(parts, ignore_index=True)
    last = [name for name in ("unit", *COLUMNS, "variance_ratio", "flow") if name in table]
    first = [name for name in table if name not in last]
    for name in first:
        if table[name].dtype.kind not in "iuf":
            table[name] = table[name].astype(object).fillna("")
    return table[first + last]
