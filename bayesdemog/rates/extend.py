"""Carrying the terms into times and cohorts that the data do not reach."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError
from bayesdemog.rates import bases
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import ROUNDING, Cells, Grid
from bayesdemog.rates.identify import Effect, Subspace
from bayesdemog.rates.layout import Layout, applies
from bayesdemog.rates.offset import offset_effects
from bayesdemog.rates.terms import Offset, Pooled, Smooth, Walk
from bayesdemog.tables.labels import leading_number


def grid_until(grid: Grid, end: float) -> Grid:
    """Add times, as far apart as the last two, until they reach ``end``."""
    if "time" not in grid.breaks:
        return grid
    times = grid.breaks["time"]
    width = times[-1] - times[-2]
    more = times[-1] + width * np.arange(1, np.ceil((end - times[-1]) / width - 1e-6) + 1)
    return replace(grid, breaks=grid.breaks | {"time": np.append(times, more.round(ROUNDING))})


def extend(
    design: Design, draws: xr.Dataset, name: str, grid: Grid, cells: Cells, rng: np.random.Generator
) -> tuple[Design, xr.Dataset]:
    """A design whose entry ``name`` asks for later cells, and the draws carried on to them."""
    effects, out = {}, draws[["chain", "draw"]]
    for effect in design.active(name):
        old = effect.layout
        rows = cells.frame[applies(old.term, old.copy, cells.frame, cells.flow)]
        levels = {
            dim: _with_new(labels, rows[dim]) if len(rows) else labels
            for dim, labels in old.levels.items()
        }
        layout = replace(old, grid=grid, levels=levels)
        grown = [dim for dim in levels if len(levels[dim]) > len(old.levels[dim])]
        mean = effect.mean
        if isinstance(old.term, Offset):
            mean = offset_effects(layout, design.flows)
            index, factor = layout.locate(cells.frame, cells.flow)
            if np.isnan(mean.ravel()[index[factor != 0]]).any():
                raise InputError(f"{old.term.table.name}: it lacks rates that the forecast needs.")
        else:
            values = draws[old.name].transpose("chain", "draw", *old.coords).values
            if grown:
                values = _carried(effect, layout, grown, values, draws, rng)
            out[old.name] = ("chain", "draw", *layout.coords), values
        effects[old.name] = replace(effect, layout=layout, mean=mean)
    return replace(design, grid=grid, cells={name: cells}, effects=effects), out


def _with_new(levels: np.ndarray, needed: pd.Series) -> np.ndarray:
    new = sorted(set(needed) - set(levels), key=lambda label: (leading_number(label) or 0, label))
    return np.append(levels, np.array(new, dtype=object))


def _carried(
    effect: Effect,
    layout: Layout,
    grown: list[str],
    values: np.ndarray,
    draws: xr.Dataset,
    rng: np.random.Generator,
) -> np.ndarray:
    term, old = layout.term, effect.layout
    along = grown == [term.along] and (np.diff(layout.positions()) > 0).all()
    if not (along or (isinstance(term, Pooled) and len(grown) == 1 and effect.learnt)):
        raise InputError(
            f'Term "{layout.name}" has a separate effect for each {grown[0]}, so it says nothing '
            f"about a new one. To forecast, use a Walk, Smooth or Pooled term over {grown[0]}."
        )
    lead, sd = values.shape[:2], np.zeros((*values.shape[:2], 1))
    if effect.learnt:
        sd = draws[variable(layout.name, "sd")].values.reshape(*lead, -1)
    if not along:
        axis = 3 + list(layout.levels).index(grown[0])
        size = list(values.shape)
        size[axis] = layout.shape[axis - 2] - old.shape[axis - 2]
        # The fitted effects are centred on their own mean, whose error all the new ones share.
        shared = rng.standard_normal([*size[:axis], 1, *size[axis + 1 :]]) / np.sqrt(
            values.shape[axis]
        )
        noise = (rng.standard_normal(size) + shared) * sd.reshape(
            *lead, -1, *[1] * len(layout.levels)
        )
        return np.concatenate([values, values.mean(axis, keepdims=True) + noise], axis)

    assert isinstance(term, Walk | Smooth)
    places = layout.positions() / np.median(np.diff(old.positions()))
    path = list(np.moveaxis(values.reshape(*lead, len(old.copies), -1, old.shape[-1]), -1, 0))
    order, damping = (term.order, term.damping or 1.0) if isinstance(term, Walk) else (2, 1.0)
    sd = sd[..., None] * (1.0 if isinstance(term, Walk) else _bend(term, old.positions()))
    centre = np.mean(path, axis=0)
    for k in range(len(path), len(places)):
        gap, before = places[k] - places[k - 1], places[k - 1] - places[k - 2]
        step = gap if order == 1 else (gap + before) / 2
        variance = step if damping == 1 else (1 - damping ** (2 * step)) / (1 - damping**2)
        shock = (
            sd * np.sqrt(variance) * sum(_noise(subspace, lead, rng) for subspace in effect.learnt)
        )
        if order == 1:
            path.append(centre + damping**step * (path[-1] - centre) + shock)
        else:
            path.append(path[-1] + gap * (damping**step * (path[-1] - path[-2]) / before + shock))
    return np.stack(path, axis=-1).reshape(*lead, *layout.shape)


def _noise(subspace: Subspace, lead: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """One step's shocks over (copies, by), within the constraints that the term has."""
    flat = replace(subspace, bases=[*subspace.bases[:2], None])
    return flat.expand(rng.standard_normal((*lead, *subspace.shape[:2], 1)))[..., 0]


def _bend(term: Smooth, positions: np.ndarray) -> float:
    """The step in slope of the second-order walk that bends as much as the spline's prior."""
    if len(positions) < 3:
        return 0.0
    slopes = np.diff(bases.curve(term, positions), axis=0)
    return float(np.sqrt(((slopes[-1] - slopes[0]) ** 2).sum() / (len(slopes) - 1)))
