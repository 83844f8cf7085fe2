"""Reading a table: the steps from a file or a data frame to rows under reserved names."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.errors import InputError, choice, flag, listing, plural, positive, whole
from bayesdemog.spec import as_list, labels, text
from bayesdemog.tables import axes, cells, select, totals
from bayesdemog.tables.dates import ORDERS
from bayesdemog.tables.fill import fill_down
from bayesdemog.tables.formats import open_table
from bayesdemog.tables.options import Notation, Options
from bayesdemog.tables.problems import CellError, joined
from bayesdemog.tables.table import Table, as_text
from bayesdemog.tables.wide import lengthen
from bayesdemog.tables.words import fold_header, is_remark, is_unknown

TableLike: TypeAlias = (
    pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset | str | os.PathLike[str] | Table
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
) -> Table:
    """Read a table that needs some explaining. The result goes wherever a file would.

    Print it to see what was understood. Its ``frame`` has the rows, in long form.

    Parameters
    ----------
    file
        A file, a data frame or an xarray object. ``docs/tables.md`` lists the formats.
    sheet
        A workbook's sheet, by name or by number from 1.
    encoding, separator, decimal
        How the text is written, such as "cp1250", ";" and ",".
    dates
        "day-first", "month-first", or a format such as "%d/%m/%y".
    header, last
        The numbers of the first header row and of the last row of data.
    across
        What runs across the top, for each header row: a column's name, or a template such as
        "{time} {sex}". In a template, "{column}" names the column that the cells belong to.
    rows
        Names or templates for the leading columns, which label the rows.
    cells
        What a wide table's cells are. By default "count", or "state" if it has a ``person``.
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
        What to multiply the counts by, such as 1000.
    diagonal
        Whether to keep the rows whose origin is their destination.
    sum_over
        Columns to add the counts up over.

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
    )
    return _read({"given": file}, options)["given"]


def read_tables(
    given: Mapping[str, TableLike],
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    values: Values | None = None,
    named: Iterable[Any] = (),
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
        role: own.renamed("the given table", f"the {role} table")
        for role, own in given.items()
        if isinstance(own, Table)
    }
    if len(tables) == len(given) and not (columns or where or values):
        return {
            k: own if own.saved else select.with_headers_as(own, options.named)
            for k, own in tables.items()
        }
    return _read({**given, **tables}, options)


def _mapping(key: str, value: Any) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{key} must map column names to values, not be {value!r}.")
    return {
        text(name): text(own) if key == "columns" else own for name, own in (value or {}).items()
    }


def _ranges(censored: Any) -> dict[str, tuple[float, float]]:
    example = 'such as { "..C" = [0, 5] }. The most may be inf'
    if not isinstance(censored, Mapping | None):
        raise InputError(f"censored must give each mark a range, {example}.")
    ranges = {}
    for mark, given in (censored or {}).items():
        ends = as_list(given)
        numeric = all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
        if not (numeric and len(ends) == 2 and np.isfinite(ends[0]) and ends[0] <= ends[1]):
            raise InputError(
                f'censored gives "{text(mark)}" the range {given!r}. It must be the least and the '
                f"most that the count can be, {example}."
            )
        ranges[text(mark)] = float(ends[0]), float(ends[1])
    return ranges


