"""A term as a random variable, against SciPy's singular normal and the sampler's own form."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesdemog as bd
from bayesdemog.inference.pymc_model import build
from tests.support import crossed

pytestmark = pytest.mark.usefixtures("interpreted")
TERMS = {
    "level": bd.Fixed(),
    "sex": bd.Fixed(by="sex"),
    "size": bd.Fixed(x="size", per="all"),
    "age": bd.Smooth("age", by="sex"),
    "area": bd.Pooled(by="area", per="all"),
    "trend": bd.Walk("time", order=2, on="a"),
    "k": bd.Attraction(by="area", where={"sex": "f"}),
}


def model(terms=TERMS, areas=3):
    ages, states = ["0-9", "10-19", "20-29", "30-39", "40-49"], ["a", "b"]
    years = crossed(state=states, sex=["f", "m"], area=range(areas), age=ages, time=[1, 2, 3, 4])
    years["size"], years["count"] = 3.0 * (years.index % 7), 200
    flows = years.rename(columns={"state": "origin"})
    flows["destination"] = flows["origin"].map({"a": "b", "b": "a"})
    flows["count"] = np.random.default_rng(0).poisson(9, len(flows))
    data = bd.Registration(flows=flows, exposure=years, by=["sex", "area"])
    return bd.Model(bd.Rates(bd.States(states), terms), {"register": data})


@pytest.fixture(scope="module")
def forms():
    full = model()
    return full, full.to_pymc()


@pytest.mark.parametrize("name", TERMS)
def test_a_term_has_the_density_and_the_draws_of_a_singular_normal(forms, name):
    effect, rng = forms[0]._bound.design.effects[name], np.random.default_rng(0)
    scale = 0.3 + np.arange(len(effect.layout.copies)) / 4 if effect.scale_by_copy else 0.3
    columns = [
        space.matrix() * (space.sd or np.take(scale, space.copy_index, mode="wrap"))
        for space in effect.subspaces
    ]
    root, mean = np.hstack(columns) / effect.layout.spread, effect.mean.ravel()
    normal = stats.multivariate_normal(mean, root @ root.T, allow_singular=True)
    declared = pm.do(forms[1], {f"{name}__sd": scale}) if effect.learnt else forms[1]

    value = mean + root @ rng.normal(size=root.shape[1])
    found = pm.logp(declared[name], value.reshape(effect.layout.shape)).eval()
    assert found == pytest.approx(normal.logpdf(value))
    draws = pm.draw(declared[name], 300, random_seed=1).reshape(300, -1)
    scores = np.linalg.lstsq(root, (draws - mean).T)[0]
    np.testing.assert_allclose(mean + (root @ scores).T, draws, atol=1e-9)
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-4


@pytest.mark.extended
@pytest.mark.parametrize("areas", [3, 101], ids=["dense", "reflected"])
def test_the_sampler_meets_the_same_density_in_both_forms(areas):
    both = model(TERMS if areas == 3 else {"area": TERMS["area"]}, areas)
    declared, built = both.to_pymc(), build(both._bound)[0]
    ours, theirs = declared.compile_logp(), built.compile_logp()
    start = declared.initial_point()

    @given(st.integers(0, 1000))
    def check(seed):
        rng = np.random.default_rng(seed)
        point = {key: value + rng.normal(size=value.shape) for key, value in start.items()}
        renamed = {key.replace("_raw__", "__raw"): value for key, value in point.items()}
        assert ours(point) == pytest.approx(theirs(renamed), rel=1e-9)

    check()


def test_a_term_called_rates_keeps_its_name():
    declared = model({"rates": bd.Fixed()}).to_pymc()
    assert declared["rates"] in declared.free_RVs and declared["rates_"] in declared.deterministics
