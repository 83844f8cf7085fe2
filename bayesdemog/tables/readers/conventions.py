"""Text files whose conventions declare what they hold.

SDMX-CSV 1 and 2 have codes, names beside them, or both in one cell. The title of a file from the
Human Mortality Database says what it counts.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.tables.options import Options
from bayesdemog.tables.readers import delimited
from bayesdemog.tables.readers.cubes import with_status
from bayesdemog.tables.readers.sheet import RawTable, find_table
from bayesdemog.tables.table import as_text, map_labels
from bayesdemog.tables.units import DeclaredUnits, Unit
from bayesdemog.tables.words import fold_header

_STATUSES = ("OBS_STATUS", "OBS_FLAG", "CONF_STATUS")
# These describe the message or an observation, and divide nobody.
_UNREAD = {
    *("DATAFLOW", "STRUCTURE", "STRUCTURE_ID", "STRUCTURE_NAME", "ACTION", "SERIES_KEY", "OBS_KEY"),
    *("LAST UPDATE", "UNIT_MULT", "DECIMALS", "TIME_FORMAT", "OBS_COMMENT", *_STATUSES),
}
_HEADER = re.compile(r"^ *(PopName +)?Year +(Age +\w|Female +Male\b)", re.MULTILINE)
_CELLS = {"death rates": "rate", "life expectancy": "expectancy"}


def _code(cell: str) -> str:
    """A header or a cell may be a code and then its name, as in "F: Female"."""
    return cell.partition(": ")[0]


def with_declarations(raw: RawTable, name: str, options: Options) -> RawTable:
    """Apply an SDMX table's statuses, multiples and totals, and drop the columns that hold them.

    A table in any other layout is returned as it is.
    """
    if len(raw.headers) != 1 or "OBS_VALUE" not in map(_code, raw.headers[0]):
        return raw
    header, body = raw.headers[0], raw.body
    ids = [_code(cell).partition("[")[0] for cell in header]
    names = []  # the columns that hold a name for the code on their left
    if "STRUCTURE_NAME" in ids:
        first = max(
            k
            for k, key in enumerate(ids)
            if key in ("STRUCTURE_NAME", "ACTION", "SERIES_KEY", "OBS_KEY")
        )
        names = list(range(first + 2, len(ids), 2))
        names = [] if ids.index("OBS_VALUE") in names else names  # the pairs have been broken up
    place = {key: k for k, key in enumerate(ids) if k not in names}

    def codes(key: str) -> np.ndarray:
        return map_labels(body[place[key]], _code)

    if "ACTION" in place and (deleted := codes("ACTION") == "D").any():
        raise InputError(
            f"{name}, row {body.index[deleted.argmax()]}: this row deletes an observation, so the "
            "file is an update and not a table. Download the data as they now stand."
        )
    value = place["OBS_VALUE"]
    for key in filter(place.__contains__, _STATUSES):
        cells = with_status(body[value].to_numpy(), codes(key), options)
        body[value] = pd.Series(cells, body.index, dtype=object)
    if "UNIT_MULT" in place:
        rows, powers = pd.factorize(codes("UNIT_MULT"))
        for k, power in enumerate(powers):
            if power and not (power.removeprefix("-").isdecimal() and abs(int(power)) < 20):
                row = body.index[np.argmax(rows == k)]
                raise InputError(f'{name}, row {row}: UNIT_MULT "{power}" is no power of ten.')
        units = [Unit("", 10.0 ** int(power or 0)) for power in powers]
        raw.units = DeclaredUnits(units, pd.Series(rows, body.index))

    # The names' headers may differ from the codes' only in case, so they go by their spelling.
    asked = set(map(fold_header, options.mentioned))
    coded = {fold_header(header[k]) for k in place.values()}
    unread = [
        k
        for k in names
        if header[k] not in options.mentioned and fold_header(header[k]) not in asked - coded
    ]
    unread += [
        k for key, k in place.items() if key in _UNREAD and fold_header(header[k]) not in asked
    ]
    kept = [k for k in body if k not in unread]
    for key, k in place.items():
        levels = frozenset(as_text(body[k])) if k != value and k in kept else frozenset()
        totals = ("_T", "T") if key.upper() == "SEX" else ("_T", "TOTAL")
        raw.wholes[header[k]] = {label: levels for label in levels if _code(label) in totals}
    usual = {options.cells or "count": "OBS_VALUE", "time": "TIME_PERIOD", "age": "AGE"}
    raw.usual = {ours: header[place[key]] for ours, key in usual.items() if key in place}
    raw.headers = [[header[k] for k in kept]]
    raw.body = body[kept].set_axis(range(len(kept)), axis=1)
    raw.notes.insert(0, "SDMX-CSV, without the columns that describe the message")
    return raw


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
