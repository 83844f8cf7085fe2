"""The saddlepoint kernel as a PyTensor Op, with its value and gradient from one pass."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import njit
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesdemog import compat
from bayesdemog.ctmc import exponential, moments
from bayesdemog.registration import saddlepoint
from bayesdemog.registration.saddlepoint import log_g


@compat.differentiable
class LogG(Op):
    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = log_g(*(array.copy() for array in inputs))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True]] + [[False, False]] * 4

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        data = [DisconnectedType()() for _ in inputs[1:]]
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0]), *data]
        return [cotangents[0][:, None] * outputs[1], *data]


def _compiled(op: LogG) -> Callable[..., Any]:
    @njit
    def run(q: Any, edges: Any, counts: Any, people: Any, start: Any) -> Any:
        return log_g(q.copy(), edges.copy(), counts.copy(), people.copy(), start.copy())

    return run


_SOURCES = [__file__, saddlepoint.__file__, moments.__file__, exponential.__file__]
compat.register_numba(LogG, _compiled, _SOURCES)
