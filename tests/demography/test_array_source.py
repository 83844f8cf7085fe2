"""Results from an array of draws of rates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog.rates.cell_labels import write_labels
from tests.demography.support import with_draws
from tests.support import crossed


def array(*labels):
    values = np.random.default_rng(0).uniform(0.01, 0.1, (2, 20, len(labels)))
    return xr.DataArray(values, {"cell": list(labels)}, ("chain", "draw", "cell"), "deaths")


@pytest.fixture(scope="module")
def fit():
    states = bd.States(["well", 'ill, or "frail"'], exits=["dead"])
    people = crossed(sex=["f", "m"], age=["0-39", "40+"], time=[2000, 2001])
    people["income"] = np.sqrt(np.arange(8.0))
    moves = pd.DataFrame(states.pairs, columns=["origin", "destination"])
    data = bd.Registration(
        flows=moves.merge(people, how="cross").assign(count=5),
        exposure=crossed(state=states.names).merge(people, how="cross").assign(count=100.0),
    )
    terms = {name: bd.Fixed(by=name, sd=0.2) for name in ("sex", "age", "time")}
    terms |= {"level": bd.Fixed(mean=-3, sd=0.3), "income": bd.Fixed(x="income", sd=0.2)}
    return with_draws(bd.Model(bd.Rates(states, terms), {"register": data}), draws=10)


@pytest.mark.parametrize(
    "result",
    [
        lambda source: bd.life_table(source).expectancy(),
        lambda source: bd.life_table(bd.Scenario(source, scale={"dead": 0.5})).moves(),
        lambda source: bd.transition_probabilities(source, 5, where={"sex": "m"}),
        lambda source: bd.project(
            source, crossed(state=["well"], sex=["f"], age=["0-39", "40+"], count=[9]), time=2002
        ),
        bd.rate_draws,
    ],
)
def test_a_fits_rates_as_an_array_give_the_fits_results(fit, result):
    labels = write_labels(fit.rates().loc[:, :"unit"])
    assert "income=" in labels[0]
    draws = xr.DataArray(bd.rate_draws(fit).draws.values, dims=("chain", "draw", "cell"))
    found = result(draws.assign_coords(cell=labels).transpose("cell", "draw", "chain")).table()
    pd.testing.assert_frame_equal(found, result(fit).table(), rtol=1e-10)
    assert found["r_hat"].notna().any()


def test_life_expectancy_has_its_closed_form_on_every_draw():
    rates = array("age=60+", "age=0-59")
    old, young = rates.values[..., 0], rates.values[..., 1]
    exact = -np.expm1(-60 * young) / young + np.exp(-60 * young) / old
    assert_allclose(bd.life_table(rates).expectancy().where(age=0).draws[..., 0], exact)
    axes = bd.plots.rates(rates, ax=Figure())
    assert_allclose(np.unique(axes.lines[0].get_ydata()), np.sort(rates.median(["chain", "draw"])))


def test_a_labels_unit_is_applied():
    rates = array('sex=f, unit="per 1,000"', "sex=m")
    assert_allclose(bd.mean_stays(rates).draws, [1000, 1] / rates.values)
    assert bd.mean_stays(array("sex=f, unit=per person-month")).unit == "months"


def test_age_as_a_covariate_is_not_taken_for_an_age_group():
    rates = array("age=47.0")
    with pytest.warns(bd.DataWarning, match="held at age 47"):
        assert_allclose(bd.life_table(rates).expectancy().draws, 1 / rates.values)


def test_only_a_net_flow_may_be_negative_and_none_may_be_nan():
    net = "component=migration, destination=a, unit=people per year"
    rates = array("origin=a, destination=dead", net) * [1, -100]
    assert_allclose(bd.rate_draws(rates).draws, rates)
    rates[1, 3, 0] = -0.01
    with pytest.raises(bd.InputError, match='"origin=a, destination=dead" is negative in 1 of 40'):
        bd.life_table(rates)
    rates[1, 3:5] = [0.01, np.nan]
    with pytest.raises(bd.InputError, match=f'"{net}" is NaN or infinite in 2 of 40'):
        bd.life_table(rates)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (array("young", "old"), '"young" is not the label of a rate.*Pass one variable'),
        (array("age=0+").drop_vars("cell"), '"0" is not the label of a rate.*Pass one variable'),
        (array("age=0+").mean("chain"), r"dimensions \(draw, cell\). Pass one variable"),
        (array("age=0+").expand_dims("sex"), "dimensions.*Pass one variable"),
        (array("age=0+")[..., :0], "holds no numbers"),
        (array("age=0+").to_dataset(), "whole Dataset. Pass one variable"),
        (array("age=0+", "age=0+"), r'"age=0\+" twice'),
        (array("age=0.0", "age=5.0"), "exact ages"),
        (array("age=0", "age=1", "age=5", "age=10"), "age"),
        (array("sex=f", "sex=m, unit=per person-month"), "mixes the units of time"),
        (array("state=well"), "is for stocks"),
    ],
)
def test_other_arrays_are_refused(source, message):
    with pytest.raises(bd.InputError, match=message):
        bd.life_table(source)


def test_all_of_a_samplers_output_is_refused(fit):
    with pytest.raises(bd.InputError, match=r"whole (InferenceData|DataTree)\. Pass one variable"):
        bd.life_table(fit.draws)
