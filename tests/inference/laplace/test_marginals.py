"""Scales and dispersions against quadrature, and the check against errors that are planted."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import bayesdemog as bd
from bayesdemog.inference.laplace import approximation, drift, hyperparameters, importance
from bayesdemog.inference.laplace.coordinates import Coordinates
from bayesdemog.inference.laplace.search import find_mode
from tests.inference.laplace import structures
from tests.inference.laplace.structures import DYING, latent_of
from tests.support import crossed

LEVELS = np.array([0.05, 0.5, 0.95])
SCALES = np.geomspace(1e-4, 3, 300)


@pytest.fixture
def uncorrected(monkeypatch):
    monkeypatch.setattr(importance, "MOST_DIMENSIONS", 0)


def areas(count, expected, spread, term):
    """Around a known rate, so that the areas are independent given the scale."""
    rng, cells = np.random.default_rng(1), crossed(area=range(count))
    means = expected * rng.lognormal(0, 0.7, count)
    deaths = rng.poisson(means * rng.lognormal(-(spread**2) / 2, spread, count))
    data = bd.Registration(flows=cells.assign(count=deaths), exposure=cells.assign(count=means))
    terms = {"known": bd.Offset(pd.DataFrame({"rate": [1.0]}), per="all"), "spread": term}
    return bd.Model(bd.Rates(DYING, terms), {"deaths": data}), deaths, means


def assert_has_the_marginal(fit, log_likelihood):
    """The draws' quantiles are those of the exact posterior, under a unit half-t prior."""
    height = log_likelihood + stats.t.logpdf(SCALES, 3) + np.log(SCALES)
    mass = np.exp(height - height.max())
    below = (mass.cumsum() - mass / 2) / mass.sum()
    found = np.interp(np.quantile(fit._sample.posterior["spread__sd"], LEVELS), SCALES, below)
    np.testing.assert_allclose(stats.norm.ppf(found), stats.norm.ppf(LEVELS), atol=0.2)
    assert fit.diagnose().converged and fit.settings["check"]["independent"]


@pytest.mark.parametrize("most", [0, hyperparameters.MOST_CORRELATED])
@pytest.mark.parametrize(
    "count, expected, spread",
    [(300, 3, 0.4), (60, 20, 0.0), (6, 1e6, 0.2)],
    ids=["sparse", "none", "few"],
)
def test_a_scale_has_its_marginal_posterior(
    count, expected, spread, most, uncorrected, monkeypatch
):
    monkeypatch.setattr(hyperparameters, "MOST_CORRELATED", most)
    model, deaths, means = areas(count, expected, spread, bd.Pooled(by="area", scale=1))
    # Gauss-Hermite quadrature, around each area's own peak.
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    variance = 1 / (SCALES[:, None] ** -2 + deaths + 0.5)
    centre = variance * (deaths + 0.5) * np.log((deaths + 0.5) / means)
    effects = centre[..., None] + np.sqrt(variance)[..., None] * nodes
    logs = deaths[:, None] * effects - means[:, None] * np.exp(effects) + nodes**2 / 2
    logs += stats.norm.logpdf(effects, 0, SCALES[:, None, None]) + np.log(variance)[..., None] / 2
    exact = logsumexp(logs, axis=2, b=weights).sum(axis=1)
    assert_has_the_marginal(model.fit(method="laplace", seed=1, progress=False), exact)


@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_a_dispersion_has_its_marginal_posterior(spread, uncorrected):
    """Each area has a free rate, so the joint mode would be far too low."""
    rng, cells = np.random.default_rng(1), crossed(area=range(40), time=range(4))
    deaths = rng.poisson(200 * rng.lognormal(0, spread, (40, 4)))
    data = bd.Registration(
        flows=cells.assign(count=deaths.ravel()), exposure=cells.assign(count=1000)
    )
    terms = {"area": bd.Fixed(by="area", mean=0), "spread": bd.Dispersion(scale=1)}
    fit = bd.Model(bd.Rates(DYING, terms), {"d": data}).fit(
        method="laplace", seed=1, progress=False
    )
    exact = []
    for cv in SCALES:
        steps = np.sqrt((cv**2 + 1 / 200) / 4) * np.linspace(-6, 9, 46)
        means = deaths.mean(axis=1)[:, None] * np.exp(steps)
        logs = stats.nbinom.logpmf(deaths[:, None], cv**-2, 1 / (1 + means[..., None] * cv**2))
        logs = logs.sum(axis=2) + stats.norm.logpdf(np.log(means / 1000), 0, 3)
        exact.append((logsumexp(logs, axis=1) + np.log(steps[1] - steps[0])).sum())
    assert_has_the_marginal(fit, np.array(exact))


