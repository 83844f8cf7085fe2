"""The saddlepoint kernel as a PyTensor Op, with its value and gradient from one pass."""

from collections.abc import Callable
from typing import Any, ClassVar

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
from bayesdemog.tape.native import Native, matrix, write


@compat.differentiable
class LogG(Op):
    __props__ = ()
    native: ClassVar[Native]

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


def _native(table: Any, found: Any) -> int:
    q, edges = matrix(table, 0, np.float64), matrix(table, 1, np.int64)
    counts, start = matrix(table, 2, np.float64), matrix(table, 4, np.float64)
    people = matrix(table, 3, np.float64).reshape(len(q), 3, q.shape[1])
    try:
        values, gradient = log_g(q, edges, counts, people, start)
    except Exception:
        return 0
    write(found, write(found, np.int64(0), values), gradient.ravel())
    return 1


_SOURCES = [__file__, saddlepoint.__file__, moments.__file__, exponential.__file__]
compat.register_numba(LogG, _compiled, _SOURCES)
LogG.native = Native(_native, "xifff", _SOURCES)
