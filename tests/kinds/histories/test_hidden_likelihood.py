"""The likelihood with memory, weights and covariates, against dense matrices from SciPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import roots_genlaguerre

import bayesdemog as bd
from bayesdemog.ctmc import phases
from bayesdemog.kinds.histories.filtering import HiddenPanel
from tests.kinds.histories import lives
from tests.kinds.histories.support import BOTH_WAYS, MISTAKES, ONE_WAY, check_gradient, heart

MOVES = {("well", "ill"): 0.4, ("well", "dead"): 0.05, ("ill", "well"): 0.5, ("ill", "dead"): 0.2}
ORDER, BREAK = ["well", "ill", "dead"], 3.0


def bound(states, terms, visits, ages=None, **options):
    model = bd.Model(
        bd.Rates(states, terms, ages=ages), {"visits": bd.Histories(visits, **options)}
    )
    return model.data["visits"]._bound


def dense(rates, rows):
    """The generator, its real moves, and each hidden state's label, phase and equilibrium share."""
    sizes = {name: 5 if name in rows else 1 for name in ORDER}
    places = [(name, p) for name in ORDER for p in range(sizes[name])]
    real, silent = np.zeros((2, len(places), len(places)))
    for k, (name, p) in enumerate(places):
        for (origin, destination), rate in rates.items():
            if origin == name:
                real[k, places.index((destination, 0))] = rate * (
                    rows[name][1, p] if name in rows else 1
                )
                if p + 1 < sizes[name]:
                    silent[k, k + 1] += rate * rows[name][0, p]
    q = real + silent - np.diag((real + silent).sum(axis=1))
    shares = [rows[name][2, p] if name in rows else 1 for name, p in places]
    return q, real, *map(np.array, zip(*places, strict=True)), np.array(shares)


def prefixes(rows, by_age, shapes, since, new_stay, complete, errors):
    """The likelihood of each visit's records so far, for one class."""
    (_, _, label, phase, part_way), found = dense(by_age[0], shapes), []
    vector, age = (phase == 0) * 1.0 if new_stay else part_way, rows[0][0]
    if since is not None:
        vector, age = vector * np.where(label == "well", 0.7, 0.3) * (label != "dead"), since
    for k, (until, state) in enumerate(rows):
        watched = complete and k > 0
        for a, b in itertools.pairwise([age, *[BREAK] * (age < BREAK < until), until]):
            q, real, *_ = dense(by_age[a >= BREAK], shapes)
            vector = vector @ expm((q - real * watched) * (b - a))
        if k and (state == "dead" or (complete and state != rows[k - 1][1])):
            vector = vector @ real
        vector, age = vector * [errors.get((true, state), true == state) for true in label], until
        found.append(vector.sum())
    return np.array(found)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    ageing=st.sampled_from([(), ("ill",), ("well", "ill")]),
    mixture=st.sampled_from([None, "frailty", "classes"]),
    seen=st.sampled_from(["visits", "complete", "mistakes"]),
    since=st.sampled_from([None, 0.5]),
    new_stay=st.booleans(),
    weighted=st.booleans(),
)
def test_the_likelihood_is_that_of_the_hidden_chain(
    seed, ageing, mixture, seen, since, new_stay, weighted
):
    rng, truth, complete = np.random.default_rng(seed), lives.Truth(MOVES), seen == "complete"
    # So many people that some generators are worth a table.
    visits = lives.panel(truth, 25, rng, visits=4, entry=(1, 3))
    visits["weight"] = rng.choice([1.0, 2.0, 3.5], len(visits)) if weighted else 1.0
    since = 0.5 if seen == "mistakes" else since
    terms = {"age": bd.Fixed(by="age")} | {
        None: {},
        "frailty": {"hidden": bd.Frailty(on=["ill", "dead"], points=4)},
        "classes": {"hidden": bd.Classes(2)},
    }[mixture]
    options = {"since": since, "initial": {"well": 0.7, "ill": 0.3} if since else None}
    options |= {"misclassification": {"ill": {"well": 0.2}}} if seen == "mistakes" else {}
    states = bd.States(ORDER[:2], exits="dead", stays=dict.fromkeys(ageing, "weibull"))
    likelihood = bound(
        states,
        terms,
        visits,
        [0, BREAK, 20],
        exact="dead",
        complete=complete,
        new_stay=new_stay,
        weights="weight",
        **options,
    )
    rates, scores = rng.lognormal(-1, 0.7, (2, 4)), rng.normal(0, 0.7, len(likelihood.start))
    shapes = {
        k: phases.coxian(phases.COEFFICIENTS[0], np.tanh(x))
        for k, x in zip(ageing, scores, strict=False)
    }
    shares, multipliers, on = [1.0], [1.0], np.ones(4)
    if mixture == "frailty":
        variance = np.exp(2 * scores[-1])
        points, shares = roots_genlaguerre(4, 1 / variance - 1)
        shares, multipliers, on = shares / shares.sum(), points * variance, np.array([1, 1, 0, 1])
    elif mixture == "classes":
        shares, ratios = np.exp([0, scores[-2]]), np.exp([0, np.exp(scores[-1])])
        shares = shares / shares.sum()
        multipliers = ratios / (shares @ ratios)

    errors = {("ill", "well"): 0.2, ("ill", "ill"): 0.8} if seen == "mistakes" else {}
    opening = visits[visits["person"].duplicated(keep="last")]
    means, expected = opening.groupby("person")["weight"].mean(), []
    for _, person in visits.groupby("person"):
        rows, totals = list(zip(person["age"], person["state"], strict=True)), 0
        for share, multiplier in zip(shares, multipliers, strict=True):
            by_age = [dict(zip(MOVES, row * multiplier**on, strict=True)) for row in rates]
            totals += share * prefixes(rows, by_age, shapes, since, new_stay, complete, errors)
        expected.append(np.diff(np.log(totals)) @ person["weight"][:-1])
    expected = np.array(expected) * means.sum() / (means**2).sum()
    values = likelihood.by_person @ likelihood.values(rates.ravel(), scores)
    assert_allclose(values, expected, rtol=1e-7, atol=1e-8)
    check_gradient(likelihood, rates.ravel(), scores, rng)


