"""CSV output that a spreadsheet opens without running any of it."""

from typing import Any

import pandas as pd

from bayesdemog.tables.readers.delimited import FORMULA


def _inert(value: Any) -> Any:
    """An apostrophe makes a spreadsheet treat what looks like a formula as text."""
    if isinstance(value, str) and FORMULA.match(value):
        return f"'{value}"
    return value


def to_csv(frame: pd.DataFrame) -> str:
    safe = frame.rename(columns=_inert)
    for column in safe.columns:
        if safe[column].dtype.kind not in "iufb":
            safe[column] = safe[column].map(_inert)
    return safe.to_csv(index=False, float_format="%.10g", lineterminator="\n")
