"""Symmetric equations in blocks that meet only through some further unknowns, the ties.

    [ K₁        E₁ ]
    [     K₂    E₂ ]        S = D − Σ Eᵢᵀ·Kᵢ⁻¹·Eᵢ
    [ E₁ᵀ E₂ᵀ   D  ]

Each block is factorised alone, and the ties are found from their Schur complement S. Where S is
cheap to make, it is factorised too. Otherwise the ties are found by iteration, with a stand-in for
S as the preconditioner: the S of a few typical blocks, or for very many ties its rough diagonal.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, minres

from bayesdemog.kinds.account.density.ldl import SymmetricFactor

MOST_DENSE = 9000  # ties, whose Schur complement then takes 650 MB
TYPICAL = 6  # the blocks that stand for all the others
CHEAP = 2e9  # the ties that each block meets times the bytes of its factors, summed over blocks
PATIENCE = 12  # the iterations within which those blocks must serve
MOST_ITERATIONS, ROUNDS = 2000, 4  # for very many ties
STRICTER = 10  # is their goal, since with no stand-in for S a small residual hides a larger error
COLUMNS = 32  # that are solved for at once
REGULARISER = 1e-11  # ties repeat each other, as exact sources do


class Block(NamedTuple):
    rows: slice
    factor: SymmetricFactor
    ties: np.ndarray  # those that it meets
    border: sparse.csr_array  # E, over (row, those ties)
    weight: np.ndarray  # the diagonal of Eᵀ·K⁻¹·E, if K were diagonal


class TiedBlocks:
    """The factors of such a matrix, whose rows are ``strips``: one for each block, then the ties'.

    ``signs`` is as for `SymmetricFactor`. ``thorough`` makes S itself whenever it fits in memory.
    """

    def __init__(
        self, strips: Iterable[sparse.csr_array], signs: np.ndarray, ties: int, thorough: bool
    ) -> None:
        self._blocks: list[Block] = []
        self._first = first = len(signs) - ties
        done, corner = 0, sparse.csr_array((ties, ties))
        for strip in strips:
            rows, done = slice(done, done + strip.shape[0]), done + strip.shape[0]
            if rows.start >= first:
                corner = strip[:, first:]
            else:
                self._blocks.append(_block(rows, strip[:, rows], strip[:, first:], signs[rows]))
        weight = self._weight(self._blocks, ties)
        size = np.abs(weight) + np.abs(corner.diagonal())
        self._scale = np.where(size > 0, size, 1) ** -0.5
        self._corner = corner + sparse.diags_array(REGULARISER * signs[first:] / self._scale**2)
        self._exact, self._dense = False, None
        if 0 < ties <= MOST_DENSE:
            self._choose_dense(weight, thorough)

    @property
    def nbytes(self) -> int:
        """The memory that the factors take."""
        dense = self._dense[0].nbytes if self._dense else 0
        return dense + sum(block.factor.nbytes for block in self._blocks)

    @staticmethod
    def _weight(blocks: Sequence[Block], ties: int) -> np.ndarray:
        weight = np.zeros(ties)
        for block in blocks:
            weight[block.ties] += block.weight
        return weight

    def _choose_dense(self, weight: np.ndarray, thorough: bool) -> None:
        """Factorise the S of some typical blocks if that is worth while and serves, or else S."""
        blocks, ties = self._blocks, len(weight)
        work = sum(len(block.ties) * block.factor.nbytes for block in blocks)
        if not thorough and len(blocks) > TYPICAL and work > CHEAP:
            # Each stands for an equal share of the weight, so large blocks are likelier.
            sizes = np.array([np.abs(b.weight) @ self._scale[b.ties] ** 2 for b in blocks])
            order, shares = np.argsort(sizes), (np.arange(TYPICAL) + 0.5) / TYPICAL
            chosen = order[np.searchsorted(sizes[order].cumsum(), shares * sizes.sum())]
            typical = [blocks[k] for k in np.unique(chosen)]
            part = self._weight(typical, ties)
            if (part[weight != 0] != 0).all():
                self._factorise(typical, np.sqrt(np.abs(weight / np.where(part == 0, 1, part))))
                noise = np.random.default_rng(0).standard_normal((ties, 1))
                right = self._times_schur(self._scale[:, None] * noise)
                if self._iterate(right, 1e-5 * self._norms(right), PATIENCE)[1]:
                    return
        self._factorise(blocks, np.ones(ties))
        self._exact = True

    def _factorise(self, blocks: Sequence[Block], stretch: np.ndarray) -> None:
        """The LU of the scaled S of some blocks, whose part in each tie is stretched."""
        self._dense = None
        schur = np.zeros((len(stretch), len(stretch)))
        for block in blocks:
            across = sparse.csr_array(block.border.T)
            for k in range(0, len(block.ties), COLUMNS):
                some = slice(k, k + COLUMNS)
                solved = across @ block.factor.solve(across[some].T.toarray(order="C"))
                every = len(block.ties) == len(schur)
                schur[some if every else np.ix_(block.ties[some], block.ties)] -= solved.T
        schur *= stretch * self._scale
        schur *= (stretch * self._scale)[:, None]
        corner = self._corner.tocoo()
        scaled = corner.data * self._scale[corner.row] * self._scale[corner.col]
        np.add.at(schur, (corner.row, corner.col), scaled)
        self._dense = linalg.lu_factor(schur.T, overwrite_a=True, check_finite=False)

    def _dense_solve(self, right: np.ndarray) -> np.ndarray:
        scale = self._scale[:, None]
        return scale * linalg.lu_solve(self._dense, scale * right, check_finite=False)

    def _times_schur(self, ties: np.ndarray) -> np.ndarray:
        product = self._corner @ ties
        for block in self._blocks:
            if len(block.ties):
                solved = block.factor.solve(block.border @ ties[block.ties])
                product[block.ties] -= block.border.T @ solved
        return product

    def _norms(self, residuals: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._scale[:, None] * residuals, axis=0)

    def _iterate(self, right: np.ndarray, goal: np.ndarray, most: int) -> tuple[np.ndarray, bool]:
        """The ties, and whether each column's scaled residual came within its goal."""
        scale = self._scale[:, None]
        return _conjugate_residuals(
            lambda ties: scale * self._times_schur(ties),
            lambda residual: self._dense_solve(residual / scale),
            scale * right,
            goal,
            most,
        )

    def _iterate_plainly(self, right: np.ndarray, goal: float) -> np.ndarray:
        """The ties for one column by MINRES, whose memory does not grow with its iterations."""
        scale, found = self._scale, np.zeros(len(right))
        schur = LinearOperator(
            (len(scale), len(scale)),
            lambda ties: scale * self._times_schur((scale * ties)[:, None])[:, 0],
            dtype=float,
        )
        residual = right = scale * right
        # MINRES judges its residual against the size of the solution, and so may stop too soon.
        for _ in range(ROUNDS):
            if (size := np.linalg.norm(residual)) <= goal:
                break
            found += minres(schur, residual, rtol=goal / size / 100, maxiter=MOST_ITERATIONS)[0]
            residual = right - schur @ found
        return scale * found

    def solve(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        """Solve in place, over (unknown, column).

        Any iteration leaves the ties' equations out by ``tolerance``, as a share of what they
        would be out by if each block went its own way.
        """
        for k in range(0, right.shape[1], COLUMNS):
            self._solve_columns(right[:, k : k + COLUMNS], tolerance)
        return right

    def _solve_columns(self, x: np.ndarray, tolerance: float) -> None:
        ties, gross = x[self._first :], np.zeros((len(self._scale), x.shape[1]))
        for block in self._blocks:
            if len(block.ties):
                part = block.border.T @ block.factor.solve(x[block.rows])
                ties[block.ties] -= part
                gross[block.ties] += np.abs(part)
        goal = np.maximum(tolerance * self._norms(ties), 1e-11 * self._norms(gross))
        if self._exact:
            ties[:] = self._dense_solve(ties)
        elif self._dense:
            ties[:] = self._iterate(ties, goal, 5 * PATIENCE)[0]
        elif len(ties):
            ties[:] = np.column_stack(list(map(self._iterate_plainly, ties.T, goal / STRICTER)))
        for block in self._blocks:
            pushed = block.border @ ties[block.ties] if len(block.ties) else 0
            x[block.rows] = block.factor.solve(x[block.rows] - pushed)


def _block(
    rows: slice, inner: sparse.csr_array, border: sparse.csr_array, signs: np.ndarray
) -> Block:
    ties, columns = np.unique(border.indices, return_inverse=True)
    places = columns.astype(np.int32), border.indptr.astype(np.int32)
    border = sparse.csr_array((border.data, *places), (len(signs), len(ties)))
    diagonal = inner.diagonal()
    weight = (1 / np.where(diagonal == 0, np.inf, diagonal)) @ border.power(2)
    return Block(rows, SymmetricFactor(inner, signs), ties, border, weight)


def _conjugate_residuals(
    times: Callable[[np.ndarray], np.ndarray],
    guess: Callable[[np.ndarray], np.ndarray],
    residual: np.ndarray,
    goal: np.ndarray,
    most: int,
) -> tuple[np.ndarray, bool]:
    """The generalised conjugate residuals of Eisenstat, Elman and Schultz (1983), by column.

    SciPy's iterations take one column at a time, which would read every factor once for each.
    """
    solution = np.zeros(residual.shape)
    earlier: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(most):
        if not (going := np.linalg.norm(residual, axis=0) > goal).any():
            break
        step = guess(residual * going)
        effect = times(step)
        for old_step, old_effect in earlier:
            overlap = np.einsum("ij,ij->j", effect, old_effect)
            step, effect = step - overlap * old_step, effect - overlap * old_effect
        length = np.linalg.norm(effect, axis=0)
        step, effect = (part / np.where(length > 0, length, 1) for part in (step, effect))
        size = np.einsum("ij,ij->j", effect, residual)
        solution, residual = solution + size * step, residual - size * effect
        earlier.append((step, effect))
    return solution, bool((np.linalg.norm(residual, axis=0) <= goal).all())
