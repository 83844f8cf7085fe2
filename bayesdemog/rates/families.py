"""The families that ``prior=`` can name, under PyMC's names, with their laws in SciPy.

``variables`` builds the same families in PyMC.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy

from bayesdemog.errors import InputError, about, choice, listing, number, positive, suggest


@runtime_checkable
class PriorObject(Protocol):
    """What is read of a pymc-extras ``Prior``."""

    def to_dict(self) -> Mapping[str, Any]: ...


PriorLike = Mapping[str, Any] | PriorObject | None


class Family(NamedTuple):
    """A family's parameters in PyMC's order, and a function from them to a law in SciPy.

    A symmetric family covers the real line, and its last two parameters are its location and its
    scale. A folded one is the absolute value of its ``law``.
    """

    parameters: tuple[str, ...]
    law: Callable[..., Any]
    symmetric: bool = False
    folded: bool = False


def _truncated_normal(
    mu: float, sigma: float, lower: float = -math.inf, upper: float = math.inf
) -> Any:
    return scipy.stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)


FAMILIES = {
    "Normal": Family(("mu", "sigma"), lambda mu, sigma: scipy.stats.norm(mu, sigma), True),
    "StudentT": Family(
        ("nu", "mu", "sigma"), lambda nu, mu, sigma: scipy.stats.t(nu, mu, sigma), True
    ),
    "Laplace": Family(("mu", "b"), lambda mu, b: scipy.stats.laplace(mu, b), True),
    "Cauchy": Family(("alpha", "beta"), lambda alpha, beta: scipy.stats.cauchy(alpha, beta), True),
    "Logistic": Family(("mu", "s"), lambda mu, s: scipy.stats.logistic(mu, s), True),
    "HalfNormal": Family(("sigma",), lambda sigma: scipy.stats.halfnorm(0, sigma)),
    "HalfStudentT": Family(
        ("nu", "sigma"), lambda nu, sigma: scipy.stats.t(nu, 0, sigma), folded=True
    ),
    "HalfCauchy": Family(("beta",), lambda beta: scipy.stats.halfcauchy(0, beta)),
    "Exponential": Family(("lam",), lambda lam: scipy.stats.expon(0, 1 / lam)),
    "Gamma": Family(("alpha", "beta"), lambda alpha, beta: scipy.stats.gamma(alpha, 0, 1 / beta)),
    "InverseGamma": Family(
        ("alpha", "beta"), lambda alpha, beta: scipy.stats.invgamma(alpha, 0, beta)
    ),
    "LogNormal": Family(
        ("mu", "sigma"), lambda mu, sigma: scipy.stats.lognorm(sigma, 0, np.exp(mu))
    ),
    "Uniform": Family(
        ("lower", "upper"), lambda lower, upper: scipy.stats.uniform(lower, upper - lower)
    ),
    "TruncatedNormal": Family(("mu", "sigma", "lower", "upper"), _truncated_normal),
}
# For a family whose peak is a corner, the scale of the logistic that has the same variance.
CORNERED = {"Laplace": np.sqrt(6) / np.pi}
BOUNDS = ("lower", "upper")
# The options of a pymc-extras Prior, and why none of them can be honoured.
OPTIONS = {
    "dims": "a term takes its dimensions from `by`, `per` and `along`",
    "core_dims": "a term takes its dimensions from `by`, `per` and `along`",
    "transform": "a prior is on the term's own scale, which is that of log rates",
    "centered": "each effect is centred as far as its data call for",
}


@dataclass(frozen=True, eq=False)
class Distribution:
    """One member of a family, with a number for each of its parameters."""

    name: str
    parameters: Mapping[str, float]

    @property
    def symmetric(self) -> bool:
        return FAMILIES[self.name].symmetric

    @cached_property
    def _law(self) -> Any:
        return FAMILIES[self.name].law(**self.parameters)

    @property
    def support(self) -> tuple[float, float]:
        if self.symmetric or not set(BOUNDS) & set(self.parameters):
            return -math.inf if self.symmetric else 0.0, math.inf
        return self.parameters.get("lower", -math.inf), self.parameters.get("upper", math.inf)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        values = self._law.rvs(size=shape, random_state=rng)
        return np.abs(values) if FAMILIES[self.name].folded else values

    def quantile(self, probability: float) -> float:
        folded = FAMILIES[self.name].folded
        return float(self._law.ppf((1 + probability) / 2 if folded else probability))

    @cached_property
    def median(self) -> float:
        return self.quantile(0.5)

    @cached_property
    def width(self) -> float:
        """Half the length of the central 68% interval, which for a normal is its sd."""
        if self.name == "Normal":
            return self.parameters["sigma"]
        low, high = map(self.quantile, scipy.special.ndtr([-1.0, 1.0]))
        return (high - low) / 2

    def normal_scores(self, values: np.ndarray) -> np.ndarray:
        """Φ⁻¹(F(x)), which is standard normal if x has this distribution."""
        below, above = self._law.cdf(values), self._law.sf(values)
        if FAMILIES[self.name].folded:
            below, above = below - above, 2 * above
        tail = scipy.special.ndtri(np.minimum(below, above).clip(1e-300))
        return np.where(below < above, tail, -tail)

    def rescaled(self, scale: float, location: float = 0.0) -> "Distribution":
        """The member of the same symmetric family that has this scale and location."""
        *_, location_key, scale_key = FAMILIES[self.name].parameters
        changed = {location_key: location, scale_key: scale}
        return Distribution(self.name, {**self.parameters, **changed})

    @property
    def scale(self) -> float:
        """The scale parameter of a symmetric family."""
        return self.parameters[FAMILIES[self.name].parameters[-1]]

    @property
    def _degrees(self) -> float:
        """Of a Student-t or a Cauchy. With more than these, it is as good as normal."""
        return min(self.parameters.get("nu", 1.0), 200.0)

    def mixing(self, logs: np.ndarray) -> np.ndarray:
        """The density of log λ, up to a constant, if the family at scale 1 is Normal(0, √λ).

        Each long-tailed family is such a mixture (Andrews and Mallows, 1974).
        """
        if self.name == "Logistic":
            return scipy.stats.kstwobign.pdf(np.exp(logs / 2) / 2) * np.exp(logs / 2)
        if self.name == "Laplace":
            return np.exp(logs - np.exp(logs) / 2)
        return np.exp(self._degrees / 2 * (1 - logs - np.exp(-logs)))

    @property
    def mixing_width(self) -> float:
        """About the sd of that density, or more if it is wide."""
        return math.sqrt(2 / self._degrees)

    def __str__(self) -> str:
        shown = (f"{key}={value:.4g}" for key, value in self.parameters.items())
        return f"{self.name}({', '.join(shown)})"


class StatedPrior(NamedTuple):
    """The parts of a term's ``prior``. Each is None if it was left out, or has no meaning."""

    distribution: Distribution  # for a symmetric family, with location 0 and scale 1
    location: float | None = None
    scale: float | Distribution | None = None


