"""The identities and bounds of an account, and linear programmes over parts of them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from bayesdemog.kinds.account.density.system import LIMIT, System
from bayesdemog.kinds.account.structure.network import plain_sums

SLACK = 1e-6  # of a person, within which a rule holds
BREACH_COST = 1e4  # for each person by whom an elastic rule is broken


class Programme:
    """What a valid account x must meet: ``lower ≤ rules @ x ≤ upper`` and ``low ≤ x ≤ high``.

    The rules are the identities of nodes 1 onwards, then the sums in ``cells`` that have bounds,
    and then any of the pool's limits that have been added.
    """

    def __init__(self, system: System) -> None:
        n_edges, least, most = system.n_edges, system.density.least, system.density.most
        self.system, self.identities = system, system.network.node_count - 1
        self.low = np.where(least[:n_edges] > -LIMIT, np.ceil(least[:n_edges]), -np.inf)
        self.high = np.where(most[:n_edges] < LIMIT, np.floor(most[:n_edges]), np.inf)
        bounded = np.isfinite(least[n_edges:]) | np.isfinite(most[n_edges:])
        self.cells = n_edges + np.flatnonzero(bounded)
        sums, zeros = system.matrix[self.cells], np.zeros(self.identities)
        self.rules = sparse.vstack([system.network.balance, sums], format="csr")
        least, most, whole = least[self.cells], most[self.cells], plain_sums(sums)
        self.lower = np.append(zeros, np.where(whole, np.ceil(least), least))
        self.upper = np.append(zeros, most)

    @cached_property
    def by_edge(self) -> sparse.csc_array:
        return self.rules.tocsc()

    def add_pool_limits(self, counts: np.ndarray) -> bool:
        """Add the limits that some counts break, and say whether there were any."""
        places = np.flatnonzero(self.system.pool_room(counts) < 0)
        if len(places):
            self.rules = sparse.vstack([self.rules, self.system.pool_limits(places)], format="csr")
            self.lower = np.append(self.lower, np.zeros(len(places)))
            self.upper = np.append(self.upper, np.full(len(places), np.inf))
            vars(self).pop("by_edge", None)
        return bool(len(places))

    def breaches(self, values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """By how much the values of some rules are above their bounds, or below them."""
        excess = values - values.clip(self.lower[rows], self.upper[rows])
        return np.where(np.abs(excess) > SLACK, excess, 0.0)

    def reading(self, edges: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The rules that read some edges, and their weights over (those rules, those edges)."""
        part = self.by_edge[:, edges]
        rows, places = np.unique(part.indices, return_inverse=True)
        matrix = sparse.csc_array((part.data, places, part.indptr), (len(rows), len(edges)))
        return rows, matrix.tocsr()

    def free_edges(self, rows: np.ndarray) -> np.ndarray:
        """The edges in some rules that are not fixed."""
        edges = np.unique(self.rules[rows].indices)
        return edges[self.low[edges] < self.high[edges]]


class Change(NamedTuple):
    """A change d to some edges, with ``lower ≤ rules @ d ≤ upper`` and ``-fall ≤ d ≤ rise``."""

    rules: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    fall: np.ndarray
    rise: np.ndarray

    def cheapest(
        self, cost: np.ndarray, elastic: np.ndarray | None = None, whole: bool = True
    ) -> np.ndarray | None:
        """That of the least weighted L1 size, if there is one. ``elastic`` rules may be broken."""
        size, soft = len(cost), np.flatnonzero([] if elastic is None else elastic)
        if not size + len(soft):
            met = (self.lower <= SLACK).all() and (self.upper >= -SLACK).all()
            return np.zeros(0) if met else None
        give = sparse.eye_array(len(self.lower), format="csc")[:, soft]
        matrix = sparse.hstack([self.rules, -self.rules, give, -give], format="csc")
        problem = {
            "c": np.concatenate([cost, cost, np.full(2 * len(soft), BREACH_COST)]),
            "bounds": Bounds(0, np.concatenate([self.rise, self.fall, [np.inf] * 2 * len(soft)])),
            "constraints": LinearConstraint(matrix, self.lower, self.upper),
        }
        # A flow problem's vertices are whole numbers, unless sums that cross each other cut others.
        found = milp(**problem).x
        if (
            whole
            and found is not None
            and np.abs(found - found.round())[: 2 * size].max(initial=0) > SLACK
        ):
            counted = np.arange(len(found)) < 2 * size
            found = milp(**problem, integrality=counted, options={"mip_rel_gap": 1.0}).x
        if found is None:
            return None
        change = found[:size] - found[size : 2 * size]
        return change.round() if whole else change
