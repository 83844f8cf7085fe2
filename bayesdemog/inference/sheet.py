"""New parameters for a posterior that large stocks confine to a thin, curved sheet.

The stocks fix a few combinations of the rates almost exactly, and leave the rest to the prior. NUTS
would need tiny steps to stay on the sheet, and very many to cross it. So the terms' coefficients,
each in units of its prior sd, are split as

    ξ = N·z + B·w.

B has the directions that change the states' attractions, and N spans the rest. The sampler moves z,
and the stocks' standardised misfit u, and Newton's method finds the w that gives that misfit. With
the Jacobian of that map the posterior is exact, and in (z, u) it is near a standard normal.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.linalg import null_space, qr

from bayesdemog._utils.spec import RAW, variable
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.kind import Constraints

if TYPE_CHECKING:
    from bayesdemog._kernels.graphs import Evaluator
    from bayesdemog.inference.density import PosteriorDensity

# A constraint is stiff if it changes by so many of its sds, for one in the log rates and for one
# prior sd. The sheet is worth its cost only if some constraint is far stiffer.
STIFF, THIN = 8.0, 40.0
MOST_CONSTRAINTS, MOST_COEFFICIENTS, MOST_SLOTS = 400, 1500, 5000


class Coefficients(NamedTuple):
    """Those of the linear terms of one entry's rates."""

    names: list[str]  # of their variables
    places: np.ndarray  # among the parameters
    matrix: np.ndarray  # over (slot, coefficient): the change in the log rates


class Split(NamedTuple):
    dependent: np.ndarray  # B
    combinations: np.ndarray  # from the misfits to u


class Sheet:
    """Its parameters are z, then u, and then all that are not among the ``coefficients``."""

    def __init__(
        self,
        density: "PosteriorDensity",
        entry: str,
        constraints: Constraints,
        coefficients: Coefficients,
        split: Split,
        centre: np.ndarray,
    ) -> None:
        self._density, self._entry, self._constraints = density, entry, constraints
        self._coefficients, self._split, self.size = coefficients, split, len(centre)
        self._free, self._centre = null_space(split.dependent.T), centre
        self._others = np.setdiff1d(np.arange(self.size), coefficients.places)
        self._order = np.argsort(np.append(coefficients.places, self._others))
        self._standard = centre[coefficients.places] / _scales(density, coefficients, centre)[1]

    def points(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        """For rows of z, of which PyTensor has one: the old parameters, and the log Jacobian."""
        if xp is not np:
            point, log_jacobian = self._graph(z[0])
            return point[None], log_jacobian[None]
        found = [[np.array(part) for part in self._compiled(row)[0]] for row in z]
        return np.array([point for point, _ in found]), np.array([each for _, each in found])

    @cached_property
    def _compiled(self) -> "Evaluator":
        import pytensor.tensor as pt

        z = pt.vector(shape=(self.size,), dtype="float64")
        return self._density.backend.compile(z, list(self._graph(z)))

    def _graph(self, z: Any) -> tuple[Any, Any]:
        import pytensor.tensor as pt

        density, (names, places, matrix), (dependent, combinations) = (
            self._density,
            self._coefficients,
            self._split,
        )
        free, others = self._free.shape[1], [self._centre[self._others] + z[len(places) :]]

        def point(raw: Any) -> Any:
            return pt.concatenate([raw, *others[: len(self._others)]])[self._order]

        sd, stretch = density.at(point(np.zeros(len(places))), _scale_graphs(density, names))
        standard = self._standard + (self._free @ z[:free, None])[:, 0]
        (rates,) = density.at(point(stretch * standard), [density.rates_of(self._entry)])
        directions = (dependent.T * sd) @ matrix.T
        solved = self._constraints.solved(rates, directions, z[free : len(places)], combinations)
        standard = standard + (dependent @ solved[:-1, None])[:, 0]
        return point(stretch * standard), pt.log(stretch).sum() - solved[-1]


def sheet_of(model: BoundModel, density: "PosteriorDensity") -> Sheet | None:
    """That of the first entry which has one."""
    for name, entry in model.entries.items():
        cells, constraints = model.design.cells[name], entry._constraints()
        if constraints is None or constraints.size > MOST_CONSTRAINTS:
            continue
        if len(cells.crude) == len(cells.slot) <= MOST_SLOTS:
            coefficients = _coefficients(model, name, density)
            if coefficients and (sheet := _located(density, name, constraints, coefficients)):
                return sheet
    return None


def _located(
    density: "PosteriorDensity", name: str, constraints: Constraints, coefficients: Coefficients
) -> Sheet | None:
    """The split at the start leads to a point on the sheet, where it is made again."""
    centre, sheet = density.start, None
    for _ in range(2):
        (rates,) = density.values(centre, [density.rates_of(name)])
        split = _split(
            constraints, rates, coefficients.matrix * _scales(density, coefficients, centre)[0]
        )
        if split is None:
            return None
        sheet = Sheet(density, name, constraints, coefficients, split, centre)
        (centre,), (log_jacobian,) = sheet.points(np.zeros((1, sheet.size)))
        if not np.isfinite(log_jacobian):
            return None
    return sheet


def _split(constraints: Constraints, rates: np.ndarray, matrix: np.ndarray) -> Split | None:
    """``matrix`` takes ξ to the log rates. There is no split unless some direction is left free."""
    whitening = constraints.whitening(rates)
    slopes = whitening @ constraints.slopes(rates) @ matrix
    stiffness = np.linalg.svd(slopes, compute_uv=False)
    if stiffness.max(initial=0) < THIN or (stiffness > 1).sum() >= np.linalg.matrix_rank(matrix):
        return None
    directions = np.linalg.lstsq(matrix, constraints.patterns(), rcond=1e-9)[0]
    directions = directions[:, np.abs(matrix @ directions).max(axis=0) > 1e-6]
    directions /= np.maximum(
        np.linalg.norm(directions, axis=0), np.abs(matrix @ directions).max(axis=0)
    )
    axes, triangle, order = qr(slopes @ directions, mode="economic", pivoting=True)
    if not (count := int((np.abs(np.diag(triangle)) > STIFF).sum())):
        return None
    combinations = axes[:, :count].T @ whitening
    # Exact zeros keep apart the stocks that share nothing, which saves the solver most of its work.
    combinations[np.abs(combinations) < 1e-9 * np.abs(combinations).max(axis=1, keepdims=True)] = 0
    return Split(directions[:, order[:count]], combinations)


def _coefficients(model: BoundModel, name: str, density: "PosteriorDensity") -> Coefficients | None:
    cells, linear = model.design.cells[name], {}
    for effect in model.design.active(name):
        if (raw := variable(effect.layout.name, RAW)) in density.places and effect.is_normal:
            linear[raw] = effect.layout
    if not 0 < len(places := density.places_of(linear)) <= MOST_COEFFICIENTS:
        return None
    blocks = [
        layout.matrix(cells.frame, cells.flow) @ subspace.matrix() / layout.spread
        for raw, layout in linear.items()
        for subspace, *_ in density.tag(raw).preconditioners
    ]
    return Coefficients(list(linear), places, np.hstack(blocks))


def _scale_graphs(density: "PosteriorDensity", names: list[str]) -> list[Any]:
    """The prior sd of the coefficients, and that of their sampled form."""
    import pytensor.tensor as pt

    return [pt.concatenate([density.tag(name).scales[k] for name in names]) for k in (0, 1)]


def _scales(
    density: "PosteriorDensity", coefficients: Coefficients, point: np.ndarray
) -> list[np.ndarray]:
    return density.values(point, _scale_graphs(density, coefficients.names))
