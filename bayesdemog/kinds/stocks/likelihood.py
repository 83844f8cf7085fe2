"""Cohorts laid over the rate grid, in the form that the kernel reads.

A leg's people follow a few life lines through the Lexis diagram (see :mod:`rates.lifelines`). Each
cell of the grid that a line meets has a *generator*, and the entry asks for a rate for each
generator and flow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln

from bayesdemog._kernels.arrays import conform, pointers
from bayesdemog._utils.draws import map_draws
from bayesdemog._utils.spec import variable
from bayesdemog.ctmc import products
from bayesdemog.kind import Definition, RatesOf
from bayesdemog.kinds.moves import of_cohorts
from bayesdemog.kinds.population import NO_SCORES, Array
from bayesdemog.kinds.selection import Selection, Starts
from bayesdemog.kinds.stocks import kernel
from bayesdemog.kinds.stocks.cohorts import Cohorts
from bayesdemog.kinds.stocks.feasible import CheckedStocks
from bayesdemog.kinds.stocks.fewest_moves import fewest_moves
from bayesdemog.kinds.stocks.hidden import HiddenCohorts
from bayesdemog.kinds.stocks.natives import birth_factors
from bayesdemog.memory import Memory
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.rates.lifelines import Lifelines, Line, Passage
from bayesdemog.tables.table import first_rows, group_codes

# Stocks hide how fast people move, so cohorts are followed as if at this rate for each leg.
PACE = 1.0
NO_START = np.empty((0, 0))  # the kernel's ``start``, unless the stocks are samples


def paths_of(legs: list[list[Line]]) -> products.Paths:
    """Each leg's life lines, as the flat arrays that the Markov block reads."""
    lines = [line for leg in legs for line in leg]
    return products.Paths(
        pointers([len(leg) for leg in legs]),
        pointers([len(line.generator) for line in lines]),
        np.concatenate([line.generator for line in lines]),
        np.array([line.weight for line in lines], dtype=float),
        np.concatenate([np.diff(line.edges) for line in lines]),
    )


def follow(lifelines: Lifelines) -> list[list[Line]]:
    """The life lines of each passage."""
    return lifelines.follow({k: PACE / leg.length for k, leg in enumerate(lifelines.passages)})


def matrices(cohorts: Cohorts, rates: np.ndarray, paths: products.Paths) -> np.ndarray:
    """The expected people in each state at a leg's end, for one in each state at its start.

    The result is over (leg, counted state, state), where the last state is the uncounted exits.
    """
    q = cohorts.generators(rates.reshape(-1, len(cohorts.flows)))
    return products.forward(q, paths)[0][:, :-1]


