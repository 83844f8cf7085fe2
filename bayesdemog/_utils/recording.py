"""What a fit records of an account's counts: which go to disk, and what ``keep`` leaves of them.

A variable of the posterior that holds cells, and is no parameter, says which in its ``cells``
attribute.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesdemog.errors import InputError

Keep = str | Sequence[str] | Mapping[str, Any]  # the argument of ``Model.fit``
COUNTS, UNSHOWN, RATES = "counts", "inner", "rates"
SUMS, CLOSING, SAMPLED = "sums", "closing", "sampled"  # which `keep` has in place of those
WHOLE = "whole_accounts"  # the group that then has a few draws of every count

MOST_IN_MEMORY = 80_000_000  # cells times draws
# Of a larger account, or one that was not kept whole, the verdict reads so many.
CHECKED_DRAWS, CHECKED_CELLS = 20, 10_000


class NotKept(InputError):
    """A result needs draws that ``keep`` left out."""


class Part(NamedTuple):
    """A labelled array that follows from each draw of the sampler's vector of counts."""

    coords: Mapping[str, np.ndarray]
    cells: str
    dtype: type
    of: Callable[[np.ndarray], np.ndarray]  # from (draw, count) to (draw, cell of the array)

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: len(labels) for dim, labels in self.coords.items()}

    @property
    def bytes(self) -> int:
        return math.prod(self.sizes.values()) * np.dtype(self.dtype).itemsize


class Recording(NamedTuple):
    """How an entry's counts are stored. Without ``keep`` the mappings are empty, and all are."""

    variable: str  # the sampler's vector
    size: int  # its length
    rates: int  # the cells that have rates of their own
    kept: Mapping[str, Part]  # by name, what every draw keeps in its place
    whole: Mapping[str, Part]  # and what the `checked_draws` keep


def is_large(numbers: int) -> bool:
    """Whether so many counts, over all the draws, belong on disk."""
    return numbers > MOST_IN_MEMORY


def holding(draws: xr.Dataset, *cells: str) -> dict[str, xr.DataArray]:
    """The variables that hold these kinds of cells."""
    return {str(k): array for k, array in draws.items() if array.attrs.get("cells") in cells}


def large_variables(draws: xr.Dataset) -> list[str]:
    """All the variables of cells, if the counts among them are many."""
    counts = holding(draws, COUNTS, UNSHOWN, SUMS, CLOSING, SAMPLED)
    large = is_large(sum(array.size for array in counts.values()))
    return [*counts, *holding(draws, RATES)] if large else []


def checked_draws(chains: int, draws: int) -> np.ndarray:
    """The positions, evenly spaced up to the last, of the draws that are checked in each chain."""
    count = min(-(-CHECKED_DRAWS // chains), draws)
    return np.arange(1, count + 1) * draws // count - 1


def checked_cells(sizes: Iterable[int]) -> list[np.ndarray]:
    """A fixed random sample of the cells of arrays of these sizes: its positions in each."""
    starts = np.cumsum([0, *sizes])
    count = min(CHECKED_CELLS, starts[-1])
    chosen = np.sort(np.random.default_rng(0).choice(starts[-1], count, replace=False))
    parts = np.split(chosen, np.searchsorted(chosen, starts[1:-1]))
    return [part - start for part, start in zip(parts, starts, strict=False)]
