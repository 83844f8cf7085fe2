"""A census laid over the rate grid, in the form that the kernel reads."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from bayesdemog._kernels.packing import pack, pointers
from bayesdemog.kinds.last_move import kernel
from bayesdemog.kinds.last_move.answers import NONE
from bayesdemog.kinds.last_move.census import Census, ratio
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.rates.lifelines import Lifelines, Passage
from bayesdemog.states import edges_of
from bayesdemog.tables.table import first_rows, group_codes

# The most moves in one window that the likelihood follows. It bounds the work.
FASTEST = 2000.0


class GroupParameters(NamedTuple):
    """What each group has beside the shared rates, over (group, state)."""

    start: np.ndarray  # people at the start of the window, or at birth
    arriving: np.ndarray  # people who come from abroad during the window, on the same scale
    within: np.ndarray  # the rate of moving within the state
    stayers: np.ndarray  # the share of those at the start who never move


class CensusLikelihood:
    """``labels`` has the columns that terms read, for each group."""

    def __init__(self, census: Census, grid: Grid, labels: pd.DataFrame) -> None:
        self.census, self.window = census, census.window
        # What the log probability of each group's censored cells is multiplied by.
        self.ranges_weight = np.full(len(census.groups), 1 / census.design_effect)
        codes = group_codes(labels)
        self.labels = labels.iloc[first_rows(codes)]
        ages, starts = census.ages - self.window, census.times - self.window
        self.lifelines = Lifelines(
            grid,
            [
                Passage(code, low, high, start, self.window)
                for code, (low, high), start in zip(codes, ages, starts, strict=True)
            ],
        )
        self.origin, self.destination = map(np.array, edges_of(census.states))
        self.is_move = self.destination < census.size
        self.everyone = np.arange(len(census.groups))

        size = census.size
        visible, inside = census.visible[:, :size], np.einsum("gii->gi", census.visible[:, :-1])
        now = census.still + census.visible.sum(axis=1)
        # A move's origin stands in for the start, and its middle for its date.
        before, arriving = census.still + visible.sum(axis=2), census.visible[:, size]
        self.exposure = (now + before) / 2 * census.spans[:, None]
        self.moves = np.zeros((len(now), len(self.origin)))
        self.moves[:, self.is_move] = visible[
            :, self.origin[self.is_move], self.destination[self.is_move]
        ]
        self.crude = GroupParameters(
            before, arriving, ratio(inside, self.exposure), np.zeros_like(now)
        )
        self.pace = ratio(visible.sum(axis=2), self.exposure + census.spans[:, None]).max(axis=1)

    def cells(self) -> Cells:
        exposure = self.exposure[:, self.origin] * self.is_move
        return self.lifelines.cells(self.labels, np.arange(len(self.origin)), self.moves, exposure)

    def theta(
        self, rates: np.ndarray, parameters: GroupParameters, excess: float = 0.0
    ) -> np.ndarray:
        """The kernel's parameters."""
        start, arriving, within, stayers = parameters
        parts = [start * (1 - stayers), start * stayers, arriving / self.window, within]
        return np.concatenate([rates.ravel(), np.stack(parts, axis=1).ravel(), [excess]])

    def packed(
        self,
        groups: np.ndarray,
        edges: np.ndarray,
        pace: np.ndarray,
        *,
        observed: bool = False,
        even: bool = False,
        fastest: float = FASTEST,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some groups, with durations in these bands. Only the whole census can be ``observed``."""
        census, window = self.census, self.window
        by_group = [self.lifelines.lines(g, pace[g], window - edges, even) for g in groups]
        lines = [line for group_lines in by_group for line in group_lines]
        near = np.concatenate([window - line.edges[1:] for line in lines])
        far = np.concatenate([window - line.edges[:-1] for line in lines])

        counts, lower, upper = self._answers() if observed else np.zeros((3, 0, 0, 0, 0))
        share, points = np.zeros(0), census.points
        places = np.nonzero((counts > 0) | (lower < upper))
        order = np.lexsort(((lower < upper)[places], places[0]))
        group, band, origin, state = cell = tuple(index[order] for index in places)
        if observed:
            no_origin, no_duration = (shares[group, state] for shares in census.unstated)
            share = np.where(origin > census.size, no_origin, 1 - no_origin)
            dated = np.where(band == len(edges) - 1, no_duration, 1 - no_duration)
            share = share * np.where(origin == census.size, 1.0, dated)
        else:
            points = type(points)(*(column[:0] for column in points))
        integers = [
            [census.size, len(edges) - 1, len(self.lifelines), len(groups)],
            *(
                self.origin,
                self.destination,
                pointers([len(group_lines) for group_lines in by_group]),
            ),
            pointers([len(line.generator) for line in lines]),
            np.concatenate([line.generator for line in lines]),
            np.digitize((near + far) / 2, edges) - 1,
            *(pointers(np.bincount(group, minlength=len(groups))), band, origin, state),
            pointers(np.bincount(points.group, minlength=len(groups))),
            *(points.origin, points.state),
            np.bincount(group, (lower < upper)[cell], len(groups)),
        ]
        reals = [[line.weight for line in lines], near, far, counts[cell], share]
        reals += [points.people, points.duration, census.people[groups], fastest]
        known = (lower * (lower == upper)).sum(axis=(1, 2, 3))
        reals += [lower[cell], upper[cell], known, self.ranges_weight[groups]]
        return pack(integers, np.int64), pack(reals, float)

    def _answers(self) -> np.ndarray:
        """The known counts, then the ends of the ranges, over (group, band, origin, state).

        Those who did not move follow the unknown origins, in the first band.
        """
        census, censoring = self.census, self.census.censoring
        ends = [censoring.lower, censoring.upper] if censoring else []
        answers = np.zeros((3, *census.moved.shape[:2], census.size + NONE + 1, census.size))
        for laid_out, cells in zip(answers, [census.known, *ends], strict=False):
            laid_out[:, :, :-1], laid_out[:, 0, -1] = census.split(cells)
        return answers

    @cached_property
    def data(self) -> tuple[np.ndarray, np.ndarray]:
        even = self.census.form == "exact"
        return self.packed(self.everyone, self.census.edges, self.pace, observed=True, even=even)

    @cached_property
    def constant(self) -> np.ndarray:
        """The log of each group's multinomial coefficient. Exact durations have none."""
        census = self.census
        ways = gammaln(census.known.sum(axis=1) + 1) - gammaln(census.known + 1).sum(axis=1)
        return ways * (census.form != "exact")

    def pointwise(
        self, rates: np.ndarray, parameters: GroupParameters, excess: float = 0.0
    ) -> np.ndarray:
        values = kernel.evaluate(self.theta(rates, parameters, excess), *self.data, False)[0]
        return values + self.constant

    def probabilities(
        self, rates: np.ndarray, parameters: GroupParameters, packed: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of last moves, over (group, band, origin, state), and of none, over (group, state)."""
        return kernel.evaluate(self.theta(rates, parameters), *packed, False)[2:4]
