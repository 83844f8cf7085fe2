"""Tables of last moves and of transitions that leave out the people who did not move."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import crossed

STATES = bd.States(["A", "B"])
CELLS = crossed(sex=["f", "m"], age=["20-24", "25-29"], before=["A", "B"], now=["A", "B"])
CELLS["count"] = np.where(CELLS["before"] == CELLS["now"], 9500, 500)
STAYED = CELLS["before"] == CELLS["now"]
KINDS = {
    "last moves": lambda t: bd.LastMove(
        t, window=5, columns={"previous": "before", "state": "now"}
    ),
    "transitions": lambda t: bd.Histories.from_counts(
        t, 5, columns={"origin": "before", "destination": "now"}
    ),
}
LEFT_OUT = {
    "sex m": CELLS["sex"] == "m",
    "A, sex m": (CELLS["sex"] == "m") & (CELLS["now"] == "A"),
    "B, sex f, age 25-29": CELLS.eval("sex == 'f' and now == 'B' and age == '25-29'"),
}


def warnings_of(data):
    return bd.Model(bd.Rates(STATES), {"d": data})._bound.warnings


def test_migrants_alone_are_questioned_even_if_the_older_ones_count_as_not_having_moved():
    bands = {"<1": (0, 1), "1-4": (1, 5), "5-9": (5, 10), "10-19": (10, 20), "20+": (20, 40)}
    rows = [
        (a, b, band, round(1e6 * (np.exp(-0.005 * lower) - np.exp(-0.005 * upper))))
        for a, b in ["AB", "BA"]
        for band, (lower, upper) in bands.items()
    ]
    table = pd.DataFrame(rows, columns=["state", "previous", "duration", "count"])
    with pytest.warns(bd.DataWarning, match="counts movers but nobody who stayed. The rates"):
        bd.classical(STATES, bd.LastMove(table, window=10, recode=True))
    natives = pd.DataFrame(
        {"state": ["A", "B"], "previous": "", "count": round(1e6 * np.exp(-0.2))}
    )
    whole = bd.LastMove(pd.concat([table, natives], ignore_index=True), window=10, recode=True)
    np.testing.assert_allclose(bd.classical(STATES, whole).rates()["rate"], 0.005, rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("where", LEFT_OUT)
def test_one_state_or_group_without_them_is_named(kind, where):
    with pytest.warns(bd.DataWarning, match=rf"nobody who stayed for \((\w+ )?{where}\)"):
        warnings_of(KINDS[kind](CELLS[~(STAYED & LEFT_OUT[where])]))


def test_last_moves_without_one_states_stayers():
    with pytest.warns(bd.DataWarning, match=r"nobody who stayed for \(state A\)"):
        warnings_of(KINDS["last moves"](CELLS[~(STAYED & (CELLS["now"] == "A"))]))
    with pytest.warns(bd.DataWarning, match=r"nobody who stayed for \(state A\)"):
        warnings_of(KINDS["last moves"](CELLS[CELLS["now"] == "B"]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_diagonal_of_zeros_is_questioned_and_fails_the_verdict(kind):
    with pytest.warns(bd.DataWarning, match="nobody who stayed. "):
        model = bd.Model(
            bd.Rates(STATES),
            {"d": KINDS[kind](CELLS.assign(count=500 * ~STAYED)[:4].drop(columns="age"))},
        )
    verdict = model.fit(seed=1, chains=1, draws=20, tune=20, progress=False).diagnose()
    assert not verdict.identified
    assert "nobody who stayed" in str(verdict)


def test_a_column_for_the_type_of_move_is_no_group_of_movers():
    within = CELLS[STAYED].assign(count=900, type="moved within")
    table = pd.concat([CELLS.assign(type=np.where(STAYED, "same house", "moved between")), within])
    assert not any("stayed" in text for text in warnings_of(KINDS["transitions"](table)))


@pytest.mark.parametrize("kind", KINDS)
def test_a_row_of_zero_or_a_small_group_raises_no_doubt(kind):
    lost = STAYED & LEFT_OUT["B, sex f, age 25-29"]
    assert not warnings_of(KINDS[kind](CELLS))
    assert not warnings_of(KINDS[kind](CELLS.assign(count=CELLS["count"] * ~lost)))
    assert not warnings_of(KINDS[kind](CELLS.assign(count=CELLS["count"] // 100)[~lost]))
