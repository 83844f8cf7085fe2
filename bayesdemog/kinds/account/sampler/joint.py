"""Moving the terms and the counts together.

Given the counts, a coverage ratio is known far better than it is without them, so updating each
in turn crawls. The factors' bell curves say how the counts would follow the terms, and along
which combinations of terms that matters most. A joint move steps along one of those, and takes
the counts with it, rounded to whole directions. The step back undoes both changes, so the
proposal is symmetric.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayesdemog.kinds.account.density.factors import gaussian_approximation, log_density
from bayesdemog.kinds.account.density.gaussian import ConstrainedLeastSquares
from bayesdemog.kinds.account.density.plan import AccountPlan

# A combination is slow if freeing the counts leaves under this share of its precision.
SLOW = 0.2
MOST_MODES, MOST_PARAMETERS, MOST_TRIES = 48, 3000, 8
# The log density that rounding may cost, and that following a straight line may cost.
MOST_ROUNDING, MOST_BENDING = 5.0, 0.2
NUDGE = 1e-3
WIDTHS = 0.4, 2.5  # the range of step sizes, in marginal standard deviations

DISPERSION_TRIES, DISPERSION_WIDTHS = (
    2,
    (0.2, 2.0),
)  # tries for each dispersion, and their sizes on its log

# From the continuous variables to the factors' (a, b), and the rest of the model's log density.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, float]]


class SlowModes(NamedTuple):
    """One marginal sd along each slow combination, and where they were worked out."""

    terms: np.ndarray
    steps: np.ndarray  # of the counts, along the lattice's basis
    bent: np.ndarray  # whether the counts' path is too curved for those steps
    chances: np.ndarray
    base_cells: np.ndarray
    base_curves: np.ndarray


class LinearResponse:
    """How the counts follow the factors' parameters, by least squares with fixed weights."""

    def __init__(self, plan: AccountPlan, cells: np.ndarray, curves: np.ndarray) -> None:
        self._plan, self._cells, self._root = plan, cells, np.sqrt(curves[:, 0])
        self.by_cells = sparse.diags_array(self._root) @ plan.system.residuals(curves)
        loose = sparse.diags_array(1e-6 / (cells**2 + 1))
        self.solver = ConstrainedLeastSquares(plan.system, self.by_cells.T @ self.by_cells + loose)

    def centres(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Where each factor's curve is centred, in its standard deviations."""
        density = self._plan.system.density
        curves = gaussian_approximation(density, self._cells, a, b)
        return self._root * (curves[:, 1] * self._cells[density.other] + curves[:, 2])

    def steps(self, shifts: np.ndarray) -> np.ndarray:
        """The steps along the basis that follow each column of shifts in those centres."""
        edges = self.solver.change(self.by_cells.T @ shifts)[: self._plan.system.n_edges]
        return self._plan.lattice.coordinates(edges)

    def cost(self, steps: np.ndarray) -> np.ndarray:
        """The log density lost by an error of each column of steps."""
        cells = self._plan.system.matrix @ (self._plan.lattice.basis.T @ steps)
        return ((self.by_cells @ cells) ** 2).sum(axis=0) / 2


def slow_modes(
    plan: AccountPlan, evaluate: Evaluate, theta: np.ndarray, cells: np.ndarray
) -> SlowModes | None:
    size = len(theta)
    if not 0 < size <= MOST_PARAMETERS or plan.lattice.basis.shape[0] == 0:
        return None
    a, b, rest = evaluate(theta)
    curves = gaussian_approximation(plan.system.density, cells, a, b)
    response = LinearResponse(plan, cells, curves)
    here, rows, prior = response.centres(a, b), [], np.empty(size)
    for k in range(size):
        ahead, behind = (
            evaluate(theta + step * (np.arange(size) == k)) for step in (NUDGE, -NUDGE)
        )
        prior[k] = (2 * rest - ahead[2] - behind[2]) / NUDGE**2
        rows.append(sparse.csr_array((response.centres(*ahead[:2]) - here)[None] / NUDGE))
    by_terms = sparse.vstack(rows, format="csr")

    given = (by_terms @ by_terms.T).toarray()
    given += np.diag(np.abs(prior) + 1e-10 * np.diag(given) + 1e-12)
    pulls, change = sparse.csr_array(by_terms @ response.by_cells), response.solver.change
    marginal = given - np.hstack(
        [pulls @ change(pulls[k : k + 64].toarray().T) for k in range(0, size, 64)]
    )
    if not np.isfinite(marginal).all():
        return None
    shares, vectors = linalg.eigh((marginal + marginal.T) / 2, given)
    slow = np.flatnonzero(shares < SLOW)[:MOST_MODES]
    if not len(slow):
        return None
    shares = shares[slow].clip(1e-10)
    terms = (vectors[:, slow] / np.sqrt(shares)).T
    steps = response.steps(by_terms.T @ terms.T)
    further = np.stack(
        [response.centres(*evaluate(theta + 2 * mode)[:2]) - here for mode in terms], 1
    )
    bent = ~(response.cost(response.steps(np.nan_to_num(further)) - 2 * steps) < MOST_BENDING)
    # Where the counts would move by fractions of a person, rounding undoes the move.
    useful = response.cost(steps - np.rint(steps)) < MOST_ROUNDING
    if not useful.any():
        return None
    chances = np.minimum(1 / shares[useful], 100)
    steps = steps.T[useful].astype(np.float32)
    return SlowModes(terms[useful], steps, bent[useful], chances / chances.sum(), cells, curves)


class JointMoves:
    def __init__(self, plan: AccountPlan, modes: SlowModes) -> None:
        self._plan, self.modes = plan, modes
        if modes.bent.any():
            self._response = LinearResponse(plan, modes.base_cells, modes.base_curves)

    def run(
        self, evaluate: Evaluate, theta: np.ndarray, counts: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The terms and counts after some tries, and the share that was accepted."""
        modes, density, accepted = self.modes, self._plan.system.density, 0
        now = evaluate(theta)
        current = log_density(density, counts, *now[:2])[0] + now[2]
        tries = min(len(modes.chances) + bool(modes.bent.any()), MOST_TRIES)
        for mode in rng.choice(len(modes.chances), tries, p=modes.chances):
            size = rng.choice([-1, 1]) * np.exp(rng.uniform(*np.log(WIDTHS)))
            trial, steps = theta + size * modes.terms[mode], size * modes.steps[mode]
            then = evaluate(trial)
            if modes.bent[mode]:
                shift = self._response.centres(*then[:2]) - self._response.centres(*now[:2])
                steps = self._response.steps(shift[:, None])[:, 0]
            moved = counts + np.rint(steps) @ self._plan.lattice.basis
            if np.abs(moved).max() < 2**31:
                moved = moved.astype(np.int32)
                value = log_density(density, moved, *then[:2])[0] + then[2]
                if value - current > -rng.standard_exponential():
                    theta, counts, now, current, accepted = trial, moved, then, value, accepted + 1
        return theta, counts, accepted / tries


def update_dispersions(
    plan: AccountPlan,
    evaluate: Evaluate,
    theta: np.ndarray,
    places: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Long steps for the log dispersions at some places of ``theta``.

    One that may be near zero has a steep side and a long flat one. NUTS takes its scale from the
    first, and would crawl along the second.
    """

    def density(theta: np.ndarray) -> float:
        a, b, rest = evaluate(theta)
        return log_density(plan.system.density, counts, a, b)[0] + rest

    current = density(theta)
    for place in np.repeat(places, DISPERSION_TRIES):
        trial = theta.copy()
        trial[place] += rng.choice([-1, 1]) * np.exp(rng.uniform(*np.log(DISPERSION_WIDTHS)))
        if (value := density(trial)) - current > -rng.standard_exponential():
            theta, current = trial, value
    return theta
