"""A user's table, which knows where each row came from and so can say what is wrong with it."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, listing, plural, suggest
from bayesdemog.tables.dates import decimal_years
from bayesdemog.tables.labels import parse_age
from bayesdemog.tables.numbers import mostly_numbers
from bayesdemog.tables.options import Notation
from bayesdemog.tables.words import fold

RESERVED = (
    *("state", "origin", "destination", "previous", "time", "age"),
    *("cohort", "triangle", "duration", "person", "count"),
)
BOUNDS = ("start", "lower", "upper", "start_lower", "start_upper", "end_lower", "end_upper")
RANGE = ("count_at_least", "count_at_most")  # filled only where a count is censored
MEASURES = ("count", "rate", "weight", "cv", "sd", "sample_size", *RANGE)
KNOWN = tuple(dict.fromkeys((*RESERVED, *MEASURES, *BOUNDS)))
SIDES = ("state", "origin", "destination", "previous")
TOTALS = {"total", "totals", "all", "both", "both sexes"}
YEARS = ("year", "period", "date")
ABSENT = -(2**31)  # the place of a row that its file leaves out
DIAGONAL = "on the diagonal left out"
MOST_NUMERIC = 4  # columns that may be counts, whose values are worth listing


def distinct(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, and the labels that the codes stand for. A missing label is empty.

    Labels are text, so 2003, 2003.0 and "2003" share a code. Reading works on the distinct labels,
    of which there are few, and ``result[codes]`` carries a result back to the rows.
    """
    codes, values = _factorized(column)
    labels = [*map(text, values.tolist()), *[""] * bool((codes < 0).any())]
    merged, levels = pd.factorize(np.array(labels, dtype=object))
    return merged[codes], levels


def _factorized(column: pd.Series) -> tuple[np.ndarray, np.ndarray | pd.Index]:
    """``pd.factorize``, which is quicker on the bare array of a column of objects."""
    return pd.factorize(column.to_numpy() if column.dtype == object else column)


def as_text(column: pd.Series) -> np.ndarray:
    """Labels as text, with an empty string for a missing one."""
    codes, levels = distinct(column)
    return levels[codes]


def map_labels(column: pd.Series, function: Callable[[str], str]) -> np.ndarray:
    """Each row's label under a function, which is called once for each distinct label."""
    codes, levels = distinct(column)
    return np.array([*map(function, levels)], dtype=object)[codes]


def is_blank(column: pd.Series) -> np.ndarray:
    """A mask of the cells that are missing, or are empty text."""
    if column.dtype == object:
        codes, values = _factorized(column)
        return np.append(values == "", True)[codes]
    return (column.isna() | (column == "")).to_numpy(dtype=bool, na_value=True)


def to_numbers(labels: np.ndarray) -> np.ndarray:
    """Labels as floats, with NaN for one that is no plain number."""
    return pd.to_numeric(labels, errors="coerce").astype(float)


@dataclass(frozen=True)
class Roles:
    """What is known of a column's labels, apart from their spelling and their counts."""

    wholes: Mapping[str, frozenset[str]] = field(default_factory=dict)  # with all their parts
    listed: frozenset[str] = frozenset()  # one by one, in `where`
    named: frozenset[str] = frozenset()  # by the model, and so never totals

    def named_among(self, levels: np.ndarray) -> np.ndarray:
        """A mask of the levels that the model names: as spelt, or failing that in any spelling."""
        loose = {fold(name) for name in self.named - set(levels)}
        return np.array([level in self.named or fold(level) in loose for level in levels], bool)


