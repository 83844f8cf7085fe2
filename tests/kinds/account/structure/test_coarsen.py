"""Single ages and years are summed into an account of five-year groups."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import crossed

AGES = [*map(str, range(12)), "12+"]
GROUPS = dict(zip(AGES, ["0-4"] * 5 + ["5-9"] * 5 + ["10+"] * 3, strict=True))
RNG = np.random.default_rng(0)
PEOPLE = crossed(sex=["f", "m"], time=[2000, 2005, 2010], age=AGES)
PEOPLE["count"] = RNG.integers(200, 300, len(PEOPLE))
DEATHS = crossed(sex=["f", "m"], time=range(1998, 2012), age=AGES)
DEATHS["count"] = RNG.integers(0, 3, len(DEATHS))


def built(people=PEOPLE, deaths=DEATHS, **options):
    sources = {
        "people": bd.Source(people, measures="population"),
        "deaths": bd.Source(deaths, measures="dead", **options),
    }
    states = bd.States(exits="dead", births=True, net="moved")
    levels = {name: bd.Fixed(on=name, mean=-4, sd=0.1) for name in ("dead", "births", "moved")}
    return bd.Model(bd.Rates(states, levels), {"town": bd.Account(sources, length=5)})


def summed(table):
    keys = [table["sex"], table["time"] // 5 * 5, table["age"].map(GROUPS)]
    return table["count"].groupby(keys, sort=False).sum().reset_index()


@pytest.mark.parametrize("options", [{}, {"model": "poisson"}])
def test_the_account_is_that_of_the_summed_tables(options):
    ours = built(length=1, **options)
    theirs = built(summed(PEOPLE), summed(DEATHS.query("2000 <= time < 2010")), **options)
    observed = (model.data["town"]._plan.system.observed for model in (ours, theirs))
    for one, other in zip(*observed, strict=True):
        one, other = one.measurement, other.measurement
        pd.testing.assert_frame_equal(one.labels, other.labels)
        assert (one.counts == other.counts).all() and (one.matrix != other.matrix).nnz == 0
    assert "its 364 rows are summed" in repr(ours)
    assert len(ours.simulate(seed=1)["town"].sources["deaths"].table) == 12


@pytest.mark.parametrize(
    ("deaths", "options", "message"),
    [
        (DEATHS, {}, "1 apart.*`length = 1`"),
        (DEATHS.drop(30), {"length": 1}, r"row 26: .*time 2000, age 0-4\), but another part"),
        (
            DEATHS.mask(DEATHS.index.to_series() == 30, DEATHS.assign(count=-1)),
            {"length": 1},
            "neg",
        ),
        (DEATHS.query("time != 2003"), {"length": 1}, "another part has no count"),
        (pd.concat([DEATHS, DEATHS[30:31]]), {"length": 1}, "repeats the cell"),
        (DEATHS, {"length": 1, "cv": 0.1}, "does not nest"),
    ],
)
def test_a_sum_that_would_be_wrong_is_refused(deaths, options, message):
    with pytest.raises(bd.InputError, match=message):
        built(deaths=deaths, **options)


def test_one_year_is_not_taken_for_five_in_silence():
    with pytest.warns(bd.DataWarning, match="leaves one time.*whole period of 5"):
        built(where={"time": 2000})
