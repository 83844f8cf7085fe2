"""Tables as the sheets of an Excel workbook, in which text is never read as anything else."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from datetime import date
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from bayesdemog._utils.files import atomic
from bayesdemog.errors import InputError

# Excel's limits: on a sheet's rows below its header, its columns and its name, and on a cell.
MOST_ROWS, MOST_COLUMNS, LONGEST_NAME, LONGEST_TEXT = 1_048_575, 16_384, 31, 32_767
FIRST_DAY = date(1900, 3, 1)  # that Excel counts rightly. Earlier dates are written as text.
ABOUT = "about"
ESTIMATES = ("mean", "sd", "median", "lower", "upper", "value", "earlier", "earlier_sd", "change")
DECIMALS = {"ess": 0, "r_hat": 3, "variance_ratio": 3, "revision": 2}
WIDEST = 60  # letters in a column, beyond which its text is wrapped


class Sheet(NamedTuple):
    """A table, and what the workbook's last sheet says of it."""

    name: str
    table: pd.DataFrame
    about: str = ""


def write_workbook(
    sheets: Sequence[Sheet], notes: Sequence[str], path: str | os.PathLike[str]
) -> None:
    """Each table starts in its sheet's first cell. A last sheet lists them, and has the notes."""
    pages = list(_pages(sheets))
    listed = [(page.name, page.about) for page in pages] + [("", note) for note in notes]
    pages.append(Sheet(ABOUT, pd.DataFrame(listed, columns=["sheet", "description"])))
    with atomic(path) as scratch:
        options = {"constant_memory": True, "tmpdir": scratch.parent, "remove_timezone": True}
        book = xlsxwriter.Workbook(scratch, options | {"use_zip64": True})
        for page in pages:
            _write_sheet(book, page)
        try:
            book.close()
        except FileCreateError as error:
            raise error.args[0] from None


def _pages(sheets: Sequence[Sheet]) -> Iterator[Sheet]:
    """The sheets under names that Excel takes. A table that is too long goes on in another."""
    taken = {ABOUT, "history"}  # Excel keeps the second for itself
    for title, table, about in sheets:
        if table.shape[1] > MOST_COLUMNS:
            raise InputError(f'"{title}" has more than the {MOST_COLUMNS:,} columns of a sheet.')
        for start in range(0, max(len(table), 1), MOST_ROWS):
            name, rows = _free_name(title, taken), table.iloc[start : start + MOST_ROWS]
            taken.add(name.lower())
            renamed = f"{title}. " * (name != title)
            part = f" Rows {start + 1:,} to {start + len(rows):,}." * (len(rows) < len(table))
            yield Sheet(name, rows, f"{renamed}{about}{part}".strip())


def _free_name(title: str, taken: set[str]) -> str:
    stem, number = re.sub(r"[\[\]:*?/\\\x00-\x1f]", " ", title), 1
    while True:
        suffix = f" {number}" * (number > 1)
        # Excel counts a name's length in UTF-16.
        cut = stem.encode("utf-16-le")[: 2 * (LONGEST_NAME - len(suffix))]
        name = (cut.decode("utf-16-le", "ignore").strip(" '") or "sheet") + suffix
        if name.lower() not in taken:
            return name
        number += 1


def _write_sheet(book: xlsxwriter.Workbook, page: Sheet) -> None:
    sheet, table = book.add_worksheet(page.name), page.table
    heading = book.add_format({"bold": True, "bottom": 1, "num_format": "@"})
    words = book.add_format({"num_format": "@", "text_wrap": page.name == ABOUT, "valign": "top"})
    dates = book.add_format({"num_format": "yyyy-mm-dd"})
    numbers = [book.add_format({"num_format": shown}) for shown in _number_formats(table)]

    def write(row: int, column: int, value: Any, text: Any) -> None:
        if isinstance(value, bool | np.bool_):
            sheet.write_boolean(row, column, bool(value))
        elif isinstance(value, Real) and math.isfinite(value):
            sheet.write_number(row, column, value, numbers[column])
        elif pd.isna(value) is True or (label := str(value)) == "":
            return
        elif isinstance(value, date) and value.toordinal() < FIRST_DAY.toordinal():
            sheet.write_string(row, column, label.removesuffix(" 00:00:00"), text)
        elif isinstance(value, date):
            sheet.write_datetime(row, column, value, dates)
        elif len(label) > LONGEST_TEXT:
            raise InputError(
                f'Sheet "{page.name}", row {row + 1}: a cell of Excel holds at most '
                f"{LONGEST_TEXT:,} letters, and this text has {len(label):,}."
            )
        elif label.startswith("<r>"):  # which XlsxWriter would take for its own markup
            sheet.write_rich_string(row, column, label[0], label[1], label[2:], text)
        else:
            sheet.write_string(row, column, label, text)

    for column, (name, values) in enumerate(table.items()):
        longest = (
            10
            if values.dtype.kind == "f"
            else max(map(len, map(str, values.head(1000))), default=0)
        )
        widest = WIDEST * (2 if page.name == ABOUT else 1)
        sheet.set_column(column, column, min(max(longest, len(str(name)) + 2) + 2, widest))
        write(0, column, str(name), heading)
    for row, values in enumerate(table.itertuples(index=False, name=None), start=1):
        for column, value in enumerate(values):
            write(row, column, value, words)
    sheet.freeze_panes(1, 0)
    if table.size and page.name != ABOUT:
        sheet.autofilter(0, 0, len(table), table.shape[1] - 1)


def _number_formats(table: pd.DataFrame) -> list[str]:
    """How each column is shown. The cells hold their numbers in full.

    An estimate and its interval share their decimals: enough for four digits of the smaller ones.
    """
    centres = table.loc[:, table.columns.isin(["median", "value"])].select_dtypes("number")
    sizes = np.abs(centres.to_numpy(float, na_value=np.nan))
    sizes, decimals = sizes[np.isfinite(sizes) & (sizes > 0)], dict(DECIMALS)
    if len(sizes):
        places = np.clip(3 - np.floor(np.log10(np.quantile(sizes, 0.1))), 0, 8)
        decimals |= dict.fromkeys(ESTIMATES, int(places))
    return [
        f"#,##0.{'0' * decimals[name]}".rstrip(".") if name in decimals else "General"
        for name in table.columns
    ]
