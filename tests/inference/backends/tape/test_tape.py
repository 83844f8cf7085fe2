"""The tape against PyTensor's own values and gradients."""

import copy

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog._kernels.graphs import Conditional, varying_sum
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.pymc_model import build
from bayesdemog.rates.kronecker import Complement
from benchmarks.validation.design import designs
from tests.support import ROOT

TAPE = get_backend("tape")
WIDE = np.random.default_rng(0).normal(size=(18, 5))
GRAPHS = {
    "arithmetic": lambda x: (2 - x[:3]) * x[3:] / (3 + x[0] ** 2) - x[1] / 4,
    "curves": lambda x: pt.log1p(pt.exp(x)) ** 1.5 + pt.sqrt(pt.sigmoid(x)) + pt.softplus(-x),
    "branches": lambda x: pt.switch((x > 0.1) & (x <= 1), pt.log(x), x**2) + (x[0] >= x[1]),
    "moves": lambda x: pt.concatenate([x[[0, 0, 5]], x.reshape((2, 3)).T[:, 1], pt.ones(2)]) ** 2,
    "sums": lambda x: (x.reshape((2, 3, 1)) * WIDE[:3]).sum(axis=(0, 2)) * x.sum(),
    "repeated places": lambda x: pt.exp(pt.ones(4)[np.array([3, 0, 3, -1, 1, 0])].inc(x)),
    "products": lambda x: x.reshape((2, 3)) @ WIDE[:3] @ (WIDE[:2].T * x[0]),
    "long rows": lambda x: pt.exp(x[np.arange(36).reshape(2, 18) % 5] @ WIDE / 9),
    "reflection": lambda x: Complement.sum_to_zero(4).apply(x.reshape((2, 3)), False, xp=pt) ** 2,
}


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients_match_pytensor(name):
    x = pt.vector(shape=(6,), dtype="float64")
    values = GRAPHS[name](x).ravel()
    total = (values * (1 + pt.arange(values.size))).sum()
    expected = pytensor.function([x], [values, pytensor.grad(total, x)], mode="FAST_COMPILE")
    run = TAPE.compile(x, [total, values], gradient=True)

    @given(st.integers(0, 10**6))
    def check(seed):
        point = np.random.default_rng(seed).normal(size=6)
        with np.errstate(invalid="ignore"):
            wanted = expected(point)
        (_, found), gradient = run(point)
        np.testing.assert_allclose(found, wanted[0], rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(gradient, wanted[1], rtol=1e-9, atol=1e-11)

    check()


def emptied():
    """A state that empties needs the saddlepoint kernel."""
    stocks = pd.DataFrame({"group": list("aabb"), "state": list("xyxy"), "count": [3, 4, 2, 9]})
    flows = stocks[["group"]].assign(origin=list("xyxy"), destination=list("yxyx"))
    data = bd.Registration(stocks, flows.assign(count=[4, 1, 3, 1]), length=1)
    model = bd.Model(bd.Rates(bd.States(["x", "y"]), {"g": bd.Pooled(by="group")}), {"d": data})
    assert model.data["d"]._likelihood.hard.all()
    return model


def stayers():
    return designs()["last-move"].model()


def stays():
    table = pd.DataFrame({"end_lower": [1.0, 2, 0.5, 4], "end_upper": [2, 2, 3, np.inf]})
    return bd.Model(bd.Rates(bd.States(exits=["left"])), {"d": bd.Durations(table)})


@pytest.mark.parametrize(
    "source",
    [
        "heart-transplant",
        "dutch-marriage",
        "brazil-migration",
        "us-marriage",
        emptied,
        stays,
        stayers,
    ],
)
def test_each_kind_runs_on_a_tape_and_matches_pymc(source):
    model = source() if callable(source) else bd.read_recipe(ROOT / "models" / source)
    built, start = build(model._bound)
    density = PosteriorDensity(built, start, TAPE)
    point = density.start + np.random.default_rng(1).normal(0, 0.3, len(density.start))
    values, logp = [built.rvs_to_values[variable] for variable in built.free_RVs], built.logp()
    shapes = [built[variable.name].shape.eval(mode="FAST_COMPILE") for variable in built.free_RVs]
    parts = np.split(point, np.cumsum([shape.prod() for shape in shapes]))
    wanted = pm.compile(values, [logp, *pytensor.grad(logp, values)], mode="FAST_COMPILE")(
        *(part.reshape(shape) for part, shape in zip(parts, shapes, strict=False))
    )
    value, gradient = density.logp(point)
    assert value == pytest.approx(wanted[0], abs=1e-6)
    slopes = np.concatenate([slope.ravel() for slope in wanted[1:]])
    np.testing.assert_allclose(gradient, slopes, rtol=1e-7, atol=1e-7)
    assert np.isnan(density.logp(point * np.nan)[0])


@pytest.mark.parametrize(
    "source",
    [
        "regional-account",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("denmark", "combined-sources")),
    ],
)
def test_an_account_runs_on_a_tape_with_its_counts_held(source):
    model = bd.read_recipe(ROOT / "models" / source)
    built, start = build(model._bound)
    rng, smooth = np.random.default_rng(1), built.continuous_value_vars
    # In Python, PyTensor cannot evaluate the one addition of over 31 terms that `logp()` may be.
    sums = [term.sum() for term in built.logp(sum=False)]
    logp = pt.stack(sums) @ np.ones(len(sums))
    first, terms = TAPE.first_point(built, start), varying_sum(built.logp(sum=False), smooth)
    with TAPE.in_use():
        density = Conditional(smooth, first, [terms], gradient=True)
    wanted = pm.compile(built.value_vars, [logp, *pytensor.grad(logp, smooth)], mode="FAST_COMPILE")
    gaps = []
    # A copy, as another process gets it, must read its own counts.
    for conditional in (density, copy.deepcopy(density)):
        point = first | {k.name: first[k.name] + rng.normal(0, 0.1) for k in smooth}
        for name, entry in model.data.items():
            point |= entry.initial_values(name, rng)
        conditional.hold(point)
        (value,), gradient = conditional(np.concatenate([point[k.name].ravel() for k in smooth]))
        expected, *slopes = wanted(**point)
        gaps.append(value - expected)
        slopes = np.concatenate([k.ravel() for k in slopes])
        np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-6)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-3)


def test_pytensor_reads_a_held_variable_outside_a_kernel():
    x, n = pt.dvector("x"), pt.lscalar("n")
    function = Conditional([x], {"x": np.zeros(2), "n": np.array(1)}, [(n * x**2).sum()], True)
    function.hold({"n": np.array(3)})
    (value,), gradient = function(np.array([1.0, 2.0]))
    assert value == 15
    np.testing.assert_array_equal(gradient, [6, 12])
