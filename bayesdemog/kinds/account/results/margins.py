"""Sums of a series' cells onto some of its columns.

A series is an array, so its cells are described by a small frame of labels for each axis, and
never by a row for each cell.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import in_batches
from bayesdemog._utils.limits import within_memory
from bayesdemog.kinds.account.structure.network import CountSeries, selection
from bayesdemog.tables.table import first_rows, group_codes

Axes = Sequence[pd.DataFrame]


def axes_of(series: CountSeries) -> list[pd.DataFrame]:
    """The labels on each axis. Moves between pairs of states have two columns on their first."""
    others = [{axis: levels} for axis, levels in list(series.axes.items())[1:]]
    return [pd.DataFrame(columns, dtype=object) for columns in (series.sides, *others)]


def columns_of(axes: Axes) -> list[str]:
    return [column for axis in axes for column in axis]


def asked_of(series: CountSeries, by: Collection[str]) -> list[str]:
    """Those of a series' columns that ``by`` keeps. A population is never summed over time."""
    kept = [*by, *(["time"] if series.role == "stock" else [])]
    kept += ["origin", "destination"] if "state" in by and series.role == "move" else []
    return [column for column in dict.fromkeys(kept) if column in columns_of(axes_of(series))]


def margin(axes: Axes, columns: Collection[str]) -> tuple[list[pd.DataFrame], np.ndarray]:
    """The axes of the sums onto some columns, and the sum that each cell goes into."""
    kept, group = [], np.zeros((), dtype=np.int64)
    for axis in axes:
        keys = axis[[column for column in axis if column in columns]]
        codes = group_codes(keys)
        group = group[..., None] * (codes.max(initial=0) + 1) + codes
        if len(keys.columns):
            kept.append(keys.iloc[first_rows(codes)])
    return kept, group.ravel()


def cell_labels(axes: Axes, cells: np.ndarray | None = None) -> pd.DataFrame:
    """A row for each cell, or for those at some positions."""
    shape = [len(axis) for axis in axes] or [1]
    cells = np.arange(np.prod(shape)) if cells is None else cells
    columns = {
        column: axis[column].to_numpy()[places]
        for axis, places in zip(axes, np.unravel_index(cells, shape), strict=False)
        for column in axis
    }
    return pd.DataFrame(columns, pd.RangeIndex(len(cells)), dtype=object)


def summed(counts: xr.DataArray, group: np.ndarray, size: int) -> np.ndarray:
    """Sum whole numbers within groups, over (chain, draw, group), in 32 bits if that is safe.

    A cell whose group is negative is left out. The draws are read a batch at a time.
    """
    chains, draws = counts.shape[:2]
    advice = "Ask for fewer columns with `by`."
    within_memory(4 * chains * draws * size, f"The draws of {size:,} sums", advice)
    join = selection(group, size).astype(np.int64).T.tocsr()
    sums, done = np.empty((chains, draws, size), np.int32), 0
    for batch in in_batches(counts, len(group)):
        part = (join @ batch.values.reshape(-1, len(group)).T).T.reshape(*batch.shape[:2], size)
        if max(part.max(initial=0), -part.min(initial=0)) >= 2**31:
            sums = sums.astype(np.int64, copy=False)
        sums[:, done : (done := done + batch.shape[1])] = part
    return sums
