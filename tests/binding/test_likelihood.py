"""Each kind's distribution, against closed forms, enumeration and a simulator of people."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.linalg import expm

import bayesdemog as bd
from tests import every_kind
from tests.fixtures import make
from tests.support import crossed, follow

pytestmark = pytest.mark.usefixtures("interpreted")
RATES = np.array([0.3, 0.1])
Q = np.array([[-0.3, 0.3], [0.1, -0.1]])


def logp(dist, value):
    return pm.logp(dist, np.array(value, dtype=float)).eval()


def assert_frequencies(draws, outcomes, chances):
    counts = [(draws == outcome).reshape(len(draws), -1).all(axis=1).sum() for outcome in outcomes]
    assert sum(counts) == len(draws)
    assert stats.chisquare(counts, np.array(chances) / sum(chances) * len(draws)).pvalue > 1e-4


def test_registered_deaths_are_poisson():
    cells = pd.DataFrame({"sex": ["f", "m"]})
    data = bd.Registration(flows=cells.assign(count=[8, 12]), exposure=cells.assign(count=[90, 50]))
    likelihood = bd.Likelihood(data, make.DYING, by="sex")
    dist, poisson = likelihood.dist(RATES), stats.poisson([27, 5])
    for value in (likelihood.observed, [30, 0]):
        np.testing.assert_allclose(logp(dist, value), poisson.logpmf(value))
    draws = pm.draw(dist, 500, random_seed=1)
    assert (np.abs(draws.mean(axis=0) - [27, 5]) < 4 * np.sqrt(np.array([27, 5]) / 500)).all()


@pytest.mark.parametrize("mistakes", [0.0, 0.2])
def test_a_path_has_the_probability_of_a_hidden_markov_chain(mistakes):
    visits = pd.DataFrame(
        {"person": 1, "time": [0, 1, 3, 7], "state": list("abba"), "sure": [1, 0, 0, 0]}
    )
    errors = {"misclassification": {"a": {"b": mistakes}}, "certain": "sure"} if mistakes else {}
    data = bd.Histories(visits if mistakes else visits.drop(columns="sure"), **errors)
    dist, emission = (
        bd.Likelihood(data, make.PAIR).dist(RATES),
        np.array([[1 - mistakes, mistakes], [0, 1]]),
    )
    paths, chances = list(itertools.product([0, 1], repeat=3)), []
    for path in paths:
        forward = np.array([1.0, 0])
        for gap, record in zip([1, 2, 4], path, strict=True):
            forward = forward @ expm(Q * gap) * emission[:, record]
        chances.append(forward.sum())
    for k in (0, 3, 6):
        np.testing.assert_allclose(logp(dist, [paths[k]]), np.log(chances[k]))
    assert_frequencies(pm.draw(dist, 600, random_seed=1)[:, 0], paths, chances)


def test_predicted_visits_show_as_many_deaths_as_people_who_are_followed_until_they_die():
    """Whole paths over the observed follow-up would show a third too few."""
    rates = {("a", "b"): 0.3, ("a", "dead"): 0.1, ("b", "a"): 0.1, ("b", "dead"): 0.5}
    rng, rows = np.random.default_rng(0), []
    for person in range(1500):
        state, rows = "a", [*rows, (person, 0.0, "a")]
        for start, end in itertools.pairwise(np.cumsum([0, *rng.uniform(1, 3, 3)])):
            spells = list(follow(rng, state, rates, start, end))
            state = spells[-1][0]
            time = end - spells[-1][1] * (state == "dead")
            rows.append((person, time, state))
            if state == "dead":
                break
    data = bd.Histories(pd.DataFrame(rows, columns=["person", "time", "state"]), exact="dead")
    likelihood = bd.Likelihood(data, bd.States(["a", "b"], exits="dead"))
    cells = zip(likelihood.cells["origin"], likelihood.cells["destination"], strict=True)
    draws = pm.draw(likelihood.dist([rates[move] for move in cells]), 30, random_seed=1)
    for code in range(3):
        totals = (draws == code).sum(axis=(1, 2))
        assert abs((likelihood.observed == code).sum() - totals.mean()) < 3.5 * totals.std()
    assert likelihood.observed.attrs["codes"] == "0: a, 1: b, 2: dead"


def test_a_table_of_transitions_is_multinomial_within_each_origin():
    likelihood = bd.Likelihood(every_kind.transitions()[1], make.PAIR)
    dist, chances = likelihood.dist(RATES), expm(5 * Q).ravel()
    np.testing.assert_allclose(logp(dist, [1, 2, 3, 4]), np.log(chances) * [1, 2, 3, 4])
    draws = pm.draw(dist, 300, random_seed=1)
    assert (draws.reshape(-1, 2, 2).sum(axis=2).round(9) == [47, 34]).all()
    np.testing.assert_allclose(draws.mean(axis=0), chances * [47, 47, 34, 34], atol=0.8)


def test_last_moves_are_multinomial_given_the_start():
    table = pd.DataFrame({"state": list("aabb"), "previous": list("abba"), "count": [80, 3, 90, 9]})
    likelihood, start = bd.Likelihood(bd.LastMove(table, window=5), make.PAIR), np.array([0.4, 0.6])
    still = start * np.exp(5 * np.diag(Q))
    moved = start @ expm(5 * Q) - still
    answers = {"a → b": moved[1], "b → a": moved[0], "a, no move": still[0], "b, no move": still[1]}
    chances = [answers[label] for label in likelihood.observed["last-move__answer"].values]
    dist = likelihood.dist(RATES, start=start)
    for value in (likelihood.observed.values[0], [5, 6, 7, 8]):
        expected = stats.multinomial(sum(value), chances).logpmf(value)
        np.testing.assert_allclose(logp(dist, [value]), expected)
    draws = pm.draw(dist, 300, random_seed=1)[:, 0]
    np.testing.assert_allclose(draws.mean(axis=0), 182 * np.array(chances), atol=1.5)
    with pytest.raises(bd.InputError, match='LastMove needs "start" too'):
        likelihood.dist(RATES)
    with pm.Model() as model:
        likelihood("census", RATES, start=pm.Dirichlet("mine", np.ones(2)))
    assert [rv.name for rv in model.free_RVs] == ["mine"]


def test_a_closing_stock_is_a_sum_of_binomials():
    table = crossed(time=[0, 1], state=["a", "b"]).assign(count=[60, 40, 50, 50])
    dist, p = bd.Likelihood(bd.Stocks(table), make.PAIR).dist(RATES), expm(Q)[:, 0]
    exact = np.convolve(
        *(stats.binom(n, q).pmf(range(n + 1)) for n, q in zip([60, 40], p, strict=True))
    )
    for count in (50, 44):
        np.testing.assert_allclose(
            logp(dist, [[count, 100 - count]]), np.log(exact[count]), atol=5e-3
        )
    assert pm.draw(dist, 300, random_seed=1)[:, 0, 0].mean() == pytest.approx([60, 40] @ p, abs=0.9)


def test_stays_are_exponential_until_the_follow_up_ends():
    likelihood = bd.Likelihood(every_kind.stays()[1], make.DYING)
    dist, lengths = likelihood.dist(0.3), likelihood.observed.values
    np.testing.assert_allclose(logp(dist, lengths), np.log(0.3) * (lengths < 8) - 0.3 * lengths)
    draws = pm.draw(dist, 60, random_seed=1).ravel()
    assert draws.max() == 8
    assert stats.kstest(draws[draws < 8], stats.truncexpon(2.4, scale=1 / 0.3).cdf).pvalue > 1e-4


def test_an_account_is_drawn_from_its_opening_population_and_adds_up():
    rates, account = make.account()
    with pm.Model() as model:
        bd.add_data("town", account, rates.states, lambda cells: np.full(len(cells), 0.1))
    people, deaths = pm.draw([model["town__population"], model["town__dead"]], 100, random_seed=1)
    assert np.ptp(people[..., 0]) == 0 and people[0, 0, 0] == pytest.approx(500, abs=5)
    np.testing.assert_array_equal(-np.diff(people), deaths)
    assert people[..., 2].mean() == pytest.approx(people[0, 0, 0] * np.exp(-0.2), rel=0.02)


def test_rates_too_high_to_simulate_are_capped_with_a_warning():
    likelihood = bd.Likelihood(make.registration()[1], make.PAIR)
    with pytest.warns(bd.DataWarning, match="too high to simulate"):
        assert pm.draw(likelihood.dist(1e9), random_seed=1).min() > 1000


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        (make.registration, lambda values: values * [100, 1], "cannot have made these moves"),
        (make.registration, lambda values: -values, "negative"),
        (make.registration, lambda values: values[:1], r"has the shape \(2, 2\)"),
        (every_kind.censored_register, lambda values: values + 1, "counts are censored"),
        (every_kind.exact_durations, lambda values: values + 1, "the exact durations"),
        (every_kind.stays, lambda values: values + 1, "how the stay was censored"),
        (every_kind.panel, lambda values: values + 1, "these codes: 0: a, 1: b"),
        (every_kind.panel, np.nan_to_num, "just where its own data have one"),
    ],
)
def test_values_that_have_no_density_are_refused_with_the_cause(kind, change, message):
    rates, data = kind()
    likelihood = bd.Likelihood(data, rates.states)
    start = {"start": [0.5, 0.5]} if isinstance(data, bd.LastMove) else {}
    with pytest.raises(bd.InputError, match=message):
        logp(likelihood.dist(0.1, **start), change(likelihood.observed.values))


def test_new_data_can_be_observed():
    rates, data = make.registration()
    flows = data.flows.frame.assign(count=[50, 60, 35, 30])
    other = bd.Model(rates, {"d": bd.Registration(data.stocks, flows, length=5)}).to_pymc()
    values = other.rvs_to_values[other["d"]].data
    changed = pm.observe(bd.Model(rates, {"d": data}).to_pymc(), {"d": values})
    found, wanted = (
        pm.logp(pm.do(model, {"sex": np.full((2, 2), -3.0)})["d"], values).eval()
        for model in (changed, other)
    )
    np.testing.assert_allclose(found, wanted)
    assert np.isfinite(changed.point_logps()["d"])


def test_hand_written_rates_give_a_life_table():
    cells = pd.DataFrame({"sex": ["f", "m"]})
    data = bd.Registration(flows=cells.assign(count=[8, 12]), exposure=cells.assign(count=900))
    with pm.Model():
        rate = pm.Gamma("rate", 2, 100, shape=2)
        bd.add_data("deaths", data, make.DYING, lambda cells: rate, by="sex")
        bd.add_data("merged", data, make.DYING, lambda cells: rate)
        draws = pm.sample_prior_predictive(10, random_seed=1)["prior"]
    years = bd.life_table(draws["deaths__rates"]).expectancy()
    assert years.labels["sex"].tolist() == ["f", "m"]
    np.testing.assert_allclose(years.draws, 1 / draws["rate"].values)
    # Without `by`, the two rates have the same labels.
    with pytest.raises(bd.InputError):
        bd.life_table(draws["merged__rates"])


def test_values_that_may_change_and_a_basis_with_long_tails_are_refused():
    likelihood = bd.Likelihood(make.registration()[1], make.PAIR)
    with pm.Model(), pytest.raises(bd.InputError, match=r"not as pm\.Data"):
        pm.logp(likelihood.dist(0.1), pm.Data("flows", likelihood.observed.values))
    with pytest.raises(bd.InputError, match="no other family"):
        bd.basis(bd.Walk("time", prior={"dist": "StudentT", "nu": 4}), range(5))


@pytest.mark.parametrize(
    "term", [bd.Walk("time", drift=True), bd.Walk("time", smooth="age"), bd.Smooth(["age", "time"])]
)
def test_a_basis_is_refused_if_it_would_leave_out_part_of_the_term(term):
    with pytest.raises(bd.InputError, match="one curve with one sd"):
        bd.basis(term, range(5))
