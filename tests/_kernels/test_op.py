"""One kernel in each of its forms: Python, PyTensor's numba mode, and the tape."""

import os
import subprocess
import sys
from typing import NamedTuple

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError

from bayesdemog._kernels.arrays import Bool1D, Float1D, Float2D, Float3D, Int1D, conform
from bayesdemog._kernels.calling import c_entry, try_nest
from bayesdemog._kernels.jit import jit
from bayesdemog._kernels.op import KernelOp
from bayesdemog.inference.backends.tape.record import record
from bayesdemog.inference.backends.tape.tape import Run, Tape
from tests.support import ROOT


class Selection(NamedTuple):
    used: Bool1D
    flip: bool
    column: Int1D


class Observations(NamedTuple):
    scale: float
    selection: Selection
    layer: int
    targets: Float3D


@jit
def squares(x: Float1D, data: Observations, shift: Float1D) -> tuple[np.ndarray, ...]:
    if shift[0] > 100:
        raise ValueError("too far")
    terms, x_bar, shift_bar = np.zeros(len(x)), np.zeros(len(x)), np.zeros(1)
    scale = -data.scale if data.selection.flip else data.scale
    for k in range(len(x)):
        if data.selection.used[k]:
            gap = x[k] + 2 * shift[0] - data.targets[data.layer, k, data.selection.column[k]]
            terms[k], x_bar[k] = scale * gap**2, 2 * scale * gap
            shift_bar[0] += 4 * scale * gap
    return terms, x_bar, shift_bar, data.layer


@jit
def row_products(x: Float2D) -> tuple[np.ndarray, np.ndarray]:
    products, gradient = np.empty(len(x)), np.empty(x.shape)
    for k in range(len(x)):
        products[k], gradient[k, 0], gradient[k, 1] = x[k, 0] * x[k, 1], x[k, 1], x[k, 0]
    return products, gradient


SQUARES = KernelOp(squares, "x", "shift")
ROW_PRODUCTS = KernelOp(row_products, "x", by_row=True)
TARGETS = np.arange(12.0).reshape(2, 3, 2).T
DATA = Observations(0.5, Selection([1, 0, 1], True, [1, 0, 0]), 1, TARGETS)
POINT = np.array([0.3, -1.2, 2.0, 0.7, 1.1, -0.4])


def with_kernels(x):
    return SQUARES(x[::2], DATA, x[1:2]) + (ROW_PRODUCTS(x.reshape((2, 3)).T) ** 3).sum()


def on_tape(x, output):
    tape = Tape(6)
    return tape, record(tape, {x: np.arange(6) + 1}, [output])[0]


@pytest.mark.extended
@pytest.mark.parametrize("form", ["FAST_COMPILE", "NUMBA", "tape"])
def test_each_form_matches_the_same_function_as_a_graph(form):
    x = pt.vector(shape=(6,), dtype="float64")
    gaps = x[[0, 4]] + 2 * x[1] - TARGETS[1, [0, 2], [1, 0]]
    plain = -0.5 * (gaps**2).sum() + ((x[:3] * x[3:]) ** 3).sum()
    expected = pytensor.function([x], [plain, pt.grad(plain, x)], mode="FAST_COMPILE")(POINT)
    total = with_kernels(x)
    if form == "tape":
        function = Run(*cloudpickle.loads(cloudpickle.dumps(on_tape(x, total))), gradient=True)
    else:
        function = pytensor.function([x], [total, pt.grad(total, x)], mode=form)
    for actual, wanted in zip(function(POINT), expected, strict=True):
        np.testing.assert_allclose(actual, wanted, rtol=1e-12)
    assert len(squares.signatures) <= 1 and len(row_products.signatures) <= 1


def test_this_numba_has_what_the_numba_form_needs():
    """Or else every Op would quietly run through Python."""
    assert try_nest(np.zeros(2), np.zeros(4)[::2], np.array(3)) == 3


def test_the_tape_rejects_a_point_at_which_a_kernel_raises():
    x = pt.vector(shape=(6,), dtype="float64")
    run = Run(*on_tape(x, with_kernels(x)), gradient=True)
    assert np.isnan(run(np.full(6, 101.0))[0]) and np.isfinite(run(POINT)[0])


def test_a_derivative_that_the_kernel_lacks_is_an_error_and_not_zero():
    x = pt.vector(shape=(3,), dtype="float64")
    slope = pt.grad(SQUARES(x, DATA, [0.0]), x)
    for cost in (slope.sum(), SQUARES(x, DATA._replace(scale=x[0]), [0.0])):
        with pytest.raises(NullTypeGradError):
            pt.grad(cost, x)


def test_data_are_converted_only_without_loss():
    data = conform(DATA)
    assert data.targets.flags.c_contiguous and data.selection.used.dtype == bool
    assert conform(data).targets is data.targets
    for wrong in ({"layer": 0.5}, {"targets": np.zeros((2, 2))}):
        with pytest.raises(TypeError, match="is not"):
            conform(DATA._replace(**wrong))


@pytest.mark.slow
def test_another_process_finds_the_entry_in_the_cache():
    c_entry(ROW_PRODUCTS)
    code = f"from {__name__} import *; print(c_entry(ROW_PRODUCTS).cache_hits)"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True
    )
    assert done.stdout.split() == [b"1"], done.stderr.decode()
