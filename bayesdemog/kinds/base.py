"""What the built-in kinds share: a specification that never changes, in three stages."""

from abc import abstractmethod
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from bayesdemog._utils.spec import Specification
from bayesdemog.kind import DataKind
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.states import States
from bayesdemog.tables import roles
from bayesdemog.tables.table import Table


class HasCells(Protocol):
    @property
    def cells(self) -> Cells:
        """The rates that the likelihood needs."""


Checked = TypeVar("Checked")
Bound = TypeVar("Bound", bound=HasCells)


class BuiltInKind(DataKind, Specification, Generic[Checked, Bound]):
    """The user's object holds only its arguments. Each later stage is a copy with one more part.

    ``validate`` gives the copy that has ``_checked``, the tables as arrays over the states.
    :func:`kind.bind_entry` gives the copy that also has ``_bound``, the likelihood laid over the
    rate grid.
    """

    _checked: Checked
    _bound: Bound
    _held: np.ndarray | None = None  # in a fold, how many copies of each unit are left out
    _weights_advice = 'Only "count" counts people, so multiply that by any weights.'

    @abstractmethod
    def _check(self, states: States) -> Checked:
        """Check the tables against the states, and arrange them."""

    @abstractmethod
    def _bind(self, grid: Grid) -> Bound:
        """Lay ``_checked`` over the grid."""

    def _advice_on(self, table: Table, column: str) -> str | None:
        return self._weights_advice if roles.seems_weight(table, column) else None

    def validate(self, states: States) -> Self:
        return self._with(_checked=self._check(states))

    def fold(self, held: np.ndarray, after: float = -np.inf) -> Self:
        return self._with(_held=held)

    def cells(self, grid: Grid) -> Cells:
        # DataKind has `build` follow `cells` on one object, so `bind_entry` calls this on a copy.
        self._bound = self._bind(grid)
        return self._bound.cells
