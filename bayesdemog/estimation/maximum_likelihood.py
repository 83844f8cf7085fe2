"""Maximum likelihood on the terms, for any data entry that can give a value and a gradient.

A *point* holds the terms' free coefficients β, and then any extra parameters of the entry. The
search is preconditioned by the *initial* information, that of the entry's crude rates, so
nothing has to be scaled or started by hand.

Terms with a learnt standard deviation keep their penalty, so that what is maximised is

    log L(β) − Σ λ·‖β of one such term‖² / 2.

Each precision λ maximises the Laplace approximation to the marginal likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular

from bayesdemog._utils.limits import within_memory
from bayesdemog._utils.summary import batches
from bayesdemog.errors import InputError
from bayesdemog.estimation.optimiser import Objective, maximize, maximize_lbfgs
from bayesdemog.rates.coefficients import CoefficientPrior
from bayesdemog.rates.design import Design
from bayesdemog.rates.subspaces import Effect
from bayesdemog.rates.terms import AR, LeeCarter, Spatial
from bayesdemog.rates.variances import Scales

# Takes an entry's rates and its extra parameters. Gives the value, and the gradient in each.
LogLikelihood = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]

# A standard error above this, on the scale of a log rate, says that the data set no bound.
UNBOUNDED = 20.0
# So does one that is this many times what the initial information would give.
INFLATED = 300.0
# Ridge penalties towards the start, as shares of the default prior's precision. The last is too
# weak to move an estimate, but stops one that the data leave free from wandering.
FIRST_RIDGES, LAST_RIDGE = (1.0, 0.01), 1e-7


class LinearEffects:
    """The effects of the terms that act on one entry, as ``mean + basis @ coefficients``.

    Attributes
    ----------
    mean, basis
        In the user's units, over (effect,) and (effect, coefficient).
    starts
        The position of each term's first effect.
    sd, group
        For each coefficient: its prior sd, and the number of the learnt sd that it shares, or 0.
    """

    def __init__(self, design: Design, name: str) -> None:
        self.design, self.effects = design, design.active(name)
        _require_room(self.effects)
        bases, means, sds, groups = [], [], [np.empty(0)], [np.empty(0, dtype=int)]
        for effect in self.effects:
            _require_no_family(effect)
            unused = 1 + np.concatenate(groups).max(initial=0)
            sds.append(CoefficientPrior(effect, effect.subspaces).typical_sd())
            groups += _groups(effect, unused)
            columns = [subspace.matrix() for subspace in effect.subspaces]
            bases.append(
                np.hstack(columns or [np.empty((effect.mean.size, 0))]) / effect.layout.spread
            )
            means.append(np.nan_to_num(effect.mean.ravel()) / effect.layout.spread)
        self.mean, self.basis = np.concatenate(means), block_diag(*bases)
        self.starts = np.cumsum([0, *map(len, means)])
        self.sd, self.group = np.concatenate(sds), np.concatenate(groups)

    def selection(self, frame: pd.DataFrame, flow: np.ndarray) -> sparse.csr_array:
        """The matrix from the effects to the log rates of some cells."""
        by_term = [effect.layout.matrix(frame, flow) for effect in self.effects]
        return sparse.hstack(by_term, format="csr")

    def labelled(self, points: np.ndarray) -> xr.Dataset:
        """The effects as a posterior has them, for points over (chain, draw, parameter)."""
        lead, values = points.shape[:2], self.mean + points[..., : len(self.sd)] @ self.basis.T
        draws = xr.Dataset(coords={"chain": np.arange(lead[0]), "draw": np.arange(lead[1])})
        for effect, own in zip(self.effects, np.split(values, self.starts[1:-1], -1), strict=True):
            layout, dims = effect.layout, ("chain", "draw", *effect.layout.coords)
            draws[layout.name] = xr.DataArray(
                own.reshape(*lead, *layout.shape), layout.coords, dims
            )
        return draws


def _groups(effect: Effect, unused: int) -> list[np.ndarray]:
    """For each subspace, the number of each coefficient's learnt sd, counted from ``unused``.

    A walk's trend is free if its drift is. If that is pooled, the trends learn one sd of their own.
    """
    laws = list(dict.fromkeys(subspace.variances for subspace in effect.learnt))
    groups = []
    for subspace in effect.subspaces:
        law = subspace.variances
        if isinstance(law, Scales) and law.known:
            groups.append(np.zeros(subspace.size, dtype=int))
        else:
            by_copy = all(effect.hyperparameters[name] for name in law.names)
            first = unused + laws.index(law) * len(effect.layout.copies)
            groups.append(first + subspace.copy_index * by_copy)
    return groups


def _require_room(effects: list[Effect]) -> None:
    """The basis is dense, as are the information and the dozen matrices that come from it."""
    rows = sum(effect.mean.size for effect in effects)
    free = sum(subspace.size for effect in effects for subspace in effect.subspaces)
    subject = f"Maximum likelihood with {free:,} coefficients"
    within_memory(8 * free * (3 * rows + 10 * free), subject, "Use `fit`, or fewer terms.")


def _require_no_family(effect: Effect) -> None:
    """Other priors only start the search, but a penalty's family or a bound would move its end."""
    family = effect.layout.term._family
    if isinstance(effect.layout.term, AR):
        raise InputError(
            f'Term "{effect.layout.name}": maximum likelihood learns no correlations, so it cannot '
            "follow an AR term. Use a Walk with `damping`, or use `fit`."
        )
    if isinstance(effect.layout.term, Spatial | LeeCarter):
        raise InputError(
            f'Term "{effect.layout.name}": maximum likelihood takes only terms that are linear and '
            f"learn nothing but sds, so it cannot follow {effect.layout.term._title}. Use `fit`."
        )
    if family and not effect.is_normal and (effect.learnt or not family.symmetric):
        cause = "has only normal penalties" if effect.learnt else "keeps to no bounds"
        raise InputError(
            f'Term "{effect.layout.name}": maximum likelihood {cause}, so it cannot follow a '
            f"{family.name} prior. Leave `prior` out, or use `fit`."
        )


