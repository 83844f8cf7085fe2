"""A whole population on the hidden chain: kernels that each give one array, and their adjoints.

Counts follow no one person, so they need to know who is in each seen state: how its people are
divided among the classes and the phases. :func:`carried` takes that division from one date or age
to the next. A likelihood is put together from these parts by ``kinds.population``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float1D, Float2D, Float3D, Int1D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc import products
from bayesdemog.ctmc.generators import generators, generators_adjoint
from bayesdemog.ctmc.hidden import (
    HiddenChain,
    Traits,
    hidden_rates,
    hidden_rates_adjoint,
    traits_adjoint,
    traits_of,
)
from bayesdemog.ctmc.phases import EQUILIBRIUM


class Legs(NamedTuple):
    """Paths through generators of ``size`` states, whose moves are as ``generators`` takes them."""

    origin: Int1D
    destination: Int1D
    size: int
    paths: products.Paths


class Descent(NamedTuple):
    """Nodes, each of which is a group of people at one date or age, and the legs between them."""

    parent: Int1D  # of each leg, which is an earlier node than its child
    child: Int1D  # in rising order
    counts: Float2D  # (node, seen state): who is there, or NaN for just those whom the legs bring
    state: Int1D  # the seen one, of each hidden state


@jit(inner=True)
def _no_pull(traits: Traits) -> Traits:
    shares, multipliers, phases = traits
    return Traits(np.zeros(shares.shape), np.zeros(multipliers.shape), np.zeros(phases.shape))


@jit
def class_rates(rates: Float2D, scores: Float1D, chain: HiddenChain) -> tuple[Float3D]:
    """Over (class, generator, hidden move), from the seen rates over (generator, move)."""
    traits, hidden = (
        traits_of(chain, scores),
        np.empty((chain.classes, len(rates), len(chain.move))),
    )
    for c in range(chain.classes):
        own = hidden_rates(chain, traits, c, rates)
        for g in range(len(rates)):
            for k in range(len(chain.move)):
                hidden[c, g, k] = own[g, k]
    return (hidden,)


@jit
def class_rates_adjoint(
    rates: Float2D, scores: Float1D, chain: HiddenChain, hidden_bar: Float3D
) -> tuple[Float2D, Float1D]:
    traits = traits_of(chain, scores)
    rates_bar, bar = np.zeros(rates.shape), _no_pull(traits)
    for c in range(chain.classes):
        hidden_rates_adjoint(chain, traits, c, rates, hidden_bar[c], rates_bar, bar)
    return rates_bar, traits_adjoint(chain, scores, bar)


@jit
def unselected(scores: Float1D, chain: HiddenChain) -> tuple[Float2D]:
    """Over (class, hidden state): the classes' own shares, with each stay found part-way."""
    traits, within = traits_of(chain, scores), np.empty((chain.classes, len(chain.state)))
    for c in range(chain.classes):
        for h in range(len(chain.state)):
            within[c, h] = traits.shares[c] * traits.phases[EQUILIBRIUM, h]
    return (within,)


@jit
def unselected_adjoint(scores: Float1D, chain: HiddenChain, within_bar: Float2D) -> tuple[Float1D]:
    traits = traits_of(chain, scores)
    bar = _no_pull(traits)
    for c in range(chain.classes):
        for h in range(len(chain.state)):
            bar.shares[c] += within_bar[c, h] * traits.phases[EQUILIBRIUM, h]
            bar.phases[EQUILIBRIUM, h] += within_bar[c, h] * traits.shares[c]
    return (traits_adjoint(chain, scores, bar),)


@jit
def leg_matrices(rates: Float3D, legs: Legs) -> tuple[Float3D]:
    """Over (class and then leg, state, state), from rates over (class, generator, move)."""
    count, size = len(legs.paths.lines) - 1, legs.size
    matrices = np.empty((len(rates) * count, size, size))
    flat = matrices.reshape(len(rates), -1)
    for c in range(len(rates)):
        q = generators(rates[c], legs.origin, legs.destination, size)
        for k, value in enumerate(products.forward(q, legs.paths)[0].ravel()):
            flat[c, k] = value
    return (matrices,)


@jit
def leg_matrices_adjoint(rates: Float3D, legs: Legs, matrices_bar: Float3D) -> tuple[Float3D]:
    count, rates_bar = len(legs.paths.lines) - 1, np.empty(rates.shape)
    flat = rates_bar.reshape(len(rates), -1)
    for c in range(len(rates)):
        q = generators(rates[c], legs.origin, legs.destination, legs.size)
        _, steps, before = products.forward(q, legs.paths)
        own_bar = matrices_bar[c * count : (c + 1) * count].copy()
        q_bar = products.backward(q, legs.paths, steps, before, own_bar)
        for k, value in enumerate(generators_adjoint(q_bar, legs.origin, legs.destination).ravel()):
            flat[c, k] = value
    return (rates_bar,)


@jit(inner=True, error_model="numpy")
def _scales(reached: np.ndarray, counts: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Over (2, seen state): what takes a node's ``reached`` people to its counts, and their sum."""
    scales = np.zeros((2, len(counts)))
    for c in range(len(reached)):
        for h in range(len(state)):
            scales[1, state[h]] += reached[c, h]
    for i in range(len(counts)):
        scales[0, i] = 1.0 if math.isnan(counts[i]) else counts[i] / scales[1, i]
    return scales


@jit(error_model="numpy")
def carried(matrices: Float3D, added: Float3D, descent: Descent) -> tuple[Float3D]:
    """Who reaches each node, over (node, class, hidden state): those ``added``, and by the legs.

    A node's people are divided within each seen state as those who reach it are. So ``added`` must
    put a trace in every state. ``matrices`` may have further states, which nobody leaves.
    """
    reached, legs, state = added.copy(), len(descent.parent), descent.state
    for leg in range(legs):
        old, new = descent.parent[leg], descent.child[leg]
        scales = _scales(reached[old], descent.counts[old], state)
        for c in range(added.shape[1]):
            for h in range(len(state)):
                people = reached[old, c, h] * scales[0, state[h]]
                for j in range(len(state)):
                    reached[new, c, j] += people * matrices[c * legs + leg, h, j]
    return (reached,)


@jit(error_model="numpy")
def carried_adjoint(
    matrices: Float3D, added: Float3D, descent: Descent, reached_bar: Float3D
) -> tuple[Float3D, Float3D]:
    reached, legs, state = carried(matrices, added, descent)[0], len(descent.parent), descent.state
    matrices_bar, bar = np.zeros(matrices.shape), reached_bar.copy()
    totals_bar = np.empty(descent.counts.shape[1])
    for leg in range(legs - 1, -1, -1):
        old, new = descent.parent[leg], descent.child[leg]
        scales = _scales(reached[old], descent.counts[old], state)
        totals_bar.fill(0.0)
        for c in range(added.shape[1]):
            for h in range(len(state)):
                i, people_bar = state[h], 0.0
                people = reached[old, c, h] * scales[0, i]
                for j in range(len(state)):
                    matrices_bar[c * legs + leg, h, j] = people * bar[new, c, j]
                    people_bar += matrices[c * legs + leg, h, j] * bar[new, c, j]
                bar[old, c, h] += people_bar * scales[0, i]
                if not math.isnan(descent.counts[old, i]):
                    totals_bar[i] -= people_bar * people / scales[1, i]
        for c in range(added.shape[1]):
            for h in range(len(state)):
                bar[old, c, h] += totals_bar[state[h]]
    return matrices_bar, bar
