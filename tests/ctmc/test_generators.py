import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesdemog.ctmc.generators import exit_rates, generator, generators_adjoint

# Two moves inside, one out of the matrix, and a birth.
ORIGIN, DESTINATION = np.array([0, 1, 1, 0]), np.array([1, 0, 2, 0])


def test_moves_exits_and_births():
    rates = np.array([1.0, 2.0, 4.0, 8.0])
    assert_array_equal(generator(rates, ORIGIN, DESTINATION, 2), [[7, 1], [2, -6]])
    assert_array_equal(generator(rates, ORIGIN, DESTINATION, 3)[1:], [[2, -6, 4], [0, 0, 0]])
    assert_array_equal(exit_rates(rates[None, :3], ORIGIN[:3], 3), [[1, 6, 0]])


@pytest.mark.parametrize("batch", [(), (0,), (3, 2)])
def test_leading_axes_are_kept(batch):
    rates = np.random.default_rng(0).random((4, *batch)).T
    q = generator(rates, ORIGIN, DESTINATION, 2)
    assert q.shape == (*rates.shape[:-1], 2, 2)
    assert_array_equal(q[..., 1, 0], rates[..., 1])


@pytest.mark.parametrize("size", [2, 3])
def test_the_adjoint_matches_finite_differences(size):
    rng = np.random.default_rng(1)
    rates, q_bar = rng.random(4), rng.normal(size=(1, size, size))
    before, after = (generator(r, ORIGIN, DESTINATION, size) for r in (rates, rates + np.eye(4)))
    slopes = ((after - before) * q_bar).sum(axis=(1, 2))
    assert_allclose(generators_adjoint(q_bar, ORIGIN, DESTINATION)[0], slopes)


def test_an_origin_outside_the_matrix_is_refused():
    with pytest.raises(IndexError):
        generator(np.ones(4), ORIGIN, DESTINATION, 1)
