"""Large stocks as constraints on the rates, for the sampler: see ``inference.sheet``."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag

from bayesdemog._kernels.arrays import conform
from bayesdemog.kinds.population import Array
from bayesdemog.kinds.stocks import newton
from bayesdemog.kinds.stocks.likelihood import StocksLikelihood

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

FEWEST = 30  # people in a count whose log is worth constraining


class StockConstraints:
    """The misfits are those of each closing count, given the counts before it."""

    def __init__(self, likelihood: StocksLikelihood) -> None:
        self._likelihood, cohorts, paths = likelihood, likelihood.cohorts, likelihood.paths
        leg = np.repeat(np.arange(len(cohorts.parent)), np.diff(paths.lines))
        stock = np.searchsorted(cohorts.reached, cohorts.child[leg])
        self._counts = counts = cohorts.counts[cohorts.reached]
        totals = counts.sum(axis=1, keepdims=True).clip(1) if cohorts.shares_only else 1
        closings = newton.Closings(
            origin=cohorts.origin,
            destination=cohorts.destination,
            stretches=paths.stretches,
            opening=cohorts.counts[cohorts.parent[leg]] * paths.weight[:, None],
            stock=np.repeat(stock, np.diff(paths.stretches)),
            generator=paths.generator,
            length=paths.length,
            observed=np.log(counts.clip(1e-9) / totals),
            shares=cohorts.shares_only,
        )
        self._closings, self.size = conform(closings), counts.size

    def slopes(self, rates: np.ndarray) -> np.ndarray:
        return newton.linearise(self._likelihood.own(rates), self._closings)[1]

    def whitening(self, rates: np.ndarray) -> np.ndarray:
        """The closing counts of the same people are sums of multinomials, to which noise adds."""
        cohorts, a = self._likelihood.cohorts, self._likelihood.matrices(rates)[..., :-1]
        people, identity = cohorts.counts[cohorts.parent][..., None] * a, np.eye(cohorts.size)
        grown = np.maximum(a.sum(axis=2, keepdims=True), 1)
        moved = people.sum(axis=1)[..., None] * identity - (a / grown).swapaxes(1, 2) @ people
        covariance = cohorts.noise[..., None] * identity
        np.add.at(covariance, cohorts.child, moved * (cohorts.sample is None))
        if cohorts.total_given:
            churn = self._likelihood.data.churn[:, None] * cohorts.counts
            covariance += churn[..., None] * identity
        tied, blocks = cohorts.shares_only or not (cohorts.leaks or cohorts.is_birth.any()), []
        for counts, matrix in zip(self._counts, covariance[cohorts.reached], strict=True):
            kept = counts >= FEWEST
            if tied:  # the largest count follows from the rest
                kept[counts.argmax()] = False
            if cohorts.shares_only:
                to_shares = identity - counts[:, None] / max(counts.sum(), 1)
                matrix = to_shares @ matrix @ to_shares.T
            root = np.linalg.cholesky(matrix[np.ix_(kept, kept)])
            blocks.append(np.linalg.solve(root, np.diag(counts)[kept]))
        return block_diag(*blocks)

    def patterns(self) -> np.ndarray:
        """A state's attraction draws people to it and keeps them there (Schoen and Jonsson 2003).

        Any closing stock that can be reached at all is reached by one choice of those.
        """
        cohorts, closings = self._likelihood.cohorts, self._closings
        states = np.arange(cohorts.size)
        pulls = 1.0 * (cohorts.destination[:, None] == states)
        pulls -= (cohorts.origin[:, None] == states) & ~cohorts.is_birth[:, None]
        passed = np.zeros((len(self._likelihood.lifelines), len(self._counts)))
        passed[closings.generator, closings.stock] = 1
        return np.kron(passed, pulls)

    def solved(
        self, rates: Array, directions: Array, target: Array, combinations: np.ndarray
    ) -> "TensorVariable":
        from bayesdemog._kernels.op import KernelOp

        given, names = (
            (self._likelihood.own(rates), directions, target),
            ("rates", "directions", "target"),
        )
        packed = KernelOp(newton.solve, *names, adjoint=newton.solve_adjoint)(
            *given, combinations, self._closings
        )
        op = KernelOp(newton.solution, *names, "packed", adjoint=newton.solution_adjoint)
        return op(*given, packed)
