"""The likelihood of stays under a parametric hazard, laid out for ``kernel.py``.

A stay starts at an unknown s in (a, b], and ends in (c, d]. With f the density of starts and S the
survival function, its likelihood is

    ∫ f(s)·[S(c − s) − S(d − s)] ds, over (a, b]        (Courgeau and Najim 1996).

A known start needs no integral. The density f is a step function, whose heights are estimated with
the hazard. The integral is by three-point Gauss–Legendre quadrature, on pieces that end wherever
the integrand has a kink, and that are divided to be no longer than a typical stay, into 20 at most.

A stay that came under observation at e is conditional on having lasted until then. So its
likelihood is divided by that of a stay with the same start that had not ended at e, which is one
more observation, of negative weight.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._kernels.arrays import conform, pointers
from bayesdemog._utils.limits import within_memory
from bayesdemog.errors import InputError
from bayesdemog.kinds.durations.kernel import (
    BANDS,
    EXACT,
    GOMPERTZ,
    OPEN,
    STAYERS,
    Nodes,
    Stays,
    cumulative_hazard,
    stays_log_likelihood,
)
from bayesdemog.kinds.durations.profiles import Profiles
from bayesdemog.kinds.durations.spells import Spells
from bayesdemog.kinds.histories.base import PersonLikelihood
from bayesdemog.kinds.histories.shares import Shares
from bayesdemog.kinds.histories.steps import joint_codes, profile_cells, require_few_rates
from bayesdemog.kinds.histories.times import DECIMALS, round_step
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import first_rows

MOST_BANDS = 30
BAND_BYTES = 64  # held for each stay and band, while the stays are cut
START_BANDS = 10
CURVE_POINTS = 60
ODDS_SD = 1.5  # of each logit's prior
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(3)


def _start_edges(spells: Spells, split: bool) -> np.ndarray:
    """The edges of the steps of the starts' density, which hold similar numbers of starts.

    The edges are ends of the start intervals. With few such ends, one band for each interval would
    claim that its starts are even. ``split`` divides them, so that the doubt about where the
    starts lie reaches the hazard.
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
    """The stay, start and weight of each quadrature node, in the order of the stays.

    ``bounds`` is over (bound, stay). The density of starts jumps at ``edges``, and the hazard at
    the durations ``kinks``. A known start is one node, of weight one.
    """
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


