"""Slopes on what is known of a move itself, which no data entry needs to have as a column."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, choice, flag, listing
from bayesdemog.rates.families import PriorLike
from bayesdemog.rates.terms.base import ENDS, By, On, Where, one_column
from bayesdemog.rates.terms.levels import Fixed
from bayesdemog.states import Flow
from bayesdemog.tables.read import TableLike, Values, read_tables
from bayesdemog.tables.table import describe_cell, first_rows, group_codes


class MoveSlope(Fixed):
    """A slope whose covariate follows from a cell's flow and labels."""

    def _values(self, flows: Sequence[Flow], flow: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        """The covariate in some cells, whose places among the ``flows`` are ``flow``."""
        raise NotImplementedError


class Covariate(MoveSlope):
    """A slope on a number that a table gives for each pair of states, or for each state.

    Distance, a shared border and population are the terms of a gravity model: see
    ``docs/guide/migration.md``. A move that no data entry counts has its value too.

    Parameters
    ----------
    table
        ``origin``, ``destination`` or both, and the column. A pair that has a row in only one
        direction has that value in both. If the value changes with ``time``, a row holds from its
        time until that pair's next. Rows may repeat, and other rows and columns are not read.
    column
        The column of numbers.
    log
        Whether the slope is on their logs, which makes it an elasticity.
    columns, values
        The table's own headers, and new labels.
    mean, sd, prior
        The slope's prior, as for ``Fixed``.
    by, per, on, where, source
        As for every term: see ``docs/guide/terms.md``. By default, all moves share one slope.

    Examples
    --------
    >>> pairs = pd.DataFrame({"origin": ["a", "a", "b"], "destination": ["b", "c", "c"]})
    >>> Covariate(pairs.assign(km=[80, 300, 250]), "km", log=True)
    Covariate(table=the covariate table: 3 rows, column='km', log=True, on='moves')
    """

    kind = "covariate"
    _divisions = ("all", "origin", "destination", "move")

    def __init__(
        self,
        table: TableLike,
        column: str,
        *,
        log: bool = False,
        columns: Mapping[str, str] | None = None,
        values: Values | None = None,
        mean: float | None = None,
        sd: float | None = None,
        by: By = (),
        per: str = "all",
        on: On = "moves",
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
    ) -> None:
        self.column, self.log = one_column("column", column), flag("log", log)
        self.table = table = read_tables({"covariate": table}, columns, None, values, [column])[
            "covariate"
        ]
        self._ends = [end for end in ENDS if end in table]
        if not self._ends:
            raise InputError(
                f'{table.name}, header row: it needs "origin", "destination" or both. For a table '
                'of states, say which end they are, as with columns = { destination = "state" }.'
            )
        keys = pd.DataFrame({end: table.labels(end) for end in self._ends})
        numbers = table.numbers(column, blank=True)
        varies = pd.Series(numbers).groupby(group_codes(keys)).nunique().max() > 1
        self._dated = "time" in table and bool(varies)
        keys["time"] = table.numbers("time") if self._dated else 0.0
        rows = np.flatnonzero(~np.isnan(numbers))
        cell = group_codes(keys.iloc[rows])
        first, differs = rows[first_rows(cell)], np.zeros(len(table), dtype=bool)
        differs[rows] = numbers[rows] != numbers[first][cell]
        table.refuse(differs, column, f"is not that of an earlier row for the same {self._whose}.")
        self._known = keys.assign(row=range(len(keys)), value=numbers).iloc[first]
        if len(self._ends) == 2:
            mirrored = self._known.rename(columns=dict(zip(ENDS, ENDS[::-1], strict=True)))
            given = pd.MultiIndex.from_frame(self._known[self._ends])
            lacking = ~pd.MultiIndex.from_frame(mirrored[self._ends]).isin(given)
            self._known = pd.concat([self._known, mirrored[lacking]])
        super().__init__(
            mean=mean, sd=sd, by=by, per=per, on=on, where=where, source=source, prior=prior
        )

    @property
    def _whose(self) -> str:
        return " and ".join(self._ends)

    @property
    def _slope(self) -> str:
        """Two tables may give one name to different numbers, such as two populations."""
        return f"{'log ' * self.log}{self.column} of the {self._whose}"

    @property
    def _labelled(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*super()._labelled, *["time"] * self._dated)))

    def _values(self, flows: Sequence[Flow], flow: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        times = frame["time"].to_numpy(dtype=float) if self._dated else 0.0
        cells = pd.DataFrame({"flow": flow, "time": times})
        code = group_codes(cells)
        cells = cells.iloc[first_rows(code)].reset_index(drop=True)
        for end in self._ends:
            cells[end] = np.array([getattr(each, end) for each in flows], object)[cells["flow"]]
        in_order = (part.sort_values("time") for part in (cells.reset_index(), self._known))
        found = pd.merge_asof(*in_order, on="time", by=self._ends).set_index("index").sort_index()
        if found["row"].hasnans:
            cell = found[found["row"].isna()].iloc[0][[*self._ends, *["time"] * self._dated]]
            raise InputError(
                f'{self.table.name}: no row gives "{self.column}" for {describe_cell(cell)}.'
            )
        if not self.log:
            return found["value"].to_numpy()[code]
        unloggable = np.isin(range(len(self.table)), found["row"][found["value"] <= 0])
        self.table.refuse(unloggable, self.column, "must be above zero to have a log.")
        return np.log(found["value"].to_numpy())[code]


class Home(MoveSlope):
    """An effect on the moves that take people back to their home state, such as their birthplace.

    Parameters
    ----------
    column
        The classification whose labels are the home states. People with any other label have none.
    end
        "destination" for the moves that return home, or "origin" for those that leave it.
    mean, sd, prior
        The effect's prior, as for ``Fixed``.
    by, per, on, where, source
        As for every term: see ``docs/guide/terms.md``. By default, all moves share one effect.

    Examples
    --------
    >>> Home("birthplace")
    Home(column='birthplace', end='destination', on='moves')
    """

    kind = "home"
    _divisions = ("all", "origin", "destination", "move")

    def __init__(
        self,
        column: str,
        *,
        end: str = "destination",
        mean: float | None = None,
        sd: float | None = None,
        by: By = (),
        per: str = "all",
        on: On = "moves",
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
    ) -> None:
        self.column, self.end = one_column("column", column), choice("end", end, ENDS)
        super().__init__(
            mean=mean, sd=sd, by=by, per=per, on=on, where=where, source=source, prior=prior
        )

    @property
    def _slope(self) -> str:
        return f"whether the {self.end} is the {self.column}"

    @property
    def _labelled(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*super()._labelled, self.column)))

    def _values(self, flows: Sequence[Flow], flow: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        ends = np.array([getattr(each, self.end) for each in flows], dtype=object)
        return 1.0 * (ends[flow] == frame[self.column].to_numpy())

    def _require_homes(self, flows: Sequence[Flow], frame: pd.DataFrame) -> None:
        homes = frame[self.column].unique()
        if not {getattr(flow, self.end) for flow in flows} & set(homes):
            raise InputError(
                f'none of the labels of "{self.column}" ({listing(homes)}) is a state that is the '
                f"{self.end} of a move. Rename them with `values`."
            )
