"""Large stocks as constraints on the rates, for the sampler: see ``inference.sheet``."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bayesdemog._kernels.arrays import conform
from bayesdemog.kinds.population import Array
from bayesdemog.kinds.stocks import newton
from bayesdemog.kinds.stocks.likelihood import StocksLikelihood

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

FEWEST = 30  # people in a count whose log is worth constraining
SLIGHT = 1e-3  # a variance in people, or a slope in sds, that makes no difference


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

    def information(self, rates: np.ndarray) -> sparse.csr_array:
        misfits, slopes = self._linearised(rates)
        whitening = self._whitening(rates, self._counts.clip(1e-9) * np.exp(misfits), 0)
        root = whitening @ slopes
        root.data[np.abs(root.data) < SLIGHT] = 0
        root.eliminate_zeros()
        return root

    def slopes(self, rates: np.ndarray) -> np.ndarray:
        return self._linearised(rates)[1].toarray()

    def _linearised(self, rates: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        closings = self._closings
        misfits, slopes = newton.linearise(self._likelihood.own(rates), closings)
        state, stretch, flow = np.indices(slopes.shape).reshape(3, -1)
        rows = closings.stock[stretch] * len(slopes) + state
        slots = closings.generator[stretch] * slopes.shape[2] + flow
        matrix = sparse.csr_array((slopes.ravel(), (rows, slots)), (self.size, len(rates)))
        return misfits.reshape(self._counts.shape), matrix

    def whitening(self, rates: np.ndarray) -> np.ndarray:
        return self._whitening(rates, self._counts, FEWEST).toarray()

    def _whitening(self, rates: np.ndarray, closing: np.ndarray, fewest: int) -> sparse.csr_array:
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
        for counts, matrix in zip(closing, covariance[cohorts.reached], strict=True):
            kept = counts >= fewest
            if tied:  # the largest count follows from the rest
                kept[counts.argmax()] = False
            if cohorts.shares_only:
                to_shares = identity - counts[:, None] / max(counts.sum(), 1)
                matrix = to_shares @ matrix @ to_shares.T
            root = np.linalg.cholesky((matrix + SLIGHT * identity)[np.ix_(kept, kept)])
            blocks.append(np.linalg.solve(root, np.diag(counts)[kept]))
        return sparse.csr_array(sparse.block_diag(blocks))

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
