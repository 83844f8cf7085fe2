"""Labelled draws of any quantity, and the sums and contrasts that are taken within each draw."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdemog._utils import display
from bayesdemog._utils.files import atomic
from bayesdemog._utils.spec import as_list, text
from bayesdemog._utils.summary import COLUMNS, summary_array
from bayesdemog.errors import InputError, choice, number, probability, suggest, warn
from bayesdemog.estimation.estimate import tidy_labels, without_clashes
from bayesdemog.io.csv_output import to_csv
from bayesdemog.posterior.quantities.dimensions import labelled_dataset
from bayesdemog.posterior.quantities.values import Values
from bayesdemog.posterior.quantities.weights import row_weights
from bayesdemog.rates.reported import nestings
from bayesdemog.tables.filters import matches
from bayesdemog.tables.labels import parse_age
from bayesdemog.tables.read import TableLike
from bayesdemog.tables.table import (
    RESERVED,
    as_text,
    count_cells,
    describe_cell,
    first_rows,
    group_codes,
)

Operation: TypeAlias = Callable[[np.ndarray, np.ndarray | float], np.ndarray]


class Quantity:
    """Labelled values on every draw, as counts, life tables and projections return them.

    Sums and contrasts are taken within each draw, so their intervals are right. So is arithmetic
    with a number, or with a quantity that has the same labels and comes from the same fit.

    The draws of a large quantity are worked out as they are needed, a chunk of rows at a time. So
    it saves time to choose rows with :meth:`where` before asking for a table.

    Attributes
    ----------
    name, unit
        What it is, and what it is measured in.
    labels
        A row for each value.
    approximate
        Whether the draws come from a fit with ``method="laplace"``.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> deaths = pd.DataFrame({"sex": ["female", "male"], "rate": [0.0125, 0.02]})
    >>> years = bd.life_table(deaths).expectancy()
    >>> years.difference("sex", against="male").table()[["sex", "against", "value"]]
          sex against  value
    0  female    male   30.0
    """

    __array_ufunc__ = None  # so that a NumPy number on the left defers to this class
    # The columns that label separate populations, each with its own figure for one person.
    _apart: frozenset[str] = frozenset()
    _source: Any = None  # the fit or forecast whose verdict it shares, if it has one

    def __init__(
        self,
        name: str,
        unit: str,
        labels: pd.DataFrame,
        values: np.ndarray | Values,
        sampled: bool,
        breaks: Mapping[str, np.ndarray] | None = None,
        independent: bool = False,
        approximate: bool = False,
    ) -> None:
        """``values`` is over (chain, draw, row), with one draw unless it is ``sampled``.

        ``breaks`` is for columns whose numbers start intervals, and says where those meet.
        ``independent`` says that the draws are known to be so.
        """
        self.name, self.unit, self.labels = name, unit, tidy_labels(labels)
        self._values = values if isinstance(values, Values) else Values.of(values)
        self._sampled, self._breaks, self._independent = sampled, dict(breaks or {}), independent
        self.approximate = approximate

    def _derived(self, name: str, unit: str, labels: pd.DataFrame, values: Values) -> "Quantity":
        about = self._sampled, self._breaks, self._independent, self.approximate
        return (
            Quantity(name, unit, labels, values, *about)
            ._of_groups(self._apart)
            ._made_from(self._source)
        )

    def _made_from(self, source: object) -> "Quantity":
        self._source = source
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Another process is sent the quantity, and not its whole fit."""
        return vars(self) | {"_source": None}

    def _of_groups(self, columns: Iterable[str]) -> "Quantity":
        self._apart = frozenset(columns)
        return self

    def _taken(self, rows: np.ndarray, labels: pd.DataFrame | None = None) -> "Quantity":
        """Some rows, by their positions, perhaps from a frame of other labels."""
        labels = (self.labels if labels is None else labels).iloc[rows]
        return self._derived(self.name, self.unit, labels, self._values.take(rows))

    def table(self, *, interval: float = 0.95) -> pd.DataFrame:
        """The labels, and the summary of the draws. Known rates give one ``value`` instead."""
        if not self._sampled:
            return without_clashes(self.labels, ["value"]).assign(value=self._values.whole()[0, 0])
        probability("interval", interval)
        summary = np.empty((len(self.labels), len(COLUMNS)))
        for rows, values in self._values.chunks(f"Working out the {self.name}"):
            summary[rows] = summary_array(values, interval, self._independent)
        return pd.concat([self.labels, pd.DataFrame(summary, columns=COLUMNS)], axis=1)

    def probability(
        self, *, above: float | None = None, below: float | None = None
    ) -> pd.DataFrame:
        """The labels, and the ``probability``: the share of the draws that are within the bounds.

        A value that equals a bound is outside. A row that is empty on any draw has no probability.
        """
        if above is None and below is None:
            raise InputError("Give `above`, `below` or both, as in probability(below=0).")
        if not self._sampled:
            raise InputError("These values are known, and have no draws. See `table()`.")
        low = None if above is None else number("above", above)
        high = None if below is None else number("below", below)
        if low is not None and high is not None and low >= high:
            raise InputError(f"No value is above {text(low)} and below {text(high)}.")
        shares = np.empty(len(self.labels))
        for rows, values in self._values.chunks(f"Working out the {self.name}"):
            within = (low is None or values > low) & (high is None or values < high)
            shares[rows] = np.where(np.isnan(values), np.nan, within).mean(axis=(0, 1))
        return without_clashes(self.labels, ["probability"]).assign(probability=shares)

    def to_csv(self, path: str | os.PathLike[str], *, interval: float = 0.95) -> None:
        """Write :meth:`table`. A label that a spreadsheet would run stays text.

        The results of an approximate fit have a last column, ``approximate``.
        """
        table = self.table(interval=interval)
        content = to_csv(table.assign(approximate=True) if self.approximate else table)
        with atomic(path) as scratch:
            scratch.write_text(content, encoding="utf-8")

    @property
    def draws(self) -> xr.DataArray:
        """The values over ``chain``, ``draw`` and ``row``, with the labels as coordinates."""
        coords = {name: ("row", levels.to_numpy()) for name, levels in self.labels.items()}
        return xr.DataArray(self._values.whole(), coords, ("chain", "draw", "row"), self.name)

    def to_dataset(self) -> xr.Dataset:
        """The draws under their labels, for ``az.summary``, ``az.plot_forest`` and ``.sel``.

        The one variable has the quantity's name. Each column of labels is a dimension, except that
        those which are not fully crossed share the dimension ``row``. Known rates give one draw.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdemog as bd
        >>> deaths = pd.DataFrame({"sex": ["female", "male"], "rate": [0.0125, 0.02]})
        >>> bd.mean_stays(deaths).to_dataset()["mean stay"].sel(sex="male").item()
        50.0
        """
        return labelled_dataset(self.name, self.labels, self._values.whole())

    def named(self, name: str, unit: str | None = None) -> "Quantity":
        """The same values under your own name and unit, for a plot's axis or a workbook's notes.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdemog as bd
        >>> months = 12 * bd.mean_stays(pd.DataFrame({"rate": [0.5]}))
        >>> months.named("time in hospital", "months").unit
        'months'
        """
        unit = self.unit if unit is None else text(unit)
        return self._derived(text(name), unit, self.labels, self._values)

    def followed_by(self, later: "Quantity") -> "Quantity":
        """A result of a fit and the same result of its forecast, as one series.

        A row that both have, such as the population at the jump-off, is kept once.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdemog as bd
        >>> past = bd.mean_stays(pd.DataFrame({"time": [2000, 2001], "rate": 0.5}))
        >>> future = bd.mean_stays(pd.DataFrame({"time": [2001, 2002], "rate": 0.25}))
        >>> past.followed_by(future).table()["value"].tolist()
        [2.0, 2.0, 4.0]
        """
        joined = end_to_end([self, later])._made_from(later._source)
        series = [name for name in joined.labels if name != "time"]
        return joined._taken(np.argsort(group_codes(joined.labels[series]), kind="stable"))

    def _column(self, name: str) -> np.ndarray:
        return as_text(self.labels[choice("The column", name, self.labels.columns)])

    def where(self, conditions: Mapping[str, object] | None = None, **more: object) -> "Quantity":
        """Some rows, chosen as by a table's ``where``: ``where(age=65, sex="female")``."""
        kept = np.ones(len(self.labels), dtype=bool)
        for name, condition in {**(conditions or {}), **more}.items():
            breaks = self._breaks.get(name, ())
            kept &= matches(name, self._column(name), condition, strict=True, breaks=breaks)
        if not kept.any():
            raise InputError("`where` leaves no rows.")
        return self._taken(np.flatnonzero(kept))

    def _totals(self, columns: Sequence[str]) -> tuple[np.ndarray, Values]:
        """Each row's group, and the sums over these columns."""
        if not columns:
            raise InputError('Name the columns to sum over, as in sum("state").')
        for name in columns:
            self._column(name)
        group = group_codes(self.labels.drop(columns=list(columns)))
        return group, self._values.sums(group)

    def sum(self, *columns: str) -> "Quantity":
        """Add up over these columns, and keep the others."""
        group, totals = self._totals(columns)
        for name in self._apart.intersection(columns):
            if count_cells(self.labels) > count_cells(self.labels.drop(columns=name)):
                warn(
                    f'Each {name} has its own {self.name}, so a sum over "{name}" means nothing. '
                    f'For all of them together, use mean("{name}", weights=...).'
                )
        labels = self.labels.drop(columns=list(columns)).iloc[first_rows(group)]
        return self._derived(self.name, self.unit, labels, totals)

    def mean(
        self, column: str | Sequence[str], weights: Mapping[Any, float] | TableLike | None = None
    ) -> "Quantity":
        """The weighted mean over a column, such as that of a standard population.

        Parameters
        ----------
        column
            One or several.
        weights
            Numbers by label, or a table of ``count`` or ``weight`` by any of the quantity's
            columns. By default the levels count equally.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdemog as bd
        >>> deaths = pd.DataFrame({"school": ["short", "long"], "rate": [0.05, 0.04]})
        >>> years = bd.life_table(deaths).expectancy().mean("school", {"short": 1, "long": 4})
        >>> float(years.table()["value"].round(6)[0])
        24.0
        """
        columns = [choice("The column", name, self.labels.columns) for name in as_list(column)]
        if not columns:
            raise InputError('Name the column to average over, as in mean("sex").')
        kept, shares = self.labels.drop(columns=columns), row_weights(self.labels, columns, weights)
        group, mine = group_codes(kept), self._values
        if not (totals := np.bincount(group, shares)).all():
            where = describe_cell(kept.iloc[int((totals[group] == 0).argmax())])
            raise InputError(f"The weights are all zero for {where}.")
        shares = shares / totals[group]
        parts = mine.derived(
            len(group), lambda rows: np.where(shares[rows] > 0, mine[rows] * shares[rows], 0)
        )
        return self._derived(self.name, self.unit, kept.iloc[first_rows(group)], parts.sums(group))

    def share(self, *columns: str) -> "Quantity":
        """Each value over its sum over these columns."""
        group, totals = self._totals(columns)
        parts = self._values
        values = parts.derived(len(group), lambda rows: parts[rows] / totals[group[rows]], totals)
        return self._derived(f"{self.name}, as a share", "share", self.labels, values)

    def difference(self, column: str, against: str | float | None = None) -> "Quantity":
        """Each level of a column less the level ``against``, which by default is the first."""
        return self._contrast(column, against, np.subtract, "difference", self.unit)

    def ratio(self, column: str, against: str | float | None = None) -> "Quantity":
        """Each level of a column over the level ``against``, which by default is the first."""
        return self._contrast(column, against, np.divide, "ratio", "ratio")

    def _contrast(
        self, column: str, against: str | float | None, operation: Operation, word: str, unit: str
    ) -> "Quantity":
        """Set each row against the one that differs only in having the reference level."""
        levels = self._column(column)
        known = [level for level in dict.fromkeys(levels) if level]
        against = next(iter(known), "") if against is None else text(against)
        if against not in known:
            raise InputError(f'against: no {column} is "{against}". {suggest(against, known)}')
        # Districts are compared whichever regions they lie in.
        free = [name for name in self.labels if name not in (*RESERVED, "component", column)]
        coarser = [
            outer for inner, outer in nestings(self.labels, [column, *free]) if inner == column
        ]
        group, base = group_codes(self.labels.drop(columns=[column, *coarser])), levels == against
        partner = np.full(group.max() + 1, -1)
        partner[group[base]] = np.flatnonzero(base)
        rows = np.flatnonzero(~base & (levels != ""))
        if not len(rows):
            raise InputError(f'There is no other {column} to set against "{against}".')
        if (partner[group[rows]] < 0).all():
            raise InputError(
                f'No row has a counterpart with {column} "{against}". If another column is nested '
                f"in {column}, sum over that first, or use `hazard_ratios`."
            )
        mine, partners = self._values, partner[group[rows]]

        def compute(some: np.ndarray) -> np.ndarray:
            # A row with no counterpart, such as an age that one cohort never reached, stays empty.
            others = np.where(partners[some] < 0, np.nan, mine[partners[some].clip(0)])
            return operation(mine[rows[some]], others)

        values = mine.derived(len(rows), compute)
        labels = self.labels.iloc[rows].copy()
        name = f"against_{column}" if "against" in labels else "against"
        reference = self.labels[column].iloc[np.argmax(base)]
        labels.insert(labels.columns.get_loc(column) + 1, name, reference)
        return self._derived(f"{self.name}, {word} by {column}", unit, labels, values)

    def _combined(self, other: "Quantity | float", operation: Operation, word: str) -> "Quantity":
        """Arithmetic, draw by draw. ``word`` names the operation in the result."""
        name, unit, sampled = self.name, self.unit, self._sampled
        if isinstance(other, Quantity):
            if not self.labels.equals(other.labels):
                raise InputError("The two quantities must have the same rows and labels.")
            if self._sampled and other._sampled and self._values.shape != other._values.shape:
                raise InputError("The two quantities must have the same chains and draws.")
            name, sampled = f"{name}, {word}", sampled or other._sampled
            unit = {"ratio": "ratio", "product": ""}.get(word, unit)
        elif isinstance(other, Real):
            unit += {"product": f" × {other:g}", "ratio": f" ÷ {other:g}"}.get(word, "")
        else:
            return NotImplemented
        mine, others = self._values, [other] if isinstance(other, Quantity) else []

        def compute(rows: np.ndarray) -> np.ndarray:
            return operation(
                mine[rows], other._values[rows] if isinstance(other, Quantity) else other
            )

        values = mine.derived(len(self.labels), compute, *(each._values for each in others))
        independent = all(each._independent for each in (self, *others) if each._sampled)
        approximate = any(each.approximate for each in (self, *others))
        about = sampled, self._breaks, independent, approximate
        return (
            Quantity(name, unit, self.labels, values, *about)
            ._of_groups(self._apart)
            ._made_from(self._source)
        )

    def __add__(self, other: "Quantity | float") -> "Quantity":
        return self._combined(other, np.add, "sum")

    def __sub__(self, other: "Quantity | float") -> "Quantity":
        return self._combined(other, np.subtract, "difference")

    def __rsub__(self, other: "Quantity | float") -> "Quantity":
        return self._combined(other, lambda mine, theirs: theirs - mine, "difference")

    def __mul__(self, other: "Quantity | float") -> "Quantity":
        return self._combined(other, np.multiply, "product")

    def __truediv__(self, other: "Quantity | float") -> "Quantity":
        return self._combined(other, np.divide, "ratio")

    __radd__, __rmul__ = __add__, __mul__

    def _shown(self) -> tuple[str, pd.DataFrame]:
        """The title and the first rows, for display."""
        implied = not self.unit or (
            self.unit in ("ratio", "share") and f" {self.unit}" in self.name
        )
        title = self.name[:1].upper() + self.name[1:] + ("" if implied else f" ({self.unit})")
        rows = np.arange(min(len(self.labels), display.MOST_ROWS))
        table = self._taken(rows).table()
        title += ": medians and 95% intervals" * self._sampled
        title += ", approximate (Laplace)" * self.approximate
        if len(rows) < len(self.labels):
            title += f". The first {len(rows)} of {len(self.labels):,} rows: see table()"
        return title, table.drop(columns=["mean", "sd", "ess", "r_hat"], errors="ignore")

    def __repr__(self) -> str:
        title, table = self._shown()
        return f"{title}\n{display.as_strings(table).to_string(index=False)}"

    def _repr_html_(self) -> str:
        title, table = self._shown()
        return display.box(display.heading(title), display.table(table))


