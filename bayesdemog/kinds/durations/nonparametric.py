"""The nonparametric and proportional-hazards estimates of Courgeau and Najim (1996).

A stay's likelihood is a sum over the starts that it allows,

    Σ m[start]·(G[low] − G[high]),

where m has the starts' masses, and G[j] is the chance that the duration is in interval j or a later
one. ``support.py`` finds ``low`` and ``high``. The masses are bounded only by zero, and N times
their sum is subtracted from the log-likelihood. N, the weight of all the stays, is the Lagrange
multiplier that makes them add up to one at the maximum.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayesdemog.estimation.optimiser import Objective, Optimum, maximize, maximize_lbfgs
from bayesdemog.kinds.durations.support import Support

SWEEPS = 300


class Solution(NamedTuple):
    """The estimates. Each ``root`` has a row for each, and root @ root.T is their covariance."""

    optimum: Optimum
    starts: np.ndarray
    starts_root: np.ndarray
    jumps: np.ndarray  # the intervals' masses; or, with covariates, the baseline hazard in each
    jumps_root: np.ndarray


def _sums(
    support: Support, weight: np.ndarray, starts: np.ndarray, within: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, and its gradient in the starts' masses and in ``within``.

    ``within`` has G[low] − G[high] for each pair of a stay and a start.
    """
    start_mass = starts[support.start] if len(starts) else 1.0
    chances = np.bincount(support.spell, start_mass * within)
    if not chances.min() > 0:
        return -np.inf, np.zeros(len(starts)), np.zeros(len(within))
    score, total = (weight / chances)[support.spell], weight.sum()
    value = weight @ np.log(chances)
    if len(starts) == 0:
        return value, starts, score
    by_start = np.bincount(support.start, score * within) - total
    return value - total * (starts.sum() - 1), by_start, score * start_mass


