"""A forecast as a fan, beside the fitted periods."""

from collections.abc import Callable

import pandas as pd
from matplotlib.artist import Artist

from bayesdemog.demography.indicators import rate_draws
from bayesdemog.demography.scenario import Scenario, WithFittedPeriods
from bayesdemog.errors import InputError
from bayesdemog.plots.style import COLOURS, DASHES, Drawn, Panels, Target, scale, scaled, styled
from bayesdemog.plots.summaries import SIDES, Where, measure, sides_of, split, varying
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.tables.table import count_cells

INTERVALS = (0.95, 0.8, 0.5)


@styled
def fan(
    source: Forecast | Scenario,
    of: Callable[[Scenario], Quantity] | None = None,
    *,
    where: Where = None,
    log: bool = False,
    ax: Target = None,
) -> Drawn:
    """Any result over the fitted periods and the forecast, with its 50%, 80% and 95% intervals.

    Parameters
    ----------
    source
        A forecast, or a scenario of one.
    of
        A function from a source of rates to a quantity by ``time``, such as
        ``bd.total_fertility``. By default, the rates themselves.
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
    'years'
    """
    forecast: object = source
    while isinstance(forecast, Scenario):
        forecast = forecast._forecast or forecast.source
    if not isinstance(forecast, Forecast):
        raise InputError("A fan shows a forecast, or a scenario of one. See `fit.forecast(to)`.")
    of = rate_draws if of is None else of
    quantity = of(WithFittedPeriods(source)) if callable(of) else None
    if not isinstance(quantity, Quantity) or "time" not in quantity.labels:
        raise InputError(
            '`of` must be a function that gives a quantity by "time", as bd.total_fertility does.'
        )
    quantity = quantity.where(where) if where else quantity
    labels = quantity.labels
    lines = line_columns(labels)
    panels = split(labels, [*sides_of(labels), *varying(labels, ["time", *SIDES, *lines])])
    grid, legend, keys = Panels(ax, list(panels)), dict[str, Artist](), list(split(labels, lines))
    tables = [quantity.table(interval=interval) for interval in INTERVALS]
    for axes, panel in zip(grid.axes, panels.values(), strict=True):
        for key, curve in split(panel.sort_values("time"), lines).items():
            k, x = keys.index(key), curve["time"]
            for rows in (table.loc[curve.index] for table in tables):
                axes.fill_between(
                    x, rows["lower"], rows["upper"], color=COLOURS[k], alpha=0.18, lw=0
                )
            (legend[key],) = axes.plot(x, rows["median"], color=COLOURS[k], ls=DASHES[k], lw=1.3)
        if (fitted := panel["time"] < forecast._start).any():
            axes.axvline(panel["time"][fitted].max(), color="#444444", lw=0.8, ls=":")
        scale(axes, "y", log)
        scale(axes, "x", dates=True)
    unit = scaled(measure(labels.assign(unit=quantity.unit)), log)
    notes = ["These results are approximate (Laplace)."] * forecast.approximate
    return grid.finish("time", unit, {key: line for key, line in legend.items() if key}, notes)


def line_columns(labels: pd.DataFrame) -> list[str]:
    """One column with two levels, such as sex, whose fans share a panel. More would hide them."""
    columns = varying(labels, ["time", "age", "series", "measure", *SIDES])
    return [name for name in columns if count_cells(labels[[name]]) == 2][:1]
