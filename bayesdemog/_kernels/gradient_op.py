"""The PyTensor Op over a kernel that gives a value and its gradient in one pass."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesdemog._kernels.native import Native, describe
from bayesdemog._utils import compat


@compat.differentiable
class ValueAndGradient(Op):
    """Inputs → a value, and then its gradient in each of the ``parameters``.

    The other inputs are data. If there are several values, each depends only on its own row of a
    parameter. There is no second derivative.
    """

    __props__ = ()
    parameters: ClassVar[tuple[int, ...]] = (0,)  # places among the inputs
    value_ndim: ClassVar[int] = 1
    run: ClassVar[Callable[..., Any]]  # from the inputs to the outputs, as arrays
    native: ClassVar[Native]

    by_row, adjoint = False, None

    @property
    def wrt(self) -> list[int]:
        return list(self.parameters)

    @property
    def arguments(self) -> tuple[Any, ...]:
        return tuple(self.native.dtypes)

    def entry(self) -> Any:
        return self.native.compiled

    def describe(self, arrays: list[np.ndarray]) -> np.ndarray:
        return describe(arrays)

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        ndims = [self.value_ndim, *(tensors[k].ndim for k in self.parameters)]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=(None,) * n) for n in ndims])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        for output, value in zip(outputs, type(self).run(*inputs), strict=True):
            output[0] = np.asarray(value)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k in self.parameters] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        found = [DisconnectedType()() for _ in inputs]
        first_order = all(
            isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]
        )
        for k, gradient in zip(self.parameters, outputs[1:], strict=True):
            if not first_order:
                found[k] = grad_not_implemented(self, k, inputs[k])
            elif gradient.ndim > 1:
                found[k] = cotangents[0][:, None] * gradient
            else:
                found[k] = (cotangents[0][0] if self.value_ndim else cotangents[0]) * gradient
        return found
