"""Reading an array of draws of rates, as a model in PyMC gives them, into a ``Schedule``."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.demography.schedule import Schedule
from bayesdemog.demography.sources import implied_by_axes, without_axis
from bayesdemog.demography.table_source import flows_in, known_schedule
from bayesdemog.errors import InputError, listing
from bayesdemog.rates.cell_labels import EXAMPLE, read_labels
from bayesdemog.rates.grid import AXES
from bayesdemog.tables.table import Table, first_rows, group_codes
from bayesdemog.tables.units import people_per_rate, time_unit

_WHAT_TO_PASS = (
    'Pass one variable of rates, such as idata["posterior"]["deaths__rates"], over chain, draw '
    f'and one dimension whose labels read like "{EXAMPLE}".'
)


def holds_draws(source: object) -> bool:
    """Whether this is a container of xarray's or ArviZ's. ArviZ 1 has no ``InferenceData``."""
    names = {kind.__name__ for kind in type(source).__mro__}
    return bool(names & {"DataArray", "Dataset", "DataTree", "InferenceData"})


def from_array(source: object) -> Schedule:
    """The rates in an array over (chain, draw, label). Its labels are read as a table's rows."""
    if not isinstance(source, xr.DataArray):
        raise InputError(f"The rates cannot be a whole {type(source).__name__}. {_WHAT_TO_PASS}")
    name = "The array" if source.name is None else f'The array "{source.name}"'
    if source.ndim != 3 or not {"chain", "draw"} <= set(source.dims):
        dims = ", ".join(map(str, source.dims))
        raise InputError(f"{name} has the dimensions ({dims}). {_WHAT_TO_PASS}")
    if not source.size or source.dtype.kind not in "fiu":
        raise InputError(f"{name} holds no numbers. {_WHAT_TO_PASS}")
    array = source.transpose("chain", "draw", ...)
    labels, values = array[array.dims[-1]].values, np.asarray(array.values, dtype=float)
    try:
        frame = read_labels(labels)
    except InputError as error:
        raise InputError(f"{name}: {error} {_WHAT_TO_PASS}") from None
    if (repeated := frame.duplicated()).any():
        raise InputError(f'{name} has the label "{labels[repeated.argmax()]}" twice.')

    table = Table(_without_covariates(frame, name), name)
    table.forbid(["state"], 'is for stocks. A rate has an "origin" and a "destination".')
    _require_one_unit(table)
    flows, flow = flows_in(table)
    signed = np.array([each.role == "net" for each in flows])[flow]
    for fault, wrong in (
        ("NaN or infinite", ~np.isfinite(values)),
        ("negative", (values < 0) & ~signed),
    ):
        if (counts := wrong.sum(axis=(0, 1))).any():
            row = np.flatnonzero(counts)[0]
            raise InputError(
                f'{name}: the rate "{labels[row]}" is {fault} in {counts[row]:,} of '
                f"{wrong[..., row].size:,} draws."
            )

    people = people_per_rate(table)
    schedule = known_schedule(table, values[0, 0], closing=False)
    return replace(
        schedule,
        read=lambda rows, batch: values[:, batch, rows] / people[rows],
        shape=values.shape[:2],
        sampled=True,
        implied=implied_by_axes(schedule.labels),
    )


def _without_covariates(frame: pd.DataFrame, array: str) -> pd.DataFrame:
    """Drop the covariates that follow from the other labels, as a fit's results do."""
    covariates = [name for name, column in frame.items() if column.dtype.kind == "f"]
    if "age" in covariates:
        if frame["age"].nunique() > 1:
            raise InputError(
                f"{array} has exact ages, such as {frame['age'].max()}, which do not say for how "
                'long a rate holds. Label the rates by age groups, such as "7", "5-9" or "99+".'
            )
        frame = without_axis(frame, "age", quiet=False)
    for name in (name for name in covariates if name not in AXES):
        if frame[name].nunique() > 1 and not frame.drop(columns=name).duplicated().any():
            frame = frame.drop(columns=name)
    return frame


def _require_one_unit(table: Table) -> None:
    """A label with no unit is yearly, so one that is left off by mistake would go unseen."""
    rows = first_rows(group_codes(table.frame[["unit"]]))
    units = {time_unit(replace(table, frame=table.frame.iloc[[row]])) for row in rows}
    if len(units) > 1:
        raise InputError(
            f"{table.name} mixes the units of time {listing(sorted(units))}. A label with no "
            '"unit" is for a year.'
        )
