"""One of the user's tables, as the keys that have been drafted for it so far would read it."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesdemog.drafting.document import Section
from bayesdemog.errors import InputError, listing
from bayesdemog.tables.options import Notation, Options
from bayesdemog.tables.problems import CellError
from bayesdemog.tables.spelling import Spelling
from bayesdemog.tables.steps import read_all
from bayesdemog.tables.table import Table, to_numbers
from bayesdemog.tables.words import is_unknown

NOT_APPLIED = ("file", "scale", "person_years")


@dataclass(eq=False)
class DraftTable:
    """A file with its ``[tables.NAME]`` section. ``part`` is what it holds, such as "deaths"."""

    path: Path
    section: Section = field(default_factory=lambda: Section(()))
    part: str = ""
    name: str = ""
    ambiguous: bool = False  # whether its numbers or dates can be read in two ways
    _read: tuple[dict[str, Any], Table] | None = None

    @property
    def table(self) -> Table:
        """Its counts are still the file's own, neither scaled nor made into person-years."""
        settings = {k: v for k, v in self.section.settings().items() if k not in NOT_APPLIED}
        if self._read is None or self._read[0] != settings:
            self._read = settings, Spelling((), ())(self._leniently(Options(**settings)))
        return self._read[1]

    def _leniently(self, options: Options) -> Table:
        """Bad or ambiguous cells do not stop the draft. Checking it will say what they need."""
        errors: list[InputError] = []
        for notation in (Notation(), Notation(dates="day-first"), Notation(",", "day-first")):
            self.ambiguous = bool(errors)
            try:
                return read_all({"given": self.path}, replace(options, notation=notation))["given"]
            except CellError as error:
                return error.tables[0]
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def __contains__(self, column: str) -> bool:
        return column in self.table

    def labels(self, *columns: str) -> list[str]:
        """The distinct labels in those of the columns that it has, apart from an empty one."""
        found = (label for name in columns if name in self for label in self.table.levels(name))
        return [label for label in dict.fromkeys(found) if label]

    def known_labels(self, *columns: str) -> list[str]:
        return [label for label in self.labels(*columns) if not is_unknown(label)]

    def numbers(self, column: str) -> np.ndarray:
        """A column's values, with NaN for any that is no number."""
        if self.table.frame[column].dtype.kind in "iufM":
            return self.table.numbers(column, blank=True)
        codes, labels = self.table.coded(column, blank=True)
        return to_numbers(labels)[codes]

    def total(self) -> float:
        return float(np.nansum(self.numbers("count")))

    def times(self) -> np.ndarray:
        """The distinct times, in order."""
        times = np.unique(self.numbers("time")) if "time" in self else np.empty(0)
        return times[np.isfinite(times)]

    def step(self) -> float | None:
        """The length of its periods by their labels, or else the least gap between its times."""
        gaps = self.table.lengths[:1] or np.diff(self.times())
        return round(float(min(gaps)), 6) if len(gaps) else None

    def rename(self, column: str, name: str, why: str, unsettled: bool = False) -> None:
        """Give a column a new name, in place of any that the draft gave it before."""
        header = self.section.remove(("columns", column)) or column
        self.section.set(
            f'The column "{header}" is read as "{name}", because {why}. If that is wrong, name '
            "the right column here, or delete the line.",
            unsettled,
            columns={name: header},
        )

    def ignore(self, columns: list[str], why: str) -> None:
        if columns:
            names = listing(columns, len(columns))
            self.section.set(
                f"The draft does not read {names}, because {why}. To read a column, take it out "
                "of this list.",
                ignore=columns,
            )

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}")


def of_part(tables: list[DraftTable], *parts: str) -> list[DraftTable]:
    return [table for table in tables if table.part in parts]


def plain(number: float) -> float:
    """A number as TOML should show it: 2005 and not 2005.0."""
    return int(number) if float(number).is_integer() else round(float(number), 6)
