"""Labelled draws of an account: its counts, each cell's rate, and their sums.

The sampler's vector of edges is stored as one variable for each series. ``name`` is always the
data entry's, and ``draws`` is a posterior that holds those variables.
"""

import math
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayesdemog._utils.draw_file import DrawArray, DrawFile
from bayesdemog._utils.draws import in_batches
from bayesdemog._utils.lazy import LEAD, is_lazy, reshaped_part
from bayesdemog._utils.recording import RATES, NotKept
from bayesdemog._utils.spec import variable
from bayesdemog._utils.summary import batches
from bayesdemog.errors import InputError, listing, suggest, warn
from bayesdemog.kind import BIRTHS, RatesOf, Series
from bayesdemog.kinds.account.density.factors import LEAST_EXPOSURE
from bayesdemog.kinds.account.density.plan import LEAST_CV2, AccountPlan, counts_name
from bayesdemog.kinds.account.density.system import Component, System
from bayesdemog.kinds.account.results import kept, margins
from bayesdemog.kinds.account.structure.network import CountSeries, Network, group_sums, selection
from bayesdemog.tables.filters import matches
from bayesdemog.tables.table import as_text

RATES_AT_ONCE = 25_000_000


def outputs(
    name: str, plan: AccountPlan, posterior: xr.Dataset, rates: RatesOf, rng: np.random.Generator
) -> xr.Dataset:
    """What a fit keeps in place of the sampler's vector of edges, unless it kept only sums."""
    if not kept.is_whole(name, posterior):
        return xr.Dataset()
    vector = posterior[counts_name(name)].variable
    counts = labelled_counts(name, plan.network, vector if is_lazy(vector) else vector.values)
    draws = posterior.drop_vars(counts_name(name)).assign(counts)
    return counts.merge(draw_cell_rates(name, plan.system, draws, rates, rng))


def labelled_counts(name: str, network: Network, counts: np.ndarray | xr.Variable) -> xr.Dataset:
    """A variable for each series: in the fewest bytes that hold it, or as lazy as the counts."""
    labelled = xr.Dataset()
    for series in network.series.values():
        coords = series.coords(name)
        if isinstance(counts, xr.Variable):
            part = reshaped_part(counts, series.first, dict(zip(coords, series.shape, strict=True)))
        else:
            values = counts[..., series.first : series.first + len(series.edges)]
            small = values.size == 0 or max(values.max(), -values.min()) < 2**15
            values = values.astype(np.int16 if small else np.int32)
            part = xr.Variable((*LEAD, *coords), values.reshape(*values.shape[:2], *series.shape))
        attrs = {"cells": kept.cells_in(series)}
        labelled[variable(name, series.name)] = xr.DataArray(part, coords, attrs=attrs)
    return labelled


def closing(name: str, draws: xr.Dataset) -> xr.Variable:
    """The population at the last date, over (chain, draw, state, classifications…, age)."""
    if kept.is_whole(name, draws):
        return draws[variable(name, "population")][..., -1].variable
    return draws[kept.closing_name(name)].variable


def flat(name: str, series: CountSeries, draws: xr.Dataset, *suffix: str) -> np.ndarray:
    """A series' stored counts, or its rates, over (chain, draw, cell)."""
    kept.require_whole(name, draws)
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
    axes = margins.axes_of(series)
    axes, codes = margins.margin(axes, set(margins.columns_of(axes)) - {"triangle"})
    return codes[component.rows], math.prod(map(len, axes))


