"""The moves that a fit gives under each definition, against those that people really made."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.every_kind import EVERY_FORM
from tests.migration import people
from tests.migration.people import ENDS, at, tally


@cache
def fitted(kind):
    """People are seen from 30 to 35, long after their classes and stays have settled."""
    rng, size = np.random.default_rng(2), 60_000
    stays = people.live(rng, size, rng.gamma(4, 1 / 4, size), (2, 1, 1), dying=False, start=-400)
    stocks = pd.concat(tally(at(stays, age), "state").assign(time=age) for age in (30, 35))
    flows, years = people.moves(stays, 30, 35), people.years(stays, 30, 35)
    data = {
        "exposure": lambda: bd.Registration(flows=flows, exposure=years, length=5),
        "followed": lambda: bd.Registration(tally(at(stays, 30), "state"), flows, length=5),
        "stocks": lambda: bd.Stocks(stocks),
        "transitions": lambda: bd.Histories.from_counts(people.transitions(stays, 30, 35), 5),
        "last move": lambda: bd.LastMove(people.last_moves(stays, 40), window=10),
    }[kind]()
    terms = {
        "true": bd.Offset(people.true_rates(False)),
        "level": bd.Fixed(per="all", mean=0, sd=1e-4),
        "people": bd.Frailty(sd=0.5),
    }
    rates = bd.Rates(people.states(False, stays={"a": {"gamma": 2}}), terms)
    fit = bd.Model(rates, {"d": data}).fit(method="laplace", seed=1, draws=10, progress=False)
    return stays, fit


@pytest.mark.statistical
@pytest.mark.parametrize("definition", [{}, {"min_stay": 3}, {"span": 1}, {"span": 12}], ids=str)
@pytest.mark.parametrize("kind", ["exposure", "followed", "stocks", "transitions", "last move"])
def test_moves_are_those_that_the_people_made(kind, definition):
    stays, fit = fitted(kind)
    if "span" in definition:
        made = people.transitions(stays, 30, 30 + definition["span"])
    else:
        made = people.moves(stays, 30, 40 if kind == "last move" else 35, **definition)
    both = fit.moves(by=[], draws=8, **definition).table().merge(made, on=ENDS)
    assert len(both) == 6
    # Those who move often add to the variance of a count.
    assert (abs(both["median"] - both["count"]) < 4 * np.sqrt(1.5 * both["count"])).all(), both


@pytest.mark.extended
@pytest.mark.parametrize("name", EVERY_FORM)
def test_every_kind_gives_its_moves(name):
    fit = EVERY_FORM[name]().fit(seed=1, draws=8, tune=20, chains=2, cores=1, progress=False)
    if fit.model.rates.states.format == "net":
        with pytest.raises(bd.InputError, match="no moves by origin and destination"):
            fit.moves()
        return
    for entry in fit.model.data:
        moves, summed = fit.moves(entry), fit.moves(entry, by=[])
        assert list(summed.labels) == ENDS and (np.asarray(moves.draws) >= 0).all()
        total = np.asarray(moves.draws).sum(axis=-1)
        assert (total > 0).all()
        np.testing.assert_allclose(np.asarray(summed.draws).sum(axis=-1), total)


def test_a_plain_chain_has_closed_forms():
    flows = pd.DataFrame({"origin": list("ab"), "destination": list("ba"), "count": [2e8, 1e8]})
    data = bd.Registration(flows=flows, exposure=pd.DataFrame({"state": list("ab"), "count": 1e9}))
    model = bd.Model(bd.Rates(bd.States(["a", "b"])), {"d": data})
    fit, rates = model.fit(method="laplace", seed=1, draws=10, progress=False), np.array([0.2, 0.1])
    for definition, share in [
        ({}, rates),
        ({"min_stay": 2}, rates * np.exp(-2 * rates[::-1])),
        ({"span": 5}, rates / 0.3 * (1 - np.exp(-1.5))),
    ]:
        np.testing.assert_allclose(fit.moves(**definition).table()["median"], 1e9 * share, 3e-4)
    with pytest.raises(bd.InputError, match="Give one"):
        fit.moves(span=1, min_stay=1)
    with pytest.raises(bd.InputError, match="sex"):
        fit.moves(by="sex")
