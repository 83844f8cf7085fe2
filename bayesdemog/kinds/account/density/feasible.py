"""A first valid account, or the reason that there is none.

Counts near an estimate are mended by linear programmes, each of which finds the least change to
some of the edges, in a weighted L1 distance. A small account takes one. A large one is mended area
by area, with the rules that tie areas together made elastic. Any of those that stay broken are
then mended within a neighbourhood, which grows until it succeeds or holds a contradiction.
"""

import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.kinds.account.density.contradiction import contradiction
from bayesdemog.kinds.account.density.existence import judge
from bayesdemog.kinds.account.density.initial_estimate import InitialEstimate
from bayesdemog.kinds.account.density.programme import Change, Programme
from bayesdemog.kinds.account.density.system import LIMIT, System
from bayesdemog.kinds.account.structure.areas import (
    SHARED,
    areas_in_a_block,
    edge_areas,
    is_small,
    node_areas,
    row_areas,
)

MOST_CROSSED = 1000  # of the cells whose own bounds cross, among which one is blamed


def valid_account(estimate: InitialEstimate) -> np.ndarray:
    """Whole numbers near the estimate that keep every identity and bound."""
    system, n_edges = estimate.system, estimate.system.n_edges
    programme = _programme(system)
    by_model, by_sources = estimate.precision()
    cost = np.sqrt(by_model + by_sources[:n_edges]).clip(1e-4, 1e2)
    counts = _Mender(programme, estimate.cells[:n_edges], cost).mended()
    if np.abs(counts).max() > LIMIT:
        raise InputError(f"a cell of the account would hold over {LIMIT:,} people. Divide it.")
    return counts.astype(np.int32)


def require_account(estimate: InitialEstimate) -> None:
    """Refuse sources that no account meets. It needs no least squares, and seldom an account."""
    programme = _programme(estimate.system)
    exists, suspects = judge(programme)
    if not exists:
        rough = estimate.rough[: estimate.system.n_edges]
        mender = _Mender(programme, rough, np.ones(len(rough)))
        if len(suspects):
            mender.refute(suspects)
        mender.mended()


def _programme(system: System) -> Programme:
    programme = Programme(system)
    crossed = np.flatnonzero(system.density.least > system.density.most)[:MOST_CROSSED]
    if len(crossed):
        everything = np.arange(len(programme.lower) if is_small(system.network) else 0)
        raise contradiction(programme, everything, crossed)
    if (programme.low > programme.high).any() or (programme.lower > programme.upper).any():
        raise _not_whole()
    return programme


def _not_whole() -> InputError:
    return InputError("no account in whole numbers matches the exact sources. Give one a `cv`.")


