"""Trajectories of Hamiltonian Monte Carlo with a unit mass, which start at the origin.

nutpie cannot stop between updates, and PyMC's steps take only a density that it compiled itself.

A leapfrog step h kicks by tan(h/2) and drifts by sin h, where the usual one has h/2 and h. That is
an exact rotation for a normal density of unit variance, wherever its mean is. So only what differs
from such a density costs an error in the energy, and steps can be long in any number of dimensions.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# From coordinates to the log density, its gradient, and the model's parameters there.
Target = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]
LONGEST_STEP = 1.0
DIVERGENT = 1000.0  # an error in the energy


class Phase(NamedTuple):
    """A point of a trajectory. ``error`` is the rise in the energy since its start."""

    z: np.ndarray
    momentum: np.ndarray
    logp: float
    gradient: np.ndarray
    parameters: np.ndarray
    error: float = 0.0


class _Tree(NamedTuple):
    """A stretch of a trajectory, in the order in which it was made, and a draw from it."""

    first: Phase
    last: Phase
    drawn: Phase
    log_weight: float
    momentum: np.ndarray  # the sum over its points


class Trajectory:
    """One trajectory, from a new momentum. Call :meth:`fixed` or :meth:`no_u_turn` once."""

    def __init__(self, target: Target, size: int, step: float, rng: np.random.Generator) -> None:
        self._target, self._step, self._rng = target, step, rng
        origin, momentum = np.zeros(size), rng.standard_normal(size)
        self._start = Phase(origin, momentum, *target(origin))
        self._energy = momentum @ momentum / 2 - self._start.logp
        self._errors, self._depth, self._cut_short = list[float](), 0, False

    def _leapfrog(self, now: Phase, step: float) -> Phase:
        kick = math.tan(step / 2)
        momentum = now.momentum + kick * now.gradient
        z = now.z + math.sin(step) * momentum
        logp, gradient, parameters = self._target(z)
        momentum += kick * gradient
        error = momentum @ momentum / 2 - logp - self._energy
        self._errors.append(math.inf if math.isnan(error) else error)
        return Phase(z, momentum, logp, gradient, parameters, self._errors[-1])

    def fixed(self, length: float, most_steps: int) -> Phase:
        """The end of a path of this length, if Metropolis accepts it, and otherwise the start."""
        count, now = min(math.ceil(length / self._step), most_steps), self._start
        for _ in range(count):
            now = self._leapfrog(now, min(self._step, length / count))
            if abs(now.error) > DIVERGENT:
                return self._start
        return now if now.error < self._rng.standard_exponential() else self._start

    def no_u_turn(self, most_depth: int) -> Phase:
        """A draw by multinomial NUTS (Hoffman and Gelman 2014; Betancourt 2017)."""
        start, forward = self._start, True
        tree = _Tree(start, start, start, 0.0, start.momentum)
        while self._depth < most_depth:
            if self._rng.random() < 0.5:
                tree, forward = tree._replace(first=tree.last, last=tree.first), not forward
            new = self._grown(tree.last, self._step if forward else -self._step, self._depth)
            self._depth += 1
            if new is None:
                return tree.drawn
            tree, turned = self._joined(tree, new, favour_new=True)
            if turned:
                return tree.drawn
        self._cut_short = True
        return tree.drawn

    def _grown(self, end: Phase, step: float, depth: int) -> _Tree | None:
        """The next 2^depth points, or None if they diverge or turn back."""
        if depth == 0:
            new = self._leapfrog(end, step)
            return _Tree(new, new, new, -new.error, new.momentum) if new.error < DIVERGENT else None
        if (near := self._grown(end, step, depth - 1)) is None:
            return None
        if (far := self._grown(near.last, step, depth - 1)) is None:
            return None
        tree, turned = self._joined(near, far, favour_new=False)
        return None if turned else tree

    def _joined(self, old: _Tree, new: _Tree, favour_new: bool) -> tuple[_Tree, bool]:
        """Two stretches as one, and whether that, or either with the other's next point, turns."""
        log_weight, total = (
            np.logaddexp(old.log_weight, new.log_weight),
            old.momentum + new.momentum,
        )
        odds = new.log_weight - (old.log_weight if favour_new else log_weight)
        drawn = new.drawn if odds > -self._rng.standard_exponential() else old.drawn
        spans = (
            (old.first, new.last, total),
            (old.first, new.first, old.momentum + new.first.momentum),
            (old.last, new.last, old.last.momentum + new.momentum),
        )
        turned = any(min(a.momentum @ span, b.momentum @ span) <= 0 for a, b, span in spans)
        return _Tree(old.first, new.last, drawn, log_weight, total), turned

    def statistics(self, drawn: Phase) -> dict[str, Any]:
        """By ArviZ's names. The rate of acceptance is a mean over all the points."""
        errors = np.array(self._errors)
        return {
            "diverging": bool(errors.max() >= DIVERGENT),
            "energy": self._energy + drawn.error,
            "step_size": self._step,
            "n_steps": len(errors),
            "acceptance_rate": float(np.exp(-errors.clip(0)).mean()),
            "lp": drawn.logp,
            "tree_depth": self._depth,
            "reached_max_treedepth": self._cut_short,
            "energy_error": drawn.error,
            "max_energy_error": errors[np.abs(errors).argmax()],
        }
