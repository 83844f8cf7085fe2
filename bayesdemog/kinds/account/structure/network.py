"""The account as a flow network.

In the Lexis diagram of age against time, a cohort's line cuts the square of each age group and
period into two triangles: the upper one before the period's birthday, and the lower one after it.
Each triangle is a node, for each state and classification, and each count is an edge:

    N[a, t] → upper (a, t) → A[a + 1, t] → lower (a + 1, t) → N[a + 1, t + 1] → …

N is the population at a date, and A the accession: those who reach an exact age in a period. These
are the stocks. The components (births, exits, arrivals, moves, net flows) are the other edges.

The accounting identities say that what enters a node leaves it. That holds for every node but 0,
the outside world, from which the opening population, births and arrivals come, and to which exits
and the closing population go. Two more kinds of node complete the network. A junction adds the
open age group's survivors to its newcomers at the end of a period. A hub makes pooled or net moves
sum to zero over the states.

An account is then one integer vector x over the edges, with ``balance @ x == 0``.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._utils.spec import text, variable
from bayesdemog.errors import InputError, choice, suggest
from bayesdemog.kinds.account.structure.shape import Shape
from bayesdemog.states import MOTHER, flows_of
from bayesdemog.tables.filters import matches
from bayesdemog.tables.labels import parse_age

TRIANGLES = np.array(["lower", "upper"], dtype=object)
LOWER, UPPER = 0, 1
# Those who reach an exact age; and the open group's survivors and newcomers at a period's end.
INNER = ("accession", "open_stayers", "open_entrants")


@dataclass(frozen=True, eq=False)
class CountSeries:
    """One labelled array of edges. Its first axis is ``state``, or ``move`` for pairs of them."""

    name: str
    role: str  # "stock", or the role of its flows
    axes: dict[str, np.ndarray]
    first: int  # its edges are numbered from here, in C order
    flows: np.ndarray  # for each level of the first axis
    sides: dict[str, np.ndarray]  # the labels of each level's state, or origin and destination

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @cached_property
    def edges(self) -> np.ndarray:
        return self.first + np.arange(math.prod(self.shape))

    @cached_property
    def codes(self) -> dict[str, np.ndarray]:
        """Each edge's position on each axis."""
        places = np.indices(self.shape, dtype=np.int32).reshape(len(self.shape), -1)
        return dict(zip(self.axes, places, strict=True))

    @property
    def lead(self) -> np.ndarray:
        """Each edge's position on the first axis."""
        return next(iter(self.codes.values()))

    def frame(self, rows: np.ndarray | slice = slice(None)) -> pd.DataFrame:
        """The labels of each edge, or of those at some positions."""
        columns = {side: labels[self.lead[rows]] for side, labels in self.sides.items()}
        columns |= {k: levels[self.codes[k][rows]] for k, levels in list(self.axes.items())[1:]}
        return pd.DataFrame(columns, dtype=object, copy=False)

    def coords(self, entry: str, without: str = "") -> dict[str, np.ndarray]:
        """Its dimensions in a posterior. No two series share one, since their labels differ."""
        return {
            variable(entry, self.name, axis): levels.astype(str)
            for axis, levels in self.axes.items()
            if axis != without
        }


