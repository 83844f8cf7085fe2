import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag, expm

import bayesdemog as bd
from bayesdemog.kinds.stocks import kernel
from bayesdemog.kinds.stocks.cohorts import FLOOR
from bayesdemog.kinds.stocks.likelihood import NO_START
from tests.kinds.stocks.tables import MARITAL, STANDARD, TWO, exact_probability, generator, stocks

MORTAL = bd.States(["a", "b"], exits=["dead"])
FERTILE = bd.States(["a", "b"], exits=["dead"], births=True)


def likelihood_of(states, table, terms=None, **options):
    model = bd.Model(bd.Rates(states, terms), {"stocks": bd.Stocks(table, **options)})
    return model.data["stocks"]._bound


@given(st.integers(0, 2**32), st.sampled_from([MARITAL, MORTAL, TWO]), st.sampled_from([2, 6, 25]))
def test_small_counts_agree_with_enumeration(seed, states, most):
    rng = np.random.default_rng(seed)
    rates = np.exp(rng.normal(-1.5, 1.2, len(states.pairs)))
    opening, p = rng.integers(0, most, len(states.names)), expm(generator(states, rates))
    opening[0] += 1
    closing = rng.multinomial(opening, p[: len(opening)].clip(0, 1)).sum(axis=0)
    likelihood = likelihood_of(states, stocks(states, [opening, closing[: len(opening)]]))
    for factor in (1, 1e-3, 5):
        p = expm(generator(states, rates * factor))
        exact = np.log(exact_probability(opening, p, closing))
        assert likelihood.pointwise(rates * factor)[0, 0] == pytest.approx(exact, abs=0.3)


@pytest.mark.parametrize(
    ("opening", "closing"), [([5, 0, 0], [5, 0, 0]), ([4, 3, 0], [4, 0, 3]), ([2, 1, 1], [0, 0, 4])]
)
def test_a_stock_that_only_one_table_of_moves_gives_is_exact(opening, closing):
    likelihood = likelihood_of(MARITAL, stocks(MARITAL, [opening, closing]))
    exact = exact_probability(opening, expm(generator(MARITAL, STANDARD)), closing)
    assert likelihood.pointwise(STANDARD)[0, 0] == pytest.approx(np.log(exact), abs=1e-9)


def test_large_counts_give_the_normal_form():
    opening, p = np.array([5e7, 4e7, 1e7]), expm(generator(MARITAL, STANDARD))
    closing = opening @ p + [2000, -3500, 1500]
    covariance = np.diag(opening @ p) - p.T @ np.diag(opening) @ p
    normal = stats.multivariate_normal((opening @ p)[:2], covariance[:2, :2]).logpdf(closing[:2])
    likelihood = likelihood_of(MARITAL, stocks(MARITAL, [opening, closing]))
    assert likelihood.pointwise(STANDARD)[0, 0] == pytest.approx(normal, abs=2e-3)


def test_the_filter_is_the_joint_normal_of_the_counts():
    # Two steps of the true stocks, which start from the first count and its error.
    counts = np.array([[5e4, 4e4], [43e3, 41e3], [38e3, 39e3]])
    rates, gaps = np.array([0.1, 0.05, 0.04, 0.02]), [1, 1.5]
    error = [np.diag((0.02 * stock) ** 2 + FLOOR) for stock in counts]
    p, q = (expm(generator(MORTAL, rates) * gap)[:2, :2] for gap in gaps)

    def chance(n, p):
        return np.diag(n @ p) - p.T @ np.diag(n) @ p

    first = p.T @ error[0] @ p + chance(counts[0], p)
    filtered = counts[1] - error[1] @ np.linalg.solve(first + error[1], counts[1] - counts[0] @ p)
    joint = np.block([[first, first @ q], [q.T @ first, q.T @ first @ q + chance(filtered, q)]])
    mean = np.append(counts[0] @ p, counts[0] @ p @ q)
    expected = stats.multivariate_normal(mean, joint + block_diag(*error[1:]))
    likelihood = likelihood_of(MORTAL, stocks(MORTAL, counts, [0, 1, 2.5]), cv=0.02)
    assert likelihood.pointwise(rates)[0].sum() == pytest.approx(
        expected.logpdf(counts[1:].ravel())
    )


def test_births_have_the_variance_of_a_birth_and_death_process():
    states, birth, death = bd.States(exits=["dead"], births=True), 0.03, 0.02
    growth = np.exp((birth - death) * 10)
    variance = 1e6 * (birth + death) / (birth - death) * growth * (growth - 1)
    likelihood = likelihood_of(states, stocks(states, [[1e6], [1e6 * growth + 1000]], [0, 10]))
    deviance = likelihood.pointwise(np.array([death, birth]))[1, 0]
    assert deviance == pytest.approx(1000**2 / variance, rel=0.005)


