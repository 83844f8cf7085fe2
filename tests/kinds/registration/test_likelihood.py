"""The Bayesian likelihood, against large-sample theory and the exact answer for tiny cohorts."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.kinds.registration.support import likelihood_of
from tests.support import MARITAL, cohort, dutch, exact_probability, follow

PUBLISHED_SD = {
    ("single", "married"): 0.00441,
    ("married", "divorced"): 0.0330,
    ("widowed", "married"): 0.193,
    ("divorced", "married"): 0.0602,
}
ILLNESS = bd.States(["well", "ill"], moves={"well": ["ill"], "ill": ["well", "dead"]}, exits="dead")
TRUE = dict(zip(ILLNESS.pairs, [0.9, 0.7, 0.5], strict=True))


def test_dutch_posterior_standard_deviations(dutch_fit):
    level = dutch_fit.draws.posterior["level"]
    for (origin, destination), published in PUBLISHED_SD.items():
        draws = level.sel(level__move=f"{origin} → {destination}")
        assert float(draws.std()) == pytest.approx(published, rel=0.04)
    assert dutch_fit.diagnose().converged


def follow_cohort(rng, stocks, rates):
    moves = Counter()
    for first, people in stocks.items():
        for _ in range(people):
            moves.update((state, to) for state, _, to in follow(rng, first, rates, 0, 1) if to)
    return {move: moves[move] for move in rates}


def moments(logs, log_weight):
    weight = np.exp(log_weight - log_weight.max())
    mean = np.average(logs, weights=weight, axis=0)
    return mean, np.sqrt(np.average((logs - mean) ** 2, weights=weight, axis=0))


def dozens():
    """Simulated cohorts, and ones in which a count is zero or a state empties."""
    rng, stocks = np.random.default_rng(0), {"well": 8, "ill": 4}
    counts = [tuple(follow_cohort(rng, stocks, TRUE).values()) for _ in range(6)]
    return [(stocks, moves) for moves in [*counts, (5, 0, 3), (3, 4, 3), (9, 1, 2), (0, 1, 1)]]


@pytest.mark.statistical
@pytest.mark.parametrize(("stocks", "counts"), dozens(), ids=str)
def test_a_dozen_people_against_the_exact_posterior(stocks, counts):
    flows = dict(zip(ILLNESS.pairs, counts, strict=True))
    likelihood = likelihood_of(cohort(stocks, flows), ILLNESS)
    # A grid under the default prior, wide enough to hold a rate that nobody took up.
    axes = [np.linspace(-4 if n else -14, 4.5 if n else 1.5, 19) for n in counts]
    logs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    prior = -(((logs - np.log(0.05)) / 3) ** 2).sum(axis=1) / 2
    with np.errstate(divide="ignore"):
        mean, sd = moments(logs, prior + np.log(exact_probability(stocks, flows, np.exp(logs))))
    found = moments(logs, prior + likelihood.pointwise(np.exp(logs)[:, None])[:, 0])
    assert np.abs((found[0] - mean) / sd).max() < 0.15
    assert np.abs(found[1] / sd - 1).max() < 0.08


def test_the_exact_reference_is_binomial_for_one_decrement():
    chance = -np.expm1(-0.4)
    found = exact_probability({"a": 5}, {("a", "b"): 2}, np.array([[0.4]]))
    assert found[0] == pytest.approx(10 * chance**2 * (1 - chance) ** 3, rel=1e-8)


def test_an_open_cohort_has_calibrated_likelihood_ratios():
    """With arrivals followed one by one, twice the log ratio at the truth averages its 3 df."""
    rng, states = np.random.default_rng(1), bd.States(ILLNESS.names, ILLNESS.moves, "dead")
    stocks, rows = {"well": 40, "ill": 20}, []
    for group in range(300):
        moves = Counter(follow_cohort(rng, stocks, TRUE))
        for entry in rng.random(50):
            moves.update((state, to) for state, _, to in follow(rng, "ill", TRUE, entry, 1) if to)
        rows += [(group, *move, count) for move, count in [*moves.items(), (("", "ill"), 50)]]
    opening = pd.DataFrame(
        [(g, *stock) for g in range(300) for stock in stocks.items()],
        columns=["g", "state", "count"],
    )
    data = bd.Registration(
        opening, pd.DataFrame(rows, columns=["g", "origin", "destination", "count"]), length=1
    )
    with pytest.warns(bd.DataWarning, match="taken to arrive from outside"):
        likelihood = likelihood_of(data, states)
    at_truth = likelihood.pointwise(np.tile(list(TRUE.values()), (1, 300, 1)))[0]
    assert (2 * (likelihood.saturated - at_truth)).mean() == pytest.approx(
        3, abs=3 * np.sqrt(6 / 300)
    )


@pytest.mark.parametrize("case", ["closed form", "emptied state", "known exposure"])
def test_gradients_match_finite_differences(case):
    flows = dict(zip(ILLNESS.pairs, (3, 4, 3), strict=True))
    data = cohort({"well": 8, "ill": 4}, flows)
    if case == "known exposure":
        data = bd.Registration(flows=data.flows, exposure=data.stocks)
    states, data = (MARITAL, dutch()) if case == "closed form" else (ILLNESS, data)
    built = bd.Model(bd.Rates(states), {"register": data}).to_pymc()
    logp, slope = (f(mode="FAST_COMPILE") for f in (built.compile_logp, built.compile_dlogp))
    raw = built.initial_point()["level_raw__"] + 0.7
    ahead, behind = (
        [logp({"level_raw__": raw + step * row}) for row in np.eye(len(raw))]
        for step in (1e-3, -1e-3)
    )
    np.testing.assert_allclose(
        slope({"level_raw__": raw}), np.subtract(ahead, behind) / 2e-3, rtol=1e-4, atol=1e-5
    )


@pytest.mark.statistical
def test_simulated_registers_give_back_their_rates():
    model = bd.Model(bd.Rates(MARITAL), {"register": dutch()})
    truth = bd.classical(MARITAL, dutch()).rates()
    found = [bd.classical(MARITAL, model.simulate(truth, seed=seed)).rates() for seed in range(40)]
    scores = np.array([(estimate["rate"] - truth["rate"]) / truth["se"] for estimate in found])
    common = (truth["se"] < 0.2 * truth["rate"]).to_numpy()
    assert np.abs(scores.mean(axis=0)[common]).max() < 4 * 1.1 / np.sqrt(40)
    assert 0.8 < scores[:, common].std() < 1.3
