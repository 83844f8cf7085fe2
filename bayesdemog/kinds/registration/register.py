"""A register as arrays: who was at risk in each group, and how many made each flow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.ctmc.generators import generator
from bayesdemog.kinds.population import Array
from bayesdemog.states import Flow, States, edges_of, flows_of
from bayesdemog.tables.censoring import Censoring
from bayesdemog.tables.labels import parse_age
from bayesdemog.tables.table import Table, describe_cell, describe_cells, distinct


def child_columns(states: States) -> list[str]:
    """The classifications that pick out mothers, and that in a table of births are the child's."""
    return [name for name in states.mothers or () if name not in ("age", "state")]


@dataclass(frozen=True, eq=False)
class Register:
    """The checked data of a ``Registration``.

    A *group* is one cohort in one period, or one cell of a table with known person-years. States
    are in the order of ``states.order``: the living, then the exits. A *move* is a flow that the
    generator holds, so an exit is one too. The columns of ``counts`` are the moves, then the other
    flows of ``states``, and last, for each living state, its arrivals that have no name and no
    rate.

    A group counts either births or the other flows, and the ``people`` of a group of births are the
    mothers. A *cell* is one modelled flow of one group. Where a table has both kinds of group, some
    cells do not ``exist``: they have no exposure, and no slot among the entry's rates.
    """

    states: States
    length: float  # of a period
    followed: bool  # True if ``people`` is the opening stock, False if it is person-years
    groups: pd.DataFrame  # the labels of each group
    of_births: np.ndarray  # whether each group counts births
    people_table: Table  # the stocks or the exposure, less the rows that cannot be used
    people: np.ndarray  # (group, state)
    people_row: np.ndarray  # the table's row for each of those, or -1
    flows_table: Table
    counts: np.ndarray  # (group, flow)
    counts_row: np.ndarray  # the table's row for each of those, or -1
    # What was published, unless every count is known. ``counts`` is then one likely completion.
    censoring: Censoring | None = None
    floored: int = 0  # the cells that had events but no person-years, and were given some
    notes: tuple[str, ...] = ()  # lines for ``describe``
    doubt: str | None = None  # why the missing counts look suppressed, if they do
    given: Table | None = None  # with births, the exposure from which ``people_table`` was made

    @property
    def flows(self) -> tuple[Flow, ...]:
        return flows_of(self.states)

    @cached_property
    def origin(self) -> np.ndarray:
        """The state that each move leaves."""
        return np.array(edges_of(self.states)[0], dtype=int)

    @cached_property
    def destination(self) -> np.ndarray:
        """The state that each move enters."""
        return np.array(edges_of(self.states)[1], dtype=int)

    @cached_property
    def leaving(self) -> np.ndarray:
        """Indicators of the origins, over (move, state): ``rates @ leaving`` gives exit rates."""
        return np.eye(len(self.states.order))[self.origin]

    @cached_property
    def entering(self) -> np.ndarray:
        """Indicators of the destinations, over (flow, state), for every column of ``counts``."""
        return (self.sides[:, 1:] == np.array(self.states.order, dtype=object)).astype(float)

    @cached_property
    def gains(self) -> np.ndarray:
        """What one more of each flow adds to the closing stock, over (flow, state)."""
        return self.entering - np.pad(
            self.leaving, ((0, len(self.sides) - len(self.origin)), (0, 0))
        )

    @cached_property
    def sides(self) -> np.ndarray:
        """The origin and destination that a table gives for each flow, over (flow, 2)."""
        named = [(flow.origin or flow.component, flow.destination) for flow in self.flows]
        return np.array([*named, *(("", name) for name in self.states.names)], dtype=object)

    @cached_property
    def modelled(self) -> np.ndarray:
        """The flows that it informs: those it mentions, and all moves unless it has only births."""
        mentioned = self.counts_row.max(axis=0) >= 0
        seen = {flow.component for k, flow in enumerate(self.flows) if mentioned[k]}
        moves = not self.of_births.all()
        return np.flatnonzero(
            [moves if flow.in_generator else flow.component in seen for flow in self.flows]
        )

    @cached_property
    def born(self) -> np.ndarray:
        """A mask of the births among the columns of ``counts``."""
        roles = [flow.role for flow in self.flows] + ["arrival"] * len(self.states.names)
        return np.array(roles) == "birth"

    @cached_property
    def at_risk(self) -> np.ndarray:
        """The state whose people make each column of ``counts``, or -1 for an arrival."""
        states = np.where(self.born, self.entering.argmax(axis=1), -1)
        states[: len(self.origin)] = self.origin
        return states

    @cached_property
    def exists(self) -> np.ndarray:
        """Whether each group counts each flow, over (group, modelled flow)."""
        return self.of_births[:, None] == self.born[self.modelled]

    @cached_property
    def _slots(self) -> np.ndarray | None:
        return None if self.exists.all() else (self.exists.cumsum() - 1).clip(0)

    def by_cell(self, slots: Array) -> Any:
        """From (..., slot) to (..., cell). A cell that does not exist repeats another's value."""
        return slots if self._slots is None else slots[..., self._slots]

    def exposure(self) -> np.ndarray:
        """What each rate multiplies if ``people`` are person-years, over (group, modelled flow)."""
        return self.by_origin(self.people, self.length) * self.exists

    @property
    def reported(self) -> np.ndarray:
        """Whether anything is known of each count, over (group, modelled flow)."""
        if self.censoring is None:
            return self.exists
        return self.exists & ~self.censoring.unreported[:, self.modelled]

    @property
    def moves(self) -> np.ndarray:
        """The counts N, over (group, move)."""
        return self.counts[:, : len(self.origin)]

    @cached_property
    def leavers(self) -> np.ndarray:
        """The moves out of each state, over (group, state)."""
        return self.moves @ self.leaving

    @cached_property
    def arrivals(self) -> np.ndarray:
        """The people who come from outside, over (group, state)."""
        return self.arriving(self.counts)

    @cached_property
    def closing(self) -> np.ndarray:
        """The stock that the flows leave at the end of the period, over (group, state)."""
        gross = self.people + self.counts @ self.entering
        closing = gross - self.leavers
        return np.where(np.abs(closing) <= 1e-12 * gross, 0.0, closing)

    @property
    def emptied(self) -> np.ndarray:
        """Whether people leave a state and nobody ends in it, over (group, state)."""
        return (self.closing == 0) & (self.leavers > 0)

    @property
    def possible(self) -> np.ndarray:
        """Whether each cohort's people could have made its moves."""
        return ((self.closing >= 0) & (self.reached(self.counts) | (self.leavers == 0))).all(axis=1)

    def arriving(self, counts: np.ndarray) -> np.ndarray:
        """The arrivals among counts over (group, flow), summed over (group, state)."""
        return counts[:, self.at_risk < 0] @ self.entering[self.at_risk < 0]

    def reached(self, counts: np.ndarray) -> np.ndarray:
        """Over (group, state), where anybody can have been, given counts over (group, flow)."""
        reached, moves = self.people + self.arriving(counts) > 0, len(self.origin)
        while True:
            entered = (reached[:, self.origin] * counts[:, :moves]) @ self.entering[:moves] > 0
            if not (entered > reached).any():
                return reached
            reached |= entered

    def generators(self, rates: np.ndarray) -> np.ndarray:
        """Q over (..., state, state), from rates over (..., move)."""
        return generator(rates, self.origin, self.destination, len(self.states.order))

    def by_origin(self, by_state: np.ndarray, for_arrivals: float) -> np.ndarray:
        """Spread values from (group, state) to (group, modelled flow), by the state at risk."""
        states = self.at_risk[self.modelled]
        values = by_state.take(states, axis=1)
        values[:, states < 0] = for_arrivals
        return values

    def with_counts(self, groups: np.ndarray, counts: np.ndarray) -> "Register":
        """Some groups, which may repeat, with other counts that are taken as known."""
        return replace(
            self,
            groups=self.groups.iloc[groups],
            of_births=self.of_births[groups],
            people=self.people[groups],
            people_row=self.people_row[groups],
            counts=counts,
            counts_row=np.broadcast_to(self.counts_row.max(axis=0), counts.shape),
            censoring=None,
        )

    def ages(self) -> np.ndarray:
        """The lower and the upper bounds of the groups' ages, over (2, group)."""
        codes, labels = distinct(self.groups["age"])
        return np.array([parse_age(label) for label in labels])[codes].T

    def times(self) -> np.ndarray:
        """When each group's period starts."""
        codes, labels = distinct(self.groups["time"])
        return labels.astype(float)[codes]

    def names(self) -> np.ndarray:
        """A name for each group, which tells births from other flows that have the same labels."""
        if self.exists.all():
            return describe_cells(self.groups)
        return describe_cells(self.groups.assign(origin=np.where(self.of_births, "births", "")))

    def within(self, group: int) -> str:
        """A phrase that names a group, or nothing if the table has only one."""
        return f" ({describe_cell(self.groups.iloc[group])})" if self.groups.shape[1] else ""
