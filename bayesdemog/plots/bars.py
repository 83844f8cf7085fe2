"""Estimates as points with bars: each one by name or, if they are many, in order of size."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayesdemog.plots.crowds import beside, finest
from bayesdemog.plots.style import (
    COLOURS,
    Drawn,
    Panels,
    Target,
    name_ticks,
    scale,
    scaled,
    wants_log,
)
from bayesdemog.plots.summaries import DIFFERENCES, SIDES, measure, names, sides_of, split, varying

MOST_BARS, MOST_NAMED = 120, 25
DIRECT, ZERO = "direct estimate", "direct estimate of zero"


def draw_bars(
    table: pd.DataFrame,
    ax: Target,
    log: bool | None = None,
    direct: pd.Series | None = None,
    notes: Sequence[str] = (),
    columns: Sequence[str] = (),
) -> Drawn:
    """A row for each estimate, and a panel for each unit and each combination of ``columns``.

    ``direct`` has the table's index.
    """
    if len(table) > MOST_BARS:
        return draw_ranks(table, ax, log, direct, notes, columns)
    rows = names(table, [k for k in (*sides_of(table), *varying(table, SIDES)) if k not in columns])
    panels = [
        (title, panel)
        for title, group in split(table, columns).items()
        for _, panel in group.groupby("unit", sort=False)
    ]
    height = 0.6 + 0.2 * max(len(panel) for _, panel in panels) + 0.3 * bool(notes or columns)
    measures = []
    grid, legend = Panels(ax, [title for title, _ in panels], height, across=1), {}
    for axes, (_, panel) in zip(grid.axes, panels, strict=True):
        y = np.arange(len(panel))
        axes.hlines(y, panel["lower"], panel["upper"], color=COLOURS[0])
        axes.plot(panel["_centre"], y, "o", color=COLOURS[0], ms=4)
        if direct is not None:
            x = direct[panel.index].to_numpy()
            (legend[DIRECT],) = axes.plot(x[x != 0], y[x != 0], "x", color=COLOURS[1])
            if len(zero := y[x == 0]):
                (legend[ZERO],) = axes.plot(
                    [0.01] * len(zero),
                    zero,
                    "<",
                    mfc="none",
                    color=COLOURS[1],
                    transform=axes.get_yaxis_transform(),
                )
        name_ticks(axes, "y", rows[panel.index])
        axes.set_ylim(len(panel) - 0.5, -0.5)
        measures.append(_scale_bars(axes, panel, log))
    return grid.finish(measures, "", legend, notes)


def draw_ranks(
    table: pd.DataFrame,
    ax: Target,
    log: bool | None = None,
    direct: pd.Series | None = None,
    notes: Sequence[str] = (),
    apart: Sequence[str] = (),
) -> Drawn:
    """A caterpillar plot of the finest column, with a panel for each group of the others.

    The columns that are ``apart`` divide it into panels in any case.
    """
    column, _ = finest(table, columns := varying(table, apart))
    others = (
        [] if column in SIDES and set(SIDES) <= set(columns) else beside(table, column, columns)
    )
    named = [name for name in columns if name not in others]
    rows = names(table, named if column in SIDES else [column])
    panels = split(table, [*apart, *others, *["unit"] * (table["unit"].nunique() > 1)])
    grid, measures, legend = Panels(ax, list(panels), 4.6, across=3), [], {}
    for axes, unsorted in zip(grid.axes, panels.values(), strict=True):
        panel, y = unsorted.sort_values("_centre", ascending=False), np.arange(len(unsorted))
        width = float(np.clip(200 / len(y), 0.3, 1.5))
        axes.hlines(y, panel["lower"], panel["upper"], color=COLOURS[5], lw=width)
        axes.plot(panel["_centre"], y, "o", color=COLOURS[0], ms=2 * width + 0.6, mew=0)
        if direct is not None:
            (legend[DIRECT],) = axes.plot(direct[panel.index], y, "x", color=COLOURS[1], ms=2)
        places = np.unique(np.linspace(0, len(y) - 1, MOST_NAMED).round().astype(int))
        axes.set_yticks(places, rows[panel.index[places]], parse_math=False)
        axes.set_ylim(1.015 * len(y), -0.015 * len(y) - 1)
        measures.append(_scale_bars(axes, panel, log))
    note = f"All {len(table):,} estimates are drawn, in order of size. Choose some with `where`."
    return grid.finish(measures, "", legend, [*notes, note])


def _scale_bars(axes: Axes, panel: pd.DataFrame, log: bool | None) -> str:
    """Set the horizontal scale, and return its label."""
    wide = wants_log(panel["_centre"], panel["_centre"]) and not (panel["lower"] < 0).any()
    logged = mark_equality(axes.axvline, panel) or (wide if log is None else log)
    scale(axes, "x", logged)
    return scaled(measure(panel), logged)


def mark_equality(line: Callable[..., Line2D], table: pd.DataFrame) -> bool:
    """Give ratios a line at one, and differences at zero. Return whether a log scale suits them."""
    if table["unit"].iloc[0] != "ratio":
        if table.attrs.get(DIFFERENCES):
            line(0, color="#444444", lw=0.8, zorder=1)
        return False
    line(1, color="#444444", lw=0.8, zorder=1)
    return not (table[["lower", "_centre"]] <= 0).any(axis=None)
