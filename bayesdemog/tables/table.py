"""A user's table, which knows where each row came from and so can say what is wrong with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, listing, plural, suggest
from bayesdemog.spec import text
from bayesdemog.tables.labels import parse_age

RESERVED = (
    *("state", "origin", "destination", "previous", "time", "age"),
    *("cohort", "triangle", "duration", "person", "count"),
)
TOTALS = {"total", "totals", "all", "both", "both sexes"}


def as_text(column: pd.Series) -> np.ndarray:
    """Labels as text, with an empty string for a missing one."""
    codes, values = pd.factorize(column)
    return np.array([*map(text, values), ""], dtype=object)[codes]


@dataclass(frozen=True, eq=False)
class Table:
    """Rows under reserved column names. The frame's index holds each row's place in ``name``."""

    frame: pd.DataFrame
    name: str
    filtered: int = 0

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    @property
    def extra_columns(self) -> list[str]:
        return [column for column in self.frame.columns if column not in RESERVED]

    def summary(self) -> str:
        left_out = f" (`where` left out {self.filtered:,} more)" if self.filtered else ""
        return f"{self.name}: {plural(len(self), 'row')}{left_out}"

    def renamed(self, old: str, new: str) -> "Table":
        return replace(self, name=new) if self.name == old else self

    def keep(self, rows: np.ndarray) -> "Table":
        return replace(self, frame=self.frame[rows])

    def place(self, position: int) -> str:
        return f"{self.name}, row {self.frame.index[position]}"

    def error(self, position: int, cause: str) -> InputError:
        return InputError(f"{self.place(position)}: {cause}")

    def refuse(self, bad: np.ndarray, column: str, cause: str) -> None:
        """Raise for the first bad row, quoting its value in a column."""
        if bad.any():
            position, others = int(np.argmax(bad)), int(bad.sum()) - 1
            value = as_text(self.frame[column].iloc[[position]])[0]
            cause = f'{column} "{value}" {cause}' if value else f"{column} is empty."
            more = f" ({plural(others, 'more row')} like this.)" if others else ""
            raise self.error(position, cause + more)

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self:
                raise InputError(
                    f'{self.name}, header row: there is no "{column}" column, only '
                    f"{listing(self.frame.columns)}. If it has another name, "
                    f'say so with columns = {{{column} = "its name"}}.'
                )

    def forbid(self, columns: Sequence[str], why: str) -> None:
        for column in columns:
            if column in self:
                raise InputError(f'{self.name}, header row: column "{column}" {why}')

    def labels(self, column: str, blank: bool = False) -> np.ndarray:
        self.require(column)
        values = as_text(self.frame[column])
        if not blank:
            self.refuse(values == "", column, "")
        return values

    def classification(self, column: str) -> np.ndarray:
        """Labels that divide people into groups, among which a total would count them twice."""
        values = self.labels(column)
        levels = set(values)
        totals = [level for level in levels if level.casefold() in TOTALS]
        if len(levels) > 1 and totals:
            cause = "looks like a total of the other rows. Leave it out with `where`."
            self.refuse(np.isin(values, totals), column, cause)
        return values

    def codes(self, column: str, known: Sequence[str], what: str) -> np.ndarray:
        """Each label's position in ``known``."""
        values = self.labels(column, blank="" in known)
        codes = pd.Index(known).get_indexer(values)
        if (codes < 0).any():
            first = values[np.argmax(codes < 0)]
            self.refuse(codes < 0, column, f"is not {what}. {suggest(first, filter(None, known))}")
        return codes

    def numbers(self, column: str, blank: bool = False) -> np.ndarray:
        """Finite numbers, or NaN for an empty cell if ``blank`` allows one."""
        self.require(column)
        raw = self.frame[column]
        if raw.dtype.kind in "iufb":
            values = raw.to_numpy(dtype=float, na_value=np.nan)
            empty = np.isnan(values)
        else:
            labels = as_text(raw)
            values, empty = pd.to_numeric(labels, errors="coerce").astype(float), labels == ""
        self.refuse(~np.isfinite(values) & ~(empty & blank), column, "is not a number.")
        return values

    def counts(self, signed: bool = False, blank: bool = False) -> np.ndarray:
        values = self.numbers("count", blank)
        if not signed:
            self.refuse(values < 0, "count", "is negative.")
        return values

    def ages(self) -> tuple[np.ndarray, np.ndarray]:
        """The exact ages at which each row's age group starts and ends."""
        codes, labels = pd.factorize(self.labels("age"))
        bounds = np.array([parse_age(label) or (np.nan, np.nan) for label in labels])[codes]
        self.refuse(np.isnan(bounds[:, 0]), "age", 'is not an age such as "7", "5-9" or "99+".')
        return bounds[:, 0], bounds[:, 1]

    def refuse_age_starts(self) -> None:
        """Ages 0, 5, 10 would be read as three single years, with the rest missing."""
        lower, upper = self.ages()
        starts, closed = np.unique(lower), np.isfinite(upper)
        if len(starts) > 2 and (upper - lower == 1)[closed].all() and np.diff(starts)[1:].min() > 1:
            cause = (
                f"means one year of age, but the next age is {starts[2]:g}. "
                f'If it is a group, write "{starts[1]:g}-{starts[2] - 1:g}".'
            )
            self.refuse(lower == starts[1], "age", cause)

    def refuse_duplicates(self, keys: pd.DataFrame, hint: str = "") -> None:
        """Raise if two rows are the same cell. ``keys`` has a row for each of the table's."""
        cell = group_codes(keys)
        repeated = pd.Index(cell).duplicated()
        if repeated.any():
            position = int(np.argmax(repeated))
            earlier = self.frame.index[np.argmax(cell == cell[position])]
            cause = f"repeats the cell in row {earlier} ({describe_cell(keys.iloc[position])})."
            raise self.error(position, f"{cause} {hint}".strip())


def group_codes(keys: pd.DataFrame) -> np.ndarray:
    """Number the distinct rows, in order of first appearance."""
    if keys.shape[1] == 0:
        return np.zeros(len(keys), dtype=int)
    return keys.groupby(list(keys.columns), sort=False, dropna=False).ngroup().to_numpy()


def first_rows(codes: np.ndarray) -> np.ndarray:
    """The position at which each group code first appears."""
    return np.unique(codes, return_index=True)[1]


def describe_cell(labels: pd.Series) -> str:
    parts = [f"{column} {text(value)}" for column, value in labels.items() if text(value)]
    return ", ".join(parts) or "the whole table"
