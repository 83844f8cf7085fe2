"""The three estimators, against the figures of Keilman and Gill."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad_vec
from scipy.linalg import expm

import bayesdemog as bd
from tests.support import MARITAL, cohort, dutch

WOMEN = 92131
MATRICES = {
    "linear": "28.25 70.88 .10 .56 .22  0 98.02 .27 1.56 .15  "
    "0 40.67 57.60 .32 1.41  0 65.43 .09 34.23 .25",
    "approximate": "32.66 66.35 .11 .67 .21  0 98.11 .27 1.47 .15  "
    "0 39.86 58.39 .37 1.38  0 61.94 .10 37.72 .24",
    "exact": "28.25 70.83 .10 .60 .22  0 98.43 .22 1.21 .13  "
    "0 44.81 53.30 .35 1.54  0 66.34 .10 33.32 .25",
}


@pytest.mark.parametrize("method", MATRICES)
def test_dutch_transition_matrices(method):
    found = bd.classical(MARITAL, dutch(), method).table("transitions")["probability"]
    np.testing.assert_allclose(100 * found, np.array(MATRICES[method].split(), float), atol=0.02)


@pytest.mark.parametrize(
    ("method", "published"),
    [
        ("linear", [2.8458, 2.1271, 0.0031, 0.0188, 0.0053]),
        ("exact", [2.5189, 2.4561, 0.0027, 0.0167, 0.0057]),
    ],
)
def test_dutch_person_years_and_closing_stock(method, published):
    estimate = bd.classical(MARITAL, dutch(), method)
    np.testing.assert_allclose(
        estimate.table("person-years")["count"] / WOMEN, published, atol=1e-4
    )
    assert estimate.table("closing")["count"].tolist() == [23100, 68092, 110, 635, 194]


def test_dutch_exact_rates():
    rates = bd.classical(MARITAL, dutch()).rates().set_index(["origin", "destination"])["rate"]
    moves = [
        ("single", "married"),
        ("married", "divorced"),
        ("widowed", "married"),
        ("divorced", "married"),
    ]
    np.testing.assert_allclose(
        rates[moves], [0.2522498, 0.0040702, 0.1220227, 0.2225354], atol=6e-8
    )


def test_the_us_men_of_1960_get_a_negative_linear_matrix_and_a_warning():
    stocks = dict(zip(MARITAL.order, [54177, 41955, 59, 544, 3265], strict=True))
    counts = [40043, 133, 373, 5971, 193, 146, 2, 4009, 12]
    data = cohort(stocks, dict(zip(MARITAL.pairs, counts, strict=True)), 5)
    with pytest.warns(bd.DataWarning, match='"divorced" has an exit rate above 2/length = 0.4'):
        linear = bd.classical(MARITAL, data, "linear").table("transitions")
    row = linear[linear["origin"] == "divorced"].set_index("destination")["probability"]
    np.testing.assert_allclose(row[["married", "divorced"]], [1.1082, -0.1158], atol=1e-4)
    assert bd.classical(MARITAL, data, "exact").table("transitions")["probability"].min() >= 0


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(0.2, 6))
def test_the_exact_method_recovers_the_rates_behind_expected_flows(seed, length):
    rng = np.random.default_rng(seed)
    q = rng.lognormal(-2, 1, (3, 3)) * (1 - np.eye(3))
    opening, names = rng.uniform(1e3, 1e5, 3), "abc"
    years = (
        opening @ quad_vec(lambda s: expm((q - np.diag(q.sum(1))) * s), 0, length, epsrel=1e-12)[0]
    )
    flows = {(names[i], names[j]): years[i] * q[i, j] for i, j in zip(*np.nonzero(q), strict=True)}
    data = cohort(dict(zip(names, opening, strict=True)), flows, length)
    with pytest.warns(bd.DataWarning, match="fractions"):
        rates = bd.classical(bd.States(list(names)), data, "exact").rates()["rate"]
    np.testing.assert_allclose(rates, q[q > 0], rtol=1e-5)


def test_arrivals_are_exposed_for_the_rest_of_the_period():
    m, opening, arrivals = 0.3, 1000, 700
    years = opening * -np.expm1(-2 * m) / m + arrivals / m * (1 + np.expm1(-2 * m) / (2 * m))
    data = cohort({"alive": opening}, {("alive", "dead"): m * years, ("in", "alive"): arrivals}, 2)
    with pytest.warns(bd.DataWarning, match="fractions"):
        rates = bd.classical(bd.States(exits="dead", arrivals="in"), data).rates()
    np.testing.assert_allclose(rates["rate"], [m, 350], rtol=1e-8)
    assert rates["unit"].tolist() == ["per person-year", "people per year"]


def test_known_person_years_give_occurrence_exposure_rates_by_group():
    cells = {"sex": ["f", "f", "m"], "age": ["0-4", "5+", "0-4"]}
    flows, years = (
        pd.DataFrame(cells | {"count": [4, 9, 1]}),
        pd.DataFrame(cells | {"count": [80.0, 45.5, 0]}),
    )
    with pytest.warns(bd.DataWarning, match="row 2: events but no person-years"):
        rates = bd.classical(
            bd.States(exits="dead"), bd.Registration(flows=flows, exposure=years)
        ).rates()
    np.testing.assert_allclose(
        rates[["rate", "se"]], [[0.05, 0.025], [9 / 45.5, 3 / 45.5], [12, 12]]
    )


def test_a_closing_stock_that_disagrees_is_reported():
    stocks = pd.DataFrame({"time": [2000, 2005], "count": [100, 75]})
    data = bd.Registration(stocks, pd.DataFrame({"time": [2000], "count": [20]}), length=5)
    with pytest.warns(bd.DataWarning, match="the stock is 75.*give 80.*An Account reconciles"):
        bd.classical(bd.States(exits="dead"), data)


def test_data_are_simulated_from_rates_in_their_own_unit():
    deaths, years = pd.DataFrame({"count": [1]}), pd.DataFrame({"count": [1e7]})
    model = bd.Model(
        bd.Rates(bd.States(exits=["dead"])), {"d": bd.Registration(flows=deaths, exposure=years)}
    )
    rates = pd.DataFrame(
        {"origin": ["alive"], "destination": "dead", "unit": "per 1,000", "rate": 4}
    )
    assert model.simulate(rates, seed=1)["d"].flows.counts().sum() == pytest.approx(
        40_000, abs=1000
    )
