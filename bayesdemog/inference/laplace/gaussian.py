"""The normal approximation given the hyperparameters, as a square root of its covariance.

Each independent set of the field has an ``Arrow``, with a correction for any data that tie its
blocks. The dense parameters come first, from their Schur complement, and the field follows them.
"""

from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from bayesdemog.inference.laplace.arrow import Arrow
from bayesdemog.inference.laplace.elimination import Elimination
from bayesdemog.inference.laplace.latent import Curvature, Latent, Units
from bayesdemog.inference.laplace.parts import apply_parts
from bayesdemog.inference.laplace.products import joined, times
from bayesdemog.rates.kronecker import Array

SLIGHT = 1e-3  # a correction to the curvature, as a share of it, that is left out
FLAT = 1e-12  # the least eigenvalue that counts, once the diagonal is one


class Corrected:
    """An arrow's root R, once AᵀW·A is added to its matrix: R·(I + RᵀAᵀW·A·R)^(−1/2)."""

    def __init__(
        self,
        plan: Elimination,
        entries: list[tuple[sparse.csr_array, sparse.csr_array]],
        precision: np.ndarray,
    ) -> None:
        size = entries[0][0].shape[1]
        within = [A.T @ (W @ A) for k, (A, W) in enumerate(entries) if k not in plan.coupling]
        total = sum(within[1:], within[0]) if within else sparse.csr_array((size, size))
        self.arrow = Arrow(plan, total.tocsr(), precision)
        self.size, self._axes = self.arrow.size, np.empty((0, self.arrow.size))
        if plan.coupling:
            designs, weights = zip(*(entries[k] for k in plan.coupling), strict=True)
            self._correct(plan, sparse.vstack(designs, "csr"), sparse.block_diag(weights, "csr"))

    def _correct(
        self, plan: Elimination, design: sparse.csr_array, weights: sparse.csr_array
    ) -> None:
        parts = [*(local.part for local in plan.locals), *plan.border]
        design = design[:, np.concatenate([plan.parts[part] for part in parts])]
        used = np.flatnonzero(np.diff(design.indptr))
        weights = weights[used][:, used].toarray()
        scale = np.sqrt(np.abs(weights.diagonal()) + 1e-300)
        rows = apply_parts(parts, design[used].toarray() * scale[:, None], transpose=True)
        rows = self.arrow.transposed(rows, [])
        lengths, axes = np.linalg.eigh(rows @ rows.T)
        lengths, axes = np.sqrt(lengths[lengths > SLIGHT**2]), axes[:, lengths > SLIGHT**2]
        spans = axes * lengths / scale[:, None]
        added, turn = np.linalg.eigh(spans.T @ weights @ spans)
        if (added <= -1).any():
            raise np.linalg.LinAlgError("The curvature is not positive definite.")
        kept = np.abs(added) > SLIGHT
        self._axes = (axes / lengths @ turn[:, kept]).T @ rows
        self._shrink = (1 + added[kept]) ** -0.5 - 1

    def _shrunk(self, z: Array, xp: ModuleType) -> Array:
        if not len(self._axes):
            return z
        return z + times(self._axes.T, times(self._axes, z, xp) * self._shrink, xp)

    def root(self, z: Array, xp: ModuleType = np) -> tuple[Array, list[Array]]:
        return self.arrow.root(self._shrunk(z, xp), xp)

    def transposed(self, slopes: np.ndarray, spare: list[np.ndarray]) -> np.ndarray:
        return self._shrunk(self.arrow.transposed(slopes, spare), np)


