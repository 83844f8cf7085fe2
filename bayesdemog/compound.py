"""Running the chains of a model with custom steps: processes, progress and checkpoints."""

import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from contextlib import closing
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
import xarray as xr
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from threadpoolctl import threadpool_limits

from bayesdemog.chain import BLOCK, STAT, Kernel
from bayesdemog.checkpoint import Arrays, Checkpoints

if TYPE_CHECKING:
    from bayesdemog.sampling import Settings

START_METHOD = "fork" if sys.platform == "linux" else "spawn"

Done = tuple[int, int, Arrays, Arrays]  # chain, block, draws, state
_kernel: Kernel  # of a worker process


def sample_compound(
    built: Any, kernel: Kernel, settings: "Settings", checkpoints: Checkpoints | None
) -> dict[str, xr.Dataset]:
    """The posterior and the sampler's statistics."""
    arrays: Arrays = {}

    def keep(chain: int, block: int, draws: Arrays) -> None:
        first = max(0, block * BLOCK - kernel.tune)
        for key, values in draws.items():
            if key not in arrays:
                arrays[key] = np.empty(
                    (settings.chains, settings.draws, *values.shape[1:]), values.dtype
                )
            arrays[key][chain, first : first + len(values)] = values

    chains = range(settings.chains)
    places = [checkpoints.state(chain) if checkpoints else (0, {}) for chain in chains]
    for chain, (done, _) in enumerate(places):
        for block in range(done if checkpoints else 0):
            assert checkpoints is not None
            keep(chain, block, checkpoints.read(chain, block))

    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
    # Refreshing by hand starts no thread, which a fork could not carry along.
    bars = Progress(
        *columns, console=Console(stderr=True), disable=not settings.progress, auto_refresh=False
    )
    run = (
        _in_processes(kernel, places, settings.cores)
        if (settings.cores or 1) > 1
        else _in_turn(kernel, places)
    )
    with bars, closing(run):
        tasks = [
            bars.add_task(
                f"chain {chain + 1}", total=kernel.total, completed=min(done * BLOCK, kernel.total)
            )
            for chain, (done, _) in enumerate(places)
        ]
        for chain, block, draws, state in run:
            keep(chain, block, draws)
            if checkpoints:
                checkpoints.save(chain, block, draws, state)
            bars.update(
                tasks[chain], completed=min((block + 1) * BLOCK, kernel.total), refresh=True
            )
    return _datasets(built, arrays, settings)


def _in_turn(kernel: Kernel, places: list[tuple[int, Arrays]]) -> Any:
    for chain, (done, state) in enumerate(places):
        for block in range(done, kernel.blocks):
            draws, state = kernel.advance(chain, block, state)
            yield chain, block, draws, state


def _in_processes(kernel: Kernel, places: list[tuple[int, Arrays]], cores: int | None) -> Any:
    context = multiprocessing.get_context(START_METHOD)
    # A forked worker inherits the compiled steps. A spawned one is sent them, as PyMC does it.
    sent = kernel if START_METHOD == "fork" else cloudpickle.dumps(kernel)
    pool = ProcessPoolExecutor(cores, context, _start_worker, (sent,))
    running: set[Future[Done]] = set()

    def submit(chain: int, block: int, state: Arrays) -> None:
        if block < kernel.blocks:
            running.add(pool.submit(_advance, chain, block, state))

    try:
        for chain, (done, state) in enumerate(places):
            submit(chain, done, state)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                running.remove(future)
                chain, block, draws, state = future.result()
                submit(chain, block + 1, state)
                yield chain, block, draws, state
    finally:
        for process in pool._processes.values() if running else ():
            process.terminate()
        pool.shutdown(cancel_futures=True)


def _start_worker(sent: Kernel | bytes) -> None:
    global _kernel
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _kernel = cloudpickle.loads(sent) if isinstance(sent, bytes) else sent
    threadpool_limits(1)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _advance(chain: int, block: int, state: Arrays) -> Done:
    return chain, block, *_kernel.advance(chain, block, state)


def _datasets(built: Any, arrays: Arrays, settings: "Settings") -> dict[str, xr.Dataset]:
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
