"""Building blocks for a PyMC model whose rates are written by hand."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import check_name, labels, text, variable
from bayesdemog.binding.entries import prepared
from bayesdemog.entries import bind_entry, check_format, with_memory
from bayesdemog.errors import InputError, about, choice, listing
from bayesdemog.estimation.estimate import rate_labels
from bayesdemog.kind import DataKind
from bayesdemog.rates import bases
from bayesdemog.rates.cell_labels import write_labels
from bayesdemog.rates.grid import make_grid
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Fixed, Smooth, Walk
from bayesdemog.states import States, flows_of
from bayesdemog.tables.table import as_text

if TYPE_CHECKING:
    from pytensor.tensor import TensorLike, TensorVariable

RatesLike: TypeAlias = (
    "TensorLike | Mapping[str, TensorLike] | Callable[[pd.DataFrame], TensorLike]"
)


class Likelihood:
    """A data entry's likelihood, as a distribution for your own ``pm.Model``.

    Call it with a name and the rates, as you would ``pm.Poisson``. That adds the observed variable,
    any unknowns of the entry's own, and the labelled variable ``NAME__rates``.

    Parameters
    ----------
    data, states
        As for :class:`Model`.
    by
        The columns by which the rates vary, "age" and "time" included.
    ages, times, unit
        As for :class:`Rates`.

    Attributes
    ----------
    cells
        A row for each rate that the data need, with ``component``, ``origin``, ``destination`` and
        the columns in ``by``. They are in the order of ``coords``. A label that does not apply is
        empty, as is a birth's origin.
    coords
        The labels of ``move``, such as "well → ill", and of each of ``by``, for ``pm.Model``.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc as pm
    >>> import bayesdemog as bd
    >>> cells = pd.DataFrame({"sex": ["female", "male"]})
    >>> data = bd.Registration(flows=cells.assign(count=[8, 12]), exposure=cells.assign(count=900))
    >>> deaths = Likelihood(data, bd.States(exits=["dead"]), by="sex")
    >>> with pm.Model(coords=deaths.coords) as model:
    ...     rate = pm.Gamma("rate", 1, 10, dims="sex")
    ...     observed = deaths("deaths", rate)
    >>> pm.draw(deaths.dist([0.0, 0.0])).tolist()
    [0.0, 0.0]
    """

    def __init__(
        self,
        data: DataKind,
        states: States,
        *,
        by: str | Sequence[str] = (),
        ages: Sequence[float] | None = None,
        times: Sequence[float] | None = None,
        unit: str = "year",
    ) -> None:
        if not isinstance(data, DataKind):
            raise InputError(f"The data must be a kind of data, not {type(data).__name__}.")
        by, flows = labels("by", by), flows_of(states)
        spec = Rates(states, ages=ages, times=times, unit=unit)
        check_format(data.kind, data, states)
        spec.terms = {"rates": Fixed(by=by)}
        entry = with_memory(spec, {data.kind: prepared(spec, data)}, {})[0][data.kind]
        grid = make_grid(spec, [entry.axes()])
        self._entry, self._asked, _ = bind_entry(entry, grid)
        if lacking := [column for column in by if column not in self._asked.frame]:
            raise InputError(f'by: the {data.kind} data have no "{lacking[0]}".')
        # An entry may ask for one rate many times, as it does for the two halves of a Lexis square.
        self._pieces = rate_labels(flows, self._asked.flow, self._asked.frame[list(by)], unit)
        keys = {name: as_text(column) for name, column in self._pieces.drop(columns="unit").items()}
        keys["move"] = np.array([flow.label for flow in flows])[self._asked.flow]
        order = {"move": [flow.label for flow in flows]}
        order |= {axis: list(map(text, grid.labels(axis))) for axis in grid.breaks}
        self.coords = {
            name: [label for label in order.get(name, used) if label in used]
            for name in ("move", *by)
            if (used := dict.fromkeys(filter(None, map(str, keys[name]))))
        }
        places = [pd.Index(levels).get_indexer(keys[name]) for name, levels in self.coords.items()]
        _, self._first, self._cell = np.unique(
            np.column_stack([self._asked.flow, *places]), True, True, axis=0
        )
        self.cells = self._pieces.iloc[self._first].drop(columns="unit").reset_index(drop=True)
        self._keys = {name: column[self._first] for name, column in keys.items()}
        self._components = list(dict.fromkeys(flow.component for flow in flows))

    @property
    def observed(self) -> xr.DataArray:
        """The data, as the observed variable holds them."""
        for values in (self._entry._observed(self._entry.kind) or {}).values():
            return values
        raise InputError(f"{self._entry.kind} data have no array of observed values.")

    def __call__(
        self, name: str, rates: RatesLike, **parameters: "TensorLike"
    ) -> "TensorVariable | None":
        """Add the data to the current model, and return their observed variable.

        Parameters
        ----------
        name
            Of that variable. It is the prefix of the entry's others.
        rates
            A variable of the model whose ``dims`` are among ``coords``, "origin", "destination" and
            "component", or an elementwise expression of such variables. It is matched by its
            labels. Or one rate for each row of ``cells``, or one for all. Or a mapping from each
            component to one of those, such as ``{"dead": mortality, "births": fertility}``. Or a
            function from a frame like ``cells``, in which rows may repeat, to their rates.
        parameters
            Your own variables or values for the entry's other unknowns, such as ``start``. By
            default they have the package's priors.
        """
        import pymc as pm
        import pytensor.tensor as pt

        from bayesdemog._kernels.variables import labelled_dims
        from bayesdemog._kernels.widening import in_float64

        key, values = variable(check_name("A data entry", name), "rates"), self._given(rates)
        dims = labelled_dims({variable(key, "cell"): write_labels(self._pieces.iloc[self._first])})
        if callable(rates) and len(self._pieces) > len(self.cells):
            # A function may give two rates for one set of labels, which then has no one rate.
            differ = ~pt.isclose(values, values[self._first][self._cell], atol=0)
            clashes = pt.zeros(len(self.cells))[self._cell].inc(differ)
            pm.Deterministic(key, pt.switch(clashes > 0, np.nan, values[self._first]), dims=dims)
        else:
            values = pm.Deterministic(key, values, dims=dims)[self._cell]
        with in_float64():
            return self._entry._declare(name, self._slots(values), parameters)

    def dist(self, rates: RatesLike, **parameters: "TensorLike") -> "TensorVariable":
        """The data's distribution outside any model, for ``pm.draw`` and ``pm.logp``.

        The arguments are those of a call, but all of the entry's other unknowns must be given.
        """
        from bayesdemog._utils import precision

        with precision.float64():
            values = self._given(rates) if callable(rates) else self._given(rates)[self._cell]
            return self._entry._distribution(self._slots(values), parameters)

    def _given(self, rates: RatesLike) -> "TensorVariable":
        """The rates over ``cells`` or, from a function, over all that the entry asks for."""
        import pytensor.tensor as pt

        from bayesdemog.binding.matching import matched, one_each

        if callable(rates):
            return one_each(rates(self._pieces.drop(columns="unit")), len(self._pieces))
        if not isinstance(rates, Mapping):
            return matched(rates, self._keys)
        rows = self.cells.groupby("component", sort=False).indices
        for component in rates:
            choice("A component of the rates", component, self._components)
        if lacking := [component for component in rows if component not in rates]:
            raise InputError(f"The data need rates for {listing(lacking)} too.")
        parts = []
        for component, cells in rows.items():
            with about(f'Rates of "{component}"'):
                keys = {dim: column[cells] for dim, column in self._keys.items()}
                parts.append(matched(rates[component], keys))
        return pt.concatenate(parts)[np.concatenate(list(rows.values())).argsort()]

    def _slots(self, values: "TensorVariable") -> "TensorVariable":
        import pytensor.tensor as pt

        asked = self._asked
        return pt.zeros(len(asked.crude))[asked.slot].inc(values * asked.weight)

    def __repr__(self) -> str:
        return f"Likelihood of {self._entry!r}, for {len(self.cells):,} rates"


def add_data(
    name: str,
    data: DataKind,
    states: States,
    rates: Callable[[pd.DataFrame], "TensorLike"],
    *,
    by: str | Sequence[str] = (),
    ages: Sequence[float] | None = None,
    times: Sequence[float] | None = None,
    unit: str = "year",
) -> "TensorVariable | None":
    """Add any kind of data to the current ``pm.Model``, and return their observed variable.

    This makes a :class:`Likelihood` and calls it. An account brings its counts, for which
    ``pm.sample`` picks :class:`AccountStep` by itself.

    Parameters
    ----------
    name
        The name of the observed variable. The names of the entry's other variables start with it.
    data, states
        As for :class:`Model`.
    rates
        A function from a frame of cells to a PyTensor vector of their rates. The frame has
        ``component``, ``origin``, ``destination`` and the columns in ``by``. A label that does not
        apply to a cell is empty. Births and arrivals have an empty origin.
    by
        The columns by which the rates vary, "age" and "time" included.
    ages, times, unit
        As for :class:`Rates`.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc as pm
    >>> import bayesdemog as bd
    >>> stocks, flows = pd.DataFrame({"count": [100]}), pd.DataFrame({"count": [20]})
    >>> data, states = bd.Registration(stocks, flows, length=5), bd.States(exits=["dead"])
    >>> with pm.Model() as model:
    ...     rate = pm.Gamma("rate", 1, 10)
    ...     add_data("cohort", data, states, lambda cells: rate.repeat(len(cells)))
    cohort
    """
    return Likelihood(data, states, by=by, ages=ages, times=times, unit=unit)(name, rates)


def basis(term: Smooth | Walk, positions: Iterable[float]) -> np.ndarray:
    """A matrix that turns standard normal coefficients into the penalised part of a term.

    The result, times the term's sd, has the term's prior. It averages zero, and has no slope if
    the term leaves its slope free.

    Parameters
    ----------
    term
        A ``Smooth`` or a ``Walk`` along one column, with no drift.
    positions
        Its ages or times, in rising order. The matrix has a row for each.

    Examples
    --------
    >>> basis(Walk("time"), range(2003, 2013)).shape
    (10, 9)
    """
    places = np.fromiter(positions, float)
    if not isinstance(term, Smooth | Walk):
        raise InputError(f"basis takes a Smooth or a Walk, not {term!r}.")
    if term.smooth or term.drift:
        what = (
            f'it also runs over "{term.smooth}"'
            if term.smooth
            else "its drift has a prior of its own"
        )
        raise InputError(
            f"basis gives one curve with one sd, but {what}. Take the basis of a plain Smooth or "
            "Walk, and write the rest in PyMC."
        )
    if term._family is not None:
        raise InputError("basis is for normal coefficients, so the term can have no other family.")
    if len(places) < 2 or not (np.diff(places) > 0).all():
        raise InputError("positions must be two or more rising numbers.")
    return bases.curve(term, places)
