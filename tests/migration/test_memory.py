"""Classes, frailty and ageing stays in every kind of counts, against people who are simulated."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.migration import people
from tests.migration.people import ENDS, START, at, by_age, tally

SIZE, EDGES = 100_000, [20, 30, 35, 40, 50]
BEGINNING = {"since": START, "initial": "a"}


@cache
def world(memory):
    """The stays, and the states and terms that they follow. Stays age long before they are seen."""
    rng = np.random.default_rng(1)
    if memory == "stays":
        stays = people.live(rng, SIZE, shapes=(2, 1, 3), dying=False, start=-200)
        return stays, people.states(False, stays={"a": {"gamma": 2}, "c": {"gamma": 3}}), {}
    if memory == "frailty":
        stays = people.live(rng, SIZE, rng.gamma(1 / 0.6**2, 0.6**2, SIZE))
        return stays, people.states(), {"people": bd.Frailty(sd=0.6)}
    stays = people.live(rng, SIZE, rng.choice([0.4, 2.8], SIZE, p=[0.75, 0.25]))
    return stays, people.states(), {"people": bd.Classes(2)}


def entries(stays, ages):
    """With ``ages``, the tables say how old the people are, so that selection is followed."""
    options = BEGINNING if ages else {}
    flows, years = (by_age(table, stays, EDGES[1:]) for table in (people.moves, people.years))
    lasting = by_age(people.moves, stays, EDGES[1:], min_stay=2)
    stocks = pd.concat(tally(at(stays, age), "state").assign(age=age) for age in (30, 35, 45))
    opening, followed = stocks[stocks["age"] == 30], people.moves(stays, 30, 35)
    if not ages:
        flows, years, lasting = (k.rename(columns={"age": "band"}) for k in (flows, years, lasting))
        stocks = stocks.rename(columns={"age": "time"})
    census = people.last_moves(stays, 40.5).assign(**{"age": "40"} if ages else {})
    changes = people.transitions(stays, 30.5, 35.5).assign(**{"age": "30"} if ages else {})
    return {
        "moves": bd.Registration(flows=flows, exposure=years, **options),
        "lasting": bd.Registration(flows=lasting, exposure=years, min_stay=2, **options),
        "followed": bd.Registration(opening.drop(columns="age"), followed, length=5),
        "stocks": bd.Stocks(stocks, **options),
        "census": bd.LastMove(census, window=10, **options),
        "changes": bd.Histories.from_counts(changes, 5, **options),
    }


def known(memory, kind, plain=False):
    """A model with the true rates, but for one factor on them all."""
    stays, states, terms = world(memory)
    terms = {} if plain else terms
    states = people.states(bool(states.exits)) if plain else states
    known = {
        "true": bd.Offset(people.true_rates(bool(states.exits))),
        "level": bd.Fixed(per="all", mean=0, sd=1),
    }
    data = entries(stays, memory != "stays")[kind]
    return bd.Model(bd.Rates(states, known | terms), {kind: data})


CASES = [
    *(("frailty", kind) for kind in ("moves", "lasting", "stocks", "census", "changes")),
    *(("stays", kind) for kind in ("lasting", "followed", "census", "changes")),
]


def level_and_verdict(model):
    fit = model.fit(method="laplace", seed=1, draws=100, progress=False)
    level = fit.effects().query("term == 'level'").iloc[0]
    return level["mean"] / level["sd"], fit.diagnose()


@pytest.mark.statistical
@pytest.mark.parametrize("memory, kind", CASES)
def test_a_known_memory_gives_the_true_level_and_a_plain_chain_does_not(memory, kind):
    z, verdict = level_and_verdict(known(memory, kind))
    assert abs(z) < 4 and verdict.fits, verdict
    z, verdict = level_and_verdict(known(memory, kind, plain=True))
    # In equilibrium, every move against every person-year gives the rate over a whole stay.
    assert (abs(z) > 4 or not verdict.fits) == ((memory, kind) != ("stays", "followed"))


@pytest.mark.parametrize("kind", ["moves", "lasting", "followed", "stocks", "census", "changes"])
@pytest.mark.extended
def test_the_gradient_with_classes_and_an_ageing_stay(kind):
    stays = people.live(np.random.default_rng(1), 2000)
    states = people.states(stays={"b": "weibull"})
    rates = bd.Rates(states, {"level": bd.Fixed(), "people": bd.Classes(2)})
    people.assert_gradient(bd.Model(rates, {"data": entries(stays, True)[kind]}))


@pytest.mark.statistical
def test_classes_are_learnt_across_disjoint_samples():
    stays, states, terms = world("classes")
    kinds = ["moves", "lasting", "stocks", "census", "changes"]
    data = {k: entries(stays[stays["person"] % 5 == n], True)[k] for n, k in enumerate(kinds)}
    model = bd.Model(bd.Rates(states, {"level": bd.Fixed()} | terms), data)
    fit = model.fit(method="laplace", seed=1, draws=200, progress=False)
    memory, rates = fit.table("memory"), fit.rates().merge(people.true_rates(), on=ENDS)
    assert (abs(memory["mean"] - [0.75, 0.25, 0.4, 2.8]) < 4 * memory["sd"]).all()
    assert (memory["sd"] < 0.1 * memory["mean"]).all()
    assert (abs(rates["mean"] - rates["rate"]) < 4 * rates["sd"]).all()
    assert fit.diagnose().agree and fit.diagnose().fits


def test_stayers_are_a_class_that_never_moves():
    """Every answer has the same chance, at the same share and the same rates for the movers."""
    rng = np.random.default_rng(1)
    stays = people.live(rng, 3000, rng.random(3000) > 0.3, dying=False)
    table, rates = people.last_moves(stays, 40), people.true_rates(False)

    def chances(terms, scale, **options):
        terms = {"true": bd.Offset(rates.assign(rate=rates["rate"] * scale))} | terms
        data = {"d": bd.LastMove(table, window=10, **options)}
        model = bd.Model(bd.Rates(people.states(False), terms), data)._bound
        draw = model.design.draw_prior(rng, 1, 1)
        likelihood, scores = model.entries["d"]._bound.likelihood, np.log([0.7 / 0.3] * len(draw))
        given = likelihood.crude._replace(
            stayers=np.full(likelihood.crude.stayers.shape, 0.3), scores=scores[: len(terms) - 1]
        )
        return likelihood.reported(model.rates_of("d")(draw)[0, 0], given)

    by_class = chances({"people": bd.Classes(stayers=True)}, 0.7)
    for ours, theirs in zip(by_class, chances({}, 1, stayers=0.3), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_a_minimum_stay_thins_a_plain_chain_by_the_chance_of_staying():
    exposure = pd.DataFrame({"state": list("abc"), "count": 1e9})
    rates = people.true_rates()
    leaving = rates["destination"].map(rates.groupby("origin")["rate"].sum()).fillna(0)
    flows = rates[ENDS].assign(count=(1e9 * rates["rate"] * np.exp(-0.75 * leaving)).round())
    data = bd.Registration(flows=flows, exposure=exposure, min_stay=0.75)
    model = bd.Model(bd.Rates(people.states()), {"d": data})
    fitted = model.fit(method="laplace", seed=1, draws=50, progress=False).rates()
    np.testing.assert_allclose(fitted["median"], rates["rate"], rtol=2e-4)
    with pytest.warns(bd.DataWarning, match="min_stay"):
        bd.classical(people.states(), data)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"since": 35}, "before age 35"),
        ({"initial": "z"}, 'initial.*"z"'),
        ({"initial": {"a": -1, "b": 2}}, "no negative share"),
    ],
)
def test_a_beginning_that_cannot_be_is_refused(options, words):
    stays = people.live(np.random.default_rng(1), 500)
    flows, years = (by_age(table, stays, EDGES) for table in (people.moves, people.years))
    rates = bd.Rates(people.states(), {"people": bd.Frailty()})
    with pytest.raises(bd.InputError, match=words):
        bd.Model(rates, {"d": bd.Registration(flows=flows, exposure=years, **options)})


def test_stayers_beside_a_memory_point_to_the_class_that_replaces_them():
    table = people.last_moves(people.live(np.random.default_rng(1), 500), 40)
    rates = bd.Rates(people.states(), {"people": bd.Frailty()})
    with pytest.raises(bd.InputError, match=r"Classes\(stayers=True\)"):
        bd.Model(rates, {"d": bd.LastMove(table, window=10, stayers=0.2)})
