"""A data entry as one random variable: its values, their density, and new values like them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn, Self

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError, choice, listing, warn
from bayesdemog.memory import Memory

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

Labels = Mapping[str, Sequence[str] | np.ndarray]  # by axis, without the entry's name
MOST_CUTS = 40  # of the highest rates, each to a tenth


class Parameter(NamedTuple):
    """An unknown of an entry other than its rates, with its prior."""

    family: str  # PyMC's name for the distribution
    arguments: tuple[float | np.ndarray, ...]
    axes: Labels

    def declare(self, entry: str, key: str) -> "TensorVariable":
        """Add it to the current model."""
        import pymc as pm

        from bayesdemog._kernels.variables import labelled_dims

        dims = labelled_dims(coords_of(entry, self.axes)) or None
        return getattr(pm, self.family)(variable(entry, key), *self.arguments, dims=dims)


class Observation(ABC):
    """The distribution of an entry's data, given its rates and its parameters.

    Attributes
    ----------
    values
        The data as an array of floats, with NaN where there is nothing. The first axis is that of
        the entry's pointwise log-likelihood.
    axes
        The labels of each axis.
    attrs
        What ArviZ's ``observed_data`` says of them. ``unit`` is what a value is.
    parameters
        What the methods below take by keyword, beside the rates.
    """

    family: ClassVar[str]
    values: np.ndarray
    axes: Labels
    attrs: Mapping[str, str] = {"unit": "count"}
    parameters: Mapping[str, Parameter] = {}
    memory = Memory()

    def _take_memory(self, memory: Memory) -> None:
        """Its scores are one more parameter. The model gives their prior, and may share them."""
        self.memory, labels = memory, memory.prior.labels
        if labels:
            self.parameters = {**self.parameters, "memory": Parameter("", (), {"score": labels})}

    @abstractmethod
    def logp(self, rates: "TensorVariable", **parameters: Any) -> "TensorVariable":
        """The log density of ``values``, over their first axis."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, rates: np.ndarray, **parameters: Any) -> np.ndarray:
        """New values, which need not be flat or have the NaNs. Extreme rates raise InputError."""

    @abstractmethod
    def with_values(self, values: np.ndarray) -> Self:
        """The same design with other data, which has the same rates and parameters."""

    def refuse_other_values(self, cause: str) -> NoReturn:
        raise InputError(
            f"{self.family} has a density only for its own data here, since {cause}. For other "
            "data, make a new entry, as `model.simulate()` does."
        )

    def labelled(self, name: str) -> xr.DataArray:
        coords = coords_of(name, self.axes)
        return xr.DataArray(self.values, coords, tuple(coords), name, dict(self.attrs))

    def declare(
        self, name: str, rates: "TensorVariable", given: Mapping[str, Any]
    ) -> "TensorVariable":
        """Add the observed variable to the current model, with the parameters not ``given``."""
        import pytensor.tensor as pt

        from bayesdemog._kernels.variables import labelled_dims

        if "memory" in self.parameters and "memory" not in given:
            given = {**given, "memory": self.memory.vector()}
        priors = {k: v.declare(name, k) for k, v in self.parameters.items() if k not in given}
        dims = labelled_dims(coords_of(name, self.axes))
        # PyMC would make an unknown of each NaN in an array, and does not in a constant.
        observed = pt.constant(self.values)
        return self.variable(name, rates, {**priors, **given}, dims=dims, observed=observed)

    def variable(
        self, name: str | None, rates: "TensorVariable", given: Mapping[str, Any], **options: Any
    ) -> "TensorVariable":
        """The random variable, for which every parameter must be ``given``."""
        import pytensor.tensor as pt

        from bayesdemog._kernels.variables import custom_variable

        for key in given:
            choice(f"A parameter of {self.family}", key, self.parameters)
        if lacking := [key for key in self.parameters if key not in given]:
            raise InputError(f"{self.family} needs {listing(lacking)} too, beside the rates.")
        tensors = [
            pt.broadcast_to(pt.cast(given[key], "float64"), tuple(map(len, each.axes.values())))
            for key, each in self.parameters.items()
        ]
        start = np.nan_to_num(self.values)
        return custom_variable(
            name, self.family, [rates, *tensors], start, self._logp, self._draw, **options
        )

    def _logp(self, value: "TensorVariable", rates: "TensorVariable", *rest: Any) -> Any:
        """A kernel's data are worked out from the values beforehand, so they must be known."""
        from bayesdemog._kernels.variables import known_value

        if (values := known_value(value)) is None:
            raise InputError(
                f"{self.family} takes its data as an array of numbers, and not as pm.Data or "
                "another variable."
            )
        if values.shape != self.values.shape:
            raise InputError(
                f"{self.family} has the shape {self.values.shape} here, and not {values.shape}."
            )
        same = np.array_equal(values, self.values, equal_nan=True)
        if not (same or np.array_equal(np.isfinite(values), np.isfinite(self.values))):
            raise InputError(f"{self.family} needs a number just where its own data have one.")
        if not same and ((values < 0) & (self.values >= 0)).any():
            raise InputError(f"{self.family} cannot have negative values.")
        observation = self if same else self.with_values(values)
        return observation.logp(rates, **dict(zip(self.parameters, rest, strict=True)))

    def _draw(self, rng: np.random.Generator, rates: np.ndarray, *rest: np.ndarray) -> np.ndarray:
        parameters = dict(zip(self.parameters, rest, strict=True))
        drawn = simulable(lambda capped: self.draw(rng, capped, **parameters), rates)
        return np.where(np.isnan(self.values), np.nan, drawn.reshape(self.values.shape))


def simulable(simulate: Callable[[np.ndarray], np.ndarray], rates: np.ndarray) -> np.ndarray:
    """``simulate(rates)``, after capping any rates that are too high for it, with a warning.

    A wide prior gives such rates now and then, and one draw must not stop a run of thousands.
    """
    cap = np.inf
    for cuts in range(MOST_CUTS, -1, -1):
        try:
            with np.errstate(all="ignore"):
                drawn = simulate(np.clip(rates, -cap, cap).astype(float))
            break
        except InputError:
            if not cuts:
                raise
            cap = min(cap, np.abs(rates).max(), 1e20) / 10
    if cap < np.inf:
        warn(
            "Some draws have rates too high to simulate, which were capped. So the predictions "
            "understate the upper tail. Narrower priors avoid this."
        )
    return drawn


def coords_of(entry: str, axes: Labels) -> dict[str, np.ndarray]:
    """An entry's dimensions, as the draws name them."""
    return {variable(entry, axis): np.array(labels, dtype=str) for axis, labels in axes.items()}


def squeezed(values: np.ndarray, axes: Labels) -> tuple[np.ndarray, Labels]:
    """Without a second axis of length one, so that the values line up with their log density."""
    if values.shape[1] > 1:
        return values, axes
    return values[:, 0], dict(list(axes.items())[:1])