def _read(given: Mapping[str, TableLike], options: Options) -> dict[str, Table]:
    tables, captions = {}, {}
    usual: dict[str, dict[str, str]] = {}
    for role, source in given.items():
        if isinstance(source, Table):
            marked = options.notation.marks
            tables[role] = replace(source, notation=options.notation) if marked else source
            usual[role] = {}
            continue
        name = str(source) if isinstance(source, str | os.PathLike) else f"the {role} table"
        block, own = open_table(source, name, options)
        if block.body.empty:
            raise InputError(f"{name}: there are no rows of data.")
        tables[role], usual[role] = lengthen(block, name, own), block.usual
        captions[role] = f"{block.caption} {options.columns.get('count', '')}"

    tables = select.renamed(tables, options.columns)
    for role, table in tables.items():
        table = select.with_usual_headers(table, usual[role])
        tables[role] = _with_columns(select.with_headers_as(table, options.named), options)
    ours = {fold_header(theirs): name for name, theirs in options.columns.items()}
    ours = {fold_header(v): k for own in usual.values() for k, v in own.items()} | ours

    def current(name: str) -> str:
        """A column goes by its new name or by its header."""
        there = any(select.header_of(table, name) for table in tables.values())
        return name if there else ours.get(fold_header(name), name)

    for column, mapping in options.values.items():
        tables = select.relabelled(tables, current(column), mapping)
    where = {current(column): condition for column, condition in options.where.items()}
    tables, problems = select.filtered(tables, where), []
    for role, table in tables.items():
        if len(table) == 0:
            cause = "`where` leaves no rows" if table.filtered else "there are no rows of data"
            raise InputError(f"{table.name}: {cause}.")
        tables[role], more = _parsed(table, [select.header_of(table, name) or "" for name in where])
        problems += more
    if problems:
        raise CellError(joined(problems), list(tables.values()))
    for role, table in tables.items():
        table = _once_each(table, options)
        tables[role] = (
            cells.scaled(table, options.scale, captions.get(role, ""))
            if role in captions or options.scale
            else table
        )
    return tables


def _headers(table: Table, names: Iterable[str], key: str) -> list[str]:
    return [select.holders({"": table}, name, key)[""] for name in names]


def _with_columns(table: Table, options: Options) -> Table:
    tabulated = table.counted or ("rate" in table and "person" not in table)
    remarks = [name for name in table.frame.columns if is_remark(name)]
    remarks = [name for name in remarks if name not in options.mentioned and tabulated]
    table = table.without([*remarks, *_headers(table, options.ignore, "ignore")])
    table = table.noted(*(f'column "{name}" holds remarks, and is not read' for name in remarks))
    table = fill_down(table, options.fill and tuple(_headers(table, options.fill, "fill")))
    table.forbid(list(options.constants), "is there already, so `constants` cannot add it.")
    for name, value in options.constants.items():
        table = table.assign(name, np.full(len(table), text(value), dtype=object))
    return table


def _parsed(table: Table, narrowed: list[str]) -> tuple[Table, list[str]]:
    """Turn text into numbers, ages and times, and list every cell that is none."""
    table, problems = cells.read_counts(cells.with_decimal_mark(table))
    table = totals.merged(table)
    table = totals.without_totals(table, narrowed)
    for column in table.frame.columns:
        table = cells.with_plain_numbers(table, column)
        if column in ("cv", "sd", "sample_size") and table.counted:
            problems += cells.bad_numbers(table, column)
    for step in (axes.read_times, axes.read_ages):
        table, more = step(table)
        problems += more
    # The marks have done their work. Read again, a count of 3 must not be taken for the mark "3".
    spent = replace(table.notation, missing=(), zero=(), censored={})
    return replace(table, notation=spent), problems


def _once_each(table: Table, options: Options) -> Table:
    """Leave each person in one row."""
    table = totals.without_wider_ages(table)
    if options.sum_over:
        table = totals.summed(table, _headers(table, options.sum_over, "sum_over"), "`sum_over`")
    if table.counted and "age" in table and table.holds_text("age"):
        table = totals.without_unknown(table, "age", table.marked("age", is_unknown))
    if not options.diagonal:
        table.require("origin", "destination")
        stayed = np.equal(
            *(np.char.lower(as_text(table.frame[k]).astype(str)) for k in ("origin", "destination"))
        )
        table = table.keep(~stayed).noted(
            f"{plural(stayed.sum(), 'cell')} on the diagonal left out"
        )
    if len(table) == 0:
        raise InputError(f"{table.name}: no rows are left ({table.notes[-1]}).")
    return table
