"""What the report of many areas leads with: all of them together, and those that misfit."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from bayesdemog import plots
from bayesdemog._utils.spec import text
from bayesdemog.demography.aggregation import STATE
from bayesdemog.demography.indicators import rate_draws
from bayesdemog.demography.scenario import RateSource, Scenario, WithFittedPeriods
from bayesdemog.errors import InputError
from bayesdemog.fit import Fit
from bayesdemog.kind import UNCHECKED, Misfit
from bayesdemog.plots.bars import draw_ranks
from bayesdemog.plots.crowds import beside, finest
from bayesdemog.plots.style import COLOURS, styled
from bayesdemog.plots.summaries import AXES, SIDES, summary_of, varying
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.reporting.indicators import indicators, unit_of
from bayesdemog.reporting.life_tables import are_areas
from bayesdemog.reporting.parts import Part, figure, table
from bayesdemog.tables.table import describe_cell

MOST_LISTED = 100
WEIGHTED = "The areas are weighted by their person-years here"


class Areas(NamedTuple):
    """The column that holds a model's many areas."""

    column: str
    coarser: list[str]  # any that group them, as regions do districts
    size: int

    @property
    def columns(self) -> list[str]:
        return [self.column, *self.coarser]

    @property
    def title(self) -> str:
        noun = "states" if self.column == STATE else f'levels of "{self.column}"'
        return f"all {self.size:,} {noun} together"

    def together(self, source: RateSource) -> Scenario:
        return Scenario(source, combine=self.columns)


def areas_of(fit: Fit) -> Areas | None:
    """The states, or else the finest classification, if a panel has too few colours for them."""
    states, design = fit.model.rates.states, fit._sample.model.design
    if fit._sample.prior_only:
        return None
    if are_areas(states) and len(states.names) > len(COLOURS):
        return Areas(STATE, [], len(states.names))
    labels = design.report_cells()[0].drop(columns=list(design.grid.numeric), errors="ignore")
    columns = varying(labels, [*AXES, "triangle"])
    column, count = finest(labels, columns)
    if count <= len(COLOURS):
        return None
    labels = labels[labels[column] != ""]
    crossed = beside(labels, column, columns)
    return Areas(column, [name for name in columns if name not in (column, *crossed)], count)


def section(fit: Fit, forecast: Forecast | None, areas: Areas) -> Iterator[Part]:
    """The results of all the areas together, those that misfit, and then each area's."""
    rates: list[Part] = []
    if not (fit._sample.has_many_cells or fit._sample.only_sums):
        with suppress(InputError):  # the data have no person-years by which to weight the areas
            yield from _indicators(fit, forecast, areas)
            rates = list(_rates(fit, areas))
    yield from _misfits(fit, areas)
    if not fit._sample.has_many_cells:
        yield from _each_area(fit)
    yield from rates


def is_weighted(part: Part) -> bool:
    """Whether it is the part that leads the results of all the areas together."""
    return part.caption.startswith(WEIGHTED)


def _indicators(fit: Fit, forecast: Forecast | None, areas: Areas) -> Iterator[Part]:
    source = areas.together(WithFittedPeriods(forecast) if forecast else fit)
    found = indicators(source, fit.model.rates.states, areas.column == STATE)
    call = f"bd.Scenario({'forecast' if forecast else 'fit'}, combine={areas.columns!r})"
    if found:
        yield Part(f"{WEIGHTED}, as in {call}.")
    for _, title, quantity in found:
        caption = f"{title}, for {areas.title}."
        if forecast:
            yield figure(caption, plots.fan, forecast, quantity)
        elif "time" in varying(quantity.labels):
            yield figure(caption, plots.curves, quantity, "time")
        yield table(caption, quantity.table())


def _each_area(fit: Fit) -> Iterator[Part]:
    """The headline results in the last fitted period."""
    for _, title, quantity in indicators(fit, fit.model.rates.states):
        if "time" in quantity.labels:
            last = quantity.labels["time"].max()
            quantity, title = quantity.where(time=last), f"{title}, in {text(last)}"
        frame = quantity.table()
        yield figure(f"{title}.", styled(draw_ranks), summary_of(frame.assign(unit=quantity.unit)))
        yield table(f"{title}.", frame)


def _rates(fit: Fit, areas: Areas) -> Iterator[Part]:
    rates = rate_draws(areas.together(fit))
    for name, labels in rates.labels.groupby("component", sort=False):
        some = rates._taken(labels.index.to_numpy())
        frame = some.table().assign(unit=unit_of(fit, str(name)))
        yield figure(f'Rates of "{name}", for {areas.title}.', plots.rates, frame)


def _misfits(fit: Fit, areas: Areas) -> Iterator[Part]:
    """Each area's worst sum, among those that failed the verdict's checks of fit."""
    findings = [each for each in fit.diagnose().findings if each.topic == "fit"]
    keys = [STATE, *SIDES] if areas.column == STATE else [areas.column]
    rows = [
        (each.cell[key], finding.subject, _within(each.cell, key), *each[1:])
        for finding in findings
        if isinstance(finding, Misfit)
        for each in finding.discrepancies
        for key in keys
        if key in each.cell and each.cell[key] not in fit.model.rates.states.exits
    ]
    if not rows:
        if any(not each.ok for each in findings):
            yield Part("The verdict finds a misfit, but does not trace it to particular areas.")
        elif not all(each.text.startswith(UNCHECKED) for each in findings):
            yield Part("No area departs from the model by more than chance would explain.")
        return
    frame = pd.DataFrame(rows, columns=["area", "counts of", "within", "observed", "mean", "z"])
    worst = frame.sort_values("z", key=abs, ascending=False).drop_duplicates(["area", "counts of"])
    caption = (
        f"The model misfits {worst['area'].nunique():,} of the {areas.size:,} areas, allowing for "
        "their number. Each row is an area's worst sum of counts, and z is how many standard "
        "deviations it lies from its mean under the model."
    )
    yield table(caption, worst.round({"observed": 0, "mean": 0, "z": 1}), MOST_LISTED)


def _within(cell: dict[str, str], key: str) -> str:
    others = pd.Series(cell).drop(key)
    side = f"as the {key}" * (key in SIDES)
    return ", ".join(filter(None, [side, describe_cell(others) * bool(len(others))])) or "all"
