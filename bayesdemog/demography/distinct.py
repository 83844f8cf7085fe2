"""Merging the rows of a quantity that agree on every draw, under labels that stay true."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from bayesdemog._utils.summary import batches
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.posterior.quantities.values import Values
from bayesdemog.tables.table import count_cells, first_rows, group_codes, is_blank

# Terms that cancel in a ratio leave their rounding errors behind.
_agree = partial(np.isclose, rtol=1e-11, atol=0, equal_nan=True)


def distinct_rows(quantity: Quantity, kept: Sequence[str]) -> Quantity:
    """A row for each distinct value, under the columns ``kept`` and those that tell them apart.

    A label is blank if the value is the same at all its levels. Equal values stay apart if any one
    row of labels for them would also describe a different value.
    """
    labels, value = quantity.labels, _value_codes(quantity._values)
    free = [name for name in labels if name not in kept and count_cells(labels[[name]]) > 1]
    # Where either would serve, a destination says more than its component.
    free.sort(key=lambda name: name == "component")
    telling = (
        columns
        for columns, group in _groupings(labels, kept, free)
        if _constant(value, group).all()
    )
    chosen = next(telling, [*kept, *free])
    labels = labels[[name for name in labels if name in chosen]].copy()

    # Each row joins the widest group that has one value, and is known by that group's first row.
    leader = np.full(len(labels), -1)
    for _, group in _groupings(labels, kept, chosen[len(kept) :]):
        merged = _constant(value, group) & _constant(leader, group) & (leader < 0)
        leader[merged] = first_rows(group)[group[merged]]
    leader = np.where(leader < 0, np.arange(len(leader)), leader)
    rows, group = np.unique(leader, return_inverse=True)
    for name, column in labels.items():
        shared = _constant(group_codes(labels[[name]]), group)
        labels[name] = column.where(shared, np.nan if column.dtype.kind in "iuf" else "")
    return quantity._taken(rows, labels)


def _value_codes(values: Values) -> np.ndarray:
    """For each row, one row that stands for its equals."""
    first_draw = np.concatenate(
        [chunk[0, 0].copy() for _, chunk in values.chunks("Comparing rows")]
    )
    order, size = np.argsort(first_draw), values.shape[0] * values.shape[1]
    first_draw, code = first_draw[order], np.arange(len(order))
    for rows in np.split(order, 1 + np.flatnonzero(~_agree(first_draw[1:], first_draw[:-1]))):
        while len(rows) > 1:
            leader, chunks = values[rows[:1]], batches(len(rows), size)
            same = np.hstack([np.all(_agree(values[rows[k]], leader), (0, 1)) for k in chunks])
            code[rows[same]], rows = rows[0], rows[~same]
    return code


def _groupings(
    labels: pd.DataFrame, kept: Sequence[str], free: Sequence[str]
) -> Iterator[tuple[list[str], np.ndarray]]:
    """Each choice of the free columns with its groups, by fewest groups and then fewest columns.

    A blank stands for every level, so a choice must say which rows are those that have blanks.
    """
    codes = pd.DataFrame({name: group_codes(labels[[name]]) for name in labels})
    blanks = {name: blank for name in free if (blank := is_blank(labels[name])).any()}
    choices = [[*kept, *some] for size in range(len(free) + 1) for some in combinations(free, size)]
    for columns in sorted(choices, key=lambda columns: count_cells(codes[columns])):
        if all(
            _constant(blanks[name], group_codes(codes[columns].drop(columns=name))).all()
            for name in blanks.keys() & columns
        ):
            yield columns, group_codes(codes[columns])


def _constant(codes: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For each row, whether all the rows of its group have one code."""
    differs = codes != codes[first_rows(group)][group]
    return np.bincount(group, differs)[group] == 0
