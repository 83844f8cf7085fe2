"""Labels that join several, such as "1998 Males", and the templates that take them apart."""

import re
from collections.abc import Iterator

from bayesdemog.errors import InputError
from bayesdemog.tables.dates import looks_like_date, parse_period, unmarked
from bayesdemog.tables.labels import open_starts, parse_age
from bayesdemog.tables.numbers import is_number
from bayesdemog.tables.words import is_total, is_unknown

LONGEST = 300  # characters in a label that is worth splitting


def is_time(label: str) -> bool:
    return bool(is_number(unmarked(label)) or parse_period(label, True) or looks_like_date(label))


def is_age(label: str) -> bool:
    return parse_age(label) is not None or open_starts(label) is not None


_TESTS = {"time": is_time, "age": is_age, "wave": str.isdigit}


class Template:
    """A column's name, or text in which names stand in braces.

    >>> Template("{age} to {destination}").split("5 to 9 years To West")
    {'age': '5 to 9 years', 'destination': 'West'}
    """

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        # Literal text and names in turn, starting and ending with text.
        self._parts = re.split(r"\{([^{}]*)\}", pattern) if "{" in pattern else ["", pattern, ""]
        self.names = [name.strip() for name in self._parts[1::2]]
        self.typed = any(name in _TESTS for name in self.names)
        if not all(self.names) or not self.names or len(set(self.names)) < len(self.names):
            raise InputError(f'"{pattern}" must name each part once, as in "{{time}} {{sex}}".')

    def suits(self, label: str) -> bool:
        """Whether a label has the template's form, with a real age or time where one is due."""
        return any(self._misfits(parts) == 0 for parts in self._splits(label, 0))

    def split(self, label: str) -> dict[str, str] | None:
        """The parts, or None if there is not just one best way to find them."""
        ways = [dict(zip(self.names, parts, strict=True)) for parts in self._splits(label, 0)]
        ranks = [
            (self._misfits(list(way.values())), -sum(len(way.get(name, "")) for name in _TESTS))
            for way in ways
        ]
        return ways[ranks.index(min(ranks))] if ways and ranks.count(min(ranks)) == 1 else None

    def _misfits(self, parts: list[str]) -> int:
        """The number of parts that should be an age, a time or a wave, and are not."""
        return sum(
            name in _TESTS and not (_TESTS[name](part) or is_total(part) or is_unknown(part))
            for name, part in zip(self.names, parts, strict=True)
        )

    def _splits(self, rest: str, at: int) -> Iterator[list[str]]:
        """Every way to match the rest of a label, from the literal text ``_parts[at]`` on."""
        literal = self._parts[at]
        if rest[: len(literal)].lower() != literal.lower():
            return
        rest = rest[len(literal) :]
        if at == len(self._parts) - 1:
            yield from [[]] * (not rest)
            return
        closing = at == len(self._parts) - 3
        ends = [len(rest) - len(self._parts[-1])] if closing else range(1, min(len(rest), LONGEST))
        for end in ends:
            if end > 0 and rest[:end] == rest[:end].strip():
                yield from ([rest[:end], *more] for more in self._splits(rest[end:], at + 2))
