"""Parametric hazards of leaving, summed over the unknown start by Gauss-Legendre quadrature.

The start has a step density, whose heights are estimated with the hazard. Each interval is cut
wherever the integrand has a kink, and into pieces no longer than a typical stay.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog.errors import InputError
from bayesdemog.kinds.durations import kernel
from bayesdemog.kinds.durations.kernel import BANDS, EXACT, GOMPERTZ, OPEN, STAYERS, Stays
from bayesdemog.kinds.durations.profiles import Profiles
from bayesdemog.kinds.durations.spells import Spells, round_step
from bayesdemog.kinds.histories.shares import Shares
from bayesdemog.kinds.histories.steps import joint_codes
from bayesdemog.kinds.histories.times import DECIMALS
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import first_rows

MOST_BANDS = 30
START_BANDS = 10
CURVE_POINTS = 60
ODDS_SD = 1.5
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(3)


def _start_edges(spells: Spells, split: bool) -> np.ndarray:
    """Bands that hold similar numbers of starts, with edges at the intervals' own ends.

    With few such ends, one band for each interval would claim that its starts are even. ``split``
    divides them, so that the doubt about where the starts lie reaches the hazard.
    """
    ends = spells.bounds[:2, ~spells.known].ravel()
    if len(ends) == 0:
        return np.array([0.0, 1.0])
    bands = int(np.clip(spells.count[~spells.known].sum() // 10, 1, START_BANDS))
    # The thin tails get an edge of their own.
    levels = np.append(np.linspace(0, 1, bands + 1), [0.02, 0.98] if bands == START_BANDS else [])
    edges = np.unique(np.quantile(ends, levels, method="nearest"))
    parts = max(bands // (len(edges) - 1), 1) if split else 1
    return np.append(np.linspace(edges[:-1], edges[1:], parts, endpoint=False).T, edges[-1])


def _nodes(
    bounds: np.ndarray, edges: np.ndarray, kinks: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stay, start and weight of each node, in the order of the stays."""
    start, begun, last, end = bounds[:, :, None]
    candidates = [start, begun, np.tile(edges, (len(start), 1)), last - kinks, end - kinks]
    cuts = np.sort(np.clip(np.hstack(candidates), start, begun), axis=1)
    spell, column = np.nonzero(np.diff(cuts, axis=1) > 0)
    left, span = cuts[spell, column], np.diff(cuts, axis=1)[spell, column]
    parts = np.clip(np.ceil(span / width), 1, 20).astype(int)
    piece = np.repeat(np.arange(len(spell)), parts)
    span = (span / parts)[piece]
    left = left[piece] + span * (np.arange(len(piece)) - (np.cumsum(parts) - parts)[piece])
    known = np.flatnonzero(start == begun)
    spell = np.append(np.repeat(spell[piece], len(POINTS)), known)
    place = np.append(left[:, None] + np.outer(span, POINTS + 1) / 2, start[known])
    weight = np.append(np.outer(span, WEIGHTS) / 2, np.ones(len(known)))
    order = np.argsort(spell, kind="stable")
    return spell[order], place[order], weight[order]


