"""Labelled draws of an account: its counts, each cell's rate, and their sums.

The sampler's vector of edges is stored as one variable for each series. ``name`` is always the
data entry's, and ``draws`` is a posterior that holds those variables.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import in_batches
from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError, suggest
from bayesdemog.kind import RatesOf, Series
from bayesdemog.kinds.account.density.factors import LEAST_EXPOSURE
from bayesdemog.kinds.account.density.plan import LEAST_CV2, AccountPlan, counts_name
from bayesdemog.kinds.account.density.system import Component, System
from bayesdemog.kinds.account.structure.network import (
    INNER,
    CountSeries,
    Network,
    group_sums,
    selection,
)
from bayesdemog.tables.table import SIDES, first_rows, group_codes

LEAD = ("chain", "draw")


def outputs(
    name: str, plan: AccountPlan, posterior: xr.Dataset, rates: RatesOf, rng: np.random.Generator
) -> xr.Dataset:
    """What a fit keeps in place of the sampler's vector of edges."""
    counts = labelled_counts(name, plan.network, posterior[counts_name(name)].values)
    draws = posterior.drop_vars(counts_name(name)).assign(counts)
    return counts.merge(draw_cell_rates(name, plan.system, draws, rates, rng))


def labelled_counts(name: str, network: Network, counts: np.ndarray) -> xr.Dataset:
    """A variable for each series, in the fewest bytes that hold it."""
    labelled = xr.Dataset()
    for series in network.series.values():
        values, coords = (
            counts[..., series.first : series.first + len(series.edges)],
            series.coords(name),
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
    """A series' stored counts, or its rates, over (chain, draw, cell)."""
    values = draws[variable(name, series.name, *suffix)].values
    return values.reshape(*values.shape[:2], -1)


def cell_batches(
    name: str, system: System, draws: xr.Dataset
) -> Iterator[tuple[slice, xr.Dataset, np.ndarray]]:
    """Some draws at a time: their place, their variables, and cells over (chain, draw, cell)."""
    done = 0
    for batch in in_batches(draws, 2 * system.cell_count):
        place = slice(done, done := done + batch.sizes["draw"])
        counts = [flat(name, series, batch) for series in system.network.series.values()]
        yield place, batch, system.cells(np.concatenate(counts, axis=-1))


def squared_dispersion(name: str, draws: xr.Dataset, key: str) -> np.ndarray:
    """A component's or a source's cv², over (chain, draw, 1)."""
    return draws[variable(name, key, "dispersion")].values[..., None] ** 2 + LEAST_CV2


def squares(component: Component) -> tuple[np.ndarray, int]:
    """The Lexis square of each of a component's edges, and the number of squares."""
    series = component.series
    sizes = {axis: len(levels) for axis, levels in series.axes.items() if axis != "triangle"}
    codes = np.ravel_multi_index([series.codes[axis] for axis in sizes], tuple(sizes.values()))
    return codes[component.rows], int(np.prod(list(sizes.values())))


def square_rates(component: Component, rates: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The mean of the triangles' rates, by exposure. A structural zero has a rate of zero."""
    events, exposure = (group_sums(x, *squares(component)) for x in (rates * exposure, exposure))
    return events / np.maximum(exposure, LEAST_EXPOSURE)


def rate_array(name: str, series: CountSeries, values: np.ndarray) -> xr.DataArray:
    """Rates over (chain, draw, square), with the series' labels."""
    coords = series.coords(name, without="triangle")
    values = values.reshape(*values.shape[:2], *map(len, coords.values()))
    return xr.DataArray(values, coords, (*LEAD, *coords), attrs={"cells": "rates"})


def draw_cell_rates(
    name: str, system: System, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
) -> xr.Dataset:
    """The gamma rates that were integrated out, drawn from their posterior given the counts.

    Each is the terms' value times a factor whose prior is Gamma(r, r), with r = 1/cv². Given a
    count x whose mean under the terms is m, the factor is Gamma(r + x, r + m).
    """
    lead = draws.sizes["chain"], draws.sizes["draw"]
    drawn = [np.empty((*lead, squares(part)[1]), dtype=np.float32) for part in system.counts]
    for place, batch, cells in cell_batches(name, system, draws):
        expected = rates(batch)
        for component, values in zip(system.counts, drawn, strict=True):
            exposure, shared = component.exposure_in(cells), expected[..., component.slots]
            counts, means = cells[..., component.edges], shared * component.scale * exposure
            if component.group is not None:
                counts, means = (group_sums(x, component.group) for x in (counts, means))
            shape = 1 / squared_dispersion(name, batch, component.series.name)
            factor = rng.standard_gamma(shape + counts) / (shape + means)
            factor = factor if component.group is None else factor[..., component.group]
            values[:, place] = square_rates(component, shared * factor, exposure)
    return xr.Dataset(
        {
            variable(name, component.series.name, "rate"): rate_array(
                name, component.series, values
            )
            for component, values in zip(system.counts, drawn, strict=True)
        }
    )


def cell_rates(name: str, system: System, draws: xr.Dataset) -> Iterator[tuple[int, Series]]:
    """Each flow's rates by Lexis square. A net flow's is its count for each unit of time."""
    for component in system.components:
        series, (square, size) = component.series, squares(component)
        cells, first = np.unique(square, return_index=True)
        rows = component.rows[first]
        frame = series.frame().iloc[rows].drop(columns=[*SIDES, "triangle"], errors="ignore")
        if series.role == "net":
            counts = flat(name, series, draws)[..., component.rows]
            values = _summed(counts, square, size) / np.float32(system.network.shape.length)
        else:
            values = flat(name, series, draws, "rate")
        for place, flow in enumerate(series.flows):
            chosen = series.lead[rows] == place
            if chosen.any():
                yield int(flow), Series(frame[chosen], values[..., cells[chosen]])


def _summed(counts: np.ndarray, group: np.ndarray, size: int) -> np.ndarray:
    """Sum whole numbers within groups, a chain at a time, in the narrowest type that is safe."""
    join = selection(group, size).astype(np.int64)
    sums = (chain @ join for chain in counts)
    return np.stack([x.astype(np.int32) if np.abs(x).max(initial=0) < 2**31 else x for x in sums])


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
