"""Whether the terms describe each component. Exact sources are matched whatever the terms are."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import ndtri, xlogy

from bayesdemog.account import factors
from bayesdemog.account.network import selection
from bayesdemog.account.plan import Plan
from bayesdemog.account.results import cell_batches
from bayesdemog.account.system import Component
from bayesdemog.kind import Finding, RatesOf, some_draws
from bayesdemog.spec import variable
from bayesdemog.tables.labels import leading_number
from bayesdemog.tables.table import describe_cell, first_rows, group_codes

DRAWS, LEVEL, BAND = 100, 0.01, 20
MARGINS = (("time",), ("age",), ("ages", "time"))


def findings(name: str, plan: Plan, posterior: xr.Dataset, rates: RatesOf) -> list[Finding]:
    """Sum each component by time, by age and by both, and compare that with its mean.

    Under the model, a draw's sums are about standard normal. Their mean over draws varies less.
    """
    draws, system = some_draws(posterior, DRAWS), plan.system
    margins = [_margins(own) for own in system.components]
    sums: list[list[np.ndarray]] = [[] for _ in margins]
    for _, batch, cells in cell_batches(name, system, draws):
        values = rates(batch)
        for own, (_, join), found in zip(system.components, margins, sums, strict=True):
            parts = _moments(name, plan, own, batch, cells, values)
            found.append(np.array([part.reshape(-1, part.shape[-1]) @ join for part in parts]))
    limit = -ndtri(LEVEL / 2 / max(sum(len(labels) for labels, _ in margins), 1))
    texts = []
    for own, (labels, _), found in zip(system.components, margins, sums, strict=True):
        count, mean, variance = np.concatenate(found, axis=1)
        z = _scores(count, mean, variance, own.series.role == "net").mean(axis=0)
        if np.abs(z).max() > limit:
            k = int(np.abs(z).argmax())
            cell = labels.iloc[k].dropna()
            texts.append(
                f'The terms do not describe "{own.series.name}". For ({describe_cell(cell)}) the '
                f"account has {count[:, k].mean():,.0f} and they expect {mean[:, k].mean():,.0f}, "
                f"{abs(z[k]):.1f} standard deviations away. Rates and forecasts rest on the terms: "
                f"add {_advice(cell, 'age' in labels)}."
            )
    if texts:
        return [Finding("fit", False, text) for text in texts]
    return [Finding("fit", True, f'The terms follow each component of "{name}" by age and time.')]


def _advice(cell: pd.Series, aged: bool) -> str:
    if "age" in cell:
        return "a term for that age, with `where`"
    return 'a `Walk("time")`' + " for each band of ages that moves alike, with `where`" * aged


def _margins(own: Component) -> tuple[pd.DataFrame, Any]:
    """The labels of the sums to be tested, and the matrix that makes them."""
    frame = own.series.frame().iloc[own.edges - own.series.first]
    if "age" in frame:
        band = frame["age"].map(
            {k: (leading_number(k) or 0) // BAND for k in frame["age"].unique()}
        )
        ends = frame["age"].groupby(band)
        frame = frame.assign(ages=ends.transform("first") + " to " + ends.transform("last"))
    # Net moves cancel over the states.
    lead = ["state"] if own.series.role == "net" and frame["state"].nunique() > 1 else []
    keys = [frame[[*lead, *columns]] for columns in MARGINS if set(columns) <= set(frame)]
    codes = [group_codes(key) for key in keys]
    labels = pd.concat([key.iloc[first_rows(code)] for key, code in zip(keys, codes, strict=True)])
    order = [column for column in ("state", "age", "ages", "time") if column in labels]
    return labels[order], sparse.hstack([selection(code, code.max() + 1) for code in codes])


def _moments(
    name: str, plan: Plan, own: Component, draws: xr.Dataset, cells: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's count, its mean under the terms, and what it adds to the variance of a sum."""
    key = own.series.name
    exposure = np.maximum(cells[..., own.exposure], factors.LEAST_EXPOSURE)
    counts, mean = cells[..., own.edges], rates[..., own.slots] * own.scale * exposure
    if key in plan.spreads:
        spread = plan.spreads[key].values(variable(name, key, "spread"), draws)
        return counts, mean, factors.LEAST_SD**2 + spread**2 / plan.weights.get(key, 1.0)
    shared = mean
    if own.group is not None:
        totals = mean.reshape(-1, len(own.group)) @ selection(own.group, own.group.max() + 1)
        shared = totals[:, own.group].reshape(mean.shape)
    cv = draws[variable(name, key, "dispersion")].values[..., None]
    return counts, mean, mean * (1 + cv**2 * shared)


def _scores(count: np.ndarray, mean: np.ndarray, variance: np.ndarray, net: bool) -> np.ndarray:
    """For counts, the signed root of the deviance, which stays near normal when they are small."""
    if net:
        return (count - mean) / np.sqrt(variance)
    mean = np.maximum(mean, 1e-12)
    deviance = 2 * (xlogy(count, count / mean) - count + mean).clip(0)
    return np.sign(count - mean) * np.sqrt(deviance / np.maximum(variance / mean, 1))
