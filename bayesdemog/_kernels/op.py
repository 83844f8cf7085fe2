"""The PyTensor Op over a compiled kernel."""

from collections.abc import Callable
from contextlib import suppress
from inspect import unwrap
from operator import attrgetter
from pkgutil import resolve_name
from types import SimpleNamespace
from typing import Any, get_args, get_type_hints

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import typeof
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from bayesdemog._kernels.arrays import as_leaf, flatten, prototype, unflatten
from bayesdemog._kernels.calling import nest, try_nest
from bayesdemog._kernels.jit import register_op
from bayesdemog._utils import compat

Kernel = Callable[..., tuple[Any, ...]]


@compat.differentiable
class KernelOp(Op):
    """A kernel as a node of a graph, for PyTensor's Python and numba modes and for the tape.

    All but the names of the parameters is read from the kernel's annotations, which are those of
    :mod:`bayesdemog._kernels.arrays`::

        @jit
        def poisson(rates: Float1D, data: Counts) -> tuple[np.ndarray, np.ndarray]:
            terms = data.events * np.log(rates) - data.exposure * rates
            return terms, data.events / rates - data.exposure

        log_likelihood = KernelOp(poisson, "rates")(rates, Counts(events, exposure))

    The Op is called as the kernel is, and has one input for each leaf of the arguments. There is
    no second derivative.

    Parameters
    ----------
    kernel
        A jitted function at the top of a module, which returns a tuple. A likelihood returns its
        terms (or their sum), and then the gradient of their sum in each parameter. Any further
        results are ignored. The Op's value is the sum.
    parameters
        The names of the arguments in which the Op is differentiable. Each is an array of floats.
    by_row
        The Op's value is the vector of terms. There must be one parameter, and each term must
        depend only on its row of that.
    adjoint
        For a kernel that returns one array and no gradient, the kernel of its vector-Jacobian
        product. That takes the same arguments and then the array's cotangent, and returns a
        cotangent for each parameter. Both kernels annotate their results with aliases too. The
        array's shape must not depend on the parameters' values.
    """

    __props__ = ("path", "parameters", "by_row")

    def __init__(
        self, kernel: Kernel, *parameters: str, by_row: bool = False, adjoint: Kernel | None = None
    ) -> None:
        # Another process must import the kernel by its name, or it would not find the cache.
        self.path = f"{kernel.__module__}:{kernel.__qualname__}"
        self.parameters, self.by_row = parameters, by_row
        self.adjoint = None if adjoint is None else KernelOp(adjoint)
        hints = get_type_hints(unwrap(kernel), include_extras=True)
        returns, names = hints.pop("return"), list(hints)
        self.arguments = tuple(map(prototype, hints.values()))
        # The parameters' positions among the Op's inputs.
        self.wrt = [len(flatten(self.arguments[: names.index(name)])) for name in parameters]
        is_likelihood = parameters and adjoint is None
        results = [hints[name] for name in parameters] if is_likelihood else get_args(returns)
        self.output_ndims = [int(by_row)] if is_likelihood else []
        self.output_ndims += [prototype(result).ndim for result in results]
        self.reduce = np.sum if is_likelihood and not by_row else np.asarray
        self.default_output = 0 if parameters else None

    @property
    def kernel(self) -> Kernel:
        return resolve_name(self.path)

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [
            pt.specify_shape(leaf.astype(np.asarray(like).dtype.name), [None] * np.ndim(like))
            if isinstance(leaf, Variable)
            else pt.constant(as_leaf(leaf, like))
            for leaf, like in zip(flatten(arguments), flatten(self.arguments), strict=True)
        ]
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in self.output_ndims]
        return Apply(self, inputs, outputs)

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        first, *rest = self.kernel(*unflatten(iter(inputs), self.arguments))
        for output, result in zip(outputs, [self.reduce(first), *rest], strict=False):
            output[0] = np.asarray(result)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        """The vector-Jacobian product: the cotangents of the inputs, from those of the outputs."""
        pulled = [grad_not_implemented(self, k, variable) for k, variable in enumerate(inputs)]
        cotangent, *of_gradients = cotangents
        if self.wrt and all(isinstance(other.type, DisconnectedType) for other in of_gradients):
            if self.adjoint:
                products = self.adjoint(*inputs, cotangent, return_list=True)
            else:
                products = [(gradient.T * cotangent).T for gradient in outputs[1:]]
            for k, product in zip(self.wrt, products, strict=True):
                pulled[k] = product
        return pulled


@compat.differentiable
class PointwiseOp(KernelOp):
    """The vector of a likelihood's terms, each of which may depend on every parameter.

    The kernel must multiply each term by a weight, and its last argument must say whether the
    gradient is wanted. The vector-Jacobian product is then the gradient of the terms' sum, with the
    cotangent among the weights. That takes a second call, which ``KernelOp`` saves.

    ``weights`` names that array among the arguments, as in ``"data.weights"``.
    """

    __props__ = ("path", "parameters", "weights")

    def __init__(self, kernel: Kernel, *parameters: str, weights: str) -> None:
        super().__init__(kernel, *parameters)
        self.weights, self.total = weights, KernelOp(kernel, *parameters)
        self.wrt, self.output_ndims, self.reduce = [], [1], np.asarray

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        arguments = dict(zip(get_type_hints(unwrap(self.kernel)), self.arguments, strict=False))
        weights = attrgetter(self.weights)(SimpleNamespace(**arguments))
        weighted = [
            variable * cotangents[0] if like is weights else variable
            for variable, like in zip(inputs[:-1], flatten(self.arguments), strict=False)
        ]
        gradients = self.total.make_node(*weighted, True).outputs[1:]
        pulled = dict(zip(self.total.wrt, gradients, strict=True))
        return [pulled.get(k, grad_not_implemented(self, k, x)) for k, x in enumerate(inputs)]


def _numba_form(op: KernelOp) -> Callable[..., Any]:
    """What :meth:`KernelOp.perform` does, for numba to compile."""
    kernel, reduce = op.kernel, op.reduce
    wanted, count = typeof(op.arguments), len(op.output_ndims)

    def one_output(*inputs: np.ndarray) -> np.ndarray:
        return kernel(*nest(inputs, wanted))[0]

    def several_outputs(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        results = kernel(*nest(inputs, wanted))
        return (np.asarray(reduce(np.asarray(results[0]))),) + results[1:count]  # noqa: RUF005

    return one_output if count == 1 else several_outputs


# PyTensor's numba linker calls ``perform`` if an Op has no numba form, which is only slower.
with suppress(Exception):
    try_nest(np.zeros(2), np.zeros(4)[::2], np.array(0))
    register_op(KernelOp, _numba_form)


def never_changes(variable: Variable) -> Variable:
    """Promise that a shared variable keeps its value. The tape declines any other."""
    variable.tag.never_changes = True
    return variable


def shared_constant(array: np.ndarray, name: str) -> Variable:
    """Large data for a kernel, which PyTensor then neither copies nor compiles into its code."""
    return never_changes(pytensor.shared(array, name=name, borrow=True))
