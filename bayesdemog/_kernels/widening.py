"""A part in float64 of a user's model that is sampled in a narrower ``floatX``."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import pymc as pm
from pytensor import config
from pytensor.tensor.random.op import RandomVariable

from bayesdemog._utils import precision


@contextmanager
def in_float64() -> Iterator[None]:
    """What is added to the current model is computed in float64, from variables of type floatX."""
    with nullcontext() if config.floatX == "float64" else _Widening(), precision.float64():
        yield


class _Widening(pm.Model):
    """PyMC's NUTS takes only variables of type floatX. Each is declared so, and read as float64."""

    def __init__(self) -> None:
        super().__init__()
        self._sampled_as = config.floatX

    def register_rv(self, variable: Any, name: str, **options: Any) -> Any:
        node = variable.owner
        free = options.get("observed") is None
        if not (free and variable.dtype == "float64" and isinstance(node.op, RandomVariable)):
            return super().register_rv(variable, name, **options)
        narrow = type(node.op)(**node.op._props_dict() | {"dtype": self._sampled_as})
        declared = super().register_rv(narrow.make_node(*node.inputs).outputs[1], name, **options)
        wide = declared.astype("float64")
        wide.name = declared.name
        return wide
