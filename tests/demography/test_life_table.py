"""Life tables against closed forms, quadrature, simulated people and published figures."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bayesdemog as bd
from tests.demography.support import by_age, live, rate_table, values
from tests.support import MARITAL, ROOT, dutch

MOVES = [*MARITAL.pairs]
AGES = {"0-14": 0, "15-29": 15, "30-59": 30, "60+": 60}
LEVELS = {
    ("single", "married"): [0, 0.08, 0.04, 0.002],
    ("married", "widowed"): [0, 0.002, 0.01, 0.05],
    ("married", "divorced"): [0, 0.04, 0.02, 0.002],
    ("widowed", "married"): [0, 0.1, 0.03, 0.004],
    ("divorced", "married"): [0, 0.2, 0.07, 0.01],
    **{
        (state, "dead"): np.array([0.01, 0.002, 0.006, 0.05]) * (1 + k / 4)
        for k, state in enumerate(MARITAL.names)
    },
}
SCHEDULE = {age: {move: LEVELS[move][k] for move in MOVES} for k, age in enumerate(AGES)}
PEOPLE = 6000


@pytest.fixture(scope="module")
def spells():
    rng, edges = np.random.default_rng(1), [*AGES.values(), 1e4]
    rates = [
        {move: rate for move, rate in age_rates.items() if rate} for age_rates in SCHEDULE.values()
    ]
    rows = [(k, *spell) for k in range(PEOPLE) for spell in live(rng, "single", edges, rates)]
    frame = pd.DataFrame(rows, columns=["person", "state", "start", "end", "next"])
    return frame[frame["state"] != "dead"].assign(years=frame["end"] - frame["start"])


def agrees(exact, top, bottom=None):
    """Whether a ratio of sums over people is within four standard errors."""
    top = top.reindex(range(PEOPLE), fill_value=0)
    bottom = 1 if bottom is None else bottom.reindex(range(PEOPLE), fill_value=0)
    residual = top - exact * bottom
    return abs(residual.mean()) < 4 * residual.std() / PEOPLE**0.5


def test_the_table_is_that_of_simulated_people(spells):
    life = bd.life_table(by_age(SCHEDULE))
    years, stays = values(life.expectancy(), "age", "state"), values(life.mean_stays(), "state")
    ever, alive = values(life.ever(), "state"), values(life.survivorship(), "age", "state")
    first_ages = values(life.mean_age(per="destination", first=True), "destination")
    at_30 = spells[spells["start"] == 30].set_index("person")["state"]
    later = values(life.expectancy(by_start=True), "age", "origin", "state")
    for state in MARITAL.names:
        in_state, entries = spells[spells["state"] == state], spells[spells["next"] == state]
        lived, entered = in_state.groupby("person")["years"].sum(), entries.groupby("person")["end"]
        after = in_state[in_state["start"] >= 30].groupby("person")["years"].sum()
        assert agrees(years[0, state], lived)
        assert agrees(years[30, state], after, at_30.notna() * 1)
        assert agrees(alive[30, state], (at_30 == state) * 1)
        divorced = (at_30 == "divorced") * 1
        if state != "single":
            assert agrees(later[30, "divorced", state], (after * divorced).fillna(0), divorced)
            assert agrees(ever[state], entered.size().clip(upper=1))
            assert agrees(stays[state], lived, entered.size())
            assert agrees(first_ages[state], entered.min(), entered.size().clip(upper=1))
    assert (ever["single"], ever["dead"]) == (0, pytest.approx(1))
    counts, ages = (
        values(quantity, "origin", "destination") for quantity in (life.moves(), life.mean_age())
    )
    for move, ended in spells.groupby(["state", "next"]):
        assert agrees(counts[move], ended.groupby("person").size())
        assert agrees(
            ages[move], ended.groupby("person")["end"].sum(), ended.groupby("person").size()
        )


def test_the_marriage_measures_are_those_of_simulated_people(spells):
    found = values(bd.life_table(by_age(SCHEDULE), radix=1e5).marriage_measures(), "measure")

    def count(query, column=None):
        by_person = spells.query(query).groupby("person")
        return by_person[column].sum() if column else by_person.size()

    first, again = (
        "state == 'single' & next == 'married'",
        "state == 'divorced' & next == 'married'",
    )
    marriages, divorces = count("next == 'married'"), count("next == 'divorced'")
    ratios = {
        "proportion ever marrying": (count(first), count("start == 15")),
        "mean age at first marriage": (count(first, "end"), count(first)),
        "marriages per person marrying": (marriages, count(first)),
        "proportion of marriages ending in divorce": (divorces, marriages),
        "mean age at divorce": (count("next == 'divorced'", "end"), divorces),
        "mean duration of a marriage": (count("state == 'married'", "years"), marriages),
        "remarriages per widowhood": (
            count("state == 'widowed' & next == 'married'"),
            count("next == 'widowed'"),
        ),
        "remarriages per divorce": (count(again), divorces),
        "mean age at remarriage after divorce": (count(again, "end"), count(again)),
    }
    assert set(found.index) == set(ratios)
    assert all(agrees(found[name], *pair) for name, pair in ratios.items())


def test_table_4_from_the_rates_that_the_paper_prints():
    """The paper's tables also have deaths, widows and ages outside 18 to 54, which it omits."""
    printed = pd.read_csv(ROOT / "models" / "us-marriage" / "published.csv")
    published = {"rate_1995": (0.887, 26.6), "rsa": (0.886, 26.6), "ipf": (0.884, 26.6)}
    for name, (share, age) in published.items():
        rates = printed[["age", "origin", "destination"]].assign(rate=printed[name])
        found = values(bd.life_table(rates).marriage_measures(), "measure")
        assert found["proportion ever marrying"] == pytest.approx(share, abs=0.004)
        assert found["mean age at first marriage"] == pytest.approx(age, abs=0.05)