@dataclass(frozen=True, eq=False)
class Table:
    """Rows under reserved column names. The frame's index holds each row's place in ``name``.

    A table never changes: each method that would change it returns a new one. ``notes`` says what
    reading it took, and ``doubts`` what in it needs a look. A censored row has no ``count``, and
    the ends of its range in the ``RANGE`` columns. They move with the frame's rows, and a CSV file
    of the frame reads back with them.
    """

    # A saved fit stores the fields as far as `saved`, by position.
    frame: pd.DataFrame
    name: str
    filtered: int = 0  # the number of rows that `where` left out
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    across: tuple[str, ...] = ()  # the columns that tell apart the cells of one row of the file
    lengths: tuple[float, ...] = ()  # how long its periods can be, if their labels say
    saved: int = 0  # the format of the fit that held it, whose draws depend on how it was read
    notation: Notation = field(default_factory=Notation)
    # The rest serves until a model takes the table, and is not saved.
    roles: Mapping[str, Roles] = field(default_factory=dict)
    suspected: frozenset[str] = frozenset()  # labels that were taken for totals, or might be
    objection: str = ""  # why its counts are refused, unless a model names a suspected label
    problems: tuple[str, ...] = ()  # a line for each cell that could not be read, so far
    reread: Callable[..., "Table"] | None = None  # see steps.with_parts
    in_years: tuple[str, ...] = ()  # columns that held spans of time, which have their own unit
    all_ages: Callable[[], "Table"] | None = None  # the same with its rows of unknown age

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    @property
    def extra_columns(self) -> list[str]:
        """The columns whose names are not reserved: classifications, covariates and measures."""
        return [column for column in self.frame.columns if column not in (*RESERVED, *RANGE)]

    @property
    def counted(self) -> bool:
        """Whether a row is a cell of a tabulation, and not a record of one person or stay."""
        return "count" in self and not any(name in self for name in ("person", "weight", *BOUNDS))

    @property
    def tabulated(self) -> bool:
        """Whether a row is a cell of a table of counts, or of one of rates."""
        return self.counted or ("rate" in self and "person" not in self)

    @property
    def label_columns(self) -> list[str]:
        """The columns that say which cell or record a row is, and not what was measured there."""
        return [column for column in self.frame.columns if column not in MEASURES]

    @property
    def censored(self) -> bool:
        """Whether any count is known only to lie in a range."""
        return bool(self.censored_rows().any())

    @property
    def without_diagonal(self) -> bool:
        """Whether the rows of those who stayed were left out in reading it."""
        return any(note.endswith(DIAGONAL) and not note.startswith("0 ") for note in self.notes)

    def censored_rows(self) -> np.ndarray:
        if RANGE[0] not in self:
            return np.zeros(len(self), dtype=bool)
        return (self.frame[RANGE[0]].notna() & self.frame["count"].isna()).to_numpy(dtype=bool)

    def roles_in(self, column: str) -> Roles:
        return self.roles.get(column, Roles())

    def with_roles(self, column: str, **changes: Any) -> "Table":
        return replace(
            self, roles={**self.roles, column: replace(self.roles_in(column), **changes)}
        )

    def holds_text(self, column: str) -> bool:
        """Whether the table has this column, and holds it as neither numbers nor dates."""
        return column in self and self.frame[column].dtype.kind not in "iufbMm"

    def levels(self, column: str) -> np.ndarray:
        """A column's distinct labels, in order of first appearance. A missing one comes last."""
        return distinct(self.frame[column])[1]

    def marked(self, column: str, test: Callable[[str], object]) -> np.ndarray:
        """The rows whose label passes a test."""
        codes, levels = distinct(self.frame[column])
        return np.array([bool(test(level)) for level in levels], dtype=bool)[codes]

    def assign(self, column: str, values: np.ndarray) -> "Table":
        """The table with a column added or replaced. The values keep their dtype."""
        frame = self.frame.copy(deep=False)
        frame[column] = pd.Series(values, frame.index, values.dtype)
        return replace(self, frame=frame)

    def without(self, columns: Sequence[str]) -> "Table":
        across = tuple(name for name in self.across if name not in columns)
        return replace(self, frame=self.frame.drop(columns=list(columns)), across=across)

    def with_headers(self, renames: dict[str, str]) -> "Table":
        """The table with columns renamed, from old header to new, wherever it refers to them."""
        frame = self.frame.rename(columns=renames)
        if frame.columns.has_duplicates:
            twice = listing(frame.columns[frame.columns.duplicated()].unique())
            raise InputError(f"{self.name}, header row: two columns are called {twice}.")
        return replace(
            self,
            frame=frame,
            across=tuple(renames.get(name, name) for name in self.across),
            roles={renames.get(name, name): roles for name, roles in self.roles.items()},
            in_years=tuple(renames.get(name, name) for name in self.in_years),
        )

    def read_as(self, header: str, name: str) -> "Table":
        """Rename a column that the user did not ask to rename, and note it."""
        return self.with_headers({header: name}).noted(f'column "{header}" is read as "{name}"')

    def noted(self, *notes: str) -> "Table":
        return replace(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))

    def doubted(self, doubt: str) -> "Table":
        return replace(self, doubts=tuple(dict.fromkeys((*self.doubts, doubt))))

    def __repr__(self) -> str:
        summable = "count" in self and not self.holds_text("count")
        total = f"; total {self.frame['count'].sum():,.12g}" if summable else ""
        lines, numeric = list(self.notes), self._perhaps_counts()
        for name in (
            column for column in self.label_columns if column not in numeric[MOST_NUMERIC:]
        ):
            levels = self.levels(name)
            lines.append(f"{name} ({len(levels):,}): {listing(levels)}")
        lines += [f"Warning: {doubt}" for doubt in self.doubts]
        return "\n  ".join([self.summary() + total, *lines, *self._hints(numeric)])

    def _perhaps_counts(self) -> list[str]:
        """Columns of numbers, in a table that has no counts and is no list of people or stays."""
        if any(name in self for name in (*MEASURES, *BOUNDS, "person", "duration")):
            return []
        names = [name for name in self.extra_columns if fold(name) not in YEARS]
        return [name for name in names if mostly_numbers([*filter(None, self.levels(name))])]

    def _hints(self, numeric: list[str]) -> Iterator[str]:
        """Advice on the options that would turn some unused columns into counts or times."""
        if len(numeric) > 1:
            dated = all(re.fullmatch(r"\d{4} .+", name) for name in numeric)
            example = "{time} {sex}" if dated else "sex"
            yield (
                f"Hint: there is no count. If the numbers under {listing(numeric, 2)} are counts, "
                f'say what those headers are, as in across = "{example}".'
            )
        # A year may be that of birth or of an interview, so it is never taken for the time.
        if "time" not in self and (years := [k for k in self.extra_columns if fold(k) in YEARS]):
            yield f'Hint: if "{years[0]}" is the time, give columns = {{ time = "{years[0]}" }}.'

    def summary(self) -> str:
        """One line with the table's name and its number of rows."""
        left_out = f" (`where` left out {self.filtered:,} more)" if self.filtered else ""
        return f"{self.name}: {plural(len(self), 'row')}{left_out}"

    def renamed(self, old: str, new: str) -> "Table":
        """The table under a new name for messages, if it still has the ``old`` default."""
        return replace(self, name=new) if self.name == old else self

    def keep(self, rows: np.ndarray) -> "Table":
        """The rows that a mask selects. The ``RANGE`` columns go with the last censored row."""
        kept = replace(self, frame=self.frame[rows])
        spare = self.censored and not kept.censored
        return kept.without(RANGE) if spare else kept

    def place(self, position: int) -> str:
        """Where a row stands in its source, as a message starts: "moves.csv, row 41"."""
        across = [name for name in self.across if name in self]
        cell = f" ({describe_cell(self.frame[across].iloc[position])})" if across else ""
        row = self.frame.index[position]
        return f"{self.name}, {'an absent row' if row == ABSENT else f'row {row}'}{cell}"

    def label_codes(self) -> pd.DataFrame:
        """The columns of labels, each as the codes that :func:`distinct` gives it."""
        return pd.DataFrame({name: distinct(self.frame[name])[0] for name in self.label_columns})

    def row_names(self) -> np.ndarray:
        """A name for each row, which stays distinct where a row of the file gave several."""
        rows = pd.Series(self.frame.index).astype(str)
        if not self.frame.index.is_unique:
            rows = rows + "." + (rows.groupby(rows).cumcount() + 1).astype(str)
        return ("row " + rows).to_numpy(dtype=object)

    def error(self, position: int, cause: str) -> InputError:
        return InputError(f"{self.place(position)}: {cause}")

    def fault(self, position: int, column: str, cause: str, others: int) -> str:
        """A message that quotes a bad cell, and says how many ``others`` are like it."""
        value = as_text(self.frame[column].iloc[[position]])[0]
        what = f'{column} "{value}" {cause}' if value else f"{column} is empty or missing."
        more = f" ({plural(others, 'more row')} like this.)" if others else ""
        return f"{self.place(position)}: {what}{more}"

    def refuse(self, bad: np.ndarray, column: str, cause: str) -> None:
        """Raise for the first bad row, quoting its value in a column."""
        if bad.any():
            raise InputError(self.fault(int(np.argmax(bad)), column, cause, int(bad.sum()) - 1))

    def upheld(self) -> "Table":
        """The table itself, unless it has an ``objection``, which is then raised."""
        if self.objection:
            raise InputError(self.objection)
        return self

    def require(self, *columns: str) -> None:
        """Refuse a table that lacks any of these columns."""
        for column in columns:
            if column not in self:
                raise InputError(
                    f'{self.name}, header row: there is no "{column}" column, only '
                    f"{listing(self.frame.columns)}. If it has another name, "
                    f'say so with columns = {{{column} = "its name"}}. If labels run across the '
                    "top, name them with `across`."
                )

    def forbid(self, columns: Sequence[str], why: str) -> None:
        """Refuse a table that has any of these columns."""
        for column in columns:
            if column in self:
                raise InputError(f'{self.name}, header row: column "{column}" {why}')

    def labels(self, column: str, blank: bool = False) -> np.ndarray:
        """A column as text. An empty cell is refused, unless ``blank`` allows one."""
        codes, levels = self.coded(column, blank)
        return levels[codes]

    def coded(self, column: str, blank: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The same as :meth:`labels`, in the form that :func:`distinct` gives."""
        self.require(column)
        codes, levels = distinct(self.frame[column])
        if not blank:
            self.refuse((levels == "")[codes], column, "")
        return codes, levels

    def classification(self, column: str) -> np.ndarray:
        """Labels that divide people into groups, among which a total would count them twice."""
        (codes, levels), roles = self.coded(column), self.roles_in(column)
        parts = {*levels[roles.named_among(levels)], *roles.listed}
        totals = [level for level in levels if level.casefold() in TOTALS and level not in parts]
        if len(levels) > 1 and totals and not self.saved:
            cause = "looks like a total of the other rows. Leave it out with `where`."
            self.refuse(np.isin(levels, totals)[codes], column, cause)
        return levels[codes]

    def codes(
        self,
        column: str,
        known: Sequence[str],
        what: str,
        advice: Callable[[str], str] | None = None,
    ) -> np.ndarray:
        """Each label's position in ``known``, in any spelling. Any other is refused.

        ``advice`` adds to the message about such a label.
        """
        rows, levels = self.coded(column, blank="" in known)
        codes = pd.Index(known).get_indexer(levels)[rows]
        if (codes < 0).any():
            spellings = {fold(name): k for k, name in enumerate(known)}
            if len(spellings) == len(known):
                codes = np.array([spellings.get(fold(level), -1) for level in levels])[rows]
        if (codes < 0).any():
            first = levels[rows[np.argmax(codes < 0)]]
            hint = suggest(first, filter(None, known)) + (advice(first) if advice else "")
            self.refuse(codes < 0, column, f"is not {what}. {hint}")
        return codes

    def numbers(self, column: str, blank: bool = False) -> np.ndarray:
        """Finite numbers, or NaN for an empty cell if ``blank`` allows one."""
        self.require(column)
        raw = self.frame[column]
        dated = raw.dtype.kind == "M" and column == "time"
        if dated or raw.dtype.kind in "iufb":
            values = decimal_years(raw) if dated else raw.to_numpy(dtype=float, na_value=np.nan)
            empty = np.isnan(values)
        else:
            codes, labels = distinct(raw)
            values, empty = to_numbers(labels)[codes], (labels == "")[codes]
        self.refuse(~np.isfinite(values) & ~(empty & blank), column, "is not a number.")
        return values

    def counts(
        self, signed: bool = False, blank: bool = False, censored: bool = False
    ) -> np.ndarray:
        """The counts as floats. By default one that is negative, missing or censored is refused.

        ``signed``, ``blank`` and ``censored`` allow those in turn. The last two are then NaN.
        """
        (lower, upper), ranged = self.upheld().ranges(), self.censored_rows()
        for row in np.flatnonzero(ranged & (not censored or (lower < 0) & (not signed)))[:1]:
            cause = (
                "a count here cannot be negative."
                if censored
                else "only exact counts can be used here. Give the count, or list its mark under "
                "`missing` and not under `censored`."
            )
            ends = f"{text(lower[row])} to {text(upper[row])}"
            raise self.error(int(row), f"count is censored, as {ends}, but {cause}")
        if not blank:
            self.refuse(np.isnan(lower), "count", "")
        if not signed:
            self.refuse(lower < 0, "count", "is negative.")
        return np.where(ranged, np.nan, lower)

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each count can be: equal if known, and NaN if missing."""
        counts, ranged = self.numbers("count", blank=True), self.censored_rows()
        if not ranged.any():
            return counts.copy(), counts.copy()
        lower, upper = (np.where(ranged, self.frame[end].to_numpy(float), counts) for end in RANGE)
        return lower, upper

    def with_counts(self, lower: np.ndarray, upper: np.ndarray | None = None) -> "Table":
        """A copy with other counts, or with other ranges as ``ranges`` gives them.

        >>> table = Table(pd.DataFrame({"count": [7, 2]}), "deaths")
        >>> table.with_counts(np.array([9, 0]), np.array([9, 5])).frame
           count  count_at_least  count_at_most
        0    9.0             NaN            NaN
        1    NaN             0.0            5.0
        """
        table = self.without([end for end in RANGE if end in self])
        if upper is None or not (ranged := lower < upper).any():
            return table.assign("count", lower)
        table = table.assign("count", np.where(ranged, np.nan, lower))
        for end, values in zip(RANGE, (lower, upper), strict=True):
            table = table.assign(end, np.where(ranged, values, np.nan))
        return table

    def added_up(self, cell: np.ndarray) -> "Table":
        """The first row of each cell, with the sum of the counts of all that cell's rows.

        The ends of ranges add up, and a sum with a missing part is missing.
        """
        codes = pd.factorize(cell)[0]
        lower, upper = (np.bincount(codes, end) for end in self.ranges())
        return self.keep(~pd.Index(codes).duplicated()).with_counts(lower, upper)

    def ages(self) -> tuple[np.ndarray, np.ndarray]:
        """The exact ages at which each row's age group starts and ends."""
        codes, bounds = self.coded_ages()
        return bounds[codes, 0], bounds[codes, 1]

    def coded_ages(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's code, and the start and end that each code stands for, over (code, 2)."""
        codes, labels = self.coded("age")
        bounds = np.array([parse_age(label) or (np.nan, np.nan) for label in labels])
        cause = 'is not an age such as "7", "5-9" or "99+".'
        self.refuse(np.isnan(bounds[codes, 0]), "age", cause)
        return codes, bounds

    def require_length(self, length: float) -> None:
        """Refuse a length of period that labels such as "2001-2006" contradict."""
        if self.lengths and not np.isclose(self.lengths, length, rtol=1e-3).any():
            said = " or ".join(f"{said_length:.4g}" for said_length in self.lengths)
            raise InputError(
                f"{self.name}: by their labels its periods have length {said}, but they are taken "
                f"to have length {length:.4g}. Give the `length`, or relabel them with `values`."
            )

    def refuse_age_starts(self) -> None:
        """Refuse ages such as 0, 5, 10, which would be read as three single years."""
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
    cell, size = np.zeros(len(keys), dtype=np.int64), 1
    for _, column in keys.items():
        codes, levels = _factorized(column)
        if size * (len(levels) + 1) >= 2**63:
            cell, size = pd.factorize(cell)[0], len(keys)
        cell, size = cell * (len(levels) + 1) + codes + 1, size * (len(levels) + 1)
    return pd.factorize(cell)[0]


def count_cells(keys: pd.DataFrame) -> int:
    """The number of distinct rows."""
    return int(group_codes(keys).max(initial=-1)) + 1


def joined_size(left: pd.DataFrame, right: pd.DataFrame, keys: list[str]) -> int:
    """The number of rows in an inner join on some columns, or in a cross join on none."""
    codes = group_codes(pd.concat([left[keys], right[keys]], ignore_index=True))
    matches = np.bincount(codes[len(left) :], minlength=len(codes))
    return int(matches[codes[: len(left)]].sum())


def first_rows(codes: np.ndarray) -> np.ndarray:
    """The position at which each group code first appears."""
    return np.unique(codes, return_index=True)[1]


def describe_cell(labels: pd.Series) -> str:
    """A row's labels for a message, as in "sex male, age 5-9"."""
    parts = [f"{column} {text(value)}" for column, value in labels.items() if text(value)]
    return ", ".join(parts) or "the whole table"


def describe_cells(frame: pd.DataFrame) -> np.ndarray:
    """:func:`describe_cell` for each row."""
    texts = np.full(len(frame), "", dtype=object)
    for name, column in frame.items():
        texts += map_labels(column, lambda label, name=name: label and f", {name} {label}")  # type: ignore[misc]
    return np.array([each[2:] or "the whole table" for each in texts])
