"""A table of transitions with censored or unreported cells: its likelihood, and new tables like it.

What is predicted, one at a time, is each person in a known cell and each group's set of ranges.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._kernels.packing import pack, pointers
from bayesdemog.ctmc.exponential import exponential
from bayesdemog.errors import InputError
from bayesdemog.kinds.histories import censored_kernel
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.records import Records
from bayesdemog.kinds.histories.steps import Steps
from bayesdemog.kinds.histories.transitions import Transitions
from bayesdemog.kinds.histories.visits import Visits, sides_of
from bayesdemog.states import States
from bayesdemog.tables.censoring import middle, with_ranges
from bayesdemog.tables.table import first_rows, group_codes


class CensoredPanelLikelihood(PanelLikelihood):
    """``values``, ``weights`` and the columns of ``by_person`` are over the terms of ``ranges``."""

    def __init__(
        self, visits: Visits, records: Records, steps: Steps, weight: np.ndarray, cells: Transitions
    ) -> None:
        super().__init__(visits, records, steps, weight)
        censoring, row, chain = cells.censoring, visits.row[visits.first], self.pieces[1]
        self.transitions, group = cells, cells.group[row]
        # One row stands for each group that has anybody.
        self._groups, self._leader, group = np.unique(group, return_index=True, return_inverse=True)
        first_step = np.searchsorted(steps.visit, np.flatnonzero(visits.first))
        profile = steps.profile[first_step]
        cause = "differs from the other rows of its origin in a column that a term uses."
        visits.refuse(np.flatnonzero(visits.first)[profile != profile[self._leader][group]], cause)

        lower, upper = (cells.of_rows(ends)[row] for ends in (censoring.lower, censoring.upper))
        known, ranged = np.flatnonzero(lower == upper), np.flatnonzero(lower < upper)
        ranged, count = ranged[np.argsort(group[ranged], kind="stable")], len(self._groups)
        people = np.bincount(group[known], lower[known], count)
        self.packed = (
            pack([pointers(np.bincount(group[ranged], minlength=count)), chain[ranged]], np.int64),
            pack([lower[ranged], upper[ranged], people], float),
        )

        censored = np.flatnonzero(cells.of_rows(censoring.censored)[row])
        leaders = censored[first_rows(group[censored])]
        self.unit_rows = np.append(known, leaders)
        self.copies = np.append(lower[known], np.ones(len(leaders)))
        chains, unit = len(self.weights), np.arange(len(self.copies))
        terms = [chain[known], chains + group[known], chains + count + group[leaders]]
        self.by_person = sparse.csr_array(
            (
                np.append(lower[known], self.copies),
                (np.append(unit[: len(known)], unit), np.concatenate(terms)),
            ),
            shape=(len(unit), chains + 2 * count),
        )
        self.weights = self.by_person.sum(axis=0)

    def values(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        return censored_kernel.all_terms(super().values(rates, logits), self.weights, *self.packed)[
            0
        ]

    conditional_values = values

    def gradient(
        self, rates: np.ndarray, logits: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        rates, logits = np.array(rates, dtype=float), np.array(logits, dtype=float)
        panel = self.panel._replace(weight=self.weights)
        return censored_kernel.evaluate(rates, logits, *self.arrays, panel, *self.packed)

    def chances(self, rates: np.ndarray) -> np.ndarray:
        """Each cell's probability, over (group, destination). A group of nobody has none."""
        steps, size = self.steps, self.records.members.shape[1]
        origin, destination, _ = self.records.edges.T
        q = np.zeros((len(steps.profiles), size, size))
        q[:, origin, destination] = rates.reshape(len(q), -1)
        q -= np.eye(size) * q.sum(axis=-1, keepdims=True)
        visit = np.flatnonzero(self.visits.first)[self._leader]
        step, end = (np.searchsorted(steps.visit, visit, side) for side in ("left", "right"))  # type: ignore[call-overload]
        now = np.eye(size)[self.records.known[visit]]
        while (going := step < end).any():
            matrices = exponential(q[steps.profile[step[going]]], steps.length[step[going]])
            now[going], step = np.einsum("gi,gij->gj", now[going], matrices), step + 1
        chances = np.zeros(self.transitions.censoring.lower.shape)
        chances[self._groups] = now
        return chances

    def residuals(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """As those of ``GapPredictions``. A group's are all with the row that stands for it."""
        chances, size = self.chances(rates), self.records.members.shape[1]
        counts, expected = self.transitions.censoring.completed(chances)
        changed = np.arange(size) != self.records.known[self.visits.first][self._leader, None]
        residuals = np.zeros((3, len(self.weight), size))
        residuals[:, self._leader] = (
            np.stack([counts, expected, expected * (1 - chances)])[:, self._groups] * changed
        )
        return residuals

    def publish(self, rates: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """New ranges over (group, destination), for about as many people as the table reports."""
        censoring, chances = self.transitions.censoring, self.chances(rates)
        if not np.isfinite(chances).all():
            raise InputError("these rates give too many moves to simulate. Give lower ones.")
        reported = np.where(censoring.unreported, 0, chances.clip(0) + 1e-300)
        people = censoring.reported_people(chances).round().astype(np.int64)
        counts = rng.multinomial(people, reported / reported.sum(axis=1, keepdims=True))
        return censoring.publish(counts, rng)

    def simulate(self, states: States, rates: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        table, cells, (lower, upper) = (
            self.visits.table,
            self.transitions,
            self.publish(rates, rng),
        )
        leaders = table.frame.iloc[first_rows(cells.group)]
        before, after = sides_of(table)
        stayed = table.labels(before)[first_rows(cells.group), None] == np.array(states.order)
        group, destination = np.nonzero(cells.censoring.listed | stayed | (upper > 0))
        frame = leaders.iloc[group].reset_index(drop=True)
        frame[after] = np.array(states.order, dtype=object)[destination]
        return with_ranges(frame, lower[group, destination], upper[group, destination])


class CensoredTotals:
    """The transitions summed over the classes. A censored count is the middle of its range."""

    def __init__(self, likelihood: CensoredPanelLikelihood, states: States) -> None:
        self.likelihood, table = likelihood, likelihood.visits.table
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
        possible = (likelihood.chances(usual) > 0) & ~cells.censoring.unreported
        self._kept = np.bincount(self._total, possible.ravel()) > 0
        labels = keys.iloc[first_rows(self._total)][self._kept].reset_index(drop=True)
        self.labels = labels.assign(observed=self._summed(cells.censoring.shown))

    def _summed(self, counts: np.ndarray) -> np.ndarray:
        return np.bincount(self._total, counts.ravel())[self._kept]

    def replicate(
        self, rng: np.random.Generator, rates: np.ndarray, logits: np.ndarray
    ) -> np.ndarray:
        try:
            return self._summed(middle(*self.likelihood.publish(rates, rng)))
        except InputError:
            return np.full(len(self.labels), np.nan)