def test_independent_samples_are_multinomial_among_the_survivors():
    counts, start, rates = (
        [[60, 40], [100, 110], [5, 9]],
        np.array([0.7, 0.3]),
        [0.1, 0.3, 0.04, 0.02],
    )
    likelihood = likelihood_of(MORTAL, stocks(MORTAL, counts, [0, 2, 7]), sampling="independent")
    shares = [start @ expm(generator(MORTAL, rates) * time)[:2, :2] for time in (0, 2, 7)]
    expected = [
        float(stats.multinomial.logpmf(sample, sum(sample), p / p.sum()))
        for sample, p in zip(counts, shares, strict=True)
    ]
    assert likelihood.pointwise(np.array(rates), start[None])[0] == pytest.approx(expected)


def test_given_totals_say_nothing_about_the_level_of_mortality():
    table = stocks(MORTAL, [[6000, 4000], [6500, 5500]])
    likelihood = likelihood_of(MORTAL, table, total="given", cv=0.05)
    low, high = (
        likelihood.pointwise(np.array([0.1, death, 0.05, death]))[0, 0] for death in (1e-4, 0.1)
    )
    assert low == pytest.approx(high, abs=0.02)


def aged(rng, times=(0, 5, 10)):
    """Shrinking cohorts in three age groups, of which the last is open."""
    rows = [
        (state, age, time, rng.integers(90, 100) * 10 - 50 * time - 20 * (age == "5-9"))
        for time in times
        for age in ("0-4", "5-9", "10+")
        for state in "ab"
    ]
    return pd.DataFrame(rows, columns=["state", "age", "time", "count"])


@pytest.mark.parametrize(
    ("states", "options"),
    [
        (MORTAL, {}),
        (MORTAL, {"cv": 0.03}),
        (MORTAL, {"cv": 0.03, "total": "given"}),
        (MORTAL, {"sampling": "independent"}),
        (FERTILE, {"cv": 0.01}),
        (MARITAL, {}),
    ],
)
def test_gradient_matches_finite_differences(states, options):
    rng = np.random.default_rng(0)
    table, by = aged(rng), ["age", "time"]
    if states is not MORTAL:
        counts = (
            [[3, 2, 0], [2, 2, 1], [2, 2, 1]] if states is MARITAL else [[50, 9], [55, 12], [70, 9]]
        )
        table, by = stocks(states, counts), ["time"]
    likelihood = likelihood_of(states, table, {"all": bd.Fixed(by=by)}, **options)
    rates = rng.uniform(0.02, 0.2, len(likelihood.lifelines) * len(likelihood.cohorts.flows))
    start = rng.uniform(0.2, 1, (len(likelihood.cohorts.roots) * ("sampling" in options), 2))
    theta = np.append(rates, start)
    gradient = np.append(*kernel.evaluate(rates, start, likelihood.data, True)[1:3])

    def value(logs):
        moved, shares = np.split(theta * np.exp(logs), [len(rates)])
        return kernel.evaluate(moved, shares.reshape(-1, 2), likelihood.data, False)[0].sum()

    slopes = [(value(step) - value(-step)) / 2e-5 for step in np.eye(len(theta)) * 1e-5]
    assert np.abs(slopes).max() > 0.1
    assert gradient * theta == pytest.approx(slopes, abs=1e-6, rel=1e-6)


def test_a_cohort_passes_through_the_rates_of_each_age_in_order():
    table = pd.DataFrame(
        {"state": list("abab"), "age": ["20-24"] * 2 + ["30-34"] * 2, "time": [0, 0, 10, 10]}
    ).assign(count=50)
    rates = bd.Rates(TWO, {"age": bd.Fixed(by="age")}, ages=[20, 25, 30, 35])
    model = bd.Model(rates, {"stocks": bd.Stocks(table)})
    by_age = {"20-24": [0.2, 0.01], "25-29": [0.05, 0.02], "30-34": [0.01, 0.1]}
    cells = model._bound.design.cells["stocks"]
    values = [by_age[age][flow] for age, flow in zip(cells.frame["age"], cells.flow, strict=True)]
    q = [generator(TWO, band_rates) for band_rates in by_age.values()]
    ages = np.arange(0.0025, 5, 0.005)
    expected = np.mean([expm(q[0] * (5 - x)) @ expm(q[1] * 5) @ expm(q[2] * x) for x in ages], 0)
    found = model.data["stocks"]._bound.matrices(np.array(values))[0, :, :2]
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"cv": 0.01}])
@pytest.mark.parametrize("rate", [0.0, 1e-300, 1e300, np.inf, np.nan])
def test_wild_rates_give_no_nan(rate, options):
    likelihood = likelihood_of(TWO, stocks(TWO, [[900, 100], [800, 200]]), **options)
    value, gradient, *_ = kernel.evaluate(np.array([rate, 0.1]), NO_START, likelihood.data, True)
    assert value.sum() < -20
    assert value.sum() == -np.inf or not np.isnan(gradient).any()
