"""CSV output that a spreadsheet opens without running any of it.

A folder gets all the files of one call, or none.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from bayesdemog._utils.files import staged
from bayesdemog.kind import DataKind
from bayesdemog.tables.readers.delimited import FORMULA
from bayesdemog.tables.table import Table


def _inert(value: Any) -> Any:
    """An apostrophe makes a spreadsheet treat what looks like a formula as text."""
    if isinstance(value, str) and FORMULA.match(value):
        return f"'{value}"
    return value


def to_csv(frame: pd.DataFrame) -> str:
    safe = frame.rename(columns=_inert)
    for column in safe.columns:
        labels = () if safe[column].dtype.kind in "iufb" else safe[column].unique()
        if any(_inert(label) is not label for label in labels):
            safe[column] = safe[column].map(_inert)
    return safe.to_csv(index=False, float_format="%.10g", lineterminator="\n")


def write_tables(
    tables: Mapping[str, pd.DataFrame], out: Path, replaces: tuple[str, ...] = ()
) -> list[Path]:
    """Write each table under its file name, and remove any other file that ``replaces`` names."""
    with staged(out, replaces=replaces) as scratch:
        for name, table in tables.items():
            (scratch / name).write_text(to_csv(table), encoding="utf-8")
    return [out / name for name in tables]


def write_data(data: Mapping[str, DataKind], out: Path) -> list[Path]:
    """Write each table of each entry, in a file that is named after both."""
    tables = {
        file: frame
        for name, entry in data.items()
        for file, frame in _files(name, entry.to_spec(), entry._unnamed_keys)
    }
    return write_tables(tables, out)


def _files(name: str, spec: object, unnamed: tuple[str, ...]) -> Iterator[tuple[str, pd.DataFrame]]:
    """The tables at any depth of a specification, each named for the keys that lead to it."""
    if isinstance(spec, Table):
        yield f"{quote(name, safe=' ')}.csv", spec.frame
    for key, value in spec.items() if isinstance(spec, Mapping) else ():
        yield from _files(name if key in unnamed else f"{name}-{key}", value, unnamed)
