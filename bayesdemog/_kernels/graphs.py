"""From the graphs of a PyMC model to functions of one vector, by whichever compiler is in use.

A step method, such as an account's, lies below ``inference`` and cannot name a back end. It makes
a :class:`Conditional`, which takes the compiler from its context, as a PyMC variable takes its
model. That is PyTensor under plain ``pm.sample``, and the fit's back end within ``Model.fit``.
This module uses only the public interfaces of PyMC and PyTensor.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.graph import clone_replace, graph_replace, rewrite_graph
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from pytensor.tensor import TensorVariable

Point = dict[str, np.ndarray]  # the values of a model's variables, unconstrained, by name
# From a vector to some outputs, and the gradient of the first if it was asked for. For one thread.
Evaluator = Callable[[np.ndarray], tuple[list[np.ndarray], np.ndarray]]
MOST_OPERANDS = 31  # of a sum or a product that PyTensor hands to NumPy


def _in_halves(graph: Any, node: Any) -> list[TensorVariable] | None:
    """A rewrite of a long sum or product, such as the log density of a model with many terms."""
    if len(node.inputs) <= MOST_OPERANDS:
        return None
    half = len(node.inputs) // 2
    return [node.op(node.op(*node.inputs[:half]), node.op(*node.inputs[half:]))]


# Options for a function whose few thousand calls would not repay making machine code. The rewrites
# are the usual ones, some of which prevent overflow, but NumPy cannot run Ops that were fused.
INTERPRETED = {
    "mode": Mode(linker="py", optimizer="fast_run")
    .excluding("fusion", "inplace")
    .register((WalkingGraphRewriter(node_rewriter([pt.add, pt.mul])(_in_halves)), 99))
}


class Compiler:
    """PyTensor's compiler. The back ends extend it."""

    default_options: ClassVar[Mapping[str, Any]] = {}

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """A context within which :class:`Conditional` and :func:`first_point` use this one."""
        token = _IN_USE.set(self)
        try:
            yield
        finally:
            _IN_USE.reset(token)

    def first_point(self, model: pm.Model, start: Mapping[str, np.ndarray]) -> Point:
        """The constrained values in ``start``, and PyMC's for the other variables, as a point."""
        for name, value in start.items():
            model.set_initval(model[name], value)
        return model.initial_point()

    def compile(
        self,
        vector: TensorVariable,
        outputs: Sequence[TensorVariable],
        gradient: bool = False,
        held: Mapping[TensorVariable, np.ndarray] = {},
        options: Mapping[str, Any] | None = None,
    ) -> Evaluator:
        """The outputs as a function of ``vector``, whose length is fixed.

        ``held`` has an array for each other input, which the caller may overwrite between calls.
        ``options`` are keywords for ``pm.compile``, where that is used.
        """
        slope = pt.zeros(0)
        if gradient:
            # As in PyMC, forms such as log(sigmoid(x)) are made stable before they are derived.
            rewrites = {"include": ("canonicalize", "stabilize"), "exclude": ("local_view_op",)}
            outputs = rewrite_graph(clone_replace(list(outputs)), **rewrites)
            slope = pytensor.grad(outputs[0], vector, disconnected_inputs="ignore")
        options = {"on_unused_input": "ignore", **self.default_options, **(options or {})}
        function = pm.compile([vector, *held], [*outputs, slope], **options)
        return partial(_evaluate, function, list(held.values()))


_IN_USE = ContextVar("compiler", default=Compiler())  # noqa: B039  # it holds no state


def _evaluate(
    function: Callable[..., Any], held: list[np.ndarray], vector: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    with np.errstate(all="ignore"):  # a sampler tries wild points, and rejects them
        *values, gradient = map(np.array, function(vector, *held))
    return values, gradient


def at(values: TensorVariable, index: np.ndarray) -> TensorVariable:
    """``values[index]``. Given a plain array, PyTensor would look at each element in Python."""
    return values[pt.as_tensor(index)]


def first_point(model: pm.Model, start: Mapping[str, np.ndarray]) -> Point:
    """:meth:`Compiler.first_point`, by the compiler that is in use."""
    return _IN_USE.get().first_point(model, start)


def over_vector(
    graphs: Sequence[TensorVariable], variables: Sequence[TensorVariable], point: Point
) -> tuple[TensorVariable, list[TensorVariable]]:
    """A new vector, and the graphs with consecutive parts of it in place of ``variables``.

    Each part has the shape that its variable has in ``point``.
    """
    ends = np.cumsum([0, *(point[variable.name].size for variable in variables)]).tolist()
    vector = pt.vector(shape=(ends[-1],), dtype="float64")
    parts = {
        variable: variable.type.filter_variable(
            vector[start:end].reshape(point[variable.name].shape).astype(variable.dtype)
        )
        for variable, start, end in zip(variables, ends, ends[1:], strict=False)
    }
    return vector, graph_replace(list(graphs), parts, strict=False)


def untransformed(
    model: pm.Model,
) -> tuple[dict[str, TensorVariable], dict[str, TensorVariable]]:
    """An input for each free variable as the draws hold it, and the log density's terms in those.

    Both are by name. There is a term for each random variable and each potential.
    """
    values = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    valued = values | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    terms = {potential.name: potential for potential in model.potentials}
    terms |= {rv.name: pm.logp(rv, value) for rv, value in valued.items()}
    graphs = clone_replace(list(terms.values()), values)
    return {rv.name: value for rv, value in values.items()}, dict(zip(terms, graphs, strict=True))


def varying_sum(
    terms: Sequence[TensorVariable], variables: Sequence[TensorVariable]
) -> TensorVariable:
    """The sum of those terms of a log density that depend on any of the variables."""
    varying = (term.sum() for term in terms if set(variables) & set(ancestors([term])))
    return sum(varying, pt.zeros(()))


class Conditional:
    """Graphs as a function of some of a model's variables, while the others are held.

    It is called with ``variables`` flattened into one vector, and gives the list of ``outputs``
    and, if asked, the gradient of the first. Every other variable keeps the value that was last
    given to :meth:`hold`, or else the one in ``point``. ``options`` are for ``pm.compile``.
    """

    def __init__(
        self,
        variables: Sequence[TensorVariable],
        point: Point,
        outputs: Sequence[TensorVariable],
        gradient: bool = False,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        vector, graphs = over_vector(outputs, variables, point)
        others = [leaf for leaf in explicit_graph_inputs(graphs) if leaf is not vector]
        held = {leaf: np.array(point[leaf.name], leaf.dtype, order="C") for leaf in others}
        self._held = {leaf.name: values for leaf, values in held.items()}
        self._evaluate = _IN_USE.get().compile(vector, graphs, gradient, held, options)

    def hold(self, point: Point) -> None:
        for name, values in self._held.items():
            values[...] = point[name]

    def __call__(self, vector: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        return self._evaluate(vector)
