"""Rates under their labels, whatever they came from, and one group's rates over time and age."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import permutations
from typing import TypeAlias, get_args, get_origin

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._utils.spec import text
from bayesdemog.ctmc import pool
from bayesdemog.ctmc.hidden import HiddenChain
from bayesdemog.demography.hidden_cohort import MemoryDraws
from bayesdemog.errors import InputError, suggest, warn
from bayesdemog.kind import Prevalence, Series
from bayesdemog.posterior.quantities.quantity import (
    Quantity,
    age_bounds,
    column,
    crossed,
    side_by_side,
)
from bayesdemog.posterior.quantities.values import Values
from bayesdemog.states import Flow
from bayesdemog.tables.filters import matches, period_breaks
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.read import TableLike
from bayesdemog.tables.table import Table, as_text, describe_cell, first_rows, group_codes

BATCH = 2_000_000  # numbers in one array
READ = 10_000_000  # the most rates that a surface reads for all the draws at once
TABLE_TYPES = tuple(get_origin(kind) or kind for kind in get_args(TableLike))

# Conditions on columns, such as {"sex": "female", "age": {"from": 65}}.
Where: TypeAlias = Mapping[str, object] | None
# From some rows and a batch of each chain's draws to those rates, over (chain, draw, row).
Reader: TypeAlias = Callable[[np.ndarray, slice], np.ndarray]
Index: TypeAlias = tuple[dict[tuple[str, ...], np.ndarray], set[tuple[bool, ...]]]
# The labels of some results, and what works them out, over (chain, draw, row).
Part: TypeAlias = tuple[pd.DataFrame, Callable[[], np.ndarray]]


@dataclass(frozen=True, eq=False)
class Schedule:
    """A schedule of rates: a labelled row for each, whose draws are read a batch at a time.

    ``names`` are the living states. ``labels`` has a row for each rate, in which an empty label
    stands for every level, and ``flow`` has each rate's place in ``flows``. ``shape`` is (chains,
    draws), and ``sampled`` is false for known rates, which have one draw. ``complete`` says that a
    rate with no row is known to be zero.
    """

    names: tuple[str, ...]
    exits: tuple[str, ...]
    flows: tuple[Flow, ...]
    labels: pd.DataFrame
    flow: np.ndarray
    read: Reader
    shape: tuple[int, int] = (1, 1)
    sampled: bool = False
    complete: bool = False
    unit: str = "year"
    mothers: Mapping[str, object] | None = None  # None if the source does not say
    now: float | None = None  # when a fit's data end, if it has periods
    implied: Mapping[str, str] = field(default_factory=dict)  # labels that follow from an axis
    breaks: np.ndarray | None = None  # of the periods, if the source knows them
    unitless: Table | None = None  # the table that the rates are the rows of, if it has no unit
    independent: bool = False  # whether the draws are known to be
    approximate: bool = False  # whether they come from an approximation
    source: object = None  # the fit or forecast, if the rates are one's
    shown: bool = True  # whether long work shows its progress
    roles: tuple[str, ...] | None = None  # of the flows, if the source is a model
    children: Mapping[str, int] = field(default_factory=dict)  # see `posterior.children`
    forecast_from: float | None = None  # the date at which a forecast's periods begin
    # Which results have the fitted periods before that date: "all", "cohorts" or "none".
    past_in: str = "all"
    with_past: "Schedule | None" = None  # what they were cut from, for cohorts to pass through
    # For an account with pooled moves, what gives its population, in one or more parts.
    population: Callable[[], Sequence[Series]] | None = None
    pooled: bool = False  # whether people are followed through a pool: see `following`
    starts: tuple[str, ...] = ()  # the states that it holds apart, under the label "start"
    memory: MemoryDraws | None = None
    prevalence: Callable[[], Prevalence] | None = None  # as the source's own data show it
    _warned: set[str] = field(default_factory=set)

    def warn(self, message: str, topic: str | None = None) -> None:
        """Warn once, though every group may have the same cause."""
        if (topic or message) not in self._warned:
            self._warned.add(topic or message)
            warn(message)

    @cached_property
    def moves(self) -> np.ndarray:
        """The places in ``flows`` of the moves between states, exits included.

        A pool's flows come last, in place of its moves. :meth:`in_pairs` converts their rates.
        """
        for flow in self.flows:
            unpaired = flow.role == "out" and not self.pooled
            if unpaired or (flow.role in ("move", "exit") and flow.counted):
                raise InputError(
                    f'"{flow.component}" has no rate for each person from one state to another, '
                    "so nobody can be followed. Fit it by origin and destination, with exposure."
                )
        return np.concatenate(
            [
                np.flatnonzero([flow.in_generator for flow in self.flows]),
                np.flatnonzero([self.pooled and flow.role in ("out", "in") for flow in self.flows]),
            ]
        )

    @cached_property
    def pairs(self) -> list[Flow]:
        """The generator's moves and exits. A pool has a move between every two states."""
        flows, names = [self.flows[k] for k in self.moves], self.names * self.pooled
        between = [Flow("move", "moves", *pair) for pair in permutations(names, 2)]
        return [flow for flow in flows if flow.in_generator] + between

    @cached_property
    def chain(self) -> HiddenChain:
        """The hidden states and moves of a schedule that has memory."""
        assert self.memory is not None
        pairs = [(flow.origin, flow.destination) for flow in self.pairs]
        return self.memory.model.for_results().chain(self.names + self.exits, pairs)

    def pool_factors(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the rates of a pool's ``moves``, those of its exits, and its ``u`` and ``b``."""
        exits, sides = np.split(rates, [-3 * len(self.names)], axis=-1)
        out_rates, ins, outs = np.split(sides, 3, axis=-1)
        return exits, *pool.factors(out_rates, outs, ins)

    def in_pairs(self, rates: np.ndarray) -> np.ndarray:
        """From the rates of the ``moves`` on the last axis, those of the ``pairs``."""
        if not self.pooled:
            return rates
        exits, u, b = self.pool_factors(rates)
        origin, destination = (end[exits.shape[-1] :] for end in self.ends)
        return np.concatenate([exits, u[..., origin] * b[..., destination]], axis=-1)

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The place of each pair's origin and destination among the states, then the exits."""
        order, moves = pd.Index(self.names + self.exits), self.pairs
        origin = order.get_indexer([flow.origin for flow in moves])
        return origin, order.get_indexer([flow.destination for flow in moves])

    @cached_property
    def texts(self) -> dict[str, np.ndarray]:
        return {str(name): as_text(levels) for name, levels in self.labels.items()}

    @cached_property
    def age_spans(self) -> np.ndarray:
        """The exact ages that bound each rate's group, over (row, 2), or NaN for no group."""
        codes, levels = pd.factorize(self.texts.get("age", np.full(len(self.flow), "")))
        return np.array([age_bounds(level) for level in levels])[codes]

    @cached_property
    def period_starts(self) -> np.ndarray:
        """When each rate's period starts, or NaN for no period."""
        codes, levels = pd.factorize(self.texts.get("time", np.full(len(self.flow), "")))
        return np.array([float(level or "nan") for level in levels])[codes]

    @cached_property
    def periods(self) -> np.ndarray:
        """The breaks of time. Unless they are known, the last period is like the one before."""
        return period_breaks(self.texts.get("time", ())) if self.breaks is None else self.breaks

    @cached_property
    def averaged(self) -> list[str]:
        """Columns that only divide a Lexis square, whose rate is the mean of its parts."""
        dividing = ["triangle"]
        if "cohort" in self.labels and "age" in self.labels:
            keys = self.labels.drop(columns=["cohort", "triangle"], errors="ignore")
            cohorts = self.labels["cohort"].groupby(group_codes(keys)).nunique()
            dividing += ["cohort"] * ("time" in self.labels or bool(cohorts.max() == 1))
        return [name for name in dividing if name in self.labels]

    @cached_property
    def jump_off(self) -> float | None:
        """When a forecast's last fitted period starts, if the schedule has it."""
        fitted = self.period_starts < (
            -np.inf if self.forecast_from is None else self.forecast_from
        )
        return float(self.period_starts[fitted].max()) if fitted.any() else None

    def known_rates(self) -> np.ndarray:
        """The rate in each row, for a schedule that has only one draw."""
        return self.read(np.arange(len(self.flow)), slice(None))[0, 0]

    def keep(self, rows: np.ndarray) -> "Schedule":
        """The schedule of only these rows."""
        return replace(
            self,
            labels=self.labels.iloc[rows].reset_index(drop=True),
            flow=self.flow[rows],
            read=lambda kept, batch: self.read(rows[kept], batch),
            breaks=self.periods,
            unitless=self.unitless and replace(self.unitless, frame=self.unitless.frame.iloc[rows]),
        )

    def ahead(self) -> "Schedule":
        """A forecast's schedule without its fitted periods."""
        future = np.flatnonzero(self.period_starts >= self.forecast_from)
        if len(future) == len(self.flow):
            return self
        if not len(future):
            raise InputError(
                f"`where` leaves no rates: the forecast starts in {text(self.forecast_from)}. "
                "For earlier periods, use the fit."
            )
        return replace(self.keep(future), with_past=self if self.past_in == "cohorts" else None)

    def matching(self, where: Where) -> tuple[np.ndarray, np.ndarray]:
        """Which rates meet the conditions, and which would if an empty label met any."""
        if not isinstance(where, Mapping | None):
            raise InputError(f"where must map column names to values, not be {where!r}.")
        kept, labelled = np.ones((2, len(self.flow)), dtype=bool)
        for name, condition in (where or {}).items():
            if name not in self.labels:
                known = suggest(name, self.labels.columns)
                raise InputError(f'where: the rates do not vary by "{name}". {known}')
            has_label = self.texts[name] != ""
            labels, breaks = self.texts[name][has_label], self.periods if name == "time" else ()
            kept[has_label] &= matches(name, labels, condition, strict=True, breaks=breaks)
            labelled &= has_label
        return kept & labelled, kept

    def rows_of(self, flows: np.ndarray, group: Mapping[str, object]) -> np.ndarray:
        """The positions of the rates that are these flows', and apply to a group."""
        names = tuple(sorted(set(group) & set(self.texts)))
        if names not in self._indexes:
            self._indexes[names] = self._index(names)
        index, blanks = self._indexes[names]
        labels = [text(group[name]) for name in names]
        keys = {
            tuple(label * kept for label, kept in zip(labels, filled, strict=True))
            for filled in blanks
        }
        rows = np.sort(np.concatenate([[], *(index.get(key, []) for key in keys)])).astype(int)
        return rows[np.isin(self.flow[rows], flows)]

    @cached_property
    def _indexes(self) -> dict[tuple[str, ...], Index]:
        return {}

    def _index(self, names: tuple[str, ...]) -> Index:
        """The rows that have each set of labels in some columns, and which columns rows fill."""
        frame = pd.DataFrame(
            {name: self.texts[name] for name in names}, range(len(self.flow)), dtype=object
        )
        codes = group_codes(frame)
        keys = list(map(tuple, frame.to_numpy()[first_rows(codes)]))
        rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
        return dict(zip(keys, rows, strict=False)), {tuple(map(bool, key)) for key in keys}

    def groups(self, flows: np.ndarray, period: bool) -> pd.DataFrame:
        """The combinations of labels for which these flows have rates, with ``time`` if asked."""
        if self.starts:
            together = replace(self, starts=(), labels=self.labels.drop(columns="start"))
            return crossed(together.groups(flows, period), column("start", self.starts))
        skipped = ["age", *self.averaged, *([] if period else ["time"])]
        skipped += [name for name, axis in self.implied.items() if axis in skipped]
        rows = np.isin(self.flow, flows)
        frame = self.labels[rows].drop(columns=skipped, errors="ignore")
        has_label = pd.DataFrame({name: self.texts[name][rows] != "" for name in frame})
        if not has_label.any(axis=None):
            return pd.DataFrame(index=[0])
        # Rates that vary by the same columns list their combinations, and those lists are joined.
        combinations = [
            frame.iloc[alike.index, alike.iloc[0].to_numpy()].drop_duplicates()
            for _, alike in has_label.groupby(group_codes(has_label))
            if alike.iloc[0].any()
        ]
        joined = reduce(_join, combinations)
        return joined[[name for name in frame if name in joined]].reset_index(drop=True)

    def gather(self, width: int, compute: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Run ``compute`` on batches of the draws, and join its results over (chain, draw, cell).

        It is given a slice of each chain's draws, and returns an array over (draw, ...) with the
        chains end to end. ``width`` is how many numbers its largest array holds for each draw.
        """
        chains, draws = self.shape
        step = max(1, BATCH // (chains * max(width, 1)))
        with np.errstate(all="ignore"):
            batches = [compute(slice(start, start + step)) for start in range(0, draws, step)]
        parts = [batch.reshape(chains, -1, batch[0].size) for batch in batches]
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def quantity(
        self, name: str, unit: str, labels: pd.DataFrame, values: Values, dated: bool = False
    ) -> Quantity:
        """Labelled values. Their ``time`` is a period's start, or with ``dated`` a date."""
        breaks = {} if dated else {"time": self.periods}
        about = self.sampled, breaks, self.independent, self.approximate
        return Quantity(name, unit, labels, values, *about)._made_from(self.source)

    def joined(self, groups: pd.DataFrame, parts: Sequence[Part]) -> tuple[pd.DataFrame, Values]:
        """The labels and values of some parts, each of which belongs to a row of ``groups``."""
        frames = {id(frame): frame for frame, _ in parts}
        starts = dict(zip(frames, np.cumsum([0, *map(len, frames.values())]), strict=False))
        sizes = [len(frame) for frame, _ in parts]
        rows = np.concatenate([starts[id(frame)] + np.arange(len(frame)) for frame, _ in parts])
        labels = side_by_side(
            groups.iloc[np.repeat(np.arange(len(parts)), sizes)],
            pd.concat(frames.values(), ignore_index=True).iloc[rows],
        )
        effort = len(self.flow) / len(parts)
        return labels, Values.joined(self.shape, sizes, lambda k: parts[k][1](), effort, self.shown)


def joined_reader(
    readers: Sequence[Reader], sizes: Sequence[int], shape: tuple[int, int]
) -> Reader:
    """The reader of rows that come in parts of these sizes, each with its own reader."""
    starts = np.cumsum([0, *sizes])

    def read(rows: np.ndarray, batch: slice) -> np.ndarray:
        holder = np.searchsorted(starts, rows, side="right") - 1
        order = np.argsort(holder, kind="stable")
        holders, firsts = np.unique(holder[order], return_index=True)
        if len(holders) == 1:
            return readers[holders[0]](rows - starts[holders[0]], batch)
        rates = np.empty((shape[0], len(range(shape[1])[batch]), len(rows)))
        for k, places in zip(holders, np.split(order, firsts[1:]), strict=False):
            rates[..., places] = readers[k](rows[places] - starts[k], batch)
        return rates

    return read


def stored_reader(series: Series) -> Reader:
    """The reader of draws that are stored."""
    return lambda rows, batch: series.values[:, batch, rows].astype(float)


def _join(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    shared = left.columns.intersection(right.columns)
    return left.merge(right, how="inner" if len(shared) else "cross")


class Surface:
    """One group's rates for some flows on a Lexis surface, whose ``shape`` is (time, age, flow).

    ``ages`` are the breaks of the age groups, and ``times`` the starts of the periods. Rates that
    do not vary by age have the one group from zero, and for those that do not vary by time
    ``times`` is empty. A sparse matrix spreads the schedule's rows on the cells, unless each
    cell has just its own.
    """

    def __init__(self, schedule: Schedule, flows: np.ndarray, group: Mapping[str, object]) -> None:
        self.schedule, self.flows, self.group = schedule, flows, group
        self._rows = schedule.rows_of(flows, group)
        if not len(self._rows):
            raise InputError(f"There are no rates{self.within}.")

        spans = schedule.age_spans[self._rows]
        lower, upper = spans.T
        self.aged = not np.isnan(spans).all()
        self.ages = np.unique(spans[~np.isnan(spans)]) if self.aged else np.array([0.0, np.inf])
        starts = schedule.period_starts[self._rows]
        self.times = np.unique(starts[~np.isnan(starts)])
        self.shape = max(len(self.times), 1), len(self.ages) - 1, len(flows)

        # Each row covers a block of the cells. An empty label is NaN here, and covers its axis.
        first_age = np.where(np.isnan(lower), 0, np.searchsorted(self.ages, lower))
        ages = np.searchsorted(self.ages, upper).clip(max=self.shape[1]) - first_age
        first_period = np.where(np.isnan(starts), 0, np.searchsorted(self.times, starts))
        sizes = np.where(np.isnan(starts), self.shape[0], 1) * ages
        row = np.repeat(np.arange(len(sizes)), sizes)
        period, age = np.divmod(np.arange(len(row)) - (sizes.cumsum() - sizes)[row], ages[row])
        period, age = period + first_period[row], age + first_age[row]
        flow = np.argsort(flows)[np.searchsorted(np.sort(flows), schedule.flow[self._rows[row]])]
        cell = np.ravel_multi_index((period, age, flow), self.shape)
        count = np.bincount(cell, minlength=int(np.prod(self.shape)))
        # People who come from outside are shared between the parts of their age group.
        with np.errstate(invalid="ignore"):
            share = np.diff(self.ages)[age] / (upper - lower)[row]
        share = np.where(
            np.isinf(upper[row]), self.ages[age] == lower[row], np.nan_to_num(share, nan=1)
        )
        counted = np.array([schedule.flows[k].counted for k in flows])[flow]
        weight = np.where(counted, share, 1) / count[cell]
        self._spread = None
        if len(self._rows) == len(count) and (count == 1).all() and (weight == 1).all():
            self._rows = self._rows[row[np.argsort(cell)]]
        else:
            self._spread = sparse.csr_array((weight, (cell, row)), (len(count), len(self._rows)))
        self.width = max(len(self._rows), len(count))
        self._check(count)

    @property
    def within(self) -> str:
        """A phrase that names the group."""
        return f" for {describe_cell(pd.Series(self.group))}" if self.group else ""

    def _name(self, cell: int) -> str:
        """A cell's flow, age, period and group, in words."""
        period, age, flow = np.unravel_index(cell, self.shape)
        name = f'"{self.schedule.flows[self.flows[flow]].label}"'
        name += f" at age {age_label(*self.ages[age : age + 2])}" * self.aged
        return (
            name + (f" in {text(self.times[period])}" if len(self.times) > 1 else "") + self.within
        )

    def _check(self, count: np.ndarray) -> None:
        """Refuse, or warn of, the cells that no row or several give. ``count`` is their rows."""
        schedule = self.schedule
        if count.max() > 1 and not schedule.averaged:
            raise InputError(f"Two rows give the rate of {self._name(int(count.argmax()))}.")
        if schedule.complete:
            return
        role = np.resize([schedule.flows[k].role for k in self.flows], len(count))
        if (gap := (count == 0) & (role == "exit")).any():
            raise InputError(f"No row gives the rate of {self._name(int(gap.argmax()))}.")
        if (gap := (count == 0) & (role == "move")).any():
            name = self._name(int(gap.argmax()))
            schedule.warn(f"Moves with no row, such as {name}, are taken as zero.", "no row")
        if (gap := ~np.isfinite(self.values(slice(0, 1))[0].ravel())).any():
            schedule.warn(
                f"The rate of {self._name(int(gap.argmax()))} has no estimate. Results that need "
                "such a rate are empty: fill it in, in a table of rates, or use a fit.",
                "no estimate",
            )

    def values(self, batch: slice) -> np.ndarray:
        """The rates over (draw, time, age, flow)."""
        return self._spread_out(self.schedule.read(self._rows, batch))

    def _spread_out(self, rates: np.ndarray) -> np.ndarray:
        """Each cell's draws stay together in memory, so that a step in age takes one pass."""
        by_row = rates.transpose(2, 0, 1).reshape(len(self._rows), -1)
        by_cell = by_row if self._spread is None else self._spread @ by_row
        return np.moveaxis(by_cell.reshape(*self.shape, -1), -1, 0)

    def each_draw(self, compute: Callable[[np.ndarray], np.ndarray], width: int = 0) -> np.ndarray:
        """A function of :meth:`values`, over (chain, draw, cell). See ``Schedule.gather``."""
        return self.each_batch(lambda rates, _: compute(rates), width)

    def each_batch(
        self, compute: Callable[[np.ndarray, slice], np.ndarray], width: int
    ) -> np.ndarray:
        """The same for a function that is also told which draws those are."""
        schedule, width = self.schedule, max(width, self.width)
        if len(self._rows) * schedule.shape[0] * schedule.shape[1] > READ:
            return schedule.gather(width, lambda batch: compute(self.values(batch), batch))
        rates = schedule.read(self._rows, slice(None))
        return schedule.gather(
            width, lambda batch: compute(self._spread_out(rates[:, batch]), batch)
        )

    def age_index(self, ages: np.ndarray) -> np.ndarray:
        """The group of each exact age. Beyond the last one, its rates hold."""
        return (np.searchsorted(self.ages, ages, side="right") - 1).clip(0, self.shape[1] - 1)

    def time_index(self, times: np.ndarray) -> np.ndarray:
        """The period of each date. Before the first and after the last, their rates hold."""
        return (np.searchsorted(self.times, times, side="right") - 1).clip(0)

    @property
    def last_time(self) -> float:
        """When the last period ends."""
        periods = self.schedule.periods
        return periods[periods > self.times[-1]][0] if len(self.times) > 1 else np.inf
