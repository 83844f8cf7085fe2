"""Arithmetic on short vectors, for which a call to BLAS would take longer than the sum."""

import numpy as np

from bayesdemog._kernels.jit import jit


@jit(cache=False, inline="always")
def dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total