def scored():
    visits = heart()[:500]
    score = visits["state"].map({"well": 80, "mild": 60, "severe": 40}) + 14 * np.sin(visits.index)
    return visits.assign(score=score, state=visits["state"].where(visits["state"] == "dead", ""))


@pytest.mark.parametrize("pace", [0.2, 6.0])
@pytest.mark.parametrize(
    "stays, terms, visits, options",
    [
        ({"mild": "gamma"}, {"k": bd.Classes(3, per="origin")}, heart()[:500], {}),
        (None, {"k": bd.Frailty(), "x": bd.Fixed(x="donor_age")}, heart()[:500], {}),
        ({"well": {"weibull": 0.6}, "mild": "gamma"}, {}, heart()[:500], {"exact": ["dead"]}),
        (
            None,
            {},
            heart()[:500],
            {
                "misclassification": MISTAKES,
                "misclassification_by": ["sex", "age"],
                "initial_by": "donor_age",
            },
        ),
        ({"well": "weibull"}, {}, scored(), {"outcome": "score", "outcome_by": ["sex", "time"]}),
    ],
)
def test_gradient(stays, terms, visits, options, pace):
    rng, states = (
        np.random.default_rng(1),
        bd.States(BOTH_WAYS.names, BOTH_WAYS.moves, "dead", stays=stays),
    )
    likelihood = bound(states, terms, visits, **{"exact": "dead", **options})
    extras = likelihood.start + rng.normal(0, 0.4, len(likelihood.start))
    check_gradient(likelihood, pace * rng.lognormal(0, 0.5, likelihood.slots), extras, rng)


def test_a_shape_of_one_and_no_frailty_give_the_markov_chain():
    stays = {"well": "weibull", "severe": "gamma"}
    states, rates = (
        bd.States(BOTH_WAYS.names, BOTH_WAYS.moves, "dead", stays=stays),
        np.arange(1, 8) / 20,
    )
    plain = bound(BOTH_WAYS, {}, heart(), exact="dead").gradient(rates, np.empty(0))
    hidden = bound(states, {"k": bd.Frailty()}, heart(), exact="dead").gradient(rates, [0, 0, -15])
    assert hidden[0] == pytest.approx(plain[0], abs=1e-7)
    assert_allclose(hidden[1], plain[1], rtol=1e-7)


@pytest.mark.parametrize("score", [-1e300, -50, 50, 1e300, np.inf, np.nan])
@pytest.mark.parametrize("term", [bd.Frailty(), bd.Classes(2)])
def test_any_score_gives_a_number_or_minus_infinity(score, term):
    states = bd.States(BOTH_WAYS.names, BOTH_WAYS.moves, "dead", stays={"mild": "weibull"})
    likelihood = bound(states, {"k": term}, heart()[:100], exact="dead")
    assert likelihood.gradient(np.full(7, 0.1), np.full(len(likelihood.start), score))[0] < 0


def test_paths_are_those_that_enumeration_gives():
    rng, grades = np.random.default_rng(2), ["well", "mild", "well", "severe", "mild"]
    visits = pd.DataFrame({"person": 1, "time": [0, 1, 2.5, 3, 5], "state": grades})
    options = {"misclassification": MISTAKES, "initial": {"well": 0.8, "mild": 0.2}}
    likelihood = bound(ONE_WAY, {"k": bd.Classes(2)}, visits, **options)
    rates, extras = rng.lognormal(-1.5, 0.5, 5), rng.normal(-0.5, 0.3, 6)
    panel, joint = HiddenPanel(likelihood, rates, extras), {}
    errors, recorded = panel.shares[0], [ONE_WAY.order.index(grade) for grade in grades]
    for k, (share, multipliers) in enumerate(zip(*panel.traits[:2], strict=True)):
        q = np.zeros((4, 4))
        q[[0, 0, 1, 1, 2], [1, 3, 2, 3, 3]] = rates * multipliers
        steps = [expm((q - np.diag(q.sum(axis=1))) * gap) for gap in np.diff(visits["time"])]
        for path in itertools.product(range(3), repeat=5):
            moves = [step[a, b] for step, a, b in zip(steps, path, path[1:], strict=False)]
            joint[k, path] = share * errors[4, path[0]] * np.prod([*moves, *errors[path, recorded]])
    smoothed = sum(chance * np.eye(4)[[*path]] for (_, path), chance in joint.items())
    assert_allclose(panel.smoothed(), smoothed / sum(joint.values()), atol=1e-10)
    assert tuple(panel.likeliest()) == max(joint, key=joint.get)[1]
    matrices = panel.gap_matrices()
    drawn = [np.eye(4)[panel.drawn(matrices, panel.emitted, rng)] for _ in range(600)]
    assert_allclose(np.mean(drawn, axis=0), panel.smoothed(), atol=4 * 0.5 / 600**0.5)
