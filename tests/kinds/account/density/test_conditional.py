"""The density given the counts, and its stated curvature, against the factors one by one."""

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog._kernels.graphs import first_point
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.pilot import run_pilot
from bayesdemog.inference.pymc_model import build
from bayesdemog.kinds.account.density.factors import log_density
from bayesdemog.rates import partial_sums
from benchmarks.large_accounts import models, simulate

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")


@pytest.fixture(scope="module", params=["pool", "net"])
def areas(request):
    """Births that share their mothers, a learnt coverage, and terms that are summed in tables."""
    rng, backend = np.random.default_rng(0), get_backend("tape")
    country = simulate.grow(3, rng, ages=52, years=2)
    automatic = models.simulated(country, rng, request.param)
    flows = ["dead", *(["moves_out", "moves_in"] if request.param == "pool" else [])]
    terms = {
        "age": bd.Smooth("age", size=6, on=flows, per="all"),
        "sex": bd.Fixed(by="sex", on=["dead", "births"], per="all"),
        "area": bd.Pooled(on="dead"),
        "trend": bd.Fixed(x="time", on="dead", per="all"),
    }
    model = bd.Model(bd.Rates(automatic.rates.states, terms), automatic.data)
    with backend.in_use(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(partial_sums, "MANY_CELLS", 1)
        built, start = build(model._bound)
        point = first_point(built, start)
        block = bd.AccountStep(model=built, initial_point=point)._gibbs_block
        held = {value.name: point[value.name].copy() for value in built.discrete_value_vars}
        return model, PosteriorDensity(built, start, backend, held), block, point


def test_it_follows_the_counts_as_they_change(areas):
    model, density, block, point = areas
    factors, rng = model.data["country"]._plan.system.density, np.random.default_rng(1)
    state, (name,) = block.initial_state(point), density.held
    for _ in range(3):
        before = point[name]
        state, point, _ = block.transition(state, point, rng, tune=False)
        assert (point[name] != before).any()
        density.hold(point)
        theta = density.raveled(point) + rng.normal(0, 0.5, len(density.start))
        (value, gradient), (a, b, rest) = density.logp(theta), block.evaluate(theta)
        assert value == pytest.approx(log_density(factors, point[name], a, b)[0] + rest, rel=1e-11)
        step = 1e-4 * rng.standard_normal(len(theta))
        rise = density.logp(theta + step)[0] - density.logp(theta - step)[0]
        assert rise == pytest.approx(2 * gradient @ step, rel=1e-4)
    density.hold({name: point[name] + np.eye(1, len(before), dtype=np.int32)[0]})
    assert not np.isfinite(density.logp(theta)[0])


def test_the_tables_of_terms_give_the_designs_rates(areas):
    model, density, block, _ = areas
    theta = density.start + np.random.default_rng(2).normal(0, 1, len(density.start))
    rates = model._bound.design.entry_rates(density.posterior(theta[None, None]), "country")[0, 0]
    deaths = model.data["country"]._plan.system.components[0]
    assert deaths.series.name == "dead"
    a = block.evaluate(theta)[0][: len(deaths.edges)]
    np.testing.assert_allclose(a, rates[deaths.slots] * deaths.scale, rtol=1e-12)


def test_the_chart_starts_at_the_point_and_is_round(areas):
    model, density, block, point = areas
    rng = np.random.default_rng(3)
    with get_backend("tape").in_use():
        chart, mode, point, _ = run_pilot(
            model._bound, density, [block], point, 3, rng, cautious=False
        )
    theta = density.raveled(point) + rng.normal(0, 0.3, len(density.start))
    anchored = np.append(np.zeros(chart.free), chart.anchor(theta, rng))
    np.testing.assert_allclose(chart.points(anchored[None])[0][0], theta, atol=1e-9)

    steps, spare = mode.gaussian.root(np.eye(mode.gaussian.size))
    columns = [
        density.logp(mode.point - step)[1] - density.logp(mode.point + step)[1]
        for step in 1e-3 * steps
    ]
    curvature = steps @ np.array(columns).T / 2e-3 + sum(each @ each.T for each in spare)
    assert np.median(np.abs(np.log(np.linalg.eigvalsh(curvature)))) < 0.05
