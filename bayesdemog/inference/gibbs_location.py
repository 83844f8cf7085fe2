"""Where a Gibbs sampler's posterior lies, and which combinations of terms are slow there.

A pilot moves the terms and the counts in turn, so it hardly moves along a combination that the
counts hold very tightly. Where there is one, a short chain with joint moves goes on from the
pilot's end, and the pilot and its slow modes are made again from there.
"""

from collections.abc import Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from bayesdemog._kernels.graphs import Point
from bayesdemog._utils.progress import tracked
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.gibbs_chain import affordable_updates, update_in_turn
from bayesdemog.inference.gibbs_nuts import GibbsNUTS
from bayesdemog.inference.marginal import Marginal
from bayesdemog.inference.pilot import ROUNDS, Pilot, run_pilot

TOO_SLOW = 0.01  # the share of its information that such a combination keeps without the counts
RESTARTS, LATER_ROUNDS = 2, 3
FEWEST_UPDATES, MOST_UPDATES = 20, 150  # of the short chain


class Location(NamedTuple):
    pilot: Pilot  # the last
    near: list[tuple[Any, Marginal]]  # each account as it is linearised there, with its marginal
    travelled: bool  # whether there were short chains


def locate(
    model: BoundModel,
    density: PosteriorDensity,
    blocks: Sequence[Any],
    first: Point,
    rounds: int,
    rng: np.random.Generator,
    *,
    approximate: bool,
    alone: bool,
    warm: bool,
) -> Location:
    """If the blocks are accounts ``alone``, give each its slow modes. A trial run has one pilot.

    A ``warm`` first point is an earlier fit's estimates, from which a short pilot is enough.
    """
    piloted = partial(run_pilot, model, density, blocks, rng=rng, cautious=not approximate)
    pilot = piloted(first, min(rounds, LATER_ROUNDS) if warm else rounds, settled=warm)
    near = _find_modes(density, pilot, blocks, approximate, rng) if alone else []
    too_slow = rounds == ROUNDS and any((each.shares < TOO_SLOW).any() for _, each in near)
    for _ in range(RESTARTS * too_slow):
        near.clear()
        pilot = piloted(_travelled(density, pilot, blocks, rng), LATER_ROUNDS, settled=True)
        near = _find_modes(density, pilot, blocks, approximate, rng)
    return Location(pilot, near, too_slow)


@np.errstate(all="ignore")
def _find_modes(
    density: PosteriorDensity,
    pilot: Pilot,
    accounts: Sequence[Any],
    needed: bool,
    rng: np.random.Generator,
) -> list[tuple[Any, Marginal]]:
    """Give each account its slow modes. Return it as it was linearised, with its marginal."""
    found = []
    for account, state in zip(accounts, pilot.states, strict=True):
        if pilot.mode and pilot.mode.gaussian.size and (account.kernel.joint or needed):
            near = account.linearised(state, pilot.point | density.named(pilot.mode.point))
            found.append((near, marginal := Marginal(pilot.mode.gaussian, [near], rng)))
            if account.kernel.joint:
                account.use_modes(near, marginal.changes(), marginal.shares)
    return found


def _travelled(
    density: PosteriorDensity, pilot: Pilot, accounts: Sequence[Any], rng: np.random.Generator
) -> Point:
    """The end of a short chain from where a pilot ended."""
    nuts, point = GibbsNUTS(density, pilot.chart), pilot.point
    blocks, states = [nuts, *accounts], [nuts.initial_state(point), *pilot.states]
    updates = affordable_updates(density.held, FEWEST_UPDATES, MOST_UPDATES)
    briefs = [True, *[False] * len(accounts)]
    for _ in tracked(range(updates), "Moving the counts and their terms together"):
        point = update_in_turn(blocks, states, point, repeat(rng), tune=True, briefs=briefs)[0]
    return point
