"""Each source's verdict by area, from draws that are set to a known account."""

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog.kinds.account.checks import verdicts
from bayesdemog.kinds.account.results.labelled import labelled_counts
from tests.support import crossed

AREAS = [f"R{k}" for k in range(40)]
CELLS = crossed(state=AREAS, kind=list("abcde"), time=range(8))
TRUE = 500


def judged(counts, **options):
    """The findings and the table, if every draw has the true counts."""
    source = bd.Source(CELLS.assign(count=counts), measures="population", **options)
    states = bd.States(AREAS, moves={}, net="moved")
    plan = bd.Account({"register": source}).validate(states)._plan
    edges = np.zeros((2, 3, plan.network.size), dtype=int)
    edges[..., plan.network.series["population"].edges] = TRUE
    draws = labelled_counts("land", plan.network, edges)
    return verdicts.findings("land", plan, draws), verdicts.by_area("land", plan, draws)


@pytest.mark.parametrize("options", [{"model": "poisson"}, {"sd": TRUE**0.5}])
def test_the_areas_that_lean_or_scatter_are_named_and_no_others(options):
    rng = np.random.default_rng(0)
    errors = rng.normal(0, TRUE**0.5, (40, 40))
    errors[7] += 20
    errors[21] = 2.2 * (errors[21] - errors[21].mean())
    counts = (TRUE + errors).round()
    (finding,), (table, ratios) = judged(counts.ravel(), **options)
    assert table["area"][~table["agrees"]].tolist() == ["R7", "R21"]
    assert (
        not finding.ok
        and 'in 2 of 40 areas, allowing for their number: "R21", "R7"' in finding.text
    )
    scores = (counts - TRUE) / TRUE**0.5
    np.testing.assert_allclose(table["counted"], counts.sum(axis=1))
    np.testing.assert_allclose(table["account"], 40 * TRUE)
    np.testing.assert_allclose(ratios, np.broadcast_to(counts.mean(axis=1) / TRUE, (2, 3, 40)))
    np.testing.assert_allclose(table["residual_mean"], scores.mean(axis=1), atol=1e-9)
    spread = np.sqrt(np.minimum(scores**2, 25).mean(axis=1))
    np.testing.assert_allclose(table["residual_spread"], spread)


@pytest.mark.extended
def test_a_sound_source_seldom_fails_in_any_of_its_areas():
    # Forty tests at 5% each would fail nearly every one of these sources.
    rng = np.random.default_rng(1)
    found = [judged(rng.poisson(TRUE, len(CELLS)), model="poisson") for _ in range(30)]
    assert sum(not table["agrees"].all() for _, (table, _) in found) <= 2
    assert sum("It agrees in all 40 areas." in finding.text for (finding,), _ in found) >= 27