class Network:
    """The nodes and edges of an account.

    Attributes
    ----------
    nodes
        The triangles' node numbers, over (state, classifications…, age, triangle, period). An
        account without age has one age and one triangle. Junctions and hubs have higher numbers.
    series
        The stocks and components by name, which together hold all ``size`` edges.
    tail, head
        For each edge, the node that it leaves and the node that it enters.
    home
        For each edge, the triangle in which its events happen, or 0 for a stock.
    opening, signed, structural_zeros
        Whether each edge is in the first population, may be negative, and must be zero.
    """

    def __init__(self, shape: Shape) -> None:
        self.shape, self.flows = shape, flows_of(shape.states)
        self.series: dict[str, CountSeries] = {}
        self._ends: list[list[np.ndarray]] = []
        self.size, self.node_count = 0, 1
        people = tuple(map(len, shape.people.values()))
        self.nodes = self._new_nodes(
            *people, shape.ages or 1, 2 if shape.ages else 1, shape.periods
        )
        self._times = np.array([text(date) for date in shape.dates], dtype=object)
        self._add_stocks()
        self._add_components()

        self.tail, self.head, self.home = (
            np.concatenate(column) for column in zip(*self._ends, strict=True)
        )
        self._ends.clear()
        self.opening = (self.tail == 0) & (self.home == 0)
        self.signed = np.concatenate(
            [np.full(len(s.edges), s.role == "net") for s in self.series.values()]
        )
        self.structural_zeros = self._structural_zeros()

    def _new_nodes(self, *sizes: int) -> np.ndarray:
        first, self.node_count = self.node_count, self.node_count + math.prod(sizes)
        return np.arange(first, self.node_count).reshape(sizes)

    def _add(
        self,
        name: str,
        axes: Mapping[str, np.ndarray],
        ends: tuple[np.ndarray | int, ...],
        flows: list[int] | None = None,
    ) -> None:
        """Number a new series' edges. ``ends`` broadcast to their (tail, head, home)."""
        names, members = self.shape.people["state"], [self.flows[k] for k in flows or []]
        role, lead, sides = (
            members[0].role if members else "stock",
            {"state": names},
            {"state": names},
        )
        if role == "move":
            lead = {"move": np.array([flow.label for flow in members], dtype=object)}
            sides = {
                side: np.array([getattr(flow, side) for flow in members], dtype=object)
                for side in ("origin", "destination")
            }
        elif members:
            lead = sides = {"state": np.array([f.origin or f.destination for f in members], object)}
        if name in self.series:
            raise InputError(f'"{name}" is reserved. Give this flow another name.')
        if not self.shape.ages:
            axes = {key: levels for key, levels in axes.items() if key not in ("age", "triangle")}
        every = {**lead, **self.shape.classes, **axes}
        self.series[name] = CountSeries(name, role, every, self.size, np.array(flows or []), sides)
        self._ends.append([array.ravel() for array in np.broadcast_arrays(*ends)])
        self.size += len(self.series[name].edges)

    def _add_stocks(self) -> None:
        nodes, ages, times = self.nodes, self.shape.age_labels, self._times
        closing = nodes[..., LOWER, :].copy()
        if self.shape.ages:
            closing[..., -1, :] = junction = self._new_nodes(*closing[..., -1, :].shape)
        pad = [(0, 0)] * (closing.ndim - 1)
        ends = np.pad(closing, [*pad, (1, 0)]), np.pad(nodes[..., -1, :], [*pad, (0, 1)]), 0
        self._add("population", {"age": ages, "time": times}, ends)
        if self.shape.ages:
            ends = nodes[..., :-1, UPPER, :], nodes[..., 1:, LOWER, :], 0
            self._add(INNER[0], {"age": ages[1:], "time": times[:-1]}, ends)
            self._add(INNER[1], {"time": times[:-1]}, (nodes[..., -1, UPPER, :], junction, 0))
            self._add(INNER[2], {"time": times[:-1]}, (nodes[..., -1, LOWER, :], junction, 0))

    def _add_components(self) -> None:
        shape, nodes = self.shape, self.nodes
        axes = {"age": shape.age_labels, "triangle": TRIANGLES, "time": self._times[:-1]}
        # Pooled and net moves pass through a hub, so that they sum to zero over the states.
        hub = self._new_nodes(*nodes.shape[1:]) if shape.states.format in ("pool", "net") else 0
        place = {name: k for k, name in enumerate(shape.states.names)}
        for name in dict.fromkeys(flow.component for flow in self.flows):
            flows = [k for k, flow in enumerate(self.flows) if flow.component == name]
            members = [self.flows[k] for k in flows]
            beyond = hub if name in ("moves", "moves_in", "moves_out") else 0
            home = nodes[[place[flow.origin or flow.destination] for flow in members]]
            if members[0].role == "birth":
                self._add_births(axes, flows)
            elif members[0].role == "move":
                self._add(
                    name, axes, (home, nodes[[place[f.destination] for f in members]], home), flows
                )
            else:
                ends = (home, beyond) if members[0].origin else (beyond, home)
                self._add(name, axes, (*ends, home), flows)

    def _add_births(self, axes: dict[str, np.ndarray], flows: list[int]) -> None:
        """Births enter the youngest lower triangle from outside, since their mothers stay."""
        shape = self.shape
        mothers = {
            MOTHER + name: levels[shape.mothers(name)]
            for name, levels in shape.people.items()
            if name in shape.births_by
        }
        if "age" in shape.births_by:
            mothers |= {"age": axes["age"][shape.mother_ages], "triangle": TRIANGLES}
        infants = self.nodes[..., 0, LOWER, :]
        head = infants.reshape(*infants.shape[:-1], *[1] * len(mothers), -1)
        tail = np.zeros((*map(len, mothers.values()), 1), dtype=int)
        self._add("births", {**mothers, "time": axes["time"]}, (tail, head, head), flows)

    @property
    def components(self) -> list[CountSeries]:
        return [series for series in self.series.values() if series.role != "stock"]

    def grid(self, name: str, *shape: int) -> np.ndarray:
        """A stock's edges, over (state and classifications together, …)."""
        return self.series[name].edges.reshape(self.groups, *shape)

    @property
    def groups(self) -> int:
        """The number of combinations of a state and the classifications."""
        return math.prod(self.nodes.shape[:-3])

    @cached_property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges at each triangle's start and end, over (group, age, triangle, period).

        Births enter the first lower triangle, whose start is therefore -1.
        """
        ages, periods = self.shape.ages, self.shape.periods
        stock = self.grid("population", ages or 1, periods + 1)
        if not ages:
            return stock[:, :, None, :-1], stock[:, :, None, 1:]
        reached = self.grid(INNER[0], ages - 1, periods)
        stayers, entrants = (self.grid(name, 1, periods) for name in INNER[1:])
        starts = [np.pad(reached, [(0, 0), (1, 0), (0, 0)], constant_values=-1), stock[..., :-1]]
        ends = [np.hstack([stock[:, :-1, 1:], entrants]), np.hstack([reached, stayers])]
        return np.stack(starts, axis=2), np.stack(ends, axis=2)

    def blend(
        self, lower: tuple[float, float], upper: tuple[float, float], whole: tuple[float, float]
    ) -> sparse.csr_array:
        """For each triangle, a weighted sum of the counts at its (start, end), as a matrix.

        ``whole`` is for those who pass the whole period in one node: the open group's survivors,
        and everyone in an account without age.
        """
        starts, ends = self.sides
        weights = np.empty((*starts.shape, 2))
        weights[:, :, LOWER], weights[:, :, -1], weights[:, -1, -1] = lower, upper, whole
        edges = np.stack([starts, ends], axis=-1)
        rows, real = np.arange(edges.size).reshape(edges.shape) // 2, edges >= 0
        entries = [(weights[real], rows[real], edges[real])]
        if self.shape.ages and "births" in self.series:
            born = self.series["births"].edges
            entries.append((np.full(len(born), lower[0]), self.head[born] - 1, born))
        data, *places = (np.concatenate(column) for column in zip(*entries, strict=True))
        coords = tuple(place.astype(np.int32) for place in places)
        return pruned(sparse.csr_array((data, coords), shape=(self.nodes.size, self.size)))

    @cached_property
    def exposure(self) -> sparse.csr_array:
        """The (triangle, edge) matrix of person-years, in sixths of a period, so they are whole.

        With N the count at a triangle's date and A that at its exact age, they are h·(2N + A)/6 in
        a period of length h. The paper's rule is h·N/2. Without age, both rules give h times the
        mean of the counts at the period's two dates.
        """
        if not (self.shape.paper_exposure and self.shape.ages):
            return self.blend((1, 2), (2, 1), (3, 3))
        stock = self.grid("population", self.shape.ages, self.shape.periods + 1)
        return 3 * selection(np.stack([stock[..., 1:], stock[..., :-1]], axis=2).ravel(), self.size)

    def alive_at(self, fraction: float) -> sparse.csr_array:
        """The people in each triangle part-way through its period, if density is linear in it."""
        f, g = fraction, 1 - fraction
        return self.blend((f * g, f * f), (g * g, f * g), (g, f))

    @cached_property
    def balance(self) -> sparse.csr_array:
        """The identities: the (node, edge) incidence matrix, without node 0."""
        into, out = (selection(ends, self.node_count).T for ends in (self.head, self.tail))
        return sparse.csr_array(into - out)[1:]

    @cached_property
    def onward(self) -> np.ndarray:
        """For each node, the edge by which its survivors go on, or -1."""
        onward = np.full(self.node_count, -1)
        stocks = np.flatnonzero((self.home == 0) & (self.tail > 0))
        onward[self.tail[stocks]] = stocks
        return onward

    def triangles(self) -> CountSeries:
        """The triangles, labelled as if they were the edges of a component."""
        axes = {"age": self.shape.age_labels, "triangle": TRIANGLES} if self.shape.ages else {}
        axes = {**self.shape.people, **axes, "time": self._times[:-1]}
        return CountSeries("population", "stock", axes, 0, np.empty(0), {"state": axes["state"]})

    def mothers(self) -> tuple[np.ndarray, sparse.csr_array]:
        """Each birth cell's group of mothers, and the matrix of those groups' exposures."""
        shape, births, triangles = self.shape, self.series["births"], self.triangles()
        cells, nodes = [births.codes["time"]], [triangles.codes["time"]]
        bearing = np.isin(triangles.codes.get("age", np.zeros(1, int)), shape.mother_ages)
        for name in shape.people:
            bearing = bearing & shape.mothers(name)[triangles.codes[name]]
            if name in shape.births_by:
                cells.append(np.flatnonzero(shape.mothers(name))[births.codes[MOTHER + name]])
            elif name not in (shape.states.mothers or {}):
                cells.append(births.codes[name])
            else:
                continue
            nodes.append(triangles.codes[name])
        if "age" in shape.births_by:
            cells += [shape.mother_ages[births.codes["age"]], births.codes["triangle"]]
            nodes += [triangles.codes["age"], triangles.codes["triangle"]]
        sizes = [codes.max() + 1 for codes in nodes]
        keys, group = np.unique(np.ravel_multi_index(cells, sizes), return_inverse=True)
        member = pd.Index(keys).get_indexer(np.ravel_multi_index(nodes, sizes))
        return group, selection(np.where(bearing, member, -1), len(keys)).T @ self.exposure

    def _structural_zeros(self) -> np.ndarray:
        """The edges that ``zeros`` rules out. An empty triangle has no flows, and no mothers."""
        zeros = np.zeros(self.size, dtype=bool)
        for rule in self.shape.zeros:
            names = [name for name in self.series if name not in INNER]
            name = choice("measures, in zeros,", rule.get("measures"), names)
            series = self.triangles() if name == "population" else self.series[name]
            conditions = {k: v for k, v in rule.items() if k != "measures"}
            chosen = _chosen(series.frame(), conditions, self.shape.start == self.shape.founded)
            if name != "population":
                zeros[series.edges[chosen]] = True
                continue
            empty = np.zeros(self.node_count, dtype=bool)
            empty[self.nodes.ravel()[chosen]] = True
            zeros |= empty[self.tail] | empty[self.head]
            if "births" in self.series and not self.flows[self.series["births"].flows[0]].counted:
                group, exposure = self.mothers()
                zeros[self.series["births"].edges] |= (exposure @ ~zeros == 0)[group]
        return zeros


def selection(columns: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix whose row k picks ``columns[k]``, or nothing if that is negative."""
    # What is made from these keeps their indices of 32 bits, which saves a quarter of its memory.
    picked, starts = columns[columns >= 0].astype(np.int32), np.append(0, np.cumsum(columns >= 0))
    entries = np.ones(len(picked)), picked, starts.astype(np.int32)
    matrix = sparse.csr_array(entries, (len(columns), size))
    matrix.check_format()
    return matrix


