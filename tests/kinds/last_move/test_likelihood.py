import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm

import bayesdemog as bd
from bayesdemog.kinds.last_move import kernel
from bayesdemog.kinds.last_move.likelihood import GroupParameters
from tests.kinds.last_move.people import NAMES, OFF, PAPER, STATES, as_counts, as_rows, take_census

MORTAL = bd.States(NAMES, exits=["dead"])
START = np.array([0.5, 0.2, 0.3])
EDGES = [0, 1, 3, 6, 10]
BASE = np.array([[0, 0.05, 0.12, 0.01], [0.03, 0, 0.08, 0.08], [0.10, 0.15, 0, 0.03]])


def likelihood_of(table, rates=None, **options):
    model = bd.Model(rates or bd.Rates(STATES), {"census": bd.LastMove(table, **options)})
    return model.data["census"]._bound.likelihood, model._bound.design.cells["census"]


def parameters(start=START, arriving=(0, 0, 0), within=(0, 0, 0), stayers=0.0):
    rows = [start, arriving, within, np.full(3, stayers)]
    return GroupParameters(*(np.array([row], dtype=float) for row in rows))


def factor(age, before):
    """Rates jump with age, and at a date that is no band's edge."""
    return np.array([1.5, 0.5, 1, 2.5, 1.2, 0.4])[(age // 5).astype(int)] * np.where(
        before < 4, 1.6, 1
    )


def varying(table, **options):
    terms = {"all": bd.Fixed(by=["age", "time"])}
    rates = bd.Rates(MORTAL, terms, ages=range(0, 35, 5), times=[1970, 1976, 1980])
    likelihood, cells = likelihood_of(table, rates, window=10, time=1980, stayers=0.3, **options)
    age = np.array([float(label.split("-")[0]) for label in cells.frame["age"]])
    before = 1979.5 - cells.frame["time"].astype(float).to_numpy()
    base = BASE[likelihood.origin, likelihood.destination][cells.flow]
    return likelihood, base * factor(age, before)


def everything(rng, n, ages, within=(0.05, 0.1, 0.02), arriving=(0.1, 0, 0.05), stayers=0.3):
    def hazards(age, before):
        return BASE * factor(age, before)[:, None, None] + np.eye(3, 4) * np.array([*within, 0])

    people = take_census(rng, n, hazards, 10, START, ages, arriving, stayers)
    return people, parameters(START, arriving, within, stayers)


def test_bands_match_the_integral_of_the_density():
    q = PAPER * 5 - np.diag(PAPER.sum(axis=1) * 5)
    table = pd.DataFrame({"state": "a", "previous": "b", "duration": ["<1", "1-2", "3-5", "6-9"]})
    likelihood, _ = likelihood_of(table, window=10)
    moved, still = likelihood.probabilities(q[OFF], parameters(), likelihood.lines)

    def density(u, i, j):
        return (START @ expm(q * (10 - u)))[i] * q[i, j] * np.exp(q[j, j] * u)

    for band, (i, j) in ((b, pair) for b in range(4) for pair in np.argwhere(OFF)):
        expected = quad(density, *EDGES[band : band + 2], args=(i, j))[0]
        assert moved[0, band, i, j] == pytest.approx(expected, rel=1e-10)
    assert still[0] == pytest.approx(START * np.exp(np.diag(q) * 10), rel=1e-12)


def test_exact_durations_have_the_density():
    q = PAPER * 5 - np.diag(PAPER.sum(axis=1) * 5)
    table = pd.DataFrame(
        {
            "state": list("abcc"),
            "previous": ["c", "unknown", "", "a"],
            "duration": [2.5, 0, None, 9.9],
        }
    )
    likelihood, _ = likelihood_of(table, window=10)

    def density(u, j):
        return START @ expm(q * (10 - u)) * PAPER[:, j] * 5 * np.exp(q[j, j] * u)

    terms = [
        density(2.5, 0)[2],
        density(0, 1).sum(),
        density(9.9, 2)[0],
        0.3 * np.exp(q[2, 2] * 10),
    ]
    assert likelihood.pointwise(q[OFF], parameters())[0] == pytest.approx(
        np.log(terms).sum(), abs=1e-10
    )


@given(st.integers(0, 2**32), st.floats(-8, 1.5), st.sampled_from(["0-4", "5-14", "17", "20-24"]))
def test_probabilities_sum_to_one(seed, level, age):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"state": "a", "previous": "b", "duration": ["<1", "1-2"], "age": age})
    likelihood, rates = varying(table)
    rates = np.exp(level + rng.normal(size=len(rates)))
    parts = parameters(rng.dirichlet(np.ones(3)), rng.random(3), rng.random(3), rng.random())
    moved, still = likelihood.probabilities(rates, parts, likelihood.lines)
    assert moved.min() >= 0
    assert moved.sum() + still.sum() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("label", "ages"), [("20-24", (20, 25)), ("0-4", (0, 5)), ("5-14", (5, 15)), ("17", (17, 18))]
)
def test_probabilities_agree_with_people(label, ages):
    # Mortality, stayers, moves within states, and rates by age and time; adults also immigrate.
    arriving = (0.1, 0, 0.05) if ages[0] > 10 else (0, 0, 0)
    rng = np.random.default_rng(1)
    # The model takes the survivors' ages to be even, so thin the survivors until they are.
    people, parts = everything(rng, 300_000, ages, arriving=arriving)
    step = pd.cut(people["age"], 20, labels=False)
    people = people[people.groupby(step).cumcount() < step.value_counts().min()]
    likelihood, rates = varying(as_counts(as_rows(people), EDGES).assign(age=label))
    moved, still = likelihood.probabilities(rates, parts, likelihood.lines)
    census = likelihood.census
    expected = np.append(census.as_reported(moved), still) * len(people)
    observed = np.append(census.moved, census.still)
    assert observed[expected == 0].sum() == 0
    assert stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 0.001


