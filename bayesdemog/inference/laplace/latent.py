"""The model's parameters, sorted by how their curvature is found.

- The *hyperparameters* are the learnt scales of normal terms, among which their correlations are
  counted, and the dispersions.
- The *field* is the coefficients of normal terms, and the entries' unknowns that belong to one
  group. Its curvature is AᵀW·A + Q, which is sparse.
- The rest are *dense*: the unknowns that an entry's groups share, and the terms of other families.
  Each has a column of the exact Hessian, by a difference of the gradient. In a model with only a
  few parameters that is cheaper than any structure, so it serves for all of them.

A coefficient with prior sd σ and crude information h is sampled in units of σ/√(1 + σ²h): see
``rates.build.Effects``. Curvatures are held in the coefficients' own units, which σ does not alter.
"""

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
from bayesdemog.inference.pymc_model import build
from bayesdemog.rates.families import CORNERED

if TYPE_CHECKING:
    from bayesdemog.inference.density import PosteriorDensity

FEW = 32
STEP = 1e-3


class Units(NamedTuple):
    """For each parameter, at some scales. One that is no coefficient has 0 and 1."""

    precision: np.ndarray  # 1/σ²
    unit: np.ndarray  # σ/√(1 + σ²h)

    @property
    def prior_share(self) -> np.ndarray:
        """1/(1 + σ²h), which is the prior's precision for the parameter as it is sampled."""
        return self.precision * self.unit**2


class Curvature(NamedTuple):
    """Minus the Hessian of the log posterior at a point, without the coefficients' priors."""

    entries: list[Information]
    dense: np.ndarray  # over (dense parameter, any parameter)


class Latent:
    """The parameters of one model's density.

    Attributes
    ----------
    exact, density
        The model's density, and the one that is approximated, in which no prior has a corner.
    scales, dispersions, hyperparameters, dense
        Places among the parameters. The hyperparameters are the first two, in that order.
    priors
        The prior sd of each parameter, given the scales.
    plans
        How to factorise the field.
    """

    def __init__(self, model: BoundModel, density: "PosteriorDensity") -> None:
        self.exact, families = density, [term._family for term in model.rates.terms.values()]
        if any(family.name in CORNERED for family in families if family):
            density = density.sibling(*build(model, rounded=True))
        self.model, self.density, size = model, density, len(density.start)
        self._information, self.priors, subspaces = np.ones(size), FieldPriors(size), {}
        for name, effect in model.design.effects.items():
            if not (effect.subspaces and effect.is_normal):
                continue
            places = density.places[variable(name, RAW)]
            subspaces[name], crude, _ = zip(
                *density.tag(variable(name, RAW)).preconditioners, strict=True
            )
            self._information[places] = np.concatenate(crude, axis=None)
            self.priors.add(effect, subspaces[name], places)
        self.scales = density.places_of(self.priors.names)
        self.scale_prior = density.prior_of(self.priors.names)
        self.dispersions = density.places_of(
            [name for name in density.places if getattr(density.tag(name), "dispersion", False)]
        )
        self.hyperparameters = np.append(self.scales, self.dispersions)

        self._entries: list[tuple[EntryCurvature, sparse.csr_array]] = []
        self.plans: list[elimination.Elimination] = []
        if size - len(self.hyperparameters) > FEW and subspaces:
            self._arrange_field(subspaces)
        known = [self.hyperparameters, *(plan.places for plan in self.plans)]
        self.dense = np.setdiff1d(np.arange(size), np.concatenate(known))

    def _arrange_field(self, subspaces: dict[str, tuple]) -> None:
        effects, density = self.model.design.effects, self.density
        parts, blocks = list[Part](), []
        for name, effect in effects.items():
            places = density.places.get(variable(name, RAW), np.empty(0, dtype=int))
            found = list(parts_of(effect, subspaces.get(name, ()), places))
            parts += [part for part, _ in found]
            none = sparse.csr_array((effect.layout.size, 0))
            blocks.append(sparse.hstack([none, *(matrix for _, matrix in found)]))
        whole = sparse.block_diag(blocks, format="csr")
        ends = np.cumsum([0, *(block.shape[0] for block in blocks)])
        to_terms = {name: whole[ends[k] : ends[k + 1]] for k, name in enumerate(effects)}
        entries = [
            EntryCurvature(self.model, name, density, to_terms, self.hyperparameters)
            for name in self.model.entries
        ]
        parts += [Part.plain(entry.places) for entry in entries if len(entry.places)]
        ends = np.cumsum([whole.shape[1], *(len(entry.places) for entry in entries)])
        identity = sparse.eye_array(ends[-1], format="csr")
        self._entries = [(each, identity[ends[k] : ends[k + 1]]) for k, each in enumerate(entries)]
        self.plans = elimination.plan(parts, [entry.reach(own) for entry, own in self._entries])

    def require_room(self) -> None:
        """Refuse a model whose factorisation would be too large."""
        numbers = sum(plan.numbers for plan in self.plans)
        numbers += (2 * len(self.dense) + len(self.dispersions)) * len(self.density.start)
        advice = (
            "Use fewer terms that cross two large classifications, or that have many effects and "
            'a family other than the normal. Or use method = "nuts", which does without it.'
        )
        within("numbers in a factorisation", numbers, "The Laplace approximation", advice)

    def units(self, point: np.ndarray) -> Units:
        precision = self.priors.sd(self.scale_prior(point[self.scales])[0]) ** -2.0
        return Units(precision, (precision + self._information) ** -0.5)

    def columns(self, point: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Minus the Hessian of the density, over (these parameters, any parameter)."""
        columns = np.zeros((len(places), len(point)))
        for k, place in enumerate(tracked(places, "Measuring the curvature")):
            step = STEP * np.eye(1, len(point), place)[0]
            columns[k] = self.density.logp(point - step)[1] - self.density.logp(point + step)[1]
        return np.nan_to_num(columns / (2 * STEP), posinf=0, neginf=0)

    def curvature(self, point: np.ndarray) -> Curvature:
        draw = self.density.posterior(point[None, None]) if self._entries else xr.Dataset()
        precision, unit = self.units(point)
        dense = self.columns(point, self.dense) / unit / unit[self.dense, None]
        dense[np.arange(len(dense)), self.dense] -= precision[self.dense]
        return Curvature([entry.at(point, draw, own) for entry, own in self._entries], dense)
