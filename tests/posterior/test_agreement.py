"""Shares of precision and conflicts, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog._utils.summary import summarise
from bayesdemog.posterior import agreement
from tests.joint import DYING, deaths, from_draws, log_rate_draws
from tests.support import crossed


def two_registers(counts, years):
    data = {name: deaths([n], [t]) for name, n, t in zip("ab", counts, years, strict=True)}
    draws = log_rate_draws(sum(counts), sum(years), np.random.default_rng(1))
    return from_draws(bd.Model(bd.Rates(DYING), data), {"level": draws})


def test_two_poisson_counts_share_by_exposure_and_conflict_as_the_score_test():
    verdict = two_registers([3000, 800], [30_000, 10_000]).diagnose()
    assert verdict.contributions["share"].tolist() == pytest.approx([0.75, 0.25], abs=0.001)
    z = (800 - 3800 / 4) / np.sqrt(3800 * 0.25 * 0.75)
    # The allowance for Monte Carlo error makes z a little small, most of all for the larger source.
    assert verdict.contributions["conflict"].tolist() == pytest.approx([-z, z], rel=0.2)
    assert abs(verdict.contributions["conflict"]).max() < -z
    assert not verdict.agree
    assert (
        '"b" conflicts with the other data: it puts the rate alive → dead about 19% lower'
        in repr(verdict)
    )


def test_sources_that_agree_pass(tmp_path):
    fit = two_registers([3000, 1030], [30_000, 10_000])
    assert fit.diagnose().agree
    fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.diagnose().contributions, fit.diagnose().contributions)
    assert "scores" in again.draws


def test_a_source_with_a_bias_adds_nothing_to_the_level():
    data = {"a": deaths([900], [10_000]), "b": deaths([5000], [90_000])}
    model, rng = (
        bd.Model(bd.Rates(DYING, {"bias": bd.Fixed(source="b")}), data),
        np.random.default_rng(1),
    )
    level, biased = log_rate_draws(900, 10_000, rng), log_rate_draws(5000, 90_000, rng)
    verdict = from_draws(model, {"level": level, "bias": biased - level}).diagnose()
    assert verdict.contributions["share"].tolist() == pytest.approx([1, 0], abs=0.05)
    assert verdict.agree


def test_many_rates_each_go_to_the_source_that_sees_them(monkeypatch):
    rng, groups = np.random.default_rng(1), np.arange(60)
    years = np.array([np.linspace(1000, 19_000, 60), np.linspace(19_000, 1000, 60)])
    counts = rng.poisson(0.05 * years)
    counts[1, 30] *= 1.4
    data = {name: deaths(counts[k], years[k], group=groups) for k, name in enumerate("ab")}
    model = bd.Model(bd.Rates(DYING, {"level": bd.Fixed(by="group")}), data)
    draws = np.transpose([log_rate_draws(n, 20_000, rng) for n in counts.sum(axis=0)])
    fit = from_draws(model, {"level": draws})
    verdict = fit.diagnose()
    table = verdict.contributions.query("data == 'a'")
    np.testing.assert_allclose(table["share"], years[0] / 20_000, atol=0.03)
    assert 0.7 < table["conflict"].drop(table.index[30]).std() < 1.2
    assert "(group 30)" in repr(verdict) and not verdict.agree

    # With more effects than draws, the products of terms and scores are multiplied out.
    products = agreement._Products
    monkeypatch.setattr(agreement, "_Products", lambda blocks, n, _: products(blocks, n, n))
    again = bd.Fit(model, fit._sample.groups, fit.settings).diagnose()
    pd.testing.assert_frame_equal(again.contributions, verdict.contributions)


@pytest.mark.extended
def test_an_account_beside_a_register_has_the_exact_posterior():
    people = pd.DataFrame({"time": [0, 1], "count": [2000, 1880]})
    account = bd.Account({"census": bd.Source(people, measures="population", sd=8)})
    model = bd.Model(bd.Rates(DYING), {"town": account, "register": deaths([80], [2000])})
    fit = model.fit(seed=1, draws=1000, tune=200, thin=1, chains=2, cores=1, progress=False)

    level, died = np.linspace(-3.7, -2.4, 131)[:, None], np.arange(50, 190)
    cv = stats.lognorm.ppf(np.linspace(0.002, 0.998, 250), 1.2, scale=0.05)[:, None, None]
    weight = 0
    for first in range(1972, 2029, 4):
        mean = np.exp(level) * (first - died / 2)
        counted = stats.norm.pdf(2000, first, 8) * stats.norm.pdf(1880, first - died, 8)
        weight += stats.nbinom.pmf(died, cv**-2, 1 / (1 + mean * cv**2)).mean(axis=0) * counted
    weight *= stats.poisson.pmf(80, 2000 * np.exp(level)) * stats.norm.pdf(level, np.log(0.05), 3)
    values = np.stack(np.broadcast_arrays(level, died), axis=-1).reshape(-1, 2)
    mean = np.average(values, weights=weight.ravel(), axis=0)
    sd = np.sqrt(np.average((values - mean) ** 2, weights=weight.ravel(), axis=0))

    draws = fit._sample.posterior
    found = summarise(np.dstack([draws["level"][..., 0], draws["town__dead"][..., 0, 0]]))
    assert (np.abs(found["mean"] - mean) < 4 * sd / np.sqrt(found["ess"])).all()
    np.testing.assert_allclose(found["sd"], sd, rtol=0.08)
    # The register's information is its expected count, and the account has the rest.
    share = 2000 * np.exp(mean[0]) * sd[0] ** 2
    assert fit.diagnose().contributions["share"].tolist() == pytest.approx(
        [1 - share, share], abs=0.12
    )
    assert fit.rates()["mean"][0] == pytest.approx(np.exp(draws["level"]).mean())


def test_entries_that_share_no_term_are_not_compared():
    cells = crossed(area=range(30), sex=["female"]).assign(count=4000)
    rng = np.random.default_rng(0)
    deaths = cells.assign(destination="dead", count=rng.poisson(rng.gamma(20, 10, 30)))
    births = cells.assign(origin="births", count=rng.poisson(rng.gamma(20, 20, 30)))
    data = {
        "deaths": bd.Registration(flows=deaths, exposure=cells),
        "births": bd.Registration(flows=births, exposure=cells),
    }
    terms = {name: bd.Pooled(by="area", on=name) for name in ("dead", "births")}
    terms = {f"{name}_area": term for name, term in terms.items()}
    model = bd.Model(bd.Rates(bd.States(exits=["dead"], births=True), terms), data)
    verdict = model.fit(method="laplace", draws=50, seed=1, progress=False).diagnose()
    table = verdict.contributions
    own = (table["data"] == "births") == (table["component"] == "births")
    assert table["conflict"].isna().all() and (table["share"][~own] == 0).all()
    assert table["share"][own].mean() > 0.5 and "no two sources say enough" in str(verdict)
