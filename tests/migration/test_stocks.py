"""Stocks alone with large counts, and stocks by birthplace."""

import numpy as np
import pytest
from scipy.optimize import brentq

import bayesdemog as bd
from bayesdemog.inference.laplace import information
from bayesdemog.inference.sheet import sheet_of
from benchmarks.migration import birthplaces
from benchmarks.migration.stocks_alone import CASES
from tests.migration.people import ENDS, assert_gradient, density_of
from tests.support import crossed


def two_states(**prior):
    table = crossed(time=[0, 5], state=["a", "b"]).assign(count=[6e7, 4e7, 5.5e7, 4.5e7])
    rates = bd.Rates(bd.States(["a", "b"]), {"level": bd.Fixed(**prior)})
    return bd.Model(rates, {"d": bd.Stocks(table)})


@pytest.mark.statistical
def test_the_draws_on_a_sheet_are_those_of_an_integral_along_it():
    """The closing share fixes one rate given the other, so the posterior has one dimension."""

    def closing(out, back):
        total = np.exp(out) + np.exp(back)
        return np.exp(back) / total + (0.6 - np.exp(back) / total) * np.exp(-5 * total)

    back = np.linspace(-9, 3, 2000)
    out = np.array([brentq(lambda x, y=y: closing(x, y) - 0.55, -12, 8) for y in back])
    slope = (closing(out - 1e-6, back) - closing(out + 1e-6, back)) / 2e-6
    weights = np.exp(-((out + 3) ** 2 + (back + 3) ** 2) / 2) / slope
    fit = two_states(mean=-3, sd=1).fit(seed=1, draws=2000, progress=False)
    assert fit.diagnose().converged and fit.draws["sample_stats"]["n_steps"].mean() < 20
    draws = fit.draws["posterior"]["level"].values.reshape(-1, 2)
    for drawn, exact in zip(draws.T, (out, back), strict=True):
        places = np.interp(np.quantile(drawn, [0.05, 0.5, 0.95]), exact, weights.cumsum())
        np.testing.assert_allclose(places / weights.sum(), [0.05, 0.5, 0.95], atol=0.025)


@pytest.mark.parametrize("case", ["attraction", "by-time", "walk"])
@pytest.mark.extended
def test_the_gradient_and_the_jacobian_of_a_sheet(case):
    model = CASES[case]()
    density = density_of(model)
    sheet = sheet_of(model._bound, density)
    z, steps = np.random.default_rng(1).normal(0, 0.5, sheet.size), 1e-3 * np.eye(sheet.size)
    slopes = (sheet.points(z + steps)[0] - sheet.points(z - steps)[0]) / 2e-3
    other = (sheet.points(steps)[0] - sheet.points(-steps)[0]) / 2e-3
    change = np.linalg.slogdet(slopes)[1] - np.linalg.slogdet(other)[1]
    assert np.diff(sheet.points(np.array([0 * z, z]))[1])[0] == pytest.approx(change, abs=0.01)
    logp = density.reparameterised(sheet).logp
    differences = [(logp(z + step)[0] - logp(z - step)[0]) / 2e-3 for step in steps]
    np.testing.assert_allclose(logp(z)[1], differences, atol=2e-3)


def test_what_stocks_cannot_identify_is_said_before_sampling():
    model = two_states()
    assert "not identified" in str(model) and '"a → b", "b → a"' in str(model)
    with pytest.warns(bd.DataWarning, match="net changes"):
        model.fit(seed=1, draws=5, tune=5, chains=1, progress=False)


def test_children_join_the_natives_of_the_state_where_they_are_born():
    world = birthplaces.simulate(4, 1)
    model = birthplaces.model_of(world)
    assert_gradient(model)
    # With no moves to speak of, only the natives have births.
    stocks = model._bound.entries["stocks"]._bound
    rates = np.resize(np.where(stocks.cohorts.is_birth, 0.01, 1e-12), stocks.selection.own)
    opening, closing = world.stocks["count"].to_numpy().reshape(2, 4, 4)
    gains = stocks.expected(rates, np.empty(0))[0] - opening
    np.testing.assert_allclose(gains - np.diag(gains.diagonal()), 0, atol=0.01)
    people = (opening + closing).sum(axis=0) / 2
    np.testing.assert_allclose(gains.diagonal(), 0.05 * people, rtol=0.06)


def test_a_birthplace_that_names_no_state_is_refused_where_children_are_born():
    world = birthplaces.simulate(3, 1)
    stocks = world.stocks.replace({"birthplace": {"country 01": "elsewhere"}})
    with pytest.raises(bd.InputError, match='births in "country 01"'):
        birthplaces.model_of(world._replace(stocks=stocks, years=stocks[stocks["time"] == 2015]))


@pytest.mark.statistical
def test_stocks_by_birthplace_cover_the_flows_that_happened(monkeypatch):
    world, widths = birthplaces.simulate(8, 2), []
    for most in (information.MOST_MEASURED, 10):
        monkeypatch.setattr(information, "MOST_MEASURED", most)
        fit = birthplaces.model_of(world).fit(method="laplace", seed=1, draws=200, progress=False)
        found = world.pairs.merge(fit.moves("stocks", by=[]).table(), on=ENDS)
        assert found["count"].between(found["lower"], found["upper"]).mean() > 0.85
        home = fit.effects().query("term == 'home'").iloc[0]
        assert abs(home["mean"] - birthplaces.PULL) < 4 * home["sd"] < 1
        widths.append(found["sd"] / found["mean"])
    # The entry's own information stands in for the curvature that is measured.
    assert np.median(widths[0]) < 0.15 and np.median(abs(np.log(widths[1] / widths[0]))) < 0.1
