"""Everything that is wrong with the rows of some tables, in one message."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, suggest
from bayesdemog.tables.table import SIDES, Table, distinct, first_rows, group_codes
from bayesdemog.tables.words import fold, is_unknown

MOST_LISTED, MOST_REPEATS = 50, 10

Cause = str | Callable[[str], str]  # what is wrong with a cell, or a function of it that says so


class CellError(InputError):
    """Cells that cannot be read. It keeps their tables, in which more may be wrong."""

    def __init__(self, message: str, tables: Sequence[Table] = ()) -> None:
        super().__init__(message)
        self.tables = tables


def joined(problems: Sequence[str]) -> str:
    """One message, with a line for each of the first problems."""
    more = len(problems) - MOST_LISTED
    return "\n".join([*problems[:MOST_LISTED], *[f"… and {more:,} more."] * (more > 0)])


def listed(table: Table, bad: np.ndarray, column: str, cause: Cause) -> list[str]:
    """A line for each distinct value in the bad rows, at the first row that has it."""
    rows = np.flatnonzero(bad)
    codes, values = distinct(table.frame[column].iloc[rows])
    others = np.bincount(codes) - 1
    return [
        table.fault(
            int(rows[first]),
            column,
            cause if isinstance(cause, str) else cause(values[codes[first]]),
            others[codes[first]],
        )
        for first in np.sort(first_rows(codes))[: MOST_LISTED + 1]
    ]


def flagged(table: Table, bad: np.ndarray, column: str, cause: Cause) -> Table:
    """The table with these cells among its ``problems``, so that reading can go on to find more."""
    return replace(table, problems=(*table.problems, *listed(table, bad, column, cause)))


def with_the_rest(
    error: InputError,
    tables: Iterable[Table],
    states: Sequence[str],
    words: Collection[str],
    signed: bool,
) -> str:
    """An error's message, and then the plain faults in other rows.

    ``words`` are all the labels that the model names, some of which may stand for states.
    """
    lines, allowed = str(error).split("\n"), {"", "abroad", "within", *map(fold, words)}
    for table in tables:
        for line in _faults(table, states, allowed, signed):
            place, _, cause = line.partition(f"{table.name}, ")[2].partition(": ")
            subject = cause.split('"')[1] if '"' in cause else cause[:12]
            row = place.split(" ")[1]
            told = (
                earlier
                for earlier in lines
                if earlier.startswith(table.name) and f" {row}" in earlier
            )
            if not any(subject in earlier for earlier in told):
                lines.append(line)
    return joined(lines)


def _faults(table: Table, states: Sequence[str], allowed: set[str], signed: bool) -> Iterator[str]:
    """Labels that are no states, negative counts, and repeated cells."""
    for column in (name for name in SIDES if name in table):
        strange = table.marked(
            column, lambda label: fold(label) not in allowed and not is_unknown(label)
        )
        yield from listed(
            table, strange, column, lambda label: f"is not a state. {suggest(label, states)}"
        )
    if "count" in table and not signed:
        counts = pd.to_numeric(table.frame["count"], errors="coerce")
        negative = counts.to_numpy(dtype=float, na_value=np.nan) < 0
        yield from listed(table, negative, "count", "is negative.")
    labels = table.frame[table.label_columns]
    if (
        table.counted
        and "duration" not in table
        and labels.size
        and not (labels == "").any(axis=None)
    ):
        cell = group_codes(labels)
        earlier = first_rows(cell)[cell]
        repeats = np.flatnonzero(earlier != np.arange(len(table)))
        # So many repeats have one cause, such as a column that is missing.
        for row in repeats if len(repeats) <= MOST_REPEATS else ():
            first = table.frame.index[earlier[row]]
            yield f"{table.place(int(row))}: repeats the cell in row {first}."
