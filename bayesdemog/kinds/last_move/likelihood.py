"""A census laid over the rate grid, in the form that the kernel reads."""

from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._kernels.arrays import conform, pointers, prototype
from bayesdemog._utils.limits import within_memory
from bayesdemog.ctmc.products import Paths
from bayesdemog.ctmc.uniformization import MOST_JUMPS
from bayesdemog.kind import Definition
from bayesdemog.kinds import moves
from bayesdemog.kinds.last_move.answers import NONE
from bayesdemog.kinds.last_move.census import Census, ratio
from bayesdemog.kinds.last_move.kernel import CellCounts, CensusLines, ExactDurations, evaluate
from bayesdemog.kinds.last_move.line import ARRIVING, PRESENT
from bayesdemog.kinds.population import NO_SCORES, Array
from bayesdemog.kinds.selection import Selection, Starts
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.rates.lifelines import Lifelines, Passage
from bayesdemog.states import edges_of
from bayesdemog.tables.table import first_rows, group_codes

NO_ANSWERS = prototype(CellCounts), prototype(ExactDurations)


class GroupParameters(NamedTuple):
    """What each group has beside the shared rates, over (group, state)."""

    start: np.ndarray  # people at the start of the window, or at birth
    arriving: np.ndarray  # people who come from abroad during the window, on the same scale
    within: np.ndarray  # the rate of moving within the state
    stayers: np.ndarray  # the share of those at the start who never move
    scores: np.ndarray = NO_SCORES  # of the model's memory, which the groups share


class CensusResults(NamedTuple):
    """The results of :func:`kernel.evaluate`, by name."""

    values: np.ndarray
    rates_bar: np.ndarray
    parameters_bar: np.ndarray
    excess_bar: np.ndarray
    moved: np.ndarray
    still: np.ndarray
    densities: np.ndarray


