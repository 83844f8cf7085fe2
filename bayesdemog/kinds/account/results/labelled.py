"""Labelled draws of an account: its counts, its cells' own rates, and their sums."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import RAW, variable
from bayesdemog.errors import InputError, suggest
from bayesdemog.kind import RatesOf, Series, in_batches
from bayesdemog.kinds.account.density.factors import LEAST_EXPOSURE
from bayesdemog.kinds.account.density.plan import LEAST_CV2
from bayesdemog.kinds.account.density.system import Component, System
from bayesdemog.kinds.account.structure.measure import SIDES
from bayesdemog.kinds.account.structure.network import INNER, CountSeries, Network, selection
from bayesdemog.tables.table import first_rows, group_codes

LEAD = ("chain", "draw")


def counts_name(name: str) -> str:
    return variable(name, "counts", RAW)


def series_coords(name: str, series: CountSeries, without: str = "") -> dict[str, np.ndarray]:
    """Each series has dimensions of its own, since their times and ages differ."""
    axes = {axis: levels for axis, levels in series.axes.items() if axis != without}
    return {variable(name, series.name, axis): levels.astype(str) for axis, levels in axes.items()}


def labelled_counts(name: str, network: Network, counts: np.ndarray) -> xr.Dataset:
    """A variable for each series, in the fewest bytes that hold it."""
    labelled = xr.Dataset()
    for series in network.series.values():
        values, coords = (
            counts[..., series.first : series.first + len(series.edges)],
            series_coords(name, series),
        )
        small = values.size == 0 or max(values.max(), -values.min()) < 2**15
        values = values.astype(np.int16 if small else np.int32).reshape(
            *values.shape[:2], *series.shape
        )
        attrs = {"cells": "inner" if series.name in INNER[1:] else "counts"}
        labelled[variable(name, series.name)] = xr.DataArray(
            values, coords, (*LEAD, *coords), attrs=attrs
        )
    return labelled


def flat(name: str, series: CountSeries, draws: xr.Dataset, *suffix: str) -> np.ndarray:
    values = draws[variable(name, series.name, *suffix)].values
    return values.reshape(*values.shape[:2], -1)


def all_counts(name: str, network: Network, draws: xr.Dataset) -> np.ndarray:
    """Every edge, over (chain, draw, edge)."""
    return np.concatenate(
        [flat(name, series, draws) for series in network.series.values()], axis=-1
    )


def cell_batches(
    name: str, system: System, draws: xr.Dataset
) -> Iterator[tuple[slice, xr.Dataset, np.ndarray]]:
    """Some draws at a time: their place, their variables, and all their cells."""
    done = 0
    for batch in in_batches(draws, 2 * system.cell_count):
        place = slice(done, done := done + batch.sizes["draw"])
        yield place, batch, system.cells(all_counts(name, system.network, batch))


def squares(component: Component) -> tuple[np.ndarray, int]:
    """For each of a component's edges, its cell once the triangles are joined; and their number."""
    series = component.series
    sizes = {axis: len(levels) for axis, levels in series.axes.items() if axis != "triangle"}
    codes = np.ravel_multi_index([series.codes[axis] for axis in sizes], tuple(sizes.values()))
    return codes[component.edges - series.first], int(np.prod(list(sizes.values())))


