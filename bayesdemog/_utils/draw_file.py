"""The draws of one variable in a NumPy file, which is written and read a draw at a time."""

import io
import math
import os
import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from bayesdemog._utils.files import no_room_named
from bayesdemog._utils.lazy import draw_by_draw, lazy_variable
from bayesdemog.errors import InputError


class DrawFile:
    """An array over (chain, draw, …), each of whose draws has its own place from the start.

    The file stays open for as long as anything reads it, so its folder may be deleted meanwhile.
    Without a ``path`` it has no name, and the system removes it even if this process is killed.
    If it is ``resumed``, it must be there already.
    """

    def __init__(
        self,
        sizes: Mapping[Any, int],
        dtype: DTypeLike,
        path: Path | None = None,
        resumed: bool = False,
    ) -> None:
        self._sizes, self._dtype, self._path = dict(sizes), np.dtype(dtype), path
        self._shape, header = tuple(map(int, sizes.values())), io.BytesIO()
        about = {"descr": self._dtype.str, "fortran_order": False, "shape": self._shape}
        np.lib.format.write_array_header_1_0(header, about)
        self._start, self._named = header.tell(), path or Path(tempfile.gettempdir())
        end = self._place(self._shape[0], 0)
        if path and resumed and not (path.is_file() and path.stat().st_size == end):
            raise InputError(f"{path}: this checkpoint is damaged. Start afresh.")
        with no_room_named(self._named):
            if path and not resumed:
                path.unlink(missing_ok=True)  # an earlier fit may still be reading it
            self._file = (
                path.open("r+b" if resumed else "w+b", buffering=0)
                if path
                else tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            )
            weakref.finalize(self, self._file.close)
            if not resumed:
                self._put(0, header.getbuffer())
                self._file.truncate(end)

    def _place(self, chain: int, draw: int, row: int = 0) -> int:
        rows = (chain * self._shape[1] + draw) * self._shape[2] + row
        return self._start + rows * math.prod(self._shape[3:]) * self._dtype.itemsize

    def _put(self, place: int, data: memoryview) -> None:
        self._file.seek(place)
        while len(data):
            data = data[self._file.write(data) :]

    def write(self, chain: int, first: int, values: np.ndarray) -> None:
        """Some draws of a chain, from ``first`` on. In a named file they are then on the disk."""
        flat = np.ascontiguousarray(values, self._dtype).reshape(-1)
        with no_room_named(self._named):
            self._put(self._place(chain, first), flat.view(np.uint8).data)
            if self._path:
                os.fsync(self._file.fileno())

    def _read_one(self, chain: int, draw: int, rows: slice) -> np.ndarray:
        """A map shares no position with other threads, or with forked processes."""
        shape = rows.stop - rows.start, *self._shape[3:]
        return np.memmap(self._file, self._dtype, "r", self._place(chain, draw, rows.start), shape)

    def variable(self, attrs: Mapping[str, Any] | None = None) -> xr.Variable:
        """The draws, to be read on demand."""
        read = draw_by_draw(self._read_one, self._shape[2:], self._dtype)
        return lazy_variable(read, self._sizes, self._dtype, attrs)


class DrawArray:
    """The same in memory, for draws that are few."""

    def __init__(self, sizes: Mapping[Any, int], dtype: DTypeLike) -> None:
        self._dims, self._values = tuple(sizes), np.empty(tuple(sizes.values()), dtype)

    def write(self, chain: int, first: int, values: np.ndarray) -> None:
        place = self._values[chain, first : first + len(values)]
        place[:] = values.reshape(place.shape)

    def variable(self, attrs: Mapping[str, Any] | None = None) -> xr.Variable:
        return xr.Variable(self._dims, self._values, attrs)
