"""Reports as a random variable, over (flow, side)."""

import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayesdemog.kinds.observation import Observation, squeezed
from bayesdemog.kinds.reports import flows, kernel
from bayesdemog.kinds.reports.likelihood import ReportsLikelihood
from bayesdemog.tables.table import describe_cells

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class ReportedFlows(Observation):
    """A flow that neither end reports is left out, and a lacking report of another is NaN."""

    family = "Reports"

    def __init__(self, likelihood: ReportsLikelihood) -> None:
        self.likelihood, self.parameters, readings = (
            likelihood,
            likelihood.parameters,
            likelihood.readings,
        )
        self._take_memory(likelihood.people.memory)
        side, sides = pd.factorize(readings.rows["side"].iloc[readings.counted], sort=True)
        self._places = np.searchsorted(readings.reported, likelihood.cell[readings.counted]), side
        self._data, self._shape = likelihood.data, (len(readings.reported), len(sides))
        names, table = (
            describe_cells(readings.labels(readings.reported)),
            self._table(self._data.counts),
        )
        self.values, self.axes = squeezed(table, {"flow": names, "side": list(sides)})

    def _table(self, counts: np.ndarray) -> np.ndarray:
        table = np.full(self._shape, np.nan)
        table[self._places] = counts
        return table

    def logp(self, rates: "TensorVariable", **parameters: Any) -> "TensorVariable":
        import pytensor.tensor as pt

        from bayesdemog._kernels.op import PointwiseOp

        op = PointwiseOp(kernel.evaluate, "flows", "means", "variances", weights="weights")
        given = self.likelihood.arguments(self.likelihood.means(rates, parameters, pt))
        return op(*given, self._data, np.ones(self._shape[0]), False)

    def draw(self, rng: np.random.Generator, rates: np.ndarray, **parameters: Any) -> np.ndarray:
        means = self.likelihood.means(rates, parameters)
        reports = flows.new_reports(self.likelihood, means, flows.new_flows(means, rng), rng)
        return self._table(reports[self.likelihood.readings.counted])

    def with_values(self, values: np.ndarray) -> Self:
        other = copy.copy(self)
        other.values = values
        other._data = self.likelihood.data_for(values.reshape(self._shape)[self._places])
        return other
