"""A standard population, or other weights, matched to the rows of a quantity."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, listing, number, warn_each
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.table import Table, as_text, describe_cell
from bayesdemog.tables.words import fold


def read_counts(given: TableLike, role: str) -> tuple[Table, np.ndarray]:
    """A table's other columns, and its ``count``, ``weight`` or ``share``."""
    table = read_tables({role: given})[role]
    warn_each(table.upheld().doubts)
    name = next((name for name in ("count", "weight", "share") if name in table), None)
    if name is None:
        raise InputError(f'{table.name}: it needs a column "count", "weight" or "share".')
    amounts = table.counts() if name == "count" else table.numbers(name)
    table.refuse(amounts < 0, name, "is negative.")
    return table, amounts


def folded(frame: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Some columns in a spelling in which the same labels are equal."""
    return pd.DataFrame(
        {name: [fold(label) for label in as_text(frame[name])] for name in columns},
        range(len(frame)),
    )


def row_weights(
    labels: pd.DataFrame, columns: Sequence[str], weights: Mapping[Any, float] | TableLike | None
) -> np.ndarray:
    """Each row's weight in a mean over ``columns``. A table is summed over any further columns."""
    if weights is None:
        return np.ones(len(labels))
    if isinstance(weights, Mapping):
        if len(columns) > 1:
            raise InputError("For a mean over several columns, give the weights as a table.")
        given = [number(f'The weight of "{key}"', value) for key, value in weights.items()]
        weights = pd.DataFrame({columns[0]: list(map(text, weights)), "weight": given})
    table, amounts = read_counts(weights, "weights")
    if lacking := [name for name in columns if name not in table]:
        raise InputError(f"{table.name}: it needs the column {listing(lacking)}.")
    keys = [str(name) for name in labels if name in table]
    theirs, ours = (pd.MultiIndex.from_frame(folded(k, keys)) for k in (table.frame, labels))
    known = pd.MultiIndex.from_frame(folded(table.frame, columns)).isin(
        pd.MultiIndex.from_frame(folded(labels, columns))
    )
    table.refuse(~known & (amounts > 0), columns[0], "has a weight, but there is no result for it.")
    totals = pd.Series(amounts, theirs).groupby(level=keys).sum()
    found = totals.reindex(ours if len(keys) > 1 else ours.get_level_values(0)).to_numpy()
    if (absent := np.isnan(found)).any():
        cell = describe_cell(labels[keys].iloc[int(absent.argmax())])
        raise InputError(f"{table.name}: no row gives a weight for {cell}. Give 0 to leave it out.")
    return found
