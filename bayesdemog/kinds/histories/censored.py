"""A table of transitions with censored or unreported cells: its likelihood, and new tables like it.

A *group* is the people of one class who start in one state. The *units* that a comparison of models
predicts, one at a time, are each person in a known cell and each group's set of ranges.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._kernels.arrays import conform, pointers
from bayesdemog.errors import InputError
from bayesdemog.kind import Units
from bayesdemog.kinds.histories.base import PersonLikelihood
from bayesdemog.kinds.histories.checked import CheckedHistories
from bayesdemog.kinds.histories.filtering import HiddenPanel, times
from bayesdemog.kinds.histories.kernel import (
    CensoredPanelData,
    RangedCells,
    censored_log_likelihood,
    ranged_terms,
)
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.transitions import Transitions
from bayesdemog.kinds.histories.visits import sides_of
from bayesdemog.kinds.population import Array
from bayesdemog.memory import Memory
from bayesdemog.rates.grid import Grid
from bayesdemog.tables.censoring import middle, with_ranges
from bayesdemog.tables.table import first_rows, group_codes


class CensoredPanelLikelihood(PanelLikelihood):
    """Its observations are those of its kernel, and its "people" are the units above.

    Each row of the table is a history with one observation, less that of any lead-in.
    """

    kernel = staticmethod(censored_log_likelihood)

    def __init__(
        self, checked: CheckedHistories, grid: Grid, memory: Memory, cells: Transitions
    ) -> None:
        super().__init__(checked, grid, memory)
        visits, censoring, parts = self.visits, cells.censoring, self.parts
        chain, given = parts.observation[parts.weight > 0], np.full(len(visits.people), -1)
        given[parts.person[parts.weight < 0]] = parts.observation[parts.weight < 0]
        self.transitions, row = cells, visits.row[visits.first]
        # Of the groups that have anybody: which they are, and one history that stands for each.
        self._groups, self._leader, group = np.unique(
            cells.group[row], return_index=True, return_inverse=True
        )
        profile = self.steps.profile[self.steps.opens]
        cause = "differs from the other rows of its origin in a column that a term uses."
        visits.refuse(visits.opening[profile != profile[self._leader][group]], cause)

        lower, upper = (cells.of_rows(ends)[row] for ends in (censoring.lower, censoring.upper))
        known, ranged = np.flatnonzero(lower == upper), np.flatnonzero(lower < upper)
        ranged, groups = ranged[np.argsort(group[ranged], kind="stable")], len(self._groups)
        self._ranged = conform(
            RangedCells(
                known=np.bincount(group[known], lower[known], groups),
                first_cell=pointers(np.bincount(group[ranged], minlength=groups)),
                chain=chain[ranged],
                given=given[ranged],
                lower=lower[ranged],
                upper=upper[ranged],
            )
        )
        self.data = CensoredPanelData(self.panel_data, self._ranged)

        # The units are the known cells, and then one censored cell for each group that has any.
        # Each person in a known cell adds its log p and the group's −log P.
        censored = np.flatnonzero(cells.of_rows(censoring.censored)[row])
        leaders = censored[first_rows(group[censored])]
        self._unit_rows = np.append(known, leaders)
        self._copies = np.append(lower[known], np.ones(len(leaders)))
        chains, unit = len(self.weights), np.arange(len(self._copies))
        terms = [chain[known], chains + group[known], chains + groups + group[leaders]]
        led = np.flatnonzero(given[known] >= 0)
        self.by_person = sparse.csr_array(
            (
                np.concatenate([lower[known], self._copies, -lower[known][led]]),
                (
                    np.concatenate([unit[: len(known)], unit, led]),
                    np.concatenate([*terms, given[known][led]]),
                ),
            ),
            shape=(len(unit), chains + 2 * groups),
        )
        self.people, self.weights = visits.people[self._unit_rows], self.by_person.sum(axis=0)

    # Every origin is certain, and a fold takes a unit whole or not at all.
    conditional_values = PersonLikelihood.conditional_values
    begun_after = PersonLikelihood.begun_after

    def weighted(self, log_p: Array, weights: np.ndarray) -> Array:
        from bayesdemog._kernels.op import KernelOp

        return KernelOp(ranged_terms, "log_p")(log_p, self._ranged, weights)

    def units(self) -> Units:
        return Units("person", self._copies, super().units().ends[self._unit_rows])

    def of_units(self, values: np.ndarray) -> np.ndarray:
        """Values over (group, destination), for the cell that stands for each unit."""
        rows = self.visits.row[self.visits.first][self._unit_rows]
        return self.transitions.of_rows(values)[rows].astype(float)

    def chances(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        """Each cell's probability, over (group, destination). A group of nobody has none."""
        panel, chances = (
            HiddenPanel(self, rates, extras),
            np.zeros(self.transitions.censoring.lower.shape),
        )
        leading = self.steps.of_spans(self._leader)
        reached = times(panel.first[self._leader], panel.span_matrices(leading))
        chances[self._groups] = reached.sum(axis=1) @ panel.seen
        return chances

    def starting(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        """A group's people, with those expected in its unreported cells, are all in one row."""
        censoring, chances = self.transitions.censoring, self.chances(rates, extras)
        reported = (chances * ~censoring.unreported).sum(axis=1)[self._groups]
        people = np.zeros(len(self.visits.people))
        people[self._leader] = censoring.reported_people(chances)[self._groups] / reported
        return people

    def residuals(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        """As those of ``GapPredictions``. A group's are all with the row that stands for it."""
        chances, size = self.chances(rates, extras), len(self.states.order)
        counts, expected = self.transitions.censoring.completed(chances)
        changed = np.arange(size) != self.records.known[self.visits.first][self._leader, None]
        residuals = np.zeros((3, len(self.visits.people), size))
        residuals[:, self._leader] = (
            np.stack([counts, expected, expected * (1 - chances)])[:, self._groups] * changed
        )
        return residuals

    def publish(
        self, rates: np.ndarray, extras: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """New ranges over (group, destination), for about as many people as the table reports."""
        censoring, chances = self.transitions.censoring, self.chances(rates, extras)
        if not np.isfinite(chances).all():
            raise InputError("these rates give too many moves to simulate. Give lower ones.")
        reported = np.where(censoring.unreported, 0, chances.clip(0) + 1e-300)
        people = censoring.reported_people(chances).round().astype(np.int64)
        counts = rng.multinomial(people, reported / reported.sum(axis=1, keepdims=True))
        return censoring.publish(counts, rng)

    def simulate(
        self, rates: np.ndarray, extras: np.ndarray, rng: np.random.Generator
    ) -> pd.DataFrame:
        """A new table, censored as this one is."""
        table, states, cells = self.visits.table, self.states, self.transitions
        lower, upper = self.publish(rates, extras, rng)
        leaders = table.frame.iloc[first_rows(cells.group)]
        before, after = sides_of(table)
        stayed = table.labels(before)[first_rows(cells.group), None] == np.array(states.order)
        group, destination = np.nonzero(cells.censoring.listed | stayed | (upper > 0))
        frame = leaders.iloc[group].reset_index(drop=True)
        frame[after] = np.array(states.order, dtype=object)[destination]
        return with_ranges(frame, lower[group, destination], upper[group, destination])


class CensoredTotals:
    """The transitions summed over the classes. A censored count is the middle of its range."""

    def __init__(self, likelihood: CensoredPanelLikelihood) -> None:
        self.likelihood, states, table = likelihood, likelihood.states, likelihood.visits.table
        cells, size = likelihood.transitions, len(states.order)
        group, destination = np.indices(cells.censoring.lower.shape).reshape(2, -1)
        row = first_rows(cells.group)[group]
        keys = pd.DataFrame(
            {"statistic": "transitions", "origin": table.labels(sides_of(table)[0])[row]}
        )
        keys["destination"] = np.array(states.order, dtype=object)[destination]
        if "time" in table and len(np.unique(times := table.numbers("time"))) > 1:
            keys = keys.assign(statistic="transitions by time", time=times[row])
        self._total = group_codes(keys)
        usual = np.full(likelihood.slots, 1 / size / likelihood.steps.length.max())
        possible = (likelihood.chances(usual, likelihood.start) > 0) & ~cells.censoring.unreported
        self._kept = np.bincount(self._total, possible.ravel()) > 0
        labels = keys.iloc[first_rows(self._total)][self._kept].reset_index(drop=True)
        self.labels = labels.assign(observed=self._summed(cells.censoring.shown))

    def _summed(self, counts: np.ndarray) -> np.ndarray:
        return np.bincount(self._total, counts.ravel())[self._kept]

    def replicate(
        self, rng: np.random.Generator, rates: np.ndarray, extras: np.ndarray
    ) -> np.ndarray:
        """One draw of the totals in ``labels``. They are NaN if the rates are too extreme."""
        try:
            return self._summed(middle(*self.likelihood.publish(rates, extras, rng)))
        except InputError:
            return np.full(len(self.labels), np.nan)
