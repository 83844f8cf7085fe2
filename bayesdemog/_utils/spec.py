"""Labels, names and plain-data descriptions of the objects that specify a model."""

import copy
import inspect
from collections import Counter
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np

from bayesdemog.errors import InputError

SEPARATOR = "__"
RAW = "raw"
INNOVATIONS = "innovations"
SCORE = "score"  # an unknown of a model's memory, on the whole real line


def text(value: object) -> str:
    """The label for a value, so that 2003, 2003.0 and "2003" are the same label."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.15g}"
    return "" if value is None else str(value).strip()


def as_list(value: object) -> list[Any]:
    """Accept one value wherever a list of them is expected."""
    if value is None:
        return []
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        return [value]
    return list(value)


def labels(key: str, value: object) -> tuple[str, ...]:
    """Distinct, non-empty labels."""
    items = as_list(value)
    if not all(isinstance(item, str | Real) and text(item) for item in items):
        raise InputError(f"{key} must be a name or a list of names, not {value!r}.")
    names = tuple(text(item) for item in items)
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f'{key} lists "{name}" twice.')
    return names


def check_name(what: str, name: object) -> str:
    """Terms and data entries give their names to variables, which limits their spelling."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"{what} needs a name, not {name!r}.")
    if SEPARATOR in name or "/" in name or "::" in name or name.endswith("_"):
        raise InputError(
            f'{what} cannot be called "{name}": leave out "/", "::", "__", a last "_".'
        )
    if name in ("chain", "draw", "."):
        raise InputError(f'{what} cannot be called "{name}", which the draws use.')
    return name


def variable(*parts: str) -> str:
    """The name of a variable or dimension that belongs to a term or a data entry."""
    return SEPARATOR.join(parts).replace("/", "|")


def is_raw(name: str) -> bool:
    """Whether a variable is the sampler's own form of something, which a fit does not keep."""
    return name.endswith(variable("", RAW))


def is_innovations(name: str) -> bool:
    """Whether a variable holds a term's innovations, which a fit keeps but does not summarise."""
    return name.endswith(variable("", INNOVATIONS))


def plain(value: object) -> Any:
    """Convert containers and NumPy scalars to what JSON can hold."""
    if isinstance(value, Mapping):
        return {text(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [plain(item) for item in value]
    return value


class Specification:
    """An object that never changes. Each later stage of it is a copy."""

    def _with(self, **parts: object) -> Self:
        changed = copy.copy(self)
        vars(changed).update(parts)
        return changed


def arguments(instance: object) -> dict[str, Any]:
    """The constructor arguments that rebuild an object that keeps each under its own name.

    One that it keeps in another form than it was given in is in the mapping ``_as_given``.
    """
    names = inspect.signature(type(instance)).parameters
    values = {name: getattr(instance, name, None) for name in names}
    values |= getattr(instance, "_as_given", {})
    return {name: value for name, value in values.items() if value is not None}
