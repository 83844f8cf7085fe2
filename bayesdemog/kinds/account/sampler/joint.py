"""Metropolis moves of the parameters θ and the counts x together.

Given the counts, a coverage ratio is known far better than it is without them, so updating each
in turn crawls. The factors' normal approximations say where that happens. Under them, with H the
Hessian of −log π and x kept to the identities,

    θ has the precision H_θθ given x, and S = H_θθ − H_θx·H_xx⁻¹·H_xθ once x is integrated out.

A *slow mode* is a generalised eigenvector v of S·v = λ·H_θθ·v with a small λ, which is the share of
its precision that is left. A joint move steps along one, and moves x by its linear response
−H_xx⁻¹·H_xθ·v, rounded to whole steps along the lattice's basis. The step back undoes both changes,
so the proposal is symmetric. The approximations only shape it: the ratio uses the exact density.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayesdemog.kinds.account.density.factors import Density, gaussian_approximation, log_density
from bayesdemog.kinds.account.density.gaussian import ConstrainedLeastSquares
from bayesdemog.kinds.account.sampler.markov_basis import Lattice
from bayesdemog.kinds.account.structure.network import selection

SLOW = 0.2  # the λ below which a mode is slow
MOST_MODES, MOST_PARAMETERS = 48, 3000
# The tries in an update. There are more than the usual where many modes are about as slow as each
# other, as a net flow's shocks are in years without a count.
USUAL_TRIES, MOST_TRIES = 8, 32
# A mode is due a try in every update at this λ, and more or fewer in proportion to 1/λ.
TRIED_ONCE, MOST_DUE = 0.05, 5
# The log density that rounding may cost, and that following a straight line may cost.
MOST_ROUNDING, MOST_BENDING = 5.0, 0.2
DIFFERENCE = 1e-3  # the step of the finite differences in θ
WIDTHS = 0.4, 2.5  # the range of step sizes, in marginal standard deviations

# What θ sets: the factors' a and b, and the rest of the model's log density, which has θ's prior
# and any other data entry's likelihood.
Parameters = tuple[np.ndarray, np.ndarray, float]
Evaluate = Callable[[np.ndarray], Parameters]


class SlowModes(NamedTuple):
    """One marginal sd along each slow mode, and the approximation that they came from."""

    terms: np.ndarray  # the change in θ, over (mode, parameter)
    steps: np.ndarray  # that in the counts, over (mode, direction of the basis)
    bent: np.ndarray  # whether the counts' path is too curved for a multiple of those steps
    chances: np.ndarray  # the tries that each is due in an update
    cells: np.ndarray  # the typical cells at which the factors were approximated
    normals: np.ndarray  # each factor's (w, ρ, m) there, from `gaussian_approximation`


NO_MODES = SlowModes._make(np.empty(0) for _ in SlowModes._fields)


class LinearResponse:
    """How the counts follow the factors' parameters, by least squares with fixed weights.

    The approximation to −log π is |J·cells − c|²/2. J is ``by_cells``, over (factor, cell), and
    the centres c depend on θ.
    """

    def __init__(self, lattice: Lattice, cells: np.ndarray, normals: np.ndarray) -> None:
        self.lattice, self.cells, self.normals = lattice, cells, normals
        self.root, system = np.sqrt(normals[:, 0]), lattice.system
        reads = system.density.cell, system.density.other
        cell, other = (selection(read, len(cells)) for read in reads)
        residuals = cell - sparse.diags_array(normals[:, 1]) @ other
        self.by_cells = sparse.diags_array(self.root) @ residuals
        ridge = sparse.diags_array(1e-6 / (cells**2 + 1) * (np.arange(len(cells)) < system.n_edges))
        self.solver = ConstrainedLeastSquares(system, self.by_cells.T @ self.by_cells + ridge)

    def centres(self, parameters: Parameters) -> np.ndarray:
        """Where each factor's normal approximation is centred, in its standard deviations."""
        density = self.lattice.system.density
        normals = gaussian_approximation(density, self.cells, *parameters[:2])
        return self.root * (normals[:, 1] * self.cells[density.other] + normals[:, 2])

    def edges(self, shifts: np.ndarray, rough: bool = False) -> np.ndarray:
        """The changes to the edges that follow each column of shifts in those centres."""
        return self.solver.change(self.by_cells.T @ shifts, rough)[: self.lattice.system.n_edges]

    def steps(self, shifts: np.ndarray) -> np.ndarray:
        """The same along the basis."""
        return self.lattice.coordinates(self.edges(shifts))

    def followed(self, shifts: np.ndarray) -> np.ndarray:
        """The part of each column of shifts that those changes make up for."""
        return self.by_cells @ self.solver.change(self.by_cells.T @ shifts, rough=True)

    def cost(self, steps: np.ndarray) -> np.ndarray:
        """The log density lost by an error of each column of steps."""
        cells = self.lattice.system.matrix @ (self.lattice.basis.T @ steps)
        return ((self.by_cells @ cells) ** 2).sum(axis=0) / 2


def response_at(lattice: Lattice, parameters: Parameters, cells: np.ndarray) -> LinearResponse:
    normals = gaussian_approximation(lattice.system.density, cells, *parameters[:2])
    return LinearResponse(lattice, cells, normals)


