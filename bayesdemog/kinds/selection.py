"""Who is in each state when a table's groups are first seen, under a model's memory.

With no ages, the classes have their own shares in every state, and stays are part-way. With ages,
that holds at the age ``since``. From there a *ladder* of ages leads to each group, through the
rates of the group's own labels and period, as in a period life table. So the frail have died and
the mobile have moved on (Vaupel, Manton and Stallard 1979).
"""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import roots_laguerre, roots_sh_legendre

from bayesdemog._utils.spec import plain, text
from bayesdemog.ctmc.population import Legs
from bayesdemog.errors import InputError, choice, number
from bayesdemog.kind import Beginning, Since
from bayesdemog.kinds.base import Bound, BuiltInKind, Checked
from bayesdemog.kinds.population import NO_SCORES, Array, Population, leg_matrices, single_stretches
from bayesdemog.memory import Memory
from bayesdemog.rates.grid import ROUNDING, Axes, Cells, Grid
from bayesdemog.rates.rates import YEARS
from bayesdemog.states import States
from bayesdemog.tables.table import first_rows, group_codes

Initial = str | Mapping[str, float] | None
POINTS = 4  # the ages that stand for a group which is wider than a year
OPEN_YEARS = 5.0  # the scale of the quadrature over an open group
INSTANT = 1e-6


class Starts(NamedTuple):
    """Groups of people at the moment from which they are followed."""

    labels: pd.DataFrame  # the columns that terms read
    ages: np.ndarray  # (group, 2), NaN if unknown
    times: np.ndarray  # NaN if unknown
    people: np.ndarray  # (group, living state)


class Selection:
    """The division of some ``starts`` within their states. ``initial`` is over the living states.

    An entry's rates are its ``own`` slots, and then those of any ladders, which ``cells`` has.
    """

    def __init__(
        self,
        memory: Memory,
        states: States,
        grid: Grid,
        starts: Starts,
        initial: np.ndarray | None,
        own: Cells,
    ) -> None:
        self.own, self.cells, self.groups = len(own.crude), own, len(starts.people)
        self.since = None if np.isnan(starts.ages).any() or not memory else memory.since
        self.initial = np.ones(len(states.names)) if initial is None else initial
        self._legs: Legs | None = None
        if self.since is not None:
            if starts.ages.min() < self.since - INSTANT:
                raise InputError(
                    f"its people are followed from age {starts.ages.min():g}, which is before "
                    f"age {self.since:g}, where `since` begins their selection. Lower that."
                )
            if initial is None:
                self.initial = _of_the_youngest(starts, np.zeros(self.groups, dtype=int))[0]
        if self.since is None or starts.ages.max() <= self.since:
            self.people = Population(memory, states)
        else:
            # A whole life selects far more strongly than one period does.
            self.people = Population(memory.for_results(), states)
            self._climb(self.since, grid, starts, initial)

    def _climb(self, since: float, grid: Grid, starts: Starts, initial: np.ndarray | None) -> None:
        """Lay out a ladder for each set of labels and period, with a rung at each age it needs."""
        dated = "time" in grid.breaks and not np.isnan(starts.times).any()
        labels = starts.labels.reset_index(drop=True)
        period = np.digitize(starts.times + INSTANT, grid.breaks["time"]) if dated else 0
        ladder = group_codes(labels.assign(time=period))
        first, (ages, self._weights) = first_rows(ladder), _points(starts.ages, YEARS[grid.unit])
        breaks = grid.breaks.get("age", np.array([since, np.inf]))
        top = pd.Series(ages.max(axis=1)).groupby(ladder).max().to_numpy()
        passed, at = np.nonzero((breaks > since) & (breaks < top[:, None]))
        wanted = np.column_stack([np.repeat(ladder, POINTS), ages.ravel()])
        bottom = np.column_stack([np.arange(len(first)), np.full(len(first), since)])
        every = np.vstack([wanted, bottom, np.column_stack([passed, breaks[at]])])
        rungs, place = np.unique(every.round(ROUNDING), axis=0, return_inverse=True)
        self._rungs, of, age = place.ravel()[: len(wanted)], rungs[:, 0].astype(int), rungs[:, 1]

        parent = np.flatnonzero(np.diff(of) == 0)
        band = np.digitize(age[parent], breaks[1:-1])
        generator = group_codes(pd.DataFrame({"ladder": of[parent], "band": band}))
        self._legs = self.people.legs(single_stretches(generator, np.diff(age)[parent]))
        counts = np.full((len(rungs), starts.people.shape[1]), np.nan)
        lineage = group_codes(labels.drop(columns="cohort", errors="ignore"))
        opening = _of_the_youngest(starts, lineage)[lineage[first]] if initial is None else initial
        counts[first_rows(of)] = opening
        self._descent, self._ladders = self.people.descent(parent, parent + 1, counts), len(first)

        moves = len(self.people.states.pairs)
        leg = np.repeat(first_rows(generator), moves)
        row, flow = first[of[parent[leg]]], np.resize(np.arange(moves), len(leg))
        low = np.minimum(age[parent[leg]], breaks[-1] - 2 * INSTANT)
        spans = {"age": (low, low + INSTANT)}
        spans |= {"time": (starts.times[row], starts.times[row] + INSTANT)} if dated else {}
        nothing = np.zeros(len(leg))
        more = grid.cells(labels.iloc[row], flow, nothing, nothing, spans)
        self.cells = self.cells.followed_by(more)

    def within(self, rates: Array, scores: Array, xp: ModuleType = np) -> Array:
        """Over (group, class, hidden state), from all of the entry's rates."""
        people = self.people
        unselected = people.unselected(scores, xp)[None]
        if self._legs is None:
            return unselected[np.zeros(self.groups, dtype=int)]
        seen = rates[self.own :].reshape((-1, len(people.states.pairs)))
        matrices = leg_matrices(xp, people.rates(seen, scores, xp), self._legs)
        roots = unselected[np.zeros(self._ladders, dtype=int)]
        reached = people.carried(matrices, roots, self._descent, xp)[self._rungs]
        weighted = reached.reshape((self.groups, POINTS, -1)) * self._weights[..., None]
        return people.within(weighted.sum(axis=1).reshape((-1, people.classes, people.size)))

    def beginning(self) -> Beginning:
        """For life tables, which start as these people did."""
        names, shares = self.people.states.names, self.initial / self.initial.sum()
        initial = {} if self.since is None else dict(zip(names, shares.tolist(), strict=True))
        return Beginning(self.since, False, initial, self.since or 0.0, 0.0)

    def describe(self) -> list[str]:
        if not self.people.memory:
            return []
        mixed, ageing = self.people.memory.term is not None, bool(self.people.memory.stays)
        alike = " and ".join(
            ["people are mixed alike in every state"] * mixed + ["stays are part-way"] * ageing
        )
        if self.since is None:
            return [f"at the start of each period, {alike}"]
        shares = self.beginning().initial
        where = ", ".join(
            f'{share:.0%} "{name}"' for name, share in shares.items() if share > 0.005
        )
        spread = f" ({where})" * (1 < len(shares) <= 8)
        return [f"at age {self.since:g}{spread}, {alike}; from there, each period's rates select"]


