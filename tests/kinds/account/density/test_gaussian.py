"""Least squares by blocks against a dense solve in the null space of the constraints."""

from functools import cache

import numpy as np
import pytest
from scipy import linalg, sparse

from bayesdemog.kinds.account.density import gaussian, tied_blocks
from bayesdemog.kinds.account.density.factors import NET, NORMAL, gaussian_approximation
from bayesdemog.kinds.account.density.gaussian import ConstrainedLeastSquares
from bayesdemog.kinds.account.structure import areas
from bayesdemog.kinds.account.structure.network import selection
from tests.kinds.account.areas import LAYOUTS, small_country
from tests.kinds.account.cases import CASES

# Limits under which a small account takes each of the ways that a large one can.
APART = {"FEW_AREAS": 0, "FEW_NODES": 0, "BLOCK_NODES": 1}
WAYS = {
    "one block": {},
    "exact ties": APART,
    "long sums": APART | {"SHORT": 2},
    "typical blocks": APART | {"TYPICAL": 2, "CHEAP": 0},
    "many ties": APART | {"MOST_DENSE": 0},
}


def curvature_of(plan):
    """That of the sampler, in which each count's factor reads its exposure too."""
    system, cells, rng = plan.system, plan.estimate.cells, np.random.default_rng(0)
    density, size = system.density, system.factor_count
    a = (np.abs(cells[density.cell]) + 0.5) / (np.abs(cells[density.other]) + 1)
    a[density.kind >= NORMAL] = 0.9
    b = rng.uniform(0.3, 1, size) * np.where(density.kind == NET, 5, 0.01)
    normals = gaussian_approximation(density, cells, a, b)
    cell, other = (selection(read, len(cells)) for read in (density.cell, density.other))
    rows = cell - sparse.diags_array(normals[:, 1]) @ other
    ridge = sparse.diags_array(1e-6 / (cells**2 + 1))
    return rows.T @ sparse.diags_array(normals[:, 0]) @ rows + ridge


@cache
def solved_densely(name):
    model = CASES[name].model() if name in CASES else small_country(name)
    plan = next(iter(model.data.values()))._plan
    system, curvature = plan.system, curvature_of(plan)
    matrix, exact = system.matrix.toarray(), system.density.least == system.density.most
    free = matrix @ linalg.null_space(np.vstack([system.network.balance.toarray(), matrix[exact]]))
    noise = np.random.default_rng(1).standard_normal((system.cell_count, 5))
    pulls = np.sqrt(curvature.diagonal())[:, None] * noise
    valid = system.cells(plan.first_account)
    right = free.T @ np.column_stack([pulls, pulls[:, 0] - curvature @ valid])
    moved = free @ np.linalg.solve(free.T @ (curvature @ free), right)
    return system, curvature, pulls, moved[:, :-1], valid + moved[:, -1]


def take(way, monkeypatch):
    for name, value in WAYS[way].items():
        (module,) = (each for each in (areas, gaussian, tied_blocks) if hasattr(each, name))
        monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize(
    "way", [*list(WAYS)[:-1], pytest.param("many ties", marks=pytest.mark.extended)]
)
@pytest.mark.parametrize("name", [*CASES, *LAYOUTS])
def test_every_way_agrees_with_a_dense_solve(name, way, monkeypatch):
    system, curvature, pulls, moved, account = solved_densely(name)
    take(way, monkeypatch)
    solver = ConstrainedLeastSquares(system, curvature)
    found, size = solver.change(pulls), np.abs(moved).max() + 1e-3
    assert np.abs(found - moved).max() < 1e-4 * size
    assert np.abs(system.network.balance @ found[: system.n_edges]).max() < 1e-4 * size
    assert np.array_equal(solver.change(-pulls), -found)
    assert np.abs(solver.change(pulls[:, :1]) - moved[:, :1]).max() < 1e-4 * size
    assert np.abs(solver.account(pulls[:, 0]) - account).max() < 1e-6 * (np.abs(account).max() + 1)


@pytest.mark.parametrize("way", ["typical blocks", "many ties"])
def test_a_rough_solve_leaves_little_of_the_imbalance(way, monkeypatch):
    system, curvature, pulls, *_ = solved_densely("net areas")
    take(way, monkeypatch)
    solver = ConstrainedLeastSquares(system, curvature)
    rough = solver.change(pulls, rough=True)
    assert np.array_equal(solver.change(-pulls, rough=True), -rough)
    monkeypatch.setattr(gaussian, "ROUGH_TOLERANCE", 1.0)
    left, apart = (
        np.linalg.norm(system.network.balance @ found[: system.n_edges])
        for found in (rough, solver.change(pulls, rough=True))
    )
    assert left < 0.05 * apart