def group_sums(values: np.ndarray, group: np.ndarray, size: int | None = None) -> np.ndarray:
    """Sum the last axis within groups, which are numbered from zero up to ``size``."""
    join = selection(group, group.max(initial=0) + 1 if size is None else size)
    sums = values.reshape(math.prod(values.shape[:-1]), len(group)) @ join
    return sums.reshape(*values.shape[:-1], join.shape[1])


def pruned(matrix: sparse.sparray) -> sparse.csr_array:
    """The matrix with no stored zeros, so that ``indptr`` and ``indices`` give its support."""
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix


def plain_sums(matrix: sparse.csr_array) -> np.ndarray:
    """Whether each row has only weights of ±1, and so gives a whole number."""
    return np.diff((matrix != matrix.sign()).indptr) == 0


def _chosen(frame: pd.DataFrame, conditions: Mapping[str, Any], strict: bool) -> np.ndarray:
    """The rows that meet one rule of ``zeros``. A forecast is not ``strict``: none need do so."""
    chosen = np.ones(len(frame), dtype=bool)
    for column, condition in conditions.items():
        if column not in frame:
            raise InputError(f'zeros: there is no column "{column}". {suggest(column, frame)}')
        bounds = parse_age(condition) if column == "age" and isinstance(condition, str) else None
        if bounds:
            condition = {"from": bounds[0], "to": min(bounds[1] - 1e-6, 1e9)}
        chosen &= matches(column, frame[column].to_numpy(), condition, strict)
    if strict and not chosen.any():
        raise InputError(f"zeros: no cell matches {dict(conditions)}.")
    return chosen
