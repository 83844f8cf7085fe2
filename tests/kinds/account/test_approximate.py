"""The Laplace approximation for accounts, and the spreading of areas over workers."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog._utils import recording
from bayesdemog.inference import cost, gibbs_laplace, marginal, sampling
from bayesdemog.kinds.account.sampler import kernel, pieces
from tests.kinds.account.areas import country_tables, small_country

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
QUIET = {"seed": 1, "cores": 1, "progress": False}


def sharp_register(rate_sd=0.02):
    """A rough census and a sharp register of unknown coverage, which the counts hold tightly."""
    census = pd.DataFrame({"time": [0], "count": [40_000]})
    register = pd.DataFrame({"time": [0, 1], "count": [36_000, 34_200]})
    sources = {
        "census": bd.Source(census, measures="population", sd=800),
        "register": bd.Source(register, measures="population", sd=20, coverage="learnt"),
    }
    rates = bd.Rates(bd.States(exits="dead"), {"level": bd.Fixed(mean=-3, sd=rate_sd)})
    return bd.Model(rates, {"town": bd.Account(sources)})


def opening(fit):
    return fit.account(by="time").query("series == 'population'").iloc[0]


@pytest.fixture
def short_chain(monkeypatch):
    monkeypatch.setattr(gibbs_laplace, "MOST_UPDATES", gibbs_laplace.FEWEST_UPDATES)
    monkeypatch.setattr(gibbs_laplace, "MOST_BATCHES", 1)


def assert_has_the_level(fit):
    """With a flat prior on the log coverage, the register only divides the density by the level."""
    level = np.arange(35_000, 45_000)
    weight = stats.norm.pdf(level, 40_000, 800) / level
    mean = np.average(level, weights=weight)
    sd = np.average((level - mean) ** 2, weights=weight) ** 0.5
    assert abs(opening(fit)["mean"] - mean) < 0.25 * sd
    assert opening(fit)["sd"] == pytest.approx(sd, rel=0.15)


@pytest.mark.extended
def test_exact_chains_keep_that_posterior_when_they_reflect_the_counts(monkeypatch):
    monkeypatch.setattr(kernel, "USUAL_TRIES", 0)
    assert_has_the_level(sharp_register().fit(draws=200, **QUIET))


def test_the_level_has_the_census_s_doubt_though_the_counts_fix_the_coverage(tmp_path):
    fit = sharp_register().fit(method="laplace", draws=200, **QUIET)
    assert_has_the_level(fit)
    assert fit.approximate and fit.diagnose().converged and "Approximate" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.approximate and str(loaded.diagnose()) == str(fit.diagnose())


def test_the_check_fails_if_the_counts_are_not_integrated_out(monkeypatch):
    monkeypatch.setattr(marginal.Marginal, "excess", lambda self, _: 0 * self.vectors)
    fit = sharp_register().fit(method="laplace", **QUIET)
    assert opening(fit)["sd"] < 100
    assert not fit.diagnose().converged and 'Use method = "nuts"' in str(fit.diagnose())


@pytest.mark.extended
def test_the_check_fails_for_a_rate_with_the_long_tails_of_an_unknown_dispersion():
    model = sharp_register(rate_sd=3)
    exact, approximate = (model.fit(method=method, **QUIET) for method in ("nuts", "laplace"))
    widths = [fit.rates(expected=True).eval("upper - lower")[0] for fit in (exact, approximate)]
    assert widths[1] < 0.6 * widths[0] and not approximate.diagnose().converged


@pytest.mark.extended
@pytest.mark.parametrize("layout", ["exact moves, pooled", "exact net areas"])
def test_every_draw_is_an_account_that_meets_the_exact_sources(layout, short_chain):
    fit = small_country(layout).fit(method="laplace", chains=2, draws=10, **QUIET)
    ((name, _),) = fit.model.data.items()
    draws, tables = fit.draws.posterior, country_tables()[1]

    def by_area(series):
        counts = draws[f"{name}__{series}"].values
        assert counts.dtype.kind == "i" and (series == "moves" or counts.min() >= 0)
        return counts.reshape(*counts.shape[:3], -1, counts.shape[-1]).sum(axis=3)

    moves = by_area("moves") if "net" in layout else by_area("moves_in") - by_area("moves_out")
    gain = by_area("births") - by_area("dead") + moves
    assert (np.diff(by_area("population")) == gain).all() and not moves.sum(axis=2).any()
    deaths = draws[f"{name}__dead"].values
    assert (deaths.sum(axis=-2).reshape(20, -1) == tables["dead"]["count"].to_numpy()).all()
    assert np.ptp(deaths, axis=(0, 1)).any()


@pytest.mark.extended
@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_the_areas_give_the_same_draws_on_threads_and_on_a_cluster(
    method, monkeypatch, short_chain
):
    from distributed import Client

    monkeypatch.setattr(pieces, "PIECE_EDGES", 40)
    monkeypatch.setattr(sampling, "DIVISIBLE", 0)
    monkeypatch.setattr(gibbs_laplace, "MOST_UPDATES", 6)
    model, sent = small_country("net areas"), []
    run = QUIET | {"method": method, "chains": 1, "tune": 1, "draws": 4, "thin": 1}
    fits = [model.fit(**run), model.fit(**run | {"cores": 2})]
    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        submit = client.submit
        monkeypatch.setattr(client, "submit", lambda *a, **k: sent.append(1) or submit(*a, **k))
        fits.append(model.fit(client=client, **run))
    assert len(sent) > 20
    for fit in fits[1:]:
        assert fit.draws.posterior.equals(fits[0].draws.posterior)


@pytest.mark.extended
def test_draws_on_disk_and_kept_sums_are_those_of_draws_in_memory(monkeypatch, short_chain):
    model, run = small_country("net areas"), QUIET | {"method": "laplace", "chains": 2, "draws": 6}
    fits = [model.fit(**run), model.fit(keep={"population": ["state"]}, **run | {"cores": 2})]
    monkeypatch.setattr(recording, "MOST_IN_MEMORY", 0)
    fits.append(model.fit(**run))
    totals = [fit.counts("population", "state") for fit in fits]
    assert np.ptp(totals[0].draws.values, axis=(0, 1)).any()
    assert all(each.approximate and each.draws.equals(totals[0].draws) for each in totals)


def test_a_fit_that_is_too_long_is_refused_and_its_advice_works(monkeypatch, short_chain):
    monkeypatch.setattr(cost, "MOST_HOURS", 1e-9)
    model = sharp_register()
    with pytest.raises(bd.InputError, match=r'CPU hours and .* GB.*"laplace".*thin = 4'):
        model.fit(**QUIET)
    assert model.fit(method="laplace", draws=4, **QUIET).approximate
    assert not model.fit(thin=4, tune=2, draws=4, **QUIET).approximate


def test_a_fit_that_the_memory_cannot_hold_is_refused(monkeypatch):
    model, run = sharp_register(), QUIET | {"tune": 2, "draws": 4}
    memory = SimpleNamespace(total=3 * cost.BYTES)
    monkeypatch.setattr(cost.psutil, "virtual_memory", lambda: memory)
    with pytest.raises(bd.InputError, match=r"3 counts .* CPU hours .* Give cores = 1"):
        model.fit(**run | {"cores": 2})
    model.fit(**run)
    memory.total -= 1
    with pytest.raises(bd.InputError, match="Use wider ages and periods"):
        model.fit(method="laplace", **run)
