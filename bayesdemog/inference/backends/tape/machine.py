"""The tape's interpreter: a forward sweep for the values, and a reverse sweep for the gradient.

Every number has a location in ``memory``, and its adjoint has the same one in ``bar``. Location 0
holds the number one, and the parameters follow it. An instruction is a row (operation, first,
count, a, b) of ``code``, and fills ``count`` consecutive locations from ``first``:

- An elementwise operation finds the locations of its kth operands at ``indices[a + k]`` and
  ``indices[b + k]``. Those of SWITCH's third operands follow those of its second.
- LINEAR multiplies the memory by a sparse matrix in CSR form. Its ``count + 1`` row pointers start
  at ``indices[a]``, its columns follow them, and its entries start at ``weights[b]``.
- DENSE multiplies the rows that lie just before ``first`` by a matrix. The shape of its transpose
  is at ``indices[a]``, and the entries start at ``weights[b]``.
- KERNEL calls the C function of ``calls[a]``. Its ``b`` parameters lie just before its values, and
  it writes their ``b`` derivatives just after.
"""

import math
from functools import cache
from typing import Annotated, Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.extending import intrinsic

from bayesdemog._kernels.arrays import Float1D, Float2D, Int1D, Int2D, prototype
from bayesdemog._kernels.calling import TABLE, read
from bayesdemog._kernels.jit import c_function, jit

LINEAR, DENSE, KERNEL, SWITCH = range(4)
MUL, DIVIDE, POWER, EXP, LOG, LOG1P, SQRT, SOFTPLUS, LESS, EQUAL = range(4, 14)
# What nutpie takes for success, and for a point that it should reject.
FINE, REJECTED = 0, 1


class Program(NamedTuple):
    """All that the interpreter reads and writes."""

    code: Int2D
    indices: Annotated[np.ndarray, np.uint32, 1]
    weights: Float1D
    calls: Int2D  # for each kernel: its entry and table, then those of its adjoint or zeros
    memory: Float1D
    bar: Float1D  # empty if no gradient is wanted
    results: Int1D  # the locations of the outputs; the gradient is that of the first
    updates: Int1D  # those that nutpie has made, those of warm-up, and those in each draw
    points: Float2D  # over (draw, parameter)


_PROGRAM = typeof(prototype(Program))
_sweep = jit(inner=True, allocates=False, error_model="numpy")


