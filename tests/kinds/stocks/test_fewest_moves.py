"""The first guess at the moves, against SciPy's solution of the same least squares."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from bayesdemog.kinds.stocks.fewest_moves import fewest_moves


@given(st.integers(1, 7), st.floats(0.1, 1), st.integers(0, 7), st.integers(0, 10**6))
def test_it_solves_the_non_negative_least_squares(states, density, digits, seed):
    rng = np.random.default_rng(seed)
    allowed = (rng.random((states + 1,) * 2) < density) & ~np.eye(states + 1, dtype=bool)
    allowed[0, 1] = True
    origin, destination = np.nonzero(allowed)
    change, ease = rng.normal(0, 10**digits, states), 10 ** rng.uniform(0, 6, len(origin))
    gains = np.eye(states + 1)[:states, destination] - np.eye(states + 1)[:states, origin]
    system, wanted = np.vstack([gains, np.diag(ease**-0.5)]), np.append(change, 0 * ease)
    expected = nnls(system, wanted, maxiter=10_000)[0]
    found = fewest_moves(change, origin, destination, ease)
    np.testing.assert_allclose(found, expected, atol=1e-4 * 10**digits)
