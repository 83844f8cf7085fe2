"""The rate grid, and the pieces of it that each of a data entry's rates averages over."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import within
from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Offset
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import Table, first_rows, group_codes

AXES = ("age", "time")
ROUNDING = 9  # decimals: 2003 + 1/12 + 1/12 must be the same break as 2003 + 2/12

Span = tuple[np.ndarray, np.ndarray]  # where each interval starts and ends


class Axes(NamedTuple):
    """The age groups and periods of a data entry.

    Parameters
    ----------
    breaks
        The boundaries on each axis that the entry has, such as "age" and "time".
    oldest
        The greatest age that its cohorts reach, if they age past those breaks.
    """

    breaks: dict[str, np.ndarray]
    oldest: float = -np.inf


@dataclass(frozen=True, eq=False)
class Cells:
    """The rates that a data entry asks for. Each is a weighted mean over pieces of the grid.

    ``frame``, ``flow``, ``slot`` and ``weight`` have a row for each piece, and ``slot`` says
    which rate it belongs to. ``crude`` and ``information`` have a row for each rate: a rough
    log rate and its precision. They guide the sampler, and never touch the prior. Either may be
    ``deferred``, so read no more than its length unless its values are needed.
    ``rows``, if given, says how many observations each piece stands for in a covariate's mean.
    ``width`` is that of each rate's age group, and ``even`` says that its people were taken to be
    spread evenly over those ages. ``period``, if known, is when each rate's period starts.
    ``readings`` says that some rates are reports of others, against which a bias can be learnt.
    """

    frame: pd.DataFrame
    flow: np.ndarray
    slot: np.ndarray
    weight: np.ndarray
    crude: np.ndarray
    information: np.ndarray
    rows: np.ndarray | None = None
    width: np.ndarray | None = None
    even: bool = False
    period: np.ndarray | None = None
    readings: bool = False

    def followed_by(self, more: "Cells") -> "Cells":
        """These rates, and then some others. Neither may have ``rows``."""
        assert self.rows is None and more.rows is None
        joined: dict[str, Any] = {
            key: np.append(getattr(self, key), getattr(more, key))
            for key in ("flow", "weight", "crude", "information", "width", "period")
        }
        frame = pd.concat([self.frame, more.frame], ignore_index=True)
        slot = np.append(self.slot, more.slot + len(self.crude))
        return replace(self, frame=frame, slot=slot, **joined)


@dataclass(frozen=True, eq=False)
class Grid:
    """The breaks of the axes that terms use, and the other columns that they read.

    An axis that has no breaks is a column like any other. A fit that is saved without its data
    stores these fields by name.

    Attributes
    ----------
    breaks
        The boundaries between which the rates are constant, for each axis.
    labelled, numeric
        The columns that the terms read as labels, and those that they read as covariates.
    unit
        The unit of ages and times.
    """

    breaks: dict[str, np.ndarray] = field(default_factory=dict)
    labelled: tuple[str, ...] = ()  # read as labels
    numeric: tuple[str, ...] = ()  # read as covariates
    unit: str = "year"
    ages_weighted: bool = False  # whether a composition will say how to divide an open age group

    def labels(self, axis: str) -> np.ndarray:
        """The label of each group between the breaks: "5-9" for ages, or a period's start."""
        edges = self.breaks[axis].tolist()
        names = map(age_label, edges, edges[1:]) if axis == "age" else map(text, edges[:-1])
        return np.array(list(names), dtype=object)

    def positions(self, axis: str, labels: Iterable[str]) -> np.ndarray:
        """The middle of each group. An open group is taken to be as wide as the one before."""
        if axis not in self.breaks:
            return np.asarray(labels, dtype=float)
        edges = self.breaks[axis]
        widths = np.diff(edges)
        if np.isinf(widths[-1]):
            widths[-1] = widths[-2] if len(widths) > 1 else 1.0
        return (edges[:-1] + widths / 2)[pd.Index(self.labels(axis)).get_indexer(labels)]

    def cells(
        self,
        frame: pd.DataFrame,
        flow: np.ndarray,
        crude: np.ndarray,
        information: np.ndarray,
        spans: dict[str, Span],
        slot: np.ndarray | None = None,
        weight: np.ndarray | None = None,
        even: bool = True,
    ) -> Cells:
        """Cut rectangles of age and time at the breaks, sharing out their weight by area.

        ``frame`` and ``flow`` have a row for each rate. ``spans``, ``slot`` and ``weight`` have
        one for each rectangle: by default, one rectangle for each rate. An empty span (NaN)
        means that the rate does not vary on that axis. Without ``even``, the weights already say
        where the people are.
        """
        slot = np.arange(len(flow)) if slot is None else slot
        weight = np.ones(len(slot)) if weight is None else weight
        pieces, width = {"slot": slot}, np.full(len(flow), np.nan)
        if "age" in spans:
            width[slot] = spans["age"][1] - spans["age"][0]
        period = np.full(len(flow), np.inf)
        if "time" in spans:
            np.fmin.at(period, slot, spans["time"][0])
        rectangle = np.arange(len(slot))
        for axis in (axis for axis in self.breaks if axis in spans):
            lower, upper = (np.round(bound[rectangle], ROUNDING) for bound in spans[axis])
            row, group, share = self._cut(axis, lower, upper, even and self.ages_weighted)
            pieces = {name: column[row] for name, column in pieces.items()} | {axis: group}
            rectangle, weight = rectangle[row], weight[row] * share
        if not (np.diff(slot) > 0).all():  # a rate's rectangles may share pieces
            piece = group_codes(pd.DataFrame(pieces))
            firsts, weight = first_rows(piece), np.bincount(piece, weight)
            pieces = {name: column[firsts] for name, column in pieces.items()}
        slot = pieces.pop("slot")
        table = frame.iloc[slot].reset_index(drop=True)
        for axis, group in pieces.items():
            table[axis] = pd.Series(np.append(self.labels(axis), "")).array.take(group)
        weight = weight / np.bincount(slot, weight)[slot]
        return Cells(table, flow[slot], slot, weight, crude, information, None, width, even, period)

    def _cut(
        self, axis: str, lower: np.ndarray, upper: np.ndarray, weighted: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cut intervals at an axis's breaks. For each part: its interval, its group, its share.

        An empty interval is one part, in group -1. An open one can be cut only if it will be
        ``weighted``.
        """
        edges, absent = self.breaks[axis], np.isnan(lower)
        outside = (lower < edges[0]) | (upper > edges[-1])
        if outside.any():
            raise InputError(
                f"its {axis}s run from {np.nanmin(lower):g} to {np.nanmax(upper):g}, but "
                f"`{axis}s` covers only {edges[0]:g} to {edges[-1]:g}."
            )
        first = np.where(absent, -1, np.searchsorted(edges, lower, side="right") - 1)
        count = np.where(absent, 1, np.searchsorted(edges, upper, side="left") - first)
        cut_open = np.isinf(upper) & (count > 1)
        if cut_open.any() and not weighted:
            raise InputError(
                f"its open age group starts at {lower[cut_open].min():g}, so the rates cannot "
                "change above that age. Give `ages` whose last group starts no later. For "
                "person-years or an account, a `composition` by age can divide the group."
            )
        within("rate cells", count.sum(), f"cut at every {axis}", f"Give wider `{axis}s`.")
        if (count == 1).all():
            return np.arange(len(lower)), first, np.ones(len(lower))
        row = np.repeat(np.arange(len(lower)), count)
        group = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(count) - count, count)
        share, split = np.ones(len(row)), count[row] > 1
        start, end, inside = lower[row[split]], upper[row[split]], group[split]
        end = np.where(np.isinf(end), edges[-2] + 1, end)  # an open group counts as one year
        overlap = np.minimum(end, edges[inside + 1]) - np.maximum(start, edges[inside])
        share[split] = overlap / (end - start)
        return row, group, share


def make_grid(rates: Rates, axes: Sequence[Axes]) -> Grid:
    """Take the breaks that were given, or else the union of the data's and the offsets'."""
    terms = rates.terms.values()
    labelled = dict.fromkeys(column for term in terms for column in term._labelled)
    numeric = dict.fromkeys(term.x for term in terms if term.x)
    for column in numeric:
        if column in labelled and column not in AXES:
            raise InputError(f'"{column}" is used both as a number (`x`) and as labels.')
    offsets = [term.table for term in terms if isinstance(term, Offset)]
    breaks = {
        axis: _data_breaks(axis, axes, offsets) if stated is None else np.round(stated, ROUNDING)
        for axis, stated in (("age", rates.ages), ("time", rates.times))
        if axis in labelled or axis in numeric
        if stated is not None or any(axis in entry.breaks for entry in axes)
    }
    return Grid(
        breaks,
        tuple(column for column in labelled if column not in breaks),
        tuple(column for column in numeric if column not in breaks),
        rates.unit,
    )


def _data_breaks(axis: str, axes: Sequence[Axes], offsets: Sequence[Table]) -> np.ndarray:
    """Every entry's breaks on one axis, and those of the offsets that lie between them."""
    by_entry = [entry.breaks[axis] for entry in axes if axis in entry.breaks]
    edges = np.concatenate(by_entry)
    low, high = edges.min(), edges[np.isfinite(edges)].max()
    for table in (table for table in offsets if axis in table):
        extra = table.ages()[0] if axis == "age" else table.numbers("time")
        edges = np.append(edges, extra[(extra > low) & (extra < high)])
    if axis == "age":
        # An open group in one entry cannot be cut by the breaks of another.
        opens = [ages[np.isfinite(ages)].max() for ages in by_entry if np.isinf(ages).any()]
        edges = edges[(edges <= min(opens, default=np.inf)) | np.isinf(edges)]
    edges = np.unique(np.round(edges, ROUNDING))
    within("breaks on an axis", len(edges), f"The data's {axis}s", f"Give `{axis}s`.")
    if axis == "age":
        edges[-1] = max(edges[-1], *(round(entry.oldest, ROUNDING) for entry in axes))
    return edges
