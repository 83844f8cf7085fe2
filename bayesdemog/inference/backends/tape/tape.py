"""A tape: how it is written, and how it is run from Python."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesdemog._kernels.native import Native, describe
from bayesdemog.inference.backends.tape import machine

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
_DTYPES = {"i": np.int64, "f": np.float64, "a": None}


class Tape:
    """Instructions for a function of ``size`` parameters. Writing one returns its places."""

    def __init__(self, size: int) -> None:
        self.size, self.length = size, size + 1
        self.code: list[tuple[int, ...]] = []
        self.constants = [(0, np.ones(1))]
        self.kernels: list[tuple[Native, list[Any]]] = []
        self._index, self._weights = _Pool(np.uint32), _Pool(np.float64)

    def _reserve(self, count: int) -> int:
        self.length += count
        return self.length - count

    def _write(self, operation: int, shape: tuple[int, ...], a: int, b: int) -> np.ndarray:
        count = int(np.prod(shape))
        first = self._reserve(count)
        self.code.append((operation, first, count, a, b))
        return np.arange(first, first + count).reshape(shape)

    def constant(self, values: np.ndarray) -> np.ndarray:
        first = self._reserve(values.size)
        self.constants.append((first, values.ravel()))
        return np.arange(first, self.length).reshape(values.shape)

    def each(self, operation: int, *operands: np.ndarray) -> np.ndarray:
        """An operation on each element of the operands, which are places."""
        first, *rest = np.broadcast_arrays(*operands)
        a = self._index.add(first)
        return self._write(operation, first.shape, a, self._index.add(*rest) if rest else a)

    def linear(self, counts: np.ndarray, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weighted sums, each of the next ``counts`` places."""
        a = self._index.add(np.append(0, counts.cumsum()), places)
        return self._write(machine.LINEAR, counts.shape, a, self._weights.add(weights))

    def _gather(self, places: np.ndarray) -> None:
        self.linear(np.ones(places.size, dtype=int), places, np.ones(places.size))

    def dense(self, places: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """``places @ matrix``."""
        self._gather(places)
        a, b = self._index.add(np.array(matrix.T.shape)), self._weights.add(matrix.T)
        return self._write(machine.DENSE, (*places.shape[:-1], matrix.shape[1]), a, b)

    def kernel(self, native: Native, inputs: Sequence[np.ndarray], count: int) -> np.ndarray:
        """Call a kernel for ``count`` values. Its parameters are places, and the rest are data."""
        start, arguments = self.length, list[Any]()
        for letter, operand in zip(native.dtypes, inputs, strict=True):
            if letter == "x":
                arguments.append((slice(self.length, self.length + operand.size), operand.shape))
                self._gather(operand)
            else:
                arguments.append(np.ascontiguousarray(operand, _DTYPES[letter]))
        size = self.length - start
        values = self._write(machine.KERNEL, (count,), 2 * len(self.kernels), size)
        self.kernels.append((native, arguments))
        self._reserve(size)
        return values

    def instructions(self) -> tuple[np.ndarray, ...]:
        code = np.array(self.code, dtype=np.int64).reshape(-1, 5)
        return code, self._index.joined(), self._weights.joined()


class _Pool:
    def __init__(self, dtype: type) -> None:
        self.dtype, self.size = dtype, 0
        self.parts: list[np.ndarray] = [np.empty(0, dtype)]

    def add(self, *arrays: np.ndarray) -> int:
        start = self.size
        self.parts += [array.astype(self.dtype).ravel() for array in arrays]
        self.size += sum(array.size for array in arrays)
        return start

    def joined(self) -> np.ndarray:
        if len(self.parts) > 1:
            self.parts = [np.concatenate(self.parts)]
        return self.parts[0]


class Run:
    """A tape with a memory of its own, for one thread.

    It gives the numbers at the places ``results`` and, if asked, the gradient of the first.
    ``count`` holds the number of draws that nutpie has made with it.
    """

    def __init__(self, tape: Tape, results: np.ndarray, gradient: bool) -> None:
        self.size, self._tape, memory = tape.size, tape, np.zeros(tape.length)
        for first, values in tape.constants:
            memory[first : first + len(values)] = values
        self._tables, calls = [], []
        for native, arguments in tape.kernels:
            arrays = [
                memory[argument[0]].reshape(argument[1])
                if isinstance(argument, tuple)
                else argument
                for argument in arguments
            ]
            self._tables.append(describe(arrays))
            calls += [native.compiled.address, self._tables[-1].ctypes.data]
        bar, results = np.zeros(tape.length if gradient else 0), results.astype(np.int64).ravel()
        self.count, addresses = np.zeros(1, np.int64), np.array(calls, np.int64)
        self._arrays = (*tape.instructions(), addresses, memory, bar, results, self.count)
        self.table = describe(self._arrays)
        self._buffers = np.zeros(self.size), np.zeros(self.size), np.zeros(len(results))
        self._pointers = [array.ctypes.data for array in (*self._buffers, self.table)]
        self._entry = _ENTRY(machine.entries()[0].address)

    def __call__(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The results and the gradient, which are NaN at a point that is rejected."""
        given, gradient, values = self._buffers
        given[:] = point
        if self._entry(self.size, *self._pointers) != machine.FINE:
            return values * np.nan, gradient * np.nan
        return values.copy(), gradient.copy()
