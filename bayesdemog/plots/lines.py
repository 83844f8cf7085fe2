"""Curves with bands, and estimates with bars."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayesdemog._utils.spec import labels
from bayesdemog.demography.following import emigration_in
from bayesdemog.demography.life_table import LifeTable, life_table
from bayesdemog.demography.scenario import RateSource
from bayesdemog.errors import choice
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.fit import Fit
from bayesdemog.plots.bars import DIRECT, ZERO, draw_bars, mark_equality
from bayesdemog.plots.crowds import Crowd, crowd_in, is_crowded
from bayesdemog.plots.style import (
    COLOURS,
    DASHES,
    GREY,
    Drawn,
    Panels,
    Target,
    scale,
    scaled,
    styled,
    wants_log,
)
from bayesdemog.plots.summaries import (
    TITLE,
    Where,
    bounds,
    measure,
    placed,
    split,
    summary_of,
    titled,
    usual_axis,
    varying,
)
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.tables.table import count_cells


def draw_curves(
    panels: Mapping[str, pd.DataFrame],
    along: str,
    lines: Sequence[str],
    ax: Target,
    log: bool | None = False,
    points: Mapping[str, pd.DataFrame] | None = None,
    steps: bool = False,
    notes: Sequence[str] = (),
    label: str | None = None,
    crowd: Crowd | None = None,
) -> Drawn:
    """A panel for each table, and a line for each combination of ``lines``.

    ``points`` has direct estimates for some panels. With ``log=None``, the panels of one unit are
    all logarithmic if any of them needs it. Of a ``crowd``, only the named levels have bands.
    """
    wide = {panel["unit"].iloc[0] for panel in panels.values() if _spreads(panel)}
    units = []
    grid, legend = Panels(ax, list(panels)), {}
    banded = {title: crowd.named_rows(rows) if crowd else rows for title, rows in panels.items()}
    keys = list(dict.fromkeys(key for panel in banded.values() for key in split(panel, lines)))
    for axes, (title, table) in zip(grid.axes, panels.items(), strict=True):
        if crowd:
            crowd.draw(axes, table, along)
        for key, curve in split(banded[title], lines).items():
            k, x = keys.index(key) % len(COLOURS), bounds(curve[along]).mean(axis=1)
            curve, x = curve.iloc[np.argsort(x)], np.sort(x)
            axes.fill_between(
                x,
                curve["lower"],
                curve["upper"],
                color=COLOURS[k],
                alpha=0.2,
                lw=0,
                step="post" if steps else None,
            )
            (legend[key],) = axes.plot(
                x,
                curve["_centre"],
                color=COLOURS[k],
                ls=DASHES[k],
                lw=1.3,
                marker="o" * (len(x) < 3),
                ms=3,
                ds="steps-post" if steps else "default",
            )
        if points and title in points:
            legend |= _draw_points(axes, points[title], along, lines, keys)
        logged = table["unit"].iloc[0] in wide if log is None else log
        logged = mark_equality(axes.axhline, table) or logged
        units.append(scaled(measure(table), logged))
        scale(axes, "y", logged)
        scale(axes, "x", dates=along in ("time", "cohort", "born"))
    shown = {key: legend[key] for key in [*keys, DIRECT, ZERO] if key and key in legend}
    return grid.finish(label or along, units, shown, notes)


def draw_groups(
    table: pd.DataFrame,
    along: str,
    panels: Sequence[str],
    lines: Sequence[str],
    ax: Target,
    notes: Sequence[str] = (),
    **options: Any,
) -> Drawn:
    """As :func:`draw_curves`, by columns. Areas that are too many for a panel each share one."""
    if is_crowded(table, panels):
        return draw_crowd(table, along, [*panels, *lines], ax, notes, **options)
    return draw_curves(split(table, panels), along, lines, ax, notes=notes, **options)


def draw_crowd(
    table: pd.DataFrame,
    along: str,
    columns: Sequence[str],
    ax: Target,
    notes: Sequence[str] = (),
    **options: Any,
) -> Drawn:
    """Every level of the finest column as a thin line, in a panel for each group of the others."""
    crowd = crowd_in(table, columns)
    panels, notes = split(table, crowd.panels), [*notes, crowd.note]
    return draw_curves(panels, along, [crowd.column], ax, notes=notes, crowd=crowd, **options)


def _spreads(table: pd.DataFrame) -> bool:
    """Whether a panel has rates that need a log scale."""
    low, high = (table[side].fillna(table["_centre"]) for side in ("lower", "upper"))
    return str(table["unit"].iloc[0]).startswith(("per ", "rate")) and wants_log(low, high)


def _draw_points(
    axes: Axes, table: pd.DataFrame, along: str, lines: Sequence[str], keys: list[str]
) -> dict[str, Line2D]:
    """Draw direct estimates in the colours of their lines, and return their legend.

    A zero has no place on a log scale, so it is marked at the foot of the panel.
    """
    hollow, foot = partial(axes.plot, mfc="none", ms=3.5, mew=0.7), axes.get_xaxis_transform()
    for key, series in split(table, [name for name in lines if name in table]).items():
        colour = COLOURS[keys.index(key) % len(COLOURS)] if key in keys else GREY
        x, zero = bounds(series[along]).mean(axis=1), (series["_centre"] == 0).to_numpy()
        hollow(x[~zero], series["_centre"][~zero], "o", color=colour)
        hollow(x[zero], np.full(zero.sum(), 0.015), "v", color=colour, transform=foot)
    marks = {DIRECT: "o", ZERO: "v"} if (table["_centre"] == 0).any() else {DIRECT: "o"}
    return {name: hollow([], [], mark, color="#444444")[0] for name, mark in marks.items()}


def arranged(table: pd.DataFrame, columns: Sequence[str]) -> tuple[list[str], list[str]]:
    """Share columns between panels and lines, so that each line has a colour of its own."""
    lines = sorted(columns, key=lambda name: table[name].nunique())
    panels: list[str] = []
    while count_cells(table[lines]) > len(COLOURS):
        panels.append(lines.pop())
    return panels, [name for name in columns if name in lines]


@styled
def curves(
    source: Quantity | pd.DataFrame,
    along: str | None = None,
    *,
    panels: str | Sequence[str] | None = None,
    where: Where = None,
    log: bool = False,
    ax: Target = None,
) -> Drawn:
    """Any quantity or summary, along age, time or another column. With no such column, as bars.

    Hundreds of areas are drawn as thin lines in one panel, or as bars in order of size.

    Parameters
    ----------
    panels
        The columns that divide it into panels. The others divide it into lines, up to eight.
        By default, each of an account's series has a panel.
    log
        Use a logarithmic scale. Positive ratios always have one, as do bars that vary twentyfold.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> curves(bd.project(pd.DataFrame({"rate": [0.1]}), 1000)).get_ylabel()
    'population (people)'
    """
    table = summary_of(source, where)
    if isinstance(source, Quantity):
        table.attrs[TITLE] = titled(source, table)
    along = usual_axis(table) if along is None else along
    chosen = [choice("A panel", name, table.columns) for name in labels("panels", panels)]
    if along is None:
        return draw_bars(table, ax, log or None, columns=chosen)
    table, notes = placed(table, along)
    if panels is None and "series" in table:
        chosen = ["series"]
    more, lines = arranged(table, varying(table, [along, *chosen]))
    return draw_groups(table, along, [*chosen, *more], lines, ax, notes, log=log)


@styled
def occupancy(
    source: LifeTable | Quantity | RateSource, *, where: Where = None, ax: Target = None
) -> Drawn:
    """The share of a cohort in each state and exit by age, or a projection's people by state.

    The source is a life table, a projection, or anything that :func:`life_table` takes.

    Examples
    --------
    >>> import pandas as pd
    >>> len(occupancy(pd.DataFrame({"rate": [0.1]})).lines)
    2
    """
    if isinstance(source, Quantity):
        people = source.where(where) if where else source
        along = label = "time" if "time" in varying(people.labels) else "age"
        people = people.sum("age") if along == "time" and "age" in people.labels else people
    else:
        along, (people, label) = "age", _survivorship(source, where, exits=True)
    table = summary_of(people)
    others = varying(table, [along, "state"])
    if table["state"].nunique() <= len(COLOURS):
        return draw_groups(table, along, others, ["state"], ax, label=label)
    more, lines = arranged(table, others)
    return draw_groups(table, along, ["state", *more], lines, ax, label=label)


def _survivorship(
    source: LifeTable | RateSource, where: Where, exits: bool
) -> tuple[Quantity, str]:
    """A life table's survivors at enough ages for a smooth curve, and what its ``age`` means.

    Where the ``exits`` are not shown by name, a source's emigration is left out, if it can be.
    """
    life = source if isinstance(source, LifeTable) else _life_table(source, where, exits)
    survivors = life._finely().survivorship(exits=exits)
    survivors = survivors.where(where) if where and life is source else survivors
    survivors.unit = "share of the cohort" if survivors.unit == "per person" else survivors.unit
    return survivors, "age" if life._aged else f"age ({life._years} since the start)"


def _life_table(source: RateSource, where: Where, exits: bool) -> LifeTable:
    life = life_table(source, emigration=True, where=where)
    if exits or not (0 < len(emigration_in(life._schedule)) < len(life._schedule.exits)):
        return life
    return life_table(source, emigration=False, where=where)


@styled
def survival(source: LifeTable | RateSource, *, where: Where = None, ax: Target = None) -> Drawn:
    """The share who have not left, from a ``survival`` table or else from a life table.

    Of a source of rates it leaves emigration out, unless that is the only exit.

    Examples
    --------
    >>> import pandas as pd
    >>> survival(pd.DataFrame({"age": ["0-59", "60+"], "rate": [0.002, 0.05]})).get_xlabel()
    'age'
    """
    if isinstance(source, Fit | Estimate) and "survival" in source.tables:
        along = label = "duration"
        table = summary_of(source.table("survival"), where).assign(unit="share who have not left")
    else:
        along, (survivors, label) = "age", _survivorship(source, where, exits=False)
        table = summary_of(survivors.sum("state"))
    panels, lines = arranged(table, varying(table, [along]))
    # An estimate that assumes no shape for the hazard is a step function.
    steps = along == "duration" and isinstance(source, Estimate) and source.method != "mle"
    if steps:
        first = table.loc[
            [curve[along].idxmin() for curve in split(table, panels + lines).values()]
        ]
        whole = first[first[along] > 0].assign(duration=0, _centre=1.0, lower=1.0, upper=1.0)
        table = pd.concat([whole, table], ignore_index=True)
    drawn = draw_groups(table, along, panels, lines, ax, steps=steps, label=label)
    for axes in np.ravel(drawn):
        axes.set_ylim(bottom=0)
    return drawn
