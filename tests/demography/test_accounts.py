"""Life tables and projections of accounts in every format, and the flows that they leave out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import bayesdemog as bd
from bayesdemog.ctmc import pool
from bayesdemog.demography import following
from bayesdemog.posterior.forecast import Forecast
from tests.accounts import AREAS, CHAINS, DATES, DRAWS, DYING, EMIGRATING, drawn_account, raw
from tests.demography.support import rate_table, values

FORMATS = ["origin-destination", "pool", "net"]
ONE = {"sex": "male", "time": DATES[1]}
OPEN = rate_table({("alive", "dead"): 0.0125, ("alive", "emigration"): 0.0375})


def people_at(source, date):
    table = source.counts("population", where={"time": date}).table()
    return table[["state", "sex", "age", "time"]].assign(count=table["mean"].round())


def means(quantity):
    return quantity.draws.mean(["chain", "draw"]).values


def test_emigration_ends_a_life_with_a_warning_unless_one_chooses():
    with pytest.warns(bd.DataWarning, match='"emigration" too.*emigration=False'):
        assert values(bd.life_table(OPEN).expectancy()) == pytest.approx(20)
    assert values(bd.life_table(OPEN, emigration=True).expectancy()) == pytest.approx(20)
    assert values(bd.life_table(OPEN, emigration=False).expectancy()) == pytest.approx(80)
    closed = bd.Scenario(OPEN, scale={"emigration": 0})
    assert values(bd.life_table(closed).expectancy()) == pytest.approx(80)
    chances = values(bd.transition_probabilities(OPEN, 8, emigration=False), "destination")
    assert chances.to_dict() == pytest.approx({"alive": np.exp(-0.1), "dead": -np.expm1(-0.1)})


def test_what_cannot_be_left_out_is_refused():
    with pytest.raises(bd.InputError, match="no deaths"):
        bd.life_table(OPEN[1:], emigration=False)
    with pytest.raises(bd.InputError, match="emigration"):
        bd.life_table(OPEN, emigration="no")
    rates = rate_table({("a", "b"): 0.1, ("b", "a"): 0.1, ("b", "dead"): 0.1})
    with pytest.raises(bd.InputError, match='nobody would ever leave "a"'):
        bd.life_table(rates, moves=False)
    with pytest.raises(bd.InputError, match="`start` names one"):
        bd.life_table(rates, moves=False, start={"a": 1})
    assert values(bd.life_table(rates, moves=False, start="b").expectancy()) == pytest.approx(10)


def test_no_state_is_lost_if_its_rates_vary_by_fewer_columns():
    parts = [("a", "female", 0.1), ("a", "male", 0.2), ("b", "", 0.5)]
    rates = pd.concat([rate_table({(state, "dead"): rate}, sex=sex) for state, sex, rate in parts])
    years = values(bd.life_table(rates, moves=False).expectancy(), "start", "sex")
    expected = {("a", "female"): 10, ("a", "male"): 5, ("b", "female"): 2, ("b", "male"): 2}
    assert years.to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("format", FORMATS)
def test_each_area_has_the_life_table_of_its_own_deaths(format):
    fit = drawn_account(format)
    life = bd.life_table(fit, emigration=False, moves=False, where=ONE)
    found = life.expectancy().where(age=0).sum("state")
    assert found.labels["start"].tolist() == AREAS
    rates = raw(fit, "dead__rate")[:, :, :, 1, :, 1]
    alive = np.exp(-(rates.cumsum(axis=-1) - rates))
    dying = np.concatenate([-np.expm1(-rates[..., :-1]), np.ones((*rates.shape[:3], 1))], -1)
    np.testing.assert_allclose(found.draws, (alive * dying / rates).sum(axis=-1))
    np.testing.assert_allclose(means(found), 1 / DYING, rtol=0.05)
    staying = bd.life_table(fit, emigration=True, moves=False, start="West", where=ONE)
    years = means(staying.expectancy().where(age=0))
    np.testing.assert_allclose(years, 1 / (DYING[-1] + EMIGRATING), rtol=0.05)


def test_a_pools_moves_give_back_its_counts_of_ins():
    """Each area's people, at the rates of a short span, against the account's own moves."""
    fit, span = drawn_account("pool"), 1e-6
    chances = bd.transition_probabilities(fit, span, age=5, where=ONE).where(destination=AREAS)
    rates = chances.draws.values.reshape(2, -1, 4, 4) * (1 - np.eye(4)) / span
    moves = raw(fit, "population")[:, :, :, 1, 5, 1:3].mean(-1)[..., None] * rates
    ins, shares = moves.sum(axis=2), raw(fit, "moves_in__rate")[:, :, :, 1, 5, 1]
    np.testing.assert_allclose(*(k / k.sum(-1, keepdims=True) for k in (ins, shares)), rtol=1e-4)
    moves = moves.mean(axis=(0, 1))
    for axis, series in enumerate(["moves_in", "moves_out"]):
        counted = raw(fit, series)[:, :, :, 1, 5, :, 1].sum(axis=-1).mean(axis=(0, 1))
        errors = np.sqrt(counted / (CHAINS * DRAWS))  # of the mean of Poisson counts
        assert (np.abs(moves.sum(axis=axis) - counted) < 4 * errors).all()


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("future", [False, True], ids=["fitted", "forecast"])
def test_a_projection_follows_the_accounts_counts(format, future):
    source = drawn_account(format)
    first, last = (DATES[-1], DATES[-1] + 3) if future else (DATES[0], DATES[-1])
    source = Forecast(source, last, 1) if future else source
    found = bd.project(source, people_at(source, first), steps=3).where(time=last)
    counted = source.counts("population", "state", where={"time": last})
    np.testing.assert_allclose(means(found.sum("age", "sex")), means(counted), rtol=0.01)


def test_chance_in_a_pool_scatters_round_the_expected_numbers():
    fit = drawn_account("pool")
    start = people_at(fit, DATES[0])
    expected, drawn = (
        means(bd.project(fit, start, 2, chance=chance, seed=1).sum("age", "sex"))
        for chance in (False, True)
    )
    np.testing.assert_allclose(drawn, expected, rtol=0.005)


def test_a_scenario_changes_a_pools_shares_and_a_cohort_passes_into_its_forecast():
    fit = drawn_account("pool")
    with pytest.raises(bd.InputError, match="scale a state's ins"):
        bd.life_table(bd.Scenario(fit, attraction={"West": 2}), emigration=False)
    popular = bd.Scenario(fit, scale={("moves_in", "West"): 1.2, ("West", "pool"): 0.8})
    before, after = (
        bd.life_table(rates, emigration=False, where=ONE).expectancy().where(age=0, state="West")
        for rates in (fit, popular)
    )
    assert ((after / before).draws > 1.2).all()
    life = bd.life_table(bd.Scenario(fit, to=DATES[-1] + 2), born=2011, to=4, emigration=False)
    early = bd.life_table(fit, born=2011, to=2, emigration=False)
    np.testing.assert_allclose(*(k.survivorship().where(age=2).draws for k in (life, early)))


def test_many_areas_need_a_choice_about_their_moves(monkeypatch):
    monkeypatch.setattr(following, "MOST_UNASKED", 3)
    fit = drawn_account("pool")
    with pytest.raises(bd.InputError, match=r"moves=False.*moves=True"):
        bd.life_table(fit, emigration=False)
    for moves, starts in {False: AREAS, True: AREAS[:1]}.items():
        life = bd.life_table(fit, emigration=False, moves=moves, where=ONE)
        assert life.expectancy().labels["start"].unique().tolist() == starts


def test_a_table_of_pooled_rates_has_no_people_to_pair_them_by():
    table = drawn_account("pool").rates().rename(columns={"median": "rate"})
    table = pd.concat([table[table["component"] == name] for name in ("dead", "moves_out")])
    with pytest.raises(bd.InputError, match="nobody can be followed"):
        bd.life_table(table, emigration=False)


@given(st.integers(3, 8), st.integers(0, 2**31), st.floats(0.01, 20))
def test_a_pool_carries_people_as_the_matrix_exponential_does(size, seed, t):
    people, exits, u, b = np.random.default_rng(seed).lognormal(-1, 1, (4, size))
    moves = np.outer(u, b) * (1 - np.eye(size))
    q = moves - np.diag(exits + moves.sum(axis=1))
    after, years = pool.carried(people, exits, u, b, t)
    np.testing.assert_allclose(after, people @ expm(q * t), rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(years @ q, after - people, rtol=1e-8, atol=1e-10)


@given(st.integers(3, 8), st.integers(0, 2**31))
def test_the_margins_of_quasi_independent_moves_give_back_their_rates(size, seed):
    people, u, b = np.random.default_rng(seed).lognormal(0, 1, (3, size))
    rates = np.outer(u, b) * (1 - np.eye(size))
    found = pool.factors(rates.sum(axis=1), people * rates.sum(axis=1), people @ rates)
    np.testing.assert_allclose(np.outer(*found) * (1 - np.eye(size)), rates, rtol=1e-5)
