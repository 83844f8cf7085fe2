"""A square root of the inverse of an arrow matrix, by LAPACK on its blocks.

With x the lifted coefficients of the local parts and s those of the border, the curvature is

    H = [D  B]        D is block diagonal, with D = L·Lᵀ.
        [Bᵀ S]

The constraints C·x = 0 are imposed by kriging (Rue and Held, 2005, section 2.3.3). With
G = C·D⁻¹·Cᵀ and K = C·D⁻¹·B, the border's marginal precision is S − Bᵀ·D⁻¹·B + Kᵀ·G⁻¹·K. Given s,

    x = y − D⁻¹·(B·s + Cᵀ·λ),        y = L⁻ᵀ·z,        λ = G⁻¹·(C·y − K·s).

B is never formed. It is the sparse information between the effects, with the bases on either side.

Each constraint leaves one direction of z with no effect on x. Those directions are the *spare*
variables, which a density over z must keep standard normal.
"""

from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from bayesdemog.inference.laplace.elimination import Elimination
from bayesdemog.inference.laplace.parts import apply_parts
from bayesdemog.inference.laplace.products import joined, times
from bayesdemog.rates.kronecker import Array

CHUNK = 4_000_000  # the numbers in a temporary array
LIGHT = 200  # a border with fewer coefficients is cheap as it is
DROPPED = 0.05  # the sum of squares, in conditional sds, that a lighter root may leave out
SPARSE_COST = 60  # of one multiplication in a sparse product, against one in BLAS


