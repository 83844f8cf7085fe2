"""A fit that starts from an earlier one has a shorter warm-up, and the same posterior."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesdemog as bd
from bayesdemog.inference import sampling
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.settings import make_settings
from bayesdemog.model import _warm_start
from tests import every_kind
from tests.commands import in_a_process, town_recipe
from tests.forecasts import BY_AGE, MORTALITY, fitted, model_of, tables

QUIET = {"progress": False, "cores": 1}


def until(year, terms):
    return model_of(terms, *(table[table["time"] < year] for table in tables(MORTALITY)))


def first_point(model, earlier):
    """The model's variables where its sampler starts."""
    bound = model._bound
    settings = make_settings(bound, start=_warm_start(bound, earlier))
    density = PosteriorDensity(*sampling._estimable(bound, settings), get_backend("tape"))
    assert np.isfinite(density.logp(density.start)[0])
    return density.posterior(density.start[None, None]).isel(chain=0, draw=0)


@pytest.mark.parametrize(
    "term",
    [
        bd.Walk("time", drift=True),
        bd.Walk("time", by="sex", prior={"dist": "StudentT", "nu": 4}),
        bd.Smooth(["age", "time"]),
        bd.AR("time"),
        bd.LeeCarter(),
    ],
    ids=repr,
)
def test_the_same_model_starts_at_the_earlier_means(term):
    model = until(2012, BY_AGE | {"term": term})
    earlier = fitted(model, draws=25)
    start, means = first_point(model, earlier), earlier._sample.posterior.mean(("chain", "draw"))
    names = [name for name in start if name != "term" or not isinstance(term, bd.LeeCarter)]
    for name in (name for name in names if "innovations" not in name):
        assert_allclose(start[name], means[name], atol=1e-8, err_msg=name)


def test_a_new_year_starts_where_the_last_ended():
    terms = BY_AGE | {"walk": bd.Walk("time")}
    earlier = fitted(until(2012, terms), draws=25)
    steps = np.diff(first_point(until(2014, terms), earlier)["walk"].values[0])
    before = np.diff(earlier._sample.posterior["walk"].mean(("chain", "draw")).values[0])
    assert_allclose(steps, [*before, 0, 0], atol=1e-8)


def test_a_value_that_the_new_prior_rules_out_is_no_start():
    earlier = fitted(until(2012, {"age": bd.Pooled(by="age")}), draws=25)
    model = until(
        2012, {"age": bd.Pooled(by="age", prior={"dist": "Uniform", "lower": 0, "upper": 0.5})}
    )
    assert earlier._sample.posterior["age__sd"].mean() > 0.5
    assert 0 < first_point(model, earlier)["age__sd"] < 0.5


def test_a_start_far_from_the_data_leaves_the_posterior_as_it_is():
    def model(deaths):
        flows, years = pd.DataFrame({"count": [deaths]}), pd.DataFrame({"count": [1000]})
        return model_of({"level": bd.Fixed(sd=100)}, flows, years)

    earlier = model(900).fit(seed=1, **QUIET)
    fit = model(30).fit(seed=2, start=earlier, **QUIET)
    assert fit.settings["tune"] == earlier.settings["tune"] // 2 and fit.diagnose().converged
    (rate,), exact = fit.rates().itertuples(), stats.gamma(30, scale=1 / 1000)
    assert abs(rate.mean - exact.mean()) < 4 * exact.std() / rate.ess**0.5
    assert rate.sd == pytest.approx(exact.std(), rel=0.08)
    assert model(30).fit(seed=2, start=earlier, tune=321, draws=5, **QUIET).settings["tune"] == 321


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_next_years_fit_is_that_of_a_fresh_start(method, tmp_path):
    terms = BY_AGE | {"walk": bd.Walk("time", drift=True)}
    until(2019, terms).fit(method=method, seed=1, draws=400, **QUIET).save(tmp_path / "last.nc")
    model, run = until(2020, terms), {"method": method, "draws": 500, **QUIET}
    warm, cold = model.fit(seed=2, start=tmp_path / "last.nc", **run), model.fit(seed=3, **run)
    assert warm.diagnose().converged and "seed 1" in warm.settings["start"]
    one, other = warm.effects(), cold.effects()
    errors = np.hypot(one["sd"] / one["ess"] ** 0.5, other["sd"] / other["ess"] ** 0.5)
    assert ((one["mean"] - other["mean"]).abs() < 4.5 * errors).all()
    assert_allclose(one["sd"], other["sd"], rtol=0.2)


