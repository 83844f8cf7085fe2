"""Stays that age, frailty and classes, from the data to the results, on simulated lives."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.kinds.histories import lives

MOVES = {("well", "ill"): 0.25, ("well", "dead"): 0.03, ("ill", "well"): 0.5, ("ill", "dead"): 0.15}
AGEING = lives.Truth(MOVES, {"ill": ("weibull", 1.8), "well": ("weibull", 0.7)})
FRAIL, MIXED = lives.Truth(MOVES, frailty=0.7), lives.Truth(MOVES, classes=[(0.7, 0.4), (0.3, 2.4)])
PLAIN, STAYS = (
    bd.States(["well", "ill"], exits="dead", stays=stays)
    for stays in (None, {"well": "weibull", "ill": "weibull"})
)
SHORT = {"seed": 1, "chains": 1, "draws": 200, "tune": 150, "progress": False}


def visits_of(truth, people=400, seed=1, **options):
    table = lives.panel(truth, people, np.random.default_rng(seed), visits=8)
    return bd.Histories(table, exact="dead", new_stay=True, **options)


def known(truth, states, terms=(), **options):
    """A source whose rates and memory are all known: a prior that is too tight to matter."""
    table = pd.DataFrame(list(truth.rates), columns=["origin", "destination"])
    terms = {"known": bd.Offset(table.assign(rate=list(truth.rates.values()))), **dict(terms)}
    terms["level"] = bd.Fixed(mean=0, sd=1e-9)
    model = bd.Model(bd.Rates(states, terms), {"visits": visits_of(truth, 30, **options)})
    return model.fit(prior_only=True, seed=1, chains=1, draws=2)


def means(quantity):
    return quantity.draws.mean(("chain", "draw")).values


@pytest.fixture(scope="module")
def both():
    """Known stays and frailty, and many lives from them."""
    truth = AGEING._replace(frailty=0.5)
    stays = {"well": {"weibull": 0.7}, "ill": {"weibull": 1.8}}
    source = known(
        truth, bd.States(["well", "ill"], exits="dead", stays=stays), {"f": bd.Frailty(sd=0.5)}
    )
    rng = np.random.default_rng(3)
    return source, [lives.live(truth, "well", 0, 12, rng) for _ in range(8000)]


def within_chance(found, sample):
    sample = np.array(sample, dtype=float)
    assert_allclose(
        found, sample.mean(axis=0), atol=4 * sample.std(axis=0).max() / len(sample) ** 0.5
    )


def test_a_life_table_is_that_of_the_lives(both):
    source, people = both
    table = bd.life_table(source, ages=[0, 2], to=12)
    at_two = [[lives.state_at(life, 2) == state for state in PLAIN.names] for life in people]
    within_chance(means(table.survivorship().where(age=2)), at_two)
    pairs = [[(a, b) for (_, a), (_, b) in pairwise(life)] for life in people]
    within_chance(
        means(table.moves()), [[made.count(move) for move in PLAIN.pairs] for made in pairs]
    )
    within_chance(means(table.ever("ill")), [[("well", "ill") in made] for made in pairs])
    died = [life[-1][0] for life in people if life[-1][1] == "dead"]
    within_chance(means(table.mean_age(per="destination").where(destination="dead")), died)
    ages = np.arange(2.05, 12, 0.1)
    ill = [life for life in people if lives.state_at(life, 2) == "ill"]
    years = [
        [0.1 * sum(lives.state_at(life, age) == k for age in ages) for k in PLAIN.names]
        for life in ill
    ]
    within_chance(means(table.expectancy(by_start=True).where(age=2, origin="ill")), years)


def test_transitions_and_projections_are_those_of_the_lives(both):
    source, people = both
    states = [[lives.state_at(life, 1) == state for state in PLAIN.order] for life in people]
    chances = means(bd.transition_probabilities(source, [1, 6]).where(origin="well"))
    within_chance(chances[:3], states)
    projected = means(bd.project(source, {"well": 1000}, 3, length=2).where(time=6))
    assert_allclose(projected, 1000 * chances[3:5])
    drawn = bd.project(source, {"well": 10**6}, 3, length=2, chance=True, seed=1).where(time=6)
    assert_allclose(means(drawn), 1000 * projected, rtol=0.01)


def test_those_who_are_found_in_a_state_are_part_way_through_their_stay():
    """Their remaining time is (1 + cv²) / 2 times the mean stay."""
    states = bd.States(exits="dead", stays={"alive": {"gamma": 2}})
    rates = bd.Rates(states, {"level": bd.Fixed(mean=np.log(0.1), sd=1e-9)})
    visits = pd.DataFrame({"person": 1, "time": [0, 1], "state": "alive"})
    source = bd.Model(rates, {"visits": bd.Histories(visits)}).fit(prior_only=True, draws=2, seed=1)
    for new_stay, years in ((None, 7.5), (False, 7.5), (True, 10)):
        assert means(bd.life_table(source, new_stay=new_stay).expectancy()) == pytest.approx(
            years, 0.005
        )


def test_the_frail_are_selected_out_from_the_age_since():
    """Under gamma frailty, survival is (1 + σ²·H) to the power of −1/σ²."""
    terms = {"level": bd.Fixed(mean=np.log(0.05), sd=1e-9), "f": bd.Frailty(sd=0.7)}
    terms["age"] = bd.Fixed(by="age", sd=1e-9)
    visits = pd.DataFrame({"person": 1, "age": [70, 71], "state": "alive"})
    rates = bd.Rates(bd.States(exits="dead"), terms, ages=[60, 80, 100])

    def surviving(age):
        return (1 + 0.49 * 0.05 * (age - 60)) ** (-1 / 0.49)

    for since, expected in ((60, surviving(100) / surviving(85)), (None, surviving(75))):
        source = bd.Model(rates, {"v": bd.Histories(visits, since=since)}).fit(
            prior_only=True, draws=2, seed=1
        )
        assert means(bd.life_table(source, ages=85).survivorship())[-1] == pytest.approx(
            expected, 1e-6
        )
        start = pd.DataFrame({"age": ["85-89"], "count": [1]})
        later = means(bd.project(source, start, 1, length=5).sum("age"))[-1]
        ends = (87.5, 92.5) if since else (60, 65)
        assert later == pytest.approx(surviving(ends[1]) / surviving(ends[0]), 1e-3)


@pytest.mark.parametrize(
    "truth, states, terms, values",
    [
        (AGEING, STAYS, {}, [0.7, 1.8]),
        (FRAIL, PLAIN, {"frailty": bd.Frailty()}, [0.7]),
        (MIXED, PLAIN, {"classes": bd.Classes(2)}, [0.7, 0.3, 0.4, 2.4]),
    ],
)
def test_maximum_likelihood_finds_the_truth_in_lives_and_in_its_own_simulation(
    truth, states, terms, values
):
    rates, visits = bd.Rates(states, terms), visits_of(truth, 1500)
    estimate = bd.classical(rates, visits)
    model = bd.Model(rates, {"visits": visits})
    draw = estimate._terms.labelled(estimate._terms.point[None, None])
    own = (
        model.data["visits"]
        ._given(draw)
        .simulate(np.array(estimate.rates()["rate"]), np.random.default_rng(1))
    )
    for found, true in (
        (estimate, [*MOVES.values(), *values]),
        (bd.classical(rates, own), [*estimate.rates()["rate"], *estimate.table("memory")["value"]]),
    ):
        table = pd.concat([found.rates().rename(columns={"rate": "value"}), found.table("memory")])
        assert (abs(table["value"] - true) < 3.5 * table["se"]).all()
    years = lives.years_lived(truth, 3000, np.random.default_rng(2), to=20)
    table = bd.life_table(estimate.with_intervals(300), to=20).expectancy().table()
    assert (
        abs(table["median"] - years.mean().to_numpy())
        < 3.5 * np.hypot(table["sd"], years.sem().to_numpy())
    ).all()


@pytest.fixture(scope="module")
def fit():
    states = bd.States(["well", "ill"], exits="dead", stays={"ill": "weibull"})
    truth = FRAIL._replace(shapes={"ill": ("weibull", 1.6)})
    return bd.Model(
        bd.Rates(states, {"frailty": bd.Frailty(points=3)}), {"v": visits_of(truth, 60)}
    ).fit(**SHORT)


def test_a_fit_shows_its_memory_and_says_whose_its_rates_are(fit):
    effects = fit.effects().query("term != 'level'")
    assert effects[["term", "parameter"]].values.tolist() == [["stays", "shape"], ["frailty", "sd"]]
    assert_allclose(fit.table("memory")["median"], effects["median"])
    assert fit.rates()["unit"].tolist()[1:3] == [
        "per person-year, for a person whose multiplier is 1",
        "per person-year, for a person whose multiplier is 1, over a whole stay",
    ]
    with pytest.raises(bd.InputError, match=r"row 0: unit .* has memory"):
        bd.life_table(fit.rates().rename(columns={"median": "rate"}))
    assert 'the stay in "ill": weibull' in repr(fit.model)


@pytest.mark.parametrize("data", [True, False])
def test_a_saved_fit_gives_the_same_life_table(fit, data, tmp_path):
    fit.save(tmp_path / "fit.nc", data=data)
    tables = (
        bd.life_table(each, to=10).expectancy().table()
        for each in (fit, bd.load(tmp_path / "fit.nc"))
    )
    pd.testing.assert_frame_equal(*tables)


def test_a_persons_past_changes_their_prediction(fit):
    past = {"restless": ["well", "ill", "well", "ill", "well"], "calm": ["well"] * 5}
    people = pd.DataFrame(
        [(k, *row) for k in past for row in enumerate(past[k])], columns=["person", "age", "state"]
    )
    dead = fit.predict(people, 3, draws=20).where(state="dead").difference("person", "calm")
    assert (dead.draws > 0).all()
    newcomer = fit.predict(pd.DataFrame({"state": ["well"]}), [1, 4], draws=200)
    assert_allclose(
        newcomer.draws, bd.transition_probabilities(fit, [1, 4]).where(origin="well").draws
    )


def findings(model, **settings):
    verdict = model.fit(**SHORT | settings).diagnose()
    return " ".join(
        finding.text for finding in verdict.findings if finding.topic == "identification"
    )


def test_what_one_gap_for_each_person_cannot_identify_is_named():
    table = lives.panel(lives.Truth(MOVES), 200, np.random.default_rng(1), visits=2, gap=0.3)
    rates = bd.Rates(
        bd.States(["well", "ill"], exits="dead", stays={"ill": "gamma"}), {"k": bd.Classes(2)}
    )
    said = findings(bd.Model(rates, {"v": bd.Histories(table, exact="dead")}))
    assert 'cannot identify the shape of the stay in "ill", or the share of class 2 in "k"' in said


def test_selection_that_is_ignored_is_named_and_since_mends_it():
    truth = lives.Truth({("well", "dead"): 0.08}, frailty=1.0)
    table = lives.panel(
        truth, 4000, np.random.default_rng(1), visits=2, gap=4, since=60, entry=(60, 90)
    )
    terms = {
        "level": bd.Fixed(),
        "frailty": bd.Frailty(sd=1.0, points=12),
        "age": bd.Fixed(by="age"),
    }
    rates = bd.Rates(bd.States("well", exits="dead"), terms, ages=[60, 75, 100])
    with pytest.warns(bd.DataWarning, match="Give since=60"):
        ignored = bd.classical(rates, bd.Histories(table, exact="dead")).rates()
    assert ignored["upper"].iloc[-1] < 0.08
    found = bd.classical(rates, bd.Histories(table, exact="dead", since=60)).rates()
    assert (abs(found["rate"] - 0.08) < 3 * found["se"]).all()


def test_too_few_points_and_a_shape_at_its_limit_are_warned_of():
    with pytest.warns(bd.DataWarning, match="Give it points=4"):
        bd.classical(
            bd.Rates(PLAIN, {"f": bd.Frailty(points=2)}), visits_of(FRAIL._replace(frailty=1.0))
        )
    regular = visits_of(lives.Truth(MOVES, {"well": ("weibull", 5)}), 150)
    with pytest.warns(bd.DataWarning, match=r'stay in "well" is near the limit .* \(2.3\)'):
        bd.classical(bd.States(["well", "ill"], exits="dead", stays={"well": "weibull"}), regular)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: bd.States(["a", "b"], stays={"c": "gamma"}), "a key of stays"),
        (lambda: bd.States(["a", "b"], stays={"a": "lognormal"}), 'The stay in "a"'),
        (lambda: bd.States(["a", "b"], {"a": "b"}, stays={"b": "gamma"}), 'nobody leaves "b"'),
        (lambda: bd.Classes(1), "n must be"),
        (lambda: bd.Frailty(sd=1, scale=1), "give it or `sd`"),
        (
            lambda: bd.classical(
                bd.States(PLAIN.names, exits="dead", stays={"ill": {"weibull": 3}}),
                visits_of(FRAIL, 9),
            ),
            "between 0.43 and 2.3",
        ),
        (
            lambda: bd.classical(
                bd.Rates(PLAIN, {"a": bd.Frailty(), "b": bd.Classes()}), visits_of(FRAIL, 9)
            ),
            "one Frailty or Classes",
        ),
        (
            lambda: bd.classical(PLAIN, visits_of(FRAIL, 9, since=1)),
            'person "1" is seen before age 1',
        ),
        (
            lambda: bd.classical(
                bd.Rates(bd.States(exits="dead"), {"f": bd.Frailty()}),
                bd.Registration(
                    flows=pd.DataFrame({"count": [2]}), exposure=pd.DataFrame({"count": [9]})
                ),
            ),
            'classical methods for registration data cannot allow for "f"',
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(bd.InputError, match=message):
        make()


def test_results_that_would_ignore_the_memory_are_refused(both):
    for result in (bd.long_run, lambda source: bd.life_table(source, moves=False)):
        with pytest.raises(bd.InputError, match='With `stays` and "f"'):
            result(both[0])


def test_an_open_ended_expectancy_is_right_under_a_narrow_frailty_and_warns_under_a_wide_one():
    def years(terms):
        return means(bd.life_table(known(FRAIL, PLAIN, terms)).expectancy()).sum()

    assert years({"f": bd.Frailty(sd=0.5)}) == pytest.approx(years({}) / (1 - 0.5**2), 0.002)
    with pytest.warns(bd.DataWarning, match="With so wide a frailty"):
        years({"f": bd.Frailty(sd=0.9)})


def test_a_frailty_that_runs_to_zero_is_warned_of():
    regular = visits_of(lives.Truth(MOVES, dict.fromkeys(PLAIN.names, ("weibull", 2))), 200)
    with pytest.warns(bd.DataWarning, match="has an sd of zero"):
        bd.classical(bd.Rates(PLAIN, {"f": bd.Frailty()}), regular)
