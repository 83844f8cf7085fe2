"""The prevalence check: how many are recorded in each living state, by age or any other column.

A replicate keeps each person's first record, the dates of their visits, and when they left. Their
states at the other visits are drawn as one path, given those. So it shows whether the rates carry
people to the right states over the whole of their follow-up, and not only over one gap.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, choice
from bayesdemog.kinds import misfit
from bayesdemog.kinds.histories.filtering import HiddenPanel
from bayesdemog.kinds.histories.gap_lengths import keeps_only_ends
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.steps import ages_at, profiles_of
from bayesdemog.kinds.histories.times import round_step
from bayesdemog.rates.rates import YEARS
from bayesdemog.tables.labels import age_label

AGE_BAND, MOST_PERIODS = 5, 10  # the first is in years


class StateTotals:
    """``labels`` names the totals that :meth:`replicate` draws, and has their observed values."""

    def __init__(self, likelihood: PanelLikelihood, by: Sequence[str]) -> None:
        self._likelihood, visits, records = likelihood, likelihood.visits, likelihood.records
        self._living = living = len(likelihood.states.names)
        covered = records.covered
        self._gone = covered[:, :living].sum(axis=1) == 0
        plain = (covered.sum(axis=1) == 1) & ~self._gone & ~visits.first & ~visits.entry
        self._visits = chosen = np.flatnonzero(plain)
        if not len(chosen) or keeps_only_ends(visits):
            raise InputError(
                f"{visits.table.name}: a check of prevalence needs later visits that record one "
                "living state, at dates that do not depend on it. These data have none."
            )
        for name in by:
            choice("A column in `by`", name, visits.table.frame.columns.difference(["state"]))
        groups, self._group = profiles_of({k: self._labels(k) for k in by}, len(chosen))
        if "age" in groups:
            width = AGE_BAND / YEARS[likelihood.grid.unit]
            groups["age"] = [age_label(lower, lower + width) for lower in groups["age"]]
        frame = groups.merge(pd.DataFrame({"state": likelihood.states.names}), how="cross")
        frame.insert(0, "statistic", "prevalence")
        self._size = len(frame)
        self.labels = frame.assign(observed=self._summed(covered[chosen].argmax(axis=1)))

    def _labels(self, column: str) -> np.ndarray:
        """An age or a time is the start of its band. Anything else is as the gap opened."""
        visits, chosen = self._likelihood.visits, self._visits
        if column == "age":
            width = AGE_BAND / YEARS[self._likelihood.grid.unit]
            return ages_at(visits, chosen) // width * width
        if column == "time":
            width = round_step(np.ptp(visits.calendar), MOST_PERIODS)
            return (visits.calendar[chosen] // width * width).round(6)
        frame = visits.table.frame.iloc[visits.row[chosen - 1]].reset_index(drop=True)
        return misfit.levels_of(frame[column], not misfit.is_classification(frame[column]))

    def _summed(self, states: np.ndarray) -> np.ndarray:
        weight = self._likelihood.checked.weight[self._visits - 1]
        return np.bincount(self._group * self._living + states, weight, self._size)

    def replicate(
        self, rng: np.random.Generator, rates: np.ndarray, extras: np.ndarray
    ) -> np.ndarray:
        """One draw of the totals. They are NaN if the rates are too extreme."""
        likelihood, visit = self._likelihood, self._visits
        panel, records = HiddenPanel(likelihood, rates, extras), likelihood.records
        matrices = panel.gap_matrices(
            timed=self._gone[likelihood.visits.opening + 1] & records.unseen.all()
        )
        if not np.isfinite(matrices).all():
            return np.full(self._size, np.nan)
        emitted = np.where(
            self._gone[:, None], panel.emitted, likelihood.chain.state < self._living
        )
        true = panel.drawn(matrices, emitted, rng)[visit]
        noisy = records.emissions.noisy[records.code[visit]]
        recorded = np.where(noisy, panel.recorded(visit, true, rng), true)
        return self._summed(recorded.clip(max=self._living - 1))
