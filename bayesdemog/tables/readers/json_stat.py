"""JSON-stat 1 and 2, as specified at json-stat.org."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, choice, listing
from bayesdemog.tables.options import Options
from bayesdemog.tables.readers.cubes import (
    MALFORMED,
    Dimension,
    cube,
    size_of,
    told_apart,
    with_status,
)
from bayesdemog.tables.readers.decode import limit_cells
from bayesdemog.tables.readers.sheet import RawTable
from bayesdemog.tables.table import RESERVED
from bayesdemog.tables.units import Unit


def read_json_stat(content: str, name: str, options: Options) -> RawTable:
    """The cube in a dataset. Version 1 keeps ``id``, ``size`` and ``role`` under ``dimension``."""
    try:
        whole = json.loads(content)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, row {error.lineno}: not valid JSON ({error.msg}).") from None
    try:
        data = _dataset(whole, name, options.sheet)
        structure = data if "id" in data else data["dimension"]
        limit_cells(math.prod(structure["size"]), name)
        dimensions = {key: _dimension(key, data["dimension"][key]) for key in structure["id"]}
        names = [dimension.name for dimension in dimensions.values()]
        for key, dimension in dimensions.items():
            dimension.name = key if names.count(dimension.name) > 1 else dimension.name
        size = size_of(list(dimensions.values()), name)
        values, status = _cells(data["value"], size), data.get("status") or {}
        if len(values) == size:
            status = [status] if isinstance(status, str) else status
            values = with_status(values, np.broadcast_to(_cells(status, size), size), options)
        times = [
            key for key in (structure.get("role") or {}).get("time") or () if key in dimensions
        ]
        raw = cube(name, "JSON-stat", list(dimensions.values()), values, options)
    except InputError:
        raise
    except (*MALFORMED, OverflowError):
        raise InputError(f"{name}: this is JSON, but not a JSON-stat dataset.") from None
    raw.usual |= {
        key.lower(): dimensions[key].name for key in dimensions if key.lower() in RESERVED
    }
    raw.usual |= [("time", dimensions[key].name) for key in times]
    raw.caption = text(data.get("label"))
    return raw


def _dataset(whole: Mapping[str, Any], name: str, sheet: str | int | None) -> Mapping[str, Any]:
    """A file is one dataset, a bundle of them, or a collection that embeds them."""
    if "dimension" in whole:
        return whole
    if whole.get("class") == "collection":
        whole = {item.get("label", str(k)): item for k, item in enumerate(whole["link"]["item"], 1)}
    sets = {key: data for key, data in whole.items() if "dimension" in data}
    if len(sets) > 1 and sheet is None:
        raise InputError(f"{name}: choose one of {listing(sets)} with `sheet`.")
    return sets[choice("sheet", sheet, sets)] if len(sets) > 1 else sets.popitem()[1]


def _dimension(key: str, described: Mapping[str, Any]) -> Dimension:
    """A dimension's labels in the order of its index, with any hierarchy and units."""
    category = described["category"]
    names, index = category.get("label") or {}, category.get("index") or list(category["label"])
    codes = sorted(index, key=index.__getitem__) if isinstance(index, Mapping) else index
    codes = list(map(text, codes))
    labels = told_apart([text(names.get(code, code)) for code in codes], codes)
    label_of = dict(zip(codes, labels, strict=True))

    def label(code: object) -> str:
        return label_of.get(text(code), text(code))

    children = {
        label(parent): [label(code) for code in below]
        for parent, below in (category.get("child") or {}).items()
    }
    stated = category.get("unit") or {}
    units = [_unit(stated.get(code) or {}, label(code)) for code in codes] if stated else []
    return Dimension(described.get("label") or key, labels, children, units)


def _unit(unit: Mapping[str, Any], label: str) -> Unit:
    """Only ``label`` and ``symbol`` are in the standard. ``multiplier`` is a power of ten."""
    words = " ".join(dict.fromkeys(filter(None, map(unit.get, ("label", "base", "symbol")))))
    if unit.get("multiplier"):
        return Unit(words, 10.0 ** float(unit["multiplier"]))
    return Unit.named(words or label)


def _cells(listed: Iterable[Any], size: int) -> np.ndarray:
    """A list has every cell, and an object only those that are not null."""
    if not isinstance(listed, Mapping):
        return np.fromiter(listed, dtype=object)
    cells = np.full(size, None, dtype=object)
    cells[[int(place) for place in listed]] = list(listed.values())
    return cells
