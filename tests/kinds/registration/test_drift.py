"""Cohorts whose rates change at a birthday, against flows that are integrated over birthdays."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayesdemog as bd
from tests.kinds.stocks.tables import generator, rate_table

ILLNESS = bd.States(["well", "ill"], exits=["dead"])
ORIGIN = [ILLNESS.order.index(origin) for origin, _ in ILLNESS.pairs]
AGES = {"60-64": np.array([0.03, 0.08, 0.04, 0.1]), "65+": np.array([0.05, 0.13, 0.03, 0.16])}


def model(people):
    flows = 0
    for birthday in np.arange(0.05, 5, 0.1):
        stock = np.array([0.9, 0.1, 0]) * people
        for rates, span in zip(AGES.values(), (birthday, 5 - birthday), strict=True):
            whole = expm(
                np.block([[generator(ILLNESS, rates), np.eye(3)], [np.zeros((3, 6))]]) * span
            )
            flows, stock = (
                flows + (stock @ whole[:3, 3:])[ORIGIN] * rates / 50,
                stock @ whole[:3, :3],
            )
    stocks = pd.DataFrame({"state": ILLNESS.names, "count": [0.9 * people, 0.1 * people]})
    flows = rate_table(ILLNESS, flows.round()).rename(columns={"rate": "count"})
    data = bd.Registration(stocks.assign(age="60-64"), flows.assign(age="60-64"), length=5)
    known = pd.concat([rate_table(ILLNESS, rates).assign(age=age) for age, rates in AGES.items()])
    terms = {"known": bd.Offset(known, by="age"), "level": bd.Fixed(mean=0, sd=1)}
    return bd.Model(bd.Rates(ILLNESS, terms, ages=[60, 65, np.inf]), {"register": data})


@pytest.mark.parametrize(("people", "warned"), [(10_000, False), (10_000_000, True)])
def test_the_bias_is_small_and_reported_where_it_matters(people, warned):
    fit = model(people).fit(method="laplace", seed=1, progress=False)
    if warned:
        # The plain mean over person-years puts the rates out of "well" 3% too high.
        assert fit.effects().query("term == 'level'")["median"].abs().max() < 0.01
    assert ("change too fast" in repr(fit.diagnose())) == warned
