"""Whether the terms describe each component. Exact sources are matched whatever the terms are."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import variable
from bayesdemog.kind import Finding, RatesOf, some_draws
from bayesdemog.kinds import misfit
from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.density.plan import AccountPlan
from bayesdemog.kinds.account.density.system import Component
from bayesdemog.kinds.account.results.labelled import cell_batches
from bayesdemog.kinds.account.structure.measure import SIDES
from bayesdemog.kinds.account.structure.network import selection
from bayesdemog.tables.labels import leading_number
from bayesdemog.tables.table import describe_cell

DRAWS, BAND = 100, 20


def findings(name: str, plan: AccountPlan, posterior: xr.Dataset, rates: RatesOf) -> list[Finding]:
    """Sum each component by each column, and by age and time, and compare that with its mean.

    Under the model, a draw's sums are about standard normal. Their mean over draws varies less.
    """
    draws, system = some_draws(posterior, DRAWS), plan.system
    totals = [np.zeros((3, len(component.edges))) for component in system.components]
    for _, batch, cells in cell_batches(name, system, draws):
        values = rates(batch)
        for component, total in zip(system.components, totals, strict=True):
            total += np.sum(_moments(name, plan, component, batch, cells, values), axis=(1, 2))
    margins = [
        _furthest(component, *total / draws.sizes["draw"])
        for component, total in zip(system.components, totals, strict=True)
    ]
    texts = [
        f'The terms do not describe "{component.series.name}". For ({describe_cell(cell)}) the '
        f"account has {count:,.0f} and they expect {mean:,.0f}, {abs(z):.1f} standard deviations "
        f"away. Rates and forecasts rest on the terms: add {_advice(cell, component)}."
        for component, (cell, count, mean, z, among) in zip(system.components, margins, strict=True)
        if abs(z) > misfit.limit(among * len(margins))
    ]
    passed = f'The terms follow each component of "{name}", by each of its classifications.'
    return [Finding("fit", False, text) for text in texts] or [Finding("fit", True, passed)]


def _advice(cell: pd.Series, component: Component) -> str:
    spans = misfit.SPANS.values()
    column = next((k for k in cell.index if k not in (*SIDES, *misfit.SPANS, *spans)), None)
    by = f' by "{column}"' * bool(column)
    if "time" in cell or "times" in cell:
        bands = " for each band of ages that moves alike, with `where`"
        return f'a `Walk("time")`{by}' + bands * ("age" in component.series.axes and not column)
    if "age" in cell or "ages" in cell:
        which = "that age" if "age" in cell else "those ages"
        return f'a `Smooth("age")`{by}' if column else f"a term for {which}, with `where`"
    return f"a term{by}" if column else "a level for each of its flows"


def _furthest(
    component: Component, count: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> misfit.Margin:
    series, net = component.series, component.series.role == "net"
    frame = series.frame().iloc[component.edges - series.first]
    frame = frame.drop(columns="triangle", errors="ignore")
    # Net moves cancel over the states.
    kept = ["state"] * (net and frame["state"].nunique() > 1)
    more = []
    if "age" in frame:
        band = frame["age"].map(
            {k: (leading_number(k) or 0) // BAND for k in frame["age"].unique()}
        )
        ends = frame["age"].groupby(band)
        frame = frame.assign(ages=ends.transform("first") + " to " + ends.transform("last"))
        more.append([*kept, "ages", "time"])
    residuals = misfit.Residuals(frame, count, mean, variance, count - mean if net else None)
    return misfit.furthest(residuals, kept, more)


def _moments(
    name: str,
    plan: AccountPlan,
    component: Component,
    draws: xr.Dataset,
    cells: np.ndarray,
    rates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's count, its mean under the terms, and what it adds to the variance of a sum."""
    key = component.series.name
    exposure = np.maximum(cells[..., component.exposure], factors.LEAST_EXPOSURE)
    counts, mean = (
        cells[..., component.edges],
        rates[..., component.slots] * component.scale * exposure,
    )
    if key in plan.spreads:
        spread = plan.spreads[key].values(variable(name, key, "spread"), draws)
        return counts, mean, factors.LEAST_SD**2 + spread**2 / plan.weights.get(key, 1.0)
    shared = mean
    if component.group is not None:
        totals = mean.reshape(-1, len(component.group)) @ selection(
            component.group, component.group.max() + 1
        )
        shared = totals[:, component.group].reshape(mean.shape)
    cv = draws[variable(name, key, "dispersion")].values[..., None]
    return counts, mean, mean * (1 + cv**2 * shared)
