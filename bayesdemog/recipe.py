"""Recipes: a model's specification in TOML, key for key."""

import difflib
import inspect
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

from bayesdemog.binding.entries import explained, words_in
from bayesdemog.errors import InputError, choice, listing, suggest
from bayesdemog.inference.backends import BACKENDS
from bayesdemog.inference.settings import METHODS
from bayesdemog.kind import DataKind, find_kind
from bayesdemog.model import Model
from bayesdemog.rates.families import PriorLike
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import TERMS, Term
from bayesdemog.states import States
from bayesdemog.tables.problems import CellError
from bayesdemog.tables.read import TableLike, read_table
from bayesdemog.tables.readers.decode import read_text
from bayesdemog.tables.table import Table

SECTIONS = ("states", "rates", "terms", "tables", "data", "composition", "merged", "fit")
FIT_KEYS = ("method", "backend", "seed", "draws", "tune", "thin", "chains", "keep")

Keys = tuple[str, ...]

_PART = r"""\s*(?:[\w-]+|"[^"]*"|'[^']*')\s*"""
_LINE = re.compile(rf"\s*(\[)?({_PART}(?:\.{_PART})*)(?(1)\]|=)")
_TYPES = ConfigDict(arbitrary_types_allowed=True, coerce_numbers_to_str=True)


def read_recipe(path: str | os.PathLike[str]) -> Model:
    """The model that a recipe describes. Its ``[fit]`` section is for the command line.

    Examples
    --------
    >>> from bayesdemog.examples import folder
    >>> read_recipe(folder() / "dutch-marriage" / "model.toml").rates.states.names
    ('single', 'married', 'widowed', 'divorced')
    """
    return Recipe(Path(path)).model()


