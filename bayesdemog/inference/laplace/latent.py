"""The model's parameters, sorted by how their curvature is found.

- The *hyperparameters* are the terms' learnt scales, among which their correlations and shares are
  counted, and the dispersions.
- The *field* is the coefficients of normal or learnt terms, and the entries' unknowns that belong
  to one group. Its curvature is AᵀW·A + Q, which is sparse.
- The rest are *dense*: the unknowns that an entry's groups share, and the fixed terms of other
  families. Each has a column of the exact Hessian, by a difference of the gradient. In a model with
  only a few parameters that is cheaper than any structure, so it serves for all of them.

A coefficient with prior sd σ and crude information h is sampled in units of σ/√(1 + σ²h): see
``rates.build.Effects``. Curvatures are held in the coefficients' own units, which σ does not alter.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from bayesdemog._utils.limits import within
from bayesdemog._utils.progress import tracked
from bayesdemog._utils.spec import RAW, variable
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.inference.laplace import elimination
from bayesdemog.inference.laplace.field_priors import FieldPriors
from bayesdemog.inference.laplace.information import EntryCurvature, Information
from bayesdemog.inference.laplace.parts import Part, parts_of
from bayesdemog.inference.laplace.stated import StatedCurvature, Statement
from bayesdemog.inference.laplace.tails import Scaled, Tails
from bayesdemog.inference.pymc_model import build
from bayesdemog.rates.families import CORNERED
from bayesdemog.rates.subspaces import Effect

if TYPE_CHECKING:
    from bayesdemog.inference.density import PosteriorDensity

FEW = 32
STEP = 1e-3


class Units(NamedTuple):
    """For each parameter, at some scales. One that is no coefficient has 0 and 1."""

    precision: np.ndarray  # 1/σ²
    unit: np.ndarray  # σ/√(1 + σ²h)
    values: np.ndarray  # of the scales

    @property
    def scaled(self) -> Scaled:
        return Scaled(self.values, np.sqrt(self.prior_share))

    @property
    def prior_share(self) -> np.ndarray:
        """1/(1 + σ²h), which is the prior's precision for the parameter as it is sampled."""
        return self.precision * self.unit**2


class Curvature(NamedTuple):
    """Minus the Hessian of the log posterior at a point, without the coefficients' priors."""

    entries: list[Information]
    dense: np.ndarray  # over (dense parameter, any parameter)


