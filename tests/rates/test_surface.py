"""A smooth surface: its parts, what it leaves to other terms, and its forecast."""

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog._utils.spec import arguments
from tests.rates.processes import GIVEN, covariance, design, forecast, model, prior_draws, root

AGES = [str(age) for age in range(7)]


def test_its_covariance_is_that_of_two_splines_and_their_lines_crossed():
    def shapes(count, size):
        curve, line = (
            bd.basis(bd.Smooth("x", size=size), range(count)),
            np.arange(count) - (count - 1) / 2,
        )
        return np.ones((count, count)), np.outer(line, line) / line.var(), curve @ curve.T

    sds = [
        [3, 3, GIVEN["time__sd"]],
        [3, 3, GIVEN["age__slope__sd"]],
        [GIVEN["age__sd"], GIVEN["time__slope__sd"], GIVEN["sd"]],
    ]
    wanted = sum(
        sds[i][j] ** 2 * np.kron(over_age, over_time)
        for i, over_age in enumerate(shapes(7, 6))
        for j, over_time in enumerate(shapes(8, 5))
    )
    for term in (bd.Smooth(["age", "time"], size=[6, 5]), bd.Smooth(["time", "age"], size=[5, 6])):
        rebuilt = bd.Smooth(**arguments(term))
        found = covariance(root(design({"term": rebuilt}, 8, age=AGES).effects["term"]))
        np.testing.assert_allclose(found, wanted, atol=1e-10)


def test_beside_curves_over_each_column_only_the_interaction_is_left():
    terms = {
        "surface": bd.Smooth(["age", "time"]),
        "age": bd.Walk("age"),
        "time": bd.Smooth("time"),
    }
    roots = root(design(terms, 8, age=AGES).effects["surface"])[0]
    np.testing.assert_allclose([*roots.mean(axis=0), *roots.mean(axis=1)], 0, atol=1e-12)
    assert np.linalg.matrix_rank(covariance(roots)) == 6 * 3


def test_each_age_goes_on_along_its_last_slope_and_the_ages_stay_smooth():
    of = design({"term": bd.Smooth(["age", "time"], size=4)}, 8, age=AGES)
    later = forecast(of, prior_draws(of), 10)["term"].values[0, :, 0]
    bends = np.diff(later, 2)[..., -2:]
    assert (np.abs(bends.mean(axis=0)) < 4 * bends.std(axis=0) / np.sqrt(len(bends))).all()
    np.testing.assert_allclose(np.diff(later[:50], 4, axis=1), 0, atol=1e-9)  # one cubic in age
    assert np.diff(bends, 2, axis=1).std() > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": ["age", "time", "cohort"]}, "one column, or two"),
        ({"along": ["age", "age"]}, "two that differ"),
        ({"along": "age", "size": [5, 5]}, "one for each"),
        ({"along": ["age", "time"], "by": "age"}, "both `along` and `by`"),
        ({"along": ["age", "time"], "prior": {"dist": "Cauchy"}}, "stays normal"),
    ],
)
def test_a_bad_surface_is_refused(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.Smooth(**options)


@pytest.mark.extended
def test_a_surface_that_bends_only_over_age_is_found_to_be_straight_over_time():
    age, time = np.linspace(0, 1, 20)[:, None], np.linspace(-1, 1, 15)
    logs = np.sin(5 * age) + 0.3 * np.cos(4 * age) * time
    counts = np.random.default_rng(0).poisson(2000 * np.exp(logs)).ravel()
    surface = model(
        {"term": bd.Smooth(["age", "time"])},
        15,
        counts=counts,
        exposure=1e5,
        age=[str(k) for k in range(20)],
    )
    fit = surface.fit(method="laplace", seed=1, draws=250, progress=False)
    sds = fit.effects().set_index("parameter")
    assert fit.diagnose().converged
    assert sds["upper"][["time sd", "sd"]].max() < sds["lower"][["age sd", "time slope sd"]].min()
    np.testing.assert_allclose(np.log(fit.rates()["median"] / 0.02), logs.ravel(), atol=0.05)
