"""A register's censored, rounded and unreported flows, against exact sums."""

import itertools
from contextlib import nullcontext
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import factorial, gammaln, logsumexp

import bayesdemog as bd
from tests.kinds.censored import DYING, check_gradient, suppressed, table_of
from tests.kinds.registration.support import bound, likelihood_of
from tests.support import exact_probability

pytestmark = pytest.mark.filterwarnings("ignore:.*taken as unobserved")

INF = np.inf
LEAVING = bd.States(exits=["dead", "gone"])
ILLNESS = bd.States(["well", "ill"], moves={"well": ["ill"], "ill": ["well", "dead"]}, exits="dead")


def register(states, people, counts, exposure=False, length=1, **options):
    """``counts`` follows ``states.pairs``."""
    flows = table_of(
        [(*pair, n) for pair, n in zip(states.pairs, counts, strict=True)], "origin destination"
    )
    people = pd.DataFrame({"state": states.names, "count": people})
    role = {"exposure" if exposure else "stocks": people}
    return bd.Registration(flows=flows, **role, length=length, **options)


def choices(count, base=None, most=400):
    """The true counts behind a published one, and the chance of publishing it from each."""
    if count is None or isinstance(count, tuple):
        lower, upper = count or (0, INF)
        return dict.fromkeys(range(lower, int(min(upper, most)) + 1), 1.0)
    base = base or 1
    return {n: 1 - abs(n - count) / base for n in range(max(count - base + 1, 0), count + base)}


@pytest.mark.parametrize(
    ("counts", "rounded"),
    [
        (((1, 2), 7), None),
        (((0, 5), (6, INF)), None),
        ((None, 7), None),
        ((0, 12), 3),
        ((5, None), 5),
        (((0, 5), 12), 3),
    ],
    ids=str,
)
def test_known_person_years_give_the_poisson_sums(counts, rounded):
    data = register(LEAVING, [350.5], counts, exposure=True, rounded=rounded)
    rates = np.exp(np.random.default_rng(0).normal(-4.5, 1, (20, 2)))
    expected = sum(
        logsumexp(stats.poisson.logpmf(list(true), 350.5 * rates[:, [k]]), 1, list(true.values()))
        for k, true in enumerate(choices(count, rounded) for count in counts)
    )
    found = likelihood_of(data, LEAVING).pointwise(rates[:, None])[:, 0]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_rounded_six_was_not_five_if_five_is_suppressed():
    data = register(LEAVING, [100], ((0, 5), 6), exposure=True, rounded=3)
    six = stats.poisson.pmf([6, 7, 8], 4) @ [1, 2 / 3, 1 / 3]
    found = likelihood_of(data, LEAVING).pointwise(np.array([[[0.02, 0.04]]]))[0, 0]
    assert found == pytest.approx(np.log(stats.poisson.cdf(5, 2) * six))


def posterior(logs, log_likelihood):
    """The means and standard deviations of log rates on a grid, under the default prior."""
    log_weight = log_likelihood - (((logs - np.log(0.05)) / 3) ** 2).sum(axis=1) / 2
    weight = np.exp(log_weight - log_weight.max())
    mean = np.average(logs, weights=weight, axis=0)
    return mean, np.sqrt(np.average((logs - mean) ** 2, weights=weight, axis=0))


def errors(data, states, logs, exact):
    """The largest errors of the posterior means, in sds, and of the sds, as shares."""
    found = likelihood_of(data, states).pointwise(np.exp(logs)[:, None])[:, 0]
    (mean, sd), (near_mean, near_sd) = posterior(logs, exact), posterior(logs, found)
    return np.abs((near_mean - mean) / sd).max(), np.abs(near_sd / sd - 1).max()


def multinomial(people, counts, rounded, rates):
    """Competing exits from one state are multinomial, and an unreported one joins the stayers."""
    total = rates.sum(axis=1, keepdims=True)
    reported = [k for k, count in enumerate(counts) if count is not None]
    p = (-np.expm1(-total) * rates / total)[:, reported]
    rest = np.exp(-total[:, 0]) + (-np.expm1(-total) * np.delete(rates, reported, 1) / total).sum(1)
    logs = []
    for picked in itertools.product(*(choices(counts[k], rounded).items() for k in reported)):
        made, chance = np.array(picked).T
        if (left := people - made.sum()) >= 0:
            ways = gammaln(people + 1) - gammaln(made + 1).sum() - gammaln(left + 1)
            logs.append(ways + np.log(chance).sum() + np.log(p) @ made + left * np.log(rest))
    return logsumexp(logs, axis=0)


def grid(*axes):
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