class StaysLikelihood:
    """The terms decide the form: bands of duration, a slope on it (Gompertz), or neither."""

    def __init__(
        self,
        spells: Spells,
        grid: Grid,
        profiles: Profiles,
        durations: Sequence[float] | None,
        stayers: bool,
        split: bool,
    ) -> None:
        self.spells, self.profiles = spells, profiles
        banded, sloped = "duration" in grid.labelled, "duration" in grid.numeric
        if stayers and (banded or sloped):
            raise InputError("with stayers, the model sets how the rate falls: drop `duration`.")
        if not spells.longest.any():
            raise InputError("no stay is followed for any time.")
        self.form = STAYERS if stayers else GOMPERTZ if sloped else BANDS
        self.breaks, self.labels = np.zeros(1), None
        typical = float(np.average(spells.typical, weights=spells.weight))
        if banded:
            span = np.quantile(spells.longest[spells.longest > 0], 0.98)
            rounded = np.round(np.arange(0, span, round_step(span, MOST_BANDS)), DECIMALS)
            self.breaks = rounded if durations is None else np.array(durations, dtype=float)
            ends = [*self.breaks[1:], np.inf]
            self.labels = np.array(list(map(age_label, self.breaks, ends)), dtype=object)
        elif sloped:
            self.labels = self.breaks = np.array([0.0, 2 * typical])
        self.slots = len(profiles.frame) * len(self.breaks)

        codes = [pd.factorize(np.round(bound, DECIMALS))[0] for bound in spells.bounds]
        distinct = joint_codes(profiles.of_spell, *codes)
        first, shape = first_rows(distinct), (len(spells.people), distinct.max() + 1)
        self.distinct, self.weights = distinct, np.bincount(distinct, spells.weight)
        self.by_person = sparse.csr_array((spells.weight, (spells.person, distinct)), shape=shape)

        self.edges = edges = _start_edges(spells, split)
        bounds, kinks = spells.bounds[:, first], self.breaks if banded else np.zeros(1)
        usual = spells.typical[spells.ended] if spells.ended.any() else typical
        spell, start, weight = _nodes(bounds, edges, kinks, float(np.median(usual)))
        band = np.clip(np.searchsorted(edges, start) - 1, 0, len(edges) - 2)
        known, (last, end) = spells.known[first][spell], bounds[2:, spell]
        weight = np.where(known, 1.0, weight / np.diff(edges)[band])
        shortest, longest = np.maximum(last - start, 0), end - start
        high = np.where(np.isinf(end), OPEN, np.where(last == end, EXACT, self.band(longest)))
        self.stays = Stays(
            np.array([self.form, len(self.breaks)]),
            self.breaks,
            np.column_stack(
                [
                    np.searchsorted(spell, np.arange(shape[1] + 1)),
                    np.append(profiles.of_spell[first], 0),
                ]
            ),
            self.weights,
            np.column_stack([np.where(known, -1, band), self.band(shortest), high]),
            np.column_stack([weight, shortest, np.where(np.isinf(end), 0.0, longest)]),
        )
        mass = weight * np.diff(edges)[band] * ~known
        mass *= (self.weights / np.maximum(np.bincount(spell, mass), 1e-300))[spell]
        self.divided = len(edges) > len(_start_edges(spells, False))
        self.shares = self._shares(np.bincount(band, mass, len(edges) - 1) + 0.5)

    def band(self, durations: np.ndarray) -> np.ndarray:
        """An event at a break belongs to the band before it."""
        breaks = self.breaks[1:] if self.form == BANDS else self.breaks[:0]
        return np.searchsorted(breaks, np.round(durations, DECIMALS))

    def _shares(self, starts: np.ndarray) -> Shares:
        base, usual = np.zeros((2, max(len(starts), 2))), starts.argmax()
        # Between the parts of an interval the prior decides, so none of them may be a reference.
        base[0, usual], base[1, 1] = not self.divided, 1
        others = np.flatnonzero(base[0, : len(starts)] == 0)
        free, names = [(0, int(k)) for k in others], [f"start in band {k + 1}" for k in others]
        logs = np.log(starts)
        start, shown = logs[others] - (logs.mean() if self.divided else logs[usual]), {}
        if self.form == STAYERS:
            ended = np.average(self.spells.ended, weights=self.spells.weight)
            start = np.append(start, np.log((ended + 0.1) / (1.01 - ended)))
            free, names = [*free, (1, 0)], [*names, "mover"]
            frame = pd.DataFrame({"group": ["movers", "stayers"]})
            shown["stayers"] = frame, np.array([[1, 0], [1, 1]])
        places, sd = np.array(free, dtype=int).reshape(-1, 2), np.full(len(free), ODDS_SD)
        return Shares(base, places, names, np.zeros(len(free)), sd, start, shown)

    def _run(self, rates: np.ndarray, logits: np.ndarray) -> tuple[np.ndarray, ...]:
        rates, logits = np.array(rates, dtype=float), np.array(logits, dtype=float)
        return kernel.evaluate(rates, logits, self.shares.base, self.shares.free, self.stays)

    def values(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        return self._run(rates, logits)[0]

    def gradient(
        self, rates: np.ndarray, logits: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        values, by_rate, by_logit = self._run(rates, logits)
        return float(values @ self.weights), by_rate, by_logit

    def cumulative(
        self, rates: np.ndarray, logits: np.ndarray, profile: np.ndarray, durations: np.ndarray
    ) -> np.ndarray:
        movers = float(self.shares.probabilities(logits)[1, 0])
        points = np.column_stack([profile, self.band(durations)])
        return kernel.cumulative(np.array(rates), movers, self.stays, points, np.array(durations))

    def curve_points(self) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """The labels, profile and duration of each point of the survival curves."""
        span = self.spells.longest.max()
        step = round_step(span, CURVE_POINTS)
        durations = np.round(np.arange(0, span + step / 2, step), DECIMALS)
        profile = np.repeat(self.profiles.curves, len(durations))
        durations = np.tile(durations, len(self.profiles.curves))
        frame = self.profiles.frame.iloc[profile].reset_index(drop=True)
        return frame.assign(duration=durations), profile, durations

    def cells(self) -> Cells:
        spells, frame, width = self.spells, self.profiles.frame, len(self.breaks)
        profile, lived = self.profiles.of_spell, spells.typical[:, None]
        if self.form == BANDS:
            lived = np.clip(lived - self.breaks, 0, np.diff(self.breaks, append=np.inf))
        else:
            lived = np.tile(lived / width, width)
        shape = (len(frame), len(profile))
        members = sparse.csr_array((spells.weight, (profile, np.arange(len(profile)))), shape=shape)
        exposure = (members @ lived).ravel()
        crude = (spells.weight @ spells.ended + 0.5) / exposure.sum()
        slot = np.arange(self.slots)
        frame = frame.iloc[slot // width].reset_index(drop=True)
        if self.labels is not None:
            frame["duration"] = self.labels[slot % width]
        logs, rows = np.full(self.slots, np.log(crude)), members.sum(axis=1)[slot // width]
        return Cells(frame, 0 * slot, slot, np.ones(self.slots), logs, crude * exposure / 2, rows)
