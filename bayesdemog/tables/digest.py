"""A table's rows as bytes that do not depend on how pandas holds them."""

import json
from collections.abc import Iterator

import pandas as pd

from bayesdemog.tables.table import map_labels
from bayesdemog.tables.words import fold


def column_bytes(frame: pd.DataFrame) -> Iterator[bytes]:
    """Each column as labels, which are alike for nullable, narrow or saved columns.

    They are also alike for dates, whether those are held in seconds or in nanoseconds.
    """
    for name, column in frame.items():
        codes, used = pd.factorize(map_labels(column, fold))
        yield json.dumps([name, used.tolist()]).encode() + codes.astype("<i8").tobytes()
