"""What the data roughly say about each coefficient, so that the sampler sees a round posterior.

Nothing here changes the model. A subspace's coefficients are independent with one variance, so
they can be rotated freely; and any coefficient can be sampled in rescaled form.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from bayesdemog.rates import priors
from bayesdemog.rates.design import Design
from bayesdemog.rates.identify import Effect, Subspace


class Preconditioner(NamedTuple):
    subspace: Subspace  # rotated, so that the data inform its coefficients nearly independently
    information: np.ndarray
    start: np.ndarray  # ridge estimates of the coefficients


def starting_sd(effect: Effect, subspace: Subspace) -> float:
    return priors.scale_prior(effect.layout).scale if subspace.sd is None else subspace.sd


def precondition(design: Design) -> dict[str, list[Preconditioner]]:
    """A preconditioner for each subspace of each term."""
    entries = design.cells.values()
    weights = np.concatenate([cells.information[cells.slot] * cells.weight for cells in entries])
    residual = np.concatenate([cells.crude[cells.slot] for cells in entries])
    pieces = []
    for effect in design.effects.values():
        matrix = _selection(design, effect)
        residual = residual - matrix @ np.nan_to_num(effect.mean.ravel())
        seen = (matrix.power(2).T @ weights).reshape(effect.mean.shape)
        for subspace in effect.subspaces:
            subspace = _rotated(subspace, seen)
            pieces.append(
                (effect, matrix, subspace, subspace.expand(seen, power=2, transpose=True))
            )
    if not pieces:
        return {}

    ends = np.cumsum([information.size for *_, information in pieces])[:-1]
    ridge = np.concatenate([np.full(h.size, starting_sd(e, b) ** -2.0) for e, _, b, h in pieces])

    def forward(coefficients: np.ndarray) -> np.ndarray:
        parts = zip(pieces, np.split(coefficients, ends), strict=True)
        return np.sum([m @ b.expand(z.reshape(b.shape)).ravel() for (_, m, b, _), z in parts], 0)

    def backward(values: np.ndarray) -> np.ndarray:
        pulled = [(b, (m.T @ (weights * values)).reshape(e.mean.shape)) for e, m, b, _ in pieces]
        return np.concatenate(
            [b.expand(by_effect, transpose=True).ravel() for b, by_effect in pulled]
        )

    diagonal = ridge + np.concatenate([information.ravel() for *_, information in pieces])
    normal = LinearOperator((len(ridge),) * 2, lambda z: backward(forward(z)) + ridge * z)
    solution, _ = cg(
        normal, backward(residual), rtol=1e-10, maxiter=300, M=sparse.diags_array(1 / diagonal)
    )
    found: dict[str, list[Preconditioner]] = {}
    for (effect, _, subspace, information), start in zip(
        pieces, np.split(solution, ends), strict=True
    ):
        conditioner = Preconditioner(subspace, information, start.reshape(subspace.shape))
        found.setdefault(effect.layout.name, []).append(conditioner)
    return found


def _selection(design: Design, effect: Effect) -> sparse.csr_array:
    """The matrix from a term's standardised effects to the cells of all the data."""
    layout, parts = effect.layout, []
    for name, cells in design.cells.items():
        if layout.term.source in (None, name):
            parts.append(layout.matrix(cells.frame, cells.flow) / layout.spread)
        else:
            parts.append(sparse.csr_array((len(cells.flow), layout.size)))
    return sparse.vstack(parts, format="csr")


def _rotated(subspace: Subspace, seen: np.ndarray) -> Subspace:
    bases = list(subspace.bases)
    for axis, basis in enumerate(bases):
        if isinstance(basis, np.ndarray) and (axis > 0 or subspace.copies is None):
            weight = seen.sum(axis=tuple({0, 1, 2} - {axis}))
            bases[axis] = basis @ np.linalg.eigh(basis.T @ (weight[:, None] * basis))[1]
    return replace(subspace, bases=bases)