@intrinsic
def _call(typing_context: Any, entry: Any, table: Any, out: Any) -> Any:
    """Call the C function at the address ``entry``, on the table at the address ``table``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = context.get_value_type(TABLE)
        function = ir.FunctionType(pointer.pointee, [pointer, pointer]).as_pointer()
        target = builder.inttoptr(arguments[0], function)
        return builder.call(target, [builder.inttoptr(k, pointer) for k in arguments[1:]])

    return types.int64(types.int64, types.int64, types.int64), generate


@jit(inner=True, allocates=False, error_model="numpy", fastmath={"reassoc", "contract"})
def _dense(
    shape: np.ndarray, weights: Float1D, numbers: Float1D, first: int, count: int, backward: bool
) -> None:
    """DENSE on the memory or, if ``backward``, its transpose on the adjoints."""
    outputs, inputs = np.int64(shape[0]), np.int64(shape[1])
    rows = count // outputs
    for j in range(outputs):
        column = weights[j * inputs : (j + 1) * inputs]
        for row in range(rows):
            operand, location = numbers[first - (rows - row) * inputs :], first + row * outputs + j
            if backward:
                y_bar = numbers[location]
                for k in range(inputs):
                    operand[k] += column[k] * y_bar
            else:
                total = 0.0
                for k in range(inputs):
                    total += column[k] * operand[k]
                numbers[location] = total


@_sweep
def _forward(program: Program) -> bool:
    """Fill the memory from the parameters. False means that a kernel failed."""
    code, indices, weights, calls, memory = program[:5]
    for line in range(len(code)):
        operation, first, count = code[line, 0], code[line, 1], code[line, 2]
        a, b, out = code[line, 3], code[line, 4], memory[first:]
        if operation == KERNEL:
            if _call(calls[a, 0], calls[a, 1], np.int64(out.ctypes.data)) != 1:
                return False
        elif operation == DENSE:
            _dense(indices[a:], weights[b:], memory, first, count, np.bool_(False))
        elif operation == LINEAR:
            starts, columns, entries = indices[a:], indices[a + count + 1 :], weights[b:]
            for k in range(count):
                total = 0.0
                for j in range(starts[k], starts[k + 1]):
                    total += entries[j] * memory[columns[j]]
                out[k] = total
        else:
            left, right = indices[a:], indices[b:]
            for k in range(count):
                x, y = memory[left[k]], memory[right[k]]
                if operation == EXP:
                    out[k] = math.exp(x)
                elif operation == MUL:
                    out[k] = x * y
                elif operation == LOG:
                    out[k] = np.log(x)
                elif operation == DIVIDE:
                    out[k] = x / y
                elif operation == LOG1P:
                    out[k] = np.log1p(x)
                elif operation == SQRT:
                    out[k] = np.sqrt(x)
                elif operation == POWER:
                    out[k] = x**y
                elif operation == SOFTPLUS:
                    out[k] = max(x, 0.0) + np.log1p(math.exp(-abs(x)))
                elif operation == SWITCH:
                    out[k] = y if x != 0 else memory[right[count + k]]
                elif operation == LESS:
                    out[k] = x < y
                else:
                    out[k] = x == y
    return True


@_sweep
def _backward(program: Program) -> bool:
    """Carry the adjoints from the last instruction to the first. False means that a kernel failed.

    A result whose adjoint is zero is skipped, since a branch that was not taken may hold anything.
    """
    code, indices, weights, calls, memory, bar = program[:6]
    for line in range(len(code) - 1, -1, -1):
        operation, first, count = code[line, 0], code[line, 1], code[line, 2]
        a, b, out, out_bar = code[line, 3], code[line, 4], memory[first:], bar[first:]
        if operation == KERNEL and calls[a, 2] != 0:
            # The adjoint kernel reads `out_bar`, and writes its product with the Jacobian.
            if _call(calls[a, 2], calls[a, 3], np.int64(0)) != 1:
                return False
            for j in range(b):
                bar[first - b + j] += out[count + j]
        elif operation == KERNEL:
            # The forward sweep left the gradient of each value in its own row of the parameters.
            width, parameters_bar = b // count, bar[first - b :]
            for k in range(count):
                for j in range(k * width, (k + 1) * width if out_bar[k] != 0 else 0):
                    parameters_bar[j] += out_bar[k] * out[count + j]
        elif operation == DENSE:
            _dense(indices[a:], weights[b:], bar, first, count, np.bool_(True))
        elif operation == LINEAR:
            starts, columns, entries = indices[a:], indices[a + count + 1 :], weights[b:]
            for k in range(count):
                y_bar = out_bar[k]
                for j in range(starts[k], starts[k + 1]):
                    bar[columns[j]] += entries[j] * y_bar
        else:
            left, right = indices[a:], indices[b:]
            for k in range(count):
                y_bar, i, j = out_bar[k], left[k], right[k]
                if y_bar == 0:
                    continue
                if operation == EXP:
                    bar[i] += y_bar * out[k]
                elif operation == MUL:
                    bar[i] += y_bar * memory[j]
                    bar[j] += y_bar * memory[i]
                elif operation == LOG:
                    bar[i] += y_bar / memory[i]
                elif operation == DIVIDE:
                    bar[i] += y_bar / memory[j]
                    bar[j] -= y_bar / memory[j] * out[k]
                elif operation == LOG1P:
                    bar[i] += y_bar / (1 + memory[i])
                elif operation == SQRT:
                    bar[i] += y_bar / (2 * out[k])
                elif operation == POWER and memory[j] != 0:  # the exponent is a constant
                    bar[i] += y_bar * memory[j] * memory[i] ** (memory[j] - 1)
                elif operation == SOFTPLUS:
                    bar[i] -= y_bar * math.expm1(-out[k])
                elif operation == SWITCH:
                    bar[j if memory[i] != 0 else right[count + k]] += y_bar
    return True


def _evaluate(size: int, point: Any, gradient: Any, values: Any, table: Any) -> int:
    """Both sweeps, with nutpie's signature for a log density. The table describes a Program."""
    program = read(table, _PROGRAM)
    memory, bar, results = program.memory, program.bar, program.results
    for k in range(np.int64(size)):
        memory[k + 1] = point[k]
    if not _forward(program):
        return REJECTED
    for k in range(len(results)):
        values[k] = memory[results[k]]
    if len(bar) == 0:
        return FINE
    bar.fill(0.0)
    bar[results[0]] = 1.0
    finite = math.isfinite(values[0]) and _backward(program)
    for k in range(np.int64(size)):
        gradient[k] = bar[k + 1]
        finite = finite and math.isfinite(gradient[k])
    return FINE if finite else REJECTED


def _keep(size: int, length: int, point: Any, out: Any, table: Any) -> int:
    """nutpie's signature for what to keep of an update. It is given only the update's number.

    nutpie would hold the point of every update, so those of the draws go to ``points`` instead.
    """
    program = read(table, _PROGRAM)
    updates, points = program.updates, program.points
    out[0], past = updates[0], updates[0] - updates[1]
    if past >= 0 and past % updates[2] == 0 and past // updates[2] < len(points):
        for k in range(np.int64(size)):
            points[past // updates[2], k] = point[k]
    updates[0] += 1
    return FINE


@cache
def entries() -> tuple[Any, Any]:
    """:func:`_evaluate` and :func:`_keep`, as C functions."""
    size, vector = types.uint64, types.CPointer(types.float64)
    return (
        c_function(types.int64(size, vector, vector, vector, TABLE), _evaluate),
        c_function(types.int64(size, size, vector, vector, TABLE), _keep),
    )
