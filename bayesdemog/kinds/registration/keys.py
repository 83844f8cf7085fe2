"""The columns and labels by which a register's two tables are matched."""

import numpy as np
import pandas as pd

from bayesdemog.errors import listing
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.tables.groups import age_labels
from bayesdemog.tables.table import Table, as_text, group_codes


def shared_classifications(people: Table, flows: Table, by: tuple[str, ...] | None) -> list[str]:
    """The user's ``by``, or else the further columns that both tables have."""
    return [name for name in people.extra_columns if name in flows] if by is None else list(by)


def group_columns(people: Table, flows: Table, by: tuple[str, ...] | None) -> list[str]:
    """The columns that tell groups apart: the classifications, then cohort, age and time."""
    axes = [name for name in ("cohort", "age", "time") if name in people or name in flows]
    columns = list(dict.fromkeys([*shared_classifications(people, flows, by), *axes]))
    for table in (people, flows):
        table.require(*columns)
        table.forbid(["triangle", "duration", "person", "previous"], "has no use in a register.")
    return columns


def keys_of(table: Table, columns: list[str]) -> pd.DataFrame:
    """Each row's labels in ``columns``, spelt so that the two tables can be compared."""
    keys = {}
    for column in columns:
        if column == "age":
            codes, bounds = table.coded_ages()
            keys[column] = age_labels(*bounds.T)[codes]
        elif column == "time":
            keys[column] = as_text(pd.Series(table.numbers(column).round(ROUNDING)))
        else:
            keys[column] = table.classification(column)
    return pd.DataFrame(keys, range(len(table)), dtype=object)


def repeat_hint(table: Table, columns: list[str]) -> str:
    """Advice for rows that repeat a cell, if a column of only this table tells them apart."""
    spare = [name for name in table.extra_columns if name not in columns]
    return f"To divide people by {listing(spare)}, both tables need it." if spare else ""


def shared_codes(people: Table, flows: Table, columns: list[str]) -> np.ndarray:
    """Number the combinations of ``columns``, for the rows of ``people`` and then of ``flows``."""
    keys = [keys_of(table, columns) for table in (people, flows)]
    return group_codes(pd.concat(keys, ignore_index=True))
