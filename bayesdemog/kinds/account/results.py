"""Labelled draws of an account: its counts, its cells' own rates, and their sums."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import RAW, variable
from bayesdemog.errors import InputError, suggest
from bayesdemog.kind import RatesOf, Series, in_batches
from bayesdemog.kinds.account.density.factors import LEAST_EXPOSURE
from bayesdemog.kinds.account.density.system import Component, System
from bayesdemog.kinds.account.plan import LEAST_CV2
from bayesdemog.kinds.account.structure.measure import SIDES
from bayesdemog.kinds.account.structure.network import INNER, Network, selection
from bayesdemog.kinds.account.structure.network import Series as Block
from bayesdemog.tables.table import first_rows, group_codes

LEAD = ("chain", "draw")


def counts_name(name: str) -> str:
    return variable(name, "counts", RAW)


def series_coords(name: str, series: Block, without: str = "") -> dict[str, np.ndarray]:
    """Each series has dimensions of its own, since their times and ages differ."""
    axes = {axis: own for axis, own in series.axes.items() if axis != without}
    return {variable(name, series.name, axis): own.astype(str) for axis, own in axes.items()}


def labelled_counts(name: str, network: Network, counts: np.ndarray) -> xr.Dataset:
    """A variable for each series, in the fewest bytes that hold it."""
    out = xr.Dataset()
    for series in network.series.values():
        own, coords = (
            counts[..., series.first : series.first + len(series.edges)],
            series_coords(name, series),
        )
        small = own.size == 0 or max(own.max(), -own.min()) < 2**15
        own = own.astype(np.int16 if small else np.int32).reshape(*own.shape[:2], *series.shape)
        attrs = {"cells": "inner" if series.name in INNER[1:] else "counts"}
        out[variable(name, series.name)] = xr.DataArray(own, coords, (*LEAD, *coords), attrs=attrs)
    return out


def flat(name: str, series: Block, draws: xr.Dataset, *suffix: str) -> np.ndarray:
    own = draws[variable(name, series.name, *suffix)].values
    return own.reshape(*own.shape[:2], -1)


def all_counts(name: str, network: Network, draws: xr.Dataset) -> np.ndarray:
    """Every edge, over (chain, draw, edge)."""
    return np.concatenate([flat(name, own, draws) for own in network.series.values()], axis=-1)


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
    sizes = {axis: len(own) for axis, own in series.axes.items() if axis != "triangle"}
    codes = np.ravel_multi_index([series.codes[axis] for axis in sizes], tuple(sizes.values()))
    return codes[component.edges - series.first], int(np.prod(list(sizes.values())))


def square_rates(component: Component, rates: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The mean of the triangles' rates, by exposure. A structural zero has a rate of zero."""
    join = selection(*squares(component))
    events, exposure = (
        own.reshape(-1, own.shape[-1]) @ join for own in (rates * exposure, exposure)
    )
    return (events / np.maximum(exposure, LEAST_EXPOSURE)).reshape(*rates.shape[:2], -1)


def rate_array(name: str, series: Block, values: np.ndarray) -> xr.DataArray:
    coords = series_coords(name, series, without="triangle")
    values = values.reshape(*values.shape[:2], *map(len, coords.values()))
    return xr.DataArray(values, coords, (*LEAD, *coords), attrs={"cells": "rates"})


def draw_own_rates(
    name: str, system: System, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
) -> xr.Dataset:
    """The gamma rates that were integrated out, drawn from their posterior given the counts."""
    components = [own for own in system.components if own.series.role != "net"]
    lead = draws.sizes["chain"], draws.sizes["draw"]
    found = [np.empty((*lead, squares(own)[1]), dtype=np.float32) for own in components]
    for place, batch, cells in cell_batches(name, system, draws):
        expected = rates(batch)
        for own, out in zip(components, found, strict=True):
            exposure = np.maximum(cells[..., own.exposure], LEAST_EXPOSURE)
            counts, means = cells[..., own.edges], expected[..., own.slots] * own.scale * exposure
            if own.group is not None:
                join = selection(own.group, own.group.max() + 1)
                counts, means = (
                    (x.reshape(-1, x.shape[-1]) @ join).reshape(*x.shape[:2], -1)
                    for x in (counts, means)
                )
            cv = batch[variable(name, own.series.name, "dispersion")].values[..., None]
            shape = 1 / (cv**2 + LEAST_CV2)
            factor = rng.standard_gamma(shape + counts) / (shape + means)
            factor = factor if own.group is None else factor[..., own.group]
            out[:, place] = square_rates(own, expected[..., own.slots] * factor, exposure)
    return xr.Dataset(
        {
            variable(name, own.series.name, "rate"): rate_array(name, own.series, values)
            for own, values in zip(components, found, strict=True)
        }
    )


def own_rates(name: str, system: System, draws: xr.Dataset) -> Iterator[tuple[int, Series]]:
    """Each flow's rates by Lexis square. A net flow's is its count for each unit of time."""
    for own in system.components:
        series, (square, size) = own.series, squares(own)
        cells, first = np.unique(square, return_index=True)
        rows = (own.edges - series.first)[first]
        frame = series.frame().iloc[rows].drop(columns=[*SIDES, "triangle"], errors="ignore")
        if series.role == "net":
            counts = flat(name, series, draws)[..., own.edges - series.first]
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
        own = chain @ join
        parts.append(own.astype(np.int32) if np.abs(own).max(initial=0) < 2**31 else own)
    return np.stack(parts)


def totals(
    name: str, network: Network, draws: xr.Dataset, by: list[str] | None
) -> Iterator[Series]:
    """The population and each component, summed onto ``by``."""
    shown = [own for own in network.series.values() if own.name not in INNER]
    frames = [own.frame() for own in shown]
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
