"""Who runs a batch of tasks that each read a large, fixed value. `inference.cluster` adds Dask."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

Arguments = Callable[[int], tuple[Any, ...]]


class Workers(Protocol):
    def map(
        self, function: Callable[..., Any], fixed: Sequence[Any], arguments: Arguments
    ) -> list[Any]:
        """``function(fixed[k], *arguments(k))`` for each k.

        A fixed value never changes, so it need be sent only once. A task may be run twice, so the
        function changes none of its arguments.
        """


@dataclass(frozen=True)
class Threads:
    """Threads of this process, for functions that release the GIL. One runs the tasks in turn."""

    count: int = 1

    def map(
        self, function: Callable[..., Any], fixed: Sequence[Any], arguments: Arguments
    ) -> list[Any]:
        def task(k: int) -> Any:
            return function(fixed[k], *arguments(k))

        if min(self.count, len(fixed)) < 2:
            return [task(k) for k in range(len(fixed))]
        # No thread outlives a batch, so the process may fork between two.
        with ThreadPoolExecutor(self.count) as pool:
            return list(pool.map(task, range(len(fixed))))


IN_TURN = Threads()
