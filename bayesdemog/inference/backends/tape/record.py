"""Writing a PyTensor graph onto a tape, or declining it.

What does not depend on the parameters is computed now, by PyTensor. Indexing and reshaping only
rearrange locations, and cost nothing later. The graph is taken as it was written, without
PyTensor's rewrites, so this module lists what is known to give PyTensor's results all the same.
Anything else raises :class:`Declined`.

Within that list, the two can differ only where an intermediate result is NaN or infinite:

- PyTensor may cancel it, as in x·y/y or exp(x)·exp(−x), and the tape does not.
- The tape's gradient ignores a branch that was not taken, and PyTensor's may be NaN.
- A product with a matrix skips its zeros, as a sparse product does.
- PyTensor may round 1 − sigmoid(x) to zero and so give −∞, where the tape has the exact value.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort

from bayesdemog._kernels.arrays import as_leaf, flatten
from bayesdemog._kernels.op import KernelOp
from bayesdemog.errors import Declined
from bayesdemog.inference.backends.tape import machine
from bayesdemog.inference.backends.tape.algebra import Algebra, Operand, Varying, shape_of
from bayesdemog.inference.backends.tape.tape import Tape

# Ops are known by name, since PyTensor 2 and 3 do not have the same ones.
SLICING = {"DimShuffle", "Reshape", "Subtensor", "Alloc"}
INDEXING = {"AdvancedSubtensor", "AdvancedSubtensor1"}
IDENTITIES = {"ViewOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar"}
INCREMENTS = {"AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
# These pick out or compare numbers, and so round nothing. All others must give float64.
EXACT = SLICING | INDEXING | IDENTITIES | {"Shape", "Shape_i", "MakeVector", "CheckParameterValue"}
EXACT |= {"Switch", "Second", "Identity", "EQ", "LT", "GT", "LE", "GE"}
LOGICAL = {"AND", "OR", "All"}
ARITHMETIC = {"Add", "Sub", "Neg", "Mul", "TrueDiv", "Reciprocal"}


class Held(NamedTuple):
    """An array that may be overwritten between runs. Only a kernel can read one, as its data."""

    values: np.ndarray


def record(
    tape: Tape,
    inputs: Mapping[Variable, np.ndarray],
    outputs: Sequence[Variable],
    held: Mapping[Variable, np.ndarray] | None = None,
) -> list[np.ndarray]:
    """Write a graph onto a tape, and return the locations of its outputs.

    ``inputs`` has the locations of the graph's parameters. The arrays in ``held`` stand for its
    other inputs: they must be C-contiguous, and are read afresh at each run.
    """
    known: dict[Variable, Any] = {variable: Varying(where) for variable, where in inputs.items()}
    known |= {variable: Held(values) for variable, values in (held or {}).items()}
    for leaf in graph_inputs(outputs):
        if not (leaf in known or isinstance(leaf, Constant) or hasattr(leaf.tag, "never_changes")):
            raise Declined(f"the model reads {leaf}, which may change, as pm.Data does")
    algebra = Algebra(tape)

    def apply(node: Apply, operands: list[Any]) -> list[Any]:
        try:
            return _apply(algebra, node, operands)
        except Declined:
            raise
        except Exception as error:  # such as an index out of range, which PyTensor will report
            raise Declined(f"the model's {_name(node)} fails ({error})") from error

    with np.errstate(all="ignore"):
        results = _walk(known, outputs, apply)
    if any(isinstance(result, Held) for result in results):
        raise Declined("an output is a variable that another step updates")
    return [algebra.locations(result) for result in results]


@np.errstate(all="ignore")
def evaluate(outputs: Sequence[Variable]) -> list[np.ndarray]:
    """The present values of a graph that has no inputs, with nothing compiled."""
    return [np.asarray(output) for output in _walk({}, outputs, _perform)]


def _walk(
    known: dict[Variable, Any],
    outputs: Sequence[Variable],
    apply: Callable[[Apply, list[Any]], list[Any]],
) -> list[Any]:
    """The outputs' values, where ``apply`` gives a node's outputs from its inputs."""

    def value(variable: Variable) -> Any:
        if variable in known:
            return known[variable]
        if variable.owner:  # the tape keeps a kernel's later outputs to itself
            raise Declined(f"the model uses the gradient of {variable.owner.op}")
        if isinstance(variable, Constant):
            return variable.data
        return variable.get_value(borrow=hasattr(variable.tag, "read_only"))

    for node in toposort(outputs):
        known.update(zip(node.outputs, apply(node, list(map(value, node.inputs))), strict=False))
    return list(map(value, outputs))


def _perform(node: Apply, operands: list[Any]) -> list[Any]:
    """A node's outputs, by its Python implementation."""
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    node.op.perform(node, operands, cells)
    return [output for (output,) in cells]


