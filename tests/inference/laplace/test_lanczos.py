"""Lanczos's method, against a matrix whose eigenvalues are known."""

import numpy as np
import pytest
from scipy.stats import ortho_group

from bayesdemog.inference.laplace.lanczos import excess_draws, smallest_eigenpairs

SIZE = 150
AXES = ortho_group.rvs(SIZE, random_state=0)
VALUES = np.concatenate([[1e-4, 0.02, 0.1], np.linspace(0.5, 1, SIZE - 3)])


def times(rows):
    return rows @ AXES * VALUES @ AXES.T


@pytest.mark.parametrize("steps", [40, SIZE])
def test_the_slow_directions_are_found(steps):
    values, vectors = smallest_eigenpairs(times, SIZE, steps, np.random.default_rng(0))
    np.testing.assert_allclose(values[:3], VALUES[:3], rtol=1e-6)
    np.testing.assert_allclose(np.abs(vectors[:3] @ AXES[:, :3]), np.eye(3), atol=1e-5)


def test_the_excess_is_the_root_of_what_the_inverse_adds():
    normals = np.random.default_rng(0).standard_normal((3, SIZE))
    wanted = normals @ AXES * np.sqrt(1 / VALUES - 1) @ AXES.T
    np.testing.assert_allclose(excess_draws(times, normals, 40), wanted, atol=0.02)


def test_a_matrix_with_few_distinct_values_ends_the_search_early():
    normals = np.random.default_rng(0).standard_normal((2, 6))
    values = np.array([0.2, 0.2, 1, 1, 1, 1])
    found = excess_draws(lambda rows: rows * values, normals, 5)
    np.testing.assert_allclose(found, normals * np.sqrt(1 / values - 1), atol=1e-6)


def test_the_search_goes_on_until_the_smallest_are_told_from_many_small_ones():
    values = np.concatenate([[0.001, 0.002, 0.005], np.geomspace(0.05, 1, 997)])
    found, vectors = smallest_eigenpairs(lambda z: z * values, 1000, 30, np.random.default_rng(0))
    np.testing.assert_allclose(found[:3], values[:3], rtol=0.02)
    assert (np.abs(vectors[:3, :3].diagonal()) > 0.98).all()
