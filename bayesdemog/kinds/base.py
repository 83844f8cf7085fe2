"""What the built-in kinds share: a specification that never changes, in three stages."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Generic, Protocol, Self, TypeVar

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import Specification
from bayesdemog.errors import InputError
from bayesdemog.kind import DataKind
from bayesdemog.kinds.observation import Observation
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.states import States
from bayesdemog.tables import roles
from bayesdemog.tables.table import Table

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class HasCells(Protocol):
    @property
    def cells(self) -> Cells:
        """The rates that the likelihood needs."""


Checked = TypeVar("Checked")
Bound = TypeVar("Bound", bound=HasCells)


def is_alone(groups: Mapping[str, xr.Dataset]) -> bool:
    """Whether a fit has one data entry. A joint fit has scores, unless it is an old one."""
    return "scores" not in groups and len(groups.get("log_likelihood", ())) < 2


class BuiltInKind(DataKind, Specification, Generic[Checked, Bound]):
    """The user's object holds only its arguments. Each later stage is a copy with one more part.

    ``validate`` gives the copy that has ``_checked``, the tables as arrays over the states.
    :func:`entries.bind_entry` gives the copy that also has ``_bound``, the likelihood laid over the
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

    def _observation(self) -> Observation:
        """The bound data as one random variable. An account has several, and no use for this."""
        raise InputError(f"{self.kind} data have no `dist`. Add them to a model by name.")

    def _declare(
        self, name: str, rates: "TensorVariable", parameters: Mapping[str, Any]
    ) -> "TensorVariable":
        return self._observation().declare(name, rates, parameters)

    def _distribution(
        self, rates: "TensorVariable", parameters: Mapping[str, Any]
    ) -> "TensorVariable":
        return self._observation().variable(None, rates, parameters)

    def _observed(self, name: str) -> xr.Dataset:
        return self._observation().labelled(name).to_dataset()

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
