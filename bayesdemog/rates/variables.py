"""The families of ``prior=`` as PyMC variables, and the transform under which they are sampled."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval, Transform, log
from scipy.special import betaln

from bayesdemog.rates import priors
from bayesdemog.rates.families import CORNERED, Distribution
from bayesdemog.rates.subspaces import Subspace

IN_PYMC = {
    "Normal": pm.Normal,
    "StudentT": pm.StudentT,
    "Laplace": pm.Laplace,
    "Cauchy": pm.Cauchy,
    "Logistic": pm.Logistic,
    "HalfNormal": pm.HalfNormal,
    "HalfStudentT": pm.HalfStudentT,
    "HalfCauchy": pm.HalfCauchy,
    "Exponential": pm.Exponential,
    "Gamma": pm.Gamma,
    "InverseGamma": pm.InverseGamma,
    "LogNormal": pm.LogNormal,
    "Uniform": pm.Uniform,
    "TruncatedNormal": pm.TruncatedNormal,
}


def _student_t(z: pt.TensorVariable, nu: float) -> pt.TensorVariable:
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2
    return np.float64(constant) - np.float64((nu + 1) / 2) * pt.log1p(z * z / np.float64(nu))


# Log densities at location 0 and scale 1. PyMC's own take the sign of the scale or an absolute
# value, for which the default back end has no instruction.
LOG_DENSITIES: dict[str, Callable[[pt.TensorVariable, Mapping[str, float]], pt.TensorVariable]] = {
    "Normal": lambda z, _: -z * z / 2 - np.log(2 * np.pi) / 2,
    "StudentT": lambda z, parameters: _student_t(z, parameters["nu"]),
    "Cauchy": lambda z, _: _student_t(z, 1.0),
    "Laplace": lambda z, _: pt.switch(z < 0, z, -z) - np.log(2.0),
    "Logistic": lambda z, _: -z - 2 * pt.softplus(-z),
}


def in_float64(parameters: Mapping[str, float]) -> dict[str, np.ndarray]:
    """PyTensor would hold a number such as 0.5 in single precision, and take its log there."""
    return {key: np.asarray(value, dtype=np.float64) for key, value in parameters.items()}


class Informed(NamedTuple):
    """Orthonormal directions among some innovations, and the data's information along each."""

    directions: Subspace
    information: np.ndarray  # flat


class PartialNonCentring(Transform):
    """Samples innovations x with scale σ as a variable u whose posterior is nearly round.

    With Q the informed directions, h their information and s = √(1 + σ²h),

        x = σ·(u + Q·diag(1/s − 1)·Qᵀ·u).

    Along Q that is the form in which ``build.Effects`` samples normal coefficients. In the
    directions that the term's constraints remove, it is non-centred. The density is still that of
    x, so the rotation leaves the prior as it is. σ is one number, or one for each copy, and then no
    direction mixes copies.
    """

    name = "rescaled"

    def __init__(self, informed: Sequence[Informed], shape: tuple[int, ...]) -> None:
        self.informed, self.shape = informed, shape
        self.ndim_supp = len(shape)

    def _scales(self, inputs: Sequence[Any]) -> tuple[pt.TensorVariable, list[pt.TensorVariable]]:
        """σ, and s for each set of directions. σ is the variable's only real input."""
        (scale,) = (x for x in inputs if getattr(x.type, "dtype", "").startswith("float"))
        by_copy = scale.ravel() + np.zeros(self.shape[0])
        return scale, [
            pt.sqrt(1 + by_copy[directions.copy_index] ** 2 * information)
            for directions, information in self.informed
        ]

    def _stretched(
        self, value: pt.TensorVariable, factors: Sequence[pt.TensorVariable]
    ) -> pt.TensorVariable:
        """The value, with its component along each informed direction multiplied by a factor."""
        total = flat = value.ravel()
        for (directions, _), factor in zip(self.informed, factors, strict=True):
            components = directions.apply(flat, transpose=True, xp=pt)
            total = total + directions.apply(components * (factor - 1), xp=pt)
        return total.reshape(self.shape)

    def forward(self, value: pt.TensorVariable, *inputs: Any) -> pt.TensorVariable:
        scale, stretches = self._scales(inputs)
        return self._stretched(value / scale, stretches)

    def backward(self, value: pt.TensorVariable, *inputs: Any) -> pt.TensorVariable:
        scale, stretches = self._scales(inputs)
        return scale * self._stretched(value, [1 / stretch for stretch in stretches])

    def log_jac_det(self, value: pt.TensorVariable, *inputs: Any) -> pt.TensorVariable:
        scale, stretches = self._scales(inputs)
        total = (pt.log(scale) + np.zeros(self.shape)).sum()
        return total - sum(pt.log(stretch).sum() for stretch in stretches)


