"""Which of the account's counts each row of a table sums."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, choice, listing, suggest, warn
from bayesdemog.kinds.account.structure.network import (
    INNER,
    UPPER,
    CountSeries,
    Network,
    plain_sums,
    pruned,
    selection,
)
from bayesdemog.kinds.account.structure.shape import used_rows
from bayesdemog.kinds.account.structure.source import CONTINUOUS, Source
from bayesdemog.kinds.account.structure.thinning import Thinning, thinned
from bayesdemog.kinds.account.structure.unstated import Allocation, allocate
from bayesdemog.states import MOTHER
from bayesdemog.tables.censoring import Censoring, middle, whole_ranges
from bayesdemog.tables.labels import age_label, leading_number, parse_age
from bayesdemog.tables.table import SIDES, Table, as_text, describe_cell, map_labels


@dataclass(frozen=True, eq=False)
class Measurement:
    """A source's rows inside the account. ``matrix`` times an account gives their true counts."""

    name: str
    source: Source
    table: Table
    labels: pd.DataFrame
    matrix: sparse.csr_array  # over (row, edge)
    lower: np.ndarray  # the ends of each count's range, which differ if it is censored
    upper: np.ndarray
    sd: np.ndarray
    cv: np.ndarray
    span: float  # the time that a row covers
    unused: int  # the table's rows that are empty, or outside the account
    signed: bool  # whether a true count can be negative
    parts: np.ndarray  # how many counts, each rounded on its own, a row is the sum of
    thinning: Thinning | None = None  # these two if some people have a label unstated
    allocation: Allocation | None = None

    @property
    def cells(self) -> "Measurement":
        """The rows to which the source's own data model and coverage apply."""
        return self if self.allocation is None else self.allocation.cells

    @property
    def whole(self) -> bool:
        """Whether it stands for its source. An exact source's stated rows come second."""
        return self.allocation is not None or self.thinning is None

    @property
    def share(self) -> np.ndarray | float:
        """A row's mean count is its true count, times the coverage, times this."""
        return 1.0 if self.thinning is None else self.thinning.share

    @property
    def taken(self) -> np.ndarray | float:
        """The people of a binomial row's true count who are known to be in other rows."""
        return 0.0 if self.thinning is None else self.thinning.taken

    def row_coverage(self, coverage: Any) -> Any:
        """The coverage in each row's factor, given the source's. It may be a PyTensor variable."""
        if self.thinning is None:
            return coverage
        return coverage * self.thinning.share / (1 - coverage * self.thinning.before)

    def constants(self) -> np.ndarray:
        """What `density.factors` reads of each row, over (row, 6)."""
        extra = {"rounded": self.parts, "binomial": self.taken}.get(self.source.model, self.sd)
        columns = self.counts, extra, self.cv, self.source._df, self.floor, self.upper
        return np.stack(np.broadcast_arrays(*columns), axis=1)

    @cached_property
    def counts(self) -> np.ndarray:
        """A censored count is the middle of its range, or the start of an open one."""
        return middle(self.lower, self.upper)

    @cached_property
    def censoring(self) -> Censoring:
        base = 3 if self.source.model == "rounded" else 1
        listed = np.ones(len(self.lower), dtype=bool)
        return Censoring(self.lower, self.upper, listed, base, self.parts)

    @property
    def floor(self) -> np.ndarray:
        """``lower`` for a continuous count, which is published as zero if it falls below that."""
        clipped = (self.lower == 0) & self.censoring.ranged & (not self.signed)
        return np.where(clipped & (self.source.model in CONTINUOUS), -np.inf, self.lower)

    def only(self, rows: np.ndarray) -> "Measurement":
        """The same source with only the rows that are marked."""
        keys = "matrix", "lower", "upper", "sd", "cv", "parts"
        arrays = {key: getattr(self, key)[rows] for key in keys}
        if self.thinning:
            arrays["thinning"] = Thinning._make(part[rows] for part in self.thinning)
        labels = self.labels[rows].reset_index(drop=True)
        return replace(self, table=self.table.keep(rows), labels=labels, **arrays)

    def where(self, row: int) -> str:
        """A row's place in its file, and its cell, for a message."""
        cell = "" if self.table.across else f" ({describe_cell(self.labels.iloc[row])})"
        return self.table.place(row) + cell

    def absent(self, network: Network) -> int:
        """How many combinations of the table's own labels it does not count."""
        labels, pair = self.labels, ["origin", "destination"]
        sizes = {name: labels[name].nunique() for name in labels}
        if set(pair) <= set(sizes):
            states, (origins, destinations) = network.shape.states, (set(labels[k]) for k in pair)
            sizes["origin"] = sum(a in origins and b in destinations for a, b in states.pairs)
            sizes["destination"] = 1
        return max(math.prod(sizes.values()) - len(labels), 0)


