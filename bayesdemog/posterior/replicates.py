"""The data beside what a model says that they could have been."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.limits import within
from bayesdemog._utils.progress import tracked
from bayesdemog._utils.summary import COLUMNS, batches
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import InputError, plural, warn
from bayesdemog.estimation.estimate import without_clashes
from bayesdemog.kind import Series
from bayesdemog.posterior.frames import stacked, summarised

AT_ONCE = 10_000_000  # numbers


def inside(table: pd.DataFrame) -> pd.Series:
    """Whether each observed count is within its replicates' interval, rounding aside."""
    return table["observed"].between(table["lower"] - 1e-6, table["upper"] + 1e-6)


def replicated(model: BoundModel, name: str, draws: xr.Dataset, rng: np.random.Generator) -> Series:
    """An entry's counts from each of one chain's draws.

    Very many are made a batch of draws at a time, and kept in single precision if that is exact.
    """
    entry, rates = model.entries[name], model.rates_of(name)
    cells, count = model.design.cells.get(name), draws.sizes["draw"]
    if cells is None or len(cells.slot) * count <= AT_ONCE:
        return entry.replicate(name, draws, rates, rng)
    within(
        "bytes of draws", 8 * len(cells.slot) * count, "The replicates", "Ask for fewer `draws`."
    )
    values = np.empty(0)
    for batch in tracked(list(batches(count, len(cells.slot), AT_ONCE)), "Replicating the data"):
        labels, part = entry.replicate(name, draws.isel(draw=batch), rates, rng)
        if not batch.start:
            values = np.zeros((1, count, len(labels)), np.float32)
        with np.errstate(over="ignore"):
            if not np.array_equal(part.astype(values.dtype), part, equal_nan=True):
                values = values.astype(float)
        values[:, batch] = part
    return Series(labels, values)


class Replicates:
    """Data simulated from a fit's draws, for a posterior predictive check.

    They come from :meth:`Fit.replicate`.

    Attributes
    ----------
    values
        The simulated counts, for checks of your own: an array with a row for each replicate and a
        column for each row of :meth:`table`.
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
        parts = [series.values[0] for series in entries.values()]
        values = np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
        failed = ~np.isfinite(values).all(axis=1)
        if failed.all():
            raise InputError("Every draw's rates are too extreme to simulate. Narrow the priors.")
        if failed.any():
            warn(
                f"{failed.sum():,} of {plural(len(failed), 'draw')} have rates too extreme to "
                "simulate, so the replicates understate the upper tail."
            )
        self.values = values[~failed] if failed.any() else values

    def table(self, *, interval: float = 0.95) -> pd.DataFrame:
        """A row for each count: what was ``observed``, and a summary of its replicates.

        ``p`` is the share of replicates below the observed count, with half of those that equal
        it. Many values near 0 or 1 mean that the model misses something.

        Parameters
        ----------
        interval
            The probability between ``lower`` and ``upper``.
        """
        series = Series(self._labels.assign(observed=self._observed), self.values[None])
        table = summarised(series, interval, independent=True).drop(columns=["ess", "r_hat"])
        below = np.empty(len(table))
        for rows in batches(len(table), len(self.values)):
            below[rows] = np.sign(np.round(self._observed[rows] - self.values[:, rows], 6)).mean(0)
        return table.assign(p=(below + 1) / 2)

    def __repr__(self) -> str:
        table = self.table()
        groups = inside(table).groupby([table["data"], table["statistic"]], sort=False)
        lines = [
            f'  "{name}" {statistic}: {is_inside.sum():,} of {plural(len(is_inside), "count")}'
            for (name, statistic), is_inside in groups
        ]
        return "\n".join([f"Inside the 95% range of {len(self.values):,} replicates:", *lines])
