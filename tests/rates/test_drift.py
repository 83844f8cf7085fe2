"""Walks with a drift, and walks that are smooth over another column, against their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import BSpline

import bayesdemog as bd
from bayesdemog.rates.derived import derived_variables
from bayesdemog.rates.prior_quantiles import prior_quantiles
from tests.rates import processes
from tests.rates.processes import covariance, design, forecast, model, prior_draws, root

AGES = [str(age) for age in range(12)]
REGIONS = list("abc")
ONES, CENTRING = np.ones((5, 5)), np.eye(3) - 1 / 3


def steps(effect):
    """The covariance of a term's first differences."""
    return covariance(np.diff(root(effect), axis=-2))


def test_the_steps_are_independent_around_a_drift_that_regions_pool():
    effect = design({"t": bd.Walk("time", drift=True, by="region")}, region=REGIONS).effects["t"]
    drifts = 0.25**2 + 0.15**2 * CENTRING
    np.testing.assert_allclose(steps(effect), np.kron(drifts, ONES) + 0.09 * np.eye(15), atol=1e-12)


@pytest.mark.parametrize("order", [1, 2])
def test_a_damped_level_or_slope_is_stationary_around_the_drift(order):
    term = bd.Walk("time", order=order, damping=0.6, drift=True)
    stationary = 0.09 / 0.64 * 0.6 ** np.abs(np.arange(6) - np.arange(6)[:, None])
    around = np.diff(np.diff(stationary), axis=0) if order == 1 else stationary[:5, :5]
    np.testing.assert_allclose(steps(design({"t": term}).effects["t"]), 0.25**2 + around)


def test_each_step_and_the_drift_are_p_splines_over_the_smooth_column():
    term = bd.Walk("time", drift=True, smooth="age", size=6)
    splines = BSpline.design_matrix(np.linspace(0, 3, 12), np.arange(-3.0, 7), 3).toarray()
    penalty = np.diff(np.eye(6), axis=0).T @ np.diff(np.eye(6), axis=0)
    centred = splines - splines.mean(axis=0)
    curves = centred @ np.linalg.pinv(penalty) @ centred.T
    curves /= curves.diagonal().mean()
    wanted = np.kron(0.3**2 + 0.2**2 * curves, np.eye(5)) + np.kron(0.25**2 + 0.1**2 * curves, ONES)
    np.testing.assert_allclose(
        steps(design({"t": term}, age=AGES).effects["t"]), wanted, atol=1e-12
    )


def test_a_forecast_carries_the_drift_and_its_uncertainty():
    """The textbook's, with the drift's normal prior. The periods are five years long."""
    of, path = (
        design({"t": bd.Walk("time", drift=True)}, range(0, 25, 5)),
        [0, -0.4, -0.3, -1, -1.2],
    )
    draws = prior_draws(of)
    draws["t"].values[:] = path
    draws.update(derived_variables(of.effects.values(), draws, np.random.default_rng(0)))
    variance = 1 / (4 / 0.09 + 1 / 0.25**2)
    drift = stats.norm(variance * -1.2 / 0.09, np.sqrt(variance))
    assert stats.kstest(5 * draws["t__drift"].values.ravel(), drift.cdf).pvalue > 1e-3
    later = forecast(of, draws, 55)["t"].values[0, :, 0]
    np.testing.assert_allclose(later[:, :5], draws["t"][0, :, 0], atol=1e-12)
    ahead = stats.norm(-1.2 + 6 * drift.mean(), np.sqrt(6 * 0.09 + 36 * variance))
    assert stats.kstest(later[:, -1], ahead.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"by": "region"},
        {"damping": 0.8},
        {"order": 2, "damping": 0.6, "by": "region"},
        {"smooth": "age", "by": "region"},
    ],
    ids=str,
)
def test_a_forecast_goes_on_as_a_longer_walk_does(options):
    term = bd.Walk("time", drift=True, **options)
    processes.assert_goes_on_as_a_longer_one(term, region=["a", "b"], age=AGES[:3])


