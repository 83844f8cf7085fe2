"""The continuous-time Markov block: PyTensor in, PyTensor out, batched and differentiable.

Rows are origins: ``Q[i, j]`` is the rate from ``i`` to ``j``, and ``P(t) = exp(Qt)``.
"""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesdemog._utils import precision as _precision

if TYPE_CHECKING:
    from bayesdemog.ctmc.ops import generator, occupancy, transition_matrix

__all__ = ["generator", "occupancy", "transition_matrix"]


@cache
def __getattr__(name: str) -> Any:
    # The array kernels beside this file must be importable without PyTensor.
    if name not in __all__:
        raise AttributeError(f"module 'bayesdemog.ctmc' has no attribute {name!r}")
    return _precision.float64()(getattr(import_module("bayesdemog.ctmc.ops"), name))


def __dir__() -> list[str]:
    return list(__all__)
