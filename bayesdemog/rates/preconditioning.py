"""What the data roughly say about each coefficient, so that the sampler sees a round posterior.

Each data entry gives a crude log rate y and its precision w for every cell. With X the matrix from
coefficients to cells, that makes a weighted ridge regression, whose information is diag(XᵀWX) and
whose estimate solves

    (XᵀWX + diag(1/σ²))·z = XᵀW·(y − prior mean).

A dispersion with variance v takes w to w/(1 + v·w), with v guessed from a first fit's residuals.

Nothing here changes the model. Coefficients that are independent with one variance can be rotated
freely, and any coefficient can be sampled in rescaled form. For a term that is not
normal, the rotation is part of a change of variables: see ``variables.PartialNonCentring``.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from bayesdemog.rates.coefficients import CoefficientPrior
from bayesdemog.rates.design import Design
from bayesdemog.rates.subspaces import Effect, Subspace

FEWEST, ENOUGH = 10, 1000  # events in a cell, for its part in the estimate of a dispersion
GAUSS_NEWTON_STEPS = 2  # after the first fit, if some term is not linear


class Preconditioner(NamedTuple):
    """How one subspace is sampled. The arrays have the shape of its coefficients."""

    subspace: Subspace  # rotated, so that the data inform its coefficients nearly independently
    information: np.ndarray
    start: np.ndarray  # ridge estimates of the coefficients


def precondition(design: Design) -> dict[str, list[Preconditioner]]:
    """A preconditioner for each subspace of each term, or of each of its factors."""
    terms, entries = list(design.effects.values()), design.cells.values()
    if not any(term.subspaces for term in terms):
        return {}
    effects = [factor for term in terms for factor in term.factors]
    to_cells = sparse.hstack([_selection(design, term) for term in terms], format="csr")
    weights = np.concatenate([cells.information[cells.slot] * cells.weight for cells in entries])
    crude = np.concatenate([cells.crude[cells.slot] for cells in entries])
    selection, logs = _linearised(terms, to_cells, crude, {})
    by_term, fitted = _ridge(effects, selection, weights, logs)
    for _ in range(GAUSS_NEWTON_STEPS if len(effects) > len(terms) else 0):
        selection, logs = _linearised(terms, to_cells, crude, by_term)
        by_term, fitted = _ridge(effects, selection, weights, logs)
    if design.scatters:
        variance = _scatter(design, weights, logs - fitted)
        if (weights * variance).max() > 1:
            by_term, _ = _ridge(effects, selection, weights / (1 + weights * variance), logs)
    return by_term


def _linearised(
    terms: list[Effect],
    to_cells: sparse.csr_array,
    crude: np.ndarray,
    estimates: dict[str, list[Preconditioner]],
) -> tuple[sparse.csr_array, np.ndarray]:
    """At some estimates: the matrix from the factors' effects to cells, and what they must fit."""
    values, moved = {}, []
    for factor in (factor for term in terms for factor in term.factors):
        parts = (space.expand(start) for space, _, start in estimates.get(factor.layout.name, ()))
        moved.append(sum(parts, np.zeros(factor.mean.shape)))
        values[factor.layout.name] = (np.nan_to_num(factor.mean) + moved[-1]).reshape(
            factor.layout.shape
        )
    slopes = sparse.block_diag([sparse.hstack(term.slopes(values)) for term in terms], "csr")
    effects = np.concatenate([term.combined(values) for term in terms], axis=None)
    logs = crude - to_cells @ (effects - slopes @ np.concatenate(moved, axis=None))
    return (to_cells @ slopes).sorted_indices(), logs


def _ridge(
    effects: list[Effect], selection: sparse.csr_array, weights: np.ndarray, logs: np.ndarray
) -> tuple[dict[str, list[Preconditioner]], np.ndarray]:
    """The preconditioners and the fitted values, by conjugate gradients with X implicit."""
    pulls, ends = selection.T.tocsr(), np.cumsum([0, *(effect.mean.size for effect in effects)])
    totals, parts, information = pulls.power(2) @ weights, [], []
    for effect, span in zip(effects, map(slice, ends, ends[1:]), strict=True):
        by_effect = totals[span].reshape(effect.mean.shape)
        for subspace in (_rotated(subspace, by_effect) for subspace in effect.subspaces):
            parts.append((effect, span, subspace))
            information.append(subspace.expand(by_effect, power=2, transpose=True))
    sizes = [subspace.size for *_, subspace in parts]
    typical = [CoefficientPrior(effect, effect.subspaces).typical_sd() for effect in effects]
    ridge = np.concatenate(typical) ** -2.0
    cuts = np.cumsum(sizes)[:-1]

    def forward(coefficients: np.ndarray) -> np.ndarray:
        """X·z."""
        flat = np.zeros(ends[-1])
        for (_, span, subspace), z in zip(parts, np.split(coefficients, cuts), strict=True):
            flat[span] += subspace.apply(z)
        return selection @ flat

    def backward(values: np.ndarray) -> np.ndarray:
        """XᵀW·y."""
        flat = pulls @ (weights * values)
        return np.concatenate([space.apply(flat[span], transpose=True) for _, span, space in parts])

    jacobi = sparse.diags_array(1 / (ridge + np.concatenate(information, axis=None)))
    normal = LinearOperator((len(ridge),) * 2, lambda z: backward(forward(z)) + ridge * z)
    solution = cg(normal, backward(logs), rtol=1e-10, maxiter=300, M=jacobi)[0]
    by_term: dict[str, list[Preconditioner]] = {}
    starts = np.split(solution, cuts)
    for (effect, _, subspace), diagonal, start in zip(parts, information, starts, strict=True):
        conditioner = Preconditioner(subspace, diagonal, start.reshape(subspace.shape))
        by_term.setdefault(effect.layout.name, []).append(conditioner)
    return by_term, forward(solution)


def _scatter(design: Design, weights: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """For each cell, the variance that its dispersion adds to a crude log rate, by moments."""
    places = np.concatenate(
        [
            design.scatters[name].places[cells.slot] if name in design.scatters else 0 * cells.slot
            for name, cells in design.cells.items()
        ]
    )
    # The log of a small count is too rough to tell, and a few huge ones must not decide.
    trust = weights.clip(max=ENOUGH) * (weights > FEWEST) * (places > 0)
    excess = np.bincount(places, trust * (residuals**2 - 1 / weights.clip(FEWEST)))
    return (excess / (np.bincount(places, trust) + 1e-300)).clip(0)[places]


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

    A basis that picks copies is left as it is, since each copy may have its own sd. So is
    one along which the variances differ.
    """
    bases, information = list(subspace.bases), information.reshape(subspace.levels)
    for axis, basis in enumerate(bases[: len(bases) - subspace.variances.axes]):
        if isinstance(basis, np.ndarray) and (axis > 0 or subspace.copies is None):
            weight = information.sum(axis=tuple(set(range(len(bases))) - {axis}))
            bases[axis] = basis @ np.linalg.eigh(basis.T @ (weight[:, None] * basis))[1]
    return replace(subspace, bases=tuple(bases))