class Arrow:
    """R such that R·Rᵀ is the covariance of the coefficients, in the order of ``plan.places``.

    ``information`` is the data's, between all the field's effects. ``precision`` is the prior's,
    for each of the model's parameters. If H is not positive definite, this raises LinAlgError.
    """

    def __init__(
        self, plan: Elimination, information: sparse.csr_array, precision: np.ndarray
    ) -> None:
        self.plan, border = plan, plan.border_effects
        self.n_border = sum(len(part.places) for part in plan.border)
        self.n_lifted = self.n_constraints = 0
        self._spare = np.empty(0, dtype=int)
        schur = information[border][:, border].toarray()
        if plan.locals:
            picks = plan.block_effects(information.shape[0])
            rows = picks @ information
            self._factor_blocks(rows @ picks.T, precision)
            self._cross = rows[:, border]
            self._subtract_blocks(schur)
            self._constrain()
        if self.n_border:
            schur = apply_parts(plan.border, apply_parts(plan.border, schur, True).T, True)
            schur[np.diag_indices(self.n_border)] += precision[plan.places[-self.n_border :]]
            if self.n_constraints:
                schur += self._coupling.T @ self._coupling
            self._diagonal = schur.diagonal().copy()
            self._border_root: Any = inverse_factor(schur).T
        self.size = self.n_lifted + self.n_border

    def lighten(self) -> None:
        """Drop the least entries of the border's root, if that leaves few. It stays triangular."""
        if self.n_border < LIGHT:
            return
        errors = np.triu(self._border_root, 1) ** 2 * self._diagonal[:, None]
        rising = np.sort(errors, axis=None)
        kept = errors > rising[max(0, int(np.searchsorted(rising.cumsum(), DROPPED)) - 1)]
        if kept.mean() < 1 / 8:
            np.fill_diagonal(kept, True)
            self._border_root = sparse.csr_array(self._border_root * kept)

    def _factor_blocks(self, information: sparse.csr_array, precision: np.ndarray) -> None:
        """L⁻¹ and D⁻¹, over (level, coefficient, coefficient)."""
        count, basis = len(self.plan.levels), self.plan.block_basis
        self._shape = count, basis.shape[1]
        self.n_lifted = count * basis.shape[1]
        entries, height = information.tocoo(), len(basis)
        blocks = np.zeros((count * height, height))
        blocks[entries.row, entries.col % height] = entries.data
        blocks = basis.T @ (blocks @ basis).reshape(count, height, -1)
        prior, spare = np.ones(self._shape), np.zeros(self._shape, dtype=bool)
        for local in self.plan.locals:
            # A basis that mixes levels joins only coefficients that have one prior.
            both = np.stack([precision[local.part.places], np.ones(len(local.part.places))])
            total, weight = local.project(both, False, power=2)
            prior.ravel()[local.lifted.ravel()] = np.where(weight > 0, total / weight, 1.0)
            spare[local.spare, local.span] = True
        blocks[:, *np.diag_indices(basis.shape[1])] += prior
        self._spare = np.flatnonzero(spare)
        if basis.shape[1] > 16:
            self._whiten = np.array([inverse_factor(block) for block in blocks])
        else:
            self._whiten = np.tril(np.linalg.inv(np.linalg.cholesky(blocks)))
        self._inverse = self._whiten.swapaxes(1, 2) @ self._whiten

    def _subtract_blocks(self, schur: np.ndarray) -> None:
        """Take Bᵀ·D⁻¹·B from the information between the border's effects."""
        (count, width), cross, basis = self._shape, self._cross, self.plan.block_basis
        if not cross.nnz:
            return
        height = len(basis)
        first = cross[: height * min(count, 3)]
        reach = first.nnz / min(count, 3) if height == 1 else len(np.unique(first.indices))
        if SPARSE_COST * reach**2 < len(schur) ** 2:
            pointers = np.arange(count + 1)
            whitened = sparse.bsr_array((self._whiten @ basis.T, pointers[:-1], pointers))
            whitened = whitened.tocsr() @ cross
            product = (whitened.T @ whitened).tocoo()
            schur[product.row, product.col] -= product.data
            return
        step = max(1, CHUNK // (height * len(schur)), 1000 // max(width, 16))
        for start in range(0, count, step):
            rows = cross[start * height : (start + step) * height]
            used = np.flatnonzero(np.bincount(rows.indices))
            dense = rows[:, used].toarray().reshape(rows.shape[0] // height, height, len(used))
            whitened = self._whiten[start : start + step] @ basis.T @ dense
            whitened = whitened.reshape(len(dense) * width, len(used))
            place = np.ix_(used, used) if len(used) < len(schur) else ...
            schur[place] -= whitened.T @ whitened

    def _constrain(self) -> None:
        """F with Fᵀ·F = G⁻¹, and F·K."""
        spans = [(local.removed, local.span) for local in self.plan.locals if local.removed.size]
        sizes = [removed.shape[1] * (span.stop - span.start) for removed, span in spans]
        self._sums, self.n_constraints = list(zip(spans, sizes, strict=True)), sum(sizes)
        if not spans:
            return
        step, identity = max(1, CHUNK // self.n_lifted), np.eye(self.n_constraints)
        variances, couplings = [], []
        for start in range(0, self.n_constraints, step):
            solved = times(self._inverse, self._spread(identity[start : start + step]))
            variances.append(self._summed(solved))
            couplings += [self._to_border(solved)] if self.n_border else []
        self._kriging = inverse_factor(np.vstack(variances))
        if self.n_border:
            self._coupling = self._kriging @ np.vstack(couplings)

    def _summed(self, lifted: Array, xp: ModuleType = np) -> Array:
        """C·x."""
        blocks, sums = lifted.reshape((-1, *self._shape)), []
        for (removed, span), size in self._sums:
            rows = blocks[:, :, span].swapaxes(1, 2).reshape((-1, len(removed)))
            sums.append(times(removed.T, rows, xp).reshape((-1, size)))
        return joined(sums, xp)

    def _spread(self, multipliers: Array, xp: ModuleType = np) -> Array:
        """Cᵀ·λ."""
        start, parts = 0, []
        for local in self.plan.locals:
            (count, each), width = local.removed.shape, local.span.stop - local.span.start
            if each:
                rows = multipliers[:, start : start + each * width].reshape((-1, each))
                parts.append(times(local.removed, rows, xp).reshape((-1, width, count)))
            else:
                parts.append(xp.zeros((len(multipliers) if xp is np else 1, width, count)))
            start += each * width
        return joined(parts, xp).swapaxes(1, 2).reshape((-1, self.n_lifted))

    def _to_border(self, lifted: np.ndarray) -> np.ndarray:
        """Bᵀ·x."""
        effects = times(self.plan.block_basis, lifted.reshape(-1, self._shape[1]))
        pulled = times(self._cross.T, effects.reshape(len(lifted), -1))
        return apply_parts(self.plan.border, pulled, transpose=True)

    def _to_blocks(self, border: Array, xp: ModuleType) -> Array:
        """B·s."""
        basis = self.plan.block_basis
        pulled = times(self._cross, apply_parts(self.plan.border, border, xp=xp), xp)
        return times(basis.T, pulled.reshape((-1, len(basis))), xp).reshape((-1, self.n_lifted))

    def root(self, z: Array, xp: ModuleType = np) -> tuple[Array, list[Array]]:
        """R·z for each row, and the spare variables."""
        border = [times(self._border_root, z[:, self.n_lifted :], xp)] if self.n_border else []
        if not self.n_lifted:
            return border[0], []
        lifted = times(self._whiten.swapaxes(1, 2), z[:, : self.n_lifted], xp)
        forces, spare = [self._to_blocks(each, xp) for each in border], []
        if self.n_constraints:
            spare.append(gap := times(self._kriging, self._summed(lifted, xp), xp))
            gap = gap - times(self._coupling, border[0], xp) if border else gap
            forces.append(self._spread(times(self._kriging.T, gap, xp), xp))
        if forces:
            lifted = lifted - times(self._inverse, sum(forces[1:], forces[0]), xp)
        if len(self._spare):
            spare.append(z[:, self._spare])
        parts: list[Array] = [
            k.project(lifted[:, k.lifted.ravel()], True, xp=xp) for k in self.plan.locals
        ]
        return joined(parts + border, xp), spare

    def transposed(self, slopes: np.ndarray, spare: list[np.ndarray]) -> np.ndarray:
        """The adjoint of :meth:`root`. It takes its spare variables' slopes off the list."""
        border = slopes[:, slopes.shape[1] - self.n_border :]
        if not self.n_lifted:
            return times(self._border_root.T, border)
        lifted, start = np.zeros((len(slopes), self.n_lifted)), 0
        for local in self.plan.locals:
            part = slopes[:, start : (start := start + len(local.part.places))]
            lifted[:, local.lifted.ravel()] = local.project(part, False)
        solved = times(self._inverse, lifted)
        if self.n_border:
            border = border - self._to_border(solved)
        if self.n_constraints:
            gap = times(self._kriging, self._summed(solved))
            border = border + times(self._coupling.T, gap) if self.n_border else border
            lifted -= self._spread(times(self._kriging.T, gap - spare.pop(0) if spare else gap))
        z = times(self._whiten, lifted)
        if len(self._spare) and spare:
            z[:, self._spare] += spare.pop(0)
        return joined([z, times(self._border_root.T, border)]) if self.n_border else z


def inverse_factor(matrix: np.ndarray) -> np.ndarray:
    """L⁻¹, where L is the lower Cholesky factor of a symmetric matrix, which is overwritten."""
    upper, failed = lapack.dpotrf(matrix.T, lower=False, overwrite_a=True)
    if failed or not np.isfinite(upper.diagonal()).all():
        raise np.linalg.LinAlgError("The curvature is not positive definite.")
    return lapack.dtrtri(upper, lower=False, overwrite_c=True)[0].T