def _of_the_youngest(starts: Starts, lineage: np.ndarray) -> np.ndarray:
    """For each lineage, the shares by state of its youngest groups that have anybody."""
    age = pd.Series(np.where(starts.people.any(axis=1), starts.ages[:, 0], np.inf))
    youngest = (age == age.groupby(lineage).transform("min")).to_numpy()
    people = np.full((lineage.max() + 1, starts.people.shape[1]), 1e-9)
    np.add.at(people, lineage[youngest], starts.people[youngest])
    return people / people.sum(axis=1, keepdims=True)


def _points(ages: np.ndarray, years: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points and weights over each group's ages, both over (group, point)."""
    (places, weights), (beyond, fading) = roots_sh_legendre(POINTS), roots_laguerre(POINTS)
    lower, width = ages[:, :1], np.diff(ages)
    closed = np.where(np.isinf(width), 0, width) * np.where(width * years > 1, places, 0.5)
    points = lower + np.where(np.isinf(width), beyond * OPEN_YEARS / years, closed)
    return points, np.where(np.isinf(width), fading * np.exp(beyond), weights)


class SelectedKind(BuiltInKind[Checked, Bound]):
    """Counts that follow a model's memory through the people who are in each state."""

    since: float | None
    initial: Initial
    _memory, _scores = Memory(), NO_SCORES  # and the draw of it from which to simulate

    @property
    def _selection(self) -> Selection | None:
        """That of the bound entry, which need have none unless there is a memory."""
        raise NotImplementedError

    def _own_axes(self) -> Axes:
        raise NotImplementedError

    def _set_beginning(self, since: float | None, initial: Initial) -> None:
        if not isinstance(initial, str | Mapping | None):
            raise InputError("initial must be a state, or map states to shares.")
        self.since = None if since is None else number("since", since)
        self.initial = plain(initial)

    def _select(self, states: States, grid: Grid, starts: Starts, own: Cells) -> Selection:
        if self._memory and self.since is not None and np.isnan(starts.ages).any():
            raise InputError('`since` is an age, so the table needs the column "age".')
        initial = None
        if self.initial is not None:
            given = {self.initial: 1.0} if isinstance(self.initial, str) else self.initial
            shares = {
                choice("initial", text(state), states.names): number("A share in initial", share)
                for state, share in given.items()
            }
            initial = np.array([shares.get(name, 0.0) for name in states.names])
            if initial.min() < 0 or not initial.any():
                raise InputError("initial must have no negative share, and one above zero.")
        return Selection(self._memory, states, grid, starts, initial, own)

    def axes(self) -> Axes:
        axes, since = self._own_axes(), self._memory.since
        if since is None or "age" not in axes.breaks:
            return axes
        return axes._replace(breaks=axes.breaks | {"age": np.append(axes.breaks["age"], since)})

    def _since(self) -> Since | None:
        if self.since is not None:
            return Since(True, self.since)
        ages = self._own_axes().breaks.get("age")
        return None if ages is None else Since(False, float(ages.min()))

    def _no_memory(self) -> str:
        return ""

    def _remembering(self, memory: Memory) -> Self:
        memory = memory if self.since is None or not memory else memory.selected_since(self.since)
        return self._with(_memory=memory, _scores=memory.prior.mean)

    def _given(self, draw: xr.Dataset) -> Self:
        return self._with(_scores=self._memory.values(draw)[0, 0])

    def _beginning(self) -> Beginning | None:
        return self._selection.beginning() if self._memory and self._selection else None

    def _describe_selection(self) -> list[str]:
        return self._selection.describe() if hasattr(self, "_bound") and self._selection else []
