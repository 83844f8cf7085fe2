"""One update of an account, as a pure function from a state to a state.

The form is that of BlackJAX's kernels. A kernel holds only what is fixed, and a state holds all
that changes, so a chain can be stopped, saved or moved to another process between any two updates.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayesdemog._utils.spec import labels
from bayesdemog._utils.workers import IN_TURN, Workers
from bayesdemog.errors import InputError, choice, listing
from bayesdemog.kinds.account.density.factors import all_cells
from bayesdemog.kinds.account.density.plan import AccountPlan
from bayesdemog.kinds.account.sampler.dispersions import Dispersion, update_dispersions
from bayesdemog.kinds.account.sampler.joint import (
    NO_MODES,
    USUAL_TRIES,
    SlowModes,
    joint_moves,
    nearly_straight,
    slow_modes,
)
from bayesdemog.kinds.account.sampler.markov_basis import FAMILIES, Lattice
from bayesdemog.kinds.account.sampler.response import Evaluate, LinearResponse, Parameters
from bayesdemog.kinds.account.sampler.stretch import Stretch, stretch_moves, useful_stretches
from bayesdemog.kinds.account.sampler.sweep import REFLECT, Sweeper, dispersed_start
from bayesdemog.kinds.account.sampler.walk import Place, adapted_lengths

# The slow modes are worked out anew after this many warm-up updates, and each time that doubles.
FIRST_REFIT = 20
# Sweeps that touch this many edges, and so many more for each factor, take a third of an update.
SWEEP_WORK, WORK_FOR_A_FACTOR, MOST_SWEEPS = 25_000, 8, 10
MOST_TURNS = 4  # that the counts and the dispersions take in one update


class AccountState(NamedTuple):
    """Where a chain is, and what its warm-up has learnt."""

    counts: np.ndarray  # over edges, in 32 bits
    theta: np.ndarray  # all the model's continuous variables, unconstrained, in one vector
    typical: np.ndarray  # over cells: a running mean, which shapes the proposals
    adapted: int = 0  # the updates that have gone into that mean
    modes: SlowModes = NO_MODES
    response: LinearResponse | None = None  # a factorisation that follows from the modes
    lengths: np.ndarray = np.empty(0)  # of the steps of each mode and stretch, against the usual


class AccountInfo(NamedTuple):
    """The share of each family's tries that moved the account, or NaN if it had none."""

    accept_paper: float
    accept_cycles: float
    accept_swaps: float
    accept_chains: float
    accept_joint: float


@dataclass(frozen=True, eq=False)
class MoveSet:
    """An account, and the families of moves that are chosen for it."""

    plan: AccountPlan
    families: tuple[str, ...]

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.plan.estimate)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        """Valid counts for one chain, further from another chain's than the posterior is wide."""
        return dispersed_start(
            self.lattice, self.plan.first_account, self.plan.estimate.dispersed(rng)
        )

    def out_of_reach(self) -> str | None:
        """R-hat cannot see a count that never moves, so moves that cannot move it are named."""
        if "cycles" in self.families or "chains" in self.families or self.lattice.paper_suffices:
            return None
        return (
            f"moves = {listing(self.families)} cannot reach every account that the exact sources "
            "allow, so the draws will be wrong. Leave `moves` out."
        )


def chosen_families(moves: str | Sequence[str]) -> tuple[str, ...]:
    """The families that a user's ``moves`` names, in their usual order."""
    names = [choice("moves", name, ["all", *FAMILIES]) for name in labels("moves", moves)]
    if not set(names) & {"all", "paper", "cycles", "chains"}:
        raise InputError('moves must include "paper", "cycles" or "chains".')
    return tuple(name for name in FAMILIES if name in names or "all" in names)


