"""Both back ends give the same posterior. ``make test-backends`` runs these, since they compile."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import bayesdemog as bd
from bayesdemog._kernels.graphs import INTERPRETED, Conditional
from bayesdemog._utils.summary import summarise
from bayesdemog.inference.backends import BACKENDS, get_backend
from bayesdemog.inference.pymc_model import build
from bayesdemog.posterior.schema import stored_groups
from tests.commands import in_a_process
from tests.every_kind import KINDS, MODELS, joint
from tests.inference.backends.outside import assert_right_posterior, declined_model
from tests.inference.laplace import structures

pytestmark = pytest.mark.backends
RUN = {"chains": 2, "draws": 1000, "progress": False}


@pytest.mark.parametrize("name", MODELS)
def test_the_log_density_and_its_gradient_are_equal(name):
    model, rng = MODELS[name]()._bound, np.random.default_rng(0)
    built, start = build(model)
    variables, functions, firsts = built.continuous_value_vars, [], []
    # The counts' flat prior is a constant, for which the tape has no need.
    terms = [rv for rv in (*built.basic_RVs, *built.potentials) if rv.dtype.startswith("float")]
    logp = built.logp([*terms, *(rv for rv in built.observed_RVs if rv not in terms)])
    for backend in map(get_backend, BACKENDS):
        firsts.append(backend.first_point(built, start))
        with backend.in_use():
            functions.append(Conditional(variables, firsts[0], [logp], True, INTERPRETED))
    for key, value in firsts[0].items():
        np.testing.assert_allclose(firsts[1][key], value, atol=1e-12)

    centre = np.concatenate([firsts[0][variable.name].ravel() for variable in variables])
    for _ in range(5):
        point, results = dict(firsts[0]), []
        for key, entry in model.entries.items():
            point |= entry.initial_values(key, rng)
        vector = centre + rng.normal(0, 0.5, len(centre))
        for function in functions:
            function.hold(point)
            (value,), gradient = function(vector)
            results.append(np.append(value, gradient))
        assert np.isfinite(results).all()
        np.testing.assert_allclose(*results, rtol=1e-8, atol=1e-8)


def assert_same_posterior(one, other):
    """The mean and the mean absolute deviation of every variable, within 4.5 standard errors."""
    assert [fit.settings["backend"] for fit in (one, other)] == list(BACKENDS)
    assert one.settings["fallback"] is None
    assert stored_groups(one._sample).keys() == stored_groups(other._sample).keys()
    for group in {"posterior", "scores"} & one._sample.groups.keys():
        datasets = [fit._sample.groups[group] for fit in (one, other)]
        xr.testing.assert_equal(*(dataset.coords.to_dataset() for dataset in datasets))
        assert list(datasets[0]) == list(datasets[1])
        for name, draws in datasets[0].items():
            pair = [data[name].values.reshape(*draws.shape[:2], -1) for data in datasets]
            centre = np.median(pair, axis=(0, 1, 2))
            a, b = (summarise(np.dstack([x, np.abs(x - centre)])) for x in pair)
            error = np.sqrt(a["sd"] ** 2 / a["ess"] + b["sd"] ** 2 / b["ess"]).fillna(0)
            assert ((a["mean"] - b["mean"]).abs() <= 4.5 * error + 1e-9).all(), name
            assert not (np.minimum(a["ess"], b["ess"]) < 50).any(), name


@pytest.mark.parametrize("name", [*KINDS[:-1], "joint"])
def test_the_draws_agree(name):
    # The histories' deaths may come from either state, and chains pass slowly between the two.
    model, run = MODELS[name](), RUN | ({"draws": 8000} if name == "histories" else {})
    fits = [model.fit(backend=name, seed=k, **run) for k, name in enumerate(BACKENDS)]
    assert_same_posterior(*fits)


def test_the_laplace_method_gives_the_same_draws_and_scores():
    one, other = (joint().fit(method="laplace", backend=name, seed=1, **RUN) for name in BACKENDS)
    assert_same_posterior(one, other)
    assert one.settings["check"] == pytest.approx(other.settings["check"], rel=0.05, abs=0.05)


def test_the_draws_agree_in_the_coordinates_of_an_arrow_with_a_dispersion():
    areas = structures.areas()
    model = bd.Model(
        bd.Rates(areas.rates.states, areas.rates.terms | {"cells": bd.Dispersion()}), areas.data
    )
    assert structures.latent_of(model).plans[0].key == "region"
    assert_same_posterior(
        *(model.fit(backend=name, seed=k, **RUN) for k, name in enumerate(BACKENDS))
    )


WITHOUT_THE_TAPE = """
import sys
sys.modules["bayesdemog.inference.backends.tape"] = None
{}
import bayesdemog as bd
from tests.fixtures import make
"""


def without_the_tape(code, folder, more_damage=""):
    code = WITHOUT_THE_TAPE.format(more_damage) + code
    done = in_a_process("-c", code, program=[sys.executable], cwd=folder)
    assert done.returncode == 0, done.stderr


def test_an_account_agrees_and_resumes_where_the_tape_cannot_be_imported(tmp_path):
    code = f"""