class StaysLikelihood(PersonLikelihood):
    """Its observations are the distinct stays.

    The terms decide the hazard's form: bands of duration, a slope on it (Gompertz), or neither.
    The rates are a flat array over (profile, entry of ``breaks``). ``durations`` and ``stayers``
    are the arguments of ``Durations``, and ``split`` is that of :func:`_start_edges`.
    """

    kernel = staticmethod(stays_log_likelihood)
    data: Stays

    def __init__(
        self,
        spells: Spells,
        grid: Grid,
        profiles: Profiles,
        durations: Sequence[float] | None,
        stayers: bool,
        split: bool,
    ) -> None:
        self.spells, self.people, self.grid, self.profiles = spells, spells.people, grid, profiles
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
        require_few_rates(len(profiles.frame), len(self.breaks))
        if banded:
            size = BAND_BYTES * len(spells.weight) * len(self.breaks)
            within_memory(size, "cut at every duration, its stays", "Give fewer `durations`.")
        self.slots = len(profiles.frame) * len(self.breaks)

        # The stays, and then those that were delayed, as they were at entry.
        late = np.flatnonzero(spells.delayed)
        row, sign = (
            np.append(np.arange(len(spells.weight)), late),
            np.repeat([1, -1], [len(spells.weight), len(late)]),
        )
        at_entry = [*spells.bounds[:2, late], spells.entry[late], np.full(len(late), np.inf)]
        bounds = np.hstack([spells.bounds, at_entry])
        codes = [pd.factorize(np.round(bound, DECIMALS))[0] for bound in bounds]
        distinct, weight = (
            joint_codes(-sign, profiles.of_spell[row], *codes),
            spells.weight[row] * sign,
        )
        bounds, first = bounds[:, first_rows(distinct)], row[first_rows(distinct)]
        self.signs = sparse.csr_array((sign, (row, distinct)))  # over (stay, observation)
        self.weights, self.survey = np.bincount(distinct, weight), spells.survey
        self.by_person = sparse.csr_array((weight, (spells.person[row], distinct)))

        self.edges = edges = _start_edges(spells, split)
        kinks = self.breaks if banded else np.zeros(1)
        usual = spells.typical[spells.ended] if spells.ended.any() else typical
        spell, start, weight = _nodes(bounds, edges, kinks, float(np.median(usual)) or typical)
        band = np.clip(np.searchsorted(edges, start) - 1, 0, len(edges) - 2)
        known, (last, end) = spells.known[first][spell], bounds[2:, spell]
        weight = np.where(known, 1.0, weight / np.diff(edges)[band])
        shortest, longest = np.maximum(last - start, 0), end - start
        nodes = Nodes(
            weight=weight,
            start_band=np.where(known, -1, band),
            shortest=shortest,
            shortest_band=self.band(shortest),
            longest=np.where(np.isinf(end), 0.0, longest),
            longest_band=np.select([np.isinf(end), last == end], [OPEN, EXACT], self.band(longest)),
        )

        # A rough count of the starts in each band, with each stay spread evenly over its interval.
        mass = weight * np.diff(edges)[band] * ~known
        mass *= (self.weights.clip(0) / np.maximum(np.bincount(spell, mass), 1e-300))[spell]
        self.divided = len(edges) > len(_start_edges(spells, False))
        self.shares = shares = self._shares(np.bincount(band, mass, len(edges) - 1) + 0.5)
        self.parameters, self.start = shares.parameters, shares.start
        profile, first_node = (
            profiles.of_spell[first],
            pointers(np.bincount(spell, minlength=len(first))),
        )
        self.data = conform(
            Stays(self.form, self.breaks, profile, first_node, nodes, shares.base, shares.free)
        )

    def band(self, durations: np.ndarray) -> np.ndarray:
        """The band of the hazard that each duration is in. One at a break is in the band before."""
        breaks = self.breaks[1:] if self.form == BANDS else self.breaks[:0]
        return np.searchsorted(breaks, np.round(durations, DECIMALS))

    def _shares(self, starts: np.ndarray) -> Shares:
        """A row for the bands of starts, whose rough counts are given, and one for the movers."""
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

    def node_chances(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """The chance that a stay began at each of its nodes, given what is known of its end."""
        return self._run(rates, logits, False)[4]

    def cumulative(
        self, rates: np.ndarray, logits: np.ndarray, profile: np.ndarray, durations: np.ndarray
    ) -> np.ndarray:
        """The cumulative hazard at each pair of a profile and a duration."""
        movers = float(self.shares.probabilities(logits)[1, 0])
        return cumulative_hazard(
            np.array(rates),
            movers,
            self.data,
            np.array(profile),
            self.band(durations),
            np.array(durations),
        )

    def curve_points(self) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """The labels, profile and duration of each point of the survival curves."""
        span = self.spells.longest.max()
        step = round_step(span, CURVE_POINTS)
        durations = np.round(np.arange(0, span + step / 2, step), DECIMALS)
        profile = np.repeat(self.profiles.curves, len(durations))
        durations = np.tile(durations, len(self.profiles.curves))
        frame = self.profiles.frame.iloc[profile].reset_index(drop=True)
        return frame.assign(duration=durations), profile, durations

    @property
    def cells(self) -> Cells:
        """The rates to ask for. All have one rough value: the ends of stays over the time lived."""
        spells, frame, width = self.spells, self.profiles.frame, len(self.breaks)
        profile, lived = self.profiles.of_spell, spells.typical[:, None]
        unwatched = np.minimum(np.fmax(spells.entry - spells.bounds[1], 0)[:, None], 0.99 * lived)
        if self.form == BANDS:
            widths = np.diff(self.breaks, append=np.inf)
            lived = np.clip(lived - self.breaks, 0, widths) - np.clip(
                unwatched - self.breaks, 0, widths
            )
        else:
            lived = np.tile((lived - unwatched) / width, width)
        shape = (len(frame), len(profile))
        members = sparse.csr_array((spells.weight, (profile, np.arange(len(profile)))), shape=shape)
        exposure = (members @ lived).ravel()
        crude = (spells.weight @ spells.ended + 0.5) / exposure.sum()
        row, band = np.divmod(np.arange(self.slots), width)
        if self.labels is not None:
            frame = frame.iloc[row].assign(duration=self.labels[band])
        information = crude * exposure[:, None] / 2
        return profile_cells(frame, np.log([crude]), information, members.sum(axis=1)[row])
