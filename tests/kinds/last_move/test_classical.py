import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad_vec
from scipy.linalg import expm

import bayesdemog as bd
from tests.kinds.last_move.people import (
    NAMES,
    OFF,
    PAPER,
    STATES,
    as_counts,
    as_rows,
    paper_sample,
    take_census,
)
from tests.support import ROOT

BRAZIL = ROOT / "models" / "brazil-migration"
RECOMPUTED = [0.0134677, 0.0079988, 0.0005363, 0.0030953, 0.0004838, 0.0057447]


def expected_table(rates, window, start=(1e6, 1e6, 1e6), bands=1):
    q = rates - np.diag(rates.sum(axis=1))
    start, width = np.array(start), window // bands

    def density(u):
        return (start @ expm(q * (window - u)))[:, None] * rates * np.exp(np.diag(q) * u)

    rows = [
        (name, "", "", n)
        for name, n in zip(NAMES, start * np.exp(np.diag(q) * window), strict=True)
    ]
    for low in range(0, window, width):
        moved = quad_vec(density, low, low + width, epsrel=1e-12)[0]
        label = f"{low}-{low + width - 1}"
        rows += [(NAMES[j], NAMES[i], label, moved[i, j]) for i, j in np.argwhere(OFF)]
    return pd.DataFrame(rows, columns=["state", "previous", "duration", "count"])


def estimate(table, method="backprojection", rates=STATES, **options):
    return bd.classical(rates, bd.LastMove(table, **options), method).rates()


def test_brazil():
    model = bd.read_recipe(BRAZIL)
    rates = bd.classical(model.rates, model.data, "backprojection").rates()
    assert (rates["rate"] > 0).sum() == 156
    men = rates.query("sex == 'male' and age == '20-24'")
    assert men["rate"].tolist() == pytest.approx(RECOMPUTED, rel=1e-4)


@given(st.integers(0, 2**32), st.integers(1, 40))
def test_backprojection_inverts_the_expected_table(seed, window):
    rng = np.random.default_rng(seed)
    rates, start = rng.uniform(0.001, 0.03, (3, 3)) * OFF, rng.uniform(1e4, 1e6, 3)
    estimated = bd.classical(
        STATES, bd.LastMove(expected_table(rates, window, start), window=window)
    )
    assert estimated.rates()["rate"].tolist() == pytest.approx(rates[OFF], rel=1e-6)
    assert estimated.table("start")["count"].tolist() == pytest.approx(start, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "biases"),
    [
        ("duration", [51.5, 26.9, -25.4, -10.9, -17.7, 14.1]),
        ("naive", [-25.1, -46.8, -53.3, -39.5, -57.9, -25.4]),
    ],
)
def test_large_sample_biases_at_fifty_years(method, biases):
    rates = estimate(expected_table(PAPER, 50, bands=50), method, window=50)["rate"]
    assert (100 * (rates / PAPER[OFF] - 1)).tolist() == pytest.approx(biases, abs=0.06)


def test_naive_and_duration_by_hand():
    table = pd.DataFrame(
        {"state": list("aabb"), "previous": ["", "b", "a", ""], "duration": [None, 1.5, 4.0, None]}
    )
    states = bd.States(["a", "b"])
    naive = estimate(table, "naive", states, window=10)["rate"]
    assert naive.tolist() == pytest.approx([1 / (10 + 1.5 + 6), 1 / (10 + 8.5 + 4)])
    duration = estimate(table, "duration", states, window=10)["rate"]
    assert duration.tolist() == pytest.approx([1 / (7 * 2), 1 / (5.75 * 2)])


@pytest.mark.statistical
def test_standard_errors_are_the_spread_over_samples():
    rng = np.random.default_rng(0)
    tables = [as_counts(paper_sample(rng, 50)).assign(sample=k) for k in range(150)]
    rates = estimate(pd.concat(tables, ignore_index=True), window=50)
    rate, se = (rates[key].to_numpy().reshape(-1, 6) for key in ("rate", "se"))
    # The sd of 150 values has a standard error of 6%.
    assert se.mean(axis=0) == pytest.approx(rate.std(axis=0), rel=0.2)


def test_backprojection_allows_for_all_that_hides_a_move():
    rng, death = np.random.default_rng(1), np.array([0.01, 0.1, 0.04])
    hazards = np.hstack([PAPER * 3 + np.diag([0.05, 0.02, 0.1]), death[:, None]])
    people = take_census(
        rng, 400_000, lambda *_: hazards, 10, [3, 1, 2], arriving=[1, 0, 1], stayers=0.2, top=0.3
    )
    rows = as_rows(people)
    rows.loc[(rows["previous"] != "") & (rng.random(len(rows)) < 0.2), "previous"] = "unknown"
    mortality = bd.Offset(pd.DataFrame({"origin": NAMES, "rate": death}), per="origin", on="dead")
    rates = bd.Rates(bd.States(NAMES, exits=["dead"]), {"mortality": mortality})
    estimated = estimate(as_counts(rows), rates=rates, window=10, stayers=0.2)
    assert (np.abs(estimated["rate"] - PAPER[OFF] * 3) / estimated["se"]).max() < 3.5
    without = estimate(as_counts(rows), window=10, stayers=0.2)
    assert (np.abs(without["rate"] - PAPER[OFF] * 3) / without["se"]).max() > 10


def test_children_are_at_risk_only_since_birth():
    rng = np.random.default_rng(2)
    people = take_census(rng, 300_000, lambda *_: PAPER * 3, 10, [1, 1, 1], (0, 5), top=0.15)
    estimated = estimate(as_counts(as_rows(people)).assign(age="0-4"), window=10)
    assert (np.abs(estimated["rate"] - PAPER[OFF] * 3) / estimated["se"]).max() < 3.5


def test_a_long_window_warns_of_breakdown():
    with pytest.warns(bd.DataWarning, match="close to breaking down"):
        estimate(expected_table(PAPER, 300), window=300)


def test_no_solution_gives_no_numbers():
    # With no non-movers, the faster people move the better.
    bad = pd.DataFrame({"state": list("ab"), "previous": list("ba"), "count": [50, 70]})
    states = bd.States(["a", "b"])
    with pytest.raises(bd.InputError, match="backprojection did not converge"):
        estimate(bad, rates=states, window=10)
    good = pd.DataFrame({"state": list("aab"), "previous": ["", "b", ""], "count": [50, 5, 70]})
    both = pd.concat([bad.assign(sex="f"), good.assign(sex="m")], ignore_index=True)
    with pytest.warns(bd.DataWarning, match=r"did not converge \(sex f\)"):
        rates = estimate(both, rates=states, window=10)
    assert rates["rate"].isna().tolist() == [True, True, False, False]
    assert rates["rate"][2:].tolist() == pytest.approx([0, np.log(75 / 70) / 10])


@pytest.mark.parametrize("method", ["naive", "duration"])
def test_two_methods_need_durations(method):
    model = bd.read_recipe(BRAZIL)
    with pytest.raises(bd.InputError, match="needs durations"):
        bd.classical(model.rates, model.data, method)
