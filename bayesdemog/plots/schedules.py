"""Rates by age and time, beside direct estimates."""

import warnings
from typing import Any

import pandas as pd

from bayesdemog.analysis.indicators import leaving_rates
from bayesdemog.errors import DataWarning, InputError, choice
from bayesdemog.fit import Fit
from bayesdemog.model import classical
from bayesdemog.plots.lines import MOST_BARS, arranged, draw_bars, draw_curves
from bayesdemog.plots.style import COLOURS, Drawn, Target, Where, styled
from bayesdemog.plots.summaries import AXES, names, selected, split, summary_of, varying
from bayesdemog.tables.table import as_text

MOST_MOVES = 36
SIDES = ["origin", "destination"]


@styled
def rates(
    source: Any,
    along: str | None = None,
    *,
    direct: Any = None,
    where: Where = None,
    log: bool | None = None,
    ax: Target = None,
) -> Drawn:
    """A panel for each flow, by age or time. Rates that vary by neither are shown as bars.

    If there are too many moves, as between 27 regions, they are summed for each origin: give
    ``where={"origin": ...}`` to see one origin's. Of many periods, the first and last are shown.

    Parameters
    ----------
    source
        A fit, a forecast, a classical estimate, a scenario, or a table of rates.
    along
        The column on the horizontal axis.
    direct
        An estimate or a table of rates, to show as points. ``True`` takes a fit's default
        classical estimate.
    log
        Whether the scale is logarithmic. By default, it is where the rates vary twentyfold.

    Examples
    --------
    >>> import pandas as pd
    >>> rates(pd.DataFrame({"age": ["0-59", "60+"], "rate": [0.002, 0.05]})).get_yscale()
    'log'
    """
    table = summary_of(source, where)
    sides = [name for name in SIDES if name in table]
    flows = split(table, sides)
    if along is None:
        found = (name for name in AXES if any(name in varying(own) for own in flows.values()))
        along = next(found, None)
    if len(flows) > (MOST_MOVES if along else MOST_BARS / max(map(len, flows.values()))):
        table = _by_origin(source, table, where)
    points = None if direct is None or direct is False else _direct(source, direct, where)
    if along is None:
        return draw_bars(table, ax, None if points is None else _beside(table, points))

    table = table[as_text(table[choice("along", along, table.columns)]) != ""]
    others = varying(table, [along, *sides])
    if "time" in others and len(split(table, others)) > len(COLOURS):
        times = pd.to_numeric(table["time"])
        table = table[times.isna() | times.isin([times.min(), times.max()])]
    more, lines = arranged(table, others)
    shown = None
    if points is not None:
        if along not in points:
            raise InputError(f'The direct estimates have no "{along}".')
        for name in (name for name in others if name in points):
            points = points[
                pd.Series(as_text(points[name])).isin(set(as_text(table[name]))).to_numpy()
            ]
        shown = split(points, [name for name in (*sides, *more) if name in points])
    return draw_curves(split(table, [*sides, *more]), along, lines, ax, log, shown)


def _by_origin(source: Any, table: pd.DataFrame, where: Where) -> pd.DataFrame:
    """Replace the moves between living states by their sums, which are taken within each draw."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        leaving = leaving_rates(source, table[SIDES].drop_duplicates())
    if leaving is None:
        return table
    sums = summary_of(leaving, {k: v for k, v in (where or {}).items() if k in leaving.labels})
    moved = table["origin"].isin(sums["origin"]) & table["destination"].isin(table["origin"])
    moved = table["component"] == "moves" if "component" in table else moved
    parts = [sums.assign(destination="elsewhere"), table[~moved]]
    return pd.concat([own.reindex(columns=table.columns) for own in parts], ignore_index=True)


def _direct(source: Any, direct: Any, where: Where) -> pd.DataFrame:
    if direct is True:
        entries = source.model.data.values() if isinstance(source, Fit) else ()
        found = [entry for entry in entries if entry.estimators()]
        if len(found) != 1:
            raise InputError(
                "direct=True needs a fit with one data entry that has a classical method. Give "
                "an estimate or a table instead."
            )
        direct = classical(source.model.rates, found[0])
    table = summary_of(direct)
    return selected(table, {key: own for key, own in (where or {}).items() if key in table})


def _beside(table: pd.DataFrame, points: pd.DataFrame) -> pd.Series:
    """The direct estimate for each row of the table."""
    keys = [name for name in dict.fromkeys([*SIDES, *varying(points)]) if name in points]
    if lacking := [name for name in keys if name not in table]:
        raise InputError(f'The direct estimates differ by "{lacking[0]}", and the rates do not.')
    return names(table, keys).map(dict(zip(names(points, keys), points["centre"], strict=True)))
