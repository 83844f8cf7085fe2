"""A term's effects as one labelled random variable, for the model that a user takes to PyMC.

The effects are mean + Σ σ·B·z, with z ~ Normal(0, I), over the subspaces of ``identify``. That is a
singular normal distribution, as PyMC's ``ZeroSumNormal`` is. The dual B⁺ of each B gives its
coefficients back, and where the subspaces are orthogonal the density on their span is

    log p = Σ log Normal(B⁺·(effects − mean) | 0, σ) − Σ ½·log det(BᵀB).

The rescaled coefficients that ``build`` samples are here a transform of that variable. So a sampler
meets the same round posterior, and the draws hold only the effects.
"""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.variables import custom_variable, labelled_dims
from bayesdemog.rates.build import Effects, expand
from bayesdemog.rates.coefficients import CoefficientPrior
from bayesdemog.rates.preconditioning import Preconditioner
from bayesdemog.rates.subspaces import Effect, Subspace

FAMILIES = {
    "fixed": "FixedNormal",
    "covariate": "FixedNormal",
    "home": "FixedNormal",
    "pooled": "PooledNormal",
    "smooth": "PSpline",
    "walk": "RandomWalk",
    "ar": "Autoregression",
    "svd": "ComponentNormal",
    "spatial": "BYM2",
    "attraction": "AttractionNormal",
}


class LabelledEffects(Effects):
    """As ``Effects``, but each term is itself the free variable, and needs no starting value."""

    def _in_coefficients(self, effect: Effect) -> bool:
        return effect.is_normal

    def _term(self, effect: Effect, preconditioners: list[Preconditioner]) -> TensorVariable:
        if not effect.is_normal:
            flat = super()._term(effect, preconditioners)
            pm.modelcontext(None)[effect.layout.name].tag.effects = True
            return flat
        layout, prior = effect.layout, TermPrior(effect, preconditioners)
        dims = labelled_dims(layout.coords)
        effects = custom_variable(
            layout.name,
            FAMILIES[layout.term.kind],
            list(self._hyperparameters(effect).values()),
            prior.effects([each.start for each in preconditioners]),
            prior.logp,
            prior.draw,
            dims=dims,
            default_transform=Rescaling(prior),
        )
        pm.modelcontext(None)[layout.name].tag.term_prior = prior
        return effects.ravel()


class TermPrior:
    """The distribution above. ``given`` has the values of the term's hyperparameters."""

    def __init__(self, effect: Effect, preconditioners: Sequence[Preconditioner]) -> None:
        self.effect, self.subspaces = effect, [each.subspace for each in preconditioners]
        self.information = np.concatenate([each.information for each in preconditioners], None)
        self._duals = [subspace.dual() for subspace in self.subspaces]
        self._prior = CoefficientPrior(effect, self.subspaces)
        self.log_volume = sum(map(_log_volume, self.subspaces))
        self.log_volume -= len(self.information) * np.log(effect.layout.spread)

    def _named(self, given: Sequence[Any]) -> dict[str, Any]:
        return dict(zip(self.effect.hyperparameters, given, strict=True))

    def sd(self, given: Sequence[TensorVariable]) -> Any:
        """That of each coefficient."""
        return self._prior.sd(self._named(given), pt)

    def effects(self, coefficients: Sequence[np.ndarray]) -> np.ndarray:
        """From each subspace's coefficients, the effects in the user's units."""
        layout, pairs = self.effect.layout, zip(self.subspaces, coefficients, strict=True)
        total = sum(subspace.expand(values.reshape(subspace.shape)) for subspace, values in pairs)
        return (self.effect.mean + total).reshape(layout.shape) / layout.spread

    def _parts(self, centred: Any, xp: ModuleType) -> list[Any]:
        """Each subspace's coefficients, from flat effects. Trends are taken away first."""
        parts: dict[Subspace, Any] = {}
        rest, duals = centred, dict(zip(self.subspaces, self._duals, strict=True))
        for subspace in (subspace for subspace in duals if subspace.drift):
            parts[subspace] = duals[subspace].apply(centred, transpose=True, xp=xp)
            rest = rest - subspace.apply(parts[subspace], xp=xp)
        return [
            parts[subspace] if subspace.drift else dual.apply(rest, transpose=True, xp=xp)
            for subspace, dual in duals.items()
        ]

    def coefficients(self, effects: TensorVariable) -> TensorVariable:
        """The inverse of :meth:`effects`, as one vector."""
        centred = effects.ravel() * self.effect.layout.spread - self.effect.mean.ravel()
        return pt.specify_shape(pt.concatenate(self._parts(centred, pt)), len(self.information))

    def draw(self, rng: np.random.Generator, *given: np.ndarray) -> np.ndarray:
        effect, values = self.effect, self._named(given)
        return self.effects([effect.draw(subspace, values, (), rng) for subspace in self.subspaces])

    def logp(self, effects: TensorVariable, *given: TensorVariable) -> TensorVariable:
        coefficients = self.coefficients(effects)
        total = pm.logp(pm.Normal.dist(0, self.sd(given)), coefficients).sum() - self.log_volume
        dependence = self._prior.dependence(self._named(given), coefficients, pt)
        return total if dependence is None else total + dependence

    def unpenalised_logp(self, effects: TensorVariable) -> TensorVariable | None:
        """The part of :meth:`logp` that no learnt sd enters, up to a constant, if there is one."""
        if not len(fixed := np.flatnonzero(sd := self._prior.known_sd)):
            return None
        return pm.logp(pm.Normal.dist(0, sd[fixed]), self.coefficients(effects)[fixed]).sum()

    def holds(self, effects: np.ndarray) -> bool:
        """Whether draws of the effects, over (..., the term's shape), meet its constraints."""
        mean = self.effect.mean.ravel()
        centred = effects.reshape(-1, len(mean)) * self.effect.layout.spread - mean
        inside = [sum(map(Subspace.apply, self.subspaces, self._parts(row, np))) for row in centred]
        # The draws may have been made or stored in single precision.
        return bool(np.abs(centred - inside).max() <= 1e-4 * (1 + np.abs(centred).max()))


