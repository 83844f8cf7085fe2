"""Histories made anew one gap at a time, each from what was known as it opened.

Whole histories cannot be replicated fairly, since nobody knows when the dead would have been seen
again. So each gap gets a one-step-ahead prediction from the forward filter. With α the filtered
distribution of the state as a step opens, and U the generator in which a dated move leads nowhere,

    the state at the end, given that no dated move came first, is in proportion to α·exp(Ut),
    the cumulative hazard of dated moves is −log Σ α·exp(Ut).

That hazard is shared among the destinations in proportion to α·∫exp(Us)ds·(the dated rates). A
visit's record is then multinomial, and the number of dated moves is Poisson.
"""

import numpy as np
import pandas as pd

from bayesdemog.ctmc.panel.arrays import SILENT
from bayesdemog.kinds.histories.filtering import LEAST, HiddenPanel, scaled, times
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.steps import joint_codes
from bayesdemog.kinds.histories.visits import by_turn
from bayesdemog.tables.table import first_rows

BANDS = 3  # of time, and of the gaps' lengths, by which the totals are grouped


class GapPredictions:
    """What each gap's closing visit may record, given the person's earlier visits."""

    def __init__(self, likelihood: PanelLikelihood) -> None:
        visits, records, steps = likelihood.visits, likelihood.records, likelihood.steps
        self.likelihood, closing = likelihood, visits.opening + 1
        # For each visit: the state that it records, or −1 for a set.
        self.recorded = recorded = np.where(
            records.covered.sum(axis=1) == 1, records.covered.argmax(axis=1), -1
        )
        # For each hidden move: whether it is dated. One into an exit is if every such record is.
        exited = ~visits.first & ~visits.complete & (recorded >= len(likelihood.states.names))
        always = np.setdiff1d(recorded[exited & visits.entry], recorded[exited & ~visits.entry])
        dated = ~records.unseen | np.isin(records.destination, always)
        self.dated = dated[likelihood.chain.move] & (likelihood.unseen != SILENT)
        # For each gap: whether it ends in a dated move, or in a visit that gives a single state.
        into_dated = np.isin(recorded, records.destination[dated])
        self.moved = (visits.entry & (visits.complete | into_dated))[closing]
        self.seen = ~self.moved & (~visits.complete & (recorded >= 0))[closing]
        person = visits.person[closing]
        self.weight = likelihood.checked.weight[visits.opening]
        self.copies = likelihood.checked.counts[person].round().clip(1).astype(int)
        # Each step's gap. Turn k of the filter takes every person's k-th step at once.
        self.gap = np.searchsorted(visits.opening, steps.visit)
        self.turns = by_turn(visits.person[steps.visit])

    def true_states(
        self, panel: HiddenPanel, lengths: np.ndarray | None = None, hazards: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Over (gap, state): the true state at the closing visit, and the hazard of dated moves.

        ``lengths`` take the place of the steps' own. Without ``hazards``, those are left at zero.
        """
        visits, steps = self.likelihood.visits, self.likelihood.steps
        seen, closes = self.likelihood.unseen != SILENT, steps.closes
        now, lengths = panel.first.copy(), steps.length if lengths is None else lengths
        chances, cumulative = np.zeros((2, len(visits.opening), panel.seen.shape[1]))
        for step in self.turns:
            end, who, profile = (
                steps.visit[step] + 1,
                visits.person[steps.visit[step]],
                steps.profile[step],
            )
            dated = np.where(visits.complete[end, None], seen, self.dated)
            reached = times(now[who], panel.step_matrices(profile, lengths[step], dated))
            if hazards and dated.any():
                lived = times(now[who], panel.step_matrices(profile, lengths[step], dated, True))
                made = times(lived, panel.jumps(profile, dated)).sum(axis=1) @ panel.seen
                hazard = -np.log(reached.sum(axis=(1, 2)).clip(LEAST, 1))
                cumulative[self.gap[step]] += hazard[:, None] * scaled(made)
            now[who] = reached = scaled(reached + LEAST)
            chances[self.gap[step]] = reached.sum(axis=1) @ panel.seen
            entered, last = visits.entry[end], closes[step]
            reached[entered] = times(reached[entered], panel.jumps(profile[entered], seen))
            now[who[last]] = scaled((reached[last] + LEAST) * panel.emitted[end[last], None])
        return np.where(chances > 1e-200, chances, 0), cumulative

    def forecasts(
        self, rates: np.ndarray, extras: np.ndarray, lengths: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, for what the closing visit may record."""
        panel, visits, records = (
            HiddenPanel(self.likelihood, rates, extras),
            self.likelihood.visits,
            self.likelihood.records,
        )
        (chances, hazards), end = self.true_states(panel, lengths), visits.opening + 1
        if records.misclassified:
            # Nobody is mistaken about an exit, so its record is certain even if no other is.
            exited = (self.recorded[end] > records.origin.max()) & ~visits.certain[end]
            noisy = records.emissions.noisy[records.code[end]] | exited
            errors = panel.shares[panel.row[end[noisy]], :-1]
            chances[noisy] = np.einsum("gi,gij->gj", chances[noisy], errors)
        return chances, hazards

    def residuals(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        """Changes of record over (what, gap, state): those seen, their mean and their variance.

        A record that gives a set of states is shared among them, by their chances.
        """
        visits, records = self.likelihood.visits, self.likelihood.records
        chances, hazards = self.forecasts(rates, extras)
        closing = visits.opening + 1
        members = records.members[records.code[closing]]
        chances = scaled(chances) * (~self.moved & ~visits.complete[closing])[:, None]
        shown = np.where(self.recorded[closing, None] >= 0, members, scaled(chances * members))
        shown *= (self.moved | ~visits.complete[closing])[:, None]
        spread = (chances * (1 - chances) + hazards) * (self.weight / self.copies)[:, None]
        changed = records.members[records.code[visits.opening]] == 0
        return np.stack([shown, chances + hazards, spread]) * changed * self.weight[:, None]


class GapTotals:
    """The transitions and the dated moves, summed over gaps that are alike.

    ``labels`` names the totals that :meth:`replicate` draws, and has their observed values.
    """

    def __init__(self, likelihood: PanelLikelihood) -> None:
        self.gaps = gaps = GapPredictions(likelihood)
        visits, order = likelihood.visits, likelihood.states.order
        lengths, dates = (
            np.bincount(gaps.gap, likelihood.steps.length),
            visits.calendar[visits.opening],
        )
        groupings: dict[str, dict[str, np.ndarray]] = {"transitions": {}, "dated moves": {}}
        if len(np.unique(lengths[gaps.seen].round(6))) > 1:
            groupings["transitions"] = {"shortest_gap": _banded(lengths, lengths[gaps.seen])}
        if len(np.unique(dates)) > 1:
            times = {"time": _banded(dates, dates)}
            groupings |= {"transitions by time": times, "dated moves": times}
        self.codes, frames = {}, []
        for statistic, columns in groupings.items():
            keys = pd.DataFrame({"origin": visits.state[visits.opening], **columns})
            self.codes[statistic] = code = joint_codes(
                *(pd.factorize(keys[name], sort=True)[0] for name in keys)
            )
            frame = keys.iloc[np.repeat(first_rows(code), len(order))]
            frame.insert(0, "statistic", statistic)
            frame.insert(2, "destination", np.tile(order, code.max() + 1))
            frames.append(frame)
        shown = np.eye(len(order))[gaps.recorded[visits.opening + 1]] * gaps.weight[:, None]
        observed = self._summed(shown * gaps.seen[:, None], shown * gaps.moved[:, None])
        # Any ordinary rates will show which totals can be above zero.
        usual = np.full(likelihood.slots, 1 / lengths.max())
        chances, hazards = gaps.forecasts(usual, likelihood.start)
        self.possible = self._summed(chances * gaps.seen[:, None], hazards) + observed > 0
        labels = pd.concat(frames, ignore_index=True).assign(observed=observed)
        self.labels = labels[self.possible].reset_index(drop=True)

    def _summed(self, visits: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """A total for each row of labels, from the visits and the dated moves over (gap, state)."""
        parts = [
            np.transpose([np.bincount(code, column) for column in values.T])
            for statistic, code in self.codes.items()
            for values in [moves if statistic == "dated moves" else visits]
        ]
        return np.concatenate(parts).ravel()

    def replicate(
        self, rng: np.random.Generator, rates: np.ndarray, extras: np.ndarray
    ) -> np.ndarray:
        """One draw of the totals in ``labels``. They are NaN if the rates are too extreme."""
        gaps, (chances, hazards) = self.gaps, self.gaps.forecasts(rates, extras)
        if not np.isfinite(chances + hazards).all():
            return np.full(len(self.labels), np.nan)
        each = (gaps.weight / gaps.copies)[:, None]
        visits = rng.multinomial(gaps.copies * gaps.seen, scaled(chances)) * each
        moves = rng.poisson(hazards * gaps.copies[:, None]) * each
        return self._summed(visits, moves)[self.possible]


def _banded(values: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The least value in each one's band. The bands hold similar numbers of the sample."""
    starts = np.unique(np.quantile(sample, np.arange(BANDS) / BANDS, method="lower"))
    return starts.round(3)[np.searchsorted(starts[1:], values + 1e-9)]
