"""Registers that each count only some of the flows."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.forecasts import fitted
from tests.support import crossed


def test_a_register_that_lacks_a_whole_component_is_questioned_beside_other_data():
    years = crossed(state=["a", "b"]).assign(count=1000)
    moves = years.rename(columns={"state": "origin"}).assign(destination=["b", "a"], count=50)
    deaths = moves.assign(destination="dead", count=10)
    rates = bd.Rates(bd.States(["a", "b"], exits=["dead"]))

    def fit(**flows):
        data = {name: bd.Registration(flows=table, exposure=years) for name, table in flows.items()}
        return fitted(bd.Model(rates, data))

    with pytest.warns(bd.DataWarning, match="has no row for") as caught:
        fit(moves=moves, deaths=deaths)
    assert len(caught) == 2
    both = pd.concat([moves, deaths])
    unrecorded = pd.concat([moves, deaths.assign(count=np.nan)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fits = fit(both=both), fit(both=both, moves=unrecorded)
    assert not any("has no row for" in str(each.message) for each in caught)
    for each in fits:
        assert each.rates().query("destination == 'dead'")["mean"].tolist() == pytest.approx(
            [0.01] * 2, rel=0.1
        )
