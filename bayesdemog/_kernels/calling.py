"""Calling a kernel from compiled code, which has its arguments as a flat list.

PyTensor's compiled graph passes one array for each leaf of the arguments, and :func:`nest` builds
the tuples from those. The tape must call any kernel without being compiled again, so it calls a
C function, the kernel's *entry*, by its address. An entry takes a *table* of integers, which
:func:`describe` writes and :func:`read` reads. That holds each array's address, shape and strides,
so no data are copied.
"""

from collections.abc import Callable, Sequence
from functools import cache
from types import FunctionType
from typing import Any, cast

import numpy as np
from numba import literal_unroll, typeof, types
from numba.extending import intrinsic

from bayesdemog._kernels.arrays import flatten
from bayesdemog._kernels.jit import c_function, jit

TABLE = types.CPointer(types.int64)


def describe(arrays: Sequence[Any]) -> np.ndarray:
    """The table of nested tuples of arrays, which must outlive it. A scalar is a 0-d array."""
    rows = [(array.ctypes.data, *array.shape, *array.strides) for array in flatten(tuple(arrays))]
    return np.concatenate(rows, dtype=np.int64)


def _assemble(context: Any, builder: Any, kind: Any, leaf: Callable[[Any], Any]) -> Any:
    """Emit the code for a value of the numba type ``kind``, given that for each leaf in turn."""
    if not isinstance(kind, types.BaseTuple):
        return leaf(kind)
    members = [_assemble(context, builder, member, leaf) for member in kind]
    return context.make_tuple(builder, kind, members)


@intrinsic
def read(typing_context: Any, table: Any, wanted: Any) -> Any:
    """``read(table, wanted)``: what a table describes, as a tuple of the numba type ``wanted``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cursor = arguments[0]

        def word() -> Any:
            nonlocal cursor
            value = builder.load(cursor)
            cursor = builder.gep(cursor, [value.type(1)])
            return value

        def leaf(kind: Any) -> Any:
            element = context.get_data_type(getattr(kind, "dtype", kind))
            data = builder.inttoptr(word(), element.as_pointer())
            if not isinstance(kind, types.Array):
                return context.unpack_value(builder, kind, data)
            array = context.make_array(kind)(context, builder)
            shape, strides = ([word() for _ in range(kind.ndim)] for _ in range(2))
            size = context.get_abi_sizeof(element)
            context.populate_array(
                array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
            )
            return array._getvalue()

        return _assemble(context, builder, signature.return_type, leaf)

    return wanted.instance_type(table, wanted), generate


@intrinsic
def nest(typing_context: Any, inputs: Any, wanted: Any) -> Any:
    """``nest(inputs, wanted)``: a flat tuple of arrays, as a tuple of the numba type ``wanted``.

    A contiguous array is passed on as it is, even if it is read-only, and any other is copied.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        remaining = enumerate(inputs)

        def leaf(kind: Any) -> Any:
            position, actual = next(remaining)
            value = builder.extract_value(arguments[0], position)
            if not isinstance(kind, types.Array):
                return context.compile_internal(builder, _scalar, kind(actual), [value])
            if actual.layout != "C":
                return context.compile_internal(builder, _copy, kind(actual), [value])
            context.nrt.incref(builder, actual, value)
            return value

        return _assemble(context, builder, signature.return_type, leaf)

    return wanted.instance_type(inputs, wanted), generate


_TRIED = typeof((np.empty(0), (np.empty(0), 0)))


@jit
def try_nest(contiguous: np.ndarray, strided: np.ndarray, scalar: np.ndarray) -> int:
    """Each path of :func:`nest`. It fails if this numba lacks the private names that it uses."""
    return nest((contiguous, strided, scalar), _TRIED)[1][1]


def _scalar(array: np.ndarray) -> Any:
    return np.asarray(array).item()


def _copy(array: np.ndarray) -> np.ndarray:
    return array.copy()


@jit(inner=True)
def _write(results: Any, out: np.ndarray) -> bool:
    """Lay arrays end to end in ``out``, and say whether they fill it exactly."""
    end = 0
    for result in literal_unroll(results):
        flat, rest = result.ravel(), out[end:]
        for k in range(min(len(flat), len(rest))):
            rest[k] = flat[k]
        end += len(flat)
    return end == len(out)


# What `_entry` reads. `c_entry` gives each copy of it other values.
_KERNEL = _TYPE = _REDUCE = _OUTPUTS = cast(Any, None)


def _entry(table: Any) -> bool:
    arguments, out = read(table, _TYPE)
    try:
        results = _KERNEL(*arguments)
    except Exception:
        return False
    first = np.asarray(_REDUCE(np.asarray(results[0])))
    return _write((first,) + results[1:_OUTPUTS], out)  # noqa: RUF005 (numba needs the sum)


@cache
def c_entry(op: Any) -> Any:
    """The entry of a ``KernelOp``'s kernel, as a C function ``int64(int64 *table)``.

    The table describes the kernel's arguments and then a vector, to which the Op's outputs are
    written end to end. The entry returns 1, or 0 if the kernel raised an exception.

    Numba never finds a closure over a kernel in its cache, since the kernel is a new object in
    each process. So this is a copy of :func:`_entry` with other globals, and a name of its own.
    """
    scope = {"_KERNEL": op.kernel, "_TYPE": typeof((op.arguments, np.empty(0)))}
    scope |= {"_REDUCE": op.reduce, "_OUTPUTS": len(op.output_ndims)}
    entry = FunctionType(_entry.__code__, globals() | scope)
    entry.__qualname__ = ".".join([*op.path.split(":"), *op.parameters, op.reduce.__name__])
    return c_function(types.int64(TABLE), entry, op.kernel, type(op))
