"""BYM2: its covariance against the definition, and the table of neighbours."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayesdemog as bd
from tests.rates.processes import GIVEN, covariance, design, model, prior_draws, root
from tests.support import crossed

AREAS = ["Ash", "Birch", "Cedar", "Damson", "Elm", "Fir"]
PAIRS = [("Ash", "Birch"), ("Birch", "Cedar"), ("Damson", "Elm")]


def table(pairs=PAIRS):
    return pd.DataFrame(pairs, columns=["area", "neighbour"])


def bym2(areas, pairs):
    """The covariance of the effects about their mean, from the eigenvalues of each part's ICAR."""
    touching = np.array([[(a, b) in pairs or (b, a) in pairs for a in areas] for b in areas])
    joined = np.linalg.matrix_power(touching + np.eye(len(areas)), len(areas)) > 0
    icar = np.linalg.pinv(np.diag(touching.sum(axis=1)) - touching, 1e-9)
    islands = ~touching.any(axis=1)
    icar[islands, islands] = 1
    scales = np.array([stats.gmean(icar.diagonal()[part]) for part in joined])
    share, centring = GIVEN["spatial_share"], np.eye(len(areas)) - 1 / len(areas)
    mixed = (1 - share) * np.eye(len(areas)) + share * icar / scales
    return GIVEN["sd"] ** 2 * centring @ mixed @ centring


@settings(max_examples=15)
@given(st.sets(st.permutations(AREAS).map(lambda names: tuple(names[:2])), min_size=1, max_size=9))
def test_any_map_has_the_covariance_of_bym2(pairs):
    terms = {"level": bd.Fixed(), "map": bd.Spatial("area", table(sorted(pairs)))}
    found = covariance(root(design(terms, 1, area=AREAS).effects["map"]))
    np.testing.assert_allclose(found, bym2(AREAS, pairs), atol=1e-10)


@pytest.mark.parametrize("by", [["area", "sex"], ["sex", "area"]])
def test_each_sex_and_cause_has_a_map_of_its_own(by):
    terms = {"level": bd.Fixed(by="sex"), "map": bd.Spatial(by, table())}
    of = design(terms, 1, ["dead", "gone"], area=AREAS, sex=["f", "m"])
    draws = prior_draws(of)["map"].transpose(..., "map__area").values.reshape(20_000, -1)
    np.testing.assert_allclose(np.cov(draws.T), np.kron(np.eye(4), bym2(AREAS, PAIRS)), atol=0.004)


@pytest.mark.parametrize("per", ["origin", "destination"])
def test_the_areas_can_be_the_states(per):
    states = bd.States(AREAS)
    flows = pd.DataFrame(states.pairs, columns=["origin", "destination"]).assign(count=5)
    data = bd.Registration(flows=flows, exposure=crossed(state=AREAS).assign(count=100.0))
    terms = {"level": bd.Fixed(per="all"), "map": bd.Spatial(neighbours=table(), per=per)}
    of = bd.Model(bd.Rates(states, terms), {"moves": data})._bound.design
    wanted = bym2(of.effects["map"].layout.copies, PAIRS)
    np.testing.assert_allclose(covariance(root(of.effects["map"])), wanted, atol=1e-10)
    np.testing.assert_allclose(np.cov(prior_draws(of)["map"].values[0].T), wanted, atol=0.004)


def test_where_cuts_the_map_and_the_model_names_its_islands():
    pairs = table([*PAIRS, ("birch", "ASH"), ("Fir", "")])
    term = bd.Spatial("area", pairs, where={"area": {"not": ["Elm"]}})
    shown = repr(model({"map": term}, 1, area=AREAS))
    assert '2 pairs of neighbours in 1 group, and none for "Damson", "Fir"' in shown


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: bd.Spatial("area", table([*PAIRS, ("Elm", "Brch")])),
            r'row \d: neighbour "Brch" is not a "area" in the data. Did you mean "Birch"',
        ),
        (lambda: bd.Spatial("area", table([("Ash", "Ash")])), "its own neighbour"),
        (lambda: bd.Spatial("area", table().assign(km=3)), "must have two columns"),
        (lambda: bd.Spatial("area", table([("Ash", "")])), "none of its areas has a neighbour"),
        (lambda: bd.Spatial(neighbours=table()), "by must name the column"),
        (lambda: bd.Spatial("area"), "needs `neighbours`"),
        (lambda: bd.Spatial("area", table(), prior={"dist": "Cauchy"}), "stay normal"),
    ],
)
def test_a_bad_map_is_refused(make, message):
    with pytest.raises(bd.InputError, match=message):
        model({"map": make()}, 1, area=AREAS)


@pytest.mark.extended
@pytest.mark.parametrize("shuffled", [False, True])
def test_the_share_tells_a_smooth_map_from_a_shuffled_one(shuffled):
    rng, places = np.random.default_rng(0), np.arange(144).reshape(12, 12)
    pairs = [
        pair
        for grid in (places, places.T)
        for pair in zip(grid[1:].flat, grid[:-1].flat, strict=True)
    ]
    logs = 0.2 * np.outer(np.sin(np.arange(12) / 2), np.cos(np.arange(12) / 3)).ravel()
    counts = rng.poisson(400 * np.exp(rng.permutation(logs) if shuffled else logs))
    terms = {"map": bd.Spatial("area", table(pairs))}
    fit = model(terms, 1, counts=counts, exposure=4e4, area=range(144)).fit(
        method="laplace", seed=1, draws=250, progress=False
    )
    share = fit.effects().set_index("parameter").loc["spatial_share"]
    assert fit.diagnose().converged
    assert share["median"] < 0.3 if shuffled else share["lower"] > 0.7