class LogOdds(Transform):
    """From x between ``lower`` and one to log((x − lower)/(1 − x)).

    For a correlation, that is twice Fisher's z.
    """

    name = "logodds"

    def __init__(self, lower: float) -> None:
        self.lower, self.width = np.float64(lower), np.float64(1 - lower)

    def forward(self, value: pt.TensorVariable, *inputs: Any) -> pt.TensorVariable:
        return pt.log(value - self.lower) - pt.log1p(-value)

    def backward(self, value: pt.TensorVariable, *inputs: Any) -> pt.TensorVariable:
        return self.width * pt.sigmoid(value) + self.lower

    def log_jac_det(self, value: pt.TensorVariable, *inputs: Any) -> pt.TensorVariable:
        return np.log(self.width) - pt.softplus(value) - pt.softplus(-value)


def _beta_variable(
    name: str, prior: priors.BetaPrior, dims: tuple[str, ...] | None
) -> pt.TensorVariable:
    alpha, beta, lower = np.float64(prior.alpha), np.float64(prior.beta), np.float64(prior.lower)
    constant = betaln(alpha, beta) + (alpha + beta - 1) * np.log(1 - lower)

    def logp(x: pt.TensorVariable) -> pt.TensorVariable:
        ends = ((alpha - 1, x - lower), (beta - 1, 1 - x))
        return sum((power * pt.log(gap) for power, gap in ends if power), 0 * x - constant)

    return pm.CustomDist(
        name,
        dist=lambda size: (1 - lower) * pm.Beta.dist(alpha, beta, size=size) + lower,
        logp=logp,
        support_point=lambda variable, *_: pt.full_like(variable, np.float64(prior.mean)),
        class_name="StretchedBeta",
        dims=dims,
        default_transform=LogOdds(prior.lower),
    )


def scale_variable(
    name: str, prior: priors.Hyperprior, dims: tuple[str, ...] | None
) -> pt.TensorVariable:
    """Add a learnt standard deviation, or another hyperparameter."""
    if isinstance(prior, priors.BetaPrior):
        return _beta_variable(name, prior, dims)
    if isinstance(prior, Distribution):
        return IN_PYMC[prior.name](name, **in_float64(prior.parameters), dims=dims)
    if prior.log_normal:
        return pm.LogNormal(name, np.log(prior.scale), priors.PEOPLE_SCALE_LOG_SD, dims=dims)
    return pm.HalfStudentT(
        name, **in_float64({"nu": priors.HALF_T_DEGREES, "sigma": prior.scale}), dims=dims
    )


def symmetric_variable(
    name: str,
    family: Distribution,
    scale: pt.TensorVariable,
    start: np.ndarray,
    dims: tuple[str, ...],
    transform: Transform,
    rounded: bool,
) -> pt.TensorVariable:
    """Add independent draws of a symmetric family around zero. PyMC starts them at ``start``."""
    standard = family.rescaled(1.0).parameters

    def draw(scale: pt.TensorVariable, size: pt.TensorVariable) -> pt.TensorVariable:
        return scale * IN_PYMC[family.name].dist(**in_float64(standard), size=size)

    def logp(value: pt.TensorVariable, scale: pt.TensorVariable) -> pt.TensorVariable:
        if rounded and family.name in CORNERED:
            return LOG_DENSITIES["Logistic"](value / scale / CORNERED[family.name], {}) - pt.log(
                scale
            )
        return LOG_DENSITIES[family.name](value / scale, standard) - pt.log(scale)

    return pm.CustomDist(
        name,
        scale,
        dist=draw,
        logp=logp,
        support_point=lambda *_: pt.constant(start),
        class_name=family.name,
        shape=start.shape,
        dims=dims,
        default_transform=transform,
    )


def bounded_variable(
    name: str, distribution: Distribution, start: np.ndarray, dims: tuple[str, ...]
) -> pt.TensorVariable:
    """Add independent draws of a distribution that has a bound. PyMC starts them at ``start``."""
    family, parameters = IN_PYMC[distribution.name], in_float64(distribution.parameters)
    bounds = [np.float64(end) if math.isfinite(end) else None for end in distribution.support]
    return pm.CustomDist(
        name,
        dist=lambda size: family.dist(**parameters, size=size),
        logp=lambda value: pm.logp(family.dist(**parameters), value),
        support_point=lambda *_: pt.constant(start),
        class_name=distribution.name,
        shape=start.shape,
        dims=dims,
        default_transform=log if bounds == [0, None] else Interval(*bounds),
    )