def slow_modes(
    lattice: Lattice, evaluate: Evaluate, theta: np.ndarray, cells: np.ndarray
) -> SlowModes:
    """The slow modes at ``theta`` and some typical cells, from the dense curvature.

    A fit has no need of that, since it has coordinates in which to find them: see `linearised`.
    """
    size = len(theta)
    if not 0 < size <= MOST_PARAMETERS or lattice.basis.shape[0] == 0:
        return NO_MODES
    *_, rest = parameters = evaluate(theta)
    response = response_at(lattice, parameters, cells)
    here, rows, prior = response.centres(parameters), [], np.empty(size)
    for k in range(size):
        ahead, behind = (
            evaluate(theta + step * (np.arange(size) == k)) for step in (DIFFERENCE, -DIFFERENCE)
        )
        prior[k] = (2 * rest - ahead[2] - behind[2]) / DIFFERENCE**2
        rows.append(sparse.csr_array((response.centres(ahead) - here)[None] / DIFFERENCE))
    by_terms = sparse.vstack(rows, format="csr")  # the centres' Jacobian, over (parameter, factor)

    # Gauss–Newton for the factors, and only the diagonal for the rest of the model.
    conditional = (by_terms @ by_terms.T).toarray()
    conditional += np.diag(np.abs(prior) + 1e-10 * np.diag(conditional) + 1e-12)
    pulls, change = sparse.csr_array(by_terms @ response.by_cells), response.solver.change
    marginal = conditional - np.hstack(
        [pulls @ change(pulls[k : k + 64].toarray().T) for k in range(0, size, 64)]
    )
    if not np.isfinite(marginal).all():
        return NO_MODES
    shares, vectors = linalg.eigh((marginal + marginal.T) / 2, conditional)
    return useful_modes(response, evaluate, theta, vectors.T, shares)


def useful_modes(
    response: LinearResponse,
    evaluate: Evaluate,
    theta: np.ndarray,
    vectors: np.ndarray,
    shares: np.ndarray,
) -> SlowModes:
    """Those that are worth a move, among rows of one conditional sd whose λ ``shares`` rise."""
    here, found = response.centres(evaluate(theta)), []
    for vector, share in zip(vectors, shares[shares < SLOW][:MOST_MODES].clip(1e-10), strict=False):
        terms = vector / np.sqrt(share)
        near, far = (response.centres(evaluate(theta + k * terms)) - here for k in (DIFFERENCE, 2))
        steps, further = response.steps(np.nan_to_num(np.stack([near / DIFFERENCE, far], 1))).T
        bending, rounding = response.cost(
            np.stack([further - 2 * steps, steps - np.rint(steps)], 1)
        )
        # Where the counts would move by fractions of a person, rounding undoes the move.
        if rounding < MOST_ROUNDING:
            found.append((terms, steps.astype(np.float32), not bending < MOST_BENDING, 1 / share))
    if not found:
        return NO_MODES
    terms, steps, bent, slowness = map(np.array, zip(*found, strict=True))
    chances = (TRIED_ONCE * slowness).clip(max=MOST_DUE)
    return SlowModes(terms, steps, bent, chances, response.cells, response.normals)


def joint_moves(
    lattice: Lattice,
    modes: SlowModes,
    response: LinearResponse | None,
    evaluate: Evaluate,
    theta: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """θ and the counts after some tries, and the share that was accepted.

    Along a bent mode, the counts follow the actual shift in the centres. That too changes sign
    when the two ends are exchanged. Only such a mode needs the ``response``.
    """
    density, now, accepted = lattice.system.density, evaluate(theta), 0
    current = _log_posterior(density, counts, now)
    due = modes.chances.sum()
    shares = modes.chances / due
    alike = int(np.clip(1 / (shares @ shares), USUAL_TRIES, MOST_TRIES))
    tries = min(len(shares) + bool(modes.bent.any()), alike, int(np.ceil(due)))
    for mode in rng.choice(len(shares), tries, p=shares):
        size = _signed_size(WIDTHS, rng)
        trial, steps = theta + size * modes.terms[mode], size * modes.steps[mode]
        then = evaluate(trial)
        if response and modes.bent[mode]:
            steps = response.steps((response.centres(then) - response.centres(now))[:, None])[:, 0]
        moved = counts + np.rint(steps) @ lattice.basis
        if np.abs(moved).max() < 2**31:
            moved = moved.astype(np.int32)
            value = _log_posterior(density, moved, then)
            if value - current > -rng.standard_exponential():
                theta, counts, now, current, accepted = trial, moved, then, value, accepted + 1
    return theta, counts, accepted / tries


def _log_posterior(density: Density, counts: np.ndarray, parameters: Parameters) -> float:
    """log π(x, θ), up to a constant. It is −∞ for counts that break a bound."""
    return log_density(density, counts, *parameters[:2])[0] + parameters[2]


def _signed_size(widths: tuple[float, float], rng: np.random.Generator) -> float:
    """A symmetric step, whose size is log-uniform between two widths."""
    return np.sign(rng.random() - 0.5) * np.exp(rng.uniform(*np.log(widths)))