def test_the_warm_up_stays_whole_after_an_unconverged_fit_or_for_a_new_term():
    model = until(2005, BY_AGE)
    usual = model.fit(seed=1, draws=300, **QUIET)
    with pytest.warns(bd.DataWarning, match="did not converge"):
        fit = model.fit(seed=1, draws=5, start=model.fit(seed=1, draws=5, **QUIET), **QUIET)
    assert fit.settings["tune"] == usual.settings["tune"]
    wider = until(2005, BY_AGE | {"slope": bd.Fixed(x="time")})
    assert (
        not _warm_start(wider._bound, usual).shortens and _warm_start(model._bound, usual).shortens
    )


def test_what_is_no_earlier_fit_of_the_model_is_refused():
    model, other = until(2005, BY_AGE), fitted(until(2005, {"other": bd.Fixed()}))
    for start, cause in [
        (other, "none of this model's terms"),
        (model.fit(prior_only=True, draws=5), "prior alone"),
        (model, "not a Model"),
    ]:
        with pytest.raises(bd.InputError, match=cause):
            model.fit(start=start)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
@pytest.mark.parametrize("name", every_kind.EVERY_FORM)
def test_every_kind_of_data_can_start_from_its_own_fit(name):
    model, run = every_kind.EVERY_FORM[name](), {"draws": 10, "tune": 20, "chains": 1, **QUIET}
    fit = model.fit(seed=2, start=model.fit(seed=1, **run), **run)
    assert "start" in fit.settings and np.isfinite(fit.rates(expected=True)["median"]).all()


@pytest.mark.extended
def test_the_command_revises_an_account_and_exports_it(tmp_path):
    recipe, run = town_recipe(tmp_path), ("--seed", 1, "--quiet", "--cores", 1)
    in_a_process("fit", recipe, "--out", tmp_path / "last", *run)
    (tmp_path / "people.csv").write_text("time,count\n0,1000\n1,948\n2,905\n3,840\n4,800\n")
    done = in_a_process(
        "fit", recipe, "--out", tmp_path / "new", "--start", tmp_path / "last", *run
    )
    assert "revisions.csv" in done.stdout, done.stderr
    table = pd.read_csv(tmp_path / "new" / "revisions.csv").query("series == 'population'")
    assert table["revision"].abs().idxmax() == 3 and table["revision"][3] < -5
    assert table["revision"].isna().tolist() == [False] * 4 + [True]
    done = in_a_process("export", tmp_path / "new", "--to", 6, "--out", tmp_path / "a.xlsx")
    assert done.returncode == 0, done.stderr
    book = pd.read_excel(tmp_path / "a.xlsx", sheet_name=None)
    assert_allclose(book["account"]["median"], pd.read_csv(tmp_path / "new/account.csv")["median"])
    assert book["forecast account"]["time"].max() == 6


@pytest.mark.extended
def test_a_checkpoint_serves_only_the_start_that_it_had(tmp_path):
    model = bd.read_recipe(town_recipe(tmp_path))
    run = {"seed": 1, "draws": 20, "tune": 20, "chains": 1, "checkpoint": tmp_path / "run", **QUIET}
    earlier = model.fit(**run)
    with pytest.raises(bd.InputError, match="differs in its start"), pytest.warns(bd.DataWarning):
        model.fit(start=earlier, **run)
