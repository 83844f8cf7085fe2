"""Rates by age and time, beside direct estimates."""

import warnings

import numpy as np
import pandas as pd

from bayesdemog.demography.indicators import leaving_rates
from bayesdemog.demography.scenario import RateSource
from bayesdemog.errors import DataWarning, InputError, plural
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.fit import Fit
from bayesdemog.plots.bars import MOST_BARS, draw_bars
from bayesdemog.plots.crowds import is_crowded
from bayesdemog.plots.direct import direct_estimate
from bayesdemog.plots.lines import arranged, draw_crowd, draw_curves
from bayesdemog.plots.style import COLOURS, Drawn, Target, styled
from bayesdemog.plots.summaries import (
    SIDES,
    Where,
    bounds,
    names,
    placed,
    selected,
    sides_of,
    split,
    summary_of,
    usual_axis,
    varying,
)
from bayesdemog.tables.read import TableLike
from bayesdemog.tables.table import as_text, count_cells, group_codes

MOST_MOVES = 36
# A search that stopped at this share of the least rate in the plot was on its way to zero.
NEGLIGIBLE = 0.01


@styled
def rates(
    source: RateSource,
    along: str | None = None,
    *,
    direct: Estimate | TableLike | bool | None = None,
    where: Where = None,
    log: bool | None = None,
    ax: Target = None,
) -> Drawn:
    """A panel for each flow, by age or time. Rates that vary by neither are shown as bars.

    If there are too many moves, as between 27 regions, they are summed for each origin: give
    ``where={"origin": ...}`` to see one origin's. Of many periods, the first and last are shown.
    Hundreds of areas share a panel, in which the lowest, the middle and the highest are named.

    Parameters
    ----------
    source
        A fit, a forecast, a classical estimate, a scenario, or a table of rates.
    along
        The column on the horizontal axis.
    direct
        An estimate or a table of rates, to show as points. ``True`` takes them from a fit's data
        alone, without its terms, or says that the data have none.
    log
        Whether the scale is logarithmic. By default it is, in all the panels of a unit, if the
        rates in one of them vary twentyfold.

    Examples
    --------
    >>> import pandas as pd
    >>> rates(pd.DataFrame({"age": ["0-59", "60+"], "rate": [0.002, 0.05]})).get_yscale()
    'log'
    """
    table = summary_of(source, where)
    sides = sides_of(table)
    sizes = np.bincount(group_codes(table[sides]))  # of each flow
    along = usual_axis(table, sides) if along is None else along
    if len(sizes) > (MOST_MOVES if along else MOST_BARS / sizes.max()):
        table = _by_origin(source, table, where)
    direct, notes = direct_estimate(source) if direct is True else (direct, [])
    points, lost = (
        (None, []) if direct is None or isinstance(direct, bool) else _points(direct, table, where)
    )
    notes += lost
    if along is None:
        return draw_bars(table, ax, log, None if points is None else _beside(table, points), notes)

    table, unplaced = placed(table, along)
    notes += unplaced
    others = varying(table, [along, *sides])
    if "time" in others and count_cells(table[others]) > len(COLOURS):
        times = pd.to_numeric(table["time"])
        table = table[times.isna() | times.isin([times.min(), times.max()])]
        if (periods := times.nunique()) > 2:
            notes.append(f"The first and last of {periods} periods. Choose others with `where`.")
    more, lines = arranged(table, others)
    if is_crowded(table, [*sides, *more]):
        notes += ["For direct estimates, choose fewer with `where`."] * (points is not None)
        return draw_crowd(*by_area(table, along), ax, notes, log=log)
    shown = None
    if points is not None:
        if along not in points:
            raise InputError(f'The direct estimates have no "{along}".')
        if span := _followed(source, direct):
            points = _as_lived(points, along, span)
            notes += ["Each point is at its cohort's mean age while at risk."] * (along == "age")
        for name in (name for name in others if name in points):
            points = points[pd.Index(as_text(points[name])).isin(as_text(table[name]))]
        shown = split(points, [name for name in (*sides, *more) if name in points])
    return draw_curves(split(table, [*sides, *more]), along, lines, ax, log, shown, notes=notes)