class Recipe:
    """A recipe's parts. Errors name its row, or a data file's."""

    def __init__(self, path: Path, tables_suffice: bool = False) -> None:
        self.path = path / "model.toml" if path.is_dir() else path
        self._files = [str(self.path)]
        content = read_text(self.path)
        try:
            sections = tomllib.loads(content)
        except tomllib.TOMLDecodeError as error:
            found = re.search(r" \(at line (\d+).*", str(error))
            row = found[1] if found else content.count("\n") + 1
            cause = str(error).partition(" (at ")[0]
            raise InputError(f"{self.path}, row {row}: not valid TOML ({cause}).") from None
        self._rows = _rows(content)
        self._section(sections, (), SECTIONS)
        self.has_model = not (tables_suffice and sections.get("tables") and "data" not in sections)
        for name in ("states", "data") if self.has_model else ():
            if not sections.get(name):
                raise InputError(f"{self.path}: there is no [{name}] section.")

        self._words, self._states = words_in([sections.get(k) for k in ("data", "merged")]), None
        if "states" in sections:
            self._states = self._make(States, sections["states"], ("states",))
        self.tables: dict[str, Table] = {}
        named = self._section(sections.get("tables", {}), ("tables",), None)
        self.tables = self._each(partial(self._make, read_table), named, ("tables",))
        if self.has_model:
            self._read_model(sections)

    def _read_model(self, sections: dict[str, Any]) -> None:
        """Set ``written_terms``, ``rates``, ``data``, ``views`` and ``settings``."""
        self.written_terms = sections.get("terms", {})
        terms = self._value(Mapping[str, Term], self.written_terms, ("terms",))
        given = {"states": self._states, "terms": terms}
        self.rates = self._make(Rates, sections.get("rates", {}), ("rates",), given)
        self.data = self._value(Mapping[str, DataKind], sections["data"], ("data",))
        hints = get_type_hints(Model.__init__)
        self.views = {
            key: self._value(hints[key], sections[key], (key,))
            for key in ("composition", "merged")
            if key in sections
        }
        self.settings = self._section(sections.get("fit", {}), ("fit",), FIT_KEYS)
        for key, value in self.settings.items():
            if words := {"method": METHODS, "backend": BACKENDS}.get(key):
                if value not in words:
                    raise self._error(("fit", key), f"{key} must be one of {listing(words)}.")
            elif key == "keep":
                if not isinstance(value, str | list | dict):
                    raise self._error(("fit", key), 'keep must list columns, as in ["state"].')
            elif type(value) is not int or value < (key != "seed"):
                raise self._error(("fit", key), f"{key} must be a whole number above zero.")

    def model(self) -> Model:
        with self.blamed():
            return Model(self.rates, self.data, **self.views)

    def _error(self, keys: Keys, cause: str) -> InputError:
        while keys and keys not in self._rows:
            keys = keys[:-1]
        row = f", row {self._rows[keys]}" if keys else ""
        return InputError(f"{self.path}{row}: {cause}")

    @contextmanager
    def blamed(self, keys: Keys = ()) -> Iterator[None]:
        """Give the recipe's row to an error that names no file."""
        try:
            yield
        except InputError as error:
            cause = str(error)
            if isinstance(error, CellError) and self._states:
                cause = explained(error, list(error.tables), self._states, self._words)
            if cause.startswith(tuple(self._files)):
                raise InputError(cause) from None
            raise self._error(self._keys_in(cause, keys), cause) from None

    def _keys_in(self, cause: str, keys: Keys) -> Keys:
        """A message starts with the term, entry or source that it is about, and then the key."""
        if named := re.match(r'(Term|Data entry|source) "(.*?)"\W*', cause):
            section = {"Term": "terms", "Data entry": "data", "source": "sources"}[named[1]]
            keys = next((path for path in self._rows if path[-2:] == (section, named[2])), keys)
            cause = cause[named.end() :]
        word = re.split(r"\W", cause)[0]
        inside = [path for path in self._rows if path[: len(keys)] == keys and path[-1] == word]
        return min(inside, key=len, default=keys)

    def _section(self, section: Any, keys: Keys, known: Iterable[str] | None) -> dict[str, Any]:
        """A section's keys and values, once each key is among those ``known``."""
        title = f"[{'.'.join(keys)}]" if keys else "a recipe"
        if not isinstance(section, dict):
            raise self._error(keys, f"{title} must be a section with keys, not {section!r}.")
        for key in section if known is not None else ():
            if key not in (known or ()):
                hint = suggest(key, known or ())
                if key in inspect.signature(read_table).parameters and keys[:1] != ("tables",):
                    hint = f'It goes with a file, as in table = {{ file = "…", {key} = … }}.'
                cause = f'"{key}" is not a key of {title}. {hint}'
                raise self._error((*keys, key), cause)
        return dict(section)

    def _make(self, cls: Any, section: Any, keys: Keys, given: Mapping[str, Any] = {}) -> Any:
        """Call a constructor, whose signature says which keys there are and what they hold."""
        section = self._section(section, keys, None)
        if cls in (Term, DataKind):
            if not isinstance(section.get("kind"), str):
                for key in difflib.get_close_matches("kind", set(section) - {"kind"}, n=1):
                    self._section({key: None}, keys, ["kind"])
                raise self._error(keys, f"[{'.'.join(keys)}] needs a `kind`, in quotes.")
            with self.blamed(keys):
                kind = section.pop("kind")
                cls = TERMS[choice("kind", kind, TERMS)] if cls is Term else find_kind(kind)
        parameters = inspect.signature(cls).parameters
        hints = get_type_hints(cls.__init__ if inspect.isclass(cls) else cls)
        self._section(section, keys, [name for name in parameters if name not in given])
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in section and name not in given:
                raise self._error(keys, f"[{'.'.join(keys)}] needs `{name}`.")
        values = self._each(
            lambda setting, at: self._value(hints[at[-1]], setting, at), section, keys
        )
        with self.blamed(keys):
            return cls(**values, **given)

    def _each(
        self, make: Callable[[Any, Keys], Any], section: Mapping[str, Any], keys: Keys
    ) -> dict[str, Any]:
        """Go on past an error, so as to list them all."""
        made, problems = {}, []
        for key, setting in section.items():
            try:
                made[key] = make(setting, (*keys, key))
            except InputError as error:
                problems.append(str(error))
        if problems:
            raise InputError("\n".join(dict.fromkeys(problems)))
        return made

    def _value(self, hint: Any, value: Any, keys: Keys) -> Any:
        """A TOML value as its type hint asks: a table, one of our objects, or plain data."""
        options = [hint] if get_origin(hint) is Mapping else [hint, *get_args(hint)]
        by_name = any(get_origin(option) is Mapping for option in options)
        if Table in options and isinstance(value, dict) and ("file" in value or not by_name):
            return self._make(read_table, value, keys)
        if Table in options and isinstance(value, str):
            if any(
                get_origin(option) is Literal and value in get_args(option) for option in options
            ):
                return value  # the name of a table that comes with the package
            if value in self.tables:
                return self.tables[value]
            file = self.path.parent / value
            if not file.is_file():
                raise self._error(keys, f"there is no file {file}.")
            self._files.append(str(file))
            return file
        for option in options if isinstance(value, dict) else ():
            if _is_ours(option):
                return self._make(option, value, keys)
            inner = get_args(option)[1] if get_origin(option) is Mapping else None
            if _is_ours(inner):
                return self._each(partial(self._make, inner), value, keys)
            if Table in get_args(inner):
                return self._each(partial(self._value, inner), value, keys)
        try:
            return _checked(TypeAdapter(hint, config=_TYPES).validate_python, value)
        except ValidationError as error:
            wanted = error.errors()[0]["msg"].replace("Input", "It")
            wanted = "It should be a file name, in quotes" if Table in options else wanted
            raise self._error(keys, f"{keys[-1]} cannot be {value!r}. {wanted}.") from None


def _is_ours(hint: Any) -> bool:
    ours = inspect.isclass(hint) and hint.__module__.startswith("bayesdemog")
    return ours and hint not in (*get_args(TableLike), *get_args(PriorLike))


def _checked(validate: Callable[..., Any], value: Any) -> Any:
    """A number may stand for a label, but neither text nor true for a number."""
    try:
        validate(value, strict=True)
    except ValidationError:
        if isinstance(value, str | bool):
            raise
        return validate(value)
    return value


def _rows(content: str) -> dict[Keys, int]:
    """The row on which each section and key first appears. The TOML parser keeps none."""
    rows: dict[Keys, int] = {}
    section: Keys = ()
    for row, line in enumerate(content.split("\n"), 1):
        if match := _LINE.match(line):
            parts = tuple(part.strip().strip("\"'") for part in re.findall(_PART, match[2]))
            section = parts if match[1] else section
            keys = parts if match[1] else section + parts
            for depth in range(len(keys)):
                rows.setdefault(keys[: depth + 1], row)
    return rows
