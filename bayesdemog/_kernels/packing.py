"""A likelihood's fixed arrays as two flat ones, so that one Op can carry any kernel's data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesdemog._kernels.jit import jit


def pack(arrays: Sequence[Any], dtype: type) -> np.ndarray:
    """The arrays, flattened, after a header that says where each starts."""
    flat = [np.ravel(array) for array in arrays]
    starts = np.cumsum([len(flat) + 1, *map(len, flat)])
    return np.concatenate([starts, *flat]).astype(dtype)


@jit
def part(packed: np.ndarray, k: int) -> np.ndarray:
    return packed[int(packed[k]) : int(packed[k + 1])]


def pointers(counts: Any) -> np.ndarray:
    """Where each of some consecutive runs starts, and where the last ends."""
    return np.append(0, np.cumsum(counts)).astype(np.int64)
