"""Memory, as a Markov chain on more states than are seen.

A state whose stays age becomes several ``phases``, and everybody belongs for life to one class of
``mixing``. Each class has a chain of its own over the same *hidden states*, and each hidden move's
rate is linear in the rates that are seen. With r the seen rates times the class's multipliers,

    from phase p of i, by the seen move i → j, to the first phase of j:    bₚ·r[i → j]
    from phase p of i to phase p + 1:                                      aₚ·Σⱼ r[i → j].

So a stay has its family's shape on the clock ∫Σⱼ r[i → j] dt, with a mean of one. Rates that are
constant are still the moves for each unit of time spent in the state, and where a stay ends does
not depend on its length. With no memory there is one class, and the hidden chain is the seen one.

The *scores* are the memory's unknowns, each on the whole real line: one for each shape, and then
the classes'. They are few, so the adjoint of :func:`traits_of` is taken by central differences.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float1D, Int1D, conform
from bayesdemog._kernels.jit import jit
from bayesdemog._kernels.vectors import dot
from bayesdemog.ctmc.mixing import gamma_points, ordered_classes
from bayesdemog.ctmc.phases import ADVANCE, COEFFICIENTS, EQUILIBRIUM, LEAVE, PHASES, coxian

STEP = 1e-5  # of a score, in a central difference


class HiddenChain(NamedTuple):
    """The layout of the hidden states and moves, each in the order of the seen ones."""

    # For each hidden state:
    state: Int1D  # the seen one
    phase: Int1D
    stay: Int1D  # its place among the states whose stays age, or −1
    # For each hidden move:
    origin: Int1D
    destination: Int1D
    move: Int1D  # the seen one, or −1 for an advance to the next phase
    # For each seen move:
    seen_origin: Int1D
    copy: Int1D  # which of a class's multipliers it takes, or −1 for none
    # For each state whose stays age:
    family: Int1D
    # Of the mixture:
    classes: int
    gamma: bool  # whether they are the points of a gamma frailty
    known: Float1D  # every score, with NaN for those that are learnt


class Traits(NamedTuple):
    """What the scores come to, or the adjoint of that."""

    shares: np.ndarray  # (class)
    multipliers: np.ndarray  # (class, seen move)
    phases: np.ndarray  # (ADVANCE, LEAVE or EQUILIBRIUM, hidden state)


def lay_out(
    origin: np.ndarray,
    destination: np.ndarray,
    families: np.ndarray,
    copy: np.ndarray,
    classes: int,
    gamma: bool,
    known: np.ndarray,
) -> HiddenChain:
    """For seen moves between states that each have one of the ``families`` of stay, or −1."""
    ageing = families >= 0
    sizes = np.where(ageing, PHASES, 1)
    first, state = sizes.cumsum() - sizes, np.repeat(np.arange(len(sizes)), sizes)
    phase = np.arange(len(state)) - first[state]
    move, leaving = np.nonzero(origin[:, None] == state)
    advancing = np.flatnonzero(phase + 1 < sizes[state])
    chain = HiddenChain(
        state=state,
        phase=phase,
        stay=np.where(ageing, ageing.cumsum() - 1, -1)[state],
        origin=np.append(leaving, advancing),
        destination=np.append(first[destination[move]], advancing + 1),
        move=np.append(move, np.full(len(advancing), -1)),
        seen_origin=origin,
        copy=copy,
        family=families[ageing],
        classes=classes,
        gamma=gamma,
        known=known,
    )
    return conform(chain)


@jit(error_model="numpy")
def traits_of(chain: HiddenChain, learnt: np.ndarray) -> Traits:
    """At one draw of the scores that are ``learnt``."""
    scores, used, stays = chain.known.copy(), 0, len(chain.family)
    for k in range(len(scores)):
        if math.isnan(scores[k]):
            scores[k], used = learnt[used], used + 1
    phases = np.ones((3, len(chain.state)))
    for h in range(len(chain.state)):
        if chain.stay[h] >= 0 and chain.phase[h] == 0:
            family, place = chain.family[chain.stay[h]], math.tanh(scores[chain.stay[h]])
            rates = coxian(COEFFICIENTS[family], place)
            for row in (ADVANCE, LEAVE, EQUILIBRIUM):
                for p in range(PHASES):
                    phases[row, h + p] = rates[row, p]
    shares, by_copy = np.ones(1), np.ones((1, 1))
    if chain.gamma:
        shares, points = gamma_points(scores[stays], chain.classes)
        by_copy = points.reshape(-1, 1)
    elif chain.classes > 1:
        shares, by_copy = ordered_classes(scores[stays:], chain.classes)
    multipliers = np.ones((chain.classes, len(chain.copy)))
    for c in range(chain.classes):
        for m in range(len(chain.copy)):
            if chain.copy[m] >= 0:
                multipliers[c, m] = by_copy[c, chain.copy[m]]
    return Traits(shares, multipliers, phases)


@jit(error_model="numpy")
def traits_adjoint(chain: HiddenChain, learnt: np.ndarray, bar: Traits) -> np.ndarray:
    """The gradient in the learnt scores."""
    moved, scores_bar = learnt.copy(), np.zeros(len(learnt))
    for k in range(len(learnt)):
        for step in (STEP, -STEP):
            moved[k] = learnt[k] + step
            near = traits_of(chain, moved)
            pull = dot(near.shares, bar.shares) + dot(near.phases.ravel(), bar.phases.ravel())
            pull += dot(near.multipliers.ravel(), bar.multipliers.ravel())
            scores_bar[k] += pull / (2 * step)
        moved[k] = learnt[k]
    return scores_bar


@jit
def hidden_rates(chain: HiddenChain, traits: Traits, c: int, rates: np.ndarray) -> np.ndarray:
    """Class c's rates over (generator, hidden move), from the seen ones over (generator, move)."""
    hidden, leaving = np.empty((len(rates), len(chain.move))), np.empty(len(chain.state))
    for g in range(len(rates)):
        leaving.fill(0.0)
        for m in range(rates.shape[1] if len(chain.family) else 0):
            leaving[chain.seen_origin[m]] += rates[g, m] * traits.multipliers[c, m]
        for k in range(len(chain.move)):
            h, m = chain.origin[k], chain.move[k]
            if m >= 0:
                hidden[g, k] = rates[g, m] * traits.multipliers[c, m] * traits.phases[LEAVE, h]
            else:
                hidden[g, k] = leaving[chain.state[h]] * traits.phases[ADVANCE, h]
    return hidden