from bayesdemog.inference.checkpoint import Checkpoints

rates, data = make.account()
model, save, saved = bd.Model(rates, {{"d": data}}), Checkpoints.save, []
run = {RUN} | dict(seed=1, backend="pytensor", cores=1)
model.fit(**run | dict(cores=2)).save("unbroken.nc")

def stop_in_warm_up(*arguments):
    saved.append(save(*arguments))
    if len(saved) == 2:
        raise KeyboardInterrupt

Checkpoints.save = stop_in_warm_up
try:
    model.fit(checkpoint="run", **run)
except KeyboardInterrupt:
    model.fit(checkpoint="run", **run).save("resumed.nc")
"""
    without_the_tape(code, tmp_path)
    unbroken, resumed = (bd.load(tmp_path / f"{name}.nc") for name in ("unbroken", "resumed"))
    xr.testing.assert_equal(resumed._sample.posterior, unbroken._sample.posterior)
    assert_same_posterior(MODELS["account"]().fit(seed=0, **RUN), unbroken)
    with pytest.raises(bd.InputError, match="differs in its backend"):
        MODELS["account"]().fit(seed=1, checkpoint=tmp_path / "run", **RUN)


def test_the_advice_works_where_the_private_names_have_gone(tmp_path):
    """The libraries keep the names that they have imported themselves."""
    damage = """
import pytensor.link.numba.dispatch, numba.core.caching, numba.core.ccallback
del pytensor.link.numba.dispatch.basic.register_funcify_default_op_cache_key
del numba.core.caching.FunctionCache
"""
    code = f"""
rates, data = make.censored()
model = bd.Model(rates, {{"d": data}})
try:
    model.fit()
except ImportError as error:
    assert 'backend="pytensor"' in error.__notes__[0]
    model.fit(seed=1, backend="pytensor", **{RUN}).save("fit.nc")
"""
    without_the_tape(code, tmp_path, damage)
    assert_same_posterior(MODELS["censored"]().fit(seed=0, **RUN), bd.load(tmp_path / "fit.nc"))


def test_an_op_runs_under_numba_where_its_private_lowering_fails(tmp_path):
    damage = f"""
import os
os.environ["NUMBA_CACHE_DIR"] = {str(tmp_path)!r}
from bayesdemog._kernels import calling
del calling._assemble
"""
    code = """
import pytensor, pytensor.tensor as pt
rates = pt.dvector()
q = pytensor.function([rates], bd.ctmc.generator(rates, [(0, 1)]), mode="NUMBA")([0.5])
assert q.tolist() == [[-0.5, 0.5], [0, 0]]
"""
    without_the_tape(code, tmp_path, damage)


def test_a_fallback_on_a_cluster_warns_once_here_and_draws_the_same():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as workers,
        Client(workers, set_as_default=False) as client,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        there = declined_model().fit(seed=1, client=client, **RUN)
        table = pd.DataFrame({"region": ["North", "South"], "rate": 0.02})
        data = {"study": there.model.data["study"].from_spec({"table": table})}
        quick = {"method": "laplace", "client": client}
        groups = bd.fit_by(there.model.rates, data, "region", **quick)
    assert sum("PyTensor takes the place" in str(warning.message) for warning in caught) == 2
    for fit in (there, *groups.fits.values()):
        assert fit.settings["backend"] == "pytensor" and "Cosh" in fit.settings["fallback"]
    assert_right_posterior(there)
    here = declined_model().fit(seed=1, backend="pytensor", **RUN)
    xr.testing.assert_equal(there._sample.posterior, here._sample.posterior)
