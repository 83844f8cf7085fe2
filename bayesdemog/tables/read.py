"""Reading a table: what a user or a data entry can ask for."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import as_list, labels, text
from bayesdemog.errors import InputError, choice, flag, listing, positive, whole
from bayesdemog.tables import select
from bayesdemog.tables.dates import ORDERS
from bayesdemog.tables.options import Notation, Options
from bayesdemog.tables.person_years import COUNTED_AT
from bayesdemog.tables.readers.formats import ArrowTable
from bayesdemog.tables.steps import read_all
from bayesdemog.tables.table import Table

TableLike: TypeAlias = (
    pd.DataFrame
    | pd.Series
    | xr.DataArray
    | xr.Dataset
    | str
    | os.PathLike[str]
    | Table
    | ArrowTable
)
Names: TypeAlias = str | Sequence[str]
Marks: TypeAlias = str | float | Sequence[str | float]
Values: TypeAlias = Mapping[str, Mapping[Any, Any]]


def read_table(
    file: TableLike,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    header: int | None = None,
    last: int | None = None,
    across: Names = (),
    rows: Names = (),
    cells: str | None = None,
    fill: Names | None = None,
    columns: Mapping[str, str] | None = None,
    ignore: Names = (),
    constants: Mapping[str, str | float] | None = None,
    values: Values | None = None,
    where: Mapping[str, Any] | None = None,
    missing: Marks = (),
    zero: Marks = (),
    censored: Mapping[Any, Sequence[float]] | None = None,
    scale: float | None = None,
    diagonal: bool = True,
    sum_over: Names = (),
    person_years: str | None = None,
) -> Table:
    """Read a table that needs some explaining. The result goes wherever a file would.

    Print it to see what was understood. Its ``frame`` has the rows, in long form.

    Parameters
    ----------
    file
        A file, a data frame or an xarray object. ``docs/reference/tables.md`` lists the formats.
    sheet
        A workbook's sheet, by name or by number from 1, or a file in a zip archive.
    encoding, separator, decimal
        How the text is written, such as "cp1250", ";" and ",".
    dates
        "day-first", "month-first", or a format such as "%d/%m/%y" or "%Y%m".
    header, last
        The numbers of the first header row and of the last row of data.
    across
        What runs across the top, for each header row: a column's name, or a template such as
        "{time} {sex}". In a template, "{column}" names the column that the cells belong to.
    rows
        Names or templates for the leading columns, which label the rows.
    cells
        What a wide table's or a cube's cells are. By default "count", or "state" with a ``person``.
    fill
        The columns whose labels are written only on their first row.
    columns
        Your own headers, such as ``{"state": "marital status"}``.
    ignore
        Columns not to read.
    constants
        Columns to add, such as ``{"destination": "dead"}``.
    values
        For each column, new labels: ``{"sex": {"Males": "male"}}``. A new label can instead take
        a list or a range, as in ``{"age": {"80+": {"from": 80}}}``. Merged counts are added up.
    where
        Which rows to read, by their new labels.
    missing, zero
        Other marks that stand for a missing count, and for zero.
    censored
        Marks that stand for a count in a range, which includes its ends: ``{"..C": [0, 5]}``.
    scale
        What to multiply the counts or the rates by, in place of any multiple that the file states.
    diagonal
        Whether to keep the rows whose origin is their destination.
    sum_over
        Columns to add the counts up over.
    person_years
        "year-start" or "year-end": when in its ``time`` each population was counted. The counts
        become the person-years between each date and the next.

    Examples
    --------
    >>> wide = pd.DataFrame(
    ...     {"Age": ["Under 1", "1-4 years"], "1998 Males": [4, 2], "1998 Females": [7, 1]}
    ... )
    >>> read_table(wide, across="{time} {sex}", where={"sex": "males"}).frame
       age  time    sex  count
    0    0  1998  Males    4.0
    1  1-4  1998  Males    2.0
    """
    if dates is not None and "%" not in str(dates):
        choice("dates", dates, ORDERS)
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise InputError(f"separator must be one character, not {separator!r}.")
    notation = Notation(
        None if decimal is None else choice("decimal", decimal, ".,"),
        dates,
        tuple(map(text, as_list(missing))),
        tuple(map(text, as_list(zero))),
        separator,
        _ranges(censored),
    )
    for one, other in combinations(("missing", "zero", "censored"), 2):
        if both := set(getattr(notation, one)) & set(getattr(notation, other)):
            raise InputError(f"{one} and {other} both list {listing(both)}.")
    options = Options(
        sheet=sheet,
        encoding=encoding,
        notation=notation,
        header=None if header is None else whole("header", header, 1),
        last=None if last is None else whole("last", last, 1),
        across=labels("across", across),
        rows=labels("rows", rows),
        cells=cells,
        fill=None if fill is None else labels("fill", fill),
        columns=_mapping("columns", columns),
        ignore=labels("ignore", ignore),
        constants=_mapping("constants", constants),
        values=_mapping("values", values),
        where=_mapping("where", where),
        scale=None if scale is None else positive("scale", scale),
        diagonal=flag("diagonal", diagonal),
        sum_over=labels("sum_over", sum_over),
        person_years=None
        if person_years is None
        else choice("person_years", person_years, COUNTED_AT),
    )
    return read_all({"given": file}, options)["given"].upheld()


def read_tables(
    given: Mapping[str, TableLike],
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    values: Values | None = None,
    named: Iterable[object] = (),
) -> dict[str, Table]:
    """Read a data entry's tables, each under the name that messages should give it.

    ``columns``, ``where`` and ``values`` are as for :func:`read_table`. ``named`` are the other
    columns that the entry asks for.

    Examples
    --------
    >>> read_tables({"deaths": pd.DataFrame({"count": [3, 4]})})["deaths"].summary()
    'the deaths table: 2 rows'
    """
    options = Options(
        columns=_mapping("columns", columns),
        values=_mapping("values", values),
        where=_mapping("where", where),
        named=tuple(name for name in named if isinstance(name, str)),
    )
    tables = {
        role: source.renamed("the given table", f"the {role} table")
        for role, source in given.items()
        if isinstance(source, Table)
    }
    if len(tables) == len(given) and not (columns or where or values):
        return {
            k: table if table.saved else select.with_headers_as(table, options.named)
            for k, table in tables.items()
        }
    return read_all({**given, **tables}, options)


def _mapping(key: str, value: object) -> Mapping[str, Any]:
    """A checked option that goes by column, with the columns' names as text."""
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{key} must map column names to values, not be {value!r}.")
    return {
        text(name): text(setting) if key == "columns" else setting
        for name, setting in (value or {}).items()
    }


def _ranges(censored: object) -> dict[str, tuple[float, float]]:
    """The checked ends of the range that each mark stands for."""
    example = 'such as { "..C" = [0, 5] }. The most may be inf'
    if not isinstance(censored, Mapping | None):
        raise InputError(f"censored must give each mark a range, {example}.")
    ranges = {}
    for mark, stated in (censored or {}).items():
        ends = as_list(stated)
        numeric = all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
        if not (numeric and len(ends) == 2 and np.isfinite(ends[0]) and ends[0] <= ends[1]):
            raise InputError(
                f'censored gives "{text(mark)}" the range {stated!r}. It must be the least and the '
                f"most that the count can be, {example}."
            )
        ranges[text(mark)] = float(ends[0]), float(ends[1])
    return ranges
