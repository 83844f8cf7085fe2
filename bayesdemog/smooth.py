"""Chains of nutpie's NUTS, for a model whose every variable is continuous.

Each chain is a run of its own, with its own seed, so it is the same wherever it is drawn.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdemog import compat

if TYPE_CHECKING:
    from bayesdemog.sampling import Settings

TARGET_ACCEPT = 0.9
POLL_SECONDS = 0.01
Groups = dict[str, xr.Dataset]


class Sampler:
    def __init__(self, built: Any, start: dict[str, np.ndarray]) -> None:
        import nutpie

        self._compiled = nutpie.compile_pymc_model(built, initial_points=start)
        self._names = [own.name for own in (*built.free_RVs, *built.deterministics)]

    def chains(self, numbers: Sequence[int], settings: "Settings") -> list[Groups]:
        waiting, running, done = list(numbers), dict[int, Any](), {}
        shown = None  # bars that are drawn at once would overwrite each other
        try:
            while waiting or running:
                while waiting and len(running) < (settings.cores or 1):
                    chain = waiting.pop(0)
                    shown = shown if shown in running else chain
                    running[chain] = self._start(
                        chain, settings, settings.progress and shown == chain
                    )
                for chain, own in list(running.items()):
                    with suppress(TimeoutError):
                        done[chain] = self._kept(own.wait(timeout=POLL_SECONDS), settings)
                        del running[chain]
        finally:
            for own in running.values():
                own.cancel()
        return [done[chain] for chain in numbers]

    def _start(self, chain: int, settings: "Settings", progress: bool) -> Any:
        import nutpie

        assert settings.thin is not None
        seed = np.random.SeedSequence(settings.seed, spawn_key=(chain,)).generate_state(1)[0]
        return nutpie.sample(
            self._compiled,
            draws=settings.draws * settings.thin,
            tune=settings.tune,
            chains=1,
            cores=1,
            seed=int(seed),
            target_accept=TARGET_ACCEPT,
            save_warmup=False,
            progress_bar=progress,
            blocking=False,
            **compat.low_rank_adaptation(),
        )

    def _kept(self, tree: Any, settings: "Settings") -> Groups:
        groups = compat.from_tree(tree)
        stats = groups["sample_stats"]
        diverged = stats["diverging"].values.reshape(1, settings.draws, -1).any(axis=2)
        stats = stats[
            [name for name, own in stats.items() if own.ndim == 2 and own.dtype != object]
        ]
        kept = {"posterior": groups["posterior"][self._names], "sample_stats": stats}
        for name, group in kept.items():
            group = group.isel(draw=slice(None, None, settings.thin))
            kept[name] = group.assign_coords(draw=np.arange(settings.draws))
        kept["sample_stats"]["diverging"] = ("chain", "draw"), diverged
        return kept


def joined(chains: Sequence[Groups]) -> Groups:
    numbers = np.arange(len(chains))
    return {
        name: xr.concat([own[name] for own in chains], "chain").assign_coords(chain=numbers)
        for name in chains[0]
    }