def _rehearse(node: Apply, operands: list[Any]) -> Any:
    """A node's first output if all that varies is zero. PyTensor checks shapes and indices."""
    zeros = [np.zeros(x.shape) if isinstance(x, Varying) else x for x in operands]
    return _perform(node, [x.values if isinstance(x, Held) else x for x in zeros])[0]


def _name(node: Apply) -> str:
    """The name of a node's Op, or of the one that it applies to each element or each matrix."""
    return type(_core(node)).__name__


def _core(node: Apply) -> Any:
    wrapped = {"Elemwise": "scalar_op", "Blockwise": "core_op"}.get(type(node.op).__name__)
    return getattr(node.op, wrapped) if wrapped else node.op


def _apply(algebra: Algebra, node: Apply, operands: list[Any]) -> list[Any]:
    """A node's outputs: constants if its inputs are, and otherwise the first as a Varying."""
    name, is_kernel = _name(node), isinstance(node.op, KernelOp)
    # Another's Op may have a state, or the name of one of PyTensor's.
    if not (is_kernel or type(_core(node)).__module__.startswith(("pytensor.", "pymc."))):
        raise Declined(f"the model uses {name}, for which the tape has no instruction")
    if not any(isinstance(x, Varying | Held) for x in operands):
        return _perform(node, operands)
    if is_kernel:
        return [_kernel(algebra, node, operands)]
    if any(isinstance(x, Held) for x in operands):
        raise Declined(f"the model takes {name} of a variable that another step updates")
    dtype = node.outputs[0].type.dtype
    if name not in EXACT and dtype != ("bool" if name in LOGICAL else "float64"):
        raise Declined(f"the model computes {name} in {dtype}, and the tape has only float64")
    if type(node.op).__name__ == "Elemwise":
        node.op._check_runtime_broadcast(node, operands)
        return [_stabilised(algebra, name, operands)]
    return [_array_operation(algebra, node, operands)]


def _kernel(algebra: Algebra, node: Apply, operands: list[Any]) -> Varying:
    op, inputs = node.op, []
    if op.wrt == [] or any(
        isinstance(x, Held if k in op.wrt else Varying) for k, x in enumerate(operands)
    ):
        raise Declined(f"the model needs a derivative that {op} does not have")
    for k, (x, like) in enumerate(zip(operands, flatten(op.arguments), strict=True)):
        if k in op.wrt:
            inputs.append(algebra.locations(x))
        else:
            inputs.append(x.values if isinstance(x, Held) else as_leaf(x, like))
    rows = inputs[op.wrt[0]].shape[:1] if op.by_row else ()
    shape = _rehearse(node, operands).shape if op.adjoint else rows
    return Varying(algebra.tape.kernel(op, inputs, shape))


def _array_operation(algebra: Algebra, node: Apply, operands: list[Any]) -> Operand:
    """Any operation but a kernel or an elementwise one."""
    op, name, (first, *rest) = node.op, type(node.op).__name__, operands

    def rearranged(*arrays: Any) -> np.ndarray:
        """Locations travel through the Op in place of values."""
        return np.asarray(_perform(node, list(arrays))[0]).astype(int)

    if name in ("Shape", "Shape_i"):
        return _rehearse(node, operands)
    if name in IDENTITIES:
        _rehearse(node, operands)
        return first
    if name in SLICING | INDEXING and not any(isinstance(x, Varying) for x in rest):
        result = Varying(rearranged(algebra.locations(first).astype(float), *rest))
        # PyTensor does not stabilise rates that are picked by an index, as every entry's are.
        if name in SLICING or first.origin != "Exp":
            result.origin = first.origin
        if result.origin not in ("", "Compound"):
            result.argument = rearranged(first.argument.astype(float), *rest)
        return result
    if name == "Join":  # whose first input, in PyTensor 2, is the axis
        parts = [algebra.locations(x).astype(float) if shape_of(x) else x for x in operands]
        return Varying(rearranged(*parts))
    if name == "MakeVector":
        return Varying(np.array([algebra.locations(x) for x in operands]))
    if name == "Sum":
        result = algebra.sum(first, op.axis)
        result.origin = first.origin and "Compound"
        return result
    if name == "All":
        failures = algebra.sum(algebra.elementwise(machine.EQUAL, first, 0.0), op.axis)
        return algebra.elementwise(machine.EQUAL, failures, 0.0)
    is_float = "float" in node.outputs[0].type.dtype
    if name == "CheckParameterValue" and op.can_be_replaced_by_ninf and is_float:  # as PyMC does
        return algebra.elementwise(machine.SWITCH, reduce(algebra.multiply, rest), first, -np.inf)
    if _name(node) == "Dot" and min(len(shape_of(x)) for x in operands) >= 2:
        _rehearse(node, operands)
        return algebra.matmul(*operands)
    if name in INCREMENTS and not (op.set_instead_of_inc or getattr(op, "ignore_duplicates", 0)):
        index = np.asarray(rest[-1])
        if len(rest) == 2 and len(shape_of(first)) == index.ndim == 1 and index.dtype.kind == "i":
            _rehearse(node, operands)
            return algebra.add_at(*operands)
    raise Declined(f"the model uses {op}, for which the tape has no instruction")


