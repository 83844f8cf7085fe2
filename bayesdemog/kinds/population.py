"""The people behind a table of counts, divided among the classes and phases of a model's memory.

The code is written once, for one draw in NumPy and for a graph in PyTensor: ``xp`` is the module.
*Hidden* rates are over (class, generator, hidden move). A division *within* the states is over
(..., class, living hidden state), and sums to one in each seen state. With no memory there is one
class, and the hidden states and moves are the seen ones.
"""

from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from bayesdemog._kernels.arrays import conform
from bayesdemog.ctmc import population
from bayesdemog.ctmc.population import Descent, Legs
from bayesdemog.ctmc.products import Paths
from bayesdemog.memory import Memory
from bayesdemog.states import States

NO_SCORES = np.empty(0)
TRACE = 1e-100  # of a person, in a state that nobody reaches

Array = Any  # a NumPy array, or a PyTensor variable
Kernel = Callable[..., tuple[np.ndarray, ...]]


def differentiable(kernel: Kernel, adjoint: Kernel, *names: str) -> Callable[..., Array]:
    """A function of ``xp`` and then of the kernel's arguments, whose parameters come first."""

    def call(xp: ModuleType, *arguments: Any) -> Array:
        if xp is np:
            arrays = (np.require(each, float, ["C", "W"]) for each in arguments[: len(names)])
            return kernel(*arrays, *arguments[len(names) :])[0]
        from bayesdemog._kernels.op import KernelOp

        return KernelOp(kernel, *names, adjoint=adjoint)(*arguments)

    return call


_class_rates = differentiable(
    population.class_rates, population.class_rates_adjoint, "rates", "scores"
)
_unselected = differentiable(population.unselected, population.unselected_adjoint, "scores")
_carried = differentiable(population.carried, population.carried_adjoint, "matrices", "added")
leg_matrices = differentiable(population.leg_matrices, population.leg_matrices_adjoint, "rates")


def single_stretches(generator: np.ndarray, length: np.ndarray | float) -> Paths:
    """Legs on each of which the rates are constant."""
    each = np.arange(len(generator) + 1)
    lengths = np.broadcast_to(length, len(generator))
    return conform(Paths(each, each, generator, np.ones(len(generator)), lengths))


class Population:
    """The hidden chain of some states, whose moves are ``states.pairs``.

    Attributes
    ----------
    size
        How many hidden states are living ones. They come first.
    seen
        The matrix over (living hidden state, living state) that sums the phases.
    """

    def __init__(self, memory: Memory, states: States) -> None:
        self.memory, self.states = memory, states
        self.chain = chain = memory.chain(states.order, states.pairs)
        self.classes, self.size = chain.classes, int((chain.state < len(states.names)).sum())
        self.seen = np.eye(len(states.names))[chain.state[: self.size]]

    def rates(self, seen: Array, scores: Array, xp: ModuleType = np) -> Array:
        """The hidden rates, from seen ones over (generator, move)."""
        return _class_rates(xp, seen, scores, self.chain) if self.memory else seen[None]

    def unselected(self, scores: Array, xp: ModuleType = np) -> Array:
        """The division of people who have the classes' own shares, and are part-way in a stay."""
        return _unselected(xp, scores, self.chain)[:, : self.size]

    def arriving(self, people: Array, scores: Array, xp: ModuleType = np) -> Array:
        """Over (group, class, hidden state), each state's newcomers, whose stays are new."""
        shares = self.unselected(scores, xp) @ self.seen[:, :1]
        return (people @ (self.seen.T * (self.chain.phase[: self.size] == 0)))[:, None, :] * shares

    def within(self, people: Array) -> Array:
        """The division of people over (group, class, hidden state)."""
        return people / (people.sum(axis=1) @ (self.seen @ self.seen.T))[:, None, :]

    def legs(self, paths: Paths) -> Legs:
        """Those paths among the living hidden states."""
        return conform(Legs(self.chain.origin, self.chain.destination, self.size, paths))

    def descent(self, parent: np.ndarray, child: np.ndarray, counts: np.ndarray) -> Descent:
        return conform(Descent(parent, child, counts, self.chain.state[: self.size]))

    def carried(
        self, matrices: Array, roots: Array, descent: Descent, xp: ModuleType = np
    ) -> Array:
        """Who reaches each node, from ``roots``: a division for each node that no leg reaches.

        A state that nobody reaches is divided as the first root is.
        """
        is_root = ~np.isin(np.arange(len(descent.counts)), descent.child)
        place = np.where(is_root, is_root.cumsum() - 1, 0)
        added = roots[place] * np.where(is_root, 1, TRACE)[:, None, None]
        return _carried(xp, matrices, added, descent)

    def by_move(self, hidden: Array) -> Array:
        """The sums over (group, move) of numbers over (class, group, hidden move)."""
        total = hidden.sum(axis=0)
        return total @ self._of_moves if self.memory.stays else total

    @cached_property
    def _of_moves(self) -> np.ndarray:
        return 1.0 * (self.chain.move[:, None] == np.arange(len(self.chain.copy)))

    def moves(
        self, people: Array, hidden: Array, stays: "Lasting | None", xp: ModuleType = np
    ) -> Array:
        """Over (group, move), the moves in some person-years, if each group has one generator.

        ``people`` is over (group, class, hidden state). For a division, the result is the rates of
        those who are in each state. With ``stays``, only the moves that last are counted.
        """
        made = hidden * people.transpose(1, 0, 2)[:, :, self.chain.origin]
        return self.by_move(made * stays.chances(hidden, xp) if stays else made)


class Lasting:
    """Whether the stay that a move begins lasts some ``length`` (Nowok and Willekens 2011).

    Any further move ends it, and so does an exit. The rates are taken to hold until then.
    """

    def __init__(self, people: Population, generators: int, length: float) -> None:
        chain, size = people.chain, people.size
        self._people, self._generators, self._length = people, generators, length
        self._next = np.minimum(chain.destination, size)
        self._leaving = np.eye(size + 1)[chain.origin]
        paths = single_stretches(np.arange(generators), length)
        ends = np.where(chain.move < 0, chain.destination, size + 1)
        self._legs = conform(Legs(chain.origin, ends, size + 1, paths))

    def chances(self, hidden: Array, xp: ModuleType = np) -> Array:
        """For each of the hidden rates. The last state stands for the exits, which last."""
        if self._people.memory.stays:
            staying = leg_matrices(xp, hidden, self._legs).sum(axis=2)
        else:
            staying = xp.exp(
                hidden.reshape((-1, len(self._next))) @ (-self._length * self._leaving)
            )
        return staying[:, self._next].reshape((-1, self._generators, len(self._next)))
