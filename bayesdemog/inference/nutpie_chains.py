"""Chains of nutpie's NUTS, for a model whose every variable is continuous.

Each chain is a run of its own, with its own seed, so it is the same wherever it is drawn. Chains
are threads that never enter Python, so they use every core and start no process.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import xarray as xr

from bayesdemog._utils import compat
from bayesdemog._utils.display import progress_bars
from bayesdemog.inference import laplace

if TYPE_CHECKING:
    from bayesdemog.inference.sampling import Settings

POLL_SECONDS = 0.01
# The approximation's dense matrix is applied at every step, which pays only in a smaller model.
MOST_STANDARDISED = 600
# The approximation is close if this many of its draws keep this share of their worth.
PILOT, CLOSE = 200, 0.4
Groups = dict[str, xr.Dataset]


class Adaptation(NamedTuple):
    tune: int  # unless the user says otherwise
    target_accept: float
    low_rank: bool  # whether warm-up learns the correlations


NEARLY_NORMAL, STANDARDISED, PLAIN = (
    Adaptation(150, 0.85, False),
    Adaptation(600, 0.95, False),
    Adaptation(1000, 0.9, True),
)


class Sampler:
    """Where it helps, the chains run in the parameters of the Laplace approximation.

    That changes how fast they mix, and not what they converge to.
    """

    def __init__(self, built: Any, start: dict[str, np.ndarray]) -> None:
        from bayesdemog.inference.backends.density import PosteriorDensity

        self._density, self.plan = PosteriorDensity(built, start), PLAIN
        small = len(self._density.start) <= MOST_STANDARDISED
        if small and (standard := laplace.standardised(self._density)):
            ratios = laplace.propose(standard, PILOT, np.random.default_rng(0))[1]
            close = laplace.importance_ess(ratios) > CLOSE * PILOT
            self._density, self.plan = standard, NEARLY_NORMAL if close else STANDARDISED
        self._density.prepare()

    def chains(self, numbers: Sequence[int], settings: "Settings") -> list[Groups]:
        assert settings.tune is not None and settings.thin is not None
        waiting, running, done = list(numbers), dict[int, Any](), {}
        bars = progress_bars(settings.progress)
        total = settings.tune + settings.draws * settings.thin
        tasks = {chain: bars.add_task(f"Chain {chain + 1}", False, total) for chain in numbers}
        try:
            with bars:
                while waiting or running:
                    while waiting and len(running) < (settings.cores or 1):
                        chain = waiting.pop(0)
                        bars.start_task(tasks[chain])
                        running[chain] = self._start(chain, settings)
                    for chain, (sampler, count) in list(running.items()):
                        with suppress(TimeoutError):
                            done[chain] = self._kept(sampler.wait(timeout=POLL_SECONDS), settings)
                            del running[chain]
                        bars.update(tasks[chain], completed=int(count[0]))
        finally:
            for sampler, _ in running.values():
                sampler.cancel()
        return [done[chain] for chain in numbers]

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
            target_accept=self.plan.target_accept,
            return_raw_trace=True,
            progress_bar=False,
            blocking=False,
            **(compat.low_rank_adaptation() if self.plan.low_rank else {}),
        )
        return running, count

    def _scattered(self, seed: int) -> np.ndarray:
        start, width = self._density.start, 1 if self.plan is PLAIN else 2
        return start + np.random.default_rng(seed).uniform(-width, width, len(start))

    def _kept(self, trace: Any, settings: "Settings") -> Groups:
        """Nutpie's own conversion for ArviZ would take as long as a quick model's chain."""
        (draws,), (columns,) = (map(pa.record_batch, batch) for batch in trace.get_arrow_trace())
        draws, columns = draws.slice(settings.tune), columns.slice(settings.tune)
        points = draws["point"].flatten().to_numpy().reshape(1, len(draws), -1)
        posterior = self._density.posterior(points[:, :: settings.thin])
        stats = {
            name: column.to_numpy(zero_copy_only=False).reshape(1, settings.draws, -1)
            for name, column in zip(columns.column_names, columns.columns, strict=True)
            if pa.types.is_primitive(column.type) and not column.null_count
            if name not in ("chain", "draw")
        }
        kept = {name: (("chain", "draw"), values[..., 0]) for name, values in stats.items()}
        kept["diverging"] = ("chain", "draw"), stats["diverging"].any(axis=2)
        coords = {key: posterior[key] for key in ("chain", "draw")}
        return {"posterior": posterior, "sample_stats": xr.Dataset(kept, coords)}


def joined(chains: Sequence[Groups]) -> Groups:
    numbers = np.arange(len(chains))
    return {
        name: xr.concat([groups[name] for groups in chains], "chain").assign_coords(chain=numbers)
        for name in chains[0]
    }
