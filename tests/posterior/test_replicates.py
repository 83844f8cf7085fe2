"""Replicates from the true rates look like people who lived by them, one at a time."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayesdemog as bd
from tests.joint import KINDS, at_the_truth, deaths, known, model_of, shipped
from tests.support import ROOT, cohort


def scores(fit):
    table = fit.replicate(100).table().query("sd > 0")
    return ((table["observed"] - table["mean"]) / table["sd"]).groupby(table["statistic"])


@pytest.mark.statistical
@pytest.mark.parametrize("name", KINDS)
def test_the_truth_passes_and_doubled_moves_do_not(name):
    names = [name, "panel"] if name == "register" else [name]
    fit = at_the_truth(model_of(names), 100)
    fit.model.data = {name: fit.model.data[name]}
    if name == "census":
        # A census's replicates need its start, which a fit would have drawn.
        from bayesdemog.kinds.last_move.simulate import estimate_parameters

        likelihood, rates = (
            fit.model.data[name]._bound.likelihood,
            fit._sample.model.design.entry_rates,
        )
        best = estimate_parameters(
            likelihood,
            rates(fit._sample.posterior, name)[0, 0],
            likelihood.crude.stayers,
            np.empty(0),
        )
        likelihood.crude = best
    for statistic, z in scores(fit):
        if statistic != "population":
            assert (z**2).mean() < 1.2 + 4 * np.sqrt(2 / len(z)), statistic
            # The start was fitted to those who did not move, so they vary less.
            assert len(z) < 25 or statistic == "no move" or (z**2).mean() > 0.4, statistic
    fit._sample.posterior["moving"] += np.log(2)
    assert max(max((z**2).mean() / 2, abs(z.sum()) / len(z) ** 0.5 / 8) for _, z in scores(fit)) > 1


def test_a_huge_cohort_is_replicated_with_the_right_mean_and_variance():
    states = bd.States(["a", "b"])
    data = cohort({"a": 1e8, "b": 0}, {("a", "b"): 9e7, ("b", "a"): 4e7, ("", "b"): 5e7})
    table = pd.DataFrame({"origin": ["a", "b"], "destination": ["b", "a"], "rate": [2.0, 1.0]})
    fit = bd.Model(bd.Rates(states, {"known": bd.Offset(table)}), {"big": data}).fit(
        seed=1, prior_only=True
    )
    moves = fit.replicate(400).values
    # The states, the two counts of moves, and a source of arrivals.
    flow = np.zeros((5, 5))
    flow[0, :3], flow[1, [0, 1, 3]], flow[4, 1] = [-2, 2, 2], [1, -1, 1], 1
    mean = (np.array([1e8, 0, 0, 0, 5e7]) @ expm(flow))[2:4]
    assert (np.abs(moves.mean(axis=0) - mean) < 4 * moves.std(axis=0) / 20).all()
    p = expm(np.array([[-2, 2], [1, -1]]))[0, 1]
    late = np.array([expm(np.array([[-2, 2], [1, -1]]) * t)[1, 0] for t in np.linspace(0, 1, 200)])
    variance = 1e8 * p * (1 - p) + 5e7 * late.mean() * (1 - late.mean())
    assert np.var(moves[:, 0] - moves[:, 1]) == pytest.approx(variance, rel=0.25)


def test_p_is_the_share_of_replicates_below_the_count():
    rates = known({"rate": [0.01]})
    fit = bd.Model(rates, {"data": deaths([0, 1, 9], [100] * 3)}).fit(seed=1, prior_only=True)
    table = fit.replicate(4000).table()
    assert table["p"].tolist() == pytest.approx([0.5 / np.e, 1.5 / np.e, 1], abs=0.02)
    pd.testing.assert_frame_equal(table, fit.replicate(4000).table())
    assert "2 of 3 counts" in repr(fit.replicate())


@pytest.mark.statistical
def test_misclassified_histories_and_stays_follow_their_own_simulations():
    heart = bd.read_recipe(ROOT / "models" / "heart-transplant")
    errors = {"well": {"mild": 0.1}, "mild": {"well": 0.2, "severe": 0.1}}
    visits = bd.Histories(heart.data["visits"].table, exact="dead", misclassification=errors)
    stays = bd.Durations(ROOT / "models" / "residential-histories" / "stays.csv")
    for states, entry, rate in (
        (heart.rates.states, visits, 0.1),
        (bd.States(exits="x"), stays, 0.1),
    ):
        table = pd.DataFrame(states.pairs, columns=["origin", "destination"]).assign(rate=rate)
        rates = bd.Rates(states, {"known": bd.Offset(table)})
        made = bd.Model(rates, bd.Model(rates, {"data": entry}).simulate(seed=1))
        for statistic, z in scores(made.fit(seed=1, prior_only=True)):
            assert (z**2).mean() < 1.2 + 4 * np.sqrt(2 / len(z)), statistic


@pytest.mark.statistical
def test_a_prior_check_says_how_many_draws_it_could_not_use():
    with pytest.warns(bd.DataWarning, match="of 30 draws have rates too extreme"):
        replicates = shipped().fit(seed=1, prior_only=True).replicate(30)
    assert list(replicates.table()["data"].unique()) == KINDS
