"""Independent tasks, run here in turn or spread over a Dask cluster."""

import threading
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from bayesdemog._utils.workers import Arguments
from bayesdemog.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Future

Key = TypeVar("Key", bound=Hashable)
# PyTensor compiles one graph at a time, and a worker may run tasks in several threads.
COMPILING = threading.RLock()
CONNECT_SECONDS = 10
WORKER_SECONDS = 30  # for which a cluster with no workers is waited for
ATTEMPTS = 4  # at a task whose fixed value was lost with a worker


class WorkerLost(RuntimeError):
    """A process that had part of the work was killed, or its cluster can no longer be reached."""


@contextmanager
def connected(address: str | None) -> "Iterator[Client | None]":
    """A client of the scheduler at this address, or None for no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask: pip install 'dask[distributed]'.") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}).") from None
    with client:
        yield client


def check_client(client: "Client | None") -> "Client | None":
    if client is not None and not hasattr(client, "scheduler_info"):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
    return client


def run_all(
    function: Callable[..., Any], tasks: Mapping[Key, tuple[Any, ...]], client: "Client | None"
) -> Iterator[tuple[Key, Any]]:
    """Each task's result, or else its exception, as it ends.

    If a worker dies, Dask gives its tasks to another. Tasks that are not done when the caller
    stops reading are cancelled.
    """
    if client is None:
        for key, arguments in tasks.items():
            try:
                yield key, function(*arguments)
            except Exception as error:
                yield key, error
        return
    keys = {submit(client, function, *arguments): key for key, arguments in tasks.items()}
    try:
        for future in as_they_end(list(keys)):
            try:
                result = result_of(future)
            except Exception as error:
                result = error
            yield keys.pop(future), result
    finally:
        if client.status == "running":
            client.cancel(list(keys))


def as_they_end(futures: "Collection[Future]") -> "Iterator[Future]":
    """Dask's own ways to wait look for a default client, and the futures' need not be that."""
    from distributed import as_completed

    return as_completed(futures, loop=next(iter(futures)).client.loop) if futures else iter(())


def result_of(future: "Future") -> Any:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        return future.result()
    except KilledWorker:
        raise WorkerLost(
            "Each worker that took on one task was killed, perhaps for want of memory."
        ) from None
    except (CancelledError, CommClosedError):
        raise WorkerLost("The Dask scheduler was lost, or it cancelled the work.") from None


def submit(client: "Client", function: Callable[..., Any], *arguments: Any) -> "Future":
    return client.submit(_Call(function, arguments), pure=False)


class _Call:
    """Dask would search plain arguments for its own keys, and a label could be one."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments, self.__name__ = function, arguments, function.__name__

    def __call__(self, *held: Any) -> Any:
        return self.function(*held, *self.arguments)


class ClusterWorkers:
    """The `Workers` of a Dask cluster. Each fixed value is sent once, and its tasks go to it.

    If the worker that held it dies, it is sent again and the task is run again. The cluster lets
    go of the values when this object is dropped.
    """

    def __init__(self, client: "Client") -> None:
        self._client = client
        # By the value's id, which stays its own while it is kept here.
        self._sent: dict[int, tuple[Any, Future]] = {}

    def map(
        self, function: Callable[..., Any], fixed: Sequence[Any], arguments: Arguments
    ) -> list[Any]:
        done: dict[int, Any] = {}
        for attempt in reversed(range(ATTEMPTS)):
            waiting = [k for k in range(len(fixed)) if k not in done]
            try:
                held = self._held([fixed[k] for k in waiting])
            except OSError as error:
                if attempt:
                    continue
                raise WorkerLost(f"The cluster could not be given the work ({error}).") from None
            futures = {
                k: self._client.submit(_Call(function, arguments(k)), value, pure=False)
                for k, value in zip(waiting, held, strict=True)
            }
            for k, future in futures.items():
                try:
                    done[k] = result_of(future)
                except WorkerLost:
                    if not attempt or self._client.status != "running":
                        raise
                    self._sent.pop(id(fixed[k]), None)
            if len(done) == len(fixed):
                break
        return [done[k] for k in range(len(fixed))]

    def _held(self, values: list[Any]) -> "list[Future]":
        """The values on the cluster. Those that are not there yet are dealt out to its workers."""
        new = [
            value
            for value in values
            if id(value) not in self._sent or self._sent[id(value)][1].status != "finished"
        ]
        if new:
            futures = self._client.scatter(new, hash=False, timeout=WORKER_SECONDS)
            self._sent |= {id(pair[0]): pair for pair in zip(new, futures, strict=True)}
        return [self._sent[id(value)][1] for value in values]


def results(
    function: Callable[..., Any], tasks: Mapping[Key, tuple[Any, ...]], client: "Client | None"
) -> dict[Key, Any]:
    """Every task's result, in the tasks' order. The first failure is raised."""
    by_key = {}
    for key, result in run_all(function, tasks, client):
        if isinstance(result, Exception):
            raise result
        by_key[key] = result
    return {key: by_key[key] for key in tasks}
