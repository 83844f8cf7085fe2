"""Finding the table in a sheet of cells: below the titles, and above the footnotes."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, plural
from bayesdemog.tables.numbers import is_number, is_value
from bayesdemog.tables.options import Options
from bayesdemog.tables.problems import joined
from bayesdemog.tables.readers.decode import limit_cells
from bayesdemog.tables.table import KNOWN
from bayesdemog.tables.units import DeclaredUnits
from bayesdemog.tables.words import clean, fold_header

SEARCHED = 200  # rows, for the header
_UNIT = re.compile(r"[-–]?|[(\[][^\d(\[]*(000s?)?[)\]]|number|persons|people|years|thousands", re.I)
_NOTE = re.compile(
    r"(sources?|notes?|footnotes?|last updated?)\b.*|[*#©].*|.*[^\W\d] ?:( .*)?", re.I
)


@dataclass(eq=False)
class RawTable:
    """A table as its source lays it out: header rows, and a body whose columns go by position.

    The body's index has each row's number in the source. Readers fill in the other fields with what
    their format declares, and ``wide.lengthen`` makes a ``Table`` of it.
    """

    headers: list[list[str]]
    body: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    caption: str = ""  # what the source says about the table, which may name its unit
    across: tuple[str, ...] = ()  # what the source itself says that the header rows are
    usual: dict[str, str] = field(default_factory=dict)  # the header that each of our columns has
    cube: bool = False  # its rows are cells, which only their labels can locate
    cells: str | None = None  # what the source says that a wide table's cells are
    wholes: dict[str, dict[str, frozenset[str]]] = field(default_factory=dict)  # by header
    units: DeclaredUnits | None = None
    doubts: list[str] = field(default_factory=list)


def known_headers(options: Options) -> set[str]:
    """The folded headers by which a header row is recognised: ours, and the user's."""
    return {fold_header(name) for name in (*KNOWN, *options.mentioned)}


def cleaned(cells: np.ndarray | pd.Series) -> np.ndarray:
    """Each cell as ``words.clean`` leaves it, with empty text for a missing one."""
    codes, values = pd.factorize(cells)
    return np.fromiter([*map(clean, values.tolist()), ""], dtype=object)[codes]


def find_table(
    rows: Sequence[Sequence[object]], lines: Sequence[int], name: str, options: Options
) -> RawTable:
    """Split a grid of cells into titles, header rows, a row of units, the body and footnotes.

    ``lines`` has each row's number in the source. A row of the body that is not as wide as the
    header is refused.
    """
    sizes = np.fromiter(map(len, rows), dtype=int, count=len(rows))
    width = int(sizes.max(initial=0))
    limit_cells(len(rows) * width, name)
    cells = np.full((len(rows), width), "", dtype=object)
    cells[np.arange(width) < sizes[:, None]] = np.fromiter(chain.from_iterable(rows), dtype=object)
    for column in range(width):
        cells[:, column] = cleaned(cells[:, column])
    written, line = cells != "", np.array(lines)
    used = written.any(axis=1) & (line <= (options.last or np.inf))
    if not used.any():
        raise InputError(f"{name}: the file is empty.")
    gap = ~np.roll(used, 1)[used]  # whether a blank row comes before each used one
    margin = int(written[used].any(axis=0).argmax())
    cells, written = cells[used, margin:], written[used, margin:]
    line, sizes = line[used], sizes[used] - margin
    extent = written.shape[1] - written[:, ::-1].argmax(axis=1)  # as far as the last filled cell

    depth = max(len(options.across), 1)
    if options.header is None:
        top = _header(cells[:SEARCHED], extent[:SEARCHED], gap, depth, known_headers(options))
    elif options.header in line:
        top = int(np.searchsorted(line, options.header))
    else:
        raise InputError(f"{name}: header is {options.header}, but that row is empty.")
    start = top + depth
    if start > len(cells):
        raise InputError(f"{name}: `across` names {depth} header rows, but there are fewer.")
    width = int(extent[top:start].max())
    first = start + (start + 1 < len(cells) and all(map(_UNIT.fullmatch, map(text, cells[start]))))
    end = len(cells) if options.last else _footer(cells, extent, gap, first, width)

    body = np.arange(first, end)
    # A heading, whose cells are all labels, may stop short. A row of data may not.
    short = [k for k in body[sizes[body] < width] if not _heading(cells, k, extent[k], end)]
    ragged = np.union1d(short, body[extent[body] > width]).astype(int)
    if len(ragged):
        header = f"the header in row {line[start - 1]} has {width}"
        faults = [
            f"{name}, row {line[k]}: {plural(sizes[k], 'cell')}, but {header}." for k in ragged
        ]
        raise InputError(joined(faults))
    notes = [
        f"{_span(line[skipped])} skipped, as {what}: {_quoted(cells[skipped][0])}"
        for skipped, what in (
            (slice(top), "a title"),
            (slice(start, first), "units"),
            (slice(end, None), "footnotes"),
        )
        if len(line[skipped])
    ]
    return RawTable(
        [
            [text(cell).removesuffix(" 00:00:00") for cell in row]
            for row in cells[top:start, :width]
        ],
        pd.DataFrame(cells[first:end, :width], line[first:end], dtype=object),
        notes,
        " ".join(text(cell) for cell in cells[np.r_[:top, start:first]].ravel()),
    )


