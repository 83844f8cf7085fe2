"""Stocks as arrays, joined into cohorts."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bayesdemog._kernels.packing import pointers
from bayesdemog.states import States, flows_of
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import describe_cell


@dataclass(eq=False)
class Cohorts:
    """A node is one cohort's stock at one time, and a leg joins it to its next.

    Nodes are in order of time, and legs in order of the node that they reach. In a life table
    ages are exact, and they serve as the times.
    """

    states: States
    names: tuple[str, ...]  # the counted states: the living, and any exits that have rows
    labels: pd.DataFrame
    ages: np.ndarray  # (node, 2), NaN if unknown
    times: np.ndarray
    counts: np.ndarray  # (node, counted state)
    rows: np.ndarray  # the table's row for each of those, or -1
    cv: np.ndarray
    sample: np.ndarray | None  # each node's effective size, if the samples are independent
    total_given: bool
    parent: np.ndarray  # of each leg
    child: np.ndarray
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        every = flows_of(self.states)
        # The newborn do not join their parents' cohort.
        births = "age" not in self.labels
        self.flows = np.flatnonzero(
            [f.in_generator or (births and f.role == "birth") for f in every]
        )
        place = {name: k for k, name in enumerate(self.names)}
        informed = [every[k] for k in self.flows]
        self.origin = np.array([place[f.origin or f.destination] for f in informed], dtype=np.int64)
        self.destination = np.array(
            [place.get(f.destination, self.size) for f in informed], np.int64
        )
        self.is_move = np.array([f.role == "move" for f in informed])
        self.is_birth = self.origin == self.destination
        self.legs = pointers(np.bincount(self.child, minlength=len(self.labels)))
        self.reached = np.flatnonzero(np.diff(self.legs))
        self.lengths = self.times[self.child] - self.times[self.parent]

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def life_table(self) -> bool:
        return "time" not in self.labels

    @property
    def shares_only(self) -> bool:
        return self.total_given or self.sample is not None

    @property
    def leaks(self) -> bool:
        """Whether people can leave for an exit that is not counted."""
        return bool((self.destination == self.size).any())

    @property
    def exact(self) -> bool:
        """Whether every closing stock is a sum of multinomials over known people."""
        return not (self.shares_only or self.cv.any() or self.is_birth.any())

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
        return describe_cell(self.labels.iloc[node])