def square_rates(component: Component, rates: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The mean of the triangles' rates, by exposure. A structural zero has a rate of zero."""
    return _weighted(_into_squares(component), rates, exposure)


def _into_squares(component: Component) -> sparse.csr_array:
    return selection(*squares(component)).T.tocsr()


def _weighted(join: sparse.csr_array, rates: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    events, years = (join @ x.reshape(-1, x.shape[-1]).T for x in (rates * exposure, exposure))
    return (events / np.maximum(years, LEAST_EXPOSURE)).T.reshape(*exposure.shape[:-1], -1)


def rate_array(name: str, series: CountSeries, values: np.ndarray) -> xr.DataArray:
    """Rates over (chain, draw, square), with the series' labels."""
    coords = series.coords(name, without="triangle")
    values = values.reshape(*values.shape[:2], *map(len, coords.values()))
    return xr.DataArray(values, coords, (*LEAD, *coords), attrs={"cells": RATES})


def draw_cell_rates(
    name: str, system: System, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
) -> xr.Dataset:
    """The gamma rates that were integrated out, drawn from their posterior given the counts.

    Each is the terms' value times a factor whose prior is Gamma(r, r), with r = 1/cv². Given a
    count x whose mean under the terms is m, the factor is Gamma(r + x, r + m).
    They go to disk if the counts are there.
    """
    lead, on_disk = {dim: draws.sizes[dim] for dim in LEAD}, is_lazy(closing(name, draws))
    coords = [part.series.coords(name, without="triangle") for part in system.counts]
    sizes = [lead | {dim: len(levels) for dim, levels in each.items()} for each in coords]
    stores = [(DrawFile if on_disk else DrawArray)(each, np.float32) for each in sizes]
    joins = [_into_squares(component) for component in system.counts]
    for place, batch, cells in cell_batches(name, system, draws) if stores else ():
        expected = rates(batch)
        for component, store, join in zip(system.counts, stores, joins, strict=True):
            exposure, shared = component.exposure_in(cells), expected[..., component.slots]
            counts, means = cells[..., component.edges], shared * component.scale * exposure
            if component.group is not None:
                counts, means = (group_sums(x, component.group) for x in (counts, means))
            shape = 1 / squared_dispersion(name, batch, component.series.name)
            factor = rng.standard_gamma(shape + counts) / (shape + means)
            factor = factor if component.group is None else factor[..., component.group]
            for chain, values in enumerate(_weighted(join, shared * factor, exposure)):
                store.write(chain, place.start, values)
    return xr.Dataset(
        {
            variable(name, component.series.name, "rate"): xr.DataArray(
                store.variable({"cells": RATES}), labels
            )
            for component, store, labels in zip(system.counts, stores, coords, strict=True)
        }
    )


def cell_rates(name: str, system: System, draws: xr.Dataset) -> Iterator[tuple[int, Series]]:
    """Each flow's rates by Lexis square. A net flow's is its count for each unit of time.

    A fit that kept only sums has none. A few flows' draws are read at a time.
    """
    count = draws.sizes["chain"] * draws.sizes["draw"]
    for component in system.components if kept.is_whole(name, draws) else ():
        series, (square, size) = component.series, squares(component)
        axes = [axis for axis in margins.axes_of(series)[1:] if "triangle" not in axis]
        labels, each = margins.cell_labels(axes), size // len(series.flows)
        used = np.zeros((len(series.flows), each), dtype=bool)
        group = np.full((len(series.flows), math.prod(series.shape[1:])), -1)
        used.flat[square], group.flat[component.rows] = True, square
        for some in batches(len(series.flows), each * count, RATES_AT_ONCE):
            if series.role == "net":
                counts = draws[variable(name, series.name)][:, :, some]
                places = (group[some] - some.start * each).ravel()
                sums = margins.summed(counts, places, used[some].size)
                values = sums / np.float32(system.network.shape.length)
            else:
                values = draws[variable(name, series.name, "rate")][:, :, some].values
            values = values.reshape(*values.shape[:2], -1, each)
            for k, (flow, rows) in enumerate(zip(series.flows[some], used[some], strict=True)):
                if rows.any():
                    yield int(flow), Series(labels[rows], values[:, :, k, rows])


def totals(
    name: str,
    network: Network,
    draws: xr.Dataset,
    by: list[str] | None,
    only: Collection[str] | None = None,
    in_full: bool = False,
) -> Iterator[Series]:
    """The population and each component, or ``only`` some of them, summed onto ``by``.

    If the fit kept only sums, those are the default. A series that lacks a column for that reason
    is left out with a warning, unless it was asked for by name, or nothing would be left.
    With ``in_full``, such a fit is refused unless it has every cell of the population.
    """
    if in_full:
        kept.require_population(name, network, draws)
    shown = kept.shown(network)
    known = dict.fromkeys(k for each in shown for k in margins.columns_of(margins.axes_of(each)))
    for column in by or ():
        if column not in known:
            raise InputError(f'by: the account has no "{column}". {suggest(column, known)}')
    stored = {series.name: kept.stored(name, series, draws) for series in shown}
    has = {key: margins.columns_of(axes) for key, (_, axes) in stored.items()}
    shown = [series for series in shown if only is None or series.name in only]
    if by is None:
        hidden = ["triangle", *["state"] * (len(network.shape.states.names) == 1)]
        usual = [column for column in known if column not in hidden]
        needs = {s.name: [k for k in margins.asked_of(s, usual) if k in has[s.name]] for s in shown}
    else:
        needs = {series.name: margins.asked_of(series, by) for series in shown}
    if short := {key: columns for key, columns in needs.items() if set(columns) - set(has[key])}:
        needs = {key: columns for key, columns in needs.items() if key not in short}
        given = {column for columns in needs.values() for column in columns}
        if only is not None or set(by or ()) - given:
            raise NotKept(kept.lacking(has, short))
        warn(f"The result leaves out {listing(short)}. {kept.lacking(has, short)}")
    for key, columns in needs.items():
        counts, axes = stored[key]
        axes, group = margins.margin(axes, columns)
        labels = margins.cell_labels(axes)[columns]
        labels = pd.concat([pd.DataFrame({"series": [key] * len(labels)}), labels], axis=1)
        yield Series(labels, margins.summed(counts, group, len(labels)))


def person_years(name: str, network: Network, draws: xr.Dataset) -> list[pd.DataFrame]:
    """The mean of each period's opening and closing populations: of all, and of the mothers."""
    shape = network.shape
    labels, counts = next(totals(name, network, draws, None, ["population"]))
    people = labels.drop(columns="series").assign(count=counts.mean(axis=(0, 1)))
    people = people if "state" in people else people.assign(state=shape.states.names[0])
    closing = people.groupby([k for k in people if k not in ("time", "count")])["count"].shift(-1)
    people = people.assign(count=(people["count"] + closing) / 2 * shape.length).dropna(
        subset="count"
    )
    mothers = people
    for column, condition in (shape.states.mothers or {}).items():
        mothers = mothers[matches(column, as_text(mothers[column]), condition, quiet=True)]
    # A birth is labelled by the child's sex, and not the mother's.
    conditions = [k for k in shape.states.mothers or () if k not in ("age", "state")]
    return [
        people.assign(**{BIRTHS: False}),
        mothers.drop(columns=conditions).assign(**{BIRTHS: True}),
    ]


def moves(name: str, network: Network, draws: xr.Dataset) -> Series:
    """The moves and the exits as one series, by origin and destination."""
    states = network.shape.states
    if states.format in ("pool", "net") or not states.pairs:
        raise InputError("it holds no moves by origin and destination. See `fit.account()`.")
    frames, values = [], []
    for labels, counts in totals(name, network, draws, None, ["moves", *states.exits]):
        ends = {"origin": labels.get("state", states.names[0]), "destination": labels["series"]}
        ends = {key: labels.get(key, end) for key, end in ends.items()}
        rest = labels.drop(columns=["series", "state", *ends], errors="ignore")
        frames.append(pd.DataFrame(ends).join(rest))
        values.append(counts)
    return Series(pd.concat(frames, ignore_index=True).fillna(""), np.concatenate(values, axis=-1))