def test_a_finer_term_gives_up_the_common_drift_only_to_one_that_carries_it_on():
    local = bd.Walk("time", drift=True, by="region")
    differences = np.kron(CENTRING, 0.15**2 * ONES + 0.09 * np.eye(5))
    for simpler, common in (
        (bd.Walk("time", drift=True), 0),
        (bd.Smooth("time"), 0),
        (bd.Walk("time"), 0.25**2),
        (bd.Pooled(by="time"), 0.25**2),
    ):
        effect = design({"local": local, "simpler": simpler}, region=REGIONS).effects["local"]
        np.testing.assert_allclose(steps(effect), differences + common, atol=1e-12)
    held = model({"slope": bd.Fixed(x="time"), "t": bd.Walk("time", drift=True)})
    assert "its drift is another term's" in repr(held)


def test_flows_pool_their_drifts_beside_one_that_they_share():
    exits, own = ["a", "b", "c"], bd.Walk("time", drift=True)
    for simpler, drifts, walks in (
        (bd.Walk("time", drift=True, per="all"), 0.15**2 * CENTRING, CENTRING),
        (bd.Walk("time", per="all"), 0.25**2 * np.eye(3), CENTRING),
        (bd.Fixed(x="time", per="all"), 0.15**2 * CENTRING, np.eye(3)),
        (bd.Fixed(x="time", on="a"), 0.25**2 * np.diag([0, 1, 1]), np.eye(3)),
    ):
        effect = design({"own": own, "simpler": simpler}, exits=exits).effects["own"]
        wanted = np.kron(drifts, ONES) + np.kron(walks, 0.09 * np.eye(5))
        np.testing.assert_allclose(steps(effect), wanted, atol=1e-12)


def test_constraints_that_cross_are_refused_and_the_advice_mends_them():
    terms = {"own": bd.Walk("time", drift=True), "shared": bd.Walk("time", per="all")}
    with pytest.raises(bd.InputError, match="the same `on` and `per`"):
        model(terms | {"slope": bd.Fixed(x="time", on="a")}, exits=["a", "b", "c"])
    mended = design(terms | {"slope": bd.Fixed(x="time", per="all")}, exits=["a", "b", "c"])
    assert mended.effects["own"].drifting


@pytest.mark.parametrize(
    ("by", "pattern"),
    [
        ((), bd.Smooth("age", size=4)),
        ((), bd.Walk("age", by="sex")),
        ((), bd.Walk("age", where={"age": {"from": 1}})),
        ("sex", bd.Walk("age", by="sex")),
        ("sex", bd.Smooth("age", by=["sex", "region"])),
    ],
    ids=str,
)
def test_a_smooth_walk_leaves_the_age_pattern_to_another_term(by, pattern):
    term = bd.Walk("time", drift=True, smooth="age", by=by)
    levels = {"age": AGES, "sex": ["f", "m"], "region": ["a", "b"]}
    beside, alone = (
        root(design(terms, **levels).effects["t"]).mean(axis=-2)
        for terms in ({"t": term, "age": pattern}, {"t": term})
    )
    assert np.ptp(beside, axis=-2).max() < 1e-12 and np.ptp(alone, axis=-2).max() > 1


@pytest.mark.parametrize(
    ("wheres", "left"),
    [
        ([{"time": 2}], False),
        ([{"sex": "f"}], False),
        ([{"age": {"from": 6}}], False),
        ([{"age": {"from": 6}}, {"age": {"to": 5}}], True),
    ],
    ids=str,
)
def test_it_keeps_the_age_pattern_beside_terms_that_have_one_for_only_some_cells(wheres, left):
    terms = {f"age{k}": bd.Walk("age", where=where) for k, where in enumerate(wheres)}
    terms["t"] = bd.Walk("time", drift=True, smooth="age")
    lasting = root(design(terms, age=AGES, sex=["f", "m"]).effects["t"]).mean(axis=-2)
    assert (np.ptp(lasting, axis=-2).max() < 1e-12) == left


TERMS = {
    "age": bd.Walk("age", by="sex"),
    "nation": bd.Walk("time", drift=True),
    "sexes": bd.Walk("time", drift=True, damping=0.5, by="sex"),
    "ages": bd.Walk("time", drift=True, smooth="age", size=4, by="sex"),
}