@dataclass(frozen=True, eq=False)
class StocksLikelihood:
    """Checked stocks, bound to a grid.

    A method's ``rates`` are all that the entry asks for: those over (generator, flow), and then any
    that the ``selection`` needs. Its ``scores`` are those of the model's memory.
    """

    checked: CheckedStocks
    node_labels: pd.DataFrame  # the columns that terms read, for each node
    lifelines: Lifelines  # with a passage for each leg
    lines: list[list[Line]]  # of each leg
    selection: Selection
    factors: np.ndarray | None  # on the rates, if births go to the native stock

    @property
    def cells(self) -> Cells:
        return self.selection.cells

    @property
    def memory(self) -> Memory:
        return self.selection.people.memory

    @cached_property
    def hidden(self) -> HiddenCohorts:
        return HiddenCohorts(self.cohorts, self.paths, self.selection)

    def own(self, rates: Array) -> Array:
        """The rates of the cohorts' own generators, which stay flat."""
        own = rates[: self.selection.own]
        return own if self.factors is None else own * self.factors

    def call(
        self, rates: Array, start: Array, scores: Array, xp: ModuleType
    ) -> tuple[Any, dict[str, Array]]:
        """The kernel, and its parameters by name."""
        parameters = {"rates": self.own(rates), "start": start}
        if not self.memory:
            return kernel.evaluate, parameters
        a = self.hidden.matrices(rates, parameters["rates"], scores, xp)
        return kernel.of_matrices, {"a": a} | parameters

    @property
    def cohorts(self) -> Cohorts:
        return self.checked.cohorts

    @cached_property
    def paths(self) -> products.Paths:
        return paths_of(self.lines)

    @cached_property
    def data(self) -> kernel.StocksData:
        return self.data_for(self.cohorts.counts)

    def data_for(self, counts: np.ndarray) -> kernel.StocksData:
        """The kernel's data. Counts other than the table's suit only the normal form."""
        cohorts, totals = self.cohorts, counts.sum(axis=1)
        scheme = kernel.COUNTED if cohorts.exact else kernel.FILTERED
        before = cohorts.opening(totals)
        if cohorts.sample is not None:
            scheme = kernel.SAMPLED
            counts = counts * (cohorts.sample / totals.clip(1e-300))[:, None]
        churn = np.abs(totals - before) / np.maximum(totals, before).clip(1e-300)
        loose = (1e4 / totals.clip(1) + 100 * cohorts.cv.max() ** 2) * (before > 0)
        return conform(
            kernel.StocksData(
                scheme=scheme,
                origin=cohorts.origin,
                destination=cohorts.destination,
                paths=self.paths,
                legs=cohorts.legs,
                parent=cohorts.parent,
                counts=counts,
                used=np.ones(len(counts)),
                support=self.checked.support,
                free=self.checked.free,
                error=cohorts.error(counts),
                churn=churn * cohorts.total_given,
                loose=loose * cohorts.total_given,
                roots=cohorts.roots,
                people=totals + 1e-9,
            )
        )

    @cached_property
    def constant(self) -> np.ndarray:
        """What the kernel leaves out of each node's term: a sample's multinomial coefficient."""
        counts = self.data.counts * (self.data.scheme == kernel.SAMPLED)
        return gammaln(counts.sum(axis=1) + 1) - gammaln(counts + 1).sum(axis=1)

    def each_draw(
        self, name: str, posterior: xr.Dataset, rates: RatesOf, function: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """``function(rates, start, scores)`` at each draw, over (chain, draw, ...).

        ``start`` is empty unless the draws have the shares from which samples start, over (root,
        state).
        """
        key = variable(name, "start")

        def read(batch: xr.Dataset) -> list[np.ndarray]:
            start = np.empty((batch.sizes["chain"], batch.sizes["draw"], 0, 0))
            if key in batch:
                start = batch[key].transpose("chain", "draw", ...).values
            return [rates(batch), start, self.memory.values(batch)]

        return map_draws(function, posterior, len(self.cells.crude), read)

    def pointwise(
        self, rates: np.ndarray, start: np.ndarray = NO_START, scores: np.ndarray = NO_SCORES
    ) -> np.ndarray:
        """The log-likelihood and the deviance, over (2, observed node)."""
        function, parameters = self.call(np.ravel(rates), start, scores, np)
        arrays = (np.array(each, float, order="C") for each in parameters.values())
        values, *_, deviance = function(*arrays, self.data, False)
        return np.stack([values + self.constant, deviance])[:, self.cohorts.observed]

    def matrices(self, rates: np.ndarray, scores: np.ndarray = NO_SCORES) -> np.ndarray:
        """As :func:`matrices`."""
        own = self.own(rates := np.ravel(rates))
        if self.memory:
            return self.hidden.matrices(rates, own, scores)[:, :-1]
        return matrices(self.cohorts, own, self.paths)

    def expected_moves(
        self, definition: Definition, rates: np.ndarray, scores: np.ndarray
    ) -> np.ndarray:
        """Over (leg, pair), among the people who were counted at its start."""
        hidden, followed = self.hidden.followed(rates, self.own(rates), scores)
        return of_cohorts(self.selection.people, hidden, followed, definition)

    def expected(
        self, rates: np.ndarray, scores: np.ndarray = NO_SCORES
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each stock as projected from the counts before it, and its rough variance.

        Both are over (reached node, counted state).
        """
        cohorts = self.cohorts
        a = self.matrices(rates, scores)[..., :-1]
        mean, variance = np.zeros((2, *cohorts.counts.shape))
        for total, matrix in ((mean, a), (variance, np.abs(a * (1 - a)))):
            np.add.at(
                total,
                cohorts.child,
                np.einsum("li,lij->lj", cohorts.counts[cohorts.parent], matrix),
            )
        if cohorts.shares_only:
            mean = mean / mean.sum(axis=1, keepdims=True).clip(1e-300) * cohorts.totals[:, None]
        variance = variance * (cohorts.sample is None) + cohorts.noise
        return mean[cohorts.reached], variance[cohorts.reached]


def lay_over(
    checked: CheckedStocks,
    grid: Grid,
    node_labels: pd.DataFrame,
    select: Callable[[Starts, Cells], Selection],
) -> StocksLikelihood:
    """Follow each leg across the grid, with the labels of the node from which it starts."""
    cohorts = checked.cohorts
    labels = node_labels.iloc[cohorts.parent]
    codes = group_codes(labels) if cohorts.natives is None else np.arange(len(labels))
    dates = np.where(cohorts.life_table, np.nan, cohorts.times)
    starts = dates[cohorts.parent]
    legs = zip(
        codes, *cohorts.spread_ages()[cohorts.parent].T, starts, cohorts.lengths, strict=True
    )
    lifelines = Lifelines(grid, [Passage(*leg) for leg in legs])
    lines = follow(lifelines)
    stretches = sum(len(line.generator) for leg in lines for line in leg)
    cohorts.require_room(stretches, len(lifelines))
    cells = lifelines.cells(labels.iloc[first_rows(codes)], cohorts.flows, *_rough_moves(cohorts))
    roots, living = cohorts.roots, cohorts.counts[:, : len(cohorts.states.names)]
    first = Starts(node_labels.iloc[roots], cohorts.ages[roots], dates[roots], living[roots])
    factors = birth_factors(cohorts, lifelines.passage[first_rows(lifelines.generator)])
    return StocksLikelihood(checked, node_labels, lifelines, lines, select(first, cells), factors)


def _rough_moves(cohorts: Cohorts) -> tuple[np.ndarray, np.ndarray]:
    """The fewest moves that explain each change, and their person-years, over (leg, flow).

    They come from non-negative least squares, and only scale and start the sampler.
    """
    before = cohorts.opening(cohorts.counts) * cohorts.growth[:, None]
    people = (before + cohorts.counts)[:, cohorts.origin] / 2
    moves, sources = (
        np.zeros(people.shape),
        np.where(cohorts.is_birth, cohorts.size, cohorts.origin),
    )
    for node in cohorts.reached:
        # A ridge shares the moves among the routes, by the people at risk.
        ease = 1e6 * (people[node] + 1e-9) / (people[node].max() + 1e-9)
        change = cohorts.counts[node] - before[node]
        moves[node] = fewest_moves(change, sources, cohorts.destination, ease)
    # Noise in the counts lowers the effective number of moves.
    noise = cohorts.noise[:, np.where(cohorts.is_move, cohorts.destination, cohorts.origin)]
    shrinkage = moves / (moves + noise + 1e-300) * (cohorts.is_move | (not cohorts.shares_only))
    shrinkage *= (moves * shrinkage > 1) & ~(cohorts.is_birth & (cohorts.natives is not None))
    share = (
        cohorts.totals[cohorts.parent] / cohorts.opening(cohorts.totals).clip(1e-300)[cohorts.child]
    )
    moves, people = (
        (by_node * shrinkage)[cohorts.child] * share[:, None] for by_node in (moves, people)
    )
    return moves, people * cohorts.lengths[:, None]
