"""Histories made anew one gap at a time, each from what was known as it opened.

Whole histories cannot be replicated fairly, since nobody knows when the dead would have been seen
again. A visit's state is drawn given that no dated move came first. Dated moves are Poisson, with
the hazard that built up while each person was followed.
"""

import numpy as np
import pandas as pd

from bayesdemog.ctmc.exponential import exponential
from bayesdemog.kinds.histories.kernel import emission_matrix
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.steps import joint_codes
from bayesdemog.states import States
from bayesdemog.tables.table import first_rows

BANDS = 3
LEAST = 1e-300


class GapPredictions:
    """``copies`` is for each person, and ``dates`` for each visit."""

    def __init__(
        self, likelihood: PanelLikelihood, states: States, copies: np.ndarray, dates: np.ndarray
    ) -> None:
        visits, records, steps = likelihood.visits, likelihood.records, likelihood.steps
        self.likelihood, self.size, opening = likelihood, len(states.order), visits.opening
        members = records.members[records.code]
        self.recorded = np.where(members.sum(axis=1) == 1, members.argmax(axis=1), -1)
        panel = ~visits.first & ~visits.complete & (self.recorded >= len(states.names))
        always = np.setdiff1d(
            self.recorded[panel & visits.entry], self.recorded[panel & ~visits.entry]
        )
        self.dated = (records.edges[:, 2] == 0) | np.isin(records.edges[:, 1], always)
        into = np.isin(self.recorded, records.edges[self.dated, 1])
        moved = (visits.entry & (visits.complete | into))[opening + 1]
        self.moved = moved
        # A visit that gives only a set of states says too little to count.
        self.seen = ~moved & (~visits.complete & (self.recorded >= 0))[opening + 1]
        person = visits.person[opening]
        self.weight, self.copies = (
            likelihood.weight[person],
            copies[person].round().clip(1).astype(int),
        )
        self.gap = np.searchsorted(opening, steps.visit)
        whose = person[self.gap]
        turn = np.arange(len(whose)) - np.searchsorted(whose, whose)
        self.turns = np.split(np.argsort(turn, kind="stable"), np.bincount(turn).cumsum()[:-1])

        lengths = np.bincount(self.gap, steps.length)
        groupings = {"transitions": {}, "dated moves": {}}  # type: dict[str, dict[str, np.ndarray]]
        if len(np.unique(lengths[self.seen].round(6))) > 1:
            groupings["transitions"] = {"shortest_gap": _banded(lengths, self.seen)}
        if len(np.unique(dates[opening])) > 1:
            times = {"time": _banded(dates[opening], np.ones(len(opening), dtype=bool))}
            groupings |= {"transitions by time": times, "dated moves": times}
        self.codes, frames = {}, []
        for statistic, columns in groupings.items():
            keys = pd.DataFrame({"origin": visits.state[opening], **columns})
            code = joint_codes(*(pd.factorize(keys[name], sort=True)[0] for name in keys))
            frame = keys.iloc[np.repeat(first_rows(code), self.size)]
            frame.insert(0, "statistic", statistic)
            frame.insert(2, "destination", np.tile(states.order, code.max() + 1))
            self.codes[statistic] = code
            frames.append(frame)
        shown = np.eye(self.size)[self.recorded[opening + 1]] * self.weight[:, None]
        observed = self._summed(shown * self.seen[:, None], shown * moved[:, None])
        usual = np.full(likelihood.slots, 1 / lengths.max())
        chances, hazards = self._forecasts(usual, likelihood.shares.start)
        self.possible = self._summed(chances * self.seen[:, None], hazards) + observed > 0
        labels = pd.concat(frames, ignore_index=True).assign(observed=observed)
        self.labels = labels[self.possible].reset_index(drop=True)

    def _summed(self, visits: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Totals for each row of labels, from values over (gap, state)."""
        parts = [
            np.transpose([np.bincount(code, column) for column in values.T])
            for statistic, code in self.codes.items()
            for values in [moves if statistic == "dated moves" else visits]
        ]
        return np.concatenate(parts).ravel()

    def _forecasts(self, rates: np.ndarray, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over (gap, state): what the closing visit may record, and the hazard of dated moves."""
        visits, records, steps, size = (
            self.likelihood.visits,
            self.likelihood.records,
            self.likelihood.steps,
            self.size,
        )
        (origin, destination, _), shares = (
            records.edges.T,
            self.likelihood.shares.probabilities(logits),
        )
        rates, closes = rates.reshape(-1, len(origin)), steps.closes
        emission = emission_matrix(records.members, records.flags, shares)
        first = records.code[visits.first]
        now = _scaled(emission[first] * np.where(records.flags[first, 1:], shares[-1], 1))
        chances, hazards = np.zeros((2, len(visits.opening), size))
        for step in self.turns:
            end, who = steps.visit[step] + 1, visits.person[steps.visit[step]]
            q, timed = np.zeros((2, len(step), size, size))
            q[:, origin, destination] = rates[steps.profile[step]]
            timed[:, origin, destination] = self.dated | visits.complete[end, None]
            unseen = q * (1 - timed) - np.eye(size) * q.sum(axis=2, keepdims=True)
            reached, lived = (
                np.einsum("si,sij->sj", now[who], exponential(unseen, steps.length[step], whole))
                for whole in (False, True)
            )
            hazard = -np.log(reached.sum(axis=1, keepdims=True).clip(LEAST, 1))
            hazards[self.gap[step]] += hazard * _scaled(np.einsum("si,sij->sj", lived, q * timed))
            reached, last, code = _scaled(reached + LEAST), closes[step], records.code[end]
            noisy = records.flags[code, :1] > 0
            # Nobody is mistaken about an exit, so its record is certain even if no other is.
            noisy |= (self.recorded[end, None] >= origin.max() + 1) & ~visits.certain[end, None]
            chances[self.gap[step]] = np.where(noisy, reached @ shares[:-1], reached)
            entered = np.where(
                visits.entry[end, None], np.einsum("si,sij->sj", reached, q), reached
            )
            now[who] = np.where(last[:, None], _scaled((entered + LEAST) * emission[code]), reached)
        return np.where(chances > 1e-200, chances, 0), hazards

    def residuals(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """Changes of record over (what, gap, state): those seen, their mean and their variance.

        A record that gives a set of states is shared among them, by their chances.
        """
        visits, records = self.likelihood.visits, self.likelihood.records
        chances, hazards = self._forecasts(rates, logits)
        closing = visits.opening + 1
        members = records.members[records.code[closing]]
        chances = _scaled(chances) * (~self.moved & ~visits.complete[closing])[:, None]
        shown = np.where(self.recorded[closing, None] >= 0, members, _scaled(chances * members))
        shown *= (self.moved | ~visits.complete[closing])[:, None]
        spread = (chances * (1 - chances) + hazards) * (self.weight / self.copies)[:, None]
        changed = records.members[records.code[visits.opening]] == 0
        return np.stack([shown, chances + hazards, spread]) * changed * self.weight[:, None]

    def replicate(
        self, rng: np.random.Generator, rates: np.ndarray, logits: np.ndarray
    ) -> np.ndarray:
        chances, hazards = self._forecasts(rates, logits)
        if not np.isfinite(chances + hazards).all():
            return np.full(len(self.labels), np.nan)
        each = (self.weight / self.copies)[:, None]
        visits = rng.multinomial(self.copies * self.seen, _scaled(chances)) * each
        moves = rng.poisson(hazards * self.copies[:, None]) * each
        return self._summed(visits, moves)[self.possible]


def _scaled(rows: np.ndarray) -> np.ndarray:
    return rows / rows.sum(axis=1, keepdims=True).clip(LEAST)


def _banded(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The least value in each one's band. The bands hold similar numbers of those used."""
    starts = np.unique(np.quantile(values[used], np.arange(BANDS) / BANDS, method="lower"))
    return starts.round(3)[np.searchsorted(starts[1:], values + 1e-9)]
