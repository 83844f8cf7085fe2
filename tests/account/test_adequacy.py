"""The verdict says when the terms miss a pattern that exact sources show."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd


@pytest.mark.parametrize("boom", [0, 100])
def test_a_boom_that_no_term_allows_is_named_and_the_forecast_warns(boom):
    rng = np.random.default_rng(0)
    regions, years = np.indices((30, 7)).reshape(2, -1)
    gains = rng.normal(100, 50, (30, 7)).round() + boom * (np.arange(7) == 4)
    table = {"area": regions, "time": 2000 + years, "count": 5000 + gains.cumsum(axis=1).ravel()}
    register = bd.Source(pd.DataFrame(table), measures="population")
    account = bd.Account({"register": register}, spread={"level": bd.Fixed()})
    model = bd.Model(bd.Rates(bd.States(net="moved")), {"land": account})
    fit = model.fit(seed=1, chains=1, draws=50, tune=30, thin=1, progress=False)
    misfits = [own.text for own in fit.diagnose().findings if own.topic == "fit" and not own.ok]
    assert ['"moved". For (time 2003)' in text for text in misfits] == [True] * bool(boom)
    with pytest.warns(bd.DataWarning, match="forecast's intervals may be wrong"):
        fit.forecast(2007)
