"""Numba's private cache of a function, with our digest in place of the date of its file."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache

from bayesdemog._utils.progress import announce

COMPILING = (
    "Compiling the numerical code for this kind of model. That can take a minute or two, and later "
    "runs on this computer skip it."
)


class StampedCache(FunctionCache):
    """A failure to read or write, as on a full disk, costs only the time to compile again."""

    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        super().__init__(function)
        # If numba keeps its stamp elsewhere, this fails, and there is no cache to go stale.
        index: Any = type(self._cache_file)
        self._cache_file: Any = index(self._cache_path, self._impl.filename_base, digest)

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            if (compiled := super().load_overload(*arguments)) is not None:
                return compiled
        announce(COMPILING)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)
