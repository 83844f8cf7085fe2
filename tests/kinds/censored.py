"""Tables as an office would suppress them, and a check of a model's gradient."""

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.pymc_model import build

DYING = bd.States(exits=["dead"])
SHORT = {"seed": 1, "chains": 2, "cores": 1, "draws": 400, "tune": 400, "progress": False}


def marked(frame, lower, upper):
    """The frame with "..C" for each count in the range."""
    hidden = frame["count"].between(lower, upper)
    return frame.assign(count=frame["count"].astype(object).mask(hidden, "..C"))


def suppressed(frame, lower, upper):
    return bd.read_table(marked(frame, lower, upper), censored={"..C": [lower, upper]})


def table_of(rows, columns):
    """A table whose counts are numbers, ranges as pairs, or None for missing."""
    frame = pd.DataFrame(
        [(*row[:-1], row[-1]) for row in rows], columns=[*columns.split(), "count"]
    )
    ranges = {row[-1] for row in rows if isinstance(row[-1], tuple)}
    marks = {ends: "..C" + "x" * k for k, ends in enumerate(sorted(ranges))}
    frame["count"] = [marks.get(row[-1], row[-1]) for row in rows]
    return bd.read_table(frame, censored={mark: list(ends) for ends, mark in marks.items()})


def check_gradient(model, rtol=1e-5):
    """The tape runs the model, agrees with PyMC's own density, and has the slope of its values."""
    built, start = build(model._bound)
    density = PosteriorDensity(built, start, get_backend("tape"))
    function, rng = density.logp, np.random.default_rng(1)
    point = density.start + rng.normal(0, 0.3, len(density.start))
    value, gradient = function(point)
    steps = 1e-4 * np.eye(len(point))
    slopes = [(function(point + step)[0] - function(point - step)[0]) / 2e-4 for step in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=rtol, atol=rtol)

    shapes = [built[rv.name].shape.eval(mode="FAST_COMPILE") for rv in built.free_RVs]
    parts = np.split(point, np.cumsum([shape.prod() for shape in shapes]))
    given = {
        built.rvs_to_values[rv].name: part.reshape(shape)
        for rv, part, shape in zip(built.free_RVs, parts, shapes, strict=False)
    }
    np.testing.assert_allclose(built.compile_logp(mode="FAST_COMPILE")(given), value, atol=1e-6)
    np.testing.assert_allclose(
        built.compile_dlogp(mode="FAST_COMPILE")(given), gradient, 1e-6, 1e-6
    )
