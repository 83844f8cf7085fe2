"""Following a cohort across the rate grid.

Each member passes the breaks of age at a moment that depends on the date of birth. A probability
is smooth in that date, except where the life line meets a corner of the grid. So the cohort is
stood in for by a few life lines, at Gauss-Legendre nodes between the corners. A life line is a
diagonal of the Lexis diagram, and each stretch of it that lies in one cell has one generator.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import roots_sh_legendre

from bayesdemog.errors import InputError
from bayesdemog.rates.grid import ROUNDING, Cells, Grid

# A stretch of birth dates gets one more node for each of these that rate × width exceeds.
NODE_STEPS = (0.03, 0.3, 1.0, 2.5)
EVEN_LINES = 17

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


class Lifelines:
    """Numbers the generators that some passages meet: one for each set of labels and cell.

    With ``extend``, the grid's last age and last period go on for ever.
    """

    def __init__(self, grid: Grid, passages: list[Passage], extend: bool = False) -> None:
        self.grid, self.passages, self._extend = grid, passages, extend
        self._ages = self._breaks("age", [(p.youngest, p.oldest + p.length) for p in passages])
        self._times = self._breaks("time", [(p.start, p.start + p.length) for p in passages])
        self._numbers: dict[tuple[int, int, int], int] = {}
        self._cache: dict[tuple[bytes, float, bytes, bool], list[Line]] = {}
        met = [(k, line) for k in range(len(passages)) for line in self.lines(k, pace=0.0)]
        # For each stretch: its passage, its generator, and its share of the passage's time.
        self.passage = np.concatenate([np.full(len(line.generator), k) for k, line in met])
        self.generator = np.concatenate([line.generator for _, line in met])
        time = np.concatenate([line.weight * np.diff(line.edges) for _, line in met])
        self._share = (time / np.bincount(self.passage, time)[self.passage])[:, None]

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

    def lines(
        self, k: int, pace: float, cuts: np.ndarray | None = None, even: bool = False
    ) -> list[Line]:
        """The life lines of passage ``k``, also cut at ``cuts``, for rates of up to ``pace``.

        With ``even`` they are many and evenly spaced, as a density at any one moment needs.
        """
        key = (np.array(self.passages[k]).tobytes(), pace, np.array(cuts, float).tobytes(), even)
        if key not in self._cache:
            self._cache[key] = self._lines(self.passages[k], pace, cuts, even)
        return self._cache[key]

    def _lines(
        self, passage: Passage, pace: float, cuts: np.ndarray | None, even: bool
    ) -> list[Line]:
        """Place the nodes over the ages at the start, and cut each one's line at the breaks."""
        labels, youngest, oldest, start, length = passage
        moments = np.concatenate([[0, length], self._times - start, [] if cuts is None else cuts])
        moments = _within(moments, 0, length)
        ages = np.append(self._ages, 0.0)
        ages = ages[(ages > youngest + 1e-9) & (ages < oldest + length - 1e-9)]
        nodes = [(oldest if np.isfinite(oldest) else 0.0, 1.0)]
        if len(ages) and oldest > youngest and even:
            weights = np.convolve(np.ones(EVEN_LINES - 1), [0.5, 0.5]) / (EVEN_LINES - 1)
            nodes = list(zip(np.linspace(youngest, oldest, EVEN_LINES), weights, strict=True))
        elif len(ages) and oldest > youngest:
            nodes = []
            corners = _within(np.subtract.outer(ages, moments).ravel(), youngest, oldest)
            for low, high in pairwise(corners):
                count = 1 + np.searchsorted(NODE_STEPS, pace * (high - low)) + (low < 0)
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
        return self._shared(values[self.passage], self.generator, len(self))

    def average(self, values: np.ndarray) -> np.ndarray:
        """Each passage's mean over time of its generators' values."""
        return self._shared(values[self.generator], self.passage, len(self.passages))

    def _shared(self, values: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
        """Add each stretch's row of values, times its share, into row ``target`` of a result."""
        sums = np.zeros((size, values.shape[1]))
        np.add.at(sums, target, values * self._share)
        return sums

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
