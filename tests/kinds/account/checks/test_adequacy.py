"""The verdict says when the terms miss a pattern that exact sources show."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.forecasts import quietly


@pytest.mark.parametrize("boom", [0, 100])
def test_a_boom_that_no_term_allows_is_named_and_the_forecast_warns(boom):
    rng = np.random.default_rng(0)
    regions, years = np.indices((30, 7)).reshape(2, -1)
    gains = rng.normal(100, 50, (30, 7)).round() + boom * (np.arange(7) == 4)
    table = {"area": regions, "time": 2000 + years, "count": 5000 + gains.cumsum(axis=1).ravel()}
    register = bd.Source(pd.DataFrame(table), measures="population")
    account = bd.Account({"register": register}, spread={"level": bd.Fixed()})
    model = bd.Model(bd.Rates(bd.States(net="moved")), {"land": account})
    fit = model.fit(seed=1, chains=2, draws=500, thin=1, cores=1, progress=False)
    misfits = [
        finding.text
        for finding in fit.diagnose().findings
        if finding.topic == "fit" and not finding.ok
    ]
    assert ['"moved". For (time 2003)' in text for text in misfits] == [True] * bool(boom)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bd.DataWarning)
        fit.forecast(2007)
    said = [str(warning.message) for warning in caught if warning.category is bd.DataWarning]
    expected = ["does not fit its data", "rose and fell together"] * bool(boom)
    assert len(said) == len(expected) and all(map(str.__contains__, said, expected))
    assert not any("together" in doubt for doubt in quietly(fit, 2007, fix={"moved": 0}).warnings)
