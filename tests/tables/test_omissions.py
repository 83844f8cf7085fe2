"""The warning that missing counts gather where counts are small, and how offices publish."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.tables.censoring import Censoring
from bayesdemog.tables.omissions import suppression_doubt
from tests.kinds.censored import DYING, marked
from tests.kinds.test_censored_fits import KINDS, tables_of
from tests.support import crossed

CELLS = crossed(age=range(0, 90, 5), time=range(2000, 2010))
MEANS = 0.4 * np.exp(CELLS["age"].to_numpy() / 14)


def doubt(counts, missing):
    frame = CELLS.assign(age=[f"{k}-{k + 4}" for k in CELLS["age"]])
    return suppression_doubt(bd.read_table(frame.assign(count=np.where(missing, np.nan, counts))))


@pytest.mark.parametrize(("lower", "upper"), [(1, 2), (0, 4), (1, 9), (0, 9), (0, 19)])
def test_suppressed_counts_are_noticed(lower, upper):
    for counts in np.random.default_rng(0).poisson(MEANS, (10, len(MEANS))):
        assert "look suppressed" in doubt(counts, (lower <= counts) & (counts <= upper))


def test_gaps_among_small_counts_are_noticed_even_if_some_small_ones_are_shown():
    rng = np.random.default_rng(0)
    counts = rng.poisson(MEANS)
    assert "neighbours are small" in doubt(counts, (counts < 5) & (rng.random(len(counts)) < 0.5))


@pytest.mark.parametrize("scale", [1, 10, 100])
def test_counts_that_are_missing_whatever_their_size_seldom_raise_it(scale):
    rng, alarms = np.random.default_rng(0), 0
    for counts in rng.poisson(scale * MEANS, (30, len(MEANS))):
        alarms += doubt(counts, rng.random(len(counts)) < 0.1) is not None
        alarms += doubt(counts, CELLS["time"] == 2004) is not None
        alarms += doubt(3 * (counts // 3), CELLS["time"] == 2004) is not None
    assert alarms <= 3


@pytest.mark.filterwarnings("ignore:.*as unobserved")
@pytest.mark.parametrize("kind", ["person-years", "transitions", "last moves", "account"])
def test_each_kind_warns_and_either_piece_of_advice_ends_the_warning(kind):
    states, data = KINDS[kind]()
    table = tables_of(data)[0]
    frame = marked(table.with_counts(table.ranges()[0]).frame, 1, 4)

    def warnings_with(**reading):
        table, spec = bd.read_table(frame, **reading), data.to_spec()
        if kind == "account":
            spec["sources"]["deaths"]["table"] = table
        else:
            spec["flows" if "flows" in spec else "table"] = table
        return " ".join(bd.Model(bd.Rates(states), {"d": data.from_spec(spec)})._bound.warnings)

    with pytest.warns(bd.DataWarning, match="look suppressed"):
        warnings_with(missing=["..C"])
    assert warnings_with(censored={"..C": [1, 4]}) == ""
    assert "suppressed" not in warnings_with(censored={"..C": [0, np.inf]})


@given(st.lists(st.integers(0, 12), min_size=6, max_size=6), st.integers(0, 10**6))
def test_a_published_range_holds_the_count_and_hides_all_that_the_office_hides(counts, seed):
    lower, upper = np.array([[1, 9, 0, 0, 6, 12], [4, 9, np.inf, 0, 6, 12]])
    counts, rng = np.array(counts), np.random.default_rng(seed)
    for base in (1, 3):
        new = Censoring(
            *Censoring(lower, upper, lower >= 0, base).publish(counts, rng), lower >= 0, base
        )
        least, most = new.bounds()
        assert ((least <= counts) & (counts <= most)).all()
        assert new.unreported.tolist() == [k == 2 for k in range(6)]
        assert (new.censored == (counts > 0) & (counts < 5) & ~new.unreported).all()


def test_stocks_alone_refuse_a_censored_count():
    frame = marked(pd.DataFrame({"time": [0, 1, 2], "count": [40, 11, 3]}), 1, 4)
    with pytest.raises(bd.InputError, match="count is censored, as 1 to 4"):
        bd.Stocks(bd.read_table(frame, censored={"..C": [1, 4]})).validate(DYING)
