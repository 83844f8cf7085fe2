"""The moves of θ and the counts together leave exact draws from the posterior as they were."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.kinds.account.density.factors import all_cells
from bayesdemog.kinds.account.sampler import stretch
from bayesdemog.kinds.account.sampler.dispersions import Dispersion
from bayesdemog.kinds.account.sampler.joint import joint_moves, useful_modes
from bayesdemog.kinds.account.sampler.markov_basis import Lattice
from bayesdemog.kinds.account.sampler.response import response_at
from bayesdemog.kinds.account.sampler.walk import Place
from tests.auto.test_accounts import automatic

OPENING, SEEN, COVERAGE, DRAWS = 50, np.array([0, 1, 3]), 0.3, 2500
# Of the log mean of a year's arrivals, and their log dispersion.
PRIOR_MEAN, PRIOR_SD = np.array([1.0, -0.3]), np.array([0.7, 0.5])
YEARS = len(SEEN)


def exact_draws(rng, size=400_000):
    """Rows of θ and the arrivals, from simulated histories that gave the counts that were seen."""
    theta = rng.normal(PRIOR_MEAN, PRIOR_SD, (size, 2))
    mean, cv2 = np.exp(theta[:, :1]), np.exp(2 * theta[:, 1:])
    arrivals = rng.poisson(rng.gamma(1 / cv2, mean * cv2, (size, YEARS)))
    chance = stats.poisson.pmf(SEEN, COVERAGE * arrivals) / stats.poisson.pmf(SEEN, SEEN)
    return np.hstack([theta, arrivals])[rng.random(size) < chance.prod(axis=1)]


def evaluate(theta):
    a = np.repeat([np.exp(theta[0]), COVERAGE], YEARS)
    b = np.repeat([np.exp(2 * theta[1]), 0.0], YEARS)
    return a, b, -(((theta - PRIOR_MEAN) / PRIOR_SD) ** 2).sum() / 2


def account_of(arrivals):
    return np.concatenate([OPENING + np.cumsum([0, *arrivals]), arrivals]).astype(np.int32)


@pytest.fixture(scope="module")
def response():
    people = pd.DataFrame({"time": [0], "count": [OPENING]})
    seen = pd.DataFrame({"time": range(YEARS), "count": SEEN})
    sources = {
        "people": bd.Source(people, measures="population"),
        "cards": bd.Source(seen, measures="arrived", model="poisson", coverage=COVERAGE),
    }
    rates = bd.Rates(bd.States(arrivals=["arrived"]))
    plan = bd.Model(rates, {"town": bd.Account(sources, end=YEARS)}).data["town"]._plan
    typical = all_cells(plan.system.density, account_of([2, 4, 7]))
    return response_at(Lattice(plan.estimate), evaluate(PRIOR_MEAN), typical)


def along_the_mean(response, **kind):
    vectors, shares = np.array([[0.05, 0.0]]), np.array([0.01])
    modes = useful_modes(response, evaluate, PRIOR_MEAN, vectors, shares)
    modes = modes._replace(**{key: np.array([value]) for key, value in kind.items()})
    return lambda now, rng: joint_moves(response.lattice, modes, response, now, np.ones(1), rng)


def stretching(response):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stretch, "HELD_BACK", np.inf)
        dispersions = [Dispersion(1, slice(0, YEARS))]
        found = stretch.useful_stretches(response, dispersions, evaluate(PRIOR_MEAN))
    return lambda now, rng: stretch.stretch_moves(found, response, now, np.full(1, 0.3), rng)


MOVES = {
    "to the nearest": lambda response: along_the_mean(response, bent=False, fine=False),
    "smoothed": lambda response: along_the_mean(response, bent=False, fine=True),
    "smoothed and bent": lambda response: along_the_mean(response, bent=True, fine=True),
    "stretched": stretching,
}


def features(rows):
    theta, arrivals = rows[:, :2], rows[:, 2:]
    return np.hstack([theta, theta**2, np.log1p(arrivals), arrivals[:, :2] <= 1, arrivals == 0])


@pytest.mark.parametrize("name", MOVES)
def test_a_move_keeps_the_posterior(response, name):
    rng, move = np.random.default_rng(0), MOVES[name](response)
    before, after = exact_draws(rng)[:DRAWS], []
    for row in before:
        now = Place(response.lattice.system.density, evaluate, response, row[:2])
        now.counts = account_of(row[2:])
        now, _ = move(now, rng)
        after.append([*now.theta, *now.counts[-YEARS:]])
    after = np.array(after)
    assert len(after) == DRAWS and (after[:, 2:] != before[:, 2:]).any(axis=1).mean() > 0.15
    changes = features(after) - features(before)
    assert (np.abs(changes.mean(axis=0)) <= 3.5 * changes.std(axis=0) / DRAWS**0.5).all()


def test_the_slopes_off_the_tree_are_the_transpose_of_the_completion():
    rng = np.random.default_rng(0)
    lattice = Lattice(automatic("pool", ages=3).data["country"]._plan.estimate)
    change, slopes = rng.normal(size=len(lattice.off_tree)), rng.normal(size=lattice.basis.shape[1])
    assert lattice.basis.shape[0] < len(change)
    assert lattice.off_tree_slopes(slopes) @ change == pytest.approx(
        slopes @ lattice.completed(change)
    )
