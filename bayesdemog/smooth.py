"""Chains of nutpie's NUTS, for a model whose every variable is continuous.

Each chain is a run of its own, with its own seed, so it is the same wherever it is drawn. Chains
are threads that never enter Python, so they use every core and start no process.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from bayesdemog import compat, laplace

if TYPE_CHECKING:
    from bayesdemog.sampling import Settings

TARGET_ACCEPT = 0.9
POLL_SECONDS = 0.01
Groups = dict[str, xr.Dataset]
WHITEN, LOW_RANK = True, False


class Sampler:
    def __init__(self, built: Any, start: dict[str, np.ndarray]) -> None:
        from bayesdemog.density import Density

        self._density = Density(built, start)
        if WHITEN:
            self._density = laplace.standardised(self._density) or self._density

    def chains(self, numbers: Sequence[int], settings: "Settings") -> list[Groups]:
        assert settings.tune is not None and settings.thin is not None
        waiting, running, done = list(numbers), dict[int, Any](), {}
        columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
        bars = Progress(*columns, console=Console(stderr=True), disable=not settings.progress)
        total = settings.tune + settings.draws * settings.thin
        tasks = {own: bars.add_task(f"Chain {own + 1}", False, total) for own in numbers}
        try:
            with bars:
                while waiting or running:
                    while waiting and len(running) < (settings.cores or 1):
                        chain = waiting.pop(0)
                        bars.start_task(tasks[chain])
                        running[chain] = self._start(chain, settings)
                    for chain, (own, count) in list(running.items()):
                        with suppress(TimeoutError):
                            done[chain] = own.wait(timeout=POLL_SECONDS)
                            del running[chain]
                        bars.update(tasks[chain], completed=int(count[0]))
        finally:
            for own, _ in running.values():
                own.cancel()
        return [self._kept(done.pop(chain), settings) for chain in numbers]

    def _start(self, chain: int, settings: "Settings") -> tuple[Any, np.ndarray]:
        """The running chain, and the count of its draws."""
        import nutpie

        assert settings.thin is not None
        seed = np.random.SeedSequence(settings.seed, spawn_key=(chain,)).generate_state(1)[0]
        model, count = self._density.for_nutpie(self._scattered)
        running = nutpie.sample(
            model,
            draws=settings.draws * settings.thin,
            tune=settings.tune,
            chains=1,
            cores=1,
            seed=int(seed),
            target_accept=TARGET_ACCEPT,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
            **(compat.low_rank_adaptation() if LOW_RANK else {}),
        )
        return running, count

    def _scattered(self, seed: int) -> np.ndarray:
        start = self._density.start
        return start + np.random.default_rng(seed).uniform(-1, 1, len(start))

    def _kept(self, tree: Any, settings: "Settings") -> Groups:
        groups = compat.from_tree(tree)
        stats = groups["sample_stats"]
        diverged = stats["diverging"].values.reshape(1, settings.draws, -1).any(axis=2)
        stats = stats[
            [name for name, own in stats.items() if own.ndim == 2 and own.dtype != object]
        ]
        stats = stats.isel(draw=slice(None, None, settings.thin))
        stats = stats.assign_coords(draw=np.arange(settings.draws))
        stats["diverging"] = ("chain", "draw"), diverged
        points = groups["posterior"]["point"].values[:, :: settings.thin]
        return {"posterior": self._density.posterior(points), "sample_stats": stats}


def joined(chains: Sequence[Groups]) -> Groups:
    numbers = np.arange(len(chains))
    return {
        name: xr.concat([own[name] for own in chains], "chain").assign_coords(chain=numbers)
        for name in chains[0]
    }