def measurable(network: Network) -> list[str]:
    """The names that a source's ``measures`` can take."""
    names = (name for name in network.series if name not in INNER)
    return list(dict.fromkeys("moves" if n in ("moves_in", "moves_out") else n for n in names))


def measure_all(sources: Mapping[str, Source], network: Network) -> list[Measurement]:
    """A measurement for each source, or two for an exact one that has unstated labels."""
    return [
        measurement
        for name, source in sources.items()
        for measurement in _with_unstated(measure(name, source, network), network)
    ]


def _with_unstated(stated: Measurement, network: Network) -> list[Measurement]:
    def locate(table: Table) -> sparse.csr_array:
        return row_sums(table, stated.source.measures, stated.span, network, stated.source)[0]

    allocation = allocate(stated, network, lambda table: _row_labels(table, network), locate)
    return [stated] if allocation is None else thinned(allocation)


def measure(name: str, source: Source, network: Network) -> Measurement:
    """Match a source's rows to the account's edges, and refuse any that its model cannot give."""
    shape = network.shape
    choice(f'source "{name}": measures', source.measures, measurable(network))
    used = used_rows(source, shape.start, shape.dates[-1], shape.length)
    table = source.table.keep(used)
    span = 0.0 if source._at_dates else source.length or shape.length
    if span:
        table.require_length(span)
    if source.age_at == "end" and not math.isclose(span, shape.length):
        raise InputError(
            f'{table.name}: with age_at = "end", each row must cover one period of the account, '
            f"of {text(shape.length)}."
        )
    matrix, labels = row_sums(table, source.measures, span, network, source)

    empty = np.diff(matrix.indptr) == 0
    cause = "belongs to no cell of the account: the states allow no such move."
    if "origin" in table and "destination" in table:
        cause += " To leave out those who stayed, read the table with diagonal = false."
    if source.measures == "births":
        cause = "is for an age that `mothers` leaves out. Widen it."
    lower, upper = table.ranges()
    table.refuse(empty & ((lower > 0) | (upper < 0)), "count", cause)
    signed = bool((matrix.data < 0).any() or network.signed[matrix.indices].any())
    kept = ~empty & (signed | (lower != 0) | (upper < np.inf))
    used[used] = kept
    table, matrix, labels = table.keep(kept), matrix[kept], labels[kept].reset_index(drop=True)

    counts = np.nan_to_num(table.counts(signed=signed, censored=True))
    lower, upper = table.ranges() if source.model in CONTINUOUS else whole_ranges(table, signed)
    if signed and (source.model not in ("exact", *CONTINUOUS) or source.cv is not None):
        raise InputError(
            f"{table.name}: a net flow can be negative, so it is exact or has an `sd`."
        )
    if source.model not in CONTINUOUS:
        what = "an exact source" if source.model == "exact" else f'model "{source.model}"'
        cause = f"is a fraction, but {what} counts whole people. Give the source a `cv` or `sd`."
        table.refuse(counts % 1 != 0, "count", cause)
    if source.model == "rounded":
        table.refuse(source._spread("parts", used) % 1 != 0, str(source.parts), "is a fraction.")
        table.refuse(counts % 3 != 0, "count", "is no multiple of 3, so it was not rounded so.")
    if source.model not in (*CONTINUOUS, "poisson", "negative-binomial"):
        cause = (
            "asks for a population between the account's dates, which is known only roughly. "
            "Leave those dates out with `where`, or give the source a `cv` or `sd`."
        )
        table.refuse(~plain_sums(matrix), "time", cause)
    if source.length is None and span:
        _warn_of_gaps(table, span)
    sd, cv, parts = (source._spread(key, used) for key in ("sd", "cv", "parts"))
    rest = sd, cv, span, int((~used).sum()), signed, parts
    measurement = Measurement(name, source, table, labels, matrix, lower, upper, *rest)
    if not source._summed:
        measurement.censoring.warn_of_overlap(table.name)
    return measurement


def _warn_of_gaps(table: Table, span: float) -> None:
    """Warn where the times suggest that rows are longer than the period that they are read as."""
    gaps = np.diff(np.unique(table.numbers("time")))
    if not len(gaps) and span != 1 and table.filtered and not table.lengths:
        warn(
            f"{table.name}: `where` leaves one time, whose rows are read as a whole period of "
            f"{text(span)}. Give the source a `length`, to correct or confirm that."
        )
    if len(gaps) and np.ptp(gaps) < 1e-6 and gaps[0] > 1.5 * span:
        warn(
            f"{table.name}: its times are {text(gaps[0])} apart, but each row is read as one "
            f"period of {text(span)}. Give the source a `length`, to correct or confirm that."
        )


