"""Each cell's own rate under a dispersion, against the conjugate gamma and against quadrature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesdemog as bd
from bayesdemog.posterior.gamma_factors import scatter
from tests.kinds.censored import DYING, table_of
from tests.support import crossed

SD, SHAPE = 0.5, 4.0
KNOWN_SD = {"dist": "Uniform", "lower": SD - 1e-9, "upper": SD + 1e-9}
LEVEL = bd.Fixed(mean=np.log(0.1), sd=1e-9)


def as_posterior(data, terms=None, draws=2000, states=DYING, **options):
    """A fit whose draws are the prior's, which by default hold a rate of 0.1 and an sd of 0.5."""
    terms = {"level": LEVEL, "cells": bd.Dispersion(prior=KNOWN_SD)} | (terms or {})
    data = data if isinstance(data, dict) else {"d": data}
    model = bd.Model(bd.Rates(states, terms, **options), data)
    prior = model.fit(prior_only=True, seed=1, chains=2, draws=draws)
    return bd.Fit(model, prior._sample.groups, prior.settings | {"sampler": "nutpie"})


def register(cells, counts, years, **options):
    flows, exposure = cells.assign(count=counts), cells.assign(count=years)
    return bd.Registration(flows=flows, exposure=exposure, **options)


def assert_gamma(values, count, mean, rate=0.1):
    law = stats.gamma(SHAPE + count, scale=rate / (SHAPE + mean))
    assert stats.kstest(np.ravel(values), law.cdf).pvalue > 1e-3


def factors(shape, cells, draws):
    values, keys = np.ones((cells, draws)), np.arange(cells, dtype=np.uint64)
    shapes, nothing = np.full((2, draws), float(shape)), np.zeros((cells, 4))
    places = np.ones(cells, dtype=np.int64)
    scatter(
        values,
        values,
        np.zeros(cells),
        nothing,
        shapes,
        places,
        keys,
        np.arange(draws, dtype=np.uint64),
    )
    return values


@pytest.mark.parametrize("shape", [0.05, 0.9, 1, 2.5, 400, 1e12])
def test_the_factors_are_gamma_into_the_tails_and_independent(shape):
    values = factors(shape, 500, 1000)
    tails = np.array([1e-4, 1e-3, 0.01])
    levels = np.concatenate([[0], tails, np.linspace(0.05, 0.95, 19), 1 - tails[::-1], [1]])
    found = np.histogram(values, stats.gamma.ppf(levels, shape, scale=1 / shape))[0]
    assert stats.chisquare(found, np.diff(levels) * values.size).pvalue > 1e-3
    for one, other in ((values[1:], values[:-1]), (values[:, 1:], values[:, :-1])):
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 4 / np.sqrt(values.size)


def test_own_rates_are_conjugate_and_the_expected_ones_are_the_terms():
    counts, years = [0, 3, 50, 0], [20, 20, 100, 0]
    fit = as_posterior(register(crossed(town=list("abcd")), counts, years))
    assert fit.rates(expected=True)["mean"].tolist() == pytest.approx([0.1])
    draws, table = bd.rate_draws(fit).draws.values, fit.rates()
    assert table["town"].tolist() == list("abcd")
    np.testing.assert_allclose(table["mean"], draws.mean(axis=(0, 1)))
    for k in range(4):
        assert_gamma(draws[..., k], counts[k], 0.1 * years[k])
    np.testing.assert_allclose(bd.life_table(fit).expectancy().draws, 1 / draws)
    np.testing.assert_allclose(
        bd.life_table(bd.Scenario(fit, expected=True)).expectancy().draws, 10
    )


@pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
def test_a_censored_or_rounded_count_gives_a_mixture():
    flows = table_of([("a", (0, 2)), ("b", (20, np.inf)), ("c", 9)], "town")
    exposure = crossed(town=list("abc")).assign(count=60.0)
    draws = bd.rate_draws(as_posterior(bd.Registration(flows=flows, exposure=exposure, rounded=3)))
    grid = np.linspace(0, 1.5, 20_001)
    count = stats.poisson(60 * grid)
    rounded = sum(count.pmf(n) * (1 - abs(n - 9) / 3) for n in range(7, 12))
    for k, chance in enumerate([count.cdf(2), count.sf(19), rounded]):
        below = (chance * stats.gamma.pdf(grid, SHAPE, scale=0.1 / SHAPE)).cumsum()
        levels = np.interp(draws.draws.values[..., k].ravel(), grid, below / below[-1])
        assert stats.kstest(levels, "uniform").pvalue > 1e-3


def test_cells_are_as_fine_as_both_the_data_and_the_terms():
    known = pd.DataFrame({"age": ["0-4", "5-19"], "origin": "alive", "destination": "dead"})
    terms = {"level": bd.Offset(known.assign(rate=[0.1, 0.3]))}
    data = register(pd.DataFrame({"age": ["0-9", "10-14", "15-19"]}), [9, 1, 30], 50)
    rates = bd.rate_draws(as_posterior(data, terms, ages=[0, 5, 20]))
    assert rates.labels["age"].tolist() == ["0-4", "5-9", "10-14", "15-19"]
    draws = rates.draws.values
    np.testing.assert_allclose(draws[..., 1], 3 * draws[..., 0])
    assert_gamma(draws[..., 0], 9, 10)
    assert_gamma(draws[..., 3], 30, 15, 0.3)


@pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
@pytest.mark.parametrize("by", [(), "age", ["region", "time"]])
def test_a_cell_that_the_data_lack_has_the_prior_scatter(by):
    cells = crossed(town=list("abc"), age=["0-49", "50+"], time=[2000, 2001])
    cells.insert(0, "region", cells["town"].map({"a": "north", "b": "north", "c": "south"}))
    terms = {"level": bd.Fixed(by=by, mean=np.log(0.1), sd=1e-9)}
    rates = bd.rate_draws(as_posterior(register(cells.drop(index=6), 40, 100), terms))
    assert rates.labels[list(cells)].astype(str).equals(cells.astype(str))
    assert_gamma(rates.draws[..., 6], 0, 0)
    assert_gamma(rates.draws[..., 7], 40, 10)


def test_a_source_keeps_its_bias_and_its_noise_out_of_the_rates():
    data = {name: register(crossed(town=["a", "b"]), [30, 5], 50) for name in ("one", "two")}
    bias = {"bias": bd.Fixed(source="two", mean=np.log(2), sd=1e-9)}
    table = as_posterior(data, bias).rates(expected=False)
    assert table["data"].tolist() == ["one", "one", "two", "two"]
    means = 0.1 * (SHAPE + np.array([30, 5, 30, 5])) / (SHAPE + np.array([5, 5, 10, 10]))
    np.testing.assert_allclose(table["mean"], means, rtol=0.03)
    noise = as_posterior(data, {"cells": bd.Dispersion(source="two")})
    assert noise.rates(expected=False)["mean"].tolist() == pytest.approx([0.1])


def test_only_the_cells_that_it_reaches_scatter_and_arrivals_can():
    states = bd.States(exits=["dead"], arrivals=["came"])
    cells = crossed(sex=["f", "m"], age=["0-49", "50+"])
    sides = pd.DataFrame({"origin": ["alive", "came"], "destination": ["dead", "alive"]})
    flows = cells.merge(sides, "cross").assign(count=7)
    data = bd.Registration(flows=flows, exposure=cells.assign(count=30), length=2)
    terms = {
        "level": bd.Fixed(by="age", mean=np.log(0.1), sd=1e-9),
        "arriving": bd.Fixed(on="came", mean=np.log(5), sd=1e-9),
        "cells": bd.Dispersion(prior=KNOWN_SD, where={"sex": "f"}),
    }
    rates = bd.rate_draws(as_posterior(data, terms, states=states))
    assert len(rates.labels) == 8 and rates.where(sex="m").table()["sd"].max() < 1e-7
    assert_gamma(rates.where(sex="f", component="came").draws, 7, 10, 5)
    assert_gamma(rates.where(sex="f", component="dead").draws, 7, 3)


@pytest.fixture(scope="module")
def varied():
    cells = crossed(town=list("abc"), age=["0-49", "50+"], time=[2000, 2001, 2002])
    terms = {"trend": bd.Walk("time"), "cells": bd.Dispersion(by="age")}
    return as_posterior(register(cells, range(len(cells)), 100), terms, draws=30)


@given(rows=st.lists(st.integers(0, 17), min_size=1, max_size=6), start=st.integers(0, 29))
def test_a_draw_is_the_same_however_it_is_asked_for(varied, rows, start):
    own, batch = varied._sample.own["d"], slice(start, start + 7)
    whole = own.reader()(np.arange(18))
    np.testing.assert_allclose(own.reader(batch)(np.array(rows)), whole[:, batch, rows], 1e-14)


def test_a_saved_fit_and_a_trend_carried_on_keep_the_same_own_rates(varied, tmp_path):
    varied.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bd.load(tmp_path / "fit.nc").rates(), varied.rates())
    later = bd.rate_draws(bd.Scenario(varied, to=2005))
    assert len(later.labels) == 30 and len(later.where(time=2004).labels) == 6
    np.testing.assert_allclose(later.where(time={"to": 2002}).draws, bd.rate_draws(varied).draws)
    other = bd.Fit(varied.model, varied._sample.groups, varied.settings | {"seed": 2})
    assert (other.rates()["mean"] != varied.rates()["mean"]).all()


def test_a_covariate_is_each_cells_own_and_divides_no_life_table():
    cells = crossed(town=["a", "b"], age=["0-49", "50+"], time=[2000, 2001])
    exposure = cells.assign(count=100, income=np.arange(8.0))
    data = bd.Registration(flows=cells.assign(count=40), exposure=exposure)
    still = bd.Walk("time", scale=1e-9)
    terms = {"income": bd.Fixed(x="income", mean=0.2, sd=1e-9), "trend": still}
    fit = as_posterior(data, terms)
    assert fit.rates()["income"].tolist() == list(range(8))
    rate = 0.1 * np.exp(0.2 * 3.5)
    assert_gamma(bd.rate_draws(fit).draws[..., 7], 40, 100 * rate, rate)
    assert len(bd.life_table(fit).expectancy().where(age=0).labels) == 4


def test_a_gap_between_periods_has_cells_of_its_own_though_no_term_reads_time():
    cells = pd.DataFrame({"time": [2000, 2005, 2010]})
    flows, exposure = cells.assign(count=[10_000, 100_000, 300_000]), cells.assign(count=1e6)
    data = {"deaths": bd.Registration(flows=flows, exposure=exposure, length=1)}
    model = bd.Model(bd.Rates(bd.States(exits=["dead"]), {"cells": bd.Dispersion()}), data)
    fit = model.fit(method="laplace", seed=1, draws=100, progress=False)
    table = fit.rates()
    assert table["time"].tolist() == [2000, 2001, 2005, 2006, 2010]
    assert table["time"].dtype.kind == "i"
    assert (table["sd"] > 0.1 * table["mean"]).tolist() == [False, True, False, True, False]
    assert bd.project(fit, 1000.0, steps=1, length=1).table()["time"].min() == 2011
