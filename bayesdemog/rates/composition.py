"""A table of how a population is made up, as the weights of the rate grid's cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._utils.limits import within
from bayesdemog.errors import InputError
from bayesdemog.rates.grid import AXES, ROUNDING, Axes, Grid
from bayesdemog.states import States
from bayesdemog.tables.filters import matches
from bayesdemog.tables.table import Table, describe_cell, joined_size

SHARE = "share"
# Where a cell holds nobody, it is divided as the whole table is.
TRACE = 1e-9


def require_few_parts(parts: float) -> None:
    advice = "Let the terms use fewer of the columns that it lacks, or merge their levels."
    within("rate cells", parts, "divided by its composition", advice)


@dataclass(frozen=True, eq=False)
class Composition:
    """People, or person-years, by any of state, age, time and other columns."""

    table: Table

    @classmethod
    def checked(cls, table: Table, states: States) -> "Composition":
        """The composition in a user's table, which must count each cell of living people once."""
        counts = table.counts()
        table.forbid(["origin", "destination", "previous"], "has no place here. Use `state`.")
        if "state" in table:
            table.codes("state", states.names, "a living state")
        if not counts.any():
            raise InputError(f"{table.name}: every count is zero.")
        table.refuse_duplicates(table.frame.drop(columns="count"))
        return cls(table)

    def __contains__(self, column: str) -> bool:
        return column in self.table

    def only(self, conditions: Mapping[str, object]) -> "Composition":
        """The people who meet those of some conditions that the table can tell."""
        kept = np.ones(len(self.table), dtype=bool)
        # A cell that has an age has been chosen by it already.
        for name in (name for name in conditions if name in self and name != "age"):
            kept &= matches(name, self.table.labels(name), conditions[name])
        return Composition(self.table.keep(kept))

    def widened(self, grid: Grid, axes: Axes) -> Grid:
        """A grid that also tells apart what the table does, so far as an entry has it."""
        known = (*grid.labelled, *grid.numeric)
        extra = [name for name in self.table.extra_columns if name not in known]
        breaks = dict(grid.breaks)
        if "age" in self and "age" not in (*known, *breaks):
            edges = np.unique([0, *np.ravel(self.table.ages())])
            entry_ages = axes.breaks.get("age", [0])
            top = (
                np.max(entry_ages, where=np.isfinite(entry_ages), initial=0)
                if np.isinf(entry_ages).any()
                else np.inf
            )
            breaks["age"] = np.append(edges[np.isfinite(edges) & (edges <= top)], np.inf)
        if "time" in self and "time" in axes.breaks and "time" not in (*known, *breaks):
            breaks["time"] = np.unique(np.round(axes.breaks["time"], ROUNDING))
        return replace(grid, breaks=breaks, labelled=(*grid.labelled, *extra))

    def shares(self, grid: Grid, known: pd.DataFrame, unknown: Sequence[str]) -> pd.DataFrame:
        """Divide each row of ``known`` among the levels of the ``unknown`` columns.

        The result has a row for each part, with the index of ``known`` and a ``SHARE`` that sums to
        one.
        """
        keys = list(known)
        people = self.people(grid, [*keys, *unknown])
        overall = people.groupby(list(unknown), sort=False)["count"].transform("sum")
        people[SHARE] = people["count"] + TRACE * (overall + TRACE)
        people[SHARE] /= people.groupby(keys or np.zeros(len(people)))[SHARE].transform("sum")
        return self.matched(known, people.drop(columns="count"))

    def matched(self, wanted: pd.DataFrame, people: pd.DataFrame) -> pd.DataFrame:
        """The rows of ``people`` that agree with each of ``wanted``, under its index."""
        keys, place = list(wanted.columns), "place in wanted"
        wanted = wanted.assign(**{place: wanted.index})
        require_few_parts(joined_size(wanted, people, keys))
        joined = wanted.merge(people, "left", keys) if keys else wanted.merge(people, "cross")
        lacking = joined[joined.columns[-1]].isna()
        if lacking.any():
            raise InputError(
                f"{self.table.name}: no row covers {describe_cell(joined[lacking].iloc[0][keys])}. "
                "Add one, with a count of 0 if there was nobody."
            )
        return joined.set_index(place)

    def people(
        self, grid: Grid, columns: Sequence[str], merged: Mapping[str, str] | None = None
    ) -> pd.DataFrame:
        """The ``count`` by these columns, with ages and times as the grid labels them."""
        table, frame = self.table, pd.DataFrame({"count": self.table.counts()})
        for name in columns:
            if name in grid.numeric:
                frame[name] = table.numbers(name)
            elif name not in grid.breaks:
                frame[name] = table.classification(name)
        if merged and "state" in frame:
            frame["state"] = frame["state"].map(merged)
        row = np.arange(len(frame))
        for axis in (axis for axis in AXES if axis in columns and axis in grid.breaks):
            codes, shares = (self._by_age if axis == "age" else self._by_time)(grid.breaks[axis])
            size = np.count_nonzero(shares, axis=1)[codes[row]].sum()
            within(
                "rate cells", size, f"{table.name}, cut at every {axis}", f"Give wider `{axis}s`."
            )
            parts = sparse.csr_array(shares)[codes[row]].tocoo()
            frame = frame.iloc[parts.row].assign(**{axis: grid.labels(axis)[parts.col]})
            frame["count"] *= parts.data
            row = row[parts.row]
        return frame.groupby(list(columns), sort=False, as_index=False)["count"].sum()

    def _by_age(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's code, and the shares over (code, group).

        An open row's people all count at its first age.
        """
        codes, bounds = self.table.coded_ages()
        lower, upper = bounds[:, :1], bounds[:, 1:]
        if np.isinf(upper).any() and lower[np.isinf(upper)].min() < edges[-2]:
            cause = f"is open, but the rates change up to age {edges[-2]:g}. Give finer ages."
            self.table.refuse(np.isinf(upper[codes, 0]), "age", cause)
        upper = np.where(np.isinf(upper), lower + 1e-6, upper)
        overlap = np.minimum(upper, edges[1:]) - np.maximum(lower, edges[:-1])
        return codes, overlap.clip(0) / (upper - lower)

    def _by_time(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A period takes the count at its middle, on a line between the dates on either side."""
        dates, codes = np.unique(self.table.numbers("time"), return_inverse=True)
        place = np.interp((edges[1:] + edges[:-1]) / 2, dates, np.arange(len(dates)))
        return codes, (1 - np.abs(place - np.arange(len(dates))[:, None])).clip(0)
