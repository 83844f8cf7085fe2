"""The prior on the mean of pooled effects."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.io import encoding
from tests.support import crossed

CELLS = crossed(area=range(400))
CHAIN = pd.DataFrame({"area": range(399), "beside": range(1, 400)})


def register(term, count=5):
    data = bd.Registration(flows=CELLS.assign(count=count), exposure=CELLS.assign(count=1e6))
    return bd.Model(bd.Rates(bd.States(exits=["dead"]), {"term": term}), {"d": data})


def moves(term):
    states = bd.States(list("abcdefgh"))
    flows = pd.DataFrame(states.pairs, columns=["origin", "destination"]).assign(count=5)
    data = bd.Registration(flows=flows, exposure=pd.DataFrame({"state": states.names, "count": 99}))
    return bd.Model(bd.Rates(states, {"term": term}), {"d": data})


def sd_of_the_mean(model):
    draws = model._bound.design.draw_prior(np.random.default_rng(1), 1, 2000)["term"].values
    return draws.reshape(2000, -1).mean(axis=1).std()


@pytest.mark.parametrize(
    "make, term",
    [
        (register, bd.Pooled(by="area")),
        (register, bd.Spatial("area", CHAIN)),
        (moves, bd.Pooled()),
        (moves, bd.Pooled(per="origin")),
    ],
)
def test_it_is_as_wide_however_many_they_are(make, term):
    assert sd_of_the_mean(make(term)) == pytest.approx(3, rel=0.06)


def test_rare_events_in_many_areas_are_not_drawn_towards_the_usual_rate():
    counts = np.random.default_rng(1).poisson(5, len(CELLS))
    fit = register(bd.Pooled(by="area"), counts).fit(seed=1, draws=200, progress=False)
    assert fit.rates()["mean"].sum() * 1e6 == pytest.approx(counts.sum(), rel=0.01)


@pytest.mark.parametrize("areas, saved_before", [(2, False), (100, False), (100, True)])
def test_so_is_that_of_a_schedules_levels_and_weights(areas, saved_before):
    ages = [f"{age}-{age + 9}" for age in range(40, 90, 10)]
    known = crossed(schedule=range(6), age=ages)
    known["rate"] = np.exp(np.random.default_rng(0).normal(-4, 0.3, len(known)))
    tables, term = [], bd.SVD(known, rank=1, by="area")
    if saved_before:
        old = encoding.encode(term, tables)
        old["term"].remove(encoding.WIDE_LEVEL)
        term = encoding.decode(old, {"0": encoding.frame_to_dataset(tables[0])})
    cells = crossed(area=range(areas), age=ages)
    data = bd.Registration(flows=cells.assign(count=5), exposure=cells.assign(count=1e3))
    model = bd.Model(bd.Rates(bd.States(exits=["dead"]), {"term": term}), {"d": data})
    expected = 3 / np.sqrt(areas if saved_before else 1)
    assert sd_of_the_mean(model) == pytest.approx(expected, rel=0.06)
    # With one component, the areas' mean curve over age is that component times the mean weight.
    draws = model._bound.design.draw_prior(np.random.default_rng(1), 1, 2000)["term"].values[0]
    curves, logs = draws.mean(axis=(1, 2)), np.log(known["rate"].to_numpy().reshape(6, -1))
    spreads = [
        np.linalg.svd(k - k.mean(0) - k.mean(1)[:, None] + k.mean())[1][0] for k in (curves, logs)
    ]
    assert spreads[0] / 2000**0.5 / (spreads[1] / 6**0.5) == pytest.approx(expected, rel=0.15)


def test_a_term_of_an_earlier_format_keeps_its_prior_when_saved_again():
    old = encoding.encode(bd.Pooled(by="area"), [])
    old["term"].remove(encoding.WIDE_LEVEL)
    term = encoding.decode(encoding.encode(encoding.decode(old, {}), []), {})
    assert sd_of_the_mean(register(term)) == pytest.approx(3 / 20, rel=0.06)
