"""Metropolis moves of the parameters θ and the counts x together.

Given the counts, a coverage ratio is known far better than it is without them, so updating each
in turn crawls. The factors' normal approximations say where that happens. Under them, with H the
Hessian of −log π and x kept to the identities,

    θ has the precision H_θθ given x, and S = H_θθ − H_θx·H_xx⁻¹·H_xθ once x is integrated out.

A *slow mode* is a generalised eigenvector v of S·v = λ·H_θθ·v with a small λ, which is the share of
its precision that is left. A joint move steps along one, and moves x by its linear response
−H_xx⁻¹·H_xθ·v, made whole by `rounding`. The step back undoes both changes. The approximations only
shape the proposal: the ratio uses the exact density.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayesdemog.kinds.account.sampler.markov_basis import Lattice
from bayesdemog.kinds.account.sampler.response import Evaluate, LinearResponse, response_at
from bayesdemog.kinds.account.sampler.rounding import nearest
from bayesdemog.kinds.account.sampler.walk import Place, signed_size

SLOW = 0.2  # the λ below which a mode is slow
MOST_MODES, MOST_PARAMETERS = 48, 3000
# The tries in an update. There are more than the usual where many modes are about as slow as each
# other, as a net flow's shocks are in years without a count.
USUAL_TRIES, MOST_TRIES = 8, 32
# A mode is due a try in every update at this λ, and more or fewer in proportion to 1/λ. Those
# that are due a few count as alike.
TRIED_ONCE, FEW_DUE, MOST_DUE = 0.05, 5, 15
# The log density that rounding to the nearest may cost, and that following a straight line may.
MOST_ROUNDING, MOST_BENDING = 1.5, 0.2
DIFFERENCE = 1e-3  # the step of the finite differences in θ
HALVINGS = 10  # the most, of a start's step along a bent mode


class SlowModes(NamedTuple):
    """One marginal sd along each slow mode, and the approximation that they came from."""

    terms: np.ndarray  # the change in θ, over (mode, parameter)
    changes: np.ndarray  # that in the counts, over (mode, edge off the tree)
    bent: np.ndarray  # whether the counts' path is too curved for a multiple of that change
    fine: np.ndarray  # whether so many counts move by fractions that they need `Smoothing`
    chances: np.ndarray  # the tries that each is due in an update
    cells: np.ndarray  # the typical cells at which the factors were approximated
    normals: np.ndarray  # each factor's (w, ρ, m) there, from `gaussian_approximation`

    @property
    def need_response(self) -> bool:
        return bool(self.bent.any() or self.fine.any())


NO_MODES = SlowModes._make(np.empty(0) for _ in SlowModes._fields)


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
        change, further = response.off_tree(np.nan_to_num(np.stack([near / DIFFERENCE, far], 1))).T
        bent = not response.cost(further - 2 * change) < MOST_BENDING
        fine = not response.cost(change - np.rint(change)) < MOST_ROUNDING
        chance = min(TRIED_ONCE / share, MOST_DUE)
        # Smoothing makes a try dearer, and less often accepted.
        if chance > 1 or not fine:
            found.append((terms, change.astype(np.float32), bent, fine, chance))
    if not found:
        return NO_MODES
    columns = map(np.array, zip(*found, strict=True))
    return SlowModes._make([*columns, response.cells, response.normals])


@np.errstate(all="ignore")
def nearly_straight(
    modes: SlowModes,
    response: LinearResponse,
    evaluate: Evaluate,
    theta: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """Steps from ``theta``, in sds, each halved until the counts can follow it along a line.

    No ratio judges a chain's start, and one whose counts are far from its terms may never recover.
    So the bends together may cost what the counts' own scatter does, a half for each factor.
    """
    here, sizes = response.centres(evaluate(theta)), sizes.copy()
    for mode in np.flatnonzero(modes.bent):
        for _ in range(HALVINGS):
            shift = response.centres(evaluate(theta + sizes[mode] * modes.terms[mode])) - here
            if np.isfinite(shift).all():
                error = response.off_tree(shift[:, None])[:, 0] - sizes[mode] * modes.changes[mode]
                if response.cost(error) < len(here) / 2 / len(sizes):
                    break
            sizes[mode] /= 2
    return sizes


def joint_moves(
    lattice: Lattice,
    modes: SlowModes,
    response: LinearResponse | None,
    now: Place,
    lengths: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Place, np.ndarray]:
    """The place after some tries, and each mode's (accepted, tried) as two rows.

    ``lengths`` multiply each mode's steps. Along a bent mode, the counts follow the actual shift in
    the centres, which also changes sign when the two ends are exchanged. Only a bent or a fine mode
    needs the ``response``.
    """
    tally, due = np.zeros((2, len(lengths))), modes.chances.sum()
    if not due:
        return now, tally
    shares, capped = modes.chances / due, modes.chances.clip(max=FEW_DUE)
    alike = int(np.clip(capped.sum() ** 2 / (capped @ capped), USUAL_TRIES, MOST_TRIES))
    tries = min(len(shares) + bool(modes.bent.any()), alike, int(np.ceil(due)))
    for mode in rng.choice(len(shares), tries, p=shares):
        size = lengths[mode] * signed_size(rng)
        there = now.at(now.theta + size * modes.terms[mode])
        change, hastings = size * modes.changes[mode], None
        if response and modes.bent[mode]:
            change = response.off_tree((there.centres - now.centres)[:, None])[:, 0]
        if response and modes.fine[mode]:
            change, hastings = response.smoothing.shifted(now.counts, now.slopes, change, rng)
        else:
            change = nearest(lattice, change)
        now = now.after(there, change, hastings, rng)
        tally[:, mode] += now is there, 1
    return now, tally
