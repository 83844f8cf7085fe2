"""One line of text for each rate, to label a dimension of draws, and the way back to its columns.

A label is a list of ``name=value``, as in ``component=dead, origin=well, destination=dead,
age=20-24``. A name or a value that could be misread is written as a JSON string, in double quotes.
A covariate's value is written as Python writes a float, and text that looks like one is quoted, so
that a covariate and a classification can be told apart.
"""

import json
import re
from collections.abc import Iterable
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError

USUAL_UNIT = "per person-year"
EXAMPLE = "origin=well, destination=dead, age=20-24"

_PLAIN = r'[^\s\0,="](?:[^\0-\x1f,="]*[^\s\0,="])?'
_WORD = rf'"(?:[^"\\\0-\x1f]|\\["\\/bfnrt]|\\u[0-9a-fA-F]{{4}})*"|{_PLAIN}'
_IS_PLAIN = re.compile(_PLAIN).fullmatch
_PAIR = re.compile(rf"({_WORD})=({_WORD})")
_LABEL = re.compile(rf"(?:{_WORD})=(?:{_WORD})(?:, *(?:{_WORD})=(?:{_WORD}))*")


def write_labels(frame: pd.DataFrame) -> list[str]:
    """A label for each row of a frame of ``rate_labels``, less its blanks and the usual unit.

    >>> write_labels(pd.DataFrame({"destination": ["dead"], "sex": [""], "age": [">=85"]}))
    ['destination=dead, age=">=85"']
    """
    columns = []
    for name, column in frame.items():
        codes, levels = pd.factorize(column)
        pairs = [_pair(str(name), level) for level in levels]
        columns.append(np.array([*pairs, ""], dtype=object)[codes])  # a missing value's code is -1
    return [", ".join(filter(None, pairs)) for pairs in zip(*columns, strict=True)]


def read_labels(labels: Iterable[object]) -> pd.DataFrame:
    """The frame that :func:`write_labels` was given, less any column that was wholly blank.

    ``time`` and the covariates are numbers, with NaN for a blank. The other columns are text.

    >>> read_labels(['age=">=85", dose=0.5']).to_dict("records")
    [{'age': '>=85', 'dose': 0.5, 'unit': 'per person-year'}]
    """
    rows = [_fields(label) for label in labels]
    names = _in_order(dict.fromkeys(map(tuple, rows)))
    frame = pd.DataFrame(
        {
            _unquoted(name): _column(_unquoted(name), [row.get(name, "") for row in rows])
            for name in names
        },
        index=range(len(rows)),
    )
    if "component" in frame and "destination" in frame and "origin" not in frame:
        frame.insert(frame.columns.get_loc("destination"), "origin", "")
    unit = frame.pop("unit").replace("", USUAL_UNIT) if "unit" in frame else USUAL_UNIT
    return frame.assign(unit=unit)


def _pair(name: str, value: object) -> str:
    if value == "" or (name, value) == ("unit", USUAL_UNIT):
        return ""
    if name == "time":
        return f"time={_quoted(text(value))}"
    if isinstance(value, float | np.floating):
        return f"{_quoted(name)}={float(value)!r}"
    word = str(value)
    return f"{_quoted(name)}={json.dumps(word) if _is_float(word) else _quoted(word)}"


def _quoted(word: str) -> str:
    return word if _IS_PLAIN(word) else json.dumps(word, ensure_ascii=False)


def _unquoted(word: str) -> str:
    return json.loads(word) if word.startswith('"') else word


def _is_float(word: str) -> bool:
    """Whether this is just how Python writes some float."""
    try:
        return repr(float(word)) == word
    except ValueError:
        return False


def _fields(label: object) -> dict[str, str]:
    """One label's values by name, both still in any quotes."""
    if not (isinstance(label, str) and _LABEL.fullmatch(label)):
        raise InputError(f'"{label}" is not the label of a rate, which reads like "{EXAMPLE}".')
    pairs = _PAIR.findall(label)
    if len(fields := dict(pairs)) < len(pairs):
        raise InputError(f'The label "{label}" names a column twice.')
    return fields


def _in_order(patterns: Iterable[tuple[str, ...]]) -> list[str]:
    """All the labels' names, in an order that agrees with each label's, if there is one."""
    names: dict[str, None] = {}
    order = TopologicalSorter[str]()
    for pattern in patterns:
        names |= dict.fromkeys(pattern)
        for place, name in enumerate(pattern):
            order.add(name, *pattern[:place])
    try:
        return list(order.static_order())
    except CycleError:
        return list(names)


def _column(name: str, words: list[str]) -> np.ndarray:
    codes, levels = pd.factorize(np.array(words, dtype=object))
    if name != "time" and not all(_is_float(word) for word in levels if word):
        return np.array([*map(_unquoted, levels)], dtype=object)[codes]
    try:
        numbers = np.array([float(_unquoted(word) or "nan") for word in levels])
    except ValueError as error:
        raise InputError(f"A label's time must be a number, such as 2010: {error}.") from None
    return (numbers.astype(int) if name == "time" and (numbers % 1 == 0).all() else numbers)[codes]
