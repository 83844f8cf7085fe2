"""PC-Axis files, as in Statistics Sweden's specification of 2013."""

import codecs
import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.tables.dates import looks_like_date, parse_period
from bayesdemog.tables.options import Options
from bayesdemog.tables.readers.cubes import MALFORMED, Dimension, cube, size_of, told_apart
from bayesdemog.tables.readers.sheet import RawTable
from bayesdemog.tables.units import Unit
from bayesdemog.tables.words import clean

OPENINGS = ("CHARSET=", "AXIS-VERSION=", "CODEPAGE=")
_STATEMENT = re.compile(r'[\s;]*([\w-]+)\s*(\[[^\]]*\])?\s*(\((?:"[^"]*"|[^")])*+\))?\s*=')
_VALUE = re.compile(r'(?:"[^"]*"|[^";])*+')
_CONTINUED = re.compile(r'"\s*\n\s*"')
_CELL = re.compile(r'"([^"\r\n]*)"|([^\s;,"\x1a]+)')
# For each time scale, its letter in a period's label, its digits, and how many make a year.
_SCALES = {
    "A": ("", 0, 1),
    "H": ("H", 1, 2),
    "Q": ("Q", 1, 4),
    "M": ("M", 2, 12),
    "W": ("W", 2, 53),
}

Keywords = dict[tuple[str, str], str]  # by keyword, and by the variable or value that it is about


def encoding_of(binary: bytes) -> str | None:
    """What the file declares. Many that claim Latin-1 are UTF-8 or Windows text."""
    match = re.search(rb'CODEPAGE\s*=\s*"([\w-]+)"', binary)
    declared = (
        match[1].decode().lower() if match and not binary.startswith(codecs.BOM_UTF8) else None
    )
    return None if declared in ("iso-8859-1", "windows-1252", "utf-8") else declared


def read_px(content: str, name: str, options: Options) -> RawTable:
    """The cube whose dimensions are the STUB's variables and then the HEADING's."""
    try:
        keywords, data = _keywords(content)
        names = [*_texts(keywords, "STUB"), *_texts(keywords, "HEADING")]
        dimensions = [_dimension(keywords, variable) for variable in names]
        if not data.rstrip("\x1a \t\r\n").endswith(";"):
            raise InputError(f'{name}: its data do not end in ";", so the file is cut short.')
        cells = [quoted or bare for quoted, bare in _CELL.findall(data)]
        keyed = any(keyword == "KEYS" for keyword, _ in keywords)
        values = _with_rows_of_zeros(keywords, dimensions, cells, name) if keyed else cells
        times = [dimension for dimension in dimensions if ("TIMEVAL", dimension.name) in keywords]
        for dimension in times:
            dimension.labels = _plain_times(keywords, dimension, options)
    except InputError:
        raise
    except MALFORMED:
        raise InputError(f"{name}: this PC-Axis file is damaged or cut short.") from None
    unit = " ".join(_texts(keywords, "UNITS"))
    contents = [d for d in dimensions if d.name in _texts(keywords, "CONTVARIABLE")] or [
        d for d in dimensions if any(("UNITS", clean(label)) in keywords for label in d.labels)
    ]
    for dimension in (contents or dimensions)[:1]:
        said = (" ".join(_texts(keywords, "UNITS", label)) or unit for label in dimension.labels)
        dimension.units = [Unit.named(words) for words in said]
    raw = cube(name, "PC-Axis", dimensions, values, options)
    raw.usual |= [("time", dimension.name) for dimension in times]
    titles = (_texts(keywords, keyword) for keyword in ("TITLE", "DESCRIPTION", "CONTENTS"))
    raw.caption = " ".join(line for title in titles for line in title)
    return raw


def _keywords(content: str) -> tuple[Keywords, str]:
    """What each keyword says in the first language, by its variable or value. Then the data."""
    keywords: Keywords = {}
    at = 0
    while statement := _STATEMENT.match(content, at):
        keyword, language, subject = statement.groups("")
        if keyword.upper() == "DATA":
            return keywords, content[statement.end() :]
        value = next(_VALUE.finditer(content, statement.end()))  # it matches even nothing
        at = value.end()
        if not language:
            subject = clean(_CONTINUED.sub("", subject)[1:-1].strip().strip('"'))
            keywords[keyword.upper(), subject] = _CONTINUED.sub("", value[0])
    raise ValueError("no DATA")


def _texts(keywords: Keywords, keyword: str, subject: str = "") -> list[str]:
    """The quoted strings that a keyword lists, or else its bare value."""
    value = keywords.get((keyword, clean(subject)), "").strip()
    return [clean(part) for part in re.findall(r'"([^"]*)"', value) or [value][: len(value)]]


