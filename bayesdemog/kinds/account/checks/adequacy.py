"""Whether the terms describe each component. Exact sources are matched whatever the terms are."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import some_draws
from bayesdemog.kind import Finding, Misfit, RatesOf
from bayesdemog.kinds import misfit
from bayesdemog.kinds.account.density.plan import AccountPlan
from bayesdemog.kinds.account.density.system import Component
from bayesdemog.kinds.account.results.labelled import cell_batches, squared_dispersion
from bayesdemog.kinds.account.structure.network import group_sums
from bayesdemog.tables.labels import leading_number
from bayesdemog.tables.table import SIDES, describe_cell

DRAWS, BAND = 100, 20  # the draws that are read, and the years in a band of ages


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
    misfits: list[Finding] = []
    for component, total in zip(system.components, totals, strict=True):
        margin = _furthest(component, len(totals), *total / draws.sizes["draw"])
        cell, count, mean, z, among, beyond = margin
        if abs(z) > misfit.limit(among):
            text = (
                f'The terms do not describe "{component.series.name}". For ({describe_cell(cell)}) '
                f"the account has {count:,.0f} and they expect {mean:,.0f}, {abs(z):.1f} standard "
                "deviations away. Rates and forecasts rest on the terms: add "
                f"{_advice(cell, component)}."
            )
            misfits.append(Misfit.of(text, f'"{component.series.name}" in "{name}"', beyond))
    passed = f'The terms follow each component of "{name}", by each of its classifications.'
    return misfits or [Finding("fit", True, passed)]


def _advice(cell: pd.Series, component: Component) -> str:
    """The term that would take up a misfit in the sum with these labels."""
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
    component: Component, checks: int, count: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> misfit.Margin:
    """The sum of a component's edges that lies most standard deviations from its mean."""
    series, net = component.series, component.series.role == "net"
    frame = series.frame().iloc[component.rows]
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
    return misfit.furthest(residuals, kept, more, checks=checks)


def _moments(
    name: str,
    plan: AccountPlan,
    component: Component,
    draws: xr.Dataset,
    cells: np.ndarray,
    rates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each edge's count, its mean under the terms, and what it adds to the variance of a sum."""
    key, counts, group = component.series.name, cells[..., component.edges], component.group
    mean = rates[..., component.slots] * component.scale * component.exposure_in(cells)
    if key in plan.spreads:
        return counts, mean, plan.net_variance(key, plan.spreads[key].values(name, draws))
    # The births of a group of mothers share one gamma rate, and so vary together.
    shared = mean if group is None else group_sums(mean, group)[..., group]
    return counts, mean, mean * (1 + squared_dispersion(name, draws, key) * shared)
