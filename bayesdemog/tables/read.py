"""Reading files and data frames, with the user's column names and row filter."""

import csv
import io
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, listing, suggest
from bayesdemog.tables.filters import matches
from bayesdemog.tables.table import Table

TableLike: TypeAlias = pd.DataFrame | str | os.PathLike[str] | Table


def read_tables(
    given: Mapping[str, TableLike],
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
) -> dict[str, Table]:
    """Read a data entry's tables. Each mapping and filter applies where its column is found."""
    tables = {role: _read(source, role) for role, source in given.items()}
    for key, value in (("columns", columns), ("where", where)):
        if value is not None and not isinstance(value, Mapping):
            raise InputError(f"{key} must map column names to values, not be {value!r}.")
    renames = {theirs: ours for ours, theirs in (columns or {}).items()}
    if len(renames) < len(columns or {}):
        raise InputError("columns gives one column two names.")
    for theirs in renames:
        _require_somewhere(tables, theirs, "columns")
    tables = {role: _renamed(table, renames) for role, table in tables.items()}

    unfiltered = dict(tables)
    for key, condition in (where or {}).items():
        column = renames.get(key, key)
        _require_somewhere(tables, column, "where")
        holders = [role for role, table in tables.items() if column in table]
        values = np.concatenate([unfiltered[role].labels(column, blank=True) for role in holders])
        try:
            matches(column, values, condition, strict=True)
        except InputError as error:
            raise InputError(f"{tables[holders[0]].name}: {error}") from None
        for role in holders:
            table = tables[role]
            kept = matches(column, table.labels(column, blank=True), condition)
            tables[role] = replace(table.keep(kept), filtered=table.filtered + int((~kept).sum()))
    for table in tables.values():
        if len(table) == 0:
            cause = "`where` leaves no rows" if table.filtered else "there are no rows of data"
            raise InputError(f"{table.name}: {cause}.")
    return tables


def _require_somewhere(tables: Mapping[str, Table], column: str, key: str) -> None:
    headers = [name for table in tables.values() for name in table.frame.columns]
    if column not in headers:
        names = " and ".join(table.name for table in tables.values())
        raise InputError(
            f'{names}, header row: `{key}` names "{column}", which is not a column. '
            + suggest(column, headers)
        )


def _renamed(table: Table, renames: Mapping[str, str]) -> Table:
    frame = table.frame.rename(columns=renames)
    if frame.columns.has_duplicates:
        twice = listing(frame.columns[frame.columns.duplicated()])
        raise InputError(f"{table.name}, header row: two columns are called {twice}.")
    return replace(table, frame=frame)


def _read(source: TableLike, role: str) -> Table:
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        frame = source.rename(columns=lambda name: str(name).strip())
        levels = [name for name in frame.index.names if name and name not in frame.columns]
        frame = frame.reset_index(level=levels) if levels else frame.copy()
        if frame.index.dtype.kind != "i" or not frame.index.is_unique:
            frame = frame.reset_index(drop=True)
        return Table(frame, f"the {role} table")
    if isinstance(source, str | os.PathLike):
        return _read_csv(Path(source))
    raise InputError(f"{role} must be a data frame or a CSV file, not {type(source).__name__}.")


def read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    try:
        content = raw.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        row = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, row {row}: this is not UTF-8 text. Save it as UTF-8.") from None
    return content


def _read_csv(path: Path) -> Table:
    """Every cell is kept as text, and rows are numbered as an editor shows them."""
    reader = csv.reader(io.StringIO(read_text(path), newline=""), strict=True)
    rows, lines = [], []
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                rows.append(row)
                lines.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: not valid CSV ({error}).") from None
    if not rows:
        raise InputError(f"{path}: the file is empty.")
    header = [name.strip() for name in rows[0]]
    if len(header) == 1 and any(mark in header[0] for mark in ";\t"):
        raise InputError(f"{path}, row {lines[0]}: columns must be separated by commas.")
    for row, line in zip(rows, lines, strict=True):
        if len(row) != len(header):
            raise InputError(
                f"{path}, row {line}: {len(row)} cells, but the header in row {lines[0]} "
                f"has {len(header)}."
            )
    frame = pd.DataFrame(rows[1:], columns=header, index=lines[1:], dtype=object)
    if "" in header:
        if (frame.loc[:, frame.columns == ""] != "").any(axis=None):
            raise InputError(f"{path}, row {lines[0]}: column {header.index('') + 1} has no name.")
        frame = frame.loc[:, frame.columns != ""]
    return Table(frame, str(path))
