"""A table of stocks as a random variable, over (stock, state)."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayesdemog.kinds.observation import Observation, Parameter, squeezed
from bayesdemog.kinds.population import NO_SCORES
from bayesdemog.kinds.stocks import feasible
from bayesdemog.kinds.stocks.likelihood import NO_START, StocksLikelihood
from bayesdemog.kinds.stocks.simulate import simulate_counts
from bayesdemog.tables.table import Table, describe_cells

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# Each state's weight in the Dirichlet prior on the shares from which a sampled cohort starts.
START_WEIGHT = 0.5


class CountedStocks(Observation):
    """A cohort's first stock is given, unless it is a sample. A draw follows the whole cohort."""

    family = "Stocks"

    def __init__(self, likelihood: StocksLikelihood, table: Table) -> None:
        self.likelihood, self.table, cohorts = likelihood, table, likelihood.cohorts
        stocks = describe_cells(cohorts.labels)
        self.values, self.axes = squeezed(
            cohorts.counts[cohorts.observed].astype(float),
            {"stock": stocks[cohorts.observed], "state": cohorts.names},
        )
        if cohorts.sample is not None:
            weights = np.full((len(cohorts.roots), cohorts.size), START_WEIGHT)
            axes = {"first": stocks[cohorts.roots], "state": np.array(cohorts.names)}
            self.parameters = {"start": Parameter("Dirichlet", (weights,), axes)}
        self._take_memory(likelihood.memory)

    def logp(self, rates: "TensorVariable", **parameters: Any) -> "TensorVariable":
        import pytensor.tensor as pt

        from bayesdemog._kernels.op import PointwiseOp

        likelihood, start = self.likelihood, parameters.get("start", NO_START)
        function, given = likelihood.call(rates, start, parameters.get("memory", NO_SCORES), pt)
        op = PointwiseOp(function, *given, weights="data.used")
        terms = op(*given.values(), likelihood.data, False) + likelihood.constant
        return terms[likelihood.cohorts.observed]

    def draw(self, rng: np.random.Generator, rates: np.ndarray, **parameters: Any) -> np.ndarray:
        given = parameters.get("start"), parameters.get("memory", NO_SCORES)
        counts = simulate_counts(self.likelihood, rates, rng, *given)
        return counts[self.likelihood.cohorts.observed]

    def with_values(self, values: np.ndarray) -> Self:
        cohorts, counts = self.likelihood.cohorts, self.likelihood.cohorts.counts.copy()
        counts[cohorts.observed] = values.reshape(len(values), -1)
        checked = feasible.check(replace(cohorts, counts=counts), self.table)
        return type(self)(replace(self.likelihood, checked=checked), self.table)
