import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.kinds.stocks.tables import MARITAL, STANDARD, rate_table, stocks, with_standard

TABLE = pd.concat([stocks(MARITAL, [[5, 4, 1]] * 6, sex=sex) for sex in "fm"], ignore_index=True)


def prior(rates, table=TABLE):
    design = bd.Model(rates, {"stocks": bd.Stocks(table)})._bound.design
    return design.draw_prior(np.random.default_rng(0), 1, 4000)["k"][0]


@pytest.mark.parametrize("options", [{}, {"by": ["sex", "time"]}, {"along": "time", "by": "sex"}])
def test_with_no_deviation_each_move_has_the_ratio_of_two_attractions(options):
    k = prior(with_standard(MARITAL, STANDARD, k=bd.Attraction(deviation=0, **options)))
    for origin, destination in MARITAL.pairs:
        ratio = k.sel(k__move=destination).values - k.sel(k__move=origin).values
        assert k.sel(k__move=f"{origin} → {destination}").values == pytest.approx(ratio)
        assert np.median(np.abs(ratio)) > 0.5


@pytest.mark.parametrize("options", [{}, {"by": ["sex", "time"]}, {"along": "time", "by": "sex"}])
def test_each_cell_has_its_own_deviation(options):
    k = prior(with_standard(MARITAL, STANDARD, k=bd.Attraction(deviation=0.3, **options)))
    product = k.sel(k__move=["married → divorced", "divorced → married"]).sum("k__move")
    product = product.values.reshape(4000, -1)
    expected = 2 * 0.3**2 * np.eye(product.shape[1])
    assert product.T @ product / 4000 == pytest.approx(expected, abs=0.015)


def test_attraction_has_its_sd():
    k = prior(with_standard(MARITAL, STANDARD, k=bd.Attraction(sd=0.2, by="sex")))
    assert k.sel(k__move="single → married").std("draw").values == pytest.approx(
        0.2 * 2**0.5, rel=0.05
    )


def test_exits_are_divided_and_births_multiplied():
    states = bd.States(["a", "b"], exits=["dead"], births=True)
    terms = {
        "standard": bd.Offset(rate_table(states, 0.1)),
        "fertility": bd.Offset(pd.DataFrame({"rate": [0.02]}), per="all", on="births"),
        "k": bd.Attraction(deviation=0),
    }
    k = prior(bd.Rates(states, terms), stocks(states, [[5, 5], [6, 6]]))
    assert k.sel(k__move="a → dead").values == pytest.approx(-k.sel(k__move="a").values)
    assert k.sel(k__move="births → b").values == pytest.approx(k.sel(k__move="b").values)


def test_beside_free_levels_it_holds_only_the_changes():
    k = prior(bd.Rates(MARITAL, {"k": bd.Attraction(by="time")}))
    assert np.abs(k.sum("k__time")).max() < 1e-9 < np.abs(k).max()
    with pytest.raises(bd.InputError, match='Term "k" adds nothing'):
        prior(bd.Rates(MARITAL, {"k": bd.Attraction()}))


@pytest.mark.parametrize(
    ("options", "message"), [({"deviation": -1}, "zero or more"), ({"scale": 1}, "needs `along`")]
)
def test_bad_options(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.Attraction(**options)
