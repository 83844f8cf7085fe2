"""Flows between states as ribbons across a circle, after Abel and Sander (2014)."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch, Wedge
from matplotlib.path import Path

from bayesdemog.errors import InputError, listing, whole
from bayesdemog.plots import style
from bayesdemog.plots.style import Drawn, Panels, Target, styled
from bayesdemog.plots.summaries import SIDES, Plottable, Where, having, split, varying
from bayesdemog.tables.table import as_text

MOST_STATES, MOST_CIRCLES = 60, 6
COLOURS = style.COLOURS[:6]
GAP, ROOM = 0.02, 0.065  # in radians: the least between two arcs, and between two names
RIM, TIP, HEAD = 0.04, 0.98, 0.05  # in radii: an arc's width, where a ribbon ends, and its point


@styled
def chord(source: Plottable, *, where: Where = None, most: int = 40, ax: Target = None) -> Drawn:
    """Flows as ribbons, each in its origin's colour and pointed at its destination.

    A state's arc is as long as its flows out and in. Only the ``most`` largest flows have a colour.

    Examples
    --------
    >>> pairs = pd.DataFrame({"origin": list("abc"), "destination": list("bca")})
    >>> [label.get_text() for label in chord(pairs.assign(count=[9, 4, 2])).texts]
    ['a', 'b', 'c']
    """
    most, table = whole("most", most, 1), having(source, where, *SIDES)
    table = table.assign(**{side: as_text(table[side]) for side in SIDES})
    table = table[(table["origin"] != table["destination"]) & table["_centre"].notna()]
    if (table["_centre"] < 0).any() or not table["_centre"].any():
        raise InputError("A chord plot needs flows between states, and none may be negative.")
    states = pd.Index(pd.concat([table[side] for side in SIDES])).unique()
    panels = split(table, columns := varying(table, SIDES))
    if len(states) > MOST_STATES:
        raise InputError(f"{len(states):,} states are too many for a circle. Use `matrix`.")
    if len(panels) > MOST_CIRCLES:
        raise InputError(
            f"This would take {len(panels):,} circles. Choose by {listing(columns)} with `where`, "
            "or sum over them, as `fit.moves(by=[])` does."
        )
    across = 1 if len(states) > 12 else 2
    grid = Panels(ax, list(panels), 7.0 if min(across, len(panels)) == 1 else 4.6, across)
    notes = []
    for axes, (title, flows) in zip(grid.axes, panels.items(), strict=True):
        flows = flows.sort_values("_centre", ascending=False, kind="stable")
        _circle(axes, flows, states, most)
        notes.append(_scale(title, flows, most))
    return grid.finish("", "", notes=notes if ax is None or ax is grid.figure else ())


def _scale(title: str, flows: pd.DataFrame, most: int) -> str:
    """The size of the widest ribbon, by which to read the others."""
    top, sizes = flows.iloc[0], flows["_centre"]
    figures = top[["_centre", "lower", "upper"]].dropna()
    size, *interval = (style.number(float(f"{figure:.3g}")) for figure in figures)
    words = (
        f"The widest ribbon{title and f' for {title}'} is {top['origin']} → {top['destination']}: "
    )
    words += f"{size} {top['unit']}".strip() + (f" ({' to '.join(interval)})." if interval else ".")
    if len(flows) > most:
        words += f" The {most} in colour are {sizes[:most].sum() / sizes.sum():.0%} of the total."
    return words


def _circle(axes: Axes, flows: pd.DataFrame, states: pd.Index, most: int) -> None:
    """Clockwise from the top, each arc has its flows out and then in, with the largest first."""
    ends = np.concatenate([states.get_indexer(flows[side]) for side in SIDES])
    sizes = np.tile(flows["_centre"], 2)
    totals = np.bincount(ends, sizes, len(states))
    # A small state is given more room than its arc takes, so that its name fits.
    angle = 2 * np.pi / max(totals.sum(), 1e-300)
    for _ in range(100):
        room = np.maximum(totals * angle + GAP, ROOM)
        angle *= 2 * np.pi / room.sum()
    middles, widths = room.cumsum() - room / 2, sizes * angle
    stops = (middles - totals * angle / 2)[ends] + pd.Series(widths).groupby(ends).cumsum().values
    leaving, arriving = np.column_stack([stops - widths, stops]).reshape(2, -1, 2)
    colours = [colour for colour, _ in zip(cycle(COLOURS), states)]
    for rank in np.flatnonzero(flows["_centre"] > 0)[::-1]:
        look = (colours[ends[rank]], 0.75) if rank < most else (style.GREY, 0.2)
        axes.add_patch(PathPatch(_ribbon(leaving[rank], arriving[rank]), fc=look, lw=0))
    for name, middle, total, colour in zip(states, middles, totals, colours, strict=True):
        turn, half = 90 - np.degrees(middle), np.degrees(total * angle) / 2
        axes.add_patch(Wedge((0, 0), 1 + RIM, turn - half, turn + half, width=RIM, fc=colour))
        left, (x, y) = middle > np.pi, _at(middle, 1 + 2 * RIM)
        axes.text(
            x,
            y,
            name,
            rotation=turn + 180 * left,
            rotation_mode="anchor",
            ha="right" if left else "left",
            va="center",
            size=8,
        )
    reach = min(1.12 + 0.022 * max(map(len, states)), 1.9)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()


def _at(angle: float | np.ndarray, radius: float) -> np.ndarray:
    return radius * np.array([np.sin(angle), np.cos(angle)]).T


def _ribbon(leaving: np.ndarray, arriving: np.ndarray) -> Path:
    """Along the origin's arc, through the middle to a point at the destination, and back."""
    base, centre = _at(np.linspace(leaving[0], leaving[1], 12), 1), np.zeros(2)
    first, last = _at(arriving, TIP - HEAD)
    points = [*base, centre, first, _at(arriving.mean(), TIP), last, centre, base[0]]
    curve, line = [Path.CURVE3] * 2, [Path.LINETO]
    return Path(points, [Path.MOVETO, *line * (len(base) - 1), *curve, *line * 2, *curve])
