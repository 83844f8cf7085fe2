"""A file's bytes, and the text that they hold."""

import gzip
import io
import math
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

import charset_normalizer

from bayesdemog._utils.limits import LIMITS, within
from bayesdemog.errors import InputError, choice, listing

SMALLER = "Keep only the rows and columns that the model needs."
ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
GARBLED = 0.45  # the library's measure of mess, past which text is in some other encoding
ZIP = b"PK\x03\x04"
_TABLES = ".csv .tsv .txt .px .json .xlsx .xls .parquet .dta .sav".split()  # noqa: SIM905


def limit_cells(count: float, name: str) -> None:
    within("cells in a table", count, name, SMALLER)


def limit_bytes(count: int, name: str) -> None:
    within("bytes in a file", count, name, SMALLER)


def read_bytes(path: Path) -> bytes:
    """The content, unpacked if it is gzip."""
    try:
        limit_bytes(path.stat().st_size, str(path))
        with path.open("rb") as file:
            if not file.peek(2).startswith(b"\x1f\x8b"):
                return file.read()
            return _unpacked(gzip.GzipFile(fileobj=file), str(path))
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: this gzip file is damaged or cut short.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


def _unpacked(packed: IO[bytes] | gzip.GzipFile, name: str) -> bytes:
    """Unpack in pieces, so that a small file that swells past the limit is refused early."""
    parts, size = [], 0
    while size <= LIMITS["bytes in a file"] and (part := packed.read(1 << 24)):
        parts.append(part)
        size += len(part)
    limit_bytes(size, f"{name}, as far as it was unpacked")
    return b"".join(parts)


def archived(binary: bytes, name: str, sheet: str | int | None) -> tuple[str, bytes] | None:
    """The name and content of the table in a zip archive. None for a workbook, which is one too."""
    archive = zipfile.ZipFile(io.BytesIO(binary))
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return None
    paths = [PurePosixPath(member) for member in archive.namelist() if not member.endswith("/")]
    paths = [path for path in paths if not path.name.startswith(".")]  # such as macOS's ._files
    tables = [
        str(path)
        for path in paths
        if path.suffix.lower() in _TABLES and not path.stem.lower().startswith(("readme", "licen"))
    ] or list(map(str, paths))
    if not tables:
        raise InputError(f"{name}: this zip archive is empty.")
    if len(tables) > 1 and sheet is None:
        raise InputError(f"{name}: choose one of its files with `sheet`: {listing(tables)}.")
    member = choice(f"{name}: sheet", sheet, tables) if len(tables) > 1 else tables[0]
    return member, _unpacked(archive.open(member), name)


def decode(binary: bytes, name: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and its encoding if that is not UTF-8."""
    if encoding is None:
        guesses = charset_normalizer.from_bytes(
            binary, cp_isolation=ENCODINGS, threshold=math.inf, preemptive_behaviour=False
        )
        # The library ranks by looks, and can put "â‰¥85" before "≥85".
        best = max(
            guesses, key=lambda m: m.encoding == "utf_8" and m.multi_byte_usage, default=None
        )
        if best is None or (best.encoding != "utf_8" and not best.bom and best.chaos > GARBLED):
            row = re.split(rb"[\x80-\xff]", binary, maxsplit=1)[0].count(b"\n") + 1
            raise InputError(
                f"{name}, row {row}: this is neither text nor a known kind of table, or else its "
                "text is not UTF-8, UTF-16 or Windows-1252. Give its `encoding`."
            )
        encoding = best.encoding.replace("_", "-").replace("cp", "windows-")
    try:
        content = binary.decode(encoding)
    except LookupError:
        raise InputError(
            f'{name}: encoding "{encoding}" is not known. Give an `encoding` such as "cp1250".'
        ) from None
    except UnicodeDecodeError as error:
        row = binary.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, row {row}: this is not {encoding} text. Give its `encoding`, or save it as "
            "UTF-8."
        ) from None
    return content.removeprefix("\ufeff"), None if encoding.startswith("utf-8") else encoding


def read_text(path: Path) -> str:
    return decode(read_bytes(path), str(path))[0]
