"""How the prior variances of a subspace's coefficients follow from a term's hyperparameters.

A *hyperparameter* is a learnt scale, correlation or share. A term's is the variable ``NAME__``
and a name that ends in one of those below. The methods take their values by name, in NumPy or
PyTensor, each with a last axis of length one. Along that axis the result runs over the
coefficients on the subspace's last ``axes``, and all other axes broadcast.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from bayesdemog._utils.spec import variable

SD, DRIFT = "sd", "drift"
DRIFT_SD = variable(DRIFT, SD)
STEP_SD, WEIGHT = variable("step", SD), "weight"
CORRELATIONS, SHARE = ("correlation", "partial_correlation"), "spatial_share"

Values = Mapping[str, Any]


class Variances(ABC):
    """The prior of some normal coefficients with mean zero, given the hyperparameters."""

    axes: int = 0  # how many of a subspace's last axes the variances change along
    dependent: ClassVar[bool] = False  # whether the coefficients on those axes are correlated

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The hyperparameters that they depend on."""

    @property
    def size(self) -> int:
        """The number of coefficients on those axes."""
        return 1

    @abstractmethod
    def sd(self, values: Values, xp: ModuleType = np) -> Any:
        """The marginal sd of each coefficient."""

    def draw(self, values: Values, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Coefficients, whose last axis is that of :meth:`sd`."""
        return self.sd(values) * rng.standard_normal(shape)

    def dependence(self, values: Values, coefficients: Any, xp: ModuleType) -> Any:
        """The log density of ``dependent`` coefficients, less that of independent ones."""
        raise NotImplementedError


@dataclass(frozen=True)
class Scales(Variances):
    """One variance for all the coefficients: ``known`` + Σ weight·σ², over some learnt scales σ."""

    weights: tuple[tuple[str, float], ...] = ()
    known: float = 0.0

    @classmethod
    def of(cls, name: str, weight: float = 1.0) -> "Scales":
        return cls(((name, weight),))

    def __add__(self, other: "Scales") -> "Scales":
        return Scales(self.weights + other.weights, self.known + other.known)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.weights)

    def sd(self, values: Values, xp: ModuleType = np) -> Any:
        if self.names and self == Scales.of(self.names[0]):
            return values[self.names[0]]
        parts = (np.float64(weight) * values[name] ** 2 for name, weight in self.weights)
        return sum(parts, np.float64(self.known)) ** 0.5
