"""What ``Model.fit(keep=)`` stores of an account, and which sums follow from that.

Every draw keeps one array of sums for each series, the closing population for forecasts, and a
sample of the cells for R-hat. A few draws keep every count, for the checks of fit.
"""

import json
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayesdemog._utils import recording
from bayesdemog._utils.recording import Keep, NotKept, Part, Recording
from bayesdemog._utils.spec import as_list, labels, text, variable
from bayesdemog.errors import InputError, about, choice, number
from bayesdemog.kinds.account.density.plan import counts_name
from bayesdemog.kinds.account.results import margins
from bayesdemog.kinds.account.structure.network import INNER, CountSeries, Network, selection
from bayesdemog.tables.labels import age_label

KEPT = "kept"


def shown(network: Network) -> list[CountSeries]:
    """The population and each component."""
    return [series for series in network.series.values() if series.name not in INNER]


def cells_in(series: CountSeries) -> str:
    """Its variable's ``cells`` attribute."""
    return recording.UNSHOWN if series.name in INNER[1:] else recording.COUNTS


def sums_name(name: str, series: CountSeries) -> str:
    return variable(name, series.name, KEPT, recording.SUMS)


def closing_name(name: str) -> str:
    return variable(name, "population", KEPT, recording.CLOSING)


def recording_of(name: str, network: Network, keep: Keep | None) -> Recording:
    """Check ``keep``, and say what is to be stored."""
    flows = [series for series in network.components if series.role != "net"]
    rates = sum(len(series.edges) // (1 + ("triangle" in series.axes)) for series in flows)
    if keep is None:
        return Recording(counts_name(name), network.size, rates, {}, {})
    with about("keep"):
        wishes = _wishes(network, keep)
        kept = {
            sums_name(name, series): _sums(name, network, series, *wishes[series.name])
            for series in shown(network)
        }
    people = network.series["population"]
    axes = margins.axes_of(people)[:-1]
    last = people.edges.reshape(people.shape)[..., -1].ravel()
    kept[closing_name(name)] = _picked(_coords(closing_name(name), axes), recording.CLOSING, last)

    counted = [series for series in network.series.values() if cells_in(series) == recording.COUNTS]
    places = recording.checked_cells(len(series.edges) for series in counted)
    edges = np.concatenate([series.edges[at] for series, at in zip(counted, places, strict=True)])
    key = variable(name, "counts", KEPT, recording.SAMPLED)
    kept[key] = _picked({variable(key, "cell"): edges}, recording.SAMPLED, edges)
    whole = {
        variable(name, series.name): _picked(series.coords(name), cells_in(series), series.edges)
        for series in network.series.values()
    }
    return Recording(counts_name(name), network.size, 0, kept, whole)


def _wishes(network: Network, keep: Keep) -> dict[str, tuple[tuple[str, ...], list[Any]]]:
    """For each series, the columns that were asked for, and the lower bounds of any age groups."""
    every = {series.name: margins.columns_of(margins.axes_of(series)) for series in shown(network)}
    if not isinstance(keep, Mapping) or {"by", "ages"} & (set(keep) - set(every)):
        known = dict.fromkeys(column for columns in every.values() for column in columns)
        return dict.fromkeys(every, _wish(keep, list(known)))
    wishes = dict.fromkeys(every, _wish([], []))
    for key, wish in keep.items():
        columns = every[choice("a series", key, every)]
        with about(key):
            wishes[key] = _wish(wish, list(dict.fromkeys(["state", *columns])))
    return wishes


def _wish(wish: Keep, known: list[str]) -> tuple[tuple[str, ...], list[Any]]:
    given = dict(wish) if isinstance(wish, Mapping) else {"by": wish}
    for key in given:
        choice("a key", key, ["by", "ages"])
    ages = [number("each of ages", bound) for bound in as_list(given.get("ages"))]
    by = *labels("by", given.get("by")), *["age"] * bool(ages)
    return tuple(choice("a column", column, known) for column in by), ages


def _sums(
    name: str, network: Network, series: CountSeries, by: tuple[str, ...], ages: list[float]
) -> Part:
    """Time is always kept."""
    axes = [
        _grouped(axis, ages, network) if ages and "age" in axis else axis
        for axis in margins.axes_of(series)
    ]
    axes, group = margins.margin(axes, margins.asked_of(series, [*by, "time"]))
    join = selection(group, group.max() + 1).astype(np.int64).T.tocsr()
    coords = _coords(sums_name(name, series), axes)
    return Part(coords, recording.SUMS, np.int64, partial(_joined, series.first, join))


def _grouped(axis: pd.DataFrame, bounds: list[float], network: Network) -> pd.DataFrame:
    """An axis of ages, with the label of its group for each."""
    shape = network.shape
    starts, lower = np.round(shape.age_breaks[:-1], 9), np.round(bounds, 9)
    if lower[0] != 0 or (np.diff(lower) <= 0).any():
        raise InputError("ages are the groups' lower bounds, so they must start at 0, and rise.")
    for bound in lower[~np.isin(lower, starts)]:
        raise InputError(f"ages has {text(bound)}, at which no age group of the account starts.")
    names = np.array([*map(age_label, lower, [*lower[1:], np.inf])], dtype=object)
    own = starts[pd.Index(shape.age_labels).get_indexer(axis["age"])]
    return pd.DataFrame({"age": names[np.searchsorted(lower, own, "right") - 1]}, dtype=object)


def _joined(first: int, join: sparse.csr_array, counts: np.ndarray) -> np.ndarray:
    return np.array([join @ draw[first : first + join.shape[1]] for draw in counts])


def _picked(coords: Mapping[str, np.ndarray], cells: str, edges: np.ndarray) -> Part:
    return Part(coords, cells, np.int32, partial(np.take, indices=edges, axis=1))


def _coords(key: str, axes: margins.Axes) -> dict[str, np.ndarray]:
    """A dimension for each axis. That of pairs of states is ``move``."""
    return {
        variable(key, "move" if axis.shape[1] > 1 else axis.columns[0]): np.array(
            [" → ".join(row) for row in axis.to_numpy()], dtype=str
        )
        for axis in axes
    }


def stored(name: str, series: CountSeries, draws: xr.Dataset) -> tuple[xr.DataArray, margins.Axes]:
    """The finest counts of a series that the draws have, and their axes."""
    if variable(name, series.name) in draws:
        return draws[variable(name, series.name)], margins.axes_of(series)
    key = sums_name(name, series)
    columns = {variable(key, column): column for column in (*series.axes, *series.sides)}
    axes = [
        margins.axes_of(series)[0]
        if series.role == "move" and columns[str(dim)] == "move"
        else pd.DataFrame({columns[str(dim)]: draws[dim].values.tolist()}, dtype=object)
        for dim in draws[key].dims[2:]
    ]
    return draws[key], axes


def is_whole(name: str, draws: xr.Dataset) -> bool:
    """Whether the draws have every count."""
    return closing_name(name) not in draws or variable(name, "population") in draws


def require_whole(name: str, draws: xr.Dataset) -> None:
    if not is_whole(name, draws):
        raise NotKept(
            f'That needs every cell of "{name}" in every draw, but this fit kept only some sums. '
            "Fit again without `keep`."
        )


def require_population(name: str, network: Network, draws: xr.Dataset) -> None:
    people = network.series["population"]
    if math.prod(stored(name, people, draws)[0].shape[2:]) < math.prod(people.shape):
        raise NotKept(
            f'That needs every cell of the population of "{name}", but this fit kept only some '
            f'sums. Fit again, and keep "population" by {json.dumps(list(people.axes))}.'
        )


def lacking(has: Mapping[str, list[str]], needs: Mapping[str, list[str]]) -> str:
    """What was kept of some series, and the ``keep`` that would have the columns that they need."""
    what = "; ".join(f'"{key}" by {", ".join(has[key])}' for key in needs)
    wider = {key: list(dict.fromkeys([*has[key], *needs.get(key, ())])) for key in has}
    wider = {key: columns for key, columns in wider.items() if columns != ["time"]}
    return (
        f"This fit kept only {what}. Fit again with keep={json.dumps(wider, ensure_ascii=False)}."
    )
