"""A kind of data from outside the package, with a likelihood that the tape cannot run."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import bayesdemog as bd
from bayesdemog.kind import Axes, DataKind, read_tables

SCALE = 0.2


class LogisticLogRate(DataKind):
    """One reading of the log rate, with a logistic error, whose density is written with cosh."""

    kind = "logistic-log-rate"

    def __init__(self, table):
        self.table = read_tables({"readings": table})["readings"]
        self.logs = np.log(self.table.numbers("rate"))

    def validate(self, states):
        return self.from_spec(self.to_spec())

    def describe(self):
        return []

    def axes(self):
        return Axes({})

    def cells(self, grid):
        frame, flow = pd.DataFrame(index=range(len(self.logs))), np.zeros(len(self.logs), int)
        return grid.cells(frame, flow, self.logs, np.full(len(flow), SCALE**-2), spans={})

    def build(self, name, rates):
        import pymc as pm

        errors = (pm.math.log(rates) - self.logs) / SCALE
        pm.Potential(name, -2 * pm.math.log(pm.math.cosh(errors / 2)).sum())
        return {}

    def log_likelihood(self, name, posterior, rates):
        values = stats.logistic.logpdf(self.logs, np.log(rates(posterior)), SCALE)
        return xr.Dataset({name: (("chain", "draw", f"{name}__row"), values)})


def declined_model():
    data = {"study": LogisticLogRate(pd.DataFrame({"rate": [0.02]}))}
    return bd.Model(bd.Rates(bd.States(exits=["dead"])), data)


def assert_right_posterior(fit):
    """Against quadrature, under the default prior of a log rate."""
    grid = np.linspace(-9, 1, 10_001)
    weights = stats.logistic.pdf(grid, np.log(0.02), SCALE) * stats.norm.pdf(grid, np.log(0.05), 3)
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    (level,) = fit.effects().itertuples()
    assert abs(level.mean - mean) < 4 * sd / np.sqrt(level.ess)
    # The logistic has a kurtosis of 4.2.
    assert abs(level.sd / sd - 1) < 4 * np.sqrt(3.2 / 4 / level.ess)