class _Mender:
    """Counts within their own bounds, which are changed in place until they keep every rule."""

    def __init__(self, programme: Programme, target: np.ndarray, cost: np.ndarray) -> None:
        self._programme, self._cost = programme, cost
        self._counts = target.round().clip(programme.low, programme.high)
        self._values = programme.rules @ self._counts

    def mended(self) -> np.ndarray:
        programme = self._programme
        if is_small(programme.system.network):
            self._mend_around(np.arange(len(programme.lower)))
        else:
            self._mend_areas()
            self._mend_around(self._broken())
        # The pool's limits are too many to write out, and few of them bind.
        while programme.add_pool_limits(self._counts):
            self._values = programme.rules @ self._counts
            self._mend_around(self._broken())
        return self._counts

    def _broken(self) -> np.ndarray:
        return np.flatnonzero(self._programme.breaches(self._values))

    def _change(self, edges: np.ndarray) -> tuple[np.ndarray, Change]:
        """The rules that read some edges, and what they ask of a change to those alone."""
        programme, counts = self._programme, self._counts[edges]
        rows, rules = programme.reading(edges)
        lower, upper = (b[rows] - self._values[rows] for b in (programme.lower, programme.upper))
        fall, rise = counts - programme.low[edges], programme.high[edges] - counts
        return rows, Change(rules, lower, upper, fall, rise)

    def _apply(
        self, edges: np.ndarray, rows: np.ndarray, change: Change, elastic: np.ndarray | None = None
    ) -> bool:
        """Make the cheapest such change, if there is one."""
        found = change.cheapest(self._cost[edges], elastic)
        if found is not None:
            self._counts[edges] += found
            self._values[rows] += change.rules @ found
        return found is not None

    def refute(self, rows: np.ndarray) -> None:
        """Raise the error for some rules, if they cannot hold even when the others are ignored."""
        programme = self._programme
        edges, values = programme.free_edges(rows), self._values[rows]
        counts = self._counts[edges]
        change = Change(
            programme.rules[rows][:, edges],
            programme.lower[rows] - values,
            programme.upper[rows] - values,
            counts - programme.low[edges],
            programme.high[edges] - counts,
        )
        if change.cheapest(np.zeros(len(edges)), whole=False) is None:
            raise contradiction(programme, rows)

    def _mend_around(self, rows: np.ndarray) -> None:
        """Mend some rules, among which are all that are broken, by changing the edges near them."""
        while len(broken := self._broken()):
            edges = self._programme.free_edges(rows)
            reached, change = self._change(edges)
            if np.isin(broken, reached).all() and self._apply(edges, reached, change):
                return
            self.refute(rows)
            if len(wider := self._widened(rows)) == len(rows):
                raise _not_whole()
            rows = wider

    def _widened(self, rows: np.ndarray) -> np.ndarray:
        """The rules within some steps of these, until they are twice as many."""
        found, new = rows, rows
        while len(new) and len(found) < 2 * len(rows):
            near = self._programme.reading(self._programme.free_edges(new))[0]
            new = np.setdiff1d(near, found, assume_unique=True)
            found = np.union1d(found, new)
        return found

    def _mend_areas(self) -> None:
        """Pass over the areas for as long as that halves what is broken."""
        programme, network = self._programme, self._programme.system.network
        size, free = areas_in_a_block(network), np.flatnonzero(programme.low < programme.high)
        block, nodes = edge_areas(network) // size, node_areas(network) // size
        moving = programme.rules[:, free]
        if len(
            stuck := np.intersect1d(self._broken(), np.flatnonzero(np.diff(moving.indptr) == 0))
        ):
            self.refute(stuck)
        owner = row_areas(moving, block[free])
        elastic = owner == SHARED
        owner[: programme.identities] = nodes[1:]
        order = free[np.argsort(block[free], kind="stable")]
        blocks = np.split(order, np.flatnonzero(np.diff(block[order])) + 1)
        travels = (nodes[network.head] != block) & (nodes[network.head] != SHARED)
        # Moves between areas are most of the edges, so at first only those in broken sums change.
        broken = self._broken()
        held = travels.copy()
        held[programme.rules[broken[broken >= programme.identities]].indices] = False
        waiting = np.zeros(len(owner))
        for edges in blocks:
            waiting[programme.reading(edges)[0]] += 1
        for edges in blocks:
            self._mend_area(edges, held[edges], elastic, owner, waiting)
        if travels.any():
            self._pass(blocks, travels, elastic, owner)
        left = np.inf
        while 0 < (now := np.abs(programme.breaches(self._values)).sum()) < left / 2:
            left = now
            self._pass(blocks, np.zeros(len(travels), dtype=bool), elastic, owner)

    def _pass(
        self, blocks: list[np.ndarray], held: np.ndarray, elastic: np.ndarray, owner: np.ndarray
    ) -> None:
        """Let each area in turn mend all that it can."""
        for edges in blocks:
            self._mend_area(edges, held[edges], elastic, owner, None)

    def _mend_area(
        self,
        edges: np.ndarray,
        held: np.ndarray,
        elastic: np.ndarray,
        owner: np.ndarray,
        waiting: np.ndarray | None,
    ) -> None:
        """Mend an area's own rules, and its part of the ties, if possible without ``held`` edges.

        ``waiting`` counts the areas that have yet to take a part of each tie. Without it, this
        area takes all.
        """
        for moving in (edges[~held], edges)[: 1 + held.any()]:
            rows, change = self._change(moving)
            breach = self._programme.breaches(self._values[rows], rows)
            if waiting is not None:
                tie = owner[rows] == SHARED
                left = np.where(tie, breach - np.round(breach / waiting[rows].clip(1)), 0)
                change = change._replace(lower=change.lower + left, upper=change.upper + left)
                waiting[rows] -= 1
            if not breach.any() or self._apply(moving, rows, change, elastic[rows]):
                return
        self.refute(rows[~elastic[rows]])
        raise _not_whole()