def square_rates(component: Component, rates: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The mean of the triangles' rates, by exposure. A structural zero has a rate of zero."""
    join = selection(*squares(component))
    events, exposure = (
        array.reshape(-1, array.shape[-1]) @ join for array in (rates * exposure, exposure)
    )
    return (events / np.maximum(exposure, LEAST_EXPOSURE)).reshape(*rates.shape[:2], -1)


def rate_array(name: str, series: CountSeries, values: np.ndarray) -> xr.DataArray:
    coords = series_coords(name, series, without="triangle")
    values = values.reshape(*values.shape[:2], *map(len, coords.values()))
    return xr.DataArray(values, coords, (*LEAD, *coords), attrs={"cells": "rates"})


def draw_own_rates(
    name: str, system: System, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
) -> xr.Dataset:
    """The gamma rates that were integrated out, drawn from their posterior given the counts."""
    components = [component for component in system.components if component.series.role != "net"]
    lead = draws.sizes["chain"], draws.sizes["draw"]
    cell_rates = [
        np.empty((*lead, squares(component)[1]), dtype=np.float32) for component in components
    ]
    for place, batch, cells in cell_batches(name, system, draws):
        expected = rates(batch)
        for component, drawn in zip(components, cell_rates, strict=True):
            exposure = np.maximum(cells[..., component.exposure], LEAST_EXPOSURE)
            counts, means = (
                cells[..., component.edges],
                expected[..., component.slots] * component.scale * exposure,
            )
            if component.group is not None:
                join = selection(component.group, component.group.max() + 1)
                counts, means = (
                    (x.reshape(-1, x.shape[-1]) @ join).reshape(*x.shape[:2], -1)
                    for x in (counts, means)
                )
            cv = batch[variable(name, component.series.name, "dispersion")].values[..., None]
            shape = 1 / (cv**2 + LEAST_CV2)
            factor = rng.standard_gamma(shape + counts) / (shape + means)
            factor = factor if component.group is None else factor[..., component.group]
            drawn[:, place] = square_rates(
                component, expected[..., component.slots] * factor, exposure
            )
    return xr.Dataset(
        {
            variable(name, component.series.name, "rate"): rate_array(
                name, component.series, values
            )
            for component, values in zip(components, cell_rates, strict=True)
        }
    )


def own_rates(name: str, system: System, draws: xr.Dataset) -> Iterator[tuple[int, Series]]:
    """Each flow's rates by Lexis square. A net flow's is its count for each unit of time."""
    for component in system.components:
        series, (square, size) = component.series, squares(component)
        cells, first = np.unique(square, return_index=True)
        rows = (component.edges - series.first)[first]
        frame = series.frame().iloc[rows].drop(columns=[*SIDES, "triangle"], errors="ignore")
        if series.role == "net":
            counts = flat(name, series, draws)[..., component.edges - series.first]
            values = _summed(counts, square, size) / np.float32(system.network.shape.length)
        else:
            values = flat(name, series, draws, "rate")
        for place, flow in enumerate(series.flows):
            chosen = series.lead[rows] == place
            if chosen.any():
                yield int(flow), Series(frame[chosen], values[..., cells[chosen]])


def _summed(values: np.ndarray, group: np.ndarray, size: int) -> np.ndarray:
    """Sum the last axis within groups, a chain at a time, in the narrowest type that is safe."""
    join = selection(group, size).astype(np.int64)
    parts = []
    for chain in values:
        sums = chain @ join
        parts.append(sums.astype(np.int32) if np.abs(sums).max(initial=0) < 2**31 else sums)
    return np.stack(parts)


def totals(
    name: str, network: Network, draws: xr.Dataset, by: list[str] | None
) -> Iterator[Series]:
    """The population and each component, summed onto ``by``."""
    shown = [series for series in network.series.values() if series.name not in INNER]
    frames = [series.frame() for series in shown]
    known = list(dict.fromkeys(column for frame in frames for column in frame))
    if by is None:
        lone = len(network.shape.states.names) == 1
        by = [
            column for column in known if column != "triangle" and not (lone and column == "state")
        ]
    for column in by:
        if column not in known:
            raise InputError(f'by: the account has no "{column}". {suggest(column, known)}')
    for series, frame in zip(shown, frames, strict=True):
        kept = [*by, *(["time"] if series.role == "stock" else [])]
        kept += ["origin", "destination"] if "state" in by and series.role == "move" else []
        keys = frame[[column for column in dict.fromkeys(kept) if column in frame]]
        group = group_codes(keys)
        labels = keys.iloc[first_rows(group)].reset_index(drop=True)
        labels = pd.concat([pd.DataFrame({"series": [series.name] * len(labels)}), labels], axis=1)
        yield Series(labels, _summed(flat(name, series, draws), group, len(labels)))
