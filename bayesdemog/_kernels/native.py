"""How a tape calls a likelihood's kernel: by its address, with its data behind pointers."""

from collections.abc import Callable, Sequence
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from bayesdemog._kernels.jit import c_function, jit

REALS, INTEGERS = types.CPointer(types.float64), types.CPointer(types.int64)


class Native:
    """The form of an Op that a tape can call, kept as the Op's attribute ``native``.

    ``function(table, found)`` reads the Op's inputs with :func:`vector` and :func:`matrix`. It
    writes the values and then the gradient to ``found``, and returns 1. With several values, each
    depends on its own row of the input. ``dtypes`` has a letter for each input: ``x`` for a
    parameter, ``f`` for real data, ``i`` for whole numbers, and ``a`` for an array as it is.
    """

    def __init__(self, function: Callable[..., int], dtypes: str) -> None:
        self.function, self.dtypes = function, dtypes
        self._key = function.__module__, function.__qualname__
        _MADE[self._key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process imports its own, and so finds it in numba's cache."""
        return _find, self._key

    @cached_property
    def compiled(self) -> Any:
        return c_function(types.int64(INTEGERS, REALS), self.function)


_MADE: dict[tuple[str, str], Native] = {}


def _find(module: str, name: str) -> Native:
    import_module(module)
    return _MADE[module, name]


def describe(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """A table of each array's address, length and width. The arrays must outlive it."""
    rows = [(array.ctypes.data, len(array), np.prod(array.shape[1:])) for array in arrays]
    return np.array(rows, dtype=np.int64).reshape(-1, 3)


@intrinsic
def pointer(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


@jit(cache=False, inline="always")
def vector(table: Any, k: int, dtype: Any) -> np.ndarray:
    return carray(pointer(table[3 * k]), table[3 * k + 1], dtype)


@jit(cache=False, inline="always")
def matrix(table: Any, k: int, dtype: Any) -> np.ndarray:
    return carray(pointer(table[3 * k]), (table[3 * k + 1], table[3 * k + 2]), dtype)


@jit(cache=False)
def write(found: Any, start: int, values: np.ndarray) -> int:
    """Copy values into ``found``, and say where they end."""
    for k in range(len(values)):
        found[start + k] = values[k]
    return start + len(values)
