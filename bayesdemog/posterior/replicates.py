"""The data beside what a model says that they could have been."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesdemog._utils.summary import COLUMNS
from bayesdemog.errors import InputError, plural, warn
from bayesdemog.estimation.estimate import without_clashes
from bayesdemog.kind import Series
from bayesdemog.posterior.frames import stacked, summarised


def inside(table: pd.DataFrame) -> pd.Series:
    """Whether each observed count is within its replicates' interval, rounding aside."""
    return table["observed"].between(table["lower"] - 1e-6, table["upper"] + 1e-6)


class Replicates:
    """Counts made anew from a fit's draws, as :meth:`Fit.replicate` returns them.

    Attributes
    ----------
    values
        The counts, over (replicate, row of :meth:`table`), for checks of your own.
    """

    def __init__(self, entries: Mapping[str, Series]) -> None:
        taken = "data", "p", *COLUMNS
        frames = [
            without_clashes(series.labels, taken).assign(data=name)
            for name, series in entries.items()
        ]
        labels = stacked(frames)
        self._observed = labels.pop("observed").to_numpy(dtype=float)
        self._labels = labels[list(dict.fromkeys(["data", "statistic", *labels]))]
        values = np.concatenate([series.values[0] for series in entries.values()], axis=1)
        failed = ~np.isfinite(values).all(axis=1)
        if failed.all():
            raise InputError("Every draw's rates are too extreme to simulate. Narrow the priors.")
        if failed.any():
            warn(
                f"{failed.sum():,} of {plural(len(failed), 'draw')} have rates too extreme to "
                "simulate, so the replicates understate the upper tail."
            )
        self.values = values[~failed]

    def table(self, *, interval: float = 0.95) -> pd.DataFrame:
        """A row for each count: what was ``observed``, and a summary of its replicates.

        ``p`` is the share of replicates below the observed count, with half of those that equal
        it. Many values near 0 or 1 mean that the model misses something.
        """
        series = Series(self._labels.assign(observed=self._observed), self.values[None])
        table = summarised(series, interval).drop(columns=["ess", "r_hat"])
        gap = np.round(self._observed - self.values, 6)
        return table.assign(p=(np.sign(gap).mean(axis=0) + 1) / 2)

    def __repr__(self) -> str:
        table = self.table()
        groups = inside(table).groupby([table["data"], table["statistic"]], sort=False)
        lines = [
            f'  "{name}" {statistic}: {is_inside.sum():,} of {plural(len(is_inside), "count")}'
            for (name, statistic), is_inside in groups
        ]
        return "\n".join([f"Inside the 95% range of {len(self.values):,} replicates:", *lines])
