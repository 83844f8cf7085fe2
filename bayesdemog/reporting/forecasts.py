"""The report's section on a forecast: fans beside the fitted periods, and their figures."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
import pandas as pd

from bayesdemog import plots
from bayesdemog._utils.spec import text
from bayesdemog.demography.indicators import rate_draws
from bayesdemog.demography.scenario import WithFittedPeriods
from bayesdemog.errors import InputError
from bayesdemog.plots.fans import line_columns
from bayesdemog.plots.summaries import varying
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.reporting.indicators import indicators, unit_of
from bayesdemog.reporting.methods.estimation import forecast_span
from bayesdemog.reporting.parts import MOST_ROWS, Part, figure, table, with_warnings
from bayesdemog.tables.table import group_codes

MOST_PANELS = 9


def section(forecast: Forecast) -> list[Part]:
    """Any account's totals, life expectancy and total fertility, and some of the rates."""
    opening = (
        f"The forecast runs {forecast_span(forecast)}. A dotted line marks the last estimate, and "
        "the bands are the 50%, 80% and 95% intervals."
    )
    if forecast._sample.only_sums or forecast._sample.has_many_cells:
        pointer = Part("For the future rates, see forecast.rates() and bd.life_table.")
        return [Part(opening), *with_warnings(_totals(forecast)), pointer]
    parts = chain(_totals(forecast), _indicators(forecast), _rates(forecast))
    return [Part(opening), *with_warnings(parts)]


def _totals(forecast: Forecast) -> Iterator[Part]:
    sample = forecast._sample
    for name, outlook in forecast._outlooks.items():
        past = sample.model.entries[name].account(name, sample.posterior, ["time"])
        series = [*past, *outlook.account(["time"])]
        labels = pd.concat([each.labels for each in series], ignore_index=True)
        values = np.concatenate([each.values for each in series], axis=-1, dtype=float)
        totals = Quantity("totals", "people", labels, values, sampled=True)
        caption = f'Totals of "{name}": the population at each date, and each flow in a period.'
        yield _fan(caption, forecast, totals._taken(np.flatnonzero(~labels.duplicated())))
    if forecast._outlooks and len(forecast.fit.model.rates.states.names) > 1:
        with suppress(InputError):  # the fit kept no sums by state
            people = WithFittedPeriods(forecast).counts("population", "state")
            yield _fan("The population of each state.", forecast, people)
    if forecast._outlooks:
        yield table('Totals, from forecast.account(by="time").', forecast.account(by="time"))


def _indicators(forecast: Forecast) -> Iterator[Part]:
    """A fan of every group, and their figures: for every period, or if too many for the last."""
    for _, title, quantity in indicators(
        WithFittedPeriods(forecast), forecast.fit.model.rates.states
    ):
        yield _fan(f"{title}.", forecast, quantity)
        times = quantity.labels["time"]
        future, when = times >= forecast._start, "in the forecast"
        if future.sum() > MOST_ROWS:
            future, when = times == times.max(), f"in {text(times.max())}"
        yield table(f"{title}, {when}.", quantity._taken(np.flatnonzero(future)).table())


def _rates(forecast: Forecast) -> Iterator[Part]:
    """A few series of each component. Under a term over cohorts, no series lasts."""
    rates = rate_draws(WithFittedPeriods(forecast))
    for name, labels in rates.labels.groupby("component", sort=False):
        if "cohort" not in varying(labels):
            shown, note = _some(rates._taken(labels.index.to_numpy()))
            shown.unit = unit_of(forecast.fit, str(name))
            yield _fan(f'Rates of "{name}".{note}', forecast, shown)


def _some(quantity: Quantity) -> tuple[Quantity, str]:
    """As many series as the panels hold, and a sentence if those are not all."""
    panel = group_codes(quantity.labels.drop(columns=["time", *line_columns(quantity.labels)]))
    if (count := panel.max() + 1) <= MOST_PANELS:
        return quantity, ""
    chosen = ((np.arange(MOST_PANELS) + 0.5) * count / MOST_PANELS).astype(int)
    note = f" These are {MOST_PANELS} of {count:,} groups, at even steps through their table."
    return quantity._taken(np.flatnonzero(np.isin(panel, chosen))), note


def _fan(caption: str, forecast: Forecast, quantity: Quantity) -> Part:
    return figure(caption, plots.fan, forecast, quantity)
