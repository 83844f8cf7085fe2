"""Tables as CSV files in a folder, which gets all of them or none."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from bayesdemog._utils.files import staged
from bayesdemog.io.csv_output import to_csv
from bayesdemog.kind import DataKind
from bayesdemog.tables.table import Table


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
