"""Which few of many areas, or of many origins, a report shows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog.plots.crowds import ranked_levels

MOST_SHOWN, MOST_GROUPS = 6, 12


class Examples(NamedTuple):
    """Some levels of a column, and a sentence that says how they were chosen."""

    column: str
    levels: list[str]
    note: str

    @property
    def where(self) -> dict[str, list[str]]:
        return {self.column: self.levels}


def examples(
    rates: pd.DataFrame, column: str, count: int = MOST_SHOWN, of: str = "rates"
) -> Examples:
    """The levels with the lowest and the highest rates, and others at even ranks between.

    A level's height is the geometric mean of its medians, or their mean if any is not positive.
    """
    ranked = ranked_levels(rates, column, rates["median"])
    levels = ranked[
        np.linspace(0, len(ranked) - 1, min(count, MOST_SHOWN, len(ranked))).round().astype(int)
    ]
    between = ", and others evenly between" * (len(levels) > 2)
    note = (
        f' These are {len(levels)} of the {len(ranked):,} levels of "{column}": "{levels[0]}" with '
        f'the lowest {of}, "{levels[-1]}" with the highest{between}.'
    )
    return Examples(column, levels.tolist(), note)