def end_to_end(parts: Sequence[Quantity]) -> Quantity:
    """Quantities of one fit as one, such as a past and its future. A repeated row is kept once."""
    first, sizes = parts[0], [len(part.labels) for part in parts]
    if len(parts) == 1:
        return first
    lead = first._values.shape[0], first._values.shape[1]
    if any(set(k.labels) != set(first.labels) or k._values.shape[:2] != lead for k in parts):
        raise InputError("To be joined, quantities must have the same columns, chains and draws.")
    labels = pd.concat([part.labels for part in parts], ignore_index=True)
    values = Values.joined(lead, sizes, lambda k: parts[k]._values.whole(), 1, False)
    joined = first._derived(first.name, first.unit, labels, values)
    for name in joined._breaks:
        joined._breaks[name] = np.unique(np.hstack([part._breaks.get(name, ()) for part in parts]))
    return joined._taken(np.flatnonzero(~labels.duplicated()))


def crossed(*frames: pd.DataFrame) -> pd.DataFrame:
    """Every combination of the frames' rows, with the last frame varying fastest."""
    places = np.indices([len(frame) for frame in frames]).reshape(len(frames), -1)
    return side_by_side(*(frame.iloc[rows] for frame, rows in zip(frames, places, strict=True)))


def side_by_side(*frames: pd.DataFrame) -> pd.DataFrame:
    """Frames of one length, whose columns must differ."""
    joined = pd.concat([frame.reset_index(drop=True) for frame in frames], axis=1)
    if joined.columns.has_duplicates:
        name = joined.columns[joined.columns.duplicated()][0]
        raise InputError(
            f'The results need a column "{name}". Give that classification another name.'
        )
    return joined


def column(name: str, values: ArrayLike | Sequence[float | str]) -> pd.DataFrame:
    """One column of labels. Numbers are whole where they all can be."""
    levels = np.asarray(values)
    if levels.dtype.kind == "f" and np.isfinite(levels).all() and (levels % 1 == 0).all():
        levels = levels.astype(int)
    return pd.DataFrame({name: levels})


def age_bounds(label: str) -> tuple[float, float]:
    """The exact ages of a group, or NaN for a label that is no age."""
    lower, written_out, upper = label.partition(" to <")
    try:
        bounds = (float(lower), float(upper)) if written_out else parse_age(label)
    except ValueError:
        bounds = None
    return bounds if bounds and 0 <= bounds[0] < bounds[1] else (np.nan, np.nan)
