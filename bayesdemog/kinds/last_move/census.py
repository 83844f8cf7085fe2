"""The answers to a last-move question, as arrays by group."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import gammaln

from bayesdemog.kinds.last_move.answers import allowed_moves
from bayesdemog.kinds.last_move.kernel import ExactDurations
from bayesdemog.states import States
from bayesdemog.tables.censoring import Censoring
from bayesdemog.tables.table import describe_cell

BANDS = 10  # into which a check puts exact durations


@dataclass(frozen=True, eq=False)
class Census:
    """A checked table. A group is the people of one age at one census, in one class.

    Counts are effective sample sizes: what a simple random sample of equal precision would show.
    """

    states: States
    window: float
    form: str  # of the durations: "none", "banded" or "exact"
    edges: np.ndarray  # of the bands
    groups: pd.DataFrame  # the labels of each
    group: np.ndarray  # of each row
    ages: np.ndarray  # (group, 2), NaN if unknown; an open group is given an end
    times: np.ndarray  # (group): the census's date, NaN if unknown
    # (group, band or "not stated", origin or "abroad" or "not stated", state), without the points
    moved: np.ndarray
    still: np.ndarray  # (group, state)
    points: ExactDurations
    scale: np.ndarray  # each group's effective people for one person in the table
    notes: tuple[str, ...] = ()  # for the description of the entry
    doubts: tuple[str, ...] = ()  # for the verdict
    # What was published of the sample's people, in the order of ``cells``, unless every count is
    # known. ``moved`` and ``still`` then have likely counts, which the likelihood does not read.
    censoring: Censoring | None = None
    design_effect: float = 1.0  # set with ``censoring``

    @property
    def size(self) -> int:
        return len(self.states.names)

    @property
    def cells(self) -> np.ndarray:
        """The counts over (group, cell): ``moved`` flattened, and then ``still``."""
        return as_cells(self.moved, self.still)

    @property
    def known(self) -> np.ndarray:
        """``cells``, with nobody where the count is censored or unreported."""
        return self.cells if self.censoring is None else self.cells * ~self.censoring.ranged

    @cached_property
    def log_coefficients(self) -> np.ndarray:
        """The log of each group's multinomial coefficient. Exact durations have none."""
        ways = gammaln(self.known.sum(axis=1) + 1) - gammaln(self.known + 1).sum(axis=1)
        return ways * (self.form != "exact")

    @property
    def checked_edges(self) -> np.ndarray:
        """The edges of the bands in which replicates are compared with the table."""
        return np.linspace(0, self.window, BANDS + 1) if self.form == "exact" else self.edges

    def split(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of :func:`as_cells`."""
        shape = len(cells), -1, *self.moved.shape[2:]
        return cells[:, : -self.size].reshape(shape), cells[:, -self.size :]

    def with_cells(self, cells: np.ndarray) -> "Census":
        moved, still = self.split(cells)
        return replace(self, moved=moved, still=still)

    def shown(self) -> tuple[np.ndarray, np.ndarray]:
        """:meth:`banded` and ``still`` for a check, where a range counts as its middle."""
        if self.censoring is None:
            return self.banded(self.checked_edges), self.still
        return self.split(self.censoring.shown / self.design_effect)

    def banded(self, edges: np.ndarray) -> np.ndarray:
        """``moved``, with the exact durations put into bands."""
        if self.form != "exact":
            return self.moved
        moved = np.zeros((len(self.groups), len(edges), *self.moved.shape[2:]))
        moved[:, -1] = self.moved[:, -1]
        group, origin, state, duration, count = self.points
        np.add.at(moved, (group, np.digitize(duration, edges) - 1, origin, state), count)
        return moved

    @cached_property
    def movers(self) -> np.ndarray:
        """Over (group, origin, state), whatever the duration."""
        return self.banded(self.edges).sum(axis=1)

    @cached_property
    def visible(self) -> np.ndarray:
        """``movers``, with those of unknown origin shared out like the others."""
        known = self.movers[:, :-1]
        allowed = np.vstack([allowed_moves(self.states), np.zeros(self.size)])
        shares = np.where(known.any(axis=1, keepdims=True), known, known.sum(axis=0))
        shares = np.where(shares.any(axis=1, keepdims=True), shares, allowed)
        return known + self.movers[:, -1:] * ratio(shares, shares.sum(axis=1, keepdims=True))

    @cached_property
    def people(self) -> np.ndarray:
        """The size of each group."""
        return self.still.sum(axis=1) + self.movers.sum(axis=(1, 2))

    @cached_property
    def spans(self) -> np.ndarray:
        """Each group's mean time at risk: the window, or less for children."""
        lower, upper = self.ages.T
        cut = np.clip(self.window, lower, upper)
        mean = ((cut**2 - lower**2) / 2 + (upper - cut) * self.window) / (upper - lower)
        return np.where(np.isnan(mean), self.window, mean)

    @cached_property
    def unstated(self) -> tuple[np.ndarray, np.ndarray]:
        """The shares of movers with no origin, and with no duration, over (group, state)."""
        inland = np.arange(self.size + 2) != self.size
        return (
            ratio(self.movers[:, -1], self.movers.sum(axis=1)),
            ratio(self.moved[:, -1, inland].sum(axis=1), self.movers[:, inland].sum(axis=1)),
        )

    def as_reported(self, moved: np.ndarray, groups: slice = slice(None)) -> np.ndarray:
        """Turn the probabilities of last moves into those of the answers, gaps included."""
        no_origin, no_duration = (share[groups, None, None] for share in self.unstated)
        moved = np.concatenate(
            [moved * (1 - no_origin), moved.sum(2, keepdims=True) * no_origin], 2
        )
        no_duration = np.where((np.arange(self.size + 2) == self.size)[:, None], 1, no_duration)
        return np.concatenate(
            [moved * (1 - no_duration), moved.sum(1, keepdims=True) * no_duration], 1
        )

    def by_state(self) -> pd.DataFrame:
        """The labels of an array over (group, state), flattened, with the state's column first."""
        group, state = np.indices(self.still.shape).reshape(2, -1)
        labels = self.groups.iloc[group].reset_index(drop=True)
        labels.insert(0, "state", np.array(self.states.names, dtype=object)[state])
        return labels

    def within(self, group: int) -> str:
        """A phrase that names a group, or nothing if the table has only one."""
        return f" ({describe_cell(self.groups.iloc[group])})" if self.groups.shape[1] else ""


def as_cells(moved: np.ndarray, still: np.ndarray) -> np.ndarray:
    """Movers and the others side by side, over (group, cell)."""
    return np.hstack([moved.reshape(len(still), -1), still])


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, where a ``bottom`` of zero counts as one."""
    return top / np.where(bottom > 0, bottom, 1.0)