def _stabilised(algebra: Algebra, name: str, operands: list[Any]) -> Operand:
    """An elementwise operation, unless PyTensor would rewrite it against overflow or cancellation.

    To find those, a Varying has an ``origin``. That is "Exp", "Sigmoid", "-Exp" or "-Sigmoid" for
    such a function of the locations ``argument``, and "Compound" for a sum, product or quotient of
    those. Five rewrites are made here too, and the rest are declined.
    """
    last, origins = operands[-1], [getattr(x, "origin", "") for x in operands]
    rewrites: dict[tuple[str, str], Callable[[Varying], Operand]] = {
        ("Log", "Exp"): lambda x: x,
        ("Log", "Sigmoid"): algebra.log_sigmoid,
        ("Log1p", "Exp"): partial(algebra.elementwise, machine.SOFTPLUS),
        ("Log1p", "-Sigmoid"): lambda x: algebra.log_sigmoid(algebra.negative(x)),
    }
    if (name, origins[-1]) in rewrites:
        return rewrites[name, origins[-1]](Varying(last.argument))
    if (name, *origins) == ("Sub", "", "Sigmoid") and np.array_equal(np.ravel(operands[0]), [1]):
        return _stabilised(algebra, "Sigmoid", [algebra.negative(Varying(last.argument))])

    constants = [np.abs(x) for x in operands if not isinstance(x, Varying)]
    if (
        (name in ("Log", "Log1p") and origins[0])  # log(exp(x) + exp(y)), log1p(−exp(x))
        or (name == "TrueDiv" and origins[0] and origins[1] == "Compound")  # softmax
        or (name in ("Add", "Sub") and any(origins) and any((c == 1).all() for c in constants))
    ):
        raise Declined(f"the model takes {name} of exponentials, which only PyTensor stabilises")

    result = _elementwise(algebra, name, operands)
    plain = sum(map(bool, origins)) + sum(np.isin(c, (0, 1)).all() for c in constants)
    if name in ("Exp", "Sigmoid"):
        result.origin, result.argument = name, algebra.locations(last)
    elif name == "Neg" and origins[0] in ("Exp", "Sigmoid"):
        result.origin, result.argument = f"-{last.origin}", last.argument
    elif name in ARITHMETIC and plain == len(operands):
        result.origin = "Compound"
    return result


def _elementwise(algebra: Algebra, name: str, operands: list[Any]) -> Any:
    """A truth value is the number 0 or 1."""
    each, add, multiply = algebra.elementwise, algebra.add, algebra.multiply
    less, equal = partial(each, machine.LESS), partial(each, machine.EQUAL)
    rules: dict[str, Callable[..., Operand]] = {
        "Add": add,
        "Sub": lambda x, y: add(x, algebra.negative(y)),
        "Neg": algebra.negative,
        "Mul": lambda *factors: reduce(multiply, factors),
        "TrueDiv": algebra.divide,
        "Reciprocal": partial(algebra.divide, 1.0),
        "Pow": algebra.power,
        "Sqr": lambda x: multiply(x, x),
        "Sqrt": partial(each, machine.SQRT),
        "Exp": partial(each, machine.EXP),
        "Log": algebra.log,
        "Log1p": partial(each, machine.LOG1P),
        "Softplus": partial(each, machine.SOFTPLUS),
        "Sigmoid": lambda x: each(machine.EXP, algebra.log_sigmoid(x)),
        "Switch": partial(each, machine.SWITCH),
        "Second": algebra.broadcast,
        "Identity": lambda x: x,
        "Cast": lambda x: x,
        "EQ": equal,
        "LT": less,
        "GT": lambda x, y: less(y, x),
        "LE": lambda x, y: add(less(x, y), equal(x, y)),
        "GE": lambda x, y: add(less(y, x), equal(x, y)),
        "AND": multiply,
        "OR": lambda x, y: less(0.0, add(x, y)),
    }
    if name not in rules or (name == "Pow" and isinstance(operands[1], Varying)):
        raise Declined(f"the model uses {name}, for which the tape has no instruction")
    return rules[name](*operands)
