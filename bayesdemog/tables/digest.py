"""A table in forms that do not depend on its spelling, or on how pandas holds it."""

import json
from collections.abc import Iterator

import pandas as pd

from bayesdemog.tables.table import Table, map_labels
from bayesdemog.tables.words import fold, fold_header


def column_bytes(frame: pd.DataFrame) -> Iterator[bytes]:
    """Each column as labels, which are alike for nullable, narrow or saved columns.

    They are also alike for dates, whether those are held in seconds or in nanoseconds.
    """
    for name, column in frame.items():
        codes, used = pd.factorize(map_labels(column, fold))
        yield json.dumps([name, used.tolist()]).encode() + codes.astype("<i8").tobytes()


def folded(table: Table) -> pd.DataFrame:
    """The rows in a spelling that no model changes."""
    for column in filter(table.holds_text, table.frame.columns):
        table = table.assign(column, map_labels(table.frame[column], fold))
    return table.frame.rename(columns=fold_header)
