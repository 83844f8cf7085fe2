"""What the report's methods section is written with."""

from collections.abc import Iterable
from typing import TypeAlias

MOST_NAMED = 8


class Equation(str):
    """LaTeX, to be shown on a line of its own. It never holds a user's text."""


class Heading(str):
    """The title of the paragraphs that follow."""


# Paragraphs, with any equations and headings between them.
Prose: TypeAlias = list[str]


def joined(words: Iterable[str]) -> str:
    """As "a, b and c"."""
    *first, last = [*words] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def quoted(names: Iterable[object]) -> str:
    """The same in quotation marks. Of many names, only the first are given."""
    words = [f'"{name}"' for name in names]
    if len(words) > MOST_NAMED:
        words[3:] = [f"{len(words) - 3:,} others"]
    return joined(words)


def sentences(*parts: object) -> str:
    """A paragraph of those parts that are text, so that `condition and "..."` may be one."""
    return " ".join(part for part in parts if isinstance(part, str) and part)
