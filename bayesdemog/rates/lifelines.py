"""Following a cohort across the rate grid.

Each member passes the breaks of age at a moment that depends on the date of birth. A probability
is smooth in that date, except where the life line meets a corner of the grid. So the cohort is
stood in for by a few life lines, at Gauss-Legendre nodes between the corners. A life line is a
diagonal of the Lexis diagram, and each stretch of it that lies in one cell has one generator.
"""

from collections.abc import Mapping
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import roots_sh_legendre

from bayesdemog._utils.limits import LIMITS, within, within_memory
from bayesdemog.errors import InputError
from bayesdemog.rates.grid import ROUNDING, Cells, Grid

# A stretch of birth dates gets one more node for each of these that rate × width exceeds.
NODE_STEPS = (0.03, 0.3, 1.0, 2.5)
EVEN_LINES = 17
# What is held for each, up to a likelihood's first gradient.
PASSAGE_BYTES, LINE_BYTES, STRETCH_BYTES = 2500, 800, 200

_legendre = cache(roots_sh_legendre)


class Passage(NamedTuple):
    """A cohort over an interval. Those with a negative age at its start are born during it."""

    labels: int  # cohorts with the same number share the rates of a cell
    youngest: float  # at the start; NaN if ages are unknown
    oldest: float
    start: float  # NaN if the date is unknown
    length: float


class Line(NamedTuple):
    """One life line, with the share of its cohort that it stands for."""

    weight: float
    edges: np.ndarray  # of the stretches with constant rates, as time since the start
    generator: np.ndarray  # of each stretch


class _Band(NamedTuple):
    """Where a passage's diagonal band of the Lexis diagram meets the breaks."""

    moments: np.ndarray  # at which every line is cut, as time since the start
    ages: np.ndarray  # the breaks that some line passes
    corners: np.ndarray | None  # the starting ages whose lines meet one; None if one line will do
    stretches: float  # of a line, on average

    def counts(self, pace: float) -> np.ndarray:
        """The number of nodes between each pair of corners."""
        assert self.corners is not None
        low, high = self.corners[:-1], self.corners[1:]
        return 1 + np.searchsorted(NODE_STEPS, pace * (high - low)) + (low < 0)


