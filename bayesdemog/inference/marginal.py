"""The terms' precision with the accounts' counts integrated out, near where a pilot ended.

It is held in the coordinates of the pilot's Gaussian, in which the precision given the counts is
the identity. So an eigenvalue is the share of the information that is left without them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesdemog._utils.progress import step
from bayesdemog.inference.laplace.gaussian import Gaussian
from bayesdemog.inference.laplace.lanczos import excess_draws, smallest_eigenpairs

LANCZOS_STEPS = 80
# The rest of the excess variance is held as so many draws, each from so many steps.
ENSEMBLE, ENSEMBLE_STEPS = 48, 8
NUMBERS_AT_ONCE = 25_000_000  # of the accounts' factors, over the vectors that share one solve


class Marginal:
    """``accounts`` are linearised. Any others in the model are taken as observed.

    Attributes
    ----------
    shares, vectors
        The smallest eigenvalues, and their eigenvectors as rows.
    """

    def __init__(
        self, gaussian: Gaussian, accounts: Sequence[Any], rng: np.random.Generator
    ) -> None:
        self._gaussian, self._accounts = gaussian, accounts
        self._width = max(1, NUMBERS_AT_ONCE // max(each.size for each in accounts))
        with step("Finding the terms that are tied to the counts"):
            pairs = smallest_eigenpairs(self._times, gaussian.size, LANCZOS_STEPS, rng)
        self.shares, self.vectors = pairs

    def _times(self, rows: np.ndarray) -> np.ndarray:
        changes, spare = self._gaussian.root(rows)
        products = [
            sum(
                each.precision_times(some, with_rest=k == 0)
                for k, each in enumerate(self._accounts)
            )
            for some in np.array_split(changes, -(-len(changes) // self._width))
        ]
        return self._gaussian.transposed(np.nan_to_num(np.vstack(products)), spare)

    def changes(self) -> np.ndarray:
        """The eigenvectors as changes in the parameters, of one sd given the counts."""
        return self._gaussian.root(self.vectors)[0] if len(self.vectors) else self.vectors

    def excess(self, rng: np.random.Generator) -> np.ndarray:
        """Rows E such that I + EᵀE is about the covariance.

        It is exact along the eigenvectors. Elsewhere it is right on average, and where areas are
        many, each has a few slow combinations of its own.
        """
        known = np.sqrt(1 / self.shares - 1)[:, None] * self.vectors
        if len(self.vectors) == self._gaussian.size:
            return known

        def without_those(rows: np.ndarray) -> np.ndarray:
            return rows - rows @ self.vectors.T @ self.vectors

        normals = without_those(rng.standard_normal((ENSEMBLE, self._gaussian.size)))
        with step("Integrating the counts out"):
            drawn = excess_draws(lambda z: without_those(self._times(z)), normals, ENSEMBLE_STEPS)
        return np.vstack([known, drawn / np.sqrt(ENSEMBLE)])
