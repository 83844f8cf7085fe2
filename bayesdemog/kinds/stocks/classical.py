"""The estimators of Schoen and Jonsson (2003), which adjust a standard set of rates to two stocks.

Relative state attraction (RSA) gives each living state an attraction k, and sets

    m[i,j] = standard[i,j]·k[j] / k[i],

with the k for which the opening stock projects onto the closing one. Iterative proportional
fitting (IPF; Deming and Stephan 1940) scales the standard's table of people by opening and closing
state until its margins are the two stocks, and turns that table back into rates.

Over an interval of length h, the projection is either "linear", P = (I − hM/2)⁻¹(I + hM/2), as in
the paper, or "exponential", P = exp(hM). Each node that a leg reaches is solved by itself.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import logm
from scipy.optimize import least_squares

from bayesdemog.errors import InputError, plural, warn
from bayesdemog.estimation.estimate import Estimate, rate_labels, tidy_labels
from bayesdemog.kinds.stocks.cohorts import Cohorts
from bayesdemog.kinds.stocks.likelihood import StocksLikelihood, matrices, paths_of
from bayesdemog.states import flows_of

PROJECTIONS = ("linear", "exponential")
TOLERANCE = 1e-9  # of a state's size
SOLVER: dict[str, Any] = {"jac": "3-point", "xtol": 1e-14, "ftol": 1e-14, "max_nfev": 200}
MOST_SWEEPS = 20_000
WHY_NOT = {
    "rsa": "No attractions give the closing stock under this standard. Use `fit`",
    "ipf": 'No table of flows fits the stocks and comes from rates of zero or more. Try "rsa"',
}


class StocksEstimate(Estimate):
    """Also keeps the rates of each leg, from which scenarios start."""

    _cohorts: Cohorts
    _by_leg: np.ndarray
    _projection: str


def multipliers(cohorts: Cohorts, log_k: np.ndarray) -> np.ndarray:
    """k[j] / k[i] for each flow, from the living states' log k. Outside them k is one."""
    log_k = np.append(log_k, np.zeros(cohorts.size + 1 - len(log_k)))
    return np.exp(log_k[cohorts.destination] - log_k[cohorts.origin] * ~cohorts.is_birth)


