"""The structured root of the covariance, against a dense inverse of the density's own Hessian."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesdemog.inference.laplace import arrow, colouring, latent, parts
from bayesdemog.inference.laplace.coordinates import Coordinates
from bayesdemog.inference.laplace.elimination import Elimination
from bayesdemog.inference.laplace.gaussian import Gaussian
from bayesdemog.inference.laplace.search import find_mode
from bayesdemog.rates import kronecker
from tests import every_kind
from tests.inference.laplace import structures
from tests.inference.laplace.structures import dense_covariance, latent_of


@pytest.fixture(autouse=True)
def with_a_field(monkeypatch):
    monkeypatch.setattr(latent, "FEW", 0)


def keyed(make, key, monkeypatch):
    monkeypatch.setattr(Elimination, "numbers", property(lambda plan: float(plan.key != key)))
    found = latent_of(make())
    assert key in [plan.key for plan in found.plans]
    return found


def assert_inverts_the_hessian(found, tolerance):
    mode = find_mode(found)
    gaussian = Gaussian(found, found.curvature(mode.point), found.units(mode.point))
    root, spare = gaussian.root(np.eye(gaussian.size))
    wanted = dense_covariance(found, mode.point)
    sd = np.sqrt(wanted.diagonal()) + 1e-300
    np.testing.assert_allclose(
        root.T @ root / sd / sd[:, None], wanted / sd / sd[:, None], atol=tolerance
    )
    np.testing.assert_allclose(gaussian.transposed(np.eye(len(sd))), root.T, atol=1e-8)
    # The spare variables are standard normal, independent of the rest, and all that is left of z.
    spare = np.hstack([root[:, :0], *spare])
    assert spare.shape[1] == gaussian.size - len(sd) + len(found.hyperparameters)
    np.testing.assert_allclose(spare.T @ spare, np.eye(spare.shape[1]), atol=1e-8)
    np.testing.assert_allclose(spare.T @ root, 0, atol=1e-8)
    return mode


@pytest.mark.parametrize(
    "make, key, many, tolerance",
    [
        (structures.areas, None, 100, 1e-5),
        (structures.areas, "region", 100, 1e-5),
        (structures.areas, "region", 0, 1e-5),
        (structures.areas, "sex", 100, 1e-5),
        (structures.drifting_areas, "region", 100, 1e-5),
        (structures.some_areas, "region", 0, 1e-5),
        (structures.long_tailed_areas, "region", 100, 1e-5),
        # The Gauss-Newton form leaves out the survey's residuals.
        (structures.with_a_national_source, "region", 100, 0.02),
        (structures.pairs, "per move", 100, 1e-5),
        (structures.pairs, "per move", 0, 1e-5),
        (structures.census, "region", 100, 1e-5),
        (structures.pairs, "per origin", 100, 1e-5),
        (structures.a_scale_for_each_move, "per move", 100, 1e-5),
    ],
)
def test_any_order_of_elimination_gives_the_same_posterior(make, key, many, tolerance, monkeypatch):
    monkeypatch.setattr(kronecker, "MANY_LEVELS", many)
    monkeypatch.setattr(arrow, "SPARSE_COST", many * 1000)
    found = keyed(make, key, monkeypatch)
    coordinates = Coordinates(found, assert_inverts_the_hessian(found, tolerance))

    rng = np.random.default_rng(0)
    z, way = rng.standard_normal((2, 3, coordinates.size))
    values, slopes = coordinates.logp(z)
    ahead, behind = (coordinates.log_density(z + step * way) for step in (1e-5, -1e-5))
    np.testing.assert_allclose((slopes * way).sum(axis=1), (ahead - behind) / 2e-5, rtol=1e-5)
    value, slope = found.exact.reparameterised(coordinates).logp(z[0])
    assert value == pytest.approx(values[0], abs=1e-8)
    np.testing.assert_allclose(slope, slopes[0], atol=1e-8)


@pytest.mark.extended
@pytest.mark.parametrize(
    "make, key, tolerance",
    [
        (structures.long_tailed_moves, "per move", 1e-5),
        (structures.mapped_areas, "region", 1e-5),
        # The Gauss-Newton form leaves out the residuals' pull on a product.
        (structures.lee_carter_areas, "region", 0.05),
    ],
)
def test_maps_products_and_long_tails_keep_the_arrow(make, key, tolerance, monkeypatch):
    found = keyed(make, key, monkeypatch)
    assert not len(found.dense) and not any(plan.coupling for plan in found.plans)
    assert_inverts_the_hessian(found, tolerance)


def test_the_density_in_z_has_the_true_jacobian():
    found = latent_of(structures.pairs())
    mode = find_mode(found)
    coordinates, gaps = Coordinates(found, mode), []

    def both(z):
        return np.hstack(
            [coordinates.points(z)[0], *mode.gaussian.root(z[:, : mode.gaussian.size])[1]]
        )

    for z in np.random.default_rng(0).standard_normal((3, coordinates.size)):
        steps = 1e-5 * np.eye(len(z))
        volume = np.linalg.slogdet((both(z + steps) - both(z - steps)) / 2e-5)[1]
        spare = both(z[None])[0, len(mode.point) :]
        gaps.append(coordinates.points(z[None])[1][0] - volume + spare @ spare / 2)
    assert np.ptp(gaps) < 1e-6


def test_the_cheapest_plan_eliminates_the_areas_and_separates_the_moves(monkeypatch):
    (plan,) = latent_of(structures.areas()).plans
    assert (plan.key, plan.coupling) == ("region", {})
    (plan,) = keyed(structures.census, "region", monkeypatch).plans
    assert not any(part.own for part in plan.border) and len(plan.locals) == 3
    monkeypatch.setattr(parts, "LARGE_COPY", 1)
    found = latent_of(structures.a_scale_for_each_move())
    assert len(found.plans) == 25
    assert_inverts_the_hessian(found, 1e-5)


@pytest.mark.extended
@pytest.mark.parametrize(
    "name",
    [
        "registration",
        "last_move",
        "stocks",
        "histories",
        "durations",
        "misclassified",
        "open_census",
        "sampled_stocks",
    ],
)
def test_each_kind_of_data_gives_its_own_curvature(name):
    assert_inverts_the_hessian(latent_of(every_kind.EVERY_FORM[name]()), 0.02)


@given(st.lists(st.integers(1, 4), min_size=2, max_size=6), st.integers(0, 99))
def test_groups_are_found_by_trial_and_differenced_together(sizes, seed):
    """Each group has one unknown of its own, and the last variable is in all of them."""
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    group = np.append(labels, np.arange(len(sizes)))
    ties = np.pad(group[:, None] == group, (0, 1), constant_values=True)
    hessian = rng.uniform(1, 2, ties.shape) * ties
    hessian += hessian.T
    tried = [np.arange(len(labels)), rng.integers(0, 2, len(labels)), labels]
    found = colouring.independent_groups(lambda x: -hessian @ x, tried, len(labels), len(sizes) + 1)
    assert found.tolist() == [*group, colouring.SHARED]
    calls = []
    blocks = colouring.negative_hessian(lambda x: calls.append(x) or -hessian[:-1, :-1] @ x, group)
    np.testing.assert_allclose(blocks.matrix().toarray(), hessian[:-1, :-1], atol=1e-9)
    assert len(calls) == 2 * (max(sizes) + 1)
