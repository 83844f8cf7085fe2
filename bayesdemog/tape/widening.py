"""Variables in float64, inside a user's model that is sampled in another ``floatX``."""

from collections.abc import Iterable
from typing import Any

from pymc.logprob.transforms import Transform
from pytensor import config


class _Widening(Transform):
    """A variable's usual transform, if it has one, from a value of a narrower type."""

    def __init__(self, usual: Transform | None, dtype: str) -> None:
        self.usual, self.dtype = usual, dtype
        self.name = usual.name if usual else dtype
        self.ndim_supp = usual.ndim_supp if usual else 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (self.usual.forward(value, *inputs) if self.usual else value).astype(self.dtype)

    def backward(self, value: Any, *inputs: Any) -> Any:
        wide = value.astype("float64")
        return self.usual.backward(wide, *inputs) if self.usual else wide

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        wide = value.astype("float64")
        return self.usual.log_jac_det(wide, *inputs) if self.usual else wide.zeros_like()


def sample_as_floatx(model: Any, variables: Iterable[Any]) -> None:
    """PyMC's NUTS takes only values of type floatX. All that follows from them stays float64."""
    for variable in variables:
        if variable.dtype == "float64" != config.floatX:
            transform = _Widening(model.rvs_to_transforms[variable], config.floatX)
            del model.values_to_rvs[model.rvs_to_values[variable]]
            model.create_value_var(variable, transform=transform, default_transform=None)
