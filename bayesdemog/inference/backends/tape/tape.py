"""A tape's instructions, and a memory in which to run them. ``machine`` gives their format."""

import ctypes
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import pointers
from bayesdemog._kernels.calling import c_entry, describe
from bayesdemog._kernels.op import KernelOp
from bayesdemog.inference.backends.tape import machine

_EVALUATE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)


class _KernelCall(NamedTuple):
    op: KernelOp
    inputs: list[np.ndarray]  # data, or the consecutive locations of a parameter
    values: np.ndarray  # locations
    derivatives: np.ndarray  # locations, which follow the values


class Tape:
    """The instructions for a function of ``size`` parameters, which are at locations 1 to ``size``.

    Each method that writes an instruction takes arrays of locations, and returns its results'.
    """

    def __init__(self, size: int) -> None:
        self.size, self.length = size, size + 1
        self.code: list[tuple[int, ...]] = []
        self.constants = [(np.zeros(1, int), np.ones(1))]  # locations, and their values
        self.kernels: list[_KernelCall] = []
        self.indices, self.weights = _Pool(np.uint32), _Pool(np.float64)

    def _reserve(self, shape: tuple[int, ...]) -> np.ndarray:
        first, self.length = self.length, self.length + math.prod(shape)
        return np.arange(first, self.length).reshape(shape)

    def _write(self, operation: int, shape: tuple[int, ...], a: int, b: int) -> np.ndarray:
        self.code.append((operation, self.length, math.prod(shape), a, b))
        return self._reserve(shape)

    def constant(self, values: np.ndarray) -> np.ndarray:
        self.constants.append((self._reserve(values.shape), values))
        return self.constants[-1][0]

    def elementwise(self, operation: int, *operands: np.ndarray) -> np.ndarray:
        """An operation on each element of the operands, which broadcast."""
        first, *rest = np.broadcast_arrays(*operands)
        a = self.indices.add(first)
        return self._write(operation, first.shape, a, self.indices.add(*rest) if rest else a)

    def linear(self, counts: np.ndarray, locations: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A weighted sum for each element of ``counts``, of that many of the next ``locations``."""
        a = self.indices.add(pointers(counts), locations)
        return self._write(machine.LINEAR, counts.shape, a, self.weights.add(weights))

    def _gather(self, locations: np.ndarray) -> np.ndarray:
        """A copy in consecutive locations."""
        return self.linear(np.ones(locations.shape, int), locations, np.ones(locations.size))

    def dense(self, locations: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The product with a constant matrix on the right."""
        self._gather(locations)
        a, b = self.indices.add(np.array(matrix.T.shape)), self.weights.add(matrix.T)
        return self._write(machine.DENSE, (*locations.shape[:-1], matrix.shape[1]), a, b)

    def kernel(
        self, op: KernelOp, inputs: Sequence[np.ndarray], shape: tuple[int, ...]
    ) -> np.ndarray:
        """A kernel's values, of this shape. Its parameters are locations, and the rest are data."""
        parameters = {k: self._gather(inputs[k]) for k in op.wrt}
        size = sum(parameter.size for parameter in parameters.values())
        values = self._write(machine.KERNEL, shape, len(self.kernels), size)
        inputs = [parameters.get(k, data) for k, data in enumerate(inputs)]
        self.kernels.append(_KernelCall(op, inputs, values, self._reserve((size,))))
        return values


class _Pool:
    """Arrays laid end to end."""

    def __init__(self, dtype: type) -> None:
        self.dtype, self.size = dtype, 0
        self.parts: list[np.ndarray] = [np.empty(0, dtype)]

    def add(self, *arrays: np.ndarray) -> int:
        """Append the arrays, and say where the first starts."""
        start = self.size
        self.parts += [array.astype(self.dtype).ravel() for array in arrays]
        self.size += sum(array.size for array in arrays)
        return start

    def joined(self) -> np.ndarray:
        """One array, which every run of the tape shares."""
        if len(self.parts) > 1:
            self.parts = [np.concatenate(self.parts)]
        return self.parts[0]


def _view(memory: np.ndarray, locations: np.ndarray) -> np.ndarray:
    """The part of the memory at some consecutive locations."""
    first = locations.flat[0] if locations.size else 0
    return memory[first : first + locations.size].reshape(locations.shape)


class Run:
    """A tape as a function, with a memory of its own. It suits one thread, and cannot be pickled.

    It gives the numbers at the locations ``results`` and, if asked, the gradient of the first.
    ``table`` is what :func:`machine.entries` take. Through those, a chain of nutpie's fills
    ``points`` with ``draws`` of its updates, one in ``thin`` after the first ``tune``, and counts
    its updates in ``count``.
    """

    def __init__(
        self,
        tape: Tape,
        results: np.ndarray,
        gradient: bool,
        draws: int = 0,
        tune: int = 0,
        thin: int = 1,
    ) -> None:
        memory, bar = np.zeros(tape.length), np.zeros(tape.length if gradient else 0)
        for locations, values in tape.constants:
            memory[locations] = values
        # A table holds only addresses, so whatever it describes must be kept alive here.
        self._tape, self._tables = tape, list[np.ndarray]()
        calls = np.zeros((len(tape.kernels), 4), np.int64)
        for row, (op, inputs, values, derivatives) in zip(calls, tape.kernels, strict=True):
            arrays = [_view(memory, a) if k in op.wrt else a for k, a in enumerate(inputs)]
            written = values.ravel() if op.adjoint else np.append(values, derivatives)
            row[:2] = self._link(op, [*arrays, _view(memory, written)])
            if op.adjoint and gradient:
                arrays += [_view(bar, values), _view(memory, derivatives)]
                row[2:] = self._link(op.adjoint, arrays)
        updates = np.array([0, tune, thin], np.int64)
        self.count, self.points = updates[:1], np.empty((draws, tape.size))
        self._program = machine.Program(
            code=np.array(tape.code, dtype=np.int64).reshape(-1, 5),
            indices=tape.indices.joined(),
            weights=tape.weights.joined(),
            calls=calls,
            memory=memory,
            bar=bar,
            results=results.astype(np.int64).ravel(),
            updates=updates,
            points=self.points,
        )
        self.table = describe(self._program)
        self._buffers = np.zeros(tape.size), np.zeros(tape.size), np.zeros(results.size)
        self._addresses = [array.ctypes.data for array in (*self._buffers, self.table)]
        self._evaluate = _EVALUATE(machine.entries()[0].address)

    def _link(self, op: KernelOp, arrays: list[np.ndarray]) -> tuple[int, int]:
        """The addresses of a kernel's entry, and of a table of its arrays."""
        self._tables.append(describe(arrays))
        return c_entry(op).address, self._tables[-1].ctypes.data

    def __call__(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The results and the gradient.

        All are NaN if a kernel fails or, when the gradient is wanted, if that or the first result
        is not finite.
        """
        parameters, gradient, values = self._buffers
        parameters[:] = point
        if self._evaluate(len(parameters), *self._addresses) != machine.FINE:
            return values * np.nan, gradient * np.nan
        return values.copy(), gradient.copy()
