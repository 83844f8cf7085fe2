"""Opening each kind of file or object, as far as its header and body."""

import io
import os
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayesdemog.errors import InputError, choice, listing
from bayesdemog.limits import within
from bayesdemog.spec import text
from bayesdemog.tables import cubes, delimited
from bayesdemog.tables.decode import SMALLER, decode, read_bytes
from bayesdemog.tables.numbers import is_number
from bayesdemog.tables.options import Options
from bayesdemog.tables.sheet import SEARCHED, Block, cleaned, find_block
from bayesdemog.tables.table import KNOWN
from bayesdemog.tables.words import clean, fold_header

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def known_headers(options: Options) -> set[str]:
    return {fold_header(name) for name in (*KNOWN, *options.mentioned)}


def open_table(source: Any, name: str, options: Options) -> tuple[Block, Options]:
    """The table as it is laid out, and the options with what its format settles."""
    if isinstance(source, xr.DataArray | xr.Dataset | pd.Series):
        return _from_array(source, name), options
    if isinstance(source, pd.DataFrame):
        return _from_frame(source), options
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{name} must be a data frame or a file, not {type(source).__name__}.")
    raw, known = read_bytes(Path(source)), known_headers(options)
    suffix = Path(Path(source).name.lower().removesuffix(".gz")).suffix
    if raw.startswith((_ZIP, _OLD_EXCEL)):
        return _workbook(raw, name, options, known), options
    if raw.startswith((b"PAR1", b"$FL2", b"$FL3", b"<stata_dta>")) or suffix == ".dta":
        frame = _records(raw, name)
        frame.index = frame.index if any(frame.index.names) else pd.RangeIndex(1, len(frame) + 1)
        return _from_frame(frame), options

    declared = cubes.px_encoding(raw) if suffix == ".px" else None
    content, encoding = decode(raw, name, options.encoding or declared)
    opening, notation = content[:200].lstrip(), options.notation
    if suffix == ".px" or opening.startswith(("CHARSET=", "AXIS-VERSION=")):
        block = cubes.read_px(content, name)
        zero = () if "-" in notation.missing else ("-",)
        notation = replace(notation, decimal=".", zero=(*notation.zero, *zero))
    elif suffix == ".json" or opening.startswith("{"):
        block = cubes.read_json_stat(content, name, options.sheet)
    elif opening.lower().startswith(("<!doctype", "<html", "<?xml", "<table")):
        raise InputError(f"{name}: this is a web page or XML. Save the table as CSV or xlsx.")
    else:
        hmd = delimited.is_hmd(content)
        mark = notation.separator or (" " if hmd else delimited.find_separator(content, known))
        rows, lines = delimited.split(content, mark, name)
        if hmd and options.header is None:
            top = next((k for k, row in enumerate(rows) if "Year" in row[:2]), 0)
            options = replace(options, header=lines[top])
        block = find_block(rows, lines, name, options, known)
        notation = replace(notation, separator=mark)
        if hmd:
            block.notes.insert(0, "the Human Mortality Database's layout")
            block.usual, notation = {"time": "Year"}, replace(notation, decimal=".")
            block.across = ("sex",) * ("Female" in block.headers[0])
        elif mark != ",":
            block.notes.insert(0, f"separated by {delimited.SEPARATORS.get(mark, repr(mark))}")
    block.notes[:0] = [f"read as {encoding} text"] * bool(encoding)
    return block, replace(options, notation=notation)


