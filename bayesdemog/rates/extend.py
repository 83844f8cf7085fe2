"""Carrying the terms into times and cohorts that the data do not reach."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.errors import InputError
from bayesdemog.rates.bilinear import factor_layouts
from bayesdemog.rates.continuation import continued
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import ROUNDING, Cells, Grid
from bayesdemog.rates.innovations import Innovations
from bayesdemog.rates.layout import Layout, applies
from bayesdemog.rates.offset import offset_effects
from bayesdemog.rates.predictor import effect_draws
from bayesdemog.rates.subspaces import Effect
from bayesdemog.rates.terms import SVD, LeeCarter, Offset, Pooled, Process, Smooth
from bayesdemog.rates.variances import SD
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
    if (
        isinstance(term, Process | Smooth | LeeCarter | SVD)
        and grown == [term.along]
        and (np.diff(layout.positions()) > 0).all()
    ):
        later = {
            longer.name: continued(factor, longer, draws, rng)
            if longer.term.along in grown
            else effect_draws(draws, factor.layout)
            for longer, factor in product(factor_layouts(layout), effect.factors)
            if longer.name == factor.layout.name
        }
        return effect.combined(later)
    if term.smooth in grown and isinstance(term, Process):
        raise InputError(
            f'Term "{layout.name}" is a spline over {term.smooth}, which ends with the data. To '
            f"forecast, let the term run along {term.smooth}, and be smooth over {term.along}."
        )
    if not (isinstance(term, Pooled) and len(grown) == 1 and effect.learnt):
        raise InputError(
            f'Term "{layout.name}" has a separate effect for each {grown[0]}, so it says nothing '
            f"about a new one. To forecast, use a Walk, Smooth or Pooled term over {grown[0]}."
        )
    # New pooled effects scatter by the sd round the mean of the n fitted ones. They all share the
    # error of that mean, whose sd is sd/√n.
    axis, size = 3 + list(layout.levels).index(grown[0]), list(values.shape)
    size[axis] = layout.shape[axis - 2] - values.shape[axis]
    sd = effect.values_in(draws)[SD].reshape(*values.shape[:2], *[1] * len(layout.shape))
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
