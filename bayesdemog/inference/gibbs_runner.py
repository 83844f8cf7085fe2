"""Running the chains of a Gibbs sampler: processes, progress and checkpoints.

`sample_chains` gathers segments as they end. `here` draws them in this process or in children of
it, and `on_cluster` on Dask workers. Only plain arrays pass between one segment and the next.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import closing, contextmanager, nullcontext
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesdemog._utils import precision
from bayesdemog._utils.progress import progress_bars
from bayesdemog.inference import cluster
from bayesdemog.inference.checkpoint import Arrays, Checkpoints
from bayesdemog.inference.draw_store import CountFiles
from bayesdemog.inference.gibbs_chain import SEGMENT, STAT, GibbsSampler, Segment
from bayesdemog.inference.settings import Settings

START_METHOD = "fork" if sys.platform == "linux" else "spawn"
WATCH_SECONDS = 1

Places = list[tuple[int, Arrays]]  # for each chain, its segments done and its state after them
# Draws the segments that are left, given those places, the segments in a chain, and the cores.
Segments = Callable[[Places, int, int], Generator[Segment, None, None]]
_sampler: GibbsSampler | None = None  # of a worker process


def sample_chains(
    built: pm.Model,
    segments: Segments,
    settings: Settings,
    checkpoints: Checkpoints | None,
    length: int = SEGMENT,
) -> dict[str, xr.Dataset]:
    """The posterior and the sampler's statistics, going on from any checkpoint.

    ``length`` is the number of draws in a segment. Counts that went to disk are opened lazily.
    """
    assert settings.tune is not None
    arrays, tune, total = dict[str, np.ndarray](), settings.tune, settings.tune + settings.draws

    def hold(chain: int, segment: int, draws: Arrays) -> None:
        first = max(0, segment * length - tune)
        for key, values in draws.items():
            if key not in arrays:
                arrays[key] = np.empty(
                    (settings.chains, settings.draws, *values.shape[1:]), values.dtype
                )
            arrays[key][chain, first : first + len(values)] = values

    places = [
        checkpoints.state(chain) if checkpoints else (0, {}) for chain in range(settings.chains)
    ]
    for chain, (done, _) in enumerate(places):
        for segment in range(done):
            assert checkpoints is not None
            hold(chain, segment, checkpoints.read(chain, segment))
    folder = checkpoints.folder if checkpoints else None
    files = CountFiles(settings.recordings, settings.chains, settings.draws, folder, bool(arrays))

    # Refreshing by hand starts no thread, which a fork could not carry along.
    bars = progress_bars(settings.progress, auto_refresh=False)
    run = segments(places, -(-total // length), settings.cores or 1)
    with bars, closing(run):
        tasks = [
            bars.add_task(f"Chain {chain + 1}", total=total, completed=min(done * length, total))
            for chain, (done, _) in enumerate(places)
        ]
        for chain, segment, draws, state in run:
            files.take(chain, max(0, segment * length - tune), draws)
            hold(chain, segment, draws)
            if checkpoints:
                checkpoints.save(chain, segment, draws, state)
            bars.update(tasks[chain], completed=min((segment + 1) * length, total), refresh=True)
    groups, on_disk = _datasets(built, arrays, settings), files.groups()
    groups["posterior"].update(on_disk.pop("posterior"))
    return groups | on_disk


def here(
    sampler: GibbsSampler, places: Places, count: int, cores: int
) -> Generator[Segment, None, None]:
    """Draw the segments that are left on this machine, in a process for each core if it can."""
    # A cluster's worker may not have children, and a thread must not fork.
    in_main_thread = threading.current_thread() is threading.main_thread()
    if cores > 1 and in_main_thread and not multiprocessing.current_process().daemon:
        return _in_processes(sampler, places, count, cores)
    # Here a "future" is only the task, which runs when its result is asked for.
    return _chained(lambda *task: task, iter, lambda task: sampler.advance(*task), places, count)


def on_cluster(
    submit: Callable[..., Any], places: Places, count: int, cores: int
) -> Generator[Segment, None, None]:
    """Each segment comes home as it ends, so a worker that dies costs only the segment in hand."""
    return _chained(submit, cluster.as_they_end, cluster.result_of, places, count)


def _chained(
    submit: Callable[..., Any],
    as_they_end: Callable[[list[Any]], Iterator[Any]],
    result_of: Callable[[Any], Segment],
    places: Places,
    count: int,
) -> Generator[Segment, None, None]:
    """Keep one segment of each chain running, and submit its next as soon as that ends."""
    running = [submit(k, done, state) for k, (done, state) in enumerate(places) if done < count]
    while running:
        future = next(as_they_end(running))
        running.remove(future)
        ended = result_of(future)
        if ended.number + 1 < count:
            running.append(submit(ended.chain, ended.number + 1, ended.state))
        yield ended


def _in_processes(
    sampler: GibbsSampler, places: Places, count: int, cores: int
) -> Generator[Segment, None, None]:
    # A forked worker inherits the compiled steps. A spawned one is sent them with its tasks:
    # were they sent as it starts, its death just then would leave this process writing for ever.
    inherited, sent = (
        (sampler, b"") if START_METHOD == "fork" else (None, cloudpickle.dumps(sampler))
    )
    context = multiprocessing.get_context(START_METHOD)
    pool = ProcessPoolExecutor(cores, context, _start_worker, (inherited,))

    def submit(chain: int, segment: int, state: Arrays) -> Future[Segment]:
        with nullcontext() if inherited else _script_hidden():
            return pool.submit(_advance, sent, chain, segment, state)

    def as_they_end(running: list[Future[Segment]]) -> Iterator[Future[Segment]]:
        # If a worker dies with a result half sent, the pool waits for the rest, and tells nobody.
        while not (ended := wait(running, WATCH_SECONDS, FIRST_COMPLETED).done):
            if not all(process.is_alive() for process in pool._processes.values()):
                raise BrokenExecutor
        return iter(ended)

    try:
        yield from _chained(submit, as_they_end, Future.result, places, count)
    except BaseException as error:
        for process in pool._processes.values():
            process.terminate()
        pool._result_queue._writer.close()  # type: ignore[attr-defined]  # which ends that wait
        if isinstance(error, BrokenExecutor):
            raise cluster.WorkerLost(
                "A process that ran a chain was killed, perhaps for want of memory, of which "
                "fewer `cores` need less."
            ) from None
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _script_hidden() -> Iterator[None]:
    """A worker spawned now does not run the user's script again, which so needs no guard.

    Whatever the script defines reaches the worker through cloudpickle.
    """
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def _start_worker(inherited: GibbsSampler | None) -> None:
    """The parent alone handles Ctrl-C, and a worker does not outlive it."""
    global _sampler
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _sampler = inherited


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _advance(sent: bytes, chain: int, segment: int, state: Arrays) -> Segment:
    """One segment, in a worker. A spawned one unpacks the sampler from its first task."""
    global _sampler
    with precision.float64():
        if _sampler is None:
            _sampler = cloudpickle.loads(sent)
            threadpool_limits(1)  # which a forked worker inherits
        return _sampler.advance(chain, segment, state)


def _datasets(built: pm.Model, arrays: Arrays, settings: Settings) -> dict[str, xr.Dataset]:
    """Arrays over (chain, draw, …), labelled as the model's variables are, in their groups."""
    lead = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    groups = {"posterior": xr.Dataset(coords=lead), "sample_stats": xr.Dataset(coords=lead)}
    for key, values in arrays.items():
        name = key.removeprefix(STAT)
        dims = built.named_vars_to_dims.get(key) or [
            f"{name}_dim_{k}" for k in range(values.ndim - 2)
        ]
        coords = {dim: np.array(built.coords[dim]) for dim in dims if built.coords.get(dim)}
        group = groups["posterior" if name == key else "sample_stats"]
        group[name] = xr.DataArray(values, coords, (*lead, *dims))
    return groups
