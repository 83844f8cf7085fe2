import warnings

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.linalg import expm

import bayesdemog as bd
from bayesdemog.inference.backends import get_backend

CHAIN = [(0, 1), (1, 2)]


def chain(rates):
    return np.array([[-rates[0], rates[0], 0], [0, -rates[1], rates[1]], [0, 0, 0]])


@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_batches_broadcast_and_differentiate(mode):
    rates, t = pt.tensor("rates", shape=(2, 1, 2)), pt.vector("t")
    q = bd.ctmc.generator(rates, CHAIN)
    p = bd.ctmc.transition_matrix(q, t)
    weights = np.random.default_rng(0).normal(size=(2, 2, 3, 3, 3))
    cost = (weights[0] * p).sum() + (weights[1] * bd.ctmc.occupancy(q, t)).sum()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        run = pytensor.function([rates, t], [cost, p, *pt.grad(cost, [rates, t])], mode=mode)

    point = [np.array([[[0.3, 0.3]], [[2.0, 0.01]]]), np.array([0.1, 1.0, 9.0])]
    _, values, *gradients = run(*point)
    expected = [[expm(chain(row[0]) * time) for time in point[1]] for row in point[0]]
    np.testing.assert_allclose(values, expected, atol=1e-12)
    for array, gradient in zip(point, gradients, strict=True):
        for place in np.ndindex(array.shape):
            array[place] += 1e-6
            ahead = run(*point)[0]
            array[place] -= 2e-6
            behind = run(*point)[0]
            array[place] += 1e-6
            assert gradient[place] == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.extended
@pytest.mark.parametrize("square", [False, True])
def test_the_tape_runs_the_public_functions(square):
    """Against SciPy, and central differences. The two rates are equal, so Q is defective."""
    x, weights = pt.vector(shape=(4,), dtype="float64"), np.arange(18.0).reshape(2, 3, 3) % 5
    rates = x[np.array([[3, 0, 3], [3, 3, 1], [3, 3, 3]])] * np.eye(3, k=1) if square else x[:2]
    q = bd.ctmc.generator(rates, None if square else CHAIN)
    p = bd.ctmc.transition_matrix(q, x[2:])
    cost = (weights * (p + bd.ctmc.occupancy(q, 1.5) ** 2)).sum()
    run, point = get_backend("tape").compile(x, [cost, p], True), np.array([0.4, 0.4, 0.7, 9.0])
    (_, matrices), gradient = run(point)
    np.testing.assert_allclose(matrices, [expm(chain(point) * t) for t in point[2:]], atol=1e-13)
    slopes = [(run(point + h)[0][0] - run(point - h)[0][0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6)


def test_generator_from_states_or_matrices():
    states = bd.States(["a", "b"], moves={"a": ["b"], "b": ["dead"]}, exits=["dead"])
    expected = chain([0.25, 0.5])
    square = [[9, 0.25, 0], [0, np.nan, 0.5], [0, 0, 0]]
    for q in (bd.ctmc.generator([0.25, 0.5], states), bd.ctmc.generator(square)):
        np.testing.assert_array_equal(q.eval(mode="FAST_COMPILE"), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bd.ctmc.generator([1.0], CHAIN), "2 moves"),
        (lambda: bd.ctmc.generator([1.0], [(1, 1)]), "two different"),
        (lambda: bd.ctmc.generator([1.0, 1.0], [(0, 1), (0, 1)]), "twice"),
        (lambda: bd.ctmc.transition_matrix(np.zeros((2, 3)), 1), "shape"),
    ],
)
def test_wrong_shapes_are_named(call, message):
    with pytest.raises(bd.InputError, match=message):
        call()


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.extended
def test_both_samplers_find_the_posterior_that_quadrature_gives(sampler):
    counts = np.array([55, 33, 12])
    with pm.Model() as model:
        log_rates = pm.Normal("log_rates", -1, 1, shape=2)
        p = bd.ctmc.transition_matrix(bd.ctmc.generator(pt.exp(log_rates), CHAIN), 2.0)
        pm.Potential("seen", (counts * pt.log(p[0])).sum())
        options = {"draws": 1500, "tune": 400, "chains": 2, "cores": 1}
        if sampler == "nutpie":
            compiled = nutpie.compile_pymc_model(model)
            trace = nutpie.sample(compiled, seed=1, progress_bar=False, **options)
        else:
            trace = pm.sample(step=pm.NUTS(), random_seed=1, progressbar=False, **options)
    draws = trace.posterior["log_rates"].values.reshape(-1, 2)

    grid = np.stack(np.meshgrid(*[np.linspace(-3, 0.5, 60)] * 2), axis=-1).reshape(-1, 2)
    rows = np.array([expm(2 * chain(np.exp(point)))[0] for point in grid])
    log_density = np.log(rows) @ counts - ((grid + 1) ** 2).sum(axis=1) / 2
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights, axis=0)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights, axis=0))
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.1
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.08)
