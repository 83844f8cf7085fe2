"""The PyTensor Op over a kernel that gives a log-likelihood and its gradient in one pass."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numba import njit
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesdemog import compat
from bayesdemog.ctmc import packing
from bayesdemog.tape.native import Native, vector, write


@compat.differentiable
class PackedLikelihood(Op):
    """(parameters, packed integers, packed reals) → the total log-likelihood, and its gradient.

    ``kernel`` takes those and whether to differentiate. Its first results are the terms and
    the gradient.
    """

    __props__ = ()
    kernel: ClassVar[Callable[..., Any]]
    native: ClassVar[Native]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [pt.dvector(), pt.dvector()])

    def total(self, theta: Any, integers: np.ndarray, reals: np.ndarray) -> Any:
        return self(theta, integers, reals)[0][0]

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        terms, outputs[1][0] = type(self).kernel(*(array.copy() for array in inputs), True)[:2]
        outputs[0][0] = terms.sum(keepdims=True)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [False, False], [False, False]]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        data = [DisconnectedType()() for _ in inputs[1:]]
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0]), *data]
        return [cotangents[0][0] * outputs[1], *data]


@njit(inline="always")
def call_native(kernel: Callable[..., Any], table: Any, found: Any) -> int:
    theta, integers = vector(table, 0, np.float64), vector(table, 1, np.int64)
    try:
        results = kernel(theta, integers, vector(table, 2, np.float64), np.bool_(True))
    except Exception:
        return 0
    found[0] = results[0].sum()
    write(found, np.int64(1), results[1])
    return 1


def compile_with_numba(
    op_class: type[PackedLikelihood], native: Callable[..., int], modules: Iterable[Any]
) -> None:
    """``modules`` hold the kernel's source, on which the compiled forms are keyed.

    ``native`` hands the kernel to :func:`call_native`. Numba could not cache a closure that did.
    """
    kernel = op_class.kernel

    def make(op: PackedLikelihood) -> Callable[..., Any]:
        # The copies give the kernel one array type, so it compiles once.
        @njit
        def run(theta: np.ndarray, integers: np.ndarray, reals: np.ndarray) -> Any:
            found = kernel(theta.copy(), integers.copy(), reals.copy(), np.bool_(True))
            return np.full(1, found[0].sum()), found[1]

        return run

    sources = [__file__, *(str(module.__file__) for module in (packing, *modules))]
    compat.register_numba(op_class, make, sources)
    op_class.native = Native(native, "xif", sources)
