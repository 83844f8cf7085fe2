"""Age groups across the rows of a table, and the columns that terms read for each group."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import Table, count_cells, first_rows, group_codes


def age_labels(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The label of each row's age group, from the exact ages at which it starts and ends."""
    code = group_codes(pd.DataFrame({"lower": lower, "upper": upper}))
    first = first_rows(code)
    return np.array(list(map(age_label, lower[first], upper[first])), dtype=object)[code]


def age_spans(table: Table) -> set[tuple[float, float]]:
    """The bounds of each age group that a table has."""
    return {(lower, upper) for lower, upper in table.coded_ages()[1]}


def refuse_overlapping_ages(
    table: Table, keys: pd.DataFrame, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Refuse age groups that overlap among rows with the same keys, as they count people twice."""
    if message := first_overlap(table, group_codes(keys), lower, upper):
        raise InputError(message)


def first_overlap(
    table: Table, key: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> str | None:
    """A message about the first two rows with one ``key`` whose age groups differ and overlap."""
    bounds = pd.DataFrame({"key": key, "lower": lower, "upper": upper})
    bounds = bounds.drop_duplicates().sort_values(["key", "lower", "upper"])
    key, lower, upper = bounds.to_numpy().T
    for k in np.flatnonzero((key[1:] == key[:-1]) & (lower[1:] < upper[:-1]))[:1]:
        earlier, later = sorted(bounds.index[k : k + 2])
        labels = table.labels("age", blank=True)
        cause = f'age "{labels[later]}" overlaps "{labels[earlier]}"'
        return f"{table.place(later)}: {cause} in row {table.frame.index[earlier]}."
    return None


def group_columns(
    table: Table, group: np.ndarray, labelled: Sequence[str], numeric: Sequence[str]
) -> pd.DataFrame:
    """The value in each group of those columns that the table has. None may vary in a group."""
    first = first_rows(group)
    frame = pd.DataFrame(index=range(len(first)))
    for column in (name for name in (*labelled, *numeric) if name in table):
        values = table.numbers(column) if column in numeric else table.labels(column)
        cause = "is not that of the other rows in its group, yet a term uses it. Add it to `by`."
        table.refuse(values != values[first][group], column, cause)
        frame[column] = values[first]
    return frame


def classifications(table: Table, by: Sequence[str] | None, measures: Sequence[str]) -> list[str]:
    """The user's ``by``, or else the columns other than ``measures`` that divide the counts."""
    extra = [name for name in table.extra_columns if name not in measures]
    return dividing_columns(table, extra) if by is None else list(by)


def dividing_columns(table: Table, extra: Sequence[str]) -> list[str]:
    """Those of the ``extra`` columns that divide people into groups.

    A state's name beside its code does not, and nor does a share beside a count. So columns are
    dropped, those with most labels first, while the rest still tell every row apart. One that
    follows from the remaining extra columns, as a region does from a district, is then put back.
    """
    if not table.counted or not extra or table.saved == 1:
        return list(extra)
    labels = table.label_codes()

    needed = list(labels)
    for name in sorted(
        set(extra) & set(needed), key=lambda column: (-labels[column].max(), column)
    ):
        rest = [column for column in needed if column != name]
        needed = rest if count_cells(labels[rest]) == len(table) else needed
    base = [name for name in needed if name in extra or name == "cohort"]
    cells = count_cells(labels[base])
    return [
        name
        for name in extra
        if name not in labels or count_cells(labels[list({*base, name})]) == cells
    ]
