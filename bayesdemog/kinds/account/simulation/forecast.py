"""Carrying a fitted account into later periods.

The future is an account with no sources. Each draw's terms are extended over its cells, and the
simulator runs it from that draw's closing population, so the intervals hold both the doubt about
the parameters and the chance in the counts. A batch of draws is simulated at a time, and many
futures go to a temporary file.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils import recording
from bayesdemog._utils.draw_file import DrawArray, DrawFile
from bayesdemog._utils.draws import in_batches
from bayesdemog._utils.progress import tracked
from bayesdemog._utils.spec import text, variable
from bayesdemog.errors import InputError, choice, number
from bayesdemog.kind import Outlook
from bayesdemog.kinds.account.density.plan import AccountPlan, net_weights, spread_cells
from bayesdemog.kinds.account.density.slots import account_cells, rate_slots
from bayesdemog.kinds.account.density.system import System
from bayesdemog.kinds.account.results import kept, labelled
from bayesdemog.kinds.account.simulation.simulate import (
    FixedTotals,
    Simulator,
    overdispersed_rates,
    pool_edges,
)
from bayesdemog.kinds.account.structure.measure import measurable, refuse_strays, row_sums
from bayesdemog.kinds.account.structure.network import Network
from bayesdemog.kinds.account.structure.shape import SLACK, check_size
from bayesdemog.rates.design import Design
from bayesdemog.rates.extend import extend, grid_until
from bayesdemog.rates.grid import Axes, Span
from bayesdemog.tables.read import read_tables

MOST_AT_ONCE = 10_000_000  # cells in one draw of every chain


def forecast(
    name: str,
    plan: AccountPlan,
    posterior: xr.Dataset,
    design: Design,
    to: float,
    fix: Mapping[str, Any],
    rng: np.random.Generator,
) -> Outlook:
    """One future account for each draw, starting from that draw's closing population."""
    shape = plan.network.shape
    periods = (number("to", to) - shape.dates[-1]) / shape.length
    if periods < 0.5 or abs(periods - round(periods)) > SLACK:
        first, second = (text(shape.dates[-1] + k * shape.length) for k in (1, 2))
        raise InputError(
            f"to must end a future period, as {first} and {second} do, not {text(to)}."
        )
    shape = replace(shape, start=float(shape.dates[-1]), periods=round(periods))
    check_size(shape)
    network = Network(shape)
    system = System(network, [])
    scenarios = {key: _scenario(key, totals, network) for key, totals in fix.items()}

    rates_design, draws = _extended(
        design, posterior, name, *rate_slots(network, system.components), to, rng
    )
    spreads = []
    for net in system.nets:
        predictor, table = plan.spreads[net.series.name], plan.weight_tables.get(net.series.name)
        frame, spans = spread_cells(network, net, plan.usual_spread)
        terms, flow = predictor.design(name), predictor.flow(frame)
        later, more = _extended(terms, posterior, "spread", frame, flow, spans, to, rng)
        weights = 1.0 if table is None else net_weights(network, net, table, hold=True)
        spreads.append((net.slots, later, np.sqrt(weights)))
        draws = draws.merge(more)

    cvs = [variable(name, component.series.name, "dispersion") for component in system.counts]
    draws = draws.assign({key: posterior[key] for key in cvs if key in posterior})
    draws["closing"] = labelled.closing(name, posterior)
    simulator = Simulator(system, scenarios)
    future = _Future(name, system, scenarios, draws.sizes["chain"], draws.sizes["draw"])
    for place, batch in tracked(list(_batches(draws, system.cell_count)), "Simulating the futures"):
        lead = batch.sizes["chain"], batch.sizes["draw"], -1
        rates = rates_design.entry_rates(batch, name).reshape(-1, system.slot_count)
        sds = np.zeros(rates.shape)
        for slots, later, divisor in spreads:
            sds[:, slots] = later.entry_rates(batch, "spread").reshape(len(rates), -1) / divisor
        rates = overdispersed_rates(name, system, rates, batch, rng)
        counts = simulator.run(batch["closing"].values.reshape(len(rates), -1), rates, sds, rng)
        future.add(place, counts.reshape(lead), rates.reshape(lead))
    stored = future.draws()
    return Outlook(
        partial(labelled.totals, name, network, stored),
        partial(labelled.cell_rates, name, system, stored),
    )


def _batches(draws: xr.Dataset, cells: int) -> Iterator[tuple[tuple[int, int], xr.Dataset]]:
    """Some draws at a time, with the place of the first. Huge ones go a chain at a time."""
    chains = draws.sizes["chain"]
    step = chains if chains * cells <= MOST_AT_ONCE else 1
    for chain in range(0, chains, step):
        done = 0
        for batch in in_batches(draws.isel(chain=slice(chain, chain + step)), cells):
            yield (chain, done), batch
            done += batch.sizes["draw"]