def sampled_coefficients(
    raw: TensorVariable, effects: np.ndarray, hyperparameters: Mapping[str, Any]
) -> np.ndarray:
    """The value of a term's variable in ``build`` that comes nearest to giving these effects."""
    effect, every = raw.tag.effect, raw.tag.preconditioners
    unseen = raw.tag.tails.unseen if raw.tag.tails else ()
    seen = [each for each in every if each.subspace not in unseen]
    centred = effects.ravel() * effect.layout.spread - effect.mean.ravel()
    parts = [*TermPrior(effect, seen)._parts(centred, np), *(np.zeros(k.size) for k in unseen)]
    sd = CoefficientPrior(effect, [each.subspace for each in every]).sd(hyperparameters, np)
    information = np.concatenate([each.information for each in every], None)
    return np.concatenate(parts) * np.sqrt(sd**-2.0 + information)


class Rescaling(Transform):
    """From a term's effects to the coefficients z·√(1 + σ²h)/σ of ``Effects``, and back.

    ``inputs`` are the random variable's: its generator, its size, and any hyperparameters.
    """

    name = "raw"

    def __init__(self, prior: TermPrior) -> None:
        self.prior = prior

    def _unit(self, inputs: Sequence[Any]) -> Any:
        sd = self.prior.sd(inputs[2:])
        return sd / (1 + sd**2 * self.prior.information) ** 0.5

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return (self.prior.coefficients(value) / self._unit(inputs)).astype(value.dtype)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        effect = self.prior.effect
        flat = expand(self.prior.subspaces, value * self._unit(inputs), effect.mean.size)
        effects = (effect.mean.ravel() + flat) / effect.layout.spread
        return effects.reshape(effect.layout.shape).astype(value.dtype)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.log(self._unit(inputs)).sum() + self.prior.log_volume


def _log_volume(subspace: Subspace) -> float:
    """½·log det(BᵀB), for the Kronecker product B of the subspace's bases.

    A trend's line counts only as far as it is orthogonal to the bridge.
    """
    bases = list(subspace.bases)
    if subspace.drift:
        bases[-1] = subspace.drift.reader[:, None] / (subspace.drift.reader**2).sum()
    return sum(
        subspace.size / basis.shape[1] * np.log(np.linalg.svd(basis, compute_uv=False)).sum()
        for basis in bases
        if isinstance(basis, np.ndarray)
    )
