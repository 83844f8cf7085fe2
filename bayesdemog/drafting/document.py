"""The sections of a draft: their settings, the reasons for them, and their text in TOML."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import tomlkit

WIDTH = 100
MARK = "CHECK:"

Keys = tuple[str, ...]


@dataclass(frozen=True)
class Guess:
    """What was assumed. An ``unsettled`` guess can give wrong figures with no error."""

    reason: str
    unsettled: bool
    above: Keys  # the setting that it explains, if any


@dataclass
class Section:
    """A TOML table. Nested settings are held by their dotted keys, so each can have a comment."""

    keys: Keys
    values: dict[Keys, Any] = field(default_factory=dict)
    guesses: list[Guess] = field(default_factory=list)

    def set(self, reason: str = "", unsettled: bool = False, **settings: Any) -> None:
        """Add settings under one comment. A list extends any list that is there."""
        leaves = dict(_leaves(settings))
        for keys, value in leaves.items():
            if isinstance(value, list):
                value = [*dict.fromkeys([*self.values.get(keys, ()), *value])]
            self.values[keys] = value
        if reason:
            self.guesses.append(Guess(reason, unsettled, next(iter(leaves), ())))

    def ask(self, reason: str, **settings: Any) -> None:
        """Add a guess that the files cannot settle."""
        self.set(reason, True, **settings)

    def remove(self, keys: Keys) -> Any:
        """Take out a setting with its comments, and return its value, or None if it has none."""
        self.guesses = [guess for guess in self.guesses if guess.above != keys]
        return self.values.pop(keys, None)

    def settings(self) -> dict[str, Any]:
        nested: dict[str, Any] = {}
        for (*parents, key), value in self.values.items():
            place = nested
            for parent in parents:
                place = place.setdefault(parent, {})
            place[key] = value
        return nested

    def lines(self) -> Iterator[str]:
        yield f"[{_dotted(self.keys)}]"
        for keys, value in [*self.values.items(), ((), None)]:
            for guess in (guess for guess in self.guesses if guess.above == keys):
                yield comment(f"{MARK} {guess.reason}" if guess.unsettled else guess.reason)
            if keys:
                yield f"{_dotted(keys)} = {written(value)}"


@dataclass
class Document:
    """A recipe, whose sections appear in the order in which they were first asked for."""

    sections: dict[Keys, Section] = field(default_factory=dict)

    def section(self, *keys: str) -> Section:
        return self.sections.setdefault(keys, Section(keys))

    def text(self) -> str:
        opening = comment(
            'This recipe was drafted by "bayesdemog init". Its comments say what was assumed. Read '
            "each one that starts with CHECK before you fit: the files cannot settle it, and a "
            "wrong guess gives wrong figures with no error."
        )
        sections = ("\n".join(section.lines()) for section in self.sections.values())
        return "\n\n".join([opening, *sections]) + "\n"


def comment(sentences: str) -> str:
    """Lines of comment. No label or file name in them can end a line."""
    lines = textwrap.wrap(printable(sentences), WIDTH - 2, break_on_hyphens=False)
    return "\n".join(f"# {line}" for line in lines)


def printable(sentences: str) -> str:
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in sentences)


def written(value: Any) -> str:
    """A value in TOML. A long list has a line for each member."""
    if isinstance(value, Mapping):
        return "{}"
    item = tomlkit.item(value)
    if isinstance(item, tomlkit.items.Array) and len(item.as_string()) > WIDTH - 20:
        item.multiline(True)
    return item.as_string()


def _dotted(keys: Keys) -> str:
    return ".".join(tomlkit.key(key).as_string() for key in keys)


def _leaves(settings: Mapping[str, Any], above: Keys = ()) -> Iterator[tuple[Keys, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            yield from _leaves(value, (*above, key))
        else:
            yield (*above, key), value
