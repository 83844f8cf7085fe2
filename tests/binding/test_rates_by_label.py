"""`bd.Likelihood` finds each cell's rate by its labels, in one variable or in one per component."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayesdemog as bd
from bayesdemog.errors import InputError

STATES = bd.States(["well", "ill"], exits=["dead"])
SEXES = pd.DataFrame({"sex": ["female", "male"]})
# No order here is that of the cells.
COORDS = {
    "move": ["ill → well", "well → ill"],
    "origin": ["ill", "well"],
    "sex": ["male", "female"],
}
MOVES, DEATHS = np.array([[0.1, 0.2], [0.3, 0.4]]), np.array([0.05, 0.01])
EXPECTED = {
    ("ill", "well", "male"): 0.1,
    ("ill", "well", "female"): 0.2,
    ("well", "ill", "male"): 0.3,
    ("well", "ill", "female"): 0.4,
    ("ill", "dead", "male"): 0.05,
    ("ill", "dead", "female"): 0.05,
    ("well", "dead", "male"): 0.01,
    ("well", "dead", "female"): 0.01,
}


def register(states=STATES):
    flows = pd.DataFrame(STATES.pairs, columns=["origin", "destination"]).merge(SEXES, "cross")
    years = pd.DataFrame({"state": STATES.names}).merge(SEXES, "cross")
    data = bd.Registration(flows=flows.assign(count=range(3, 11)), exposure=years.assign(count=100))
    return bd.Likelihood(data, states, by="sex")


def value(variable):
    return variable.eval(mode="FAST_COMPILE")


def test_each_component_is_matched_by_its_own_dims():
    likelihood = register()
    expected = [
        EXPECTED[tuple(row)] for row in likelihood.cells[["origin", "destination", "sex"]].values
    ]
    with pm.Model(coords=COORDS) as model:
        moves = pm.Data("moves", MOVES, dims=("move", "sex"))
        rates = {"dead": pm.Data("deaths", DEATHS, dims="origin"), "moves": moves}
        likelihood("register", rates)
        by_label = pm.logp(likelihood.dist(rates), likelihood.observed.values)
    assert value(model["register__rates"]).tolist() == expected
    by_position = pm.logp(likelihood.dist(expected), likelihood.observed.values)
    assert value(by_label) == pytest.approx(value(by_position))


def test_a_component_takes_one_rate_for_all_or_one_for_each_of_its_cells():
    likelihood = register()
    with pm.Model() as model:
        likelihood("register", {"moves": [0.1, 0.2, 0.3, 0.4], "dead": 0.01})
    rates, dead = value(model["register__rates"]), likelihood.cells["component"] == "dead"
    assert rates[~dead].tolist() == [0.1, 0.2, 0.3, 0.4]
    assert rates[dead].tolist() == [0.01] * 4


def test_a_component_of_the_states_that_these_data_do_not_need_is_ignored():
    likelihood = register(bd.States(["well", "ill"], exits=["dead"], births=True))
    with pm.Model() as model:
        likelihood("register", {"moves": 0.1, "dead": 0.01, "births": 0.5})
    assert set(value(model["register__rates"])) == {0.1, 0.01}


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"moves": 0.1}, 'need rates for "dead" too'),
        ({"move": 0.1, "dead": 0.1}, 'Did you mean "moves"'),
        ({"moves": 0.1, "dead": [0.1, 0.2]}, 'Rates of "dead": .* each of the 4 cells'),
    ],
)
def test_a_mapping_that_does_not_fit_the_cells_is_refused(rates, message):
    with pm.Model(), pytest.raises(InputError, match=message):
        register()("register", rates)


@pytest.mark.parametrize(
    ("sexes", "message"),
    [(["male", "women"], 'lacks "female"'), (["male", "female", "male"], 'has "male" twice')],
)
def test_labels_that_do_not_give_each_cell_one_rate_are_refused(sexes, message):
    with pm.Model(coords={"sex": sexes}), pytest.raises(InputError, match=message):
        register()("register", pm.Exponential("rate", 1, dims="sex"))


def test_births_have_no_origin_and_the_advice_for_that_works():
    people = pd.DataFrame({"time": [2000, 2001], "count": [100, 102]})
    account = bd.Account({"people": bd.Source(people, measures="population")})
    likelihood = bd.Likelihood(account, bd.States(exits=["dead"], births=True))
    with pm.Model(coords={"origin": ["alive"]}) as model:
        deaths = pm.Data("deaths", [0.01], dims="origin")
        with pytest.raises(InputError, match="Give each component its own rates, in a dict"):
            likelihood("country", deaths)
        likelihood("country", {"births": 0.03, "dead": deaths})
    rates = dict(zip(likelihood.cells["component"], value(model["country__rates"]), strict=True))
    assert rates == {"dead": 0.01, "births": 0.03}


def test_an_expression_keeps_its_variables_labels_and_cells_have_the_order_of_coords():
    ages = pd.DataFrame({"age": ["10-14", "15+", "5-9", "0-4"]})
    data = bd.Registration(flows=ages.assign(count=1), exposure=ages.assign(count=10))
    deaths = bd.Likelihood(data, bd.States(exits=["dead"]), by="age")
    assert deaths.cells["age"].tolist() == deaths.coords["age"] == ["0-4", "5-9", "10-14", "15+"]
    with pm.Model(coords={"age": ages["age"], "move": deaths.coords["move"]}) as model:
        by_age = pm.Data("by_age", np.log([3.0, 4, 2, 1]), dims="age")
        by_move = pm.Data("by_move", [0.1], dims="move")
        deaths("one", pm.math.exp(by_age) / 10)
        deaths("two", (pm.math.exp(by_age)[:, None] * by_move).T)
    for name in ("one", "two"):
        np.testing.assert_allclose(value(model[f"{name}__rates"]), [0.1, 0.2, 0.3, 0.4])
