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

from bayesdemog.ctmc.exponential import exponential
from bayesdemog.ctmc.generators import generator
from bayesdemog.kinds.histories.kernel import emission_matrix
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.steps import joint_codes
from bayesdemog.tables.table import first_rows

BANDS = 3  # of time, and of the gaps' lengths, by which the totals are grouped
LEAST = 1e-300


class GapPredictions:
    """What each gap's closing visit may record, given the person's earlier visits."""

    def __init__(self, likelihood: PanelLikelihood) -> None:
        visits, records, steps = likelihood.visits, likelihood.records, likelihood.steps
        self.likelihood, closing = likelihood, visits.opening + 1
        # For each visit: the state that it records, or −1 for a set.
        self.recorded = recorded = np.where(
            records.covered.sum(axis=1) == 1, records.covered.argmax(axis=1), -1
        )
        # For each move: whether it is dated. One into an exit is if every such record is an entry.
        exited = ~visits.first & ~visits.complete & (recorded >= len(likelihood.states.names))
        always = np.setdiff1d(recorded[exited & visits.entry], recorded[exited & ~visits.entry])
        self.dated = ~records.unseen | np.isin(records.destination, always)
        # For each gap: whether it ends in a dated move, or in a visit that gives a single state.
        into_dated = np.isin(recorded, records.destination[self.dated])
        self.moved = (visits.entry & (visits.complete | into_dated))[closing]
        self.seen = ~self.moved & (~visits.complete & (recorded >= 0))[closing]
        person = visits.person[closing]
        self.weight = likelihood.checked.weight[person]
        self.copies = likelihood.checked.counts[person].round().clip(1).astype(int)
        # Each step's gap. Turn k of the filter takes every person's k-th step at once.
        self.gap, whose = np.searchsorted(visits.opening, steps.visit), visits.person[steps.visit]
        turn = np.arange(len(whose)) - np.searchsorted(whose, whose)
        self.turns = np.split(np.argsort(turn, kind="stable"), np.bincount(turn).cumsum()[:-1])

    def first_states(self, shares: np.ndarray) -> np.ndarray:
        """Over (person, state), the chance of each true state given the first record."""
        records = self.likelihood.records
        first = records.code[self.likelihood.visits.first]
        emission = emission_matrix(records.members, records.noisy, shares)
        return _scaled(emission[first] * np.where(records.initial[first, None], shares[-1], 1))

    def forecasts(
        self, rates: np.ndarray, logits: np.ndarray, lengths: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Over (gap, state): what the closing visit may record, and the hazard of dated moves.

        ``lengths`` take the place of the steps' own.
        """
        likelihood, size = self.likelihood, len(self.likelihood.states.order)
        visits, records, steps = likelihood.visits, likelihood.records, likelihood.steps
        origin, destination, closes = records.origin, records.destination, steps.closes
        rates, shares = rates.reshape(-1, len(origin)), likelihood.shares.probabilities(logits)
        emission = emission_matrix(records.members, records.noisy, shares)
        now, lengths = self.first_states(shares), steps.length if lengths is None else lengths
        chances, hazards = np.zeros((2, len(visits.opening), size))
        for step in self.turns:
            end, who = steps.visit[step] + 1, visits.person[steps.visit[step]]
            q = generator(rates[steps.profile[step]], origin, destination, size)
            dated = np.zeros(q.shape, dtype=bool)
            dated[:, origin, destination] = self.dated | visits.complete[end, None]
            reached, lived = (
                _times(now[who], exponential(q * ~dated, lengths[step], integral))
                for integral in (False, True)
            )
            hazard = -np.log(reached.sum(axis=1, keepdims=True).clip(LEAST, 1))
            hazards[self.gap[step]] += hazard * _scaled(_times(lived, q * dated))
            reached, code = _scaled(reached + LEAST), records.code[end]
            # Nobody is mistaken about an exit, so its record is certain even if no other is.
            noisy = records.noisy[code] | (self.recorded[end] > origin.max()) & ~visits.certain[end]
            chances[self.gap[step]] = np.where(noisy[:, None], reached @ shares[:-1], reached)
            entered = np.where(visits.entry[end, None], _times(reached, q.clip(0)), reached)
            filtered = _scaled((entered + LEAST) * emission[code])
            now[who] = np.where(closes[step, None], filtered, reached)
        return np.where(chances > 1e-200, chances, 0), hazards

    def residuals(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """Changes of record over (what, gap, state): those seen, their mean and their variance.

        A record that gives a set of states is shared among them, by their chances.
        """
        visits, records = self.likelihood.visits, self.likelihood.records
        chances, hazards = self.forecasts(rates, logits)
        closing = visits.opening + 1
        members = records.members[records.code[closing]]
        chances = _scaled(chances) * (~self.moved & ~visits.complete[closing])[:, None]
        shown = np.where(self.recorded[closing, None] >= 0, members, _scaled(chances * members))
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
        chances, hazards = gaps.forecasts(usual, likelihood.shares.start)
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
        self, rng: np.random.Generator, rates: np.ndarray, logits: np.ndarray
    ) -> np.ndarray:
        """One draw of the totals in ``labels``. They are NaN if the rates are too extreme."""
        gaps, (chances, hazards) = self.gaps, self.gaps.forecasts(rates, logits)
        if not np.isfinite(chances + hazards).all():
            return np.full(len(self.labels), np.nan)
        each = (gaps.weight / gaps.copies)[:, None]
        visits = rng.multinomial(gaps.copies * gaps.seen, _scaled(chances)) * each
        moves = rng.poisson(hazards * gaps.copies[:, None]) * each
        return self._summed(visits, moves)[self.possible]


def _times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Each row vector times its matrix."""
    return np.einsum("si,sij->sj", rows, matrices)


def _scaled(rows: np.ndarray) -> np.ndarray:
    """Rows that sum to one. A row of zeros stays so."""
    return rows / rows.sum(axis=1, keepdims=True).clip(LEAST)


def _banded(values: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The least value in each one's band. The bands hold similar numbers of the sample."""
    starts = np.unique(np.quantile(sample, np.arange(BANDS) / BANDS, method="lower"))
    return starts.round(3)[np.searchsorted(starts[1:], values + 1e-9)]
