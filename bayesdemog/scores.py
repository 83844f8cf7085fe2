"""How hard each data entry pulls on the terms: the gradient of its log-likelihood in each draw."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.replace import graph_replace

from bayesdemog.kind import DataKind, in_batches
from bayesdemog.spec import variable

if TYPE_CHECKING:
    from bayesdemog.model import Model

MOST_DRAWS = 2000


def scores(model: "Model", posterior: xr.Dataset) -> xr.Dataset:
    """A variable for each entry and term. ``posterior`` still has the sampler's own variables."""
    step = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // MOST_DRAWS)
    draws, design = posterior.isel(draw=slice(None, None, step)), model._design
    out = xr.Dataset(coords=draws[["chain", "draw"]].coords)
    for name, entry in model.data.items():
        cells, parts = design.cells[name], []
        gradient, others = _gradient(name, entry, len(cells.crude))
        layouts = [own.layout for own in design.active(name) if own.blocks]
        matrices = [own.matrix(cells.frame, cells.flow) for own in layouts]
        for batch in in_batches(draws, len(cells.slot)):
            rates, values = design.entry_rates(batch, name), [batch[key].values for key in others]
            by_rate = np.array(
                [
                    gradient(rates[k], *(own[k] for own in values))
                    for k in np.ndindex(rates.shape[:2])
                ]
            )
            pieces = design.rates(batch, cells.frame, cells.flow, name).reshape(len(by_rate), -1)
            pulls = by_rate[:, cells.slot] * np.where(design.is_net(cells.flow), 1, pieces)
            pulls *= cells.weight
            parts.append([(pulls @ own).reshape(*rates.shape[:2], -1) for own in matrices])
        for layout, *found in zip(layouts, *parts, strict=True):
            joined = np.concatenate(found, axis=1).astype(np.float32)
            out[variable(name, layout.name)] = xr.DataArray(
                joined.reshape(*joined.shape[:2], *layout.shape),
                layout.coords,
                ("chain", "draw", *layout.coords),
            )
    return out


def _gradient(name: str, entry: DataKind, slots: int) -> tuple[Callable[..., Any], list[str]]:
    """The gradient in the entry's rates, given those and its own variables; and their names."""
    with pm.Model(model=None) as built:
        entry.build(name, pm.Flat(variable(name, "given", "rates"), shape=slots))
    values = {rv: rv.type(name=rv.name) for rv in built.free_RVs}
    given = values | {rv: built.rvs_to_values[rv] for rv in built.observed_RVs}
    terms = [*built.potentials, *(pm.logp(rv, value) for rv, value in given.items())]
    total = graph_replace(sum(own.sum() for own in terms), values, strict=False)
    inputs = list(values.values())
    # The kernels are compiled already, and a few thousand calls do not repay compiling the rest.
    function = pytensor.function(
        inputs, pytensor.grad(total, inputs[0]), mode="FAST_COMPILE", on_unused_input="ignore"
    )
    return function, [own.name for own in inputs[1:]]
