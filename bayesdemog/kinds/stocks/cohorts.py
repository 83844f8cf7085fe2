"""Stocks as arrays, joined into cohorts.

A *node* is one cohort's stock at one time, and a *leg* joins it to the cohort's next node. Cohorts
merge in an open age group, so several legs may reach one node. A *root* is a node that no leg
reaches.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import within_memory
from bayesdemog.ctmc.generators import generator
from bayesdemog.states import Flow, States, flows_of
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import describe_cell, group_codes

# Added to each count's variance in the normal form, which keeps small counts from ruling it.
FLOOR = 0.5


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Nodes are in order of time, and legs in order of the node that they reach.

    In a life table ages are exact, and they serve as the times. States are numbered as in
    ``names``, and the number after the last stands for all the exits that are not counted.
    """

    states: States
    names: tuple[str, ...]  # the counted states: the living, and any exits that have rows
    labels: pd.DataFrame  # of each node
    ages: np.ndarray  # (node, 2): the bounds of its age group, NaN if unknown
    times: np.ndarray
    counts: np.ndarray  # (node, counted state)
    rows: np.ndarray  # the table's row for each of those, or -1
    cv: np.ndarray  # the relative error of each of those
    sample: np.ndarray | None  # each node's effective size, if the samples are independent
    total_given: bool  # whether the likelihood is conditional on each node's total
    parent: np.ndarray  # the node from which each leg starts
    child: np.ndarray  # the node that it reaches
    notes: tuple[str, ...]  # lines for ``describe``
    natives: str | None = None  # the column of birthplaces, if births go to the native stock

    @cached_property
    def informed(self) -> dict[int, Flow]:
        """The flows that the stocks inform, by their place among all the flows of the states.

        Births are among them only if there are no ages: the newborn join no older cohort.
        """
        return {
            k: flow
            for k, flow in enumerate(flows_of(self.states))
            if flow.in_generator or (flow.role == "birth" and "age" not in self.labels)
        }

    @cached_property
    def flows(self) -> np.ndarray:
        """Those places. Every axis of flows in this package is in this order."""
        return np.array(list(self.informed))

    @cached_property
    def origin(self) -> np.ndarray:
        """The state that each flow leaves. A birth is a flow from a state to itself."""
        return self.numbers([flow.origin or flow.destination for flow in self.informed.values()])

    @cached_property
    def destination(self) -> np.ndarray:
        return self.numbers([flow.destination for flow in self.informed.values()])

    def numbers(self, states: Sequence[str]) -> np.ndarray:
        return pd.Index(self.names).get_indexer(list(states)).astype(np.int64) % (self.size + 1)

    @cached_property
    def is_birth(self) -> np.ndarray:
        return self.origin == self.destination

    @cached_property
    def is_move(self) -> np.ndarray:
        """Whether each flow is between two living states."""
        return ~self.is_birth & (self.destination < len(self.states.names))

    @cached_property
    def legs(self) -> np.ndarray:
        """The legs that reach node k are those from ``legs[k]`` up to ``legs[k + 1]``."""
        return np.searchsorted(self.child, np.arange(len(self.labels) + 1)).astype(np.int64)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The time that each leg lasts."""
        return self.times[self.child] - self.times[self.parent]

    @cached_property
    def reached(self) -> np.ndarray:
        """The nodes that some leg reaches."""
        return np.unique(self.child)

    @cached_property
    def roots(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.legs) == 0)

    @property
    def observed(self) -> np.ndarray:
        """The nodes that have a term in the likelihood. A root has one only if it is a sample."""
        return self.reached if self.sample is None else np.arange(len(self.labels))

    @cached_property
    def totals(self) -> np.ndarray:
        return self.counts.sum(axis=1)

    @property
    def size(self) -> int:
        """How many states are counted."""
        return len(self.names)

    @property
    def life_table(self) -> bool:
        return "time" not in self.labels

    @property
    def shares_only(self) -> bool:
        """Whether the totals say nothing of the rates."""
        return self.total_given or self.sample is not None

    @property
    def leaks(self) -> bool:
        """Whether people can leave for an exit that is not counted."""
        return bool((self.destination == self.size).any())

    @property
    def exact(self) -> bool:
        """Whether every closing stock is a sum of multinomials over known people."""
        return not (self.shares_only or self.cv.any() or self.is_birth.any())

    @property
    def growth(self) -> np.ndarray:
        """What each node's opening stock is multiplied by, if only the shares matter."""
        before = self.opening(self.totals)
        scaled = self.shares_only & (before > 0)
        return np.divide(self.totals, before, out=np.ones(len(before)), where=scaled)

    @cached_property
    def noise(self) -> np.ndarray:
        """Roughly, the variance of each count's change from errors of counting and sampling."""
        variance = self.error(self.counts)
        if self.sample is not None:
            each = (self.totals / self.sample.clip(1e-9))[:, None]
            variance = (self.counts + each) * each
        return variance + self.opening(variance) * self.growth[:, None] ** 2

    def error(self, counts: np.ndarray) -> np.ndarray:
        """The variance of each count's error in the normal form."""
        return (self.cv * counts) ** 2 + FLOOR

    def require_room(self, stretches: int, generators: int) -> None:
        """Refuse if the kernel's matrices over the states, and their adjoints, are too many."""
        matrices = 5 * stretches + 2 * generators + 4 * len(self.parent)
        advice = "Give wider `ages` or `times`, use fewer groups, or merge states."
        within_memory(8 * matrices * (self.size + 1) ** 2, "its transition matrices", advice)

    def generators(self, rates: np.ndarray) -> np.ndarray:
        """Q from rates over (..., flow). Its last row and column are the uncounted exits."""
        return generator(rates, self.origin, self.destination, self.size + 1)

    def opening(self, values: np.ndarray) -> np.ndarray:
        """For each node, the sum of its parents' values."""
        total = np.zeros(values.shape)
        np.add.at(total, self.child, values[self.parent])
        return total

    @cached_property
    def leg_labels(self) -> pd.DataFrame:
        """A leg goes by its start, or in a life table by the ages that it spans."""
        labels = self.labels.iloc[self.parent].reset_index(drop=True)
        if self.life_table:
            labels["age"] = list(map(age_label, self.times[self.parent], self.times[self.child]))
        return labels

    def spread_ages(self) -> np.ndarray:
        """``ages``, with an open group as wide as the widest other."""
        widths = np.diff(self.ages)
        widest = widths[np.isfinite(widths)].max(initial=0) or 1.0
        return np.where(np.isinf(self.ages), self.ages[:, :1] + widest, self.ages)

    def at(self, node: int) -> str:
        """A node's labels, for a message."""
        return describe_cell(self.labels.iloc[node])


def strata_of(labels: pd.DataFrame) -> np.ndarray:
    """Number the nodes' combinations of classifications, whatever their age and time."""
    return group_codes(labels.drop(columns=["age", "time"], errors="ignore"))
