"""Opening each kind of file or object, as far as its header and body."""

import io
import math
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, choice, listing
from bayesdemog.tables.numbers import is_number
from bayesdemog.tables.options import Options
from bayesdemog.tables.readers import conventions, delimited, px
from bayesdemog.tables.readers.decode import (
    ZIP,
    archived,
    decode,
    limit_bytes,
    limit_cells,
    read_bytes,
)
from bayesdemog.tables.readers.json_stat import read_json_stat
from bayesdemog.tables.readers.sheet import SEARCHED, RawTable, cleaned, find_table, known_headers
from bayesdemog.tables.table import KNOWN, is_blank
from bayesdemog.tables.words import clean, fold_header

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@runtime_checkable
class ArrowTable(Protocol):
    """A table of another library, such as polars, that can hand its columns to Arrow."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


def open_table(source: object, name: str, options: Options) -> tuple[RawTable, Options]:
    """The table as it is laid out, and the options with what its format settles."""
    if isinstance(source, xr.DataArray | xr.Dataset | pd.Series):
        return _from_array(source, name), options
    if isinstance(source, ArrowTable) and not isinstance(source, pd.DataFrame):
        import pyarrow

        with _foreign(name, "a table"):
            source = pyarrow.table(source).to_pandas(date_as_object=False)
    if isinstance(source, pd.DataFrame):
        return conventions.with_declarations(_from_frame(source), name, options), options
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{name} must be a data frame or a file, not {type(source).__name__}.")
    binary, file, notes = read_bytes(Path(source)), Path(source).name, []
    with _foreign(name, "a spreadsheet or a zip archive"):
        if binary.startswith(ZIP) and (member := archived(binary, name, options.sheet)):
            (file, binary), notes = member, [f'file "{member[0]}" of the zip archive']
            options = replace(options, sheet=None) if options.sheet == file else options
    raw, options = _from_bytes(binary, Path(file.lower().removesuffix(".gz")).suffix, name, options)
    raw.notes[:0] = notes
    return conventions.with_declarations(raw, name, options), options


def _from_bytes(
    binary: bytes, suffix: str, name: str, options: Options
) -> tuple[RawTable, Options]:
    """Recognise a file's format by its first bytes, or else by its suffix, and read it."""
    if binary.startswith((ZIP, _OLD_EXCEL)):
        return _workbook(binary, name, options), options
    if binary.startswith((b"PAR1", b"$FL2", b"$FL3", b"<stata_dta>")) or suffix == ".dta":
        frame = _records(binary, name)
        frame.index = frame.index if any(frame.index.names) else pd.RangeIndex(1, len(frame) + 1)
        return _from_frame(frame), options

    is_px = suffix == ".px" or binary[:200].lstrip().startswith(tuple(map(str.encode, px.OPENINGS)))
    content, encoding = decode(
        binary, name, options.encoding or (px.encoding_of(binary) if is_px else None)
    )
    opening, notation = content[:200].lstrip(), options.notation
    if is_px or opening.startswith(px.OPENINGS):
        raw = px.read_px(content, name, options)
        zero = () if "-" in notation.marks else ("-",)
        notation = replace(notation, decimal=".", zero=(*notation.zero, *zero))
    elif suffix == ".json" or opening.startswith("{"):
        raw = read_json_stat(content, name, options)
    elif opening.lower().startswith(("<!doctype", "<html", "<?xml", "<table")):
        raise InputError(f"{name}: this is a web page or XML. Save the table as CSV or xlsx.")
    elif conventions.is_hmd(content):
        raw = conventions.read_hmd(content, name, options)
        notation = replace(notation, decimal=".")
    else:
        mark = notation.separator or delimited.find_separator(content, known_headers(options))
        raw = find_table(*delimited.split(content, mark, name), name, options)
        notation = replace(notation, separator=mark)
        if mark != ",":
            raw.notes.insert(0, f"separated by {delimited.SEPARATORS.get(mark, repr(mark))}")
        if re.search(r"'\s*[=+@-]", content):
            raw.headers = [list(map(delimited.unguarded, row)) for row in raw.headers]
            raw.body = raw.body.map(delimited.unguarded).astype(object)
    raw.notes[:0] = [f"read as {encoding} text"] * bool(encoding)
    return raw, replace(options, notation=notation)


