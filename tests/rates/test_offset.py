"""An offset's rates on the grid, against a search through its rows for each cell."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from tests.support import crossed

STATES = bd.States(["a", "b"], exits="dead")
CELLS = crossed(region=["north", "south"], age=range(6), time=range(2000, 2004))


def with_offset(known, per):
    flows = CELLS.assign(origin="a", destination="b", count=1)
    data = bd.Registration(flows=flows, exposure=CELLS.assign(state="a", count=10))
    return bd.Model(bd.Rates(STATES, {"known": bd.Offset(known, per=per)}), {"data": data})


@settings(max_examples=15)
@given(
    st.sets(st.integers(1, 5)),
    st.sets(st.integers(1999, 2005)),
    st.sampled_from(["origin", "all"]),
    st.integers(0, 100),
)
def test_each_cell_takes_the_row_that_covers_it(cuts, times, per, seed):
    edges, rng = [0, *sorted(cuts), 6], np.random.default_rng(seed)
    starts = {f"{a}-{b - 1}": a for a, b in pairwise(edges)}
    sides = {"origin": ["a", "b"]} if per == "origin" else {}
    known = crossed(**sides, region=["south", "north", "east"], age=starts, time=[1998, *times])
    known = known.assign(rate=rng.random(len(known)) + 0.01).sample(frac=1, random_state=seed)
    rates = with_offset(known, per).fit(prior_only=True, draws=1, chains=1, seed=1).rates()
    rows = sorted(known.to_dict("records"), key=lambda row: (starts[row["age"]], row["time"]))
    for cell in rates.to_dict("records"):
        earlier = [
            row
            for row in rows
            if all(row[name] == cell[name] for name in ("region", *sides))
            if starts[row["age"]] <= int(cell["age"]) and row["time"] <= cell["time"]
        ]
        assert cell["mean"] == pytest.approx(earlier[-1]["rate"])


def test_rows_whose_ages_overlap_are_refused():
    known = crossed(age=["0-2", "3-4", "4-5", "0-1"]).assign(rate=0.1)
    with pytest.raises(bd.InputError, match="row 2: its ages overlap those of an earlier row"):
        with_offset(known, "all")
