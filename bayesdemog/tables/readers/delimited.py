"""Splitting text into cells: CSV and its kin."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from itertools import islice

from bayesdemog.errors import InputError
from bayesdemog.tables.readers.decode import limit_cells
from bayesdemog.tables.words import fold_header

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_DECLARED = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)
FORMULA = re.compile(r"'*\s*[=+@-]")  # the start of a cell that a spreadsheet would run

Rows = tuple[list[tuple[str, ...]], list[int]]


def find_separator(content: str, known: Collection[str]) -> str:
    """The one that reveals known headers, or else that splits the most lines alike."""
    if declared := _DECLARED.match(content):
        return declared[1]
    lines = list(islice(io.StringIO(content[:1_000_000], newline=None), 200))
    names, alike = {}, {}
    for mark in (*SEPARATORS, " "):
        try:
            rows = list(csv.reader(map(str.strip, lines) if mark == " " else lines, delimiter=mark))
        except csv.Error:
            rows = []
        rows = [row for row in rows if len(row) > 1]
        names[mark] = max(
            (len({*map(fold_header, row[:50])}.intersection(known)) for row in rows[:50]), default=0
        )
        alike[mark] = max(Counter(map(len, rows)).values(), default=0)
    most = max(alike[mark] for mark in SEPARATORS)
    if most < 2 <= names[" "] and not any(names[mark] for mark in SEPARATORS):
        return " "
    if most == 0:
        return ","
    if alike["\t"] == most:
        return "\t"
    return max(SEPARATORS, key=lambda mark: (names[mark], alike[mark] >= 0.6 * most))


def unguarded(cell: str) -> str:
    """A cell without the apostrophe that our CSV output puts before what looks like a formula.

    >>> unguarded("'-x"), unguarded("''-x"), unguarded("'s-Gravenhage")
    ('-x', "'-x", "'s-Gravenhage")
    """
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def split(content: str, separator: str, name: str) -> Rows:
    """The rows, and their numbers as an editor shows them."""
    if separator == " ":
        content = "\n".join(" ".join(line.split()) for line in content.splitlines())
    limit_cells(content.count(separator) + content.count("\n"), name)
    try:
        return _rows(content, separator, name, strict=True)
    except InputError:
        # A space after a closing quote is harmless, unless a stray quote has swallowed rows.
        rows, lines = _rows(content, separator, name, strict=False)
        if any("\n" in cell or "\r" in cell for row in rows for cell in row):
            raise
        return rows, lines


def _rows(content: str, separator: str, name: str, strict: bool) -> Rows:
    """The rows, and the line on which each starts, since a quoted cell may span several."""
    source = io.StringIO(content, newline="")
    reader = csv.reader(source, delimiter=separator, strict=strict, skipinitialspace=True)
    # Equal cells share one string, which in a long table saves most of the memory.
    rows, starts, shared = [], [1], dict[str, str]().setdefault
    try:
        for row in reader:
            rows.append(tuple(map(shared, row, row)))
            starts.append(reader.line_num + 1)
    except csv.Error as error:
        raise InputError(
            f"{name}, row {starts[-1]}: not valid CSV ({error}). Look for a quote that is not "
            "closed."
        ) from None
    return rows, starts[:-1]
