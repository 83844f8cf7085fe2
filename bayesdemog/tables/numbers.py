"""Numbers as offices and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable

MISSING = {"", ":", "x", "…", "na", "n/a", "n.a.", "#n/a", "nan", "null", "c", "s", "np", "n.p."}
MISSING |= {"." * count for count in range(1, 7)}
DASHES = frozenset("-–—")
# Eurostat's letters, and a star. Neither "k" nor "m" is among them: those could be multiples.
_LETTERS, _CONFIDENTIAL = "[bcdefinprsuz]{1,4}", " ?[@|][a-z]"
_FLAG = re.compile(
    rf"(.*?[\d:])(?: {_LETTERS}(?:{_CONFIDENTIAL})?|{_CONFIDENTIAL}| ?\({_LETTERS}\)| ?\*{{1,3}}"
    r"|(?<=:) [a-z]{1,4})"
)
# For each decimal mark, a number with no grouping, with thousands, or with India's lakhs.
_GRAMMARS = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?P<mark>[{other} '’])(?:\d{{3}}(?P=mark))*\d{{3}}"
        rf"|[1-9]\d?(?:{lakh}\d\d)+{lakh}\d{{3}})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
    )
    for decimal, other, lakh in ((".", ",", ","), (",", ".", " "))
}
_GROUPING = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def _plain(cell: str) -> str:
    """A cell in lower case, with the ASCII forms of its digits, spaces and minus sign."""
    if not cell.isascii():
        # Compatibility forms would turn a footnote's superscript into a digit.
        cell = "".join(
            unicodedata.normalize("NFKC", character)
            if unicodedata.category(character) != "No"
            else character
            for character in cell
        )
    return cell.replace("−", "-").lower()


def without_flag(cell: str) -> str:
    """A cell without the letters or stars by which an office comments on it.

    >>> without_flag("123 p"), without_flag(": c"), without_flag("12 km")
    ('123', ':', '12 km')
    """
    match = None if cell[-1:].isdigit() else _FLAG.fullmatch(cell.lower())
    return match[1] if match else cell


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The value of a cell under one decimal mark, or None if it is no number that way.

    >>> parse_number("1,234.5"), parse_number("1.234,5", ","), parse_number("1,23")
    (1234.5, 1234.5, None)
    """
    cell = _plain(cell)
    if not _GRAMMARS[decimal].fullmatch(cell):
        return None
    value = float(cell.translate(_GROUPING[decimal]))
    return value if math.isfinite(value) else None


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark, with or without a flag."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    return any(parse_number(without_flag(cell), mark) is not None for mark in ".,")


def mostly_numbers(cells: Collection[object]) -> bool:
    return 2 * sum(map(is_number, cells)) > len(cells)


def is_value(cell: object) -> bool:
    """Whether a cell could stand where counts do: a number, a dash, or a mark for a gap."""
    is_mark = isinstance(cell, str) and (without_flag(cell).lower() in MISSING or cell in DASHES)
    return is_mark or is_number(cell)


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, list[str]]:
    """The mark under which more cells are numbers. Failing that, the cells that could be either.

    Only a cell that is a number under just one mark has a vote, and 100 votes settle it.

    >>> decimal_mark(["1.234", "12,5"]), decimal_mark(["1.234", "12"])
    ((',', []), (None, ['1.234']))
    """
    votes, doubtful = {".": 0, ",": 0}, []
    for cell in cells:
        if "." not in cell and "," not in cell:
            continue
        fits = [
            mark
            for mark, grammar in _GRAMMARS.items()
            if grammar.fullmatch(_plain(without_flag(cell)))
        ]
        if len(fits) == 2:
            doubtful.append(cell)
        elif fits:
            votes[fits[0]] += 1
            if votes[fits[0]] == 100:
                break
    return (max(votes, key=votes.__getitem__), []) if any(votes.values()) else (None, doubtful)