def test_migration_measures_have_their_closed_form():
    a, b, mu = 0.03, 0.01, 0.02
    rates = {("n", "s"): a, ("s", "n"): b, ("n", "dead"): mu, ("s", "dead"): mu}
    life = bd.life_table(rate_table(rates), radix=1e5)
    found = values(life.migration_measures(), "measure", "state")
    north, south = np.array([b + mu, a]) / (mu * (a + b + mu))
    assert found["moves per person", ""] == pytest.approx(a * north + b * south)
    assert found["moves in", "s"] == found["moves out", "n"] == pytest.approx(1e5 * a * north)
    assert found["net moves", "n"] == pytest.approx(1e5 * (b * south - a * north))


def test_the_ordinary_table_matches_quadrature():
    rates, edges = np.array([0.05, 0.004, 0.002, 0.1]), np.array([0, 1, 5, 60])
    table = pd.DataFrame({"age": ["0", "1-4", "5-59", "60+"], "rate": rates})
    life = bd.life_table(table, radix=1000)
    found = values(life.ordinary(), "age", "measure").unstack()

    def alive(x):
        return np.exp(-(rates * (x - edges).clip(0, np.diff(edges, append=np.inf))).sum())

    ahead = [quad(alive, x, 600, points=edges[edges > x], limit=200)[0] / alive(x) for x in edges]
    assert_allclose(found["ex"], ahead, rtol=1e-8)
    assert_allclose(found["lx"], [1000 * alive(x) for x in edges])
    assert_allclose(found["mx"], rates)
    assert_allclose(found["qx"], [*-np.expm1(-rates[:-1] * np.diff(edges)), 1])
    assert_allclose([found["dx"].sum(), values(life.mean_age())[0]], [1000, ahead[0]])


def test_cohorts_pass_through_the_periods():
    grid = {(2000, "0-9"): 0.01, (2000, "10+"): 0.2, (2005, "0-9"): 0.02, (2005, "10+"): 0.3}
    grid |= {(2010, "0-9"): 0.03, (2010, "10+"): 0.4}
    table = pd.DataFrame([(*k, v) for k, v in grid.items()], columns=["time", "age", "rate"])
    life = bd.life_table(table, born=[1997, 2002.5], to=12)
    alive = values(life.survivorship(), "born", "age")
    assert alive[1997, 3] == 1
    assert alive[1997, 12] == pytest.approx(np.exp(-5 * 0.01 - 2 * 0.02 - 2 * 0.3))
    assert alive[2002.5, 12] == pytest.approx(np.exp(-2.5 * 0.01 - 5 * 0.02 - 2.5 * 0.03 - 0.8))
    period = values(bd.life_table(table).survivorship(), "time", "age")
    assert_allclose(period[:, 10], np.exp([-0.1, -0.2, -0.3]))
    with pytest.warns(bd.DataWarning, match="rates end in 2015"):
        bd.life_table(table, born=2008)
    with pytest.raises(bd.InputError, match="start in 2000, so they say nothing of 1997"):
        bd.life_table(table, born=1997, ages=0)


