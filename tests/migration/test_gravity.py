"""The terms of a gravity model."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.migration.people import ENDS

NAMES = [f"r{k}" for k in range(12)]


def pairs_of(rng):
    places = rng.uniform(0, 500, (len(NAMES), 2))
    origin, destination = np.array(list(permutations(range(len(NAMES)), 2))).T
    km = np.linalg.norm(places[origin] - places[destination], axis=1)
    ties = rng.normal(0, 0.4, (len(NAMES),) * 2)
    return pd.DataFrame(permutations(NAMES, 2), columns=ENDS).assign(
        km=km,
        border=km < 150,
        size=rng.lognormal(12, 1, len(NAMES))[destination],
        tie=(ties + ties.T)[origin, destination],
    )


def fitted(flows, terms):
    years = pd.DataFrame({"state": NAMES, "count": 1e7})
    data = bd.Registration(flows=flows[[*ENDS, "count"]], exposure=years)
    model = bd.Model(bd.Rates(bd.States(NAMES), terms), {"d": data})
    return model.fit(method="laplace", seed=1, draws=200, progress=False)


def test_slopes_are_those_of_a_poisson_regression():
    rng = np.random.default_rng(1)
    pairs = pairs_of(rng)
    x = np.column_stack([np.ones(len(pairs)), np.log(pairs[["km", "size"]]), pairs["border"]])
    pairs["count"], slopes = rng.poisson(np.exp(x @ [3, -1, 0.7, 0.5])), np.array([3, -1, 0.7, 0.5])
    for _ in range(8):
        mean = np.exp(x @ slopes)
        slopes += np.linalg.solve(x.T * mean @ x, x.T @ (pairs["count"] - mean))
    terms = {
        "level": bd.Fixed(per="all"),
        "distance": bd.Covariate(pairs[pairs["origin"] < pairs["destination"]], "km", log=True),
        "size": bd.Covariate(pairs[["destination", "size"]], "size", log=True),
        "border": bd.Covariate(pairs, "border"),
    }
    effects = fitted(pairs, terms).effects().set_index("term").loc[["distance", "size", "border"]]
    sd = np.sqrt(np.linalg.inv(x.T * mean @ x).diagonal())[1:]
    assert (abs(effects["mean"] - slopes[1:]) < 0.2 * sd).all()
    np.testing.assert_allclose(effects["sd"], sd, rtol=0.15)


@pytest.mark.statistical
def test_a_pair_with_no_count_is_predicted_from_the_opposite_direction():
    rng = np.random.default_rng(1)
    pairs = pairs_of(rng)
    pairs["true"] = rng.poisson(1e5 / pairs["km"] * np.exp(pairs["tie"] + rng.normal(0, 0.1, 132)))
    held = (pairs["origin"] < pairs["destination"]) & (pairs.index % 3 == 0)
    pairs["count"] = pairs["true"].mask(held)
    terms = {
        "distance": bd.Covariate(pairs, "km", log=True),
        "origin": bd.Pooled(per="origin"),
        "destination": bd.Pooled(per="destination"),
        "direction": bd.Pooled(),
    }
    errors = []
    for more in ({}, {"pair": bd.Pooled(per="pair")}):
        with pytest.warns(bd.DataWarning, match="unobserved"):
            found = pairs[held].merge(fitted(pairs, terms | more).moves().table(), on=ENDS)
        assert found["true"].between(found["lower"], found["upper"]).mean() > 0.8
        errors.append(np.log(found["median"] / found["true"]).std())
    assert errors[1] < 0.25 < errors[0]


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda t: t[~t[ENDS].isin(["r0", "r1"]).all(axis=1)], 'no row gives "km" for origin r0'),
        (lambda t: t.assign(km=t["km"].mask(t.index == 3, 0)), "row 3.*above zero"),
        (lambda t: pd.concat([t, t[:1].assign(km=1)], ignore_index=True), "row 132.*earlier row"),
        (lambda t: t.drop(columns=ENDS), '"origin", "destination" or both'),
    ],
)
def test_a_covariate_that_cannot_be_read_is_refused(change, words):
    pairs = pairs_of(np.random.default_rng(1)).assign(count=5)
    with pytest.raises(bd.InputError, match=words):
        fitted(pairs, {"distance": bd.Covariate(change(pairs), "km", log=True)})


def test_a_covariate_that_changes_holds_until_its_next_row():
    sizes = pd.DataFrame({"destination": list("aab"), "time": [0, 2, 0], "size": [1, 3, 5]})
    flows = pd.DataFrame([(*k, t) for k in ("ab", "ba") for t in range(4)], columns=[*ENDS, "time"])
    flows["count"] = 1e8 * np.exp(0.1 * np.array([5, 5, 5, 5, 1, 1, 3, 3]))
    years = flows.rename(columns={"origin": "state"})[["state", "time"]].assign(count=1e10)
    terms = {"level": bd.Fixed(per="all"), "size": bd.Covariate(sizes, "size")}
    data = {"d": bd.Registration(flows=flows.round(), exposure=years)}
    fit = bd.Model(bd.Rates(bd.States(["a", "b"]), terms), data).fit(
        method="laplace", seed=1, draws=10
    )
    np.testing.assert_allclose(fit.rates()["median"], flows["count"] / 1e10, rtol=3e-4)


def test_two_registers_can_each_have_a_noise_of_their_own():
    flows = pairs_of(np.random.default_rng(1))[ENDS].assign(count=50)
    years = pd.DataFrame({"state": NAMES, "count": 1e4})
    data = {name: bd.Registration(flows=flows, exposure=years) for name in ("sent", "received")}

    def model(**options):
        noise = {f"{name}_noise": bd.Pooled(source=name, **options) for name in data}
        return bd.Model(bd.Rates(bd.States(NAMES), {"level": bd.Fixed()} | noise), data)

    with pytest.raises(bd.InputError, match=r"mean ?= ?0"):
        model()
    assert str(model(mean=0)).count("132 free; sd ~") == 2