@contextmanager
def _foreign(name: str, form: str) -> Iterator[None]:
    """Report any error of another library as a file that cannot be read as ``form``."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{name}: cannot be read as {form}. It may be damaged ({cause})."
        ) from None


def _workbook(binary: bytes, name: str, options: Options) -> RawTable:
    """The table in the chosen sheet, or else in the only sheet that looks like a table."""
    from python_calamine import CalamineWorkbook

    # The library gives an error, such as #DIV/0!, as an empty cell. Both are missing by default.
    blank_is_marked = "" in (*options.notation.zero, *options.notation.censored)
    with _foreign(name, "a spreadsheet"):
        if binary.startswith(ZIP):
            size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(binary)).infolist())
            limit_bytes(size, f"{name}, unpacked")
            binary = _with_errors_as_text(binary) if blank_is_marked else binary
        book = CalamineWorkbook.from_filelike(io.BytesIO(binary))
        names, chosen = book.sheet_names, options.sheet
        if chosen is None:
            used = [title for title in names if book.get_sheet_by_name(title).height] or names[:1]
            if len(used) > 1:
                used = [
                    title for title in used if _tabular(book.get_sheet_by_name(title), options)
                ] or used
            if len(used) > 1:
                raise InputError(f"{name}: choose one of its sheets with `sheet`: {listing(used)}.")
            chosen = used[0]
        elif isinstance(chosen, int) and text(chosen) not in names and 1 <= chosen <= len(names):
            chosen = names[chosen - 1]
        sheet = book.get_sheet_by_name(choice(f"{name}: sheet", text(chosen), names))
        last_row, last_column = sheet.end or (0, 0)
        limit_cells((last_row + 1) * (last_column + 1), name)
        rows = sheet.to_python(skip_empty_area=False)
    raw = find_table(rows, range(1, len(rows) + 1), name, options)
    raw.notes.insert(0, f'sheet "{chosen}"')
    if blank_is_marked and b"xl/workbook.xml" not in binary:
        raw.doubts.append(
            f"{name}: in this format a cell with an error, such as #DIV/0!, cannot be told from an "
            "empty one, and is read as one. Save the workbook as xlsx."
        )
    return raw


def _with_errors_as_text(binary: bytes) -> bytes:
    """An xlsx file in which each cell with an error, such as #DIV/0!, is a cell of text."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(binary)) as old, zipfile.ZipFile(copy, "w") as new:
        for part in old.namelist():
            new.writestr(part, re.sub(rb'(<(?:\w+:)?c [^>]*\bt=)"e"', rb'\1"str"', old.read(part)))
    return copy.getvalue()


def _tabular(sheet: "CalamineSheet", options: Options) -> bool:
    """Whether a sheet could hold a table, and not only some words about one."""
    known = known_headers(options)
    rows = [[cell for cell in row if cell != ""] for row in sheet.to_python(nrows=SEARCHED)]
    return any(
        is_number(cell) or fold_header(cell) in known for row in rows if row[1:] for cell in row
    )


def _records(binary: bytes, name: str) -> pd.DataFrame:
    """A Parquet, Stata or SPSS file, in which value labels take the place of their codes."""
    if binary.startswith(b"PAR1"):
        from pyarrow import parquet

        with _foreign(name, "Parquet"):
            metadata = parquet.read_metadata(io.BytesIO(binary))
            limit_cells(metadata.num_rows * metadata.num_columns, name)
            return pd.read_parquet(io.BytesIO(binary))
    if not binary.startswith(b"$FL"):
        with _foreign(name, "a Stata file"):
            return _stata(binary)
    try:
        import pyreadstat
    except ImportError:
        raise InputError(f"{name}: for SPSS files, run pip install 'bayesdemog[spss]'.") from None
    with _foreign(name, "an SPSS file"):
        return pyreadstat.read_sav(io.BytesIO(binary), apply_value_formats=True)[0]


def _stata(binary: bytes) -> pd.DataFrame:
    """Apply the value labels here, because pandas would refuse one that two codes share."""
    with pd.read_stata(io.BytesIO(binary), iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        for column, chosen in zip(frame.columns, reader._lbllist, strict=True):
            if chosen in sets:
                labels = frame[column].map(sets[chosen]).astype(object)
                frame[column] = labels.where(labels.notna(), frame[column])
    return frame


def _from_array(array: xr.DataArray | xr.Dataset | pd.Series, name: str) -> RawTable:
    """A row for each element of a labelled array. A lone variable holds the counts."""
    if isinstance(array, pd.Series):
        frame = array.to_frame("value" if array.name is None else array.name)
        values = list(frame.columns)
    else:
        data = (
            array if isinstance(array, xr.Dataset) else array.to_dataset(name=array.name or "value")
        )
        limit_cells(math.prod(data.sizes.values()) * len(data.variables), name)
        if bare := [
            dim for dim in data.dims if dim not in data.coords and len(data.data_vars) == 1
        ]:
            raise InputError(f"{name}: dimension {listing(bare)} has no labels.")
        data = data if data.dims else data.expand_dims("row")
        frame, values = data.to_dataframe(), list(data.data_vars)
        labelled = [dim for dim in data.dims if dim in data.coords and dim not in frame]
        frame = frame.reset_index(labelled).reset_index(drop=True)
    raw = _from_frame(frame)
    if len(values) == 1 and fold_header(values[0]) not in KNOWN:
        raw.usual, raw.cube = {"count": str(values[0])}, True
    return raw


def _from_frame(frame: pd.DataFrame) -> RawTable:
    """Named levels of the index are columns, and those of the columns run across the top."""
    tops, index = frame.columns, frame.index
    headers = [
        [clean(text(label)) for label in tops.get_level_values(k)] for k in range(tops.nlevels)
    ]
    levels = [k for k, level in enumerate(index.names) if level and level not in tops]
    across = tuple(map(str, tops.names)) if all(tops.names) else ()
    if across and not levels and not any(index.names) and index.dtype.kind != "i":
        levels = list(range(index.nlevels))
    columns = [pd.Series(index.get_level_values(k)) for k in levels]
    columns += [frame.iloc[:, k].reset_index(drop=True) for k in range(frame.shape[1])]
    for row in headers:
        row[:0] = [clean(text(index.names[k])) if row is headers[-1] else "" for k in levels]
    body = pd.DataFrame(
        {
            k: column if column.dtype.kind in "iufbMm" else pd.Series(cleaned(column), dtype=object)
            for k, column in enumerate(columns)
        }
    )
    if columns and not levels and index.dtype.kind == "i" and index.is_unique:
        body.index = index.rename(None)
    blank = np.ones(len(body), dtype=bool)
    for _, column in body.items():
        blank[blank] = is_blank(column[blank])
    return RawTable(
        headers, body[~blank] if blank.any() and len(columns) > 1 else body, across=across
    )
