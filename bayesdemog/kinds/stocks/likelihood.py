"""Cohorts laid over the rate grid, in the form that the kernel reads."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from scipy.special import gammaln

from bayesdemog._kernels.packing import pack, pointers
from bayesdemog.ctmc import products
from bayesdemog.kinds.stocks import kernel
from bayesdemog.kinds.stocks.cohorts import Cohorts
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.rates.lifelines import Lifelines, Line, Passage
from bayesdemog.tables.table import first_rows, group_codes

# Stocks hide how fast people move, so cohorts are followed as if at this rate for each leg.
PACE = 1.0
# Added to each count's variance in the normal form, which keeps small counts from ruling it.
FLOOR = 0.5
# Each state's weight in the Dirichlet prior on the shares from which a sampled cohort starts.
START_WEIGHT = 0.5


def paths_of(legs: list[list[Line]]) -> products.Paths:
    lines = [line for leg in legs for line in leg]
    return products.Paths(
        pointers([len(leg) for leg in legs]),
        pointers([len(line.generator) for line in lines]),
        np.concatenate([line.generator for line in lines]),
        np.array([line.weight for line in lines], dtype=float),
        np.concatenate([np.diff(line.edges) for line in lines]),
    )


def follow(lifelines: Lifelines) -> list[list[Line]]:
    return [
        lifelines.lines(k, PACE / passage.length) for k, passage in enumerate(lifelines.passages)
    ]


def matrices(cohorts: Cohorts, rates: np.ndarray, paths: products.Paths) -> np.ndarray:
    """The expected people in each state at a leg's end, for one in each state at its start."""
    rates = np.array(rates, dtype=float, order="C").reshape(-1, len(cohorts.flows))
    q = kernel.generators(rates, cohorts.origin, cohorts.destination, cohorts.size + 1)
    return products.forward(q, paths)[0][:, :-1]


