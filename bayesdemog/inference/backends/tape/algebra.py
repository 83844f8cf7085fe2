"""Operations on arrays, as instructions on a tape.

Sums and constant multiples write nothing at first. They are gathered in a :class:`Varying` until
another operation needs the result, and then become one sparse matrix.
"""

from collections.abc import Sequence

import numpy as np

from bayesdemog.inference.backends.tape import machine
from bayesdemog.inference.backends.tape.tape import Tape

LONG_ROW = 16  # from which a dense product is quicker than a sparse one


class Varying:
    """An array that depends on the parameters: Σₖ weights[k] · memory[locations[k]].

    Both arrays are over (term, *shape). A constant term is a weight on location 0, which holds one.
    Without ``weights``, the array is ``written``: ``locations`` are those of its own elements.
    """

    # For `record`, which must know what a logarithm is taken of: see `_stabilised` there.
    origin, argument = "", np.empty(0, int)

    def __init__(self, locations: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.written = weights is None
        self.locations = np.asarray(locations)[None] if weights is None else locations
        self.weights = np.broadcast_to(1.0 if weights is None else weights, self.locations.shape)
        self.shape: tuple[int, ...] = self.locations.shape[1:]


Operand = Varying | np.ndarray | float  # what is not Varying is a constant


def shape_of(operand: Operand) -> tuple[int, ...]:
    return operand.shape if isinstance(operand, Varying) else np.shape(operand)


class Algebra:
    """NumPy's operations, with its rules of broadcasting, on arrays whose values are on a tape."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    def locations(self, x: Operand) -> np.ndarray:
        """Where the elements of ``x`` are, after writing them if they are not yet on the tape."""
        if not isinstance(x, Varying):
            return self.tape.constant(np.asarray(x, dtype=float))
        if not x.written:
            locations, weights = (np.moveaxis(terms, 0, -1) for terms in (x.locations, x.weights))
            # 0 · NaN is NaN, so a zero is left out only if its operand reaches the result anyway.
            kept = (weights != 0) | ~np.isin(locations, np.append(locations[weights != 0], 0))
            counts = np.asarray(kept.sum(axis=-1))
            Varying.__init__(x, self.tape.linear(counts, locations[kept], weights[kept]))
        return np.asarray(x.locations[0])

    def elementwise(self, operation: int, *operands: Operand) -> Varying:
        return Varying(self.tape.elementwise(operation, *map(self.locations, operands)))

    def _terms(self, x: Operand, shape: tuple[int, ...]) -> list[np.ndarray]:
        """The locations and weights of ``x``, broadcast over (term, *shape)."""
        if not isinstance(x, Varying):
            x = Varying(np.zeros((1, *np.shape(x)), int), np.asarray(x, dtype=float))
        elif x.shape != shape:
            self.locations(x)  # or each copy would repeat the sum
        padded = (len(x.locations), *[1] * (len(shape) - len(x.shape)), *x.shape)
        both = x.locations, x.weights
        return [np.broadcast_to(terms.reshape(padded), (padded[0], *shape)) for terms in both]

    def add(self, *operands: Operand) -> Varying:
        shape = np.broadcast_shapes(*map(shape_of, operands))
        locations, weights = zip(*(self._terms(x, shape) for x in operands), strict=True)
        return Varying(np.concatenate(locations), np.concatenate(weights))

    def multiply(self, x: Operand, y: Operand) -> Operand:
        if not isinstance(x, Varying):
            return self.multiply(y, x) if isinstance(y, Varying) else np.multiply(x, y, dtype=float)
        if isinstance(y, Varying) or not np.isfinite(y).all():
            return self.elementwise(machine.MUL, x, y)
        shape = np.broadcast_shapes(x.shape, np.shape(y))
        if not np.any(y):  # PyTensor too makes this zero, whatever x holds
            return self.add(np.zeros(shape))
        locations, weights = self._terms(x, shape)
        return Varying(locations, weights * y)

    def negative(self, x: Operand) -> Operand:
        return self.multiply(x, -1.0)

    def divide(self, x: Operand, y: Operand) -> Operand:
        if isinstance(y, Varying) or not np.isfinite(inverse := np.divide(1, y, dtype=float)).all():
            return self.elementwise(machine.DIVIDE, x, y)
        return self.multiply(x, inverse)

    def power(self, x: Operand, exponent: np.ndarray) -> Operand:
        if exponent.size == 1 and exponent.item() in (2, 0.5):
            return self.multiply(x, x) if exponent == 2 else self.elementwise(machine.SQRT, x)
        return self.elementwise(machine.POWER, x, exponent)

    def log(self, x: Varying) -> Varying:
        """log x, which is log1p(y) if x is 1 + y."""
        constant = x.locations == 0
        if not (x.weights.sum(axis=0, where=constant) == 1).all():
            return self.elementwise(machine.LOG, x)
        return self.elementwise(machine.LOG1P, Varying(x.locations, x.weights * ~constant))

    def log_sigmoid(self, x: Operand) -> Operand:
        return self.negative(self.elementwise(machine.SOFTPLUS, self.negative(x)))

    def sum(self, x: Operand, axes: Sequence[int] | None) -> Varying:
        """The summed axes join the axis of terms."""
        shape = shape_of(x)
        summed = [1 + k % len(shape) for k in (range(len(shape)) if axes is None else axes)]
        end = len(summed) + 1
        terms = [np.moveaxis(array, summed, range(1, end)) for array in self._terms(x, shape)]
        joined = (np.prod(terms[0].shape[:end]), *terms[0].shape[end:])
        return Varying(*(array.reshape(joined) for array in terms))

    def matmul(self, x: Operand, y: Operand) -> Varying:
        if isinstance(y, np.ndarray) and y.ndim == 2 and len(y) >= LONG_ROW:
            return Varying(self.tape.dense(self.locations(x), y))
        x, y = (
            Varying(np.expand_dims(self.locations(factor), axis))
            if isinstance(factor, Varying)
            else np.expand_dims(factor, axis)
            for factor, axis in ((x, -1), (y, -3))
        )
        terms = self.multiply(x, y)
        return self.sum(terms, [len(shape_of(terms)) - 2])

    def add_at(self, base: Operand, x: Operand, index: np.ndarray) -> Varying:
        """The vector ``base``, after ``np.add.at(base, index, x)``. The index must be in range."""
        (size,) = shape_of(base)
        index, locations = index.astype(int) % size, np.broadcast_to(self.locations(x), index.shape)
        counts, order = np.bincount(index, minlength=size), np.argsort(index, kind="stable")
        sums = self.tape.linear(counts, locations[order], np.ones(len(index)))
        return self.add(base, Varying(sums))

    def broadcast(self, like: Operand, x: Operand) -> Operand:
        shape = np.broadcast_shapes(shape_of(like), shape_of(x))
        if isinstance(x, Varying):
            return Varying(np.broadcast_to(self.locations(x), shape))
        return np.broadcast_to(x, shape)
