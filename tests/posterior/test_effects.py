"""The centres of covariates in the table of effects."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog._utils.summary import COLUMNS
from tests.support import crossed


def fit_of(terms, draws=1):
    visits = crossed(person=range(6), time=[0, 2]).assign(state="alive")
    visits = visits.assign(income=10.0 + visits["person"] ** 2, centred_at=visits["person"] % 2)
    model = bd.Model(bd.Rates(bd.States(exits="dead"), terms), {"survey": bd.Histories(visits)})
    return model.fit(seed=1, prior_only=True, draws=draws, chains=1)


def test_a_rate_is_rebuilt_from_the_table_alone(tmp_path):
    fit = fit_of({"slope": bd.Fixed(x="income")})
    fit.save(tmp_path / "fit.nc", data=False)
    for each in (fit, bd.load(tmp_path / "fit.nc")):
        table = each.effects().set_index("term")
        assert tuple(table.columns[-8:]) == ("centred_at", *COLUMNS)
        level, slope = table.loc["level"], table.loc["slope"]
        rate = np.exp(level["mean"] + slope["mean"] * (50 - slope["centred_at"]))
        assert_allclose(fit.rates(at={"income": 50})["mean"], rate)
        assert np.isnan(level["centred_at"])


def test_a_model_with_no_covariate_has_no_such_column():
    assert list(fit_of({}).effects()) == ["term", "parameter", "applies_to", *COLUMNS]


def test_only_slopes_have_a_centre_and_a_classification_keeps_its_name():
    table = fit_of({"slope": bd.Fixed(by="centred_at", x="income")}).effects()
    slopes = table["term"] == "slope"
    assert table["centred_at"][slopes].tolist() == ["0", "1"]
    assert_allclose(table["centred_at_"], np.where(slopes, 10 + 55 / 6, np.nan))


def test_a_rank_plots_title_leaves_the_centre_out():
    prior = fit_of({"slope": bd.Fixed(x="income")}, draws=20)
    groups = {"posterior": prior._sample.posterior[["slope"]], "sample_stats": xr.Dataset()}
    fit = bd.Fit(prior.model, groups, prior.settings | {"sampler": "nutpie"})
    title = bd.plots.ranks(fit, most=1, ax=Figure()).get_title()
    assert "slope" in title
    assert "19.1" not in title


@pytest.mark.parametrize("what", ["coverage", "spread"])
def test_an_accounts_further_terms_state_their_centres(what):
    people = crossed(time=range(2000, 2005)).assign(count=500)
    terms = {"trend": bd.Fixed(x="time")}
    sources = {
        "register": bd.Source(people, measures="population"),
        "survey": bd.Source(people[:3], measures="population", model="poisson", coverage=terms),
    }
    model = bd.Model(bd.Rates(bd.States(net="moved")), {"land": bd.Account(sources, spread=terms)})
    prior, plan = model.fit(seed=1, prior_only=True, draws=1, chains=1), model.data["land"]._plan
    predictor = plan.coverages["survey"] if what == "coverage" else plan.spreads["moved"]
    draws = predictor.design("land").draw_prior(np.random.default_rng(0), 1, 1)
    table = bd.Fit(model, {"posterior": draws}, prior.settings).effects()
    level, slope = (table[table["parameter"].str.endswith(k)].iloc[0] for k in ("level", "trend"))
    middles = np.mean(predictor.spans["time"], axis=0)
    logs = level["mean"] + slope["mean"] * (middles - slope["centred_at"])
    assert_allclose(predictor.values("land", draws)[0, 0], np.exp(logs))
    assert pd.isna(level["centred_at"])