class Gaussian:
    """R, from ``size`` standard normals to a step in the parameters as they are sampled.

    The step is zero in the hyperparameters. Away from a peak the curvature may not be positive, and
    its eigenvalues are then taken without their signs.
    """

    def __init__(self, latent: Latent, curvature: Curvature, units: Units) -> None:
        try:
            self._factor_field(latent, curvature, units, positive=False)
        except np.linalg.LinAlgError:
            self._factor_field(latent, curvature, units, positive=True)
        self._dense, self._unit = latent.dense, units.unit
        self._places = [plan.places for plan in latent.plans]
        self._ends = np.cumsum([0, *(factor.size for factor in self._factors)]).tolist()
        self.size = self._ends[-1] + len(self._dense)
        self._order = np.argsort(
            np.concatenate([*self._places, self._dense, latent.hyperparameters])
        )
        self._held = len(latent.hyperparameters)

        schur = curvature.dense[:, self._dense] + np.diag(units.precision[self._dense])
        if self._factors and len(self._dense):
            self._coupling = self._field_transposed(curvature.dense, [])
            schur -= self._coupling @ self._coupling.T
        self._dense_root = _symmetric_root((schur + schur.T) / 2)

    def _factor_field(
        self, latent: Latent, curvature: Curvature, units: Units, positive: bool
    ) -> None:
        entries = [(design, weights.matrix(positive)) for design, weights in curvature.entries]
        entries += [term.information(units.scaled) for term in latent.tails.values()]
        # An entry's own unknown has its prior in the weights, and that may be flat.
        precision = np.where(units.precision > 0, units.precision, SLIGHT * positive)
        self._factors = [Corrected(plan, entries, precision) for plan in latent.plans]

    def lighten(self) -> None:
        """Make R cheaper to apply, and slightly less exact."""
        for factor in self._factors:
            factor.arrow.lighten()

    def _field_transposed(self, slopes: np.ndarray, spare: list[np.ndarray]) -> np.ndarray:
        pairs = zip(self._factors, self._places, strict=True)
        return joined([factor.transposed(slopes[:, places], spare) for factor, places in pairs])

    def root(self, z: Array, xp: ModuleType = np) -> tuple[Array, list[Array]]:
        """R·z for each row, and the spare variables, on which it does not depend."""
        field, rest = z[:, : self._ends[-1]], list[Any]()
        if len(self._dense):
            rest.append(dense := times(self._dense_root, z[:, self._ends[-1] :], xp))
            field = field - times(self._coupling.T, dense, xp) if self._factors else field
        if self._held:
            rest.append(xp.zeros((len(z) if xp is np else 1, self._held)))
        spans = zip(self._factors, self._ends, self._ends[1:], strict=False)
        roots: list[Any] = [factor.root(field[:, start:stop], xp) for factor, start, stop in spans]
        steps = joined([step for step, _ in roots] + rest, xp)[:, self._order] / self._unit
        return steps, [each for _, spare in roots for each in spare]

    def transposed(self, slopes: np.ndarray, spare: list[np.ndarray] | None = None) -> np.ndarray:
        """The gradient in z, from those in the parameters and in any ``spare`` variables."""
        slopes = slopes / self._unit
        dense = slopes[:, self._dense]
        if not self._factors:
            return dense @ self._dense_root
        field = self._field_transposed(slopes, list(spare or ()))
        if len(self._dense):
            dense = dense - field @ self._coupling.T
        return np.hstack([field, dense @ self._dense_root])

    def solve(self, slopes: np.ndarray) -> np.ndarray:
        """The covariance times each row."""
        return self.root(self.transposed(slopes))[0]


def _symmetric_root(curvature: np.ndarray) -> np.ndarray:
    """Of all the roots of the inverse, the one that keeps each z closest to one parameter."""
    scale = np.maximum(np.abs(curvature.diagonal()), FLAT) ** -0.5
    values, axes = np.linalg.eigh(curvature * np.outer(scale, scale))
    root = scale[:, None] * axes * np.maximum(np.abs(values), FLAT) ** -0.5
    sd = np.linalg.norm(root, axis=1)
    left, singular, _ = np.linalg.svd(root / sd[:, None])
    return sd[:, None] * (left * singular) @ left.T
