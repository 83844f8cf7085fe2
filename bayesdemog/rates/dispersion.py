"""The ``Dispersion`` terms laid over the data: which learnt sd each cell's own rate has.

A cell's own rate is the terms' value times a factor that is Gamma(r, r), with r = 1/sd². A
likelihood integrates that factor out, so a dispersion has no effects, and only its sds are drawn.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError, about, listing, plural
from bayesdemog.rates import priors
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.rates.layout import Layout, applies, make_layout
from bayesdemog.rates.terms import Dispersion
from bayesdemog.states import Flow
from bayesdemog.tables.table import is_blank

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

LEAST_CV2 = 1e-100  # of sd², so that r is finite


@dataclass(frozen=True, eq=False)
class Dispersions:
    """Some terms' sds as one vector. It starts with a zero, for the cells that no term reaches."""

    layouts: tuple[Layout, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.layouts)

    @property
    def size(self) -> int:
        return 1 + sum(layout.size for layout in self.layouts)

    def places(self, frame: pd.DataFrame, flow: np.ndarray) -> np.ndarray:
        """Where each cell's sd is in the vector. A label that a term has never seen has none."""
        places, start = np.zeros(len(flow), dtype=np.int64), 1
        for layout in self.layouts:
            known = applies(layout.term, layout.copy, frame, flow)
            for dim, labels in layout.levels.items() if known.any() else ():
                known &= frame[dim].isin(labels).to_numpy()
            if places[known].any():
                raise InputError(
                    f'Term "{layout.name}": another Dispersion reaches some of its cells, and a '
                    "cell can have only one. Keep them apart with `on`, `where` or `source`."
                )
            places[known] = start + layout.locate(frame[known], flow[known])[0]
            start += layout.size
        return places

    def values(self, draws: xr.Dataset) -> np.ndarray:
        """The vector in each draw, over (chain, draw, sd)."""
        lead = draws.sizes["chain"], draws.sizes["draw"]
        arrays = [
            draws[variable(layout.name, "sd")].transpose("chain", "draw", *layout.coords).values
            for layout in self.layouts
        ]
        flat = [array.reshape(*lead, -1) for array in arrays]
        return np.concatenate([np.zeros((*lead, 1)), *flat], axis=-1)

    def declare(self) -> "TensorVariable":
        """The vector in the current PyMC model, which is given any variable that it lacks."""
        import pymc as pm
        import pytensor.tensor as pt

        from bayesdemog._kernels.variables import labelled_dims
        from bayesdemog.rates.variables import scale_variable

        model, parts = pm.modelcontext(None), [pt.constant(np.zeros(1))]
        for layout in self.layouts:
            name = variable(layout.name, "sd")
            if name not in model.named_vars:
                prior, dims = priors.scale_prior(layout), labelled_dims(layout.coords)
                scale_variable(name, prior, dims).tag.dispersion = True
            parts.append(model[name].ravel())
        return pt.concatenate(parts) if self else parts[0]

    def draw_prior(self, rng: np.random.Generator, lead: tuple[int, int]) -> xr.Dataset:
        """Independent draws of the sds, named as in a posterior."""
        prior = xr.Dataset()
        for layout in self.layouts:
            drawn = priors.scale_prior(layout).draw(rng, (*lead, *layout.shape))
            dims = "chain", "draw", *layout.coords
            prior[variable(layout.name, "sd")] = xr.DataArray(drawn, layout.coords, dims)
        return prior


@dataclass(frozen=True, eq=False)
class Scatter:
    """The dispersions that reach one data entry, and the place of each slot's sd among them."""

    dispersions: Dispersions
    places: np.ndarray


class Tally(NamedTuple):
    """What an entry saw in each slot. Its slots run through the flows within each group."""

    groups: pd.DataFrame  # their labels
    length: float  # of a period
    exposure: np.ndarray  # zero if nothing is known of the count
    ranges: np.ndarray  # the count's least and most, its published value, and its base of rounding


