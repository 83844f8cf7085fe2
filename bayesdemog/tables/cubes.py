"""PC-Axis and JSON-stat, which list the labels of each dimension and then every cell."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, choice, listing, plural
from bayesdemog.limits import within
from bayesdemog.tables.decode import SMALLER
from bayesdemog.tables.sheet import Block, cleaned
from bayesdemog.tables.table import RESERVED

_DATA = re.compile(r"(?:^|;)\s*DATA\s*=", re.MULTILINE)
_MALFORMED = (ValueError, KeyError, IndexError, TypeError, AttributeError, RecursionError)


def px_encoding(raw: bytes) -> str | None:
    """What the file declares. Many that claim Latin-1 are UTF-8 or Windows text."""
    found = re.search(rb'CODEPAGE\s*=\s*"([\w-]+)"', raw[:5000])
    declared = found[1].decode().lower() if found else None
    return None if declared in ("iso-8859-1", "windows-1252", "utf-8") else declared


def read_px(content: str, name: str) -> Block:
    # The package's own entry point prints, sets up logging and does not count the cells.
    from pyaxis.metadata_processing import metadata_extract, metadata_split_to_dict

    try:
        head, data = _DATA.split(content, maxsplit=1)
        head = re.sub(r'"\s*\n\s*"', "", head).replace("DATA=", "DATA =").rstrip().rstrip(";")
        about = metadata_split_to_dict(metadata_extract(head + ";DATA=")[0])
        names = [*about.get("STUB", []), *about.get("HEADING", [])]
        levels = [about[f"VALUES({own})"] for own in names]
    except _MALFORMED:
        raise InputError(f"{name}: this PC-Axis file is damaged or cut short.") from None
    if any(key.startswith("KEYS") for key in about):
        raise InputError(f"{name}: PC-Axis files with KEYS cannot be read. Save it without them.")
    if not data.rstrip("\x1a \t\r\n").endswith(";"):
        raise InputError(f'{name}: its data do not end in ";", so the file is cut short.')
    values = re.findall(r'[^\s;,"\x1a]+', data)
    block = _cube(name, "PC-Axis", names, levels, values)
    block.usual |= [("time", own) for own in names if f"TIMEVAL({own})" in about]
    block.caption = " ".join(about.get("UNITS", []))
    return block


def read_json_stat(content: str, name: str, sheet: str | int | None) -> Block:
    from pyjstat import pyjstat

    try:
        whole = json.loads(content)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, row {error.lineno}: not valid JSON ({error.msg}).") from None
    try:
        sets = {"": whole} if "dimension" in whole else whole
        sets = {key: own for key, own in sets.items() if "dimension" in own}
        if len(sets) > 1 and sheet is None:
            raise InputError(f"{name}: choose one of {listing(sets)} with `sheet`.")
        data = sets[choice("sheet", sheet, sets)] if len(sets) > 1 else sets.popitem()[1]
        about = data if "id" in data else data["dimension"]
        within("cells in a table", math.prod(about["size"]), name, SMALLER)
        dimensions, names = pyjstat.get_dimensions(data, "label")
        levels = [own["label"].tolist() for own in dimensions]
        headers = dict(zip(about["id"], names, strict=True))
        times = about.get("role", {}).get("time", [])
        values = pyjstat.get_values(data)
    except InputError:
        raise
    except _MALFORMED:
        raise InputError(f"{name}: this is JSON, but not a JSON-stat dataset.") from None
    block = _cube(name, "JSON-stat", names, levels, values)
    block.usual |= {key.lower(): own for key, own in headers.items() if key.lower() in RESERVED}
    block.usual |= [("time", headers[key]) for key in times if key in headers]
    block.caption = str(data.get("label", ""))
    return block


def _cube(
    name: str, form: str, names: list[str], levels: list[list[str]], values: Sequence[Any]
) -> Block:
    shape = [len(own) for own in levels]
    size = math.prod(shape)
    within("cells in a table", size * (len(shape) + 1), name, SMALLER)
    if len(values) != size or not shape:
        raise InputError(
            f"{name}: its labels make {plural(size, 'cell')}, but it has "
            f"{plural(len(values), 'value')}. The file is damaged or cut short."
        )
    codes = np.unravel_index(np.arange(size), shape)
    columns = [
        cleaned(np.array(own, dtype=object))[k] for own, k in zip(levels, codes, strict=True)
    ]
    columns.append(cleaned(np.fromiter(values, dtype=object)))
    body = pd.DataFrame(dict(enumerate(columns)), np.arange(1, size + 1), dtype=object)
    notes = [f"{form}, with {plural(size, 'cell')}"]
    return Block([[*names, "value"]], body, notes, usual={"count": "value"}, cube=True)
