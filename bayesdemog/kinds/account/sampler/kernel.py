"""One update of an account, as a pure function from a state to a state.

The form is that of BlackJAX's kernels. A kernel holds only what is fixed, and a state holds all
that changes, so a chain can be stopped, saved or moved to another process between any two updates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesdemog._utils.spec import labels
from bayesdemog.errors import InputError, choice, listing
from bayesdemog.kinds.account.density.plan import AccountPlan
from bayesdemog.kinds.account.sampler.joint import (
    NO_MODES,
    Evaluate,
    LinearResponse,
    SlowModes,
    joint_moves,
    slow_modes,
    update_dispersions,
)
from bayesdemog.kinds.account.sampler.markov_basis import FAMILIES, Lattice
from bayesdemog.kinds.account.sampler.sweep import Sweeper, dispersed_start

# The slow modes are worked out anew after this many warm-up updates, and each time that doubles.
FIRST_REFIT = 20
# Sweeps that touch this many edges take about as long as a step of NUTS.
SWEEP_WORK, MOST_SWEEPS = 50_000, 10


class AccountState(NamedTuple):
    """Where a chain is, and what its warm-up has learnt."""

    counts: np.ndarray  # over edges, in 32 bits
    theta: np.ndarray  # all the model's continuous variables, unconstrained, in one vector
    typical: np.ndarray  # over cells: a running mean, which shapes the proposals
    adapted: int = 0  # the updates that have gone into that mean
    modes: SlowModes = NO_MODES
    response: LinearResponse | None = None  # a factorisation that follows from the modes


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

    ``dispersions`` has the places of the account's log dispersions in θ. ``sweeps`` is the number
    in each update, by default more for a smaller account.
    """

    def __init__(
        self,
        lattice: Lattice,
        families: tuple[str, ...],
        dispersions: np.ndarray,
        sweeps: int | None = None,
    ) -> None:
        self._lattice, self._sweeper = lattice, Sweeper(lattice, families)
        self._joint, self._dispersions = "joint" in families, dispersions
        self._sweeps = sweeps or int(np.clip(SWEEP_WORK // self._sweeper.work, 1, MOST_SWEEPS))

    def init(self, counts: np.ndarray, theta: np.ndarray) -> AccountState:
        """A state at valid counts, with nothing learnt."""
        return AccountState(counts, theta, np.zeros(self._lattice.system.cell_count))

    def update(
        self,
        state: AccountState,
        evaluate: Evaluate,
        rng: np.random.Generator,
        *,
        tune: bool = False,
        last_refit: float = np.inf,
    ) -> tuple[AccountState, AccountInfo]:
        """The next state. Of the arguments, only ``rng`` changes.

        ``evaluate`` gives what θ sets, given any other discrete variables of the model. Without
        ``tune`` the proposals are fixed, and the update leaves the posterior of (counts, θ)
        invariant. With it they adapt first, the slow modes only up to update ``last_refit``. A
        chain's very first update sets the typical cells, with or without ``tune``.
        """
        if tune or not state.adapted:
            state = self._adapt(state, evaluate, last_refit)
        lattice, theta, modes, response = self._lattice, state.theta, state.modes, state.response

        a, b, _ = evaluate(theta)
        counts, moved, _ = self._sweeper.run(state.counts, a, b, state.typical, self._sweeps, rng)
        jointly = np.nan
        if response is None and modes.bent.any():
            response = LinearResponse(lattice, modes.cells, modes.normals)
        if len(modes.chances):
            theta, counts, jointly = joint_moves(
                lattice, modes, response, evaluate, theta, counts, rng
            )
        if self._joint and len(self._dispersions):
            density = lattice.system.density
            theta = update_dispersions(density, self._dispersions, evaluate, theta, counts, rng)
        info = AccountInfo._make([*moved, jointly])
        return state._replace(counts=counts, theta=theta, response=response), info

    def _adapt(self, state: AccountState, evaluate: Evaluate, last_refit: float) -> AccountState:
        """Move the typical cells towards the current ones, and find the slow modes if they are due.

        The gain of 4/n, where a plain mean has 1/n, forgets the start sooner.
        """
        n, cells = state.adapted + 1, self._lattice.system.cells(state.counts)
        typical = state.typical + (cells - state.typical) * min(1, 4 / n)
        due = n % FIRST_REFIT == 0 and (n // FIRST_REFIT).bit_count() == 1 and n <= last_refit
        if due and self._joint:
            modes = slow_modes(self._lattice, evaluate, state.theta, typical)
            state = state._replace(modes=modes, response=None)
        return state._replace(typical=typical, adapted=n)
