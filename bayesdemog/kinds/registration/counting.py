"""From the terms' rates to those that a register counts, under a memory or a minimum stay.

A register sees the mean rate of the people who are in a state. With a minimum stay, it sees only
the moves after which that long passes with no other.
"""

from types import ModuleType

import numpy as np
import pandas as pd
from scipy.special import roots_sh_legendre

from bayesdemog.kind import Definition
from bayesdemog.kinds import moves
from bayesdemog.kinds.population import Array, Lasting, leg_matrices, single_stretches
from bayesdemog.kinds.registration.register import Register
from bayesdemog.kinds.selection import POINTS, Selection, Starts
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.tables.table import first_rows


def slot_places(register: Register, slots: int) -> tuple[np.ndarray, np.ndarray]:
    """The group and the modelled flow of each slot, with any that a ``Drift`` adds."""
    group, column = np.nonzero(register.exists)
    late = np.flatnonzero(column < len(register.origin))[: slots - len(group)]
    return np.append(group, group[late]), np.append(column, column[late])


def starts_of(register: Register, grid: Grid, cells: Cells) -> Starts:
    """The groups, with those of the terms' columns that have one value in each."""
    group, count = slot_places(register, len(cells.crude))[0][cells.slot], len(register.groups)
    first, frame = first_rows(group), cells.frame.drop(columns=list(grid.breaks), errors="ignore")
    labels = pd.DataFrame(index=range(count))
    for name, column in frame.items():
        if (column.groupby(group).nunique(dropna=False) == 1).all():
            labels[name] = column.to_numpy()[first]
    ages = register.ages().T if "age" in register.groups else np.full((count, 2), np.nan)
    times = register.times() if "time" in register.groups else np.full(count, np.nan)
    people = register.people[:, : len(register.states.names)] * ~register.of_births[:, None]
    return Starts(labels, ages, times, people)


class Counting:
    """``rates`` are all of the entry's, and ``constant`` ones are over (group, modelled flow)."""

    def __init__(self, register: Register, selection: Selection, min_stay: float | None) -> None:
        self.register, self.selection, people = register, selection, selection.people
        groups, self._moves = len(register.groups), len(register.origin)
        self._stays = Lasting(people, groups, min_stay) if min_stay else None
        group, column = slot_places(register, selection.own)
        self._place = np.where(column < self._moves, 1 + group * self._moves + column, 0)
        self._people = register.people[:, : len(register.states.names)]
        if register.followed:
            # A cohort's person-years are a sum over a few moments of its period.
            (moments, self._weights), parent = roots_sh_legendre(POINTS), np.arange(groups)
            parent, lengths = parent.repeat(POINTS), np.tile(moments * register.length, groups)
            self._legs = people.legs(single_stretches(parent, lengths))
            counts = np.pad(self._people, [(0, len(parent)), (0, 0)], constant_values=np.nan)
            self._descent = people.descent(parent, groups + np.arange(len(parent)), counts)

    def counted(self, rates: Array, constant: Array, scores: Array, xp: ModuleType = np) -> Array:
        """The register's own slots."""
        people, seen, groups = self.selection.people, constant[:, : self._moves], len(self._people)
        hidden, within = people.rates(seen, scores, xp), self.selection.within(rates, scores, xp)
        if self.register.followed:
            matrices = leg_matrices(xp, hidden, self._legs)
            later = people.carried(matrices, within, self._descent, xp)[groups:]
            years = (later.reshape((groups, POINTS, -1)) * self._weights[:, None]).sum(axis=1)
            within = people.within(years.reshape((groups, people.classes, people.size)))
        factors = people.moves(within, hidden, self._stays, xp) / seen
        factors = xp.concatenate([np.ones(1), factors.reshape((-1,))])
        return rates[: self.selection.own] * factors[self._place]

    def expected_moves(
        self, definition: Definition, rates: np.ndarray, constant: np.ndarray, scores: np.ndarray
    ) -> np.ndarray:
        """Over (group, pair), whether or not the register counts them."""
        register, people = self.register, self.selection.people
        hidden = people.rates(constant[:, : self._moves], scores)
        present = self.selection.within(rates, scores) * (self._people @ people.seen.T)[:, None]
        if not register.followed:
            return moves.of_person_years(people, hidden, present, register.length, definition)
        arrivals = register.arrivals[:, : self._people.shape[1]] / register.length
        paths = single_stretches(np.arange(len(present)), register.length)
        cohorts = moves.Cohorts(paths, present, people.arriving(arrivals, scores))
        return moves.of_cohorts(people, hidden, cohorts, definition)