def row_sums(
    table: Table, measures: str, span: float, network: Network, source: Source | None = None
) -> tuple[sparse.csr_array, pd.DataFrame]:
    """The (row, edge) matrix from an account to the table's rows, and those rows' labels.

    ``span`` is the time that a row covers, or zero for a count at a date. A population between the
    account's dates is interpolated within triangles, and a mean population is exposure over time,
    so those rows have weights that are fractions. ``source`` is the one that the table is from.
    """
    shape = network.shape
    table.forbid(["cohort", "duration", "person", "previous"], "has no use in an account.")
    if "age" in table and shape.ages:
        cause = f"does not nest in the account's ages ({listing(shape.age_labels, 3)})."
        table.refuse(~shape.nests(*table.ages()), "age", cause)
    first = shape.place(table.numbers("time"), shape.start)
    periods = float(shape.place(np.array(span)))
    if periods % 1:
        raise InputError(
            f"{table.name}: its length of {text(span)} does not nest in the account's periods "
            f"of {text(shape.length)}. Sum its rows into whole periods, with `values`."
        )
    if span:
        starts = listing(map(text, shape.dates[:-1]), 3)
        cause = f"starts none of the account's periods ({starts}). Sum the rows into those."
        table.refuse(first % 1 != 0, "time", cause)
    if measures != "population":
        parts = [
            sign
            * _rows(table, series, sides, first, periods, shape.length, source).T
            @ selection(series.edges, network.size)
            for series, sides, sign in _targets(table, measures, network)
        ]
        return pruned(sum(parts)), _row_labels(table, network)

    table.forbid(["triangle", "origin", "destination"], "has no use in a table of population.")
    sides, parts = {"state": "state"}, []
    for fraction in np.unique(np.round(first % 1, 6)):
        series, values = network.triangles(), network.exposure / (6 * (periods or 1))
        if not span and fraction:
            values = network.alive_at(fraction)
        elif not span:
            series = network.series["population"]
            values = selection(series.edges, network.size)
        rows = np.flatnonzero(np.round(first % 1, 6) == fraction)
        part = table.keep(np.round(first % 1, 6) == fraction)
        picked = _rows(part, series, sides, first[rows] // 1, periods or 1, shape.length, source)
        parts.append(selection(rows, len(table)).T @ picked.T @ values)
    return pruned(sum(parts)), _row_labels(table, network)


def refuse_strays(table: Table, value: str, series: CountSeries) -> None:
    """A scenario's or a weight's column that is no column of the account would be summed over."""
    for name in set(table.extra_columns) - {value, *series.axes}:
        hint = suggest(name, [*series.sides, *list(series.axes)[1:]])
        table.forbid([name], f"does not divide the account's {series.name}. {hint}")


def _row_labels(table: Table, network: Network) -> pd.DataFrame:
    """The columns that divide the account, with ages and times spelt as the account spells them."""
    mothers = [name for name in table.frame if name.startswith(MOTHER)]
    names = [*SIDES, *network.shape.classes, *mothers, "age", "triangle"]
    labels = pd.DataFrame(
        {n: table.labels(n) for n in names if n in table}, range(len(table)), dtype=object
    )
    if "age" in labels:
        labels["age"] = map_labels(table.frame["age"], _plain_age)
    labels["time"] = as_text(pd.Series(table.numbers("time")))
    return labels


def _plain_age(label: str) -> str:
    return age_label(*bounds) if (bounds := parse_age(label)) else label


def _targets(
    table: Table, measures: str, network: Network
) -> list[tuple[CountSeries, dict[str, str], int]]:
    """The series that a table sums, each with the side that each column names, and a sign."""
    series, pooled = network.series, network.shape.states.format == "pool"
    if measures != "moves" or (not pooled and series["moves"].role == "net"):
        measured = series[measures]
        column = "origin" if measured.role == "exit" else "destination"
        column = (
            column if column in table and "state" not in table and measures != "moves" else "state"
        )
        table.forbid([name for name in SIDES if name != column], f"has no use for {measures} here.")
        if measures == "moves":
            table.require("state")
        return [(measured, {column: "state"}, 1)]
    into, out = (
        (series[f"moves_{way}"], "state") if pooled else (series["moves"], side)
        for way, side in (("in", "destination"), ("out", "origin"))
    )
    if "state" in table:
        table.forbid(SIDES[1:], 'cannot go with "state", which gives net moves.')
        return [(into[0], {"state": into[1]}, 1), (out[0], {"state": out[1]}, -1)]
    if not pooled:
        return [(out[0], {"origin": "origin", "destination": "destination"}, 1)]
    if "origin" in table:
        table.forbid(["destination"], 'cannot go with "origin" in the pool format.')
    way, column = (into, "destination") if "destination" in table else (out, "origin")
    return [(way[0], {column: "state"}, 1)]


def _rows(
    table: Table,
    series: CountSeries,
    sides: dict[str, str],
    first: np.ndarray,
    periods: float,
    length: float,
    source: Source | None,
) -> sparse.csr_array:
    """The (cell, row) matrix that marks the row into which each of the series' cells is summed.

    ``first`` has each row's first period, and ``periods`` says how many it spans. Rows that share
    a cell are refused.
    """
    for column in table.frame:
        if (
            column in ("age", "triangle") or column.startswith(MOTHER)
        ) and column not in series.axes:
            raise InputError(
                f'{table.name}, header row: the account\'s {series.name} have no "{column}".'
            )
    theirs, ours, sizes = [], [], []
    for column, side in sides.items():
        if column in table:
            levels = list(dict.fromkeys(np.concatenate(list(series.sides.values()))))
            theirs.append(
                table.codes(column, levels, f"a state with {series.name}", _advice(source, column))
            )
            ours.append(pd.Index(levels).get_indexer(series.sides[side])[series.lead])
            sizes.append(len(levels))
    for column, labels in list(series.axes.items())[1:]:
        if column in table and column not in ("age", "time"):
            theirs.append(
                table.codes(
                    column, list(labels), f"a {column} of the account", _advice(source, column)
                )
            )
            ours.append(series.codes[column])
            sizes.append(len(labels))

    spans = [(first.astype(int), (first + periods).astype(int))]
    if "age" in table:
        starts = np.array([leading_number(label) for label in series.axes["age"]])
        lower, upper = (np.searchsorted(starts, bound - 1e-6 * length) for bound in table.ages())
        spans.append((lower, upper))
    axes = ["time", "age"][: len(spans)]
    grid = [*sizes, *(len(series.axes[axis]) for axis in axes)]
    rows, places = _covered([*((codes, codes + 1) for codes in theirs), *spans], grid)
    owner = np.full(math.prod(grid), len(table))
    np.minimum.at(owner, places, rows)
    if (shared := owner[places] < rows).any():
        row = int(rows[shared.argmax()])
        raise _overlap(table, series, row, owner[places[shared & (rows == row)]].max())
    owner[owner == len(table)] = -1
    cells = [*ours, *(series.codes[axis] for axis in axes)]
    if source and source.age_at == "end" and "age" in table:
        # Those in an upper triangle reach the next age group before the period ends.
        cells[-1] = np.minimum(cells[-1] + (series.codes["triangle"] == UPPER), grid[-1] - 1)
    return selection(owner.reshape(grid)[tuple(cells)], len(table))


def _advice(source: Source | None, column: str) -> Callable[[str], str] | None:
    """What a source can do about a label that the account does not have."""
    if source is None:
        return None
    return lambda label: (
        f' If it means "not stated", give the source unstated = {{ {column} = "{label}" }}.'
    )


def _covered(
    spans: list[tuple[np.ndarray, np.ndarray]], grid: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row, once for each place in the grid that it covers, and those places in C order.

    ``spans`` has the rows' starts and ends on each axis. The rows stop once they cover more places
    than there are, since two of them must then overlap.
    """
    widths = [
        (upper.clip(max=size) - lower).clip(0)
        for (lower, upper), size in zip(spans, grid, strict=True)
    ]
    volume = np.prod(widths, axis=0)
    volume = volume[: np.searchsorted(volume.cumsum(), math.prod(grid), "right") + 1]
    rows = np.repeat(np.arange(len(volume)), volume)
    within = np.arange(len(rows)) - (volume.cumsum() - volume)[rows]
    places = np.zeros(len(rows), dtype=np.int64)
    for (lower, _), width, size in zip(spans, widths, grid, strict=True):
        places = places * size + lower[rows]
        if width.max(initial=0) > 1:
            within, step = np.divmod(within, width[rows])
            places += step
    return rows, places


def _overlap(table: Table, series: CountSeries, row: int, earlier: int) -> InputError:
    spare = [name for name in table.extra_columns if name not in series.axes]
    this, that = table.frame.iloc[row], table.frame.iloc[earlier]
    apart = [name for name in spare if text(this[name]) != text(that[name])]
    same = all(text(this[name]) == text(that[name]) for name in ("age", "time") if name in table)
    cell = describe_cell(this.drop(["count", *spare], errors="ignore"))
    hint = f" The account is not divided by {listing(apart)}: sum those rows." if apart else ""
    verb = "repeats the cell" if same else "overlaps the cell"
    return table.error(row, f"{verb} in row {table.frame.index[earlier]} ({cell}).{hint}")
