"""The report's section on a forecast: fans beside the fitted periods, and their figures."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from bayesdemog import plots
from bayesdemog._utils.spec import text
from bayesdemog.demography.indicators import rate_draws, total_fertility
from bayesdemog.demography.life_table import life_table
from bayesdemog.demography.scenario import Scenario, WithFittedPeriods
from bayesdemog.errors import DataWarning, InputError
from bayesdemog.plots.fans import line_columns
from bayesdemog.plots.summaries import varying
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.reporting.life_tables import are_areas, exit_roles
from bayesdemog.reporting.parts import Part, figure, table
from bayesdemog.tables.table import group_codes

MOST_PANELS = 9


def section(forecast: Forecast) -> list[Part]:
    """Any account's totals, life expectancy and total fertility, and some of the rates."""
    opening = (
        f"The fitted periods end in {text(forecast._start)}, and a dotted line marks the last of "
        "them. The bands of a fan are its 50%, 80% and 95% intervals."
    )
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        parts = list(_totals(forecast))
        if forecast._sample.only_sums or forecast._sample.has_many_cells:
            parts.append(Part("For the future rates, see forecast.rates() and bd.life_table."))
        else:
            parts += [*_indicators(forecast), *_rates(forecast)]
    notes = dict.fromkeys(str(each.message) for each in caught if each.category is DataWarning)
    return [Part(opening), *map(Part, notes), *parts]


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
    if forecast._outlooks:
        yield table('Totals, from forecast.account(by="time").', forecast.account(by="time"))


def _indicators(forecast: Forecast) -> Iterator[Part]:
    """Those that the rates allow. Each area has the life expectancy of its own death rates."""
    states, whole, found = forecast.fit.model.rates.states, WithFittedPeriods(forecast), {}
    exits, apart = exit_roles(states), are_areas(states)
    if "death" in exits.values():
        others = {name: 0.0 for name, role in exits.items() if role != "death"}
        start = f', for a cohort that starts in "{states.names[0]}"' * (len(states.names) > 1)
        start = " at each state's own rates" if apart else start
        with suppress(InputError):
            if (life := life_table(Scenario(whole, scale=others), moves=not apart))._aged:
                caption = f"Life expectancy{start}" + ", if only deaths end a life" * bool(others)
                found[caption] = life._headline().sum("state")
    if states.births:
        with suppress(InputError):
            found["Total fertility"] = total_fertility(whole)
    for title, quantity in found.items():
        shown, note = _some(quantity)
        yield _fan(f"{title}.{note}", forecast, shown)
        future = shown._taken(np.flatnonzero(shown.labels["time"] >= forecast._start))
        yield table(f"{title}, in the forecast.{note}", future.table())


def _rates(forecast: Forecast) -> Iterator[Part]:
    """A few series of each component. Under a term over cohorts, no series lasts."""
    rates = rate_draws(WithFittedPeriods(forecast))
    for name, labels in rates.labels.groupby("component", sort=False):
        if "cohort" not in varying(labels):
            shown, note = _some(rates._taken(labels.index.to_numpy()))
            flow = next(k for k in forecast._design.flows if k.component == name)
            shown.unit = (
                "people per " if flow.counted else "per person-"
            ) + forecast._design.grid.unit
            yield _fan(f'Rates of "{name}".{note}', forecast, shown)


def _some(quantity: Quantity) -> tuple[Quantity, str]:
    """As many series as the panels hold, and a sentence if those are not all."""
    labels = quantity.labels
    panel = group_codes(labels.drop(columns=["time", *line_columns(labels)]))
    if (count := panel.max() + 1) <= MOST_PANELS:
        return quantity, ""
    chosen = ((np.arange(MOST_PANELS) + 0.5) * count / MOST_PANELS).astype(int)
    note = f" These are {MOST_PANELS} of {count:,} groups, at even steps through their table."
    return quantity._taken(np.flatnonzero(np.isin(panel, chosen))), note


def _fan(caption: str, forecast: Forecast, quantity: Quantity) -> Part:
    return figure(caption, plots.fan, forecast, lambda _: quantity)
