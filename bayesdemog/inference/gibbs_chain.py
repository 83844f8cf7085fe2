"""One chain of a model with custom steps, advanced a segment of draws at a time.

A segment depends only on the state before it, the seed, and its own number. So segments can run in
any process, and a run that is resumed gives the draws of one that was never stopped.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection
from pytensor.graph.traversal import ancestors

from bayesdemog.inference.backends.conditional import Conditional, first_point
from bayesdemog.inference.checkpoint import Arrays
from bayesdemog.inference.curved_nuts import CurvedNUTS

if TYPE_CHECKING:
    from bayesdemog.inference.sampling import Settings

SEGMENT = 20
STAT = "stat/"
NUTS_STATS = ("diverging", "energy", "step_size", "tree_size", "mean_tree_accept", "model_logp")
ARVIZ_NAMES = {"tree_size": "n_steps", "mean_tree_accept": "acceptance_rate", "model_logp": "lp"}


class GibbsSampler:
    """The compiled steps. Each keeps what it learns in ``memory``, a mapping of arrays."""

    def __init__(
        self, built: Any, steps: list[Any], starts: list[Arrays], settings: "Settings"
    ) -> None:
        assert settings.tune is not None and settings.thin is not None
        self.seed, self.tune, self.thin = settings.seed, settings.tune, settings.thin
        self.total = self.tune + settings.draws
        stepped = [value for step in steps for value in step.vars]
        self._counts = [value.name for value in stepped]
        smooth = [value for value in built.value_vars if value not in stepped]
        self._smooth, first = [value.name for value in smooth], first_point(built, starts[0])
        self.points = []
        for chain, start in enumerate(starts):
            rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(chain,)))
            point = {k: first[k] + rng.uniform(-1, 1, first[k].shape) for k in self._smooth}
            self.points.append(point | {name: start[name] for name in self._counts})
        with built:
            self.steps = [*([CurvedNUTS(smooth, self.points[0])] if smooth else []), *steps]
        for step in self.steps:
            step.last_refit = 0.8 * self.tune * self.thin
        self._fresh = [dict(step.memory) for step in self.steps]

        names = [rv.name for rv in (*built.free_RVs, *built.deterministics)]
        kept = [v for v in built.unobserved_value_vars if v.name in names]
        kept = [v for v in kept if not set(stepped) & set(ancestors([v]))]
        self._kept, self._record = [v.name for v in kept], Conditional(smooth, first, kept)

    def advance(self, chain: int, segment: int, state: Arrays) -> tuple[Arrays, Arrays]:
        """A segment's draws and statistics, over (draw, …), and the state after it."""
        point = _part(state, "point") or self.points[chain]
        seeds = np.random.SeedSequence(self.seed, spawn_key=(chain, segment)).spawn(len(self.steps))
        for k, step in enumerate(self.steps):
            step.memory = _part(state, str(k)) or dict(self._fresh[k])
            step.rng = np.random.default_rng(seeds[k])
        rows = []
        for draw in range(segment * SEGMENT, min((segment + 1) * SEGMENT, self.total)):
            point, stats = self._draw(point, draw < self.tune)
            if draw >= self.tune:
                flat = DictToArrayBijection.map({name: point[name] for name in self._smooth})
                row = dict(zip(self._kept, self._record(flat.data)[0], strict=True))
                rows.append(row | {name: point[name] for name in self._counts} | stats)
        state = {f"point/{name}": value for name, value in point.items()}
        for k, step in enumerate(self.steps):
            state |= {f"{k}/{name}": value for name, value in step.memory.items()}
        return {key: np.array([row[key] for row in rows]) for key in rows[0]} if rows else {}, state

    def _draw(self, point: Arrays, tune: bool) -> tuple[Arrays, dict[str, Any]]:
        stats: dict[str, Any] = {}
        diverged = False
        for turn in range(self.thin):
            stats = {}
            for step in self.steps:
                step.tune, step.brief = tune, turn < self.thin - 1
                point, (step_stats,) = step.step(point)
                if isinstance(step, pm.NUTS):
                    diverged |= step_stats["diverging"]
                    step_stats = {
                        ARVIZ_NAMES.get(key, key): step_stats.get(key) for key in NUTS_STATS
                    }
                again = f"_{self.steps.index(step)}" if set(step_stats) & set(stats) else ""
                stats |= {key + again: value for key, value in step_stats.items()}
        return point, {
            STAT + key: value for key, value in (stats | {"diverging": diverged}).items()
        }


def _part(state: Arrays, name: str) -> Arrays:
    arrays = {key.partition("/")[2]: v for key, v in state.items() if key.startswith(f"{name}/")}
    return {key: np.array(value, order="C") for key, value in arrays.items()}
