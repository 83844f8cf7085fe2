"""The PyTensor Op over a likelihood whose data are packed into two flat arrays."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from bayesdemog._kernels.gradient_op import ValueAndGradient
from bayesdemog._kernels.jit import jit, register_op
from bayesdemog._kernels.native import Native, vector, write


class PackedLikelihood(ValueAndGradient):
    """(parameters, packed integers, packed reals) → the total log-likelihood, and its gradient.

    ``kernel`` takes those and whether to differentiate. Its first results are the terms and
    the gradient.
    """

    kernel: ClassVar[Callable[..., Any]]

    def total(self, theta: Any, integers: np.ndarray, reals: np.ndarray) -> Any:
        return self(theta, integers, reals)[0][0]


@jit(cache=False, inline="always")
def call_native(kernel: Callable[..., Any], table: Any, found: Any) -> int:
    theta, integers = vector(table, 0, np.float64), vector(table, 1, np.int64)
    try:
        results = kernel(theta, integers, vector(table, 2, np.float64), np.bool_(True))
    except Exception:
        return 0
    found[0] = results[0].sum()
    write(found, np.int64(1), results[1])
    return 1


def compile_with_numba(op_class: type[PackedLikelihood], native: Callable[..., int]) -> None:
    """``native`` hands the kernel to :func:`call_native`. A closure that did is not cached."""
    kernel = op_class.kernel

    # The copies give the kernel one array type, so it compiles once.
    def run(theta: np.ndarray, integers: np.ndarray, reals: np.ndarray) -> Any:
        found = kernel(theta.copy(), integers.copy(), reals.copy(), np.bool_(True))
        return np.full(1, found[0].sum()), found[1]

    register_op(op_class, lambda op: run)
    op_class.run, op_class.native = run, Native(native, "xif")
