"""Reading the columns of numbers, with their flags and their marks for gaps."""

import re
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, listing, plural
from bayesdemog.tables.numbers import DASHES, MISSING, decimal_mark, parse_number, without_flag
from bayesdemog.tables.options import Notation
from bayesdemog.tables.problems import flagged
from bayesdemog.tables.table import BOUNDS, MEASURES, RANGE, Table, as_text, to_numbers

NUMERIC = (*MEASURES, *BOUNDS, "time", "age", "duration")
_GAPS = ("..", "...", "…", ":")  # these mean "missing" among labels too
_WHOLE = re.compile(r"(-?\d+)\.0+")


def _written(table: Table, column: str) -> list[str]:
    """The distinct cells that are text. A spreadsheet's own numbers need no reading."""
    cells = table.frame[column].unique().tolist() if table.holds_text(column) else []
    return [cell for cell in cells if isinstance(cell, str)]


def with_decimal_mark(table: Table) -> Table:
    """Settle whether "1.234" and "1,234" are fractions or thousands, from all numeric columns.

    If no cell tells, the point is taken in a comma-separated file, and in a source with no
    separator whose doubtful cells all have points. Any other such table is refused.
    """
    notation, columns = table.notation, [name for name in NUMERIC if name in table]
    if notation.decimal:
        return table
    mark, doubtful = decimal_mark(cell for name in columns for cell in _written(table, name))
    if doubtful:
        cell = doubtful[0]
        column = next(name for name in columns if cell in _written(table, name))
        place = table.place(int(np.argmax(as_text(table.frame[column]) == cell)))
        points = all("." in written for written in doubtful)
        cause = f'{place}: {column} "{cell}" could be a fraction or thousands'
        advice = 'Say which mark is the decimal one, with decimal = "." or decimal = ",".'
        if not (notation.separator == "," or (points and notation.separator is None)):
            raise InputError(f"{cause}. {advice}")
        mark = "."
        if points and "count" in table and len(doubtful) > 2:
            counts = _written(table, "count")
            if cell in counts and any(
                written.isdigit() and 9 < int(written) < 1000 for written in counts
            ):
                table = table.doubted(f"{cause}, and is taken as a fraction. {advice}")
    table = replace(table, notation=replace(notation, decimal=mark))
    return table.noted("the comma is the decimal mark") if mark == "," else table


def read_counts(table: Table) -> Table:
    """Counts, or else rates, as numbers: NaN for a missing one, and a range for a censored one."""
    notation, column = table.notation, "count" if "count" in table else "rate"
    if notation.censored:
        table.require("count")
    if column not in table or not (table.holds_text(column) or notation.marks):
        return _with_ranges(table)
    codes, written = pd.factorize(table.frame[column])
    cells = [*written.tolist(), ""]  # the last stands for an empty cell, whose code is -1
    fields = [("value", float), ("kind", object)]
    read = np.fromiter((_read_count(cell, notation) for cell in cells), fields)[codes]
    kind = read["kind"]
    if "origin" in table and "destination" in table:
        stayed = as_text(table.frame["origin"]) == as_text(table.frame["destination"])
        kind[stayed & (kind == "dash")] = "missing"
    advice = "could mean zero or missing. List it under `zero` or under `missing`."
    table = flagged(table, kind == "dash", column, advice)
    table = flagged(table, kind == "bad", column, _why_no_count)
    for noted_kind, what in (
        ("missing", "missing, which is not zero"),
        ("zero", "read as zero"),
        ("censored", "censored"),
        ("flag", "read without the flag"),
        ("grouped", "read with thousands separators"),
    ):
        if (rows := kind == noted_kind).any():
            shown = listing((text(cells[k]) for k in pd.unique(codes[rows])[:3]), 3)
            table = table.noted(f"{plural(rows.sum(), column)} {what}, such as {shown}")
    table = _with_ranges(table.assign(column, read["value"].copy()))
    if (marked := kind == "censored").any():
        ends = np.array([notation.censored.get(text(cell), (np.nan, np.nan)) for cell in cells])
        marked &= ~table.censored_rows()
        table = table.with_counts(*np.where(marked, ends[codes].T, table.ranges()))
    return table


