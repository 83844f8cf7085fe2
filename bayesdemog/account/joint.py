"""Moving the terms and the counts together.

Given the counts, a coverage ratio is known far better than it is without them, so updating each
in turn crawls. The factors' bell curves say how the counts would follow the terms, and along
which combinations of terms that matters most. A joint move steps along one of those, and takes
the counts with it, rounded to whole directions. Rounding is odd in the step, so the proposal is
symmetric.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayesdemog.account.factors import bell_curves, log_density
from bayesdemog.account.gaussian import Solver
from bayesdemog.account.plan import Plan

# A combination is slow if freeing the counts leaves under this share of its precision.
SLOW = 0.2
MOST_MODES, MOST_PARAMETERS = 48, 3000
MOST_ROUNDING = 5.0  # the log density that rounding may be expected to cost
NUDGE = 1e-3
WIDTHS = 0.4, 2.5  # the range of step sizes, in marginal standard deviations

# From the continuous variables to the factors' (a, b), and the rest of the model's log density.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, float]]


class Modes(NamedTuple):
    """One marginal sd along each slow combination: the change in the terms and in the counts."""

    terms: np.ndarray
    steps: np.ndarray  # along the lattice's basis
    chances: np.ndarray


def slow_modes(plan: Plan, evaluate: Evaluate, theta: np.ndarray, usual: np.ndarray) -> Modes:
    system, lattice = plan.system, plan.lattice
    if not 0 < len(theta) <= MOST_PARAMETERS or lattice.basis.shape[0] == 0:
        return Modes(np.empty((0, len(theta))), np.empty((0, 0)), np.empty(0))
    a, b, rest = evaluate(theta)
    curves = bell_curves(system.density, usual, a, b)
    root = np.sqrt(curves[:, 0])

    columns, prior = [], np.empty(len(theta))
    for k, nudge in enumerate(NUDGE * sparse.eye_array(len(theta), format="csr")):
        ahead, behind = (evaluate(theta + sign * nudge.toarray().ravel()) for sign in (1, -1))
        prior[k] = (2 * rest - ahead[2] - behind[2]) / NUDGE**2
        change = bell_curves(system.density, usual, *ahead[:2]) - curves
        slope = -root * (change[:, 1] * usual[system.density.other] + change[:, 2]) / NUDGE
        columns.append(sparse.csr_array(slope[None]))
    by_terms = sparse.vstack(columns, format="csr")
    by_cells = sparse.diags_array(root) @ system.residuals(curves)
    loose = sparse.diags_array(1e-6 / (usual**2 + 1))
    solver = Solver(system, by_cells.T @ by_cells + loose)
    pulls = sparse.csr_array(-by_terms @ by_cells)

    given = (by_terms @ by_terms.T).toarray()
    given += np.diag(np.abs(prior) + 1e-8 * np.diag(given) + 1e-12)
    lost = [pulls @ solver.change(pulls[k : k + 64].toarray().T) for k in range(0, len(theta), 64)]
    marginal = given - np.hstack(lost)
    if not np.isfinite(marginal).all():
        return Modes(np.empty((0, len(theta))), np.empty((0, 0)), np.empty(0))
    shares, vectors = linalg.eigh((marginal + marginal.T) / 2, given)
    slow = np.flatnonzero(shares < SLOW)[:MOST_MODES]
    shares = shares[slow].clip(1e-8)
    terms = (vectors[:, slow] / np.sqrt(shares)).T
    steps = lattice.coordinates(solver.change(pulls.T @ terms.T)[: system.one]).T
    # Where the counts would move by fractions of a person, rounding undoes the move.
    errors = by_cells @ (system.matrix @ (lattice.basis.T @ (steps - np.rint(steps)).T))
    useful = (errors**2).sum(axis=0) / 2 < MOST_ROUNDING
    chances = np.minimum(1 / shares[useful], 100)
    return Modes(terms[useful], steps[useful].astype(np.float32), chances / chances.sum())


def joint_moves(
    plan: Plan,
    evaluate: Evaluate,
    modes: Modes,
    theta: np.ndarray,
    counts: np.ndarray,
    tries: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The terms and counts after some tries, and how many were accepted."""

    def log_posterior(theta: np.ndarray, counts: np.ndarray) -> float:
        a, b, rest = evaluate(theta)
        return log_density(plan.system.density, counts, a, b)[0] + rest

    current, accepted = log_posterior(theta, counts), 0
    for mode in rng.choice(len(modes.chances), tries, p=modes.chances):
        size = rng.choice([-1, 1]) * np.exp(rng.uniform(*np.log(WIDTHS)))
        moved = counts + np.rint(size * modes.steps[mode]) @ plan.lattice.basis
        if np.abs(moved).max() < 2**31:
            trial = theta + size * modes.terms[mode], moved.astype(np.int32)
            value = log_posterior(*trial)
            if value - current > -rng.standard_exponential():
                (theta, counts), current, accepted = trial, value, accepted + 1
    return theta, counts, accepted