@dataclass(frozen=True, eq=False)
class LikelihoodOptimum:
    """A maximum of the likelihood, with square roots of the point's covariance."""

    linear: LinearEffects
    point: np.ndarray
    value: float  # the log-likelihood, without any penalty
    converged: bool
    root: np.ndarray  # root @ root.T is the inverse of the information
    initial_root: np.ndarray  # the same for the initial information
    robust: np.ndarray | None = None  # the same for a sandwich estimate, if there is one

    def error(self, gradient: np.ndarray, unit: np.ndarray | float = 1.0) -> np.ndarray:
        """Standard errors by the delta method, or NaN where the data set no bound.

        ``gradient`` is over (quantity, parameter), and may stop before the extra parameters. Each
        error is ‖gradient·root‖. Times ``unit``, it is on the scale of a log rate.
        """
        gradient = np.pad(gradient, ((0, 0), (0, len(self.point) - gradient.shape[1])))
        se, initial_se = (
            np.linalg.norm(gradient @ factor, axis=1) for factor in (self.root, self.initial_root)
        )
        loose = (se * unit > UNBOUNDED) | (se > INFLATED * initial_se)
        if self.robust is not None:
            se = np.linalg.norm(gradient @ self.robust, axis=1)
        return np.where(loose | (not self.converged), np.nan, se)

    def unbounded(self, directions: np.ndarray) -> "LikelihoodOptimum":
        """Take it that the data set no bound along these columns."""
        return replace(self, root=np.hstack([self.root, 1e3 * UNBOUNDED * directions]))

    def combination(
        self, selection: sparse.csr_array, unit: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and standard errors for weighted sums of the effects."""
        basis = self.linear.basis
        effects = self.linear.mean + basis @ self.point[: basis.shape[1]]
        errors = [
            self.error(selection[some] @ basis, unit)
            for some in batches(selection.shape[0], len(self.point) + 1)
        ]
        return selection @ effects, np.concatenate([np.empty(0), *errors])

    def differences(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The Jacobian of a function of the point, over (output, parameter).

        It is found by central differences, with steps of 1e-4 initial standard errors.
        """
        steps = 1e-4 * self.initial_root.T
        slopes = [(function(self.point + step) - function(self.point - step)) for step in steps]
        return np.linalg.solve(2 * steps, np.reshape(slopes, (len(steps), -1))).T


class LikelihoodProblem:
    """One entry's log-likelihood as a function of a point. A call gives it and its gradient."""

    def __init__(self, design: Design, name: str, log_likelihood: LogLikelihood) -> None:
        self.linear, self.cells = LinearEffects(design, name), design.cells[name]
        self.log_likelihood, self.size = log_likelihood, len(self.linear.sd)
        self.selection = self.linear.selection(self.cells.frame, self.cells.flow)

    def _pieces(self, point: np.ndarray) -> np.ndarray:
        """Each piece's rate, times its weight in its slot."""
        logs = self.selection @ (self.linear.mean + self.linear.basis @ point[: self.size])
        return np.exp(np.clip(logs, -300, 300)) * self.cells.weight

    def split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rate in each of the entry's slots, and its extra parameters."""
        return np.bincount(self.cells.slot, self._pieces(point)), point[self.size :]

    def levels(self, optimum: LikelihoodOptimum) -> tuple[np.ndarray, np.ndarray]:
        """Rows that give each flow's mean log rate, and columns that best raise one flow alone.

        The extra parameters follow the flows in both.
        """
        flow, basis = self.cells.flow, self.linear.basis
        members = sparse.csr_array((np.ones(len(flow)), (flow, np.arange(len(flow)))))
        totals = (members @ self.selection) @ basis
        normal = basis.T @ ((self.selection.T @ self.selection) @ basis)
        means, shifts = totals / np.bincount(flow)[:, None], np.linalg.lstsq(normal, totals.T)[0]
        extra = np.eye(len(optimum.point) - self.size)
        return block_diag(means, extra), block_diag(shifts, extra)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        pieces, slot = self._pieces(point), self.cells.slot
        value, by_rate, by_extra = self.log_likelihood(
            np.bincount(slot, pieces), point[self.size :]
        )
        with np.errstate(invalid="ignore", over="ignore"):
            by_effect = (by_rate[slot] * pieces) @ self.selection
            return value, np.append(by_effect @ self.linear.basis, by_extra)

    def maximise(self, extra_start: np.ndarray, extra_information: np.ndarray) -> LikelihoodOptimum:
        """Start from a ridge regression on the crude log rates, and maximise the likelihood.

        The arguments have a start and an initial information for each extra parameter. Newton's
        method and an update of the learnt precisions alternate until their sds settle.
        """
        linear, cells, basis = self.linear, self.cells, self.linear.basis
        weighted = self.selection.T @ sparse.diags_array(
            cells.information[cells.slot] * cells.weight
        )
        information = basis.T @ ((weighted @ self.selection) @ basis)
        residual = cells.crude[cells.slot] - self.selection @ linear.mean
        normal = information + np.diag(linear.sd**-2.0)
        point = np.append(np.linalg.solve(normal, basis.T @ (weighted @ residual)), extra_start)
        information = block_diag(information, np.diag(extra_information))
        group = np.append(linear.group, np.zeros(len(extra_start), dtype=int))
        precision = np.append(linear.sd**-2.0, np.ones(len(extra_start)))

        # Held near the start at first, the search keeps off the plateaus where a rate is zero.
        initial_root = _inverse_root(information + np.diag(precision))
        centre = np.where(group > 0, 0.0, point)
        for ridge in FIRST_RIDGES if len(point) else ():
            held = self._penalised(
                point, initial_root, precision * np.where(group > 0, 1, ridge), centre
            )
            point = point + initial_root @ maximize_lbfgs(
                held, np.zeros(len(point)), tolerance=1e-4
            )
        for _ in range(20):
            initial_root = _inverse_root(information + np.diag(precision))
            held = self._penalised(
                point, initial_root, precision * np.where(group > 0, 1, LAST_RIDGE), centre
            )
            optimum = maximize(held, np.zeros(len(point)))
            point, root = point + initial_root @ optimum.point, initial_root @ optimum.root()
            before, precision = precision, _updated_precision(point, root, precision, group)
            if np.allclose(before**-0.5, precision**-0.5, rtol=0.01, atol=1e-3):
                break
        return LikelihoodOptimum(
            linear, point, self(point)[0], optimum.converged, root, initial_root
        )

    def _penalised(
        self, origin: np.ndarray, axes: np.ndarray, penalty: np.ndarray, centre: np.ndarray
    ) -> Objective:
        """The log-likelihood less Σ penalty·(point − centre)²/2, at point = origin + axes·x."""

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            point = origin + axes @ x
            value, gradient = self(point)
            pull = penalty * (point - centre)
            with np.errstate(invalid="ignore", over="ignore"):
                return value - pull @ (point - centre) / 2, (gradient - pull) @ axes

        return objective


def _inverse_root(information: np.ndarray) -> np.ndarray:
    """B such that B·Bᵀ is the inverse of the information, from its Cholesky factor."""
    return solve_triangular(np.linalg.cholesky(information).T, np.eye(len(information)))


def _updated_precision(
    point: np.ndarray, root: np.ndarray, precision: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """MacKay's (1992) fixed point for the learnt precisions, on a quadratic log-likelihood.

    With β and Σ the posterior mean and covariance of a group's coefficients, λ ← γ / ‖β‖², where γ
    = Σᵢ (1 − λ·Σᵢᵢ) is the effective number of parameters.
    """
    learnt = group > 0
    if not learnt.any():
        return precision
    penalty, codes = precision[learnt], pd.factorize(group[learnt])[0]
    total = np.linalg.inv(root[learnt] @ root[learnt].T)
    data, pull = total - np.diag(penalty), total @ point[learnt]
    sizes, axes = np.linalg.eigh(data)
    data = axes * np.maximum(sizes, 0) @ axes.T
    for _ in range(100):
        covariance = np.linalg.inv(data + np.diag(penalty))
        freedom = np.bincount(codes, 1 - penalty * np.diag(covariance))
        squares = np.bincount(codes, (covariance @ pull) ** 2)
        penalty = np.clip(freedom / np.maximum(squares, 1e-300), 1e-2, 1e6)[codes]
    precision = precision.copy()
    precision[learnt] = penalty
    return precision