def linear_matrices(cohorts: Cohorts, rates: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """(I − hM/2)⁻¹(I + hM/2) over (leg, counted state, state), from rates over (leg, flow).

    It solves the flow equation with the person-years L = h·(l₀ + l₁)/2.
    """
    half, eye = cohorts.generators(rates) * lengths[..., None, None] / 2, np.eye(cohorts.size + 1)
    return np.linalg.solve(eye - half, eye + half)[:, :-1]


class _Interval:
    """The legs that reach one node, under the standard times a ``factor`` for each flow.

    ``standard`` is over (generator, flow), and ``mean`` is its mean over time, over (leg, flow). A
    living state with nobody at either end is ``empty``, and only flows between other states are
    ``open``.
    """

    def __init__(
        self, likelihood: StocksLikelihood, standard: np.ndarray, mean: np.ndarray, node: int
    ) -> None:
        self.cohorts = cohorts = likelihood.cohorts
        self.legs = np.arange(*cohorts.legs[node : node + 2])
        self.living = len(cohorts.states.names)
        self.opening, self.closing = cohorts.counts[cohorts.parent[self.legs]], cohorts.counts[node]
        self.length, self.mean = cohorts.lengths[self.legs[0]], mean[self.legs]
        paths = paths_of([likelihood.lines[leg] for leg in self.legs])
        met, generator = np.unique(paths.generator, return_inverse=True)
        self.paths, self.standard = paths._replace(generator=generator), standard[met]
        # Counts with error need not keep a closed population's total.
        closed = not (cohorts.leaks or cohorts.is_birth.any())
        self.shares_only = cohorts.shares_only or closed
        self.empty = np.append(self.opening.sum(axis=0) + self.closing == 0, False)
        self.empty[self.living :] = False
        self.open = ~(self.empty[cohorts.origin] | self.empty[cohorts.destination])

    def matrices(self, factor: np.ndarray, projection: str) -> np.ndarray:
        if projection == "linear":
            return linear_matrices(self.cohorts, self.mean * factor * self.open, self.length)
        return matrices(self.cohorts, self.standard * factor * self.open, self.paths)

    def gap(self, factor: np.ndarray, projection: str) -> np.ndarray:
        """How far each living state's projection misses, as a share of its size."""
        projected = np.einsum("li,lij->j", self.opening, self.matrices(factor, projection))[:-1]
        before, after = self.opening.sum(axis=0), self.closing
        if self.shares_only:
            projected, before = (stock * after.sum() / stock.sum() for stock in (projected, before))
        size = np.maximum(before + after, 1e-9 * after.sum() + 1e-300)
        return ((projected - after) / size)[: self.living]


def _attraction(
    interval: _Interval, projection: str, known: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """RSA's rates over (leg, flow) and each living state's k, or None if there is no solution.

    The unknowns are log k and then, if births and exits are ``known`` (the paper's note 3), the log
    of one factor that scales them all.
    """
    cohorts = interval.cohorts
    # Shares of the living cannot set the level of births and exits.
    blind = cohorts.shares_only and cohorts.size == interval.living
    known, rescaled = known or blind, not blind

    def factor(logs: np.ndarray) -> np.ndarray:
        logs = np.clip(logs, -100, 100)
        ratios = multipliers(cohorts, logs[:-1])
        return np.where(cohorts.is_move, ratios, np.exp(logs[-1] * rescaled)) if known else ratios

    def gap(logs: np.ndarray) -> np.ndarray:
        """Zero once it is negligible, which stops the solver."""
        misses = interval.gap(factor(logs), projection) / TOLERANCE
        return misses * (not np.abs(misses).max() < 1e-3)

    # The first solver is quick, and the second surer.
    for method in ("dogbox", "trf"):
        logs = np.zeros(interval.living + 1)
        with np.errstate(all="ignore"):
            if np.isfinite(gap(logs)).all():
                logs = least_squares(gap, logs, method=method, **SOLVER).x
        if np.abs(gap(logs)).max() < 1:
            break
    else:
        return None
    k = np.where(interval.empty[: interval.living], np.nan, logs[:-1])
    relative = known or cohorts.is_move.all()
    return interval.mean * factor(logs), np.exp(k - np.nanmean(k) * relative)


def _proportional(interval: _Interval, projection: str) -> tuple[np.ndarray, None] | None:
    """IPF's rates over (leg, flow), or None if it fails or gives a negative rate.

    The second result stands where RSA has its k.
    """
    cohorts, size = interval.cohorts, interval.cohorts.size
    table = interval.opening[..., None] * interval.matrices(np.ones(1), projection)
    if table.min() < -1e-9 * table.max():
        return None
    table, opening, closing = table.clip(0), interval.opening, interval.closing
    if interval.shares_only:
        closing = closing * table[..., :-1].sum() / closing.sum()
    rows = opening
    if cohorts.is_birth.any():
        # A row holds its people's descendants too. All grow as the total needs.
        rows = table.sum(axis=2)
        lost = table[..., -1].sum()
        rows = rows * (closing.sum() + lost) / rows.sum()
    columns = np.append(closing, max(rows.sum() - closing.sum(), 0) * cohorts.leaks)
    for _ in range(MOST_SWEEPS):
        table *= (rows / table.sum(axis=2).clip(1e-300))[..., None]
        if np.abs(table.sum(axis=(0, 1)) - columns).max() <= TOLERANCE / 1000 * rows.sum():
            break
        table *= np.where(table.any(axis=(0, 1)), columns, 0) / table.sum(axis=(0, 1)).clip(1e-300)
    else:
        return None

    # The people who open in an empty state would have followed the standard.
    p = np.tile(np.eye(size + 1), (len(table), 1, 1))
    p[:, :-1] = np.where(opening[..., None] > 0, table / opening.clip(1e-300)[..., None], 0)
    unseen = np.nonzero(opening == 0)
    p[unseen] = interval.matrices(np.ones(1), projection)[unseen]
    eye = np.eye(size + 1)
    if np.abs(np.linalg.eigvals(p + eye * (projection == "linear"))).min() < 1e-12:
        return None
    if projection == "linear":
        q = 2 * np.linalg.solve(p + eye, p - eye) / interval.length
    else:
        q = np.array([logm(matrix) for matrix in p]) / interval.length
    rates = q.real[:, cohorts.origin, cohorts.destination]
    rates[:, cohorts.is_birth] = q.real.sum(axis=2)[:, cohorts.origin[cohorts.is_birth]]
    # Exits that are not counted share one column, in the standard's proportions.
    hidden = cohorts.destination == size
    together = (cohorts.origin[:, None] == cohorts.origin) & hidden
    rates *= np.where(hidden, interval.mean / (interval.mean @ together.T).clip(1e-300), 1)
    if np.abs(q.imag).max() > 1e-9 or rates.min() < -1e-9:
        return None
    return rates.clip(0), None


def estimate(
    method: str,
    likelihood: StocksLikelihood,
    standard: np.ndarray,
    unit: str,
    projection: str,
    known: bool = False,
) -> Estimate:
    """The rates of every leg by "rsa" or "ipf", from a ``standard`` over (generator, flow).

    A node that cannot be solved gets NaN and a warning. It is an error if none can be.
    """
    cohorts, names = likelihood.cohorts, likelihood.cohorts.states.names
    mean = likelihood.lifelines.average(standard)
    rates, k = np.full(mean.shape, np.nan), np.full((len(mean), len(names)), np.nan)
    failed, solved = [], 0
    for node in cohorts.reached.tolist():
        interval = _Interval(likelihood, standard, mean, node)
        if not interval.opening.any() or (interval.shares_only and not interval.closing.any()):
            continue
        solution = (
            _attraction(interval, projection, known)
            if method == "rsa"
            else _proportional(interval, projection)
        )
        if solution is None:
            failed.append(node)
            continue
        solved += 1
        rates[interval.legs] = np.where(
            interval.empty[cohorts.origin], np.nan, solution[0] * interval.open
        )
        k[interval.legs] = np.nan if solution[1] is None else solution[1]
    if failed:
        message = (
            f"{method} did not converge for the stock at {cohorts.at(failed[0])}. "
            f"{WHY_NOT[method]}."
        )
        if not solved:
            raise InputError(message)
        more = f" The same holds for {plural(len(failed) - 1, 'more stock')}." * (len(failed) > 1)
        warn(message + more)

    leg, flow = np.indices(rates.shape).reshape(2, -1)
    labels = cohorts.leg_labels.iloc[leg]
    table = rate_labels(flows_of(cohorts.states), cohorts.flows[flow], labels, unit)
    tables = {"rates": table.assign(rate=rates.ravel(), se=np.nan)}
    if method == "rsa":
        leg, state = np.indices(k.shape).reshape(2, -1)
        states = pd.DataFrame({"state": np.array(names)[state]})
        labels = tidy_labels(cohorts.leg_labels.iloc[leg])
        tables["attraction"] = pd.concat([states, labels], axis=1).assign(k=k.ravel())
    result = StocksEstimate(method, tables)
    result._cohorts, result._by_leg, result._projection = cohorts, rates, projection
    return result
