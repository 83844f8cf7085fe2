"""A vector whose length is known at once, and whose values are worked out when first read."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


def deferred(size: int, make: Callable[[], np.ndarray]) -> np.ndarray:
    """What ``make`` will return. It serves for an array in indexing, arithmetic and NumPy's calls.

    >>> squares = deferred(3, lambda: print("made") or np.arange(3) ** 2)
    >>> len(squares)
    3
    >>> (squares + 1).tolist(), int(squares[2])
    made
    ([1, 2, 5], 4)
    """
    return cast(np.ndarray, _Deferred(size, make))  # type: ignore[abstract]


class _Deferred(NDArrayOperatorsMixin):
    def __init__(self, size: int, make: Callable[[], np.ndarray]) -> None:
        self._size, self._make = size, make

    @cached_property
    def _values(self) -> np.ndarray:
        return self._make()

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, key: Any) -> Any:
        return self._values[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._values, dtype=dtype, copy=copy)