def parts_of(prior: Mapping[str, Any]) -> StatedPrior:
    """Split up what :func:`read_prior` gave."""
    name, given = prior["dist"], {key: value for key, value in prior.items() if key != "dist"}
    if not FAMILIES[name].symmetric:
        return StatedPrior(Distribution(name, given))
    location, scale = (given.pop(key, None) for key in FAMILIES[name].parameters[-2:])
    if isinstance(scale, Mapping):
        scale = parts_of(scale).distribution
    return StatedPrior(Distribution(name, given).rescaled(1.0), location, scale)


def read_prior(prior: object) -> dict[str, Any]:
    """A checked prior as plain data, which is the same however the prior was written.

    >>> read_prior({"dist": "StudentT", "kwargs": {"sigma": 1, "nu": 4}})
    {'dist': 'StudentT', 'nu': 4.0, 'sigma': 1.0}
    """
    given = _flattened(prior)
    name = choice("dist", given.pop("dist"), FAMILIES)
    family = FAMILIES[name]
    for key in given:
        if key in OPTIONS:
            raise InputError(f"`{key}` cannot be honoured, since {OPTIONS[key]}. Leave it out.")
        if key not in family.parameters:
            raise InputError(f'{name} has no parameter "{key}". {suggest(key, family.parameters)}')
    optional = family.parameters[-2:] if family.symmetric or name == "TruncatedNormal" else ()
    if lacking := [key for key in family.parameters if key not in (*given, *optional)]:
        raise InputError(f"{name} needs {listing(lacking)}.")
    values = {key: _parameter(name, key, given[key]) for key in family.parameters if key in given}
    if name == "TruncatedNormal" and not set(BOUNDS) & set(values):
        raise InputError('TruncatedNormal needs "lower", "upper" or both.')
    if values.get("lower", -math.inf) >= values.get("upper", math.inf):
        raise InputError(f'"lower" of {name} must be below "upper".')
    return {"dist": name, **values}


def _flattened(prior: object) -> dict[str, Any]:
    """The keys of a prior, with those that pymc-extras keeps under ``kwargs`` among them."""
    written = prior.to_dict() if isinstance(prior, PriorObject) else prior
    if not isinstance(written, Mapping) or not isinstance(written.get("dist"), str):
        raise InputError(
            'it must name a family under "dist", as {"dist": "StudentT", "nu": 4, "sigma": 1} '
            f"does, or be a pymc-extras Prior. It cannot be {prior!r}."
        )
    given = dict(written)
    inner = given.pop("kwargs", {})
    if not isinstance(inner, Mapping):
        raise InputError(f"kwargs must map parameters to their values, not be {inner!r}.")
    if twice := [key for key in inner if key in given]:
        raise InputError(f"it gives {listing(twice)} twice.")
    # These values of the options ask for nothing.
    idle: dict[str, tuple] = {"dims": (None, (), []), "transform": (None,), "centered": (True,)}
    return {
        key: value
        for key, value in (given | dict(inner)).items()
        if not any(type(value) is type(same) and value == same for same in idle.get(key, ()))
    }


def _parameter(name: str, key: str, value: object) -> Any:
    """A checked number or, for the scale of a symmetric family, perhaps a prior of its own."""
    family, subject = FAMILIES[name], f'"{key}" of {name}'
    if not isinstance(value, Mapping | PriorObject):
        is_location = key in ("mu", *BOUNDS) or (family.symmetric and key == family.parameters[-2])
        return number(subject, value) if is_location else positive(subject, value)
    if not (family.symmetric and key == family.parameters[-1]):
        raise InputError(
            f"{subject} must be a number. Only the scale of a symmetric family can have a prior."
        )
    with about(subject):
        nested = read_prior(value)
        require_positive(parts_of(nested).distribution)
    return nested


def require_positive(distribution: Distribution) -> None:
    """Refuse, as the prior of a learnt sd, a distribution that reaches below zero."""
    if distribution.support[0] < 0:
        raise InputError(
            f"this {distribution.name} can be negative, so it cannot be the prior of a learnt sd. "
            'Use a positive family, such as HalfNormal, or one whose "lower" is zero or more.'
        )
