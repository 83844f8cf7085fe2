"""The sparse predictor, against effects that are looked up one cell at a time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.rates import predictor
from bayesdemog.rates.design import make_design
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.states import flows_of
from tests.support import crossed

FRAME = crossed(flow=[0, 1], area=list("abc"), time=["2000", "2001", "2002"])
FRAME["income"] = np.random.default_rng(0).normal(size=len(FRAME))
FLOW = FRAME.pop("flow").to_numpy()
SLOT = np.repeat(np.arange(9), [1, 3, 2] * 3)
WEIGHT = np.linspace(0.1, 1, len(FLOW))
TERMS = {
    "level": bd.Fixed(),
    "trend": bd.Walk("time", by="area"),
    "slope": bd.Fixed(x="income", where={"area": "b"}),
}
DESIGN = make_design(
    flows_of(bd.States(["north", "south"])),
    TERMS,
    Grid({"time": np.arange(2000.0, 2004)}),
    {"data": Cells(FRAME, FLOW, SLOT, WEIGHT, np.ones(9), np.ones(9))},
    np.zeros(2),
)
DRAWS = DESIGN.draw_prior(np.random.default_rng(1), 2, 3)


def looked_up(cell):
    flow, (area, time, income) = FLOW[cell], FRAME.iloc[cell]
    trend = DRAWS["trend"].values[:, :, flow, "abc".index(area), int(time) - 2000]
    centred = income - FRAME["income"][FRAME["area"] == "b"].mean()
    slope = DRAWS["slope"].values[:, :, flow] * centred * (area == "b")
    return DRAWS["level"].values[:, :, flow] + trend + slope


LOGS = np.stack([looked_up(cell) for cell in range(len(FLOW))], axis=-1)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.integers(0, 17), max_size=8), max_size=6), st.integers(0, 200))
def test_any_chunks_give_the_same_however_little_is_kept_at_hand(chunks, held):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(predictor, "HELD", held)
        by_chunk = predictor.Predictor(DESIGN.matrix(FRAME, FLOW), DRAWS)
    for cells in (np.array(chunk, dtype=int) for chunk in chunks):
        np.testing.assert_allclose(by_chunk(cells), LOGS[..., cells], atol=1e-12)


def test_an_entrys_rates_are_weighted_sums_whole_or_by_slot():
    expected = (np.exp(LOGS) * WEIGHT) @ (SLOT[:, None] == np.arange(9))
    np.testing.assert_allclose(DESIGN.entry_rates(DRAWS, "data"), expected)
    of_slots = DESIGN.slot_rates(DRAWS, "data")
    for slots in ([7, 0, 2], [0, 3], [4]):
        np.testing.assert_allclose(of_slots(np.array(slots)), expected[..., slots])
