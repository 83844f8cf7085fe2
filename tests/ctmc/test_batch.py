import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import poisson

from bayesdemog.ctmc import batch
from bayesdemog.ctmc.exponential import exponential, matrices_and_adjoints

COUNT = batch.LANES + 7


def generators(rng, size, spread=0.0, density=1.0):
    q = rng.lognormal(0, spread, (COUNT, size, size)) * (rng.random((COUNT, size, size)) < density)
    q *= (1 - np.eye(size)) / size
    return q - q.sum(axis=2)[..., None] * np.eye(size)


@given(st.sampled_from([2, 4, 8, 9, 24]), st.floats(0, 5), st.floats(0.05, 1), st.integers(0, 999))
def test_every_entry_keeps_its_relative_accuracy(size, spread, density, seed):
    rng = np.random.default_rng(seed)
    q, t = generators(rng, size, spread, density), 10 ** rng.uniform(-6, 2, COUNT)
    expected = matrices_and_adjoints(q, t, np.arange(COUNT), False, q[:0])[0]
    np.testing.assert_allclose(exponential(q, t), expected, rtol=1e-9, atol=1e-280)


@pytest.mark.parametrize("size, fill", [(4, batch.side_by_side), (30, batch.one_by_one)])
def test_ordinary_matrices_take_the_quick_way_and_match_scipy(size, fill):
    q, t = generators(np.random.default_rng(1), size, 0.5), np.linspace(0.01, 20, COUNT)
    out = np.empty((COUNT, size * size))
    assert fill(q, t, np.arange(COUNT), out).all()
    np.testing.assert_allclose(out.reshape(q.shape), expm(q * t[:, None, None]), rtol=1e-11)


@pytest.mark.parametrize("size", [6, 30])
def test_the_end_of_a_long_chain_and_bad_input(size):
    q = np.tile(np.eye(size, k=1) - np.diag(np.arange(size) < size - 1), (COUNT, 1, 1))
    t = np.geomspace(1e-4, 300, COUNT)
    t[:3], q[3, 0, 1] = (-1, np.nan, 0), np.inf
    matrices = exponential(q, t)
    assert np.isnan(matrices[[0, 1, 3]]).all() and (matrices[2] == np.eye(size)).all()
    expected = poisson.pmf(np.arange(size - 1), t[4:, None])
    np.testing.assert_allclose(matrices[4:, 0, :-1], expected, rtol=1e-10)
