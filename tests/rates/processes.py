"""Small models over time, and their terms' draws and forecasts at stated hyperparameters."""

from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.rates import priors
from bayesdemog.rates.coefficients import CoefficientPrior
from bayesdemog.rates.extend import extend, grid_until
from tests.support import crossed

GIVEN = {
    "sd": 0.3,
    "smooth__sd": 0.2,
    "drift__sd": 0.15,
    "smooth__drift__sd": 0.1,
    "correlation": 0.7,
    "partial_correlation": -0.4,
    "spatial_share": 0.6,
    "age__sd": 0.5,
    "time__sd": 0.25,
    "age__slope__sd": 0.12,
    "time__slope__sd": 0.35,
    "step__sd": 0.1,
    "weight__sd": 0.8,
    "weight__step__sd": 0.4,
    "weight__drift__sd": 0.05,
}


def model(terms, years=6, exits=("dead",), counts=20, exposure=1000.0, **levels):
    cells = crossed(**levels, time=range(years) if isinstance(years, int) else years)
    flows = cells.assign(count=counts).merge(pd.DataFrame({"destination": exits}), how="cross")
    data = bd.Registration(flows=flows, exposure=cells.assign(count=exposure))
    return bd.Model(bd.Rates(bd.States(exits=exits), terms), {"deaths": data})


def design(terms, *arguments, **options):
    return model(terms, *arguments, **options)._bound.design


def root(effect):
    """R, over (the term's shape, coefficient), whose product R·Rᵀ is its covariance at GIVEN."""
    values = {
        name: np.full(len(effect.layout.copies) if by_copy else 1, GIVEN[name])
        for name, by_copy in effect.hyperparameters.items()
    }
    matrix = np.hstack([subspace.matrix() for subspace in effect.subspaces])
    sd = CoefficientPrior(effect, effect.subspaces).sd(values)
    return (matrix * sd).reshape(*effect.layout.shape, -1)


def covariance(roots):
    rows = roots.reshape(-1, roots.shape[-1])
    return rows @ rows.T


def prior_draws(of, count=20_000):
    """With each hyperparameter as it is GIVEN."""

    def held(layout, name):
        return SimpleNamespace(draw=lambda rng, shape: np.full(shape, GIVEN[name]))

    with patch.object(priors, "hyperprior", held):
        return of.draw_prior(np.random.default_rng(1), 1, count)


def forecast(of, draws, end):
    cells, grid = of.cells["deaths"], grid_until(of.grid, end)
    times = grid.labels("time")
    rows = np.tile(np.arange(len(cells.flow)), len(times))
    frame = cells.frame.iloc[rows].assign(time=np.repeat(times, len(cells.flow)))
    later = replace(cells, frame=frame, flow=cells.flow[rows])
    return extend(of, draws, "deaths", grid, later, np.random.default_rng(2))[1]


def assert_goes_on_as_a_longer_one(term, **levels):
    """Fitted over four years and carried on, its steps have the covariance of eight years."""
    short, long = (design({"term": term}, years, **levels) for years in (4, 8))
    paths = forecast(short, prior_draws(short), 8)["term"], prior_draws(long)["term"]
    found, wanted = (np.cov(np.diff(path).reshape(20_000, -1).T) for path in paths)
    sd = np.sqrt(wanted.diagonal())
    np.testing.assert_allclose(found / sd / sd[:, None], wanted / sd / sd[:, None], atol=0.05)
