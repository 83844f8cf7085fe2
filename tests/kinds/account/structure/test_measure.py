"""Which cells each row of a source sums, against a loop over the rows."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.errors import InputError
from bayesdemog.kinds.account.structure.measure import row_sums
from bayesdemog.kinds.account.structure.network import Network
from bayesdemog.kinds.account.structure.shape import infer_shape
from bayesdemog.tables.table import Table

AGES = {"0": [0], "1": [1], "2": [2], "0-1": [0, 1], "1-2": [1, 2], "2+": [2, 3], "3+": [3]}
ROWS = st.tuples(st.sampled_from("AB"), st.sampled_from(list(AGES)), st.integers(0, 2))


@pytest.fixture(scope="module")
def network():
    people = pd.DataFrame({"age": ["0-2", "3+"], "time": 0, "count": 5})
    states = bd.States(["A", "B"], moves={}, exits=["dead"])
    source = bd.Source(people, measures="population")
    return Network(infer_shape(states, [source], 0, 4, 1, None, None, False, ()))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(rows=st.lists(ROWS, min_size=1, max_size=5), span=st.integers(1, 2))
def test_a_row_sums_its_own_cells_and_the_first_overlap_is_named(network, rows, span):
    table = Table(pd.DataFrame(rows, columns=["state", "age", "time"]).assign(count=1), "deaths")
    owner = {}
    for row, (state, age, time) in enumerate(rows):
        cells = [(state, a, t) for a in AGES[age] for t in range(time, time + span)]
        if taken := [owner[cell] for cell in cells if cell in owner]:
            with pytest.raises(InputError, match=f"row {row}: .* the cell in row {max(taken)} "):
                row_sums(table, "dead", span, network)
            return
        owner |= dict.fromkeys(cells, row)
    series = network.series["dead"]
    found = row_sums(table, "dead", span, network)[0].toarray()[:, series.edges]
    for column, cell in zip(found.T, series.frame().itertuples(), strict=True):
        row = owner.get((cell.state, int(cell.age[0]), int(cell.time)))
        assert column.tolist() == [k == row for k in range(len(rows))]
