"""Writing a PyTensor graph onto a tape.

What does not depend on the parameters is computed now, by PyTensor. Indexing and reshaping move
places about, and cost nothing later. Sums and fixed multiples are gathered until their result is
needed, and then become one sparse matrix.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from bayesdemog._kernels.native import Native
from bayesdemog.inference.backends.tape import machine
from bayesdemog.inference.backends.tape.tape import Tape

# Ops are known by name, since PyTensor 2 and 3 do not have the same ones.
MOVING = {"DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Alloc"}
SAME = {"ViewOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar"}
ADDING = {"AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
LONG_ROW = 16  # from which a dense product is quicker than a sparse one


class Unsupported(Exception):
    """The graph has an Op for which the tape has no instruction."""


class Varying:
    """An array that depends on the parameters: weights × memory[places], summed over axis 0."""

    def __init__(self, places: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.settled = weights is None
        self.places = np.asarray(places)[None] if weights is None else places
        self.weights = np.broadcast_to(1.0 if weights is None else weights, self.places.shape)
        self.shape = self.places.shape[1:]

    def spread(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        padded = (len(self.places), *[1] * (len(shape) - len(self.shape)), *self.shape)
        full = (len(self.places), *shape)
        places, weights = (array.reshape(padded) for array in (self.places, self.weights))
        return np.broadcast_to(places, full), np.broadcast_to(weights, full)


class Held(NamedTuple):
    """An array that may be overwritten between runs. Only a kernel can read one."""

    values: np.ndarray


def record(
    tape: Tape,
    inputs: Mapping[Any, np.ndarray],
    outputs: Sequence[Any],
    held: Mapping[Any, np.ndarray] | None = None,
) -> list[np.ndarray]:
    """The places of the outputs, given those of the inputs."""
    known: dict[Any, Any] = {variable: Varying(places) for variable, places in inputs.items()}
    known |= {variable: Held(values) for variable, values in (held or {}).items()}
    writer = _Writer(tape)
    return [writer.places(output) for output in _walk(known, outputs, writer.apply)]


def evaluate(outputs: Sequence[Any]) -> list[np.ndarray]:
    """The values of a graph that has no inputs."""
    return [np.asarray(output) for output in _walk({}, outputs, _perform)]


def _walk(known: dict[Any, Any], outputs: Sequence[Any], apply: Callable[..., Any]) -> list[Any]:
    def value(variable: Any) -> Any:
        if variable in known:
            return known[variable]
        if isinstance(variable, Constant):
            return variable.data
        if hasattr(variable, "get_value"):
            return variable.get_value()
        raise Unsupported(str(variable))

    for node in toposort(outputs):
        given = [value(variable) for variable in node.inputs]
        varies = any(isinstance(operand, Varying | Held) for operand in given)
        # A kernel's later outputs are its gradient, which the tape keeps to itself.
        found = [apply(node, given)] if varies else _perform(node, given)
        known.update(zip(node.outputs, found, strict=False))
    return [value(output) for output in outputs]


def _perform(node: Any, given: list[Any]) -> list[Any]:
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, given, cells)
    return [output for (output,) in cells]


def _shape(value: Any) -> tuple[int, ...]:
    return value.shape if isinstance(value, Varying) else np.shape(value)


class _Writer:
    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    def places(self, value: Any) -> np.ndarray:
        if not isinstance(value, Varying):
            return self.tape.constant(np.asarray(value, dtype=float))
        if not value.settled:
            places, weights = (np.moveaxis(array, 0, -1) for array in (value.places, value.weights))
            used = weights != 0
            written = self.tape.linear(np.asarray(used.sum(axis=-1)), places[used], weights[used])
            Varying.__init__(value, written)
        return np.asarray(value.places[0])

    def apply(self, node: Any, given: list[Any]) -> Any:
        op, name, first = node.op, type(node.op).__name__, given[0]
        if hasattr(op, "native"):
            return self.kernel(op.native, given, node.outputs[0].ndim)
        if any(isinstance(operand, Held) for operand in given):
            raise Unsupported(f"{op}, of a variable that is held")
        if name == "Elemwise":
            return self.elementwise(type(op.scalar_op).__name__, node.outputs[0].dtype, *given)
        if name in SAME:
            return first
        if name in ("Shape", "Shape_i"):
            return np.array(first.shape if name == "Shape" else first.shape[op.i], dtype=np.int64)
        # Places travel through an Op as floats, which another type would not hold.
        holds = name == "DimShuffle" or node.outputs[0].dtype == "float64"
        if (
            name in MOVING
            and holds
            and not any(isinstance(operand, Varying) for operand in given[1:])
        ):
            return self.moved(node, [self.places(first).astype(float), *given[1:]])
        if name == "Join" and holds:
            parts = [self.places(part).astype(float) if _shape(part) else part for part in given]
            return self.moved(node, parts)
        if name == "MakeVector":
            return Varying(np.array([self.places(element) for element in given]))
        if name == "Sum":
            return self.total(first, op.axis)
        if name == "All":
            return self.each(machine.EQUAL, self.total(self.negation(first), op.axis), 0.0)
        if name == "CheckParameterValue":
            return self.each(machine.SWITCH, reduce(self.times, given[1:]), first, -np.inf)
        core = type(getattr(op, "core_op", op)).__name__
        if core == "Dot" and min(len(_shape(operand)) for operand in given) >= 2:
            return self.product(*given)
        if name in ADDING and not op.set_instead_of_inc and len(given) == 3:
            base, values, index = given
            vectors = len(_shape(base)) == len(_shape(index)) == 1
            whole = isinstance(index, np.ndarray) and index.dtype.kind == "i"
            if vectors and whole and not getattr(op, "ignore_duplicates", False):
                return self.plus(base, self.scattered(values, index, *_shape(base)))
        raise Unsupported(str(op))

    def kernel(self, native: Native, given: list[Any], ndim: int) -> Varying:
        inputs = []
        for letter, operand in zip(native.dtypes, given, strict=True):
            if isinstance(operand, Held) and letter != "a":
                raise Unsupported("a kernel that would copy a variable that is held")
            operand = operand.values if isinstance(operand, Held) else operand
            inputs.append(self.places(operand) if letter == "x" else operand)
        values = self.tape.kernel(native, inputs, len(inputs[0]) if inputs[0].ndim == 2 else 1)
        return Varying(values if ndim else values[0])

    def moved(self, node: Any, given: list[Any]) -> Varying:
        return Varying(np.asarray(_perform(node, given)[0]).astype(int))

    def scattered(self, values: Any, index: np.ndarray, size: int) -> Varying:
        index, places = index % size, np.broadcast_to(self.places(values), index.shape)
        counts, order = np.bincount(index, minlength=size), np.argsort(index, kind="stable")
        return Varying(self.tape.linear(counts, places[order], np.ones(len(index))))

    def each(self, operation: int, *operands: Any) -> Varying:
        return Varying(self.tape.each(operation, *map(self.places, operands)))

    def spread(self, value: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(value, Varying):
            weights = np.asarray(value, dtype=float)[None]
            value = Varying(np.zeros(weights.shape, dtype=int), weights)
        elif value.shape != shape:
            self.places(value)  # or each copy would repeat the sum
        return value.spread(shape)

    def plus(self, *values: Any) -> Varying:
        shape = np.broadcast_shapes(*map(_shape, values))
        places, weights = zip(*(self.spread(term, shape) for term in values), strict=True)
        return Varying(np.concatenate(places), np.concatenate(weights))

    def times(self, left: Any, right: Any) -> Any:
        if not isinstance(left, Varying):
            left, right = right, left
        if not isinstance(left, Varying):
            return np.multiply(left, right, dtype=float)
        if isinstance(right, Varying) or not np.isfinite(right).all():
            return self.each(machine.MUL, left, right)
        places, weights = self.spread(left, np.broadcast_shapes(left.shape, np.shape(right)))
        return Varying(places, weights * right)

    def total(self, value: Varying, axes: Sequence[int] | None) -> Varying:
        summed = [k + 1 for k in (range(len(value.shape)) if axes is None else axes)]
        kept = [k for k in range(1, len(value.shape) + 1) if k not in summed]
        sizes = np.array(value.places.shape)
        shape = (sizes[[0, *summed]].prod(), *sizes[kept])
        both = value.places, value.weights
        return Varying(*(array.transpose(0, *summed, *kept).reshape(shape) for array in both))

    def product(self, left: Any, right: Any) -> Varying:
        def widened(value: Any, axis: int) -> Any:
            if isinstance(value, Varying):
                return Varying(np.expand_dims(self.places(value), axis))
            return np.expand_dims(value, axis)

        if isinstance(right, np.ndarray) and right.ndim == 2 and len(right) >= LONG_ROW:
            return Varying(self.tape.dense(self.places(left), right))
        terms = self.times(widened(left, -1), widened(right, -3))
        return self.total(terms, [len(terms.shape) - 2])

    def negation(self, value: Any) -> Varying:
        return self.each(machine.EQUAL, value, 0.0)

    def power(self, base: Any, exponent: Any) -> Varying:
        if isinstance(exponent, Varying):
            raise Unsupported("a power whose exponent varies")
        if np.size(exponent) == 1 and np.ravel(exponent)[0] in (2, 0.5):
            squared = np.ravel(exponent)[0] == 2
            return self.times(base, base) if squared else self.each(machine.SQRT, base)
        return self.each(machine.POWER, base, exponent)

    def divide(self, above: Any, below: Any) -> Any:
        if isinstance(below, Varying) or not np.all(below):
            return self.each(machine.DIVIDE, above, below)
        return self.times(above, 1 / np.asarray(below, dtype=float))

    def second(self, like: Any, value: Any) -> Any:
        shape = np.broadcast_shapes(_shape(like), _shape(value))
        if isinstance(value, Varying):
            return Varying(np.broadcast_to(self.places(value), shape))
        return np.broadcast_to(value, shape)

    def elementwise(self, name: str, dtype: str, *given: Any) -> Any:
        each, plus, times = self.each, self.plus, self.times
        less, equal = partial(each, machine.LESS), partial(each, machine.EQUAL)
        softplus = partial(each, machine.SOFTPLUS)
        rules: dict[str, Callable[..., Any]] = {
            "Add": plus,
            "Sub": lambda x, y: plus(x, times(y, -1.0)),
            "Neg": lambda x: times(x, -1.0),
            "Mul": lambda *values: reduce(times, values),
            "TrueDiv": self.divide,
            "Reciprocal": lambda x: self.divide(1.0, x),
            "Pow": self.power,
            "Sqr": lambda x: times(x, x),
            "Sqrt": partial(each, machine.SQRT),
            "Exp": partial(each, machine.EXP),
            "Log": partial(each, machine.LOG),
            "Log1p": partial(each, machine.LOG1P),
            "Softplus": softplus,
            "Sigmoid": lambda x: each(machine.EXP, times(softplus(times(x, -1.0)), -1.0)),
            "Switch": partial(each, machine.SWITCH),
            "Second": self.second,
            "Identity": lambda x: x,
            "EQ": equal,
            "LT": less,
            "GT": lambda x, y: less(y, x),
            "LE": lambda x, y: plus(less(x, y), equal(x, y)),
            "GE": lambda x, y: plus(less(y, x), equal(x, y)),
        }
        if dtype == "float64":
            rules["Cast"] = lambda x: x
        if dtype == "bool":
            rules["AND"] = times
            rules["OR"] = lambda x, y: less(0.0, plus(x, y))
        if name not in rules:
            raise Unsupported(name)
        return rules[name](*given)
