"""Reports from both ends, and counts of one process with classes under three definitions."""

import pandas as pd

import bayesdemog as bd
from benchmarks.validation.design import Design, around
from tests.support import crossed

STATES = bd.States(list("abc"))
MOVES = dict(zip(STATES.pairs, [0.06, 0.03, 0.12, 0.05, 0.08, 0.1], strict=True))
PAIRS = pd.DataFrame(STATES.pairs, columns=["origin", "destination"])
SHORT = {"draws": 400, "tune": 200}


def reports() -> bd.Model:
    """Every flow is reported twice in each of four years, and one receiver counts all."""
    flows = PAIRS.merge(crossed(time=range(4)), "cross").assign(count=100)
    years = crossed(state=STATES.names, time=range(4)).assign(count=2000)
    data = bd.Reports(flows, flows, exposure=years, complete={"received": ["a"]})
    partial = {"per": "all", "source": "data", "where": {"reading": "partial"}}
    terms = {
        "data_coverage": bd.Fixed(by="coverage", mean=-0.4, sd=0.3, **partial),
        "data_reporters": bd.Pooled(by="reporter", scale=0.1, **partial),
        "data_corridors": bd.Pooled(by="corridor", scale=0.1, **partial),
    }
    return bd.Model(bd.Rates(STATES, around(MOVES, 0.3) | terms), {"data": data})


def definitions() -> bd.Model:
    people = crossed(state=STATES.names).assign(count=2000)
    changes = crossed(origin=STATES.names, destination=STATES.names).assign(count=500)
    stocks = crossed(time=[0, 5], state=STATES.names).assign(count=[3000, 1000, 1000] * 2)
    data = {
        "register": bd.Registration(flows=PAIRS.assign(count=100), exposure=people, min_stay=0.5),
        "census": bd.Histories.from_counts(changes, 5),
        "stocks": bd.Stocks(stocks),
    }
    return bd.Model(bd.Rates(STATES, around(MOVES, 0.3) | {"mixing": bd.Classes(2)}), data)


DESIGNS = [
    Design("definitions", definitions, settings=SHORT),
    # A tenth of its prior has a scatter that is past the limit of the copula.
    Design("reports", reports, settings=SHORT, passes=False),
]
