"""Figures of summaries: curves with bands, and estimates with bars."""

import base64
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from bayesdemog.tables.labels import leading_number
from bayesdemog.tables.table import describe_cell

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
WIDTH = 9.6
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
}
_NUMBER = FuncFormatter(lambda value, _: f"{value:,.10g}".replace("-", "−"))


@contextmanager
def _figure(height: float) -> Iterator[Figure]:
    with mpl.rc_context(_STYLE):
        yield Figure(figsize=(WIDTH, height), layout="constrained")


def _encoded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def curves(panels: Mapping[str, pd.DataFrame], along: str, lines: list[str]) -> str:
    """A panel for each table, and in it a line for each combination of the ``lines`` columns."""
    columns = 2 if len(panels) in (1, 2, 4) else 3
    rows = -(-len(panels) // columns)
    with _figure(3.0 * rows) as figure:
        for place, (title, table) in enumerate(panels.items()):
            axes = figure.add_subplot(rows, min(columns, len(panels)), place + 1)
            axes.set(title=title, xlabel=along, ylabel=table["unit"].iloc[0])
            _draw_lines(axes, table, along, [name for name in lines if table[name].nunique() > 1])
        return _encoded(figure)


def _draw_lines(axes: Axes, table: pd.DataFrame, along: str, lines: list[str]) -> None:
    groups = [own for _, own in table.groupby(lines, sort=False)] if lines else [table]
    for colour, own in zip(COLOURS, groups, strict=False):
        x = np.array([leading_number(str(label)) for label in own[along]], dtype=float)
        own, x = own.iloc[np.argsort(x)], np.sort(x)
        label, marker = describe_cell(own[lines].iloc[0]), "o" if len(x) < 25 else None
        axes.fill_between(x, own["lower"], own["upper"], color=colour, alpha=0.22, linewidth=0)
        axes.plot(x, own["median"], color=colour, label=label, marker=marker, ms=3, lw=1.2)
    if lines:
        shown = f"first {len(COLOURS)} of {len(groups)}" if len(groups) > len(COLOURS) else None
        axes.legend(title=shown, fontsize=8)
    is_rate = table["unit"].iloc[0].startswith("per ") and table["lower"].min() > 0
    if is_rate and table["upper"].max() > 20 * table["lower"].min():
        axes.set_yscale("log")
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(_NUMBER)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="x", useOffset=False)


def bars(table: pd.DataFrame, names: list[str]) -> str:
    """Each row's median and interval, on a log scale if they are all positive."""
    with _figure(0.8 + 0.24 * len(table)) as figure:
        axes, y = figure.add_subplot(), np.arange(len(table))
        axes.hlines(y, table["lower"], table["upper"], color=COLOURS[0])
        axes.plot(table["median"], y, "o", color=COLOURS[0], markersize=4)
        axes.set_yticks(y, names)
        axes.set(ylim=(len(table) - 0.5, -0.5), xlabel=table["unit"].iloc[0])
        if table["lower"].min() > 0 and table["upper"].max() > 20 * table["lower"].min():
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())
        axes.xaxis.set_major_formatter(_NUMBER)
        return _encoded(figure)
