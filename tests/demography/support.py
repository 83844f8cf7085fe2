"""Tables of rates, and a simulator that follows one person at a time."""

from itertools import pairwise

import pandas as pd
import xarray as xr

import bayesdemog as bd
from tests.support import follow


def rate_table(rates, **labels):
    """From {(origin, destination): rate}."""
    rows = [(*move, rate) for move, rate in rates.items()]
    return pd.DataFrame(rows, columns=["origin", "destination", "rate"]).assign(**labels)


def by_age(schedule, **labels):
    """From {age label: {(origin, destination): rate}}."""
    parts = [rate_table(rates, age=age, **labels) for age, rates in schedule.items()]
    return pd.concat(parts, ignore_index=True)


def values(quantity, *columns):
    """The values of known rates, by some columns."""
    table = quantity.table()
    return table.set_index(list(columns))["value"] if columns else table["value"].to_numpy()


def live(rng, state, edges, rates):
    """One life, as spells of (state, start, end, next state or None). ``rates`` is by piece."""
    for (start, end), piece_rates in zip(pairwise(edges), rates, strict=True):
        for now, spent, following in follow(rng, state, piece_rates, start, end):
            yield now, start, start + spent, following
            state, start = following or now, start + spent


def with_draws(model, seed=1, draws=50, **given):
    """A fit whose draws come from the prior, but for the terms that are given."""
    fit = model.fit(seed=seed, prior_only=True, draws=draws, chains=2)
    posterior = fit._sample.posterior.copy()
    for name, levels in given.items():
        posterior[name] = xr.DataArray(levels(posterior[name].values), posterior[name].coords)
    return bd.Fit(model, {"posterior": posterior}, fit.settings)
