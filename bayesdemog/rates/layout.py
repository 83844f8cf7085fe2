"""Where a term's effects sit: their dimensions and labels, and which effect each cell uses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._utils.limits import within
from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError
from bayesdemog.rates.grid import AXES, Grid
from bayesdemog.rates.terms import AR, Attraction, Home, MoveSlope, Term
from bayesdemog.states import Flow
from bayesdemog.tables.filters import matches
from bayesdemog.tables.labels import leading_number

EVEN = 0.1  # steps that differ by less than this share are even, as months are
LEVEL, PATTERN, INDEX = "level", "pattern", "index"  # the roles of factors


@dataclass(frozen=True, eq=False)
class Layout:
    """A term's effects, as an array over its copies (``per``), then ``by``, ``smooth``, ``along``.

    A fit that is saved without its data stores the fields from ``copy`` to ``exits``, by name.
    """

    name: str
    term: Term
    grid: Grid
    copy: np.ndarray  # for each flow, its copy, or -1
    copies: list[str]  # their names
    levels: dict[str, np.ndarray]  # the labels of each further dimension
    logged: bool  # False for net flows, whose terms are in people
    centre: float = 0.0  # the covariate's mean
    spread: float = 1.0  # and its sd
    whole: bool = False  # its `where` only cuts its ages to the mothers', and so spares no cell
    exits: bool = False  # whether all its flows are exits
    flows: tuple[Flow, ...] = ()  # of the model

    @property
    def role(self) -> str:
        """Which factor of a term it is, if it is one."""
        return ""

    @property
    def conditions(self) -> dict[str, object]:
        """Those of its ``where``, unless they spare no cell."""
        return {} if self.whole else dict(self.term.where or {})

    def reaches(self, other: "Layout", but: str | None = None) -> bool:
        """Whether another term has each of its conditions too, ``but`` for that on one column."""
        theirs = other.term.where or {}
        return all(k == but or theirs.get(k) == rule for k, rule in self.conditions.items())

    @cached_property
    def coords(self) -> dict[str, np.ndarray]:
        """The dimensions of the term's variable in a posterior, with their labels."""
        dimensions = {self.term.per: np.array(self.copies, dtype=object), **self.levels}
        term = self.name.removesuffix(variable("", self.role))
        return {variable(term, dim): labels.astype(str) for dim, labels in dimensions.items()}

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.copies), *map(len, self.levels.values()))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def flat_shape(self) -> tuple[int, int, int]:
        """The shape as (copies, by, along), with all of ``by`` and any ``smooth`` on one axis."""
        along = self.shape[-1] if self.term.along else 1
        return len(self.copies), self.size // len(self.copies) // along, along

    @property
    def axes(self) -> tuple[int, ...]:
        """The shape, with a last axis of length one if the term runs along nothing."""
        return self.shape if self.term.along else (*self.shape, 1)

    @cached_property
    def indicator(self) -> sparse.csr_array:
        """A matrix over (flow, copy), with a one where the flow uses the copy."""
        flows, shape = np.flatnonzero(self.copy >= 0), (len(self.copy), len(self.copies))
        return sparse.csr_array((np.ones(len(flows)), (flows, self.copy[flows])), shape)

    def positions(self, column: str | None = None) -> np.ndarray:
        """Where each level of ``along``, or of another ordered column, lies on its axis."""
        if (column := column or self.term._dims[-1]) in AXES:
            return self.grid.positions(column, self.levels[column])
        return np.array([leading_number(label) for label in self.levels[column]])

    def covariate(self, frame: pd.DataFrame, flow: np.ndarray) -> np.ndarray:
        """Each cell's value of a slope's covariate. An age or a time is its group's middle."""
        if isinstance(self.term, MoveSlope):
            return self.term._values(self.flows, flow, frame)
        if (column := self.term.x) in AXES:
            return self.grid.positions(column, frame[column])
        return frame[column].to_numpy(dtype=float)

    def locate(self, frame: pd.DataFrame, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's place in the flattened effects, and its multiplier (zero if not used)."""
        index, factor = np.zeros(len(flow), dtype=int), np.zeros(len(flow))
        used = applies(self.term, self.copy, frame, flow)
        if used.any():
            rows = frame if used.all() else frame[used]
            codes = [_positions(labels, rows[dim]) for dim, labels in self.levels.items()]
            index[used] = np.ravel_multi_index([self.copy[flow[used]], *codes], self.shape)
            factor[used] = (
                self.covariate(rows, flow[used]) - self.centre if self.term._slope else 1.0
            )
            if profile := self.term.profile:
                ages = self.grid.positions("age", rows["age"])
                factor[used] = np.interp(ages, list(map(float, profile)), list(profile.values()))
        return index, factor

    def matrix(self, frame: pd.DataFrame, flow: np.ndarray) -> sparse.csr_array:
        """The result of :meth:`locate` as a sparse matrix over (cell, flattened effect)."""
        index, factor = self.locate(frame, flow)
        cells = np.flatnonzero(factor)
        return sparse.csr_array((factor[cells], (cells, index[cells])), (len(flow), self.size))


@dataclass(frozen=True, eq=False)
class FactorLayout(Layout):
    """That of one factor of a ``bilinear`` term, whose dimensions it shares."""

    role: str = ""


def _positions(levels: np.ndarray, column: pd.Series) -> np.ndarray:
    """Each label's place among the levels, or -1. Each distinct label is looked up once."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return pd.Index(levels).get_indexer(distinct)[codes]


def applies(term: Term, copy: np.ndarray, frame: pd.DataFrame, flow: np.ndarray) -> np.ndarray:
    """A mask of the cells that a term acts on, by its ``on`` and its ``where``."""
    used = copy[flow] >= 0
    for column, condition in (term.where or {}).items():
        if used.any():
            used[used] = matches(column, frame[column].to_numpy()[used], condition, quiet=True)
    return used


def attracting(flow: Flow) -> tuple[str, str]:
    """The living states at a flow's two ends. Outside them is an empty name."""
    return flow.origin, "" if flow.role == "exit" else flow.destination


def make_layout(
    name: str,
    term: Term,
    flows: tuple[Flow, ...],
    grid: Grid,
    frame: pd.DataFrame,
    flow: np.ndarray,
) -> Layout:
    """Lay a term out over the cells that the data ask for."""
    chosen = term._select(flows)
    keys = [term._copy_of(flows[k]) for k in chosen]
    copy = np.full(len(flows), -1)
    copy[chosen], copies = pd.factorize(np.array(keys, dtype=object))
    if isinstance(term, Attraction):
        # Copies that no flow uses report each state's own attraction.
        ends = {name for k in chosen for name in attracting(flows[k])}
        every = dict.fromkeys(attracting(flow)[side] for side in (0, 1) for flow in flows)
        copies = [*copies, *(name for name in every if name and name in ends)]

    reached = frame[copy[flow] >= 0]
    if reached.empty and term._columns:
        raise InputError("no data entry has the flows that it is on.")
    for column, condition in (term.where or {}).items():
        # This only checks the condition: it raises for a slip, and warns of a group that is cut.
        breaks = grid.breaks.get(column, ())
        matches(column, reached[column].to_numpy(), condition, strict=True, breaks=breaks)
    rows = frame[applies(term, copy, frame, flow)]
    if term.where and rows.empty:
        raise InputError("`where` leaves it no cells.")

    levels = {}
    for dim in term._dims:
        labels = grid.labels(dim) if dim in AXES else np.asarray(rows[dim].unique(), dtype=object)
        if dim in AXES and dim in (term.where or {}):
            labels = labels[matches(dim, labels, (term.where or {})[dim], quiet=True)]
        levels[dim] = _in_order(dim, labels) if dim not in (*term.by, *AXES) else labels

    roles, trimmed = {flows[k].role for k in chosen}, [*(term.where or ())] == ["age"]
    whole = "age" in levels and roles == {"birth"} and trimmed and len(rows) == len(reached)
    layout = Layout(
        name,
        term,
        grid,
        copy,
        list(copies),
        levels,
        "net" not in roles,
        whole=whole,
        exits=roles == {"exit"},
        flows=flows,
    )
    size = np.prod(layout.shape, dtype=float)
    within("rate cells", size, "its effects", "Divide it by fewer columns, or use wider groups.")
    if isinstance(term, Home):
        term._require_homes([flows[k] for k in chosen], rows)
    if term._slope and np.ptp(layout.covariate(rows, flow[applies(term, copy, frame, flow)])) == 0:
        raise InputError(f'"{term._slope}" is the same everywhere, so it can have no slope.')
    for column in filter(None, (term.along, term.smooth)):
        if len(levels[column]) < 2:
            raise InputError(f"the data have only one {column}, so nothing can vary along it.")
    if isinstance(term, AR):
        _require_even_steps(layout, term.along)
    return layout


def _require_even_steps(layout: Layout, column: str) -> None:
    gaps, labels = np.diff(layout.positions()), layout.levels[column]
    if len(gaps) < 2:
        raise InputError(
            f"an AR term needs three or more of {column}. Use a Walk or a Pooled term."
        )
    if (uneven := np.abs(gaps / np.median(gaps) - 1) > EVEN).any():
        first, second = labels[uneven.argmax() :][:2]
        raise InputError(
            f'an AR term needs even steps, but that from {column} "{first}" to "{second}" differs '
            "from the rest. A Walk with `damping` returns to its mean too, and takes any steps."
        )


def _in_order(column: str, labels: np.ndarray) -> np.ndarray:
    """Labels sorted by the numbers that they start with, which must differ."""
    starts = np.array([leading_number(label) for label in labels], dtype=float)
    if np.isnan(starts).any():
        label = labels[np.argmax(np.isnan(starts))]
        raise InputError(f'{column} "{label}" does not start with a number, so it has no order.')
    if len(np.unique(starts)) < len(starts):
        raise InputError(f"two {column} labels start with the same number, so they have no order.")
    return labels[np.argsort(starts)]