def by_area(table: pd.DataFrame, along: str) -> tuple[pd.DataFrame, str, list[str]]:
    """The arguments of ``draw_crowd`` for rates. Many states become a column of their own."""
    sides = sides_of(table)
    if sides == SIDES and count_cells(table[sides]) > len(COLOURS):
        outward = as_text(table["origin"]) != ""
        table = table.assign(
            state=table["origin"].where(outward, table["destination"]),
            origin=np.where(outward, "each state", ""),
            destination=table["destination"].where(outward, "each state"),
        )
    return table, along, [*sides, *varying(table, [along, *sides])]


def _by_origin(source: RateSource, table: pd.DataFrame, where: Where) -> pd.DataFrame:
    """Replace the moves between living states by their sums, which are taken within each draw."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        leaving = leaving_rates(source, table[SIDES].drop_duplicates())
    if leaving is None:
        return table
    sums = summary_of(leaving, {k: v for k, v in (where or {}).items() if k in leaving.labels})
    moved = table["origin"].isin(sums["origin"]) & table["destination"].isin(table["origin"])
    moved = table["component"] == "moves" if "component" in table else moved
    parts = [sums.assign(destination="elsewhere"), table[~moved]]
    return pd.concat([part.reindex(columns=table.columns) for part in parts], ignore_index=True)


def _points(
    direct: Estimate | TableLike, table: pd.DataFrame, where: Where
) -> tuple[pd.DataFrame, list[str]]:
    """The direct estimates to draw, and a note of any that are left out.

    A rate that lacks its interval is only where a search stopped: at zero, or anywhere.
    """
    estimates = direct.rates() if isinstance(direct, Estimate) else direct
    points = summary_of(estimates)
    points = selected(
        points, {key: condition for key, condition in (where or {}).items() if key in points}
    )
    if not (isinstance(estimates, pd.DataFrame) and {"se", "lower"} <= set(estimates)):
        return points, []
    stopped = points["se"].isna() & (points["_centre"] > 0)
    zero = stopped & (points["_centre"] < NEGLIGIBLE * table["_centre"][table["_centre"] > 0].min())
    points["_centre"] = points["_centre"].mask(stopped).mask(zero, 0.0)
    lost = int((stopped & ~zero).sum())
    note = f"Not shown: {plural(lost, 'direct estimate')} that the data do not determine."
    return points, [note] * bool(lost)


def _followed(source: RateSource, direct: object) -> float:
    """How far an estimate follows cohorts from the date of their labels: negative if backwards."""
    if not (isinstance(source, Fit) and isinstance(direct, Estimate)):
        return 0
    entries = (entry for entry in source.model.data.values() if direct.method in entry.estimators())
    return next((entry._followed_for() for entry in entries), 0)


def _as_lived(points: pd.DataFrame, along: str, span: float) -> pd.DataFrame:
    """Label cohorts as a fit labels its rates: by the period's start, and by the age reached."""
    if "time" in points:
        points = points.assign(time=points["time"] + min(span, 0))
    if along == "age":
        ages = bounds(points["age"]).mean(axis=1)
        points = points.assign(age=ages + np.maximum(span, -ages) / 2)
    return points


def _beside(table: pd.DataFrame, points: pd.DataFrame) -> pd.Series:
    """The direct estimate for each row of the table."""
    keys = [name for name in dict.fromkeys([*SIDES, *varying(points)]) if name in points]
    if lacking := [name for name in keys if name not in table]:
        raise InputError(f'The direct estimates differ by "{lacking[0]}", and the rates do not.')
    return names(table, keys).map(dict(zip(names(points, keys), points["_centre"], strict=True)))
