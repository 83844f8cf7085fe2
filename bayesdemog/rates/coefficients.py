"""The prior of all of a normal term's coefficients, as one vector, given its hyperparameters."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from bayesdemog.rates import priors
from bayesdemog.rates.subspaces import Effect, Subspace
from bayesdemog.rates.variances import Values


class CoefficientPrior:
    """For the effect's subspaces in any rotation. The methods work in NumPy and in PyTensor.

    Their ``values`` has each hyperparameter by name: a number, or a vector over the copies.

    Attributes
    ----------
    known_sd
        Each coefficient's sd, or zero if that is learnt.
    """

    def __init__(self, effect: Effect, subspaces: Sequence[Subspace]) -> None:
        self._effect, self._subspaces = effect, subspaces
        sizes = [subspace.size for subspace in subspaces]
        self._ends = np.cumsum([0, *sizes]).tolist()
        self.known_sd = np.repeat([subspace.sd or 0.0 for subspace in subspaces], sizes)
        # Each distinct sd is worked out once, in a table from which the coefficients pick theirs.
        self._laws = list(dict.fromkeys(s.variances for s in subspaces if s.sd is None))
        self._known = np.array([subspace.sd or 0.0 for subspace in subspaces])
        self._index, start = np.repeat(np.arange(len(sizes)), sizes), len(sizes)
        for law in self._laws:
            by_copy = any(effect.hyperparameters[name] for name in law.names)
            for subspace, span in self._spans():
                if subspace.prior == law:
                    row = subspace.copy_index * by_copy
                    self._index[span] = start + row * law.size + np.arange(len(row)) % law.size
            start += law.size * (len(effect.layout.copies) if by_copy else 1)

    def _spans(self) -> list[tuple[Subspace, slice]]:
        return list(zip(self._subspaces, map(slice, self._ends, self._ends[1:]), strict=True))

    def depending_on(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients whose sd a hyperparameter sets, and which of its values each uses."""
        places, copies = [], []
        for subspace, span in self._spans():
            if name in subspace.variances.names:
                places.append(np.arange(span.start, span.stop))
                copies.append(subspace.copy_index * self._effect.hyperparameters[name])
        return np.concatenate(places), np.concatenate(copies)

    def sd(self, values: Values, xp: ModuleType = np) -> Any:
        """The marginal sd of each coefficient."""
        if not self._laws:
            return self.known_sd
        columns = {name: _column(value, xp) for name, value in values.items()}
        tables = [law.sd(columns, xp).ravel() for law in self._laws]
        return xp.concatenate([self._known, *tables])[self._index]

    def typical_sd(self) -> np.ndarray:
        """The same, where each hyperparameter has a value that is typical of its prior."""
        layout = self._effect.layout
        return self.sd(
            {
                name: np.full(len(layout.copies) if by_copy else 1, priors.typical(layout, name))
                for name, by_copy in self._effect.hyperparameters.items()
            }
        )

    def dependence(self, values: Values, coefficients: Any, xp: ModuleType) -> Any:
        """The log density less that of independent coefficients with those sds, or else None."""
        parts = []
        for subspace, span in self._spans():
            if (law := subspace.variances).dependent:
                copy = subspace.copy_index[:: law.size]
                columns = {
                    name: _column(values[name], xp)[copy * self._effect.hyperparameters[name]]
                    for name in law.names
                }
                series = coefficients[span].reshape((len(copy), law.size))
                parts.append(law.dependence(columns, series, xp).sum())
        return sum(parts[1:], parts[0]) if parts else None


def by_coefficient(effect: Effect, subspace: Subspace, values: Values) -> dict[str, Any]:
    """The hyperparameters, so that they broadcast against a subspace's flattened coefficients."""
    return {
        name: values[name][subspace.copy_index] if by_copy else values[name]
        for name, by_copy in effect.hyperparameters.items()
    }


def _column(value: Any, xp: ModuleType) -> Any:
    value = np.asarray(value) if xp is np else value
    return value[:, None] if value.ndim else value[None, None]
