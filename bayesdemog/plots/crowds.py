"""Which few of hundreds of areas a plot names, and the others drawn behind them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from bayesdemog.plots.style import MOST_PANELS
from bayesdemog.plots.summaries import SIDES, bounds
from bayesdemog.tables.table import as_text, count_cells

NAMED = 3


class Crowd(NamedTuple):
    """A column with too many levels for a panel each."""

    column: str
    panels: list[str]  # the other columns, less those that follow from it as regions do
    named: list[str]  # its levels with the lowest, the middle and the highest values
    size: int

    @property
    def note(self) -> str:
        return (
            f'Each grey line is the median for one of the {self.size:,} levels of "{self.column}". '
            "The lowest, the middle and the highest are named. Choose others with `where`."
        )

    def named_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """From the lowest level to the highest."""
        rank = pd.Index(self.named).get_indexer(as_text(table[self.column]))
        return table.iloc[np.argsort(rank, kind="stable")[(rank < 0).sum() :]]

    def draw(self, axes: Axes, table: pd.DataFrame, along: str) -> None:
        x = bounds(table[along]).mean(axis=1)
        points = pd.DataFrame({"x": x, "y": table["_centre"].to_numpy()})
        points = points.assign(level=as_text(table[self.column])).sort_values("x")
        lines = [line[["x", "y"]].to_numpy() for _, line in points.groupby("level")]
        faint = float(np.clip(6 / len(lines) ** 0.5, 0.1, 0.6))
        axes.add_collection(LineCollection(lines, color="#888888", lw=0.4, alpha=faint, zorder=1))
        axes.autoscale_view()


def ranked_levels(table: pd.DataFrame, column: str, values: pd.Series) -> pd.Index:
    """From the lowest to the highest geometric mean, or mean if any value is not positive."""
    heights = (np.log(values) if (values > 0).all() else values).groupby(as_text(table[column]))
    return heights.mean().drop("", errors="ignore").sort_values(kind="stable").index


def finest(table: pd.DataFrame, columns: Sequence[str]) -> tuple[str, int]:
    """The column that has the most levels, and their number."""
    counts = {name: table[name].nunique() for name in columns}
    return max(counts.items(), key=lambda pair: pair[1], default=("", 1))


def beside(table: pd.DataFrame, column: str, columns: Sequence[str]) -> list[str]:
    """Those columns that are crossed with this one. A region follows from a district."""
    levels = count_cells(table[[column]])
    return [k for k in columns if k != column and count_cells(table[[column, k]]) > levels]


def crowd_in(table: pd.DataFrame, columns: Sequence[str]) -> Crowd:
    """The finest of the columns that tell a table's curves apart."""
    column, _ = finest(table, columns)
    ranked = ranked_levels(table, column, table["_centre"])
    named = ranked[np.linspace(0, len(ranked) - 1, NAMED).round().astype(int)].unique()
    panels = {*beside(table, column, columns), *SIDES} - {column}
    return Crowd(column, [name for name in columns if name in panels], list(named), len(ranked))


def is_crowded(table: pd.DataFrame, panels: Sequence[str]) -> bool:
    """Whether a panel for each combination of these columns would be too many."""
    return count_cells(table[list(panels)]) > MOST_PANELS
