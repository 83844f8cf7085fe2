"""PyTensor's floatX = float32 changes no result."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy.linalg import expm

import bayesdemog as bd
from bayesdemog._utils import precision
from tests.fixtures import make

KINDS = [
    make.registration,
    make.last_move,
    make.stocks,
    make.histories,
    make.durations,
    make.account,
]
SHORT = {"seed": 1, "chains": 1, "draws": 10, "tune": 10, "thin": 1, "progress": False}
# Nothing is compiled, which would take minutes.
PYTHON = {"mode": pytensor.compile.Mode("py", None), "cxx": ""}


def using(floatx):
    return pytensor.config.change_flags(floatX=floatx, **PYTHON)


def model_of(kind):
    rates, data = kind()
    return bd.Model(rates, {"d": data})


def twice():
    rates, data = make.registration()
    return bd.Model(rates, {"d": data, "again": data})


@pytest.mark.parametrize(
    ("kind", "method"), [*((kind, "nuts") for kind in KINDS), (None, "laplace")]
)
def test_a_fit_has_the_same_draws_and_leaves_the_setting(kind, method):
    model = model_of(kind) if kind else twice()
    usual = model.fit(method=method, **SHORT)
    with pytensor.config.change_flags(floatX="float32"):
        found = model.fit(method=method, **SHORT)
        assert pytensor.config.floatX == "float32"
    for group in set(usual._sample.groups) - {"sample_stats"}:
        xr.testing.assert_identical(found._sample.groups[group], usual._sample.groups[group])


def test_blocks_that_overlap_as_threads_do_stay_in_float64():
    first, second = precision.float64(), precision.float64()
    with using("float32"):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert pytensor.config.floatX == "float64"
        second.__exit__(None, None, None)
        assert pytensor.config.floatX == "float32"


def test_to_pymc_gives_the_same_model_and_says_that_it_changed_the_setting():
    def steps():
        with model_of(make.registration).to_pymc() as built:
            point = built.initial_point()
            return pm.NUTS(rng=1).step(point)[0], built.compile_logp()(point)

    with using("float64"):
        usual = steps()
    with using("float32"), pytest.warns(UserWarning, match='floatX is now "float64"'):
        np.testing.assert_equal(steps(), usual)


@pytest.mark.extended
@pytest.mark.parametrize("kind", [make.registration, make.last_move, make.durations, make.account])
def test_add_data_gives_the_likelihood_of_float64_to_a_model_in_float32(kind):
    rates, data = kind()

    def density_and_gradient():
        with pm.Model() as built:
            rate = pm.Flat("rate", initval=1 / 32)
            bd.add_data("d", data, rates.states, lambda cells: rate.repeat(len(cells)))
            values = built.continuous_value_vars
            point = built.initial_point()
            pm.NUTS(values, rng=1, step_scale=1e-4, early_max_treedepth=1).step(point)
            # Either type holds this point exactly, before and after the variables' transforms.
            point |= {value.name: np.round(point[value.name] * 64) / 64 for value in values}
            point |= {name: 0 * point[name] for name in point if name.endswith("_log__")}
            if kind is make.account:
                assert bd.AccountStep(rng=1).step(point)[0]["rate"].dtype == rate.dtype
            parts = [rv for rv in built.basic_RVs if rv.name in ("d", "d__counts__raw")]
            likelihood = pm.math.sum([term.sum() for term in built.logp(parts, sum=False)])
            outputs = [likelihood, *pytensor.grad(likelihood, values)]
            return built.compile_fn(outputs, inputs=built.value_vars)(point)

    with using("float64"):
        usual = density_and_gradient()
    with using("float32"):
        found = density_and_gradient()
    assert found[0] == usual[0]
    for slope, wanted in zip(found[1:], usual[1:], strict=True):
        np.testing.assert_allclose(slope, wanted, rtol=1e-6)


def test_the_markov_block_rounds_no_argument():
    with using("float32"):
        rate = pt.scalar()
        found = bd.ctmc.transition_matrix(bd.ctmc.generator([0.1, 0.3], [(0, 1), (1, 0)]), 2.1)
        years = bd.ctmc.occupancy(bd.ctmc.generator(rate[None], [(0, 1)]), 2.1)[0, 0]
        values = found.eval(), years.eval({rate: 0.25}), pt.grad(years, rate).eval({rate: 0.25})
    np.testing.assert_allclose(values[0], expm(np.array([[-0.1, 0.1], [0.3, -0.3]]) * 2.1), 1e-11)
    survival = np.exp(-0.25 * 2.1)
    assert values[1] == pytest.approx((1 - survival) / 0.25, rel=1e-11)
    assert values[2] == pytest.approx((2.1 * survival - values[1]) / 0.25, rel=1e-6)
