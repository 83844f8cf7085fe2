"""What each term's prior is, and that PyMC and NumPy agree on the rates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog._kernels.graphs import first_point
from bayesdemog.inference.pymc_model import build
from tests.support import crossed

STATES = bd.States(["well", "ill"], moves={"well": ["ill"]}, exits="dead")
AGES = ["0-9", "10-19", "20-29", "30-39", "40-49", "50+"]
CELLS = crossed(
    state=["well", "ill"], sex=["f", "m"], region=list("abc"), age=AGES, time=range(2000, 2008)
)
CELLS["income"] = CELLS["region"].map({"a": 1e4, "b": 3e4, "c": 8e4})


def model(terms, **options):
    pairs = pd.DataFrame(STATES.pairs, columns=["state", "destination"])
    flows = CELLS.merge(pairs).drop(columns="income").rename(columns={"state": "origin"})
    data = bd.Registration(flows=flows.assign(count=5), exposure=CELLS.assign(count=100.0))
    return bd.Model(bd.Rates(STATES, terms, **options), {"register": data})


def prior(terms, **options):
    return model(terms, **options).fit(seed=1, draws=4000, chains=1, prior_only=True)


def test_the_default_prior_follows_the_unit_of_time():
    yearly, daily = (prior({}, unit=unit).rates()["median"] for unit in ("year", "day"))
    np.testing.assert_allclose(yearly, 0.05, rtol=0.2)
    np.testing.assert_allclose(daily * 365.25, yearly)


@pytest.mark.parametrize("order", [1, 2])
def test_a_walks_differences_are_independent_with_its_sd(order):
    draws = prior({"trend": bd.Walk("time", order=order, on="dead")}).draws.posterior
    steps = np.diff(draws["trend"] / draws["trend__sd"], order).reshape(-1, 8 - order)
    np.testing.assert_allclose(np.cov(steps.T), np.eye(8 - order), atol=0.06)


def test_a_damped_walk_reverts():
    draws = prior({"trend": bd.Walk("time", damping=0.6)}).draws.posterior
    path = (draws["trend"] / draws["trend__sd"]).values.reshape(-1, 8)
    # For an AR(1), Var(x[t + k] − x[t]) = 2(1 − φᵏ) / (1 − φ²).
    found = [(path[:, k] - path[:, 0]).var() for k in (1, 3, 7)]
    np.testing.assert_allclose(found, [2 * (1 - 0.6**k) / 0.64 for k in (1, 3, 7)], rtol=0.06)


def test_terms_beside_a_level_sum_to_zero_and_pooled_effects_share_a_scale():
    terms = {
        "level": bd.Fixed(),
        "age": bd.Smooth("age"),
        "sex": bd.Fixed(by="sex"),
        "region": bd.Pooled(by="region"),
    }
    draws = prior(terms).draws.posterior
    for name in ("age", "sex", "region"):
        assert np.abs(draws[name].sum(f"{name}__{name}")).max() < 1e-9
    gap = (draws["region"].diff("region__region") / draws["region__sd"]).values
    assert gap.var() == pytest.approx(2, rel=0.05)


TERMS = {
    "level": bd.Fixed(),
    "origin": bd.Fixed(per="origin", by="sex"),
    "age": bd.Smooth("age", by="sex", size=5),
    "trend": bd.Walk("time", order=2, on="dead"),
    "region": bd.Pooled(by="region", per="destination"),
    "income": bd.Fixed(x="income", per="all"),
    "young": bd.Fixed(where={"age": "0-9"}, on={"origin": "ill"}),
    "known": bd.Offset(crossed(sex=["f", "m"]).assign(rate=[0.5, 2.0]), per="all"),
}


def test_pymc_and_numpy_give_the_same_rates_and_a_true_gradient():
    with_terms = model(TERMS)
    (built, start), rng = build(with_terms._bound), np.random.default_rng(0)
    point = {k: v + rng.normal(0, 0.3, v.shape) for k, v in first_point(built, start).items()}
    wanted = [*built.deterministics, built["register__likelihood"]]
    run = built.compile_fn(
        built.replace_rvs_by_values(wanted),
        inputs=built.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    *effects, likelihood = run(point)
    draws = xr.Dataset(
        {
            variable.name: (
                ("chain", "draw", *built.named_vars_to_dims[variable.name]),
                value[None, None],
            )
            for variable, value in zip(built.deterministics, effects, strict=True)
        }
    )
    expected = with_terms._bound.design.entry_rates(draws, "register").ravel() * 100
    assert likelihood == pytest.approx((5 * np.log(expected) - expected - np.log(120)).sum())

    logp, way = (
        built.compile_logp(mode="FAST_COMPILE"),
        {k: rng.normal(size=v.shape) for k, v in point.items()},
    )
    ahead, behind = (logp({k: point[k] + step * way[k] for k in point}) for step in (1e-5, -1e-5))
    slope = built.compile_dlogp(mode="FAST_COMPILE")(point) @ np.concatenate(
        [way[v.name].ravel() for v in built.value_vars]
    )
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)


@given(st.sets(st.sampled_from(["level", "origin", "age", "trend"]), min_size=1))
def test_no_two_coefficients_can_trade_an_effect(names):
    design = model({name: TERMS[name] for name in sorted(names)})._bound.design
    cells, columns = design.cells["register"], []
    for effect in design.effects.values():
        index, factor = effect.layout.locate(cells.frame, cells.flow)
        for subspace in effect.subspaces:
            size = np.prod(subspace.shape)
            columns.append(
                subspace.expand(np.eye(size).reshape(size, *subspace.shape)).reshape(size, -1)[
                    :, index
                ]
                * factor
            )
    assert np.linalg.matrix_rank(np.vstack(columns)) == sum(map(len, columns))


def test_a_slope_is_in_the_users_units_and_an_offset_multiplies():
    fit = prior({"income": bd.Fixed(x="income", mean=2e-5, sd=1e-12), "known": TERMS["known"]})
    np.testing.assert_allclose(fit.effects()["median"], 2e-5, rtol=1e-6)
    at_mean, richer = fit.rates(), fit.rates(at={"income": 9e4})
    np.testing.assert_allclose(at_mean["median"], at_mean["sex"].map({"f": 0.5, "m": 2}), rtol=1e-6)
    np.testing.assert_allclose(richer["median"] / at_mean["median"], np.e, rtol=1e-6)


def test_moves_that_share_a_curve_keep_their_own_levels():
    assert list(bd.Rates(STATES, {"age": bd.Smooth("age", per="all")}).terms) == ["age", "level"]
    assert list(bd.Rates(STATES, {"one": bd.Fixed(per="all")}).terms) == ["one"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"a": bd.Fixed(on="ded")}, 'Did you mean "dead"'),
        ({"a": bd.Fixed(by="sx")}, 'has no "sx"'),
        ({"a": bd.Fixed(), "b": bd.Fixed()}, '"b" adds nothing'),
        ({"a": bd.Smooth("region")}, "has no order"),
        (
            {"a": bd.Offset(pd.DataFrame({"sex": ["f"], "rate": [1]}), per="all")},
            "no row gives the rate for all, sex m",
        ),
    ],
)
def test_a_wrong_term_is_named(terms, message):
    with pytest.raises(bd.InputError, match=message):
        model(terms)


@pytest.mark.slow
@pytest.mark.parametrize("exposure", [30, 1e8])
def test_every_term_recovers_the_truth_from_few_or_many_events(exposure):
    cells = CELLS[CELLS["state"] == "well"].drop(columns="state")
    age, rng = cells["age"].map(AGES.index), np.random.default_rng(1)
    log_rate = -3 + 0.1 * (age - 2) ** 2 + 0.2 * np.sin(cells["time"]) + 0.3 * (cells["sex"] == "m")
    truth = cells.assign(rate=np.exp(log_rate + cells["region"].map({"a": 0, "b": 0.2, "c": -0.3})))
    flows = cells.assign(count=rng.poisson(truth["rate"] * exposure))
    terms = {
        "age": bd.Smooth("age"),
        "trend": bd.Walk("time"),
        "sex": bd.Fixed(by="sex"),
        "region": bd.Pooled(by="region"),
    }
    data = bd.Registration(flows=flows, exposure=cells.assign(count=exposure))
    fit = bd.Model(bd.Rates(bd.States(exits="dead"), terms), {"deaths": data}).fit(
        seed=1, progress=False
    )
    rates = fit.rates().merge(truth)
    assert len(rates) == len(truth)
    assert rates["rate"].between(rates["lower"], rates["upper"]).mean() > 0.8
    assert fit.diagnose().converged and fit.diagnose().fits