@settings(max_examples=12)
@given(st.lists(st.sampled_from(list(TERMS)), min_size=1, unique=True))
def test_no_two_coefficients_can_trade_an_effect(names):
    of = design({name: TERMS[name] for name in names}, 4, age=AGES[:5], sex=["f", "m"])
    cells = of.cells["deaths"]
    columns = np.hstack(
        [
            effect.layout.matrix(cells.frame, cells.flow) @ subspace.matrix()
            for effect in of.effects.values()
            for subspace in effect.subspaces
        ]
    )
    assert np.linalg.matrix_rank(columns) == columns.shape[1]


@pytest.mark.parametrize("term", [TERMS["ages"], bd.AR("time", order=2, smooth="age")], ids=str)
def test_the_priors_quantiles_are_those_of_its_draws(term):
    terms = {"level": bd.Fixed(by=["age", "sex"], sd=0.01), "t": term}
    of = design(terms, 8, age=AGES[:4], sex=["f", "m"])
    matrix = of.matrix(*of.report_cells())
    drawn = matrix.predictor(of.draw_prior(np.random.default_rng(0), 1, 20_000))[0]
    wanted = np.diff(np.quantile(drawn, [0.16, 0.84], axis=0), axis=0)[0]
    np.testing.assert_allclose(np.diff(prior_quantiles(matrix, [0.16, 0.84]))[:, 0], wanted, 0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 2, "drift": True}, "already has a free slope"),
        ({"drift": "yes"}, "must be true or false"),
        ({"drift_scale": 0.1}, "needs `drift`"),
        ({"size": 5}, "needs `smooth`"),
        ({"smooth": "time"}, "both `smooth` and `along`"),
        ({"smooth": "age", "by": "age"}, "both `smooth` and `by`"),
        ({"smooth": "region"}, "has no order"),
        ({"smooth": "size"}, "only one size"),
        ({"drift": True, "by": "drift"}, '"drift"'),
    ],
)
def test_a_wrong_walk_is_refused(options, message):
    with pytest.raises(bd.InputError, match=message):
        model({"t": bd.Walk("time", **options)}, region=REGIONS, size=[1], drift=["a", "b"])


def test_a_spline_over_time_is_refused_a_forecast():
    of = design({"t": bd.Walk("age", smooth="time")}, age=AGES[:3])
    with pytest.raises(bd.InputError, match="run along time, and be smooth over age"):
        forecast(of, prior_draws(of, 2), 8)


def test_a_model_shows_the_priors_of_a_drift():
    shown = repr(
        model({"t": bd.Walk("time", drift=True, smooth="age", drift_scale=0.02)}, age=AGES)
    )
    assert "mean drift in a step ~ Normal(0, 0.25)" in shown
    assert "smooth drift sd ~ HalfStudentT(3, 0.02)" in shown
    assert "smooth sd ~ HalfStudentT(3, 0.25)" in shown


@pytest.mark.extended
@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_fit_has_the_drift_of_a_walk_that_is_seen_exactly(method, tmp_path):
    """The posterior of the drift and the sd is then an integral over the sd alone."""
    moves = np.random.default_rng(3).normal(-0.02, 0.03, 19)
    counts = np.round(1e7 * np.exp(np.append(0, moves.cumsum())))
    fitted = model({"t": bd.Walk("time", drift=True)}, 20, counts=counts, exposure=1e9)
    fitted.fit(method=method, seed=1, cores=1, progress=False).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    sd, drift = np.meshgrid(np.linspace(0.005, 0.15, 300), np.linspace(-0.1, 0.06, 400))
    logs = stats.norm.logpdf(moves[:, None, None], drift, sd).sum(axis=0)
    weights = np.exp(logs + stats.t.logpdf(sd, 3, 0, 0.25) + stats.norm.logpdf(drift, 0, 0.25))
    found = fit.effects().set_index("parameter")
    for name, values in {"sd": sd, "drift": drift}.items():
        mean = np.average(values, weights=weights)
        spread = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert found.loc[name, "mean"] == pytest.approx(mean, abs=0.1 * spread)
        assert found.loc[name, "sd"] == pytest.approx(spread, rel=0.08)
    assert fit.diagnose().converged
