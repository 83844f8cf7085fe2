"""A design never changes, and a forecast makes a new one."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog.rates.design import make_design
from bayesdemog.rates.extend import extend, grid_until
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.states import flows_of
from tests.support import crossed

FLOWS = flows_of(bd.States(["north", "south"]))


def design_of(term):
    frame = crossed(flow=[0, 1], time=["2000", "2001", "2002"])
    flow, ones = frame.pop("flow").to_numpy(), np.ones(len(frame))
    cells = Cells(frame, flow, np.arange(len(frame)), ones, ones, ones)
    grid = Grid({"time": np.arange(2000.0, 2004)})
    return make_design(FLOWS, {"trend": term}, grid, {"data": cells}, np.zeros(2))


def forecast(design):
    rng, cells = np.random.default_rng(0), design.cells["data"]
    later = replace(cells, frame=cells.frame.assign(time="2004"))
    grid = grid_until(design.grid, 2005)
    return extend(design, design.draw_prior(rng, 1, 2), "data", grid, later, rng)


def test_a_forecast_leaves_the_design_as_it_was():
    design = design_of(bd.Walk("time"))
    later, draws = forecast(design)
    assert later.effects["trend"].layout.shape == draws["trend"].shape[2:] == (2, 4)
    effect = design.effects["trend"]
    assert effect.layout.shape == (2, 3) and design.grid.breaks["time"][-1] == 2003
    for part, field in ((effect, "mean"), (effect.layout, "centre"), (effect.subspaces[0], "sd")):
        with pytest.raises(FrozenInstanceError):
            setattr(part, field, 1.0)


def test_an_attraction_along_time_is_refused_a_forecast():
    with pytest.raises(bd.InputError, match="To forecast, use a Walk, Smooth or Pooled term"):
        forecast(design_of(bd.Attraction("time")))
