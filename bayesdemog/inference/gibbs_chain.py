"""The Gibbs sampler of a model with custom steps, which advances a chain a segment at a time.

Its Gibbs blocks are NUTS, for the continuous variables, and then each data entry's steps. An
*update* runs every block once, a *draw* is ``thin`` updates, and a *segment* is a run of draws
between two checkpoints.

A segment depends only on the state before it, the seed, and its number. So segments can run in any
process, and a run that is resumed gives the draws of one that was never stopped.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple, Protocol

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.graphs import Conditional, Point
from bayesdemog.inference.checkpoint import Arrays, from_arrays, to_arrays
from bayesdemog.inference.settings import Settings

SEGMENT, SEGMENT_NUMBERS = 20, 25_000_000  # the most draws in a segment, and counts in them
REFITTING = 0.8  # the share of warm-up in which a block may change its proposals' shape
WORK = 40_000_000  # the updates of one count that a preparatory chain makes, within limits
STAT = "stat/"  # marks a statistic of the sampler among a draw's variables


class GibbsBlock(Protocol):
    """A Markov kernel for some variables given the others. All that it learns is in its state.

    A state is what :func:`checkpoint.to_arrays` can save.
    """

    def initial_state(self, point: Point) -> Any:
        """The state before warm-up."""

    def transition(
        self,
        state: Any,
        point: Point,
        rng: np.random.Generator,
        *,
        tune: bool,
        last_refit: float,
        brief: bool,
    ) -> tuple[Any, Point, dict[str, Any]]:
        """One update: the next state, the next point, and the sampler's statistics.

        It adapts only while ``tune``, and makes no large change after update ``last_refit``. A
        ``brief`` update is one that thinning will drop, so it may be a cheaper kind.
        """


def update_in_turn(
    blocks: Sequence[GibbsBlock],
    states: list[Any],
    point: Point,
    rngs: Iterable[np.random.Generator],
    *,
    tune: bool,
    briefs: Iterable[bool],
    last_refit: float = 0,
) -> tuple[Point, list[dict[str, Any]]]:
    """One update, in which each block's state is replaced. Return each block's statistics too."""
    statistics = []
    for k, (block, rng, brief) in enumerate(zip(blocks, rngs, briefs, strict=False)):
        states[k], point, info = block.transition(
            states[k], point, rng, tune=tune, last_refit=last_refit, brief=brief
        )
        statistics.append(info)
    return point, statistics


def affordable_updates(counts: Mapping[str, np.ndarray], fewest: int, most: int) -> int:
    """The length of a preparatory chain over these counts."""
    return int(np.clip(WORK // sum(values.size for values in counts.values()), fewest, most))


class MemoryBlock:
    """A step method from outside the package as a block. Its state is its ``memory``.

    Such a step keeps everything on itself, so it is given all that before each update.
    """

    def __init__(self, step: Any) -> None:
        self._step = step

    def initial_state(self, point: Point) -> Arrays:
        return dict(self._step.memory)

    def transition(
        self, state: Arrays, point: Point, rng: np.random.Generator, *, tune: bool, **_: Any
    ) -> tuple[Arrays, Point, dict[str, Any]]:
        self._step.memory, self._step.rng, self._step.tune = state, rng, tune
        point, (stats,) = self._step.step(point)
        return self._step.memory, point, stats


class ChainState(NamedTuple):
    """All that a chain needs to go on. As plain arrays, it is the checkpoint."""

    point: Point
    blocks: tuple[Any, ...]  # the state of each


class Segment(NamedTuple):
    """A finished segment of a chain."""

    chain: int
    number: int
    draws: Arrays  # and statistics, over (draw, …); warm-up gives none
    state: Arrays  # after it


class GibbsSampler:
    """The compiled blocks, and each chain's first state. It keeps nothing of a chain's progress."""

    def __init__(
        self,
        built: pm.Model,
        blocks: Sequence[GibbsBlock],
        stepped: Sequence[TensorVariable],
        points: list[Point],
        settings: Settings,
    ) -> None:
        """``stepped`` are the value variables that the entries' own steps update."""
        assert settings.tune is not None and settings.thin is not None
        self.seed, self.tune, self.thin = settings.seed, settings.tune, settings.thin
        self.total, self._blocks = self.tune + settings.draws, blocks
        continuous = [value for value in built.value_vars if value not in stepped]
        self._stepped, self._continuous = ([v.name for v in part] for part in (stepped, continuous))
        self._starts = [
            ChainState(point, tuple(block.initial_state(point) for block in blocks))
            for point in points
        ]
        size = sum(points[0][name].size for name in self._stepped)
        self.segment = int(np.clip(SEGMENT_NUMBERS // max(size, 1), 1, SEGMENT))

        # A draw keeps the stepped variables as they are, and whatever follows from the others.
        names = [rv.name for rv in (*built.free_RVs, *built.deterministics)]
        kept = [v for v in built.unobserved_value_vars if v.name in names]
        kept = [v for v in kept if not set(stepped) & set(ancestors([v]))]
        self._kept, self._record = [v.name for v in kept], Conditional(continuous, points[0], kept)

    def advance(self, chain: int, segment: int, saved: Arrays) -> Segment:
        """Draw a segment. ``saved`` is the state before it, or is empty at the start."""
        start, rows = self._starts[chain], []
        state = from_arrays(saved or to_arrays(start, start), start)
        seeds = np.random.SeedSequence(self.seed, spawn_key=(chain, segment))
        rngs = np.random.default_rng(seeds).spawn(len(self._blocks))
        for draw in range(segment * self.segment, min((segment + 1) * self.segment, self.total)):
            state, stats = self._draw(state, rngs, tune=draw < self.tune)
            if draw >= self.tune:
                theta = DictToArrayBijection.map({k: state.point[k] for k in self._continuous})
                row = dict(zip(self._kept, self._record(theta.data)[0], strict=True))
                rows.append(row | {name: state.point[name] for name in self._stepped} | stats)
        draws = {key: np.array([row[key] for row in rows]) for key in rows[0]} if rows else {}
        return Segment(chain, segment, draws, to_arrays(state, start))

    def _draw(
        self, state: ChainState, rngs: list[np.random.Generator], tune: bool
    ) -> tuple[ChainState, dict[str, Any]]:
        """The statistics are the last update's, except that any update's divergence counts."""
        point, states, diverged = state.point, list(state.blocks), False
        last_refit = REFITTING * self.tune * self.thin
        update = partial(update_in_turn, self._blocks, states, tune=tune, last_refit=last_refit)
        for brief in [True] * (self.thin - 1) + [False]:
            stats: dict[str, Any] = {}
            point, statistics = update(point, rngs, briefs=repeat(brief))
            for k, info in enumerate(statistics):
                diverged |= info.get("diverging", False)
                suffix = f"_{k}" if set(info) & set(stats) else ""  # as for a second account
                stats |= {key + suffix: value for key, value in info.items()}
        named = {STAT + key: value for key, value in (stats | {"diverging": diverged}).items()}
        return ChainState(point, tuple(states)), named
