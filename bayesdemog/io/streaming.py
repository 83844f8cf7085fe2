"""The variables of a saved fit that are too large for memory, written and read a draw at a time."""

import math
import os
import weakref
from collections.abc import Mapping
from functools import partial

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from bayesdemog._utils.files import Unfailing
from bayesdemog._utils.lazy import draw_by_draw, lazy_variable
from bayesdemog.errors import InputError

CHUNK = 250_000  # numbers, all of one draw


def append(file: Unfailing, groups: Mapping[str, Mapping[str, xr.Variable]]) -> None:
    """Add variables to groups that have their dimensions. It stops if a write fails.

    They have checksums, and are not compressed, which would take several times as long.
    """
    with h5netcdf.File(file, "a") as saved:
        for group, variables in groups.items():
            for name, variable in variables.items():
                _, _, rows, *inner = variable.shape
                chunks = 1, 1, min(rows, max(1, CHUNK // math.prod(inner))), *inner
                options = {"chunks": chunks, "fletcher32": True} if variable.size else {}
                array = saved[group].create_variable(
                    name, variable.dims, _narrowest(variable), **options
                )
                array.attrs.update(variable.attrs)
    # Through h5netcdf, each write would look up the dimensions again.
    with h5py.File(file, "r+") as saved:
        for group, variables in groups.items():
            for name, variable in variables.items():
                array = saved[group][name]
                for place in np.ndindex(variable.shape[:2]) if variable.size else ():
                    if file.error:
                        return
                    array[place] = variable[place].values


def _narrowest(variable: xr.Variable) -> np.dtype:
    """Counts take two bytes if they can, as they do in memory."""
    if variable.dtype != np.int32:
        return variable.dtype
    draws = (variable[place].values for place in np.ndindex(variable.shape[:2]))
    small = all(max(draw.max(initial=0), -draw.min(initial=0)) < 2**15 for draw in draws)
    return np.dtype(np.int16 if small else np.int32)


class SavedDraws:
    """A saved fit that stays open, and is still read when another file has taken its name."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, self._handle = path, os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._handle)
        self._file, self._stamp = h5py.File(path, "r"), self._stamp_now()

    def _stamp_now(self) -> tuple[int, int]:
        status = os.fstat(self._handle)
        return status.st_size, status.st_mtime_ns

    def variable(self, group: str, name: str, like: xr.Variable) -> xr.Variable:
        read_one = partial(self._read_one, self._file[group][name])
        read = draw_by_draw(read_one, like.shape[2:], like.dtype)
        return lazy_variable(read, like.sizes, like.dtype, like.attrs)

    def _read_one(self, array: h5py.Dataset, chain: int, draw: int, rows: slice) -> np.ndarray:
        if self._stamp_now() != self._stamp:
            raise InputError(f"{self._path}: this file has changed. Load it again.")
        try:
            return array[chain, draw, rows]
        except OSError:
            raise InputError(f"{self._path}: this saved fit is damaged.") from None
