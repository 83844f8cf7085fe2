"""Building blocks for a PyMC model whose rates are written by hand."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import check_name, labels
from bayesdemog.binding.entries import prepared
from bayesdemog.errors import InputError
from bayesdemog.estimation.estimate import rate_labels
from bayesdemog.kind import DataKind, bind_entry, check_format
from bayesdemog.rates import bases
from bayesdemog.rates.grid import make_grid
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Fixed, Smooth, Walk
from bayesdemog.states import States, flows_of

if TYPE_CHECKING:
    from pytensor.tensor import TensorLike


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
) -> None:
    """Add any kind of data to the current ``pm.Model``, with rates of your own making.

    An account brings its counts, for which ``pm.sample`` picks :class:`AccountStep` by itself.

    Parameters
    ----------
    name
        The prefix of the entry's own variables.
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
    >>> model.potentials
    [cohort__likelihood]
    """
    import pymc as pm
    import pytensor.tensor as pt

    from bayesdemog._kernels.widening import in_float64

    if not isinstance(data, DataKind):
        raise InputError(f"add_data takes a kind of data, not {type(data).__name__}.")
    by = labels("by", by)
    spec = Rates(states, ages=ages, times=times, unit=unit)
    check_format(check_name("A data entry", name), data, states)
    spec.terms = {"rates": Fixed(by=by)}
    entry = prepared(spec, data)
    entry, cells, _ = bind_entry(entry, make_grid(spec, [entry.axes()]))
    if lacking := [column for column in by if column not in cells.frame]:
        raise InputError(f'by: data entry "{name}" has no "{lacking[0]}".')
    frame = rate_labels(flows_of(states), cells.flow, cells.frame[list(by)], unit)
    values = pt.as_tensor_variable(rates(frame.drop(columns="unit")))
    model = pm.modelcontext(None)
    with in_float64():
        values = pt.specify_shape(values, len(frame))
        slots = pt.zeros(len(cells.crude))[cells.slot].inc(values * cells.weight)
        start = entry.build(name, slots)
    for key, value in start.items():
        model.set_initval(model[key], np.asarray(value, model[key].dtype))


def basis(term: Smooth | Walk, positions: Iterable[float]) -> np.ndarray:
    """A matrix that turns standard normal coefficients into the penalised part of a term.

    The result, times the term's sd, has the term's prior. It averages zero, and has no slope if
    the term leaves its slope free.

    Parameters
    ----------
    term
        A ``Smooth`` or a ``Walk``.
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
    if len(places) < 2 or not (np.diff(places) > 0).all():
        raise InputError("positions must be two or more rising numbers.")
    return bases.curve(term, places)