class AccountKernel:
    """The Markov kernel for one account. Nothing in it changes once it is made.

    ``dispersions`` are those that it updates, which NUTS then need not. ``sweeps`` is the number
    in each update, by default more for a smaller account.
    """

    def __init__(
        self,
        lattice: Lattice,
        families: tuple[str, ...],
        dispersions: list[Dispersion],
        sweeps: int | None = None,
    ) -> None:
        self.lattice, self.sweeper = lattice, Sweeper(lattice, families)
        self.joint, self._dispersions = "joint" in families, dispersions
        self._given: tuple[SlowModes, LinearResponse | None] | None = None
        self._stretches: list[Stretch] = []
        work = SWEEP_WORK + WORK_FOR_A_FACTOR * lattice.system.factor_count
        self._sweeps = sweeps or int(np.clip(round(work / self.sweeper.work), 1, MOST_SWEEPS))

    def with_modes(self, modes: SlowModes, response: LinearResponse, at: Parameters) -> Self:
        """A copy whose chains all use these slow modes, and look for none themselves.

        They also stretch the counts of any dispersion that those hold back.
        """
        kernel = copy(self)
        kernel._stretches = useful_stretches(response, self._dispersions, at)
        kernel._given = modes, response if modes.need_response or kernel._stretches else None
        return kernel

    def along_modes(
        self, theta: np.ndarray, evaluate: Evaluate, reach: float, rng: np.random.Generator
    ) -> tuple[np.ndarray | float, np.ndarray]:
        """Random changes in θ and the edges, of up to ``reach`` sds along each given slow mode."""
        if not self._given or not len((modes := self._given[0]).chances):
            return 0.0, np.zeros(self.lattice.system.n_edges)
        sizes = rng.uniform(-reach, reach, len(modes.chances))
        if response := self._given[1]:
            sizes = nearly_straight(modes, response, evaluate, theta, sizes)
        return sizes @ modes.terms, self.lattice.completed(sizes @ modes.changes)

    def init(self, counts: np.ndarray, theta: np.ndarray) -> AccountState:
        """A state at valid counts, with nothing learnt."""
        return AccountState(counts, theta, np.zeros(self.lattice.system.cell_count))

    def update(
        self,
        state: AccountState,
        evaluate: Evaluate,
        rng: np.random.Generator,
        *,
        tune: bool = False,
        last_refit: float = np.inf,
        brief: bool = False,
        workers: Workers = IN_TURN,
    ) -> tuple[AccountState, AccountInfo]:
        """The next state. Of the arguments, only ``rng`` changes.

        ``evaluate`` gives what θ sets, given any other discrete variables of the model. Without
        ``tune`` the proposals are fixed, and the update leaves the posterior of (counts, θ)
        invariant. With it they adapt first, the slow modes only up to update ``last_refit``. A
        chain's very first update sets the typical cells, with or without ``tune``.

        Where slow modes are too many for the joint moves, a ``brief`` update is one sweep of
        reflections, and tries only the slowest modes. With θ over-relaxed too, a mode then takes
        about 1/√λ updates in place of 1/λ (Adler 1981). Reflections leave the counts' scatter as it
        is, so the other updates are still needed.
        """
        if tune or not state.adapted:
            state = self._adapt(state, evaluate, last_refit)
        lattice, theta = self.lattice, state.theta
        modes, response = self._given or (state.modes, state.response)

        a, b, _ = evaluate(theta)
        counts, theta, b, density = state.counts, theta.copy(), b.copy(), lattice.system.density
        count, reflect = self._sweeps, REFLECT
        if brief and len(modes.chances) > USUAL_TRIES:
            count, reflect = 1, 1.0
            modes = modes._replace(chances=modes.chances * (modes.chances > 1))
        turns = min(count, MOST_TURNS) if self._dispersions else 1
        for sweeps in np.array_split(range(count), turns):
            counts, moved, _ = self.sweeper.run(
                counts, a, b, state.typical, len(sweeps), rng, reflect, workers=workers
            )
            if self._dispersions:
                cells = all_cells(density, counts)
                update_dispersions(density, self._dispersions, theta, cells, a, b, rng)
        if response is None and modes.need_response:
            response = LinearResponse(lattice, modes.cells, modes.normals)
        state, jointly = state._replace(counts=counts, theta=theta, response=response), np.nan
        if modes.chances.any() or self._stretches:
            state, jointly = self._move_jointly(state, modes, evaluate, rng, tune)
        return state, AccountInfo._make([*moved, jointly])

    def _move_jointly(
        self,
        state: AccountState,
        modes: SlowModes,
        evaluate: Evaluate,
        rng: np.random.Generator,
        tune: bool,
    ) -> tuple[AccountState, float]:
        """Along the slow modes, and then the stretches. Also the share that was accepted."""
        count, response = len(modes.chances), state.response
        if len(lengths := state.lengths) != count + len(self._stretches):
            lengths = np.ones(count + len(self._stretches))
        now = Place(self.lattice.system.density, evaluate, response, state.theta)
        now.counts = state.counts
        now, tally = joint_moves(self.lattice, modes, response, now, lengths[:count], rng)
        if response and self._stretches:
            now, more = stretch_moves(self._stretches, response, now, lengths[count:], rng)
            tally = np.hstack([tally, more])
        lengths = adapted_lengths(lengths, tally) if tune else lengths
        state = state._replace(counts=now.counts, theta=now.theta, lengths=lengths)
        return state, tally[0].sum() / tally[1].sum()

    def _adapt(self, state: AccountState, evaluate: Evaluate, last_refit: float) -> AccountState:
        """Move the typical cells towards the current ones, and find the slow modes if they are due.

        The gain of 4/n, where a plain mean has 1/n, forgets the start sooner.
        """
        n, cells = state.adapted + 1, all_cells(self.lattice.system.density, state.counts)
        typical = state.typical + (cells - state.typical) * min(1, 4 / n)
        due = n % FIRST_REFIT == 0 and (n // FIRST_REFIT).bit_count() == 1 and n <= last_refit
        if due and self.joint and not self._given:
            modes = slow_modes(self.lattice, evaluate, state.theta, typical)
            state = state._replace(modes=modes, response=None, lengths=np.empty(0))
        return state._replace(typical=typical, adapted=n)
