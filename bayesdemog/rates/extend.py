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
from bayesdemog.rates.innovations import Innovations
from bayesdemog.rates.layout import Layout, applies
from bayesdemog.rates.offset import offset_effects
from bayesdemog.rates.predictor import effect_draws
from bayesdemog.rates.subspaces import Effect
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
    """A new design whose entry ``name`` asks for later cells, and the draws carried on to them.

    Each new effect is drawn from its term's prior, given the fitted effects of the same draw.
    """
    effects, later = {}, draws[["chain", "draw"]]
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
            mean = offset_effects(layout, old.term, design.flows)
            index, factor = layout.locate(cells.frame, cells.flow)
            if np.isnan(mean.ravel()[index[factor != 0]]).any():
                raise InputError(f"{old.term.table.name}: it lacks rates that the forecast needs.")
        else:
            values = (
                _forecast(effect, layout, grown, draws, rng) if grown else effect_draws(draws, old)
            )
            later[old.name] = ("chain", "draw", *layout.coords), values
        effects[old.name] = replace(effect, layout=layout, mean=mean)
    return replace(design, grid=grid, cells={name: cells}, effects=effects), later


def _with_new(levels: np.ndarray, needed: pd.Series) -> np.ndarray:
    """The levels, and after them any others that are needed, in order of their leading numbers."""
    new = sorted(set(needed) - set(levels), key=lambda label: (leading_number(label) or 0, label))
    return np.append(levels, np.array(new, dtype=object))


def _forecast(
    effect: Effect, layout: Layout, grown: list[str], draws: xr.Dataset, rng: np.random.Generator
) -> np.ndarray:
    """A term's draws on a ``layout`` in which some dimensions have ``grown``."""
    term, values = layout.term, effect_draws(draws, effect.layout)
    sd = np.zeros((*values.shape[:2], 1))  # over (chain, draw, 1 or copy)
    if effect.learnt:
        sd = draws[variable(layout.name, "sd")].values.reshape(*values.shape[:2], -1)
    if (
        isinstance(term, Walk | Smooth)
        and grown == [term.along]
        and (np.diff(layout.positions()) > 0).all()
    ):
        return _continued(term, effect, layout, values, sd, rng)
    if not (isinstance(term, Pooled) and len(grown) == 1 and effect.learnt):
        raise InputError(
            f'Term "{layout.name}" has a separate effect for each {grown[0]}, so it says nothing '
            f"about a new one. To forecast, use a Walk, Smooth or Pooled term over {grown[0]}."
        )
    # New pooled effects scatter by the sd round the mean of the n fitted ones. They all share the
    # error of that mean, whose sd is sd/√n.
    axis, size = 3 + list(layout.levels).index(grown[0]), list(values.shape)
    size[axis] = layout.shape[axis - 2] - values.shape[axis]
    sd = sd.reshape(*sd.shape, *[1] * len(layout.levels))
    if not effect.is_normal:
        # That error is the mean of the fitted innovations. With long tails the data tell of it,
        # since one outlier moves the mean of the effects and not their centre.
        innovations = Innovations(effect)
        centre = (values - innovations.draws(draws)).mean(axis, keepdims=True)
        new = centre + sd * innovations.distribution.draw(rng, tuple(size))
        return np.concatenate([values, new], axis)
    shared = rng.standard_normal([*size[:axis], 1, *size[axis + 1 :]]) / np.sqrt(values.shape[axis])
    noise = (rng.standard_normal(size) + shared) * sd
    return np.concatenate([values, values.mean(axis, keepdims=True) + noise], axis)


def _continued(
    term: Walk | Smooth,
    effect: Effect,
    layout: Layout,
    values: np.ndarray,
    sd: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Carry a curve on to later positions, by the recursion of ``bases._walk``.

    A damped level returns to the mean of the fitted ones, and a damped slope to zero. A spline
    goes on as a walk of order 2.
    """
    old, lead = effect.layout, values.shape[:2]
    places = layout.positions() / np.median(np.diff(old.positions()))
    path = list(np.moveaxis(values.reshape(*lead, *old.flat_shape), -1, 0))
    order, damping = (term.order, term.damping or 1.0) if isinstance(term, Walk) else (2, 1.0)
    sd = sd[..., None] * (1.0 if isinstance(term, Walk) else _slope_step(term, old.positions()))
    centre = np.mean(path, axis=0)
    for k in range(len(path), len(places)):
        gap, before = places[k] - places[k - 1], places[k - 1] - places[k - 2]
        step = gap if order == 1 else (gap + before) / 2
        noise = _shocks(effect, lead, rng)
        shock = sd * np.sqrt(bases.step_variance(step, damping)) * noise
        if order == 1:
            path.append(centre + damping**step * (path[-1] - centre) + shock)
        else:
            path.append(path[-1] + gap * (damping**step * (path[-1] - path[-2]) / before + shock))
    return np.stack(path, axis=-1).reshape(*lead, *layout.shape)


def _shocks(effect: Effect, lead: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """One step's shocks over (copies, by), from the term's family and within its constraints."""
    spaces = [subspace.with_along(None, 1) for subspace in effect.learnt]
    total = np.zeros((*lead, *effect.layout.flat_shape[:2], 1))
    drawn = None if effect.is_normal else Innovations(effect).distribution.draw(rng, total.shape)
    for space in spaces:
        total += space.expand(
            rng.standard_normal((*lead, *space.shape[:2], 1))
            if drawn is None
            else space.expand(drawn, transpose=True)
        )
    return total[..., 0]


def _slope_step(term: Smooth, positions: np.ndarray) -> float:
    """The step sd of the walk of order 2 that matches a spline whose own sd is one.

    They match in the prior variance of the change in slope from the first gap to the last.
    """
    if len(positions) < 3:
        return 0.0
    slopes = np.diff(bases.curve(term, positions), axis=0)
    return float(np.sqrt(((slopes[-1] - slopes[0]) ** 2).sum() / (len(slopes) - 1)))
