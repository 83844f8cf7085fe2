"""Maximum likelihood on the terms, for any data entry that can give a value and a gradient.

The search works on the terms' free coefficients, in axes along which the rough information is
one, so nothing has to be scaled or started by hand. Terms with a learnt standard deviation keep
their penalty, whose size maximises the Laplace approximation to the marginal likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular

from bayesdemog.estimation.optimiser import Objective, maximize, maximize_lbfgs
from bayesdemog.rates.design import Design
from bayesdemog.rates.preconditioning import starting_sd

# Takes an entry's rates and its own parameters. Gives the value, and the gradient in each.
LogLikelihood = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]

# A standard error above this, on the scale of a log rate, says that the data set no bound.
UNBOUNDED = 20.0
# So does one that is this many times what the rough information would give.
INFLATED = 300.0
# The pull towards the start, as a share of the default prior's precision. The last is too weak to
# move an estimate, but stops one that the data leave free from wandering.
HOLDS, TETHER = (1.0, 0.01), 1e-7


class LinearEffects:
    """The terms' effects, in the user's units, as ``mean + basis @ coefficients``."""

    def __init__(self, design: Design, name: str) -> None:
        self.design, self.name, self.effects = design, name, design.active(name)
        bases, sds, groups = [], [np.empty(0)], [np.empty(0, dtype=int)]
        for effect in self.effects:
            columns, spare = [np.empty((effect.mean.size, 0))], max(map(max, groups[1:]), default=0)
            for subspace in effect.subspaces:
                count = int(np.prod(subspace.shape))
                units = np.eye(count).reshape(count, *subspace.shape)
                columns.append(subspace.expand(units).reshape(count, -1).T)
                sds.append(np.full(count, starting_sd(effect, subspace)))
                copy = np.zeros(count, dtype=int)
                if effect.scale_by_copy and subspace.copies is not None:
                    copy = np.repeat(subspace.copies, count // subspace.shape[0])
                groups.append((spare + 1 + copy) * (subspace.sd is None))
            bases.append(np.hstack(columns) / effect.layout.spread)
        self.basis, self.sd = block_diag(*bases), np.concatenate(sds)
        self.group = np.concatenate(groups)  # coefficients that share a learnt sd, or 0
        means = [
            np.nan_to_num(effect.mean.ravel()) / effect.layout.spread for effect in self.effects
        ]
        self.mean = np.concatenate(means)
        self.starts = np.cumsum([0, *map(len, means)])

    def selection(self, frame: pd.DataFrame, flow: np.ndarray) -> sparse.csr_array:
        """The matrix from the effects to the log rates of some cells."""
        index, factor = np.swapaxes(
            [effect.layout.locate(frame, flow) for effect in self.effects], 0, 1
        )
        columns = (index.astype(int) + self.starts[:-1, None]).T.ravel()
        pointers = np.arange(len(flow) + 1) * len(self.effects)
        return sparse.csr_array((factor.T.ravel(), columns, pointers), (len(flow), len(self.mean)))


@dataclass(frozen=True, eq=False)
class LikelihoodOptimum:
    """``point`` holds the coefficients, then the entry's own parameters."""

    linear: LinearEffects
    point: np.ndarray
    value: float
    converged: bool
    root: np.ndarray  # root @ root.T is the inverse of the information
    rough: np.ndarray  # the same for the rough information
    robust: np.ndarray | None = None  # the same for a sandwich estimate, if there is one

    def error(self, gradient: np.ndarray, unit: np.ndarray | float = 1.0) -> np.ndarray:
        """Standard errors by the delta method, or NaN where the data set no bound."""
        gradient = np.pad(gradient, ((0, 0), (0, len(self.point) - gradient.shape[1])))
        se, rough = (
            np.linalg.norm(gradient @ factor, axis=1) for factor in (self.root, self.rough)
        )
        loose = (se * unit > UNBOUNDED) | (se > INFLATED * rough)
        if self.robust is not None:
            se = np.linalg.norm(gradient @ self.robust, axis=1)
        return np.where(loose | (not self.converged), np.nan, se)

    def unbounded(self, directions: np.ndarray) -> "LikelihoodOptimum":
        """Take it that the data set no bound along these columns."""
        return replace(self, root=np.hstack([self.root, 1e3 * UNBOUNDED * directions]))

    def combination(
        self, selection: np.ndarray, unit: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and standard errors for weighted sums of the effects."""
        basis = self.linear.basis
        effects = self.linear.mean + basis @ self.point[: basis.shape[1]]
        return selection @ effects, self.error(selection @ basis, unit)

    def differences(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The Jacobian of a function of the point, by central differences."""
        steps = 1e-4 * self.rough.T
        slopes = [(function(self.point + step) - function(self.point - step)) for step in steps]
        return np.linalg.solve(2 * steps, np.reshape(slopes, (len(steps), -1))).T


class LikelihoodProblem:
    """One entry's log-likelihood as a function of the coefficients and its own parameters."""

    def __init__(self, design: Design, name: str, log_likelihood: LogLikelihood) -> None:
        self.linear, self.cells = LinearEffects(design, name), design.cells[name]
        self.log_likelihood, self.size = log_likelihood, len(self.linear.sd)
        self.selection = self.linear.selection(self.cells.frame, self.cells.flow)

    def _pieces(self, point: np.ndarray) -> np.ndarray:
        logs = self.selection @ (self.linear.mean + self.linear.basis @ point[: self.size])
        return np.exp(np.clip(logs, -300, 300)) * self.cells.weight

    def split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entry's rates and its own parameters."""
        return np.bincount(self.cells.slot, self._pieces(point)), point[self.size :]

    def levels(self, optimum: LikelihoodOptimum) -> tuple[np.ndarray, np.ndarray]:
        """Rows that give each flow's mean log rate, and columns that best raise one flow alone.

        The entry's own parameters follow the flows in both.
        """
        flow, basis, identity = (
            self.cells.flow,
            self.linear.basis,
            np.eye(len(optimum.point) - self.size),
        )
        members = sparse.csr_array((np.ones(len(flow)), (flow, np.arange(len(flow)))))
        totals = (members @ self.selection) @ basis
        normal = basis.T @ (self.selection.T @ self.selection) @ basis
        shifts = np.linalg.lstsq(normal, totals.T)[0]
        return block_diag(totals / np.bincount(flow)[:, None], identity), block_diag(
            shifts, identity
        )

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        pieces, slot = self._pieces(point), self.cells.slot
        value, by_rate, by_extra = self.log_likelihood(
            np.bincount(slot, pieces), point[self.size :]
        )
        with np.errstate(invalid="ignore", over="ignore"):
            by_effect = (by_rate[slot] * pieces) @ self.selection
            return value, np.append(by_effect @ self.linear.basis, by_extra)

    def maximise(self, extra_start: np.ndarray, extra_information: np.ndarray) -> LikelihoodOptimum:
        linear, cells, basis = self.linear, self.cells, self.linear.basis
        weights = sparse.diags_array(cells.information[cells.slot] * cells.weight)
        weighted = self.selection.T @ weights
        information = basis.T @ (weighted @ self.selection).toarray() @ basis
        residual = cells.crude[cells.slot] - self.selection @ linear.mean
        ridge = np.diag(linear.sd**-2.0)
        start = np.linalg.solve(information + ridge, basis.T @ (weighted @ residual))
        point = np.append(start, extra_start)
        information = block_diag(information, np.diag(extra_information))
        group = np.append(linear.group, np.zeros(len(extra_start), dtype=int))
        precision = np.append(linear.sd**-2.0, np.ones(len(extra_start)))

        # Held near the start at first, the search keeps off the plateaus where a rate is zero.
        rough, centre = _root(information + np.diag(precision)), np.where(group > 0, 0.0, point)
        for hold in HOLDS if len(point) else ():
            held = self._scaled(point, rough, precision * np.where(group > 0, 1, hold), centre)
            point = point + rough @ maximize_lbfgs(held, np.zeros(len(point)), tolerance=1e-4)
        for _ in range(20):
            rough = _root(information + np.diag(precision))
            held = self._scaled(point, rough, precision * np.where(group > 0, 1, TETHER), centre)
            optimum = maximize(held, np.zeros(len(point)))
            point, root = point + rough @ optimum.point, rough @ optimum.root()
            before, precision = precision, _rescaled(point, root, precision, group)
            if np.allclose(before**-0.5, precision**-0.5, rtol=0.01, atol=1e-3):
                break
        return LikelihoodOptimum(linear, point, self(point)[0], optimum.converged, root, rough)

    def _scaled(
        self, origin: np.ndarray, axes: np.ndarray, penalty: np.ndarray, centre: np.ndarray
    ) -> Objective:
        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            point = origin + axes @ x
            value, gradient = self(point)
            pull = penalty * (point - centre)
            with np.errstate(invalid="ignore", over="ignore"):
                return value - pull @ (point - centre) / 2, (gradient - pull) @ axes

        return objective


def _root(information: np.ndarray) -> np.ndarray:
    return solve_triangular(np.linalg.cholesky(information).T, np.eye(len(information)))


def _rescaled(
    point: np.ndarray, root: np.ndarray, precision: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """MacKay's fixed point for the learnt precisions, on a quadratic model of the likelihood."""
    learnt = group > 0
    if not learnt.any():
        return precision
    learnt_precision, codes = precision[learnt], pd.factorize(group[learnt])[0]
    total = np.linalg.inv(root[learnt] @ root[learnt].T)
    data, pull = total - np.diag(learnt_precision), total @ point[learnt]
    sizes, axes = np.linalg.eigh(data)
    data = axes * np.maximum(sizes, 0) @ axes.T
    for _ in range(100):
        covariance = np.linalg.inv(data + np.diag(learnt_precision))
        freedom = np.bincount(codes, 1 - learnt_precision * np.diag(covariance))
        squares = np.bincount(codes, (covariance @ pull) ** 2)
        learnt_precision = np.clip(freedom / np.maximum(squares, 1e-300), 1e-2, 1e6)[codes]
    precision = precision.copy()
    precision[learnt] = learnt_precision
    return precision
