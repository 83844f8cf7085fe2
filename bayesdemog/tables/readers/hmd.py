"""The Human Mortality Database's text files, whose title says what they hold."""

import re
from dataclasses import replace

from bayesdemog.tables.options import Options
from bayesdemog.tables.readers import delimited
from bayesdemog.tables.readers.sheet import RawTable, find_table

_HEADER = re.compile(r"^ *(PopName +)?Year +(Age +\w|Female +Male\b)", re.MULTILINE)
_CELLS = {"death rates": "rate", "life expectancy": "expectancy"}


def is_hmd(content: str) -> bool:
    return bool(_HEADER.search(content[:1000]))


def read_hmd(content: str, name: str, options: Options) -> RawTable:
    """A table split at spaces, whose title says whether it is by cohort, and what its cells are."""
    rows, lines = delimited.split(content, options.notation.separator or " ", name)
    if options.header is None:
        top = next((k for k, row in enumerate(rows) if "Year" in row[:2]), 0)
        options = replace(options, header=lines[top])
    raw = find_table(rows, lines, name, options)
    title = raw.caption.lower()
    by_cohort = re.search(r"\(cohort\b", title) and "Cohort" not in raw.headers[0]
    raw.usual = {"cohort" if by_cohort else "time": "Year"}
    raw.across = ("sex",) * ("Female" in raw.headers[0])
    raw.cells = next((cells for words, cells in _CELLS.items() if words in title), None)
    raw.notes.insert(0, "the Human Mortality Database's layout")
    return raw
