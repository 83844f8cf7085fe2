"""What the data roughly say about each coefficient, so that the sampler sees a round posterior.

Each data entry gives a crude log rate y and its precision w for every cell. With X the matrix from
coefficients to cells, that makes a weighted ridge regression, whose information is diag(XᵀWX) and
whose estimate solves

    (XᵀWX + diag(1/σ²))·z = XᵀW·(y − prior mean).

Nothing here changes the model. A subspace's coefficients are independent with one variance, so they
can be rotated freely; and any coefficient can be sampled in rescaled form. For a term that is not
normal, the rotation is part of a change of variables: see ``variables.PartialNonCentring``.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from bayesdemog.rates import priors
from bayesdemog.rates.design import Design
from bayesdemog.rates.subspaces import Effect, Subspace


class Preconditioner(NamedTuple):
    """How one subspace is sampled. The arrays have the shape of its coefficients."""

    subspace: Subspace  # rotated, so that the data inform its coefficients nearly independently
    information: np.ndarray
    start: np.ndarray  # ridge estimates of the coefficients


def starting_sd(effect: Effect, subspace: Subspace) -> float:
    """The subspace's prior sd, or if that is learnt, the scale or median of the prior on it."""
    if subspace.sd is not None:
        return subspace.sd
    prior = priors.scale_prior(effect.layout)
    return prior.scale if isinstance(prior, priors.ScalePrior) else prior.median


def precondition(design: Design) -> dict[str, list[Preconditioner]]:
    """A preconditioner for each subspace of each term, by conjugate gradients with X implicit."""
    entries = design.cells.values()
    weights = np.concatenate([cells.information[cells.slot] * cells.weight for cells in entries])
    residual = np.concatenate([cells.crude[cells.slot] for cells in entries])
    parts, information = [], []
    for effect in design.effects.values():
        selection = _selection(design, effect)
        residual = residual - selection @ np.nan_to_num(effect.mean.ravel())
        by_effect = (selection.power(2).T @ weights).reshape(effect.mean.shape)
        for subspace in (_rotated(subspace, by_effect) for subspace in effect.subspaces):
            parts.append((effect, selection, subspace))
            information.append(subspace.expand(by_effect, power=2, transpose=True))
    if not parts:
        return {}

    sizes = [subspace.size for *_, subspace in parts]
    ridge = np.repeat([starting_sd(effect, space) ** -2.0 for effect, _, space in parts], sizes)
    ends = np.cumsum(sizes)[:-1]

    def forward(coefficients: np.ndarray) -> np.ndarray:
        """X·z."""
        terms = [
            selection @ subspace.expand(z.reshape(subspace.shape)).ravel()
            for (_, selection, subspace), z in zip(parts, np.split(coefficients, ends), strict=True)
        ]
        return np.sum(terms, axis=0)

    def backward(values: np.ndarray) -> np.ndarray:
        """XᵀW·y."""
        sums = [
            subspace.expand(
                (selection.T @ (weights * values)).reshape(effect.mean.shape), transpose=True
            )
            for effect, selection, subspace in parts
        ]
        return np.concatenate(sums, axis=None)

    jacobi = sparse.diags_array(1 / (ridge + np.concatenate(information, axis=None)))
    normal = LinearOperator((len(ridge),) * 2, lambda z: backward(forward(z)) + ridge * z)
    starts = np.split(cg(normal, backward(residual), rtol=1e-10, maxiter=300, M=jacobi)[0], ends)
    by_term: dict[str, list[Preconditioner]] = {}
    for (effect, _, subspace), diagonal, start in zip(parts, information, starts, strict=True):
        conditioner = Preconditioner(subspace, diagonal, start.reshape(subspace.shape))
        by_term.setdefault(effect.layout.name, []).append(conditioner)
    return by_term


def _selection(design: Design, effect: Effect) -> sparse.csr_array:
    """The matrix from a term's standardised effects to the cells of all the data."""
    layout = effect.layout
    by_entry = [
        layout.matrix(cells.frame, cells.flow) / layout.spread
        if layout.term.source in (None, name)
        else sparse.csr_array((len(cells.flow), layout.size))
        for name, cells in design.cells.items()
    ]
    return sparse.vstack(by_entry, format="csr")


def _rotated(subspace: Subspace, information: np.ndarray) -> Subspace:
    """Turn each basis B to the eigenvectors of BᵀWB, with W the information summed to its axis.

    A basis that picks copies is left as it is, since each copy may have its own sd.
    """
    bases, information = list(subspace.bases), information.reshape(subspace.levels)
    for axis, basis in enumerate(bases):
        if isinstance(basis, np.ndarray) and (axis > 0 or subspace.copies is None):
            weight = information.sum(axis=tuple(set(range(len(bases))) - {axis}))
            bases[axis] = basis @ np.linalg.eigh(basis.T @ (weight[:, None] * basis))[1]
    return replace(subspace, bases=tuple(bases))