def describe(dispersions: Dispersions, entries: Mapping[str, Scatter]) -> list[str]:
    """A line for each term, with its prior and the data entries whose cells it scatters."""
    lines = []
    for layout in dispersions.layouts:
        names = [f'"{k}"' for k, entry in entries.items() if layout in entry.dispersions.layouts]
        lines.append(
            f"{layout.name}: {layout.term!r}, {plural(layout.size, 'sd')} for the cells of "
            f"{', '.join(names)}; sd ~ {priors.scale_prior(layout)}"
        )
    return lines


def lay_out(
    terms: Mapping[str, Dispersion],
    flows: tuple[Flow, ...],
    grid: Grid,
    asked: Mapping[str, Cells],
    refusals: Mapping[str, str],
) -> tuple[Dispersions, dict[str, Scatter]]:
    """Lay the terms over the entries that can take them, and give each of those its part.

    ``refusals`` has every entry of the model, with the reason if it can take no dispersion.
    """
    layouts, reached = [], {name: list[Layout]() for name in asked}
    for name, term in terms.items():
        with about(f'Term "{name}"'):
            entries = {entry: asked[entry] for entry in _takers(term, refusals)}
            layouts.append(layout := _layout(name, term, flows, grid, entries))
        for entry, cells in entries.items():
            if applies(term, layout.copy, cells.frame, cells.flow).any():
                reached[entry].append(layout)
    return Dispersions(tuple(layouts)), {
        entry: _scatter(entry, Dispersions(tuple(found)), asked[entry])
        for entry, found in reached.items()
        if found
    }


def _takers(term: Dispersion, refusals: Mapping[str, str]) -> list[str]:
    """The entries that a term applies to, of which there must be one."""
    named = [name for name in refusals if term.source in (None, name)]
    if not named:
        raise InputError(f'source "{term.source}" is not a data entry, as {listing(refusals)} are.')
    if takers := [name for name in named if not refusals[name]]:
        return takers
    causes = " ".join(f'Not "{name}": {refusals[name]}' for name in named)
    raise InputError(f"a Dispersion is for Registration data with `exposure`. {causes}")


def _layout(
    name: str, term: Dispersion, flows: tuple[Flow, ...], grid: Grid, entries: Mapping[str, Cells]
) -> Layout:
    """The term's layout, without the copies that none of these entries has a cell of."""
    chosen, frames, numbers = term._select(flows), [], []
    for entry, cells in entries.items():
        on = np.isin(cells.flow, chosen)
        for column in term._columns if on.any() else ():
            if column not in cells.frame or is_blank(cells.frame[column][on]).any():
                raise InputError(f'data entry "{entry}" has no "{column}" for some of its counts.')
        frames.append(cells.frame.reindex(columns=list(term._columns))[on])
        numbers.append(cells.flow[on])
    frame, flow = pd.concat(frames, ignore_index=True), np.concatenate(numbers)
    if not len(flow):
        raise InputError("no data entry that can take it has the flows that it is on.")
    layout = make_layout(name, term, flows, grid, frame, flow)
    used = np.unique(layout.copy[flow])
    copy = pd.Index(used).get_indexer(layout.copy)
    return replace(layout, copy=copy, copies=[layout.copies[k] for k in used])


def _scatter(entry: str, dispersions: Dispersions, cells: Cells) -> Scatter:
    """One count has one sd, though its rate may be a mean over several pieces."""
    by_piece, places = dispersions.places(cells.frame, cells.flow), np.zeros(len(cells.crude), int)
    places[cells.slot] = by_piece
    if (places[cells.slot] != by_piece).any():
        raise InputError(
            f'Data entry "{entry}": one of its counts covers cells that the `by`, `per`, `on` or '
            "`where` of a Dispersion tells apart, and a count can have only one dispersion. "
            "Divide the term no more finely than these data."
        )
    return Scatter(dispersions, places)
