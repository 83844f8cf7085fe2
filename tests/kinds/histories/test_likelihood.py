import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import poisson

import bayesdemog as bd
from bayesdemog.states import edges_of
from tests.kinds.histories.support import (
    BOTH_WAYS,
    EVERY_MOVE,
    GRADES,
    MISTAKES,
    check_gradient,
    forward,
    heart,
    rows,
)

NONE = np.empty(0)
ORDER = [*GRADES, "dead"]


def likelihood(rates, visits, **options):
    return bd.Model(rates, {"data": bd.Histories(visits, **options)}).data["data"]._bound


@given(
    seed=st.integers(0, 10**6),
    pace=st.sampled_from([1e-4, 0.2, 5.0, 30.0, 300.0]),
    people=st.sampled_from([2, 40]),
    noisy=st.booleans(),
    banded=st.booleans(),
)
def test_equals_a_forward_recursion_on_dense_matrices(seed, pace, people, noisy, banded):
    rng, found = np.random.default_rng(seed), []
    for person in range(people):
        times = np.sort(rng.choice(100, rng.integers(2, 6), replace=False)) / 10
        labels = [rng.choice(GRADES), *rng.choice([*GRADES, "ill"], len(times) - 2)]
        labels.append(rng.choice([*ORDER, "ill"]))
        born = rng.uniform(-50, -40)
        found += [(person, t, s, t - born) for t, s in zip(times, labels, strict=True)]
    visits = rows(*found, extra=["age"])
    terms = {"age": bd.Fixed(by="age"), "time": bd.Fixed(by="time")} if banded else None
    panel = likelihood(
        bd.Rates(BOTH_WAYS, terms, ages=[0, 47, 52, np.inf], times=[0, 3, 10]),
        visits.sample(frac=1, random_state=seed),
        exact="dead",
        sets={"ill": GRADES[1:]},
        misclassification=MISTAKES if noisy else None,
        initial={"well": 0.5, "mild": 0.3, "severe": 0.2} if noisy else None,
    )
    profiles, logits = panel.steps.profiles, rng.normal(-2, 1, len(panel.shares.names))
    rates = pace * rng.lognormal(0, 1, (len(profiles), 7))
    rates[:, [1, 4, 6]] *= min(1, 1 / pace)
    odds = np.eye(4)
    if noisy:
        odds[[0, 1, 1, 2], [1, 0, 2, 1]] = np.exp(logits)
    errors = odds / odds.sum(axis=1, keepdims=True)

    def emission(label):
        return errors[:, 1:3].sum(axis=1) if label == "ill" else errors[:, ORDER.index(label)]

    expected = []
    for _, person in visits.groupby("person"):
        born = (person["time"] - person["age"]).iloc[0]

        def generator(time, born=born):
            row = 0
            if banded:
                age = ["0-46", "47-51", "52+"][np.searchsorted([47, 52], time - born)]
                row = (
                    (profiles["age"] == age) & (profiles["time"] == "03"[int(time > 3)])
                ).argmax()
            q = np.zeros((4, 4))
            q[edges_of(BOTH_WAYS)] = rates[row]
            return q - np.diag(q.sum(axis=1))

        steps = [(t, s, "entry" * (s == "dead")) for t, s in person[["time", "state"]].values]
        opening = np.array([0.5, 0.3, 0.2, 0]) if noisy else np.ones(4)
        expected.append(forward(steps, generator, emission, opening, [3, born + 47, born + 52]))
    assert_allclose(panel.by_person @ panel.values(rates.ravel(), logits), expected, 1e-7, 1e-7)
    check_gradient(panel, rates.ravel(), logits, rng)


@pytest.mark.parametrize("pace", [0.2, 8.0])
@pytest.mark.parametrize(
    "options",
    [
        {"exact": ["dead", "severe"]},
        {"complete": True},
        {"misclassification": True, "exact": "dead"},
        {"misclassification": {"severe": ["mild"]}},
    ],
)
def test_gradient(options, pace):
    rng = np.random.default_rng(1)
    panel = likelihood(bd.Rates(EVERY_MOVE, {"sex": bd.Fixed(by="sex")}), heart()[:400], **options)
    logits = rng.normal(-1, 1, len(panel.shares.names))
    check_gradient(panel, pace * rng.lognormal(0, 0.5, panel.slots), logits, rng)


@pytest.mark.parametrize("people", [1, 5])
def test_a_tiny_probability_keeps_its_digits_where_rates_are_equal(people):
    names = [f"s{k}" for k in range(12)]
    states = bd.States(names, {a: [b] for a, b in itertools.pairwise(names)})
    visits = rows(*((k, t * (k + 1), s) for k in range(people) for t, s in ((0, "s0"), (1, "s10"))))
    values = likelihood(bd.Rates(states), visits).values(np.full(11, 1e-6), NONE)
    assert_allclose(values, poisson.logpmf(10, 1e-6 * np.arange(1, people + 1)), rtol=1e-12)


def test_a_dated_living_state_is_never_entered_unseen():
    visits = rows((1, 0, "single"), (1, 2, "married"), (1, 5, "married"))
    panel = likelihood(bd.Rates(bd.States(["single", "married"])), visits, exact="married")
    value = panel.gradient(np.array([0.3, 0.1]), NONE)[0]
    assert value == pytest.approx(np.log(0.3) - 0.3 * 2 - 0.1 * 3)


@pytest.mark.parametrize("rate", [1e-300, 1e12, 1e300, np.inf, np.nan])
def test_any_rate_gives_a_number_or_minus_infinity(rate):
    panel = likelihood(bd.Rates(BOTH_WAYS), heart()[:200], exact="dead")
    assert panel.gradient(np.full(7, rate), NONE)[0] < 0


def test_identical_gaps_are_computed_once():
    people = pd.DataFrame({"person": range(1000), "state": ["well", "mild"] * 500})
    visits = people.merge(pd.DataFrame({"time": [2001.1, 2002.1, 2003.1]}), how="cross")
    assert likelihood(bd.Rates(BOTH_WAYS), visits).weights.tolist() == [1000, 1000]


def test_the_order_of_the_profiles_does_not_depend_on_how_strings_hash():
    """The order decides the rounding, and so a seeded fit's draws. Each process hashes anew."""
    rates = bd.Rates(BOTH_WAYS, {axis: bd.Fixed(x=axis) for axis in ("time", "age")})
    profiles = likelihood(rates, heart()[:200]).steps.profiles
    assert list(profiles) == ["age", "time"]
    assert profiles["age"].is_monotonic_increasing
