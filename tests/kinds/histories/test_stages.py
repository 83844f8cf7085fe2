"""Each stage of histories and of stays is a new object, which leaves the one before as it was."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.entries import bind_entries
from tests.kinds.histories.support import BOTH_WAYS, LEAVING, heart

STAYS = pd.DataFrame({"lower": [4, 7, 2, 9], "upper": [4, 7, 7, None]})
CASES = {
    "histories": lambda: (bd.Rates(BOTH_WAYS), bd.Histories(heart(), exact="dead")),
    "durations": lambda: (bd.Rates(LEAVING), bd.Durations(STAYS, stayers=True)),
}


@pytest.mark.parametrize("kind", CASES)
def test_no_stage_changes_an_earlier_one(kind):
    rates, data = CASES[kind]()
    stages = [(data, dict(vars(data)))]
    checked = data.validate(rates.states)
    stages.append((checked, dict(vars(checked))))
    entries, design = bind_entries(rates, {"data": checked})
    bound = entries["data"]
    stages.append((bound, dict(vars(bound))))
    weights = bound._bound.weights.copy()

    checked.estimators()["mle"](rates)
    bound.draw("data", np.exp(design.cells["data"].crude), np.random.default_rng(0))
    fold = bound.fold(bound.units().copies)

    assert not fold._fold[0].any()
    np.testing.assert_array_equal(bound._bound.weights, weights)
    for stage, before in stages:
        assert vars(stage).keys() == before.keys()
        assert all(vars(stage)[name] is part for name, part in before.items())
