"""Censored cells in tables of transitions and of last moves, against sums of multinomials."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp

import bayesdemog as bd
from bayesdemog.kinds.last_move import kernel, respondents
from bayesdemog.kinds.last_move.likelihood import GroupParameters
from tests.kinds.censored import check_gradient, suppressed, table_of
from tests.kinds.last_move.people import NAMES, OFF, PAPER, STATES, as_counts, as_rows, take_census

pytestmark = pytest.mark.filterwarnings("ignore:.*taken as unobserved")

NONE = np.empty(0)
TRANSITIONS = {"a": [40, (1, 4), 9], "b": [(1, 4), 25, None], "c": [(1, 4), 0, (1, 4)]}


def summed(counts, p, concentration=None):
    """Σ Multinomial(table | N) / N over the completed tables. Missing cells are conditioned out."""
    reported = [count is not None for count in counts]
    options = [
        range(c[0], c[1] + 1) if isinstance(c, tuple) else [c] for c in counts if c is not None
    ]
    tables, p = np.array(list(itertools.product(*options))), np.asarray(p)[reported]
    total = tables.sum(axis=1)
    if concentration:
        logs = stats.dirichlet_multinomial.logpmf(tables, concentration * p, total)
    else:
        logs = stats.multinomial.logpmf(tables, total, p / p.sum())
    return logsumexp(logs - np.log(total))


def transitions(counts=TRANSITIONS, **options):
    rows = [(a, b, n) for a in counts for b, n in zip(NAMES, counts[a], strict=True)]
    return bd.Histories.from_counts(table_of(rows, "origin destination"), length=5, **options)


@pytest.mark.extended
def test_transitions_against_the_sum_over_completed_tables():
    likelihood = bd.Model(bd.Rates(STATES), {"d": transitions()}).data["d"]._bound
    found, expected = [], []
    for rates in np.exp(np.random.default_rng(0).normal(-3.5, 1, (8, 6))):
        q = np.zeros((3, 3))
        q[OFF] = rates
        matrix = expm(5 * (q - np.diag(q.sum(axis=1))))
        expected.append(sum(map(summed, TRANSITIONS.values(), matrix)))
        found.append(likelihood.gradient(rates, NONE)[0])
        assert (likelihood.by_person @ likelihood.values(rates, NONE)).sum() == pytest.approx(
            found[-1]
        )
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-5)


def test_the_classical_estimate_of_transitions_is_the_maximum_of_that_sum():
    """With two states and no way back, the chance of dying is 1 − exp(−rate × length)."""
    table = table_of([("alive", "alive", 200), ("alive", "dead", (1, 4))], "origin destination")
    estimate = bd.classical(bd.States(exits=["dead"]), bd.Histories.from_counts(table, length=5))
    rates = np.linspace(0.001, 0.004, 601)
    values = [summed([200, (1, 4)], [np.exp(-5 * rate), -np.expm1(-5 * rate)]) for rate in rates]
    assert estimate.rates()["rate"][0] == pytest.approx(rates[np.argmax(values)], abs=5e-6)


@pytest.mark.extended
def test_the_gradient_of_transitions_and_of_a_fold():
    model = bd.Model(bd.Rates(STATES), {"d": transitions()})
    check_gradient(model)
    entry = model.data["d"]
    assert entry.units().copies.tolist() == [40, 9, 25, 1, 1, 1]
    model.data["d"] = entry.fold(np.array([7, 2, 0, 1, 0, 0]))
    check_gradient(model)


def test_leaving_out_a_groups_ranges_leaves_them_unreported():
    missing = TRANSITIONS | {"a": [40, None, 9]}
    whole, fewer = (
        bd.Model(bd.Rates(STATES), {"d": transitions(counts)}).data["d"]
        for counts in (TRANSITIONS, missing)
    )
    weights, rates = whole.fold(np.array([0, 0, 0, 1, 0, 0]))._fold[0], np.linspace(0.01, 0.06, 6)
    expected = fewer._bound.gradient(rates, NONE)[0]
    assert weights @ whole._bound.values(rates, NONE) == pytest.approx(expected)


def test_a_censored_cell_that_nobody_can_reach_is_passed_over():
    rows = [("a", "a", 50), ("a", "b", 9), ("b", "a", (0, 5)), ("b", "b", 30)]
    data = bd.Histories.from_counts(table_of(rows, "origin destination"), length=1)
    rates = bd.classical(bd.States(["a", "b"], {"a": ["b"]}), data).rates()
    assert rates["rate"][0] == pytest.approx(np.log(59 / 50), rel=1e-4)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (TRANSITIONS | {"a": [None, 3, 9]}, {}, "row 0: .* the rates depend on those who stayed"),
        (TRANSITIONS, {"misclassification": True}, "row 1: .* each cell must be a plain count"),
        (TRANSITIONS, {"initial": {"a": 0.4, "b": 0.3, "c": 0.3}}, "each origin must be certain"),
    ],
)
def test_refusals_of_transitions(counts, options, message):
    with pytest.raises(bd.InputError, match=message):
        transitions(counts, **options).validate(STATES)


def test_what_needs_every_count_refuses_a_censored_one():
    with pytest.raises(bd.InputError, match="row 1: count is censored, as 1 to 4"):
        transitions().stays("a")
    visits = table_of([(1, 0, "a", (1, 4)), (1, 2, "b", (1, 4))], "person time state")
    with pytest.raises(bd.InputError, match="row 0: count is censored, as 1 to 4"):
        bd.Histories(visits)


LAST_MOVES = [
    ("a", "a", "", 60),
    ("b", "b", "", 45),
    ("a", "b", "0-1", (1, 4)),
    ("a", "b", "2-4", 7),
    ("b", "a", "0-1", None),
    ("b", "a", "2-4", (1, 4)),
]
TWO = bd.States(["a", "b"])


def last_moves(rows=LAST_MOVES, **options):
    return bd.LastMove(table_of(rows, "state previous duration"), window=5, **options)


def chances(rates, start):
    """Of ``LAST_MOVES``, by the midpoint rule on the density of the last move."""
    q = np.array([[-rates[0], rates[0]], [rates[1], -rates[1]]])
    ago = (np.arange(500) + 0.5) / 100
    before = np.array([start @ expm(q * (5 - u)) for u in ago])
    into = [before[:, 1 - j] * rates[1 - j] * np.exp(-rates[j] * ago) / 100 for j in (0, 1)]
    bands = [part.sum() for density in into for part in np.split(density, [200])]
    return [*(start * np.exp(-5 * rates)), *bands]


@pytest.mark.parametrize(("excess", "effect"), [(0.0, 1), (2.0, 1), (0.0, 2.5)])
def test_last_moves_against_the_sum_over_completed_tables(excess, effect):
    data = last_moves(overdispersion=excess > 0, design_effect=effect)
    likelihood = bd.Model(bd.Rates(TWO), {"d": data}).data["d"]._bound.likelihood
    concentration = excess and likelihood.census.people[0] / excess
    rng, found, expected = np.random.default_rng(0), [], []
    for _ in range(4):
        rates, start = np.exp(rng.normal(-3.5, 0.7, 2)), rng.dirichlet([9, 9])
        found.append(
            likelihood.pointwise(rates, GroupParameters(start[None], *np.zeros((3, 1, 2))), excess)[
                0
            ]
        )
        expected.append(
            summed([row[-1] for row in LAST_MOVES], chances(rates, start), concentration)
        )
    np.testing.assert_allclose(np.diff(found), np.diff(expected) / effect, atol=2e-5)


def test_an_inflated_counts_range_is_that_of_the_sample():
    tenfold = [
        (*row[:-1], (1, 44) if row[-1] == (1, 4) else row[-1] and 10 * row[-1])
        for row in LAST_MOVES
    ]
    sample, inflated = (
        data.validate(TWO)._checked.censoring
        for data in (last_moves(), last_moves(tenfold, fraction=0.1))
    )
    np.testing.assert_allclose([inflated.lower, inflated.upper], [sample.lower, sample.upper])


@pytest.mark.parametrize("overdispersion", [False, True])
def test_the_gradient_of_last_moves_and_of_a_fold(overdispersion):
    model = bd.Model(bd.Rates(TWO), {"d": last_moves(overdispersion=overdispersion)})
    check_gradient(model)
    assert model.data["d"].units().copies.tolist() == [7, 60, 45, 1]
    model.data["d"] = model.data["d"].fold(np.array([2, 9, 0, 1]))
    check_gradient(model)


def test_the_respondents_and_the_ranges_add_up_to_the_likelihood():
    entry = bd.Model(bd.Rates(TWO), {"d": last_moves()}).data["d"]
    likelihood, rates, start = (
        entry._bound.likelihood,
        np.array([0.02, 0.03]),
        np.array([[0.6, 0.4]]),
    )
    draw = xr.Dataset({"d__start": (("chain", "draw", "group", "state"), start[None, None])})
    values = entry.pointwise("d", draw, lambda _: rates[None, None])[0, 0]
    arguments = likelihood.arguments(rates, GroupParameters(start, *np.zeros((3, 1, 2))))
    held = np.array([2, 9, 0, 1])
    for left in (0 * held, held):
        answers = respondents.without(entry._checked, left)[:2]
        total = kernel.evaluate(*arguments, likelihood.lines, *answers, False)[0][0]
        assert values @ (entry.units().copies - left) == pytest.approx(total)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([("a", "a", "", None), *LAST_MOVES[1:]], {}, "row 0: .* those who did not move"),
        (LAST_MOVES, {"overdispersion": True, "design_effect": 2}, "row 2: .* Keep one"),
        ([("a", "a", "", 9), ("a", "b", "1.5", (1, 4))], {}, "row 1: .* exact durations"),
    ],
)
def test_refusals_of_last_moves(rows, options, message):
    with pytest.raises(bd.InputError, match=message):
        last_moves(rows, **options).validate(TWO)


@pytest.mark.parametrize("method", ["backprojection", "naive", "duration"])
def test_the_classical_methods_refuse_a_censored_last_move(method):
    with pytest.raises(bd.InputError, match=r"row 2: .* a classical method needs every count"):
        bd.classical(TWO, last_moves(), method=method)


def test_older_moves_that_are_censored_widen_the_range_of_those_who_did_not_move():
    rows = [*LAST_MOVES[:4], ("a", "b", "5-9", (1, 4)), ("a", "b", "", 5)]
    model = bd.Model(bd.Rates(TWO), {"d": last_moves(rows, recode=True)})
    census = model.data["d"]._checked
    # Of the five with no duration, one in nine is taken to have moved before the window too.
    assert [census.split(end)[1][0, 0] for end in census.censoring.bounds()] == [62, 65]
    assert not model._bound.warnings


@pytest.mark.slow
def test_a_suppressed_census_of_simulated_people_gives_back_their_rates():
    rng = np.random.default_rng(0)
    towns = [
        as_counts(
            as_rows(take_census(rng, 600, lambda *_: PAPER, 5, np.ones(3), top=0.05)), [0, 2, 5]
        ).assign(town=k)
        for k in range(40)
    ]
    table = suppressed(pd.concat(towns, ignore_index=True), 1, 5)
    assert table.censored_rows().mean() > 0.4
    model = bd.Model(bd.Rates(STATES), {"d": bd.LastMove(table, window=5)})
    fit = model.fit(seed=1, chains=2, cores=1, progress=False)
    logs = fit.draws.posterior["level"]
    scores = (logs.mean(("chain", "draw")) - np.log(PAPER[OFF])) / logs.std(("chain", "draw"))
    assert float(np.abs(scores).max()) < 4