@pytest.mark.extended
def test_sparse_counts_move_the_level_from_its_mode_to_its_mean(uncorrected):
    model = areas(300, 1, 0.7, bd.Pooled(by="area"))[0]
    model = bd.Model(
        bd.Rates(DYING, {"level": bd.Fixed(), "area": bd.Pooled(by="area")}), model.data
    )
    quick, exact = (
        model.fit(method=method, seed=1, chains=1, progress=False)
        .effects()
        .query("term == 'level'")
        .iloc[0]
        for method in ("laplace", "nuts")
    )
    latent = latent_of(model)
    mode = find_mode(latent)
    peak = latent.density.posterior(mode.point[None, None])["level"].item()
    assert abs(quick["mean"] - exact["mean"]) < 0.3 * exact["sd"] < (peak - exact["mean"]) / 3


class Distorted:
    """Coordinates in which one direction is off centre, or has the wrong width."""

    def __init__(self, coordinates, direction, shift, width):
        self.inner, self.size = coordinates, coordinates.size
        self.offset = shift * direction
        self.matrix = np.eye(self.size) + (width - 1) * np.outer(direction, direction)

    def logp(self, z):
        values, slopes = self.inner.logp(z @ self.matrix + self.offset)
        return values, slopes @ self.matrix

    def points_and_scores(self, z):
        return self.inner.points_and_scores(z @ self.matrix + self.offset)


@pytest.fixture(scope="module")
def sound():
    latent = latent_of(structures.areas())
    return latent, find_mode(latent)


@pytest.mark.parametrize(
    "shift, width, passes",
    [(0, 1, True), (0.7, 1, False), (0, 0.5, False), (0, 2, False), (0, 40, False)],
)
def test_the_check_finds_an_error_in_one_direction_of_many(sound, shift, width, passes):
    latent, mode = sound
    coordinates = Coordinates(latent, mode)
    # The direction in which the first cell's log rate varies.
    steps = 1e-3 * np.eye(coordinates.size)
    rates = approximation._watched(latent, coordinates)(np.vstack([steps, -steps]))[0][:, 0]
    direction = np.subtract(*np.split(rates, 2))
    wrong = Distorted(coordinates, direction / np.linalg.norm(direction), shift, width)
    with np.errstate(all="ignore"):
        check = drift.check(
            wrong, approximation._watched(latent, wrong), 8, np.random.default_rng(0)
        )
    assert check["passed"] == passes
    if shift:
        assert check["drift"][1][0] == pytest.approx(shift, abs=0.2)


def test_a_chain_that_is_stuck_fails_the_check(sound, monkeypatch):
    latent, mode = sound
    coordinates = Coordinates(latent, mode)
    exact = coordinates.logp

    def with_a_trap(z):
        values, slopes = exact(z)
        return np.append(np.nan, values[1:]), slopes

    monkeypatch.setattr(coordinates, "logp", with_a_trap)
    watched = approximation._watched(latent, coordinates)
    check = drift.check(coordinates, watched, 8, np.random.default_rng(0))
    assert check == {"drift": None, "passed": False}


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_dispersion_may_be_the_only_parameter(method):
    """This is the Poisson-gamma model of standardised mortality ratios."""
    model, deaths, means = areas(50, 20, 0.3, bd.Dispersion(scale=1))
    fit = model.fit(method=method, seed=1, progress=False)
    cv2 = SCALES[:, None] ** 2
    height = stats.nbinom.logpmf(deaths, 1 / cv2, 1 / (1 + means * cv2)).sum(axis=1)
    weights = np.exp(height - height.max()) * stats.t.pdf(SCALES, 3) * SCALES
    own = weights @ ((1 + cv2 * deaths) / (1 + cv2 * means)) / weights.sum()
    table = fit.rates()
    assert fit.diagnose().converged
    assert (np.abs(table["mean"] - own) < 4 * table["sd"] / np.sqrt(table["ess"])).all()