def _masses(support: Support, weight: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """The objective and its gradient. ``x`` has the starts' masses, and then the intervals'."""
    starts, masses = np.split(x, [len(support.starts)])
    below, size = np.append(0, masses.cumsum()), len(masses) + 1
    value, by_start, score = _sums(
        support, weight, starts, below[support.high] - below[support.low]
    )
    edges = np.bincount(support.low, score, size) - np.bincount(support.high, score, size)
    total = weight.sum()
    return value - total * (masses.sum() - 1), np.append(by_start, edges.cumsum()[:-1] - total)


def self_consistent(support: Support, weight: np.ndarray) -> np.ndarray:
    """The self-consistency (EM) iteration: each mass becomes its expected share of the stays.

    That is x ← x·(∂ log L / ∂x) / N (Turnbull 1976; De Gruttola and Lagakos 1989).
    """
    sizes = [len(support.starts), len(support.intervals)]
    x = 1 / np.repeat(sizes, sizes)
    for _ in range(SWEEPS):
        x = x * np.maximum(1 + _masses(support, weight, x)[1] / weight.sum(), 0)
    return x


def _normalised(x: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masses that sum to one, and the root of their covariance given that they do."""
    x = x / x.sum() if len(x) else x
    return x, root - np.outer(x, root.sum(axis=0))


def _scale(masses: np.ndarray, total: float) -> np.ndarray:
    """About the standard error of each mass."""
    return np.sqrt((masses + 0.5 / max(len(masses), 1)) / total)


def _scaled(support: Support, weight: np.ndarray, scale: np.ndarray) -> Objective:
    """The objective in units of ``scale``, in which its curvature is near one."""

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _masses(support, weight, x * scale)
        return value, gradient * scale

    return objective


def resample(
    support: Support, weight: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The intervals' masses over (refit, interval), by the Bayesian bootstrap (Rubin 1981).

    Each refit gives every distinct stay a gamma weight, whose mean is its weight in the data.
    """
    start, masses = self_consistent(support, weight), []
    scale, bounded = _scale(start, weight.sum()), np.ones(len(start), dtype=bool)
    for _ in range(count):
        objective = _scaled(support, np.maximum(rng.gamma(weight), 1e-12), scale)
        x = maximize_lbfgs(objective, start / scale, bounded, tolerance=1e-6) * scale
        masses.append(x[len(support.starts) :] / x[len(support.starts) :].sum())
    return np.array(masses)


def npmle(support: Support, weight: np.ndarray) -> Solution:
    """The likeliest masses. EM slows near the boundary, so Newton's method finishes it."""
    if support.entered.any():
        return _from_hazards(proportional(support, weight, np.empty((len(weight), 0)))[0])
    start, cut = self_consistent(support, weight), len(support.starts)
    scale = _scale(start, weight.sum())

    optimum = maximize(
        _scaled(support, weight, scale), start / scale, np.ones(len(start), dtype=bool)
    )
    x, root = optimum.point * scale, optimum.root() * scale[:, None]
    return Solution(optimum, *_normalised(x[:cut], root[:cut]), *_normalised(x[cut:], root[cut:]))


def _from_hazards(solution: Solution) -> Solution:
    """The masses that a baseline hazard implies, whose covariance follows by the delta method."""
    surviving = np.exp(-np.append(0, solution.jumps.cumsum()))
    root = -surviving[:, None] * np.pad(solution.jumps_root.cumsum(axis=0), ((1, 0), (0, 0)))
    return solution._replace(
        jumps=-np.diff(surviving, append=0), jumps_root=-np.diff(root, axis=0, append=0)
    )


def proportional(
    support: Support, weight: np.ndarray, covariates: np.ndarray
) -> tuple[Solution, np.ndarray, np.ndarray, np.ndarray]:
    """Proportional hazards with a free baseline: G[j] = exp(−Λ[j]·exp(xβ)).

    Λ[j] sums the baseline's jumps in the intervals before j, and the last interval takes all who
    are left (Finkelstein 1986). A stay that entered late is divided by G at its entry.
    ``covariates`` is over (stay, coefficient). After the solution
    come β, the root of its covariance, and a rough root that depends on the covariates alone.
    """
    total, cut, size = weight.sum(), len(support.starts), len(support.intervals)
    starts, masses = np.split(self_consistent(support, weight), [cut])
    later = np.cumsum((0.999 * masses + 0.001 / size)[::-1])[::-1]
    hazards = -np.diff(np.log(later))
    information = (covariates.T * weight) @ covariates + np.eye(covariates.shape[1]) / 9
    rough = solve_triangular(np.linalg.cholesky(information).T, np.eye(len(information)))
    scale = np.append(_scale(starts, total), _scale(hazards, 1.0) / np.sqrt(total * later[:-1] + 1))
    whitened, ended, entered = (
        covariates @ rough,
        support.high < size,
        support.entered[support.spell],
    )

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        starts, hazards = np.split(x[: len(scale)] * scale, [cut])
        risk = np.exp(np.clip(whitened @ x[len(scale) :], -100, 100))[support.spell]
        levels = np.concatenate([[0], hazards.cumsum(), [0]])
        before = levels[entered]
        near, far = (
            risk * (levels[support.low] - before),
            risk * (levels[support.high] - before) * ended,
        )
        stay, leave = np.exp(-near), np.exp(-far) * ended
        value, by_start, score = _sums(support, weight, starts, stay - leave)
        by_level = np.bincount(support.high, score * risk * leave, size + 1)
        by_level -= np.bincount(support.low, score * risk * stay, size + 1)
        by_level += np.bincount(entered, score * risk * (stay - leave), size + 1)
        by_hazard = np.cumsum(by_level[size - 1 : 0 : -1])[::-1]
        by_risk = np.bincount(support.spell, score * (far * leave - near * stay))
        return value, np.append(np.append(by_start, by_hazard) * scale, by_risk @ whitened)

    start = np.append(np.append(starts, hazards) / scale, np.zeros(len(rough)))
    optimum = maximize(objective, start, np.arange(len(start)) < len(scale))
    (x, beta), (root, beta_root) = (
        np.split(a, [len(scale)]) for a in (optimum.point, optimum.root())
    )
    x, root = x * scale, root * scale[:, None]
    solution = Solution(optimum, *_normalised(x[:cut], root[:cut]), x[cut:], root[cut:])
    return solution, rough @ beta, rough @ beta_root, rough
