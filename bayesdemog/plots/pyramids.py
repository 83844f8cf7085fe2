"""Population pyramids."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bayesdemog._utils.spec import labels
from bayesdemog.errors import InputError
from bayesdemog.fit import Fit
from bayesdemog.plots.style import COLOURS, Drawn, Panels, Target, number, styled
from bayesdemog.plots.summaries import (
    Plottable,
    Where,
    bounds,
    selected,
    split,
    summary_of,
    varying,
)
from bayesdemog.posterior.forecast import Forecast


@styled
def pyramid(
    source: Plottable,
    side: str | None = "sex",
    *,
    by: str | Sequence[str] | None = None,
    where: Where = None,
    ax: Target = None,
) -> Drawn:
    """People by age at the last date, or at those in ``where={"time": ...}``.

    Parameters
    ----------
    source
        A fit or forecast with an account, a projection, or a table of counts.
    side
        The column whose two levels go left and right, or None.
    by
        For an account, the columns that have a panel each. It is summed over the others.

    Examples
    --------
    >>> import pandas as pd
    >>> people = pd.DataFrame({"sex": ["f", "f", "m", "m"], "age": ["0-49", "50+"] * 2})
    >>> len(pyramid(people.assign(count=[60, 45, 62, 38])).patches)
    4
    """
    if isinstance(source, Fit | Forecast):
        kept = [*labels("by", by), *(where or {}), *labels("side", side), "age", "time"]
        source = (
            source.counts("population", list(dict.fromkeys(kept))).table().assign(unit="people")
        )
    if isinstance(source, pd.DataFrame) and "series" in source:
        source = selected(source, {"series": "population"})
    table = summary_of(source, where)
    if "age" not in table or (side is not None and side not in table):
        raise InputError(
            f'A pyramid needs "age" and "{side}". For one with no sides, give side=None.'
        )
    if "time" in table and "time" not in (where or {}):
        times = pd.to_numeric(table["time"])
        table = table[times == times.max()]
    levels = list(split(table, labels("side", side)))
    if len(levels) > 2:
        raise InputError(f'A pyramid has two sides, but "{side}" has {len(levels)} levels.')
    groups = varying(table, ["age", "time", side or ""])
    panels = split(table, [*groups, *["time"] * ("time" in table)])
    grid, legend = Panels(ax, list(panels), 4.2 if len(panels) < 3 else None), {}
    even = np.ptp(np.diff(bounds(table["age"]))) < 1e-9
    for axes, panel in zip(grid.axes, panels.values(), strict=True):
        for level, half in split(panel, labels("side", side)).items():
            k, (lower, upper) = levels.index(level), bounds(half["age"]).T
            size = (-1 if k < len(levels) - 1 else 1) / (1 if even else upper - lower)
            legend[level] = axes.barh(
                lower,
                size * half["_centre"],
                upper - lower,
                align="edge",
                color=COLOURS[k],
                alpha=0.6,
                lw=0,
            )
            width, ends = min(0.7, 25 / len(half)), (size * half["lower"], size * half["upper"])
            axes.hlines((lower + upper) / 2, *ends, "k", lw=width)
    # Dates of one population share a scale, but a small region would vanish on a large one's.
    reaches = [np.abs(axes.get_xlim()).max() for axes in grid.axes]
    for axes, panel_reach in zip(grid.axes, reaches, strict=True):
        reach = panel_reach if groups else max(reaches)
        axes.set(xlim=(-reach * (len(levels) - 1), reach), ylim=(bounds(table["age"]).min(), None))
        axes.xaxis.set_major_locator(
            MaxNLocator(6 if grid.columns < 3 else 3, symmetric=len(levels) > 1)
        )
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: number(abs(x))))
    unit = (table["unit"].iloc[0] or "people") + ("" if even else " in each year of age")
    return grid.finish(unit, "age", {key: bars[0] for key, bars in legend.items() if key})