class Lifelines:
    """Numbers the generators that some passages meet: one for each set of labels and cell.

    With ``extend``, the grid's last age and last period go on for ever.
    """

    def __init__(self, grid: Grid, passages: list[Passage], extend: bool = False) -> None:
        self.grid, self.passages, self._extend = grid, passages, extend
        self._ages = self._breaks("age", [(p.youngest, p.oldest + p.length) for p in passages])
        self._times = self._breaks("time", [(p.start, p.start + p.length) for p in passages])
        self._numbers: dict[tuple[int, int, int], int] = {}
        followed = self.follow(dict.fromkeys(range(len(passages)), 0.0))
        met = [(k, line) for k, lines in enumerate(followed) for line in lines]
        # For each stretch: its passage, its generator, and its share of the passage's time.
        self.passage = np.concatenate([np.full(len(line.generator), k) for k, line in met])
        self.generator = np.concatenate([line.generator for _, line in met])
        time = np.concatenate([line.weight * np.diff(line.edges) for _, line in met])
        self._share = time / np.bincount(self.passage, time)[self.passage]

    def __len__(self) -> int:
        return len(self._numbers)

    def _breaks(self, axis: str, spans: list[tuple[float, float]]) -> np.ndarray:
        """The grid's breaks on an axis, which must cover the spans. Empty if either lacks it."""
        lower, upper = np.round(spans, ROUNDING).T
        if axis not in self.grid.breaks or np.isnan(lower).any():
            return np.empty(0)
        edges = self.grid.breaks[axis]
        edges = np.append(edges[:-1], np.inf) if self._extend else edges
        low = max(lower.min(), 0.0) if axis == "age" else lower.min()
        if low < edges[0] or upper.max() > edges[-1]:
            raise InputError(
                f"its people pass through {axis}s {low:g} to {upper.max():g}, but "
                f"`{axis}s` covers only {edges[0]:g} to {edges[-1]:g}."
            )
        return edges

    def follow(
        self, paces: Mapping[int, float], cuts: np.ndarray | None = None, even: bool = False
    ) -> list[list[Line]]:
        """The life lines of each passage in ``paces``, which has the highest rate to allow for.

        They are also cut at ``cuts``. With ``even`` they are many and evenly spaced, as a density
        at any one moment needs.
        """
        # Many passages differ only in their labels.
        bands: dict[bytes, _Band] = {}
        chosen, size = [], 0.0
        for k, pace in paces.items():
            passage = self.passages[k]
            if (shape := np.array(passage[1:]).tobytes()) not in bands:
                bands[shape] = self._band(passage, cuts, even)
            band = bands[shape]
            lines = 1 if band.corners is None else EVEN_LINES if even else band.counts(pace).sum()
            size += PASSAGE_BYTES + lines * (LINE_BYTES + band.stretches * STRETCH_BYTES)
            chosen.append((passage, band, pace))
            if size > LIMITS["bytes of working memory"]:
                break  # the rest are taken to be like these
        advice = "Give wider `ages` or `times`, or use fewer groups."
        within_memory(size * len(paces) / max(len(chosen), 1), "following its cohorts", advice)
        return [self._lines(passage, band, pace, even) for passage, band, pace in chosen]

    def _band(self, passage: Passage, cuts: np.ndarray | None, even: bool) -> _Band:
        _, youngest, oldest, start, length = passage
        moments = np.concatenate([[0, length], self._times - start, [] if cuts is None else cuts])
        moments = _within(moments, 0, length)
        ages = np.append(self._ages, 0.0)
        ages = ages[(ages > youngest + 1e-9) & (ages < oldest + length - 1e-9)]
        if not (len(ages) and oldest > youngest):
            return _Band(moments, ages, None, len(moments) - 1 + len(ages))
        meetings = np.empty(0) if even else np.subtract.outer(ages, moments).ravel()
        stretches = len(moments) - 1 + len(ages) * length / (oldest - youngest + length)
        return _Band(moments, ages, _within(meetings, youngest, oldest), stretches)

    def _lines(self, passage: Passage, band: _Band, pace: float, even: bool) -> list[Line]:
        """Place the nodes over the ages at the start, and cut each one's line at the breaks."""
        labels, youngest, oldest, start, length = passage
        moments, ages, corners, _ = band
        nodes = [(oldest if np.isfinite(oldest) else 0.0, 1.0)]
        if corners is not None and even:
            weights = np.convolve(np.ones(EVEN_LINES - 1), [0.5, 0.5]) / (EVEN_LINES - 1)
            nodes = list(zip(np.linspace(youngest, oldest, EVEN_LINES), weights, strict=True))
        elif corners is not None:
            nodes = []
            for (low, high), count in zip(pairwise(corners), band.counts(pace), strict=True):
                places, weights = _legendre(int(count))
                weights = weights * (high - low) / (oldest - youngest)
                nodes += zip(low + places * (high - low), weights, strict=True)

        lines = []
        for age, weight in nodes:
            edges = _within(np.append(moments, ages - age), max(-age, 0.0), length)
            middles = (edges[1:] + edges[:-1]) / 2
            cells = zip(
                np.searchsorted(self._ages, age + middles).tolist(),
                np.searchsorted(self._times, start + middles).tolist(),
                strict=True,
            )
            numbers = [self._numbers.setdefault((labels, *c), len(self._numbers)) for c in cells]
            lines.append(Line(weight, edges, np.array(numbers, dtype=np.int64)))
        return lines

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Share each passage's totals, such as its moves, among its generators."""
        return self._shares().T @ values

    def average(self, values: np.ndarray) -> np.ndarray:
        """Each passage's mean over time of its generators' values."""
        return self._shares() @ values

    def _shares(self) -> sparse.csr_array:
        """The share of each passage's time under each generator."""
        shape = len(self.passages), len(self)
        return sparse.csr_array((self._share, (self.passage, self.generator)), shape)

    def frame(self, labels: pd.DataFrame) -> pd.DataFrame:
        """Each generator's labels, from a row for each set of them."""
        row, age, time = np.array(list(self._numbers)).T
        frame = labels.iloc[row].reset_index(drop=True)
        for axis, edges, cell in (("age", self._ages, age), ("time", self._times, time)):
            if len(edges):
                frame[axis] = self.grid.labels(axis)[cell - 1]
        return frame

    def cells(
        self, labels: pd.DataFrame, flows: np.ndarray, moves: np.ndarray, exposure: np.ndarray
    ) -> Cells:
        """A slot for each generator and flow. Rough ``moves`` and ``exposure`` guide sampling."""
        advice = "Give wider `ages` or `times`, or let the terms use fewer columns."
        within("rate cells", len(self) * len(flows), "along its life lines", advice)
        moves, exposure = self.gather(moves).ravel(), self.gather(exposure).ravel()
        generator, flow = np.indices((len(self), len(flows))).reshape(2, -1)
        crude = np.log((moves + 0.5) / np.where(exposure > 0, exposure, 1.0))
        frame = self.frame(labels).iloc[generator].reset_index(drop=True)
        return self.grid.cells(frame, flows[flow], crude, (moves + 0.1) * (exposure > 0), {})


def _within(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """The two ends, and the distinct values between them."""
    values = np.unique(np.round(values, ROUNDING))
    inside = values[(values > low + 1e-8) & (values < high - 1e-8)]
    return np.concatenate([[low], inside, [high]]) if high > low else np.array([high])
