"""CSV output that a spreadsheet opens without running any of it."""

import re
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"'*\s*[=+@-]")


def _inert(value: Any) -> Any:
    """An apostrophe makes a spreadsheet treat what looks like a formula as text."""
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return value


def unguarded(cell: str) -> str:
    """A cell as it was before it was written.

    >>> unguarded(_inert("-x")), unguarded(_inert("'-x")), unguarded("'s-Gravenhage")
    ('-x', "'-x", "'s-Gravenhage")
    """
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def to_csv(frame: pd.DataFrame) -> str:
    safe = frame.rename(columns=_inert)
    for column in safe.columns:
        if safe[column].dtype.kind not in "iufb":
            safe[column] = safe[column].map(_inert)
    return safe.to_csv(index=False, float_format="%.10g", lineterminator="\n")