class CensusLikelihood:
    """Each group of a census, followed back over the window along its life lines.

    ``labels`` has the columns that terms read, for each group. Wherever a method takes ``rates``,
    they are flat over (generator, move), followed by any that the ``selection`` needs. A generator
    is one cell of the rate grid, for one set of labels. ``stayers`` are a class beside the rest,
    whose moves have a multiplier of zero.
    """

    def __init__(
        self,
        census: Census,
        grid: Grid,
        labels: pd.DataFrame,
        select: Callable[[Starts, Cells], Selection],
        stayers: bool,
    ) -> None:
        self.census, self._stayers, codes = census, stayers, group_codes(labels)
        self.labels = labels.iloc[first_rows(codes)]
        ages, starts = census.ages - census.window, census.times - census.window
        self.lifelines = Lifelines(
            grid,
            [
                Passage(code, low, high, start, census.window)
                for code, (low, high), start in zip(codes, ages, starts, strict=True)
            ],
        )
        self.origin, self.destination = map(np.array, edges_of(census.states))
        self.is_move = self.destination < census.size

        # Rough figures, as if nobody had moved twice. A move's origin stands in for the start,
        # and the middle of the window for its date.
        visible, arriving = census.visible[:, :-1], census.visible[:, -1]
        now, before = census.still + census.visible.sum(axis=1), census.still + visible.sum(axis=2)
        self.exposure = (now + before) / 2 * census.spans[:, None]  # (group, state)
        within = ratio(np.einsum("gii->gi", visible), self.exposure)
        self.crude = GroupParameters(before, arriving, within, np.zeros_like(now))
        # Each group's highest rate of moving, which sets how many life lines it needs.
        self.pace = ratio(visible.sum(axis=2), self.exposure + census.spans[:, None]).max(axis=1)

        self.selection = select(Starts(labels, ages.clip(0), starts, before), self._own_cells())
        self.people, self.cells = self.selection.people, self.selection.cells
        self.classes = 2 if stayers else self.people.classes
        # The kernel holds each generator as a matrix with its adjoint, and two for each stretch of
        # the group that it is on.
        matrices = 2 * len(self.lifelines) + 2 * np.bincount(self.lifelines.passage).max()
        advice = "Give wider `ages` or `times`, let the terms use fewer columns, or merge states."
        size = 8 * self.classes * matrices * (self.people.size + 1) ** 2
        within_memory(size, "its matrices of rates", advice)

    def by_generator(self, rates: Array) -> Array:
        """The rates that the life lines pass through, over (generator, move)."""
        return rates[: self.selection.own].reshape((-1, len(self.origin)))

    def _own_cells(self) -> Cells:
        """A slot for each generator and move, with its rough rate. No exit is seen."""
        living = np.where(self.is_move, self.destination, 0)
        made = self.census.visible[:, self.origin, living] * self.is_move
        exposure = self.exposure[:, self.origin] * self.is_move
        return self.lifelines.cells(self.labels, np.arange(len(self.origin)), made, exposure)

    def follow(
        self,
        paces: dict[int, float],
        edges: np.ndarray,
        *,
        even: bool = False,
        most_jumps: float = MOST_JUMPS,
    ) -> CensusLines:
        """The life lines of the groups in ``paces``, cut where these bands of duration meet.

        A pace and ``even`` mean what they do to :meth:`Lifelines.follow`.
        """
        window, chain, size = self.census.window, self.people.chain, self.people.size
        by_group = self.lifelines.follow(paces, window - edges, even)
        lines = [line for group_lines in by_group for line in group_lines]
        near = np.concatenate([window - line.edges[1:] for line in lines])
        far = np.concatenate([window - line.edges[:-1] for line in lines])
        followed = CensusLines(
            origin=chain.origin,
            destination=np.minimum(chain.destination, size),
            silent=chain.move < 0,
            seen=np.append(chain.state[:size], self.census.size),
            classes=self.classes,
            first_line=pointers([len(group_lines) for group_lines in by_group]),
            weight=np.array([line.weight for line in lines]),
            first_stretch=pointers([len(line.generator) for line in lines]),
            generator=np.concatenate([line.generator for line in lines]),
            band=np.digitize((near + far) / 2, edges) - 1,
            near=near,
            far=far,
            bands=len(edges) - 1,
            most_jumps=most_jumps,
        )
        return conform(followed)

    @cached_property
    def lines(self) -> CensusLines:
        """Every group's lines, for the likelihood."""
        census = self.census
        return self.follow(dict(enumerate(self.pace)), census.edges, even=census.form == "exact")

    @cached_property
    def answers(self) -> tuple[CellCounts, ExactDurations]:
        return cell_counts(self.census, self.census.unstated), self.census.points

    def hidden(
        self, rates: Array, given: GroupParameters, xp: ModuleType = np
    ) -> tuple[Array, Array]:
        """The hidden rates, and the people and their moves within states in the kernel's form.

        A class or a phase that moves more between states also moves more within them.
        """
        people, seen, scores = self.people, self.by_generator(rates), given.scores
        hidden, arriving = people.rates(seen, scores, xp), given.arriving / self.census.window
        rows = [row[:, None, :] for row in (given.start, arriving, given.within)]
        if self._stayers:
            hidden = hidden * np.array([np.ones(len(self.is_move)), ~self.is_move])[:, None]
            movers, sign = np.array([[1.0], [0.0]]), np.array([[-1.0], [1.0]])
            shares = movers + sign * given.stayers[:, None, :]
            rows = [rows[0] * shares, rows[1] * movers, rows[2] * movers]
        elif people.memory:
            speeds = people.rates(1.0 * self.is_move[None], scores, xp)[:, 0] @ self._mean_by_origin
            rows = [
                self.selection.within(rates, scores, xp) * (rows[0] @ people.seen.T),
                people.arriving(arriving, scores, xp),
                (rows[2] @ people.seen.T) * (speeds + ~self._mean_by_origin.any(axis=0)),
            ]
        return hidden, xp.stack([row.reshape((-1, people.size)) for row in rows], axis=1)

    @cached_property
    def _mean_by_origin(self) -> np.ndarray:
        """Over (hidden move, hidden state), a mean of the moves from each to living states."""
        chain = self.people.chain
        leaving = (
            np.eye(self.people.size)[chain.origin] * np.append(self.is_move, 0)[chain.move, None]
        )
        return ratio(leaving, leaving.sum(axis=0))

    def arguments(
        self, rates: np.ndarray, parameters: GroupParameters, excess: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernel's first three arguments."""
        hidden, stacked = self.hidden(np.array(rates, dtype=float).ravel(), parameters)
        return hidden.ravel(), np.ascontiguousarray(stacked), np.full(1, float(excess))

    def expected_moves(
        self, definition: Definition, rates: np.ndarray, parameters: GroupParameters
    ) -> np.ndarray:
        """Over (group, pair), of those whom the census counts and of any who died before it."""
        lines, (hidden, rows) = self.lines, self.hidden(rates, parameters)
        lengths, rows = lines.far - lines.near, rows.reshape(-1, self.classes, *rows.shape[1:])
        paths = Paths(lines.first_line, lines.first_stretch, lines.generator, lines.weight, lengths)
        cohorts = moves.Cohorts(paths, rows[:, :, PRESENT], rows[:, :, ARRIVING])
        scale = (
            self.census.people / self.census.scale / moves.lived(self.people, hidden, cohorts)[1]
        )
        return moves.of_cohorts(self.people, hidden, cohorts, definition) * scale[:, None]

    def evaluate(
        self,
        rates: np.ndarray,
        parameters: GroupParameters,
        excess: float = 0.0,
        backward: bool = False,
    ) -> CensusResults:
        """The kernel's results for the whole census."""
        arguments = self.arguments(rates, parameters, excess)
        return CensusResults(*evaluate(*arguments, self.lines, *self.answers, backward))

    def pointwise(
        self, rates: np.ndarray, parameters: GroupParameters, excess: float = 0.0
    ) -> np.ndarray:
        """Each group's log-likelihood."""
        return self.evaluate(rates, parameters, excess).values + self.census.log_coefficients

    def probabilities(
        self, rates: np.ndarray, parameters: GroupParameters, lines: CensusLines, group: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of last moves, over (group, band, origin, state), and of none, over (group, state).

        The ``lines`` are those of some groups from ``group`` on.
        """
        hidden, rows, excess = self.arguments(rates, parameters)
        rows = rows[group * self.classes :][: (len(lines.first_line) - 1) * self.classes]
        return evaluate(hidden, rows, excess, lines, *NO_ANSWERS, False)[4:6]

    @cached_property
    def _checked_lines(self) -> CensusLines:
        # A draw that the likelihood could just follow must not be lost on slightly other lines.
        paces = dict(enumerate(self.pace))
        return self.follow(paces, self.census.checked_edges, most_jumps=2 * MOST_JUMPS)

    def reported(
        self, rates: np.ndarray, parameters: GroupParameters
    ) -> tuple[np.ndarray, np.ndarray]:
        """:meth:`probabilities` of the answers, gaps included, in the bands that a check uses."""
        moved, still = self.probabilities(rates, parameters, self._checked_lines)
        return self.census.as_reported(moved), still


def cell_counts(
    census: Census, unstated: tuple[np.ndarray, np.ndarray], ranges_kept: np.ndarray | float = 1.0
) -> CellCounts:
    """The census's cells as the kernel reads them, given :attr:`Census.unstated`.

    ``ranges_kept`` is 0 for a group whose censored cells are left out of a fold.
    """
    size, groups, censoring = census.size, len(census.groups), census.censoring
    # The known counts and the ends of the ranges, over (group, band, origin, state). Those who did
    # not move follow the unknown origins, in the first band.
    people, lower, upper = tables = np.zeros((3, *census.moved.shape[:2], size + NONE + 1, size))
    ends = [censoring.lower, censoring.upper] if censoring else []
    for table, cells in zip(tables, [census.known, *ends], strict=False):
        table[:, :, :-1], table[:, 0, -1] = census.split(cells)

    places = np.nonzero((people > 0) | (lower < upper))
    order = np.lexsort(((lower < upper)[places], places[0]))
    group, band, origin, state = cell = tuple(index[order] for index in places)
    no_origin, no_duration = (shares[group, state] for shares in unstated)
    dated = np.where(band == len(census.edges) - 1, no_duration, 1 - no_duration)
    share = np.where(origin > size, no_origin, 1 - no_origin) * np.where(origin == size, 1, dated)
    first_cell = pointers(np.bincount(group, minlength=groups))
    counts = CellCounts(
        first_cell=first_cell,
        first_censored=first_cell[1:] - np.bincount(group, (lower < upper)[cell], groups),
        band=band,
        origin=origin,
        state=state,
        people=people[cell],
        share=share,
        lower=lower[cell],
        upper=upper[cell],
        total=census.people,
        known=(lower * (lower == upper)).sum(axis=(1, 2, 3)),
        ranges_weight=np.full(groups, 1 / census.design_effect) * ranges_kept,
        weight=np.ones(groups),
    )
    return conform(counts)