class StocksLikelihood:
    """``labels`` has the columns that terms read, for each node."""

    def __init__(
        self, cohorts: Cohorts, possible: tuple[np.ndarray, ...], grid: Grid, labels: pd.DataFrame
    ) -> None:
        self.cohorts, self.possible, self.node_labels = cohorts, possible, labels
        labels = labels.iloc[cohorts.parent]
        codes = group_codes(labels)
        self.labels = labels.iloc[first_rows(codes)]
        starts = np.where(cohorts.life_table, np.nan, cohorts.times)[cohorts.parent]
        legs = zip(
            codes, *cohorts.spread_ages()[cohorts.parent].T, starts, cohorts.lengths, strict=True
        )
        self.lifelines = Lifelines(grid, [Passage(*leg) for leg in legs])
        self.lines = follow(self.lifelines)
        self.paths = paths_of(self.lines)

        self.counts, self.totals = cohorts.counts, cohorts.counts.sum(axis=1)
        self.scheme = kernel.COUNTED if cohorts.exact else kernel.FILTERED
        self.error = (cohorts.cv * self.counts) ** 2 + FLOOR
        if cohorts.sample is not None:
            self.scheme = kernel.SAMPLED
            self.counts = self.counts * (cohorts.sample / self.totals.clip(1e-300))[:, None]
        self.used: np.ndarray = np.ones(len(self.counts))  # zero for a node whose term is left out
        self.roots = np.setdiff1d(np.arange(len(self.counts)), cohorts.reached)
        self.observed = cohorts.reached if cohorts.sample is None else np.arange(len(self.counts))

    def noise(self) -> np.ndarray:
        """Roughly, the variance of each node's change from errors of counting and sampling."""
        cohorts = self.cohorts
        variance = self.error
        if cohorts.sample is not None:
            each = (self.totals / cohorts.sample.clip(1e-9))[:, None]
            variance = (cohorts.counts + each) * each
        return variance + cohorts.opening(variance) * self.growth()[:, None] ** 2

    def growth(self) -> np.ndarray:
        """What each node's opening stock is multiplied by, if only the shares matter."""
        before = self.cohorts.opening(self.totals)
        scaled = self.cohorts.shares_only & (before > 0)
        return np.divide(self.totals, before, out=np.ones(len(before)), where=scaled)

    def _rough_moves(self) -> tuple[np.ndarray, np.ndarray]:
        """The fewest moves that explain each node's change, and the people at risk of them."""
        cohorts, size = self.cohorts, self.cohorts.size
        effect = np.eye(size + 1)[:size, cohorts.destination]
        effect -= np.eye(size)[:, cohorts.origin] * ~cohorts.is_birth
        before = cohorts.opening(cohorts.counts) * self.growth()[:, None]
        people = (before + cohorts.counts)[:, cohorts.origin] / 2
        moves = np.zeros(people.shape)
        for node in cohorts.reached:
            # A ridge shares the moves among the routes, by the people at risk.
            ridge = 1e-3 * np.sqrt((people[node].max() + 1e-9) / (people[node] + 1e-9))
            change = np.append(cohorts.counts[node] - before[node], np.zeros(len(ridge)))
            system = np.vstack([effect, np.diag(ridge)])
            moves[node] = nnls(system, change, maxiter=100 * len(ridge))[0]
        # Noise in the counts makes the moves worth fewer.
        noise = self.noise()[:, np.where(cohorts.is_move, cohorts.destination, cohorts.origin)]
        worth = moves / (moves + noise + 1e-300) * (cohorts.is_move | (not cohorts.shares_only))
        worth *= moves * worth > 1
        return moves * worth, people * worth

    def cells(self) -> Cells:
        cohorts = self.cohorts
        before = cohorts.opening(self.totals).clip(1e-300)
        share = (self.totals[cohorts.parent] / before[cohorts.child])[:, None]
        moves, people = (by_node[cohorts.child] * share for by_node in self._rough_moves())
        exposure = people * cohorts.lengths[:, None]
        return self.lifelines.cells(self.labels, cohorts.flows, moves, exposure)

    @cached_property
    def data(self) -> tuple[np.ndarray, np.ndarray]:
        cohorts, paths, totals = self.cohorts, self.paths, self.totals
        before = cohorts.opening(totals)
        churn = np.abs(totals - before) / np.maximum(totals, before).clip(1e-300)
        loose = (1e4 / totals.clip(1) + 100 * cohorts.cv.max() ** 2) * (before > 0)
        integers: list[Any] = [[self.scheme, cohorts.size, len(self.lifelines), len(totals)]]
        integers += [cohorts.origin, cohorts.destination, *paths[:3], cohorts.legs, cohorts.parent]
        reals = [*paths[3:], self.counts, totals + 1e-9, self.error]
        reals += [churn * cohorts.total_given, loose * cohorts.total_given, self.used]
        return pack([*integers, *self.possible], np.int64), pack(reals, float)

    def without(self, nodes: np.ndarray) -> "StocksLikelihood":
        """The same, less some nodes' terms. Later stocks still start from their counts."""
        training = copy.copy(self)
        vars(training).pop("data", None)
        training.used = 1.0 - np.isin(np.arange(len(self.used)), nodes)
        return training

    def recounted(self, counts: np.ndarray) -> "StocksLikelihood":
        """The same, with other counts. It suits only the normal form."""
        replicate = copy.copy(self)
        vars(replicate).pop("data", None)
        replicate.counts, replicate.totals = counts, counts.sum(axis=1)
        replicate.error = (self.cohorts.cv * counts) ** 2 + FLOOR
        return replicate

    def theta(self, rates: Any, start: Any, xp: Any = np) -> Any:
        """The kernel's parameters, in NumPy or PyTensor (``xp``). ``start`` is for the roots."""
        if start is None:
            return rates.ravel()
        root = np.searchsorted(self.roots, np.arange(len(self.counts))).clip(0, len(self.roots) - 1)
        return xp.concatenate([rates.ravel(), start[root].ravel()])

    @cached_property
    def constant(self) -> np.ndarray:
        counts = self.counts * (self.scheme == kernel.SAMPLED)
        return gammaln(counts.sum(axis=1) + 1) - gammaln(counts + 1).sum(axis=1)

    def pointwise(self, rates: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """The log-likelihood and the deviance of each ``observed`` node."""
        theta = np.array(self.theta(rates, start), float)
        values, _, deviance = kernel.evaluate(theta, *self.data, False)
        return np.stack([values + self.constant, deviance])[:, self.observed]

    def matrices(self, rates: np.ndarray) -> np.ndarray:
        return matrices(self.cohorts, rates, self.paths)

    def expected(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each reached stock, projected from the counts before it, and its rough variance."""
        cohorts = self.cohorts
        a = self.matrices(rates)[..., :-1]
        mean, variance = np.zeros((2, *cohorts.counts.shape))
        for total, matrix in ((mean, a), (variance, np.abs(a * (1 - a)))):
            np.add.at(
                total,
                cohorts.child,
                np.einsum("li,lij->lj", cohorts.counts[cohorts.parent], matrix),
            )
        if cohorts.shares_only:
            mean = mean / mean.sum(axis=1, keepdims=True).clip(1e-300) * self.totals[:, None]
        variance = variance * (cohorts.sample is None) + self.noise()
        return mean[cohorts.reached], variance[cohorts.reached]
