"""The terms' rate in each reported cell, worked out a chunk of cells at a time."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.progress import tracked
from bayesdemog._utils.summary import COLUMNS, batches, sorted_quantiles, summary_array
from bayesdemog.estimation.estimate import rate_labels
from bayesdemog.rates.design import Design
from bayesdemog.rates.predictor import DesignMatrix, Predictor
from bayesdemog.rates.prior_quantiles import prior_quantiles

# Two sd apart for a normal. A prior with a learnt scale has tails too long for a variance.
LEVELS = (0.1587, 0.8413)
# By Chebyshev's inequality, the quantiles at LEVELS of any sample are closer than so many sd.
WIDEST = 4


class ReportedRates:
    """The cells of ``Design.report_cells``, with some covariates held ``at`` a value.

    A cell's ``variance_ratio`` is the square of the distance between the 16% and 84% quantiles of
    its log rate, over the same under the prior. Methods take ``cells`` by their positions.
    """

    def __init__(self, design: Design, posterior: xr.Dataset, at: Mapping[str, float]) -> None:
        self._design, self._posterior = design, posterior
        self._size = posterior.sizes["chain"] * posterior.sizes["draw"]
        self.frame, self.flow = design.report_cells(at)

    @cached_property
    def matrix(self) -> DesignMatrix:
        return self._design.matrix(self.frame, self.flow)

    @cached_property
    def _prior_width(self) -> np.ndarray:
        return np.diff(prior_quantiles(self.matrix, LEVELS))[:, 0]

    def labels(self, cells: np.ndarray) -> pd.DataFrame:
        """The leading columns of their table."""
        design, frame = self._design, self.frame.iloc[cells]
        return rate_labels(design.flows, self.flow[cells], frame, design.grid.unit, design.memory)

    def table(self, cells: np.ndarray, interval: float, independent: bool) -> pd.DataFrame:
        """Their labels, summaries and ``variance_ratio``, with each one's ``flow`` last."""
        found, ratio = np.empty((len(cells), len(COLUMNS) + len(LEVELS))), np.empty(0)
        if len(cells):
            predictor = Predictor(self.matrix, self._posterior)
            chunks = list(batches(len(cells), self._size))
            for rows in tracked(chunks, "Summarising the rates"):
                values = predictor.rates(cells[rows])
                found[rows] = summary_array(values, interval, independent, LEVELS)
            ends = found[:, len(COLUMNS) :]
            with np.errstate(all="ignore"):
                width = np.diff(np.where(self.matrix.is_net[cells, None], ends, np.log(ends)))[:, 0]
            ratio, extreme = self._ratio(width, cells), ~np.isfinite(width)
            ratio[extreme] = self.variance_ratio(cells[extreme])  # a log is finite where exp is not
        summary = pd.DataFrame(found[:, : len(COLUMNS)], columns=COLUMNS)
        summary = summary.assign(variance_ratio=ratio, flow=self.flow[cells])
        return pd.concat([self.labels(cells), summary], axis=1)

    def variance_ratio(self, cells: np.ndarray) -> np.ndarray:
        """That column alone."""
        predictor, width = Predictor(self.matrix, self._posterior), np.empty(len(cells))
        for rows in batches(len(cells), self._size):
            logs = predictor(cells[rows]).transpose(2, 0, 1).reshape(-1, self._size)
            logs.sort()
            width[rows] = np.diff(sorted_quantiles(logs, LEVELS))[:, 0]
        return self._ratio(width, cells)

    def most_variance_ratio(self) -> np.ndarray:
        """For every cell, a bound on its ``variance_ratio`` that needs no draw of the cell."""
        return self._ratio(WIDEST * self.matrix.most_sd(self._posterior), slice(None))

    def _ratio(self, width: np.ndarray, cells: np.ndarray | slice) -> np.ndarray:
        with np.errstate(all="ignore"):
            return (width / self._prior_width[cells]) ** 2
