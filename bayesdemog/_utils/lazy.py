"""Variables over (chain, draw, row, …) whose values are read, or worked out, when asked for.

They are xarray's lazily indexed arrays, so they need no Dask, and hold only the part that is read.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

from bayesdemog._utils.summary import batches

LEAD = ("chain", "draw")
AT_ONCE = 10_000_000  # numbers that are read, when only some of them are wanted
# From the positions of some chains and draws, and a run of the third axis, to a new array.
Read = Callable[[np.ndarray, np.ndarray, slice], np.ndarray]


def lazy_variable(
    read: Read, sizes: Mapping[Any, int], dtype: DTypeLike, attrs: Mapping[Any, Any] | None = None
) -> xr.Variable:
    """``sizes`` has its dimensions, from the chain and the draw on."""
    array = _OnDemand(read, tuple(sizes.values()), dtype)
    return xr.Variable(tuple(sizes), indexing.LazilyIndexedArray(array), attrs)


def is_lazy(array: xr.DataArray | xr.Variable) -> bool:
    return not array._in_memory


def draw_by_draw(
    read_one: Callable[[int, int, slice], np.ndarray], shape: Sequence[int], dtype: DTypeLike
) -> Read:
    """A `Read` from a function that gives some rows of one draw, whose whole has this shape."""

    def read(chains: np.ndarray, draws: np.ndarray, rows: slice) -> np.ndarray:
        values = np.empty((len(chains), len(draws), rows.stop - rows.start, *shape[1:]), dtype)
        for j, k in np.ndindex(values.shape[:2]):
            values[j, k] = read_one(int(chains[j]), int(draws[k]), rows)
        return values

    return read


def reshaped_part(vector: xr.Variable, first: int, sizes: Mapping[str, int]) -> xr.Variable:
    """A run of each draw's vector, as an array with these further dimensions."""
    _, *inner = sizes.values()
    step = math.prod(inner)

    def read(chains: np.ndarray, draws: np.ndarray, rows: slice) -> np.ndarray:
        values = vector[chains, draws, first + rows.start * step : first + rows.stop * step].values
        return values.reshape(len(chains), len(draws), -1, *inner)

    return lazy_variable(read, {dim: vector.sizes[dim] for dim in LEAD} | dict(sizes), vector.dtype)


def joined_parts(parts: Sequence[xr.Variable], dim: Hashable, dtype: DTypeLike) -> xr.Variable:
    """The inverse: each draw of some variables, end to end in one vector."""
    size = sum(math.prod(part.shape[2:]) for part in parts)

    def read_one(chain: int, draw: int, rows: slice) -> np.ndarray:
        return np.concatenate([part[chain, draw].values.ravel() for part in parts])[rows]

    sizes = {key: parts[0].sizes[key] for key in LEAD}
    return lazy_variable(draw_by_draw(read_one, [size], dtype), {**sizes, dim: size}, dtype)


def as_one_chain(variable: xr.Variable, chains: np.ndarray, draws: np.ndarray) -> xr.Variable:
    """The draws at these pairs of positions."""

    def read_one(_: int, place: int, rows: slice) -> np.ndarray:
        return variable[chains[place], draws[place], rows].values

    read = draw_by_draw(read_one, variable.shape[2:], variable.dtype)
    sizes = {**variable.sizes, "chain": 1, "draw": len(draws)}
    return lazy_variable(read, sizes, variable.dtype, variable.attrs)


class _OnDemand(BackendArray):
    """It never changes, so it is its own copy. Another process is sent its values."""

    def __init__(self, read: Read, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._read, self.shape, self.dtype = read, shape, np.dtype(dtype)

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return indexing.NumpyIndexingAdapter, (self._part((slice(None),) * len(self.shape)),)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._part)

    def _part(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        single = tuple(axis for axis, at in enumerate(key) if isinstance(at, int | np.integer))
        places = [
            np.arange(*at.indices(size)) if isinstance(at, slice) else np.atleast_1d(at) % size
            for at, size in zip(key, self.shape, strict=True)
        ]
        values = np.empty([len(at) for at in places], self.dtype)
        if not values.size:
            return values.squeeze(single)
        chains, draws, chosen, *inner = places
        rows = slice(int(chosen.min()), int(chosen.max()) + 1)
        sizes = rows.stop - rows.start, *self.shape[3:]
        takes = {
            axis: at
            for axis, (at, size) in enumerate(
                zip([chosen - rows.start, *inner], sizes, strict=True)
            )
            if len(at) != size or (np.diff(at) != 1).any()
        }
        if not takes:
            return self._read(chains, draws, rows).squeeze(single)
        for batch in batches(len(draws), len(chains) * math.prod(sizes), AT_ONCE):
            part = self._read(chains, draws[batch], rows)
            for axis, at in takes.items():
                part = part.take(at, 2 + axis)
            values[:, batch] = part
        return values.squeeze(single)
