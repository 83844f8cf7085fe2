"""Running a tape forward for its values, and backward for the gradient.

Every number has a place in one flat memory. Place 0 holds one, and the parameters follow it.
An instruction is a row (operation, first place written, count, a, b), and fills consecutive places.
For most operations, ``index[a + k]`` and ``index[b + k]`` are the places of the kth operands.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bayesdemog._kernels.jit import c_function, jit
from bayesdemog._kernels.native import REALS, matrix, vector

# LINEAR is a sparse matrix. Its row pointers start at index[a], and its places follow them.
# DENSE multiplies the rows that come just before its own by a matrix, whose shape is at index[a].
# The weights of both start at weights[b].
# KERNEL's address and table are at calls[a]. Its b parameters come just before its values, and its
# gradient just after.
# SWITCH's third operands follow its second.
LINEAR, DENSE, KERNEL, SWITCH = range(4)
MUL, DIVIDE, POWER, EXP, LOG, LOG1P, SQRT, SOFTPLUS, LESS, EQUAL = range(4, 14)
# What nutpie takes for success, and for a point that it should reject.
FINE, REJECTED = 0, 1

_INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner = jit(cache=False, _nrt=False, **_INNER)
in_lanes = jit(cache=False, _nrt=False, fastmath={"reassoc", "contract"}, **_INNER)


@intrinsic
def _call(context: Any, function: Any, table: Any, found: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole, anything = ir.IntType(64), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(whole, [anything, anything]).as_pointer()
        target, *given = arguments
        return builder.call(
            builder.inttoptr(target, kind),
            [builder.inttoptr(address, anything) for address in given],
        )

    return types.int64(types.int64, types.int64, types.int64), generate


@in_lanes
def _dense(shape: Any, weights: Any, numbers: Any, first: int, count: int, backward: bool) -> None:
    """``numbers`` is the memory, or for ``backward`` its adjoint."""
    outputs, inputs = np.int64(shape[0]), np.int64(shape[1])
    rows = count // outputs
    for j in range(outputs):
        coefficients = weights[j * inputs : (j + 1) * inputs]
        for row in range(rows):
            given, place = numbers[first - (rows - row) * inputs :], first + row * outputs + j
            if backward:
                pull = numbers[place]
                for k in range(inputs):
                    given[k] += coefficients[k] * pull
            else:
                total = 0.0
                for k in range(inputs):
                    total += coefficients[k] * given[k]
                numbers[place] = total


@inner
def _forward(code: Any, index: Any, weights: Any, calls: Any, memory: Any) -> bool:
    for line in range(len(code)):
        operation, count, a, b = code[line, 0], code[line, 2], code[line, 3], code[line, 4]
        out = memory[code[line, 1] :]
        if operation == KERNEL:
            if _call(calls[a], calls[a + 1], np.int64(out.ctypes.data)) != 1:
                return False
            continue
        left = index[a:]
        if operation == DENSE:
            _dense(left, weights[b:], memory, code[line, 1], count, np.bool_(False))
            continue
        if operation == LINEAR:
            places, coefficients = index[a + count + 1 :], weights[b:]
            for k in range(count):
                total = 0.0
                for j in range(left[k], left[k + 1]):
                    total += coefficients[j] * memory[places[j]]
                out[k] = total
            continue
        right = index[b:]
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


@inner
def _backward(code: Any, index: Any, weights: Any, memory: Any, bar: Any) -> None:
    for line in range(len(code) - 1, -1, -1):
        operation, first, count = code[line, 0], code[line, 1], code[line, 2]
        a, b, out, pull = code[line, 3], code[line, 4], memory[first:], bar[first:]
        if operation == KERNEL:
            width, given = b // count, bar[first - b :]
            for k in range(count):
                for j in range(k * width, (k + 1) * width if pull[k] != 0 else 0):
                    given[j] += pull[k] * out[count + j]
            continue
        left = index[a:]
        if operation == DENSE:
            _dense(left, weights[b:], bar, first, count, np.bool_(True))
            continue
        if operation == LINEAR:
            places, coefficients = index[a + count + 1 :], weights[b:]
            for k in range(count):
                here = pull[k]
                for j in range(left[k], left[k + 1]):
                    bar[places[j]] += coefficients[j] * here
            continue
        right = index[b:]
        for k in range(count):
            here, i, j = pull[k], left[k], right[k]
            # A branch that was not taken may hold anything.
            if here == 0:
                continue
            if operation == EXP:
                bar[i] += here * out[k]
            elif operation == MUL:
                bar[i] += here * memory[j]
                bar[j] += here * memory[i]
            elif operation == LOG:
                bar[i] += here / memory[i]
            elif operation == DIVIDE:
                bar[i] += here / memory[j]
                bar[j] -= here / memory[j] * out[k]
            elif operation == LOG1P:
                bar[i] += here / (1 + memory[i])
            elif operation == SQRT:
                bar[i] += here / (2 * out[k])
            elif operation == POWER:
                bar[i] += here * memory[j] * memory[i] ** (memory[j] - 1)
            elif operation == SOFTPLUS:
                bar[i] += here * math.exp(memory[i] - out[k])
            elif operation == SWITCH:
                bar[j if memory[i] != 0 else right[count + k]] += here


def _evaluate(size: int, point: Any, gradient: Any, value: Any, table: Any) -> int:
    """nutpie's signature for a log density. With no adjoints, the tape only runs forward."""
    code, index = matrix(table, 0, np.int64), vector(table, 1, np.uint32)
    weights, calls = vector(table, 2, np.float64), vector(table, 3, np.int64)
    memory, bar = vector(table, 4, np.float64), vector(table, 5, np.float64)
    results = vector(table, 6, np.int64)
    for k in range(np.int64(size)):
        memory[k + 1] = point[k]
    if not _forward(code, index, weights, calls, memory):
        return REJECTED
    for k in range(len(results)):
        value[k] = memory[results[k]]
    if len(bar) == 0:
        return FINE
    for k in range(len(bar)):
        bar[k] = 0.0
    bar[results[0]] = 1.0
    _backward(code, index, weights, memory, bar)
    finite = math.isfinite(value[0])
    for k in range(np.int64(size)):
        gradient[k] = bar[k + 1]
        finite = finite and math.isfinite(gradient[k])
    return FINE if finite else REJECTED


def _copy(size: int, length: int, point: Any, out: Any, table: Any) -> int:
    """nutpie's signature for what to keep of a draw: the point. It counts the draws too."""
    vector(table, 7, np.int64)[0] += 1
    for k in range(size):
        out[k] = point[k]
    return FINE


@cache
def entries() -> tuple[Any, Any]:
    """:func:`_evaluate` and :func:`_copy`, as C functions."""
    whole, size, table = types.int64, types.uint64, types.CPointer(types.int64)
    return (
        c_function(whole(size, REALS, REALS, REALS, table), _evaluate),
        c_function(whole(size, size, REALS, REALS, table), _copy),
    )
