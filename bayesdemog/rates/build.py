"""The terms as PyMC variables."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesdemog._kernels.graphs import at
from bayesdemog._utils.spec import RAW, variable
from bayesdemog.rates import priors, variables
from bayesdemog.rates.bilinear import Bilinear
from bayesdemog.rates.coefficients import CoefficientPrior, by_coefficient
from bayesdemog.rates.design import Design
from bayesdemog.rates.innovations import Innovations, innovations_of
from bayesdemog.rates.long_tails import LongTails
from bayesdemog.rates.partial_sums import Sums, partial_sums
from bayesdemog.rates.preconditioning import Preconditioner, precondition
from bayesdemog.rates.subspaces import Effect, Subspace
from bayesdemog.rates.variances import DRIFT, SD, Values


class Effects:
    """Adds every term to the current PyMC model, and gives each data entry its rates.

    A coefficient with prior sd σ, about which the data hold information h, is sampled as
    ``raw ~ Normal(0, √(1 + σ²h))`` and multiplied by ``σ/√(1 + σ²h)``. Its prior is unchanged.
    That is the non-centred form where data are thin and the centred form where they are rich,
    and either way ``raw`` has a posterior sd near one. It is a partial non-centring, in the sense
    of Papaspiliopoulos, Roberts and Sköld (2007). A learnt term with ``long_tails`` has the same
    coefficients, and the innovations of a fixed term take that form through a transform.

    If ``rounded``, those long tails are left out, and a fixed term's family with a corner gives way
    to a smooth one. That model has the same parameters, and serves only to find their curvature.
    """

    def __init__(self, design: Design, rounded: bool = False) -> None:
        self.design, self._rounded = design, rounded
        self.initial_values: dict[str, np.ndarray] = {}
        preconditioners = precondition(design)
        self._flat = {
            name: self._combined(effect, preconditioners)
            if effect.subspaces
            else pt.constant(np.nan_to_num(effect.mean.ravel()))
            for name, effect in design.effects.items()
        }

    def _combined(
        self, effect: Effect, preconditioners: Mapping[str, list[Preconditioner]]
    ) -> pt.TensorVariable:
        """As ``_term``, for a term that may be made of several factors."""
        layout = effect.layout
        if not isinstance(effect, Bilinear):
            return self._term(effect, preconditioners[layout.name])
        values = {
            own.name: self._term(factor, preconditioners[own.name]).reshape(own.shape)
            for factor in effect.factors
            for own in [factor.layout]
        }
        effects = effect.combined(values)
        pm.Deterministic(layout.name, effects, dims=tuple(layout.coords)).tag.effects = True
        return effects.ravel()

    def _term(self, effect: Effect, preconditioners: list[Preconditioner]) -> pt.TensorVariable:
        """Add a term's variables, and return its flattened effects in the user's units."""
        layout = effect.layout
        pm.modelcontext(None).add_coords(layout.coords)
        if self._in_coefficients(effect):
            flat = (effect.mean.ravel() + self._normal(effect, preconditioners)) / layout.spread
        else:
            flat = self._not_normal(effect, preconditioners)
        pm.Deterministic(layout.name, flat.reshape(layout.shape), dims=tuple(layout.coords))
        return flat

    def _in_coefficients(self, effect: Effect) -> bool:
        """Whether a term is sampled as its subspaces' coefficients, and not as innovations."""
        return effect.is_normal or bool(effect.learnt)

    def _normal(self, effect: Effect, preconditioners: list[Preconditioner]) -> pt.TensorVariable:
        """Add a term's coefficients, and return what they add to the mean."""
        layout, seen = effect.layout, [each.subspace for each in preconditioners]
        tails = None if effect.is_normal else LongTails(effect, seen)
        unseen = (
            [Preconditioner(k, *np.zeros((2, *k.shape))) for k in tails.unseen] if tails else []
        )
        subspaces, informations, starts = zip(*preconditioners, *unseen, strict=True)
        prior, values = CoefficientPrior(effect, subspaces), self._hyperparameters(effect)
        sd, information = prior.sd(values, pt), np.concatenate(informations, axis=None)
        stretch = (1 + sd**2 * information) ** 0.5
        raw = pm.Normal(variable(layout.name, RAW), 0, stretch, shape=len(information))
        raw.tag.preconditioners, raw.tag.tails = preconditioners + unseen, tails
        raw.tag.effect = effect
        raw.tag.scales = pt.as_tensor(sd * np.ones(len(information))), pt.as_tensor(stretch)
        start = np.concatenate(starts, axis=None)
        self.initial_values[raw.name] = start * np.sqrt(prior.typical_sd() ** -2.0 + information)
        coefficients = raw * (sd / stretch)
        if (dependence := prior.dependence(values, coefficients, pt)) is not None:
            pm.Potential(variable(layout.name, "dependence"), dependence)
        if tails:
            self._long_tails(
                tails.innovations, tails.standard((raw / stretch)[None], values, pt), values
            )
            coefficients = coefficients[: sum(subspace.size for subspace in seen)]
        return expand(seen, coefficients, effect.mean.size)

    def _long_tails(
        self, innovations: Innovations, standard: pt.TensorVariable, values: Values
    ) -> None:
        """Give standardised innovations their family's density in place of the normal's."""
        family, standard = innovations.distribution, standard.reshape(innovations.shape)
        pm.modelcontext(None).add_coords(innovations.coords)
        pm.Deterministic(
            innovations.name, standard * _sd_of(innovations, values), dims=tuple(innovations.coords)
        )
        if not self._rounded:
            density = variables.LOG_DENSITIES[family.name](standard, family.parameters)
            normal = variables.LOG_DENSITIES["Normal"](standard, {})
            pm.Potential(
                variable(innovations.effect.layout.name, "tails"), (density - normal).sum()
            )

    def _not_normal(
        self, effect: Effect, preconditioners: list[Preconditioner]
    ) -> pt.TensorVariable:
        """Add a term's innovations. The result is as for ``_term``."""
        flat, values = effect.mean.ravel() / effect.layout.spread, self._hyperparameters(effect)
        for innovations in innovations_of(effect):
            pm.modelcontext(None).add_coords(innovations.coords)
            if not innovations.distribution.symmetric:
                return self._bounded(innovations, preconditioners).ravel()
            driven = [part for part in preconditioners if innovations.drive(part.subspace)]
            drawn = self._symmetric(innovations, driven, values).ravel()
            for subspace, *_ in driven:
                coefficients = innovations.directions(subspace).apply(drawn, transpose=True, xp=pt)
                if subspace.drift:
                    coefficients *= innovations.gain(
                        subspace, by_coefficient(effect, subspace, values)
                    )
                flat = flat + subspace.apply(coefficients, xp=pt)
        return flat

    def _symmetric(
        self, innovations: Innovations, driven: list[Preconditioner], values: Values
    ) -> pt.TensorVariable:
        """Add innovations of a symmetric family. A learnt sd is their scale parameter."""
        effect, family, shape = innovations.effect, innovations.distribution, innovations.shape
        informed, start = [], np.zeros(innovations.flat_shape)
        # The steps start with the whole of any trend.
        for subspace, information, estimate in driven if innovations.sort != DRIFT else ():
            directions, unit = (
                innovations.directions(subspace),
                effect.layout.spread * innovations.reach(subspace),
            )
            informed.append(variables.Informed(directions, information.ravel() * unit**2))
            start += directions.expand(estimate) / unit
        scale = pt.constant(family.scale, dtype="float64")
        if innovations.hierarchical:
            scale = _sd_of(innovations, values)
        self.initial_values[innovations.name] = start = start.reshape(shape)
        transform = variables.PartialNonCentring(informed, shape)
        drawn = variables.symmetric_variable(
            innovations.name,
            family,
            scale,
            start,
            tuple(innovations.coords),
            transform,
            self._rounded,
        )
        if innovations.hierarchical or innovations.sort == DRIFT:
            drawn.tag.hierarchical = True
        return drawn

    def _bounded(
        self, innovations: Innovations, preconditioners: list[Preconditioner]
    ) -> pt.TensorVariable:
        """Add innovations of an asymmetric or bounded family, which are the effects themselves.

        They start at their ridge estimates, but about a posterior sd inside any bound.
        """
        effect, distribution = innovations.effect, innovations.distribution
        estimate = effect.mean + sum(space.expand(start) for space, _, start in preconditioners)
        information = sum(space.expand(values, power=2) for space, values, _ in preconditioners)
        (lower, upper), spread = distribution.support, effect.layout.spread
        margin = (information * spread**2 + distribution.width**-2) ** -0.5
        start = np.clip(estimate / spread, lower + margin, upper - margin)
        self.initial_values[innovations.name] = start = start.reshape(innovations.shape)
        dims = tuple(innovations.coords)
        return variables.bounded_variable(innovations.name, distribution, start, dims)

    def _hyperparameters(self, effect: Effect) -> dict[str, pt.TensorVariable]:
        """Add the term's learnt scales and correlations."""
        return {
            name: variables.scale_variable(
                variable(effect.layout.name, name),
                priors.hyperprior(effect.layout, name),
                tuple(effect.coords_of(name)) or None,
            )
            for name in effect.hyperparameters
        }

    def rates(self, name: str) -> pt.TensorVariable:
        """The rates that a data entry asked for, one for each slot."""
        values, place = self.distinct_rates(name)
        return values if place is None else at(values, place)

    def distinct_rates(self, name: str) -> tuple[pt.TensorVariable, np.ndarray | None]:
        """Those rates without repeats, and each slot's place among them unless it has its own."""
        cells, parts, done = self.design.cells[name], [], 0
        place = np.empty(len(cells.flow), dtype=int)
        for rows, is_net, sums in partial_sums(self.design, name):
            total = self._sum(sums)
            parts.append(total if is_net else pt.exp(total))
            place[rows], done = done + sums.place, done + sums.size
        pieces = pt.concatenate(parts)
        if len(cells.slot) == len(cells.crude) and (cells.weight == 1).all():
            return pieces, place
        return at(pt.zeros(len(cells.crude)), cells.slot).inc(
            at(pieces, place) * cells.weight
        ), None

    def _sum(self, sums: Sums) -> pt.TensorVariable:
        total = pt.zeros(sums.size)
        for term, (index, factor) in sums.terms.items():
            total = total + at(self._flat[term], index) * factor
        for table in sums.tables:
            total = total + at(self._sum(table), table.place)
        return total


def _sd_of(innovations: Innovations, values: Values) -> pt.TensorVariable:
    """The term's learnt sd, so that it broadcasts against its innovations."""
    if not innovations.effect.scale_by_copy:
        return values[SD]
    return values[SD][(slice(None), *[None] * (len(innovations.shape) - 1))]


# Below this many entries, one dense matrix compiles and runs faster than a product of bases.
DENSE_ENTRIES = 10_000


def expand(
    subspaces: Sequence[Subspace], coefficients: pt.TensorVariable, size: int
) -> pt.TensorVariable:
    """The sum of ``Subspace.expand`` over a term's subspaces, as a vector of ``size`` effects."""
    if len(subspaces) == 1 and all(basis is None for basis in subspaces[0].bases):
        return coefficients
    if size * sum(subspace.size for subspace in subspaces) <= DENSE_ENTRIES:
        matrix = np.hstack([subspace.matrix() for subspace in subspaces])
        return (np.ascontiguousarray(matrix) * coefficients).sum(axis=1)
    total, start = 0, 0
    for subspace in subspaces:
        values = subspace.apply(coefficients[start : start + subspace.size], xp=pt)
        total, start = total + values, start + subspace.size
    return total