def _read_count(cell: object, notation: Notation) -> tuple[float, str]:
    """A cell's value, or NaN, and what kind of cell it is. A plain number has the empty kind."""
    label = text(cell)
    bare = without_flag(label)
    if label in notation.zero:
        return 0.0, "zero"
    if label in notation.censored:
        return np.nan, "censored"
    if label in notation.missing or bare.lower() in MISSING:
        return np.nan, "missing"
    if isinstance(cell, int | float) and np.isfinite(cell):
        return cell, ""
    if (value := parse_number(bare, notation.decimal or ".")) is None:
        return np.nan, "dash" if label in DASHES else "bad"
    grouped = re.search(r"\d[ '’.]\d" if notation.decimal == "," else r"\d[ '’,]\d", bare)
    return value, "flag" if bare != label else "grouped" if grouped else ""


def _why_no_count(cell: str) -> str:
    advice = " If it is a mark, list it under `missing`, `zero` or `censored`."
    return "is not a number." + advice * (cell[0] in "<>≤≥" or not any(map(str.isdigit, cell)))


def _with_ranges(table: Table) -> Table:
    """Read the columns in which a table that was written out keeps its censored counts."""
    if not any(end in table for end in RANGE):
        return table
    table.require("count", *RANGE)
    table = reduce(with_plain_numbers, RANGE, table)
    written = [as_text(table.frame[end]) for end in RANGE]
    lower, upper = map(to_numbers, written)
    filled, counts = (written[0] != "") | (written[1] != ""), table.numbers("count", blank=True)
    bad = filled & ~(np.isfinite(lower) & (lower <= upper) & np.isnan(counts))
    cause = f'needs a "{RANGE[1]}" that is no smaller, and an empty count.'
    table = flagged(table, bad, RANGE[0], cause)
    return table.with_counts(*np.where(filled & ~bad, (lower, upper), counts))


def with_plain_numbers(table: Table, column: str) -> Table:
    """Rewrite "1.234,5" as "1234.5", and marks for a gap as empty cells.

    Codes keep their leading zeros. Outside the ``NUMERIC`` columns, numbers are rewritten only if
    every cell is one, and no two become alike.
    """
    mark, new = table.notation.decimal, {}
    gaps = MISSING if column in NUMERIC else _GAPS
    marked = [cell for cell in _written(table, column) if not (cell.isascii() and cell.isdigit())]
    numbers = [cell for cell in marked if cell.lower() not in gaps and cell]
    if mark is None:
        mark, doubtful = decimal_mark(numbers)
        mark = mark or (None if doubtful else ".")
    for cell in numbers if mark else ():
        if mark == "." and cell.isascii() and cell.replace(".", "", 1).isdigit():
            continue
        value = parse_number(cell, mark or ".")
        if value is not None and (column in NUMERIC or not cell.isalnum()):
            new[cell] = text(value)
        elif column not in NUMERIC:
            new = {}
            break
    if not new and all(_WHOLE.fullmatch(cell) for cell in numbers):
        new = {cell: cell.partition(".")[0] for cell in numbers}
    if column not in NUMERIC and len(set(new.values())) < len(new):
        new = {}
    if new:
        old = next(iter(new))
        table = table.noted(f'{column}: numbers such as "{old}" are read as {new[old]}')
    if empty := [cell for cell in marked if cell and cell.lower() in gaps]:
        table = table.noted(f"{column}: {listing(empty)} is read as missing")
    new |= dict.fromkeys(empty, "")
    if not new:
        return table
    codes, cells = pd.factorize(table.frame[column])
    return table.assign(column, np.array([*map(new.get, cells, cells), ""], object)[codes])


def read_precision(table: Table) -> Table:
    """Read the columns that say how precise a count is. Beside counts, they must be numbers."""
    for column in filter(table.__contains__, ("cv", "sd", "sample_size")):
        table = with_plain_numbers(table, column)
        labels = as_text(table.frame[column])
        bad = np.isnan(to_numbers(labels)) & (labels != "") & table.counted
        table = flagged(table, bad, column, "is not a number.")
    return table
