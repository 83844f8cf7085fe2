"""Curves with bands, and estimates with bars."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayesdemog._utils.spec import labels
from bayesdemog.demography.following import emigration_in
from bayesdemog.demography.life_table import LifeTable, life_table
from bayesdemog.demography.scenario import RateSource
from bayesdemog.errors import InputError, choice
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.fit import Fit
from bayesdemog.plots.style import (
    COLOURS,
    DASHES,
    GREY,
    Drawn,
    Panels,
    Target,
    name_ticks,
    scale,
    scaled,
    styled,
    wants_log,
)
from bayesdemog.plots.summaries import (
    SIDES,
    Where,
    bounds,
    measure,
    names,
    placed,
    sides_of,
    split,
    summary_of,
    usual_axis,
    varying,
)
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.tables.table import count_cells

MOST_BARS = 120
DIRECT, ZERO = "direct estimate", "direct estimate of zero"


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
) -> Drawn:
    """A panel for each table, and a line for each combination of ``lines``.

    ``points`` has direct estimates for some panels. With ``log=None``, the panels of one unit are
    all logarithmic if any of them needs it.
    """
    wide = {panel["unit"].iloc[0] for panel in panels.values() if _spreads(panel)}
    units = []
    grid, legend = Panels(ax, list(panels)), {}
    keys = list(dict.fromkeys(key for panel in panels.values() for key in split(panel, lines)))
    for axes, (title, table) in zip(grid.axes, panels.items(), strict=True):
        for key, curve in split(table, lines).items():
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
        logged = _mark_one(axes.axhline, table) or logged
        units.append(scaled(measure(table), logged))
        scale(axes, "y", logged)
        scale(axes, "x", dates=along in ("time", "cohort", "born"))
    shown = {key: legend[key] for key in [*keys, DIRECT, ZERO] if key and key in legend}
    return grid.finish(label or along, units, shown, notes)


def _spreads(table: pd.DataFrame) -> bool:
    """Whether a panel has rates that need a log scale."""
    low, high = (table[side].fillna(table["_centre"]) for side in ("lower", "upper"))
    return str(table["unit"].iloc[0]).startswith(("per ", "rate")) and wants_log(low, high)


def _mark_one(line: Callable[..., Line2D], table: pd.DataFrame) -> bool:
    """Give ratios a line at one. Return whether they are ratios that a log scale can hold."""
    if table["unit"].iloc[0] != "ratio":
        return False
    line(1, color="#444444", lw=0.8, zorder=1)
    return not (table[["lower", "_centre"]] <= 0).any(axis=None)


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


def draw_bars(
    table: pd.DataFrame,
    ax: Target,
    log: bool | None = None,
    direct: pd.Series | None = None,
    notes: Sequence[str] = (),
) -> Drawn:
    """A row for each estimate, and a panel for each unit. ``direct`` has the table's index."""
    if len(table) > MOST_BARS:
        raise InputError(f"This would take {len(table):,} rows. Choose fewer with `where`.")
    rows = names(table, [*sides_of(table), *varying(table, SIDES)])
    units = {str(unit): panel for unit, panel in table.groupby("unit", sort=False)}
    height = 0.6 + 0.2 * max(map(len, units.values())) + 0.3 * bool(notes)
    measures = []
    grid, legend = Panels(ax, [""] * len(units), height, across=1), {}
    for axes, panel in zip(grid.axes, units.values(), strict=True):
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
        wide = wants_log(panel["_centre"], panel["_centre"]) and not (panel["lower"] < 0).any()
        logged = _mark_one(axes.axvline, panel) or (wide if log is None else log)
        scale(axes, "x", logged)
        measures.append(scaled(measure(panel), logged))
    return grid.finish(measures, "", legend, notes)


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
    'people'
    """
    table = summary_of(source, where)
    along = usual_axis(table) if along is None else along
    if along is None:
        return draw_bars(table, ax, log or None)
    table, notes = placed(table, along)
    if panels is None and "series" in table:
        panels = "series"
    chosen = [choice("A panel", name, table.columns) for name in labels("panels", panels)]
    more, lines = arranged(table, varying(table, [along, *chosen]))
    return draw_curves(split(table, [*chosen, *more]), along, lines, ax, log, notes=notes)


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
        return draw_curves(split(table, others), along, ["state"], ax, label=label)
    more, lines = arranged(table, others)
    return draw_curves(split(table, ["state", *more]), along, lines, ax, label=label)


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
    drawn = draw_curves(split(table, panels), along, lines, ax, steps=steps, label=label)
    for axes in np.ravel(drawn):
        axes.set_ylim(bottom=0)
    return drawn