@jit
def hidden_rates_adjoint(
    chain: HiddenChain,
    traits: Traits,
    c: int,
    rates: np.ndarray,
    hidden_bar: np.ndarray,
    rates_bar: np.ndarray,
    bar: Traits,
) -> None:
    """The adjoint of :func:`hidden_rates`. It adds to ``rates_bar`` and to ``bar``."""
    leaving, leaving_bar = np.empty(len(chain.state)), np.empty(len(chain.state))
    own_bar = np.empty(rates.shape[1])  # of the class's own seen rates
    for g in range(len(rates)):
        leaving.fill(0.0)
        leaving_bar.fill(0.0)
        for m in range(len(own_bar)):
            leaving[chain.seen_origin[m]] += rates[g, m] * traits.multipliers[c, m]
            own_bar[m] = 0.0
        for k in range(len(chain.move)):
            h, m = chain.origin[k], chain.move[k]
            if m >= 0:
                own_bar[m] += hidden_bar[g, k] * traits.phases[LEAVE, h]
                bar.phases[LEAVE, h] += hidden_bar[g, k] * rates[g, m] * traits.multipliers[c, m]
            else:
                leaving_bar[chain.state[h]] += hidden_bar[g, k] * traits.phases[ADVANCE, h]
                bar.phases[ADVANCE, h] += hidden_bar[g, k] * leaving[chain.state[h]]
        for m in range(len(own_bar)):
            pulled = own_bar[m] + leaving_bar[chain.seen_origin[m]]
            rates_bar[g, m] += pulled * traits.multipliers[c, m]
            bar.multipliers[c, m] += pulled * rates[g, m]


def traits_over_draws(chain: HiddenChain, learnt: np.ndarray) -> Traits:
    """:func:`traits_of` for scores over (draw, score). Each array gains a first axis."""
    each = [traits_of(chain, np.array(scores, dtype=float)) for scores in learnt]
    return Traits(*map(np.array, zip(*each, strict=True)))


def rate_maps(chain: HiddenChain, traits: Traits) -> np.ndarray:
    """:func:`hidden_rates` as matrices over (..., class, seen move, hidden move), for NumPy."""
    own = np.arange(len(chain.copy))[:, None] == chain.move
    advancing = (chain.seen_origin[:, None] == chain.state[chain.origin]) & (chain.move < 0)
    speeds = traits.phases[..., np.where(chain.move < 0, ADVANCE, LEAVE), chain.origin]
    return traits.multipliers[..., None] * (own | advancing) * speeds[..., None, None, :]


def phase_shares(chain: HiddenChain, traits: Traits, new: bool) -> np.ndarray:
    """Each hidden state's share of its seen one: as stays begin if ``new``, or else part-way."""
    part_way = traits.phases[..., EQUILIBRIUM, :]
    return np.broadcast_to(1.0 * (chain.phase == 0), part_way.shape) if new else part_way
