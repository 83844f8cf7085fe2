"""Values as colours: Lexis surfaces, and matrices of origins and destinations."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.ticker import NullFormatter

from bayesdemog.plots import style
from bayesdemog.plots.style import Drawn, Panels, Target, styled
from bayesdemog.plots.summaries import (
    SIDES,
    Plottable,
    Where,
    bounds,
    having,
    sides_of,
    split,
    varying,
)
from bayesdemog.tables.table import as_text

MOST_WRITTEN = 8  # states in a matrix whose cells show their numbers
MOST_NAMED = 40  # states along one side of a matrix


def _colours(values: pd.Series) -> dict[str, Any]:
    """A colour map and its scale: diverging for signed values. Both suit colour-blind readers."""
    values = values[np.isfinite(values)]
    if values.min() < 0:
        return {"cmap": "PuOr_r", "norm": CenteredNorm(halfrange=values.abs().max())}
    if style.wants_log(values, values):
        return {"cmap": "viridis", "norm": LogNorm(values[values > 0].min(), values.max())}
    return {"cmap": "viridis", "norm": Normalize(min(values, default=0), max(values, default=1))}


def _colour_bar(grid: Panels, image: ScalarMappable, axes: list[Axes], unit: str) -> None:
    shrink = min(1, 2 * grid.columns / len(axes))
    bar = grid.figure.colorbar(image, ax=axes, label=unit, format=style.Numbers(), shrink=shrink)
    bar.ax.yaxis.set_minor_formatter(NullFormatter())


@styled
def lexis(source: Plottable, *, where: Where = None, ax: Target = None) -> Drawn:
    """Rates, or any summary, over time and age. Each flow and group has a panel.

    Examples
    --------
    >>> import pandas as pd
    >>> cells = pd.DataFrame({"time": [2000, 2000, 2005, 2005], "age": ["0-4", "5+"] * 2})
    >>> lexis(cells.assign(rate=[0.02, 0.01, 0.015, 0.009])).get_xlim()
    (np.float64(2000.0), np.float64(2010.0))
    """
    table = having(source, where, "age", "time")
    panels = split(table, [*sides_of(table), *varying(table, ["age", "time", *SIDES])])
    grid = Panels(ax, list(panels))
    # An account's series are all in people, but the population would drown the flows.
    scale = "series" if "series" in table else "unit"
    colours = {key: _colours(centres) for key, centres in table.groupby(scale)["_centre"]}
    for axes, panel in zip(grid.axes, panels.values(), strict=True):
        spans = [bounds(panel[axis]) for axis in ("time", "age")]
        x, y = map(_edges, spans)
        cells = np.full((len(y) - 1, len(x) - 1), np.nan)
        cells[np.searchsorted(y, spans[1][:, 0]), np.searchsorted(x, spans[0][:, 0])] = panel[
            "_centre"
        ]
        unit = panel["unit"].iloc[0]
        axes.grid(False)
        image = axes.pcolormesh(x, y, cells, **colours[panel[scale].iloc[0]])
        style.scale(axes, "x", dates=True)
        axes.locator_params("x", nbins=5 if grid.columns < 3 else 2)
        if len(colours) > 1:
            _colour_bar(grid, image, [axes], unit)
    if len(colours) == 1:
        _colour_bar(grid, image, grid.axes, unit)
    return grid.finish("time", "age")


def _edges(spans: np.ndarray) -> np.ndarray:
    """A date or an exact age stands for the interval up to the next."""
    edges = np.unique(spans)
    if spans[:, 0].max() < edges[-1]:
        return edges
    return np.append(edges, edges[-1] + (edges[-1] - edges[-2] if len(edges) > 1 else 1))


@styled
def matrix(source: Plottable, *, where: Where = None, ax: Target = None) -> Drawn:
    """Rates, probabilities or counts, with origins down the side and destinations along the foot.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> rates = pd.DataFrame({"origin": ["a", "b"], "destination": ["b", "a"], "rate": [0.3, 0.1]})
    >>> [label.get_text() for label in matrix(bd.transition_probabilities(rates, 1)).texts]
    ['0.753', '0.247', '0.0824', '0.918']
    """
    table = having(source, where, "origin", "destination")
    origins = pd.Index(as_text(table["origin"])).unique()
    ends = pd.Index(as_text(table["destination"])).unique()
    ends = origins[origins.isin(ends)].append(ends[~ends.isin(origins)])
    panels, size = (
        split(table, varying(table, SIDES)),
        max(len(origins), len(ends)),
    )
    across = 1 if size > 14 else 2 if size > 4 else 3
    height = max(2.8, 1.6 + 0.19 * min(len(origins), MOST_NAMED))
    grid, colours = Panels(ax, list(panels), height, across), _colours(table["_centre"])
    for axes, panel in zip(grid.axes, panels.values(), strict=True):
        cells = np.full((len(origins), len(ends)), np.nan)
        rows = origins.get_indexer(as_text(panel["origin"]))
        cells[rows, ends.get_indexer(as_text(panel["destination"]))] = panel["_centre"]
        axes.grid(False)
        image = axes.imshow(cells, aspect="auto", **colours)
        style.name_ticks(axes, "y", origins, MOST_NAMED)
        style.name_ticks(
            axes,
            "x",
            ends,
            MOST_NAMED,
            rotation=45 if size <= 14 else 90,
            ha="right",
            va="center",
            rotation_mode="anchor",
        )
        for row, column in np.argwhere(np.isfinite(cells) & (size <= MOST_WRITTEN)):
            value = cells[row, column]
            *colour, alpha = np.ravel(image.cmap(image.norm(np.array([value]))))
            dark = alpha > 0 and np.dot(colour, [0.3, 0.6, 0.1]) < 0.5
            word = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
            axes.text(
                column, row, word, ha="center", va="center", size=8, color="w" if dark else "k"
            )
    _colour_bar(grid, image, grid.axes, table["unit"].iloc[0])
    return grid.finish("destination", "origin")