def test_msms_figures_for_heart_transplants():
    model = bd.read_recipe(ROOT / "models" / "heart-transplant")
    estimate = bd.classical(model.rates, model.data)
    years = bd.life_table(estimate, start="well").expectancy()
    assert_allclose(values(years), [8.8164, 2.2299, 1.7478], atol=1e-3)
    assert_allclose(values(bd.mean_stays(estimate)), [5.8699, 1.6448, 2.2879], atol=1e-3)


def test_keilman_and_gills_figures():
    estimate = bd.classical(MARITAL, dutch(), method="exact")
    life = bd.life_table(estimate, start=values_of_stocks(), to=5)
    assert_allclose(values(life.person_years()), [2.5189, 2.4561, 0.0027, 0.0167], atol=1e-4)
    matrix = values(bd.transition_probabilities(estimate, 5), "origin", "destination")
    assert_allclose(
        100 * matrix["divorced"][list(MARITAL.order)], [0, 66.34, 0.1, 33.32, 0.25], atol=0.02
    )
    closing = bd.project(estimate, values_of_stocks(), steps=1, length=5).where(time=5)
    assert_allclose(values(closing), [23100, 68092, 110, 635], atol=1e-3)


def values_of_stocks():
    stocks = pd.read_csv(ROOT / "models" / "dutch-marriage" / "stocks.csv")
    return dict(zip(stocks["state"], stocks["count"], strict=True))


@given(st.lists(st.floats(-9, 2), min_size=18, max_size=18), st.floats(0.1, 30))
def test_people_and_years_are_conserved_and_rows_do_not_matter(logs, cut):
    rates = np.exp(logs).reshape(2, -1)
    ages = zip(["0-19", "20+"], rates, strict=True)
    table = by_age({age: dict(zip(MOVES, age_rates, strict=True)) for age, age_rates in ages})
    table["unit"] = "per person-year"
    life, finer = bd.life_table(table), bd.life_table(table, ages=[0, cut])
    total = values(life.expectancy().where(age=0))
    assert_allclose(values(finer.expectancy().where(age=0)), total, rtol=1e-8)
    assert_allclose(values(finer.person_years().sum("age")), total, rtol=1e-8)
    assert_allclose(values(finer.survivorship(exits=True).sum("state")), 1)
    assert_allclose(
        values(finer.mean_age(per="destination"), "destination")["dead"], total.sum(), rtol=1e-7
    )


def test_a_stay_that_never_ends_is_infinite_and_spoils_nothing_else():
    rates = rate_table({("a", "b"): 0.1, ("a", "dead"): 0.3, ("b", "c"): 1, ("c", "b"): 2})
    life = bd.life_table(rates)
    with pytest.warns(bd.DataWarning, match="never reach an exit"):
        assert values(life.expectancy()).tolist() == [2.5, np.inf, np.inf]
    assert_allclose(values(life.ever()), [0, 0.25, 0.25, 0.75])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(rate=[0.1, -1, 0.1]), {}, 'row 1: rate "-1" is negative'),
        (lambda t: t.drop(index=1), {}, 'No row gives the rate of "alive → dead" at age 5-9'),
        (lambda t: t.assign(age=["0-4", "3-9", "10+"]), {}, "Two rows give .* at age 3-4"),
        (lambda t: t.assign(age=["0-4", "0-4", "10+"]), {}, "repeats the cell in row 0"),
        (lambda t: t.assign(age=[0, 4, 8]), {}, "means one year of age"),
        (lambda t: t.assign(age=["0-4", "old", "10+"]), {}, 'row 1: age "old" is not an age'),
        (lambda t: t.assign(deaths=[3, 4, 9]), {}, '"deaths" would be taken as class'),
        (lambda t: t.assign(duration="0-1"), {}, "depend on the duration"),
        (lambda t: t.drop(columns="rate"), {}, 'no "rate" column'),
        (lambda t: t[1:], {"ages": 0}, "start at age 5"),
        (lambda t: t, {"ages": [5, 0]}, "rising numbers"),
        (lambda t: t, {"ages": 30, "to": 20}, "ends at age 20"),
        (lambda t: t, {"start": "alvie"}, 'Did you mean "alive"'),
        (lambda t: t, {"where": {"sex": "male"}}, 'do not vary by "sex"'),
        (lambda t: t, {"at": {"income": 1}}, "needs a fit"),
        (lambda t: [1, 2], {}, "not a list"),
    ],
)
def test_bad_input_is_named(change, options, message):
    table = pd.DataFrame({"age": ["0-4", "5-9", "10+"], "rate": 0.1})
    with pytest.raises(bd.InputError, match=message):
        bd.life_table(change(table), **options)
