"""Error and warning types, and the phrases that their messages share."""

import difflib
import math
import os
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """The data or the specification is wrong. The message says where and why."""


class DataWarning(UserWarning):
    """The input can be used, but something in it needs a look."""


class OldRuleWarning(DataWarning):
    """A saved fit rests on a rule that has since been corrected. Loading does not silence this."""


class Declined(Exception):
    """A back end cannot be sure to evaluate a graph rightly. The text is a clause on the cause."""


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put the subject, such as a term's name, before any error about input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """The warning points at the line that called the package, however deep it arose."""
    inside = os.path.dirname(__file__) + os.sep
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
    depth = max(k for k, file in enumerate(files, 1) if file.startswith(inside) or k == 1)
    warnings.warn(message, category, stacklevel=depth + 1)


def warn_each(doubts: Iterable[str | None]) -> None:
    """A warning for each doubt that there is."""
    for doubt in filter(None, doubts):
        warn(doubt)


def name_clash(column: str, result: str) -> str:
    """The message for a user's column that is named like one of a result."""
    return (
        f'The column "{column}" has a name that is needed in {result}. Call it something else: '
        f'read its tables with `columns = {{"my_{column}": "{column}"}}`, and use that name '
        "wherever the model has this one."
    )


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [f'"{name}"' for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return (", ".join(quoted[:most]) or "none") + rest


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    choices = {str(choice).casefold(): str(choice) for choice in known}
    close = difflib.get_close_matches(str(name).casefold(), choices, n=1)
    if close and not str(name).isdecimal():  # a year is no misspelling of another
        return f'Did you mean "{choices[close[0]]}"?'
    return f"Choices: {listing(choices.values(), 12)}."


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def choice(key: str, value: object, known: Iterable[str]) -> str:
    """Return ``value`` if it is one of the known words."""
    known = list(known)
    if value not in known:
        raise InputError(f'{key} cannot be "{value}". {suggest(value, known)}')
    return str(value)


def number(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{key} must be a number, not {value!r}.")
    return float(value)


def positive(key: str, value: Any) -> float:
    if number(key, value) <= 0:
        raise InputError(f"{key} must be above zero, not {value!r}.")
    return float(value)


def probability(key: str, value: Any) -> float:
    if not 0 < number(key, value) < 1:
        raise InputError(f"{key} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def flag(key: str, value: Any) -> bool:
    """A number or a word is refused, since its truth would hide what was meant."""
    # NumPy's booleans are known by their dtype, so that this module need not import it.
    if not isinstance(value, bool) and (getattr(value, "dtype", None) != "bool" or value.ndim):
        raise InputError(f"{key} must be true or false, not {value!r}.")
    return bool(value)


def whole(key: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{key} must be a whole number, {least} or more, not {value!r}.")
    return int(value)
