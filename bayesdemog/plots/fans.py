"""A forecast as a fan, beside the fitted periods."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from bayesdemog.demography.indicators import rate_draws
from bayesdemog.demography.scenario import Scenario, WithFittedPeriods, forecast_behind
from bayesdemog.errors import InputError
from bayesdemog.plots.crowds import crowd_in, is_crowded
from bayesdemog.plots.style import COLOURS, DASHES, Drawn, Panels, Target, scale, scaled, styled
from bayesdemog.plots.summaries import (
    SIDES,
    Where,
    sides_of,
    split,
    summary_of,
    titled,
    varying,
)
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.posterior.quantities.quantity import Quantity, end_to_end
from bayesdemog.tables.table import count_cells

INTERVALS, SHADE = (0.95, 0.8, 0.5), 0.18
APPROXIMATE = "These results are approximate (Laplace)."
DOUBTED = "The fit has failed a check: read its verdict."
UNCONVERGED = "Do not use these results: the fit has not converged."


@styled
def fan(
    source: Forecast | Scenario,
    of: Callable[[Any], Quantity] | Quantity | Sequence[Quantity] | None = None,
    *,
    where: Where = None,
    log: bool = False,
    ax: Target = None,
) -> Drawn:
    """Any result over the fitted periods and the forecast, with its 50%, 80% and 95% intervals.

    A dotted line marks where the estimates end. Hundreds of areas share a panel, in which the
    lowest, the middle and the highest have fans.

    Parameters
    ----------
    source
        A forecast, or a scenario of one.
    of
        A function that gives a quantity by ``time``, such as ``bd.total_fertility``. It is passed
        the fitted and the future periods together, as a source of rates that also has an account's
        ``counts``. Or give a quantity, or a list of the fit's and the forecast's. By default, the
        rates themselves.
    where
        The rows of that quantity to show.
    log
        Use a logarithmic scale.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> years = pd.DataFrame({"time": range(2000, 2008), "count": 100_000})
    >>> deaths = years.assign(count=[1010, 950, 1030, 980, 1090, 1000, 960, 1020])
    >>> rates = bd.Rates(bd.States(exits=["dead"]), {"trend": bd.Walk("time")})
    >>> model = bd.Model(rates, {"deaths": bd.Registration(flows=deaths, exposure=years)})
    >>> forecast = model.fit(seed=1, cores=1, progress=False).forecast(2012)
    >>> fan(forecast, lambda rates: bd.life_table(rates).expectancy()).get_ylabel()
    'expectancy at age 0 (years)'
    """
    forecast = forecast_behind(source)
    if forecast is None:
        raise InputError(
            "A fan shows a forecast, or a scenario of one, which comes first: as in "
            "fan(fit.forecast(to), [past, future])."
        )
    quantity = _quantity(source, rate_draws if of is None else of)
    quantity = quantity.where(where) if where else quantity
    labels, notes = quantity.labels, [APPROXIMATE] * forecast.approximate
    verdict = forecast.fit.diagnose()
    if not all(finding.ok for finding in verdict.findings):
        notes.append(DOUBTED if verdict.converged else UNCONVERGED)
    lines = line_columns(labels)
    columns = [*sides_of(labels), *varying(labels, ["time", *SIDES, *lines])]
    table, crowd = summary_of(quantity), None
    if is_crowded(labels, columns):
        crowd = crowd_in(table, [*columns, *lines])
        columns, lines, notes = crowd.panels, [crowd.column], [*notes, crowd.note]
    named = crowd.named_rows(table) if crowd else table
    fanned = quantity._taken(named.index.to_numpy())
    bands = [fanned.table(interval=interval).set_axis(named.index) for interval in INTERVALS]
    panels, keys, legend = split(table, columns), list(split(named, lines)), dict[str, Artist]()
    grid = Panels(ax, list(panels))
    if quantity.unit != "people" and not {"age", "series", "measure", *SIDES} & set(varying(table)):
        for axes in grid.axes[1:]:  # so that areas can be compared
            axes.sharey(grid.axes[0])
    for axes, panel in zip(grid.axes, panels.values(), strict=True):
        if crowd:
            crowd.draw(axes, panel, "time")
        for key, curve in split(
            panel[panel.index.isin(named.index)].sort_values("time"), lines
        ).items():
            k, x = keys.index(key), curve["time"]
            for rows in (band.loc[curve.index] for band in bands):
                axes.fill_between(
                    x, rows["lower"], rows["upper"], color=COLOURS[k], alpha=SHADE, lw=0
                )
            (legend[key],) = axes.plot(x, curve["_centre"], color=COLOURS[k], ls=DASHES[k], lw=1.3)
        stocks = (
            set(panel["series"]) == {"population"}
            if "series" in panel
            else "time" not in quantity._breaks
        )
        _mark_start(axes, panel["time"], forecast._start, stocks, named=axes is grid.axes[0])
        scale(axes, "y", log)
        scale(axes, "x", dates=True)
    legend = {key: legend[key] for key in keys if key} | _key_to_bands(
        COLOURS[0] if len(keys) == 1 else "#444444"
    )
    return grid.finish("time", scaled(titled(quantity, table), log), legend, notes)


def _quantity(source: Forecast | Scenario, of: object) -> Quantity:
    """What is to be drawn, with any parts joined. A date that two parts share is drawn once."""
    given = of(WithFittedPeriods(source)) if callable(of) else of
    parts: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    if not parts or not all(isinstance(part, Quantity) and "time" in part.labels for part in parts):
        raise InputError(
            '`of` must be a quantity by "time", or a function that gives one, as '
            "bd.total_fertility does."
        )
    return end_to_end(parts)


def _mark_start(axes: Axes, times: pd.Series, start: float, stocks: bool, named: bool) -> None:
    """A line where the estimates end: at the last date for stocks, or else the last period."""
    fitted = times[times <= start] if stocks else times[times < start]
    if fitted.empty:
        return
    axes.axvline(fitted.max(), color="#444444", lw=0.8, ls=":")
    if named:
        place: Any = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        axes.annotate(
            "forecast →", (fitted.max(), 1), (3, 0), va="top", size=7, color="#444444", **place
        )


def _key_to_bands(colour: str) -> dict[str, Artist]:
    """Each band lies on the wider ones, and so is darker."""
    return {
        f"{interval:.0%}": Patch(color=colour, alpha=1 - (1 - SHADE) ** layers, lw=0)
        for layers, interval in reversed(list(enumerate(INTERVALS, start=1)))
    }


def line_columns(labels: pd.DataFrame) -> list[str]:
    """One column with two levels, such as sex, whose fans share a panel. More would hide them."""
    columns = varying(labels, ["time", "age", "series", "measure", *SIDES])
    return [name for name in columns if count_cells(labels[[name]]) == 2][:1]
