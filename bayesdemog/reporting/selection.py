"""Which few of many areas, or of many origins, a report shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog.tables.table import as_text

MOST_SHOWN, MOST_GROUPS = 6, 12


class Examples(NamedTuple):
    """Some levels of a column, and a sentence that says how they were chosen."""

    column: str
    levels: list[str]
    note: str

    @property
    def where(self) -> dict[str, list[str]]:
        return {self.column: self.levels}


def finest(rates: pd.DataFrame, columns: Sequence[str]) -> tuple[str, int]:
    """The column that has the most levels, and their number."""
    counts = {name: rates[name].nunique() for name in columns}
    return max(counts.items(), key=lambda pair: pair[1], default=("", 1))


def examples(
    rates: pd.DataFrame, column: str, count: int = MOST_SHOWN, of: str = "rates"
) -> Examples:
    """The levels with the lowest and the highest rates, and others at even ranks between.

    A level's height is the geometric mean of its medians, or their mean if any is not positive.
    """
    medians = rates["median"]
    heights = (np.log(medians) if (medians > 0).all() else medians).groupby(as_text(rates[column]))
    ranked = heights.mean().drop("", errors="ignore").sort_values(kind="stable").index
    levels = ranked[np.linspace(0, len(ranked) - 1, min(count, MOST_SHOWN)).round().astype(int)]
    between = ", and others evenly between" * (len(levels) > 2)
    note = (
        f' These are {len(levels)} of the {len(ranked):,} levels of "{column}": "{levels[0]}" with '
        f'the lowest {of}, "{levels[-1]}" with the highest{between}.'
    )
    return Examples(column, levels.tolist(), note)
