"""Weighted least squares among real-valued accounts that keep the identities and exact counts."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bayesdemog.kinds.account.density.system import System

# Exact sources repeat each other, and repeated constraints would leave the equations singular.
REGULARISER = 1e-12


class ConstrainedLeastSquares:
    """Minimises x·H·x/2 − g·x over the cells x, subject to C·x = 0, for one H and any number of g.

    H is the ``curvature``, over (cell, cell), and g is the ``pull``. C holds the identities, and
    the definition of each cell that is a sum. Cells whose bounds are equal are fixed, and other
    bounds are ignored. The Karush–Kuhn–Tucker system [[H, Cᵀ], [C, −εI]] is scaled, and is
    factorised once, by sparse LU.
    """

    def __init__(self, system: System, curvature: sparse.sparray) -> None:
        n_edges, size, density = system.n_edges, system.cell_count, system.density
        fixed, constant = density.least == density.most, np.arange(size) == n_edges
        self._fixed = np.where(fixed, density.least, constant)  # zero in the free cells
        self._free = free = np.flatnonzero(~fixed & ~constant)
        # Sums stay as unknowns, so that a grand total does not make the system dense.
        sums = system.matrix[n_edges + 1 :]
        rules = sparse.block_array(
            [
                [
                    system.network.balance,
                    sparse.csr_array((system.network.node_count - 1, 1)),
                    None,
                ],
                [sums, None, -sparse.eye_array(size - n_edges - 1)],
            ],
            format="csr",
        )
        self._curvature, self._rules = sparse.csr_array(curvature), rules
        self._scale = np.maximum(self._curvature.diagonal()[free], 1e-16) ** -0.5
        # A cell that nothing holds must not swamp the others in the identities that it shares.
        self._scale = self._scale.clip(max=10 * np.quantile(np.append(self._scale, 1e8), 0.3))
        scale = sparse.diags_array(self._scale)
        rules = rules[:, free] @ scale
        self._rule_scale = 1 / np.maximum(np.sqrt(rules.power(2).sum(axis=1)), 1e-3)
        rules = sparse.diags_array(self._rule_scale) @ rules
        inner = scale @ self._curvature[free][:, free] @ scale + 1e-14 * sparse.eye_array(len(free))
        corner = -REGULARISER * sparse.eye_array(rules.shape[0])
        self._factor = splu(sparse.block_array([[inner, rules.T], [rules, corner]], format="csc"))

    def _solve(self, pull: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """Over (cell, column), for right-hand sides g = ``pull`` and C·x = ``gap``."""
        right = [self._scale[:, None] * pull[self._free], self._rule_scale[:, None] * gap]
        cells = np.zeros(pull.shape)
        cells[self._free] = (
            self._scale[:, None] * self._factor.solve(np.vstack(right))[: len(self._free)]
        )
        return cells

    def account(self, pull: np.ndarray) -> np.ndarray:
        """The cells at the minimum."""
        pull, gap = pull - self._curvature @ self._fixed, -self._rules @ self._fixed
        return self._fixed + self._solve(pull[:, None], gap[:, None])[:, 0]

    def change(self, pulls: np.ndarray) -> np.ndarray:
        """How those cells move with each column of extra pull."""
        return self._solve(pulls, np.zeros((self._rules.shape[0], pulls.shape[1])))