EXITS = [
    (2, ((1, 2), 0), None),
    (4, ((1, 2), (1, 2)), None),
    (12, ((0, 5), 6), None),
    (7, (3, 3), 3),
    (130, ((1, 5), 20), None),
    (110, ((1, 5), (1, 5)), None),
    (100, (3, 9), 3),
    (60, (3, 9), 3),
    (75, ((1, 5), 20), None),
    (400, (150, 90), 3),
    (50_000, ((1, 9), 5000), None),
    (10, (3, None), None),
    (10, ((1, 2), None), None),
    (50_000, (900, None), None),
]


@pytest.mark.parametrize(("people", "counts", "rounded"), EXITS, ids=str)
def test_competing_exits_against_the_exact_posterior(people, counts, rounded):
    def axis(count):
        if isinstance(count, int) and count > 50:
            years = people - sum(n for n in counts if isinstance(n, int)) / 2
            wide = 2.5 if None in counts else 7 / np.sqrt(count)
            return np.log(count / years) + np.linspace(
                -7 / np.sqrt(count), wide, 41 + 160 * (None in counts)
            )
        return np.linspace(-14, 4.5, 41)

    logs = grid(*map(axis, counts))
    data = register(LEAVING, [people], counts, rounded=rounded)
    off = errors(data, LEAVING, logs, multinomial(people, counts, rounded, np.exp(logs)))
    # A dozen people have the bounds that hold for known counts, whose likelihood they share.
    assert off[0] < (0.15 if people <= 12 else 0.02)
    assert off[1] < (0.08 if people <= 12 else 0.01)


def test_an_unreported_flow_in_a_large_cohort_gains_no_spurious_information():
    """Any rate of emigration fits, with the death rate that gives the deaths."""
    likelihood = likelihood_of(register(LEAVING, [100_000], (2000, None)), LEAVING)
    gone, dead = np.array([1e-4, 0.05, 0.5, 3.0]), 0.02
    for _ in range(50):
        dead = 0.02 * (dead + gone) / -np.expm1(-dead - gone)
    values = likelihood.pointwise(np.column_stack([dead, gone])[:, None])[:, 0]
    np.testing.assert_allclose(values, stats.binom.logpmf(2000, 100_000, 0.02), atol=1e-3)