class Latent:
    """The parameters of one model's density. Some entries may have ``stated`` their information.

    Attributes
    ----------
    exact, density
        The model's density, and one in which no prior has a corner, and no learnt term long tails.
    tails
        By term, the normal priors that stand in for those tails.
    scales, dispersions, hyperparameters, dense
        Places among the parameters. The hyperparameters are the first two, in that order.
    layers, most_freedom
        For each dispersion, from its tag: a number that no other with one of its cells has, and a
        limit on the degrees of freedom that its cells give to the field.
    priors
        The prior sd of each parameter, given the scales.
    plans
        How to factorise the field.
    """

    def __init__(
        self, model: BoundModel, density: "PosteriorDensity", stated: Mapping[str, Statement] = {}
    ) -> None:
        self.exact, self._stated = density, stated
        designs = [model.design, *(design for each in stated.values() for design, _ in each.cells)]
        self._effects = {
            factor.layout.name: factor
            for design in designs
            for term in design.effects.values()
            for factor in term.factors
        }
        if any(map(_has_stand_in, self._effects.values())):
            density = density.sibling(*build(model, rounded=True))
        self.model, self.density, size = model, density, len(density.start)
        self._information, self.priors, subspaces = np.ones(size), FieldPriors(size), {}
        self.tails: dict[str, Tails] = {}
        self._units: dict[bytes, Units] = {}
        for name, effect in self._effects.items():
            if (raw := variable(name, RAW)) not in density.places:
                continue
            places, tag = density.places[raw], density.tag(raw)
            subspaces[name], crude, _ = zip(*tag.preconditioners, strict=True)
            self._information[places] = np.concatenate(crude, axis=None)
            scales = self.priors.add(effect, subspaces[name], places)
            if tag.tails:
                self.tails[name] = Tails(tag.tails, places, scales)
        self.scales = density.places_of(self.priors.names)
        self.scale_prior = density.prior_of(self.priors.names)
        layers, freedom = np.zeros(size, dtype=int), np.empty(size)
        for name, places in density.places.items():
            layers[places] = getattr(density.tag(name), "dispersion", 0)
            freedom[places] = getattr(density.tag(name), "most_freedom", np.inf)
        self.dispersions, self.layers = np.flatnonzero(layers), layers[layers > 0]
        self.most_freedom = freedom[self.dispersions]
        self.hyperparameters = np.append(self.scales, self.dispersions)

        self._entries: list[tuple[EntryCurvature | StatedCurvature, sparse.csr_array]] = []
        self.plans: list[elimination.Elimination] = []
        if self.tails or (size - len(self.hyperparameters) > FEW and subspaces):
            self._arrange_field(subspaces)
        known = [self.hyperparameters, *(plan.places for plan in self.plans)]
        self.dense = np.setdiff1d(np.arange(size), np.concatenate(known))

    def _arrange_field(self, subspaces: dict[str, tuple]) -> None:
        parts, matrices = list[Part](), {}
        for name, spaces in subspaces.items():
            ends = np.cumsum([subspace.size for subspace in spaces])
            each = np.split(self.density.places[variable(name, RAW)], ends[:-1])
            for subspace, places in zip(spaces, each, strict=True):
                unseen = name in self.tails and subspace in self.tails[name].tails.unseen
                found = list(parts_of(self._effects[name], subspace, places, unseen))
                start, parts = sum(part.n_effects for part in parts), parts + [k for k, _ in found]
                matrix = sparse.hstack([matrix for _, matrix in found], format="csr")
                matrices[name, subspace, unseen] = start, matrix
        width = sum(part.n_effects for part in parts)
        to_terms = {
            name: sparse.csr_array((effect.layout.size, width))
            for name, effect in self._effects.items()
        }
        for (name, _, unseen), (start, matrix) in matrices.items():
            if not unseen:
                to_terms[name] += matrix @ sparse.eye_array(matrix.shape[1], width, k=start)
        # The memory belongs to every entry, even one that has a single group.
        memory = self.model.design.memory
        scores = self.density.places_of([each.name for each in memory.scores] if memory else [])
        shared = np.append(self.hyperparameters, scores)
        entries: list[EntryCurvature | StatedCurvature] = [
            StatedCurvature(self._stated[name], to_terms, self.density.start)
            if name in self._stated
            else EntryCurvature(self.model, name, self.density, to_terms, shared)
            for name in self.model.entries
        ]
        parts += [Part.plain(entry.places) for entry in entries if len(entry.places)]
        ends = np.cumsum([width, *(len(entry.places) for entry in entries)])
        identity = sparse.eye_array(ends[-1], format="csr")
        self._entries = [(each, identity[ends[k] : ends[k + 1]]) for k, each in enumerate(entries)]
        for (name, subspace, _), (start, matrix) in matrices.items():
            if name in self.tails:
                self.tails[name].place(subspace, matrix @ identity[start : start + matrix.shape[1]])
        reaches = [entry.reach(own) for entry, own in self._entries]
        self.plans = elimination.plan(parts, reaches + [k.reach() for k in self.tails.values()])

    def require_room(self) -> None:
        """Refuse a model whose factorisation would be too large."""
        numbers = sum(plan.numbers for plan in self.plans)
        numbers += (2 * len(self.dense) + len(self.dispersions)) * len(self.density.start)
        advice = (
            "Use fewer terms that cross two large classifications, or Fixed ones with many effects "
            'and a family other than the normal. Or use method = "nuts", which does without it.'
        )
        within("numbers in a factorisation", numbers, "The Laplace approximation", advice)

    def units(self, point: np.ndarray) -> Units:
        if (key := point[self.scales].tobytes()) not in self._units:
            values = self.scale_prior(point[self.scales])[0]
            precision = self.priors.sd(values) ** -2.0
            self._units = {key: Units(precision, (precision + self._information) ** -0.5, values)}
        return self._units[key]

    def logp(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The density that is approximated. Its slopes in the scales leave out the ``tails``."""
        value, slopes = self.density.logp(point)
        for term in self.tails.values():
            scaled, pulls = self.units(point).scaled, np.zeros((1, len(point)))
            innovations = term.innovations((point * scaled.to_standard)[None], scaled)
            forces = innovations * (1 - 1 / term.variances)
            term.add_transposed(forces + term.pulls, scaled, pulls)
            value += (forces[0] / 2 + term.pulls) @ innovations[0]
            slopes = slopes + pulls[0] * scaled.to_standard
        return value, slopes

    def whitened(
        self, rows: np.ndarray, scaled: Scaled, factors: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """Standardised coefficients, times the symmetric matrix that undoes the ``tails``.

        Any ``factors`` multiply each of those terms' innovations too.
        """
        rows = rows.copy() if self.tails else rows
        for k, term in enumerate(self.tails.values()):
            factor = factors[k] if factors else 1
            changes = term.innovations(rows, scaled) * (factor / np.sqrt(term.variances) - 1)
            term.add_transposed(changes, scaled, rows)
        return rows

    def parted(self, rows: np.ndarray, scaled: Scaled) -> np.ndarray:
        """The same with each long-tailed trend as its drift and its mean step, or back again."""
        rows = rows.copy() if self.tails else rows
        for term in self.tails.values():
            term.part_trends(rows, scaled)
        return rows

    def columns(self, point: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Minus the Hessian of the density, over (these parameters, any parameter)."""
        columns = np.zeros((len(places), len(point)))
        for k, place in enumerate(tracked(places, "Measuring the curvature")):
            step = STEP * np.eye(1, len(point), place)[0]
            columns[k] = self.density.logp(point - step)[1] - self.density.logp(point + step)[1]
        return np.nan_to_num(columns / (2 * STEP), posinf=0, neginf=0)

    def curvature(self, point: np.ndarray) -> Curvature:
        draw = self.density.posterior(point[None, None]) if self._entries else xr.Dataset()
        precision, unit, _ = self.units(point)
        dense = self.columns(point, self.dense) / unit / unit[self.dense, None]
        dense[np.arange(len(dense)), self.dense] -= precision[self.dense]
        return Curvature([entry.at(point, draw, own) for entry, own in self._entries], dense)


def _has_stand_in(effect: Effect) -> bool:
    family = effect.layout.term._family
    return bool(family and not effect.is_normal and (effect.learnt or family.name in CORNERED))
