"""Keeping the updates of a long, thinned chain on disk, since nutpie cannot be told to thin."""

from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from bayesdemog._utils import compat

MOST_HELD = 2_000_000  # numbers in the points that thinning throws away


def is_needed(size: int, draws: int, thin: int) -> bool:
    """For a chain with so many parameters, if nutpie holds the point of every update."""
    return size * draws * (thin - 1) > MOST_HELD


class Spool:
    """A temporary Zarr store for one chain. ``options`` make ``nutpie.sample`` write to it."""

    def __init__(self) -> None:
        self._folder = TemporaryDirectory(prefix="bayesdemog-", ignore_cleanup_errors=True)
        store = compat.import_library("nutpie").zarr_store.LocalStore(self._folder.name)
        self.options = {"zarr_store": store}

    def _group(self, name: str) -> Any:
        return compat.import_library("zarr").open_group(self._folder.name, mode="r")[name]

    def thinned(self, name: str, thin: int) -> np.ndarray:
        """A variable's first update in every ``thin`` after warm-up, over (draw, ...)."""
        return self._group("posterior")[name][0, ::thin]

    def statistics(self, updates: int) -> dict[str, np.ndarray]:
        """Those that are one number for each of the updates after warm-up."""
        arrays = sorted(self._group("sample_stats").arrays())
        return {
            name: array[0]
            for name, array in arrays
            if array.shape == (1, updates) and array.dtype.kind in "biuf"
        }

    def close(self) -> None:
        self._folder.cleanup()