def _extended(
    design: Design,
    posterior: xr.Dataset,
    name: str,
    frame: pd.DataFrame,
    flow: np.ndarray,
    spans: dict[str, Span],
    to: float,
    rng: np.random.Generator,
) -> tuple[Design, xr.Dataset]:
    """Some terms laid out over future cells, and draws of them that go on from the posterior."""
    grid, nothing = grid_until(design.grid, to), np.zeros(len(flow))
    make = partial(
        account_cells, frame=frame, flow=flow, crude=nothing, information=nothing, spans=spans
    )
    axes = Axes({axis: np.concatenate(span) for axis, span in spans.items()})
    view = design.views.get(name)
    cells = view.refine(*view.cells(make, axes, grid)) if view else make(grid)
    return extend(design, posterior, name, grid, cells, rng)


class _Future:
    """The variables that a fit would hold, which are filled a batch of draws at a time."""

    def __init__(
        self, name: str, system: System, fix: Mapping[str, FixedTotals], chains: int, draws: int
    ) -> None:
        self._system, self._fix = system, fix
        self._shown = kept.shown(system.network)
        self._coords = {variable(name, each.name): each.coords(name) for each in self._shown}
        self._cells = dict.fromkeys(self._coords, recording.COUNTS)
        for series in (component.series for component in system.counts):
            key = variable(name, series.name, "rate")
            self._coords[key] = series.coords(name, without="triangle")
            self._cells[key] = recording.RATES
        store = DrawFile if recording.is_large(chains * draws * system.n_edges) else DrawArray
        self._stores = {
            key: store(
                {"chain": chains, "draw": draws} | {dim: len(k) for dim, k in coords.items()},
                np.float32 if self._cells[key] == recording.RATES else np.int32,
            )
            for key, coords in self._coords.items()
        }

    def add(self, first: tuple[int, int], counts: np.ndarray, rates: np.ndarray) -> None:
        """Some accounts and their rates, over (chain, draw, edge) and (chain, draw, slot)."""
        parts = [counts[..., each.first : each.first + len(each.edges)] for each in self._shown]
        parts += _own_rates(self._system, counts, rates, self._fix)
        for store, part in zip(self._stores.values(), parts, strict=True):
            for chain, values in enumerate(part, first[0]):
                store.write(chain, first[1], values)

    def draws(self) -> xr.Dataset:
        return xr.Dataset(
            {
                key: xr.DataArray(store.variable({"cells": self._cells[key]}), self._coords[key])
                for key, store in self._stores.items()
            }
        )


def _own_rates(
    system: System, counts: np.ndarray, rates: np.ndarray, fix: Mapping[str, FixedTotals]
) -> Iterator[np.ndarray]:
    """Each component's rates by Lexis square. A fixed cell has the rate that its count implies."""
    cells = system.cells(counts)
    if system.network.shape.states.format == "pool":
        rates = _with_balanced_ins(system, cells, rates)
    for component in system.counts:
        exposure, values = component.exposure_in(cells), rates[..., component.slots]
        if component.series.name in fix:
            fixed = fix[component.series.name].row[component.edges] >= 0
            values = np.where(
                fixed, cells[..., component.edges] / (component.scale * exposure), values
            )
        yield labelled.square_rates(component, values, exposure)


def _with_balanced_ins(system: System, cells: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """A pool's in rates only share out those who leave, so they rise and fall with that total."""
    sides = [part for part in system.components if part.series.role in ("out", "in")]
    means, rates = np.zeros((*cells.shape[:-1], system.n_edges)), rates.copy()
    for side in sides:
        means[..., side.edges] = rates[..., side.slots] * side.scale * side.exposure_in(cells)
    outs, ins = pool_edges(system.network)
    total_out, total_in = (means[..., edges].sum(axis=-1, keepdims=True) for edges in (outs, ins))
    ratio = np.ones(means.shape)
    ratio[..., ins] = total_out / np.maximum(total_in, 1e-100)
    for side in sides:
        rates[..., side.slots] *= ratio[..., side.edges]
    return rates


def _scenario(key: str, given: Any, network: Network) -> FixedTotals:
    """A number is each period's total. A table without ``time`` holds in every period."""
    shape, paired = network.shape, network.shape.states.format not in ("pool", "net")
    choice("a key of fix", key, [n for n in measurable(network)[1:] if paired or n != "moves"])
    given = pd.DataFrame({"count": [given]}) if isinstance(given, Real) else given
    table = read_tables({f"{key} scenario": given})[f"{key} scenario"]
    refuse_strays(table, "count", network.series[key])
    if "time" not in table:
        frames = [table.frame.assign(time=date) for date in shape.dates[:-1]]
        table = replace(table, frame=pd.concat(frames))
    time = shape.place(table.numbers("time"), shape.start)
    table.refuse((time < 0) | (time >= shape.periods), "time", "starts no period of the forecast.")
    if key == "moves":
        table.forbid(["state"], "would fix net moves. Give `origin`, `destination` or both.")
    counts = table.counts(signed=network.series[key].role == "net")
    table.refuse(counts % 1 != 0, "count", "is a fraction, but an account counts whole people.")
    matrix, _ = row_sums(table, key, shape.length, network)
    cause = "is fixed for cells that must be zero."
    table.refuse((matrix @ ~network.structural_zeros == 0) & (counts != 0), "count", cause)
    return FixedTotals((np.arange(1, len(table) + 1) @ matrix).astype(int) - 1, counts, table)