@contextmanager
def _foreign(name: str, form: str) -> Iterator[None]:
    """Each library has errors of its own for a file that it cannot parse."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{name}: cannot be read as {form}. It may be damaged ({cause})."
        ) from None


def _workbook(raw: bytes, name: str, options: Options, known: Collection[str]) -> Block:
    from python_calamine import CalamineWorkbook

    with _foreign(name, "a spreadsheet"):
        if raw.startswith(_ZIP):
            parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
            if not any(own.filename in ("[Content_Types].xml", "mimetype") for own in parts):
                raise InputError(f"{name}: this is a zip archive. Unpack it first.")
            size = sum(own.file_size for own in parts)
            within("bytes in a file", size, f"{name}, unpacked", SMALLER)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names, chosen = book.sheet_names, options.sheet
        if chosen is None:
            used = [own for own in names if book.get_sheet_by_name(own).height] or names[:1]
            if len(used) > 1:
                used = [own for own in used if _tabular(book.get_sheet_by_name(own), known)] or used
            if len(used) > 1:
                raise InputError(f"{name}: choose one of its sheets with `sheet`: {listing(used)}.")
            chosen = used[0]
        elif isinstance(chosen, int) and text(chosen) not in names and 1 <= chosen <= len(names):
            chosen = names[chosen - 1]
        sheet = book.get_sheet_by_name(choice(f"{name}: sheet", text(chosen), names))
        last_row, last_column = sheet.end or (0, 0)
        within("cells in a table", (last_row + 1) * (last_column + 1), name, SMALLER)
        rows = sheet.to_python(skip_empty_area=False)
    block = find_block(rows, range(1, len(rows) + 1), name, options, known)
    block.notes.insert(0, f'sheet "{chosen}"')
    return block


def _tabular(sheet: Any, known: Collection[str]) -> bool:
    """Whether a sheet could hold a table, and not only some words about one."""
    rows = [[cell for cell in row if cell != ""] for row in sheet.to_python(nrows=SEARCHED)]
    return any(
        is_number(cell) or fold_header(cell) in known for row in rows if row[1:] for cell in row
    )


def _records(raw: bytes, name: str) -> pd.DataFrame:
    """Value labels take the place of their codes."""
    if raw.startswith(b"PAR1"):
        from pyarrow import parquet

        with _foreign(name, "Parquet"):
            about = parquet.read_metadata(io.BytesIO(raw))
            within("cells in a table", about.num_rows * about.num_columns, name, SMALLER)
            return pd.read_parquet(io.BytesIO(raw))
    if not raw.startswith(b"$FL"):
        with _foreign(name, "a Stata file"):
            return pd.read_stata(io.BytesIO(raw))
    try:
        import pyreadstat
    except ImportError:
        raise InputError(f"{name}: for SPSS files, run pip install 'bayesdemog[spss]'.") from None
    with _foreign(name, "an SPSS file"):
        return pyreadstat.read_sav(io.BytesIO(raw), apply_value_formats=True)[0]


def _from_array(array: xr.DataArray | xr.Dataset | pd.Series, name: str) -> Block:
    if isinstance(array, pd.Series):
        frame = array.to_frame("value" if array.name is None else array.name)
        values = list(frame.columns)
    else:
        data = (
            array if isinstance(array, xr.Dataset) else array.to_dataset(name=array.name or "value")
        )
        size = pd.Series(dict(data.sizes), dtype=float).prod()
        within("cells in a table", size * len(data.variables), name, SMALLER)
        if bare := [
            dim for dim in data.dims if dim not in data.coords and len(data.data_vars) == 1
        ]:
            raise InputError(f"{name}: dimension {listing(bare)} has no labels.")
        data = data if data.dims else data.expand_dims("row")
        frame, values = data.to_dataframe(), list(data.data_vars)
        frame = frame.reset_index(
            [dim for dim in data.dims if dim in data.coords and dim not in frame]
        )
        frame = frame.reset_index(drop=True)
    block = _from_frame(frame)
    if len(values) == 1 and fold_header(values[0]) not in KNOWN:
        block.usual, block.cube = {"count": str(values[0])}, True
    return block


def _from_frame(frame: pd.DataFrame) -> Block:
    """Named levels of the index are columns, and those of the columns run across the top."""
    tops, index = frame.columns, frame.index
    headers = [[clean(text(own)) for own in tops.get_level_values(k)] for k in range(tops.nlevels)]
    levels = [k for k, own in enumerate(index.names) if own and own not in tops]
    across = tuple(map(str, tops.names)) if all(tops.names) else ()
    if across and not levels and not any(index.names) and index.dtype.kind != "i":
        levels = list(range(index.nlevels))
    columns = [pd.Series(index.get_level_values(k)) for k in levels]
    columns += [frame.iloc[:, k].reset_index(drop=True) for k in range(frame.shape[1])]
    for row in headers:
        row[:0] = [clean(text(index.names[k])) if row is headers[-1] else "" for k in levels]
    for k, own in enumerate(columns):
        if own.dtype.kind not in "iufbMm":
            columns[k] = pd.Series(cleaned(own), dtype=object)
    body = pd.DataFrame(dict(enumerate(columns)))
    if columns and not levels and index.dtype.kind == "i" and index.is_unique:
        body.index = index.rename(None)
    blank = (body.isna() | (body == "")).all(axis=1).to_numpy()
    return Block(headers, body[~blank] if blank.any() and len(columns) > 1 else body, across=across)
