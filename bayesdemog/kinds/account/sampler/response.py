"""How an account's counts follow θ, where its factors are taken as normal."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesdemog.kinds.account.density.factors import all_cells, gaussian_approximation
from bayesdemog.kinds.account.density.gaussian import ConstrainedLeastSquares
from bayesdemog.kinds.account.sampler.markov_basis import Lattice
from bayesdemog.kinds.account.sampler.rounding import Smoothing
from bayesdemog.kinds.account.structure.network import selection

# What θ sets: the factors' a and b, and the rest of the model's log density, which has θ's prior
# and any other data entry's likelihood.
Parameters = tuple[np.ndarray, np.ndarray, float]
Evaluate = Callable[[np.ndarray], Parameters]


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
        ratios = normals[:, 1] - self.normals[:, 1]
        return self.root * (ratios * self.cells[density.other] + normals[:, 2])

    def edges(self, shifts: np.ndarray, rough: bool = False) -> np.ndarray:
        """The changes to the edges that follow each column of shifts in those centres."""
        return self.solver.change(self.by_cells.T @ shifts, rough)[: self.lattice.system.n_edges]

    def off_tree(self, shifts: np.ndarray) -> np.ndarray:
        """The same for the edges off the lattice's tree."""
        return self.edges(shifts)[self.lattice.off_tree]

    def followed(self, shifts: np.ndarray) -> np.ndarray:
        """The part of each column of shifts that those changes make up for."""
        return self.by_cells @ self.solver.change(self.by_cells.T @ shifts, rough=True)

    def cost(self, error: np.ndarray) -> float:
        """The log density lost by an error in the edges off the tree."""
        cells = self.lattice.system.matrix @ self.lattice.completed(error)
        return ((self.by_cells @ cells) ** 2).sum() / 2

    @cached_property
    def smoothing(self) -> Smoothing:
        return Smoothing(self.lattice, self.cells)

    def slopes(self, counts: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Those of the approximation to log π, as `smoothing` takes them."""
        system = self.lattice.system
        residuals = centres - self.by_cells @ all_cells(system.density, counts)
        return self.smoothing.slopes(system.matrix.T @ (self.by_cells.T @ residuals))


def response_at(lattice: Lattice, parameters: Parameters, cells: np.ndarray) -> LinearResponse:
    normals = gaussian_approximation(lattice.system.density, cells, *parameters[:2])
    return LinearResponse(lattice, cells, normals)