@pytest.mark.parametrize(
    ("counts", "rounded"),
    [
        ((5, (1, 2), 3), None),
        (((1, 2), (1, 2), 3), None),
        ((4, 2, None), None),
        pytest.param((3, 0, 3), 3, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_dozen_people_who_come_and_go_against_the_exact_posterior(counts, rounded):
    logs, stocks = grid(*[np.linspace(-10, 3.5, 13)] * 3), {"well": 8, "ill": 4}
    exact = np.zeros(len(logs))
    for picked in itertools.product(*(choices(count, rounded, 8).items() for count in counts)):
        made, chance = zip(*picked, strict=True)
        if made[0] - made[1] <= 8 and made[1] + made[2] - made[0] <= 4:
            flows = dict(zip(ILLNESS.pairs, made, strict=True))
            exact += np.prod(chance) * exact_probability(stocks, flows, np.exp(logs))
    data = register(ILLNESS, [8, 4], counts, rounded=rounded)
    off = errors(data, ILLNESS, logs, np.log(exact + 1e-300))
    assert off[0] < 0.15
    assert off[1] < 0.08


def test_the_period_length_only_rescales_the_rates():
    rates = np.array([[[0.3, 0.2, 0.4]], [[0.9, 0.1, 0.2]]])
    for people, counts in [
        ([8, 4], (5, (1, 2), None)),
        ([8, 4], (5, (1, 2), 3)),
        ([900, 400], (300, (1, 9), 90)),
    ]:
        one, five = (
            likelihood_of(register(ILLNESS, people, counts, length=h), ILLNESS) for h in (1, 5)
        )
        np.testing.assert_allclose(five.pointwise(rates / 5), one.pointwise(rates), atol=1e-6)


def test_a_censored_arrival_is_poisson_and_is_then_at_risk():
    states = bd.States(exits=["dead"], arrivals=["came"])
    flows = table_of([("alive", "dead", 4), ("came", "alive", (1, 3))], "origin destination")
    data = bd.Registration(pd.DataFrame({"count": [5]}), flows, length=1)
    logs = grid(np.linspace(-4, 4, 41), np.linspace(-4, 4, 41))
    (rate, coming), exact = np.exp(logs).T, 0
    for came, died in ((n, k) for n in (1, 2, 3) for k in range(n + 1)):
        early = stats.binom.pmf(4 - died, 5, -np.expm1(-rate))
        late = stats.binom.pmf(died, came, 1 + np.expm1(-rate) / rate)
        exact = exact + stats.poisson.pmf(came, coming) * early * late
    off = errors(data, states, logs, np.log(exact + 1e-300))
    assert off[0] < 0.15
    assert off[1] < 0.08


@pytest.mark.parametrize("case", ["exposure", "stocks", "rounded"])
def test_gradients_on_the_tape(case):
    cohorts = {"a": (5, (1, 2), 3), "b": (300, (1, 2), 90), "c": (4, None, (1, 2)), "d": (6, 3, 3)}
    if case == "rounded":
        cohorts = {"a": (6, 0, 3), "b": (300, 3, 90), "c": (3, None, 3), "d": (6, 3, 3)}
    rows = [
        (g, *pair, n)
        for g, ns in cohorts.items()
        for pair, n in zip(ILLNESS.pairs, ns, strict=True)
    ]
    people = pd.DataFrame({"g": list("aabbccdd"), "state": ["well", "ill"] * 4})
    people["count"] = [8, 4, 900, 400, 8, 4, 20, 10]
    data = bd.Registration(
        flows=table_of(rows, "g origin destination"),
        **{"exposure" if case == "exposure" else "stocks": people},
        length=1,
        rounded=3 if case == "rounded" else None,
    )
    check_gradient(bd.Model(bd.Rates(ILLNESS, {"level": bd.Fixed(by="g")}), {"d": data}), 1e-4)


@pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
@given(st.tuples(*[st.integers(0, 6)] * 2), st.integers(0, 10**6), st.sampled_from([None, 3]))
def test_whatever_a_small_cohort_does_can_be_published_and_read(people, seed, rounded):
    """The true counts are always among those that the likelihood allows."""
    rng, rates = np.random.default_rng(seed), np.array([0.9, 0.7, 0.5])
    design = bound(register(ILLNESS, people, (0, 0, 0)), ILLNESS)
    true = design.simulate(rates, rng).flows.frame["count"].to_numpy()
    shown = 3 * np.floor(true / 3 + rng.random(3)) if rounded else true
    counts = [
        (1, 2) if n in (1, 2) and not rounded else int(k) for n, k in zip(true, shown, strict=True)
    ]
    counts[seed % 3] = None if seed % 4 == 0 else counts[seed % 3]
    likelihood = likelihood_of(register(ILLNESS, people, counts, rounded=rounded), ILLNESS)
    value = likelihood.pointwise(rates[None, None])[0, 0]
    assert -40 < value < 0.2


def test_one_unreported_flow_leaves_the_rest_of_its_group():
    rows = [("f", "dead", 20), ("f", "gone", None), ("m", "dead", 30), ("m", "gone", 50)]
    years = pd.DataFrame({"sex": ["f", "m"], "count": 1000})
    data = bd.Registration(flows=table_of(rows, "sex destination"), exposure=years)
    with pytest.warns(bd.DataWarning) as caught:
        rates = bd.classical(LEAVING, data).rates()["rate"]
    np.testing.assert_allclose(rates, [0.02, np.nan, 0.03, 0.05])
    assert "1 count taken as unobserved" in str(caught[0].message)
    assert "has no classical estimate" in str(caught[1].message)


def test_a_fit_of_format_two_still_leaves_such_a_group_out():
    rows = [("f", "dead", 20), ("f", "gone", None), ("m", "dead", 30), ("m", "gone", 50)]
    flows = replace(table_of(rows, "sex destination"), saved=2)
    years = replace(table_of([("f", 1000), ("m", 1000)], "sex"), saved=2)
    with pytest.warns(bd.DataWarning, match="1 group with a missing count left out"):
        data = bd.Registration(flows=flows, exposure=years).validate(LEAVING)
    assert data._checked.groups["sex"].tolist() == ["m"]


def test_classical_rates_of_a_cohort_with_a_censored_flow_are_all_empty():
    with pytest.warns(bd.DataWarning, match="those cohorts' rates are empty"):
        estimate = bd.classical(LEAVING, register(LEAVING, [100], (20, (1, 2))))
    for table, column in [("rates", "rate"), ("transitions", "probability"), ("closing", "count")]:
        assert estimate.table(table)[column].isna().all()


def test_classical_errors_allow_for_the_rounding():
    rates = bd.classical(LEAVING, register(LEAVING, [100], (3, 12), True, rounded=3)).rates()
    np.testing.assert_allclose(rates["rate"], [0.03, 0.12])
    np.testing.assert_allclose(rates["se"], np.sqrt(np.array([3, 12]) + 4 / 3) / 100)


@pytest.mark.parametrize(
    ("people", "counts", "options", "message"),
    [
        (100, (4, 3), {"rounded": 3}, r'row 0: count "4" is no multiple of 3'),
        (100, (3, 3), {"rounded": 1}, "rounded must be a whole number, 2 or more"),
        (3, ((1, 2), (3, 5)), {}, "4 leave, but only 3 start"),
        (5000, (7, (10, INF)), {}, "row 1: the range of 10 or more is too wide to sum over"),
        (100, (7, (1.2, 1.8)), {}, "row 1: the range of its censored count holds no whole"),
    ],
)
def test_refusals(people, counts, options, message):
    with pytest.raises(bd.InputError, match=message):
        register(LEAVING, [people], counts, **options).validate(LEAVING)


def test_the_advice_for_a_wide_range_works():
    for counts, exposure in (((7, (10, INF)), True), ((7, None), False)):
        data = register(LEAVING, [5000], counts, exposure)
        assert np.isfinite(likelihood_of(data, LEAVING).pointwise(np.full((1, 1, 2), 0.002))).all()


def test_a_group_whose_people_are_censored_is_left_out():
    years = table_of([("a", (0, 9)), ("b", 800)], "town")
    deaths = pd.DataFrame({"town": ["a", "b"], "count": [1, 16]})
    with pytest.warns(bd.DataWarning, match="row 0: count is censored, but the likelihood is cond"):
        rates = bd.classical(DYING, bd.Registration(flows=deaths, exposure=years)).rates()
    assert rates[["town", "rate"]].to_numpy().tolist() == [["b", 0.02]]


def test_a_range_that_holds_published_counts_is_questioned():
    towns = pd.DataFrame({"town": list("abcd"), "count": 1000})
    rows = [("a", 0), ("b", (0, 5)), ("c", 8), ("d", (0, 5))]
    with pytest.warns(bd.DataWarning, match="0 to 5, yet the table has 1 count in that range"):
        bd.Registration(flows=table_of(rows, "town"), exposure=towns).validate(DYING)
    with pytest.warns(bd.DataWarning, match="0 to 5, yet the table has 1 cell with no row"):
        bd.Registration(flows=table_of(rows[1:], "town"), exposure=towns).validate(DYING)
    right = suppressed(towns.assign(count=[0, 2, 8, 5]), 1, 5)
    assert not bd.Model(
        bd.Rates(DYING), {"d": bd.Registration(flows=right, exposure=towns)}
    )._bound.warnings


def test_a_closing_stock_is_compared_within_the_ranges():
    flows = table_of([(0, (1, 5))], "time")
    for closing, agrees in ((95, True), (99, True), (80, False)):
        stocks = pd.DataFrame({"time": [0, 1], "count": [100, closing]})
        with pytest.warns(bd.DataWarning) if not agrees else nullcontext():
            model = bd.Model(bd.Rates(DYING), {"d": bd.Registration(stocks, flows, length=1)})
        assert bool(model._bound.warnings) != agrees


@pytest.mark.parametrize(("people", "stated"), [(60, 0.04), (150, 0.01)])
def test_ten_censored_exits_are_as_near_the_exact_posterior_as_the_manual_says(people, stated):
    """The counts run from 1 to 5, and the rates are unknown in one common factor."""
    states = bd.States(exits=[f"cause {k}" for k in range(10)])
    logs = np.linspace(-4, 4, 401)[:, None] + np.log(2 / people)
    # The ways to choose each total of leavers, by convolution.
    ways = reduce(np.convolve, [np.append(0, 1 / factorial(np.arange(1, 6)))] * 10)[: people + 1]
    left, gone = np.arange(len(ways)), -np.expm1(-10 * np.exp(logs))
    chances = stats.binom.pmf(left, people, gone) * factorial(left) * ways / 10.0**left
    data = register(states, [people], [(1, 5)] * 10)
    found = likelihood_of(data, states).pointwise(np.exp(logs)[:, None] * np.ones(10))[:, 0]
    (mean, sd), (near_mean, near_sd) = (
        posterior(logs, values) for values in (np.log(chances.sum(axis=1) + 1e-300), found)
    )
    assert abs(near_mean - mean) / sd < stated
    assert abs(near_sd / sd - 1) < stated


@pytest.mark.statistical
def test_the_verdict_names_cohorts_with_more_ranges_than_can_be_summed():
    states = bd.States(exits=[f"cause {k}" for k in range(10)])
    for people, exposure, poor in ((36, False, True), (36, True, False), (150, False, False)):
        data = register(states, [people], [(1, 5)] * 10, exposure)
        rates = bd.Rates(states, {"level": bd.Fixed(per="all")})
        fit = bd.Model(rates, {"d": data}).fit(method="laplace", draws=50, seed=1, progress=False)
        assert ("a poor approximation" in str(fit.diagnose())) == poor