def test_few_life_lines_are_as_good_as_many():
    people, parts = everything(np.random.default_rng(2), 2000, (20, 25))
    likelihood, rates = varying(as_counts(as_rows(people)).assign(age="20-24"))
    few = likelihood.probabilities(rates, parts, likelihood.lines)
    many = likelihood.follow({0: 100.0}, likelihood.census.edges)
    for rough, fine in zip(few, likelihood.probabilities(rates, parts, many), strict=True):
        assert rough == pytest.approx(fine, rel=1e-3)


def with_gaps(rng, rows):
    rows = rows.copy()
    moved = rows["previous"] != ""
    rows.loc[moved & (rng.random(len(rows)) < 0.1), "previous"] = "unknown"
    rows.loc[moved & (rng.random(len(rows)) < 0.1), "duration"] = np.nan
    return rows


@pytest.mark.parametrize(("edges", "excess"), [(None, 0), (EDGES, 0), (EDGES, 3.0), ("exact", 0)])
def test_gradient_matches_finite_differences(edges, excess):
    rng, tables = np.random.default_rng(3), []
    for label, ages in (("20-24", (20, 25)), ("5-14", (5, 15))):
        people, _ = everything(
            rng, 300, ages, arriving=(0.1, 0.1, 0.05) if ages[0] > 10 else (0, 0, 0)
        )
        rows = with_gaps(rng, as_rows(people))
        tables.append((rows if edges == "exact" else as_counts(rows, edges)).assign(age=label))
    likelihood, rates = varying(pd.concat(tables, ignore_index=True))
    given = likelihood.arguments(rates, GroupParameters(*rng.uniform(0.05, 0.4, (4, 2, 3))), excess)
    data, theta = (likelihood.lines, *likelihood.answers), np.concatenate(given, axis=None)
    gradient = np.concatenate(kernel.evaluate(*given, *data, True)[1:4], axis=None)

    def value(logs):
        rates, parameters, excess = np.split(theta * np.exp(logs), [len(given[0]), -1])
        return kernel.evaluate(rates, parameters.reshape(given[1].shape), excess, *data, False)[
            0
        ].sum()

    slopes = [(value(step) - value(-step)) / 2e-5 for step in np.eye(len(theta)) * 1e-5]
    assert gradient * theta == pytest.approx(slopes, abs=1e-6)


@pytest.mark.parametrize("excess", [0, 1e-9, 0.5, 40])
def test_counts_with_gaps_are_multinomial_or_dirichlet_multinomial(excess):
    rng = np.random.default_rng(4)
    people, parts = everything(rng, 500, (20, 25))
    likelihood, rates = varying(
        as_counts(with_gaps(rng, as_rows(people)), EDGES).assign(age="20-24")
    )
    census = likelihood.census
    moved, still = likelihood.probabilities(rates, parts, likelihood.lines)
    p, counts = np.append(census.as_reported(moved), still), np.append(census.moved, census.still)
    p, counts, n = p[p > 0], counts[p > 0].astype(int), len(people)
    expected = stats.multinomial.logpmf(counts, n, p / p.sum())
    if excess > 1e-6:
        expected = stats.dirichlet_multinomial.logpmf(counts, p * n / excess, n)
    assert likelihood.pointwise(rates, parts, excess)[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("rate", [1e4, 1e300, np.inf, np.nan])
def test_rates_too_fast_to_follow_are_ruled_out_at_once(rate):
    likelihood, _ = likelihood_of(pd.DataFrame({"state": ["a"], "previous": ["b"]}), window=10)
    assert likelihood.pointwise(np.full(6, rate), parameters())[0] == -np.inf


def test_a_fast_chain_ends_in_its_steady_state():
    likelihood, _ = likelihood_of(pd.DataFrame({"state": ["a"], "previous": ["b"]}), window=10)
    moved, _ = likelihood.probabilities(np.full(6, 60.0), parameters(), likelihood.lines)
    assert moved[0, 0, :3][OFF] == pytest.approx(1 / 6, rel=1e-9)