def _header(
    cells: np.ndarray, extent: np.ndarray, gap: np.ndarray, depth: int, known: Collection[str]
) -> int:
    """The row with the most known names, or else the first that is as wide as the data."""
    numeric = np.array([any(map(is_number, row[:n])) for row, n in zip(cells, extent, strict=True)])
    widths = extent[numeric] if numeric.any() else extent
    full = extent >= np.bincount(widths, widths**2).argmax()
    names = np.array([len({*map(fold_header, row[:50])}.intersection(known)) for row in cells])
    # A row of data may hold one known name by chance, as a region called "Upper" does.
    whole = np.array([(row[:n] != "").all() for row, n in zip(cells, extent, strict=True)]) & full
    data = numeric & np.append(False, whole[:-1]) & ~gap[: len(cells)]
    names = np.where((full & ~data) | (names > 1), names, 0)
    if depth == 1 and names.any():
        return int(names.argmax())
    top = first = int(full.argmax())
    while top > max(first - depth + 1, 0) and extent[top - 1] > 1 and not gap[top]:
        top -= 1
    return top


def _heading(cells: np.ndarray, row: int, extent: int, end: int) -> bool:
    """Whether a short row heads those below it, which leave its last column empty."""
    return row + 1 < end and cells[row + 1, extent - 1] == ""


def _footer(cells: np.ndarray, extent: np.ndarray, gap: np.ndarray, start: int, width: int) -> int:
    """Where the footnotes start. A row that may be data, cut short, is left to be refused."""
    first = len(cells)
    while first > start and _may_be_note(cells[first - 1, : extent[first - 1]], width):
        first -= 1
    if first == len(cells):
        return first
    labels = {text(cell) for cell in pd.unique(cells[start:first, 0])}
    # Where the data have blank lines between them, or rows of one cell, those prove nothing.
    gap = gap & (gap[start:first].sum() < max(2, (first - start) / 2))
    lone = (extent == 1) & ~(extent[start:first] == 1).any()
    for row in range(first, len(cells)):
        opening = text(cells[row, 0])
        familiar = is_number(opening) or any(label.startswith(opening) for label in labels)
        if not familiar and (gap[row] or lone[row] or _NOTE.fullmatch(opening)):
            return row
        if gap[row] and extent[row] == 2 and " " in text(cells[row, 1]) and opening not in labels:
            return row
    return len(cells)


def _may_be_note(row: np.ndarray, width: int) -> bool:
    """Whether a row, without its empty last cells, could be a footnote."""
    if len(row) >= width and is_value(row[width - 1]):
        return False
    if _NOTE.fullmatch(text(row[0])) or len(row) == 1:
        return True
    return len(row) < width and not any(map(is_number, row[1:]))


def _span(lines: np.ndarray) -> str:
    return f"row {lines[0]}" if len(lines) == 1 else f"rows {lines[0]} to {lines[-1]}"


def _quoted(row: np.ndarray) -> str:
    words = " ".join(filter(None, map(text, row)))
    return f'"{words[:50]}{"…" * (len(words) > 50)}"'
