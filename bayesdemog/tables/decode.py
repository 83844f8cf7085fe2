"""A file's bytes, and the text that they hold."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from bayesdemog.errors import InputError
from bayesdemog.limits import LIMITS, within

SMALLER = "Keep only the rows and columns that the model needs."
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: Path) -> bytes:
    """The content, unpacked if it is gzip."""
    try:
        within("bytes in a file", path.stat().st_size, str(path), SMALLER)
        with path.open("rb") as file:
            if not file.peek(2).startswith(b"\x1f\x8b"):
                return file.read()
            parts, size, packed = [], 0, gzip.GzipFile(fileobj=file)
            while size <= LIMITS["bytes in a file"] and (part := packed.read(1 << 24)):
                parts.append(part)
                size += len(part)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: this gzip file is damaged or cut short.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    within("bytes in a file", size, f"{path}, as far as it was unpacked", SMALLER)
    return b"".join(parts)


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and its encoding if that is not UTF-8."""
    encoding = encoding or _encoding(raw, name)
    try:
        content = raw.decode(encoding)
    except LookupError:
        raise InputError(f'encoding "{encoding}" is not known. Try one like "cp1250".') from None
    except UnicodeDecodeError as error:
        row = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, row {row}: this is not {encoding} text. Give its `encoding`, or save it as "
            "UTF-8."
        ) from None
    return content.removeprefix("\ufeff"), None if encoding.startswith("utf-8") else encoding


def _encoding(raw: bytes, name: str) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4 > head[1 - offset :: 2].count(0):
            return encoding
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" in head:
            raise InputError(f"{name}: this is neither text nor a known kind of table.") from None
        # Western text has few accents in a row. Other scripts, and UTF-8 with a flaw, do not.
        if not re.search(rb"[\xa1-\xff]{4}|[\xc2-\xc5][\x80-\xbf]", raw):
            return "windows-1252"
    return "utf-8"


def read_text(path: Path) -> str:
    return decode(read_bytes(path), str(path))[0]