def _dimension(keywords: Keywords, variable: str) -> Dimension:
    """A variable's labels, with the wholes that HIERARCHIES and ELIMINATION declare."""
    values = _texts(keywords, "VALUES", variable) or list(_periods(keywords["TIMEVAL", variable]))
    codes = _texts(keywords, "CODES", variable)
    labels = told_apart(values, codes)
    label_of = dict(zip(codes, labels, strict=False))
    children = defaultdict(list)
    links = re.findall(r'"([^"]*)"\s*:\s*"([^"]*)"', keywords.get(("HIERARCHIES", variable), ""))
    links = links or [
        pair.split(":") for pair in _texts(keywords, "HIERARCHIES", variable) if ":" in pair
    ]
    for parent, child in links:
        children[label_of.get(parent, parent)].append(label_of.get(child, child))
    # A time or a content that stands in when its variable is left out is a default, and no total.
    default = ("TIMEVAL", variable) in keywords or variable in _texts(keywords, "CONTVARIABLE")
    for whole in () if default else _texts(keywords, "ELIMINATION", variable):
        whole = labels[values.index(whole)] if whole in values else label_of.get(whole, "")
        if whole in labels:
            children[whole] = labels
    return Dimension(variable, labels, children)


def _periods(timeval: str) -> Iterator[str]:
    """The labels of the periods that a TIMEVAL lists, or gives as a range.

    >>> list(_periods('TLIST(Q1, "20204"-"20212")')), list(_periods('TLIST(M1),"202012"'))
    (['2020Q4', '2021Q1', '2021Q2'], ['2020M12'])
    """
    scale, listed = re.findall(r"TLIST\s*\(\s*([AHQMW])1(.*)", timeval, re.DOTALL)[0]
    letter, digits, in_a_year = _SCALES[scale]
    stamps = [
        (int(year), int(part or 1)) for year, part in re.findall(r"(\d{4})[A-Z]?(\d*)", listed)
    ]
    if re.search(r'\d"?\s*-\s*"?\d', listed):
        first, last = stamps
        years = range(first[0], last[0] + 1)
        every = ((year, part) for year in years for part in range(1, in_a_year + 1))
        stamps = [stamp for stamp in every if first <= stamp <= last]
    for year, part in stamps:
        label = f"{year}{letter}{part:0{digits}}" if letter else str(year)
        if part < 53 or parse_period(label):
            yield label


def _plain_times(keywords: Keywords, times: Dimension, options: Options) -> list[str]:
    """TIMEVAL's periods replace labels that do not say what they are, unless the user names one."""
    dated = (looks_like_date(label) and re.search(r"\d{4}", label) for label in times.labels)
    if all(parse_period(k, True) or date for k, date in zip(times.labels, dated, strict=True)):
        return times.labels
    timeval = keywords["TIMEVAL", times.name]
    if all(re.fullmatch(r"\d{4,6}", label) for label in times.labels):
        # The labels are the stamps themselves, in whatever order.
        timeval = re.sub(r"(?s)(?<=[AHQMW]1).*", f"),{','.join(times.labels)}", timeval, count=1)
    try:
        periods = list(_periods(timeval))
    except MALFORMED:
        return times.labels
    usable = len(set(periods)) == len(times.labels) and not options.named_labels & set(times.labels)
    return periods if usable else times.labels


def _with_rows_of_zeros(
    keywords: Keywords, dimensions: list[Dimension], cells: list[str], name: str
) -> np.ndarray:
    """With KEYS, each row starts with its labels or codes, and rows of zeros are left out."""
    stub = dimensions[: len(_texts(keywords, "STUB"))]
    width = size_of(dimensions[len(stub) :], name)
    values = np.full(size_of(dimensions, name), "0", dtype=object).reshape(-1, width)
    rows = np.array(cells, dtype=object).reshape(-1, len(stub) + width)
    place = np.zeros(len(rows), dtype=int)
    for dimension, keys in zip(stub, rows.T, strict=False):
        coded = _texts(keywords, "KEYS", dimension.name) == ["CODES"]
        known = _texts(keywords, "CODES", dimension.name) if coded else dimension.labels
        position = {key: k for k, key in enumerate(known)}
        if strange := [key for key in keys if clean(key) not in position]:
            raise InputError(
                f'{name}: a row of data has "{strange[0]}", which is no {dimension.name}.'
            )
        place = place * len(dimension.labels) + [position[clean(key)] for key in keys]
    if len(np.unique(place)) < len(place):
        raise InputError(f"{name}: two rows of data have the same keys.")
    values[place.astype(int)] = rows[:, len(stub) :]
    return values.ravel()
